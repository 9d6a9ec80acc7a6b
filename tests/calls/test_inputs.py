"""What people really pass: each spelling gives the clean result, or a message that names the argument."""

import datetime
from decimal import Decimal
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxexpbm as eb
from jaxexpbm import asian
from tests.comparisons import assert_close, assert_equal

SPELLINGS = [
    list,
    tuple,
    np.array,
    jnp.array,
    pd.Series,
    pd.Index,
    pd.Categorical,
    np.ma.array,
    lambda v: np.array(v, np.uint8),
    lambda v: np.array(v, ">f8"),
    lambda v: np.array(v, np.longdouble),
    lambda v: np.array(v, object),
    lambda v: pd.Series(v, dtype="Int64"),
    lambda v: pd.Series(v, dtype="Float64"),
    lambda v: [Decimal(n) for n in v],
    lambda v: [Fraction(n) for n in v],
    lambda v: [str(n) for n in v],
    lambda v: [jnp.array(float(v[0])), *map(Decimal, v[1:])],
]
WITH_A_HOLE = [
    lambda v: [None, *v[1:]],
    lambda v: [np.ma.masked, *v[1:]],
    lambda v: np.ma.array(v, mask=[1, 0, 0]),
    lambda v: np.ma.array(["n/a", *map(str, v[1:])], mask=[1, 0, 0]),
    lambda v: pd.Series([pd.NA, *v[1:]], dtype="Int64"),
    lambda v: pd.Series([pd.NA, *v[1:]], dtype=object),
]
REFUSED = [
    (np.timedelta64(92, "D"), "duration.*365"),
    (datetime.timedelta(92), "duration"),
    ([1.0, np.timedelta64(92, "D"), 2.0], "duration"),
    (pd.Series(pd.to_timedelta([1, 2, 3], "D")), "duration"),
    (datetime.date(2027, 1, 1), "date.*today"),
    (pd.Series(pd.date_range("2027", periods=3)), "date"),
    (pd.Series(pd.date_range("2027", periods=3, tz="UTC")), "date"),
    (pd.period_range("2027", periods=3), "date"),
    ("104,5", "text '104,5'"),
    (["1", "2", "3%"], "text '3%'"),
    (1j, "complex"),
    ({1.0, 2.0}, "set"),
    ({"a": 1.0}, "dict"),
    ([[1.0], [1.0, 2.0]], "different lengths"),
]
A, B = [1, 2, 3], [2, 3, 4]
ELEMENTWISE = [
    (eb.logpdf, {"x": A, "t": A, "nu": A, "scale": B}),
    (eb.ppf, {"q": [0, 1, 1], "t": A}),
    (eb.mean, {"t": A, "nu": B}),
    (lambda **a: eb.sample(jax.random.key(0), **a), {"t": A, "scale": B}),
    (eb.bridge.logpdf, {"x": A, "b": A, "t": B}),
    (eb.series.pdf, {"x": A, "t": B}),
    (lambda x, **a: eb.ExpFunctional(**a).logpdf(x), {"x": A, "t": A}),
    (lambda **a: eb.ExpFunctional.from_gbm(mu=0, sigma=1, **a).mean(), {"spot": B, "horizon": A}),
    (lambda **a: asian.price(vol=0.2, **a), {"spot": B, "strike": B, "maturity": A, "is_call": [1, 0, 1]}),
    (lambda **a: asian.discrete.price(fixings=[1.0], vol=0.2, **a), {"spot": B, "strike": B}),
]
OF_VECTORS = [
    (lambda **a: eb.fit_gbm(**a).params["sigma"], {"start": [9, 9, 8], "average": [9, 8, 9], "horizon": A}),
    (lambda **a: eb.LognormalSum(**a).mean(), {"means": B, "variances": A}),
]


def same(got, want, nans=False):
    assert_close(got, want, rtol=1e-7, nans=nans)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "arguments"), ELEMENTWISE + OF_VECTORS)
def test_every_spelling_gives_the_clean_result(function, arguments):
    rng = np.random.default_rng(0)
    want = function(**{name: np.array(v, float) for name, v in arguments.items()})
    for spell in SPELLINGS:
        name = rng.choice(list(arguments))
        same(function(**arguments | {name: spell(arguments[name])}), want)


@pytest.mark.slow
@pytest.mark.parametrize(("function", "arguments"), ELEMENTWISE)
def test_a_missing_entry_gives_nan(function, arguments):
    want = np.array(function(**arguments))
    want[0] = np.nan
    for name, value in arguments.items():
        for spell in WITH_A_HOLE:
            same(function(**arguments | {name: spell(value)}), want, nans=np.arange(len(want)) == 0)


@pytest.mark.parametrize(("function", "arguments"), ELEMENTWISE + OF_VECTORS)
def test_what_is_no_number_is_refused_by_name(function, arguments):
    for name in arguments:
        for value, message in [*REFUSED, (None, "None")]:
            with pytest.raises(
                ValueError if message.startswith(("text", "diff")) else TypeError, match=f"{name} .*{message}"
            ):
                function(**arguments | {name: value})


@pytest.mark.slow
@pytest.mark.parametrize(("function", "arguments"), ELEMENTWISE + OF_VECTORS)
def test_labels_and_shapes(function, arguments):
    first, second, *_ = arguments

    def labelled(*index):
        return arguments | {first: pd.Series(arguments[first]), second: pd.Series(arguments[second], index)}

    with pytest.raises(ValueError, match="same labels in different orders"):
        function(**labelled(2, 0, 1))
    same(function(**labelled(1, 2, 3)), function(**arguments))
    with pytest.raises(ValueError, match=rf"{second} has (shape \(2,\)|2)"):
        function(**arguments | {second: [1, 2]})


@pytest.mark.parametrize("key", [0, np.random.default_rng(0), None, jnp.array(0), np.zeros(2)])
def test_a_key_must_be_a_key(key):
    for draw in (
        eb.sample,
        lambda key, t: eb.bridge.sample(key, 0, t),
        lambda key, t: eb.LognormalSum(1, t).sample(key),
    ):
        with pytest.raises(TypeError, match=r"key must be .*jax.random.key"):
            draw(key, 1.0)
    assert eb.sample(jax.random.PRNGKey(0), 1.0) == eb.sample(jax.random.key(0), 1.0)


def test_flags():
    assert_close(asian.price(100.0, 110.0, 1.0, 0.3, 0.05, is_call=[1, -1, 0]), [4.0718, 11.1659, 11.1659], atol=5e-5)
    with pytest.raises(ValueError, match=r"is_call holds the text 'put'.* -1 for a put"):
        asian.price(100.0, 110.0, 1.0, 0.3, is_call="put")
    with pytest.raises(ValueError, match=r"is_call\[1\] is 2"):
        asian.greeks(100.0, 110.0, 1.0, 0.3, is_call=[1, 2])


@pytest.mark.slow
def test_a_seasoned_option_needs_its_average():
    for function in (asian.price, asian.greeks, asian.implied_vol):
        with pytest.raises(ValueError, match="average"):
            function(100.0, 100.0, 0.5, 0.3, elapsed=[0, 0.5])
    fresh = asian.price(100.0, 100.0, 0.5, 0.3)
    assert_close(jax.jit(lambda e: asian.price(100.0, 100.0, 0.5, 0.3, elapsed=e))(np.array([0, 0.5])), [fresh, np.nan])
    assert asian.price(100.0, 100.0, 0.5, 0.3, average=np.nan) == fresh
    assert_close(asian.price(100.0, 50.0, 0.5, 0.3, elapsed=0.5, average=0), fresh / 2)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_makes_no_volatility(dtype):
    rng, n = np.random.default_rng(0), 1000
    spot, strike, average = rng.uniform(50, 150, (3, n)).astype(dtype)
    maturity, elapsed = rng.uniform(0, [[10], [0.2]], (2, n)).astype(dtype)
    rate, dividend = rng.uniform(-0.02, 0.15, (2, n)).astype(dtype)
    terms = {
        "rate": rate,
        "dividend": dividend,
        "is_call": rng.choice([1, -1], n),
        "elapsed": elapsed * (maturity > 1),
        "average": average,
    }
    assert_equal(
        asian.implied_vol(asian.price(spot, strike, maturity, 0.0, **terms), spot, strike, maturity, **terms), 0
    )
    assert asian.implied_vol(dtype(10.2), 110.2, 100.0, 0.25) == 0


PRICES = np.array([104.0, 93, 101, 110, 98, 9999])


@pytest.mark.slow
def test_fits_leave_masked_rows_out_and_take_a_table():
    want = eb.fit_gbm(100.0, PRICES[:5], 0.25)
    assert_close(want.params["sigma"], 0.1946, atol=5e-5)
    for got in (
        eb.fit_gbm(100.0, np.ma.masked_equal(PRICES, 9999), 0.25),
        eb.fit_gbm(100.0, list(np.ma.masked_equal(PRICES, 9999)), 0.25),
        eb.fit_gbm(100.0, np.r_[PRICES[:5], np.nan], 0.25, weights=[1, 1, 1, 1, 1, 0]),
        eb.fit_gbm(100.0, pd.DataFrame({"average": PRICES[:5]}), 0.25),
    ):
        jax.tree.map(same, got, want)
    assert str(want).splitlines()[-1].split() == ["sigma", f"{want.params['sigma']:.6g}", f"{want.stderr['sigma']:.6g}"]
    assert "NOT converged" in str(eb.fit_gbm(100.0, [100.0] * 3, 0.25))
    assert "FitResult(" in str(jax.tree.map(lambda a: a[None], want))


@pytest.mark.slow
def test_padding_and_the_slope_in_a_weight_of_zero():
    x = np.array([np.nan, 0.09, 0.12, 0.1, 0.13, 0.08, -np.inf])
    weights = np.array([0.0, 1, 1, 1, 1, 0, 0])
    fit = jax.jit(jax.value_and_grad(lambda w, x: eb.fit(x, t=0.1, weights=w).params["nu"], (0, 1)))
    nu, (in_weights, in_x) = fit(weights, x)
    same(nu, fit(weights, np.where(weights > 0, x, 0.1))[0])
    assert_close(in_weights[5], (fit(weights + 1e-5 * np.eye(7)[5], x)[0] - nu) / 1e-5, rtol=1e-4)
    assert_equal(np.r_[in_weights[::6], np.asarray(in_x)[weights == 0]], 0)


def test_too_many_terms_are_refused():
    times = np.linspace(0.1, 1, 100_001)
    with pytest.raises(ValueError, match=r"fixings has 100,001 terms .* at most 100,000"):
        eb.asian.discrete.price(1.0, 1.0, times, 0.3)
    with pytest.raises(ValueError, match="at most 100,000"):
        eb.LognormalSum.from_payments(1.0, times, 0.05, 0.1)
