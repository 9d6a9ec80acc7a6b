"""The option's value given the further factors, at each of their nodes. Arrays are [node, ...].

Given z too, term i has the mean c_i = A_i exp(b_i z - b_i^2 / 2), and their sum is m(z). The option on m is in closed
form once m(z) = K is solved (Curran, 1994). With the central moments mu_k of S given z, a Taylor series adds

    sum over k = 2, 3, 4 of (-d/dK)^(k - 2) [mu_k(z) phi(z) / |m'(z)|] / k!        at each root.

The amounts' sizes sum to 1. The strike enters as x, its distance from the forward, so a narrow law loses no digits.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._baskets.factors import Factored
from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.sharding import counted_loop, vary_like
from jaxexpbm._numerics.special import by_type, epsilon, smallest

_REACH = 7.5  # deviations of z within which roots are sought, beyond the largest loading
_STENCIL = {"float64": 0.004, "float32": 0.05}  # the step in z for the derivatives in K
_STEEP = 3  # the series is summed where |m'| exceeds so many deviations of S - m
_TAIL = 2.0  # S - m is like a chi-square, whose tail falls by e in 1.4 deviations. This allows for their growth with z

# The error that the series leaves, in units of its last term: a share for the terms carried from the law's own product,
# and a multiple of the ratio of successive terms. They were tuned on random laws, against `tools/basket_oracle.py`.
_OF_CARRYING = 0.05
_OF_NEXT_TERM = 3.0


class Search(NamedTuple):
    """How closely the roots are sought."""

    cells: int  # an even number, so that z = 0 is an edge
    steps: int  # of Halley's method


class AtNodes(NamedTuple):
    value: Array
    error_of_roots: Array  # from those that were missed, or found roughly
    error_of_series: Array


def _density(z: Array) -> Array:
    return jnp.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _tail(z: Array) -> Array:
    return lax.erfc(z / math.sqrt(2)) / 2


class _Mean(NamedTuple):
    """m(z) - K is `offset` plus the sum of `amounts * expm1(b z - b^2 / 2)`."""

    amounts: Array  # A: [node, term]
    loadings: Array  # b
    offset: Array

    def growth(self, z: Array) -> Array:
        return jnp.expm1(self.loadings * (z[:, None] - self.loadings / 2))

    def with_slopes(self, growth: Array) -> tuple[Array, Array, Array]:
        """m - K, and its first two derivatives."""
        b, gains = self.loadings, self.amounts * growth
        terms = self.amounts + gains
        return self.offset + matmul(gains, jnp.ones_like(b)), matmul(terms, b), matmul(terms, b * b)


def _halley(excess: Array, slope: Array, bend: Array) -> Array:
    newton = -excess / slope
    return newton / jnp.maximum(1 + newton * bend / (2 * slope), 0.5)


class _Scan(NamedTuple):
    """m - K on a grid of z, and the cells in which it changes sign. It has no derivative."""

    edges: Array  # [edge]
    excess: Array  # [node, edge]
    gross: Array  # the sum of the terms' sizes there
    rank: Array  # [node, cell]: of its root by distance from z = 0, from 0; or -1 if it has none

    @classmethod
    def of(cls, mean: _Mean, cells: int) -> "_Scan":
        dtype = mean.offset.dtype
        edges = (_REACH + abs(mean.loadings).max()) * np.linspace(-1, 1, cells + 1, dtype=dtype)
        growth = mean.growth(edges).T
        excess = mean.offset[:, None] + matmul(mean.amounts, growth)
        has_root = (excess[:, :-1] < 0) != (excess[:, 1:] < 0)
        distance = abs(np.arange(cells) - (cells / 2 - 0.25))
        nearer = matmul(has_root.astype(dtype), (distance[:, None] < distance).astype(dtype))
        return cls(edges, excess, matmul(abs(mean.amounts), 1 + growth), where(has_root, nearer, -1))

    def error(self, roots: Array, spread: Array) -> Array:
        """From roots beyond the first `roots`, and from places where S may pass K although m does not.

        `spread` is the deviation of S - m over the gross sum. Such a place is a peak, away from any root, of the
        density of z times the chance that S - m bridges the gap. Between edges, m may dip by an eighth of its second
        difference.
        """
        z, excess = self.edges, self.excess
        inner = jnp.minimum(abs(z[:-1]), abs(z[1:]))
        tails = abs(jnp.diff(excess)) / (z[1] - z[0]) * _density(inner) / (1 + inner)
        dip = abs(jnp.diff(excess, 2)) / 8
        deviation = spread[:, None] * self.gross[:, 1:-1] + smallest(z) ** 0.5
        height = -(z[1:-1] ** 2) / 2 - jnp.maximum(abs(excess[:, 1:-1]) - dip, 0) / (_TAIL * deviation)
        is_peak = height[:, 1:-1] >= jnp.maximum(height[:, :-2], height[:, 2:])
        is_peak &= (self.rank[:, 1:-2] < 0) & (self.rank[:, 2:-1] < 0)
        bridged = where(is_peak, ((deviation + dip) * jnp.exp(height))[:, 1:-1], 0)
        return where(self.rank >= roots, tails, 0).sum(1) + bridged.sum(1)


class _Root(NamedTuple):
    z: Array  # 0 where there is none
    side: Array  # of z = 0 that it lies on: -1 or 1
    rise: Array  # 1 where m rises through K, -1 where it falls, and 0 without a root


def _root(mean: _Mean, scan: _Scan, rank: Array, steps: int) -> _Root:
    """From the secant across its cell, by Halley's method within a bracket."""
    chosen = (scan.rank == rank[:, None]).astype(scan.edges.dtype)
    lo, hi = matmul(chosen, scan.edges[:-1]), matmul(chosen, scan.edges[1:])
    at_lo, at_hi = (chosen * scan.excess[:, :-1]).sum(1), (chosen * scan.excess[:, 1:]).sum(1)
    rise = jnp.sign(at_hi - at_lo)

    def step(_: Array | int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, lo, hi = state
        excess, *slopes = mean.with_slopes(mean.growth(z))
        lo, hi = where(rise * excess < 0, z, lo), where(rise * excess > 0, z, hi)
        z += _halley(excess, *slopes)
        return where((z >= lo) & (z <= hi), z, (lo + hi) / 2), lo, hi

    start = lo - (hi - lo) * at_lo / where(rise == 0, 1, at_hi - at_lo), lo, hi
    z = (step(0, start) if steps == 1 else counted_loop(0, steps, step, vary_like(start, mean)))[0]
    return _Root(z, jnp.sign(lo + hi), rise)


class _Moments(NamedTuple):
    second: Array
    third: Array
    fourth: Array
    third_in_doubt: Array  # the part of the third that is only estimated


def _moments(law: Factored, ratios: Array) -> _Moments:
    """Of S - m, when the terms have the means `amounts * ratios`. They are sums over connected graphs of links.

    Trees take a product with a vector. Closed paths would take one of two matrices, so they are carried from the
    ratios of 1. Triangles are a cubic form, and exact to second order in the ratios' distances d from their mean.
    """
    ones = np.ones(len(law.amounts), ratios.dtype)
    means = law.amounts * ratios
    g = matmul(means, law.links)
    h = means * g
    second = matmul(h, ones)

    at_term = matmul(law.triangles, ones)
    shares = lax.stop_gradient(abs(at_term)) + smallest(ratios) ** 0.5
    common = matmul(ratios, shares / shares.sum())
    d = ratios - common[..., None]
    quadratic, cubic = matmul(matmul(d, law.triangles) * d, ones), matmul(d**3, at_term)
    triangles = common * (common * (common * at_term.sum() + 3 * matmul(d, at_term)) + 3 * quadratic) + cubic

    cumulant = h * (4 * g * g + 12 * matmul(h, law.links)) + ratios**3 * (12 * at_term * g + law.loops * ratios)
    return _Moments(second, 3 * matmul(h * g, ones) + triangles, matmul(cumulant, ones) + 3 * second**2, cubic)


def _series(law: Factored, ratios: Array, z: Array, has_root: Array) -> tuple[Array, Array, Array]:
    """The corrections at a root, their error, and the deviation of S - m there over the gross sum.

    The derivatives in K are divided differences over the root and a neighbour to each side.
    """
    b, means = law.first, law.amounts * ratios
    steps = by_type(z, **_STENCIL) * np.array([[-1], [0], [1]], z.dtype)
    growth = jnp.expm1(b * steps)
    moments = _moments(law, ratios * (1 + growth[:, None]))
    slopes = matmul(b * (1 + growth), means.T)
    deviation, steepness = lax.stop_gradient((jnp.sqrt(abs(moments.second[1])), abs(slopes).min(0)))
    is_summed = has_root & (steepness > _STEEP * deviation + 8 * epsilon(z)) & (slopes[0] * slopes[2] > 0)
    down, _, up = where(is_summed, matmul(growth, means.T), steps)  # the steps in K
    density = where(is_summed, _density(z + steps), 0) / where(is_summed, abs(slopes), 1)

    def derivatives(moment: Array) -> tuple[Array, Array]:
        below, at, above = moment * density
        left, right = (below - at) / down, (above - at) / up
        half_second = (right - left) / (up - down)
        return right - half_second * up, 2 * half_second

    last = derivatives(moments.fourth)[1] / 24
    value = (moments.second * density)[1] / 2 - derivatives(moments.third)[0] / 6 + last
    # Each term changes sign with z, so its size without the derivatives is counted too.
    size = abs(last) + abs(moments.fourth * density)[1] / steepness**2 / 24
    error = size * (_OF_CARRYING + _OF_NEXT_TERM * deviation / steepness * (1 + abs(z)))
    error += abs(derivatives(moments.third_in_doubt)[0]) / 6
    error = where(is_summed, error, where(has_root, deviation * _density(z), 0))
    return value, error, deviation / (matmul(ratios, abs(law.amounts)) + smallest(z))


def at_nodes(law: Factored, x: Array, y: Array, rank: Array, roots: Array, search: Search) -> AtNodes:
    """The value of the option that is out of the money on the forward.

    A node of the factors `y` [node, factor] is listed `roots` times, once for each `rank` of a root. That of rank 0
    also has the value as if z = 0 decided the exercise. Each root then adds or removes what lies beyond it.
    """
    b = law.first
    growth = jnp.expm1(matmul(y, law.further) - (law.further**2).sum(0) / 2)
    mean = _Mean(law.amounts * (1 + growth), b, matmul(growth, law.amounts) - x)
    held = lax.stop_gradient(mean)
    scan = _Scan.of(held, search.cells)
    z, side, rise = _root(held, scan, rank, search.steps)
    is_put_exercised = scan.excess[:, search.cells // 2] < 0
    undivided = where(rank == 0, (is_put_exercised.astype(x.dtype) - (x >= 0)) * -mean.offset, 0)

    # The integral of (m - K) phi beyond z. The root is held, and one more step carries its derivatives.
    outer = _tail(side * z)
    shifted = _tail(side[:, None] * (z[:, None] - b)) - outer[:, None]
    beyond = mean.offset * outer + matmul(mean.amounts * shifted, jnp.ones_like(b))
    in_z = mean.growth(z)
    excess, slope, bend = mean.with_slopes(in_z)
    moves = (rise != 0) & (abs(slope) > 8 * epsilon(z)) & (abs(excess) < abs(slope))
    step = _halley(where(moves, excess, 0), where(moves, slope, 1), bend)
    beyond -= side * step * _density(z + step / 3) * (excess / 2 - bend * step**2 / 12)
    unsettled = abs(rise * excess) * _density(z) * where(moves, step**2, 1)

    ratios = (1 + growth) * (1 + in_z) * jnp.exp(b * step[:, None])
    corrections, error, spread = _series(law, ratios, z + step, rise != 0)
    missed = where(rank == 0, scan.error(roots, spread), 0)
    return AtNodes(undivided + rise * side * beyond + corrections, missed + unsettled, error)
