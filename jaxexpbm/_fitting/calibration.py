"""A user's model, fitted to a book of quotes."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxexpbm._calls import checks
from jaxexpbm._calls.arguments import check_order, common_dtype, is_traced, labels_of, read, shape_of
from jaxexpbm._calls.conversion import as_array, mask_of
from jaxexpbm._calls.staging import Staged, nans_allowed, own_transfers
from jaxexpbm._engine.lifting import Lifted, lift
from jaxexpbm._engine.programs import is_eager, quick_only
from jaxexpbm._engine.sharding import replicated
from jaxexpbm._fitting.least_squares import RULES, Calibration, fit_book
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._options.pricing import price
from jaxexpbm._options.terms import PER_FIXING

Model = Callable[[Any], Mapping[str, Any]]
Pricer = Callable[..., Array]

_KEPT_SEARCHES = 32  # formulas whose compiled search is kept


class _Book(NamedTuple):
    """A model of the parameters as one vector x, and its pricer."""

    model: Callable[[Array], Mapping[str, Any]]
    pricer: Pricer

    def evaluate(self, x: Array) -> list[Array]:
        """The prices; and the arguments that can depend on x, end to end."""
        arguments = self.model(x)
        leaves = [leaf.ravel().astype(x.dtype) for leaf in jax.tree.leaves(arguments) if isinstance(leaf, Array)]
        moving = jnp.concatenate([replicated(leaf) for leaf in [jnp.zeros(1, x.dtype), *leaves]])
        return [jnp.atleast_1d(self.pricer(**arguments)).astype(x.dtype), moving]

    def repaired_prices(self, x: Array, sample: Sample, valid: Array) -> Array:
        """With a valid row in the place of each other one. Only of our own pricers are the rows known."""
        arguments = dict(self.model(x))
        if getattr(self.pricer, "__module__", "").startswith("jaxexpbm"):
            for name, value in read(**{name: v for name, v in arguments.items() if v is not None}).items():
                rows = shape_of(value)[:-1] if name in PER_FIXING else shape_of(value)
                if rows == valid.shape and jnp.issubdtype(value.dtype, jnp.floating):
                    arguments[name] = sample.repaired(jnp.asarray(value), valid)
        return self.pricer(**arguments).astype(x.dtype)


@functools.lru_cache(_KEPT_SEARCHES)
def _search(formula: Lifted, max_steps: int) -> Staged:
    def search(numbers: Any, *data: Array) -> Calibration:
        return fit_book(functools.partial(formula, numbers), None, max_steps, *data)

    return Staged(search)


def _fit_eagerly(book: _Book, max_steps: int, start: Array, *data: Array) -> Calibration:
    formula, numbers = quick_only(lift)(book.evaluate, start)
    if (result := _search(formula, max_steps).attempt(numbers, start, *data)) is not None:
        return result
    formula, numbers = lift(book.evaluate, start)
    return _search(formula, max_steps).complete(numbers, start, *data)


@own_transfers
def calibrate(
    model: Model,
    params: Any,
    quotes: ArrayLike,
    *,
    pricer: Pricer = price,
    weights: ArrayLike | None = None,
    max_steps: int = 200,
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
        max_steps: The most Gauss-Newton steps to take.

    Raises:
        ValueError: For a bad quote or weight, or a row without a price at the start, naming the row.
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
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params holds no number to calibrate.")
    leaves = [as_array("params", leaf) for leaf in leaves]
    dtype = common_dtype(*columns.values(), *leaves)
    params = jax.tree.unflatten(structure, [jnp.asarray(leaf, dtype) for leaf in leaves])

    arguments = model(params)
    check_order(labels_of({**arguments, "quotes": quotes, "the quotes' weights": weights}))
    with nans_allowed():
        prices = pricer(**arguments)
    if prices.ndim > 1:
        raise ValueError(f"The book has shape {prices.shape}, but must be a vector. Use jax.vmap for many books.")
    checks.check_lengths({**columns, "the book": prices})
    for name, value in arguments.items():
        if name not in PER_FIXING and np.any(masked := mask_of(value)):
            columns["weights"] = jnp.where(masked, 0, columns["weights"])
    checks.check_values(columns, RULES, "row")
    _check_start(prices, columns["weights"])

    rows = jnp.broadcast_shapes((1,), prices.shape, *map(shape_of, columns.values()))
    # Without weights every row counts, and a row without a price shows in the search.
    is_weighted = weights is not None or np.ndim(columns["weights"]) > 0
    priced = jnp.broadcast_to(jnp.isfinite(prices) if is_weighted else True, rows)
    quotes, weights = (jnp.broadcast_to(jnp.asarray(column, dtype), rows) for column in columns.values())
    start, unravel = ravel_pytree(params)
    book = _Book(lambda x: model(unravel(x)), pricer)
    if is_eager() and not is_traced((params, quotes, weights, prices)):
        result = _fit_eagerly(book, max_steps, start, quotes, weights, priced)
    else:
        result = fit_book(book.evaluate, book.repaired_prices, max_steps, start, quotes, weights, priced)
    return result._replace(params=unravel(result.params))


def _check_start(prices: Array, weights: Any) -> None:
    if checks.is_readable(prices, weights) and np.any(unpriced := np.isnan(prices) & (np.asarray(weights) != 0)):
        raise ValueError(
            f"The model gives no price in row {np.argmax(unpriced)}: check that row's arguments and the start."
        )
