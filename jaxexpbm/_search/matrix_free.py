"""The model of a sum of squares whose Jacobian is known only by its products."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._numerics.special import epsilon
from jaxexpbm._search import box as boxes
from jaxexpbm._search.box import Box
from jaxexpbm._search.faces import Face, across_faces
from jaxexpbm._search.quadratics import Newton, norm, scale_of


class Plane(NamedTuple):
    """A Gauss-Newton model that is too large to store, cut down to the plane of two steps that stay in the box."""

    legs: Array  # [2, parameter]: the lowest point along the scaled gradient, and Newton's step
    slopes: Array  # of the model along the two
    curvatures: Array  # [2, 2]
    sizes: Array  # estimates of the lengths of the Jacobian's columns

    @classmethod
    def of(
        cls, x: Array, box: Box | None, free: Array, gradient: Array, times: Callable[[Array], Array], sizes: Array
    ) -> "Plane":
        """`times` is the product with J'J."""
        eps = epsilon(x)
        free &= sizes > 0

        def change(s: Array) -> Array:
            return (s * (gradient + times(s) / 2)).sum()

        def by_conjugate_gradients(origin: Array, free: Array) -> Array:
            unit = where(free, scale_of(sizes), 0)
            slopes = unit * (gradient + times(origin))
            return -unit * cg(lambda v: unit * times(unit * v) + eps * v, slopes, tol=eps**0.4, maxiter=2 * len(x))[0]

        newton = across_faces(x, box, Face(x, free, jnp.asarray(False)), by_conjugate_gradients, change) - x
        down = where(free, -gradient * scale_of(sizes) ** 2, 0)
        down *= -(gradient * down).sum() * scale_of((down * times(down)).sum())
        legs = jnp.stack([boxes.clip(box, x + down) - x, newton])
        products = jnp.stack([times(leg) for leg in legs])
        return cls(legs, matmul(legs, gradient), matmul(legs, products.T), sizes)

    @property
    def may_be_singular(self) -> bool:
        return True

    def _change(self, shares: Array) -> Array:
        return (shares * (self.slopes + matmul(self.curvatures, shares) / 2)).sum()

    def newton(self, x: Array, free: Array) -> Newton:
        no = jnp.zeros_like(free[0])
        unseen = (free & (self.sizes == 0)).astype(x.dtype)
        promise = -self.slopes[1] - self.curvatures[1, 1] / 2
        return Newton(self.legs[1], promise, unseen[:, None], 0 * x, jnp.zeros_like(promise), no, no, no)

    def dogleg(self, radius: Array, scale: Array) -> tuple[Array, Array]:
        """Powell's path runs along the first leg and then to the end of the second. Its step and its promise."""
        first, second = self.legs * scale[None]
        onward = second - first
        # The share t of the way onward at which |first + t onward| = radius.
        a, b, c = (onward**2).sum(), (first * onward).sum(), (first**2).sum() - radius**2
        t = where(norm(second) <= radius, 1, (jnp.sqrt(jnp.maximum(b * b - a * c, 0)) - b) * scale_of(a))
        is_on_first = (c > 0) & (norm(second) > radius)
        shares = where(is_on_first, jnp.stack([radius / norm(first), 0 * t]), jnp.stack([1 - t, t]))
        return matmul(shares, self.legs), -self._change(shares)
