"""A user's model, fitted to a book of quotes."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import check_order, labels_of, shape_of
from jaxexpbm._calls.conversion import mask_of
from jaxexpbm._calls.staging import nans_allowed, own_transfers
from jaxexpbm._checks import columns as checks
from jaxexpbm._checks.options import OWN_PRICERS, PER_FIXING
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import is_readable
from jaxexpbm._engine.sharding import replicated
from jaxexpbm._fitting import models
from jaxexpbm._fitting.false_minima import is_on_plateau, is_saddle
from jaxexpbm._fitting.least_squares import RULES, Calibration, sum_of_squares, valid_quotes
from jaxexpbm._fitting.models import Recipe, Setup, Start
from jaxexpbm._fitting.objectives import is_large
from jaxexpbm._options.pricing import price

Model = Callable[[Any], Mapping[str, Any]]
Pricer = Callable[..., Array]


def _fit(recipe: Recipe, numbers: list, start: Start, weights: Array, priced: Array, quotes: Array) -> Calibration:
    """The parameters are a vector here."""
    valid, all_valid = valid_quotes(quotes, weights, priced)
    targets = where(valid, quotes, 0)
    all_valid &= start.is_valid
    weights = where(valid, weights, 0)
    objective = sum_of_squares(recipe.formula, numbers, targets, weights, all_valid, start.unit, recipe.reverse)
    found = start.minimise(objective, recipe.optimizer)
    outcome = lax.stop_gradient((objective, found, start.scaled_box))
    converged = found.converged & ~is_on_plateau(*outcome) & ~is_saddle(*outcome)
    residuals = where(priced, found.rows * objective.quote_unit + (targets - quotes), jnp.nan)
    return Calibration(found.x * start.unit, residuals, converged, found.steps)


def _end_to_end(arguments: Mapping[str, Any], dtype: np.dtype) -> Array:
    """The pricer's arguments that can depend on the parameters."""
    arrays = [leaf for leaf in jax.tree.leaves(dict(arguments)) if isinstance(leaf, Array)]
    floats = [replicated(a).ravel().astype(dtype) for a in arrays if jnp.issubdtype(a.dtype, jnp.floating)]
    return jnp.concatenate([jnp.zeros(1, dtype), *floats])


def _is_ours(pricer: Pricer) -> bool:
    return _is_ours(pricer.func) if isinstance(pricer, functools.partial) else any(pricer is p for p in OWN_PRICERS)


@own_transfers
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
        optimizer: An optax transformation that takes the search close to the minimum. Gauss-Newton steps end it. The
            prices are then differentiated in reverse mode alone.
        max_steps: The most steps to take: by default 200, or 10,000 with an `optimizer`.

    Raises:
        ValueError: For a bad quote, weight or bound, or a row without a price at the start, naming it.
            Under `jit` or `vmap` these give `converged=False` instead.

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
    setup = Setup.read(params, list(columns.values()), bounds, optimizer, max_steps)
    arguments = model(setup.params)
    check_order(labels_of({**arguments, "quotes": quotes, "the quotes' weights": weights}))
    with nans_allowed():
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

    def book(x: Array) -> list[Array]:
        arguments = model(setup.unravel(x))
        prices = jnp.broadcast_to(jnp.asarray(pricer(**arguments), x.dtype), rows)
        return [replicated(prices), _end_to_end(arguments, x.dtype)]

    result = models.run(
        _fit,
        book,
        setup,
        where(quotes < 0, jnp.nan, quotes) if _is_ours(pricer) and not is_readable(quotes) else quotes,
        weights=weights,
        first_rows=prices,
        is_weighted=np.ndim(columns["weights"]) > 0,
        order=1,
        reverse=optimizer is not None or is_large(len(quotes), len(x)),
    )
    return result._replace(params=setup.unravel(result.params))


def _check_start(prices: Array, weights: Any) -> None:
    if is_readable(prices, weights) and np.any(unpriced := ~np.isfinite(prices) & (np.asarray(weights) != 0)):
        raise ValueError(
            f"The model gives no price in row {np.argmax(unpriced)}: check that row's arguments and the start."
        )
