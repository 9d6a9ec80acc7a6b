"""One step of the recursion by quadrature, from a log-density on panels to its successor. Arrays are of one row."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import once, where
from jaxexpbm._numerics import panels
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.panels import Panel
from jaxexpbm._numerics.special import add_term, by_type, epsilon


class Settings(NamedTuple):
    terms: int  # of a panel's series
    gauss: int  # the nodes of a rule, which must resolve a normal density over twice the `window`
    window: float  # in standard deviations to each side, of which the steepness may move the peak by a quarter
    steepness: float  # the most that a panel's slope times its width may be
    error: float  # that a step aims at
    trusted: float  # the depth, in the logarithm of the density, to which that error holds
    depth: float  # at which the panels end


def settings(like: Array) -> Settings:
    return by_type(
        like,
        float64=Settings(24, 48, 10.0, 45.0, 1e-10, 196.0, 270.0),
        float32=Settings(12, 32, 7.5, 30.0, 2e-5, 76.0, 125.0),
    )


class Term(NamedTuple):
    """The map from u to log(p + q exp(u)), for p + q = 1."""

    p: Array
    q: Array

    def __call__(self, u: Array) -> Array:
        return once(add_term(u, self.p, self.q))

    def inverse(self, x: Array) -> Array:
        """Minus infinity below log p."""
        growth = jnp.expm1(jnp.minimum(-x, by_type(x, float64=700.0, float32=80.0)))
        return x + jnp.log1p(jnp.maximum(-(self.p / self.q * growth), -1))

    def about(self, u: Array, image: Array) -> "Term":
        """The same map, measured from u and from its image."""
        p = self.p * jnp.exp(-image)
        return Term(p, where(p < 0.5, 1 - p, self.q * jnp.exp(u - image)))


class Convolution(NamedTuple):
    """The law of g(U) plus a centred normal variable.

    The integral over U is cut into pieces. Where the image of a piece is short beside the normal variable, one rule
    serves every point. Of a wide piece, each point integrates only the window from which it can be reached.
    """

    g: Term
    deviation: Array
    cuts: Array
    cut_images: Array
    pieces: Panel
    images: Array  # of the nodes of the pieces
    log_densities: Array
    weights: Array

    @classmethod
    def of(cls, edges: Array, chebyshev: Array, g: Term, d: Array) -> "Convolution":
        """From the panels of the log-density of U, and the variance."""
        chosen = settings(d)
        # What is narrower than a few roundings of the sum cannot be seen in it.
        deviation = jnp.sqrt(jnp.maximum(d, (10 * epsilon(d)) ** 2))
        # Near log p the map is far from linear, so two more cuts keep the pieces there short.
        near_edge = jnp.log(g.p / g.q * jnp.expm1(deviation * np.array([1.5, 2 * chosen.window], d.dtype)))
        cuts = once(lax.stop_gradient(panels.with_cuts(edges, *near_edge)))
        pieces = panels.select(edges, (cuts[:-1] + cuts[1:]) / 2, Panel.all_of(edges, chebyshev))
        u, weights = panels.rule(cuts[:-1], cuts[1:], chosen.gauss)
        return cls(g, deviation, cuts, g(cuts), pieces, g(u), once(pieces(u)), weights)

    @property
    def is_wide(self) -> Array:
        return jnp.diff(self.cut_images) > 2 * settings(self.cuts).window * self.deviation

    def _integrand(self, log_densities: Array, distances: Array, size: Array) -> Array:
        return jnp.exp(log_densities - (distances / self.deviation) ** 2 / 2 - size[:, None, None])

    def _over_short_pieces(self, y: Array, size: Array) -> Array:
        weights = where(self.is_wide[:, None], 0, self.weights)
        return (weights * self._integrand(self.log_densities, self.images - y[:, None, None], size)).sum((1, 2))

    def _over_windows(self, y: Array, size: Array) -> Array:
        """Of the wide pieces at the two ends of each point's window."""
        chosen = settings(y)
        y = y[:, None]
        # A window may be narrower than the rounding of y, so it is measured from its own middle.
        is_clear = ((y - self.cut_images[0]) / self.deviation > chosen.window) & (y < self.cut_images[-1])
        image = where(is_clear, y, 0)
        middle = once(self.g.inverse(image))
        g = self.g.about(middle, image)
        ends = y - image + self.deviation * np.array([-chosen.window, chosen.window], y.dtype)
        ends = lax.stop_gradient(once(g.inverse(ends)))
        by_piece = self.cuts[:-1], self.cuts[1:], self.is_wide, self.pieces
        lo, hi, is_wide, piece = panels.select((self.cuts - middle)[:, None], ends, by_piece)
        counts = is_wide & ((lo != lo[:, :1]) | np.array([True, False]))
        start, end = (panels.between(end, lo - middle, hi - middle) for end in (ends[:, :1], ends[:, 1:]))
        u, weights = panels.rule(start, end, chosen.gauss)
        log_densities = where(counts[..., None], piece(middle[..., None] + u), -jnp.inf)
        distances = Term(g.p[..., None], g.q[..., None])(u) - (y - image)[..., None]
        return where(counts[..., None], weights * self._integrand(log_densities, distances, size), 0).sum((1, 2))

    def log_density(self, y: Array, size: Array) -> Array:
        """At points of any shape. `size` is a rough value, which keeps the sums and their derivatives in range."""
        shape = y.shape
        y, size = y.ravel(), size.ravel()
        both = self._over_short_pieces(y, size) + self._over_windows(y, size)
        floor = jnp.exp(-1.1 * settings(y).depth - size)
        return (size + jnp.log(both / self.deviation + floor) - LOG_SQRT_2PI).reshape(shape)

    def first_edges(self, edges: Array) -> Array:
        """The images of the edges, spread to where the mass now ends."""
        heights = jnp.concatenate([self.log_densities[:, 0], self.log_densities[-1:, -1]])
        depth = settings(heights).depth
        margin = self.deviation * jnp.sqrt(2 * jnp.clip(heights + depth, 0, depth))
        below, above = (np.array([[-1], [1]], heights.dtype) * self.cut_images + margin).max(1)
        extent = self.cut_images[-1] - self.cut_images[0]
        spread = jnp.maximum(below + above - extent, self.deviation)
        moved = (
            add_term(edges, *self.g) - self.cut_images[0] + spread * np.linspace(0, 1, len(edges), dtype=edges.dtype)
        )
        return once(moved * (below + above) / (extent + spread) - below)
