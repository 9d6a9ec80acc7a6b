"""Calls that could give a wrong number under default settings. Each gives the right one, or says why it cannot."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jaxexpbm as eb
import jaxexpbm.numpyro
import jaxexpbm.scipy
from jaxexpbm._engine.versions import enable_x64
from tests.comparisons import assert_close, assert_equal

pytestmark = pytest.mark.usefixtures("default_promotion")

RNG = np.random.default_rng(0)
X = np.linspace(-1, 1, 150)
Y = 1 + 2 * X + RNG.standard_normal(150)
BOOK = {"spot": 100.0, "strike": np.array([90.0, 100.0, 110.0]), "maturity": 1.0, "rate": 0.03}


def line(quotes, start=(0.5, 1.0), **options):
    return eb.calibrate(lambda b: {"y": b[0] + b[1] * X}, np.array(start), quotes, pricer=lambda y: y, **options)


def normal(b, y):
    return -((y - b[0] - b[1] * X) ** 2) / 2


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_intervals_under_a_robust_loss_cover(loss):
    quotes = 1 + 2 * X + np.random.default_rng(1).standard_normal((400, 150))
    fit = jax.jit(jax.vmap(lambda quotes, scale: line(quotes, loss=loss, loss_scale=scale), (0, None)))
    for outlier in (0, 100):
        for scale in (0.02, 0.1, 0.3, 0.5, 1, 3):
            result = fit(quotes + outlier * (np.arange(150) == 7), scale)
            coverage = np.mean(abs(result.params - np.array([1, 2])) <= 1.96 * result.stderr)
            assert 0.9 <= coverage <= (0.98 if scale >= 0.5 else 1)
            assert scale < 0.5 or np.isfinite(result.stderr).mean() > 0.9
    assert "too few residuals lie within loss_scale" in fit(quotes, 0.02).message[0]


@pytest.mark.slow
def test_robust_errors_need_more_terms_than_parameters():
    result = eb.fit_model(lambda b, y: normal(b, y).sum(keepdims=True), np.zeros(2), Y, robust=True)
    assert result.converged
    assert_equal(result.stderr, np.inf)
    assert "more terms than free parameters" in str(result)


@pytest.mark.slow
def test_a_direction_lost_to_one_huge_weight_has_not_converged():
    book = {"spot": 100.0, "strike": np.array([74.0, 90, 95, 100, 105, 110]), "maturity": 1 / 12, "rate": 0.03}
    with enable_x64(False):
        truth = {"vol": 0.3, "dividend": 0.05}
        quotes, vega = eb.asian.price(**book, **truth), eb.asian.greeks(**book, **truth).vega
        for least_vega in (0, 1e-6, 1e-4, 1e-2, 1):
            weights = 1 / jnp.maximum(vega, least_vega) ** 2
            result = eb.calibrate(lambda p: book | p, {"vol": 0.2, "dividend": 0.0}, quotes, weights=weights)
            assert abs(result.params["vol"] - 0.3) < 3e-4 if result.converged else "weights" in result.message
        assert result.converged


@pytest.mark.parametrize("bounds", [[[0, 1], [0, 1]], ([0, 1], [0, 1]), [[0, 1], [0.5, None]]])
def test_bounds_that_can_be_read_in_two_ways(bounds):
    with pytest.raises(ValueError, match=r"two ways.*\(\[0, 0(.5)?\], \[1, (1|None)\]\)"):
        line(Y, bounds=bounds)


@pytest.mark.slow
def test_a_parameter_that_optax_freezes_is_held():
    def fit(optimizer):
        return eb.fit_model(lambda p, y: normal([p["a"], p["b"]], y), {"a": 0.5, "b": 1.0}, Y, optimizer=optimizer)

    frozen = optax.multi_transform({"on": optax.adam(0.1), "off": optax.set_to_zero()}, {"a": "off", "b": "on"})
    for result in (fit(frozen), jax.jit(lambda: fit(frozen))()):
        assert result.converged
        assert_close(list(result.params.values()), [0.5, X @ Y / (X @ X)])
        assert np.isnan(result.stderr["a"])
    warming_up = optax.adam(optax.linear_schedule(0, 0.1, 10, transition_begin=5))
    assert_close(fit(warming_up).params["a"], Y.mean())


@pytest.mark.slow
def test_a_nan_row_of_weight_0_along_the_last_axis():
    design = np.vander(X, 10).T.copy()
    want = np.linalg.lstsq(design.T[1:], Y[1:])[0]
    design[:, 0] = np.nan
    result = eb.fit_model(lambda b, d, y: -((y - b @ d) ** 2) / 2, np.zeros(10), design, Y, weights=np.arange(150) > 0)
    assert_close(result.params, want, rtol=1e-6)

    def hidden(b, d, y):
        return -((y - b @ (d * b[0] ** 0).reshape(10, 150)) ** 2) / 2

    with pytest.raises(ValueError, match="Row 0 has weight 0"):
        eb.fit_model(hidden, np.ones(10), design.ravel(), Y, weights=np.arange(150) > 0)


@pytest.mark.slow
@pytest.mark.parametrize("true", [0.05, 0.0])
def test_a_tiny_start(true):
    with enable_x64(False):
        quotes = eb.asian.price(**BOOK, vol=0.3, dividend=true)
        for start in (1e-9, 1e-30):
            result = eb.calibrate(lambda p: BOOK | p, {"vol": 0.2, "dividend": start}, quotes)
            assert result.converged
            assert_close(list(result.params.values()), [true, 0.3], atol=1e-5)


@pytest.mark.slow
def test_valid_averages_are_not_called_bad():
    path = np.cumsum(3 * np.sqrt(1 / 50) * np.random.default_rng(0).standard_normal(60 * 50))
    result = eb.fit_averages(np.exp(path).reshape(60, 50).mean(1), 1.0)
    assert abs(result.params["sigma"] - 3) < 0.7 if result.converged else "too large for the filter" in result.message


def test_a_likelihood_gets_arrays_and_columns():
    frame = pd.DataFrame({"name": "a", "one": 1, "x": X, "y": Y}, np.arange(150) ** 2)
    want = np.polyfit(X, Y, 1)[::-1]
    result = eb.fit_model(lambda b, d: -jnp.square(d.y - d[["one", "x"]] @ b), np.zeros(2), frame)
    assert_close(result.params, want)
    result = eb.fit_model(lambda b, d, y: -jnp.square(y - d @ b), np.zeros(2), frame[["one", "x"]], frame["y"])
    assert_close(result.params, want)
    with pytest.raises(ValueError, match="'name' holds the text"):
        eb.fit_model(lambda b, d: d["name"] * b, 0.0, frame)


def test_a_likelihood_drops_no_dates_that_matter():
    def drift(mu, prices):
        return -((jnp.diff(jnp.log(prices)) - mu) ** 2)

    prices = pd.Series(np.exp(0.1 * np.arange(12) ** 1.1), pd.date_range("2020", periods=12, freq="MS"))
    assert_close(eb.fit_model(drift, 0.0, prices).params, 0.1 * 11**0.1)
    for data in (prices[::-1], prices.drop(prices.index[4]), prices[::-1].to_frame()):
        with pytest.raises(ValueError, match="must be consecutive periods"):
            eb.fit_model(drift, 0.0, data)
    with pytest.raises(ValueError, match="neither dates"):
        eb.fit_model(lambda mu, a: eb.averages_logpdf(a, mu, 0.3, 1.0), 0.0, prices.set_axis(range(2020, 2008, -1)))


def test_dimensions_of_xarray_must_line_up():
    xarray = pytest.importorskip("xarray")
    t = xarray.DataArray([[0.1, 0.2], [0.3, 0.4]], dims=("book", "day"))
    by_book = t.isel(day=0)
    assert_equal(eb.mean(t, t.isel(book=0)), eb.mean(t.values, t.values[0]))
    for call in (lambda: eb.mean(t, t.T), lambda: eb.mean(t, by_book), lambda: eb.ExpFunctional(t).pdf(t.T)):
        with pytest.raises(ValueError, match="paired by position"):
            call()
    assert_equal(eb.LognormalSum.from_gbm(by_book, 0.0, 0.3, t).means[:, 0], by_book / 2)


def test_a_fixing_after_its_contract_has_expired():
    def price(expiries):
        return eb.asian.discrete.on_futures(55.0, 55.0, np.array([0.5, 0.6]), 0.3, expiries=expiries)

    with pytest.raises(ValueError, match=r"fixings\[1\] is 0.6, but the contract"):
        price([0.55, 0.55])
    assert_close(price([0.5, 0.6 - 3 / 365]), price([0.5, 0.6]))


def test_a_percentage_is_no_probability():
    with pytest.raises(ValueError, match=r"95% is 0\.95"):
        eb.averages_forecast([1.0, 1.1], 0.0, 0.3, 1.0, q=95)
    with pytest.warns(UserWarning, match=r"95% is 0\.95"):
        assert np.isnan(eb.ppf(95, 0.1))


@pytest.mark.slow
def test_bad_strikes_and_fixings_are_nan_under_jit():
    strikes, vols = np.linspace(0.02, 0.06, 5), np.array([0.011, 0.0102, 0.01, 0.0104, 0.0115])
    fit = jax.jit(lambda strikes: eb.sabr.fit(0.04, strikes, 5.0, 0, normal_vols=vols).converged)
    assert_equal([fit(strikes), fit(100 * strikes), fit(strikes - 0.04)], [True, False, False])
    assert np.isnan(jax.jit(eb.asian.discrete.on_futures)(55.0, 55.0, np.array([0.5, 0.6]), 0.3, expiries=0.55))


@pytest.mark.slow
def test_the_adapters_behave_as_their_libraries_own():
    t, key = np.array([0.1, 0.2, 0.3]), jax.random.key(0)
    mapped = jax.vmap(jaxexpbm.numpyro.ExpFunctional)(t)
    assert_equal(mapped.sample(key, (5,)), jaxexpbm.numpyro.ExpFunctional(t).sample(key, (5,)))
    assert jax.vmap(lambda v: jaxexpbm.numpyro.LognormalSum(t, v * t))(t).sample(key).shape == (3,)
    law = 2 * jaxexpbm.scipy.ExpFunctional(t=t, nu=1.0)
    want = law.cdf(0.3)
    assert_equal(pickle.loads(pickle.dumps(law)).cdf(0.3), want)
