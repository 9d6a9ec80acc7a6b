"""The step that lowers a quadratic model within a trust region and within a box."""

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._search import box as boxes
from jaxexpbm._search.box import Box
from jaxexpbm._search.faces import Face, across_faces
from jaxexpbm._search.matrix_free import Plane
from jaxexpbm._search.points import Point
from jaxexpbm._search.regions import Region


def propose(best: Point, box: Box | None, region: Region, is_wanted: Array) -> tuple[Array, Array]:
    """The next point to try, and the decrease that the model promises there. If it is not wanted, it costs nothing."""
    x, free, model, newton = best.x, best.free, best.expansion.model, best.newton
    if isinstance(model, Plane):
        step, promise = model.dogleg(region.radius, region.scale)
        # The second leg may end on a bound, which x + (bound - x) can miss by rounding.
        return boxes.snapped(box, x, step), promise

    inward = jnp.ones_like(x) if box is None else where(box.upper - x < x - box.lower, -region.scale, region.scale)

    def damped(origin: Array, free: Array) -> Array:
        return model.spectrum(origin, free, region.scale).lowest_within(region.radius, inward)

    fits = (region.length(newton.step) <= region.radius) & ~boxes.excludes(box, x + newton.step).any()
    is_final = (fits & ~newton.curves_down) | ~is_wanted
    first = Face(where(is_final, x + newton.step, x), free, is_final)
    point = across_faces(x, box, first, damped, model.change)
    return point, -model.change(point - x)
