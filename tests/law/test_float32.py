"""With 64-bit mode off, against float64 at the same rounded inputs."""

import jax
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm._engine.versions import enable_x64
from tests.comparisons import assert_close
from tests.helpers import SHARED_FROM, domain, error, near_body, simulate

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
T, NU = domain(RNG, 200, lowest_t=1e-5, largest_m=20)
X, Q, B = np.minimum(near_body(RNG, T, NU, spread=2), 1e30), RNG.uniform(size=200), NU * T
X_BRIDGE = T * np.expm1(2 * B) / (2 * B) * np.exp(np.sqrt(T / (3 + abs(B))) * RNG.uniform(-1, 3, 200))
MILD = np.minimum(T, 1), np.clip(B, -5, 5) / np.minimum(T, 1)
MARKET = 100 * np.exp(np.sqrt(MILD[0]) * RNG.standard_normal(200)), 4 * MILD[0]

LOGS = {
    "logpdf": (eb.logpdf, X, T, NU),
    "logcdf": (eb.logcdf, X, T, NU),
    "joint_logpdf": (eb.joint_logpdf, X_BRIDGE, B, T, NU),
    "log_hartman_watson": (eb.log_hartman_watson, np.exp(B) / X_BRIDGE, T),
}
VALUES = {
    "ppf": (eb.ppf, Q, *MILD),
    "mean": (eb.mean, *MILD),
    "var": (eb.var, *MILD),
    "moment": (eb.moment, 4 * Q - 2, *MILD),
    "bridge.sf": (eb.bridge.sf, X_BRIDGE, B, T),
    "bridge.ppf": (eb.bridge.ppf, Q, B, np.minimum(T, 20)),
    "series.pdf": (eb.series.pdf, 0.3 + 5 * Q, 1 + MILD[0]),
    "asian.price": (eb.asian.price, 100, *MARKET, 1.0, 0.03),
}


def both(function, *args):
    args = [np.asarray(a, np.float32) for a in args]
    with enable_x64(False):
        single = function(*args)
    assert single.dtype == np.float32
    return np.asarray(single, float), np.asarray(function(*(a.astype(float) for a in args)))


@pytest.mark.parametrize("name", LOGS)
def test_logarithms(name):
    assert error(*both(*LOGS[name]), T) <= 1e-4


@pytest.mark.parametrize("name", VALUES)
def test_values(name):
    assert error(*np.log(both(*VALUES[name])), T) <= 1e-4


def strong_drift(n):
    """t, m, a normal score and the centre of the law, which stays within float32."""
    rng = np.random.default_rng(2)
    t, m = np.exp(rng.uniform(np.log(1e-5), np.log(0.1), n)), rng.uniform(-199, 40, n)
    return t, m, rng.uniform(-8, 8, n), t * np.expm1(2 * m) / (2 * m)


def test_strong_drift():
    t, m, z, centre = strong_drift(2000)
    relative = np.exp(z * np.sqrt(t * np.where(m > 0, 4, 1 / (1 + abs(m)))))
    for scale in (np.ones_like(t), np.maximum(0.01 / centre, 1e-28)):
        assert error(*both(eb.logpdf, scale * centre * relative, t, m / t, scale), t) <= 1e-4
    assert error(*both(eb.logcdf, (centre * relative)[:256], t[:256], (m / t)[:256]), t[:256]) <= 1e-4
    assert error(*np.log(both(eb.moment, z[:256] / 10, t[:256], (m / t)[:256])), t[:256]) <= 1e-4


def test_far_end_point():
    t, b, z, centre = strong_drift(2000)
    x = centre * np.exp(z * np.sqrt(t / (3 + abs(b))))
    assert error(*both(eb.joint_logpdf, x, b, t, b / t - np.sign(b) / np.sqrt(t)), t) <= 1e-4
    assert error(*np.log(both(eb.bridge.sf, x, b, t)), t) <= 1e-4


def test_factors_that_underflow_alone():
    assert_close(*both(eb.laplace, 1.5e-35, 5.56e-4, 83400), rtol=1e-4)
    assert_close(*both(eb.asian.price, 100, 1e33, 15.4, 1, 5.71), rtol=1e-4)


def test_shared_parameters():
    for t, nu in [(1e-5, 3e4), (0.01, -19000.0), (0.05, -2.0), (5.0, 0.5)]:
        x = near_body(np.random.default_rng(1), np.full(SHARED_FROM, t), nu).astype(np.float32)
        with enable_x64(False):
            single = eb.logpdf(x, t, nu)
        assert error(single[::32], eb.logpdf(x[::32].astype(float), float(np.float32(t)), nu), t) <= 1e-4


def test_fit_converges():
    for t, nu in [(1e-5, 3e3), (0.1, 1.0), (2.0, 1.0)]:
        x = simulate(np.random.default_rng(0), t, nu, 200, 500)[0].astype(np.float32)
        with enable_x64(False):
            single = jax.device_get(eb.fit(x))
        double = jax.device_get(eb.fit(x.astype(float)))
        assert single.converged
        for name in ("t", "nu"):
            assert abs(single.params[name] - double.params[name]) < 0.05 * double.stderr[name]
            assert_close(single.stderr[name], double.stderr[name], rtol=0.02)


def test_weighted_calibration_converges():
    book = {"spot": 100.0, "strike": np.array([80.0, 100.0, 125.0]), "maturity": 1.0}
    quotes = np.asarray(eb.asian.price(**book, vol=[0.3, 0.4, 0.3]))
    with enable_x64(False):
        result = eb.calibrate(lambda vol: {**book, "vol": vol}, 0.15, quotes, weights=[1, 0, 2])
    assert result.converged
    assert_close(result.params, 0.3, rtol=1e-4)
    assert_close(result.residuals[1], eb.asian.price(100, 100, 1, 0.3) - quotes[1], rtol=1e-4)
