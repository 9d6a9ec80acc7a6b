"""A piecewise polynomial, built at run time, that knows in which of its cells it can be trusted."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._engine.forms import materialise, matmul, where
from jaxexpbm._engine.methods import Batch, Function, InChunks, Method, Results, settled, with_derivatives
from jaxexpbm._numerics import polynomials
from jaxexpbm._numerics.cells import Cells
from jaxexpbm._numerics.special import by_type, epsilon

CELLS = Cells(width=1.0, bits=3, octaves_left=5, octaves_right=7)


def sampling_error(like: Array) -> float:
    """The relative error that rounding leaves in the samples of a quadrature, with a margin."""
    return by_type(like, float64=400, float32=50) * epsilon(like)


class Grid(NamedTuple):
    """Where the cells lie, and the absolute error allowed on a value of size 1."""

    centre: Array
    width: Array
    tolerance: Array
    terms: int

    @classmethod
    def around(cls, centre: Array, width: Array, tolerance: Array) -> "Grid":
        """A grid with as many terms as suit the type."""
        return cls(centre, width, tolerance, by_type(centre, float64=10, float32=6))

    def refined(self) -> "Grid":
        """For a function that is less smooth than a log-density."""
        return self._replace(terms=self.terms + 4)

    @property
    def nodes(self) -> Array:
        """The points to sample at, flat."""
        points = CELLS.points(polynomials.chebyshev_nodes(self.terms))
        return self.centre + self.width * points.ravel().astype(self.centre.dtype)

    @property
    def edges(self) -> Array:
        return self.centre + self.width * CELLS.edges.astype(self.centre.dtype)

    def expand(self, samples: Array) -> tuple[Array, Array]:
        """Chebyshev coefficients [..., degree, cell] from samples [..., node], and which cells to trust."""
        values = samples.reshape(*samples.shape[:-1], self.terms, CELLS.size)
        # The offset keeps the rounding error of a large constant out of the higher coefficients.
        offset = values[..., :1, :]
        chebyshev = matmul(polynomials.chebyshev_transform(self.terms, values.dtype), values - offset)
        # The coefficients fall by a factor of 20 or more; two are read, as one alone may vanish.
        truncation_error = (abs(chebyshev[..., -1, :]) + abs(chebyshev[..., -2, :]) / 20) / 10
        size = jnp.minimum(abs(values[..., 0, :]), abs(values[..., -1, :]))
        trusted = truncation_error <= self.tolerance + sampling_error(size) * size
        return chebyshev + offset * (np.arange(self.terms) == 0)[:, None], trusted

    def monomials(self, chebyshev: Array) -> Array:
        """Coefficients [degree, function and cell]. Merging this with `expand` would be ill-conditioned."""
        flat = jnp.moveaxis(chebyshev, -2, 0).reshape(self.terms, -1)
        return matmul(polynomials.chebyshev_to_monomial(self.terms).astype(flat.dtype), flat)

    def locate(self, v: Array) -> tuple[Array, Array]:
        """The cell of `v` and its local coordinate, which is NaN beyond the cells."""
        return CELLS.locate((v - self.centre) * (1 / self.width))

    def trusted_range(self, trusted: Array) -> tuple[Array, Array]:
        """The ends of the unbroken run of trusted cells around the centre, moved inward by a hair."""
        cell = np.arange(CELLS.size, dtype=np.int32)
        first = where(~trusted & (cell < CELLS.left), cell + 1, 0).max()
        last = where(~trusted & (cell >= CELLS.left), cell, CELLS.size).min()
        return self.edges[first] + self.width / 64, self.edges[last] - self.width / 64


@dataclass(frozen=True)
class Interpolation(Method):
    """The method of a kernel `f(v, *parameters)` for many points with one set of parameters: an interpolant in v.

    Attributes:
        grid: Lays out the interpolant, from the parameters.
        sample: The kernel's function at the nodes of that grid.
        repaid_from: The number of points that repays building the interpolant.
        bound: The position of an argument below which v is not to be interpolated.
    """

    grid: Callable[..., Grid]
    sample: Function
    repaid_from: int
    bound: int | None = None
    has_set_up = True

    def suits(self, batch: Batch) -> bool:
        return batch.size >= self.repaid_from and all(a.size == 1 for a in batch.args[1:])

    def successors(self, later: list[Method], batch: Batch) -> list[Method]:
        """Only the last method reaches farther. In chunks as long as the grid, it shares the samples' compiled code."""
        last = later[-1]
        if isinstance(last, InChunks) and last.function is self.sample:
            return [last.sharing_code_with(self.grid(*batch.args[1:]).terms * CELLS.size)]
        return [last]

    def on_all(self, batch: Batch) -> Results:
        v, *parameters = batch.args
        grid = self.grid(*parameters)
        samples = with_derivatives(self.sample, batch.orders)(materialise(grid.nodes), *parameters)
        chebyshev, trusted = grid.expand(materialise(samples))
        # The mean of a cell is finite only if all its samples are.
        trusted = functools.reduce(operator.and_, jnp.unstack(jnp.isfinite(chebyshev[:, 0])), trusted[0])
        if self.bound is not None:
            trusted &= grid.edges[:-1] > batch.args[self.bound]
        tables = jnp.split(grid.monomials(where(trusted, chebyshev, jnp.nan)), len(samples), 1)
        place = grid.locate(v)
        results = (polynomials.gathered_horner(materialise(t) if len(tables) > 1 else t, *place) for t in tables)
        return [materialise(settled(result, *batch.args)) for result in results]
