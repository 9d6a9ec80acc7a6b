"""The recursion by quadrature, for any law: the last resort. Arrays are those of one row.

It holds the logarithm of the density, on panels that follow its features however sharp they are. Each value is a sum
of positive terms, so both tails have relative accuracy, without a tilt.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import once, running_sum, where
from jaxexpbm._engine.sharding import vary_like, while_loop
from jaxexpbm._numerics import panels
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.panels import Panel
from jaxexpbm._numerics.scans import from_here_on
from jaxexpbm._numerics.special import add_term, by_type, epsilon
from jaxexpbm._sums.law import Bracket, Part
from jaxexpbm._sums.schedule import Steps

_PANELS = 29
_PASSES = 12


class Settings(NamedTuple):
    terms: int  # of a panel's series
    gauss: int  # the nodes of a rule, which must resolve a normal density over twice the `window`
    window: float  # in standard deviations to each side; the steepness may move the peak by a quarter of it
    steepness: float  # the most that a panel's slope times its width may be
    error: float  # that a step aims at
    trusted: float  # the depth, in the logarithm of the density, to which that error holds
    depth: float  # at which the panels end


def settings(like: Array) -> Settings:
    return by_type(
        like,
        float64=Settings(20, 48, 10.0, 45.0, 1e-10, 205.0, 260.0),
        float32=Settings(12, 32, 7.5, 30.0, 2e-5, 90.0, 115.0),
    )


class _Term(NamedTuple):
    """The map from u to log(p + q exp(u)), for p + q = 1."""

    p: Array
    q: Array

    def __call__(self, u: Array) -> Array:
        return once(add_term(u, self.p, self.q))

    def inverse(self, x: Array) -> Array:
        """Minus infinity below log p."""
        return x + jnp.log1p(jnp.maximum(-self.p / self.q * jnp.expm1(-x), -1))

    def about(self, u: Array, image: Array) -> "_Term":
        """The same map, measured from u and from its image."""
        return _Term(*jnp.unstack(once(jnp.stack([self.p * jnp.exp(-image), self.q * jnp.exp(u - image)]))))


def _insert(edges: Array, cut: Array) -> Array:
    return jnp.clip(cut, jnp.concatenate([edges[:1], edges]), jnp.concatenate([edges, edges[-1:]]))


class _Step(NamedTuple):
    """The law of g(U) plus a centred normal variable, from the log-density of U on panels.

    The integral over U is cut into pieces. Where the image of a piece is short beside the normal variable, one rule
    serves every point. Of a wide piece, each point integrates only the window from which it can be reached.
    """

    g: _Term
    deviation: Array
    cuts: Array
    cut_images: Array
    pieces: Panel
    images: Array  # of the nodes of the pieces
    log_densities: Array
    weights: Array

    @classmethod
    def of(cls, edges: Array, chebyshev: Array, g: _Term, d: Array) -> "_Step":
        chosen = settings(d)
        deviation = jnp.sqrt(d)
        # Near log p the map is far from linear, so two more cuts keep the pieces there short.
        near_edge = jnp.log(g.p / g.q * jnp.expm1(deviation * np.array([1.5, 2 * chosen.window], d.dtype)))
        cuts = once(lax.stop_gradient(_insert(_insert(edges, near_edge[0]), near_edge[1])))
        pieces = panels.select(edges, (cuts[:-1] + cuts[1:]) / 2, Panel.all_of(edges, chebyshev))
        u, weights = panels.rule(cuts[:-1], cuts[1:], chosen.gauss)
        return cls(g, deviation, cuts, g(cuts), pieces, g(u), once(pieces(u)), weights)

    @property
    def is_wide(self) -> Array:
        return jnp.diff(self.cut_images) > 2 * settings(self.cuts).window * self.deviation

    def _windows(self, y: Array) -> tuple[Array, Array, Array]:
        """For the wide pieces at the two ends of each point's window: weights, log-densities, and distances from y."""
        chosen = settings(y)
        half = chosen.window * self.deviation
        # A window may be narrower than the rounding of y, so it is measured from its own middle.
        is_clear = (y - half > self.cut_images[0]) & (y < self.cut_images[-1])
        image = where(is_clear, y, 0)[:, None]
        middle = once(self.g.inverse(image))
        offset = y[:, None] - image
        g = self.g.about(middle, image)
        ends = lax.stop_gradient(once(g.inverse(offset + half * np.array([-1, 1], y.dtype))))
        by_piece = self.cuts[:-1], self.cuts[1:], self.is_wide, self.pieces
        lo, hi, is_wide, piece = panels.select((self.cuts - middle)[:, None], ends, by_piece)
        counts = is_wide & ((lo != lo[:, :1]) | np.array([True, False]))
        start, end = (jnp.clip(end[:, None], lo - middle, hi - middle) for end in ends.T)
        u, weights = panels.rule(start, end, chosen.gauss)
        log_densities = where(counts[..., None], piece(middle[..., None] + u), -jnp.inf)
        return weights, log_densities, _Term(g.p[..., None], g.q[..., None])(u) - offset[..., None]

    def log_density(self, y: Array, size: Array) -> Array:
        """At a vector of points. `size` is a rough value, which keeps the sums and their derivatives in range."""

        def integral(weights: Array, log_densities: Array, distances: Array) -> Array:
            exponents = log_densities - (distances * (0.5**0.5 / self.deviation)) ** 2 - size[:, None, None]
            return (weights * jnp.exp(exponents)).sum((1, 2))

        of_short = where(self.is_wide[:, None], -jnp.inf, self.log_densities)
        both = integral(self.weights, of_short, self.images - y[:, None, None]) + integral(*self._windows(y))
        # The total is 1, but for errors that would add up over the steps.
        total = lax.stop_gradient(self.weights * jnp.exp(self.log_densities)).sum()
        floor = jnp.exp(-1.1 * settings(y).depth - size)
        return size + jnp.log(both / (self.deviation * total) + floor) - LOG_SQRT_2PI

    def first_edges(self, edges: Array) -> Array:
        """The images of the edges, spread to where the mass now ends."""
        heights = jnp.concatenate([self.log_densities[:, 0], self.log_densities[-1:, -1]])
        margin = self.deviation * jnp.sqrt(2 * jnp.maximum(heights + settings(heights).depth, 0))
        below, above = (np.array([[-1], [1]], heights.dtype) * self.cut_images + margin).max(1)
        moved = self.g(edges) - self.cut_images[0]
        spread = jnp.maximum(below + above - moved[-1], self.deviation)
        moved = (moved + spread * np.linspace(0, 1, len(edges), dtype=edges.dtype)) / (moved[-1] + spread)
        return (below + above) * moved - below


def _loads(edges: Array, chebyshev: Array, highest: Array) -> Array:
    """For each panel, about the number of panels that it would take. What lies too deep does not count."""
    chosen = settings(highest)
    neglected = abs(chebyshev[:, -1]) + abs(chebyshev[:, -2]) / 4
    steepness = 2 * (abs(chebyshev[:, 1]) + 4 * abs(chebyshev[:, 2]) + 9 * abs(chebyshev[:, 3]))
    farthest = jnp.maximum(abs(edges[:-1]), abs(edges[1:]))
    rounding = 4 * epsilon(highest) * (abs(highest) + steepness * farthest / jnp.diff(edges))
    weight = jnp.exp(jnp.minimum(highest + chosen.trusted, 0) / chosen.terms)
    for_error = (neglected / (chosen.error + rounding)) ** (1 / chosen.terms)
    return jnp.clip(weight * jnp.maximum(for_error, steepness / chosen.steepness), 0.3, 8)


def _search(step: _Step, edges: Array) -> tuple[Array, Array, Array, Array]:
    """Edges that resolve the law, its samples and their coefficients, and the heaviest load. Not differentiable."""
    chosen = settings(edges)

    def one_pass(state: tuple) -> tuple:
        passes, edges, *_ = state
        y = panels.nodes(edges, chosen.terms)
        samples = once(step.log_density(y.ravel(), jnp.full_like(y.ravel(), -chosen.depth / 2))).reshape(y.shape)
        chebyshev = panels.expand(samples)
        loads = once(_loads(edges, chebyshev, samples.max(1)))
        return passes + 1, panels.balanced(edges, loads), edges, samples, chebyshev, loads.max()

    nothing = jnp.zeros((_PANELS, chosen.terms), edges.dtype)
    start = jnp.int32(0), edges, edges, nothing, nothing, jnp.full_like(edges[0], 2)
    return while_loop(lambda state: (state[0] < _PASSES) & (state[-1] > 1), one_pass, start)[2:]


@jax.checkpoint
def _coefficients(edges: Array, chebyshev: Array, p: Array, q: Array, d: Array, y: Array, size: Array) -> Array:
    step = _Step.of(edges, chebyshev, _Term(p, q), d)
    return panels.expand(step.log_density(y.ravel(), size.ravel()).reshape(y.shape))


class Direct(NamedTuple):
    """The log-density of y - origin, whose errors are relative. A sharp peak near the origin keeps its digits."""

    origin: Array
    edges: Array
    chebyshev: Array
    load: Array  # the heaviest of any step

    @property
    def lo(self) -> Array:
        return self.origin + self.edges[0]

    @property
    def hi(self) -> Array:
        return self.origin + self.edges[-1]

    @property
    def _panels(self) -> Panel:
        return Panel.all_of(self.edges, self.chebyshev)

    def _place(self, y: Array) -> tuple[Array, Array]:
        """The nearest point between the ends, from the origin; and the log-density there."""
        u = jnp.clip(y - self.origin, self.edges[0], self.edges[-1])
        return u, once(panels.select(self.edges, u, self._panels)(u[:, None])[:, 0])

    def _part(self, value: Array, log_density: Array, side: Array | float = -1.0) -> Part:
        gain = value * jnp.exp(jnp.maximum(-settings(value).trusted - log_density, 0))
        return Part(value, log_density, gain, side)

    def _beyond(self, y: Array, side: Array, payoff: Callable[[Array], Array]) -> Part:
        """The mean of `payoff(Y - y)` on one side of y."""
        u, size = self._place(y)
        size = lax.stop_gradient(size)
        lo, hi = self.edges[:-1], self.edges[1:]
        is_right = side[:, None] > 0
        cut = where(u[:, None] <= lo, lo, where(u[:, None] > hi, hi, u[:, None]))
        nodes, weights = panels.rule(where(is_right, cut, lo), where(is_right, hi, cut), settings(y).gauss // 2)
        counts = where(is_right, u[:, None] <= hi, u[:, None] > lo)[..., None]
        terms = jnp.exp(where(counts, self._panels(nodes) - size[:, None, None], -jnp.inf))
        return self._part(
            (weights * terms * payoff(where(counts, nodes - u[:, None, None], 0))).sum((1, 2)), size, side
        )

    def _masses(self) -> tuple[Array, Array]:
        nodes, weights = panels.rule(self.edges[:-1], self.edges[1:], settings(self.edges).gauss // 2)
        return self.origin + nodes, weights * jnp.exp(self._panels(nodes))

    def density(self, y: Array) -> Part:
        return self._part(jnp.ones_like(y), self._place(y)[1])

    def tail(self, y: Array) -> Part:
        nodes, masses = lax.stop_gradient(self)._masses()
        earlier = running_sum(masses.sum(1)) - masses.sum(1)
        median = where(earlier[:, None] + running_sum(masses) < 0.5, nodes, -jnp.inf).max()
        return self._beyond(y, where(y > median, 1, -1).astype(y.dtype), jnp.ones_like)

    def option(self, y: Array) -> Part:
        side = where(y >= 0, 1, -1).astype(y.dtype)
        return self._beyond(y, side, lambda distance: side[:, None, None] * jnp.expm1(distance))

    def bracket(self, log_odds: Array) -> Bracket:
        """The panel that holds the quantile."""
        masses = self._masses()[1].sum(1)
        at_edges = jnp.pad(jnp.log(running_sum(masses)[:-1]) - jnp.log(from_here_on(masses)[1:]), 1)
        lo, hi = panels.select(at_edges, log_odds, (self.origin + self.edges[:-1], self.origin + self.edges[1:]))
        return Bracket(lo, hi, self.origin, (lo + hi) / 2, 1.0)


def _advance(law: Direct, at: Steps) -> Direct:
    g = _Term(at.p, at.q)
    image = g(law.origin)
    terms = law.edges, law.chebyshev, g.about(law.origin, image), at.d
    step = _Step.of(*lax.stop_gradient(terms))
    edges, samples, chebyshev, load = _search(step, step.first_edges(law.edges))
    y = panels.nodes(edges, samples.shape[1])
    chebyshev = rules.as_value_of(_coefficients, chebyshev, *jax.tree.leaves(terms), y, samples)
    # The panels crowd around a sharp peak, so the middle one is near it.
    peak = edges[_PANELS // 2]
    return Direct(image - at.d / 2 + peak, edges - peak, chebyshev, jnp.maximum(law.load, load))


def recurse(steps: Steps) -> Direct:
    """Terms of one date are merged, since between them the law has an edge of no width."""
    zero = jnp.zeros_like(steps.d[0])
    is_ended = steps.q == 0
    variances, ended = running_sum(jnp.stack([steps.d, is_ended]))
    d = where(ended > is_ended, 0, steps.d)
    moves = d > by_type(d, float64=1e-13, float32=1e-6) * variances
    nothing = Steps(zero, zero + 1, zero)

    def step(state: tuple[Direct, Steps], inputs: tuple[Steps, Array]) -> tuple[tuple[Direct, Steps], None]:
        (law, pending), (at, moves) = state, inputs
        merged = Steps(at.p + at.q * pending.p, at.q * pending.q, at.d + pending.d)
        return lax.cond(moves, lambda: (_advance(law, merged), nothing), lambda: (law, merged)), None

    # The last step adds its normal variable to a point: a uniform law of no visible width.
    edges = jnp.asarray(np.linspace(0, epsilon(d) ** 1.5, _PANELS + 1, dtype=d.dtype))
    point = Direct(zero, edges, jnp.zeros((_PANELS, settings(d).terms), d.dtype), zero)
    inputs = Steps(where(ended > 0, 0, steps.p), where(ended > 0, 1, steps.q), d), moves
    return lax.scan(step, vary_like((point, nothing), steps), inputs, reverse=True)[0][0]
