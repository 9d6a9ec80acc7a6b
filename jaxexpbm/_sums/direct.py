"""The recursion by quadrature, for any law. It is the slowest method. Arrays are those of one row.

It holds the logarithm of the density, on panels that follow its features however sharp they are. Each value is a sum
of positive terms, so both tails have relative accuracy, without a tilt.

A step samples the next log-density at the Chebyshev nodes of each panel, by `convolution.py`. It then judges each panel
by its coefficients, moves the edges so that all panels bear the same load, and samples again until each is resolved.
An absolute error in the logarithm is a relative one in the density. So one bound, `Settings.error`, serves the body
and the tails alike.

Two devices keep tiny probabilities, and their derivatives, within the range of the type:

- Masses are summed in a small unit, `Settings.log_unit`, so that none underflows.
- A result is a `Part`, `value * exp(log_factor)`. Its size goes into the factor, whose derivative is stopped. `value`
  is then about 1, and its derivatives are the result's relative ones, which cannot underflow.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import materialise, running_sum, where
from jaxexpbm._engine.sharding import vary_like, while_loop
from jaxexpbm._numerics import panels
from jaxexpbm._numerics.panels import Panel
from jaxexpbm._numerics.special import by_type, epsilon
from jaxexpbm._sums import response
from jaxexpbm._sums.convolution import Convolution, Term, settings
from jaxexpbm._sums.law import Bracket, Part
from jaxexpbm._sums.schedule import Steps

_PANELS = 29  # their number is fixed, since shapes are. It sets how uneven a law can be resolved
_PASSES = 16  # at most, for one step. A law that is still unresolved reports its larger error
_ROUNDINGS = 4  # epsilons, by which a sample and its node are each off
_MOST_ROUNDING = 0.03  # that may excuse a panel's last coefficients. With more, its values would be noise
_DECAY = 4  # the factor by which a resolved series is taken to fall from one coefficient to the next
_WORST_ERROR = 10  # counted in a panel's logarithm. One that holds an edge would otherwise draw all the others to it
# The least load of a panel follows its steepness, between these. Below 1 it never asks for another pass.
_RESERVED_LOAD = (0.3, 0.7)
# A step with less than this share of the variance up to it is on the same date as the one before: about 500 epsilons,
# or 8 in float32.
_SAME_DATE = {"float64": 1e-13, "float32": 1e-6}


def _panels_needed(edges: Array, chebyshev: Array) -> Array:
    """For each panel, about the number of panels that it would take: its load.

    The error of a series of n terms goes as the n-th power of its panel's width. So a panel whose error is e times too
    large must be cut into e^(1 / n). The log-density is the sum of c_k T_k(x) over x in [-1, 1], and the first few
    coefficients hold nearly all of its size.
    """
    chosen = settings(edges)
    size = abs(chebyshev)

    # |T_k| <= 1 bounds the values, and Markov's |T_k'| <= k^2 the slope in x. The panel is 2 wide in x, so the
    # steepness is the slope times the width.
    highest = chebyshev[:, 0] + size[:, 1] + size[:, 2]
    steepness = 2 * (size[:, 1] + 4 * size[:, 2] + 9 * size[:, 3])

    # A sample is rounded by epsilon of its own size. Its node is rounded by epsilon of |y|, which the slope carries
    # over. No narrower panel would lower that, so it adds to the error that is allowed.
    farthest = jnp.maximum(abs(edges[:-1]), abs(edges[1:]))
    rounding = _ROUNDINGS * epsilon(edges) * (size[:, 0] + steepness * farthest / jnp.diff(edges))
    allowed = chosen.error + jnp.minimum(rounding, _MOST_ROUNDING)

    # The last coefficient stands for the error. It vanishes for a symmetric panel, so the one before it counts too.
    excess = (size[:, -1] + size[:, -2] / _DECAY) / allowed
    # Gauss's rule integrates the exponential of the series, which needs a bounded steepness however exact the series
    # is. That takes steepness / bound panels, and the power undoes the root below.
    excess = jnp.clip(excess, (steepness / chosen.steepness) ** chosen.terms, _WORST_ERROR / chosen.error)
    # Below the trusted depth the error is measured against the density at that depth, and so counts ever less.
    panels_needed = (excess * jnp.exp(jnp.minimum(highest + chosen.trusted, 0))) ** (1 / chosen.terms)

    # Steep panels in the depths keep their place. They separate the panels that matter from the inaccurate ends.
    return jnp.maximum(panels_needed, jnp.clip(steepness / chosen.steepness, *_RESERVED_LOAD))


class _Refinement(NamedTuple):
    passes: Array
    next_edges: Array
    edges: Array  # of the last pass
    chebyshev: Array
    panels_needed: Array


@jax.jit
def _refine(step: Convolution, earlier: "Direct") -> _Refinement:
    """Move the edges until the panels resolve the law. Not differentiable."""
    chosen = settings(earlier.edges)

    def one_pass(state: _Refinement) -> _Refinement:
        edges = state.next_edges
        y = panels.nodes(edges, chosen.terms)
        chebyshev = panels.expand(step.log_density(y.ravel()).reshape(y.shape))
        panels_needed = _panels_needed(edges, chebyshev)
        return _Refinement(state.passes + 1, panels.balanced(edges, panels_needed), edges, chebyshev, panels_needed)

    def is_unresolved(state: _Refinement) -> Array:
        return (state.passes < _PASSES) & (state.panels_needed > 1).any()

    edges = step.first_edges(earlier.edges)
    too_many = jnp.asarray(np.full(_PANELS, 2, edges.dtype))
    return while_loop(is_unresolved, one_pass, _Refinement(jnp.int32(0), edges, edges, earlier.chebyshev, too_many))


def _growth_of_error(log_size: Array) -> Array:
    """The law's error is relative down to the trusted depth. Below that depth it is absolute."""
    return jnp.exp(jnp.maximum(-settings(log_size).trusted - log_size, 0))


class Direct(NamedTuple):
    """The log-density of y - origin, whose errors are relative. A sharp peak near the origin keeps its digits."""

    origin: Array
    edges: Array
    chebyshev: Array
    panels_needed: Array  # the most for any panel of any step

    @property
    def error(self) -> Array:
        """The relative error of the density, by the rule of `_panels_needed` read backwards."""
        chosen = settings(self.panels_needed)
        return chosen.error * jnp.maximum(self.panels_needed, 1) ** chosen.terms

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
        return u, materialise(panels.select(self.edges, u, self._panels)(u[..., None])[..., 0])

    def _part(self, value: Array, log_density: Array, side: Array | float = -1.0) -> Part:
        amplification = value * _growth_of_error(log_density)
        # The total is 1, but for rounding that adds up over the steps.
        return Part(value, log_density - jnp.log(lax.stop_gradient(self)._masses().sum()), amplification, side)

    def _masses(self, log_unit: float = 0.0) -> Array:
        """Of each panel. With no normal density to resolve, half the nodes of a convolution serve."""
        n = settings(self.edges).gauss // 2
        _, weights = panels.rule(self.edges[:-1], self.edges[1:], n)
        return (weights * jnp.exp(panels.at_rule(self.chebyshev, n) - log_unit)).sum(1)

    def _outside(self) -> Array:
        """The masses to the left and to the right of each panel, [panel, 2], in the small unit."""
        below = np.tri(_PANELS, k=-1, dtype=self.edges.dtype)
        return (np.stack([below, below.T], axis=1) * self._masses(settings(self.edges).log_unit)).sum(-1)

    def density(self, y: Array) -> Part:
        return self._part(jnp.ones_like(y), self._place(y)[1])

    def tail(self, y: Array) -> Part:
        """The smaller one. Beyond the ends it is taken to be exp(-depth).

        Each tail is the mass of the whole panels on its side, plus an integral from the point to the end of its own
        panel. The left integral runs backwards, so its weights are negative.
        """
        chosen = settings(y)
        u = jnp.clip(y - self.origin, self.edges[0], self.edges[-1])
        ends = jnp.stack([self.edges[:-1], self.edges[1:]], axis=1)
        panel, ends, outside = panels.select(self.edges, u, (self._panels, ends, self._outside()))
        nodes, weights = panels.rule(u[..., None], lax.stop_gradient(ends), chosen.gauss // 2)
        terms = weights * jnp.exp(panel(nodes.reshape(*y.shape, -1)).reshape(nodes.shape) - chosen.log_unit)
        left, right = jnp.unstack(outside + where(np.array([[True], [False]]), -terms, terms).sum(-1), axis=-1)
        own = where(left < right, left, right) + math.exp(-chosen.depth - chosen.log_unit)
        total = (left + right) * math.exp(chosen.log_unit)  # 1, but for rounding
        log_tail = lax.stop_gradient(jnp.log(own / total)) + chosen.log_unit
        side = where(left < right, -1, 1).astype(y.dtype)
        return Part(own / lax.stop_gradient(own), log_tail, _growth_of_error(log_tail), side)

    def option(self, y: Array) -> Part:
        """E |exp(Y - y) - 1| on the side away from the mean, with the density at y as its factor.

        Every panel is cut at the point, so that those on the other side have no length, and the kink lies on an edge.
        """
        side = where(y >= 0, 1, -1).astype(y.dtype)
        u, log_density = self._place(y)
        log_factor = lax.stop_gradient(log_density)
        lo, hi = self.edges[:-1], self.edges[1:]
        u, is_right = u[..., None], side[..., None] > 0
        cut = panels.between(u, lo, hi)
        nodes, weights = panels.rule(where(is_right, cut, lo), where(is_right, hi, cut), settings(y).gauss // 2)
        is_active = where(is_right, u <= hi, u > lo)[..., None]
        terms = jnp.exp(where(is_active, self._panels(nodes) - log_factor[..., None, None], -jnp.inf))
        terms *= weights * side[..., None, None] * jnp.expm1(where(is_active, nodes - u[..., None], 0))
        return self._part(terms.sum((-2, -1)), log_factor, side)

    def bracket(self, log_odds: Array) -> Bracket:
        """The panel that holds the quantile."""
        left, right = self._outside().T
        at_edges = jnp.pad(jnp.log(left[1:]) - jnp.log(right[:-1]), 1)
        lo, hi = panels.select(at_edges, log_odds, (self.origin + self.edges[:-1], self.origin + self.edges[1:]))
        return Bracket(lo, hi, self.origin, (lo + hi) / 2, 1.0)


@rules.recomputed
def _about_origin(origin: Array, at: Steps) -> tuple[Array, Term]:
    """The image of the origin, and the map measured from both. Here p gets the derivatives of 1 - q."""
    g = Term(rules.as_value_of(lambda q: 1 - q, at.p, at.q), at.q)
    image = g(origin)
    return image, g.about(origin, image)


def _advance(law: Direct, at: Steps) -> Direct:
    image, g = _about_origin(law.origin, at)
    terms = law.edges, law.chebyshev, g, at.d
    step = Convolution.of(*lax.stop_gradient(terms))
    refined = _refine(step, lax.stop_gradient(law))
    edges = refined.edges
    chebyshev = rules.with_tangent(response.tangent, refined.chebyshev, edges, *jax.tree.leaves(terms))
    # The panels crowd around a sharp peak, so the middle one is near it.
    peak = edges[_PANELS // 2]
    # The drift joins the peak first. Added to the image, it would be rounded the same way at every step.
    origin = image + (peak - at.d / 2)
    return Direct(origin, edges - peak, chebyshev, jnp.maximum(law.panels_needed, refined.panels_needed.max()))


class _Recursion(NamedTuple):
    law: Direct
    unapplied: Steps  # the later terms of the same date, as one step


@rules.recomputed
def _merge(at: Steps, starts_passed: Array, later: Steps) -> tuple[Steps, Array]:
    """A step with the unapplied one after it, and its own variance.

    The recursion starts at the first step with q = 0, from a point. The steps after that one are idle.
    """
    has_started = starts_passed > 0
    p, q = where(has_started, 0, at.p), where(has_started, 1, at.q)
    d = where(starts_passed > (at.q == 0), 0, at.d)
    return Steps(lax.stop_gradient(p + q * later.p), q * later.q, d + later.d), d


def recurse(steps: Steps) -> Direct:
    """Terms of one date are merged, since between them the law has an edge of no width."""
    zero = jnp.zeros_like(steps.d[0])
    nothing = Steps(zero, zero + 1, zero)

    def step(state: _Recursion, inputs: tuple[Steps, Array, Array]) -> tuple[_Recursion, None]:
        at, variance_so_far, starts_passed = inputs
        merged, d = _merge(at, starts_passed, state.unapplied)
        is_new_date = d > by_type(d, **_SAME_DATE) * variance_so_far
        postponed = _Recursion(state.law, merged)
        return lax.cond(is_new_date, lambda: _Recursion(_advance(state.law, merged), nothing), lambda: postponed), None

    # The point at the start is a uniform law of no visible width.
    d = steps.d
    width = epsilon(d) ** 1.5  # far below the least deviation of a step, which is 10 epsilons
    flat = np.where(np.arange(settings(d).terms) == 0, -np.log(width), np.zeros((_PANELS, 1)))
    point = Direct(zero, jnp.asarray(np.linspace(0, width, _PANELS + 1), d.dtype), jnp.asarray(flat, d.dtype), zero)
    inputs = steps, running_sum(d), running_sum((steps.q == 0).astype(d.dtype))
    return lax.scan(step, vary_like(_Recursion(point, nothing), steps), inputs, reverse=True)[0].law
