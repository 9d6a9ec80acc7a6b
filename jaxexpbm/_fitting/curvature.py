"""The Jacobian and the curvature of a fit: as matrices, or by their products where matrices would be too large."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._numerics.special import epsilon, smallest

Linear = Callable[[Array], Array]

LEAST_EIGENVALUE = 100  # in epsilons, of a matrix with a unit diagonal: a smaller one is rounding
_PROBES = 8  # random vectors, which estimate a norm to about 25%
_COLUMNS_AT_ONCE = 32


def inverse_root(diagonal: Array) -> Array:
    """The scales that make a diagonal 1, or 1 where it is 0."""
    diagonal = lax.stop_gradient(abs(diagonal))
    return where(diagonal > smallest(diagonal), diagonal, 1) ** -0.5


def restricted(matrix: Array, free: Array) -> Array:
    """With the rows and columns of the identity for the parameters that are not free."""
    return where(free[:, None] & free[None], matrix, jnp.eye(len(free), dtype=matrix.dtype))


def columns(function: Linear, x: Array) -> Array:
    """`function` of each unit vector in the shape of x, a few at a time."""
    basis = jnp.eye(len(x), dtype=x.dtype) + jnp.zeros_like(x)[None]
    if len(x) <= _COLUMNS_AT_ONCE:
        return jax.vmap(function)(basis)
    return lax.map(function, basis, batch_size=_COLUMNS_AT_ONCE)


def random_vectors(count: int, like: Array) -> Array:
    """[count, entry], of mean 0 and variance 1. They are the same at every call."""
    return jax.random.uniform(jax.random.key(0), (count, len(like)), like.dtype, -(3**0.5), 3**0.5)


class Curvature(NamedTuple):
    """A Hessian or a Gauss-Newton matrix."""

    matrix: Array

    @property
    def diagonal(self) -> Array:
        return jnp.diagonal(self.matrix)

    def times(self, v: Array) -> Array:
        return matmul(self.matrix, v)

    def spectrum(self, free: Array) -> tuple[Array, Array, Array]:
        """Scales that give the free block a unit diagonal, and its eigenvalues and eigenvectors after that scaling."""
        matrix = restricted(self.matrix, free)
        scale = inverse_root(jnp.diagonal(matrix))
        values, vectors = jnp.linalg.eigh(matrix * scale[:, None] * scale[None])
        return scale, values, vectors

    def _positive_spectrum(self, free: Array) -> tuple[Array, Array, Array]:
        """Newton's step then points downhill, also where the curvature is negative or nearly singular."""
        scale, values, vectors = self.spectrum(free)
        return scale, jnp.maximum(abs(values), LEAST_EIGENVALUE * epsilon(values)), vectors

    def made_positive(self, free: Array) -> "Curvature":
        scale, values, vectors = self._positive_spectrum(free)
        vectors = vectors / scale[:, None]
        return Curvature(matmul(vectors * values[None], vectors.T))

    def solve(self, b: Array, free: Array) -> Array:
        """With the free block made positive. The other entries of the result are 0."""
        scale, values, vectors = self._positive_spectrum(free)
        return where(free, scale * matmul(vectors, matmul(where(free, scale * b, 0), vectors) / values), 0)

    def log_determinant(self, free: Array) -> Array:
        scale, values, _ = self._positive_spectrum(free)
        return jnp.log(values).sum() - 2 * jnp.log(scale).sum()


class MatrixFreeCurvature(NamedTuple):
    """A Gauss-Newton matrix, known by its products and by an estimate of its diagonal."""

    times: Linear
    diagonal: Array

    def made_positive(self, free: Array) -> "MatrixFreeCurvature":
        return self

    def solve(self, b: Array, free: Array) -> Array:
        """By conjugate gradients, on the free block scaled to a unit diagonal."""
        scale = where(free, inverse_root(self.diagonal), 0)
        eps = epsilon(b)

        def scaled(v: Array) -> Array:
            return scale * self.times(scale * v) + eps * v

        return scale * cg(scaled, scale * b, tol=eps**0.4, maxiter=2 * len(b))[0]


class Jacobian(NamedTuple):
    matrix: Array  # [row, parameter]

    def transposed_times(self, v: Array) -> Array:
        return matmul(v, self.matrix)

    def row_sizes(self, v: Array) -> Array:
        """|J| v."""
        return matmul(abs(self.matrix), v)

    def column_sizes(self, v: Array) -> Array:
        """|J|' v."""
        return matmul(v, abs(self.matrix))

    def gram(self, weights: Array) -> Curvature:
        """J' diag(weights) J."""
        return Curvature(matmul(self.matrix.T, weights[:, None] * self.matrix))


class MatrixFreeJacobian(NamedTuple):
    """Its sizes are estimates of Euclidean norms, from products with random vectors (Hutchinson, 1989)."""

    times: Linear
    transposed_times: Linear

    @staticmethod
    def _sizes(product: Linear, v: Array) -> Array:
        return jnp.sqrt((jax.vmap(product)(random_vectors(_PROBES, v) * v[None]) ** 2).mean(0))

    def row_sizes(self, v: Array) -> Array:
        return self._sizes(self.times, v)

    def column_sizes(self, v: Array) -> Array:
        return self._sizes(self.transposed_times, v)

    def gram(self, weights: Array) -> MatrixFreeCurvature:
        diagonal = self.column_sizes(jnp.sqrt(weights)) ** 2
        return MatrixFreeCurvature(lambda v: self.transposed_times(weights * self.times(v)), diagonal)


def linearise(function: Callable[[Array], Array], x: Array) -> tuple[Array, MatrixFreeJacobian]:
    """In reverse mode alone, which is all that a `custom_vjp` allows. J v is the transpose of the pullback."""
    value, pullback = jax.vjp(function, x)
    zero = jnp.zeros_like(value)
    _, pushforward = jax.vjp(pullback, zero)
    return value, MatrixFreeJacobian(lambda v: pushforward((v,))[0], lambda v: pullback(zero + v)[0])


def with_jacobian(function: Callable[[Array], Array], x: Array, reverse: bool = False) -> tuple[Array, Array]:
    """The value and the Jacobian. In forward mode, a row that is not finite leaves the others alone."""
    if reverse:
        value, jacobian = linearise(function, x)
        return value, columns(jacobian.times, x).T
    matrix, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, matrix
