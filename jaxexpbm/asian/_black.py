"""Black's formula for the option that is out of the money."""

import jax.numpy as jnp
from jax import Array

from jaxexpbm._numerics.special import LOG_SQRT_2PI, mills_difference


def log_black(d: Array, deviation: Array, side: Array) -> Array:
    """The log-value over the forward, at log(strike / forward) = d, of a call (side = 1) or a put (-1).

    It keeps its relative accuracy far from the money and as the total volatility `deviation` goes to 0.
    """
    h, half = side * d / deviation, deviation / 2
    return (d - h * h - half * half) / 2 - LOG_SQRT_2PI + jnp.log(mills_difference(h, half))
