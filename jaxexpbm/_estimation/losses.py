"""What a residual costs. A loss is rho(z) of z = (weighted residual / scale)^2, as in SciPy's `least_squares`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where


class Loss(NamedTuple):
    rho: Callable[[Array], Array]
    weight: Callable[[Array], Array]  # rho'(z), with which the row enters the gradient
    curvature: Callable[[Array], Array]  # rho'(z) + 2 z rho''(z), with which it enters the Hessian


def _root_beyond_one(z: Array) -> Array:
    return jnp.sqrt(where(z > 1, z, 1))


ROBUST = {
    "huber": Loss(
        rho=lambda z: where(z > 1, 2 * _root_beyond_one(z) - 1, z),
        weight=lambda z: 1 / _root_beyond_one(z),
        curvature=lambda z: (z <= 1).astype(z.dtype),
    ),
    "cauchy": Loss(rho=jnp.log1p, weight=lambda z: 1 / (1 + z), curvature=lambda z: (1 - z) / (1 + z) / (1 + z)),
}


def read_loss(name: str) -> Loss | None:
    """None for plain squares."""
    if not isinstance(name, str) or name not in ("linear", *ROBUST):
        raise ValueError(f"loss must be 'linear', 'huber' or 'cauchy', but is {name!r}.")
    return ROBUST.get(name)
