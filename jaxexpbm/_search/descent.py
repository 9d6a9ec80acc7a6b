"""A descent by an optax optimiser, in reverse mode. It brings x close to a minimum, for the trust region to finish."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.sharding import vary_together, while_loop
from jaxexpbm._search import box as boxes
from jaxexpbm._search.box import Box
from jaxexpbm._search.quadratics import norm

_SHORTER = 0.3
_MAX_BACKTRACKS = 30  # which reaches rounding
_SUFFICIENT = 1e-4  # Armijo's share of the promised decrease
_ROUNDINGS = 30  # by which a value may rise and still count as no worse
# The optimiser has stalled if its gradient has not fallen by a tenth in so many steps.
_PATIENCE = 200
_FALL = 0.9


class Objective(Protocol):
    def value(self, x: Array) -> Array: ...

    def rounding(self, value: Array) -> Array: ...


class Iterate(NamedTuple):
    x: Array
    value: Array
    gradient: Array

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.gradient).all()

    def improves_on(self, old: "Iterate", rounding: Array) -> Array:
        """Armijo's test. Where rounding hides the decrease, the slopes at both ends decide (Hager and Zhang, 2005)."""
        step = self.x - old.x
        promise = -(old.gradient * step).sum()
        has_fallen = self.value < old.value - _SUFFICIENT * promise - rounding
        has_not_overshot = (self.gradient * step).sum() <= (1 - 2 * _SUFFICIENT) * promise
        return (promise > 0) & (has_fallen | (has_not_overshot & (self.value <= old.value + _ROUNDINGS * rounding)))


class Optimizer(Protocol):
    def init(self, x: Array) -> Any: ...

    def update(self, state: Any, at: Iterate, function: Callable[[Array], Array]) -> tuple[Array, Any]:
        """The step and the new state. A line search may call `function`."""


class Survey(NamedTuple):
    """What the objective tells about itself at the start."""

    point: Iterate
    scale: Array  # the inverse of each parameter's effect, which makes the entries of the gradient comparable
    close: Array  # the length of the scaled gradient at which the descent may stop
    user_unit: Array  # x over this is in the user's own units


class Progress(NamedTuple):
    survey: Survey
    point: Iterate
    best: Iterate  # an optimiser may overshoot
    optimizer_state: Any
    steps: Array
    failures: Array  # of consecutive steps
    mark: Array  # the length of the scaled gradient when it last fell
    idle: Array  # steps since then


class _Backtracking(NamedTuple):
    point: Iterate
    step: Array
    tries: Array
    is_accepted: Array


def _is_lbfgs(optimizer: Optimizer, x: Array) -> bool:
    def is_memory(node: Any) -> bool:
        return isinstance(node, optax.ScaleByLBFGSState)

    return any(map(is_memory, jax.tree.leaves(jax.eval_shape(optimizer.init, x), is_leaf=is_memory)))


def _unit(optimizer: Optimizer, survey: Survey) -> Array:
    """The optimiser sees x over this. L-BFGS has no step size for the user to set, so it gets units that suit it.

    They mend only gross differences, since the slopes at the start say little about those at the end.
    """
    if not _is_lbfgs(optimizer, survey.point.x):
        return survey.user_unit
    return survey.scale / jnp.clip(survey.scale / jnp.median(survey.scale), 0.1, 10)


def _fresh(optimizer: Optimizer, survey: Survey, x: Array) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), optimizer.init(x / _unit(optimizer, survey)))


def _free_gradient(box: Box | None, point: Iterate) -> Array:
    return where(boxes.is_free(box, point.x, point.gradient), point.gradient, 0)


def _steepness(box: Box | None, survey: Survey, point: Iterate) -> Array:
    return norm(survey.scale * _free_gradient(box, point))


def begin(optimizer: Optimizer, survey: Survey, box: Box | None) -> Progress:
    first, zero = survey.point, jnp.int32(0)
    fresh = _fresh(optimizer, survey, first.x)
    return vary_together(Progress(survey, first, first, fresh, zero, zero, _steepness(box, survey, first), zero))


def is_running(state: Progress, box: Box | None, max_steps: Array) -> Array:
    is_far = _steepness(box, state.survey, state.point) > state.survey.close
    return is_far & (state.steps < max_steps) & (state.failures < 2) & (state.idle < _PATIENCE)


def advance(objective: Objective, optimizer: Optimizer, box: Box | None, max_steps: Array, state: Progress) -> Progress:
    """Go on until the descent is close, has stalled, or has taken `max_steps`. A step into NaN is shortened."""
    survey = state.survey
    unit, fresh = _unit(optimizer, survey), _fresh(optimizer, survey, survey.point.x)
    # L-BFGS must go downhill. Other optimisers may overshoot.
    may_climb = not _is_lbfgs(optimizer, state.point.x)

    def backtrack(old: Iterate, step: Array) -> _Backtracking:
        def attempt(search: _Backtracking) -> _Backtracking:
            x = boxes.clip(box, old.x + search.step)
            new = Iterate(x, *jax.value_and_grad(objective.value)(x))
            is_accepted = new.is_finite & (new.improves_on(old, objective.rounding(old.value)) | may_climb)
            return _Backtracking(new, _SHORTER * search.step, search.tries + 1, is_accepted)

        def goes_on(search: _Backtracking) -> Array:
            return is_usable & ~search.is_accepted & (search.tries < _MAX_BACKTRACKS)

        is_usable = jnp.isfinite(step).all() & (((step * old.gradient).sum() < 0) | may_climb)
        return while_loop(goes_on, attempt, _Backtracking(old, step, jnp.int32(0), jnp.asarray(False)))

    def one_step(state: Progress) -> Progress:
        old = state.point
        free = boxes.is_free(box, old.x, old.gradient)

        def value(v: Array) -> Array:
            return objective.value(boxes.clip(box, where(free, v * unit, old.x)))

        seen = Iterate(old.x / unit, old.value, _free_gradient(box, old) * unit)
        step, optimizer_state = optimizer.update(state.optimizer_state, seen, value)
        found = backtrack(old, where(free, step * unit, 0))
        # After a failure the optimiser starts afresh from where it was.
        point, optimizer_state = optax.tree.where(found.is_accepted, (found.point, optimizer_state), (old, fresh))
        steepness = _steepness(box, survey, point)
        has_fallen = steepness < _FALL * state.mark
        return Progress(
            survey=survey,
            point=point,
            best=optax.tree.where(point.value <= state.best.value + objective.rounding(point.value), point, state.best),
            optimizer_state=optimizer_state,
            steps=state.steps + 1,
            failures=where(found.is_accepted, np.int32(0), state.failures + 1),
            mark=where(has_fallen, steepness, state.mark),
            idle=where(has_fallen, np.int32(0), state.idle + 1),
        )

    return while_loop(lambda state: is_running(state, box, max_steps), one_step, state)
