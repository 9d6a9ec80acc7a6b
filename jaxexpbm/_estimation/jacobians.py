"""The Jacobian of a fit: as a matrix, or by its products where a matrix would be too large."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine.forms import matmul

Linear = Callable[[Array], Array]

_PROBES = 8  # random vectors, which estimate a norm to about 25%
_COLUMNS_AT_ONCE = 32


def columns(function: Linear, x: Array) -> Array:
    """`function` of each unit vector in the shape of x, a few at a time."""
    basis = jnp.eye(len(x), dtype=x.dtype) + jnp.zeros_like(x)[None]
    if len(x) <= _COLUMNS_AT_ONCE:
        return jax.vmap(function)(basis)
    return lax.map(function, basis, batch_size=_COLUMNS_AT_ONCE)


def random_vectors(count: int, like: Array) -> Array:
    """[count, entry], of mean 0 and variance 1. They are the same at every call."""
    return jax.random.uniform(jax.random.key(0), (count, len(like)), like.dtype, -(3**0.5), 3**0.5)


class Jacobian(NamedTuple):
    matrix: Array  # [row, parameter]

    def transposed_times(self, v: Array) -> Array:
        return matmul(v, self.matrix)

    def row_sizes(self, v: Array) -> Array:
        """|J| v."""
        return matmul(abs(self.matrix), v)

    def column_sizes(self, v: Array) -> Array:
        """|J|' v, for one vector v or for each of several."""
        return matmul(v, abs(self.matrix))

    def gram(self, weights: Array) -> Array:
        """J' diag(weights) J."""
        return matmul(self.matrix.T, weights[:, None] * self.matrix)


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
        return lax.map(self.column_sizes, v) if v.ndim > 1 else self._sizes(self.transposed_times, v)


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
