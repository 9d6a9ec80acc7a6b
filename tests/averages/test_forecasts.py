"""Residuals and forecasts, against integrals of the density and against simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxexpbm as eb
from jaxexpbm._engine.versions import enable_x64
from tests.comparisons import assert_close, assert_equal
from tests.filter.test_filter import simulate

MU = 0.05
SERIES = np.array([100.0, 108.0, 97.0, np.nan, 104.0, 92.0])


def tail_beyond(history, value, sigma, horizon, side):
    """The probability that the average after `history` lies beyond `value`, by Gauss's rule on `averages_logpdf`."""
    sigma, horizon = (np.broadcast_to(a, len(history) + 1) for a in (sigma, horizon))
    since = np.flatnonzero(~np.isnan(history))[-1]
    variances = sigma[since:] ** 2 * horizon[since:]
    reach = 9 * np.sqrt(variances.sum() - 2 / 3 * (variances[0] + variances[-1]))
    points, weights = special.roots_legendre(48)
    candidates = value * np.exp(side * reach * (points + 1) / 2)
    panel = np.column_stack([np.tile(history, (len(points), 1)), candidates])
    densities = np.exp(eb.averages_logpdf(panel, MU, sigma, horizon)[:, -1]) * candidates
    return np.nansum(densities * weights) * reach / 2


CASES = {
    "monthly": (0.4, 1 / 12),
    "wild": (0.8, 1.0),
    "unequal": (0.3, np.array([0.25, 1.0, 1 / 52, 1e-3, 1 / 52, 0.25])),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_residuals_are_integrals_of_the_density(case):
    sigma, horizon = CASES[case]
    horizon = np.broadcast_to(horizon, 6)
    scores = np.asarray(eb.averages_residuals(SERIES, MU, sigma, horizon))
    assert_equal(np.isnan(scores), np.isnan(SERIES[1:]))
    for k in (2, 4, 5):
        padded = np.append(np.full(5 - k, np.nan), SERIES[:k])
        want = tail_beyond(padded, SERIES[k], sigma, np.roll(horizon, 5 - k), np.sign(scores[k - 1]))
        assert_close(special.ndtr(-abs(scores[k - 1])), want, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_forecasts_are_quantiles_of_the_density(case):
    sigma, horizon = CASES[case]
    horizon = np.broadcast_to(horizon, 6)
    q, ahead = np.array([1e-5, 0.3, 0.5, 0.975]), np.array([1, 4])
    got = np.asarray(eb.averages_forecast(SERIES, MU, sigma, horizon, q, ahead[:, None]))
    for steps, values in zip(ahead, got, strict=True):
        history = np.pad(SERIES, (4 - steps, steps - 1), constant_values=np.nan)
        horizons = np.pad(horizon, (4 - steps, steps), "edge")
        tails = [
            tail_beyond(history, value, sigma, horizons, 1 if p > 0.5 else -1)
            for p, value in zip(q, values, strict=True)
        ]
        assert_close(tails, np.minimum(q, 1 - q), rtol=1e-8)


@pytest.mark.slow
def test_missing_rows_at_the_end_and_the_price_itself():
    q = np.array([0.0, 0.01, 0.6, 1.0])
    longer = np.append(SERIES, [np.nan, np.nan])
    want = eb.averages_forecast(SERIES, MU, 0.4, 0.25, q, 3)
    assert_close(eb.averages_forecast(longer, MU, 0.4, 0.25, q), want, rtol=1e-10)
    assert_equal(want[::3], [0, np.inf])
    # The price at the end is the average over an instant after it.
    instant = eb.averages_forecast(np.append(SERIES, np.nan), MU, 0.4, np.append(np.full(6, 0.25), 1e-11), q)
    assert_close(eb.averages_forecast(SERIES, MU, 0.4, 0.25, q, 0), instant, rtol=1e-9)


@pytest.mark.slow
def test_simulated_panels_in_float32():
    panel = simulate(np.random.default_rng(0), 1500, 6, MU, 0.6, 0.25).astype(np.float32)
    with enable_x64(False):
        scores = eb.averages_residuals(panel, MU, 0.6, 0.25)
        bands = eb.averages_forecast(panel[:, :4], MU, 0.6, 0.25, np.array([[0.1], [0.9]]), ahead=2)
    assert scores.dtype == bands.dtype == np.float32
    assert stats.kstest(np.ravel(scores), "norm").pvalue > 0.01
    assert abs(np.corrcoef(scores[:, 2], scores[:, 3])[0, 1]) < 0.07
    assert_close((panel[:, 5] < np.asarray(bands)).mean(1), [0.1, 0.9], atol=0.025)
    assert_close(scores[0], eb.averages_residuals(panel[0].astype(float), MU, 0.6, 0.25), atol=1e-4)


@pytest.mark.slow
def test_a_devaluation_has_its_score_and_its_fit():
    pegged = simulate(np.random.default_rng(0), 1, 300, 0.0, 0.02, 1 / 12)[0]
    pegged[200:] *= 1.7
    result = eb.fit_averages(pegged, 1 / 12)
    assert result.converged
    scores = eb.averages_residuals(pegged, 0.0, 0.02, 1 / 12)
    density = eb.averages_logpdf(pegged, 0.0, 0.02, 1 / 12)[199] + np.log(pegged[200])
    assert scores[199] > 100
    # Far out, a tail is the density over its logarithmic slope, and that is about score^2 / jump.
    assert_close(stats.norm.logsf(scores[199]), density - np.log(scores[199] ** 2 / np.log(1.7)), atol=0.1)


@pytest.mark.parametrize("ahead", [-1, 1.5, [1, np.nan]])
def test_a_bad_ahead_raises(ahead):
    with pytest.raises(ValueError, match="must be a whole number of periods"):
        eb.averages_forecast(SERIES, MU, 0.4, 0.25, 0.5, ahead)


def test_dates_are_read_as_for_the_density():
    series = pd.Series(
        [100.0, 104.0, 97.0, 99.0], pd.PeriodIndex(["2024-01", "2024-02", "2024-04", "2024-05"], freq="M")
    )
    for function in (eb.averages_residuals, lambda *args: eb.averages_forecast(*args, 0.5)):
        with pytest.raises(ValueError, match="2024"):
            function(series, MU, 0.4, 1 / 12)


@pytest.mark.slow
def test_a_forecast_takes_later_parameters():
    """A later period is a missing row with its own parameters."""
    series, sigma = np.array([100.0, 104.0, 97.0, 99.0]), np.array([0.2, 0.2, 0.25, 0.2, 0.6, 0.4])
    horizon, q = np.array([1, 1, 1, 1, 2]) / 12, 0.95
    got = eb.averages_forecast(series, 0.05, sigma, horizon, q, np.array([0, 1, 2, 100]))
    assert_close(got[0], eb.averages_forecast(series, 0.05, sigma[:4], 1 / 12, q, 0), rtol=1e-9)
    for ahead, forecast in zip((1, 2, 100), got[1:], strict=True):
        longer = np.r_[series, np.full(ahead - 1, np.nan), forecast]
        sigmas, horizons = (np.pad(a, (0, 100), "edge")[: len(longer)] for a in (sigma, horizon))
        if ahead < 100:
            assert_close(eb.averages_residuals(longer, 0.05, sigmas, horizons)[-1], stats.norm.ppf(q), rtol=1e-7)
        else:
            want = eb.averages_forecast(longer[:8], 0.05, sigmas[:8], horizons[:8], q, ahead - 4)
            assert_close(forecast, want, rtol=1e-9)
    with pytest.raises(ValueError, match="do not broadcast"):
        eb.averages_forecast(series, 0.05, sigma[:3], 1 / 12, q)
