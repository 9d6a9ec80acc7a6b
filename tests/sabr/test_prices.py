import jax
import numpy as np
import pytest
from scipy import stats

from jaxexpbm import sabr
from tests.comparisons import assert_close, assert_equal
from tests.helpers import reference, soon

NAMES = "forward", "strike", "expiry", "alpha", "rho", "volvol"
MODEL = {"forward": 1.0, "expiry": 2.0, "alpha": 0.3, "rho": -0.4, "volvol": 0.6}
STRIKES = np.array([0.4, 0.9, 1.0, 1.1, 2.5])
both_models = pytest.mark.parametrize("beta", [0, 1])


def bachelier(forward, strike, deviation):
    d = abs(forward - strike) / deviation
    return deviation * (stats.norm.pdf(d) - d * stats.norm.sf(d))


def black(forward, strike, deviation):
    side = np.where(strike < forward, -1, 1)
    d = np.log(forward / strike) / deviation + deviation / 2
    return side * (forward * stats.norm.cdf(side * d) - strike * stats.norm.cdf(side * (d - deviation)))


def out_of_the_money(beta, strike=STRIKES, **given):
    terms = MODEL | given
    return sabr.price(strike=strike, beta=beta, is_call=strike >= terms["forward"], **terms)


@both_models
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_reference_prices(beta, dtype, tolerance):
    rows = reference("sabr")
    rows = rows[rows["beta"] == beta]
    got = sabr.price(**{name: dtype(rows[name]) for name in NAMES}, beta=beta, is_call=dtype(rows["side"]))
    assert got.dtype == dtype
    assert_close(got, rows["price"], rtol=tolerance)


def test_prices_in_print():
    """Korn and Tang (2013), and Lewis (2016)."""
    assert_close(sabr.price(4.35, [4, 4.35], 10, 0.68, 0, -0.0286, 0.3691), [1.1392, 0.9476], atol=5e-5)
    assert_close(sabr.price(1000, [750, 1000, 1250], 1, 0.2, 1, -0.75, 1), [270.719, 77.069, 4.8787], atol=5e-4)


@both_models
@pytest.mark.parametrize("volvol", [1e-11, 0.0])
def test_the_limit_without_volvol(beta, volvol):
    want = (bachelier, black)[beta](1.0, STRIKES, 0.3 * np.sqrt(2))
    assert_close(out_of_the_money(beta, volvol=volvol), want, rtol=1e-8)


@pytest.mark.slow
@both_models
def test_slopes_at_the_limits(beta):
    slopes = jax.jit(jax.jacfwd(lambda p: out_of_the_money(beta, alpha=p[0], volvol=p[1], expiry=p[2])))
    at_zero, nearby = slopes(np.array([0.3, 0, 2])), slopes(np.array([0.3, 1e-7, 2]))
    assert_close(at_zero, nearby, rtol=1e-5, atol=1e-7)
    up, down = ((bachelier, black)[beta](1.0, STRIKES, (0.3 + h) * np.sqrt(2)) for h in (1e-6, -1e-6))
    assert_close(at_zero[:, 0], (up - down) / 2e-6, rtol=1e-7)
    assert_close(slopes(np.array([0.3, 0.6, 0]))[STRIKES != 1], 0)
    assert_close(sabr.price(**MODEL | {"expiry": 0.0}, strike=STRIKES, beta=beta), np.maximum(1 - STRIKES, 0))


@both_models
@pytest.mark.parametrize(("vol", "formula"), [(sabr.normal_vol, bachelier), (sabr.black_vol, black)])
def test_volatilities_give_the_price_back(beta, vol, formula):
    deviation = vol(**MODEL, strike=STRIKES, beta=beta) * np.sqrt(2)
    assert_close(formula(1.0, STRIKES, np.asarray(deviation)), out_of_the_money(beta), rtol=1e-11)


@pytest.mark.slow
@both_models
@pytest.mark.parametrize("expiry", [1e-9, 0.0])
def test_volatilities_keep_their_digits_where_the_price_underflows(beta, expiry):
    strike = STRIKES[STRIKES != 1]
    z = 0.6 / 0.3 * (np.log(strike) if beta else strike - 1)
    hagan = 0.3 * z / (np.arcsinh((z - 0.4) / np.sqrt(0.84)) - np.arcsinh(-0.4 / np.sqrt(0.84)))
    assert_close(
        (sabr.normal_vol, sabr.black_vol)[beta](**MODEL | {"expiry": expiry}, strike=strike, beta=beta),
        hagan,
        rtol=1e-9,
    )


@pytest.mark.slow
def test_a_very_wide_lognormal_has_a_volatility():
    assert_close(sabr.black_vol(1.0, STRIKES, 30.0, 0.8, 1, 0.0, 1e-7), 0.8, rtol=1e-10)


@pytest.mark.slow
@both_models
def test_smooth_through_the_money(beta):
    strike = 1 + 1e-3 * np.arange(-6, 7)
    vols = np.asarray((sabr.normal_vol, sabr.black_vol)[beta](**MODEL, strike=strike, beta=beta))
    assert abs(np.diff(vols, 6)).max() < 1e-11


@pytest.mark.slow
@both_models
def test_the_density_is_positive_and_has_mass_one_at_thirty_years(beta):
    def put(strike):
        return sabr.price(0.03, strike, 30.0, (0.006, 0.15)[beta], beta, (0.55, -0.3)[beta], 0.35, is_call=False).sum()

    w = np.arange(-90 if beta else -200, 201 - 110 * beta) * (0.09 if beta else 0.08)
    # The lognormal's left tail reaches below the smallest strike, so the slope there adds that mass.
    k = np.sinh(w) / (60 if beta else 100)
    strike = 0.03 * np.exp(k) if beta else 0.03 + k
    below, density = jax.jit(lambda k: jax.jvp(jax.grad(put), (k,), (np.ones(len(w)),)))(strike)
    assert (density > 0).all()
    weights = np.cosh(w) * (w[1] - w[0]) * (strike / 60 if beta else 1 / 100)
    weights[[0, -1]] /= 2
    assert_close(weights @ density + below[0], 1, atol=1e-5 if beta else 1e-9)


def test_parity_holds_where_the_forward_loses_mass():
    terms = MODEL | {"strike": STRIKES, "beta": 1, "rho": 0.8, "expiry": 20.0, "discount": 0.9}
    assert_close(sabr.price(**terms) - sabr.price(**terms, is_call=False), 0.9 * (1 - STRIKES), atol=1e-15)
    # The call's own formula agrees with the put's at the money.
    assert_close(*sabr.price(**terms | {"strike": [1.0, 1 - 1e-15]}), rtol=1e-11)


def test_shifts_and_negative_strikes():
    shifted = sabr.price(**MODEL | {"forward": -0.5}, strike=np.r_[STRIKES - 1.5, -2], beta=1, shift=1.5)
    assert_close(shifted, np.r_[sabr.price(**MODEL, strike=STRIKES, beta=1), 1.5], rtol=1e-12)
    assert_close(out_of_the_money(0, STRIKES - 9, forward=-8.0), out_of_the_money(0), rtol=1e-12)


@pytest.mark.slow
def test_beta_may_be_an_array_or_traced():
    want = [sabr.price(**MODEL, strike=1.1, beta=beta) for beta in (0, 1)]
    got = jax.jit(lambda beta: sabr.price(**MODEL, strike=1.1, beta=beta))(np.array([0, 1, 0.5]))
    assert_close(got, [*want, np.nan], rtol=1e-12)
    with pytest.raises(ValueError, match=r"beta is 0.5.*shifted lognormal"):
        sabr.price(**MODEL, strike=1.1, beta=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("case", [{"rho": 1.0}, {"alpha": -0.1}, {"volvol": 3.0}, {"expiry": -1.0}, {"forward": -1.0}])
def test_beyond_the_range_is_nan_with_a_warning(case):
    with pytest.warns(UserWarning, match=next(iter(case))):
        assert np.isnan(sabr.price(**MODEL | case, strike=1.1, beta=1))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_limits_without_volatility_or_time(dtype):
    def price(forward):
        return sabr.price(forward, dtype([0.8, 1.2]), 1.0, 0.0, 1, -0.3, 0.5).sum()

    assert soon(lambda forward: jax.jvp(jax.grad(price), (forward,), (forward,)))(dtype(1)) == (1, 0)

    def vols(expiry, alpha):
        return sabr.black_vol(1.0, 1.5, expiry, alpha, 1, -0.3, 0.5)

    expiry, alpha = dtype([0, 1e-7, 1e-5, 1]), dtype([0.2, 0.2, 0.2, 0])
    slopes = soon(jax.grad(lambda expiry: vols(expiry, alpha).sum()))(expiry)
    assert_close(slopes, [0.002145] * 3 + [0], rtol=3e-4)
    assert_equal(sabr.normal_vol(dtype(0.03), dtype([0.03, 0.04]), 1.0, 0.0, 0, -0.3, 0.5), 0)
