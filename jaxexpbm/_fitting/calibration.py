"""A user's model, fitted to a book of quotes."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import read, shape_of
from jaxexpbm._calls.conversion import mask_of
from jaxexpbm._calls.labels import check_order, labels_of
from jaxexpbm._calls.staging import entry_point, with_own_nans
from jaxexpbm._checks import columns as checks
from jaxexpbm._checks import faults
from jaxexpbm._checks.options import OWN_PRICERS, PER_FIXING
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.lifting import Lifted
from jaxexpbm._engine.programs import is_readable
from jaxexpbm._engine.sharding import replicated
from jaxexpbm._estimation.least_squares import (
    RULES,
    covariance_at,
    errors,
    is_scale_too_small,
    sum_of_squares,
    valid_quotes,
)
from jaxexpbm._estimation.losses import Loss, read_loss
from jaxexpbm._estimation.messages import Caveat
from jaxexpbm._estimation.objectives import is_large
from jaxexpbm._estimation.optimise import Minimum, Problem
from jaxexpbm._estimation.plateaus import with_lost_direction, with_plateau
from jaxexpbm._estimation.results import Calibration
from jaxexpbm._estimation.squares import Squares
from jaxexpbm._models import running
from jaxexpbm._models.running import Setup, Start
from jaxexpbm._numerics.special import positive
from jaxexpbm._options.pricing import price
from jaxexpbm._search.box import may_move
from jaxexpbm._search.status import first_that_holds

Model = Callable[[Any], Mapping[str, Any]]
Pricer = Callable[..., Array]


class _Book(NamedTuple):
    quotes: Array  # as given
    targets: Array  # with 0 for those that are not valid
    priced: Array


class _LeastSquares(NamedTuple):
    """A `running.Fit`. Its formula gives the prices, the penalty, and the pricer's arguments."""

    reverse: bool
    loss: Loss | None
    penalties: int  # the length of the penalty
    order: int = 1

    def pose(self, formula: Lifted, numbers: list, start: Start, weights: Array, defined: Array, *data: Any) -> Any:
        quotes, loss_scale = data
        valid, all_valid, bad_row = valid_quotes(quotes, weights, defined)
        targets = where(valid, quotes, 0)
        objective = sum_of_squares(
            formula,
            numbers,
            targets,
            where(valid, weights, 0),
            all_valid & start.is_valid & positive(loss_scale),
            start.unit,
            reverse=self.reverse,
            penalties=self.penalties,
            loss=self.loss,
            loss_scale=loss_scale,
        )
        return start.problem(objective, bad_row), _Book(quotes, targets, defined)

    def report(self, problem: Problem, found: Minimum, notes: _Book, *_: Any) -> tuple[Calibration, Array]:
        objective, box = problem.objective, problem.limits.box
        assert isinstance(objective, Squares)
        found = with_lost_direction(with_plateau(found, objective, box))
        misses = found.rows[: objective.quoted] * objective.quote_unit
        residuals = where(notes.priced, misses + (notes.targets - notes.quotes), jnp.nan)
        extras = found.expansion.extras
        result = Calibration(found.x * objective.unit, residuals, found.converged, found.steps)._replace(
            status=found.status,
            _culprit=found.culprit,
            _is_quoted=objective.sample.weights[: objective.quoted] != 0,
            _is_idle=may_move(box, found.x) & (extras.quoted_response == 0) & jnp.isfinite(found.value),
        )
        if extras.factor is not None:
            covariance, is_identified = covariance_at(found, objective)
            if self.loss is not None:
                is_unknown = found.converged & is_scale_too_small(found, objective)
                is_identified &= ~is_unknown
                result = result._replace(
                    _caveat=first_that_holds((is_unknown, Caveat.SMALL_LOSS_SCALE), otherwise=Caveat.NONE)
                )
            stderr, covariance = errors(found, covariance, found.is_inside, is_identified, objective.unit)
            result = result._replace(stderr=stderr, covariance=covariance)
        return result, misses + notes.targets


def _end_to_end(arguments: Mapping[str, Any], dtype: np.dtype) -> Array:
    """The pricer's arguments that can depend on the parameters."""
    arrays = [leaf for leaf in jax.tree.leaves(dict(arguments)) if isinstance(leaf, Array)]
    floats = [replicated(a).ravel().astype(dtype) for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    return jnp.concatenate([jnp.zeros(1, dtype), *floats])


def _is_ours(pricer: Pricer) -> bool:
    return _is_ours(pricer.func) if isinstance(pricer, functools.partial) else any(pricer is p for p in OWN_PRICERS)


@entry_point
@with_own_nans
def calibrate(
    model: Model,
    params: Any,
    quotes: ArrayLike,
    *,
    pricer: Pricer = price,
    weights: ArrayLike | None = None,
    bounds: Any = None,
    optimizer: Any = None,
    max_steps: int | None = None,
    penalty: Callable[[Any], ArrayLike] | None = None,
    loss: str = "linear",
    loss_scale: ArrayLike = 1.0,
    progress: bool = False,
) -> Calibration:
    """Minimise `sum(weights * (pricer(**model(params)) - quotes) ** 2)` over `params`.

    Args:
        model: A JAX function from the parameters to a dict of the arguments of `pricer`. A step to
            parameters that give NaN, such as a negative volatility, is shortened. The numbers and arrays that it
            closes over may change from call to call without a new compilation.
        params: The starting parameters: any pytree of numbers and arrays.
        quotes: A vector of prices, one for each row of the book.
        pricer: `asian.price`, a pricer of `asian.discrete` or `sabr`, or a JAX function of your own.
        weights: One for each row; 1 by default. A row of weight 0, like a masked one, may hold anything.
        bounds: As for `fit_model`.
        optimizer: An optax transformation that takes the search close to the minimum. A trust region ends it. A
            parameter that it freezes is held. The prices are then differentiated in reverse mode alone.
        max_steps: The most steps to take: by default 200, or 10,000 with an `optimizer`.
        penalty: A JAX function from the parameters to a vector, whose squares are added to the objective.
        loss: `"linear"`, or `"huber"` or `"cauchy"` to limit the pull of a bad quote. They are SciPy's, and apply to
            `sqrt(weights) * residuals`.
        loss_scale: The size of such a weighted residual from which it counts as an outlier.
        progress: Whether to print the objective at each step. Under `jit` or `vmap` nothing is printed.

    Raises:
        ValueError: For a bad quote, weight, bound, loss or scale, or a price or penalty that is not finite at the
            start, naming it. Under `jit` or `vmap` bad values give `converged=False` instead.

    Examples:
        >>> book = dict(spot=100.0, strike=[90.0, 100.0, 110.0], maturity=1.0, rate=0.03)
        >>> def model(p):
        ...     return dict(book, vol=p["vol"], dividend=p["convenience"])
        >>> quotes = price(**model({"vol": 0.3, "convenience": 0.05}))
        >>> print(f"{calibrate(model, {'vol': 0.2, 'convenience': 0.0}, quotes).params['vol']:.4f}")
        0.3000
    """
    given = {"quotes": quotes, "weights": 1.0 if weights is None else weights}
    columns = checks.read_columns(**given)
    robust_loss, loss_scale = read_loss(loss), _read_loss_scale(loss_scale)
    setup = Setup.read(params, list(columns.values()), bounds, optimizer, max_steps)
    arguments = model(setup.params)
    check_order(labels_of({**arguments, "quotes": quotes, "the quotes' weights": weights}))
    prices = jnp.asarray(pricer(**arguments))
    if prices.ndim > 1:
        raise ValueError(f"The book has shape {prices.shape}, but must be a vector. Use jax.vmap for many books.")
    checks.check_lengths({**columns, "the book": prices})
    for name, value in arguments.items():
        if name not in PER_FIXING and np.any(masked := mask_of(value)):
            columns["weights"] = jnp.where(masked, 0, columns["weights"])
    rules = RULES | {"quotes": checks.NON_NEGATIVE} if _is_ours(pricer) else RULES
    checks.check_values(columns, rules, "row")
    _check_start(prices, columns["weights"])

    rows = jnp.broadcast_shapes((1,), prices.shape, *map(shape_of, columns.values()))
    x = setup.start.x
    quotes, weights = (jnp.broadcast_to(jnp.asarray(column, x.dtype), rows) for column in columns.values())

    def penalties(params: Any) -> Array:
        return jnp.zeros(0, x.dtype) if penalty is None else replicated(jnp.asarray(penalty(params), x.dtype)).ravel()

    def book(x: Array) -> list[Array]:
        params = setup.unravel(x)
        arguments = model(params)
        prices = jnp.broadcast_to(jnp.asarray(pricer(**arguments), x.dtype), rows)
        return [replicated(prices), penalties(params), _end_to_end(arguments, x.dtype)]

    first_penalties = penalties(setup.params)
    _check_penalty(first_penalties)
    result = running.run(
        _LeastSquares(optimizer is not None or is_large(len(quotes), len(x)), robust_loss, len(first_penalties)),
        book,
        setup,
        where(quotes < 0, jnp.nan, quotes) if _is_ours(pricer) and not is_readable(quotes) else quotes,
        jnp.asarray(loss_scale, x.dtype),
        weights=weights,
        first_rows=prices,
        is_weighted=np.ndim(columns["weights"]) > 0,
        progress=progress,
    )
    stderr = None if result.stderr is None else setup.unravel(result.stderr)
    return result._replace(params=setup.unravel(result.params), stderr=stderr)


def _read_loss_scale(loss_scale: Any) -> Any:
    loss_scale = read(loss_scale=loss_scale)["loss_scale"]
    if shape_of(loss_scale):
        raise ValueError(
            f"loss_scale has shape {shape_of(loss_scale)}, but must be one number. Rows differ by weights."
        )
    if is_readable(loss_scale) and not positive(float(loss_scale)):
        raise ValueError(f"loss_scale must be positive and finite, but is {loss_scale}.")
    return loss_scale


def _check_penalty(penalties: Array) -> None:
    if is_readable(penalties):
        message = "penalty{entry} is {value} at the start, but must be finite."
        faults.raise_at(~np.isfinite(penalties), message, value=np.asarray(penalties))


def _check_start(prices: Array, weights: Any) -> None:
    if is_readable(prices, weights) and np.any(unpriced := ~np.isfinite(prices) & (np.asarray(weights) != 0)):
        raise ValueError(
            f"The model gives no price in row {np.argmax(unpriced)}: check that row's arguments and the start."
        )
