"""Prices, Greeks and implied volatility of options on the continuous average."""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import promote
from jaxexpbm._calls.public import public
from jaxexpbm._checks.options import OWN_PRICERS, check_continuous, is_flag
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import where
from jaxexpbm._integral import option
from jaxexpbm._numerics.special import log_exprel, nan_unless, smallest
from jaxexpbm._options.payoff import Payoff, sign_of

_TIMES = ("maturity", "elapsed")


class Greeks(NamedTuple):
    """Derivatives of the price, each per unit of its variable, with all other arguments held.

    Attributes:
        delta: In the spot.
        gamma: The second derivative in the spot.
        vega: In the volatility, per 1.00 (not per percentage point).
        theta: Per year, in two senses. For a continuous average, minus the derivative in the maturity, with `elapsed`
            and `average` held. For discrete fixings, the derivative as time passes and every date comes nearer.
        rho: In the rate, per 1.00.
    """

    delta: Array
    gamma: Array
    vega: Array
    theta: Array
    rho: Array


def _mu(maturity: Any, rate: Any, dividend: Any) -> Any:
    return (rate - dividend) * maturity / 2


def _s_per_vol(maturity: Any, xp: ModuleType = jnp) -> Any:
    return xp.sqrt(maturity) / 2


def _law_of(maturity: Any, vol: Any, rate: Any, dividend: Any) -> tuple[Any, Any]:
    return option.t_and_m(vol * _s_per_vol(maturity, np), _mu(maturity, rate, dividend))


class _Contract(NamedTuple):
    """A fresh or seasoned option, in the variables of the mathematics."""

    payoff: Payoff
    mu: Array
    s_per_vol: Array

    @classmethod
    def of(cls, spot: Array, strike: Array, maturity: Array, *terms: Array) -> "_Contract":
        rate, dividend, is_call, elapsed, average = terms
        average = where((elapsed == 0) & jnp.isnan(average), 0, average)
        valid = (spot >= 0) & (maturity >= 0) & (elapsed >= 0) & (average >= 0) & is_flag(is_call)
        valid &= jnp.isfinite(spot + maturity + rate + dividend + elapsed + average) & ~jnp.isnan(strike)
        # An option with no period at all pays on the spot.
        period = where(maturity + elapsed > 0, maturity + elapsed, 1)
        past = elapsed / period
        future = where(elapsed > 0, maturity / period, 1 - past)
        mu = _mu(maturity, rate, dividend)
        forward = future * spot * jnp.exp(log_exprel(2 * mu))
        size = (forward + abs(strike) + past * average) * (1 + (abs(rate) + abs(dividend)) * maturity)
        payoff = Payoff(nan_unless(valid, -rate * maturity), forward, strike - past * average, sign_of(is_call), size)
        # The shift keeps the derivative of the root finite at maturity 0.
        shift = where(maturity == 0, jnp.asarray(smallest(spot) ** 0.5, spot.dtype), 0)
        return cls(payoff, mu, _s_per_vol(maturity + shift))


def _price(spot: Array, strike: Array, maturity: Array, vol: Array, *terms: Array) -> Array:
    payoff, mu, s_per_vol = _Contract.of(spot, strike, maturity, *terms)
    value = option.time_value(payoff.d, vol * s_per_vol, mu, payoff.side)
    return payoff.price(rules.corrected(maturity == 0, 0, value))


@public(check_continuous, times=_TIMES, law_of=_law_of)
def price(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    vol: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    *,
    is_call: ArrayLike = True,
    elapsed: ArrayLike = 0.0,
    average: ArrayLike | None = None,
) -> Array:
    """The Black-Scholes price of a fixed-strike option on the continuous arithmetic average.

    Args:
        spot: The price of the underlying now.
        strike: The strike.
        maturity: Years left, all of which are averaged.
        vol: The annual volatility, with `vol^2 maturity <= 400`.
        rate: The continuously compounded interest rate.
        dividend: The continuous dividend or convenience yield.
        is_call: True or 1 for a call; False, 0 or -1 for a put.
        elapsed: Years of the averaging period already past.
        average: The average over those years. It is needed where `elapsed` is positive.

    Returns:
        An array of the arguments' broadcast shape. It is NaN where an argument other than the strike is not finite, or
        where `spot`, `maturity`, `vol`, `elapsed` or `average` is negative.

    Examples:
        >>> print(f"{price(spot=2.0, strike=2.0, maturity=1.0, vol=0.5, rate=0.05):.5f}")
        0.24642
    """
    return _price(*promote(spot, strike, maturity, vol, rate, dividend, is_call, elapsed, average))


@public(check_continuous, times=_TIMES)
def greeks(
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    vol: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    *,
    is_call: ArrayLike = True,
    elapsed: ArrayLike = 0.0,
    average: ArrayLike | None = None,
) -> Greeks:
    """The Greeks of each option, by automatic differentiation of `price`, whose arguments it takes.

    Examples:
        >>> print(f"{greeks(spot=2.0, strike=2.0, maturity=1.0, vol=0.5, rate=0.05).delta:.4f}")
        0.5660
    """
    args = promote(spot, strike, maturity, vol, rate, dividend, is_call, elapsed, average)
    spot, strike, maturity, vol, rate, *terms = jnp.broadcast_arrays(*args)

    def first_order(spot: Array) -> tuple[tuple[Array, ...], Array]:
        # Each price depends on its own arguments alone, so one pullback of ones gives every option's gradient.
        prices, pullback = jax.vjp(lambda s, *rest: _price(s, strike, *rest, *terms), spot, maturity, vol, rate)
        return pullback(jnp.ones_like(prices)), prices

    slopes, (gamma, *_), prices = jax.jvp(first_order, (spot,), (jnp.ones_like(spot),), has_aux=True)
    delta, in_maturity, vega, rho = slopes
    return Greeks(*(nan_unless(~jnp.isnan(prices), greek) for greek in (delta, gamma, vega, -in_maturity, rho)))


@public(check_continuous, times=_TIMES)
def implied_vol(
    price: ArrayLike,
    spot: ArrayLike,
    strike: ArrayLike,
    maturity: ArrayLike,
    rate: ArrayLike = 0.0,
    dividend: ArrayLike = 0.0,
    *,
    is_call: ArrayLike = True,
    elapsed: ArrayLike = 0.0,
    average: ArrayLike | None = None,
) -> Array:
    """The volatility at which an option has the given price, differentiable in every argument.

    A price equal to the discounted payoff on the forward, to within the rounding of the inputs, gives 0.
    The result is NaN outside the no-arbitrage bounds, where the price does not depend on the volatility, and beyond
    the supported range.

    Examples:
        >>> print(f"{implied_vol(0.2464156905, spot=2.0, strike=2.0, maturity=1.0, rate=0.05):.4f}")
        0.5000
    """
    arguments = promote(price, spot, strike, maturity, rate, dividend, is_call, elapsed, average)
    price, spot, strike, maturity, *terms = arguments
    payoff, mu, s_per_vol = _Contract.of(spot, strike, maturity, *terms)
    value = where(maturity > 0, payoff.time_value(price), jnp.nan)
    solvable = value > 0
    # The other options are skipped, on arguments whose derivatives spoil nothing.
    log_value = where(solvable, jnp.log(where(solvable, value, 1)), jnp.inf)
    s = option.implied_s(log_value, where(solvable, payoff.d, 0), where(solvable, mu, 0), payoff.side)
    return where(solvable, s / where(solvable, s_per_vol, 1), value)


OWN_PRICERS.extend([price, implied_vol])
