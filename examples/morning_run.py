"""A desk's morning run: from a frame of average-price trades to values, bucketed deltas and vegas, and gammas.

Each trade averages the front future over the business days of one month. The trades of a month differ only in their
strikes, so they share one law, and the book costs a dozen laws in the place of 2,000. The market and the trades are
made up. Needs the `examples` extra.
"""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxexpbm.asian import discrete

TODAY = np.datetime64("2027-03-03")
MONTHS = np.arange("2027-01", "2028-01", dtype="datetime64[M]")
CONTRACTS = np.arange("2027-01", "2028-02", dtype="datetime64[M]")  # by the month in which each expires
EXPIRIES = np.busday_offset(CONTRACTS.astype("datetime64[D]") + np.timedelta64(19, "D"), 0, roll="backward")
FORWARDS = 78 - 0.5 * np.arange(len(CONTRACTS))
VOLS = 0.36 - 0.005 * np.arange(len(CONTRACTS))
RATE, DECAY = 0.04, 0.1
MOST_DAYS = 23
BUMP = 0.05  # of a forward, in dollars


class Book(NamedTuple):
    """Arrays are [schedule, trade] or [schedule, 1, fixing]. Padding has a quantity or a weight of 0."""

    strike: np.ndarray
    is_call: np.ndarray
    quantity: np.ndarray
    discount: np.ndarray
    fixings: np.ndarray
    weights: np.ndarray
    observed: np.ndarray  # the settlement price on each past day
    front: np.ndarray  # the contract behind each fixing


def years(dates: np.ndarray) -> np.ndarray:
    return (dates - TODAY) / np.timedelta64(365, "D")


def made_up_trades(count: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "month": rng.choice(MONTHS, count).astype("datetime64[s]"),
            "strike": rng.integers(65, 90, count).astype(float),
            "is_call": rng.random(count) < 0.5,
            "quantity": 1000.0 * rng.choice([-5, -1, 1, 2, 5], count),
        }
    )


def made_up_settlements(dates: np.ndarray) -> np.ndarray:
    return 77 + np.sin(100 * years(dates))


def payment_of(months: np.ndarray) -> np.ndarray:
    """Five business days after the last fixing."""
    return np.busday_offset((months + np.timedelta64(1, "M")).astype("datetime64[D]"), 4, roll="forward")


def book_of(trades: pd.DataFrame, schedule: np.ndarray) -> tuple[Book, tuple[np.ndarray, np.ndarray]]:
    """Trades with the same number in `schedule` share a row. Also gives the place of each trade in the book."""
    place = schedule, trades.groupby(schedule).cumcount().to_numpy()

    def laid_out(column: pd.Series, padding: float) -> np.ndarray:
        table = np.full([index.max() + 1 for index in place], padding)
        table[place] = column
        return table

    months = trades["month"].groupby(schedule).first().to_numpy().astype("datetime64[M]")[:, None, None]
    first, after = (m.astype("datetime64[D]") for m in (months, months + np.timedelta64(1, "M")))
    day, days = np.arange(MOST_DAYS), np.busday_count(first, after)
    dates = np.busday_offset(first, np.minimum(day, days - 1), roll="forward")
    book = Book(
        strike=laid_out(trades["strike"], FORWARDS[0]),
        is_call=laid_out(trades["is_call"], True),
        quantity=laid_out(trades["quantity"], 0.0),
        discount=np.exp(-RATE * years(payment_of(months[..., 0]))),
        fixings=years(dates),
        weights=np.where(day < days, 1 / days, 0),
        observed=made_up_settlements(dates),
        front=np.searchsorted(EXPIRIES, dates),
    )
    return book, place


@jax.jit
def values_and_risks(forwards: jax.Array, vols: jax.Array, book: Book) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The value of each trade, and the book's delta and vega in each contract, from one reverse pass."""

    def total(forwards: jax.Array, vols: jax.Array) -> tuple[jax.Array, jax.Array]:
        values = book.quantity * discrete.on_futures(
            jnp.where(book.fixings < 0, book.observed, forwards[book.front]),
            book.strike,
            book.fixings,
            vols[book.front],
            book.discount,
            is_call=book.is_call,
            weights=book.weights,
            expiries=jnp.asarray(years(EXPIRIES))[book.front],
            decay=DECAY,
        )
        return values.sum(), values

    (deltas, vegas), values = jax.grad(total, (0, 1), has_aux=True)(forwards, vols)
    return values, deltas, vegas


def gammas(book: Book) -> np.ndarray:
    """[contract, contract], by bumping the deltas. That compiles nothing, where `jax.hessian` would for a minute."""

    def deltas(forwards: np.ndarray) -> np.ndarray:
        return np.asarray(values_and_risks(forwards, VOLS, book)[1])

    return np.array([deltas(FORWARDS + h) - deltas(FORWARDS - h) for h in BUMP * np.eye(len(FORWARDS))]) / (2 * BUMP)


def live(trades: pd.DataFrame) -> pd.DataFrame:
    """A trade that has been paid is gone. One that has fixed and awaits payment is worth its discounted payoff."""
    return trades[payment_of(trades["month"].to_numpy().astype("datetime64[M]")) >= TODAY]


def main(count: int = 2000) -> tuple[pd.DataFrame, pd.DataFrame]:
    trades = live(made_up_trades(count))
    book, place = book_of(trades, trades.groupby("month").ngroup().to_numpy())
    began = time.perf_counter()
    values, deltas, vegas = jax.device_get(values_and_risks(FORWARDS, VOLS, book))
    compiled = time.perf_counter()
    columns = {"delta": deltas, "vega, per point": vegas / 100, "gamma": gammas(book).diagonal()}
    risks = pd.DataFrame(columns, index=CONTRACTS.astype(str))
    print(f"{len(trades)} live trades of {count}, on {len(book.strike)} schedules, are worth {values.sum():,.0f}.")
    print(risks.round(0))
    print(f"The first call took {compiled - began:.1f} s, and all the gammas {time.perf_counter() - compiled:.1f} s.")
    return trades.assign(value=values[place]), risks


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
