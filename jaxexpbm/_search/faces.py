"""The minimum of a quadratic model over a box, by a walk over its faces."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._search import box as boxes
from jaxexpbm._search.box import Box


class Face(NamedTuple):
    """A stage of the walk over the faces of a box."""

    point: Array
    free: Array
    is_final: Array


def across_faces(
    x: Array, box: Box | None, first: Face, solve: Callable[[Array, Array], Array], change: Callable[[Array], Array]
) -> Array:
    """While the step leaves the box, put some parameters on their bounds, and solve for the others again.

    `solve(origin, free)` gives the step onward from x + origin, and `change` is the model. Each stage lowers the model.
    """

    def next_face(face: Face) -> Face:
        step = where(face.free, solve(face.point - x, face.free), 0)
        if box is None:
            return Face(face.point + step, face.free, jnp.ones_like(face.is_final))
        projected = boxes.clip(box, face.point + step)
        leaves = boxes.excludes(box, face.point + step) & face.free
        share = where(leaves, (projected - face.point) / step, 1)
        leaves_first = leaves & (share == share.min())
        at_first_bound = where(leaves_first, projected, boxes.clip(box, face.point + share.min() * step))
        # Going to the first bound is always downhill. Projecting often is, and settles many parameters at once.
        projects = change(projected - x) <= change(at_first_bound - x)
        stopped = where(projects, leaves, leaves_first)
        return Face(where(projects, projected, at_first_bound), face.free & ~stopped, ~stopped.any())

    return while_loop(lambda face: ~face.is_final, next_face, first).point
