"""Divided differences of the exponential, at nodes that may coincide."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.sharding import counted_loop, vary_like

_FEWEST_SQUARINGS = 12  # brings nodes as far as 2048 apart within 1/2 of each other
_TERMS = 18


def log_exp_divided_difference(nodes: Sequence[Array]) -> Array:
    """log exp[nodes], for one-dimensional nodes.

    It is the corner of the exponential of the bidiagonal matrix with the nodes on its diagonal (Opitz's
    formula). Every entry of that exponential is positive, so squaring it cancels nothing.
    """
    n = len(nodes)
    top = lax.stop_gradient(functools.reduce(jnp.maximum, nodes))
    diagonal = jnp.stack([node - top for node in nodes])
    eye, above = (np.eye(n, k=k, dtype=top.dtype)[..., None] for k in (0, 1))

    def product(a: Array, b: Array) -> Array:
        return (a[:, :, None] * b[None]).sum(1)

    reach = lax.stop_gradient(where(jnp.isfinite(diagonal), -diagonal, 0).max())
    squarings = jnp.maximum(jnp.frexp(reach)[1] + 1, _FEWEST_SQUARINGS)
    shrunk = jnp.ldexp(jnp.ones_like(reach), -squarings)
    small = (eye * diagonal + above) * shrunk
    start = vary_like(eye + jnp.zeros_like(small), small)
    power = lax.fori_loop(0, _TERMS, lambda i, s: eye + product(small, s) / (_TERMS - i).astype(top.dtype), start)

    def square(i: Array, power: Array) -> Array:
        # Setting the diagonal anew keeps its rounding error from doubling at every step.
        exact = jnp.exp(diagonal * jnp.ldexp(shrunk, i + 1))
        return where(eye == 1, exact, product(power, power))

    return top + jnp.log(counted_loop(0, squarings, square, power)[0, -1])
