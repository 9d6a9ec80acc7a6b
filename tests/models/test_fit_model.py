import logging

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import jaxexpbm as eb
from tests.comparisons import assert_close, assert_equal
from tests.helpers import simulate

pytestmark = pytest.mark.usefixtures("default_promotion")

RNG = np.random.default_rng(1)
Y = 3 + 2 * RNG.standard_t(6, 60)
START = {"mean": 1.0, "sd": 1.0}
SEARCHES = {"newton": None, "lbfgs": optax.lbfgs(), "adam": optax.chain(optax.clip(1.0), optax.adam(0.1))}


def normal(p, y):
    return -(((y - p["mean"]) / p["sd"]) ** 2) / 2 - jnp.log(p["sd"])


def flat(tree):
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def test_a_normal_sample_has_its_closed_form_and_new_data_compile_nothing(caplog):
    def check(y):
        result = eb.fit_model(normal, START, y)
        assert result.converged
        assert_close(flat(result.params), [y.mean(), y.std()], rtol=1e-8)
        assert_close(flat(result.stderr), y.std() / np.sqrt([60, 120]), rtol=1e-7)
        assert "sd" in str(result)

    check(Y)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        check(Y**2)
        check(np.asarray(pd.Series(Y)) + 1)
    assert "Compiling" not in caplog.text


def test_weights_are_counts_in_the_sandwich_too():
    counts = np.arange(60) % 3
    y = np.repeat(Y, counts)
    result = eb.fit_model(normal, START, pd.Series(np.where(counts, Y, np.nan)), weights=counts, robust=True)
    influence = np.stack([y - y.mean(), ((y - y.mean()) ** 2 - y.var()) / (2 * y.std())])
    assert_close(result.covariance, influence @ influence.T / len(y) ** 2, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("search", ["newton", "lbfgs"])
@pytest.mark.parametrize(("dtype", "constant", "rtol"), [(np.float64, 1e12, 1e-7), (np.float32, 1e4, 1e-3)])
def test_units_and_constants_change_nothing(search, dtype, constant, rtol):
    for unit, added in [(1.0, constant), (1e21, 0.0), (1e-20, 0.0)]:
        result = eb.fit_model(
            lambda p, y, unit=unit, added=added: normal({**p, "mean": p["mean"] / unit}, y) + added,
            {"mean": unit, "sd": 1.0},
            Y.astype(dtype),
            optimizer=SEARCHES[search],
        )
        assert result.converged
        assert result.params["sd"].dtype == dtype
        assert_close(flat(result.params), [Y.mean() * unit, Y.std()], rtol=rtol)
        assert_close(result.stderr["mean"], unit * Y.std() / 60**0.5, rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer", [None, optax.lbfgs(), optax.adam(optax.exponential_decay(30.0, 20, 0.5, end_value=0.01))]
)
def test_a_step_into_nan_is_taken_back(optimizer):
    y = np.ma.masked_invalid(np.append(Y, np.nan))
    result = eb.fit_model(normal, {"mean": 3.0, "sd": 20.0}, y, optimizer=optimizer)
    assert result.converged
    assert_close(flat(result.params), [Y.mean(), Y.std()], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("search", SEARCHES)
def test_a_maximum_on_a_bound(search):
    seen = []

    def loglik(p, y):
        jax.debug.callback(lambda mean: seen.append(float(mean)), p["mean"])
        return normal(p, y)

    result = eb.fit_model(loglik, START, Y, bounds={"mean": (0, 2)}, optimizer=SEARCHES[search])
    sd = np.sqrt(np.mean((Y - 2) ** 2))
    assert result.converged
    assert result.params["mean"] == 2
    assert_close(flat((result.params, result.stderr)), [2, sd, np.nan, sd / 120**0.5], rtol=1e-7)
    assert 0 <= min(seen) <= max(seen) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("search", ["newton", "lbfgs"])
def test_derivatives_in_the_data_and_in_a_bound(search):
    def sd(y, upper):
        return eb.fit_model(normal, START, y, bounds={"mean": (None, upper)}, optimizer=SEARCHES[search]).params["sd"]

    def exact(y, upper):
        return jnp.sqrt(jnp.mean((y - jnp.minimum(y.mean(), upper)) ** 2))

    uppers = np.array([2.0, 9.0])
    got, want = (jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1)), (None, 0)))(Y, uppers) for f in (sd, exact))
    jax.tree.map(lambda a, b: assert_close(a, b, rtol=1e-6, atol=1e-9), got, want)


@pytest.mark.slow
def test_all_parameters_held_and_a_run_cut_short():
    held = eb.fit_model(normal, START, Y, bounds=(1, 1))
    assert held.converged
    assert np.isnan(held.covariance).all()
    assert_close(held.loglik, normal(START, Y).sum())
    for optimizer in SEARCHES.values():
        short = eb.fit_model(normal, START, Y, optimizer=optimizer, max_steps=2)
        assert (short.steps, short.converged, short.stderr["sd"]) == (2, False, np.inf)


@pytest.mark.slow
def test_a_likelihood_without_a_maximum_has_not_converged():
    x = np.linspace(-1, 1, 10)
    separated = eb.fit_model(lambda slope: jax.nn.log_sigmoid(slope * abs(x)), 0.0)
    ridge = eb.fit_model(lambda p: normal({"mean": p[0] + p[1], "sd": 1.0}, Y), (0.0, 1.0))
    assert not separated.converged
    assert "no finite optimum" in separated.message
    assert not ridge.converged
    assert "plateau" in str(ridge)


@pytest.mark.slow
def test_a_search_leaves_a_saddle():
    def fit(**options):
        return eb.fit_model(lambda root: normal({"mean": root**2, "sd": 1.0}, Y), 0.0, **options)

    assert fit().converged
    assert_close(fit().params ** 2, Y.mean(), rtol=1e-8)
    assert "saddle" in fit(max_steps=0).message


@pytest.mark.slow
def test_bad_values_under_jit_are_flagged():
    fit = jax.jit(jax.vmap(lambda y, lower: eb.fit_model(normal, START, y, bounds=(lower, None))))
    result = fit(np.stack([Y, Y * np.nan, Y]), np.array([0.1, 0.1, 2.0]))
    assert_equal(result.converged, [True, False, False])
    assert np.isnan(flat((result.params["sd"][1:], result.stderr["sd"][1:]))).all()


@pytest.mark.slow
def test_a_censored_regression_agrees_with_scipy():
    design = np.column_stack([np.ones(300), RNG.normal(size=(300, 9))])
    y = np.maximum(design @ np.linspace(0.5, -0.5, 10) + RNG.normal(size=300), 0)

    def loglik(p, law=norm, where=jnp.where):
        mean = design @ p[:-1]
        return where(y > 0, law.logpdf(y, mean, p[-1]), law.logcdf(0.0, mean, p[-1]))

    start = np.append(np.zeros(10), 1.0)
    for lower in (np.append(np.full(10, -np.inf), 0.1), np.append(np.zeros(10), 0.1)):
        result = eb.fit_model(loglik, start, bounds=(lower, None))
        peer = optimize.minimize(
            lambda p: -loglik(p, stats.norm, np.where).sum(), start, bounds=optimize.Bounds(lower), tol=1e-13
        )
        assert result.converged
        assert result.loglik >= -peer.fun - 1e-9
        assert_close(result.params, peer.x, atol=1e-5)


def agree(got, want):
    assert got.converged
    assert_close(flat(got[:4]), flat(want[:4]), rtol=1e-5)


@pytest.mark.slow
def test_the_ready_made_fits_agree():
    x = simulate(np.random.default_rng(0), 1.0, 0.0, 100, 500)[0]
    agree(eb.fit_model(lambda p: eb.logpdf(x, **p), {"t": 0.7, "nu": 0.1}), eb.fit(x))
    agree(eb.fit_model(lambda p: eb.series.logpdf(x, **p), {"t": 0.7}), eb.fit(x, nu=0.0))
    averages = np.array([104.0, 93.0, 101.0, 110.0, 98.0, 103.0])
    start = {"mu": 0.0, "sigma": 0.3}
    from_spot = eb.fit_model(lambda p: eb.ExpFunctional.from_gbm(100.0, **p, horizon=0.25).logpdf(averages), start)
    agree(from_spot, eb.fit_gbm(100.0, averages, 0.25))
    agree(
        eb.fit_model(lambda p: eb.averages_logpdf(averages, **p, horizon=0.25), start), eb.fit_averages(averages, 0.25)
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": {"sd": (2, None)}}, r"sd starts at 1, outside its bounds \(2, inf\)"),
        ({"bounds": (3, 0)}, "lower bound of mean, 3, is above the upper, 0"),
        ({"bounds": {"sigma": (0, 1)}}, "names 'sigma'"),
        ({"bounds": {"sd": 0}}, r"bounds\['sd'\] must be a pair"),
        ({"bounds": {"sd": ([0, 0], None)}}, "bound of sd has shape"),
        ({"bounds": (np.nan, None)}, "bound of mean is NaN"),
        ({"loglik": lambda p: normal(p, Y).sum()}, "scalar"),
        ({"loglik": lambda p: jnp.log(p["sd"] * abs(np.arange(5) - 3))}, "-inf in row 3"),
        ({"weights": [1, 2]}, "lengths differ"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        eb.fit_model(**{"loglik": lambda p: normal(p, Y), "params": START} | changes)


def test_fits_leak_no_tracer():
    with jax.checking_leaks():
        for fit in (lambda y: eb.fit_model(normal, START, y), lambda y: eb.fit(abs(y), t=0.5)):
            assert jax.eval_shape(jax.grad(lambda y, fit=fit: fit(y).loglik), Y).shape == Y.shape
