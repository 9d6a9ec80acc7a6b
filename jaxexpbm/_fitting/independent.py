"""Maximum-likelihood fits to independent observations: of the law, and of a price's drift and volatility."""

import functools
import math
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxexpbm._calls.arguments import common_dtype, promote
from jaxexpbm._calls.dispatch import is_plain
from jaxexpbm._calls.staging import entry_point, staged_fit
from jaxexpbm._checks import columns as checks
from jaxexpbm._engine.forms import argmin, where
from jaxexpbm._engine.programs import with_rank_promotion
from jaxexpbm._estimation.likelihood import GBM_COORDINATES, gbm_coordinates, maximise
from jaxexpbm._estimation.results import FitResult
from jaxexpbm._estimation.sample import Sample
from jaxexpbm._filter.periods import law_of_period
from jaxexpbm._integral import shape
from jaxexpbm._law import density, joint
from jaxexpbm._law.parameters import Parameters
from jaxexpbm._numerics.domain import NARROW, WIDE
from jaxexpbm._numerics.special import epsilon, log_ratio
from jaxexpbm._search.status import first_index

# A small data set is padded to one of these sizes, with weight 0, so that the next one needs no compilation.
_SIZES = (512, 2048)
_LARGEST_START = 180.0  # of |m|. Beyond it the law of x has long stopped changing, or has overflowed
_RULES = {
    **dict.fromkeys(("x", "scale", "start", "average", "horizon", "end"), checks.POSITIVE),
    "t": checks.Rule(lambda t: (t > 0) & (t <= WIDE.largest_t), f"in (0, {WIDE.largest_t:g}]"),
    "nu": checks.FINITE,
    "weights": checks.NON_NEGATIVE,
}


@entry_point
def _columns(required: dict[str, Any], **optional: Any) -> dict[str, Any]:
    columns = checks.read_columns(**required, **{name: v for name, v in optional.items() if v is not None})
    checks.check_values(columns, _RULES)
    n = max(map(np.size, columns.values()))
    size = next((size for size in _SIZES if n <= size), None)
    if size is None or not is_plain(columns.values()):
        return columns
    dtype = common_dtype(*columns.values())
    # A scalar stays one, so that its points can share their work.
    weights = np.broadcast_to(np.asarray(columns.pop("weights", 1), dtype), n)
    columns = {name: np.asarray(column, dtype) for name, column in columns.items()}
    padded = {name: np.pad(c, (0, size - n), "edge") if c.ndim else c for name, c in columns.items()}
    return {**padded, "weights": np.pad(weights, (0, size - n))}


def _promoted(columns: dict[str, Any], axis_name: Hashable | None) -> tuple[dict[str, Array], Sample, Array]:
    """The data, the weights, and the first active row that is not valid."""
    data = dict(zip(columns, map(jnp.atleast_1d, promote(*columns.values())), strict=True))
    valid = checks.valid_rows(data, _RULES)
    weights = data.pop("weights", 1) * jnp.ones_like(functools.reduce(jnp.add, data.values()))
    bad_row = first_index(~valid & (weights != 0))
    if "weights" not in columns:
        return data, Sample(weights, axis_name), bad_row
    sample = Sample(where(valid, weights, 0), axis_name)
    return {name: sample.repaired(c, valid) if c.size > 1 else c for name, c in data.items()}, sample, bad_row


def _starting_t(location: Array, variance: Array, nu: Array | None, log_scale: Array | None) -> Array:
    """The t on a grid at which the small-t law best matches the mean and the variance of log x."""
    t = jnp.asarray(np.geomspace(1e-14, NARROW.largest_t / 2, 400), location.dtype)
    if nu is not None:
        m = nu * t
    else:
        m = 0 * t if log_scale is None else shape.inverse_centre(location - log_scale - jnp.log(t))
    miss = 0 if log_scale is None else location - log_scale - jnp.log(t) - shape.centre(m)
    # The last term prefers a moderate drift: far out, every t gives the same inverse gamma law.
    cost = miss**2 / variance + jnp.log(t * shape.variance_rate(m) / variance) ** 2 + abs(m) / 500
    return t[argmin(where(abs(m) < _LARGEST_START, cost, jnp.inf))]


@with_rank_promotion
def _fit(axis_name: Hashable | None, robust: Array, columns: dict[str, Any]) -> FitResult:
    held, sample, bad_row = _promoted(columns, axis_name)
    x = held.pop("x")
    free = [name for name in ("t", "nu", "scale") if name not in held]
    # Typical values of the held parameters, which may differ from point to point, set the coordinates.
    typical = {name: lax.stop_gradient(sample.mean(jnp.log(v) if name == "scale" else v)) for name, v in held.items()}
    log_x = lax.stop_gradient(jnp.log(x) - (jnp.log(held["scale"]) - typical["scale"] if "scale" in held else 0))
    location = lax.stop_gradient(sample.mean(log_x))
    variance = lax.stop_gradient(sample.mean((log_x - location) ** 2)) + epsilon(x) ** 2
    t0 = typical["t"] if "t" in held else _starting_t(location, variance, typical.get("nu"), typical.get("scale"))
    if "scale" in held:
        lowest, highest = shape.centre(jnp.array([-_LARGEST_START, _LARGEST_START], x.dtype))
        u0 = jnp.clip(location - typical["scale"] - jnp.log(t0), lowest, highest)

    def decode(theta: Array) -> dict[str, Array]:
        # For small t the location of log x is known far better than the rest. It is a coordinate of its
        # own, which straightens the likelihood's narrow ridge.
        step = dict(zip(free, theta, strict=True))
        log_growth = step.get("t", 0)
        t = t0 * jnp.exp(log_growth) if "t" in step else t0
        if "nu" not in step:
            m = typical["nu"] * t
        else:
            m = step["nu"] if "scale" in step else shape.inverse_centre(u0 + step["nu"] - log_growth)
        params = {"t": t, "nu": m / t}
        if "scale" in step:
            params["scale"] = jnp.exp(location) * jnp.exp(step["scale"] - shape.centre(m)) / t
        return {name: params[name] for name in free}

    return maximise(functools.partial(density.logpdf, x, **held), decode, free, sample, bad_row, robust=robust)


_staged_fit = staged_fit(_fit, static=1)


def fit(
    x: ArrayLike,
    *,
    t: ArrayLike | None = None,
    nu: ArrayLike | None = None,
    scale: ArrayLike | None = 1.0,
    weights: ArrayLike | None = None,
    axis_name: Hashable | None = None,
    robust: bool = False,
) -> FitResult:
    """Fit the law of `scale * A` to independent observations, by maximum likelihood.

    Args:
        x: A vector of positive observations.
        t: `None` to estimate it; else its value, one for all observations or one for each.
        nu: Likewise.
        scale: Likewise.
        weights: How many times each observation counts. A row of weight 0, like a masked one, may hold anything.
        axis_name: Inside `jax.shard_map`, the mesh axis over which one data set is split.
        robust: Whether to give sandwich standard errors, which hold for a wrong model too.

    Raises:
        ValueError: For bad data, naming the first bad index. Under `jit` or `vmap`, bad values give
            `converged=False` instead.

    Examples:
        >>> import jax, jaxexpbm as eb
        >>> result = fit(eb.sample(jax.random.key(0), t=0.1, nu=2.0, shape=250))
        >>> print(result.converged, f"{result.params['t']:.1f}")
        True 0.1
    """
    if t is not None and nu is not None and scale is not None:
        raise ValueError("There is nothing to estimate: set at least one of t, nu and scale to None.")
    return _staged_fit(axis_name, np.bool_(robust), _columns({"x": x}, t=t, nu=nu, scale=scale, weights=weights))


def _fit_gbm(axis_name: Hashable | None, robust: Array, columns: dict[str, Any]) -> FitResult:
    data, sample, bad_row = _promoted(columns, axis_name)
    start = data["start"]
    average = data["average"]
    horizon = data["horizon"]
    end = data.get("end")
    u = log_ratio(average, start)
    period = sample.mean(horizon)

    # Start from the small-t law, with the growth rate of log S.
    if end is None:
        growth = 2 * shape.inverse_centre(jnp.maximum(sample.mean(u), -5)) / period
        m = growth * horizon / 2
        variance = sample.mean(4 * (u - shape.centre(m)) ** 2 / (horizon * shape.variance_rate(m)))
    else:
        b = log_ratio(end, start) / 2
        growth = 2 * sample.mean(b) / period
        variance = sample.mean((2 * (b - growth * horizon / 2) ** 2 + 6 * (u - shape.centre(b)) ** 2) / horizon)

    def log_density(mu: Array, sigma: Array) -> Array:
        # The unit is given directly: as scale * t it would depend on sigma through rounding.
        t, m = law_of_period(mu, sigma, horizon)
        if end is None:
            return density.log_density(average, Parameters.checked(t, m, start, WIDE).holding())
        return joint.log_joint(average, b, Parameters.checked(t, m, start, NARROW)) - jnp.log(end) - math.log(2)

    return maximise(
        log_density, gbm_coordinates(growth, variance, period), GBM_COORDINATES, sample, bad_row, robust=robust
    )


_staged_fit_gbm = staged_fit(_fit_gbm, static=1)


def fit_gbm(
    start: ArrayLike,
    average: ArrayLike,
    horizon: ArrayLike,
    end: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    axis_name: Hashable | None = None,
    robust: bool = False,
) -> FitResult:
    """Estimate `mu` and `sigma` in `dS = mu S dt + sigma S dW` from the time averages of a price.

    Each argument has one entry for each period, or one for all. The periods must not overlap.

    Args:
        start: The price at the start of the period. The average before is no substitute: see `fit_averages`.
        average: Its continuous time average over the period.
        horizon: The length of the period. `mu` and `sigma` come in this unit of time.
        end: The price at the end. With it the likelihood is that of average and end together.
        weights: As for `fit`.
        axis_name: Inside `jax.shard_map`, the mesh axis over which one data set is split.
        robust: Whether to give sandwich standard errors, which hold for a wrong model too.

    Raises:
        ValueError: As `fit` does.

    Examples:
        >>> result = fit_gbm(100.0, [104.0, 93.0, 101.0, 110.0, 98.0], horizon=0.25)
        >>> print(f"{result.params['sigma']:.2f} +- {result.stderr['sigma']:.2f}")
        0.19 +- 0.06
    """
    columns = _columns({"start": start, "average": average, "horizon": horizon}, end=end, weights=weights)
    return _staged_fit_gbm(axis_name, np.bool_(robust), columns)
