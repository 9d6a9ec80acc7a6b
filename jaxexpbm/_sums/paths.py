"""The most likely path of a sum to a point in its tail. Nothing here has a derivative, and it need not be exact.

With X_k the logarithm of the growth up to term k, the path has the steps d_k (h_k - 1/2). Its tilts h_k are in
proportion to the share of the sum that lies in the terms from k on, and its score is the root of the sum of d_k h_k^2.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._numerics.scans import from_here_on
from jaxexpbm._numerics.special import log_mean_exp
from jaxexpbm._sums.schedule import Steps

_ITERATIONS = 24


def _weights(steps: Steps) -> Array:
    """The mean of each term, over that of the sum."""
    earlier = jnp.concatenate([jnp.ones_like(steps.q[..., :1]), steps.q[..., :-1]], axis=-1)
    return steps.p * jnp.cumprod(earlier, axis=-1)


def _growth(steps: Steps, tilts: Array) -> Array:
    return jnp.cumsum(steps.d * (tilts - 0.5), axis=-1)


def tilts(steps: Steps, score: Array, least: float = 0.0) -> Array:
    """Those of the path that has this score [..., 1] and ends farthest out. A positive h_1 exceeds `least`.

    The logarithm of the sum is convex in the path. To the right each step therefore gains, and to the left the steps
    are averaged, which is the method of Frank and Wolfe.
    """
    steps = lax.stop_gradient(steps)
    weights = _weights(steps)

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, h = state
        rest = from_here_on(weights * jnp.exp(_growth(steps, h)))
        share = rest / rest[..., :1]
        per_score = lax.rsqrt((steps.d * share**2).sum(-1, keepdims=True))
        first = where(score > 0, jnp.maximum(score * per_score, least + per_score / 2), score * per_score)
        return count + 1, h + (first * share - h) * where(score > 0, 1, 2 / (count + 2))

    start = jnp.zeros((), score.dtype), jnp.zeros_like(steps.d * score)
    return while_loop(lambda state: (state[0] < _ITERATIONS) & (score != 0).any(), improve, start)[1]


def ends(steps: Steps, scores: Array) -> Array:
    """The y at which each of these scores ends, as [row, score]."""
    steps = Steps(*(a[:, None] for a in lax.stop_gradient(steps)))
    return log_mean_exp(_growth(steps, tilts(steps, scores[:, None])), _weights(steps))
