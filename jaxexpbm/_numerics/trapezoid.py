"""The trapezoid rule over the whole line, for a peak that leans to the left and may end in a cliff on the right.

For such analytic integrands its error falls exponentially (Trefethen and Weideman, 2014).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import materialise, where
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._numerics.special import by_type, epsilon

MAX_BLOCKS = 60
# While nodes creep up to a distant cliff, those on the left run away. They stop so many widths from the peak, which is
# still within the tables.
_FARTHEST = 500.0


class _Sum(NamedTuple):
    blocks: Array
    log_total: Array
    done: Array


def _spacing(sigma: Array, cliff: Array) -> tuple[Array, Array, Array]:
    """Node j lies at `step * (j - reach * expm1(rate * j))`, with a negative rate.

    The error of a step h is exp(-2 (pi sigma / h)^2) on a normal curve, and exp(-pi^2 / (2h)) on the cliff.
    `step` serves both. To the left of the cliff the steps grow, at the peak to no more than the normal curve allows.
    The constants are those of these two errors less a margin, which the tests hold against adaptive panels.
    """
    nats = -math.log(epsilon(sigma))
    on_peak = math.pi * math.sqrt(1.56 / nats) * sigma
    on_cliff = 4.4 / nats
    step = on_peak * lax.rsqrt(1 + (on_peak * (1 / on_cliff)) ** 2)
    # The steps shrink by a constant factor, so they need longer to become fine before a distant cliff.
    before_cliff = 6 + 4 * jnp.log(jnp.maximum(cliff / 32, 1))
    least = jnp.minimum(0.3 * sigma * jnp.minimum(sigma * sigma + 1e-3, 1), 3)
    reach = (jnp.maximum(cliff - before_cliff, 0) + least) / step
    return step, reach, jnp.maximum((step - on_peak) / (step * reach), -1.8 / nats)


def log_integral(log_integrand: Callable[[Array], Array], sigma: Array, cliff: Array) -> Array:
    """The logarithm of the integral of `exp(log_integrand(s))` over all s, for an array of integrands.

    Blocks of nodes are added on both sides until the outermost are negligible. The result is NaN if that
    never happens. It is differentiable in forward mode, on fixed nodes.

    Args:
        log_integrand: Takes offsets from the peak, with one leading axis more than `sigma`.
        sigma: The width of the peak.
        cliff: The s at which the integrand starts to fall as exp(-exp(2s)), or more slowly.
    """
    sigma, cliff = lax.stop_gradient((sigma, cliff))
    eps = epsilon(sigma)
    dtype = sigma.dtype
    left, right = by_type(sigma, float64=(18, 14), float32=(9, 7))
    first = (np.arange(-left, right) + 0.5).astype(dtype).reshape(-1, *[1] * sigma.ndim)
    advance = np.where(first < 0, -left, right).astype(dtype)
    step, reach, rate = _spacing(sigma, cliff)
    farthest = where(cliff > 0, -_FARTHEST * jnp.maximum(sigma, 1), -jnp.inf)

    def add_block(state: _Sum) -> _Sum:
        blocks, total, done = state
        j = first + blocks.astype(dtype) * advance
        growth = jnp.expm1(rate * j)
        f = materialise(log_integrand(jnp.maximum(step * (j - reach * growth), farthest)))
        top = lax.stop_gradient(jnp.maximum(total, f.max(0)))

        def terms(f: Array, growth: Array) -> Array:
            # A weight may be huge, and the derivative of its term would underflow before it.
            logs = f - top + jnp.log(1 - reach * (rate * (1 + growth)))
            # The selection keeps 0 * inf out of the derivative at nodes that underflow.
            return where(logs < 2 * math.log(eps), 0, jnp.exp(logs))

        outermost = terms(*(lax.stop_gradient(a)[:: len(j) - 1] for a in (f, growth))).max(0)
        # Where the logarithm is so large that its rounding hides the peak, one block is as good as many.
        ended = ~(outermost > 30 * eps + (4 * eps * top) ** 2)
        longer = top + jnp.log(jnp.exp(total - top) + terms(f, growth).sum(0))
        return _Sum(blocks + 1, where(done, total, longer), done | ended)

    start = _Sum(jnp.int32(0), jnp.full_like(step, -jnp.inf), jnp.isnan(step))
    _, total, done = while_loop(lambda state: ~state.done.all() & (state.blocks < MAX_BLOCKS), add_block, start)
    return (total + jnp.log(step)) * where(done, 1, jnp.nan)
