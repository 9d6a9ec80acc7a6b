"""From the dates of a series of averages to consecutive periods.

The rule:

1. The labels are read as dates, in every spelling that fits them (`labels.py`). If some of those keep the rows in
   order, or in reverse, the others are dropped.
2. The rows are sorted by date. The dates keep a calendar (`calendars.py`), and a period of it without a row is missing
   (`timelines.py`). Between business days, weekends and holidays are no periods.
3. If several readings remain, the one whose period is as long as the horizon is taken; or else the one with the fewest
   missing periods.
4. A reading is silent only if it is certain. Otherwise a warning states it, and says how to get another. Certain are
   weeks and longer periods, business days, and days or hours without a gap: if no other spelling fits, and if they add
   at most half as many missing periods as there are rows.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxexpbm._averages.labels import read_labels
from jaxexpbm._averages.spellings import keeps_order
from jaxexpbm._averages.summaries import Dated
from jaxexpbm._averages.timelines import ABSENT, ALIKE, Timeline, on_calendars, sorted_rows
from jaxexpbm._calls.arguments import axes_of
from jaxexpbm._checks import faults
from jaxexpbm._engine.programs import is_readable, primals

_SHORT_QUANTILE = 0.1  # of the rows' lengths. It is that of one period, even if most rows hold several
_SEVERAL_PERIODS = 2.5  # a row of several periods, as a quarter is among months, is three times as long or more

_NO_CALENDAR = (
    "The dates fit no calendar of hours, days, weeks, months, quarters or years, so the rows are taken as consecutive "
    "periods. Pass averages.to_numpy() if that is meant, or a horizon for each row."
)


def _readings(index: Any, is_known: np.ndarray, horizon: Any) -> list[Timeline]:
    """Steps 1 and 2. Without a reading the rows are taken by position, with a warning if they may have dates."""
    labels = read_labels(index)
    spellings = [dates for dates in labels.readings if keeps_order(dates.times)] or labels.readings
    orders = [sorted_rows(index, dates.times, is_known) for dates in spellings]
    horizons = horizon if np.size(horizon) > 1 else None
    lines = [
        line
        for dates, rows in zip(spellings, orders, strict=True)
        for line in on_calendars(dates, labels.frequency, rows, is_known, horizons)
    ]
    if lines:
        return lines
    if orders and all(np.array_equal(rows, orders[0]) for rows in orders):
        # Without a horizon the caller raises. With one for each row, or a single change, there is nothing to assume.
        is_clear = horizon is None or horizons is not None or is_known.sum() <= 2
        return [Timeline(orders[0], spellings[0]).doubting(spellings[0].doubt, None if is_clear else _NO_CALENDAR)]
    if orders or labels.may_be_dates:
        faults.warn(
            f"The labels of averages, such as '{index[0]}', may be dates, but cannot be read with certainty. Its "
            "rows are taken as consecutive periods. Parse them with pd.to_datetime, or pass averages.to_numpy()."
        )
    return []


def _as_long_as(horizon: Any, lines: list[Timeline], is_known: np.ndarray) -> Timeline | None:
    """The reading whose period is nearest to the horizon, if that is in years."""
    if horizon is None or not is_readable(horizon) or not is_known.any():
        return None
    length = np.nanmedian(np.broadcast_to(horizon, is_known.shape)[is_known])
    misses = [abs(math.log(length / line.years)) if line.years and length > 0 else math.inf for line in lines]
    return lines[np.argmin(misses)] if min(misses) < math.log(ALIKE) else None


def _choose(lines: list[Timeline], is_known: np.ndarray, horizon: Any) -> Timeline:
    """Step 3, for readings in order of preference. A rival that would change the result is a doubt."""
    matched = _as_long_as(horizon, lines, is_known)
    chosen = matched or lines[0]
    for rival in lines:
        changes_result = not np.array_equal(rival.rows, chosen.rows) or (
            horizon is None and rival.period != chosen.period
        )
        choice = f"The dates can be read by the {chosen.period} or by the {rival.period}."
        if changes_result and rival.dates is not chosen.dates:
            return chosen.doubting(
                f"{choice if rival.period != chosen.period else 'The dates can be read in another way too.'} Their "
                "spelling does not tell. Parse them first, with pd.to_datetime and a format."
            )
        if changes_result and not matched:
            return chosen.doubting(
                f"{choice} If empty rows are no periods, pass averages.dropna(). If they are missing periods, pass "
                "averages.to_numpy() in calendar order."
            )
    return chosen


def _timeline(index: Any, is_known: np.ndarray, horizon: Any, prefers_all_rows: bool = False) -> Timeline | None:
    """None if the rows are to be taken by position. Raises for an average without a date, and for two with the same."""
    lines = _readings(index, is_known, horizon)

    def preference(line: Timeline) -> tuple[bool, int]:
        moves_rows = not np.array_equal(line.rows, np.arange(len(is_known)))
        return prefers_all_rows and moves_rows, int((~line.has_value(is_known)).sum())

    return _choose(sorted(lines, key=preference), is_known, horizon) if lines else None


def _warn_of_doubts(line: Timeline, is_known: np.ndarray) -> None:
    """Step 4."""
    if line.doubts and len(places := np.flatnonzero(line.has_value(is_known))):
        reading = Dated.of(line, is_known, False).sentence(len(places), int(np.ptp(places)) + 1 - len(places))
        faults.warn(" ".join(["The dates of averages leave a doubt.", reading, *line.doubts]))


def _horizons_of(line: Timeline, averages: np.ndarray, horizons: Any) -> Any:
    """By period, from those by row. A missing period without a length gets the usual one of the short rows."""
    xp = np if is_readable(horizons) else jnp
    is_absent = line.rows == ABSENT
    horizons = xp.asarray(horizons)[line.rows]
    lengths = horizons[~is_absent]
    is_short = lengths < _SEVERAL_PERIODS * xp.nanquantile(lengths, _SHORT_QUANTILE)
    one_period = xp.nanmedian(xp.where(is_short, lengths, np.nan))
    return xp.where(is_absent | (xp.isnan(horizons) & np.isnan(averages[line.rows])), one_period, horizons)


class Series(NamedTuple):
    """Consecutive periods, with NaN for the missing ones."""

    averages: Any
    horizon: Any
    dated: Dated


def in_order(given: Any, averages: Any, horizon: Any) -> Series:
    """One series, of which `given` is the user's own object and may hold dates."""
    axes = axes_of(given)
    line = _timeline(axes[0], ~np.isnan(averages), primals(horizon)) if axes else None
    if horizon is None and (line is None or line.years is None):
        problem = "has no dates" if line is None else "has dates that fit no calendar"
        raise ValueError(f"averages {problem}, so the length of a period is unknown. Pass it as horizon.")
    if line is None:
        return Series(averages, horizon, Dated())
    is_known = ~np.isnan(averages)
    _warn_of_doubts(line, is_known)
    dated = Dated.of(line, is_known, is_in_years=horizon is None)
    if np.ndim(horizon):
        horizon = _horizons_of(line, averages, horizon)
    values = np.where(line.rows == ABSENT, np.nan, averages[line.rows])
    return Series(values, line.years if horizon is None else horizon, dated)


def check_consecutive(given: Any, averages: Any, horizon: Any) -> None:
    """Raise unless the dates, if there are any, run along the last axis in consecutive periods."""
    axes = axes_of(given)[: np.ndim(averages)]
    if not axes:
        return
    *others, index = axes
    if any(read_labels(axis).readings for axis in others) and not read_labels(index).readings:
        raise ValueError(
            "averages has its dates down the rows, but its last axis must run over the periods. "
            "Pass averages.T, or one column."
        )
    is_known = ~np.isnan(averages).reshape(-1, len(index)).all(0)
    if np.shape(horizon) != is_known.shape and np.ndim(horizon):
        horizon = horizon.reshape(()) if np.size(horizon) == 1 else None  # a panel's horizons choose no reading
    line = _timeline(index, is_known, horizon, prefers_all_rows=True)
    if line is None:
        return
    place = np.flatnonzero(line.has_value(is_known))
    rows = line.rows[place]
    surplus = np.diff(rows) - np.diff(place)
    problems = [
        (np.diff(rows) < 0, "is not in calendar order", "Pass averages.sort_index()"),
        (surplus < 0, f"lacks a {line.period}", "Reindex it, with NaN for each absent one"),
        (surplus > 0, "has empty rows that are no periods", f"Keep one row for each {line.period}, as dropna() may"),
    ]
    for is_fault, problem, remedy in problems:
        if is_fault.any():
            raise ValueError(
                f"averages {problem} after {index[rows[np.argmax(is_fault)]]}, and terms are returned by position. "
                f"{remedy}. fit_averages does so itself."
            )
    _warn_of_doubts(line, is_known)
