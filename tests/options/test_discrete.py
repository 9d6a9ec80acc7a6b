import jax
import numpy as np
import pytest
from scipy import stats

import jaxexpbm as eb
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close, assert_equal
from tests.helpers import jitted

MONTHS = np.arange(1, 13) / 12
NOTHING = np.full(12, np.nan)
DEFAULTS = {
    "spot": 100.0,
    "strike": 100.0,
    "fixings": MONTHS,
    "vol": 0.3,
    "rate": 0.05,
    "dividend": 0.02,
    "is_call": 1.0,
    "weights": np.full(12, 1 / 12),
    "observed": NOTHING,
    "payment": 1.1,
}
SEASONED = {"fixings": MONTHS - 0.3, "observed": np.r_[95.0, 102, 99, NOTHING[3:]]}


def price(**given):
    return float(discrete.price(**DEFAULTS | given))


def greeks(**given):
    return discrete.greeks(**DEFAULTS | given)


def black(forward, strike, deviation):
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * stats.norm.cdf(d) - strike * stats.norm.cdf(d - deviation)


def test_cerny_and_kyriakou():
    got = discrete.price(100, [90, 100, 110], np.arange(13) / 12, 0.17801, 0.0367)
    assert_close(got, [11.9049157, 4.8819616, 1.3630380], rtol=0, atol=5e-8)


def test_one_fixing_is_black_scholes():
    strike = np.array([60.0, 100, 170])
    want = np.exp(-0.1) * black(100 * np.exp(0.06), strike, 0.3 * np.sqrt(2))
    assert_close(discrete.price(100, strike, [2.0], 0.3, 0.05, 0.02), want, rtol=1e-12)
    assert_close(discrete.average_strike(100, [0.0], 0.3, 0.05, 0.02, expiry=2.0), want[1], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "want"),
    [
        ({"fixings": MONTHS - 2, "observed": np.full(12, 107.0)}, 7 * np.exp(-0.055)),
        ({"fixings": MONTHS - 2, "observed": np.full(12, 107.0), "is_call": -1.0}, 0),
        ({"vol": 0.0}, np.exp(-0.055) * (100 * np.exp(0.03 * MONTHS).mean() - 100)),
        (
            {**SEASONED, "strike": 20.0},
            np.exp(-0.055) * ((296 + 100 * np.exp(0.03 * (MONTHS[3:] - 0.3)).sum()) / 12 - 20),
        ),
        ({**SEASONED, "strike": 20.0, "is_call": 0.0}, 0),
    ],
)
def test_prices_without_optionality(case, want):
    assert_close(price(**case), want, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        {},
        SEASONED,
        {**SEASONED, "strike": 20.0},
        {**SEASONED, "observed": np.r_[-37.6, 10, 12, NOTHING[3:]], "strike": 70.0, "is_call": -1.0},
        {"fixings": MONTHS - 2, "observed": np.full(12, 107.0)},
        {"fixings": 5 + MONTHS / 12, "payment": 5.2},
        {"dividend": 0.05},
        {"vol": 2.0},
    ],
)
def test_greeks_match_differences(case):
    terms = DEFAULTS | case

    def slope(function, *names):
        h = 1e-3 if names == ("spot",) else 1e-5
        up, down = (function(**terms | {name: terms[name] + step for name in names}) for step in (h, -h))
        return (up - down) / (2 * h)

    gamma = slope(lambda **t: greeks(**t).delta, "spot")
    want = slope(price, "spot"), gamma, slope(price, "vol"), -slope(price, "fixings", "payment"), slope(price, "rate")
    assert_close(greeks(**terms), want, rtol=1e-6, atol=1e-7)


@pytest.mark.slow
def test_greeks_at_volatility_zero():
    assert_close(greeks(vol=0.0, strike=90.0)[:3], [np.exp(-0.055) * np.exp(0.03 * MONTHS).mean(), 0, 0], rtol=1e-13)
    at_the_money = greeks(vol=0.0, dividend=0.05, weights=np.r_[np.full(8, 1 / 8), np.zeros(4)])
    assert np.isfinite(at_the_money).all()
    deviation = np.sqrt(np.minimum.outer(MONTHS[:8], MONTHS[:8]).mean())
    assert_close(at_the_money.vega, 100 * np.exp(-0.055) * deviation / np.sqrt(2 * np.pi), rtol=1e-9)


@pytest.mark.slow
def test_a_fixing_now_and_a_running_average():
    fixings = MONTHS - MONTHS[2]
    with_spot = {"fixings": fixings, "observed": np.r_[90.0, 95, NOTHING[2:]]}
    observed = {"fixings": fixings, "observed": np.r_[90.0, 95, 100, np.full(9, 1e9)]}
    assert_close(price(**with_spot), price(**observed), rtol=1e-14)
    assert_close(price(fixings=fixings, observed=92.5), price(**observed), rtol=1e-13)
    assert greeks(**with_spot).delta > greeks(**observed).delta + 0.02
    assert_close(greeks(**with_spot).theta, greeks(**observed).theta, rtol=1e-12)


@pytest.mark.slow
def test_a_fixing_of_weight_zero_may_hold_anything():
    weights = np.r_[0, np.full(9, 1 / 9), 0, 0]
    junk = np.r_[-1, MONTHS[1:10], np.nan, 0]
    assert_close(price(fixings=junk, weights=weights), price(weights=weights), rtol=1e-13)
    assert_close(greeks(fixings=junk, weights=weights), greeks(weights=weights), rtol=1e-11)


def paths(times, vol, n=400_000):
    noise = np.random.default_rng(0).standard_normal((n // 2, len(times))) * np.sqrt(np.diff(times, prepend=0))
    return 100 * np.exp((0.03 - vol**2 / 2) * times + vol * np.concatenate([noise, -noise]).cumsum(1))


@pytest.mark.slow
@pytest.mark.parametrize("expiry", [0.7, 1.0])
def test_prices_match_simulation(expiry):
    fixings, observed = MONTHS - 0.3, np.r_[95.0, -20, 99, NOTHING[3:]]
    fixings[-1] = 0.7
    prices = paths(np.r_[fixings[3:], expiry], 0.3)
    average, sign = (174 + prices[:, :-1].sum(1)) / 12, np.array([1, -1])
    terms = {"fixings": fixings, "vol": 0.3, "rate": 0.05, "dividend": 0.02, "is_call": sign, "observed": observed}
    for got, gain in [
        (discrete.price(100, 90, **terms, payment=expiry), average - 90),
        (discrete.average_strike(100, **terms, expiry=expiry), prices[:, -1] - average),
    ]:
        payoffs = np.exp(-0.05 * expiry) * np.maximum(sign * gain[:, None], 0)
        assert (abs(got - payoffs.mean(0)) < 3 * payoffs.std(0) / np.sqrt(len(payoffs))).all()


@pytest.mark.slow
def test_an_average_strike_is_a_fixed_strike_read_backwards():
    """The symmetry of Henderson and Wojakowski, which swaps the rate and the dividend."""
    got = discrete.average_strike(100, MONTHS, 0.3, 0.05, 0.02)
    assert_close(got, price(fixings=MONTHS - 1 / 12, rate=0.02, dividend=0.05, is_call=0.0, payment=1.0), rtol=1e-12)


@pytest.mark.slow
def test_a_flat_curve_and_its_buckets():
    fixings = SEASONED["fixings"]
    forwards = np.where(fixings < 0, SEASONED["observed"], 100 * np.exp(0.03 * fixings))
    vols = np.where(fixings < 0, np.nan, 0.3)
    value, (deltas, vegas) = jax.value_and_grad(discrete.on_curve, (0, 3))(
        forwards, 100.0, fixings, vols, np.exp(-0.055)
    )
    known = greeks(**SEASONED)
    assert_close(
        [value, deltas[3:] @ forwards[3:] / 100, vegas.sum()], [price(**SEASONED), known.delta, known.vega], rtol=1e-10
    )
    assert_equal(vegas[:3], 0)


@pytest.mark.slow
def test_a_flat_total_variance_is_one_lognormal():
    forwards = np.linspace(70, 90, 12)
    assert_close(discrete.on_curve(forwards, 85, MONTHS, 0.4 / np.sqrt(MONTHS)), black(80, 85, 0.4), rtol=1e-12)


@pytest.mark.slow
def test_implied_vol():
    rng = np.random.default_rng(0)
    vol = np.r_[np.exp(rng.uniform(-5, 1.3, 59)), np.zeros(5)]
    terms = DEFAULTS | SEASONED | {"is_call": rng.choice([1.0, -1], 64)}
    terms["strike"] = 101 * np.exp(np.minimum(vol + 0.1 * (vol == 0), 1) * rng.uniform(-0.8, 0.8, 64))
    del terms["vol"]
    value = np.array(discrete.price(vol=vol, **terms))
    value[:2] = -1, 500
    got = discrete.implied_vol(value, **terms)
    assert np.isnan(got[:2]).all()
    assert_close(got[2:], vol[2:], rtol=1e-8)


@pytest.mark.slow
def test_implied_vol_has_implicit_gradients():
    terms = {name: v for name, v in DEFAULTS.items() if name not in ("spot", "vol")}
    got, known = (
        jax.grad(lambda value, spot: discrete.implied_vol(value, spot, **terms), (0, 1))(price(), 100.0),
        greeks(),
    )
    assert_close(got, [1 / known.vega, -known.delta / known.vega], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "message"),
    [
        ({"fixings": MONTHS - 0.3, "observed": np.r_[95.0, NOTHING[1:]]}, r"fixings\[1\] .* no value"),
        ({"fixings": MONTHS[[0, 1, 2, 4, 3, *range(5, 12)]]}, r"fixings\[4\] .* Sort"),
        ({"weights": np.r_[-1.0, np.ones(11)]}, r"weights\[0\]"),
        ({"payment": 0.9}, "payment is 0.9"),
        ({"is_call": 2.0}, "is_call is 2"),
    ],
)
def test_bad_terms_raise_and_give_nan_under_jit(case, message):
    with pytest.raises(ValueError, match=message):
        price(**case)
    assert np.isnan(jitted(discrete.price)(**DEFAULTS | case))


@pytest.mark.slow
def test_other_faults_are_named():
    vols = np.r_[0.3, 0.1, np.full(10, 0.3)]
    with pytest.raises(ValueError, match=r"falls at vols\[1\]"):
        discrete.on_curve(100.0, 100.0, MONTHS, vols)
    assert np.isnan(jitted(discrete.on_curve)(100.0, 100.0, MONTHS, vols))
    with pytest.raises(ValueError, match="Pass payment"):
        discrete.price(100, 100, MONTHS - 2, 0.3, observed=100)
    with pytest.raises(ValueError, match="fixings has 12, observed has 3"):
        discrete.price(100, 100, MONTHS - 0.3, 0.3, observed=[1, 2, 3])
    with pytest.raises(ValueError, match="sum to less than 0"):
        discrete.average_strike(100, MONTHS - 0.1, 0.3, observed=-37.6)
    with pytest.raises(TypeError, match="fixings holds a date"):
        discrete.price(100, 100, np.arange("2027-01", "2027-06", dtype="datetime64[M]"), 0.3)


@pytest.mark.slow
def test_calibration_with_a_discrete_pricer():
    book = {"spot": 100.0, "strike": np.array([90.0, 100, 110]), "fixings": MONTHS, "rate": 0.05}
    quotes = discrete.price(**book, vol=0.3, dividend=0.02)
    result = eb.calibrate(lambda p: book | p, {"vol": 0.2, "dividend": 0.0}, quotes, pricer=discrete.price)
    assert result.converged
    assert_close([result.params["vol"], result.params["dividend"]], [0.3, 0.02], rtol=1e-8)


@pytest.mark.slow
def test_memory_of_a_large_book():
    fixings, vol = jax.ShapeDtypeStruct((10**4, 252), float), jax.ShapeDtypeStruct((10**4,), float)
    total = jax.value_and_grad(lambda fixings, vol: discrete.price(100.0, 100.0, fixings, vol).sum(), (0, 1))
    assert jax.jit(total).lower(fixings, vol).compile().memory_analysis().temp_size_in_bytes < 2e9


@pytest.mark.parametrize("observed", [90.0, [90.0], [[90.0], [90.0]], [90.0, np.nan, np.nan, np.nan]])
def test_a_running_average_leaves_the_fixing_of_today_to_the_spot(observed):
    fixings = [-0.25, 0, 0.25, 0.5]
    assert_close(discrete.price(110.0, 100.0, fixings, 0.2, observed=observed), 5.6382, atol=5e-5)


@pytest.mark.slow
def test_a_new_trade_ignores_its_running_average():
    fixings = [0, 0.25, 0.5, 0.75]
    assert discrete.price(110.0, 100.0, fixings, 0.2, observed=0.0) == discrete.price(110.0, 100.0, fixings, 0.2)
    want = discrete.average_strike(110.0, fixings, 0.2)
    assert_close(discrete.average_strike(110.0, fixings, 0.2, observed=-1.0), want, rtol=1e-14)
