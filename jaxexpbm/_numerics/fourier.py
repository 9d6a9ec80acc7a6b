"""Periodic series on [0, 1], by the means of exp(2 pi i k x) for k below half the number of points."""

import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import matmul, once
from jaxexpbm._numerics.cosines import factors, products, waves


def coefficients(x: Array, masses: Array) -> Array:
    """From points with masses [row, point]. With k = a + b, the sums are one small matrix product for each row."""
    rows, n = x.shape
    outer, inner = factors(n // 2)
    of_a = waves(2 * inner * np.arange(outer), x) * once(masses)[:, None]
    of_b = waves(2 * np.arange(inner), x)
    sums = products(*(table.swapaxes(0, 1).reshape(rows, -1, n) for table in (of_a, of_b))).reshape(
        rows, 2, outer, 2, inner
    )
    real = sums[:, 0, :, 0] - sums[:, 1, :, 1]
    imaginary = sums[:, 0, :, 1] + sums[:, 1, :, 0]
    return lax.complex(real, imaginary).reshape(rows, -1)


def masses(coefficients: Array) -> Array:
    """At the points j / n, from coefficients [..., k]."""
    n = 2 * coefficients.shape[-1]
    k = np.arange(n // 2)[:, None]
    angles = 2 * np.pi * (k * np.arange(n) % n) / n
    weights = np.where(k == 0, 1, 2) / n
    parts = coefficients.real, coefficients.imag
    table = np.concatenate([weights * np.cos(angles), weights * np.sin(angles)]).astype(parts[0].dtype)
    return matmul(lax.concatenate(parts, coefficients.ndim - 1), table)
