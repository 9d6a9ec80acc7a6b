"""Step sizes and step counts that are fixed in advance, each held to its accuracy over the whole domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxexpbm._integral import mixture
from jaxexpbm._integral.shape import centre, condition, inverse_centre, spread
from jaxexpbm._integral.theta import Remainder, g_plus_rho
from jaxexpbm._numerics import quadrature, trapezoid
from tests.comparisons import assert_close
from tests.helpers import domain, error

pytestmark = pytest.mark.usefixtures("default_promotion")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_peak_is_found_for_every_u_and_m(dtype):
    rng, n, reach = np.random.default_rng(0), 50_000, np.log(np.finfo(dtype).max)
    m = rng.choice([-1, 1], n) * np.exp(rng.uniform(np.log(0.01), np.log(200), n))
    step = rng.choice([-1, 1], n) * np.exp(rng.uniform(np.log(1e-3), np.log(2 * reach), n))
    u, m = np.clip(centre(m) * rng.integers(2, size=n) + step, -1.9 * reach, None).astype(dtype), m.astype(dtype)
    y, curvature = (np.asarray(a, float) for a in jax.jit(mixture.peak)(u, m))
    slope = np.exp(2 * y + u) + np.exp(y) - jax.jit(g_plus_rho)(y) - m
    assert np.max(abs(slope / curvature) / (1 + abs(y))) < 20 * np.finfo(dtype).eps


def test_inverse_centre():
    m = np.concatenate([-np.geomspace(1e-9, 1e4, 300), np.geomspace(1e-9, 700, 300)])
    assert_close(inverse_centre(centre(m)), m, rtol=1e-13)


def test_trapezoid_rule_matches_adaptive_panels(monkeypatch):
    rng = np.random.default_rng(1)
    t, nu = domain(rng, 6000, lowest_t=1e-3)
    m = nu * t
    u = np.asarray(centre(m) + spread(t, m) * rng.standard_normal(t.size) * rng.choice([1, 3, 30], t.size))
    u = np.maximum(u, -np.log(2 * t) - 15)

    def log_density():
        return jax.jit(lambda u, t, m: mixture.log_density(u, t, m, Remainder.at(t)))(u, t, m)

    def by_panels(log_integrand, sigma, cliff):
        def limit(s, side):
            return quadrature.around_cliff((cliff - s) * side)

        return quadrature.log_integral_around(log_integrand, sigma, limit, condition(jnp.asarray(t), 2 * abs(m)))

    got = log_density()
    monkeypatch.setattr(trapezoid, "log_integral", by_panels)
    want = log_density()
    assert np.isfinite(want).all()
    assert error(got, want, t) <= 1e-12
