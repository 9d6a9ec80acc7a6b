import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxexpbm as eb
from jaxexpbm import basket
from tests.comparisons import assert_close, assert_equal
from tests.helpers import ROOT, soon
from tools import basket_oracle, random_baskets

ROWS = [json.loads(line) for line in (ROOT / "tests" / "reference" / "baskets.jsonl").read_text().splitlines()]
BOUNDS = [(np.float64, 1e-7), (np.float32, 2e-5)]
PAIR = np.array([[0.04, 0.033], [0.033, 0.035]])


def factors_of(row):
    return {name: np.array(row[name]) for name in ("fixings", "vols", "correlation", "expiries", "reversion")}


def black(forward, strike, variance):
    d = np.log(forward / strike) / variance**0.5 + variance**0.5 / 2
    return forward * stats.norm.cdf(d) - strike * stats.norm.cdf(d - variance**0.5)


def spread(strike=5.0, covariance=PAIR, forwards=(65.0, 60.0), weights=(1.0, -1.0), is_call=True):
    return basket.price(np.array(forwards), strike, np.array(covariance), is_call=is_call, weights=np.array(weights))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "bound"), BOUNDS)
def test_reference_puts(dtype, bound):
    def padded(a):
        return np.pad(a, (0, 52 - len(a)))

    forwards, weights = (
        np.array([padded(row[name]) for row in ROWS], dtype)[:, None] for name in ("forwards", "weights")
    )
    covariance = np.array([padded(basket_oracle.covariance(**factors_of(row))) for row in ROWS], dtype)[:, None]
    strike, want = (np.array([row[name] for row in ROWS]) for name in ("strike", "put"))
    got = basket.price(forwards, strike.astype(dtype), covariance, is_call=False, weights=weights)
    assert got.dtype == dtype
    gross = abs(forwards * weights).sum(-1)
    assert_close(np.asarray(got) / gross, want / gross, rtol=0, atol=bound)


@pytest.mark.slow
def test_no_random_law_is_finite_and_beyond_the_bound():
    amounts, covariances, strikes = random_baskets.laws(seed=7, count=200)
    with warnings.catch_warnings(action="ignore"):
        got, single = (
            np.asarray(basket.price(*map(t, (amounts, strikes, covariances)), is_call=False, weights=1.0))
            for t, _ in BOUNDS
        )
    is_everyday = np.arange(200) % 3 != 2
    assert np.isnan(got[is_everyday]).mean() < 0.02
    assert np.isnan(got).mean() < 0.08
    assert np.nanmax(abs(single - got)) < 2e-5
    checked = 0
    for i in np.flatnonzero(~np.isnan(got)):
        kept = amounts[i] != 0
        law = amounts[i, kept], covariances[i][kept][:, kept], strikes[i]
        coarse, fine = (basket_oracle.put(*law, nodes=nodes) for nodes in [(25, 5, 3), (40, 7, 4)])
        # Where the oracle has not converged itself, it shows nothing.
        if abs(coarse - fine) < 1e-8:
            assert abs(got[i] - fine) < 1e-7
            checked += 1
    assert checked > 130


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rho", "vols"), [(0.95, (0.5, 0.35)), (0.995, (0.4, 0.36)), (-0.3, (0.6, 0.4)), (1.0, (0.5, 0.3))]
)
def test_two_terms_against_a_quadrature(rho, vols):
    """A high correlation folds the boundary of exercise, and a perfect one gives two roots."""
    (s, r), covariance = vols, np.outer(vols, vols) * np.array([[1, rho], [rho, 1]])

    def call(strike):
        def given(z):
            short, long = 60 * np.exp(r * z - r * r / 2) + strike, 65 * np.exp(rho * s * z - (rho * s) ** 2 / 2)
            has_option = short > 0 and rho < 1
            return (black(long, short, s * s * (1 - rho**2)) if has_option else max(long - short, 0)) * stats.norm.pdf(
                z
            )

        return sum(integrate.quad(given, z, z + 0.5, epsabs=1e-10)[0] for z in np.arange(-8, 8, 0.5))

    for strike in (-15.0, -4.0, 5.0, 30.0):
        assert_close(spread(strike, covariance), call(strike), rtol=0, atol=125e-7)


def test_ends():
    assert_close(spread(weights=[1.0, 0.0], strike=60.0), black(65, 60, 0.04), rtol=1e-12)
    assert_close(spread(60.0, [[0.04, np.nan], [np.nan] * 2], [65.0, np.nan], [1.0, 0.0]), black(65, 60, 0.04), 1e-12)
    assert_close(spread(covariance=[[0.04, 0], [0, 0]]), black(65, 65, 0.04), rtol=1e-12)  # a past fixing
    assert_close(spread(covariance=np.full((2, 2), 0.04)), black(5, 5, 0.04), rtol=1e-11)
    assert_close(spread(0.0), black(65, 60, 0.04 + 0.035 - 2 * 0.033), rtol=1e-8)  # Margrabe
    assert_equal([spread(k, np.zeros((2, 2))) for k in (3.0, 5.0, 7.0)], [2, 0, 0])
    assert_equal([spread(k, weights=[1.0, 1.0]) for k in (-5.0, 0.0, np.inf)], [130, 125, 0])
    assert_equal(spread(weights=[0.0, 0.0], is_call=False), 5)
    assert_close(spread(7.0) - spread(7.0, is_call=False), -2, rtol=1e-12)


def test_bad_input_is_named():
    cases = {
        "symmetric": [[0.04, 0.03], [0.02, 0.04]],
        "positive semi-definite": [[0.04, 0.05], [0.05, 0.04]],
        "eigenvalue": [[0.04, 0.01], [0.01, 0.0]],
        r"must end in \(2, 2\)": [0.04, 0.04],
    }
    for message, covariance in cases.items():
        with pytest.raises(ValueError, match=message):
            spread(covariance=covariance)
    with pytest.raises(ValueError, match="at most 2,000"):
        basket.price(np.ones(2001), 1.0, np.broadcast_to(0.0, (2001, 2001)))
    with pytest.raises(ValueError, match="different orders"):
        basket.price(pd.Series([1.0, 2.0], ["a", "b"]), 1.0, pd.DataFrame(PAIR, ["b", "a"], ["b", "a"]))
    for message, given in {
        r"\[-1, 1\]": {"correlation": 1.2},
        "diagonal": {"correlation": np.full((3, 3), 0.5)},
        "positive semi-definite": {"correlation": -0.8},
        "expires": {"expiries": [0.5, 0.5]},
        r"vols\[:, None\]": {"vols": [0.2, 0.3]},
    }.items():
        with pytest.raises(ValueError, match=message):
            basket.covariance(**{"fixings": [0.5, 1.0], "vols": np.full((2, 3), 0.2)} | given)


@pytest.mark.slow
def test_bad_input_is_nan_under_jit_and_spoils_no_other_row():
    matrices = np.array([PAIR, [[0.04, 0.03], [0.02, 0.04]], [[0.04, 0.05], [0.05, 0.04]], -PAIR])

    def first(forwards, matrices):
        prices = basket.price(forwards, 5.0, matrices, weights=[1, -1])
        return prices[0], prices

    deltas, prices = soon(jax.grad(first, has_aux=True))(np.array([65.0, 60.0]), matrices)
    assert_close(prices, [spread(), np.nan, np.nan, np.nan])
    assert_close(deltas[0], (spread(forwards=[65.001, 60]) - spread(forwards=[64.999, 60])) / 0.002, rtol=1e-6)
    assert np.isnan(jax.jit(basket.covariance)([0.5, 1.0], np.eye(2), 1.2)).all()


@pytest.mark.slow
def test_a_law_beyond_reach_is_named():
    amounts, covariances, strikes = random_baskets.laws(seed=7, count=200)
    covariances[3], amounts[3] = 2 * np.eye(24), 1 / 24
    covariances[4:] = covariances[:3] = 0
    with pytest.warns(UserWarning, match=r"price\[3\] is NaN"):
        prices = basket.price(amounts, strikes, covariances, is_call=False, weights=1.0)
    assert_equal(np.flatnonzero(np.isnan(prices)), [3])


@pytest.mark.parametrize("index", [2, 16, 20])
def test_covariance(index):
    given = factors_of(ROWS[index])
    assert_close(basket.covariance(**given), basket_oracle.covariance(**given), rtol=1e-13)


@pytest.mark.slow
def test_gradients_match_differences_of_the_oracle():
    """The second law takes a thorough level, whose derivative is a sum over blocks of nodes."""
    fixings, weights = np.tile([1.4, 1.5], 2), np.array([1, 1, -1, -1]) / 2

    def terms(p):
        return p[:4], np.repeat(np.eye(2), 2, 0) * p[4:6][None], np.eye(2) + (1 - np.eye(2)) * p[6], p[7:9]

    def ours(p):
        forwards, vols, correlation, reversion = terms(p)
        covariance = basket.covariance(fixings, vols, correlation, expiries=fixings + 0.1, reversion=reversion)
        return basket.price(forwards, -2.0, covariance, is_call=False, weights=weights)

    def oracle(p):
        forwards, *factors, reversion = terms(p)
        covariance = basket_oracle.covariance(fixings, *factors, fixings + 0.1, reversion)
        return basket_oracle.put(weights * forwards, covariance, -2.0, nodes=(60, 7, 5), lean=-0.15)

    for rho, vols in [(0.3, [0.3, 0.25]), (0.93, [0.7, 0.5])]:
        p = np.array([65, 64, 60, 61, *vols, rho, 0.3, 0.2])
        want = np.array([(oracle(p + h) - oracle(p - h)) / 2e-4 for h in 1e-4 * np.eye(9)])
        got = np.asarray(jax.grad(ours)(p))
        for part in (np.s_[:4], np.s_[4:]):
            assert_close(got[part], want[part], rtol=0, atol=1e-5 * abs(want[part]).max())


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
def test_calibrate_finds_a_correlation():
    def model(rho):
        covariance = basket.covariance([0.5, 0.5], np.diag([0.3, 0.28]), rho)
        return {"forwards": [65.0, 60.0], "strike": [3.0, 5.0, 8.0], "covariance": covariance, "weights": [1, -1]}

    result = eb.calibrate(model, 0.5, basket.price(**model(0.9)), pricer=basket.price, bounds=(-1, 1))
    assert result.converged
    assert_close(result.params, 0.9, rtol=1e-7)
