"""The public log-likelihood of consecutive averages."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._averages import dates
from jaxexpbm._averages.filter import Plan, log_likelihood
from jaxexpbm._averages.nodes import node_counts
from jaxexpbm._averages.periods import Periods, in_calendar_order
from jaxexpbm._calls import advice
from jaxexpbm._calls.arguments import broadcast_shape, promote, read, shape_of
from jaxexpbm._calls.checks import as_column, first_entry
from jaxexpbm._calls.staging import Staged
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import affordable, is_readable, with_rank_promotion
from jaxexpbm._engine.sharding import over_explicit_axes
from jaxexpbm._integral.domain import supported
from jaxexpbm._numerics.special import nan_unless, positive


def in_use(averages: Any) -> Any:
    """The periods from the first published average to the last."""
    known = (averages == averages).cumsum(-1)
    return (known > 0) & ((known < known[..., -1:]) | (averages == averages))


def may_have_missing(averages: Any) -> bool:
    """Without missing periods between the published ones, the program is shorter."""
    return not is_readable(averages) or bool((in_use(np.asarray(averages)) & np.isnan(np.asarray(averages))).any())


def check_series(averages: Any, horizon: Any, least: int) -> None:
    """Raise for too few averages, or for a value that is not positive, where Python can see it."""
    n = shape_of(averages)[-1] if shape_of(averages) else 1
    if n < least:
        raise ValueError(f"averages has too few values: {n}, where at least {least} are needed.")
    if not is_readable(averages):
        return
    averages = np.asarray(averages)
    is_known = ~np.isnan(averages)
    faults = {"averages": (averages, is_known, " Mark a missing period with NaN.")}
    if is_readable(horizon):
        faults["horizon"] = (np.asarray(horizon), in_use(averages), "")
    for name, (values, is_active, remedy) in faults.items():
        values, is_active = np.broadcast_arrays(values, is_active)
        if (breaks := is_active & ~positive(values)).any():
            index, spelled = first_entry(breaks)
            raise ValueError(
                f"{name} must be positive and finite, but is {values[index]} at index {spelled[1:-1]}.{remedy}"
            )
    if (fewest := is_known.sum(-1).min(initial=least)) < least:
        raise ValueError(
            f"averages has too few values that are not missing: {fewest}, where at least {least} are needed."
        )


@with_rank_promotion
def _of_series(has_missing: bool, batch_size: int, averages: Array, mu: Array, sigma: Array, horizon: Array) -> Array:
    """For one of `batch_size` series. The other arguments are vectors, with an entry for each period or one for all."""
    is_active = in_use(averages)
    if max(mu.size, sigma.size, horizon.size) > 1:
        # The parameters of padding may hold anything.
        mu, sigma, horizon = (where(is_active, a, 1) for a in (mu, sigma, horizon))
    t = sigma**2 * horizon / 4
    m = (mu - sigma**2 / 2) * horizon / 2
    is_valid = (sigma > 0) & supported(t, m) & (positive(averages) | jnp.isnan(averages))
    valid = is_valid.all() & (is_active.sum() > 1)
    plan = Plan(has_missing, affordable(node_counts(t)), batch_size)
    terms = log_likelihood(Periods.of(averages, nan_unless(valid, t), m, has_missing), plan)
    log_averages = jnp.log(where(jnp.isnan(averages), 1, averages))
    has_term = in_calendar_order(jnp.ones_like(terms), averages)
    return nan_unless(valid, in_calendar_order(terms, averages) - has_term * log_averages[1:])


@with_rank_promotion
def _logpdf(has_missing: bool, *arguments: Any) -> Array:
    arrays = promote(*arguments)

    def panel(*arrays: Array) -> Array:
        batch_size = max(1, math.prod(jnp.broadcast_shapes(*(a.shape[:-1] for a in arrays))))
        return jnp.vectorize(functools.partial(_of_series, has_missing, batch_size), signature="(n),(a),(b),(c)->(k)")(
            *arrays
        )

    return over_explicit_axes(panel, arrays[0].ndim - 1, *arrays)


_staged_logpdf = Staged(_logpdf, static=1)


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
            result is NaN instead. Also for pandas dates that are not consecutive periods along the last axis.

    Examples:
        >>> print(averages_logpdf([100.0, 104.0, float("nan"), 97.0], mu=0.05, sigma=0.3, horizon=1 / 12).round(3))
        [-3.065  0.    -3.553]
    """
    arguments = read(averages=averages, mu=mu, sigma=sigma, horizon=horizon)
    if shape_of(arguments["averages"])[1:] == (1,):
        arguments = {name: as_column(name, value) for name, value in arguments.items()}
    dates.check_consecutive(averages, arguments["averages"], arguments["horizon"])
    broadcast_shape(arguments)
    check_series(arguments["averages"], arguments["horizon"], least=2)
    is_active = in_use(np.asarray(arguments["averages"])) if is_readable(arguments["averages"]) else True
    advice.on_volatility(arguments, "sigma", is_active)
    horizon = arguments["horizon"]
    advice.on_rates(arguments, lambda: horizon * shape_of(arguments["averages"])[-1], "mu", is_active=is_active)
    return _staged_logpdf(may_have_missing(arguments["averages"]), *arguments.values())
