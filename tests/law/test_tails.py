import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxexpbm as eb
from tests.comparisons import assert_close, assert_equal
from tests.helpers import call, domain, error, gradient, near_body, reference


@pytest.mark.parametrize("name", ["law", "corners"])
@pytest.mark.parametrize("tail", ["logcdf", "logsf"])
def test_reference_values(name, tail):
    rows = reference(name)
    got, want = call(getattr(eb, tail), rows["x"], rows["t"], rows["nu"]), rows[tail]
    assert error(got, want, rows["t"]) <= 1e-12
    # A logarithm near 0 is the other tail, and as accurate.
    near_one = (want > -1e-3) & (want < -1e-300)
    assert error(np.log(-got[near_one]), np.log(-want[near_one]), rows["t"][near_one]) <= 1e-12


@pytest.mark.slow
def test_reference_gradients():
    rows = reference("law")
    rows = rows[~np.isnan(rows["dlogcdf_dt"])]
    t = rows["t"]
    _, in_t, in_nu = call(gradient(eb.logcdf), rows["x"], t, rows["nu"])
    unit = t * np.sqrt(np.minimum(t, 1))
    assert error(in_t * unit, rows["dlogcdf_dt"] * unit, t) <= 1e-9
    assert error(in_nu, rows["dlogcdf_dnu"], t) <= 1e-9


@pytest.mark.slow
def test_slope_is_the_density_and_flux_holds():
    rng = np.random.default_rng(1)
    t, nu = domain(rng, 128, lowest_t=1e-4)
    x = near_body(rng, t, nu, spread=2)
    in_x, in_t, _ = call(gradient(eb.logcdf), x, t, nu)
    hazard = np.exp(call(eb.logpdf, x, t, nu) - call(eb.logcdf, x, t, nu))
    assert_close(in_x, hazard, rtol=1e-7)
    terms = hazard * np.stack(
        [2 * x * (x * call(gradient(eb.logpdf), x, t, nu)[0]), 2 * (1 - nu) * x, -np.ones_like(x)]
    )
    assert np.max(abs(terms.sum(0) - in_t) / abs(terms).sum(0)) < 1e-7


@pytest.mark.slow
def test_far_left_derivative_in_t():
    """As x -> 0 the ratio of the cdf to the density no longer depends on t."""
    _, in_t, _ = call(gradient(eb.logcdf), [1e-30, 1e-100], 1.0, 0.0)
    assert_close(in_t, call(gradient(eb.logpdf), [1e-30, 1e-100], 1.0, 0.0)[1], rtol=1e-9)
    # Either side of the point where -1 / (2x) is set apart.
    x, h = np.array([2e-4, 1e-4]), 1e-5
    difference = (call(eb.logcdf, x, 0.5 + h, 1) - call(eb.logcdf, x, 0.5 - h, 1)) / (2 * h)
    assert_close(call(gradient(eb.logcdf), x, 0.5, 1)[1], difference, rtol=1e-7)


@pytest.mark.slow
def test_deep_tails_match_the_integrated_density():
    s, weights = special.roots_laguerre(40)
    for x, t, function, side in [(1e87, 1.0, eb.logsf, 1), (1e-4, 1.0, eb.logcdf, -1), (0.35, 1e-3, eb.logsf, 1)]:
        rate = abs(x * call(gradient(eb.logpdf), x, t, 0)[0] + 1)
        points = x * np.exp(side * s / rate)
        want = special.logsumexp(call(eb.logpdf, points, t, 0) + np.log(points) + s, b=weights / rate)
        assert want < -4000
        assert error(call(function, x, t, 0), want, t) <= 1e-12


@pytest.mark.slow
def test_monotone_from_zero_to_infinity():
    x = np.concatenate(
        [[-1, 0], np.geomspace(1e-300, 1e-3, 10), np.geomspace(2e-3, 1e3, 103), np.geomspace(2e3, 1e300, 12), [np.inf]]
    )
    t, nu = np.array([[0.05], [3]]), np.array([[4], [-1]])
    cdf, sf = call(eb.cdf, x, t, nu), call(eb.sf, x, t, nu)
    assert (np.diff(cdf) >= 0).all()
    assert (np.diff(sf) <= 0).all()
    assert_equal(cdf[:, [0, 1, -1]], [[0, 0, 1]] * 2)
    assert_close(cdf + sf, 1, rtol=1e-15)
    assert_close(cdf, np.exp(call(eb.logcdf, x, t, nu)), rtol=1e-12)
    assert_close(sf, np.exp(call(eb.logsf, x, t, nu)), rtol=1e-12)


@pytest.mark.slow
def test_ends_have_zero_gradient_and_bad_arguments_give_nan():
    assert_equal(call(gradient(eb.logcdf), [-1, 0, np.inf], 0.5, 1), 0)
    for function in (eb.cdf, eb.sf, eb.logcdf, eb.logsf, eb.ppf, eb.isf):
        assert np.isnan(call(function, [np.nan, 0.5, 0, 0.5, 1], [1, 0, -1, 1, 1e31], [0, 0, 0, 1e35, 0])).all()


@pytest.mark.slow
@pytest.mark.parametrize(("inverse", "log_tail"), [(eb.ppf, eb.logcdf), (eb.isf, eb.logsf)])
def test_quantiles_invert_the_tails(inverse, log_tail):
    rng = np.random.default_rng(2)
    t, nu = domain(rng, 120, largest_m=50)
    t[:60], nu[:60] = t[:60] / 20, nu[:60]
    q = np.concatenate([10 ** rng.uniform(-300, -1, 58), [1e-300, 1 - 1e-16], rng.uniform(size=60)])
    x = call(inverse, q, t, nu)
    # The true quantile lies within a factor 1 +- 1e-12.
    ends = np.sort([call(log_tail, x * (1 + h), t, nu) for h in (-1e-12, 1e-12)], axis=0)
    assert ((ends[0] <= np.log(q)) & (np.log(q) <= ends[1])).all()


@pytest.mark.slow
def test_quantiles_of_the_dufresne_limit():
    q = np.array([1e-100, 1e-5, 0.3, 0.5, 0.9])
    assert_close(call(eb.ppf, q, 60, -3), stats.invgamma.ppf(q, 3, scale=0.5), rtol=1e-12)


def test_quantile_ends():
    assert_equal(call(eb.ppf, [0, 1, -0.1, 1.1], 1, 0), [0, np.inf, np.nan, np.nan])
    assert_equal(call(eb.isf, [0, 1, -0.1, 1.1], 1, 0), [np.inf, 0, np.nan, np.nan])


@pytest.mark.slow
def test_quantile_gradients_are_implicit():
    q, t, nu = np.array([1e-20, 0.2, 0.9, 0.5]), np.array([0.01, 0.3, 2, 40]), np.array([30, -1, 0.5, -2])
    x, (in_q, in_t, in_nu) = call(jax.jit(jax.vmap(jax.value_and_grad(eb.ppf, (0, 1, 2)))), q, t, nu)
    f_x, f_t, f_nu = call(gradient(eb.logcdf), x, t, nu)
    assert_close([in_q, in_t, in_nu], [1 / (q * f_x), -f_t / f_x, -f_nu / f_x], rtol=1e-8, atol=1e-12)
