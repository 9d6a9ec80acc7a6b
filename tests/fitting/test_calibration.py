import functools
import logging

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxexpbm as eb
from jaxexpbm import asian
from jaxexpbm._engine.lifting import lift
from tests.comparisons import assert_close, assert_equal
from tests.helpers import finish, start_python

BOOK = {"spot": 100.0, "strike": np.linspace(80, 120, 6), "maturity": np.array([0.5, 2.0] * 3), "rate": 0.03}


def with_yield(p):
    return {**BOOK, "vol": p["vol"], "dividend": p["yield"][0]}


START = {"vol": 0.1, "yield": jnp.zeros(1)}


@pytest.mark.slow
def test_calibration_under_jit_and_vmap():
    vol = np.array([0.05, 0.3, 1.2, 0.3])
    quotes = np.array(asian.price(**BOOK, vol=vol[:, None], dividend=0.02))
    quotes[-1, 2] = np.nan
    result = jax.jit(jax.vmap(lambda quotes: eb.calibrate(with_yield, START, quotes)))(quotes)
    assert_equal(result.converged, [True, True, True, False])
    assert_close(result.params["vol"][:3], vol[:3], rtol=1e-9)
    assert_close(result.params["yield"][:3], 0.02, rtol=1e-9)
    assert_close(result.residuals[:3], 0, atol=1e-10)


@pytest.mark.parametrize(
    ("quotes", "weights", "message"),
    [
        ([1, 1, np.nan, 1, 1, 1], None, "row 2"),
        ([1, -1, 1, 1, 1, 1], None, "row 1"),
        ([1] * 6, [1] * 5 + [-1], "row 5"),
        ([1] * 5, None, "lengths"),
    ],
)
def test_bad_quotes_name_the_row(quotes, weights, message):
    with pytest.raises(ValueError, match=message):
        eb.calibrate(with_yield, START, quotes, weights=weights)


@pytest.mark.filterwarnings("ignore:maturity")
def test_row_without_a_price_is_named():
    with pytest.raises(ValueError, match="row 3"):
        eb.calibrate(lambda vol: {**BOOK, "vol": vol, "maturity": np.array([1, 1, 1, -1, 1, 1.0])}, 0.2, np.ones(6))


def quoted():
    return np.array(asian.price(**BOOK, vol=0.3, dividend=0.02))


@pytest.mark.slow
def test_a_frozen_parameter_does_not_stay_frozen(caplog):
    def frozen(p):
        return with_yield({**p, "yield": jax.lax.stop_gradient(p["yield"])})

    held = eb.calibrate(frozen, START, quoted())
    assert held.converged
    assert held.params["yield"] == 0
    assert_close(eb.calibrate(with_yield, START, quoted()).params["yield"], 0.02, rtol=1e-9)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        eb.calibrate(lambda p: with_yield(p), START, 1.01 * quoted())
    assert "Compiling" not in caplog.text


def test_a_custom_derivative_is_part_of_a_model():
    def model(slope):
        identity = jax.custom_jvp(lambda x: x)
        identity.defjvps(lambda dx, *_: slope * dx)
        return identity

    keys = []
    for slope in (1.0, 2.0, 1.0):
        formula, numbers = lift(model(slope), 0.5)
        assert jax.jvp(functools.partial(formula, numbers), (0.5,), (1.0,))[1] == [slope]
        keys.append(formula.keyed(numbers, 0.5, order=1, reverse=False))
    assert keys[0] == keys[2] != keys[1]


def at_strikes(strike, spot=100.0):
    return lambda vol: {"spot": spot, "strike": strike, "maturity": 1.0, "vol": vol}


def test_a_buffer_that_changes_later_is_not_read_again():
    buffer = np.linspace(80, 120, 6)
    old = buffer.copy()
    quotes = asian.price(100.0, old, 1.0, 0.3)
    eb.calibrate(at_strikes(buffer), 0.2, quotes)
    buffer += 5
    assert_close(eb.calibrate(at_strikes(old), 0.2, jax.device_put(quotes, jax.devices()[0])).params, 0.3)


@pytest.mark.parametrize("wrap", [lambda model: model, jax.jit])
def test_a_loop_over_days_compiles_its_search_once(wrap, caplog):
    def day(k):
        spot, strike, vol = 100.0 + k, np.linspace(80, 120, 6) + k, 0.3 + k / 100
        result = eb.calibrate(wrap(at_strikes(strike, spot)), 0.2, asian.price(spot, strike, 1.0, vol))
        assert_close(result.params, vol, rtol=1e-9)

    day(0)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for k in range(1, 4):
            day(k)
    # A model that the user jits anew is compiled anew, for the look at its start.
    assert {line.split()[1] for line in caplog.messages if line.startswith("Compiling")} <= {"jit(<lambda>)"}


@pytest.mark.slow
def test_a_row_of_weight_zero_gets_its_residual_from_the_slow_methods():
    fixings = np.outer([1, 2, 10], np.arange(1, 13) / 12)
    quotes = asian.discrete.price(100.0, 100.0, fixings, 0.6)
    book = {"spot": 100.0, "strike": 100.0, "fixings": fixings}
    result = eb.calibrate(lambda vol: {**book, "vol": vol}, 0.3, quotes, pricer=asian.discrete.price, weights=[1, 1, 0])
    assert_close(result.residuals, 0, atol=1e-9)


CHANGED_STRIKES = """
import numpy as np
from jaxexpbm import asian, calibrate
for strike in (np.linspace(90, 100, 40), np.linspace(100, 110, 40)):
    quotes = asian.price(100.0, strike, 1.0, 0.3)
    result = calibrate(lambda vol: dict(spot=100.0, strike=strike, maturity=1.0, vol=vol), 0.2, quotes)
    assert abs(result.params - 0.3) < 1e-4, result
"""


@pytest.mark.slow
def test_changed_strikes_are_seen_when_constants_are_arguments():
    finish(start_python("-c", CHANGED_STRIKES, JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS="1"))


@pytest.mark.slow
def test_gradient_of_a_jitted_calibration_with_a_traced_flag():
    @jax.jit
    def vol(quote, is_call):
        return eb.calibrate(
            lambda v: {**BOOK, "strike": 90.0, "maturity": 1.0, "vol": v, "is_call": is_call}, 0.2, quote
        ).params

    option = 100.0, 90.0, 1.0, 0.3, 0.03
    got = jax.grad(vol)(asian.price(*option, is_call=False), False)
    assert_close(got, 1 / asian.greeks(*option, is_call=False).vega, rtol=1e-8)


@pytest.mark.slow
def test_rows_of_weight_zero_may_hold_anything():
    quotes, strike = quoted() * [1, 1.02, 0.99, 1.01, 1.03, 1], BOOK["strike"].copy()
    quotes[5] = strike[5] = np.nan

    def vol(weights, spot):
        model = lambda vol: {**BOOK, "spot": spot, "strike": strike, "vol": vol, "dividend": 0.02}  # noqa: E731
        return eb.calibrate(model, 0.2, quotes, weights=weights).params

    weights = np.array([1.0, 1, 1, 1, 0, 0])
    compiled = jax.jit(jax.value_and_grad(vol, (0, 1)))
    value, (in_weights, in_spot) = compiled(weights, 100.0)
    assert_close(vol(weights, 100.0), value, rtol=1e-10)
    assert_close(in_weights[4], (compiled(weights + 1e-5 * np.eye(6)[4], 100.0)[0] - value) / 1e-5, rtol=1e-3)
    assert in_weights[5] == 0
    assert_close(in_spot, (compiled(weights, 100.01)[0] - compiled(weights, 99.99)[0]) / 0.02, rtol=1e-4)


@pytest.mark.slow
def test_masked_quotes_are_left_out():
    quotes = np.ma.masked_equal(np.where(np.arange(6) == 2, 9999, quoted()), 9999)
    result = eb.calibrate(with_yield, START, quotes)
    assert_close(result.params["vol"], 0.3, rtol=1e-9)
    assert_equal(np.isnan(result.residuals), quotes.mask)
    assert "Residuals of 5 quotes" in str(result)
    assert "yield[0]" in str(result)


def test_quotes_and_book_in_different_orders():
    strike = pd.Series(BOOK["strike"])
    with pytest.raises(ValueError, match="strike and quotes have the same labels"):
        eb.calibrate(lambda vol: {**BOOK, "strike": strike, "vol": vol}, 0.2, pd.Series(quoted())[::-1])


@pytest.mark.slow
@pytest.mark.parametrize("vol", [1e-2, 1e-3, 1e-4, 1e-6, 0.0])
@pytest.mark.parametrize("dividend", [-0.1, 0.0, 0.1])
def test_a_plateau_is_no_fit(vol, dividend):
    result = eb.calibrate(with_yield, {"vol": vol, "yield": jnp.full(1, dividend)}, quoted())
    assert not result.converged or abs(result.residuals).max() < 1e-8
