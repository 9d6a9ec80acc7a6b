"""Cosines and sines of multiples of pi x, and what it takes to split each multiple k into a sum a + b."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._numerics.polynomials import horner
from jaxexpbm._numerics.special import by_type

_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


@rules.with_partials(lambda dx, _, x: dx * (-math.pi * sin_pi(x)))
@jax.jit
def cos_pi(x: Array) -> Array:
    """cos(pi x), to absolute accuracy, at a tenth of the cost of `jnp.cos`."""
    r = abs(x - 2 * jnp.floor(x / 2) - 1) - 0.5
    return r * horner(_SINE[: by_type(x, float64=11, float32=7)], r * r)


def sin_pi(x: Array) -> Array:
    return cos_pi(x - 0.5)


def factors(n: int) -> tuple[int, int]:
    """The two most nearly equal factors of n, the larger first."""
    smaller = max(j for j in range(1, math.isqrt(n) + 1) if n % j == 0)
    return n // smaller, smaller


def products(left: Array, right: Array) -> Array:
    return jnp.einsum("...an,...bn->...ab", left, right, precision=lax.Precision.HIGHEST)


def waves(frequencies: np.ndarray, x: Array) -> Array:
    """Cosines and sines, as [2, row, frequency, point]."""
    phase = np.array([0, 0.5], x.dtype)[:, None, None, None]
    return cos_pi(frequencies.astype(x.dtype)[:, None] * x[:, None] - phase)
