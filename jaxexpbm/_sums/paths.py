"""The most likely path of a sum to a point in its tail. Nothing here has a derivative, and it need not be exact.

With X_k the logarithm of the growth up to term k, the path has the steps d_k (h_k - 1/2). Its tilts h_k are in
proportion to the share of the sum that lies in the terms from k on, and its score is the root of the sum of d_k h_k^2.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import materialise, running_sum, take, where
from jaxexpbm._engine.sharding import counted_loop
from jaxexpbm._numerics.scans import before, from_here_on
from jaxexpbm._sums.schedule import Steps

_ITERATIONS = 24
_FLAT = 0.02  # a power that makes any share nearly 1, but leaves 0


class Paths(NamedTuple):
    """For each row and each score, the path that has this score and ends farthest out."""

    tilts: Array  # [row, score, term]
    ends: Array  # the y that it leads to
    is_forked: Array  # whether a second path of that score leads to the right


class _PathState(NamedTuple):
    share: Array  # of the sum that lies in the terms from each on
    tilts: Array  # of the last path
    rest: Array  # the sum of those terms on that path


def search(steps: Steps, scores: np.ndarray, is_needed: Array | bool = True) -> Paths:
    """For rising scores. Unless it `is_needed`, the search is skipped and the results are arbitrary.

    The logarithm of the sum is convex in the path. To the right each step of the search therefore gains, and to the
    left the steps are averaged, which is the method of Frank and Wolfe.

    A sum of early, steady terms and a light but volatile rest can grow in either part, and one tilt cannot follow
    both. The search finds the second path when it starts with all the growth in the last terms.
    """
    p, q, d = (a[:, None] for a in lax.stop_gradient(steps))
    log_shares = running_sum(jnp.maximum(before(jnp.log(q)), -1000))
    usual, right = len(scores), scores[scores > 0]
    score = np.r_[scores, right][:, None]
    rates = np.where(score > 0, 1, 2 / (np.arange(_ITERATIONS) + 3)[:, None, None]).astype(d.dtype)

    def improve(count: Array, state: _PathState) -> _PathState:
        share = state.share
        h = share * (score * lax.rsqrt((d * share**2).sum(-1, keepdims=True)))
        rest = from_here_on(p * jnp.exp(log_shares + running_sum(d * (h - 0.5))))
        share += (rest / rest[..., :1] - share) * take(rates, count)
        return _PathState(share, h, rest)

    share = jnp.exp(np.where(np.arange(len(score)) < usual, 1, _FLAT).astype(d.dtype)[:, None] * log_shares)
    _, h, rest = counted_loop(where(is_needed, 0, _ITERATIONS), _ITERATIONS, improve, _PathState(share, share, share))
    is_forked = ~(abs(h[:, usual:, 0] / h[:, usual - len(right) : usual, 0] - 1) < 0.1)
    # Should the search not have settled, convexity still bounds how much farther left a score can lead.
    slope = rest / rest[..., :1]
    ends = jnp.log(rest[..., 0]) + score[:, 0] * jnp.sqrt((d * slope**2).sum(-1)) - (d * slope * h).sum(-1)
    return Paths(h[:, :usual], materialise(ends[:, :usual]), jnp.pad(is_forked, ((0, 0), (usual - len(right), 0))))
