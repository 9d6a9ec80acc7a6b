"""What the filter says of the next average: the residuals of a series, and forecasts from its end."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._averages.likelihood import (
    isolated,
    least_length,
    length_of,
    may_have_missing,
    over_series,
    read_periods,
    read_series,
    with_padding,
)
from jaxexpbm._averages.predictive import Change, Part, score_of_log_odds
from jaxexpbm._calls.arguments import broadcast_shape, promote, read
from jaxexpbm._calls.labels import check_pairing, labels_of
from jaxexpbm._calls.staging import Staged, entry_point
from jaxexpbm._checks import faults
from jaxexpbm._engine.batches import map_heavy
from jaxexpbm._engine.forms import mapped_like, take, where
from jaxexpbm._engine.programs import primals, with_rank_promotion
from jaxexpbm._engine.resizing import resized
from jaxexpbm._engine.sharding import over_explicit_axes
from jaxexpbm._filter import forward
from jaxexpbm._filter.forward import Filtered, Plan
from jaxexpbm._filter.kalman import Normal
from jaxexpbm._filter.periods import Periods, in_calendar_order, law_of_period
from jaxexpbm._numerics.domain import NARROW
from jaxexpbm._numerics.special import nan_unless


def _with_weights(periods: Periods, has_missing: bool, batch_size: int) -> Filtered:
    """The filter's results, ready to be read at the index of a link."""
    filtered = forward.run(periods, Plan(has_missing, batch_size, keeps_weights=True))
    return mapped_like(filtered, periods.is_linked.sum(dtype=np.int32))


def _at(tree: Any, index: Array) -> Any:
    return jax.tree.map(lambda a: take(a, index), tree)


def _z_of_period(filtered: Filtered, index: Array, middle: Array, deviation: Array) -> Part:
    stage, log_weights = _at((filtered.stages, filtered.log_weights), index)
    return Part.of_z(middle, deviation, stage.u, log_weights, stage.t, stage.m)


@with_rank_promotion
def _residuals_of_series(has_missing: bool, batch_size: int, averages: Array, *parameters: Array) -> Array:
    periods, valid = read_periods(has_missing, averages, *parameters)
    filtered = _with_weights(periods, has_missing, batch_size)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def score(link: Array) -> Array:
        stage, z, u = _at((filtered.stages, filtered.masses.z, filtered.masses.u), link)
        before = _z_of_period(filtered, link - 1, z.filtered, z.predicted_deviation)
        own = Part.of_u(u.filtered, u.predicted_deviation, stage.t, stage.m)
        change = Change(before, own, jnp.zeros_like(stage.change), stage.missing_variance)
        return change.normal_score(stage.change, (z.filtered - z.predicted) / z.predicted_deviation**2)

    # Padding repeats the first link, so that it spoils no derivative.
    links = where(periods.is_linked, np.arange(len(averages), dtype=np.int32), 1)[1:]
    scores = map_heavy(score, links, batch_size)
    has_term = in_calendar_order(jnp.ones_like(scores), averages) > 0
    return where(has_term, nan_unless(valid, in_calendar_order(scores, averages)), jnp.nan)


@with_rank_promotion
def _residuals(has_missing: bool, *arguments: Any) -> Array:
    return over_series(functools.partial(_residuals_of_series, has_missing), *promote(*arguments))


def _has_no_term(averages: Any, *_: Any) -> Array:
    is_known = ~jnp.isnan(averages)
    return ~is_known[..., 1:] | (jnp.cumsum(is_known, -1)[..., :-1] == 0)


_staged_residuals = Staged(_residuals, static=1, missing=_has_no_term)


@entry_point
def averages_residuals(averages: ArrayLike, mu: ArrayLike, sigma: ArrayLike, horizon: ArrayLike) -> Array:
    """The normal score of each of a price's consecutive time averages, given those before it.

    If the model holds, these are independent standard normal variables. The arguments and the errors are those of
    `averages_logpdf`.

    Returns:
        A score for each period but the first. It is NaN where there is no term, or the nodes did not suffice.

    Examples:
        >>> print(averages_residuals([100.0, 104.0, float("nan"), 97.0], mu=0.05, sigma=0.3, horizon=1 / 12).round(3))
        [ 0.549    nan -0.726]
    """
    arguments = read_series(averages, mu, sigma, horizon)
    scores = _staged_residuals(may_have_missing(arguments["averages"]), *with_padding(arguments))
    return resized(scores, length_of(arguments["averages"]) - 1)


@with_rank_promotion
def _forecast_of_series(
    has_missing: bool, batch_size: int, q: Array, ahead: Array, rows: Array, averages: Array, *parameters: Array
) -> Array:
    """The series has `rows` rows. The arrays run on beyond them, and their last entries serve from there on."""
    periods, valid = read_periods(has_missing, averages, *parameters)
    filtered = _with_weights(periods, has_missing, batch_size)
    last = periods.is_linked.sum(dtype=np.int32)
    z = _at(filtered.masses.z, (last + 1) % len(averages))

    # The gap holds the missing rows at the end, and the later periods before the one that is forecast.
    is_known, place = ~jnp.isnan(averages), np.arange(len(averages), dtype=averages.dtype)
    is_at_end = jnp.cumsum(is_known, dtype=np.int32) == last + 1
    is_last = is_known & is_at_end
    gap_end = lax.stop_gradient(rows - 1 + jnp.maximum(ahead, 1))
    beyond_arrays = where(place == place[-1], jnp.maximum(gap_end - len(place), 0), 0)  # they take the last entry
    in_gap = (is_at_end & ~is_known & (place < gap_end)).astype(place.dtype) + beyond_arrays  # a count for each entry
    is_own = place == jnp.minimum(rows - 1 + ahead, place[-1])
    mu, sigma, horizon = (where((in_gap > 0) | is_own, a, 0.1) for a in parameters)
    t, m = law_of_period(mu, sigma, horizon)
    valid &= ((sigma > 0) & NARROW.holds(t, m)).all() & (ahead >= 0) & (ahead == jnp.round(ahead)) & (q >= 0) & (q <= 1)
    gap_mean, gap_variance = 2 * (in_gap * m).sum(), 4 * (in_gap * t).sum()
    own_t, own_m = (where(is_own, a, 0).sum() for a in (t, m))

    # A normal model gives the tilt that moves the mass to the quantile, and the nodes follow it.
    is_inner = (q > 0) & (q < 1)
    inner = where(is_inner, q, 0.5)
    score = score_of_log_odds(jnp.log(inner) - jnp.log1p(-inner))
    model = Normal.about(*lax.stop_gradient((own_m, own_t, own_m)))
    is_average = ahead > 0
    tilt = score / jnp.sqrt(z.predicted_deviation**2 + gap_variance + where(is_average, model.var_u, 0))
    before = _z_of_period(filtered, last, z.predicted + tilt * z.predicted_deviation**2, z.predicted_deviation)
    own = Part.of_u(model.u + tilt * model.var_u, jnp.sqrt(model.var_u), own_t, own_m).or_zero(is_average)
    change = Change(before, own, gap_mean, gap_variance).quantile(score, tilt)
    value = where(is_last, averages, 0).sum() * jnp.exp(change)
    return nan_unless(valid, where(is_inner, value, where(q > 0, jnp.inf, 0).astype(value.dtype)))


def _continued(parameter: Array, length: Array) -> Array:
    """The last of its first `length` entries takes the place of the padding."""
    place = np.arange(parameter.shape[-1], dtype=np.int32)
    return where(place < length, parameter, where(place == length - 1, parameter, 0).sum(-1, keepdims=True))


@with_rank_promotion
def _forecast(has_missing: bool, lengths: Array, q: Any, ahead: Any, *series: Any) -> Array:
    """`lengths` are those that the four arguments of the series had before their padding."""
    # The last axis of a series runs over its periods. The others get one too, so that their batches line up.
    points = (lax.expand_dims(jnp.asarray(a), [-1]) for a in (q, ahead, lengths[0]))
    q, ahead, rows, averages, *parameters = promote(*points, *series)
    parameters = list(map(_continued, parameters, lengths[1:]))

    def panel(q: Array, ahead: Array, rows: Array, *arrays: Array) -> Array:
        batch_size = max(1, math.prod(jnp.broadcast_shapes(*(a.shape[:-1] for a in arrays))))
        of_series = functools.partial(isolated, functools.partial(_forecast_of_series, has_missing, batch_size))
        return jnp.vectorize(of_series, signature="(),(),(),(n),(a),(b),(c)->()")(q, ahead, rows, *arrays)

    return over_explicit_axes(panel, q.ndim - 1, q[..., 0], ahead[..., 0], rows[..., 0], averages, *parameters)


_staged_forecast = Staged(_forecast, static=1)


@entry_point
def averages_forecast(
    averages: ArrayLike, mu: ArrayLike, sigma: ArrayLike, horizon: ArrayLike, q: ArrayLike, ahead: ArrayLike = 1
) -> Array:
    """A quantile of a later average of a price, given its consecutive time averages so far.

    The first four arguments are those of `averages_logpdf`. The last axis of `mu`, `sigma` or `horizon` may run past
    the last row, into the later periods. Its last entry serves from there on. The parameters are taken as known, so
    their standard errors do not widen the forecast.

    Args:
        averages: The last axis runs over the periods. Missing ones at the end count as rows.
        mu: The drift.
        sigma: The volatility.
        horizon: The length of a period.
        q: The probability of a lower value. It broadcasts with `ahead`, and with the batch of series.
        ahead: The number of periods after the last row. 0 gives the price itself, at the end of the last row.

    Raises:
        ValueError: As `averages_logpdf` does, for a `q` outside [0, 1], and for an `ahead` that is negative or not
            whole. Under `jit` the result is NaN instead.

    Examples:
        >>> print(averages_forecast([100.0, 104.0, 97.0], mu=0.05, sigma=0.3, horizon=1 / 12, q=[0.05, 0.95]).round(1))
        [ 84.9 106.3]
    """
    series = read_series(averages, mu, sigma, horizon, may_run_on=True)
    check_pairing(labels_of({"averages": averages, "q": q, "ahead": ahead}, ["averages"]))
    points = read(q=q, ahead=ahead)
    seen = faults.readable(primals(points))
    if "ahead" in seen:
        steps = seen["ahead"]
        message = "ahead{entry} is {ahead:g}, but must be a whole number of periods, 0 or more."
        faults.raise_at(~(np.isfinite(steps) & (steps >= 0) & (steps == steps.round())), message, ahead=steps)
    if "q" in seen:
        message = "q{entry} is {q:g}, but must be a probability. 95% is 0.95."
        faults.raise_at((seen["q"] < 0) | (seen["q"] > 1), message, q=seen["q"])
    batch = broadcast_shape(series, series)
    broadcast_shape({**points, "the batch of series": np.broadcast_to(0, batch)})
    lengths = np.array([length_of(value) for value in series.values()], np.int32)
    arrays = with_padding(series, least_length(series))
    return _staged_forecast(may_have_missing(series["averages"]), lengths, *points.values(), *arrays)
