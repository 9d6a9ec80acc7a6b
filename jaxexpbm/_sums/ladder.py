"""The tiers of a sum, and the way of a point through them.

A point starts at a short series without a tilt. If the law is too wide or too sharp for that, the point moves on to
longer series. If it lies in a tail, it first gets a group: the tilt, out of a fixed set, that is nearest to it.
Where no tilt serves, the law without one is the last resort. If that has no relative accuracy either, the point joins
the group `ROUGH`, which has absolute accuracy.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.tiers import Tier, Verdict, in_blocks
from jaxexpbm._numerics.odds import rough_score
from jaxexpbm._numerics.roots import iterate
from jaxexpbm._numerics.special import by_type, epsilon, nan_unless
from jaxexpbm._sums import formulas, paths, recursion, tilted
from jaxexpbm._sums.first_step import GAUSS_NODES, Mixture
from jaxexpbm._sums.formulas import Estimate, Formula, Law, Plain
from jaxexpbm._sums.schedule import Steps

# The terms of each series.
_SHORT = 56
_MEDIUM = 128
_LONG = 512
_MIXED = 4096

_TILTS = 6  # on each side of the body
_BODY = _TILTS
_NO_TILT_SERVED = 2 * _TILTS + 1
ROUGH = _NO_TILT_SERVED + 1


def _spacing(like: Array) -> float:
    """Between the scores of the groups. The outermost ends at a probability of 1e-84, or where float32 does."""
    return by_type(like, float64=3.0, float32=2.0)


def _is_tilted(group: Array) -> Array:
    return (group != _BODY) & (group < _NO_TILT_SERVED)


def _rounding(d: Array) -> float:
    """The error of a probability of the short series, which adds up over the steps. Found by trial."""
    return epsilon(d) * (8 + d.shape[1] / 12)


def _error(formula: Formula, law: Law, rounding: Array | float) -> Array:
    return formula.truncation * law.spectrum.neglected + rounding


def _is_resolved(formula: Formula, law: Law) -> Array:
    """A price is a probability integrated once more, so it bears a shorter series."""
    neglected = law.spectrum.neglected
    return neglected <= by_type(neglected, float64=1e-9 if formula is formulas.time_value else 3e-11, float32=2e-5)


def _estimate(formula: Formula, law: Law, points: Array, error: Array, terms: int) -> Estimate:
    """A block of points at a time."""

    def at(points: Array) -> Estimate:
        return Estimate(*(a + jnp.zeros_like(points) for a in formula.estimate(law, points, error)))

    return in_blocks(at, points, terms)


def _short(formula: Formula, p: Array, q: Array, d: Array, lo: Array, hi: Array) -> tuple[Law, Array]:
    law = Plain(recursion.spectrum(Steps(p, q, d), lo, hi, _SHORT))
    return law, _error(formula, law, _rounding(d))


def _short_value(formula: Formula, _: Array, points: Array, *rows: Array) -> Array:
    law, error = _short(formula, *rows)
    return _estimate(formula, law, points, error, _SHORT).value


def _judge_short(formula: Formula, group: Array, points: Array, *rows: Array) -> Verdict:
    law, error = _short(formula, *rows)

    def judge(points: Array) -> tuple[Array, Array]:
        value, gain, allowed = formula.estimate(law, points, error)
        is_served = _is_resolved(formula, law) & (gain * error <= allowed)
        # A rough value still shows whether a longer series will do without a tilt.
        is_body = gain * jnp.maximum(3 * _rounding(rows[2]), 10 * error * formulas.tolerance(error)) <= allowed
        return value, where(is_served, 0, where(is_body, 2, 1)).astype(np.uint8)

    value, ahead = in_blocks(judge, points, _SHORT)
    return Verdict(value, ahead, where(ahead == 0, group, where(ahead == 2, _BODY, ROUGH)))


def _judge_depth(formula: Formula, group: Array, points: Array, *rows: Array) -> Verdict:
    """Give each point its tilt. One beyond them all is served here, with the limit of the function."""
    borders = _spacing(points) * (np.arange(-_TILTS - 1, _TILTS + 1, dtype=points.dtype) + 0.5)
    if formula is formulas.quantile:
        passed = (rough_score(points)[..., None] > borders).sum(-1, dtype=np.int32)
    else:
        passed = (points[..., None] > paths.ends(Steps(*rows[:3]), borders)[:, None]).sum(-1, dtype=np.int32)
    is_beyond = (passed == 0) | (passed == len(borders))
    limit = where(passed == 0, *(jnp.full_like(points, limit) for limit in formula.limits))
    return Verdict(limit, where(is_beyond, 0, 1), where(is_beyond, group, passed - 1))


def _tilts(formula: Formula, group: Array, steps: Steps) -> Array:
    score = where(_is_tilted(group), group - _BODY, 0).astype(steps.d.dtype) * _spacing(steps.d)
    # The payoff of a call is itself a tilt of 1, which the law's must outweigh.
    return paths.tilts(steps, score, least=1.0 if formula is formulas.time_value else 0.0)


def _tilted(
    formula: Formula, n: int, points: Array, steps: Steps, tilts: Array, is_check: Array | bool = False
) -> tuple[Law, Estimate]:
    law = tilted.recurse(steps, tilts, n, is_check, deep=n == _LONG)
    return law, _estimate(formula, law, points, _error(formula, law, 2 * _rounding(steps.d)), n)


def _tilted_value(formula: Formula, n: int, group: Array, points: Array, *rows: Array) -> Array:
    steps = Steps(*rows[:3])
    return _tilted(formula, n, points, steps, _tilts(formula, group, steps))[1].value


def _rough(formula: Formula, value: Array, error: Array, allowed: Array) -> Array:
    """What absolute accuracy leaves of a value."""
    if formula.is_linear:
        return where(value < error, 0, value)
    has_digits = error <= (allowed if formula is formulas.quantile else formulas.tolerance(value))
    return nan_unless(has_digits, value)


def _judge_tilted(formula: Formula, n: int, group: Array, points: Array, *rows: Array) -> Verdict:
    steps = Steps(*rows[:3])
    tilts = _tilts(formula, group, steps)
    is_tilted = _is_tilted(group)

    # No bound tells what a tilt makes of the series' errors, so a check runs first. A loop compiles the two once.
    def run(state: tuple) -> tuple:
        is_check, _, (_, earlier) = state
        return jnp.zeros_like(is_check), earlier.value, _tilted(formula, n, points, steps, tilts, is_check)

    shapes = jax.eval_shape(lambda: _tilted(formula, n, points, steps, tilts))
    nothing = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    needs_check = is_tilted.any()
    _, check, (law, (value, gain, allowed)) = iterate(run, (needs_check, points, nothing), where(needs_check, 2, 1))
    # The bound on rounding is generous, and all but the last resort come here only if rounding should allow it.
    error = gain * _error(
        formula, law, where(group < _NO_TILT_SERVED, 0.2, 2).astype(points.dtype) * _rounding(steps.d)
    )
    is_accurate = (error <= allowed) & (~is_tilted | (abs(check - value) <= allowed))
    is_rough = group == ROUGH
    is_served = _is_resolved(formula, law) & (is_accurate | is_rough)
    # Without a tilt, a longer series helps only while the last coefficients stand above rounding. The longest has none.
    is_truncated = ~(law.spectrum.neglected <= by_type(points, float64=1e-14, float32=2e-5))
    moves_on = ~is_served & where(is_tilted, n < _LONG, is_truncated)
    value = where(is_rough, _rough(formula, value, error, allowed), value)
    return Verdict(
        value, moves_on.astype(np.int32), where(is_served | moves_on, group, where(is_tilted, _NO_TILT_SERVED, ROUGH))
    )


def _mixed(formula: Formula, points: Array, *rows: Array) -> tuple[Law, Estimate]:
    law = Plain(Mixture.of(Steps(*rows[:3]), _MIXED))
    return law, _estimate(
        formula, law, points, _error(formula, law, 2 * _rounding(rows[2])), _work(_MIXED) * GAUSS_NODES // _MIXED
    )


def _mixed_value(formula: Formula, _: Array, points: Array, *rows: Array) -> Array:
    return _mixed(formula, points, *rows)[1].value


def _judge_mixed(formula: Formula, group: Array, points: Array, *rows: Array) -> Verdict:
    law, (value, gain, allowed) = _mixed(formula, points, *rows)
    error = gain * _error(formula, law, _rounding(rows[2]))
    value = nan_unless(_is_resolved(formula, law), _rough(formula, value, error, allowed))
    return Verdict(value, 0, where(error <= allowed, group, ROUGH))


def _work(n: int) -> int:
    """The tables of waves of one step."""
    return 4 * n * math.isqrt(n)


@functools.cache
def tiers(formula: Formula) -> tuple[Tier, ...]:
    def with_tilts(n: int, lanes: int) -> Tier:
        return Tier(
            functools.partial(_judge_tilted, formula, n), functools.partial(_tilted_value, formula, n), _work(n), lanes
        )

    return (
        Tier(functools.partial(_judge_short, formula), functools.partial(_short_value, formula), _work(_SHORT)),
        Tier(functools.partial(_judge_depth, formula), None, _work(_MEDIUM), lanes=4096),
        with_tilts(_MEDIUM, lanes=1024),
        with_tilts(_LONG, lanes=512),
        Tier(
            functools.partial(_judge_mixed, formula), functools.partial(_mixed_value, formula), _work(_MIXED), lanes=32
        ),
    )
