"""A sum of `means[k] exp(s_k X_k - s_k^2 / 2)`, as the links of a recursion. The last axis runs over the terms.

X_k is r_k X_(k-1) plus a normal variable of variance v_k = 1 - r_k^2. The sum from term k on, over its mean, is
R_k = p_k exp(s_k X_k - s_k^2 / 2) + q_k R_(k+1).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.scans import after, fitting, from_here_on, latest
from jaxexpbm._numerics.special import by_type, nan_unless

_IDLE = 0.1  # the deviation of a link that nothing depends on


class Links(NamedTuple):
    """The recursion starts at the last link that has some width. Later terms count by their means given its X.

    Attributes:
        p: The share of a term in those from it on; 1 from the start on.
        q: That of the later ones.
        s: The deviation of the term's logarithm.
        r: Its correlation with the term before.
        v: 1 - r^2, without cancellation.
        is_start: 1 at that link, and else 0.
        final_share: For each term from the start on, its share in them; else 0.
        final_s: For those terms, the regression of the logarithm on the start's X.
        final_v: For the terms after the start, their v; else 0.
    """

    p: Array
    q: Array
    s: Array
    r: Array
    v: Array
    is_start: Array
    final_share: Array
    final_s: Array
    final_v: Array


def _correlations(times: Array, expiries: Array, decay: Array, is_kept: Array) -> tuple[Array, Array]:
    """r and v, from each term to the last one that was kept. The others repeat that one's X."""
    before = where(is_kept, latest(times, is_kept), 1)
    times = where(is_kept, times, 1)
    is_first = before == 0
    apart = decay * where(is_kept & ~is_first, expiries - latest(expiries, is_kept), 0)
    r = where(is_first, 0, jnp.exp(-apart) * jnp.sqrt(where(is_first, 1, before) / times))
    return r, (times - before - before * jnp.expm1(-2 * apart)) / times


def of_futures(means: Array, times: Array, vols: Array, expiries: Array, decay: Array) -> Links:
    """A term of mean 0 may hold anything. It keeps its place if it fits, so that the slope in its mean is right."""
    means, times, vols, expiries, decay = jnp.broadcast_arrays(means, times, vols, expiries, decay)
    counts = means != 0
    is_sound = (times > 0) & (vols >= 0) & (decay >= 0) & jnp.isfinite(times + vols + expiries + decay)
    is_kept = fitting(times, counts, is_sound) & fitting(expiries, counts, is_sound)
    valid = ((is_kept & (means > 0)) | ~counts).all(-1, keepdims=True)
    times, vols, expiries, decay = (where(is_kept, a, 0) for a in (times, vols, expiries, decay))
    r, v = _correlations(times, expiries, decay, is_kept)
    s = vols * jnp.sqrt(where(is_kept, times, 1))

    axis = s.ndim - 1
    rest = from_here_on(means)
    widest = lax.cummax(lax.stop_gradient(where(counts, s * s, 0)), axis, reverse=True)
    has_width = widest * v > by_type(s, float64=1e-7, float32=1e-5) * widest[..., :1]
    term = np.arange(s.shape[-1], dtype=np.int32)
    start = where(has_width, term, -1).max(-1, keepdims=True)
    goes_on = term < start
    is_start = term == start
    is_later = term > start
    unit = where(start >= 0, where(is_start, rest, 0).sum(-1, keepdims=True), 1)
    final_share = where(goes_on, 0, means / unit)
    final_s = s * jnp.cumprod(where(is_later, r, 1), axis)
    whole = where(goes_on, rest, 1)
    return Links(
        p=nan_unless(valid, where(goes_on, means / whole, 1)),
        q=where(goes_on, after(rest) / whole, 0),
        s=where(is_later, _IDLE, s),
        r=where(is_later, 0, r),
        v=where(is_later, 1, v),
        is_start=is_start.astype(s.dtype),
        final_share=final_share,
        final_s=final_s,
        final_v=where(is_later, v, 0),
    )
