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


def log_black(d: Array, deviation: Array, side: Array) -> Array:
    """The log-value over the forward, at log(strike / forward) = d, of a call (side = 1) or a put (-1).

    It keeps its relative accuracy far from the money and as the total volatility `deviation` goes to 0.
    """
    h = side * d / deviation
    half = deviation / 2
    return _log_front(d, h, half) + jnp.log(mills_difference(h, half))


def log_wide_black(d: Array, deviation: Array, side: Array) -> Array:
    """`log_black` for any deviation. For use inside a kernel."""
    h = side * d / deviation
    half = deviation / 2
    log_bound = where(side > 0, 0, d)
    shortfall = jnp.exp(_log_front(d, h, half) - log_bound) * (mills(half - h) + mills(half + h))
    return where(half - h > 1, log_bound + jnp.log1p(-shortfall), log_black(d, deviation, side))


def log_bachelier(k: Array, deviation: Array, side: Array) -> Array:
    """The log-value at strike - forward = k."""
    h = side * k / deviation
    return jnp.log(-deviation * mills_slope(h, mills(h))) - h * h / 2 - LOG_SQRT_2PI


def rough_deviation(log_value: Array, d: Array) -> Array:
    """The inverse of `log_black` to within a small factor: the sum of its limits far from the money and at it."""
    normalised = jnp.minimum(log_value - d / 2, -1e-3)
    return abs(d) / jnp.sqrt(-2 * normalised) + 2.5 * jnp.exp(normalised)


def black_deviation(log_value: Array, d: Array, side: Array) -> Array:
    """The inverse of `log_black`, which is concave in the logarithm of the deviation. Not differentiable."""
    guess = jnp.log(rough_deviation(log_value, d))

    def miss(x: Array) -> tuple[Array, Array]:
        deviation = jnp.exp(x)
        h = side * d / deviation
        difference = mills_difference(h, deviation / 2)
        value = _log_front(d, h, deviation / 2) + jnp.log(difference) - log_value
        slope = deviation / difference
        bend_over_slope = 1 + h * h - deviation**2 / 4 - slope
        # Halley's correction makes the convergence cubic. Far from the root it could turn the step round.
        return value, jnp.maximum(slope - value * bend_over_slope / 2, slope / 2)

    return jnp.exp(roots.newton(miss, guess, guess - 10, guess + 2, epsilon(d) ** (1 / 3), max_steps=40))
