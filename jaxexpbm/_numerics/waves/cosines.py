"""Sums of cosines on [0, 1]: from points with masses to coefficients, and back."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import materialise, matmul, ones_from, where
from jaxexpbm._engine.linear import with_transpose
from jaxexpbm._numerics.waves.basis import cos_pi, factors, products, sin_pi, waves
from jaxexpbm._numerics.waves.series import pair

_LONGEST_FOLDED = 160  # terms, up to which the cosines alone give the coefficients
_LONGEST_CHAIN = 8  # of a recurrence that stays one loop
_FFT_FROM = 512  # terms; a matrix product is faster for fewer


def midpoints(n: int, dtype: np.dtype) -> np.ndarray:
    return ((np.arange(n) + 0.5) / n).astype(dtype)


def coefficients(x: Array, masses: Array) -> Array:
    """The sums of `masses * cos(pi k x)` over n points [row, point], for k < n.

    Each k is split into a sum a + b. The sums are then matrix products, which need some sqrt(n) waves at each point.
    Every wave reads x, so `materialise` it.
    """
    return rules.with_tangent(_tangent, _cosine_sums(*lax.stop_gradient((x, masses))), x, masses)


def _cosine_sums(x: Array, masses: Array) -> Array:
    return (_by_rotation if x.shape[-1] > _LONGEST_FOLDED else _by_folding)(x, masses)


def _by_rotation(x: Array, masses: Array) -> Array:
    """From cos(a +- b) = cos a cos b -+ sin a sin b."""
    inner, outer = factors(x.shape[-1] // 2)
    a = (2 * np.arange(outer) + 1) * inner - 0.5
    b = np.arange(inner) + 0.5
    cosines, sines = products(waves(a, x) * masses[:, None], waves(b, x))
    return jnp.concatenate([(cosines + sines)[..., ::-1], cosines - sines], axis=-1).reshape(x.shape)


def _multiples(x: Array, count: int, amplitude: Array | None = None) -> Array:
    """`amplitude * cos(pi j x)` for j < count, as [row, j, point]. A long table has an even length."""
    cosine = materialise(cos_pi(x))
    amplitude = ones_from(cosine) if amplitude is None else amplitude
    table = [amplitude, amplitude * cosine]
    is_long = count > _LONGEST_CHAIN
    if is_long:
        # The even and the odd multiples are two chains, with steps twice as large.
        is_odd = np.array([[False], [True]])
        first = where(is_odd, table[1][:, None], table[0][:, None])
        cosine = (2 * cosine**2 - 1)[:, None]
        table = [first, first * where(is_odd, 2 * cosine - 1, cosine)]
    while len(table) < (count // 2 if is_long else count):
        table.append(2 * cosine * table[-1] - table[-2])
    return jnp.stack(table, axis=1).reshape(len(x), count, -1)


@functools.cache
def _unfolding(n: int) -> np.ndarray:
    """From the sums with cos(a) cos(b) to those with cos(a + b)."""
    k = np.arange(n)
    b = k % factors(n)[0]
    folding = np.eye(n) / 2
    np.add.at(folding, (k, abs(k - 2 * b)), 0.5)
    return np.linalg.inv(folding).T


@jax.jit
def _by_folding(x: Array, masses: Array) -> Array:
    """From 2 cos a cos b = cos(a + b) + cos(a - b). It makes a sum 1.5 times as fast, but rounds more for large n."""
    inner, outer = factors(x.shape[-1])
    sums = products(_multiples(inner * x, outer, masses), _multiples(x, inner))
    return matmul(sums.reshape(x.shape), _unfolding(x.shape[-1]).astype(x.dtype))


def _sine_sums(x: Array, masses: Array) -> Array:
    """The same sums with sines, from sin(k + 1) - sin(k - 1) = 2 sin(1) cos(k)."""
    k = np.arange(x.shape[-1])
    below = k - k[:, None]
    partial_sums = ((below > 0) & (below % 2 == 1)) * np.where(k == 0, 1, 2)[:, None]
    return matmul(_cosine_sums(x, materialise(masses * sin_pi(x))), partial_sums.astype(x.dtype))


def _both_sums(x: Array, masses: Array) -> Array:
    """With cosines and with sines, of masses [2, row, point]."""
    return jnp.stack([_cosine_sums(x, masses[0]), _sine_sums(x, masses[1])])


def _tangent(value: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    """The transpose of these sums is a pair of series. With this rule a gradient is 1.7 times as fast."""
    x, masses = args
    dx, d_masses = (jnp.zeros_like(x) if d is None else d for d in tangents)
    of_masses, of_points = with_transpose(_both_sums, pair, x, jnp.stack([d_masses, masses * dx]))
    return of_masses - (math.pi * np.arange(x.shape[-1])).astype(x.dtype) * of_points


def masses(coefficients: Array) -> Array:
    """The masses at the `midpoints` that have these coefficients [row, k]."""
    n = coefficients.shape[-1]
    if n >= _FFT_FROM:
        shift = np.exp(0.5j * np.pi * np.arange(n) / n).astype(np.result_type(coefficients.dtype, np.complex64))
        return 2 * jnp.fft.irfft(coefficients.astype(shift.dtype) * shift, 2 * n)[:, :n]
    k = np.arange(n)[:, None]
    # Reducing the angle in integers keeps its digits.
    table = np.cos(np.pi * (k * (2 * np.arange(n) + 1) % (4 * n)) / (2 * n))
    return matmul(coefficients, (np.where(k == 0, 1, 2) * table / n).astype(coefficients.dtype))
