"""The law of y = log R_1 at many points, for many schedules, each at the resolution and the tilt that it needs."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.rows import by_rows
from jaxexpbm._numerics.special import log_sigmoid
from jaxexpbm._sums import formulas, recursion
from jaxexpbm._sums.formulas import Formula
from jaxexpbm._sums.methods import Rows, methods_for
from jaxexpbm._sums.schedule import Schedule, Steps

# Equal formulas must be one object, so that JAX finds what it has compiled.
_density = functools.cache(formulas.density)
_tail = functools.cache(formulas.tail)


def _evaluate(formula: Formula, steps: Steps, points: Array, moves: Array | None = None) -> tuple[Array, Array]:
    """The values, and which of them have absolute accuracy alone. A NaN in the steps gives NaN at no cost.

    `moves` are a schedule's `moves_of_constants`.
    """
    steps = Steps(*jnp.broadcast_arrays(*steps))
    rows = Rows(steps, *recursion.intervals(steps), moves)
    return by_rows(methods_for(formula), jnp.isfinite(rows.width[..., 0]), points, rows, start=rows.first_method)


def density(schedule: Schedule, y: Array, *, log: bool) -> Array:
    return _evaluate(_density(log=log), schedule.steps(), y, schedule.moves_of_constants())[0]


def tail(schedule: Schedule, y: Array, side: int, *, log: bool) -> Array:
    return _evaluate(_tail(side, log=log), schedule.steps(), y, schedule.moves_of_constants())[0]


time_value = functools.partial(_evaluate, formulas.time_value)


def _miss(y: Array, p: Array, q: Array, d: Array, moves: Array, log_odds: Array) -> Array:
    # The smaller tail has relative accuracy, and so has the logarithm of the larger, which is near 0.
    return _evaluate(_tail(-1, log=True), Steps(p, q, d), y, moves)[0] - log_sigmoid(log_odds)


def quantile(schedule: Schedule, log_odds: Array) -> Array:
    """The y with these log-odds."""
    steps = schedule.steps()
    y, _ = _evaluate(formulas.quantile, *lax.stop_gradient((steps, log_odds)))
    linearise = functools.partial(rules.linearised, _miss)
    return rules.implicit_root(linearise, y, *steps, schedule.moves_of_constants(), log_odds)
