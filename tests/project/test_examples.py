import jax
import numpy as np
import pandas as pd
import pytest

pytest.importorskip("arch")
pytest.importorskip("matplotlib")

import jaxexpbm as eb
from examples import (
    calibrate_book,
    censored_fit,
    discrete_fixings,
    dothan_curve,
    fit_oil_volatility,
    hierarchical_averages,
    many_devices,
    monthly_strip,
    morning_run,
    numpyro_nuts,
    oil_eras,
    pension_provision,
    sabr,
    tolmatz_series,
    train_network,
    two_factor_curve,
)
from jaxexpbm.asian import discrete
from tests.comparisons import assert_close

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("default_promotion")]


def test_oil(tmp_path, capsys):
    estimates = fit_oil_volatility.main(tmp_path / "oil.png")
    assert all(0.25 < params["sigma"] < 0.45 and stderr["sigma"] < 0.02 for params, stderr in estimates.values())
    alone, naive, *_ = (params["sigma"] for params, _ in estimates.values())
    assert alone > 1.15 * naive
    printed = capsys.readouterr().out
    assert "rough model" in printed
    assert "the next between 42.25 and 55.70" in printed
    assert (tmp_path / "oil.png").stat().st_size > 10_000


def test_hierarchical_averages():
    draws = hierarchical_averages.main(months=48, draws=60)["sigma"]
    assert (abs(draws.mean(0) - hierarchical_averages.SIGMAS) < 4 * draws.std(0)).all()
    assert (draws.std(0) < 0.1).all()


def test_oil_eras():
    result, p_value = oil_eras.main()
    assert result.params["sigma"].argmax() == list(oil_eras.FIRST_YEARS).index(2008)
    assert p_value < 1e-3


def test_censored_fit():
    mu, sigma = censored_fit.main(size=1000)
    assert abs(mu - censored_fit.MU) < 0.07
    assert abs(sigma - censored_fit.SIGMA) < 0.05


def test_sabr(tmp_path):
    result, score = sabr.main(paths=8000, plot=tmp_path / "sabr.png")
    assert result.converged.all()
    assert abs(result.residuals).max() < 4 * sabr.NOISE
    assert abs(score) < 3


def test_dothan_curve():
    short, long = dothan_curve.main((1e-4, 50))
    assert short == pytest.approx(dothan_curve.SHORT_RATE, rel=1e-5)
    assert 0 < long < short


def test_calibration(tmp_path):
    result = calibrate_book.main(strikes=6, plot=tmp_path / "book.png")
    assert result.converged
    for name, truth in calibrate_book.TRUTH.items():
        assert result.params[name] == pytest.approx(truth, rel=0.25)


def test_discrete_fixings():
    prices = discrete_fixings.main()
    assert list(prices.values()) == sorted(prices.values())
    # Simulation gives these, with standard errors of 0.0001 and 0.0025.
    assert prices["daily"] == pytest.approx(7.9708, abs=3e-4)
    assert prices["monthly"] == pytest.approx(8.4740, abs=7e-3)


def test_monthly_strip(tmp_path):
    result = monthly_strip.main(tmp_path / "strip.png")
    assert result.converged
    assert (abs(result.params - monthly_strip.true_vols(monthly_strip.DAYS[-1])) < 4 * result.stderr).all()
    assert result.stderr.max() < 0.003
    assert abs(result.residuals).argmax() == monthly_strip.BAD_ROW


def test_morning_run():
    trades, risks = morning_run.main(count=200)
    assert trades["month"].min() == np.datetime64("2027-02-01")
    # February has fixed, and is paid in two days.
    fixed = trades[trades["month"] == "2027-02-01"]
    average = morning_run.made_up_settlements(pd.bdate_range("2027-02-01", "2027-02-28").to_numpy()).mean()
    payoffs = np.maximum(np.where(fixed["is_call"], 1, -1) * (average - fixed["strike"]), 0)
    assert_close(fixed["value"], fixed["quantity"] * payoffs * np.exp(-morning_run.RATE * 2 / 365), rtol=1e-12)
    assert_close(risks.iloc[:2], 0)

    # Only December's trades see the last contract, from the 21st on.
    december = trades[trades["month"] == "2027-12-01"]
    days = pd.bdate_range("2027-12-01", "2027-12-31").to_numpy()
    front = np.where(days > np.datetime64("2027-12-20"), -1, -2)

    def worth(bump):
        prices = discrete.on_futures(
            morning_run.FORWARDS[front] + bump * (front == -1),
            december["strike"],
            morning_run.years(days),
            morning_run.VOLS[front],
            np.exp(-morning_run.RATE * morning_run.years(np.datetime64("2028-01-07"))),
            is_call=december["is_call"],
            expiries=morning_run.years(morning_run.EXPIRIES[front]),
            decay=morning_run.DECAY,
        )
        return np.asarray(prices) @ december["quantity"]

    down, same, up = map(worth, (-0.1, 0.0, 0.1))
    assert_close(december["value"].sum(), same, rtol=1e-9)
    assert_close(risks[["delta", "gamma"]].iloc[-1], [(up - down) / 0.2, (up - 2 * same + down) / 0.01], rtol=1e-4)


def test_tolmatz_series(tmp_path):
    difference, t = tolmatz_series.main(tmp_path / "series.png", size=500)
    assert difference < 5.1e-11
    draws = eb.sample(jax.random.key(0), tolmatz_series.TRUE_T, shape=500)
    neighbours = np.array([[0.999], [1], [1.001]]) * t
    assert np.asarray(eb.logpdf(draws, neighbours)).sum(1).argmax() == 1


def test_pension_provision():
    exact, guess = pension_provision.provisions()
    assert (exact > guess).all()
    assert exact[0] == pytest.approx(guess[0], rel=0.02)


def test_chance_of_ruin():
    exact, guess = pension_provision.chances_of_ruin()
    rng = np.random.default_rng(0)
    times = np.arange(pension_provision.YEARS) + 0.5
    lengths = np.diff(times, prepend=0)
    growth = (0.05 - 0.2**2 / 2) * lengths + 0.2 * np.sqrt(lengths) * rng.standard_normal((40_000, len(times)))
    is_alive = rng.uniform(size=(40_000, 1)) < pension_provision.survival(times)
    assert exact[-1] == pytest.approx(np.mean((0.05 * np.exp(-growth.cumsum(1)) * is_alive).sum(1) > 1), abs=0.007)
    assert guess[-1] == pytest.approx(exact[-1], abs=0.08)


def test_many_devices():
    result = many_devices.main(points_per_device=200)
    assert abs(result.params["t"] - 0.1) < 3 * result.stderr["t"]


def test_nuts():
    draws, divergences = numpyro_nuts.main(size=200, draws=200)
    assert divergences == 0
    for name, truth in {"mu": numpyro_nuts.MU, "sigma": numpyro_nuts.SIGMA}.items():
        assert abs(np.mean(draws[name]) - truth) < 3 * np.std(draws[name]) < 0.15


def test_two_factor_curve():
    found = two_factor_curve.main()
    assert found["miss"] < 0.005
    assert 0.05 < found["excess"] < 0.3
    assert 0 < found["left"] < 0.05


def test_train_network():
    constant, *networks = train_network.main(steps=2500).values()
    assert min(networks) > constant + 0.05


@pytest.mark.parametrize("log_density", [train_network.with_drift, train_network.by_series])
def test_careless_training_survives(log_density):
    data, _ = train_network.examples_from(train_network.load_prices())
    for seed in range(20):
        layers, losses = train_network.train(log_density, data, seed, rate=1e-2, steps=300)
        assert losses.dtype == np.float32
        assert all(np.isfinite(a).all() for a in (losses, *jax.tree.leaves(layers)))
