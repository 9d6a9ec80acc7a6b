"""The tails of the normal law. Those of `jax.scipy.special` lose digits, or underflow too soon."""

import math

import jax.numpy as jnp
from jax import Array

from jaxexpbm import _tables
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.rules import with_partials
from jaxexpbm._numerics.cells import Cells
from jaxexpbm._numerics.polynomials import chebyshev_to_monomial, gathered_horner, horner
from jaxexpbm._numerics.special import by_type, log1p
from jaxexpbm._tables.layout import MILLS_LOWEST, MILLS_SHIFT, SCORE_CELLS

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_FAR_LOG_ODDS = 1000.0


def _mills_terms(a: Array) -> tuple[list[float], Array, Array]:
    v = 1 / (a + MILLS_SHIFT)
    w = where(a >= MILLS_LOWEST, 2 * (MILLS_SHIFT + MILLS_LOWEST) * v - 1, jnp.nan)
    return _tables.load("mills")[a.dtype.name].tolist(), v, w


def mills_slope(a: Array, value: Array) -> Array:
    # a M - 1 cancels for large a, where the asymptotic series takes over.
    large = a > 30
    q = where(large, a, 30) ** -2
    return where(large, -q * horner([1, -3, 15, -105, 945, -10395], q), a * value - 1)


@with_partials(lambda da, value, a: da * mills_slope(a, value))
def mills(a: Array) -> Array:
    """The normal tail over the normal density, for a >= MILLS_LOWEST."""
    coefficients, v, w = _mills_terms(a)
    return v * horner(coefficients, w)


def _difference_in_a(value: Array, a: Array, half_gap: Array) -> Array:
    return a * value - half_gap * (value + 2 * mills(a + half_gap))


def _difference_in_gap(value: Array, a: Array, half_gap: Array) -> Array:
    return -_difference_in_a(value, a, half_gap) - 2 * mills_slope(a + half_gap, mills(a + half_gap))


@with_partials(lambda da, *at: da * _difference_in_a(*at), lambda d_gap, *at: d_gap * _difference_in_gap(*at))
def mills_difference(a: Array, half_gap: Array) -> Array:
    """`mills(a - half_gap) - mills(a + half_gap)`, by a divided difference that does not cancel."""
    coefficients, v1, w1 = _mills_terms(a - half_gap)
    _, v2, w2 = _mills_terms(a + half_gap)
    value = divided = jnp.zeros_like(w1)
    for c in coefficients[::-1]:
        divided = divided * w2 + value
        value = value * w1 + c
    return 2 * half_gap * v1 * v2 * (value + 2 * (MILLS_SHIFT + MILLS_LOWEST) * v2 * divided)


def normal_log_odds(z: Array) -> Array:
    """log Phi(z) - log Phi(-z)."""
    sign = where(z < 0, -1, 1).astype(z.dtype)
    log_tail = jnp.log(mills(sign * z)) - z * z / 2 - LOG_SQRT_2PI
    return sign * (log1p(-jnp.exp(log_tail)) - log_tail)


def normal_score(log_odds: Array) -> Array:
    """The inverse of `normal_log_odds`. It is NaN beyond 1023 in size, far past the smallest probability."""
    chebyshev = _tables.load("normal_score")["coefficients"][: by_type(log_odds, float64=None, float32=7)]
    monomial = (chebyshev_to_monomial(len(chebyshev)) @ chebyshev).astype(log_odds.dtype)
    return log_odds * gathered_horner(monomial, *Cells(*SCORE_CELLS).locate(abs(log_odds)))


def far_normal_score(log_odds: Array) -> Array:
    """`normal_score` at any size. Far out, the tail exp(-|log_odds|) is mills(z) times the density: solve for z^2."""
    is_far = abs(log_odds) > _FAR_LOG_ODDS
    size = where(is_far, abs(log_odds), _FAR_LOG_ODDS) - LOG_SQRT_2PI
    z = jnp.sqrt(2 * size)
    for _ in range(4):  # each gains a factor of z^2
        z = jnp.sqrt(2 * (size + jnp.log(mills(z))))
    return where(is_far, jnp.sign(log_odds) * z, normal_score(where(is_far, 0, log_odds)))


def reach_of(masses: Array, least: Array | float, variance: Array) -> Array:
    """How far each mass, spread by a normal variable, stays above `least`. Minus infinity if it does not."""
    room = jnp.log((masses / least).astype(jnp.float32)).astype(masses.dtype)  # several times cheaper in float32
    return where(room > 0, jnp.sqrt(2 * jnp.maximum(variance, 0) * room), -jnp.inf)
