"""Which truncation a point gets: the one that the caller names, or the first of a few that suffices."""

import functools
import operator
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._engine.programs import Effort
from jaxexpbm.series._bilinear import Truncation, double_sum
from jaxexpbm.series._formulas import DoubleSum

Formula = Callable[[DoubleSum, Array, Array], Array]
Named = tuple[int | None, int | None]  # the caller's rows and columns

_LARGEST = Truncation(256, 160)  # the size of the tables
# The first serves t from 0.5 and x from 0.1, which is nearly all of such a law. The last leaves only rounding between
# the 0.1% and 99.9% quantiles, from t = 0.1. Below that the terms cancel, and more of them do not help.
_AUTOMATIC = {
    "float32": (Truncation(24, 28), Truncation(128, 96)),
    "float64": (Truncation(40, 52), Truncation(64, 96), Truncation(128, 160)),
}
# A truncation suffices if its estimated error is at most this many times that of rounding. The first estimate is some
# fifty times too large, and the second about ten times, so more terms would then change next to nothing.
_SUFFICIENT = 2
_CPU_WORK = 1 << 15  # numbers in the terms of a chunk of points, which then stay in cache
_ACCELERATOR_WORK = 1 << 25  # which takes a million points in two or three chunks, at the first truncation


def read_truncation(n_terms: int | None, m_terms: int | None) -> Named:
    rows, columns = (None if count is None else operator.index(count) for count in (n_terms, m_terms))
    if not (rows is None or 1 <= rows <= _LARGEST.rows) or not (columns is None or 2 <= columns <= _LARGEST.columns):
        raise ValueError(
            f"n_terms must lie in [1, {_LARGEST.rows}] and m_terms in [2, {_LARGEST.columns}], but they are {n_terms} "
            f"and {m_terms}."
        )
    return rows, columns


def _truncated(size: Truncation, is_last: bool, name: str, z: Array, alpha: Array, t: Array) -> tuple[Array, Array]:
    """A `DoubleSum`. Where a later truncation would do better its error is NaN, and so then is any formula."""
    total, errors = double_sum(name, size, z, alpha, t)
    error = errors.rounding + errors.truncation
    # For a tiny t the terms overflow.
    is_finite = jnp.isfinite(total + error)
    stands = is_finite & (is_last | (errors.truncation <= _SUFFICIENT * errors.rounding))
    return where(is_finite, total, 0), where(stands, error, jnp.inf if is_last else jnp.nan)


@functools.cache
def kernel(formula: Formula, named: Named, dtype: str) -> Kernel:
    """The formula as a function of (x, t). An order that the caller names is the same at every try."""
    rows, columns = named
    sizes = list(dict.fromkeys(Truncation(rows or size.rows, columns or size.columns) for size in _AUTOMATIC[dtype]))

    def method(size: Truncation) -> InChunks:
        terms = size.rows + size.columns
        return InChunks(
            functools.partial(formula, functools.partial(_truncated, size, size == sizes[-1])),
            chunk=_CPU_WORK // terms,
            accelerator_chunk=_ACCELERATOR_WORK // terms if size == sizes[0] else None,
            effort=Effort.FAST_PATH if size == sizes[0] else Effort.SLOW,
        )

    return Kernel(*map(method, sizes))
