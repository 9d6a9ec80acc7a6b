"""The time value of an option on many such sums, each at the resolution that it needs."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.rows import by_rows
from jaxexpbm._engine.tiers import Tier, Verdict, in_blocks
from jaxexpbm._futures import recursion
from jaxexpbm._futures.links import Links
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


def _value(nodes: int, points: int, _: Array, y: Array, *links: Array) -> Array:
    return _at(recursion.law(Links(*links), nodes, points)[0], y)


def _judge(index: int, group: Array, y: Array, *links: Array) -> Verdict:
    law, truncation = recursion.law(Links(*links), *_SIZES[index])
    value = _at(law, y)
    # By trial, these leave a price within 1e-10 of the forward, or 1e-5 in float32.
    in_frequency, in_hermite = by_type(y, float64=(3e-9, 2e-9 if index else 1e-8), float32=(5e-5, 1e-5))
    suffices = (truncation.in_frequency <= in_frequency) & (truncation.in_hermite <= in_hermite)
    # Rounding leaves a value that is 0 to absolute accuracy on either side of it.
    return Verdict(where(value < 0, 0, value), where(suffices, index, index + 1), group)


def _tier(index: int) -> Tier:
    nodes, points = _SIZES[index]
    work = 3 * nodes * points * math.isqrt(points)
    return Tier(functools.partial(_judge, index), functools.partial(_value, nodes, points), work)


_TIERS = tuple(map(_tier, range(len(_SIZES))))


def time_value(links: Links, d: Array) -> Array:
    """Over the mean, at d = log(strike / mean)."""
    links = Links(*jnp.broadcast_arrays(*links))
    return by_rows(_TIERS, jnp.isfinite(links.p[..., 0]), d, *links)[0]
