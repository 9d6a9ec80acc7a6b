"""Newton's method, or Gauss-Newton, with backtracking and bounds. Every fit ends here, by one stopping rule.

A point is near a minimum if it meets the objective's limits: the decrease that Newton's step promises is lost in
rounding, and so is the gradient of each free parameter. From there the search goes on to the objective's goals, or
until it no longer gains. See Nocedal and Wright, Numerical Optimization, chapters 3, 10 and 16.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import in_any_member
from jaxexpbm._engine.sharding import vary_like, while_loop
from jaxexpbm._fitting import bounds
from jaxexpbm._fitting.bounds import Box
from jaxexpbm._fitting.curvature import Curvature
from jaxexpbm._fitting.objectives import Expansion, Likelihood, Objective
from jaxexpbm._numerics.special import by_type

SHORTER = 0.3
MAX_BACKTRACKS = 30  # which reaches rounding
_SUFFICIENT = 1e-4  # Armijo's share of the promised decrease
_ROUNDINGS = 30  # by which a value may rise and still count as no worse
_MAX_FLAT_STEPS = 5


class Point(NamedTuple):
    """A point that a search has tried."""

    x: Array
    value: Array
    gradient: Array

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()

    def is_no_worse_than(self, old: "Point", objective: Objective) -> Array:
        return self.value <= old.value + _ROUNDINGS * objective.rounding(old.value)

    def improves_on(self, old: "Point", objective: Objective) -> Array:
        """Armijo's test. Where rounding hides the decrease, the slopes at both ends decide (Hager and Zhang, 2005)."""
        step = self.x - old.x
        promise = -(old.gradient * step).sum()
        has_fallen = self.value < old.value - _SUFFICIENT * promise - objective.rounding(old.value)
        has_not_overshot = (self.gradient * step).sum() <= (1 - 2 * _SUFFICIENT) * promise
        return has_fallen | (has_not_overshot & self.is_no_worse_than(old, objective))


class Iterate(NamedTuple):
    """A point, with what its expansion says. The last three fields spare a caller from compiling them again."""

    point: Point
    target: Array  # where Newton's step leads
    is_level: Array  # the promised decrease is within its limit
    is_near: Array  # and so is the gradient
    meets_decrease_goal: Array
    excess: Array  # the largest ratio of the decrease or of a gradient to its goal
    log_determinant: Array  # of the curvature of a likelihood, and 0 for least squares
    rows: Array
    curvature: Array  # the matrix, or its diagonal if it is too large
    response: Array | None


class _NewtonState(NamedTuple):
    best: Iterate
    trial: Array  # the next x to try
    steps: Array
    backtracks: Array
    flat_steps: Array  # near a minimum, without a settled curvature
    converged: Array
    stop: Array


class _Face(NamedTuple):
    """A stage in the search for the minimum of a quadratic over a box."""

    x: Array
    free: Array
    step: Array  # Newton's, in the free parameters


def _target_in_box(x: Array, gradient: Array, curvature: Any, free: Array, box: Box) -> Array:
    """While Newton's step leaves the box, put some parameters on their bounds, and solve for the others again."""
    first_step = -curvature.solve(gradient, free)
    curvature = curvature.made_positive(free)

    def quadratic(point: Array) -> Array:
        return ((point - x) * (gradient + curvature.times(point - x) / 2)).sum()

    def next_face(face: _Face) -> _Face:
        projected = box.clip(face.x + face.step)
        leaves = box.excludes(face.x + face.step)
        share = where(leaves, (projected - face.x) / face.step, 1)
        leaves_first = leaves & (share == share.min())
        at_first_bound = where(leaves_first, projected, box.clip(face.x + share.min() * face.step))
        # Going to the first bound is always downhill. Projecting often is, and settles many parameters at once.
        projects = quadratic(projected) <= quadratic(at_first_bound)
        point = where(projects, projected, at_first_bound)
        free = face.free & ~where(projects, leaves, leaves_first)
        return _Face(point, free, -curvature.solve(gradient + curvature.times(point - x), free))

    def leaves_box(face: _Face) -> Array:
        return (box.excludes(face.x + face.step) & face.free).any() & jnp.isfinite(face.step).all()

    last = while_loop(leaves_box, next_face, _Face(x, free, first_step))
    return last.x + last.step


def _ratio(value: Array, goal: Array | float) -> Array:
    return where(value <= 0, 0, value / goal)


def _visit(objective: Objective, box: Box | None, x: Array) -> Iterate:
    at: Expansion = objective.expand(x)
    is_ignored = (at.gradient == 0) & (at.curvature.diagonal == 0)
    free = bounds.is_free(box, x, at.gradient) & ~is_ignored
    if box is None:
        target = x - at.curvature.solve(at.gradient, free)
    else:
        target = _target_in_box(x, at.gradient, at.curvature, free, box)
    decrease = (at.gradient * (x - target)).sum()
    slopes = where(free, abs(at.gradient), 0)
    point = Point(x, at.value, at.gradient)
    is_level = point.is_finite & (decrease <= at.tolerances.decrease_limit)
    decrease_excess = jnp.sqrt(_ratio(decrease, at.tolerances.decrease_goal))
    dense = at.curvature if isinstance(at.curvature, Curvature) else None
    return Iterate(
        point=point,
        target=target,
        is_level=is_level,
        is_near=is_level & (slopes <= at.tolerances.gradient_limit).all(),
        meets_decrease_goal=decrease_excess <= 1,
        excess=jnp.maximum(decrease_excess, _ratio(slopes, at.tolerances.gradient_goal).max()),
        log_determinant=dense.log_determinant(free) if dense and isinstance(objective, Likelihood) else 0 * at.value,
        rows=at.rows,
        curvature=dense.matrix if dense else at.curvature.diagonal,
        response=at.response,
    )


def search(
    objective: Objective, start: Array, box: Box | None, max_steps: Array | int, longest_step: float
) -> tuple[Iterate, Array, Array]:
    """The best point, whether it is a minimum, and the number of steps.

    Each pass expands the objective at one point, and accepts it or shortens the step. optax's line search would compile
    the objective a second time, and `shard_map` rejects its loop.
    """
    visit = jax.jit(lambda x: _visit(objective, box, x))

    def is_settled(state: _NewtonState, new: Iterate) -> Array:
        """A likelihood that only flattens out, with no maximum, loses much of its curvature at each full step."""
        if not isinstance(objective, Likelihood):
            return jnp.ones_like(state.stop)
        change = abs(new.log_determinant - state.best.log_determinant)
        return (state.steps >= 0) & (state.backtracks == 0) & (change < by_type(start, float64=0.01, float32=0.1))

    def accept(state: _NewtonState, new: Iterate) -> _NewtonState:
        steps = state.steps + 1
        is_last = steps >= max_steps
        has_stalled = state.best.is_near & ~(new.excess < state.best.excess / 2)
        is_done = (new.excess <= 1) | has_stalled | (is_last & new.meets_decrease_goal)
        settled = is_settled(state, new)
        converged = new.is_near & settled & is_done
        flat_steps = where(new.is_near & ~settled, state.flat_steps + 1, 0)
        is_lost = ~new.point.is_finite | jnp.isnan(new.target).any() | (flat_steps > _MAX_FLAT_STEPS)
        step = new.target - new.point.x
        length = abs(step).max()
        trial = where(length > longest_step, new.point.x + step * (longest_step / length), new.target)
        return _NewtonState(new, trial, steps, 0 * steps, flat_steps, converged, converged | is_last | is_lost)

    def shorten(state: _NewtonState) -> _NewtonState:
        x = state.best.point.x
        gives_up = state.backtracks >= MAX_BACKTRACKS
        return state._replace(trial=x + SHORTER * (state.trial - x), backtracks=state.backtracks + 1, stop=gives_up)

    def try_step(state: _NewtonState) -> _NewtonState:
        old = state.best
        new = visit(bounds.clip(box, state.trial))
        is_tie = new.is_level & (old.is_level | new.point.is_no_worse_than(old.point, objective))
        is_better = new.point.is_finite & (new.point.improves_on(old.point, objective) | is_tie)
        moved = optax.tree.where((state.steps < 0) | is_better, accept(state, new), shorten(state))
        # Under `vmap` the loop goes on for the other searches.
        return optax.tree.where(state.stop, state, moved)

    no, zero = vary_like((jnp.asarray(False), jnp.int32(0)), start)
    nowhere = jax.tree.map(lambda a: vary_like(jnp.zeros_like(a), a), jax.eval_shape(visit, start))
    first = _NewtonState(nowhere, start, zero - 1, zero, zero, no, no)
    last = lax.while_loop(lambda state: in_any_member(~state.stop), try_step, first)
    return last.best, last.converged, last.steps
