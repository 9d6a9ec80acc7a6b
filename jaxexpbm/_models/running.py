"""What `calibrate` and `fit_model` share: a user's parameters as one vector, and the running of a user's model."""

import functools
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxexpbm._calls.arguments import common_dtype
from jaxexpbm._calls.conversion import as_array
from jaxexpbm._engine.forms import power_of_two, where
from jaxexpbm._engine.isolation import as_member
from jaxexpbm._engine.lifting import Lifted, lift
from jaxexpbm._engine.programs import Effort, is_eager, is_readable, is_traced, limited_to
from jaxexpbm._engine.sharding import replicated, vary_like
from jaxexpbm._estimation.objectives import Objective, is_large
from jaxexpbm._estimation.optimise import Descent, Minimum, Problem, minimise
from jaxexpbm._estimation.optimizers import Optimizer, frozen_by, read_optimizer
from jaxexpbm._estimation.sample import Sample
from jaxexpbm._models.bounds import read_bounds
from jaxexpbm._models.repairs import repaired
from jaxexpbm._models.stepwise import Outcome, Stepwise
from jaxexpbm._numerics.special import epsilon
from jaxexpbm._search.box import Box, clip, excludes
from jaxexpbm._search.state import Limits
from jaxexpbm._search.status import Status

_KEPT_SEARCHES = 32  # formulas whose compiled search is kept
_STEPS = 200
_OPTAX_STEPS = 10_000
_TINY_START = 1e-5  # one below this may only stand for 0, and then says nothing of its parameter's size
# A NaN of the fast path, or a jump where the user's code has swallowed one, can end a search in these ways.
_MAY_NEED_SLOW_METHODS = (Status.EDGE, Status.BAD_DATA, Status.NO_PROGRESS)


class Start(NamedTuple):
    """Where a search begins, and its limits. The model is never evaluated outside the box."""

    x: Array
    box: Box | None
    is_valid: Array | bool  # False for bounds whose fault Python could not see
    max_steps: Any
    unit: Array  # the size that is taken to be natural for each parameter

    def problem(self, objective: Objective, bad_row: Array) -> Problem:
        """For an objective in this `unit`."""
        box = jax.tree.map(lambda end: end / self.unit, self.box)
        return Problem(objective, self.x / self.unit, Limits(box, self.max_steps), bad_row)


def _holding(is_held: Array, x: Array, box: Box | None) -> Box | None:
    if is_readable(is_held) and not is_held.any():
        return box
    lower, upper = (-jnp.inf, jnp.inf) if box is None else box
    return Box(where(is_held, x, lower), where(is_held, x, upper))


class Setup(NamedTuple):
    """A user's arguments, read."""

    start: Start
    unravel: Callable[[Array], Any]
    optimizer: Optimizer | None

    @classmethod
    def read(cls, params: Any, data: Sequence[Any], bounds: Any, optimizer: Any, max_steps: Any) -> "Setup":
        """The parameters take the floating type that they share with the data."""
        params = jax.tree.map(functools.partial(as_array, "params"), params)
        leaves = jax.tree.leaves(params)
        if not sum(map(np.size, leaves)):
            raise ValueError("params holds no number to fit.")
        dtype = common_dtype(*data, *leaves)
        box = read_bounds(bounds, params, dtype)
        x, unravel = ravel_pytree(jax.tree.map(lambda leaf: replicated(jnp.asarray(leaf, dtype)), params))
        is_valid = (
            True if box is None else ((box.lower == box.upper) | (box.lower < box.upper) & ~excludes(box, x)).all()
        )
        if max_steps is None:
            max_steps = _STEPS if optimizer is None else _OPTAX_STEPS
        max_steps = max_steps.astype(np.int32) if isinstance(max_steps, Array) else np.int32(min(max_steps, 2**31 - 1))
        x, optimizer = clip(box, x), read_optimizer(optimizer, unravel)
        if optimizer is not None:
            optimizer = optimizer.keyed(x) if is_eager() else optimizer
            box = _holding(frozen_by(optimizer, jnp.ones(x.shape, x.dtype), max_steps), x, box)
        return cls(Start(x, box, is_valid, max_steps, power_of_two(x)), unravel, optimizer)

    @property
    def params(self) -> Any:
        return self.unravel(self.start.x)


class Fit(Hashable, Protocol):
    """A kind of fit, with its static options. Equal ones share their compiled programs."""

    @property
    def order(self) -> int:
        """Of the derivatives that the search takes."""

    @property
    def reverse(self) -> bool:
        """Whether it takes them in reverse mode."""

    def pose(
        self, formula: Lifted, numbers: list, start: Start, weights: Array, defined: Array, *data: Any
    ) -> tuple[Problem, Any]:
        """The problem, and notes for `report`. `defined` tells the rows that are finite at the start."""

    def report(self, problem: Problem, found: Minimum, notes: Any, *options: Any) -> tuple[Any, Array]:
        """The result, with vectors for its parameters; and the model's rows there."""


@functools.lru_cache(_KEPT_SEARCHES)
def _compiled(fit: Fit, formula: Lifted, first: Descent | None, effort: Effort) -> Stepwise:
    return Stepwise(functools.partial(fit.pose, formula), fit.report, first, effort)


def _stands(outcome: Outcome, model: Callable[[Array], list[Array]], first_rows: Array, defined: Array) -> bool:
    """Whether a search without the slow methods found what one with them would.

    A user's code can turn the fast path's NaN into a number. So the rows are held against the model itself, which
    takes any method that it needs.
    """
    status = int(outcome.result.status)
    if status in _MAY_NEED_SLOW_METHODS or (status != Status.CONVERGED and outcome.met_nan):
        return False
    with warnings.catch_warnings(action="ignore"):
        true = np.asarray(model(outcome.result.params)[0])
        found, first = np.asarray(outcome.rows), np.asarray(first_rows)
        size = abs(true) + abs(first) + np.nanmedian(abs(true))
        agrees = (abs(found - true) <= epsilon(outcome.rows) ** 0.5 * size) | ~(np.isfinite(found) | np.isfinite(true))
    return bool((agrees | ~np.asarray(defined)).all())


def run(
    fit: Fit,
    model: Callable[[Array], list[Array]],
    setup: Setup,
    *data: Any,
    weights: Array,
    first_rows: Array,
    is_weighted: bool,
    progress: bool,
    options: tuple = (),
) -> Any:
    """The fit's result. Outside `jit`, one formula is compiled once, and at first without its slow methods.

    Args:
        fit: Poses the problem and reports its minimum.
        model: From the parameters as a vector to a list of arrays. The first holds the rows.
        setup: The start and the optimiser.
        data: Further arrays for `fit.pose`.
        weights: Of the rows.
        first_rows: At the start.
        is_weighted: Whether a row may have weight 0, and so need not be finite. Otherwise the search shows it.
        progress: Whether to print each step, if no transformation is open.
        options: Static ones for `fit.report`. The search is compiled once for all of them.
    """
    start, optimizer = setup.start, setup.optimizer
    start = start._replace(x=vary_like(start.x, (start, first_rows, weights, data)))
    defined = jnp.isfinite(first_rows) if is_weighted else True
    may_have_undefined = not (is_readable(defined) and np.all(defined))
    defined = replicated(jnp.broadcast_to(defined, weights.shape))
    weights, *others = map(replicated, (weights, *data))
    size = len(weights), len(start.x)

    def arguments(formula: Lifted, numbers: list, start: Start, is_reversed: bool) -> tuple:
        if is_reversed and may_have_undefined:
            numbers = repaired(formula, numbers, start.x, start.box, Sample(where(defined, weights, 0)), defined)
        return numbers, start, weights, defined, *others

    # A large fit takes many steps over many rows, which repays compiling the polynomial.
    effort = Effort.FAST_PATH | Effort.POLYNOMIAL if is_large(*size) else Effort.FAST_PATH
    formula, numbers = (limited_to(effort, lift) if is_eager() else lift)(model, start.x)
    if not is_eager() or is_traced((numbers, start, weights, others)):

        def whole(*arguments: Any) -> Any:
            problem, notes = fit.pose(formula, *arguments)
            return fit.report(problem, minimise(problem, Descent.of(optimizer, *size)), notes, *options)[0]

        # The caller may differentiate the fit in reverse mode.
        return as_member(whole, *arguments(formula, numbers, start, True))

    first = Descent.of(optimizer, *size)

    def search(formula: Lifted, numbers: list, effort: Effort) -> Outcome:
        keyed = formula.keyed(numbers, start.x, order=fit.order, reverse=fit.reverse)
        program = functools.partial(_compiled(fit, keyed, first, effort), progress=progress, options=options)
        outcome = program(*arguments(keyed, numbers, start, fit.reverse))
        if outcome.result.converged or not (start.unit < _TINY_START).any():
            return outcome
        anew = start._replace(unit=where(start.unit < _TINY_START, 1, start.unit))
        second = program(*arguments(keyed, numbers, anew, fit.reverse))
        return second if second.result.converged else outcome

    outcome = search(formula, numbers, Effort.FAST_PATH)
    if formula.calls_library and not _stands(outcome, model, first_rows, defined):
        if progress:
            print("starting again, with the slow methods too", flush=True)
        formula, numbers = limited_to(Effort.GENERAL, lift)(model, start.x)
        outcome = search(formula, numbers, Effort.GENERAL)
    if may_have_undefined and outcome.result.status == Status.EDGE.value and outcome.result.steps == 0:
        raise ValueError(
            f"Row {np.argmin(defined)} has weight 0, but its NaN reaches the derivatives of the other rows. Put finite "
            "numbers in its data, or drop it."
        )
    return outcome.result
