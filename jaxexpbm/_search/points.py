"""What a search needs to know of its objective at a point, and what it concludes there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._search import box as boxes
from jaxexpbm._search.box import Box
from jaxexpbm._search.matrix_free import Plane
from jaxexpbm._search.quadratics import Factor, Hessian, Newton

Model = Hessian | Factor | Plane


class Tolerance(NamedTuple):
    """Bounds on what is left to gain at a point."""

    promise: Array  # on the decrease that Newton's step promises
    gradient: Array  # on the slope in each free parameter. The promise would hide one that moves only small terms


class Expansion(NamedTuple):
    """An objective about one point."""

    value: Array
    gradient: Array
    model: Model
    rounding: Array  # about the error of the value
    goal: Tolerance  # a point that meets it is a minimum
    limit: Tolerance  # and so is one that meets this looser one, if the search gains no more
    extras: Any  # what the caller wants to keep of the best point


# The parameters should be scaled so that a size of 1 is natural for each, as its starting value is.
Expand = Callable[[Array], Expansion]


class Point(NamedTuple):
    """A point that the search has visited."""

    x: Array
    expansion: Expansion
    free: Array  # for each parameter, whether it is neither held nor pressed against a bound
    newton: Newton
    is_finite: Array
    is_level: Array  # the promise is within its limit
    is_near: Array  # and so is the gradient
    excess: Array  # the largest ratio of what is left to its goal, as a ratio of step lengths


def _ratio(value: Array, goal: Array) -> Array:
    return where(value <= 0, 0, value / goal)


def visit(expand: Expand, box: Box | None, x: Array) -> Point:
    at = expand(x)
    free = boxes.is_free(box, x, at.gradient, at.limit.promise)
    newton = at.model.newton(x, free)
    slopes = where(free, abs(at.gradient), 0)
    is_finite = jnp.isfinite(jnp.hstack([at.value, at.gradient, at.model.sizes, newton.step, at.rounding])).all()
    is_level = is_finite & (newton.promise <= at.limit.promise)
    is_near = is_level & (slopes <= at.limit.gradient).all()
    excess = jnp.maximum(jnp.sqrt(_ratio(newton.promise, at.goal.promise)), _ratio(slopes, at.goal.gradient).max())
    return Point(x, at, free, newton, is_finite, is_level, is_near, excess)
