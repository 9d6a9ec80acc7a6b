"""The functions of the series, from its double sum. Each is NaN where its estimated error is too large."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.normal import LOG_SQRT_2PI, mills
from jaxexpbm._numerics.special import epsilon, nan_unless

# From the name of a matrix and (z, alpha, t) to the double sum and its absolute error.
DoubleSum = Callable[[str, Array, Array, Array], tuple[Array, Array]]

# A value is kept if it has this share of the type's digits: a relative error of 5e-7, or 2e-3 in float32.
_RELATIVE_DIGITS = 0.4
# In the left tail the terms cancel to a value near 0. There an absolute error of 1e-11, or 1e-5 in float32, will do.
_ABSOLUTE_DIGITS = 0.7
_LEFT_TAIL = 1 / 8  # x over min(t, 1), below which the cdf is under 1%


class _Density(NamedTuple):
    """It is exp(log_front) * total."""

    log_front: Array
    total: Array
    error: Array  # of the total


def _density(double_sum: DoubleSum, x: Array, t: Array) -> _Density:
    z = 0.5 / x
    log_z = -jnp.log(2 * x)
    alpha = jnp.log(4.0) - log_z - 2 * t
    total, error = double_sum("density", z, alpha, t)
    log_front = 1.5 * log_z + t / 2 - alpha**2 / (8 * t) - jnp.log(t) / 2 - LOG_SQRT_2PI
    # An absolute error in an exponent is a relative one in the result. Each part of the exponents is rounded a few
    # times: those of `log_front`, and the z in the Poisson weights.
    of_exponents = 4 * epsilon(t) * (abs(log_front) + abs(log_z) + t + z)
    return _Density(log_front, total, error + of_exponents * abs(total))


def _trusted(value: Array, error: Array, absolute_error: Array | float = jnp.inf) -> Array:
    """NaN unless the relative error is small, or the absolute error is. A value that is lost in its error is 0."""
    eps = epsilon(value)
    is_accurate = (error <= eps**_RELATIVE_DIGITS * value) | (absolute_error <= eps**_ABSOLUTE_DIGITS)
    return nan_unless(is_accurate, where(abs(value) < error, 0, value))


def _in_left_tail(x: Array, t: Array, absolute_error: Array) -> Array:
    """The error there, and infinity elsewhere."""
    return where(x < _LEFT_TAIL * jnp.minimum(t, 1), absolute_error, jnp.inf)


def pdf(double_sum: DoubleSum, x: Array, t: Array) -> Array:
    log_front, total, error = _density(double_sum, x, t)
    front = jnp.exp(log_front)
    return front * _trusted(total, error, _in_left_tail(x, t, front * error))


def logpdf(double_sum: DoubleSum, x: Array, t: Array) -> Array:
    log_front, total, error = _density(double_sum, x, t)
    return log_front + jnp.log(_trusted(total, error))


def relative_error(double_sum: DoubleSum, x: Array, t: Array) -> Array:
    """The true total is at least the computed one less its error."""
    _, total, error = _density(double_sum, x, t)
    estimate = where(error < total / 2, error / (total - error), jnp.inf)
    return lax.stop_gradient(nan_unless(~jnp.isnan(error), estimate))


def _survival(double_sum: DoubleSum, x: Array, t: Array) -> tuple[Array, Array]:
    """erfc(beta / sqrt(8t)) + exp(-beta^2 / (8t)) / sqrt(2 pi t) * double sum, with beta = log(8x); and its error.

    With a = |beta| / sqrt(4t) and phi the normal density, the erfc is 2 phi(a) mills(a) for beta > 0, and 2 less that
    for beta < 0. So both terms share the factor phi(a), and a far tail keeps its relative accuracy.
    """
    beta = jnp.log(8.0) + jnp.log(x)
    root = jnp.sqrt(t)
    total, error = double_sum("survival", 0.5 / x, beta, t)
    sign = where(beta < 0, -1, 1).astype(x.dtype)
    a = sign * beta / (2 * root)
    phi = jnp.exp(-a * a / 2 - LOG_SQRT_2PI)
    tail = 2 * mills(a)
    value = (1 - sign) + phi * (sign * tail + total / root)
    # A relative error d in a changes phi by a^2 d, and d is up to 4 epsilons. The Mills ratio and the products add 16.
    rounding = epsilon(t) * (16 + 4 * a * a) * (tail + abs(total) / root)
    return value, phi * (error / root + rounding) + (1 - sign) * epsilon(t)


def sf(double_sum: DoubleSum, x: Array, t: Array) -> Array:
    value, error = _survival(double_sum, x, t)
    return _trusted(where(abs(1 - value) < error, 1, value), error)


def cdf(double_sum: DoubleSum, x: Array, t: Array) -> Array:
    value, error = _survival(double_sum, x, t)
    return _trusted(where(abs(value) < error, 1, 1 - value), error, _in_left_tail(x, t, error))
