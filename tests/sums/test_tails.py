"""Relative accuracy, against multiprecision values and the oracle."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special

import jaxexpbm as eb
from jaxexpbm._engine.versions import enable_x64
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close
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


def logarithm(name, means, variances, x):
    if name == "log_option":
        return np.asarray(
            jnp.log(discrete.on_curve(means, x, variances, 1.0, weights=np.sign(means), is_call=x > means.sum(-1)))
        )
    return np.asarray(getattr(eb.LognormalSum(means, variances), name)(x))


@in_both_types
@pytest.mark.parametrize("name", ["logpdf", "logsf", "log_option"])
def test_reference_logarithms(name, dtype):
    tolerance, least, *_ = PROMISE[dtype]
    got = logarithm(name, *terms(dtype), X.astype(dtype))
    assert got.dtype == dtype
    assert_close(np.asarray(got)[least < TAIL], column(name)[least < TAIL], rtol=0, atol=tolerance)


def random_terms(rng):
    """Steps and weights of very different sizes."""
    n = rng.integers(2, 9)
    return 10 ** rng.uniform(-2, 0, n), np.cumsum(10 ** rng.uniform(-3.3, 0.2, n))


UNEVEN = [
    # Steady terms, and then a light and volatile rest. In the second, either part can lead to the right tail.
    (np.r_[[1.0] * 12, [0.1] * 12], 0.36 * np.r_[np.arange(1, 13) / 365, 1:13]),
    (np.r_[[1.0] * 4, 0.002, 0.002], np.r_[1e-3 * np.arange(1, 5), 0.1, 0.2]),
    # A first fixing in a minute, where the most likely path to the left is hard to find.
    (np.ones(6), np.r_[4e-7, 1:6]),
    *map(random_terms, np.random.default_rng(0).spawn(13)),
]


@functools.cache
def uneven():
    """In the shapes of the reference rows, and exact in float32: terms, and columns of points and of true values."""
    scores = np.array([-14.5, -9, -6, -4.3, -3, -1, 1, 2.6, 3.5, 5, 8.8, 14.5]).reshape(2, 6)
    rows = []
    for terms in UNEVEN:
        means, variances = (np.pad(a, (0, 60 - len(a))).astype(np.float32).astype(float) for a in terms)
        oracle = Sum(means, variances, reach=17.0)

        def miss(y, z, oracle=oracle):
            return (oracle.logcdf if z < 0 else oracle.logsf)(np.exp(y)) - special.log_ndtr(-abs(z))

        for part in scores:
            x = np.exp([optimize.brentq(miss, -60, 70, (z,), xtol=1e-5) for z in part]).astype(np.float32).astype(float)
            truth = ([f(v) for v in x] for f in (oracle.logpdf, oracle.logcdf, oracle.logsf))
            rows.append(
                (means[None], variances[None], x, *truth, [oracle.log_option(v, np.sign(v - means.sum())) for v in x])
            )
    names = "means", "variances", "x", "logpdf", "logcdf", "logsf", "log_option"
    return dict(zip(names, map(np.array, zip(*rows[: len(ROWS)], strict=True)), strict=True))


@in_both_types
@pytest.mark.parametrize("name", ["logpdf", "logsf", "log_option"])
def test_uneven_logarithms(name, dtype):
    tolerance, least, *_ = PROMISE[dtype]
    true = uneven()
    got = logarithm(name, *(true[key].astype(dtype) for key in ("means", "variances", "x")))
    log_tail = np.minimum(true["logcdf"], true["logsf"])
    # On a sharp edge, rounding the mean of the sum moves the logarithms by more than the tolerance.
    allowed = tolerance + 4 * np.finfo(dtype).eps * true["x"] * np.exp(true["logpdf"] - log_tail)
    assert (abs(got - true[name]) < allowed)[log_tail > np.log(least)].all()


def test_uneven_quantiles():
    true = uneven()
    is_right = true["logsf"] < true["logcdf"]
    law = eb.LognormalSum(true["means"], true["variances"])
    got = np.where(is_right, law.isf(np.exp(true["logsf"])), law.ppf(np.exp(true["logcdf"])))
    assert_close(got, true["x"], rtol=1e-9)


def test_reference_quantiles():
    is_left = column("logcdf") < -1
    got = np.asarray(eb.LognormalSum(*terms(np.float64)).ppf(np.where(is_left, TAIL, 0.5)))
    assert_close(got[is_left], X[is_left], rtol=1e-9)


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


def test_float32_quantiles_of_the_longest_and_widest_sums():
    """The smallest bias of a step would add up."""
    variances = np.float32([[[16]], [[8]]]) * np.arange(1, 2001, dtype=np.float32) / 2000
    given = np.ones(2000, np.float32), variances, np.float32([1e-7, 1e-3, 0.3])
    isf = jax.jit(lambda means, variances, q: eb.LognormalSum(means, variances).isf(q))
    assert_close(isf(*given), isf(*(a.astype(float) for a in given)), rtol=1e-4)


@in_both_types
def test_implied_vol_far_from_the_money(dtype):
    strike = np.array([200.0, 30, 400] + ([10, 1300] if dtype == np.float64 else []))
    oracle = Sum(100 * np.exp(0.05 * MONTHS) / 12, 0.09 * MONTHS)
    prices = np.exp([oracle.log_option(k, np.sign(k - 100)) - 0.05 for k in strike])
    given = (a.astype(dtype) for a in (prices, np.array(100), strike, MONTHS))
    assert_close(
        discrete.implied_vol(*given, 0.05, is_call=strike > 100), 0.3, rtol=1e-8 if dtype == np.float64 else 1e-3
    )


def test_gradients_in_the_tails():
    x = np.array([15.0, 40, 100, 400, 1200])

    def logpdf(sigma):
        oracle = Sum(100 * np.exp(0.05 * MONTHS) / 12, sigma**2 * MONTHS)
        return np.array([oracle.logpdf(v) for v in x])

    got = jax.jit(jax.jacrev(lambda sigma: eb.LognormalSum.from_gbm(100.0, 0.05, sigma, MONTHS).logpdf(x)))(0.3)
    assert_close(got, (logpdf(0.3 + 1e-6) - logpdf(0.3 - 1e-6)) / 2e-6, rtol=1e-7)


@pytest.mark.parametrize("name", ["logpdf", "logsf"])
def test_derivatives_of_an_uneven_law(name):
    x = np.array([2.9, 3.05, 3.5, 9, 3000])

    def terms(t):
        return jnp.exp(t[0] * np.array([0, 0, 0, 1.0])) * np.array([1, 1, 1, 0.2]), jnp.cumsum(
            np.array([1e-4, 1e-4, 1e-4, 2]) * jnp.exp(t[np.array([1, 1, 1, 2])])
        )

    def true(t):
        oracle = Sum(*map(np.asarray, terms(t)), reach=11.0)
        return np.array([getattr(oracle, name)(v) for v in x])

    slopes = jax.jit(jax.jacrev(lambda t: getattr(eb.LognormalSum(*terms(t)), name)(x)))
    steps, zero = 1e-5 * np.eye(3), np.zeros(3)
    assert_close(slopes(zero).T, [(true(h) - true(-h)) / 2e-5 for h in steps], rtol=1e-6, atol=1e-7)
    _, curvature = jax.jvp(slopes, (zero,), (np.ones(3),))
    assert_close(curvature, (slopes(zero + 1e-5) - slopes(zero - 1e-5)) / 2e-5, rtol=1e-5, atol=1e-5)


def test_the_slope_in_the_variance_of_an_imminent_fixing_in_float32():
    """The logarithm of the sum is that of 1 plus a lognormal, spread by a normal variable: the heat equation holds."""
    total, x = 4.0, np.array([1.2, 2, 5, 30])

    def density(y, variance):
        z = jnp.log(jnp.expm1(y))
        return jnp.exp(y - z - (z + variance / 2) ** 2 / (2 * variance)) / jnp.sqrt(variance)

    def true(y):
        first = jax.grad(density)
        return ((jax.grad(first)(y, total) + first(y, total)) / 2 - jax.grad(density, 1)(y, total)) / density(y, total)

    slopes = jax.jit(jax.jacrev(lambda v: eb.LognormalSum(np.ones(2, v.dtype), v).logpdf(x.astype(v.dtype))))
    got = slopes(np.float32([1e-8, total]))[:, 0]
    assert got.dtype == np.float32
    assert_close(got, jax.vmap(true)(np.log(x)), rtol=0.01, atol=2e-3)


def test_float32_slopes_in_tiny_variances_under_a_tilt():
    """Their high frequencies reach the masses that the recursion drops as noise."""
    means, variances = np.float32([0.9, 0.7, 0.8, 1, 1.1, 4.7]), np.float32([1.5e-6, 3.3e-6, 5.3e-6, 0.37, 0.76, 1.06])
    x = np.float32([30, 40, 60])

    def true(step):
        oracle = Sum(means.astype(float), variances + step * np.eye(6)[0])
        return np.array([oracle.logsf(v) for v in x.astype(float)])

    got = jax.jit(jax.jacrev(lambda v: eb.LognormalSum(means, v).logsf(x)))(variances)[:, 0]
    assert_close(got, (true(1e-6) - true(-1e-6)) / 2e-6, rtol=0.03)


@pytest.mark.usefixtures("default_promotion")
def test_maximum_likelihood_in_float32_with_an_outlier():
    def loss(theta, x):
        terms = -eb.LognormalSum.from_gbm(100.0, theta[0], jnp.exp(theta[1]), MONTHS).logpdf(x)
        return terms.mean(), terms

    def objective(theta):
        """A mean taken in float32 is too coarse for the last steps of a line search."""
        gradient, terms = with_gradient(theta, draws)
        return np.mean(np.asarray(terms), dtype=float), np.asarray(gradient, float)

    with enable_x64(False):
        draws = eb.LognormalSum.from_gbm(100.0, 0.05, 0.3, MONTHS).sample(jax.random.key(0), 5000).at[0].set(500.0)
        with_gradient = jax.jit(jax.grad(loss, has_aux=True))
        found = optimize.minimize(objective, [0.0, -1.0], jac=True, tol=1e-3)
    assert found.success
    assert_close([found.x[0], np.exp(found.x[1])], [0.05, 0.3], atol=0.012)
