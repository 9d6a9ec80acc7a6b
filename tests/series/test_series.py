import functools

import jax
import mpmath as mp
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm import series
from tests.comparisons import assert_close, assert_equal
from tests.helpers import call, gradient, reference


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


def test_table_1():
    table = reference("tolmatz_table1")
    assert len(table) == 200
    assert_close(call(series.pdf, table["x"], 1), table["pdf"], rtol=0, atol=5.1e-11)


@pytest.mark.parametrize(("x", "t"), [(0.2, 1), (1.5, 0.5), (10, 3)])
def test_main_theorem(x, t):
    with mp.workdps(120):
        assert_close(call(series.pdf, x, t), float(main_theorem(mp.mpf(x), mp.mpf(t), columns=150)), rtol=1e-12)


@pytest.mark.parametrize("size", [{}, {"n_terms": 256, "m_terms": 160}, {"n_terms": 10, "m_terms": 20}])
def test_estimate_never_understates(size):
    rows = driftless()
    log_density, estimate = (
        call(functools.partial(f, **size), rows["x"], rows["t"]) for f in (series.logpdf, series.error_estimate)
    )
    kept = ~np.isnan(log_density)
    assert 20 < kept.sum() < len(rows)
    assert (abs(np.expm1(log_density - rows["logpdf"]))[kept] <= estimate[kept]).all()
    assert estimate[kept].max() < 1e-6
    assert estimate[~kept].min() > 1e-7


def test_values_are_right_or_nan():
    rows = driftless()
    for function, name in ((series.pdf, "logpdf"), (series.cdf, "logcdf"), (series.sf, "logsf")):
        got = call(function, rows["x"], rows["t"])
        kept = ~np.isnan(got)
        assert kept[(rows["t"] > 0.5) & (rows["logcdf"] > -10) & (rows["logsf"] > -10)].all()
        assert_close(got[kept], np.exp(rows[name][kept]), rtol=1e-6, atol=0 if name == "logsf" else 2e-11)


def test_gradients():
    rows = driftless()
    rows = rows[(call(series.error_estimate, rows["x"], rows["t"]) < 1e-11) & ~np.isnan(rows["dlogpdf_dx"])]
    assert len(rows) > 5
    assert_close(
        call(gradient(series.logpdf), rows["x"], rows["t"]), [rows["dlogpdf_dx"], rows["dlogpdf_dt"]], rtol=1e-8
    )
    x = np.array([0.125, 0.3, 40])
    assert_close(call(gradient(series.cdf), x, 1)[0], call(series.pdf, x, 1), rtol=1e-10)


@pytest.mark.parametrize(("dtype", "least_t", "error"), [(np.float64, 0.1, 1e-12), (np.float32, 0.13, 1e-4)])
def test_the_chosen_truncation_holds_over_the_body_of_the_law(dtype, least_t, error):
    t = np.geomspace(least_t, 10, 32)[:, None].astype(dtype)
    x = call(eb.ppf, [0.001, 0.01, 0.1, 0.3, 0.7, 0.9, 0.99, 0.999], t).astype(dtype)
    assert_close(call(series.logpdf, x, t, dtype=dtype), call(eb.logpdf, x, t), rtol=0, atol=error)


def test_a_named_truncation_is_used_as_given():
    # 64 columns have not converged at t = 0.1, and 12 rows leave out a Poisson mass of 5e-3 at z = 5.
    for x, t, size in ((0.1, 0.1, {"m_terms": 64}), (0.1, 1.0, {"n_terms": 12})):
        assert call(series.error_estimate, x, t) < 1e-12
        assert call(functools.partial(series.error_estimate, **size), x, t) > 1e-3


@pytest.mark.slow
def test_second_derivatives_at_every_truncation():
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
