"""Weighted least squares over a book of quotes."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxexpbm import _checks
from jaxexpbm._compile import is_traced
from jaxexpbm._inputs import as_array, nan_unless, promote
from jaxexpbm._numerics.optimise import minimise
from jaxexpbm.asian._pricing import price

Model = Callable[[Any], Mapping[str, Any]]

_RULES = {"quotes": _checks.NON_NEGATIVE, "weights": _checks.NON_NEGATIVE}


class Calibration(NamedTuple):
    """The outcome of `calibrate`.

    Attributes:
        params: The fitted parameters, in the structure of the starting ones.
        residuals: Model price minus quote, for each row, without weights.
        converged: Whether no step could lower the sum of squares further.
        steps: The number of Gauss-Newton steps taken.
    """

    params: Any
    residuals: Array
    converged: Array
    steps: Array


@dataclass(frozen=True)
class _Program:
    """A model, compared by the program it stands for: a function alone may close over data that has changed."""

    model: Model = field(compare=False)
    text: str


def _calibrate(model: Model, params: Any, quotes: Array, weights: Array, max_steps: int) -> Calibration:
    start, unravel = ravel_pytree(params)
    valid = _checks.all_valid({"quotes": quotes, "weights": weights}, _RULES)
    factor = jax.lax.stop_gradient(nan_unless(valid, (weights * quotes**2).sum() ** -0.5)) * jnp.sqrt(weights)

    def residuals(x: Array) -> Array:
        return price(**model(unravel(x))).astype(x.dtype) - quotes

    found = minimise(lambda x: factor * residuals(x), start, least_squares=True, max_steps=max_steps)
    # Where no price moves with any parameter, a zero gradient marks a plateau and not a fit.
    converged = found.converged & (
        jnp.trace(found.curvature) * (1 + (found.x**2).sum()) > jnp.finfo(start.dtype).eps ** 1.5
    )
    return Calibration(unravel(found.x), residuals(found.x), converged, found.steps)


@functools.partial(jax.jit, static_argnums=(0, 4))
def _calibrate_compiled(program: _Program, params: Any, quotes: Array, weights: Array, max_steps: int) -> Calibration:
    return _calibrate(program.model, params, quotes, weights, max_steps)


def calibrate(
    model: Model, params: Any, quotes: ArrayLike, *, weights: ArrayLike | None = None, max_steps: int = 200
) -> Calibration:
    """Minimise `sum(weights * (price(**model(params)) - quotes) ** 2)` over `params`.

    Args:
        model: A JAX function from the parameters to a dict of the arguments of `price`. A step to
            parameters that give NaN, such as a negative volatility, is shortened.
        params: The starting parameters: any pytree of numbers and arrays.
        quotes: A vector of prices, one for each row of the book.
        weights: One for each row; 1 by default.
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
    columns = {"quotes": as_array(quotes), "weights": as_array(1.0 if weights is None else weights)}
    _checks.check_lengths(columns)
    _checks.check_values(columns, _RULES, "row")
    leaves, structure = jax.tree.flatten(params)
    if not leaves:
        raise ValueError("params holds no number to calibrate.")
    dtype = promote(*columns.values(), *leaves)[0].dtype
    params = jax.tree.unflatten(structure, [jnp.asarray(as_array(leaf), dtype) for leaf in leaves])
    quotes, weights = (jnp.atleast_1d(jnp.asarray(column, dtype)) for column in columns.values())

    prices = price(**model(params))
    _checks.check_lengths({"quotes": quotes, "the book": prices})
    if is_traced((params, quotes, weights, prices)):
        return _calibrate(model, params, quotes, weights, max_steps)
    if np.isnan(prices).any():
        raise ValueError(
            f"The model gives no price in row {np.argmax(np.isnan(prices))}: check that row's arguments and the start."
        )
    text = jax.jit(lambda p: {name: as_array(value) for name, value in model(p).items()}).lower(params).as_text()
    return _calibrate_compiled(_Program(model, text), params, quotes, weights, max_steps)
