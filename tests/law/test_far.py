"""The law at the parameters that a careless training loop reaches."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxexpbm as eb
from jaxexpbm.scipy import ExpFunctional
from tests.comparisons import assert_close, assert_equal
from tests.helpers import call, error, gradient, reference

TYPES = [(np.float64, 1e-12), (np.float32, 3e-5)]


def far_laws(rng, n, largest_t=1e6):
    """Exact in float32."""
    t = np.exp(rng.uniform(np.log(np.where(np.arange(n) % 2, 1e-6, 30)), np.log(largest_t)))
    m = rng.choice([-1, -1, 1], n) * np.exp(rng.uniform(np.log(0.01), np.log(90 * largest_t), n))
    nu = np.minimum(m / t, 1e18)  # beyond which the slope in t, nu^2 / 2, overflows in float32
    return t.astype(np.float32).astype(float), nu.astype(np.float32).astype(float)


@pytest.mark.parametrize(("dtype", "bound"), TYPES)
def test_reference_values(dtype, bound):
    rows = reference("far")
    assert error(call(eb.logpdf, rows["x"], rows["t"], rows["nu"], dtype=dtype), rows["logpdf"], rows["t"]) <= bound


@pytest.mark.slow
@pytest.mark.parametrize("largest_t", [1e6, 1e17])
@pytest.mark.parametrize("function", [eb.logpdf, eb.logcdf, eb.logsf])
def test_float32_has_every_value_and_slope(function, largest_t):
    rng = np.random.default_rng(0)
    t, nu = far_laws(rng, 1024, largest_t)
    x = np.exp(np.where(rng.random(t.size) < 0.6, rng.normal(0, 3, t.size), rng.uniform(-20, 80, t.size)))
    x = x.astype(np.float32).astype(float)
    assert error(call(function, x, t, nu, dtype=np.float32), call(function, x, t, nu), t) < 1e-4
    units = np.array([x, t, 1 / np.sqrt(t)]) * np.sqrt(np.minimum(t, 1))
    single, double = (np.array(call(gradient(function), x, t, nu, dtype=d)) * units for d in (np.float32, np.float64))
    assert np.isfinite([single, double]).all()
    assert np.quantile(abs(single - double) / np.maximum(1, abs(double)), 0.99) < 1e-3


@pytest.mark.slow
def test_slopes_match_differences():
    rows = reference("far")
    point = np.array([rows["x"], rows["t"], rows["nu"]])
    units = np.array([rows["x"], rows["t"], 1 / np.sqrt(rows["t"])])
    for k, slope in enumerate(call(gradient(eb.logpdf), *point)):
        step = 1e-5 * units * np.eye(3)[:, k, None]
        difference = (call(eb.logpdf, *(point + step)) - call(eb.logpdf, *(point - step))) / 2e-5
        known = np.isfinite(difference)
        assert known.mean() > 0.95
        assert (abs(slope * units[k] - difference) < 1e-7 * (1 + abs(difference) + abs(rows["logpdf"])))[known].all()


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "bound"), TYPES)
def test_a_strong_negative_drift_gives_the_perpetuity_and_its_slopes(dtype, bound):
    t, a = np.array([[0.01, 2.0**-14, 1e3, 1e6], [1e4, 2.0**20, 50, 0.0625]], np.float32).astype(float)
    x = (np.array([[0.2], [1], [3]]) / (2 * a)).astype(np.float32).astype(float)
    law = stats.invgamma(a, scale=0.5)
    assert error(call(eb.logpdf, x[[0, 2]], t, -a, dtype=dtype), law.logpdf(x[[0, 2]]), t) < bound
    assert error(call(eb.logsf, x[1], t, -a, dtype=dtype), law.logsf(x[1]), t) < bound
    _, in_t, in_nu = call(gradient(eb.logpdf), x, t, -a, dtype=dtype)
    assert_equal(in_t, 0)
    assert_close(in_nu, special.digamma(a) + np.log(2 * x), rtol=bound, atol=bound)
    assert_equal(call(gradient(eb.ppf), 0.3, t, -a, dtype=dtype)[1], 0)


@pytest.mark.slow
def test_quantiles_invert_the_tails_or_overflow():
    rng = np.random.default_rng(1)
    t, nu = far_laws(rng, 256)
    q = np.exp(-np.exp(rng.uniform(-6, 4, t.size))).astype(np.float32).astype(float)
    x = call(eb.ppf, q, t, nu)
    back = call(eb.logcdf, np.minimum(x, 1e308), t, nu)
    is_finite = np.isfinite(x)
    assert 128 < is_finite.sum() < 240
    assert (abs(back / np.log(q) - 1) < 1e-11 * np.sqrt(1 + abs(nu)))[is_finite].all()
    assert (back < np.log(q))[~is_finite].all()
    single = call(eb.ppf, q, t, nu, dtype=np.float32)
    assert_equal(single[x > 4e38], np.inf)
    assert (abs(np.log(single[x < 1e38] / x[x < 1e38])) < 1e-5 * np.sqrt(1 + t[x < 1e38])).all()


@pytest.mark.slow
def test_draws_of_a_wide_law_follow_the_maximum_of_brownian_motion():
    """log A is 2 max B, to within a few units, and that maximum is the size of a normal variable."""
    t = 1e4
    draws = np.log(eb.sample(jax.random.key(0), t, shape=2000)) / (2 * np.sqrt(t))
    assert stats.kstest(np.minimum(draws, 4), stats.halfnorm.cdf).pvalue > 0.01


@pytest.mark.slow
def test_moments_and_the_adapter():
    t, a = np.array([1e6, 0.01, 1e3]), np.array([5, 1e6, 2.5])
    law, want = eb.ExpFunctional(t, -a), stats.invgamma(a, scale=0.5)
    assert_close([law.mean(), law.var()], [want.mean(), want.var()], rtol=1e-12)
    assert_close(ExpFunctional(t=200.0, nu=-2.5).entropy(), want.entropy()[2], rtol=1e-10)
    assert_close(ExpFunctional(t=1e3, nu=-2.5).mode(), 0.5 / 3.5, rtol=1e-10)
    with pytest.warns(UserWarning, match="overflow"):
        assert np.isnan(ExpFunctional(t=4.0, nu=400.0).entropy())


@pytest.mark.slow
def test_the_closed_form_of_theta_meets_its_tables():
    """On the two sides of t = 1e6, with the drift's term held."""
    rng = np.random.default_rng(2)
    x = np.exp(rng.uniform(-6, rng.choice([3, 600], 256)))
    nu = rng.choice([-1, 1], 256) * np.exp(rng.uniform(-12, 3, 256))
    tabulated, closed = (call(eb.logpdf, x, t, nu) for t in (1e6, np.nextafter(1e6, 2e6)))
    assert error(closed, tabulated, 1) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 1e-7), (np.float32, 3e-5)])
def test_a_vast_t_gives_the_maximum_of_brownian_motion(dtype, bound):
    """log A is twice that maximum, whose density near 0 is known. On the left, exp(-z) cuts it off."""
    t = 2.0 ** np.array([[60], [80], [96]])
    c, x = np.array([-8, -2, -0.25, 0, 1, 4]), 2.0 ** np.array([-6, 0, 3, 100, 20, -2])
    at_zero = stats.norm.pdf(c) - c * stats.norm.sf(c)
    want = np.log(at_zero / np.sqrt(t) / x) - 1 / (2 * x)
    assert error(call(eb.logpdf, x, t, c / np.sqrt(t), dtype=dtype), want, t) < bound
    assert (
        error(
            call(eb.logcdf, x, t, c / np.sqrt(t), dtype=dtype),
            np.log(at_zero / np.sqrt(t) * special.exp1(1 / (2 * x))),
            t,
        )
        < bound
    )
    in_t = call(gradient(eb.logpdf), x, t, c / np.sqrt(t), dtype=dtype)[1]
    assert_close(in_t * t, np.broadcast_to(-(1 + c * stats.norm.sf(c) / at_zero) / 2, in_t.shape), atol=30 * bound)
