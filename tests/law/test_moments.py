import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import special

import jaxexpbm as eb
from jaxexpbm._integral import expectation
from jaxexpbm._tables.layout import BOX
from tests.comparisons import assert_close, assert_equal
from tests.helpers import call, gradient

LAWS = [
    (1e-10, 0),
    (1e-10, -1),
    (1e-10, 1e9),
    (1e-4, -2),
    (0.3, -1 + 1e-9),
    (1, -2),
    (2, -3),
    (0.5, -3 + 1e-12),
    (1, 40),
    (0.01, -2e4),
    (20, -1),
    (100, -2),
]
T, NU = np.array(LAWS, dtype=float).T


def exact_moment(k, t, nu):
    """k! times a divided difference, with the nodes parted by far less than float64 resolves."""
    nodes = [2 * j * (j + mp.mpf(nu)) + j * j * mp.mpf(10) ** -40 for j in range(k + 1)]
    return mp.factorial(k) * mp.fsum(mp.exp(t * c) / mp.fprod(c - d for d in nodes if d != c) for c in nodes)


def exact(function):
    """The value, and the derivatives in t and nu, for each law."""
    with mp.workdps(250):
        h = mp.mpf(10) ** -30
        rows = [
            [
                function(t, nu),
                (function(t + h, nu) - function(t - h, nu)) / (2 * h),
                (function(t, nu + h) - function(t, nu - h)) / (2 * h),
            ]
            for t, nu in (map(mp.mpf, law) for law in LAWS)
        ]
    return np.array(rows, dtype=float).T


def assert_matches(value, slopes, want):
    assert_close(value, want[0], rtol=1e-12)
    assert_close(slopes[0] * T / value, want[1] * T / value, rtol=1e-9, atol=1e-9)
    assert_close(slopes[1], want[2], rtol=1e-9)


def test_mean():
    assert_matches(call(eb.mean, T, NU), call(gradient(eb.mean), T, NU), exact(lambda t, nu: exact_moment(1, t, nu)))


def test_variance():
    want = exact(lambda t, nu: exact_moment(2, t, nu) - exact_moment(1, t, nu) ** 2)
    assert_matches(call(eb.var, T, NU), call(gradient(eb.var), T, NU), want)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_integer_moments(k):
    assert_matches(
        call(eb.moment, k, T, NU), call(gradient(eb.moment), k, T, NU)[1:], exact(lambda t, nu: exact_moment(k, t, nu))
    )


def test_real_moments():
    t = np.geomspace(1e-12, 100, 15)
    # Bougerol's identity gives E A^-1/2 = t^-1/2.
    assert_close(call(eb.moment, -0.5, t, 0), t**-0.5, rtol=1e-12)
    k = np.array([-30, -2.5, -1, 0, 0.7])
    dufresne = 2**-k * special.gamma(4 - k) / special.gamma(4)
    assert_close(call(eb.moment, k, 50, -4), dufresne, rtol=1e-12)
    assert_close(call(gradient(eb.moment), k, 50, -4)[0], -dufresne * (np.log(2) + special.digamma(4 - k)), rtol=1e-9)
    assert_equal(call(eb.moment, [8, 50, np.nan, np.inf], 100, 0), [np.inf, np.inf, np.nan, np.nan])


def test_laplace_of_the_dufresne_limit():
    p = np.geomspace(1e-6, 1e5, 12)
    want = 2 * (p / 2) ** 1.5 * special.kv(3, np.sqrt(2 * p)) / special.gamma(3)
    assert_close(call(eb.laplace, p, 60, -3), want, rtol=1e-12)


def test_laplace_without_drift():
    """By Bougerol's identity it is E cos(sqrt(2p) sinh B_t)."""
    z = np.linspace(-9, 9, 20001)
    for t, p in [(1e-10, 3e10), (1e-3, 2000), (0.2, 3)]:
        want = np.average(np.cos(np.sqrt(2 * p) * np.sinh(np.sqrt(t) * z)), weights=np.exp(-z * z / 2))
        assert_close(call(eb.laplace, p, t, 0), want, rtol=1e-12)


def test_laplace_gradients_and_ends():
    t, nu = np.array([1e-10, 0.5, 30]), np.array([0, -1, 0.5])
    assert_close(call(gradient(eb.laplace), 0, t, nu)[0], -call(eb.mean, t, nu), rtol=1e-12)
    point = np.array([0.7, 2.0, 0.3])
    differences = [(call(eb.laplace, *(point + h)) - call(eb.laplace, *(point - h))) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_close(call(gradient(eb.laplace), *point), differences, rtol=1e-8)
    assert_close(call(eb.laplace, [0, -1, np.inf, 1e300, np.nan], 1, 0), [1, np.inf, 0, 0, np.nan], rtol=1e-14)


def test_scale_and_bad_parameters():
    assert_close([eb.mean(1, -1, 3), eb.var(1, -1, 3)], [3, 9 * call(eb.var, 1, -1)], rtol=1e-14)
    assert np.isnan([call(f, [0, 1e31, 1], [0, 0, 1e35]) for f in (eb.mean, eb.var)]).all()
    assert_close(jax.hessian(eb.mean, 1)(1.0, -1.0), 4 / 3, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
@pytest.mark.parametrize(("dtype", "bound"), [(np.float64, 2e-12), (np.float32, 3e-5)])
def test_the_short_rule_agrees_with_the_long_one(dtype, bound):
    rng, (largest_t, largest_m) = np.random.default_rng(0), BOX[np.dtype(dtype).name]
    t, m = largest_t * rng.uniform(0.01, 1, 256) ** 2, largest_m * rng.uniform(-1, 1, 256)
    is_moment = np.arange(256) % 2 == 0
    k, log_p = np.where(is_moment, rng.uniform(-6, 6, 256), 0), np.where(is_moment, -np.inf, rng.uniform(-4, 2, 256))
    got = np.asarray(jax.jit(expectation._in_box)(*map(dtype, (k, log_p, t, m))))
    assert np.isnan(got).mean() < 0.15
    assert np.nanmax(abs(got - jax.jit(expectation._by_atlas)(k, log_p, t, m))) < bound
