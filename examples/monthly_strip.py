"""A desk's daily calibration of futures volatilities to a strip of monthly average-price options.

Each option averages the front future over the business days of one month, and so rolls to the next contract after
about the 20th. The curve is made up. The bids and asks come from it with noise, and one of them is a dollar off. The
second day starts from the first, and compiles nothing. Needs the `examples` extra.
"""

import time
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxexpbm as eb
from jaxexpbm.asian import discrete

DAYS = np.array(["2026-12-17", "2026-12-18"], "datetime64[D]")
MONTHS = np.arange("2027-01", "2028-01", dtype="datetime64[M]")
HOLIDAYS = ["2027-01-01", "2027-03-26", "2027-05-31", "2027-07-05", "2027-09-06", "2027-11-25", "2027-12-24"]
RATE = 0.04
CONTRACTS = np.arange("2027-01", "2028-02", dtype="datetime64[M]")  # by the month in which each expires
EXPIRIES = np.busday_offset(
    CONTRACTS.astype("datetime64[D]") + np.timedelta64(19, "D"), 0, roll="backward", holidays=HOLIDAYS
)
FORWARDS = 78 - 0.5 * np.arange(len(CONTRACTS))
DECAY = 0.1  # of the correlation between contracts, per year between their expiries
MONEYNESS = np.array([0.9, 1.0, 1.1])
MOST_DAYS = 23
BAD_ROW = 13
USUAL_BEND = 0.005  # the second difference of the volatilities that costs as much as missing a quote by half its spread


class Market(NamedTuple):
    today: np.datetime64
    forwards: np.ndarray
    bids: np.ndarray
    asks: np.ndarray


def years(dates: np.ndarray, today: np.datetime64) -> np.ndarray:
    return (dates - today) / np.timedelta64(365, "D")


def calendars() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fixing dates and weights [month, day], in which weight 0 pads the shorter months; and the dates of payment."""
    first, after = (months.astype("datetime64[D]") for months in (MONTHS, MONTHS + 1))
    counts = np.busday_count(first, after, holidays=HOLIDAYS)[:, None]
    day = np.arange(MOST_DAYS)[None]
    dates = np.busday_offset(first[:, None], np.minimum(day, counts - 1), roll="forward", holidays=HOLIDAYS)
    return dates, np.where(day < counts, 1 / counts, 0), np.busday_offset(dates[:, -1], 5, holidays=HOLIDAYS)


def true_vols(today: np.datetime64) -> np.ndarray:
    return 0.28 + 0.1 * np.exp(-3 * years(EXPIRIES, today))


def book(vols: jax.Array, forwards: np.ndarray, today: np.datetime64) -> dict:
    """The arguments of `on_futures`, with a row for each month and strike."""
    month = np.repeat(np.arange(len(MONTHS)), len(MONEYNESS))
    dates, weights, payments = (a[month] for a in calendars())
    front = np.searchsorted(EXPIRIES, dates)  # a contract is observed up to and on its expiry
    moneyness = np.tile(MONEYNESS, len(MONTHS))
    return {
        "forwards": forwards[front],
        "strike": moneyness * FORWARDS[month],
        "fixings": years(dates, today),
        "vols": vols[front],
        "discount": np.exp(-RATE * years(payments, today)),
        "is_call": moneyness >= 1,
        "weights": weights,
        "expiries": years(EXPIRIES, today)[front],
        "decay": DECAY,
    }


def made_up_market(today: np.datetime64, rng: np.random.Generator) -> Market:
    forwards = FORWARDS * np.exp(0.01 * rng.standard_normal())
    fair = np.asarray(discrete.on_futures(**book(true_vols(today), forwards, today)))
    half_spread = 0.01 + 0.01 * fair
    mid = fair + half_spread * rng.standard_normal(fair.size) / 2
    mid[BAD_ROW] += 1
    return Market(today, forwards, mid - half_spread, mid + half_spread)


def calibrate(market: Market, start: jax.Array) -> eb.Calibration:
    """Twelve months do not determine thirteen contracts. The penalty on the curve's bends settles the rest."""
    return eb.calibrate(
        lambda vols: book(vols, market.forwards, market.today),
        start,
        (market.bids + market.asks) / 2,
        pricer=discrete.on_futures,
        weights=4 / (market.asks - market.bids) ** 2,  # a miss of half the spread counts as 1
        loss="cauchy",
        penalty=lambda vols: jnp.diff(vols, 2) / USUAL_BEND,
        bounds=(0.05, 1.5),
    )


def draw(market: Market, result: eb.Calibration, path: Path) -> None:
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    curve, misses = figure.subplots(1, 2)
    labels = [month.item().strftime("%b %y") for month in CONTRACTS]
    curve.plot(labels, true_vols(market.today), color="0.6", label="true")
    curve.errorbar(labels, result.params, 2 * result.stderr, fmt="o", label="calibrated, with two standard errors")
    curve.set_title("Volatility of each contract")
    curve.tick_params(axis="x", labelrotation=90)
    curve.legend(frameon=False)
    misses.axhspan(-1, 1, color="0.9", label="between bid and ask")
    misses.plot(2 * np.asarray(result.residuals) / (market.asks - market.bids), "o")
    misses.set(title="Model less mid, in half spreads", xlabel="row of the book", yscale="symlog")
    misses.legend(frameon=False)
    figure.suptitle(f"A made-up strip of monthly options on {market.today}, with one bad quote")
    figure.savefig(path, dpi=110)


def main(plot: Path = Path("monthly_strip.png")) -> eb.Calibration:
    rng = np.random.default_rng(0)
    start = jnp.full(len(CONTRACTS), 0.3)
    for today in DAYS:
        market = made_up_market(today, rng)
        began = time.perf_counter()
        result = calibrate(market, start)
        print(f"{today}: {result.steps} steps in {time.perf_counter() - began:.1f} s. {result.message}")
        start = result.params
    print(result)
    outside = abs(np.asarray(result.residuals)) > market.asks - market.bids
    print(f"Rows that miss by more than their whole spread: {np.flatnonzero(outside).tolist()}")
    draw(market, result, plot)
    print(f"Saved {plot}")
    return result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
