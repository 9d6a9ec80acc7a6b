"""A time within rounding of 0 is 0, in every pricer."""

import warnings

import jax
import numpy as np
import pytest

from jaxexpbm import asian, sabr
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close
from tests.helpers import soon

SMILE = {"forward": 1.1, "strike": 1.0, "alpha": 0.2, "beta": 0, "rho": 0.1, "volvol": 0.3}
PAST = {"observed": np.array([60.0, 61], np.float32)}
DATES = np.array([-0.5, 0], np.float32)
# Each is a function of that time, with its value at 0.
CASES = {
    "seasoned": (lambda t: asian.price(58.0, 58.0, t, 0.3, elapsed=1.0, average=60.0), 2),
    "at the money": (lambda t: asian.price(58.0, 58.0, t, 0.3), 0),
    "elapsed": (lambda t: asian.price(58.0, 50.0, 0.0, 0.3, elapsed=t), 8),
    "last fixing": (lambda t: discrete.price(58.0, 58.0, DATES + t, 0.3, **PAST), 2.5),
    "running average": (lambda t: discrete.price(58.0, 58.0, DATES + t, 0.3, observed=60.0), 1),
    "payment": (lambda t: discrete.price(58.0, 58.0, DATES, 0.3, payment=t, **PAST), 2.5),
    "average strike": (lambda t: discrete.average_strike(61.0, DATES, 0.3, expiry=t, **PAST), 0.5),
    "sabr": (lambda t: sabr.price(expiry=t, **SMILE), 0.1),
}


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
@pytest.mark.parametrize("name", CASES)
def test_a_time_within_rounding_of_zero(name):
    function, want = CASES[name]
    with warnings.catch_warnings(action="error"):
        for time in (-2e-17, 2e-16, 0.0):
            assert_close(function(np.float64(time)), want, rtol=1e-14)
    jitted = soon(function)
    for time in (-1e-7, 1e-7):
        assert_close(jitted(np.float32(time)), want, rtol=0, atol=1e-5)  # two roundings of the spot


@pytest.mark.slow
def test_a_new_trade_keeps_a_tiny_first_time_in_float32():
    black = 100 * 0.3 * np.sqrt(2e-7 / (2 * np.pi))
    assert_close(discrete.price(100.0, 100.0, np.float32([2e-7]), 0.3), black, rtol=1e-3)


def test_a_calendar_that_advances_to_the_maturity():
    price = jax.jit(lambda i: asian.price(58.0, 58.0, 1 - i / 50, 0.3, elapsed=i / 50, average=60.0))
    assert_close(price(50.0), 2, rtol=1e-15)
    assert np.isnan(price(50.001))
