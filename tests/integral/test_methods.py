"""The atlas, the shared interpolant and the quadrature, each against the others."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxexpbm as eb
from jaxexpbm._engine.programs import Effort
from jaxexpbm._integral import by_atlas, by_quadrature, conditional, expectation, kernels, option
from tests.comparisons import assert_close
from tests.helpers import SHARED_FROM, call, error, gradient, jitted, near_body, simulate

pytestmark = pytest.mark.slow

N = SHARED_FROM
LAWS = [(1e-9, 1e7), (1e-3, -2e4), (0.05, 2.0), (1.0, 0.0), (4.0, 3.0), (30.0, -0.2), (100.0, 2.0)]


def by_fast_path(kernel):
    return next(method.function for method in kernel.methods if method.effort == Effort.FAST_PATH)


def draw(key, t, nu):
    return eb.sample(key, t, nu, shape=N)


def points(t, nu):
    """Many points in the body, then outliers. Every 128th and the outliers are compared."""
    x = np.array(draw(jax.random.key(0), t, nu))
    x[-7:] = [1e-300, 1e-5 * t, x.min() / 3, x.max() * 30, 1e300, 0, np.inf]
    return x, np.r_[0:N:128, N - 7 : N - 2]


@pytest.mark.parametrize("function", [eb.logpdf, eb.logcdf])
def test_shared_parameters_match_own_parameters(function):
    for t, nu in LAWS:
        x, some = points(t, nu)
        want = call(function, np.append(x[some], x[-2:]), t, nu)
        # Under jit this is the interpolant; outside, a section of the atlas as far as it reaches.
        for got in map(np.asarray, (jitted(function)(x, t, nu), function(x, t, nu))):
            assert error(got[some], want[:-2], t) <= 1e-12
            assert_close(got[-2:], want[-2:])


def test_shared_gradients_match_own_gradients():
    weighted = jax.jit(jax.grad(lambda x, t, nu, w: (w * eb.logpdf(x, t, nu)).sum(), (0, 1, 2)))
    for t, nu in LAWS[1:]:
        x, some = points(t, nu)
        x[-7], weights = 1e-100, np.isin(np.arange(N), some) * 1.0
        x[-2:] = t
        (in_x, in_t, in_nu), own = weighted(x, t, nu, weights), call(gradient(eb.logpdf), x[some], t, nu)
        assert_close(in_x[some], own[0], rtol=1e-7)
        assert_close([in_t, in_nu], [own[1].sum(), own[2].sum()], rtol=1e-9)


def test_samples_follow_the_cdf():
    for t, nu in LAWS:
        x = np.asarray(draw(jax.random.key(1), t, nu))
        assert ((x > 0) & (x < np.inf)).all()
        assert stats.kstest(np.exp(eb.logcdf(x, t, nu)), "uniform").pvalue > 0.01


def test_shared_quantiles_match_own_quantiles():
    q = special.expit(np.linspace(-30, 30, N))
    for t, nu in LAWS[2:6]:
        for function in (jitted(eb.ppf), eb.ppf):
            assert_close(function(q, t, nu)[::256], call(eb.ppf, q[::256], t, nu), rtol=1e-12)


@pytest.mark.parametrize(("t", "nu"), [(0.002, 100.0), (1.5, -0.5)])
def test_samples_match_brownian_paths(t, nu):
    paths, _ = simulate(np.random.default_rng(0), t, nu, paths=20_000, steps=500)
    assert stats.ks_2samp(draw(jax.random.key(2), t, nu), paths).pvalue > 0.01


@pytest.mark.parametrize("kernel", [kernels.log_density, kernels.log_odds])
def test_atlas_matches_quadrature(kernel):
    rng = np.random.default_rng(3)
    t = np.exp(rng.uniform(np.log(1e-4), np.log(10), 1024))
    m = rng.uniform(-10, 10, t.size)
    args = np.log(near_body(rng, t, m / t, spread=1.5) / t), t, m, -np.inf
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        fast, exact = (call(jax.jit(method), *args) for method in (by_fast_path(kernel), kernel.methods[-1].function))
    covered = ~np.isnan(fast)
    assert covered.mean() > 0.97
    assert error(fast[covered], exact[covered], t[covered]) <= 1e-12


def both(fast, exact, *args):
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return call(jitted(fast), *args), call(jitted(exact), *args)


def laws(rng, n, largest_t=10, largest_m=10):
    return np.exp(rng.uniform(np.log(1e-4), np.log(largest_t), n)), rng.uniform(-largest_m, largest_m, n)


@pytest.mark.parametrize(("method", "largest_t"), [(by_atlas.quantile, 1.74), (by_atlas.quantile_by_search, 10)])
def test_quantiles_by_atlas_match_quadrature(method, largest_t):
    rng = np.random.default_rng(4)
    t, m = laws(rng, 256, largest_t)
    fast, exact = both(method, by_quadrature.quantile, rng.uniform(-17, 17, t.size), t, m, -np.inf)
    assert_close(fast, exact, rtol=1e-13, atol=3e-13)


def test_bridge_atlas_matches_quadrature():
    rng = np.random.default_rng(5)
    t, b = laws(rng, 4096, largest_t=3.19)
    log_odds = rng.uniform(-17, 17, t.size)
    fast, exact = both(by_atlas.bridge_quantile, conditional.quantile_by_quadrature, log_odds, b, t)
    assert_close(fast, exact, rtol=5e-14, atol=2e-13)


@pytest.mark.parametrize("shared", [("t",), ("t", "b")])
def test_bridge_quantiles_that_share_parameters(shared):
    rng = np.random.default_rng(6)
    q = special.expit(rng.uniform(-30, 30, 2048))
    for t in (1e-4, 0.3, 7.0, 50.0):
        b = -0.4 if "b" in shared else rng.normal(0, 3, q.size)
        assert_close(jitted(eb.bridge.ppf)(q, b, t)[:256], call(eb.bridge.ppf, q, b, t)[:256], rtol=1e-13)


def test_sections_have_the_derivatives_of_single_points():
    x = np.asarray(draw(jax.random.key(3), 0.3, -1.0)[:256])
    shared = jax.jit(jax.hessian(lambda p: eb.logpdf(x, *p).sum()))(np.array([0.3, -1.0]))
    slopes = [
        [np.sum(call(gradient(eb.logpdf), x, 0.3 + s * h[0], -1 + s * h[1])[1:], 1) for s in (1, -1)]
        for h in 1e-5 * np.eye(2)
    ]
    assert_close(shared, [(up - down) / 2e-5 for up, down in slopes], rtol=1e-7)


def test_expectation_by_atlas_matches_quadrature():
    rng = np.random.default_rng(7)
    t, m = laws(rng, 256, largest_t=1.74, largest_m=6)
    is_moment = np.arange(t.size) % 2 == 0
    k = np.where(is_moment, rng.uniform(-4, 3, t.size), 0)
    log_p = np.where(is_moment, -np.inf, rng.uniform(-8, 3, t.size) - 2 * np.maximum(m, 0))
    fast, exact = both(expectation._by_atlas, expectation._by_quadrature, k, log_p, t, m)
    covered = ~np.isnan(fast)
    assert covered.mean() > 0.99
    assert_close(fast[covered], exact[covered], rtol=0, atol=1e-12)


def test_implied_volatility_by_atlas_inverts_it():
    rng = np.random.default_rng(8)
    t, mu = laws(rng, 4096, largest_t=1.7, largest_m=2)
    d = np.sqrt(t / (1 + t)) * rng.uniform(-2, 3, t.size)
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        log_value = jax.jit(by_fast_path(option._log_value))(np.log(t) / 2, d, mu, np.sign(d))
        log_s = np.asarray(jax.jit(by_fast_path(option._log_s))(log_value, d, mu, np.sign(d)))
    assert np.isnan(log_s).mean() < 0.002
    assert np.nanmax(abs(log_s - np.log(t) / 2)) < 1e-12
