"""The most likely path of a sum to a point in its tail. Nothing here has a derivative, and it need not be exact.

With X_k the logarithm of the growth up to term k, the path has the steps d_k (h_k - 1/2). Its tilts h_k are in
proportion to the share of the sum that lies in the terms from k on, and its score is the root of the sum of d_k h_k^2.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxexpbm._engine.forms import running_sum, where
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._numerics.scans import before, from_here_on
from jaxexpbm._sums.schedule import Steps

_ITERATIONS = 24
_FLAT = 0.02  # a power that makes any share nearly 1, but leaves 0


def _climb(steps: Steps, score: Array, power: ArrayLike, least: float = 0.0) -> tuple[Array, Array]:
    """The tilts of the path that has this score [..., 1] and ends farthest out, and the sum along it.

    The search starts from a power of the mean shares. The logarithm of the sum is convex in the path. To the right
    each step therefore gains, and to the left the steps are averaged, which is the method of Frank and Wolfe.
    """
    p, q, d = lax.stop_gradient(steps)
    log_shares = running_sum(jnp.maximum(before(jnp.log(q)), -1000))

    def tilts_of(share: Array) -> Array:
        per_score = lax.rsqrt((d * share**2).sum(-1, keepdims=True))
        return share * where(score > 0, jnp.maximum(score * per_score, least + per_score / 2), score * per_score)

    def improve(state: tuple) -> tuple:
        count, share, *_ = state
        h = tilts_of(share)
        rest = from_here_on(p * jnp.exp(log_shares + running_sum(d * (h - 0.5))))
        share += (rest / rest[..., :1] - share) * where(score > 0, 1, 2 / (count + 3))
        return count + 1, share, h, rest[..., 0]

    share = jnp.exp(np.asarray(power, d.dtype) * log_shares)
    start = jnp.zeros((), d.dtype), share, jnp.zeros_like(share), jnp.zeros_like(share[..., 0])
    return while_loop(lambda state: (state[0] < _ITERATIONS) & (score != 0).any(), improve, start)[2:]


def tilts(steps: Steps, score: Array, least: float = 0.0) -> Array:
    """For a score [row, 1]. A positive h_1 exceeds `least`."""
    return _climb(steps, score, 1, least)[0]


def ends(steps: Steps, scores: np.ndarray) -> tuple[Array, Array]:
    """The y at which each score ends, as [row, score]; and whether a second path of that score leads to the right.

    A sum of early, steady terms and a light but volatile rest can grow in either part. One tilt cannot follow both.
    The search finds the second path when it starts with all the growth in the last terms.
    """
    count = len(scores)
    right = scores[scores > 0]
    powers = np.where(np.arange(count + len(right)) < count, 1, _FLAT)[:, None]
    h, sums = _climb(Steps(*(a[:, None] for a in steps)), np.r_[scores, right][:, None], powers)
    is_forked = ~(abs(h[:, count:, 0] / h[:, count - len(right) : count, 0] - 1) < 0.1)
    return jnp.log(sums[:, :count]), jnp.pad(is_forked, ((0, 0), (count - len(right), 0)))
