"""The double sum of Tolmatz's series, its partial derivatives, and an estimate of its error.

    S(z, a, b) = sum over n and m of p_n(z) C[n, m] h_m(a, b)

    p_n = z^n / n!        h_m = E (a + i sqrt(b) Z)^m, for a standard normal Z

Row n of C holds the Taylor coefficients of an entire function g_n, so the sum over m is E g_n(a + i sqrt(b) Z). The
h_m are Hermite polynomials. With b = 1 / (4t), they grow as sqrt(m! b^m) and alternate in sign, while C falls faster
than any power. So the terms first rise and then fall, and for a small t they cancel. Arrays are [term, point].
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.polynomial import polyder

from jaxexpbm import _tables
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.recurrences import fold, short_scan
from jaxexpbm._numerics.special import epsilon

Order = tuple[int, int, int]  # of a derivative in z, a and b

# The columns left out are judged by this many last ones, since a single term may vanish by chance.
_LAST_COLUMNS = 4
# They count only once they are below this share of all the terms. Before the peak they say nothing of later ones.
_FALLEN = 0.01
# If each further block of that many columns is at most q times the one before, together they are at most
# q / (1 - q) times the last block. This allows q = 8 / 9. Past the peak, q is in fact below 1 / 2.
_LATER_COLUMNS = 8
# A row that is left out may be this many times the last one. Rows change only as a power of n.
_LATER_ROWS = 8


class Truncation(NamedTuple):
    rows: int
    columns: int


class Errors(NamedTuple):
    """The parts of the absolute error of S. They have no derivatives."""

    rounding: Array
    rows: Array  # the part that more rows would remove
    columns: Array


@functools.cache
def _column_scales(name: str) -> np.ndarray:
    """The largest entry of each column. In float32 C would underflow and h overflow, but their product fits."""
    return abs(_tables.load("series")[name]).max(0)


@functools.cache
def _matrix(name: str, size: Truncation, in_a: int = 0) -> np.ndarray:
    """The Taylor coefficients of a derivative of each truncated g_n, over the column scales."""
    matrix = np.pad(_tables.load("series")[name][: size.rows, : size.columns], ((0, 0), (0, in_a)))
    return polyder(matrix, in_a, axis=1) / _column_scales(name)[: size.columns]


def _over_rows(values: Array, of_row: np.ndarray, z: Array) -> Array:
    """The sum over n of p_n values[of_row[n]], by Horner's rule."""

    def add_row(later_rows: Array, row: tuple[Array, Array]) -> Array:
        index, reciprocal = row
        return lax.dynamic_index_in_dim(values, index, keepdims=False) + later_rows * z * reciprocal

    reciprocals = (1 / np.arange(1, len(of_row) + 1)).astype(z.dtype)
    return fold(add_row, jnp.zeros_like(values[0]), (of_row[::-1].astype(np.int32), reciprocals[::-1]))


def _hermite(scales: np.ndarray, a: Array, b: Array) -> Array:
    """By h_(m+1) = a h_m - m b h_(m-1), with each h_m times its scale."""

    def next_term(state: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], Array]:
        before, h = state
        of_h, of_before = factors
        return (h, of_h * a * h - of_before * b * before), h

    next_scales = np.append(scales[1:], 0)
    factors = np.stack([next_scales / scales, np.arange(len(scales)) * next_scales / np.roll(scales, 1)], axis=1)
    return short_scan(next_term, (jnp.zeros_like(a), jnp.full_like(a, scales[0])), jnp.asarray(factors, a.dtype))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _partial(name: str, size: Truncation, order: Order, hermite: Array, z: Array, *others: Array) -> Array:
    """A partial derivative of the truncated S. `hermite` holds the h_m, and the others, a and b, carry their tangents.

    It is a double sum of the same terms, since a derivative only shifts an index:

        d p_n / dz = p_(n-1)        d h_m / da = m h_(m-1)        d h_m / db = -(d^2 h_m / da^2) / 2

    On summing by parts, the shift in m differentiates each g_n, and that in n drops the first row.
    """
    in_z, in_a, in_b = order
    matrix = (-0.5) ** in_b * _matrix(name, size, in_a + 2 * in_b)
    rows = matmul(matrix.astype(z.dtype), hermite)
    return _over_rows(jnp.pad(rows, ((0, in_z), (0, 0))), in_z + np.arange(size.rows), z)


def _partial_jvp(name: str, size: Truncation, order: Order, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parts = [_partial(name, size, higher, *primals) * d for higher, d in rules.raised(order, tangents[1:])]
    return _partial(name, size, order, *primals), functools.reduce(jnp.add, parts)


_partial.defjvp(_partial_jvp, symbolic_zeros=True)


def _errors(matrix: np.ndarray, hermite: Array, z: Array) -> Errors:
    """All are sums of the terms' sizes, p_n |C[n, m]| |h_m|.

    A row changes only as a power of n. So the rows of an octave (0, 1, 2 to 3, 4 to 7, ...) share one envelope, of
    their largest entries. That costs a fraction of the sum itself.
    """
    rows, columns = matrix.shape
    octave_of_row = np.array([n.bit_length() for n in range(rows)])
    envelopes = np.stack([abs(matrix[octave_of_row == k]).max(0) for k in range(octave_of_row[-1] + 1)])

    # A term is rounded in C, in the products and in the sums: 4 epsilons in all. h_m has degree m in a, so it also
    # inherits m times the relative error of a, which is about half an epsilon.
    roundings = 4 + np.arange(columns) / 2
    sums = matmul(np.vstack([envelopes * roundings, envelopes[-1]]).astype(z.dtype), abs(hermite))
    rounding, last_row = epsilon(z) * _over_rows(sums, octave_of_row, z), sums[-1]

    last_terms = abs(hermite[-_LAST_COLUMNS:])
    by_octave = matmul(envelopes[:, -_LAST_COLUMNS:].astype(z.dtype), last_terms)
    last_columns = _over_rows(by_octave, octave_of_row, z)
    has_fallen = by_octave[-1] < _FALLEN * last_row
    later_columns = where(has_fallen, _LATER_COLUMNS * last_columns, jnp.inf)

    # From n = N on, each p_n is at most z / (N + 1) times the one before: a geometric series.
    first_left_out = jnp.exp(rows * jnp.log(z) - math.lgamma(rows + 1))
    mass_left_out = where(z < rows, first_left_out / (1 - z / (rows + 1)), jnp.inf)
    return Errors(rounding, _LATER_ROWS * mass_left_out * last_row, later_columns)


def double_sum(name: str, size: Truncation, *point: Array) -> tuple[Array, Errors]:
    """S for the matrix of this name, at the vectors (z, a, b)."""
    point = tuple(jnp.broadcast_arrays(*point))
    z, a, b = lax.stop_gradient(point)
    hermite = _hermite(_column_scales(name)[: size.columns], a, b)
    return _partial(name, size, (0, 0, 0), hermite, *point), _errors(_matrix(name, size), hermite, z)
