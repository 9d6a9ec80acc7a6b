"""Calibrate the volatilities of futures to a strip of monthly average-price options, and plot the risk by contract.

Each option averages the front future over the business days of one month, and so rolls to the next contract after
about the 20th. The curve is made up, and the quotes come from it with noise. Needs the `examples` extra.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxexpbm as eb
from jaxexpbm.asian import discrete

TODAY = np.datetime64("2026-12-18")
MONTHS = np.arange("2027-01", "2028-01", dtype="datetime64[M]")
HOLIDAYS = ["2027-01-01", "2027-03-26", "2027-05-31", "2027-07-05", "2027-09-06", "2027-11-25", "2027-12-24"]
RATE = 0.04
CONTRACTS = np.arange("2027-01", "2028-02", dtype="datetime64[M]")  # by the month in which each expires
EXPIRIES = np.busday_offset(
    CONTRACTS.astype("datetime64[D]") + np.timedelta64(19, "D"), 0, roll="backward", holidays=HOLIDAYS
)
FORWARDS = 78 - 0.5 * np.arange(len(CONTRACTS))
DECAY = 0.1  # of the correlation between contracts, per year between their expiries
TRUTH = {"level": 0.28, "front": 0.1, "fading": 3.0}
MONEYNESS = np.array([0.9, 1.0, 1.1])
MOST_DAYS = 23


def years(dates: np.ndarray) -> np.ndarray:
    return (dates - TODAY) / np.timedelta64(365, "D")


def calendars() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fixings and weights [month, day], in which weight 0 pads the shorter months; and the times of payment."""
    first, after = (months.astype("datetime64[D]") for months in (MONTHS, MONTHS + 1))
    counts = np.busday_count(first, after, holidays=HOLIDAYS)[:, None]
    day = np.arange(MOST_DAYS)[None]
    dates = np.busday_offset(first[:, None], np.minimum(day, counts - 1), roll="forward", holidays=HOLIDAYS)
    payments = np.busday_offset(dates[:, -1], 5, holidays=HOLIDAYS)
    return years(dates), np.where(day < counts, 1 / counts, 0), years(payments)


def term_structure(p: dict) -> jax.Array:
    """The volatility of each contract."""
    return p["level"] + p["front"] * jnp.exp(-p["fading"] * years(EXPIRIES))


def book(vols: jax.Array, forwards: jax.Array) -> dict:
    """The arguments of `on_futures`, with a row for each month and strike."""
    month = np.repeat(np.arange(len(MONTHS)), len(MONEYNESS))
    fixings, weights, payments = (a[month] for a in calendars())
    front = np.searchsorted(years(EXPIRIES), fixings)  # a contract is observed up to and on its expiry
    moneyness = np.tile(MONEYNESS, len(MONTHS))
    return {
        "forwards": forwards[front],
        "strike": moneyness * FORWARDS[month],
        "fixings": fixings,
        "vols": vols[front],
        "discount": np.exp(-RATE * payments),
        "is_call": moneyness >= 1,
        "weights": weights,
        "expiries": years(EXPIRIES)[front],
        "decay": DECAY,
    }


def draw(vols: np.ndarray, deltas: np.ndarray, vegas: np.ndarray, path: Path) -> None:
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    curve, delta, vega = figure.subplots(1, 3)
    labels = [month.item().strftime("%b %y") for month in CONTRACTS]
    curve.plot(labels, term_structure(TRUTH), color="0.6", label="true")
    curve.plot(labels, vols, "o", label="calibrated")
    curve.set_title("Volatility of each contract")
    curve.legend(frameon=False)
    delta.bar(labels, deltas)
    delta.set_title("Delta to each contract")
    vega.bar(labels, vegas / 100)
    vega.set_title("Vega by contract, per point")
    for axes in (curve, delta, vega):
        axes.tick_params(axis="x", labelrotation=90)
    figure.suptitle("A strip of twelve at-the-money calls across the rolls of a made-up curve")
    figure.savefig(path, dpi=110)


def main(plot: Path = Path("monthly_strip.png")) -> eb.Calibration:
    clean = discrete.on_futures(**book(term_structure(TRUTH), FORWARDS))
    quotes = clean + 0.01 * np.random.default_rng(0).standard_normal(clean.size)
    start = {"level": 0.3, "front": 0.05, "fading": 2.0}
    result = eb.calibrate(lambda p: book(term_structure(p), FORWARDS), start, quotes, pricer=discrete.on_futures)
    print(f"{clean.size} synthetic quotes, on the business days of {MONTHS[0]} to {MONTHS[-1]}.\n{result}")

    def strip(vols: jax.Array, forwards: jax.Array) -> jax.Array:
        return discrete.on_futures(**book(vols, forwards)).reshape(len(MONTHS), -1)[:, 1].sum()

    vols = term_structure(result.params)
    vegas, deltas = jax.jit(jax.grad(strip, (0, 1)))(vols, FORWARDS)
    draw(vols, deltas, vegas, plot)
    print(f"Saved {plot}")
    return result


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
