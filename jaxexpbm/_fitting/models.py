"""What `calibrate` and `fit_model` share: a user's parameters as one vector, and the running of a user's model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxexpbm._calls.arguments import common_dtype
from jaxexpbm._calls.conversion import as_array
from jaxexpbm._calls.staging import Staged
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.lifting import Lifted, lift
from jaxexpbm._engine.programs import Effort, is_eager, is_readable, is_traced, limited_to
from jaxexpbm._engine.sharding import replicated, varies_like, vary_like
from jaxexpbm._fitting import bounds
from jaxexpbm._fitting.bounds import Box
from jaxexpbm._fitting.descent import Optimizer
from jaxexpbm._fitting.objectives import Objective, is_large
from jaxexpbm._fitting.optimise import Minimum, minimise
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._numerics.special import epsilon, power_of_two

_KEPT_SEARCHES = 32  # formulas whose compiled search is kept
_NEWTON_STEPS = 200
_OPTAX_STEPS = 10_000


class Start(NamedTuple):
    """Where a search begins, and its limits. The model is never evaluated outside the box."""

    x: Array
    box: Box | None
    is_valid: Array | bool  # False for bounds whose fault Python could not see
    max_steps: Any

    @property
    def unit(self) -> Array:
        return power_of_two(self.x)

    @property
    def scaled_box(self) -> Box | None:
        return jax.tree.map(lambda end: end / self.unit, self.box)

    def minimise(self, objective: Objective, optimizer: Optimizer | None) -> Minimum:
        """For an objective in this `unit`."""
        scaled = self.x / self.unit
        return minimise(objective, scaled, max_steps=self.max_steps, box=self.scaled_box, optimizer=optimizer)


class Setup(NamedTuple):
    """A user's arguments, read."""

    start: Start
    unravel: Callable[[Array], Any]
    optimizer: Optimizer | None

    @classmethod
    def read(cls, params: Any, data: Sequence[Any], limits: Any, optimizer: Any, max_steps: Any) -> "Setup":
        """`limits` are the user's bounds. The parameters take the floating type that they share with the data."""
        params = jax.tree.map(functools.partial(as_array, "params"), params)
        leaves = jax.tree.leaves(params)
        if not sum(map(np.size, leaves)):
            raise ValueError("params holds no number to fit.")
        dtype = common_dtype(*data, *leaves)
        box = bounds.read_bounds(limits, params, dtype)
        x, unravel = ravel_pytree(jax.tree.map(lambda leaf: replicated(jnp.asarray(leaf, dtype)), params))
        is_valid = True if box is None else ((box.lower <= x) & (x <= box.upper)).all()
        if max_steps is None:
            max_steps = _NEWTON_STEPS if optimizer is None else _OPTAX_STEPS
        if optimizer is not None:
            if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
                raise TypeError(f"optimizer must be an optax transformation, such as optax.lbfgs(): got {optimizer!r}.")
            optimizer = Optimizer(object(), optimizer, unravel)
        max_steps = max_steps.astype(np.int32) if isinstance(max_steps, Array) else np.int32(min(max_steps, 2**31 - 1))
        return cls(Start(bounds.clip(box, x), box, is_valid, max_steps), unravel, optimizer)

    @property
    def params(self) -> Any:
        return self.unravel(self.start.x)


class Recipe(NamedTuple):
    """What a compiled search depends on, besides shapes."""

    formula: Lifted
    optimizer: Optimizer | None
    reverse: bool


# From a recipe, the numbers of its formula, the start and the data, to the result.
Fit = Callable[..., Any]


@functools.lru_cache(_KEPT_SEARCHES)
def _compiled(fit: Fit, recipe: Recipe) -> Staged:
    return Staged(functools.partial(fit, recipe))


def _finite(column: Array) -> Array:
    """With the entries of the first finite row in the place of NaN."""
    is_finite = jnp.isfinite(column).all(tuple(range(1, column.ndim)))
    return where(jnp.isnan(column), Sample(is_finite.astype(column.dtype)).repaired(column, is_finite), column)


def _repaired(formula: Lifted, numbers: list, x: Array, sample: Sample, valid: Array) -> list:
    """The numbers, with a valid row in the place of each other one. In reverse mode a NaN would spoil all rows.

    An array as long as the rows is taken to run over them. If that changes a valid row, the guess was wrong, and only
    the NaNs are replaced.
    """
    places = [i for i, a in enumerate(numbers) if a.shape[:1] == valid.shape and jnp.issubdtype(a.dtype, jnp.floating)]
    entries_replaced = [_finite(jnp.asarray(a)) if i in places else a for i, a in enumerate(numbers)]
    # Inside `shard_map`, an array that all shards share cannot follow the rows of one.
    places = [i for i in places if varies_like(numbers[i], x)]
    if not places:
        return entries_replaced
    rows_replaced = [sample.repaired(a, valid) if i in places else a for i, a in enumerate(entries_replaced)]
    before, after = (formula(*lax.stop_gradient((given, x)))[0] for given in (numbers, rows_replaced))
    changes_nothing = (~valid | (abs(after - before) <= 100 * epsilon(x) * abs(before))).all()
    return [where(changes_nothing, rows_replaced[i], a) if i in places else a for i, a in enumerate(entries_replaced)]


def run(
    fit: Fit,
    model: Callable[[Array], list[Array]],
    setup: Setup,
    *data: Any,
    weights: Array,
    first_rows: Array,
    is_weighted: bool,
    order: int,
    reverse: bool,
) -> Any:
    """`fit(recipe, numbers, start, weights, defined, *data)`. Outside `jit`, one formula is compiled once.

    Args:
        fit: Builds the objective and minimises it.
        model: From the parameters as a vector to a list of arrays. The first holds the rows.
        setup: The start and the optimiser.
        data: Further arrays.
        weights: Of the rows.
        first_rows: At the start.
        is_weighted: Whether a row may have weight 0, and so need not be finite. Otherwise the search shows it.
        order: Of the derivatives that the search takes.
        reverse: Whether it takes them in reverse mode.
    """
    start, optimizer = setup.start, setup.optimizer
    start = start._replace(x=vary_like(start.x, (start, first_rows, weights, data)))
    defined = jnp.isfinite(first_rows) if is_weighted else True
    may_have_undefined = not (is_readable(defined) and np.all(defined))
    defined = replicated(jnp.broadcast_to(defined, weights.shape))
    weights, *others = map(replicated, (weights, *data))

    def arguments(formula: Lifted, numbers: list, is_reversed: bool) -> tuple:
        if is_reversed and may_have_undefined:
            numbers = _repaired(formula, numbers, start.x, Sample(where(defined, weights, 0)), defined)
        return numbers, start, weights, defined, *others

    # A large fit takes many steps over many rows, which repays compiling the polynomial.
    effort = Effort.FAST_PATH | Effort.POLYNOMIAL if is_large(len(weights), len(start.x)) else Effort.FAST_PATH
    formula, numbers = (limited_to(effort, lift) if is_eager() else lift)(model, start.x)
    if not is_eager() or is_traced((numbers, start, weights, others)):
        return fit(Recipe(formula, optimizer, reverse), *arguments(formula, numbers, True))

    def compiled(formula: Lifted, numbers: list) -> Staged:
        keyed = formula.keyed(numbers, start.x, order=order, reverse=reverse)
        return _compiled(fit, Recipe(keyed, optimizer and optimizer.keyed(start.x), reverse))

    result = compiled(formula, numbers).attempt(*arguments(formula, numbers, reverse))
    if result is not None:
        return result
    formula, numbers = limited_to(Effort.GENERAL, lift)(model, start.x)
    return compiled(formula, numbers).general(*arguments(formula, numbers, reverse))
