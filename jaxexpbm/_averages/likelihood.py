"""The public log-likelihood of consecutive averages."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import broadcast_shape, common_dtype, promote, read, shape_of
from jaxexpbm._calls.padding import LEAST_SIZE, padded, padded_length
from jaxexpbm._calls.staging import Staged, entry_point
from jaxexpbm._checks import advice
from jaxexpbm._checks.averages import check_series, in_use
from jaxexpbm._checks.columns import as_column
from jaxexpbm._dates.series import check_consecutive
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.isolation import unless_void
from jaxexpbm._engine.programs import is_readable, primals, with_rank_promotion
from jaxexpbm._engine.resizing import resized
from jaxexpbm._engine.sharding import over_explicit_axes
from jaxexpbm._filter import forward
from jaxexpbm._filter.forward import Plan
from jaxexpbm._filter.periods import Periods, in_calendar_order, law_of_period
from jaxexpbm._numerics.domain import NARROW
from jaxexpbm._numerics.special import nan_unless, positive

_CHEAP_PERIODS = 64  # at a few microseconds each, they take about as long as a call's own overhead


def may_have_missing(averages: Any) -> bool:
    """Without missing periods between the published ones, the program is shorter."""
    averages = primals(averages)
    return not is_readable(averages) or bool((in_use(np.asarray(averages)) & np.isnan(np.asarray(averages))).any())


def _laws(averages: Array, mu: Array, sigma: Array, horizon: Array) -> tuple[Array, Array, Array]:
    """t and m of one series, and whether it is valid. A parameter has an entry for each period, or one for all."""
    is_active = in_use(averages)
    # The parameters of padding may hold anything.
    mu, sigma, horizon = (where(is_active, a, 0.1) if a.size > 1 else a for a in (mu, sigma, horizon))
    t, m = law_of_period(mu, sigma, horizon)
    is_valid = (sigma > 0) & NARROW.holds(t, m) & (positive(averages) | jnp.isnan(averages))
    return t, m, (is_valid | ~is_active).all() & is_active.any()


def read_periods(has_missing: bool, averages: Array, *parameters: Array) -> tuple[Periods, Array]:
    """One series, and whether it is valid."""
    t, m, valid = _laws(averages, *parameters)
    return Periods.of(averages, nan_unless(valid, t), m, has_missing), valid


def isolated(function: Callable[..., Array], *args: Array) -> Array:
    """`function(..., averages, mu, sigma, horizon)`. An invalid series adds nothing to the gradient of others."""
    *_, averages, mu, sigma, horizon = args
    _, _, valid = _laws(averages, mu, sigma, horizon)
    return unless_void(~valid, function, *args)


def over_series(function: Callable[..., Array], *arrays: Array) -> Array:
    """`function(batch_size, averages, mu, sigma, horizon)` of each series in a panel. It gives a vector."""

    def panel(*arrays: Array) -> Array:
        batch_size = max(1, math.prod(jnp.broadcast_shapes(*(a.shape[:-1] for a in arrays))))
        of_series = functools.partial(isolated, functools.partial(function, batch_size))
        return jnp.vectorize(of_series, signature="(n),(a),(b),(c)->(k)")(*arrays)

    return over_explicit_axes(panel, arrays[0].ndim - 1, *arrays)


@with_rank_promotion
def _of_series(has_missing: bool, batch_size: int, averages: Array, *parameters: Array) -> Array:
    periods, valid = read_periods(has_missing, averages, *parameters)
    terms = forward.run(periods, Plan(has_missing, batch_size)).terms[1:]
    log_averages = jnp.log(where(jnp.isnan(averages), 1, averages))
    has_term = in_calendar_order(jnp.ones_like(terms), averages)
    return nan_unless(valid & periods.is_linked[1], in_calendar_order(terms, averages) - has_term * log_averages[1:])


@with_rank_promotion
def _logpdf(has_missing: bool, *arguments: Any) -> Array:
    return over_series(functools.partial(_of_series, has_missing), *promote(*arguments))


_staged_logpdf = Staged(_logpdf, static=1)


def read_series(averages: Any, mu: Any, sigma: Any, horizon: Any, may_run_on: bool = False) -> dict[str, Any]:
    """The arguments as arrays or numbers, after the checks that Python can make.

    With `may_run_on`, a parameter's last axis may be longer than that of the averages.
    """
    arguments = read(averages=averages, mu=mu, sigma=sigma, horizon=horizon)
    if shape_of(arguments["averages"])[1:] == (1,):
        arguments = {name: as_column(name, value) for name, value in arguments.items()}
    seen, rows = primals(arguments), length_of(arguments["averages"])
    for name in [name for name, value in seen.items() if may_run_on and length_of(value) > rows > 1]:
        whole = np.asarray(seen[name]) if is_readable(seen[name]) else seen[name]
        if name != "mu":
            on_later = advice.on_volatility if name == "sigma" else advice.on_signs
            on_later({name: whole}, name, is_active=np.arange(whole.shape[-1]) >= rows)
        seen = seen | {name: whole[..., :rows]}
    values, horizon = seen["averages"], seen["horizon"]
    check_consecutive(averages, values, horizon)
    broadcast_shape(seen)
    check_series(values, horizon, least=2)
    is_active = in_use(np.asarray(values)) if is_readable(values) else True
    advice.on_volatility(seen, "sigma", is_active)
    advice.on_rates(seen, lambda: horizon * rows, "mu", is_active=is_active)
    advice.on_price([seen["mu"]], seen["sigma"], horizon, ("mu", "sigma", "horizon"), is_active)
    return arguments


def length_of(value: Any) -> int:
    return (1, *shape_of(value))[-1]


def with_padding(series: dict[str, Any], least: int = LEAST_SIZE) -> list[Any]:
    """The arguments, with missing periods at the end. Those with an axis of periods get one length."""
    size = padded_length(max(map(length_of, series.values())), series, least)
    dtype = common_dtype(*series.values())
    return [padded(value, size, dtype) for value in series.values()]


def least_length(series: dict[str, Any]) -> int:
    """The shortest padding: `_CHEAP_PERIODS`, shared among the series of a panel."""
    return max(LEAST_SIZE, _CHEAP_PERIODS // max(1, math.prod(broadcast_shape(series, series))))


@entry_point
def averages_logpdf(averages: ArrayLike, mu: ArrayLike, sigma: ArrayLike, horizon: ArrayLike) -> Array:
    """The log-density of each of a price's consecutive time averages, given those before it.

    The price follows `dS = mu S dt + sigma S dW`, and its first logarithm has a flat prior. The sum of the result is
    the exact log-likelihood given the first average.

    Args:
        averages: The last axis runs over the periods, which follow each other without a break. NaN or a mask marks
            a missing period, which is integrated out.
        mu: The drift. Like the next two, it broadcasts against `averages`, and so may differ by period.
        sigma: The volatility.
        horizon: The length of a period.

    Returns:
        A term for each period but the first. It is 0 for a missing period, and for the first that is not missing.
        It is NaN where the filter's nodes did not suffice, as when `sigma^2 horizon` is far above 2.

    Raises:
        ValueError: For an average or a horizon that is not positive, or fewer than two averages; under `jit` the
            result is NaN instead. Also for labels that are not consecutive periods along the last axis.

    Examples:
        >>> print(averages_logpdf([100.0, 104.0, float("nan"), 97.0], mu=0.05, sigma=0.3, horizon=1 / 12).round(3))
        [-3.065  0.    -3.553]
    """
    arguments = read_series(averages, mu, sigma, horizon)
    terms = _staged_logpdf(may_have_missing(arguments["averages"]), *with_padding(arguments, least_length(arguments)))
    return resized(terms, length_of(arguments["averages"]) - 1)
