"""The law of u for one pair (t, m), through interpolants that many points then share.

The density is sampled by quadrature. The tails integrate its interpolant, and the quantiles invert theirs.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._integral import by_quadrature, tails
from jaxexpbm._integral.shape import Outline
from jaxexpbm._integral.theta import Remainder
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.interpolant import CELLS, Grid, sampling_error
from jaxexpbm._numerics.polynomials import piecewise
from jaxexpbm._numerics.special import by_type, epsilon

_WIDEST = 2500.0  # of u, which every law up to t = 1e6 stays below


def grid_for_density(t: Array, m: Array, *_: Array) -> Grid:
    """Cells round the body of the law. The sizes are tuned: a cell that fails its check only costs time."""
    outline = Outline.of_law(t, m)
    is_wide = outline.sigma > 1
    feels_cliff = outline.middle - outline.cliff < 10 * outline.sigma
    # In a wide law the finest cells belong at the cliff, wherever the body is.
    at_cliff = is_wide & feels_cliff
    centre = where(at_cliff, outline.cliff, outline.middle)
    width = where(at_cliff, jnp.maximum(2, outline.sigma / 5), 1.5 * outline.sigma)
    rounding_of_u = 5 * epsilon(t) * (1 + abs(centre)) / width
    # Rounding hides a very narrow law, and the cliff of a very wide one would hide between the nodes.
    is_hidden = (outline.t < epsilon(t)) | (outline.sigma > _WIDEST)
    return Grid.around(centre, width, where(is_hidden, -jnp.inf, sampling_error(t) + rounding_of_u))


def grid_for_tails(t: Array, m: Array, *_: Array) -> Grid:
    return grid_for_density(t, m).refined()


def grid_for_quantiles(t: Array, *_: Array) -> Grid:
    """Cells of log-odds, which reach every uniform draw."""
    tolerance = by_type(t, float64=3e-13, float32=1e-5)
    return Grid.around(jnp.zeros_like(t), jnp.full_like(t, 1.25), jnp.full_like(t, tolerance)).refined()


def log_density(u: Array, t: Array, m: Array, *_: Array) -> Array:
    return by_quadrature.plain_log_density(u, t, m, Remainder.anywhere(t))


class Curve(NamedTuple):
    """An interpolant in u, and the range in which it is trusted."""

    grid: Grid
    coefficients: Array
    lo: Array
    hi: Array

    @classmethod
    def through(cls, grid: Grid, samples: Array) -> "Curve":
        chebyshev, trusted = grid.expand(samples)
        return cls(grid, grid.monomials(chebyshev), *grid.trusted_range(trusted))

    def __call__(self, u: Array) -> Array:
        return piecewise(self.coefficients, *self.grid.locate(u))


def log_tail(
    density: Curve, u: Array, outline: Outline, side: Array, log_weight: Callable[[Array], Array] = jnp.zeros_like
) -> Array:
    """A weighted tail of an interpolated density; NaN unless the part beyond its trusted range is negligible."""
    room = where((u > density.lo) & (u < density.hi), side * (where(side < 0, density.lo, density.hi) - u), 0)

    def log_integrand(s: Array) -> Array:
        return density(u + s) + log_weight(s)

    tail = tails.log_tail(log_integrand, u, outline, side, room)
    beyond = log_integrand(side * room) + jnp.log(outline.sigma)
    return where(beyond < tail + math.log(10 * epsilon(u)), tail, jnp.nan)


def log_odds(u: Array, t: Array, m: Array, *_: Array) -> Array:
    grid = grid_for_tails(t, m)
    outline = Outline.of_law(t, m)
    density = Curve.through(grid, log_density(grid.nodes, t, m))
    side = outline.side(u)
    return tails.log_odds(log_tail(density, u, outline, side), side)


def quantile(target: Array, t: Array, m: Array, *_: Array) -> Array:
    """The u whose log-odds are `target`; NaN outside the trusted range."""
    grid = grid_for_tails(t, m)
    samples = log_odds(grid.nodes, t, m)
    odds = Curve.through(grid, samples)
    target = where((target > odds(odds.lo)) & (target < odds(odds.hi)), target, jnp.nan)
    # One node of each cell gives a coarse inverse to start from.
    u = grid.nodes[: CELLS.size]
    coarse = samples[: CELLS.size]
    below = (u < odds.lo) | ((u < odds.hi) & (coarse < target[:, None]))
    guess = where(below, u, -jnp.inf).max(1)
    tolerance = math.sqrt(epsilon(t)) * grid.width / 10
    return roots.search(lambda u: odds(u) - target, guess, odds.lo, odds.hi, tolerance, max_steps=30)
