"""The methods for a sum, and the way of a point through them.

A point starts at a short series without a tilt. If the law is too wide or too sharp for that, the point moves on to
longer ones. If it lies in a tail, it gets a group: the tilt, out of a fixed set, that is nearest to it. The last resort
is a quadrature, which needs no tilt. A point too deep even for that has absolute accuracy alone.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.row_methods import Attempt, RowMethod, in_blocks
from jaxexpbm._engine.sharding import counted_loop
from jaxexpbm._numerics.special import by_type, epsilon, nan_unless
from jaxexpbm._sums import direct, formulas, groups, recursion, tilted
from jaxexpbm._sums.constants import WithConstants
from jaxexpbm._sums.formulas import Estimate, Formula
from jaxexpbm._sums.groups import PLAIN
from jaxexpbm._sums.law import Law
from jaxexpbm._sums.recursion import Spectrum
from jaxexpbm._sums.schedule import Steps
from jaxexpbm._sums.tilted import Tilted

_SHORT, _GROUPING, _MEDIUM, _LONG, _DIRECT = range(5)
_CHECK, _FINAL = range(2)  # the two runs of a tilted law
_DIRECT_WORK = 1 << 24  # so much that the quadrature takes one row at a time, on any device
_DIRECT_NODES = 700  # for each point


class Rows(NamedTuple):
    steps: Steps
    lo: Array  # of each step's interval, for a series without a tilt
    width: Array
    moves: Array | None  # a schedule's `moves_of_constants`

    def for_derivatives(self, law: Law) -> Law:
        return law if self.moves is None else WithConstants(law, self.moves[:, :1], self.moves[:, 1:])

    @property
    def first_method(self) -> Array:
        """By trial, the short series resolves no law whose interval is more lopsided than this."""
        lo, hi = self.lo[..., 0], self.lo[..., 0] + self.width[..., 0]
        return where(hi > -by_type(lo, float64=2.3, float32=10.0) * lo, _MEDIUM, _SHORT)


def _terms(formula: Formula, method: int, like: Any) -> int:
    """Of a method's series."""
    float64 = {_SHORT: 56, _MEDIUM: 128 if formula.is_smooth else 160, _LONG: 512}
    return by_type(like, float64=float64, float32={_SHORT: 56, _MEDIUM: 80, _LONG: 256})[method]


def _rounding(d: Array) -> float:
    """The error of a probability of the short series, which adds up over the steps. Found by trial."""
    return epsilon(d) * (8 + d.shape[1] / 12)


def _estimate(formula: Formula, law: Law, points: Array, error: Array, terms: int) -> Estimate:
    """A block of points at a time."""

    def at(points: Array) -> Estimate:
        return Estimate(*(a + jnp.zeros_like(points) for a in formula.estimate(law, points, error)))

    return in_blocks(at, points, terms)


def _next_method(formula: Formula, law: Spectrum, estimate: Estimate, rounding: Array | float, method: int) -> Array:
    """For each point of a series. If rounding alone would spoil its value, the point lies in a tail."""
    value, amplification, allowed = estimate
    is_resolved = law.truncation_error <= by_type(value, float64=1e-9 if formula.is_smooth else 3e-11, float32=2e-5)
    is_accurate = (amplification * formula.error(law.truncation_error, rounding) <= allowed) & ~jnp.isnan(value)
    is_in_body = amplification * (2 * rounding) <= allowed
    longer = np.uint8(max(method + 1, _MEDIUM))
    return where(is_resolved, where(is_accurate, method, where(is_in_body, longer, _GROUPING)), longer)


def _plain(formula: Formula, method: int, rows: Rows) -> tuple[Spectrum, float, int]:
    """The series, its rounding error, and its length."""
    d = rows.steps.d
    n = _terms(formula, method, d)
    rounding = _rounding(d) * math.sqrt(n / _terms(formula, _SHORT, d))
    return recursion.spectrum(rows.steps, rows.lo, rows.width, n), rounding, n


def _plain_value(method: int, formula: Formula, _: Array, points: Array, rows: Rows) -> Array:
    law, rounding, n = _plain(formula, method, rows)
    return _estimate(formula, rows.for_derivatives(law), points, formula.error(law.truncation_error, rounding), n).value


def _try_plain(method: int, formula: Formula, group: Array, points: Array, rows: Rows) -> Attempt:
    law, rounding, n = _plain(formula, method, rows)

    def at(points: Array) -> tuple[Array, Array]:
        estimate = formula.estimate(law, points, formula.error(law.truncation_error, rounding))
        return estimate.value, _next_method(formula, law, estimate, rounding, method)

    # The short series holds no table for a point, so it needs no blocks.
    value, next_method = at(points) if method == _SHORT else in_blocks(at, points, n)
    return Attempt(value, next_method, group)


def _assign_groups(formula: Formula, _: Array, points: Array, rows: Rows) -> Attempt:
    """A point beyond all groups is served here, with the limit of the function."""
    group, beyond, is_forked = groups.place(rows.steps, points, formula.takes_log_odds)
    method = where(is_forked, _DIRECT, where(beyond == 0, _MEDIUM, _GROUPING))
    limit = where(beyond < 0, *(jnp.full_like(points, limit) for limit in formula.limits))
    return Attempt(limit, method, where(method == _MEDIUM, group, PLAIN))


def _tilted(
    formula: Formula, points: Array, rows: Rows, tilts: Array, is_check: Array | bool = False
) -> tuple[Tilted, Estimate]:
    n = _terms(formula, _MEDIUM, points)
    law = tilted.recurse(rows.steps, tilts, n, is_check)
    error = formula.error(law.spectrum.truncation_error, 2 * _rounding(rows.steps.d))
    return law, _estimate(formula, rows.for_derivatives(law), points, error, n)


def _tilted_value(formula: Formula, group: Array, points: Array, rows: Rows) -> Array:
    return _tilted(formula, points, rows, groups.tilts(rows.steps, group, formula.least_tilt))[1].value


def _try_tilted(formula: Formula, group: Array, points: Array, rows: Rows) -> Attempt:
    """No bound tells what a tilt makes of the series' errors, so a coarser check runs first."""
    tilts = groups.tilts(rows.steps, group, formula.least_tilt)
    is_tilted = group != PLAIN
    rounding = _rounding(rows.steps.d)

    def run(number: Array, check: tuple[Array, Array]) -> tuple[Array, Array]:
        checked_value, _ = check
        law, estimate = _tilted(formula, points, rows._replace(moves=None), tilts, is_check=number == _CHECK)
        # The bound on rounding is generous, and a tilt is chosen so that rounding should allow its points.
        # Without a check, the masses that were dropped count as errors.
        error = where(is_tilted, 0.2 * rounding, rounding + 3 * abs(law.dropped))
        method = _next_method(formula, law.spectrum, estimate, error, _MEDIUM)
        agrees = abs(checked_value - estimate.value) <= formula.agreement * estimate.allowed
        return estimate.value, where(is_tilted & ~(agrees & (method == _MEDIUM)), _DIRECT, method)

    # A loop compiles the two runs once. Without a tilt it skips the first.
    first_run = where(is_tilted.any(), _CHECK, _FINAL)
    value, method = counted_loop(first_run, _FINAL + 1, run, (points, jnp.zeros_like(points, np.uint8)))
    return Attempt(value, method, where(method == _MEDIUM, group, PLAIN))


def _direct(formula: Formula, points: Array, rows: Rows) -> tuple[Array, Estimate]:
    """The error of the one row's law, and its estimates."""
    law = direct.recurse(Steps(*(a.squeeze(0) for a in rows.steps)))
    return law.error, _estimate(formula, rows.for_derivatives(law), points, law.error, _DIRECT_NODES)


def _direct_value(formula: Formula, _: Array, points: Array, rows: Rows) -> Array:
    return _direct(formula, points, rows)[1].value


def _try_direct(formula: Formula, group: Array, points: Array, rows: Rows) -> Attempt:
    law_error, (value, amplification, allowed) = _direct(formula, points, rows._replace(moves=None))
    error = amplification * law_error
    is_resolved = law_error <= formulas.tolerance(points)
    if formula.is_linear:
        value = where(value < error, 0, value)
    else:
        is_resolved &= error <= (allowed if formula.takes_log_odds else formulas.tolerance(value))
    return Attempt(nan_unless(is_resolved, value), _DIRECT, group, is_absolute_only=~(error <= allowed))


@functools.cache
def methods_for(formula: Formula) -> tuple[RowMethod, ...]:
    def work(method: int) -> int:
        """The tables of waves of one step."""
        n = _terms(formula, method, np.zeros(()))
        return 4 * n * math.isqrt(n)

    def of(function: Any, *method: int) -> Any:
        return functools.partial(function, *method, formula)

    return (
        RowMethod(of(_try_plain, _SHORT), of(_plain_value, _SHORT), work(_SHORT)),
        RowMethod(of(_assign_groups), None, work(_MEDIUM)),
        RowMethod(of(_try_tilted), of(_tilted_value), work(_MEDIUM)),
        RowMethod(of(_try_plain, _LONG), of(_plain_value, _LONG), work(_LONG)),
        RowMethod(of(_try_direct), of(_direct_value), _DIRECT_WORK),
    )
