"""The maximum-likelihood fit of a price's drift and volatility to its published averages alone."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._averages.likelihood import may_have_missing, with_padding
from jaxexpbm._calls.arguments import promote, read
from jaxexpbm._calls.staging import entry_point, staged_fit
from jaxexpbm._checks import columns as checks
from jaxexpbm._checks.averages import check_series, in_use
from jaxexpbm._dates.series import in_order
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import with_rank_promotion
from jaxexpbm._engine.sharding import replicated
from jaxexpbm._estimation.likelihood import GBM_COORDINATES, gbm_coordinates, maximise
from jaxexpbm._estimation.results import FitResult
from jaxexpbm._estimation.sample import Sample
from jaxexpbm._filter import forward
from jaxexpbm._filter.forward import Plan
from jaxexpbm._filter.periods import Periods, in_calendar_order
from jaxexpbm._numerics.domain import NARROW
from jaxexpbm._numerics.scans import before
from jaxexpbm._numerics.special import nan_unless, positive
from jaxexpbm._search.status import first_index

_LEAST_PADDED = 1024  # periods. A fit takes long to compile, and its filter skips the padding
_THETA = 2 - math.sqrt(3)  # of Working's MA(1) model, whose correlation theta / (1 + theta^2) is 1 / 4
_LAGS = 4  # which leave theta^5 of it
_LEAST = 3  # averages, for two changes and two parameters


def _start(periods: Periods) -> tuple[Array, Array, Array]:
    """The growth rate of log S, the variance rate and the typical period, from the moments of the changes."""
    lengths = 4 * (periods.t + jnp.roll(periods.t, 1))
    links = Sample(periods.is_linked.astype(periods.t.dtype))
    elapsed = periods.missing_variance + lengths / 2
    growth = links.total(periods.change) / links.total(elapsed)
    # Averaging leaves a third of each period's variance.
    misses = (periods.change - growth * elapsed) / jnp.sqrt(periods.missing_variance + lengths / 3)
    misses = where(periods.is_linked, misses, 0)
    # Neighbouring misses are correlated as e_k + theta e_(k-1). The variance of the e_k is nearly the final estimate,
    # which saves the search a step.
    innovations = misses
    for _ in range(_LAGS):
        innovations = misses - _THETA * before(innovations)
    return growth, (1 + _THETA**2) * links.mean(innovations**2), links.mean(elapsed)


@with_rank_promotion
def _fit(has_missing: bool, robust: Array, averages: Any, horizon: Any, dated: Array) -> FitResult:
    averages, horizon = map(replicated, promote(averages, horizon))
    is_active = in_use(averages)
    horizon = horizon if horizon.size == 1 else where(is_active, horizon, 1)
    bad_row = first_index(~((positive(averages) | jnp.isnan(averages)) & positive(horizon)))
    unit = Periods.of(averages, horizon / 4, horizon / 2, has_missing)
    has_term = ~jnp.isnan(averages) & before(is_active)

    def log_density(mu: Array, sigma: Array) -> Array:
        # Without the factor 1 / average, the objective is of size 1 in any unit of price.
        periods = unit.scaled(sigma**2, mu - sigma**2 / 2)
        periods = periods._replace(t=nan_unless(NARROW.holds(periods.t, periods.m).all(), periods.t))
        terms = forward.run(periods, Plan(has_missing)).terms[1:]
        return jnp.pad(in_calendar_order(terms, averages), (1, 0))

    decode = gbm_coordinates(*_start(lax.stop_gradient(unit)))
    sample, is_enough = Sample(has_term.astype(averages.dtype)), has_term.sum() >= _LEAST - 1
    result = maximise(log_density, decode, GBM_COORDINATES, sample, bad_row, robust=robust, is_enough=is_enough)
    lengths = lax.stop_gradient(horizon)
    reading = {
        "dated": dated,
        "known": (~jnp.isnan(averages)).sum(dtype=np.int32),
        "missing": (is_active & jnp.isnan(averages)).sum(dtype=np.int32),
        "shortest": where(is_active, lengths, jnp.inf).min(),
        "longest": where(is_active, lengths, -jnp.inf).max(),
    }
    return result._replace(loglik=result.loglik - jnp.log(where(has_term, averages, 1)).sum(), _reading=reading)


_staged_fit = staged_fit(_fit, static=1)


@entry_point
def fit_averages(averages: ArrayLike, horizon: ArrayLike | None = None, *, robust: bool = False) -> FitResult:
    """Estimate `mu` and `sigma` in `dS = mu S dt + sigma S dW` from consecutive time averages of a price alone.

    It maximises the sum of `averages_logpdf`. The result's `message` says what dates and periods were read.

    Args:
        averages: A vector, in which NaN or a mask marks a missing period. A pandas or xarray series with dates is put
            in calendar order, and a period that it lacks is missing too. Other labels must rise in even steps.
        horizon: The length of each period, or of all. `mu` and `sigma` come in this unit of time. By default it is
            taken from the dates, in years.
        robust: Whether to give sandwich standard errors, which allow for fat tails.

    Raises:
        ValueError: For an average or a horizon that is not positive, fewer than three averages, or labels that
            cannot be read with certainty. Under `jit` or `vmap`, bad values give `converged=False` instead.

    Examples:
        >>> result = fit_averages([100.0, 104.0, 93.0, 101.0, 110.0, 98.0], horizon=0.25)
        >>> print(f"{result.params['sigma']:.2f} +- {result.stderr['sigma']:.2f}")
        0.25 +- 0.08
    """
    given = {"averages": averages} | ({} if horizon is None else {"horizon": horizon})
    columns = {name: checks.as_column(name, value) for name, value in read(**given).items()}
    checks.check_lengths(columns)
    check_series(columns["averages"], 1.0, least=_LEAST)
    series = in_order(averages, columns["averages"], columns.get("horizon"))
    columns = {"averages": series.averages, "horizon": series.horizon}
    check_series(**columns, least=_LEAST)
    arrays = with_padding(columns, least=_LEAST_PADDED)
    return _staged_fit(may_have_missing(series.averages), np.bool_(robust), *arrays, np.array(series.dated, np.int32))
