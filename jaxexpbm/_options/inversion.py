"""The volatility of an option on discrete fixings, from its price."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import where
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.black import rough_deviation
from jaxexpbm._numerics.special import epsilon
from jaxexpbm._options.fixings import DiscreteOption
from jaxexpbm._sums import functions
from jaxexpbm._sums.schedule import Schedule

_LARGEST_VARIANCE = 25.0  # a little beyond the domain, so that a root on its border is inside the bracket
_MOST_ABOVE_GUESS = 6.0  # a tight bracket keeps the search away from wide laws, which are slow


def _value(log_vol: Array, shares: Array, times: Array, d: Array) -> tuple[Array, Array]:
    return functions.time_value(Schedule.of(shares, jnp.exp(2 * log_vol)[..., None] * times), d)


def _solve(target: Array, shares: Array, times: Array, d: Array) -> Array:
    """log vol; NaN where the price has no relative accuracy."""
    steps = Schedule.of(shares, 1e-3 * times / times.max(-1, keepdims=True))
    variance_rate = 1e3 * times.max(-1) * steps.variance() / shares.sum(-1) ** 2
    guess = jnp.log(rough_deviation(jnp.log(target), d)) - jnp.log(variance_rate) / 2
    longest = where(shares > 0, times, 0).max(-1)
    highest = jnp.minimum(guess + math.log(_MOST_ABOVE_GUESS), jnp.log(_LARGEST_VARIANCE / longest) / 2)

    def miss(log_vol: Array) -> Array:
        # Only a small value lacks relative accuracy, so the root lies above it, or cannot be found.
        value, is_absolute_only = _value(log_vol, shares, times, d)
        return where(is_absolute_only, -jnp.inf, jnp.log(value / target))

    return roots.search(miss, guess, guess - 10, highest, math.sqrt(epsilon(d)), max_steps=40)


def _linearised(log_vol: Array, args: Sequence[Array], tangents: rules.Tangents) -> tuple[Array, Array]:
    """Where no volatility was found, any other stands in for it, and the derivatives are 0."""
    is_solved = ~jnp.isnan(log_vol)
    x = where(is_solved, log_vol, -2)
    slope, shift = rules.linearised(lambda x, target, *terms: _value(x, *terms)[0] - target, x, args, tangents)
    return where(is_solved, slope, jnp.inf), shift


def implied_vol(price: Array, option: DiscreteOption) -> Array:
    value = option.payoff.time_value(price)
    solvable = value > 0
    # The other options are skipped, on arguments whose derivatives spoil nothing.
    d = where(solvable, option.payoff.d, 0)
    args = where(solvable, value, jnp.nan), option.shares, option.times, d
    log_vol = rules.implicit_root(_linearised, _solve(*lax.stop_gradient(args)), *args)
    return where(solvable, jnp.exp(where(solvable, log_vol, 0)), value)
