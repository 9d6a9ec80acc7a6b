"""The time value of an option on many such sums, each at the resolution that it needs."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.row_methods import Attempt, RowMethod, in_blocks
from jaxexpbm._engine.rows import by_rows
from jaxexpbm._futures import recursion
from jaxexpbm._futures.links import Chain
from jaxexpbm._futures.recursion import Conditional
from jaxexpbm._numerics.special import by_type

_SIZES = ((8, 56), (16, 112), (48, 512))  # Gauss-Hermite nodes, and points of the series


def _at(law: Conditional, y: Array) -> Array:
    """The value of the option that is out of the money. The call comes from the put, since E R = 1."""

    def value(y: Array) -> Array:
        lo, width = law.lo[:, 0], law.width[:, 0]
        is_inside = (y > lo) & (y < lo + width)
        y = where(is_inside, y, lo)
        return where(is_inside, jnp.exp(y) * law.put(y) - where(y >= 0, jnp.expm1(y), 0), 0)

    return in_blocks(value, y, law.coefficients.shape[-1])


def _value(index: int, _: Array, y: Array, chain: Chain) -> Array:
    return _at(recursion.law(chain, *_SIZES[index])[0], y)


def _attempt(index: int, group: Array, y: Array, chain: Chain) -> Attempt:
    law, last = recursion.law(chain, *_SIZES[index])
    value = _at(law, y)
    # By trial, these leave a price within 1e-10 of the forward, or 1e-5 in float32.
    in_frequency, in_hermite = by_type(y, float64=(3e-9, 2e-9 if index else 1e-8), float32=(5e-5, 1e-5))
    suffices = (last.in_frequency <= in_frequency) & (last.in_hermite <= in_hermite)
    # Rounding leaves a value that is 0 to absolute accuracy on either side of it.
    return Attempt(where(value < 0, 0, value), where(suffices, index, index + 1), group)


_METHODS = tuple(
    RowMethod(functools.partial(_attempt, i), functools.partial(_value, i), 3 * nodes * points * math.isqrt(points))
    for i, (nodes, points) in enumerate(_SIZES)
)


def time_value(chain: Chain, d: Array) -> Array:
    """Over the mean, at d = log(strike / mean)."""
    leaves, structure = jax.tree.flatten(chain)
    chain = jax.tree.unflatten(structure, jnp.broadcast_arrays(*leaves))
    return by_rows(_METHODS, jnp.isfinite(chain.links.p[..., 0]), d, chain)[0]
