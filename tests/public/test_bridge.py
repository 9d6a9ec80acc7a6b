import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxexpbm as eb
from jaxexpbm import bridge
from tests.comparisons import assert_close, assert_equal
from tests.helpers import call, error, gradient, reference, simulate

ENDS = [(0.0, 4e-4), (0.03, 4e-4), (-1.0, 0.3), (2.0, 1.0), (-30.0, 0.5), (5.0, 60.0)]


def draw(key, b, t):
    return bridge.sample(key, b, t, shape=4096)


@pytest.mark.parametrize(("b", "t"), ENDS)
def test_density_has_the_tails_and_the_mean(b, t):
    lo, middle, hi = np.log(call(bridge.ppf, [1e-16, 0.3, 1 - 1e-16], b, t))
    nodes, weights = np.polynomial.legendre.leggauss(500)

    def integral(start, end, power=0):
        v = (start + end + nodes * (end - start)) / 2
        return weights @ np.exp(call(bridge.logpdf, np.exp(v), b, t) + (1 + power) * v) * (end - start) / 2

    assert_close([integral(lo, middle), integral(middle, hi)], [0.3, 0.7], rtol=1e-11)
    assert_close([call(f, np.exp(middle), b, t) for f in (bridge.cdf, bridge.sf)], [0.3, 0.7], rtol=1e-11)
    mean = t * integrate.quad(lambda s: np.exp(2 * b * s + 2 * t * s * (1 - s)), 0, 1, epsabs=0, epsrel=1e-13)[0]
    assert_close(call(bridge.mean, b, t), mean, rtol=1e-12)
    assert_close(integral(lo, hi + 2 * t, power=1), mean, rtol=1e-10)


def test_mixing_over_the_end_point_gives_the_reference_tails():
    rows = reference("law")
    z = np.linspace(-25, 25, 2000)
    for x, t, nu, logcdf, logsf in rows[["x", "t", "nu", "logcdf", "logsf"]][20:560:90].tolist():
        for function, want in ((bridge.cdf, logcdf), (bridge.sf, logsf)):
            got = np.average(call(function, x, nu * t + np.sqrt(t) * z, t), weights=np.exp(-z * z / 2))
            assert error(np.log(got), want, t) <= 1e-12


def test_joint_density_factorises():
    x, b, t, nu = np.array([0.01, 2.0, 50.0]), np.array([-1.0, 0.0, 2.0]), 0.7, 1.5
    assert_close(
        call(bridge.logpdf, x, b, t) + stats.norm.logpdf(b, nu * t, np.sqrt(t)),
        call(eb.joint_logpdf, x, b, t, nu),
        rtol=1e-13,
    )


def test_far_quantiles():
    b, t = np.array(ENDS).T
    assert error(np.log(call(bridge.cdf, call(bridge.ppf, 1e-300, b, t), b, t)), np.log(1e-300), t) <= 1e-12


@pytest.mark.parametrize(("b", "t"), ENDS[1:4])
def test_samples_match_pinned_paths(b, t):
    paths, _ = simulate(np.random.default_rng(0), t, 0, paths=10_000, steps=400, end=b)
    draws = np.asarray(draw(jax.random.key(0), b, t))
    assert stats.ks_2samp(draws, paths).pvalue > 0.01
    assert_close(draws.std(), paths.std(), rtol=0.1)


def test_gradient_of_a_sample_mean():
    got = jax.grad(lambda b, t: draw(jax.random.key(1), b, t).mean(), (0, 1))(0.0, 0.1)
    assert_close(got, call(gradient(bridge.mean), 0.0, 0.1), rtol=0.02)


def test_edges():
    assert_close(bridge.cdf(bridge.ppf(0.05, 366, 5e-12), 366, 5e-12), 0.05, rtol=1e-5)
    x = [-1, 0, 1e-300, 1e300, np.inf, np.nan]
    assert_equal(call(bridge.cdf, x, 0.1, 1), [0, 0, 0, 1, 1, np.nan])
    assert_equal(
        call(bridge.ppf, [0, 1, 2, 0.5, 0.5], [0, 0, 0, np.inf, 0], [1, 1, 1, 1, 0]),
        [0, np.inf, np.nan, np.nan, np.nan],
    )
    with pytest.raises(ValueError, match="does not broadcast"):
        bridge.sample(jax.random.key(0), [0.0, 1.0], 1.0, shape=3)
