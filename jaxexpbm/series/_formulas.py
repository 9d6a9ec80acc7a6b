"""The functions of the series from its double sum, each with its error. `docs/series.md` has the formulas."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.normal import LOG_SQRT_2PI, mills
from jaxexpbm._numerics.special import epsilon

# From the name of a matrix and (z, a, b) to the double sum and its absolute error.
DoubleSum = Callable[[str, Array, Array, Array], tuple[Array, Array | float]]


class Estimate(NamedTuple):
    value: Array
    relative_error: Array
    absolute_error: Array | float = math.inf  # for a function that may do with that in the left tail


class _Sum(NamedTuple):
    """exp(-z - beta^2 / (8t)) / sqrt(2 pi t) times the double sum, with beta = log(8x). It is exp(exponent) * total."""

    exponent: Array
    total: Array
    error: Array  # of the total
    score: Array  # beta / sqrt(4t)

    @classmethod
    def of(cls, double_sum: DoubleSum, name: str, x: Array, t: Array, shift: float = 0.0) -> "_Sum":
        z = 0.5 / x
        per_root = lax.rsqrt(t)
        score = (jnp.log(x) + math.log(8)) * per_root / 2
        total, error = double_sum(name, z, score * per_root / 2 + shift, per_root * per_root / 4)
        exponent = -z - score * score / 2 - LOG_SQRT_2PI
        # An absolute error in the exponent is a relative one in the result. Each of its parts is rounded a few times.
        error += 8 * epsilon(t) * (abs(exponent) + abs(score) * per_root) * abs(total)
        return cls(exponent, total * per_root, error * per_root, score)


def _density(double_sum: DoubleSum, x: Array, t: Array) -> tuple[Array, _Sum, Array]:
    """The logarithm of the factor of the total; the sum; and the relative error."""
    series = _Sum.of(double_sum, "density", x, t, shift=-0.5)
    log_x = jnp.log(x)
    return series.exponent - log_x, series, series.error / abs(series.total) + 4 * epsilon(t) * abs(log_x)


def pdf(double_sum: DoubleSum, x: Array, t: Array) -> Estimate:
    log_front, series, error = _density(double_sum, x, t)
    front = jnp.exp(log_front)
    return Estimate(front * series.total, error, front * series.error)


def logpdf(double_sum: DoubleSum, x: Array, t: Array) -> Estimate:
    log_front, series, error = _density(double_sum, x, t)
    return Estimate(log_front + jnp.log(series.total), error)


def _normal_tail(score: Array, log_factor: Array | float = 0.0) -> tuple[Array, Array]:
    """exp(log_factor) times the normal tail beyond a score, also where the tail alone underflows; and its error."""
    sign = where(score < 0, -1, 1).astype(score.dtype)
    smaller = mills(sign * score) * jnp.exp(log_factor - score * score / 2 - LOG_SQRT_2PI)
    whole = where(score < 0, jnp.exp(where(score < 0, log_factor, 0).astype(score.dtype)), 0)
    # A relative error d in the score changes the exponent by score^2 d, and d is up to 4 epsilons. The Mills ratio
    # and the products add 16.
    roundings = (16 + 4 * score * score + jnp.abs(log_factor)) * smaller + (1 + jnp.abs(log_factor)) * whole
    return whole + sign * smaller, epsilon(score) * roundings


def _survival(double_sum: DoubleSum, x: Array, t: Array) -> tuple[Array, Array]:
    series = _Sum.of(double_sum, "survival", x, t)
    tail, tail_error = _normal_tail(series.score)
    front = jnp.exp(series.exponent)
    return 2 * tail + front * series.total, 2 * tail_error + front * series.error


def _relative(value: Array, error: Array) -> Array:
    """A value that underflows with its error is exact."""
    return where(error == 0, 0, error / abs(value))


def sf(double_sum: DoubleSum, x: Array, t: Array) -> Estimate:
    value, error = _survival(double_sum, x, t)
    return Estimate(value, _relative(value, error))


def cdf(double_sum: DoubleSum, x: Array, t: Array) -> Estimate:
    value, error = _survival(double_sum, x, t)
    return Estimate(1 - value, error / abs(1 - value), error)


def stop_loss(double_sum: DoubleSum, x: Array, t: Array) -> Estimate:
    series = _Sum.of(double_sum, "stop_loss", x, t)
    half_growth, step = 2 * t - math.log(2), 2 * jnp.sqrt(t)
    # The residues at w = 1, -1 and 0.
    above, below = (_normal_tail(series.score + shift, half_growth) for shift in (-step, step))
    strike = _normal_tail(series.score, jnp.log(x + 0.5) + math.log(2))
    front = jnp.exp(series.exponent + jnp.log(x))
    value = above[0] + below[0] - strike[0] + front * series.total
    return Estimate(value, _relative(value, above[1] + below[1] + strike[1] + front * series.error))
