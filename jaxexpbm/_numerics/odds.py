"""Probabilities as log-odds, which resolve both tails at once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.special import scaled_exp


def logit(q: Array) -> Array:
    """Infinite, with derivative 0, at 0 and 1; NaN outside."""
    end = (q == 0) | (q == 1)
    inner = where(end, 0.5, q)
    return where(end, where(q == 0, -jnp.inf, jnp.inf), jnp.log(inner / (1 - inner)))


def rough_score(log_odds: Array) -> Array:
    """Within 8% of the normal score. For a law near the normal, Newton's method is fast on it."""
    # The bound keeps the square from overflow.
    return log_odds * lax.rsqrt(jnp.sqrt((8 / np.pi) ** 2 + jnp.minimum(abs(log_odds) / 2, 1e18) ** 2))


def from_log_odds(log_odds: Array, u: Array, unit: Array) -> Array:
    """`unit * exp(u)`, or the end of the support (0, inf) where the log-odds are infinite."""
    x = scaled_exp(unit, u)
    return where(jnp.isinf(log_odds) & ~jnp.isnan(x), where(log_odds < 0, 0, jnp.inf), x)


@functools.partial(jax.jit, static_argnums=(1, 2))
def logistic(key: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """The log-odds of uniform draws. They are always finite."""
    # One bit picks the tail and the others a midpoint in (0, 1/2), so both tails reach equally far.
    width = jnp.finfo(dtype).bits
    bits = jax.random.bits(key, shape, jnp.dtype(f"uint{width}"))
    q = ((bits >> 1).astype(f"int{width}").astype(dtype) + 0.5) * 2.0**-width
    return jnp.log(q / (1 - q)) * (1 - 2 * (bits & 1).astype(dtype))
