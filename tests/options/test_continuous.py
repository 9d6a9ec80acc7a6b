import jax
import numpy as np
import pytest
from scipy import special

from jaxexpbm import asian
from tests.comparisons import assert_close, assert_equal
from tests.helpers import call, error, reference

DEFAULTS = {
    "spot": 100,
    "strike": 100,
    "maturity": 1,
    "vol": 0.2,
    "rate": 0.04,
    "dividend": 0,
    "is_call": 1,
    "elapsed": 0,
    "average": 0,
}
LINETSKY = [
    (2.0, 1, 0.10, 0.02, 0.0559860415),
    (2.0, 1, 0.30, 0.18, 0.2183875466),
    (2.0, 2, 0.25, 0.0125, 0.1722687410),
    (1.9, 1, 0.50, 0.05, 0.1931737903),
    (2.0, 1, 0.50, 0.05, 0.2464156905),
    (2.1, 1, 0.50, 0.05, 0.3062203648),
    (2.0, 2, 0.50, 0.05, 0.3500952190),
]


def by_name(function, **given):
    arguments = {**DEFAULTS, **given}
    if function is asian.implied_vol:
        del arguments["vol"]
    return call(lambda *values: function(**dict(zip(arguments, values, strict=True))), *arguments.values())


def price(**given):
    return by_name(asian.price, **given)


def greeks(**given):
    return by_name(asian.greeks, **given)


def book(n=200):
    rng = np.random.default_rng(0)
    vol, maturity = np.exp(rng.uniform(-4, 0.7, n)), np.exp(rng.uniform(-4, 2.5, n))
    strike = 100 * np.exp(np.minimum(vol * np.sqrt(maturity), 1) * rng.standard_normal(n))
    return {
        "strike": strike,
        "maturity": maturity,
        "vol": vol,
        "rate": rng.uniform(-0.03, 0.1, n),
        "dividend": rng.uniform(0, 0.1, n),
    }


def forward(rate, dividend, maturity, **_):
    return 100 * special.exprel((rate - dividend) * maturity)


@pytest.mark.parametrize("column", ["call", "put"])
def test_reference_prices(column):
    rows = reference("asian")
    terms = {name: rows[name] for name in DEFAULTS if name != "is_call"}
    assert_close(price(**terms, is_call=column == "call"), rows[column], rtol=1e-10)


@pytest.mark.parametrize("column", ["log_call", "log_put"])
def test_reference_log_prices(column):
    rows = reference("law")
    rows = rows[~np.isnan(rows[column])]
    t = rows["t"]
    got = price(
        spot=t,
        strike=rows["x"],
        maturity=t,
        vol=2,
        rate=0,
        dividend=-2 * (rows["nu"] + 1),
        is_call=column == "log_call",
    )
    assert error(np.log(got), rows[column], t) <= 1e-11


def test_linetsky():
    spot, maturity, vol, rate, want = np.array(LINETSKY).T
    assert_close(price(spot=spot, strike=2, maturity=maturity, vol=vol, rate=rate), want, rtol=0, atol=5.1e-11)


def test_parity_convexity_monotonicity_and_the_geometric_bound():
    terms = book()
    strike, maturity, vol, rate, dividend = terms.values()
    discount, value = np.exp(-rate * maturity), price(**terms)
    assert_close(value - price(**terms, is_call=0), discount * (forward(**terms) - strike), atol=1e-11)
    lower, upper = (price(**{**terms, "strike": strike * k}) for k in (0.99, 1.01))
    assert (lower + upper - 2 * value > -1e-12).all()
    assert (price(**{**terms, "vol": vol * 1.01}) >= value).all()
    deviation = vol * np.sqrt(maturity / 3)
    geometric = 100 * np.exp((rate - dividend - vol**2 / 6) * maturity / 2)
    d = np.log(geometric / strike) / deviation + deviation / 2
    assert (value >= discount * (geometric * special.ndtr(d) - strike * special.ndtr(d - deviation))).all()


@pytest.mark.parametrize(
    "case",
    [
        {"dividend": 0.04},
        {"dividend": 0.04 + 1e-12},
        {"dividend": 0.08},
        {"dividend": 0.06, "is_call": 0},
        {"rate": -0.02},
        {"strike": 40, "elapsed": 1, "average": 100},
        {"strike": 50, "elapsed": 1, "average": 100},
        {"strike": 105, "elapsed": 0.5, "average": 110},
        {"strike": 0},
        {"strike": 100 * special.exprel(0.04)},
        {"vol": 2.5, "maturity": 4},
    ],
)
def test_greeks_match_differences_in_the_hard_cases(case):
    terms = {**DEFAULTS, **case}

    def slope(function, name):
        h = 1e-5 * max(1, terms[name])
        return (function(**{**terms, name: terms[name] + h}) - function(**{**terms, name: terms[name] - h})) / (2 * h)

    want = (
        slope(price, "spot"),
        slope(lambda **t: greeks(**t).delta, "spot"),
        slope(price, "vol"),
        -slope(price, "maturity"),
        slope(price, "rate"),
    )
    assert_close(greeks(**terms), want, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("vol", [1e-5, 1e-8, 0])
def test_vanishing_volatility(vol):
    strike, average = np.array([90, 110]), forward(0.04, 0, 1)
    assert_close(price(vol=vol, strike=strike), np.exp(-0.04) * np.maximum(average - strike, 0), rtol=1e-14)
    got = greeks(vol=vol, strike=strike)
    assert_close([got.delta, got.gamma, got.vega], [[np.exp(-0.04) * average / 100, 0], [0, 0], [0, 0]], rtol=1e-14)
    # At the money the price is linear in the volatility.
    at_the_money = greeks(vol=vol, rate=0)
    assert np.isfinite(at_the_money).all()
    assert_close([price(vol=vol, rate=0), at_the_money.vega], np.array([vol, 1]) * 100 / np.sqrt(6 * np.pi), rtol=1e-9)


@pytest.mark.parametrize("maturity", [1e-12, 0])
def test_vanishing_maturity(maturity):
    terms = {"maturity": maturity, "strike": [90, 110, 90], "elapsed": [0, 0, 1], "average": 95}
    assert_close(price(**terms), [10, 0, 5], atol=1e-10)
    assert_close(greeks(**terms).theta, [0.04 * 10 - 2, 0, 0.04 * 5 - 5], atol=1e-9)
    assert np.isfinite(greeks(maturity=maturity)).all()


@pytest.mark.filterwarnings("ignore:.*(NaN there|a percentage)")
def test_bad_arguments_give_nan():
    for name in ("spot", "maturity", "vol", "elapsed", "average"):
        assert np.isnan(price(**{"elapsed": 0.5, name: [-1, np.nan, np.inf]})).all()
        assert np.isnan(greeks(**{name: -1})).all()
    assert np.isnan(price(vol=21))
    assert np.isnan(price(vol=-0.1, strike=0))


def test_grad_and_hessian_give_the_greeks():
    delta, gamma = jax.jit(jax.value_and_grad(jax.grad(lambda spot: asian.price(spot, 100, 1, 0.2, 0.04))))(100.0)
    assert_close([delta, gamma], greeks()[:2], rtol=1e-10)


def test_implied_vol_recovers_the_volatility():
    terms = {**book(), "is_call": np.arange(200) % 2, "elapsed": np.arange(200) % 3 * 0.01, "average": 100}
    value = price(**terms)
    determined = greeks(**terms).vega * 1e-9 > 1e-14 * value + 1e-300
    assert determined.mean() > 0.9
    assert_close(
        by_name(asian.implied_vol, price=value, **terms)[determined], terms["vol"][determined], rtol=0, atol=1e-9
    )
    far = {"strike": [20, 1000], "is_call": [0, 1]}
    assert_close(by_name(asian.implied_vol, price=price(**far), **far), 0.2, rtol=1e-12)


def test_implied_vol_outside_the_bounds():
    got = by_name(asian.implied_vol, price=[-1, 9.9, 10, 100, 101, np.nan, 100], strike=[90] * 6 + [0], rate=0)
    assert_equal(got, [np.nan, np.nan, 0, np.nan, np.nan, np.nan, np.nan])


def test_implied_vol_has_implicit_gradients():
    got, known = jax.grad(asian.implied_vol, (0, 1))(price(), 100.0, 100, 1, 0.04), greeks()
    assert_close(got, [1 / known.vega, -known.delta / known.vega], rtol=1e-9)
