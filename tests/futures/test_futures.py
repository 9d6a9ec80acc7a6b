import json
import warnings

import jax
import numpy as np
import pytest

import jaxexpbm as eb
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close
from tests.helpers import ROOT, soon
from tools import chain_oracle

ROWS = [json.loads(line) for line in (ROOT / "tests" / "reference" / "futures.jsonl").read_text().splitlines()]
FIXINGS = np.array([-0.1, 0, 0.5, 0.52, 0.52, 0.55, 0.6, 0.61])
DEFAULTS = {
    "forwards": np.array([50.0, 52, 55, 55, 54, 54, 54, 53]),
    "strike": 54.0,
    "fixings": FIXINGS,
    "vols": np.array([0, 0, 0.3, 0.3, 0.29, 0.29, 0.29, 0.28]),
    "discount": 0.97,
    "is_call": 1.0,
    "weights": np.full(8, 1 / 8),
    "expiries": np.array([0, 0, 0.52, 0.52, 0.6, 0.6, 0.6, 0.7]),
    "decay": 0.1,
}


def price(**given):
    return discrete.on_futures(**DEFAULTS | given)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_reference_puts(dtype, tolerance):
    def column(name):
        return np.array([np.pad(row[name], (0, 252 - len(row[name]))) for row in ROWS], dtype)[:, None]

    weights = np.sign(column("forwards")) / np.sign(column("forwards")).sum(-1, keepdims=True)
    strike, want, decay = (np.array([row[name] for row in ROWS]) for name in ("strike", "put", "decay"))
    terms = {name: column(name) for name in ("forwards", "fixings", "vols", "expiries")}
    terms["expiries"] += 2  # only their distances count, and some rows have them before their fixings
    got = discrete.on_futures(
        strike=dtype(strike), is_call=False, weights=weights, decay=dtype(decay)[:, None], **terms
    )
    assert got.dtype == dtype
    forward = (weights * terms["forwards"]).sum(-1)
    assert_close(np.asarray(got) / forward, want / forward, rtol=0, atol=tolerance)


def test_past_fixings_and_parity_against_the_oracle():
    forwards, _, _, vols, *_, expiries, decay = DEFAULTS.values()
    a, s, r = chain_oracle.of_futures(forwards[2:], FIXINGS[2:], vols[2:], expiries[2:], decay)
    put = 0.97 * chain_oracle.put(a * 6 / 8, s, r, 54 - 102 / 8)
    assert_close([price(is_call=0.0), price()], [put, put + 0.97 * (forwards.mean() - 54)], rtol=0, atol=1e-9)


def test_two_fixings():
    weights = np.r_[np.zeros(6), 0.5, 0.5]
    terms = {"fixings": np.r_[FIXINGS[:6], 0.75, 0.75 + 1 / 365], "vols": np.r_[np.ones(6), 0.255, 0.25], "decay": 0.0}
    got = price(forwards=np.full(8, 55.0), strike=55.0, discount=1.0, weights=weights, expiries=np.ones(8), **terms)
    assert_close(got, 4.790637430313, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("vol", [0.0, 1e-4, 0.3])
def test_one_volatility_without_decay_is_one_factor(vol):
    terms = {name: value for name, value in DEFAULTS.items() if name not in ("expiries", "decay")}
    vols = np.full(8, vol)
    assert_close(
        price(vols=vols, decay=0.0, strike=53.375),
        discrete.on_curve(**terms | {"vols": vols, "strike": 53.375}),
        atol=1e-10,
    )


def test_padding_may_hold_anything():
    weights = np.r_[np.full(4, 0.2), 0, 0.2, 0, 0]
    junk = {
        name: np.where(weights > 0, DEFAULTS[name], v)
        for name, v in {"fixings": 0, "vols": np.nan, "expiries": -1}.items()
    }
    assert_close(price(weights=weights, **junk), price(weights=weights), rtol=1e-10)


@pytest.mark.slow
def test_gradient_in_everything():
    """Differences are one-sided, in directions that keep the dates in order and the weights from falling below 0."""
    names = "forwards", "vols", "weights", "fixings", "expiries", "decay", "strike"
    point = {name: DEFAULTS[name] for name in names} | {"weights": np.array([1, 1, 1, 0, 1, 1, 1, 0]) / 6}
    slopes = soon(jax.grad(lambda point: price(**point)))(point)
    for name, value in point.items():
        ordered = name in ("fixings", "expiries")
        for direction in (np.triu(np.ones((8, 8)))[2:] if ordered else np.eye(8)) if np.ndim(value) else [1.0]:
            a, b, c = (price(**point | {name: value + k * 1e-4 * direction}) for k in range(3))
            assert_close(np.sum(slopes[name] * direction), (4 * b - 3 * a - c) / 2e-4, rtol=1e-5, atol=3e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "message"),
    [
        ({"expiries": None}, "decay is 0.1, which needs expiries"),
        ({"expiries": np.r_[DEFAULTS["expiries"][:7], 0.5]}, r"expiries\[7\] is 0.5"),
        ({"decay": -1.0}, "decay is -1"),
        ({"fixings": FIXINGS[[0, 1, 3, 2, 4, 5, 6, 7]]}, r"fixings\[3\]"),
    ],
)
def test_bad_terms_raise_and_give_nan_under_jit(case, message):
    with pytest.raises(ValueError, match=message):
        price(**case)
    assert np.isnan(FAST_PATH(**DEFAULTS | case))


FAST_PATH = soon(discrete.on_futures)


def test_a_falling_variance_points_here():
    with pytest.raises(ValueError, match="on_futures"):
        discrete.on_curve(55.0, 55.0, [0.75, 0.75 + 1 / 365], [0.255, 0.25])


@pytest.mark.slow
def test_an_unresolved_law_is_nan_and_its_row_is_named():
    vols = np.array([DEFAULTS["vols"], np.full(8, np.nan), [0, 0, 5, 0.1, 4, 0.1, 5, 0.1]])
    with pytest.warns(UserWarning, match=r"The price\[2\] is NaN: on_futures cannot resolve"):
        assert np.isnan(price(vols=vols, decay=0.0)).tolist() == [False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "accuracy", "of_slopes"), [(np.float64, 1e-6, 3e-5), (np.float32, 2e-4, 1e-3)])
def test_stressed_laws_have_the_second_accuracy_or_none(dtype, accuracy, of_slopes):
    # The fifth is off by more than 1e-6 at the finest resolution, though its last coefficients are no larger.
    vols = np.array([[1.5, 0.6], [0.27, 0.02], [0.27, 0], [2.35, 1], [0.445, 1.51], [3, 0.3]], dtype)
    fixings = np.array([*[[0.4, 0.5]] * 4, [0.89, 0.92], [0.4, 0.5]], dtype)
    decay = np.array([0.1, 0.1, 0.1, 0.1, 0, 0.1], dtype)

    def exact(row, vols):
        terms = chain_oracle.of_futures(1.0, np.float64(fixings[row]), vols, fixings[row] + 0.02, decay[row])
        return chain_oracle.put_by_quadrature(*terms, 1.0, nodes=150)

    def book(vols):
        return discrete.on_futures(1.0, 1.0, fixings, vols, expiries=fixings + 0.02, decay=decay)

    with warnings.catch_warnings(action="ignore"):
        got, pullback = jax.vjp(book, vols)
    assert_close(55 * got[:3], [14.194592, 2.009434, 1.871152], rtol=0, atol=55 * accuracy)
    served = np.flatnonzero(~np.isnan(got))
    assert {0, 1, 2, 3} <= set(served.tolist())
    [slopes] = pullback(np.ones(6, dtype))
    for row in served:
        assert_close(got[row], exact(row, np.float64(vols[row])), rtol=0, atol=accuracy)
        moved = [[exact(row, vols[row] + k * h) for k in range(3)] for h in 1e-4 * np.eye(2)]
        assert_close(slopes[row], np.array(moved) @ [-3, 4, -1] / 2e-4, rtol=0, atol=of_slopes)


@pytest.mark.slow
def test_calibration():
    book = DEFAULTS | {"strike": np.array([50.0, 54, 58])}
    quotes = discrete.on_futures(**book)
    result = eb.calibrate(lambda s: book | {"vols": s * book["vols"]}, 0.8, quotes, pricer=discrete.on_futures)
    assert result.converged
    assert_close(result.params, 1, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fixings", "vols", "decay"),
    [
        *((np.full(4, 0.5), [0.4, 0.35, 0.3, 0.2], decay) for decay in (0.0, 1e-9, 1e-7, 1e-6, 3e-5, 4e-5, 4e-4, 1e-3)),
        (np.arange(1, 5) / 4, [0.4, 0.35, 0.3, 0.1], 2.0),
        (np.arange(1, 5) / 4, [0.4, 0.35, 0.3, 0.1], 0.0),
    ],
)
def test_links_of_little_width(fixings, vols, decay):
    forwards, expiries = np.arange(50.0, 54), np.arange(2, 6) / 2
    want = chain_oracle.put_by_quadrature(*chain_oracle.of_futures(forwards, fixings, vols, expiries, decay), 51.5)
    got = discrete.on_futures(forwards, 51.5, fixings, vols, is_call=False, expiries=expiries, decay=decay)
    assert got == pytest.approx(want, abs=5e-9)


@pytest.mark.slow
def test_a_roll_after_four_years():
    t = 4 + np.arange(22) / 261
    terms = {"vols": np.repeat([0.33, 0.25], 11), "expiries": t[10] + np.repeat([0, 1 / 12], 11), "decay": 2.0}
    assert discrete.on_futures(50.0, 50.0, t, is_call=False, **terms) == pytest.approx(11.0023496793, abs=5e-9)


@pytest.mark.slow
def test_a_strip_is_smooth_in_a_small_decay():
    decay = np.array([0, 1e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3])
    expiries = 1 + np.arange(1, 13) / 12
    prices = discrete.on_futures(50.0, 50.0, np.ones(12), np.linspace(0.32, 0.28, 12), expiries=expiries, decay=decay)
    assert_close(prices, np.polynomial.Polynomial.fit(decay, prices, 2)(decay), rtol=0, atol=5e-9)
