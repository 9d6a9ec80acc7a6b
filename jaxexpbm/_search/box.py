"""Bounds on a vector. A search without bounds has None in their place, and compiles less."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.special import epsilon

_TOUCHING = 8  # the distance from a bound, in epsilons, at which x may count as on it


class Box(NamedTuple):
    """An end may be infinite. Equal ends hold a parameter."""

    lower: Array
    upper: Array


def clip(box: Box | None, x: Array) -> Array:
    """Unlike that of `jnp.clip`, its derivative on a bound is 1."""
    return x if box is None else where(x < box.lower, box.lower, where(x > box.upper, box.upper, x))


def excludes(box: Box | None, x: Array) -> Array:
    return jnp.zeros_like(x, bool) if box is None else (x < box.lower) | (x > box.upper)


def may_move(box: Box | None, x: Array) -> Array:
    return jnp.ones_like(x, bool) if box is None else box.lower < box.upper


def is_inside(box: Box | None, x: Array) -> Array:
    """For each parameter, whether it lies on neither of its bounds."""
    return jnp.ones_like(x, bool) if box is None else (x != box.lower) & (x != box.upper)


def is_free(box: Box | None, x: Array, gradient: Array, negligible: Array | float = 0.0) -> Array:
    """For each parameter, whether its ends differ and the gradient does not press it against one of them.

    The objective may be undefined on the bound itself, as `0 * log(p)` is at p = 0. So a parameter is also pressed if
    it is within rounding of the bound, and the rest of the way would gain a `negligible` amount.
    """
    if box is None:
        return jnp.ones_like(x, bool)
    distance = where(gradient > 0, x - box.lower, box.upper - x)
    touches = (distance <= _TOUCHING * epsilon(x) * jnp.maximum(abs(x), 1)) & (distance * abs(gradient) <= negligible)
    return may_move(box, x) & ~(touches & (gradient != 0))


def snapped(box: Box | None, x: Array, step: Array) -> Array:
    """x + step within the box, and exactly on a bound if the step is the distance to it."""
    if box is None:
        return x + step
    return where(step <= box.lower - x, box.lower, where(step >= box.upper - x, box.upper, clip(box, x + step)))
