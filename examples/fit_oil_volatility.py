"""Estimate the drift and volatility of oil from monthly average prices alone, compare with more data, and forecast.

The data are daily West Texas Intermediate spot prices from the U.S. Energy Information Administration,
as the `arch` package ships them. Needs the `examples` extra.
"""

from pathlib import Path
from statistics import NormalDist

import jax
import numpy as np
from arch.data import wti
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxexpbm as eb

WEEKDAYS_A_YEAR = 261
QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
AHEAD = np.arange(1, 13)


def load_prices() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Month, time in years and price of each day that has a price. A holiday is a longer step."""
    prices = wti.load().iloc[:, 0].dropna()
    days = prices.index.to_numpy().astype("datetime64[D]")
    return days.astype("datetime64[M]"), np.busday_count(days[0], days) / WEEKDAYS_A_YEAR, prices.to_numpy()


def published(month: np.ndarray, price: np.ndarray) -> np.ndarray:
    """The mean price of each whole calendar month, as an agency would publish it. The last month is incomplete."""
    index = (month - month[0]).astype(int)
    return (np.bincount(index, price) / np.bincount(index))[:-1]


def monthly(month: np.ndarray, time: np.ndarray, price: np.ndarray) -> dict[str, np.ndarray]:
    """A period runs from one month's last price to the next one's, so the periods tile the time axis."""
    last = np.flatnonzero(month[:-1] != month[1:])
    area = np.concatenate([[0], np.cumsum(np.diff(time) * (price[:-1] + price[1:]) / 2)])
    horizon = np.diff(time[last])
    return {
        "start": price[last[:-1]],
        "average": np.diff(area[last]) / horizon,
        "horizon": horizon,
        "end": price[last[1:]],
    }


def from_returns(time: np.ndarray, price: np.ndarray) -> tuple[dict[str, float], dict[str, float]]:
    """The maximum-likelihood estimates from log returns between prices, and their standard errors."""
    step, change = np.diff(time), np.diff(np.log(price))
    growth = change.sum() / step.sum()
    variance = np.mean((change - growth * step) ** 2 / step)
    stderr = {
        "mu": np.sqrt(variance / step.sum() + variance**2 / (2 * step.size)),
        "sigma": np.sqrt(variance / (2 * step.size)),
    }
    return {"mu": growth + variance / 2, "sigma": np.sqrt(variance)}, stderr


def draw_forecast(left: Axes, right: Axes, means: np.ndarray, bands: np.ndarray, scores: np.ndarray) -> None:
    left.plot(np.arange(-35, 1), means[-36:], color="k", label="monthly means")
    left.fill_between(AHEAD, bands[0], bands[4], color="C0", alpha=0.2, linewidth=0, label="90%")
    left.fill_between(AHEAD, bands[1], bands[3], color="C0", alpha=0.4, linewidth=0, label="50%")
    left.plot(AHEAD, bands[2], color="C0", label="median")
    left.set(xlabel="months from the last mean", ylabel="dollars a barrel", title="Forecast of the monthly mean")
    left.legend(frameon=False, loc="upper left")
    normal = [NormalDist().inv_cdf((k + 0.5) / scores.size) for k in range(scores.size)]
    right.plot(normal, np.sort(scores), ".")
    right.axline((0, 0), slope=1, color="0.6")
    right.set(xlabel="normal quantile", ylabel="residual", title="The residuals have fat tails")


def draw_fit(left: Axes, right: Axes, ratios: np.ndarray, law: eb.ExpFunctional, estimates: dict) -> None:
    grid = np.linspace(ratios.min() - 0.02, ratios.max() + 0.02, 300)
    left.hist(ratios, bins=45, density=True, color="0.8", label=f"{ratios.size} months")
    left.plot(grid, law.pdf(grid), label="fitted law")
    left.set(xlabel="monthly average / starting price", ylabel="density", title="WTI crude oil")
    left.legend(frameon=False)
    sigma, stderr = np.array([[params["sigma"], errors["sigma"]] for params, errors in estimates.values()]).T
    right.errorbar(sigma, list(estimates), xerr=1.96 * stderr, fmt="o", capsize=4)
    right.set(xlabel="annual volatility", title="Estimates, with 95% intervals", ylim=(len(estimates) - 0.5, -0.5))


def main(plot: Path = Path("oil_volatility.png")) -> dict[str, tuple[dict, dict]]:
    month, time, price = load_prices()
    means = published(month, price)
    periods = monthly(month, time, price)
    fits = {
        "monthly means alone": eb.fit_averages(means, horizon=1 / 12),
        "starts and averages": eb.fit_gbm(**{**periods, "end": None}),
        "starts, averages and ends": eb.fit_gbm(**periods),
    }
    if not all(fit.converged for fit in fits.values()):
        raise RuntimeError("A fit did not converge.")
    alone, *others = ((name, (fit.params, fit.stderr)) for name, fit in fits.items())
    naive = "the same means, taken as prices", from_returns(np.arange(means.size) / 12, means)
    estimates = dict([alone, naive, *others, ("daily prices", from_returns(time, price))])

    print(f"WTI crude oil, {month[0]} to {month[-1]}: {price.size} days, {means.size} whole months\n")
    print(f"{'from':32}{'drift':>16}{'volatility':>18}")
    for name, (params, stderr) in estimates.items():
        print(f"{name:32}{params['mu']:7.3f} +- {stderr['mu']:.3f}{params['sigma']:9.3f} +- {stderr['sigma']:.3f}")
    print("\nAveraging smooths a price, so means that are taken as prices understate its volatility.")
    print("Constant volatility is a rough model of oil: its volatility clusters and its price jumps.")
    print("The standard errors assume the model, so they understate the uncertainty.")

    law = eb.ExpFunctional.from_gbm(1.0, **fits["starts and averages"].params, horizon=periods["horizon"].mean())
    model = {"averages": means, **fits["monthly means alone"].params, "horizon": 1 / 12}
    bands = np.asarray(eb.averages_forecast(**model, q=QUANTILES[:, None], ahead=AHEAD))
    scores = np.asarray(eb.averages_residuals(**model))
    print(f"\nThe last mean is {means[-1]:.2f}. With 90% probability, the model puts")
    for name, k in (("the next", 0), ("the mean a year on", -1)):
        print(f"  {name} between {bands[0, k]:.2f} and {bands[-1, k]:.2f}")
    expected = 2 * NormalDist().cdf(-3) * scores.size
    print(
        f"{(abs(scores) > 3).sum()} residuals lie beyond 3 standard deviations, where the model expects {expected:.0f}."
    )
    print("Oil has fat tails, so large moves are more likely than the bands suggest.")

    figure = Figure(figsize=(11, 7), layout="constrained")
    top, bottom = figure.subplots(2, 2, width_ratios=[3, 2])
    draw_fit(*top, periods["average"] / periods["start"], law, estimates)
    draw_forecast(*bottom, means, bands, scores)
    figure.savefig(plot, dpi=110)
    print(f"\nSaved {plot}")
    return estimates


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
