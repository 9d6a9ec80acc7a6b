"""A user's own likelihood, maximised."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import shape_of
from jaxexpbm._calls.conversion import mask_of
from jaxexpbm._calls.labels import check_order, labels_of
from jaxexpbm._calls.staging import entry_point, with_own_nans
from jaxexpbm._checks import columns as checks
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.lifting import Lifted
from jaxexpbm._engine.programs import is_readable
from jaxexpbm._engine.sharding import replicated
from jaxexpbm._estimation.likelihood import covariance_at, mean_likelihood, summarise
from jaxexpbm._estimation.objectives import FEW_PARAMETERS, Likelihood, is_large
from jaxexpbm._estimation.optimise import Minimum, Problem
from jaxexpbm._estimation.plateaus import with_run_off
from jaxexpbm._estimation.results import FitResult
from jaxexpbm._estimation.sample import Sample
from jaxexpbm._models import frames, running
from jaxexpbm._models.running import Setup, Start
from jaxexpbm._numerics.special import nan_unless
from jaxexpbm._search.box import may_move
from jaxexpbm._search.status import first_index

_RULES = {"weights": checks.NON_NEGATIVE}


class _MaximumLikelihood(NamedTuple):
    """A `running.Fit`."""

    reverse: bool
    order: int = 2

    def pose(self, formula: Lifted, numbers: list, start: Start, weights: Array, defined: Array, *_: Any) -> Any:
        is_valid = checks.valid_rows({"weights": weights}, _RULES) & defined
        is_bad = ~is_valid & (weights != 0)
        sample = Sample(where(is_valid, weights, 0))
        objective = mean_likelihood(formula, numbers, sample, ~is_bad.any() & start.is_valid, start.unit, self.reverse)
        return start.problem(objective, first_index(is_bad)), None

    def report(self, problem: Problem, found: Minimum, notes: None, *options: Any) -> tuple[FitResult, Array]:
        (robust,) = options
        objective = problem.objective
        assert isinstance(objective, Likelihood)
        found = with_run_off(found)
        covariance = covariance_at(found, objective, robust)
        estimates = nan_unless(jnp.isfinite(found.value), found.x * objective.unit)
        estimated = may_move(problem.limits.box, found.x).sum()
        return summarise(found, objective, estimates, covariance, objective.unit, estimated, robust), found.rows


def _read_rows(rows: Any) -> Array:
    rows = jnp.asarray(rows)
    if rows.ndim == 0:
        raise ValueError("loglik returns a scalar, but must return a vector: one term for each observation, not a sum.")
    if rows.ndim > 1 or not rows.size:
        raise ValueError(f"loglik returns shape {rows.shape}, but must return a vector: one term for each observation.")
    return rows


def _read_weights(weights: Any, rows: Array, data: list) -> Any:
    """A row with a masked entry gets weight 0."""
    column = checks.read_columns(weights=1.0 if weights is None else weights)["weights"]
    checks.check_lengths({"weights": column, "the result of loglik": rows})
    for leaf in data:
        if shape_of(leaf)[:1] == rows.shape and np.any(masked := mask_of(leaf)):
            column = jnp.where(masked.reshape(len(rows), -1).any(1), 0, column)
    checks.check_values({"weights": column}, _RULES, "row")
    if is_readable(rows, column):
        faults = ~np.isfinite(rows) & (np.asarray(column) != 0)
        if faults.any():
            row = np.argmax(faults)
            raise ValueError(f"loglik is {rows[row]} in row {row} at the start: check that row's data and params.")
    return column


@entry_point
@with_own_nans
def fit_model(
    loglik: Callable[..., Array],
    params: Any,
    *args: Any,
    weights: ArrayLike | None = None,
    bounds: Any = None,
    optimizer: Any = None,
    robust: bool = False,
    max_steps: int | None = None,
    progress: bool = False,
) -> FitResult:
    """Maximise `sum(weights * loglik(params, *args))` over `params`.

    Args:
        loglik: A JAX function that gives a vector, with the log-likelihood of each observation. A step to parameters
            that give NaN is shortened.
        params: The starting parameters: any pytree of numbers and arrays.
        args: The data. pandas and xarray objects arrive as NumPy arrays, and a DataFrame keeps its columns. Dates down
            the rows must be consecutive periods, in order. New data of the same shapes need no new compilation.
        weights: How many times each observation counts. A row of weight 0, like a masked one, may hold anything.
        bounds: One pair `(lower, upper)` for all parameters, or pairs in the structure of `params`. A dict may leave
            names out. An end is `None`, a number or an array. Equal ends hold a parameter at that value.
        optimizer: An optax transformation, such as `optax.lbfgs()`, that takes the search close to the maximum.
            A trust region ends it. The likelihood is then differentiated in reverse mode alone.
        robust: Whether to give sandwich standard errors, which hold for a wrong model too.
        max_steps: The most steps to take: by default 200, or 10,000 with an `optimizer`.
        progress: Whether to print the log-likelihood at each step. Under `jit` or `vmap` nothing is printed.

    Returns:
        The estimates and their standard errors, in the structure of `params`. The error of a parameter that is held, or
        ends on a bound, is NaN. The errors of the others treat it as fixed.

    Raises:
        ValueError: For bad bounds or weights, a result of `loglik` that is no vector, or a row without a likelihood at
            the start. Under `jit` or `vmap`, bad values give `converged=False` instead.

    Examples:
        >>> import jaxexpbm as eb
        >>> def loglik(p, x):
        ...     return eb.logpdf(x, t=p["t"])
        >>> result = fit_model(loglik, {"t": 0.2}, np.array([0.08, 0.11, 0.09, 0.15, 0.1]))
        >>> print(f"{result.params['t']:.3f} +- {result.stderr['t']:.3f}")
        0.099 +- 0.015
    """
    data = jax.tree.leaves(args)
    check_order(labels_of({"weights": weights, **{f"args[{i}]": leaf for i, leaf in enumerate(data)}}))
    typed = [leaf for leaf in (*data, weights) if isinstance(getattr(leaf, "dtype", None), np.dtype)]
    setup = Setup.read(params, typed, bounds, optimizer, max_steps)
    args = jax.tree.map(frames.as_argument, args)
    rows = _read_rows(loglik(setup.params, *args))
    column = _read_weights(weights, rows, data)
    x = setup.start.x

    reverse = optimizer is not None or len(x) > FEW_PARAMETERS or is_large(len(rows), len(x))
    result = running.run(
        _MaximumLikelihood(reverse),
        lambda x: [replicated(jnp.asarray(loglik(setup.unravel(x), *args), x.dtype))],
        setup,
        weights=jnp.broadcast_to(jnp.asarray(column, x.dtype), rows.shape),
        first_rows=rows,
        is_weighted=np.ndim(column) > 0,
        progress=progress,
        options=(bool(robust),),
    )
    return result._replace(params=setup.unravel(result.params), stderr=setup.unravel(result.stderr))
