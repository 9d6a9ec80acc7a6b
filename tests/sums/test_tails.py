"""Relative accuracy, against multiprecision values and the oracle."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxexpbm as eb
from jaxexpbm.asian import discrete
from tests.helpers import ROOT
from tools.sum_oracle import Sum

pytestmark = pytest.mark.slow

ROWS = [json.loads(line) for line in (ROOT / "tests" / "reference" / "sum_tails.jsonl").read_text().splitlines()]
MONTHS = np.arange(1, 13) / 12
# For each type: the error of a logarithm, the smallest probability, and the same for quantiles.
PROMISE = {np.float64: (1e-8, 1e-50, 1e-9, 1e-50), np.float32: (2e-3, 1e-20, 1e-4, 1e-7)}
in_both_types = pytest.mark.parametrize("dtype", PROMISE)


def column(name):
    return np.array([np.pad(row[name], (0, 6 - len(row[name])), "edge") for row in ROWS])


@functools.cache
def terms(dtype):
    padded = ([np.pad(row[name], (0, 60 - len(row[name]))) for row in ROWS] for name in ("means", "variances"))
    return [np.array(a, dtype)[:, None] for a in padded]


X = column("x")
TAIL = np.exp(np.minimum(column("logcdf"), column("logsf")))


@in_both_types
@pytest.mark.parametrize("name", ["logpdf", "logsf", "log_option"])
def test_reference_logarithms(name, dtype):
    tolerance, least, *_ = PROMISE[dtype]
    means, variances = terms(dtype)
    x = X.astype(dtype)
    if name == "log_option":
        got = np.log(discrete.on_curve(means, x, variances, 1.0, weights=np.sign(means), is_call=x > means.sum(-1)))
    else:
        got = getattr(eb.LognormalSum(means, variances), name)(x)
    assert got.dtype == dtype
    assert_allclose(np.asarray(got)[least < TAIL], column(name)[least < TAIL], rtol=0, atol=tolerance)


def test_reference_quantiles():
    is_left = column("logcdf") < -1
    got = np.asarray(eb.LognormalSum(*terms(np.float64)).ppf(np.where(is_left, TAIL, 0.5)))
    assert_allclose(got[is_left], X[is_left], rtol=1e-9)


@in_both_types
def test_quantiles_of_a_pension(dtype):
    *_, tolerance, least = PROMISE[dtype]
    n = 480 if dtype == np.float32 else 80  # the oracle takes long for the far tail of many terms
    law = eb.LognormalSum.from_payments(1.0, np.arange(1, n + 1, dtype=dtype) * 40 / n, 0.05, 0.15)
    q = np.array([0.01, 1e-3, 1e-5, least], dtype)
    oracle = Sum(
        *(np.asarray(a, float) for a in (law.means, law.variances)), step=0.9, reach=7.0 if least > 1e-9 else 17.0
    )
    for x, want in zip(np.asarray(law.isf(q), float), q, strict=True):
        per_step_in_log_x = np.exp(oracle.logpdf(x) - oracle.logsf(x)) * x
        assert abs(oracle.logsf(x) - np.log(want)) < tolerance * per_step_in_log_x


@in_both_types
def test_implied_vol_far_from_the_money(dtype):
    strike = np.array([200.0, 30, 400] + ([10, 1300] if dtype == np.float64 else []))
    oracle = Sum(100 * np.exp(0.05 * MONTHS) / 12, 0.09 * MONTHS)
    prices = np.exp([oracle.log_option(k, np.sign(k - 100)) - 0.05 for k in strike])
    given = (a.astype(dtype) for a in (prices, np.array(100), strike, MONTHS))
    assert_allclose(
        discrete.implied_vol(*given, 0.05, is_call=strike > 100), 0.3, rtol=1e-8 if dtype == np.float64 else 1e-3
    )


def test_gradients_in_the_tails():
    x = np.array([15.0, 40, 100, 400, 1200])

    def logpdf(sigma):
        oracle = Sum(100 * np.exp(0.05 * MONTHS) / 12, sigma**2 * MONTHS)
        return np.array([oracle.logpdf(v) for v in x])

    got = jax.jit(jax.jacrev(lambda sigma: eb.LognormalSum.from_gbm(100.0, 0.05, sigma, MONTHS).logpdf(x)))(0.3)
    assert_allclose(got, (logpdf(0.3 + 1e-6) - logpdf(0.3 - 1e-6)) / 2e-6, rtol=1e-7)


@pytest.mark.usefixtures("default_promotion")
def test_maximum_likelihood_in_float32_with_an_outlier():
    def loss(theta, x):
        return -eb.LognormalSum.from_gbm(100.0, theta[0], jnp.exp(theta[1]), MONTHS).logpdf(x).mean()

    with jax.enable_x64(False):
        draws = eb.LognormalSum.from_gbm(100.0, 0.05, 0.3, MONTHS).sample(jax.random.key(0), 5000).at[0].set(500.0)
        objective = jax.jit(jax.value_and_grad(loss))
        found = optimize.minimize(
            lambda theta: [np.asarray(a, float) for a in objective(theta, draws)], [0.0, -1.0], jac=True, tol=1e-3
        )
    assert found.success
    assert_allclose([found.x[0], np.exp(found.x[1])], [0.05, 0.3], atol=0.012)
