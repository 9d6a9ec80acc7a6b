import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
from numpyro import distributions
from numpyro.infer.util import potential_energy
from scipy import special, stats

import jaxexpbm as eb
from jaxexpbm._engine.programs import Effort, limited_to
from jaxexpbm._engine.versions import enable_x64
from tests.comparisons import assert_close, assert_equal
from tests.helpers import jitted

N = 12
NODES = 200


def simulate(rng, sets, n, mu, sigma, horizon, steps=64):
    """Consecutive averages, by the trapezoid rule on fine paths."""
    dt = horizon / steps
    path = np.cumsum((mu - sigma**2 / 2) * dt + sigma * np.sqrt(dt) * rng.standard_normal((sets, n * steps + 1)), 1)
    price = 50 * np.exp(path)
    return ((price[:, 1:] + price[:, :-1]) / 2).reshape(sets, n, steps).mean(2)


def dense_filter(averages, mu, sigma, horizon, reach=16.0):
    """On a wide fixed grid, from `joint_logpdf` alone. A gap is integrated by Gauss's rule in the missing growth."""
    averages, mu, sigma, horizon = np.broadcast_arrays(averages, mu, sigma, horizon)
    t, nu = sigma**2 * horizon / 4, 2 * mu / sigma**2 - 1
    grids = reach * np.sqrt(4 * t / 3)[:, None] * np.linspace(-1, 1, NODES)
    steps = grids[:, 1] - grids[:, 0]

    def joint(k, u, z):
        x = t[k] * np.exp(u)[:, None]
        return np.asarray(jitted(eb.joint_logpdf)(x, (u[:, None] + z) / 2, t[k], nu[k])) + np.log(x / 2)

    known = np.flatnonzero(~np.isnan(averages))
    u, weights = grids[known[0]], np.full(NODES, np.log(steps[known[0]]))
    terms = np.zeros(len(averages))
    for j, k in itertools.pairwise(known):

        def of_z(z, j=j, u=u, weights=weights):
            return special.logsumexp(weights[:, None] + joint(j, u, z), 0)

        change = np.log(averages[k] / averages[j]) - 2 * (nu * t)[j + 1 : k].sum()
        deviation = np.sqrt(4 * t[j + 1 : k].sum())
        u = grids[k]
        if deviation > 2 * steps[j]:
            kernel = stats.norm.logpdf(change - u[:, None] - grids[j], scale=deviation)
            weights = special.logsumexp(of_z(grids[j]) + kernel, 1) + np.log(steps[j] * steps[k])
        else:
            u = u if steps[k] < steps[j] else change - grids[j]
            scores, shares = special.roots_hermitenorm(16 if deviation else 1)
            densities = np.array([of_z(change - u - deviation * score) for score in scores])
            weights = special.logsumexp(densities, 0, b=shares[:, None] / shares.sum()) + np.log(min(steps[[j, k]]))
        term = special.logsumexp(weights[:, None] + joint(k, u, grids[k])) + np.log(steps[k])
        weights = weights - term
        terms[k] = term - np.log(averages[k])
    return terms[1:]


def series(sigma, horizon, jumps=(), missing=()):
    averages = simulate(np.random.default_rng(1), 1, N, 0.05, sigma, horizon)[0]
    for k, score in jumps:
        averages[k:] *= np.exp(score * sigma * np.sqrt(2 * horizon / 3)) * averages[k - 1] / averages[k]
    averages[list(missing)] = np.nan
    return averages


def logpdf(averages, *parameters):
    return np.asarray(eb.averages_logpdf(averages, *(np.broadcast_to(p, N) for p in parameters)))


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "horizon"), [(0.05, 1 / 252), (0.38, 1 / 12), (1.0, 1.0)])
@pytest.mark.parametrize(
    "events",
    [
        {},
        {"jumps": [(5, -7)]},
        {"jumps": [(1, 7), (7, -7), (8, 6)]},
        {"missing": [0, 3, 5, 6, 7, 11], "jumps": [(9, -7)]},
    ],
)
def test_terms_match_a_dense_filter(sigma, horizon, events):
    averages = series(sigma, horizon, **events)
    want = dense_filter(averages, 0.05, sigma, horizon, reach=20.0)
    assert_close(logpdf(averages, 0.05, sigma, horizon), want, rtol=0, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("gap", [1e-5, 1 / 365, 1 / 52, 2.0])
def test_parameters_that_differ_by_period_and_gaps_of_any_length(gap):
    rng = np.random.default_rng(2)
    mu, sigma = rng.uniform(-0.3, 0.3, N), rng.uniform(0.3, 0.9, N)
    horizon = np.array([1 / 12, 1 / 4, gap, 1 / 4, 1, gap, 1, 1 / 52, 1 / 12, 1 / 12, gap, 1 / 12])
    averages = series(0.4, 1 / 12, missing=[2, 5, 10])
    assert_close(logpdf(averages, mu, sigma, horizon), dense_filter(averages, mu, sigma, horizon), rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_missing_average_is_integrated_out():
    averages = series(0.38, 1 / 12)
    filled = np.tile(averages, (81, 1))
    log_steps = np.linspace(-0.6, 0.6, 81)
    filled[:, 4] *= np.exp(log_steps)
    totals = np.asarray(eb.averages_logpdf(filled, 0.05, 0.38, 1 / 12)).sum(1) + np.log(filled[:, 4])
    got = logpdf(np.ma.masked_equal(averages, averages[4]), 0.05, 0.38, 1 / 12)
    assert got[3] == 0
    assert_close(got.sum(), special.logsumexp(totals, b=0.015), rtol=0, atol=1e-9)


@pytest.mark.slow
def test_a_term_is_right_or_nan():
    """The volatilities span the point at which the filter's nodes cease to suffice."""
    got, want = np.moveaxis(
        [
            (logpdf(series(s, 1.0), 0.05, s, 1.0), dense_filter(series(s, 1.0), 0.05, s, 1.0, reach=14.0))
            for s in (1.4, 2.0, 3.0)
        ],
        1,
        0,
    )
    assert np.isfinite(got[0]).all()
    assert np.isnan(got[-1]).any()
    assert np.nanmax(abs(got - want)) < 1e-8


@pytest.mark.slow
def test_gradient_in_every_input():
    point = np.stack([np.log(series(0.4, 0.25)), np.full(N, 0.05), np.linspace(0.3, 0.5, N), np.full(N, 0.25)])
    point[3, 7] = 1e-3
    hide = np.where(np.isin(np.arange(N), [3, 7]), np.nan, 0)
    got = jax.jit(jax.grad(lambda p: eb.averages_logpdf(jnp.exp(p[0]) + hide, *p[1:]).sum()))(point)

    def total(p):
        return logpdf(np.exp(p[0]) + hide, *p[1:]).sum()

    want = [(total(point + h) - total(point - h)) / 2e-6 for h in 1e-6 * np.eye(4 * N).reshape(-1, 4, N)]
    assert_close(got.ravel(), want, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_float32():
    averages = series(0.38, 1 / 12, jumps=[(5, -7)]).astype(np.float32)
    with enable_x64(False):
        single, fit = eb.averages_logpdf(averages, 0.05, 0.38, 1 / 12), eb.fit_averages(averages, 1 / 12)
    assert single.dtype == np.float32
    assert_close(single, logpdf(averages.astype(float), 0.05, 0.38, 1 / 12), rtol=1e-5, atol=1e-4)
    assert fit.converged
    assert_close(fit.params["sigma"], eb.fit_averages(averages.astype(float), 1 / 12).params["sigma"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
def test_inside_a_numpyro_model():
    averages = series(0.38, 1 / 12)

    def model():
        sigma = jnp.exp(numpyro.sample("log_sigma", distributions.Normal(-1, 1)))
        numpyro.factor("averages", eb.averages_logpdf(averages, 0.05, sigma, 1 / 12).sum())

    slope = jax.jit(jax.grad(lambda x: potential_energy(model, (), {}, {"log_sigma": x})))(-1.0)
    up, down = (logpdf(averages, 0.05, np.exp(-1 + h), 1 / 12).sum() for h in (1e-5, -1e-5))
    assert_close(slope, (down - up) / 2e-5, rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: eb.averages_logpdf([1, 2, -3], 0, 0.3, 1), "averages must be positive .* -3 at index 2"),
        (lambda: eb.averages_logpdf([1], 0, 0.3, 1), "too few"),
        (lambda: eb.averages_logpdf([1, np.nan, np.nan], 0, 0.3, 1), "too few values that are not missing"),
        (lambda: eb.averages_logpdf([1, 2, 3], 0, [0.3, 0.3], 1), r"sigma has shape \(2,\)"),
        (lambda: eb.fit_averages([1, 2], 1), "at least 3"),
        (lambda: eb.fit_averages([1, 0, 2], 1), "index 1"),
        (lambda: eb.fit_averages([1, 3, 2], [1, 1, 0]), "horizon must be positive"),
    ],
)
def test_bad_data_raises(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_fit_is_the_maximum():
    averages = series(0.3, 0.25)
    result = eb.fit_averages(pd.DataFrame({"price": averages}), 0.25)
    assert result.converged
    estimate = np.array([result.params["mu"], result.params["sigma"]])

    def total(*steps):
        return logpdf(averages, *(estimate + sum(steps)), 0.25).sum()

    assert_close(result.loglik, total(), rtol=1e-12)
    steps = 1e-4 * np.eye(2)
    assert_close([(total(h) - total(-h)) / 2e-4 for h in steps], 0, atol=1e-4)
    hessian = [[(total(a, b) - total(a, -b) - total(-a, b) + total(-a, -b)) / 4e-8 for a in steps] for b in steps]
    assert_close(result.covariance, -np.linalg.inv(hessian), rtol=1e-4)


@pytest.mark.slow
def test_intervals_cover_and_bad_data_is_flagged():
    averages = simulate(np.random.default_rng(0), 302, 40, 0.08, 0.4, 0.1)
    averages[0, 5], averages[1, 2:], averages[2:50, 9] = -1, np.nan, np.nan
    result = jax.jit(limited_to(Effort.FAST_PATH, jax.vmap(lambda a: eb.fit_averages(a, 0.1))))(averages)
    assert_equal(result.converged, np.arange(302) > 1)
    for name, truth in {"mu": 0.08, "sigma": 0.4}.items():
        assert 0.915 < np.mean(np.asarray(abs(result.params[name] - truth) < 1.96 * result.stderr[name])[2:]) < 0.98


@pytest.mark.slow
def test_reverse_mode_over_a_batch_of_forward_slopes():
    """As in the gradient of many fits. A `cond` whose condition differs within the batch would not transpose."""
    sets = np.stack([series(0.3, 0.1, missing=[3]), series(0.3, 0.1, missing=[6])])

    def slope(averages, step):
        return jax.jvp(lambda sigma: eb.averages_logpdf(averages, 0.0, sigma, 0.1).sum(), (0.3,), (step,))[1]

    total = jax.value_and_grad(lambda steps: jax.vmap(slope)(sets, steps).sum())
    assert "cond" in str(jax.make_jaxpr(total)(np.ones(2)))


@pytest.mark.slow
def test_a_long_series_with_gaps_and_a_crash_is_fitted_at_its_maximum():
    averages = simulate(np.random.default_rng(3), 1, 150, 0.05, 0.4, 1 / 12)[0]
    averages[100:] *= 0.3
    averages[[0, 31, 32, 64, 149]] = np.nan
    result = eb.fit_averages(averages, 1 / 12)
    assert result.converged
    terms = eb.averages_logpdf(averages, result.params["mu"], result.params["sigma"], 1 / 12)
    assert_close(result.loglik, terms.sum(), rtol=0, atol=1e-9)
    want = dense_filter(averages, float(result.params["mu"]), float(result.params["sigma"]), 1 / 12, reach=20.0)
    assert_close(terms, want, rtol=0, atol=1e-9)


def test_series_of_other_lengths_do_not_compile_again(caplog):
    averages = simulate(np.random.default_rng(0), 1, 1000, 0.05, 0.3, 1 / 12, steps=16)[0]
    eb.fit_averages(averages[:100], 1 / 12)
    with jax.log_compiles(), caplog.at_level("WARNING"):
        assert all(eb.fit_averages(averages[:n], 1 / 12).converged for n in (257, 1000))
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_memory_of_many_series():
    gradient = jax.value_and_grad(lambda *args: eb.averages_logpdf(*args).sum(), (1, 2))
    program = jax.jit(gradient).lower(jax.ShapeDtypeStruct((100, 500), float), 0.05, 0.3, 0.1).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e9
