"""The one way to a minimum, for every fit: the stages of the search, and the derivatives of its result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import absorbing, rules
from jaxexpbm._engine.forms import where
from jaxexpbm._estimation.objectives import Objective, is_large
from jaxexpbm._estimation.optimizers import LBFGS, Optimizer
from jaxexpbm._numerics.special import nan_unless
from jaxexpbm._search import box as boxes
from jaxexpbm._search import descent, trust_region
from jaxexpbm._search.points import Expansion
from jaxexpbm._search.quadratics import restricted, scale_of
from jaxexpbm._search.state import Limits, State
from jaxexpbm._search.status import NOBODY, Status, first_index, first_that_holds


class Problem(NamedTuple):
    """A pytree. Inside `shard_map`, the start must vary over every mesh axis that the result varies over."""

    objective: Objective
    start: Array
    limits: Limits
    bad_row: Array | int = NOBODY  # the first row whose data make the objective NaN


class Minimum(NamedTuple):
    """Where a search ended. x, the value and the rows have derivatives."""

    x: Array
    value: Array
    rows: Array
    expansion: Expansion
    is_inside: Array  # for each parameter, whether no bound holds it
    is_regular: Array  # the curvature does not vanish there, as it does at the minimum of x^4
    status: Array
    culprit: Array  # the parameter that the status is about; for bad data, the row
    steps: Array

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    def failing(self, condition: Array, status: Array | int, culprit: Array | int) -> "Minimum":
        """With another status where the condition holds."""
        return self._replace(
            status=first_that_holds((condition, status), otherwise=self.status),
            culprit=first_that_holds((condition, culprit), otherwise=self.culprit),
        )


class Descent(NamedTuple):
    """The first stage of a search that has an optimiser, or is large."""

    optimizer: Optimizer
    kept_back: int  # one step in so many is left to the trust region

    @classmethod
    def of(cls, optimizer: Optimizer | None, rows: int, parameters: int) -> "Descent | None":
        if optimizer is not None:
            return cls(optimizer, 10)
        # L-BFGS crawls along a narrow valley, so it gets half of the steps.
        return cls(LBFGS, 2) if is_large(rows, parameters) else None

    def begin(self, problem: Problem) -> descent.Progress:
        return descent.begin(self.optimizer, problem.objective.survey(problem.start), problem.limits.box)

    def _max_steps(self, problem: Problem) -> Array:
        return problem.limits.max_steps - problem.limits.max_steps // self.kept_back

    def advance(self, problem: Problem, state: descent.Progress, steps: Array | None = None) -> descent.Progress:
        last = self._max_steps(problem) if steps is None else jnp.minimum(self._max_steps(problem), state.steps + steps)
        return descent.advance(problem.objective, self.optimizer, problem.limits.box, last, state)

    def is_running(self, problem: Problem, state: descent.Progress) -> Array:
        return descent.is_running(state, problem.limits.box, self._max_steps(problem))


def begin(problem: Problem) -> State:
    box = problem.limits.box
    return trust_region.begin(functools.partial(problem.objective.expand, box), problem.start, box)


def advance(problem: Problem, state: State, passes: Array | None = None) -> State:
    expand = functools.partial(problem.objective.expand, problem.limits.box)
    return trust_region.advance(expand, problem.limits, state, passes)


def _tangent_of_minimum(structure: Any, x: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    """By the implicit function theorem, and NaN where the search did not converge.

    A parameter on a bound moves with that bound, and one that the objective ignores does not move. The others keep
    their gradient at 0.
    """
    objective, _, is_inside, converged = jax.tree.unflatten(structure, args)
    hessian = objective.hessian(x)
    free = is_inside & (hessian != 0).any(0)

    def conditions(*args: Array) -> Array:
        """What is 0 at the minimum, with the parameters that are not free already in their places."""
        objective, box, *_ = jax.tree.unflatten(structure, args)
        placed = x if box is None else where(x == box.lower, box.lower, where(x == box.upper, box.upper, x))
        return where(free, objective.gradient(placed), x - placed)

    matrix = restricted(hessian, free)
    scale = scale_of(jnp.sqrt(abs(jnp.diagonal(matrix))))
    shift = scale * rules.pushforward(conditions, args, tangents)
    step = -scale * jnp.linalg.solve(matrix * scale[:, None] * scale[None], shift)
    return absorbing.times(step, nan_unless(converged, jnp.ones_like(x)))


def as_value_of(function: Callable[[Any, Array], Array], value: Array, objective: Objective, x: Array) -> Array:
    """A value from the search, with the derivatives of `function(objective, x)`."""
    leaves, structure = jax.tree.flatten((objective, x))
    return rules.as_value_of(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), value, *leaves)


def minimum_of(problem: Problem, state: State) -> Minimum:
    """The end of a search, differentiable in the objective's leaves and in the box."""
    objective, box, best = problem.objective, problem.limits.box, state.best
    is_inside = boxes.is_inside(box, best.x) & best.free
    leaves, structure = jax.tree.flatten((objective, box, is_inside, state.status == Status.CONVERGED.value))
    x = rules.with_tangent(functools.partial(_tangent_of_minimum, structure), best.x, *leaves)
    kind, rows = type(objective), best.expansion.extras.rows
    undefined_row = first_index(~jnp.isfinite(rows) & (objective.sample.weights > 0))
    bad_row = first_that_holds((problem.bad_row != NOBODY, problem.bad_row), otherwise=undefined_row)
    return Minimum(
        x=x,
        value=as_value_of(kind.value, best.expansion.value, objective, x),
        rows=as_value_of(kind.rows, rows, objective, x),
        expansion=best.expansion,
        is_inside=is_inside,
        is_regular=state.is_settled,
        status=state.status,
        culprit=where(state.status == Status.BAD_DATA.value, bad_row, state.culprit),
        steps=state.counts.steps,
    )


def minimise(problem: Problem, first: Descent | None = None) -> Minimum:
    """The whole search, as part of one program. A NaN marks a point as out of reach."""
    problem = problem._replace(objective=jax.tree.map(jnp.asarray, problem.objective))
    fixed = lax.stop_gradient(problem)
    state = begin(fixed)
    if first is not None:
        descended = first.advance(fixed, first.begin(fixed))
        state = trust_region.starting_from(state, descended.best.x, descended.steps)
    return minimum_of(problem, advance(fixed, state))
