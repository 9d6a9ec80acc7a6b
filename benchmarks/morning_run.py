"""The book of `examples/morning_run.py`, by schedule and by trade. Run as `python -m benchmarks.morning_run`."""

import functools

import jax
import numpy as np

from benchmarks.timing import heading, medians, row
from examples.morning_run import FORWARDS, VOLS, book_of, live, made_up_trades, values_and_risks

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    trades = live(made_up_trades(2000))
    layouts = trades.groupby("month").ngroup().to_numpy(), np.arange(len(trades))
    runs = [functools.partial(values_and_risks, FORWARDS, VOLS, book_of(trades, rows)[0]) for rows in layouts]
    grouped, by_trade = medians(*runs, repeats=1)
    heading("Values, deltas and vegas", "A row for each schedule, s", "A row for each trade, s", "Ratio")
    row(f"{len(trades):,} trades", f"{grouped:.2f}", f"{by_trade:.1f}", f"{by_trade / grouped:.0f}")
