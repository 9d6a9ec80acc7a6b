"""Which terms a point gets: those that the caller names, or else those of the box, or else none at all."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.kernel import Kernel
from jaxexpbm._engine.methods import InChunks, Polynomial
from jaxexpbm._engine.programs import Effort, limited_to
from jaxexpbm._numerics.special import by_type, epsilon, nan_unless
from jaxexpbm.series import _bilinear, _box, _formulas
from jaxexpbm.series._bilinear import Truncation
from jaxexpbm.series._formulas import DoubleSum, Estimate

Formula = Callable[[DoubleSum, Array, Array], Estimate]

_LARGEST = Truncation(256, 160)  # the size of the tables
_CPU_WORK = 1 << 15  # numbers in the terms of a chunk of points, which then stay in cache
_ACCELERATOR_WORK = 1 << 25
# A partial sum is kept if it has this share of the type's digits: a relative error of 5e-7, or 2e-3 in float32.
_RELATIVE_DIGITS = 0.4
# In the left tail the terms cancel to a value near 0. There an absolute error of 1e-11, or 1e-5 in float32, will do.
_ABSOLUTE_DIGITS = 0.7
_LEFT_TAIL = 1 / 8  # x over min(t, 1), below which the cdf is under 1%


class Named(NamedTuple):
    """The caller's truncation. An order that is None should not show in the result."""

    rows: int | None
    columns: int | None

    @classmethod
    def read(cls, n_terms: int | None, m_terms: int | None) -> "Named":
        rows, columns = (None if count is None else operator.index(count) for count in (n_terms, m_terms))
        if not (rows is None or 1 <= rows <= _LARGEST.rows) or not (
            columns is None or 2 <= columns <= _LARGEST.columns
        ):
            raise ValueError(
                f"n_terms must lie in [1, {_LARGEST.rows}] and m_terms in [2, {_LARGEST.columns}], but they are "
                f"{n_terms} and {m_terms}."
            )
        return cls(rows, columns)

    @property
    def size(self) -> Truncation:
        return Truncation(self.rows or _LARGEST.rows, self.columns or _LARGEST.columns)

    def double_sum(self, name: str, *point: Array, to_limit: bool = False) -> tuple[Array, Array]:
        """A `DoubleSum`. Its error is that from the partial sum that was named, or with `to_limit` from the whole."""
        total, errors = _bilinear.double_sum(name, self.size, *point)
        error = errors.rounding
        error += errors.rows if to_limit or self.rows is None else 0
        error += errors.columns if to_limit or self.columns is None else 0
        return total, error

    def kernel(self, function: Callable[[Array, Array], Array]) -> Kernel:
        terms = sum(self.size)
        return Kernel(InChunks(function, _CPU_WORK // terms, accelerator_chunk=_ACCELERATOR_WORK // terms))


def partial_sum(formula: Formula, named: Named) -> Kernel:
    """NaN where rounding spoils it."""

    def function(x: Array, t: Array) -> Array:
        value, relative_error, absolute_error = formula(named.double_sum, x, t)
        eps = epsilon(x)
        is_left = x < _LEFT_TAIL * jnp.minimum(t, 1)
        is_accurate = (relative_error <= eps**_RELATIVE_DIGITS) | (is_left & (absolute_error <= eps**_ABSOLUTE_DIGITS))
        return nan_unless(is_accurate, value)

    return named.kernel(function)


def relative_error(named: Named) -> Kernel:
    """Of the density. The true one is at least the computed one less its error. For a tiny t the terms overflow."""

    def function(x: Array, t: Array) -> Array:
        error = _formulas.logpdf(functools.partial(named.double_sum, to_limit=True), x, t).relative_error
        return lax.stop_gradient(where(error < 0.5, error / (1 - error), jnp.inf))

    return named.kernel(function)


def converged(formula: Formula, of_law: Callable[[Array, Array], Array]) -> Kernel:
    """The series in its box. Elsewhere its terms cancel or are many, and `of_law` is the better way."""

    def in_box(x: Array, t: Array) -> Array:
        value = formula(_box.double_sum, x, t).value
        is_served = _box.holds(x, t)
        if formula is _formulas.cdf:
            # As 1 - sf it has an absolute error of a few epsilons, which must stay small against its logarithm.
            is_served &= value > by_type(x, float64=1e-5, float32=9e-4)
        return where(is_served, value, jnp.nan)

    return Kernel(
        Polynomial(in_box, effort=Effort.FAST_PATH),
        InChunks(limited_to(Effort.FAST_PATH, of_law), chunk=256),
        InChunks(limited_to(Effort.SLOW, of_law), chunk=16),
    )
