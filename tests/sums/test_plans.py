import numpy as np
import pytest
from scipy import stats

import jaxexpbm as eb
from tests.comparisons import assert_close

TIMES = np.array([0.0, 1, 2, 2, 4.5, 7, 10, 11, 12, 15, 18, 20])
AMOUNTS = np.array([2.0, 1, 0, 1, 3, 1, 1, 0, 2, 1, 1, 4])
MU = np.linspace(0.08, 0.02, 12)
SIGMA = np.linspace(0.25, 0.05, 12)


def growth(lengths):
    """Of the fund over each period, on many paths."""
    noise = np.random.default_rng(0).standard_normal((20_000, 12))
    return np.exp((MU - SIGMA**2 / 2) * lengths + SIGMA * np.sqrt(lengths) * noise).T


def test_the_chance_of_ruin_is_that_of_a_simulated_fund():
    law = eb.LognormalSum.from_payments(AMOUNTS, TIMES, MU, SIGMA)
    starts = np.array([8.0, 10, 12, 15, 20, 30])
    fund = starts[:, None]
    for factor, payment in zip(growth(np.diff(TIMES, prepend=0)), AMOUNTS, strict=True):
        fund = fund * factor - payment
    want = (fund < 0).mean(1)
    assert (abs(law.sf(starts) - want) < 3.5 * np.sqrt(want * (1 - want) / 20_000)).all()


def test_deposits_grow_as_a_simulated_fund():
    fund = 0
    for factor, deposit in zip(growth(np.diff(TIMES, append=23)), AMOUNTS, strict=True):
        fund = (fund + deposit) * factor
    assert stats.kstest(fund, eb.LognormalSum.from_deposits(AMOUNTS, TIMES, 23, MU, SIGMA).cdf).pvalue > 0.01


def test_constant_parameters_give_a_price():
    cost = eb.LognormalSum.from_payments(AMOUNTS, TIMES, 0.05, [[0.1], [0.2]])
    want = eb.LognormalSum.from_gbm(1.0, [0.1**2 - 0.05, 0.2**2 - 0.05], [0.1, 0.2], TIMES, AMOUNTS)
    assert_close([cost.means, cost.variances], [want.means, want.variances], rtol=1e-14)
    with pytest.raises(ValueError, match="times has 12, sigma has 2"):
        eb.LognormalSum.from_payments(1.0, TIMES, 0.05, [0.1, 0.2])


@pytest.mark.parametrize("junk", [np.nan, 0.0, 99.0, -1.0])
def test_padding_may_hold_anything(junk):
    def laws(amounts, times, mu, sigma):
        made = eb.LognormalSum.from_payments, lambda a, t, *rest: eb.LognormalSum.from_deposits(a, t, 23, *rest)
        return [make(amounts, times, mu, sigma).std() for make in made]

    padded = (np.insert(a, [5, 12], v) for a, v in zip((AMOUNTS, TIMES, MU, SIGMA), (0, junk, junk, junk), strict=True))
    assert_close(laws(*padded), laws(AMOUNTS, TIMES, MU, SIGMA), rtol=1e-13)
