"""A sum of `means[k] exp(s_k X_k - s_k^2 / 2)`, as the links of a recursion. The last axis runs over the terms.

X_k is r_k X_(k-1) plus a normal variable of variance v_k = 1 - r_k^2. The sum from term k on, over its mean, is
R_k = p_k exp(s_k X_k - s_k^2 / 2) + q_k R_(k+1).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.scans import Remainders, from_here_on, in_order_mask, latest
from jaxexpbm._numerics.special import by_type, nan_unless, quotient

_IDLE = 0.1  # the deviation of a link that nothing depends on


class Links(NamedTuple):
    p: Array  # the share of a term in those from it on; 1 from the start on
    q: Array  # that of the later ones
    s: Array  # the deviation of the term's logarithm
    r: Array  # its correlation with the term before
    v: Array  # 1 - r^2, without cancellation
    is_start: Array  # 1 at the link at which the recursion starts, and else 0


class Chain(NamedTuple):
    """The recursion starts at the last link that has some width. Later terms count by their means given its X."""

    links: Links
    final_share: Array  # for each term from the start on, its share in them; else 0
    final_s: Array  # the deviation of each term's logarithm
    final_r: Array  # for the terms after the start, their r; else 1
    final_v: Array  # and their v; else 0


def _correlations(times: Array, dates: Array, is_kept: Array) -> tuple[Array, Array]:
    """r and v, from each term to the last one that was kept. The others repeat that one's X."""
    before = where(is_kept, latest(times, is_kept), 1)
    times = where(is_kept, times, 1)
    is_first = before == 0
    apart = where(is_kept & ~is_first, dates - latest(dates, is_kept), 0)
    r = where(is_first, 0, jnp.exp(-apart) * jnp.sqrt(where(is_first, 1, before) / times))
    return r, (times - before - before * jnp.expm1(-2 * apart)) / times


def variances_by_link(sizes: Array, r: Array, v: Array) -> Array:
    """What each link adds to the variance of the sum of `sizes[k] X_k`."""

    def add(later: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
        size, correlation = link
        return correlation * (size + later), size + later

    sizes, r = jnp.broadcast_arrays(sizes, r)
    return lax.scan(add, jnp.zeros_like(sizes.T[0]), (sizes.T, r.T), reverse=True)[1].T ** 2 * v


def _has_width(means: Array, s: Array, r: Array, v: Array) -> Array:
    """Whether the links from each on are too wide to count to first order, whose error is the square of these sizes."""
    of_sum = from_here_on(variances_by_link(means / means.sum(-1, keepdims=True) * s, r, v))
    of_terms = from_here_on(lax.cummax(where(means != 0, s * s, 0), s.ndim - 1, reverse=True) * v)
    # In float64 this left an error of at most 1e-11 of the forward, in trials against a quadrature.
    negligible = by_type(s, float64=2.5e-5, float32=1e-3)
    return (of_sum > negligible * of_sum[..., :1]) | (of_terms > negligible)


class Futures(NamedTuple):
    """The terms, checked. All fields have one shape, and those of a term that is not kept are 0."""

    shares: Array  # of the mean. NaN for bad terms
    times: Array
    vols: Array
    dates: Array  # the expiries, times the decay of correlation

    @classmethod
    def of(cls, means: Array, times: Array, vols: Array, expiries: Array, decay: Array) -> "Futures":
        """A term of mean 0 may hold anything. It keeps its place if it fits, so that the slope in its mean is right."""
        means, times, vols, expiries, decay = jnp.broadcast_arrays(means, times, vols, expiries, decay)
        is_active = means != 0
        is_valid = (times > 0) & (vols >= 0) & (decay >= 0) & jnp.isfinite(times + vols + expiries + decay)
        is_kept = in_order_mask(times, is_active, is_valid) & in_order_mask(expiries, is_active, is_valid)
        valid = ((is_kept & (means > 0)) | ~is_active).all(-1, keepdims=True)
        times, vols, expiries, decay = (where(is_kept, a, 0) for a in (times, vols, expiries, decay))
        total = means.sum(-1, keepdims=True)
        return cls(nan_unless(valid, quotient(means, where(total > 0, total, 1))), times, vols, decay * expiries)

    def covariance(self) -> Array:
        """Of two terms at one time, the first counts as the earlier, so that a derivative keeps them in order."""
        is_earlier = np.tri(self.times.shape[-1], dtype=bool).T
        times, vols, dates = (a[..., None] for a in (self.times, self.vols, self.dates))
        are_kept = (times > 0) & (times.mT > 0)
        apart = where(are_kept, where(is_earlier, dates.mT - dates, dates - dates.mT), 0)
        return vols * vols.mT * where(is_earlier, times, times.mT) * jnp.exp(-apart)


def chain_of(futures: Futures) -> Chain:
    means, times, vols, dates = futures
    is_kept = times > 0
    r, v = _correlations(times, dates, is_kept)
    s = vols * jnp.sqrt(where(is_kept, times, 1))

    terms = Remainders.of(means, _has_width(*lax.stop_gradient((means, s, r, v))))
    links = Links(
        p=terms.p,
        q=terms.q,
        s=where(terms.is_later, _IDLE, s),
        r=where(terms.is_later, 0, r),
        v=where(terms.is_later, 1, v),
        is_start=terms.is_start.astype(s.dtype),
    )
    final_share = where(terms.is_start | terms.is_later, means / terms.sum_at_start, 0)
    return Chain(links, final_share, s, where(terms.is_later, r, 1), where(terms.is_later, v, 0))
