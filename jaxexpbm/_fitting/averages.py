"""The maximum-likelihood fit of a price's drift and volatility to its published averages alone."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._averages import dates
from jaxexpbm._averages.likelihood import check_series, may_have_gaps, series_logpdf
from jaxexpbm._averages.periods import Periods, in_calendar_order
from jaxexpbm._calls import checks
from jaxexpbm._calls.arguments import promote, read
from jaxexpbm._calls.dispatch import is_plain
from jaxexpbm._calls.staging import Staged, own_transfers
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.sharding import replicated
from jaxexpbm._fitting.likelihood import FitResult, gbm_coordinates, maximise
from jaxexpbm._fitting.sample import Sample

# Outside `jit`, a series is lengthened to this times a power of 4, so that the next seldom compiles. Padding is skipped.
_PADDED_TO = 1024
_LEAST = 3  # averages, for two changes and two parameters


def _start(averages: Array, horizon: Array) -> tuple[Array, Array, Array]:
    """The growth rate of log S, the variance rate and the typical period, from the moments of the changes."""
    periods = Periods.of(averages, horizon / 4, jnp.zeros_like(horizon))
    lengths = 4 * (periods.t + jnp.roll(periods.t, 1))
    links = Sample(periods.is_linked.astype(averages.dtype))
    elapsed = periods.gap + lengths / 2
    growth = links.total(periods.change) / links.total(elapsed)
    # Averaging leaves a third of each period's variance.
    variance = links.mean((periods.change - growth * elapsed) ** 2 / (periods.gap + lengths / 3))
    return growth, variance, links.mean(elapsed)


def _fit(has_gaps: bool, averages: Any, horizon: Any) -> FitResult:
    averages, horizon = map(replicated, promote(averages, horizon))
    has_term = in_calendar_order(jnp.ones_like(averages[1:]), averages)

    def log_density(mu: Array, sigma: Array) -> Array:
        # Without the factor 1 / average, the objective is of size 1 in any unit of price.
        return series_logpdf(has_gaps, 1, averages, mu[None], sigma[None], horizon) + has_term * log_averages

    log_averages = jnp.log(where(has_term > 0, averages[1:], 1))
    decode = gbm_coordinates(*_start(*lax.stop_gradient((averages, horizon))))
    result = maximise(log_density, decode, 2, Sample(has_term), has_term.sum() >= _LEAST - 1)
    return result._replace(loglik=result.loglik - log_averages.sum())


_staged_fit = Staged(_fit, static=1)


@own_transfers
def fit_averages(averages: ArrayLike, horizon: ArrayLike | None = None) -> FitResult:
    """Estimate `mu` and `sigma` in `dS = mu S dt + sigma S dW` from consecutive time averages of a price alone.

    It maximises the sum of `averages_logpdf`.

    Args:
        averages: A vector, in which NaN or a mask marks a missing period. A pandas series with dates is put in calendar
            order, and a week, month, quarter or year that it lacks is missing too.
        horizon: The length of each period, or of all. `mu` and `sigma` come in this unit of time. By default it is
            taken from the dates, in years.

    Raises:
        ValueError: For an average or a horizon that is not positive, fewer than three averages, or a date twice.
            Under `jit` or `vmap`, bad values give `converged=False` instead.

    Examples:
        >>> result = fit_averages([100.0, 104.0, 93.0, 101.0, 110.0, 98.0], horizon=0.25)
        >>> print(f"{result.params['sigma']:.2f} +- {result.stderr['sigma']:.2f}")
        0.25 +- 0.08
    """
    given = {"averages": averages} | ({} if horizon is None else {"horizon": horizon})
    columns = {name: checks.as_column(name, value) for name, value in read(**given).items()}
    checks.check_lengths(columns)
    check_series(columns["averages"], 1.0, least=_LEAST)
    columns = dict(
        zip(("averages", "horizon"), dates.in_order(averages, columns["averages"], columns.get("horizon")), strict=True)
    )
    check_series(**columns, least=_LEAST)
    if is_plain(columns.values()):
        n = len(columns["averages"])
        more = (0, _PADDED_TO * 4 ** max(0, math.ceil(math.log(n / _PADDED_TO, 4))) - n)
        columns = {
            name: np.pad(np.asarray(c) * 1.0, more, constant_values=np.nan) if np.ndim(c) else c
            for name, c in columns.items()
        }
    return _staged_fit(may_have_gaps(columns["averages"]), *columns.values())
