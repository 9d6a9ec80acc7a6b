"""The double sum of Tolmatz's series, `sum p_n C[n, m] h_m`, and a bound on its error."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm import _tables
from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.recurrences import short_scan
from jaxexpbm._numerics.special import epsilon

# The series' neglected columns are bounded through this many last ones, since single columns can vanish.
_LAST_COLUMNS = 4


class Truncation(NamedTuple):
    rows: int
    columns: int


@functools.cache
def _matrices(name: str, size: Truncation, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """C with its columns scaled to 1, the error weights of each octave of rows, and the column scales."""
    matrix = _tables.load("series")[name][:, : size.columns]
    scales = abs(matrix).max(0)
    matrix = matrix[: size.rows] / scales
    octave = np.array([n.bit_length() for n in range(size.rows)])
    envelope = np.stack([abs(matrix[octave == k]).max(0) for k in range(octave[-1] + 1)])
    weights = np.finfo(dtype).eps * (4 + np.arange(size.columns) / 2) + 8 * (
        np.arange(size.columns) >= size.columns - _LAST_COLUMNS
    )
    return matrix.astype(dtype), (envelope * weights).astype(dtype), scales


def double_sum(name: str, size: Truncation, z: Array, alpha: Array, t: Array) -> tuple[Array, Array]:
    """The sum and its absolute error, for one-dimensional arguments."""
    matrix, error_weights, scales = _matrices(name, size, z.dtype)
    # The Hermite terms carry the column scales, which alone would underflow float32.
    a = alpha / (4 * t)
    b = 1 / (4 * t)

    def next_term(state: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], Array]:
        before, h = state
        return (h, a * h * factors[0] - b * before * factors[1]), h

    up = np.append(scales[1:], 0)
    factors = np.stack([up / scales, np.arange(size.columns) * up / np.roll(scales, 1)], axis=1).astype(z.dtype)
    hermite = short_scan(next_term, (jnp.zeros_like(a), jnp.full_like(a, scales[0])), jnp.asarray(factors))
    rows = jnp.unstack(matmul(matrix, hermite))
    sizes = abs(lax.stop_gradient(hermite))
    row_errors = jnp.unstack(matmul(error_weights, sizes))
    # Until the terms have begun to fall, the last ones say nothing of those left out.
    falling = sizes[-_LAST_COLUMNS:].max(0) < 0.01 * sizes.max(0)

    total = rows[-1]
    error = row_errors[-1]
    for n in range(size.rows - 2, -1, -1):
        total = rows[n] + total * z * (1 / (n + 1))
        error = row_errors[n.bit_length()] + error * z * (1 / (n + 1))
    # The neglected rows: their Poisson mass, times the most that the last rows reach.
    log_next = size.rows * jnp.log(z) - z - math.lgamma(size.rows + 1)
    mass = where(z < size.rows, jnp.exp(log_next) / (1 - z / (size.rows + 1)), jnp.inf)
    weight = jnp.exp(-z)
    error = error * weight + mass * row_errors[-1] / epsilon(z)
    return total * weight, lax.stop_gradient(where(falling, error, jnp.inf))
