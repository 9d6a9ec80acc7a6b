"""The polynomials of the everyday box, against the quadrature."""

import functools

import jax
import numpy as np
import pytest
from scipy import special

import jaxexpbm as eb
from jaxexpbm._engine.programs import Effort, limited_to
from jaxexpbm._tables.layout import BOX
from tests.comparisons import assert_close
from tests.helpers import BATCH, error, finish, start_python

TYPES = [np.float32, np.float64]


@functools.cache
def by(effort, function):
    return jax.jit(limited_to(effort, function))


def points(dtype, reach=6.0, size=1.0, n=BATCH):
    """Exact numbers of the type: x, t, nu and the cdf. Half of each variable's values lie on a face."""
    rng = np.random.default_rng(0)
    score, in_t, in_m = np.clip(rng.uniform(-2, 2, (3, n)), -1, 1)
    largest_t, largest_m = size * np.array(BOX[np.dtype(dtype).name])
    t = (largest_t * np.where(in_t < 0, 1e-4**-in_t, abs(in_t) ** 0.5)).astype(dtype).astype(float)
    nu = (largest_m * in_m / t).astype(dtype).astype(float)
    q = special.ndtr(reach * score)
    return np.asarray(eb.ppf(q, t, nu)).astype(dtype).astype(float), t, nu, q


def price(x, t, nu):
    """Of the option that is out of the money, on an average with the law of A."""
    return eb.asian.price(t, x, t, 2.0, 0.0, -2 * (nu + 1), is_call=x > eb.mean(t, nu))


def log_price(x, t, nu):
    return jax.numpy.log(price(x, t, nu) / t)


@pytest.mark.parametrize("dtype", TYPES)
def test_the_density_holds_in_the_whole_box(dtype):
    x, t, nu, _ = points(dtype)
    got = by(Effort.POLYNOMIAL, eb.logpdf)(*(a.astype(dtype) for a in (x, t, nu)))
    assert error(got, eb.logpdf(x, t, nu), t) < (1e-12 if dtype == np.float64 else 2e-5)


def test_a_large_call_outside_jit_takes_the_polynomial_only_where_it_holds():
    x = np.linspace(0.03, 0.09, 10_000)
    assert_close(eb.logpdf(x, 0.05, 1.0), by(Effort.POLYNOMIAL, eb.logpdf)(x, 0.05, 1.0), rtol=0, atol=3e-15)
    single = [a.astype(np.float32) for a in (x, np.full_like(x, 0.05), np.ones_like(x))]
    assert_close(eb.logpdf(*single), eb.logpdf(x, 0.05, 1.0), rtol=0, atol=1e-5)
    x[0] = 0.004
    assert_close(eb.logpdf(x, 0.05, 1.0)[::500], eb.logpdf(x[::500], 0.05, 1.0), rtol=1e-12, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("function", [eb.logpdf, eb.logcdf, eb.logsf, log_price])
def test_values_in_the_box_and_nan_or_right_beyond_it(function, dtype):
    for reach, size in ((6.0, 1.0), (6.3, 1.0), (6.0, 1.001), (7.5, 1.3)):
        x, t, nu, _ = points(dtype, reach, size)
        got = np.asarray(by(Effort.POLYNOMIAL, function)(*(a.astype(dtype) for a in (x, t, nu))))
        holds = ~np.isnan(got)
        assert holds.all() == ((reach, size) == (6, 1))
        want = np.asarray(by(Effort.SLOW, function)(x, t, nu))
        assert error(got[holds], want[holds], t[holds]) < (3e-13 if dtype == np.float64 else 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", TYPES)
def test_quantiles(dtype):
    _, t, nu, q = points(dtype)
    q = np.minimum(q, 1 - q).astype(dtype)
    for function in (eb.ppf, eb.isf):
        got = by(Effort.POLYNOMIAL, function)(q, t.astype(dtype), nu.astype(dtype))
        want = function(q.astype(float), t, nu)
        assert_close(got, want, rtol=3e-13 if dtype == np.float64 else 3e-6)


def derivatives(function, x, t, nu):
    """The gradient and the Hessian of each point, scaled as in docs/accuracy.md."""

    def scaled(step):
        s = jax.numpy.sqrt(t)
        return function(x * (1 + s * step[0]), t * (1 + s * step[1]), nu + step[2])

    hessian, gradient = jax.jacfwd(lambda step: (jax.jacfwd(scaled)(step),) * 2, has_aux=True)(np.zeros(3))
    return gradient, hessian


@pytest.mark.slow
@pytest.mark.parametrize("function", [eb.logpdf, eb.logcdf])
def test_derivatives_agree_with_the_quadrature(function):
    both = functools.partial(derivatives, function)
    q = special.ndtr(np.linspace(-6, 6, 128))
    for t in (1e-4, 0.02, 0.1):
        for m in (-0.25, 0.03, 0.25):
            args = np.asarray(eb.ppf(q, t, m / t)), t, m / t
            got, want = (by(effort, both)(*args) for effort in (Effort.POLYNOMIAL, Effort.SLOW))
            assert error(got[0], want[0], t) < 6e-12
            assert error(got[1], want[1], t) < 1e-8
    args = points(np.float64)[:3]
    got, want = (by(effort, both)(*args) for effort in (Effort.POLYNOMIAL, Effort.SLOW))
    assert error(got[1], want[1], args[1][:, None, None]) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("function", [eb.logpdf, log_price])
def test_gradients_of_a_batch_that_crosses_the_faces(function):
    x, t, nu, _ = points(np.float64, reach=6.1, n=8 * BATCH)
    t[::5] *= 1.01

    def gradient(*args):
        in_x, in_t, in_nu = jax.grad(lambda *args: function(*args).sum(), (0, 1, 2))(*args)
        return in_x * x * t**0.5, in_t * t**1.5, in_nu

    efforts = Effort.COMPLETE, Effort.POLYNOMIAL, Effort.GENERAL, Effort.SLOW
    mixed, polynomial, general, exact = (np.array(by(effort, gradient)(x, t, nu)) for effort in efforts)
    inside = ~np.isnan(polynomial[0])
    assert 0.2 < inside.mean() < 0.9
    assert error(mixed[:, inside], exact[:, inside], t[inside]) < 6e-12
    assert error(mixed[:, ~inside], general[:, ~inside], t[~inside]) < 1e-12


CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (4 * 10**9, 4 * 10**9))
import jax, jax.numpy as jnp, jaxexpbm as eb
from jaxexpbm._engine.programs import Effort, limited_to
from jaxexpbm._engine.versions import enable_x64

def price(x, t, nu):
    return eb.asian.price(x, 1.0, t, 2.0, nu)

for dtype in ("float32", "float64"):
    with enable_x64(dtype == "float64"):
        own = jnp.full(100_000, 0.05)
        for function in (eb.logpdf, eb.cdf, eb.ppf, price):
            def total(p, t):
                return function(t, t * p[0], t * p[1]).sum()

            for f in (total, jax.value_and_grad(total), jax.hessian(total)):
                jax.jit(limited_to(Effort.POLYNOMIAL, f)).lower(jnp.ones(2), own).compile()
"""


@pytest.mark.slow
def test_compilation_stays_under_four_gigabytes():
    finish(start_python("-c", CAPPED, XLA_FLAGS="", JAX_ENABLE_COMPILATION_CACHE="false"))
