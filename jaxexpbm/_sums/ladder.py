"""The tiers of a sum, and the way of a point through them.

A point starts at a short series without a tilt. If the law is too wide or too sharp for that, the point moves on to
longer ones. If it lies in a tail, it gets a group: the tilt, out of a fixed set, that is nearest to it. The last resort
is a quadrature, which needs no tilt. A point too deep even for that joins the group `ROUGH`, of absolute accuracy.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._engine.tiers import Tier, Verdict, in_blocks
from jaxexpbm._numerics.odds import rough_score
from jaxexpbm._numerics.special import by_type, epsilon, nan_unless
from jaxexpbm._sums import direct, formulas, groups, recursion, tilted
from jaxexpbm._sums.constants import WithConstants
from jaxexpbm._sums.formulas import Estimate, Formula
from jaxexpbm._sums.groups import PLAIN
from jaxexpbm._sums.law import Law
from jaxexpbm._sums.recursion import Spectrum
from jaxexpbm._sums.schedule import Steps
from jaxexpbm._sums.tilted import Tilted

T = TypeVar("T")

_SHORT, _ROUTER, _MEDIUM, _LONG, _DIRECT = range(5)
ROUGH = 15
_DIRECT_WORK = 1 << 24  # so much that the quadrature takes one row at a time, on any device
_DIRECT_NODES = 700  # for each point


class _Rows(NamedTuple):
    steps: Steps
    lo: Array  # of each step's interval, for a series without a tilt
    width: Array
    moves: Array | None  # of the constant terms, for derivatives alone

    def for_derivatives(self, law: Law) -> Law:
        return law if self.moves is None else WithConstants(law, self.moves[:, :1], self.moves[:, 1:])


def _terms(formula: Formula, tier: int, like: Any) -> int:
    medium = 128 if formula.is_smooth else 160
    return by_type(
        like, float64={_SHORT: 56, _MEDIUM: medium, _LONG: 512}, float32={_SHORT: 56, _MEDIUM: 80, _LONG: 256}
    )[tier]


def first_tier(lo: Array, width: Array) -> Array:
    """From the law's interval. By trial, the short series resolves none that is more lopsided than this."""
    return where(lo + width > -by_type(lo, float64=2.3, float32=10.0) * lo, _MEDIUM, _SHORT)


def _rounding(d: Array) -> float:
    """The error of a probability of the short series, which adds up over the steps. Found by trial."""
    return epsilon(d) * (8 + d.shape[1] / 12)


def _error(formula: Formula, neglected: Array, rounding: Array | float) -> Array:
    return formula.truncation * neglected + rounding


def _estimate(formula: Formula, law: Law, points: Array, error: Array, terms: int) -> Estimate:
    """A block of points at a time."""

    def at(points: Array) -> Estimate:
        return Estimate(*(a + jnp.zeros_like(points) for a in formula.estimate(law, points, error)))

    return in_blocks(at, points, terms)


def _onward(formula: Formula, neglected: Array, estimate: Estimate, rounding: Array | float, tier: int) -> Array:
    """The tier for each point of a series. If rounding alone would spoil its value, the point lies in a tail."""
    value, gain, allowed = estimate
    bearable = by_type(value, float64=1e-9 if formula.is_smooth else 3e-11, float32=2e-5)
    is_accurate = (gain * _error(formula, neglected, rounding) <= allowed) & ~jnp.isnan(value)
    longer = np.uint8(max(tier + 1, _MEDIUM))
    if_resolved = where(is_accurate, tier, where(gain * (2 * rounding) <= allowed, longer, _ROUTER))
    return where(neglected <= bearable, if_resolved, longer)


def _plain(formula: Formula, tier: int, rows: _Rows) -> tuple[Spectrum, float]:
    d = rows.steps.d
    n = _terms(formula, tier, d)
    return recursion.spectrum(rows.steps, rows.lo, rows.width, n), _rounding(d) * math.sqrt(
        n / _terms(formula, _SHORT, d)
    )


def _plain_value(formula: Formula, tier: int, _: Array, points: Array, rows: _Rows) -> Array:
    law, rounding = _plain(formula, tier, rows)
    return _estimate(
        formula,
        rows.for_derivatives(law),
        points,
        _error(formula, law.neglected, rounding),
        _terms(formula, tier, points),
    ).value


def _judge_plain(formula: Formula, tier: int, group: Array, points: Array, rows: _Rows) -> Verdict:
    law, rounding = _plain(formula, tier, rows)

    def judge(points: Array) -> tuple[Array, Array]:
        estimate = formula.estimate(law, points, _error(formula, law.neglected, rounding))
        return estimate.value, _onward(formula, law.neglected, estimate, rounding, tier)

    # The short series holds no table for a point.
    return Verdict(
        *(judge(points) if tier == _SHORT else in_blocks(judge, points, _terms(formula, tier, points))), group
    )


def _route(formula: Formula, _: Array, points: Array, rows: _Rows) -> Verdict:
    """Give each point its group. One beyond them all is served here, with the limit of the function."""
    are_scores = formula is formulas.quantile
    group, beyond, is_forked = groups.place(rows.steps, rough_score(points) if are_scores else points, are_scores)
    tier = where(is_forked, _DIRECT, where(beyond == 0, _MEDIUM, _ROUTER))
    limit = where(beyond < 0, *(jnp.full_like(points, limit) for limit in formula.limits))
    return Verdict(limit, tier, where(tier == _MEDIUM, group, PLAIN))


def _tilts(formula: Formula, group: Array, steps: Steps) -> Array:
    # The payoff of a call is itself a tilt of 1, which the law's must outweigh.
    return groups.tilts(steps, group, least=1.2 if formula is formulas.time_value else 0.0)


def _tilted(
    formula: Formula, points: Array, rows: _Rows, tilts: Array, is_check: Array | bool = False
) -> tuple[Tilted, Estimate]:
    n = _terms(formula, _MEDIUM, points)
    law = tilted.recurse(rows.steps, tilts, n, is_check)
    error = _error(formula, law.spectrum.neglected, 2 * _rounding(rows.steps.d))
    return law, _estimate(formula, rows.for_derivatives(law), points, error, n)


def _tilted_value(formula: Formula, group: Array, points: Array, rows: _Rows) -> Array:
    return _tilted(formula, points, rows, _tilts(formula, group, rows.steps))[1].value


def _judge_tilted(formula: Formula, group: Array, points: Array, rows: _Rows) -> Verdict:
    steps = rows.steps
    tilts = _tilts(formula, group, steps)
    is_tilted = group != PLAIN

    # No bound tells what a tilt makes of the series' errors, so a check runs first. A loop compiles the two once.
    def run(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, check, _ = state
        law, estimate = _tilted(formula, points, rows._replace(moves=None), tilts, is_check=count == 0)
        # The bound on rounding is generous, and a tilt is chosen so that rounding should allow its points.
        # Without a check, the masses that were dropped count as errors.
        rounding = where(is_tilted, 0.2 * _rounding(steps.d), _rounding(steps.d) + 3 * abs(law.dropped))
        tier = _onward(formula, law.spectrum.neglected, estimate, rounding, _MEDIUM)
        is_confirmed = (tier == _MEDIUM) & (abs(check - estimate.value) <= formula.agreement * estimate.allowed)
        return count + 1, estimate.value, where(is_tilted & ~is_confirmed, _DIRECT, tier)

    start = (~is_tilted.any()).astype(int), points, jnp.zeros_like(points, np.uint8)
    _, value, tier = while_loop(lambda state: state[0] < 2, run, start)
    return Verdict(value, tier, where(tier == _MEDIUM, group, PLAIN))


def _direct(formula: Formula, points: Array, rows: _Rows) -> tuple[Array, Estimate]:
    """For the one row: whether it is resolved, and estimates whose gains are the errors themselves."""
    law = direct.recurse(Steps(*(a.squeeze(0) for a in rows.steps)))
    value, gain, allowed = _estimate(formula, rows.for_derivatives(law), points, law.error, _DIRECT_NODES)
    return law.error <= formulas.tolerance(points), Estimate(value, gain * law.error, allowed)


def _direct_value(formula: Formula, _: Array, points: Array, rows: _Rows) -> Array:
    return _direct(formula, points, rows)[1].value


def _judge_direct(formula: Formula, group: Array, points: Array, rows: _Rows) -> Verdict:
    is_resolved, (value, error, allowed) = _direct(formula, points, rows._replace(moves=None))
    if formula.is_linear:
        value = where(value < error, 0, value)
    else:
        is_resolved &= error <= (allowed if formula is formulas.quantile else formulas.tolerance(value))
    return Verdict(nan_unless(is_resolved, value), _DIRECT, where(error <= allowed, group, ROUGH))


def _work(formula: Formula, tier: int) -> int:
    """The tables of waves of one step."""
    n = _terms(formula, tier, np.zeros(()))
    return 4 * n * math.isqrt(n)


@functools.cache
def tiers(formula: Formula) -> tuple[Tier, ...]:
    def of(function: Callable[..., T], *args: int) -> Callable[..., T]:
        def on_arrays(
            group: Array,
            points: Array,
            p: Array,
            q: Array,
            d: Array,
            lo: Array,
            width: Array,
            moves: Array | None = None,
        ) -> T:
            return function(formula, *args, group, points, _Rows(Steps(p, q, d), lo, width, moves))

        return on_arrays

    return (
        Tier(of(_judge_plain, _SHORT), of(_plain_value, _SHORT), _work(formula, _SHORT)),
        Tier(of(_route), None, _work(formula, _MEDIUM)),
        Tier(of(_judge_tilted), of(_tilted_value), _work(formula, _MEDIUM)),
        Tier(of(_judge_plain, _LONG), of(_plain_value, _LONG), _work(formula, _LONG)),
        Tier(of(_judge_direct), of(_direct_value), _DIRECT_WORK),
    )
