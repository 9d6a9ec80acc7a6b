"""Black's and Bachelier's formulas for the option that is out of the money."""

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.normal import LOG_SQRT_2PI, mills, mills_difference, mills_slope
from jaxexpbm._numerics.special import epsilon


def _log_front(d: Array, h: Array, half: Array) -> Array:
    """The logarithm of the value's derivative in the deviation."""
    return (d - h * h - half * half) / 2 - LOG_SQRT_2PI


def _with_slope(d: Array, deviation: Array, side: Array, wide: bool) -> tuple[Array, Array]:
    """`log_black`, and its slope in the logarithm of the deviation."""
    h = side * d / deviation
    half = deviation / 2
    log_front = _log_front(d, h, half)
    difference = mills_difference(h, half)
    value, slope = log_front + jnp.log(difference), deviation / difference
    if not wide:
        return value, slope
    # Near its upper bound, the value is that bound less two tails.
    log_bound = where(side > 0, 0, d)
    near_bound = log_bound + jnp.log1p(-jnp.exp(log_front - log_bound) * (mills(half - h) + mills(half + h)))
    is_near = half - h > 1
    return where(is_near, near_bound, value), where(is_near, deviation * jnp.exp(log_front - near_bound), slope)


def log_black(d: Array, deviation: Array, side: Array, wide: bool = False) -> Array:
    """The log-value over the forward, at log(strike / forward) = d, of a call (side = 1) or a put (-1).

    It keeps its relative accuracy far from the money and as the total volatility `deviation` goes to 0. A deviation
    above 3 needs `wide`, which is for use inside a kernel.
    """
    return _with_slope(d, deviation, side, wide)[0]


def log_bachelier(k: Array, deviation: Array, side: Array) -> Array:
    """The log-value at strike - forward = k."""
    h = side * k / deviation
    return jnp.log(-deviation * mills_slope(h, mills(h))) - h * h / 2 - LOG_SQRT_2PI


def rough_deviation(log_value: Array, d: Array) -> Array:
    """The inverse of `log_black` to within a small factor: the sum of its limits far from the money and at it."""
    normalised = jnp.minimum(log_value - d / 2, -1e-3)
    return abs(d) / jnp.sqrt(-2 * normalised) + 2.5 * jnp.exp(normalised)


def black_deviation(log_value: Array, d: Array, side: Array, wide: bool = False) -> Array:
    """The inverse of `log_black`, which is concave in the logarithm of the deviation. Not differentiable."""
    guess = jnp.log(rough_deviation(log_value, d))

    def miss(x: Array) -> tuple[Array, Array]:
        deviation = jnp.exp(x)
        value, slope = _with_slope(d, deviation, side, wide)
        bend_over_slope = 1 + (d / deviation) ** 2 - deviation**2 / 4 - slope
        # Halley's correction makes the convergence cubic. Far from the root it could turn the step round.
        return value - log_value, jnp.maximum(slope - (value - log_value) * bend_over_slope / 2, slope / 2)

    highest = guess + (3 if wide else 2)
    tolerance = epsilon(d) ** (1 / 2 if wide else 1 / 3)
    return jnp.exp(roots.newton(miss, guess, guess - 10, highest, tolerance, max_steps=40))


def bachelier_deviation(log_value: Array, k: Array, side: Array) -> Array:
    """The inverse of `log_bachelier`, from the sum of its limits far from the money and at it. Not differentiable."""
    guess = jnp.log(abs(k) / jnp.sqrt(-2 * jnp.minimum(log_value - jnp.log(abs(k)), -0.5)) + 2.5 * jnp.exp(log_value))

    def miss(x: Array) -> Array:
        return log_bachelier(k, jnp.exp(x), side) - log_value

    return jnp.exp(roots.search(miss, guess, guess - 10, guess + 3, epsilon(k) ** 0.5, max_steps=40))
