"""A call of every public function, for the generic tests and for `tools.gpu_check`.

Each argument has a leading axis of `SIZE`. For a function, that axis is a batch; for a fit, it holds one data set.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxexpbm as eb
from jaxexpbm import asian, basket, bridge, sabr, series
from jaxexpbm.asian import discrete

SIZE = 8
_KEY = np.zeros(2, np.uint32)


class Call(NamedTuple):
    function: Callable[..., Any]  # takes the arguments by name, and gives an array
    arguments: dict[str, np.ndarray]
    hard: dict[str, np.ndarray] | None = None  # replacements that need the slow methods
    is_fit: bool = False
    is_random: bool = False


def near(value: Any) -> np.ndarray:
    return np.multiply.outer(np.linspace(0.9, 1.1, SIZE), value)


def _of_law(name: str, x: np.ndarray, **parameters: np.ndarray) -> jax.Array:
    return getattr(eb.ExpFunctional(**parameters), name)(x)


def _of_sum(name: str, means: np.ndarray, variances: np.ndarray, **point: np.ndarray) -> jax.Array:
    return getattr(eb.LognormalSum(means, variances), name)(*point.values())


def _calibrated(quotes: np.ndarray, strike: np.ndarray, weights: np.ndarray) -> jax.Array:
    def model(vol: jax.Array) -> dict:
        return {"spot": 1.0, "strike": strike, "maturity": 1.0, "vol": vol}

    return eb.calibrate(model, 0.3, quotes, weights=weights).params


def _fitted(x: np.ndarray, weights: np.ndarray) -> jax.Array:
    def loglik(t: jax.Array, x: jax.Array) -> jax.Array:
        return eb.logpdf(x, t)

    return eb.fit_model(loglik, 0.5, x, weights=weights, bounds=(0.01, 50)).params


TIMES = np.array([0.3, 0.6, 1.0])
DATA = np.array([0.9, 1.3, 0.7, 1.1, 1.6, 1.2, 0.8, 1.0])
_LAW = {"t": near(0.5), "nu": near(0.3), "scale": near(2.0)}
_WIDE = {"t": near(12.0)}
_BRIDGE = {"b": near(0.2), "t": near(0.5)}
_SUM = {"means": near(TIMES / 2), "variances": near(TIMES / 9)}
_WIDE_SUM = {"variances": near(9 * TIMES)}
_PLAN = {"times": near(TIMES), "mu": near(TIMES / 20), "sigma": near(TIMES / 4)}
_MARKET = {"spot": near(1.0), "rate": near(0.03), "dividend": near(0.01)}
_CONTINUOUS = {**_MARKET, "strike": DATA**0.2, "maturity": near(1.0)}
_DISCRETE = {**_MARKET, "fixings": near(TIMES), "weights": near(np.full(3, 1 / 3))}
_CURVE = {"forwards": near(1 + TIMES / 9), "strike": DATA**0.2, "fixings": near(TIMES), "vols": near(np.full(3, 0.3))}
_SMILE = {
    "forward": near(1.0),
    "strike": DATA,
    "expiry": near(2.0),
    "alpha": near(0.3),
    "rho": near(-0.3),
    "volvol": near(0.5),
}
_VOL = {"vol": near(0.3)}
_HIGH_VOL = {"vol": near(3.0)}

CALLS = {
    **{
        f.__name__: Call(f, {"x": DATA, **_LAW}, _WIDE) for f in (eb.pdf, eb.logpdf, eb.cdf, eb.logcdf, eb.sf, eb.logsf)
    },
    **{f.__name__: Call(f, {"q": DATA / 2, **_LAW}, _WIDE) for f in (eb.ppf, eb.isf)},
    **{f.__name__: Call(f, _LAW) for f in (eb.mean, eb.var)},
    "moment": Call(eb.moment, {"k": DATA, **_LAW}, _WIDE),
    "laplace": Call(eb.laplace, {"p": DATA, **_LAW}, _WIDE),
    "sample": Call(lambda **a: eb.sample(_KEY, **a), _LAW, _WIDE, is_random=True),
    "ExpFunctional.stop_loss": Call(functools.partial(_of_law, "stop_loss"), {"x": DATA, **_LAW}, _WIDE),
    "joint_logpdf": Call(eb.joint_logpdf, {"x": DATA, **_BRIDGE, "nu": near(0.3)}),
    "log_hartman_watson": Call(eb.log_hartman_watson, {"r": DATA, "t": near(0.5)}),
    **{f"bridge.{f.__name__}": Call(f, {"x": DATA, **_BRIDGE}) for f in (bridge.logpdf, bridge.cdf, bridge.sf)},
    "bridge.ppf": Call(bridge.ppf, {"q": DATA / 2, **_BRIDGE}, _WIDE),
    "bridge.mean": Call(bridge.mean, _BRIDGE),
    "bridge.sample": Call(lambda **a: bridge.sample(_KEY, **a), _BRIDGE, _WIDE, is_random=True),
    **{f"series.{name}": Call(getattr(series, name), {"x": 3 * DATA, "t": near(2.0)}) for name in series.__all__},
    "asian.price": Call(asian.price, _CONTINUOUS | _VOL, _HIGH_VOL),
    "asian.greeks": Call(lambda **a: asian.greeks(**a).gamma, _CONTINUOUS | _VOL, _HIGH_VOL),
    "asian.implied_vol": Call(asian.implied_vol, {"price": near(0.2), **_CONTINUOUS}, {"price": near(0.7)}),
    **{
        f"LognormalSum.{name}": Call(functools.partial(_of_sum, name), {**_SUM, "x": DATA / 2 + 0.3}, _WIDE_SUM)
        for name in ("pdf", "logpdf", "cdf", "logcdf", "sf", "logsf", "stop_loss")
    },
    **{
        f"LognormalSum.{name}": Call(functools.partial(_of_sum, name), {**_SUM, "q": DATA / 2}, _WIDE_SUM)
        for name in ("ppf", "isf")
    },
    **{f"LognormalSum.{name}": Call(functools.partial(_of_sum, name), _SUM) for name in ("mean", "var", "std")},
    "LognormalSum.sample": Call(lambda **a: eb.LognormalSum(**a).sample(_KEY), _SUM, is_random=True),
    "LognormalSum.from_gbm": Call(
        lambda **a: eb.LognormalSum.from_gbm(**a).std(),
        {"spot": DATA, "mu": near(0.05), "sigma": near(0.3), "times": near(TIMES)},
    ),
    "LognormalSum.from_payments": Call(
        lambda **a: eb.LognormalSum.from_payments(**a).std(), {"payments": near(TIMES), **_PLAN}
    ),
    "LognormalSum.from_deposits": Call(
        lambda **a: eb.LognormalSum.from_deposits(**a).std(), {"deposits": near(TIMES), "end": near(2.0), **_PLAN}
    ),
    "discrete.price": Call(discrete.price, {**_DISCRETE, "strike": DATA**0.2, **_VOL}, _HIGH_VOL),
    "discrete.greeks": Call(
        lambda **a: sum(discrete.greeks(**a)), {**_DISCRETE, "strike": DATA**0.2, **_VOL}, _HIGH_VOL
    ),
    "discrete.implied_vol": Call(
        discrete.implied_vol, {"price": near(0.14), **_DISCRETE, "strike": near(1.0)}, {"price": near(0.6)}
    ),
    "discrete.average_strike": Call(discrete.average_strike, _DISCRETE | _VOL, _HIGH_VOL),
    "discrete.on_curve": Call(discrete.on_curve, _CURVE, {"vols": near(np.full(3, 3.0))}),
    "discrete.on_futures": Call(
        discrete.on_futures,
        {**_CURVE, "fixings": near(0.5 + TIMES / 9), "expiries": near(TIMES / 9 + 0.6), "decay": near(0.1)},
        {"vols": near([0.9, 0.6, 0.8])},
    ),
    "basket.price": Call(
        basket.price,
        {
            "forwards": near(1 + TIMES / 9),
            "strike": 0.23 + DATA / 9,
            "covariance": near(np.minimum.outer(TIMES, TIMES) / 250 + 0.01),
            "weights": near([1.0, -1.2, 0.5]),
        },
        {"covariance": near(0.1 + 0.15 * np.eye(3))},
    ),
    "basket.covariance": Call(
        lambda **a: basket.covariance(**a, correlation=0.3).sum((-2, -1)),
        {
            "fixings": near(TIMES),
            "vols": near(np.full((3, 2), 0.2)),
            "expiries": near(TIMES + 0.5),
            "reversion": near([1.0, 0.1]),
        },
    ),
    "sabr.price": Call(functools.partial(sabr.price, beta=1), _SMILE),
    "sabr.normal_vol": Call(functools.partial(sabr.normal_vol, beta=0), _SMILE),
    "sabr.black_vol": Call(functools.partial(sabr.black_vol, beta=1), _SMILE),
    "sabr.fit": Call(
        lambda **a: sabr.fit(1.0, expiry=1.0, beta=0, **a).params["volvol"],
        {"normal_vols": 0.3 + (DATA - 1) ** 2 / 9, "strikes": DATA, "weights": DATA},
        is_fit=True,
    ),
    "averages_logpdf": Call(
        lambda **a: eb.averages_logpdf(**a).sum(-1),
        {"averages": near(DATA**0.3), "mu": near([0.1]), "sigma": near([0.5]), "horizon": near([0.1])},
        {"horizon": near([2.0])},
    ),
    "averages_residuals": Call(
        lambda **a: eb.averages_residuals(**a).sum(-1),
        {"averages": near(DATA**0.3), "mu": near([0.1]), "sigma": near([0.5]), "horizon": near([0.1])},
        {"horizon": near([2.0])},
    ),
    "averages_forecast": Call(
        lambda **a: eb.averages_forecast(**a, ahead=2),
        {"averages": near(DATA**0.3), "mu": near([0.1]), "sigma": near([0.5]), "horizon": near([0.1]), "q": near(0.8)},
        {"horizon": near([2.0])},
    ),
    "fit": Call(lambda **a: eb.fit(**a).params["nu"], {"x": DATA, "t": near(0.5)}, _WIDE, is_fit=True),
    "fit_gbm": Call(
        lambda **a: eb.fit_gbm(**a).loglik,
        {"start": near(1.0), "average": DATA, "horizon": near(0.5)},
        {"average": DATA**25},
        is_fit=True,
    ),
    "fit_averages": Call(
        lambda **a: eb.fit_averages(**a).params["sigma"],
        {"averages": DATA**0.2, "horizon": near(0.5)},
        {"averages": DATA},
        is_fit=True,
    ),
    "fit_model": Call(_fitted, {"x": DATA, "weights": DATA}, {"x": DATA**60}, is_fit=True),
    "calibrate": Call(
        _calibrated, {"quotes": near(0.07), "strike": DATA**0.1, "weights": DATA}, {"quotes": near(0.6)}, is_fit=True
    ),
}
