"""A search by an optax optimiser, in reverse mode. It brings x close to a minimum, and Newton's method ends the fit."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.lifting import fingerprint
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._fitting import bounds
from jaxexpbm._fitting.bounds import Box
from jaxexpbm._fitting.curvature import inverse_root, linearise
from jaxexpbm._fitting.newton import MAX_BACKTRACKS, SHORTER, Point
from jaxexpbm._fitting.objectives import Objective, Squares
from jaxexpbm._numerics.special import epsilon

_CLOSE = 1e-3  # the share of the scaled gradient that is left to Newton's method


@dataclass(frozen=True)
class Optimizer:
    """An optax transformation, which sees the parameters as the user's pytree. Two are equal if their keys are."""

    key: Hashable
    transformation: Any = field(compare=False)
    unravel: Callable[[Array], Any] = field(compare=False)

    def keyed(self, x: Array) -> "Optimizer":
        """Equal to another of the same operations, so that a new `optax.lbfgs()` compiles nothing."""
        return _keyed(self.transformation, self.unravel, jax.ShapeDtypeStruct(x.shape, x.dtype))

    def init(self, x: Array) -> Any:
        return self.transformation.init(self.unravel(x))

    def update(self, state: Any, at: Point, function: Callable[[Array], Array]) -> tuple[Array, Any]:
        """The step and the new state. A line search may call `function`."""
        gradient = self.unravel(at.gradient)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            step, new = optax.with_extra_args_support(self.transformation).update(
                gradient,
                state,
                self.unravel(at.x),
                value=at.value,
                grad=gradient,
                value_fn=lambda params: function(ravel_pytree(params)[0].astype(at.x.dtype)),
            )
            return ravel_pytree(step)[0].astype(at.x.dtype), optax.tree.cast_like(new, state)


@functools.lru_cache(32)
def _keyed(transformation: Any, unravel: Callable[[Array], Any], x: jax.ShapeDtypeStruct) -> Optimizer:
    optimizer = Optimizer(None, transformation, unravel)

    def first_step(x: Array) -> Any:
        return optimizer.update(optimizer.init(x), Point(x, x[0], x), jnp.sum)

    return Optimizer((unravel, fingerprint(first_step, x)), transformation, unravel)


# The backtracking below stands in for optax's line search, whose loop `shard_map` rejects.
LBFGS = Optimizer("L-BFGS", optax.lbfgs(linesearch=None), lambda x: x)


def _is_lbfgs(state: Any) -> bool:
    def is_memory(node: Any) -> bool:
        return isinstance(node, optax.ScaleByLBFGSState)

    return any(map(is_memory, jax.tree.leaves(state, is_leaf=is_memory)))


def _coarse(scale: Array) -> Array:
    """Scales that mend only gross differences of units. The slopes at the start say little about those at the end."""
    return scale / jnp.clip(scale / jnp.median(scale), 0.1, 10)


class _Backtracking(NamedTuple):
    point: Point
    step: Array
    tries: Array
    is_accepted: Array


class _Descent(NamedTuple):
    point: Point
    optimizer_state: Any
    steps: Array
    failures: Array  # of consecutive steps


def descend(
    objective: Objective, start: Array, box: Box | None, optimizer: Optimizer, max_steps: Array | int
) -> tuple[Array, Array]:
    """The last x, and the number of steps. A step to where the model is NaN is shortened."""
    rows, jacobian = linearise(objective.rows, start)
    scale = inverse_root(jacobian.gram(objective.sample.weights).diagonal)
    # L-BFGS has no step size for the user to set, so it works in the units that suit it. It must also go downhill.
    # Other optimisers work in the user's units, and may overshoot.
    is_lbfgs = _is_lbfgs(jax.eval_shape(optimizer.init, start))
    unit = _coarse(scale) if is_lbfgs else 1 / objective.unit
    fresh = jax.tree.map(jnp.asarray, optimizer.init(start / unit))

    def free_gradient(point: Point) -> Array:
        return where(bounds.is_free(box, point.x, point.gradient), point.gradient, 0)

    def backtrack(old: Point, step: Array) -> _Backtracking:
        def attempt(state: _Backtracking) -> _Backtracking:
            x = bounds.clip(box, old.x + state.step)
            new = Point(x, *jax.value_and_grad(objective.value)(x))
            is_downhill = ((x - old.x) * old.gradient).sum() < 0
            is_accepted = new.is_finite & ((is_downhill & new.improves_on(old, objective)) | (not is_lbfgs))
            return _Backtracking(new, SHORTER * state.step, state.tries + 1, is_accepted)

        is_usable = jnp.isfinite(step).all() & (((step * old.gradient).sum() < 0) | (not is_lbfgs))
        first = _Backtracking(old, step, jnp.int32(0), jnp.asarray(False))
        return while_loop(lambda state: is_usable & ~state.is_accepted & (state.tries < MAX_BACKTRACKS), attempt, first)

    def advance(state: _Descent) -> _Descent:
        old = state.point
        free = bounds.is_free(box, old.x, old.gradient)

        def value(v: Array) -> Array:
            return objective.value(bounds.clip(box, where(free, v * unit, old.x)))

        seen = Point(old.x / unit, old.value, free_gradient(old) * unit)
        step, optimizer_state = optimizer.update(state.optimizer_state, seen, value)
        found = backtrack(old, where(free, step * unit, 0))
        moved = _Descent(found.point, optimizer_state, state.steps + 1, 0 * state.failures)
        restarted = _Descent(old, fresh, state.steps + 1, state.failures + 1)
        return optax.tree.where(found.is_accepted, moved, restarted)

    def steepness(point: Point) -> Array:
        return jnp.linalg.norm(scale * free_gradient(point))

    value, slopes = jax.value_and_grad(objective.total)(rows)
    first = Point(start, value, jacobian.transposed_times(slopes))
    # The scaled gradient of a mean log-likelihood is of size 1 at most, and that of squares of the residuals' size.
    typical = jnp.sqrt(2 * value) if isinstance(objective, Squares) else 1
    close = _CLOSE * typical + 100 * epsilon(start)

    def goes_on(state: _Descent) -> Array:
        return (steepness(state.point) > close) & (state.steps < max_steps) & (state.failures < 2)

    last = while_loop(goes_on, advance, _Descent(first, fresh, jnp.int32(0), jnp.int32(0)))
    return last.point.x, last.steps
