"""A sum of `means[k] exp(W(variances[k]) - variances[k] / 2)`, as a constant and the steps of a recursion.

The sum from term k on, over its mean, is R_k = exp(Z_k) (p_k + q_k R_(k+1)), where Z_k is normal with variance d_k
and mean -d_k / 2. The last axis of every array runs over the terms.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import materialise, where
from jaxexpbm._numerics.scans import Remainders, before, falls, from_here_on
from jaxexpbm._numerics.special import by_type, nan_unless, positive

_LARGEST_PADDING = 50.0  # the variance beyond which a term of mean 0 is not kept in its place: its square overflows
_IDLE = 0.01  # the variance of a step that nothing depends on


class Steps(NamedTuple):
    """As p + q = 1, q alone has derivatives."""

    p: Array
    q: Array
    d: Array


class Schedule(NamedTuple):
    """Checked terms, in which the variances do not fall."""

    valid: Array
    means: Array
    variances: Array

    @classmethod
    def of(cls, means: Array, variances: Array) -> "Schedule":
        """A term of mean 0 may have any variance. It keeps one that fits, so that the slope in its mean is right."""
        means, variances = jnp.broadcast_arrays(means, variances)
        v = lax.stop_gradient(variances)
        axis = v.ndim - 1
        is_active = means != 0
        ceiling = lax.cummin(where(is_active, v, _LARGEST_PADDING), axis, reverse=True)
        fits = is_active | ((v >= 0) & (v <= ceiling))
        rising = lax.cummax(where(fits, v, 0), axis)
        is_valid = positive(means) & (v >= 0) & (v < jnp.inf) & ~falls(v, rising)
        valid = (is_valid | ~is_active).all(-1)
        is_kept = is_active | (v == rising)
        # The last selection keeps a NaN of the padding out, and leaves a kept term the derivatives of its own variance.
        return cls(valid, means, where(is_kept, variances - v, 0) + rising)

    @property
    def is_constant(self) -> Array:
        return self.variances == 0

    @property
    def constant(self) -> Array:
        """The sum of the terms of variance 0."""
        return nan_unless(self.valid, where(self.is_constant, self.means, 0).sum(-1))

    @property
    def random_mean(self) -> Array:
        """The mean of the others."""
        return nan_unless(self.valid, where(self.is_constant, 0, self.means).sum(-1))

    @property
    def increments(self) -> Array:
        variances = where(self.is_constant, 0, self.variances)
        return variances - before(variances)

    def moves_of_constants(self) -> Array:
        """e1 and e2 of `constants.py`, along a last axis. They are 0, but have derivatives."""
        steps = where(self.is_constant, self.variances - before(self.variances), 0)
        mean = self.random_mean[..., None]
        shares = from_here_on(where(self.is_constant, self.means, 0)) / where(mean > 0, mean, 1)
        return jnp.stack([(steps * shares).sum(-1), (steps * shares * shares).sum(-1)], axis=-1)

    def variance(self) -> Array:
        """In a form whose terms are all positive."""
        terms = from_here_on(self.means) ** 2 * jnp.exp(before(self.variances))
        return nan_unless(self.valid, (terms * jnp.expm1(self.variances - before(self.variances))).sum(-1))

    def steps(self) -> Steps:
        """For the random terms alone. If there is none, the steps are those of an arbitrary law."""
        d = self.increments
        has_width = d > by_type(d, float64=1e-10, float32=1e-5) * self.variances
        terms = Remainders.of(where(self.is_constant, 0, self.means), has_width)
        # The terms after the start add next to no variance, and only that variance is kept. It gives their derivatives,
        # which so narrow a law would lose in rounding.
        since = before(self.variances) - where(terms.is_start, self.variances, 0).sum(-1, keepdims=True)
        shares = where(terms.is_later, terms.sums / terms.sum_at_start, 0)
        residual_variance = materialise(shares**2 * jnp.exp(since) * jnp.expm1(d)).sum(-1, keepdims=True)
        p = materialise(nan_unless(self.valid[..., None], terms.p))
        d = where(terms.is_later, _IDLE, d + where(terms.is_start, residual_variance, 0))
        return Steps(lax.stop_gradient(p), where(p < 0.5, 1 - p, terms.q), d)
