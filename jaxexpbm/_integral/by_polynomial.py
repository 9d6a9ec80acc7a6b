"""The law of u in the box of everyday points. Each function is NaN outside it.

The arguments are those of the kernels. In the box the origin is 0, and the edge is far away.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._integral import box
from jaxexpbm._numerics.normal import LOG_SQRT_2PI, mills, normal_score
from jaxexpbm._numerics.special import log_exprel_near_zero


def _centre(m: Array) -> Array:
    return log_exprel_near_zero(2 * m)


def log_density(u: Array, t: Array, m: Array, _: Array) -> Array:
    return box.value("density", u - _centre(m), t, m) / t - jnp.log(t) / 2


def log_odds(u: Array, t: Array, m: Array, _: Array) -> Array:
    """No tail in the box underflows, so this needs fewer logarithms than `normal_log_odds`."""
    z = box.value("score", u - _centre(m), t, m) * lax.rsqrt(t)
    sign = where(z < 0, -1, 1).astype(z.dtype)
    tail = mills(sign * z) * jnp.exp(-z * z / 2 - LOG_SQRT_2PI)
    return sign * jnp.log(1 / tail - 1)


def quantile(target: Array, t: Array, m: Array, _: Array) -> Array:
    return _centre(m) + box.value("quantile", normal_score(target) * jnp.sqrt(t), t, m)
