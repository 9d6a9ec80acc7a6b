"""The one optimiser loop: Newton steps with backtracking, and implicit derivatives."""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.programs import in_any_member
from jaxexpbm._engine.sharding import vary_like
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._numerics.special import epsilon, nan_unless, smallest

_SHORTER = 0.3
_BACKTRACKS = 30  # which reaches rounding
_SUFFICIENT = 1e-4  # Armijo's share of the promised decrease


class Minimum(NamedTuple):
    x: Array
    value: Array
    curvature: Array
    converged: Array
    steps: Array
    # The rows at x and their Jacobian, so that no caller need compile them again. The Jacobian has no derivative.
    rows: Array
    slopes: Array


def _with_jacobian(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """In forward mode, where a row that is not finite leaves the others alone."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


@dataclass(frozen=True)
class _Objective:
    """A weighted sum over rows. Its methods take x, the weights, and all else that the rows depend on."""

    rows: Callable[..., Array]
    least_squares: bool
    axis_name: Hashable | None

    def value(self, x: Array, weights: Array, *closed: Array) -> Array:
        sample = Sample(weights, self.axis_name)
        terms = sample.harmless(self.rows(x, *closed))
        return sample.total(terms * terms / 2 if self.least_squares else terms)

    def expand(self, x: Array, weights: Array, *closed: Array) -> tuple[Array, ...]:
        """The value, the gradient, and the Hessian or the Gauss-Newton matrix; then the rows and their Jacobian."""
        sample = Sample(weights, self.axis_name)
        first_order = functools.partial(_with_jacobian, lambda x: self.rows(x, *closed))
        if self.least_squares:
            rows, jacobian = first_order(x)
            residuals, slopes = sample.harmless(rows), sample.harmless(jacobian)
            parts = residuals * residuals / 2, residuals[:, None] * slopes, slopes[:, :, None] * slopes[:, None, :]
        else:
            (rows, jacobian), (_, bends) = _with_jacobian(first_order, x)
            parts = rows, jacobian, bends
        return *map(sample.total, parts), rows, jacobian

    def gradient(self, x: Array, *given: Array) -> Array:
        return jax.jacfwd(self.value)(x, *given)

    def curvature(self, x: Array, *given: Array) -> Array:
        return self.expand(x, *given)[2]

    def tangent_of_x(self, x: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
        """By the implicit function theorem, and NaN where the search did not converge."""
        converged, *given = args
        shift = rules.pushforward(functools.partial(self.gradient, x), given, tangents[1:])
        return nan_unless(converged, -jnp.linalg.solve(jax.jacfwd(self.gradient)(x, *given), shift))


def spectrum(curvature: Array) -> tuple[Array, Array, Array]:
    """Scales that give the matrix a unit diagonal, and its eigenvalues and eigenvectors after that scaling."""
    diagonal = lax.stop_gradient(abs(jnp.diagonal(curvature)))
    scale = where(diagonal > smallest(diagonal), diagonal, 1) ** -0.5
    values, vectors = jnp.linalg.eigh(curvature * jnp.outer(scale, scale))
    return scale, values, vectors


def _newton_direction(gradient: Array, curvature: Array) -> Array:
    """The Newton step, made to point downhill where the curvature is negative or nearly singular."""
    scale, values, vectors = spectrum(curvature)
    values = jnp.maximum(abs(values), 100 * epsilon(values))
    return -scale * matmul(vectors, matmul(scale * gradient, vectors) / values)


class _State(NamedTuple):
    best: Minimum
    step: Array  # from the best point to the next one to try
    promise: Array  # the decrease that the gradient promises for that step
    backtracks: Array
    stop: Array


def _search(objective: _Objective, start: Array, given: Sequence[Array], max_steps: int, longest: float) -> Minimum:
    """Each pass expands the objective at one point, and accepts it or shortens the step.

    optax's line search would compile the objective a second time, and `shard_map` rejects its loop.
    """
    eps = epsilon(start)

    def noise(value: Array) -> Array | float:
        """The rounding error of the objective: a smaller decrease cannot be seen."""
        return 10 * eps * (value + 3 * jnp.sqrt(value) + 100 * eps if objective.least_squares else 1)

    def try_step(state: _State) -> _State:
        best = state.best
        x = best.x + state.step
        value, gradient, curvature, *rows = objective.expand(x, *given)
        direction = _newton_direction(gradient, curvature)
        decrement = -(direction * gradient).sum()
        converged = (decrement <= noise(value)) & jnp.isfinite(value)
        here = Minimum(x, value, curvature, converged, best.steps + 1, *rows)
        length = jnp.minimum(1, longest / abs(direction).max())
        stop = ~(decrement > noise(value)) | (here.steps >= max_steps)
        accepted = _State(here, length * direction, length * decrement, 0 * state.backtracks, stop)

        backtracks = state.backtracks + 1
        shortened = _State(best, _SHORTER * state.step, _SHORTER * state.promise, backtracks, backtracks > _BACKTRACKS)
        slack = 30 * (noise(best.value) + eps * abs(best.value))
        is_better = (best.steps < 0) | (value <= best.value - _SUFFICIENT * state.promise + slack)
        # Under `vmap` the loop goes on for the other searches.
        return optax.tree.where(state.stop, state, optax.tree.where(is_better, accepted, shortened))

    value, rows = jax.eval_shape(lambda: (objective.value(start, *given), objective.rows(start, *given[1:])))
    start, no, none = vary_like((start, jnp.asarray(False), jnp.int32(0)), value)
    no_rows = vary_like(jnp.zeros_like(rows), rows)
    nowhere = Minimum(start, start[0], jnp.outer(start, start), no, none - 1, no_rows, no_rows[:, None] * start[None])
    first = _State(nowhere, 0 * start, 0 * start[0], none, no)
    return lax.while_loop(lambda state: in_any_member(~state.stop), try_step, first).best


def minimise(
    rows: Callable[[Array], Array],
    start: Array,
    sample: Sample,
    *,
    least_squares: bool,
    max_steps: int,
    longest_step: float = jnp.inf,
) -> Minimum:
    """Minimise the weighted sum of `rows(x)`, or of half their squares. The weights should make it of size 1 at most.

    It has converged when the decrease that a Newton step promises is lost in rounding. A NaN value marks
    a point as out of bounds. The result is differentiable in the weights and in whatever `rows` closes over.
    """
    start = lax.stop_gradient(start)
    explicit, closed = rules.hoisted(rows, start)
    objective = _Objective(explicit, least_squares, sample.axis_name)
    given = [sample.weights, *closed]
    found = _search(objective, start, lax.stop_gradient(given), max_steps, longest_step)
    x = rules.with_tangent(objective.tangent_of_x, found.x, found.converged, *given)
    return found._replace(
        x=x,
        value=rules.as_value_of(objective.value, found.value, x, *given),
        rows=rules.as_value_of(explicit, found.rows, x, *closed),
        curvature=rules.as_value_of(objective.curvature, found.curvature, x, *given),
    )
