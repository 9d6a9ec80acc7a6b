"""The law of y = log R_1 at many points, for many schedules, each at the resolution and the tilt that it needs."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.rows import by_rows
from jaxexpbm._numerics.special import log_sigmoid
from jaxexpbm._sums import formulas, ladder, recursion
from jaxexpbm._sums.formulas import Formula
from jaxexpbm._sums.schedule import Steps

# Equal formulas must be one object, so that JAX finds what it has compiled.
_density = functools.cache(formulas.density)
_tail = functools.cache(formulas.tail)


def _evaluate(formula: Formula, steps: Steps, points: Array) -> tuple[Array, Array]:
    """The values, and which of them have absolute accuracy alone. A NaN in the steps gives NaN at no cost."""
    steps = Steps(*jnp.broadcast_arrays(*steps))
    lo, width = recursion.intervals(steps)
    is_valid = jnp.isfinite(width[..., 0])
    start = ladder.first_tier(lo[..., 0], width[..., 0])
    value, group = by_rows(ladder.tiers(formula), is_valid, points, *steps, lo, width, start=start)
    return value, group == ladder.ROUGH


def density(steps: Steps, y: Array, *, log: bool) -> Array:
    return _evaluate(_density(log=log), steps, y)[0]


def tail(steps: Steps, y: Array, side: int, *, log: bool) -> Array:
    return _evaluate(_tail(side, log=log), steps, y)[0]


time_value = functools.partial(_evaluate, formulas.time_value)


def _tangent_of_quantile(y: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    # The smaller tail has relative accuracy, and so has the logarithm of the larger, which is near 0.
    def miss(y: Array, p: Array, q: Array, d: Array, log_odds: Array) -> Array:
        return tail(Steps(p, q, d), y, -1, log=True) - log_sigmoid(log_odds)

    slope = rules.pushforward(miss, (y, *args), (jnp.ones_like(y), None, None, None, None))
    return -rules.pushforward(miss, (y, *args), (None, *tangents)) / slope


def quantile(steps: Steps, log_odds: Array) -> Array:
    """The y with these log-odds."""
    y, _ = _evaluate(formulas.quantile, *lax.stop_gradient((steps, log_odds)))
    return rules.with_tangent(_tangent_of_quantile, y, *steps, log_odds)
