import jax
import numpy as np
import pytest
from scipy import stats

import jaxexpbm as eb
from tests.comparisons import assert_close
from tests.helpers import call, gradient, simulate

N = 200
MU, SIGMA, HORIZON = 0.08, 0.4, 0.25


def data(t, nu, seed=0):
    return simulate(np.random.default_rng(seed), t, nu, N, 2000)[0]


def fit(x, weights=1.0):
    return eb.fit(x, weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize(("t", "nu"), [(1e-6, 1e4), (0.002, -300.0), (0.1, 1.0), (2.0, -0.5), (3.0, 8.0), (30.0, 0.1)])
def test_fit_finds_the_maximum(t, nu):
    x = data(t, nu)
    result = fit(x)
    assert result.converged
    assert list(result.params) == list(result.stderr) == ["nu", "t"]
    estimate = np.array([result.params["nu"], result.params["t"]])
    assert_close(result.loglik, call(eb.logpdf, x, *estimate[::-1]).sum(), rtol=1e-10)
    assert result.loglik >= call(eb.logpdf, x, t, nu).sum()
    score = np.sum(call(gradient(eb.logpdf), x, *estimate[::-1])[:0:-1], axis=1)
    assert score @ np.asarray(result.covariance) @ score < 1e-10


@pytest.mark.slow
def test_covariance_is_the_inverse_information():
    x = data(0.5, 1.0)
    result = fit(x)
    estimate = np.array([result.params["t"], result.params["nu"]])
    scores = [
        [np.sum(call(gradient(eb.logpdf), x, *(estimate + s * h))[1:], axis=1) for s in (1, -1)]
        for h in 1e-6 * np.eye(2)
    ]
    information = np.array([(down - up) / 2e-6 for up, down in scores])
    assert_close(result.covariance, np.linalg.inv(information)[::-1, ::-1], rtol=1e-5)


def test_weights_count_observations():
    half = data(0.1, 1.0)[: N // 2]
    repeated, weighted = (
        fit(np.tile(half, 2)),
        fit(np.append(half, np.full(N // 2, 1e-200)), np.repeat([2.0, 0.0], N // 2)),
    )
    assert_close(np.hstack(jax.tree.leaves(repeated[:2])), np.hstack(jax.tree.leaves(weighted[:2])), rtol=1e-6)


@pytest.mark.slow
def test_unidentified_parameters_show():
    constant = fit(np.full(N, 0.3))
    assert not constant.converged
    assert np.isinf(constant.stderr["t"])
    # The inverse gamma law is the limit for every large t.
    for seed in range(3):
        limit = fit(stats.invgamma.rvs(6, scale=0.5, size=N, random_state=seed))
        assert limit.stderr["t"] > 0.25 * limit.params["t"]


@pytest.mark.slow
def test_scale_can_be_estimated_with_t_held_for_each_point():
    x = 50 * np.append(data(0.1, 0.0)[:100], data(0.4, 0.0)[:100])
    result = eb.fit(x, t=np.repeat([0.1, 0.4], 100), nu=0.0, scale=None)
    assert result.converged
    assert abs(result.params["scale"] - 50) < 3 * result.stderr["scale"] < 10


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: eb.fit([]), "x is empty"),
        (lambda: eb.fit([1, 2, np.nan, -1]), "nan at index 2"),
        (lambda: eb.fit([1, 0]), "is 0 at index 1"),
        (lambda: eb.fit([1, 2], weights=[1, -1]), "weights .* index 1"),
        (lambda: eb.fit([1, 2], weights=[0, 0]), "All weights"),
        (lambda: eb.fit([1, 2, 3], weights=[1, 1]), "lengths differ.*index 2"),
        (lambda: eb.fit([[1, 2]]), "vmap"),
        (lambda: eb.fit([1, 2], t=-1), "t must be in"),
        (lambda: eb.fit([1, 2], t=1, nu=0), "nothing to estimate"),
        (lambda: eb.fit_gbm([1, 1, -1], [1, np.inf, 1], 1), "average .* index 1"),
        (lambda: eb.fit_gbm([1, 1], [1, 1], 1, end=[1]), "lengths differ"),
    ],
)
def test_bad_data_raises(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.fixture(scope="module")
def periods():
    """A thousand data sets of average and end, from a start of 1."""
    t = SIGMA**2 * HORIZON / 4
    integral, b = simulate(np.random.default_rng(0), t, 2 * MU / SIGMA**2 - 1, 100_000, 100)
    return (integral / t).reshape(1000, -1), np.exp(2 * b).reshape(1000, -1)


@pytest.mark.slow
@pytest.mark.parametrize("with_ends", [False, True])
def test_intervals_cover_and_bad_data_is_flagged(periods, with_ends):
    average, end = periods[0].copy(), periods[1]
    average[0, 5], average[1, 7] = np.nan, -1
    result = jax.jit(jax.vmap(lambda a, e: eb.fit_gbm(1.0, a, HORIZON, e if with_ends else None)))(average, end)
    assert not result.converged[:2].any()
    assert result.converged[2:].all()
    for name, truth in {"mu": MU, "sigma": SIGMA}.items():
        assert np.isnan(result.params[name][:2]).all()
        assert 0.925 < np.mean(np.asarray(abs(result.params[name] - truth) < 1.96 * result.stderr[name])[2:]) < 0.97


@pytest.mark.slow
def test_estimates_are_differentiable_in_the_data(periods):
    """Stretching time by c divides sigma by sqrt(c)."""
    average, end = periods[0][0], periods[1][0]
    sigma, slope = jax.value_and_grad(lambda horizon: eb.fit_gbm(1.0, average, horizon, end).params["sigma"])(HORIZON)
    assert_close(slope, -sigma / (2 * HORIZON), rtol=1e-6)
