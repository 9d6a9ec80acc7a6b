"""The first step of the recursion by quadrature, for a law whose left edge is too sharp for any series.

That edge comes from a first term of tiny variance, followed by terms of large variance. Here the series holds the
later terms alone, and terms of one date are merged, since between them the edge would be sharp too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics import cosines, quadrature
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import add_term, epsilon
from jaxexpbm._sums import recursion
from jaxexpbm._sums.recursion import Spectrum
from jaxexpbm._sums.schedule import Steps

# A window of more than this many nodes of the series is summed over those nodes, and a shorter one by Gauss's rule.
_SHORT_WINDOW = 48
GAUSS_NODES = 96


def _merge_dates(steps: Steps) -> Steps:
    """The same law, in which every step of variance 0 is the identity."""

    def step(pending: tuple[Array, Array], at: Steps) -> tuple[tuple[Array, Array], Steps]:
        p = at.p + at.q * pending[0]
        q = at.q * pending[1]
        moves = at.d > 0
        merged = Steps(where(moves, p, 0), where(moves, q, 1), where(moves, at.d, 0))
        return (where(moves, 0, p), where(moves, 1, q)), merged

    zero = jnp.zeros_like(steps.d[:, 0])
    _, merged = lax.scan(step, (zero, zero + 1), Steps(*(a.T for a in steps)), reverse=True)
    return Steps(*(a.T for a in merged))


def _ndtr(z: Array) -> Array:
    return lax.erfc(-z * 0.5**0.5) / 2


class Mixture(NamedTuple):
    """The law of Z + log(p + q exp(Y)), with the methods of a `Spectrum`, which holds the law of Y."""

    first: Steps  # [row, 1]
    later: Spectrum
    lo: Array
    hi: Array
    neglected: Array

    @classmethod
    def of(cls, steps: Steps, n: int) -> "Mixture":
        steps = _merge_dates(steps)
        moves = steps.d > 0
        is_first = moves & (jnp.cumsum(moves, axis=1) == 1)
        first = Steps(*(where(is_first, a, 0).sum(1, keepdims=True) for a in steps))
        others = Steps(where(is_first, 0, steps.p), where(is_first, 1, steps.q), where(is_first, 0, steps.d))
        later = recursion.spectrum(others, *recursion.intervals(others), n)
        p, q, d = lax.stop_gradient(first)
        margin = recursion.reach(d) * jnp.sqrt(d) + d
        lo = add_term(later.lo, p, q) - margin
        hi = add_term(later.hi, p, q) + margin
        # Rounding must leave the normal score of Z some digits.
        is_visible = jnp.sqrt(d) > epsilon(d) ** 0.6
        return cls(first, later, lo, hi, where(is_visible, later.neglected, jnp.inf))

    @property
    def bandwidth(self) -> Array:
        return jnp.minimum(lax.rsqrt(self.first.d), self.later.bandwidth / self.first.q)

    @property
    def mode(self) -> Array:
        return add_term(self.later.mode, self.first.p, self.first.q)

    def _window(self, y: Array) -> tuple[Array, Array]:
        """The values of Y from which Z can reach y."""
        y, (p, q, d), later = lax.stop_gradient((y, self.first, self.later))

        def end(score: float) -> Array:
            inner = jnp.log(jnp.maximum(jnp.exp(y + d / 2 + score * jnp.sqrt(d)) - p, 0) / q)
            return jnp.clip(inner, later.lo, later.hi)

        return end(-recursion.reach(y)), end(recursion.reach(y))

    def _rule(self, y: Array) -> tuple[Array, Array, Array, Array]:
        """A value of Y below which the sum is surely under y; and for the rest, masses, g and Z's score at nodes."""
        later = self.later
        start, end = self._window(y)
        is_short = end - start < _SHORT_WINDOW * later.width / later.coefficients.shape[-1]
        x, weights = (a.astype(y.dtype) for a in quadrature.gauss_rule(GAUSS_NODES))
        length = (end - start)[..., None]
        gauss = start[..., None] + length * x
        by_gauss = later.density(gauss.reshape(len(y), -1)).reshape(gauss.shape) * length * weights
        by_series = where(is_short[..., None], 0, cosines.masses(later.coefficients)[:, None])
        masses = jnp.concatenate([where(is_short[..., None], by_gauss, 0), by_series], axis=-1)
        nodes = jnp.concatenate([gauss, jnp.broadcast_to(later.nodes[:, None], by_series.shape)], axis=-1)
        p, q, d = (a[..., None] for a in self.first)
        g = add_term(nodes, p, q)
        return where(is_short, start, later.lo), masses, g, (y[..., None] - g + d / 2) / jnp.sqrt(d)

    def density(self, y: Array) -> Array:
        _, masses, _, z = self._rule(y)
        return (masses * jnp.exp(-z * z / 2 - LOG_SQRT_2PI)).sum(-1) / jnp.sqrt(self.first.d)

    def cdf(self, y: Array) -> Array:
        sure, masses, _, z = self._rule(y)
        return self.later.cdf(sure) + (masses * _ndtr(z)).sum(-1)

    def put(self, y: Array) -> Array:
        sure, masses, g, z = self._rule(y)
        p, q, d = self.first
        below = self.later.cdf(sure)
        mean_below = p * below + q * jnp.exp(sure) * (below - self.later.put(sure))
        black = _ndtr(z) - jnp.exp(g - y[..., None]) * _ndtr(z - jnp.sqrt(d)[..., None])
        return below - mean_below * jnp.exp(-y) + (masses * black).sum(-1)
