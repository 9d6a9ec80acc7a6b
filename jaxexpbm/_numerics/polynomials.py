"""Polynomials on [0, 1], alone and piecewise."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxexpbm._engine.forms import materialise, take


def horner(coefficients: Sequence[Any], x: Array) -> Array:
    """Sum of `coefficients[k] * x**k`."""
    total = coefficients[-1]
    for c in coefficients[-2::-1]:
        total = total * x + c
    return total


def differentiate(coefficients: Array) -> Array:
    """Monomial coefficients [degree, cell] of the derivative."""
    return coefficients[1:] * np.arange(1, len(coefficients), dtype=coefficients.dtype)[:, None]


def gathered_horner(coefficients: Any, cell: Array, xi: Array) -> Array:
    """Evaluate monomial `coefficients[degree, cell]` at the local coordinate `xi`."""
    # One gather per degree fuses into the Horner loop; gathering whole rows does not.
    return horner([take(row, cell) for row in jnp.unstack(coefficients)], xi)


@jax.custom_jvp
@jax.jit
def piecewise(coefficients: Any, cell: Array, xi: Array) -> Array:
    """`gathered_horner`, for a result that has several users or is differentiated. For use inside a kernel."""
    return materialise(gathered_horner(coefficients, cell, xi))


def _piecewise_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A gather that both value and slope used would be stored, and compiled, on its own.
    coefficients, cell, xi = primals
    d_coefficients, _, d_xi = tangents
    terms = [] if isinstance(d_coefficients, SymbolicZero) else [piecewise(d_coefficients, cell, xi)]
    if not isinstance(d_xi, SymbolicZero):
        terms.append(piecewise(differentiate(coefficients), cell, xi) * d_xi)
    return piecewise(*primals), functools.reduce(jnp.add, terms)


piecewise.defjvp(_piecewise_jvp, symbolic_zeros=True)


def chebyshev_nodes(n: int, dtype: Any = np.float64) -> np.ndarray:
    """The n Chebyshev points of the first kind on [0, 1], ascending."""
    return np.sin(_angles(n, dtype) / 2) ** 2


def chebyshev_transform(n: int, dtype: Any = np.float64) -> np.ndarray:
    """The matrix from values at `chebyshev_nodes(n)` to Chebyshev coefficients."""
    k = np.arange(n)[:, None]
    angles = _angles(n, np.longdouble)
    return ((-1) ** k * np.where(k == 0, 1, 2) * np.cos(k * angles) / n).astype(dtype)


def _angles(n: int, dtype: Any) -> np.ndarray:
    return (2 * np.arange(n, dtype=dtype) + 1) * np.arccos(dtype(-1)) / (2 * n)


@functools.cache
def chebyshev_to_monomial(n: int, centred: bool = False) -> np.ndarray:
    """The matrix from Chebyshev to monomial coefficients on [0, 1], or on [-1, 1] if `centred`."""
    # NumPy's polynomial classes would do, but take long enough to show in a first call.
    slope, offset = (1, 0) if centred else (2, -1)
    times_x = slope * np.eye(n, k=-1) + offset * np.eye(n)
    columns = [np.eye(n)[0], times_x[:, 0]]
    while len(columns) < n:
        columns.append(2 * times_x @ columns[-1] - columns[-2])
    return np.stack(columns[:n], axis=1)


def chebyshev_values(x: Array, n: int) -> Array:
    """The first n Chebyshev polynomials on [-1, 1], along a new first axis."""
    values = [jnp.ones_like(x), x]
    while len(values) < n:
        values.append(2 * x * values[-1] - values[-2])
    return jnp.stack(values)


def clenshaw(coefficients: Sequence[Array], twice: Array, start: tuple[Any, Any] = (0, 0)) -> tuple[Array, Array]:
    """The last two terms of Clenshaw's recurrence at `twice / 2`. It may continue from those of later coefficients."""
    last, before = start
    for c in coefficients[::-1]:
        last, before = twice * last + (c - before), last
    return last, before


def chebyshev_series(coefficients: Sequence[Array], x: Array) -> Array:
    last, before = clenshaw(coefficients[1:], 2 * x)
    return coefficients[0] + x * last - before
