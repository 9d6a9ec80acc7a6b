import functools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import jaxexpbm as eb
from jaxexpbm import series
from tests.comparisons import assert_close, assert_equal
from tests.helpers import call, error, gradient, reference


def driftless():
    rows = reference("law")
    return rows[rows["nu"] == 0]


def main_theorem(x, t, rows=24, columns=60):
    """Tolmatz's theorem as it is printed, with a_k and Phi_0 corrected."""
    s = [None, mp.euler, *(mp.zeta(n) for n in range(2, columns + 1))]
    d = [mp.mpf(1)]
    for n in range(columns - 1):
        d.append(mp.fsum((-1) ** k * s[k + 1] * d[n - k] for k in range(n + 1)) / (n + 1))
    alpha, root = mp.log(8 * x) - 2 * t, mp.sqrt(2 * t)
    gauss = [
        mp.exp(-(alpha**2) / (8 * t)) / (mp.sqrt(mp.pi) * root * (2 * root) ** m) * mp.hermite(m, alpha / (2 * root))
        for m in range(columns)
    ]

    @functools.cache
    def phi(m, k):
        # Phi_m is (-d/d alpha)^m Phi_0, and -d/d alpha of the erfc term gives back that term and a Gaussian.
        if m == 0:
            return gauss[0] - k * mp.exp(alpha * k + 2 * t * k * k) * mp.erfc(alpha / (2 * root) + k * root)
        return gauss[m] - k * phi(m - 1, k)

    def a(n, k):
        printed = (-1) ** (k - 1) * mp.gamma(n - k + 0.5) / (4**k * mp.factorial(k - 1) * mp.gamma(n - 2 * k + 2))
        return printed * (2 * k - 1) / k

    def f(n):
        first = mp.gamma(n + 0.5) / mp.gamma(n + 2) * mp.fdot(d, gauss)
        return first + mp.fsum(
            a(n, k) * mp.fsum(d[m] * phi(m, k) for m in range(columns)) for k in range(1, (n - 1) // 2 + 2)
        )

    z = 1 / (2 * x)
    return z**1.5 * mp.exp(t / 2 - z) * mp.fsum(f(n) * z**n / mp.factorial(n) for n in range(rows))


@pytest.mark.parametrize("size", [{}, {"n_terms": 256, "m_terms": 160}])
def test_table_1(size):
    table = reference("tolmatz_table1")
    assert len(table) == 200
    assert_close(call(functools.partial(series.pdf, **size), table["x"], 1), table["pdf"], rtol=0, atol=5.1e-11)


@pytest.mark.parametrize(("x", "t"), [(0.2, 1), (1.5, 0.5), (10, 3)])
def test_main_theorem(x, t):
    with mp.workdps(120):
        assert_close(call(series.pdf, x, t), float(main_theorem(mp.mpf(x), mp.mpf(t), columns=150)), rtol=1e-12)


@pytest.mark.parametrize("size", [{"n_terms": 256, "m_terms": 160}, {"n_terms": 10, "m_terms": 20}, {"n_terms": 256}])
def test_estimate_never_understates(size):
    rows = driftless()
    log_density, estimate = (
        call(functools.partial(f, **size), rows["x"], rows["t"]) for f in (series.logpdf, series.error_estimate)
    )
    kept = ~np.isnan(log_density)
    assert 20 < (kept & (estimate < 1e-6)).sum() < len(rows)
    with np.errstate(over="ignore"):
        assert (abs(np.expm1(log_density - rows["logpdf"]))[kept] <= estimate[kept]).all()
    assert estimate[~kept].min() > 1e-7


def test_every_reference_value():
    rows = driftless()
    assert error(call(series.logpdf, rows["x"], rows["t"]), rows["logpdf"], rows["t"]) < 1e-12
    assert_close(series.logpdf(1.0, 0.15), -6.946448, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "name"), [(series.cdf, "logcdf"), (series.sf, "logsf"), (series.stop_loss, "log_call")]
)
def test_tails_and_calls_at_the_reference_values(function, name):
    rows = driftless()
    rows = rows[rows[name] > -600]
    assert error(np.log(call(function, rows["x"], rows["t"])), rows[name], rows["t"]) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("name", ["logpdf", "cdf", "sf", "stop_loss"])
def test_values_and_slopes_are_those_of_the_law_in_the_box_and_around_it(name):
    rng = np.random.default_rng(0)
    t = np.exp(rng.uniform(np.log(0.3), np.log(np.repeat([3, 30], 1024)))).astype(np.float32)
    x = np.exp(rng.uniform(np.log(0.06), np.where(np.arange(t.size) % 2, np.log(0.3), 2 + 8 * np.sqrt(t))))
    x = x.astype(np.float32)
    log = (lambda value: value) if name == "logpdf" else jax.numpy.log

    def with_slopes(function, dtype):
        def scaled(x, t):
            value, pullback = jax.vjp(lambda x, t: log(function(x, t)), x, t)
            return value, *(slope * v for slope, v in zip(pullback(1 + 0 * value), (x, t), strict=True))

        return jax.jit(scaled)(x.astype(dtype), t.astype(dtype))

    value, *slopes = with_slopes(lambda x, t: getattr(eb.ExpFunctional(t), name)(x), np.float64)
    for dtype, bound in ((np.float64, 1e-10), (np.float32, 2e-4)):
        got, *got_slopes = with_slopes(getattr(series, name), dtype)
        assert error(got, value, t) < bound
        assert error(got_slopes, slopes, t) < 10 * bound


@pytest.mark.slow
def test_no_value_snaps_to_1():
    assert_close(jax.grad(series.cdf, 1)(np.float32(0.3411), np.float32(0.0866)), -0.0331, rtol=1e-2)


def test_stop_loss_by_its_series_alone():
    rows = driftless()
    rows = rows[(rows["t"] > 0.3) & (rows["x"] > 0.05) & (rows["log_call"] > -20)]
    got = call(functools.partial(series.stop_loss, n_terms=80, m_terms=120), rows["x"], rows["t"])
    assert len(rows) > 10
    assert error(np.log(got), rows["log_call"], rows["t"]) < 1e-11


def test_gradients():
    rows = driftless()
    rows = rows[(call(series.error_estimate, rows["x"], rows["t"]) < 1e-11) & ~np.isnan(rows["dlogpdf_dx"])]
    assert len(rows) > 5
    assert_close(
        call(gradient(series.logpdf), rows["x"], rows["t"]), [rows["dlogpdf_dx"], rows["dlogpdf_dt"]], rtol=1e-8
    )
    x = np.array([0.125, 0.3, 40])
    assert_close(call(gradient(series.cdf), x, 1)[0], call(series.pdf, x, 1), rtol=1e-10)


@pytest.mark.parametrize(("dtype", "least_t", "bound"), [(np.float64, 0.1, 1e-12), (np.float32, 0.13, 1e-4)])
def test_the_default_holds_over_the_body_of_the_law(dtype, least_t, bound):
    t = np.geomspace(least_t, 10, 32)[:, None].astype(dtype)
    x = call(eb.ppf, [0.001, 0.01, 0.1, 0.3, 0.7, 0.9, 0.99, 0.999], t).astype(dtype)
    assert_close(call(series.logpdf, x, t, dtype=dtype), call(eb.logpdf, x, t), rtol=0, atol=bound)


@pytest.mark.parametrize(("x", "t", "rows", "columns"), [(0.2, 1.0, 20, 20), (0.1, 0.3, 3, 6)])
def test_a_named_truncation_gives_that_partial_sum(x, t, rows, columns):
    z, a, b = 1 / (2 * x), np.log(8 * x) / (4 * t) - 0.5, 1 / (4 * t)
    hermite = [b ** (m / 2) * special.eval_hermitenorm(m, a / np.sqrt(b)) for m in range(columns)]

    def row(n):
        def g(w):
            return mp.sqrt(mp.pi) * mp.rgamma(w + 1) * mp.rf(w + 0.5, n) / mp.rf(2 * w + 2, n)

        return float(mp.fdot(mp.taylor(g, 0, columns - 1), hermite))

    total = stats.poisson.pmf(np.arange(rows), z) @ [row(n) for n in range(rows)]
    want = total * np.exp(-(np.log(8 * x) ** 2) / (8 * t)) / (x * np.sqrt(2 * np.pi * t))
    size = {"n_terms": rows, "m_terms": columns}
    assert_close(series.pdf(x, t, **size), want, rtol=1e-12)
    assert series.error_estimate(x, t, **size) > abs(want / series.pdf(x, t) - 1) > 1e-9


@pytest.mark.slow
def test_second_derivatives_by_every_method():
    t = np.array([1.0, 0.25, 0.1, 90.0])
    x = np.array([0.7, 0.2, 0.12, 1e10])

    def hessians(function):
        return jax.jit(jax.vmap(jax.hessian(lambda p: function(*jax.numpy.exp(p)))))(np.log([x, t]).T)

    assert_close(hessians(series.logpdf), hessians(eb.logpdf), rtol=1e-8, atol=1e-8)
    assert_close(hessians(series.sf), hessians(eb.sf), rtol=1e-8, atol=1e-8)


def test_edges():
    x, t = [-1, 0, np.inf, np.nan, 1], [1, 1, 1, 1, 0]
    assert_equal(call(series.pdf, x, t), [0, 0, 0, np.nan, np.nan])
    assert_equal(call(series.sf, x, t), [1, 1, 0, np.nan, np.nan])
    with pytest.raises(ValueError, match="n_terms"):
        series.pdf(1, 1, n_terms=300)
