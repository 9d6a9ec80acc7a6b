"""One step of the recursion by quadrature, from a log-density on panels to its successor. Arrays are of one row."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import materialise, where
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

    @property
    def log_unit(self) -> float:
        """The logarithm of a unit for densities that leaves them all within the range of float32."""
        return -0.46 * self.depth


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
        return materialise(add_term(u, self.p, self.q))

    def inverse(self, x: Array) -> Array:
        """Minus infinity below log p."""
        growth = jnp.expm1(jnp.minimum(-x, by_type(x, float64=700.0, float32=80.0)))
        return x + jnp.log1p(jnp.maximum(-(self.p / self.q * growth), -1))

    def about(self, u: Array, image: Array) -> "Term":
        """The same map, measured from u and from its image."""
        p = self.p * jnp.exp(-image)
        return Term(p, where(p < 0.5, 1 - p, self.q * jnp.exp(u - image)))


class Integrand(NamedTuple):
    """Of the integral over U, as [point, piece, node]."""

    u: Array
    weights: Array
    log_densities: Array
    distances: Array  # from the point to g(u)

    def terms(self, deviation: Array, log_unit: Array | float) -> Array:
        """Their sum is the density, times sqrt(2 pi) deviation / exp(log_unit)."""
        return self.weights * jnp.exp(self.log_densities - (self.distances / deviation) ** 2 / 2 - log_unit)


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
    u: Array  # the nodes of the pieces
    images: Array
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
        cuts = materialise(lax.stop_gradient(panels.with_cuts(edges, *near_edge)))
        pieces = panels.select(edges, (cuts[:-1] + cuts[1:]) / 2, Panel.all_of(edges, chebyshev))
        u, weights = panels.rule(cuts[:-1], cuts[1:], chosen.gauss)
        return cls(g, deviation, cuts, g(cuts), pieces, u, g(u), materialise(pieces(u)), weights)

    @property
    def is_wide(self) -> Array:
        return jnp.diff(self.cut_images) > 2 * settings(self.cuts).window * self.deviation

    def short_pieces(self, y: Array) -> Integrand:
        weights = where(self.is_wide[:, None], 0, self.weights)
        return Integrand(self.u, weights, self.log_densities, self.images - y[:, None, None])

    def windows(self, y: Array) -> tuple[Integrand, Panel]:
        """In the wide pieces at the two ends of each point's window, and those pieces."""
        chosen = settings(y)
        y = y[:, None]
        # A window may be narrower than the rounding of y, so it is measured from its own middle.
        is_clear = ((y - self.cut_images[0]) / self.deviation > chosen.window) & (y < self.cut_images[-1])
        image = where(is_clear, y, 0)
        middle = materialise(self.g.inverse(image))
        g = self.g.about(middle, image)
        ends = y - image + self.deviation * np.array([-chosen.window, chosen.window], y.dtype)
        ends = lax.stop_gradient(materialise(g.inverse(ends)))
        by_piece = self.cuts[:-1], self.cuts[1:], self.is_wide, self.pieces
        lo, hi, is_wide, piece = panels.select((self.cuts - middle)[:, None], ends, by_piece)
        lo, hi = lax.stop_gradient((lo, hi))
        is_active = (is_wide & ((lo != lo[:, :1]) | np.array([True, False])))[..., None]
        start, end = (panels.between(end, lo - middle, hi - middle) for end in (ends[:, :1], ends[:, 1:]))
        offsets, weights = panels.rule(start, end, chosen.gauss)
        u = middle[..., None] + offsets
        distances = Term(g.p[..., None], g.q[..., None])(offsets) - (y - image)[..., None]
        return Integrand(u, weights, where(is_active, piece(u), -jnp.inf), distances), piece

    def log_density(self, y: Array) -> Array:
        """At a vector of points. The derivative is in `response.py`."""
        depth, log_unit = settings(y).depth, settings(y).log_unit
        short = self.short_pieces(y).terms(self.deviation, log_unit)
        wide = materialise(self.windows(y)[0].terms(self.deviation, log_unit))
        both = (short.sum((1, 2)) + wide.sum((1, 2))) / self.deviation
        return log_unit + jnp.log(both + math.exp(-1.1 * depth - log_unit)) - LOG_SQRT_2PI

    def first_edges(self, edges: Array) -> Array:
        """The images of the edges, spread to where the mass now ends."""
        heights = jnp.concatenate([self.log_densities[:, 0], self.log_densities[-1:, -1]])
        depth = settings(heights).depth
        margin = self.deviation * jnp.sqrt(2 * jnp.clip(heights + depth, 0, depth))
        below, above = (np.array([[-1], [1]], heights.dtype) * self.cut_images + margin).max(1)
        extent = self.cut_images[-1] - self.cut_images[0]
        spread = jnp.maximum(below + above - extent, self.deviation)
        share = np.linspace(0, 1, len(edges), dtype=edges.dtype)
        moved = add_term(edges, *self.g) - self.cut_images[0] + spread * share
        return materialise(moved * (below + above) / (extent + spread) - below)
