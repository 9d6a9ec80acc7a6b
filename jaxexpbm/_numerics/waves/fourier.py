"""Periodic series on [0, 1], by the means of exp(2 pi i k x) for k below half the number of points."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import materialise, matmul
from jaxexpbm._engine.linear import with_transpose
from jaxexpbm._numerics.waves.basis import factors, products, waves
from jaxexpbm._numerics.waves.series import series


def coefficients(x: Array, masses: Array) -> Array:
    """From points with masses [row, point]."""
    parts = rules.with_tangent(_tangent, _sums(*lax.stop_gradient((x, masses))), x, masses)
    return lax.complex(*jnp.split(parts, 2, axis=1))


def _sums(x: Array, masses: Array) -> Array:
    """The real parts and then the imaginary. With k = a + b, they are one small matrix product for each row."""
    rows, n = x.shape
    outer, inner = factors(n // 2)
    x = materialise(x)
    of_a = waves(2 * inner * np.arange(outer), x) * materialise(masses)[:, None]
    of_b = waves(2 * np.arange(inner), x)
    sums = products(*(table.swapaxes(0, 1).reshape(rows, -1, n) for table in (of_a, of_b)))
    sums = sums.reshape(rows, 2, outer, 2, inner)
    real = sums[:, 0, :, 0] - sums[:, 1, :, 1]
    imaginary = sums[:, 0, :, 1] + sums[:, 1, :, 0]
    return jnp.stack([real, imaginary], axis=1).reshape(rows, n)


def _series(x: Array, parts: Array) -> Array:
    """The transpose of `_sums`."""
    real, imaginary = jnp.split(parts, 2, axis=1)
    return series(2 * x, real) + series(2 * x, imaginary, sines=True)


def _tangent(value: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    x, masses = args
    dx, d_masses = tangents
    terms = [] if d_masses is None else [with_transpose(_sums, _series, x, d_masses)]
    if dx is not None:
        real, imaginary = jnp.split(with_transpose(_sums, _series, x, masses * dx), 2, axis=1)
        frequencies = (2 * np.pi * np.arange(real.shape[1])).astype(x.dtype)
        terms.append(jnp.concatenate([-frequencies * imaginary, frequencies * real], axis=1))
    return rules.total(value, terms)


def masses(coefficients: Array) -> Array:
    """At the points j / n, from coefficients [..., k]."""
    n = 2 * coefficients.shape[-1]
    k = np.arange(n // 2)[:, None]
    angles = 2 * np.pi * (k * np.arange(n) % n) / n
    weights = np.where(k == 0, 1, 2) / n
    parts = coefficients.real, coefficients.imag
    table = np.concatenate([weights * np.cos(angles), weights * np.sin(angles)]).astype(parts[0].dtype)
    return matmul(lax.concatenate(parts, coefficients.ndim - 1), table)
