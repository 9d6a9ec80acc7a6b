"""The one way to a minimum, for every fit: the search, and the derivatives of its result."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import where
from jaxexpbm._fitting import bounds, descent, newton
from jaxexpbm._fitting.bounds import Box
from jaxexpbm._fitting.curvature import inverse_root, restricted
from jaxexpbm._fitting.descent import Optimizer
from jaxexpbm._fitting.objectives import Likelihood, Objective, is_large
from jaxexpbm._numerics.special import nan_unless


class Minimum(NamedTuple):
    x: Array
    value: Array
    rows: Array
    curvature: Array  # the Hessian of a likelihood; for least squares as in `newton.Iterate`, and without a derivative
    response: Array | None  # as in `objectives.Expansion`, and without a derivative
    converged: Array
    steps: Array


def _tangent_of_minimum(structure: Any, x: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    """By the implicit function theorem, and NaN where the search did not converge.

    A parameter on a bound moves with that bound, and one that the objective ignores does not move. The others keep
    their gradient at 0.
    """
    objective, box, converged = jax.tree.unflatten(structure, args)
    hessian = objective.hessian(x)
    free = bounds.is_inside(box, x) & (hessian != 0).any(0)

    def conditions(*args: Array) -> Array:
        """What is 0 at the minimum, with the parameters that are not free already in their places."""
        objective, box, _ = jax.tree.unflatten(structure, args)
        placed = x if box is None else where(x == box.lower, box.lower, where(x == box.upper, box.upper, x))
        return where(free, objective.gradient(placed), x - placed)

    matrix = restricted(hessian, free)
    scale = inverse_root(jnp.diagonal(matrix))
    shift = scale * rules.pushforward(conditions, args, tangents)
    return nan_unless(converged, -scale * jnp.linalg.solve(matrix * scale[:, None] * scale[None], shift))


def _as_value_of(function: Callable[[Objective, Array], Array], value: Array, objective: Objective, x: Array) -> Array:
    """A value from the search, with the derivatives of `function(objective, x)`."""
    leaves, structure = jax.tree.flatten((objective, x))
    return rules.as_value_of(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), value, *leaves)


def minimise(
    objective: Objective,
    start: Array,
    *,
    max_steps: Array | int,
    box: Box | None = None,
    optimizer: Optimizer | None = None,
    longest_step: float = jnp.inf,
) -> Minimum:
    """The minimum, differentiable in the objective's leaves and in the box. A NaN marks a point as out of reach.

    Inside `shard_map`, the start must vary over every mesh axis that the result varies over.
    """
    objective = jax.tree.map(jnp.asarray, objective)
    fixed_objective, fixed_box, start = lax.stop_gradient((objective, box, start))
    first_steps: Array | int = 0
    if optimizer is not None:
        start, first_steps = descent.descend(fixed_objective, start, fixed_box, optimizer, max_steps)
    elif is_large(len(objective.sample.weights), len(start)):
        # L-BFGS crawls along a narrow valley, so half of the steps are kept for Newton's method.
        start, first_steps = descent.descend(fixed_objective, start, fixed_box, descent.LBFGS, max_steps // 2)
    best, converged, steps = newton.search(fixed_objective, start, fixed_box, max_steps - first_steps, longest_step)

    leaves, structure = jax.tree.flatten((objective, box, converged))
    x = rules.with_tangent(lambda *at: _tangent_of_minimum(structure, *at), best.point.x, *leaves)
    kind = type(objective)
    curvature = best.curvature
    return Minimum(
        x=x,
        value=_as_value_of(kind.value, best.point.value, objective, x),
        rows=_as_value_of(kind.rows, best.rows, objective, x),
        curvature=_as_value_of(kind.hessian, curvature, objective, x) if kind is Likelihood else curvature,
        response=best.response,
        converged=converged,
        steps=first_steps + steps,
    )
