import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxexpbm as eb
from jaxexpbm._engine.versions import enable_x64
from tests.comparisons import assert_close, assert_equal
from tests.helpers import ROOT
from tools.sum_oracle import Sum

ROWS = [json.loads(line) for line in (ROOT / "tests" / "reference" / "sums.jsonl").read_text().splitlines()]
SECOND = 1 / (365 * 86400)


def column(name):
    return np.array([row[name] for row in ROWS])


def padded(name):
    return np.array([np.pad(row[name], (0, 480 - len(row[name]))) for row in ROWS])[:, None]


LAWS, X = eb.LognormalSum(padded("means"), padded("variances")), column("x")
TAIL = np.exp(np.minimum(column("logcdf"), column("logsf")))


@pytest.mark.slow
def test_reference_probabilities_and_prices():
    assert_close(LAWS.cdf(X), np.exp(column("logcdf")), rtol=0, atol=1e-12)
    size = np.maximum(X, LAWS.mean())
    assert_close(LAWS.stop_loss(X) / size, np.exp(column("log_call")) / size, rtol=0, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logpdf", "logcdf", "logsf"])
def test_reference_logarithms(name):
    assert_close(getattr(LAWS, name)(X), column(name), rtol=0, atol=1e-8)


@pytest.mark.slow
def test_reference_densities():
    assert_close(LAWS.pdf(X), np.exp(column("logpdf")), rtol=1e-8)


@pytest.mark.slow
def test_reference_quantiles():
    """Each from its smaller tail, whose probability has all its digits."""
    error = abs(np.where(column("logcdf") < column("logsf"), LAWS.ppf(TAIL), LAWS.isf(TAIL)) / X - 1)
    assert error[TAIL > 1e-3].max() < 1e-10
    assert error.max() < 1e-9


@pytest.mark.slow
def test_float32_prices():
    short = np.array([len(row["means"]) <= 252 for row in ROWS])
    means, variances = (padded(name)[short, :, :252].astype(np.float32) for name in ("means", "variances"))
    with enable_x64(False):
        got = eb.LognormalSum(means, variances).stop_loss(X[short].astype(np.float32))
    assert got.dtype == np.float32
    assert (abs(np.asarray(got) - np.exp(column("log_call"))[short]) < 1e-5 * means.sum(-1)).all()


def law_of(means, variances):
    """Twelve terms, so that these tests share their compilation."""
    return eb.LognormalSum(*(np.pad(np.asarray(a, float), (0, 12 - len(a))) for a in (means, variances)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("times", "total"),
    [
        (np.r_[1:6, 365 * np.arange(1, 6)] / 365, 16.0),
        (np.r_[1, 1, 1, 400, 400, 730] / 365, 9.0),
        (np.r_[100, 101, 102, 103, 3000] / 365, 16.0),
        (np.r_[0, 1, 365] / 365, 4.0),
        (np.r_[2, 4, 6, 525600] / 525600, 2.0),
    ],
)
def test_wide_and_uneven_schedules(times, total):
    means, variances = np.full(len(times), 10.0), total * times / times[-1]
    oracle = Sum(means, variances, reach=9.0)
    law = law_of(means, variances)
    x = np.asarray(law.ppf([1e-5, 0.01, 0.3, 0.7, 0.99, 1 - 1e-5]))
    assert_close(np.exp([oracle.logcdf(v) for v in x]), [1e-5, 0.01, 0.3, 0.7, 0.99, 1 - 1e-5], atol=1e-11, rtol=0)
    assert_close(law.logpdf(x), [oracle.logpdf(v) for v in x], atol=1e-7, rtol=0)
    size = np.maximum(x, means.sum())
    assert_close(law.stop_loss(x) / size, np.exp([oracle.log_option(v, 1) for v in x]) / size, atol=1e-12, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("total", [0.25, 2.0, 16.0])
def test_a_fixing_in_a_second_and_one_in_a_year(total):
    """Given the second increment, the sum is lognormal."""
    s, later = np.sqrt(total * SECOND), np.sqrt(total * (1 - SECOND))
    law = law_of([1, 1], [s * s, total])
    x = np.r_[1 + s * np.array([-2, 0, 3]), 1.1, 2.0, 30.0]

    def cdf(x):
        def given(z):
            return stats.norm.pdf(z) * special.ndtr(
                (np.log(x) - np.log1p(np.exp(later * z - later**2 / 2))) / s + s / 2
            )

        with np.errstate(divide="ignore"):
            steps = np.log(np.maximum(x * np.exp(s * np.linspace(-9, 9, 7)) - 1, 0)) / later + later / 2
        return integrate.quad(given, -9, 9, points=np.clip(steps, -9, 9), epsabs=1e-13, epsrel=0, limit=500)[0]

    assert_close(law.cdf(x), [cdf(v) for v in x], atol=1e-11, rtol=0)


@pytest.mark.slow
def test_a_fixing_that_is_now_but_for_rounding():
    x = np.array([1.01, 1.1, 1.5, 2, 10, 300])
    got = law_of([1, 1], [4 * (0.1 + 0.2 - 0.3), 4]).cdf(x)
    assert_close(got, stats.lognorm(2, 1, np.exp(-2)).cdf(x), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("sigma", [0.3, 4.0])
def test_the_continuous_law_is_the_limit(sigma):
    """The trapezoid rule in time has an error of order 1 / n^2, so extrapolation removes it."""
    continuous = eb.ExpFunctional.from_gbm(100.0, 0.05, sigma, 1.0)
    x = np.asarray(continuous.ppf([0.05, 0.5, 0.95]))
    steps = np.array([[1000], [2000]])
    k = np.arange(2001)
    weights = np.where(k <= steps, np.where((k == 0) | (k == steps), 0.5, 1) / steps, 0)
    law = eb.LognormalSum.from_gbm(100.0, 0.05, sigma, (np.minimum(k, steps) / steps)[:, None], weights[:, None])
    for got, want in [(law.stop_loss(x), continuous.stop_loss(x)), (law.std()[:, 0], continuous.std())]:
        assert_close(got[1], want, rtol=1e-5 * sigma**2)
        assert_close((4 * got[1] - got[0]) / 3, want, rtol=1e-8)


MEANS = np.array([3.0, 1, 0, 2, 2, 1, 4, 1, 2, 3, 1, 0])
VARIANCES = np.array([0.02, 0.03, 0.05, 0.08, 0.08, 0.1, 0.15, 0.2, 0.22, 0.3, 0.3, 0.4])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "at"), [("stop_loss", 21.0), ("logpdf", 15.0), ("isf", 0.1)])
def test_gradients_in_every_term(name, at):
    """Differences are one-sided, in a direction that keeps the means and the increments from falling below 0."""
    value = jax.jit(lambda m, v: getattr(eb.LognormalSum(m, v), name)(at))
    in_means, in_variances = jax.jit(jax.grad(value, (0, 1)))(MEANS, VARIANCES)

    def slopes(dm, dv, h):
        a, b, c = (
            np.array([value(MEANS + k * h * m, VARIANCES + k * h * v) for m, v in zip(dm, dv, strict=True)])
            for k in range(3)
        )
        return (4 * b - 3 * a - c) / (2 * h)

    later = np.triu(np.ones((12, 12)))
    assert_close(in_means, slopes(np.eye(12), 0 * later, 1e-4), rtol=1e-6, atol=1e-8)
    assert_close(later @ in_variances, slopes(0 * later, later, 1e-5), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_gradient_of_a_sharp_law():
    def value(scales):
        return eb.LognormalSum(jnp.stack([1.0, scales[0]]), scales[1:] * np.array([1e-7, 4.0])).stop_loss(1.001)

    value, point = jax.jit(value), np.ones(3)
    differences = [(value(point + h) - value(point - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_close(jax.grad(value)(point), differences, rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_edges():
    law = law_of([2, 1, 1], [0, 0.1, 0.2])
    x = np.array([-np.inf, 2, 2.001, 1e9, np.inf, np.nan])
    assert_equal(law.cdf(x), [0, 0, 0, 1, 1, np.nan])
    assert_equal(law.logcdf(x), [-np.inf, -np.inf, np.nan, 0, 0, np.nan])
    assert_equal(law.logpdf(x), [-np.inf, -np.inf, np.nan, np.nan, -np.inf, np.nan])
    assert_close(law.stop_loss(x), [np.inf, 2, 1.999, 0, 0, np.nan])
    assert_equal(law.ppf([0, 1, 1e-200, -1, 2, np.nan]), [2, np.inf, np.nan, np.nan, np.nan, np.nan])
    constant = law_of([2, 1], [0, 0])
    assert_equal(constant.cdf([1, 2, 3, 4, 5, 6]), [0, 0, 1, 1, 1, 1])
    assert_equal(constant.stop_loss([1, 2, 3, 4, 5, 6]), [2, 1, 0, 0, 0, 0])
    assert_equal(constant.ppf(np.linspace(0, 1, 6)), 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("means", "variances"),
    [([1, 1], [0.2, 0.1]), ([1, -1], [0.1, 0.2]), ([1, np.nan], [0.1, 0.2]), ([1, 1], [-0.1, 0.2])],
)
@pytest.mark.filterwarnings("ignore:.* NaN")
def test_bad_terms_give_nan(means, variances):
    law = law_of(means, variances)
    x = np.array([-1, 0, 0.5, 1, 2, np.inf])
    assert np.isnan([law.cdf(x), law.logpdf(x), law.stop_loss(x), law.ppf(np.linspace(0, 1, 6))]).all()
    assert np.isnan([law.mean(), law.std(), law.sample(jax.random.key(0))]).all()


@pytest.mark.slow
def test_an_unresolved_law_is_nan():
    assert np.isnan(law_of([1, 1, 1, 1e8], [1e-29, 2e-29, 3e-29, 25]).cdf(np.arange(3.0, 9.0))).all()


def test_padding_may_hold_any_variance():
    x = np.linspace(1, 3, 6)
    want = law_of([1, 1], [0.1, 0.2]).cdf(x)
    assert_close(law_of([0, 1, 0, 0, 1, 0], [9, 0.1, np.nan, 0, 0.2, np.inf]).cdf(x), want, atol=1e-14)


@pytest.mark.slow
def test_axes_of_points_and_of_schedules():
    sigma = np.array([0.1, 0.3, 1.5])[:, None, None, None]
    times = np.array([[0.5, 1.0], [0.2, 0.4]])
    x = np.linspace(80, 120, 4)[:, None, None]
    law = eb.LognormalSum.from_gbm(100.0, 0.0, sigma[..., 0, 0], times)
    assert law.batch_shape == (3, 2)
    got = law.cdf(x)
    assert_close(jax.vmap(law.cdf)(x[:, 0, 0]), got, atol=1e-14)
    assert_close(got[1, 2, 0], law_of([50, 50], 1.5**2 * times[0]).cdf(np.full(6, x[1, 0, 0]))[0], atol=1e-14)
    assert law.cdf(np.empty((0, 1, 1))).shape == (0, 3, 2)
    assert_equal(pickle.loads(pickle.dumps(law)).means, law.means)
    with pytest.raises(ValueError, match="means has 3, variances has 2"):
        eb.LognormalSum([1, 2, 3], [1, 2])


@pytest.mark.slow
def test_samples():
    law = eb.LognormalSum(MEANS, VARIANCES)
    draws = np.asarray(law.sample(jax.random.key(0), 50_000))
    assert stats.kstest(draws, law.cdf).pvalue > 0.01
    assert_close([draws.mean(), draws.std()], [law.mean(), law.std()], rtol=0.02)

    def payoff(scale):
        return jnp.maximum(eb.LognormalSum(MEANS, scale * VARIANCES).sample(jax.random.key(0), 50_000) - 20, 0).mean()

    want = jax.grad(lambda scale: eb.LognormalSum(MEANS, scale * VARIANCES).stop_loss(20.0))(1.0)
    assert_close(jax.grad(payoff)(1.0), want, rtol=0.03)


def test_a_few_terms_match_the_oracle():
    law, oracle = eb.LognormalSum(MEANS, VARIANCES), Sum(MEANS, VARIANCES)
    x = np.linspace(10, 40, 6)
    assert_close(law.cdf(x), np.exp([oracle.logcdf(v) for v in x]), rtol=1e-11)
