"""The rows of a series, laid out as consecutive periods."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxexpbm._dates.calendars import BUSINESS_DAY, DAY, Calendar, calendar_of, changes_frequency
from jaxexpbm._dates.labels import BY_POSITION, PARSE, Dates
from jaxexpbm._engine.programs import is_readable

ABSENT = -1
_ALIKE = 1.6  # the ratio up to which two lengths are those of one kind of period, as 1 / 252 and 1 / 365 are
_LONG_MONTH = 0.2  # the part of a period that a row may overhang without covering the next, as 23 working days do
_REINDEX = "If periods are missing, give each a row of NaN, as averages.asfreq(...) does."


class Timeline(NamedTuple):
    rows: np.ndarray  # for each consecutive period the row that holds it, or `ABSENT`
    dates: Dates
    period: str | None = None  # the name of the calendar, if there is one
    years: float | None = None  # the length of its periods
    fault: str | None = None  # why this reading cannot stand, although it fits the dates

    def has_value(self, is_known: np.ndarray) -> np.ndarray:
        """For each period."""
        return (self.rows != ABSENT) & is_known[self.rows]


def _sorted_rows(index: Any, times: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """One row for each date. An empty row without a date, or with another row's, is left out."""
    if (undated := np.isnat(times) & is_known).any():
        row = np.argmax(undated)
        raise ValueError(f"The average in row {row} has no date: its label is {index[row]!r}. Mend it, or drop it.")
    rows = np.lexsort((~is_known, times))[: np.count_nonzero(~np.isnat(times))]
    repeats = np.r_[False, times[rows[1:]] == times[rows[:-1]]]
    if (twice := rows[repeats & is_known[rows]]).size:
        raise ValueError(f"averages has the date {index[twice[0]]} twice. Keep one value for each period.")
    return rows[~repeats]


def _steps_left_open(steps: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The steps between rows, less the periods that a long row covers. A label may lie at either end of its row."""
    is_nearest = steps == steps.min()
    of_one_period = np.nanquantile(lengths[np.r_[is_nearest, False] | np.r_[False, is_nearest]], 0.5, method="lower")
    spans = np.fmax(np.round(lengths / of_one_period - _LONG_MONTH), 1).astype(int)
    return 1 + np.maximum(steps - np.maximum(spans[:-1], spans[1:]), 0)


def _on_calendar(calendar: Calendar | None, dates: Dates, rows: np.ndarray, horizons: Any) -> Timeline | None:
    """`horizons` has an entry for each row, or is None."""
    if calendar is None:
        return None
    name, steps, fault = calendar.name, np.diff(calendar.numbers), calendar.fault
    if horizons is not None and is_readable(horizons):
        steps = _steps_left_open(steps, np.asarray(horizons)[rows])
    elif horizons is not None and (steps > 1).any():
        fault = f"The horizons are traced, so it cannot be seen whether longer rows cover the absent {name}s."
    numbers = np.r_[0, steps.cumsum()]
    if fault is None and dates.frequency is None:
        if changes_frequency(steps, name):
            fault = "The dates change their frequency. If some rows are longer, pass a horizon for each row."
        elif (added := numbers[-1] + 1 - len(rows)) > len(rows) / 2:
            fault = f"Read by the {name}, the dates would add {added} missing periods to {len(rows)} rows. {PARSE}."
    periods = np.full(numbers[-1] + 1, ABSENT)
    periods[numbers] = rows
    return Timeline(periods, dates, name, calendar.years, fault)


def _on_calendars(dates: Dates, rows: np.ndarray, is_known: np.ndarray, horizons: Any) -> list[Timeline]:
    """There are two if the empty rows may be either filler or missing periods.

    They are filler if a table with a finer calendar brought them in, as days do to a column of months.
    """
    known = rows[is_known[rows]]
    without_empty = _on_calendar(calendar_of(dates.times[known]), dates, known, horizons)
    with_empty = _on_calendar(calendar_of(dates.times[rows], dates.frequency), dates, rows, horizons)
    if not (without_empty and without_empty.years and with_empty and with_empty.years):
        return [line for line in (without_empty, with_empty) if line]
    has_empty_weekends = (without_empty.period, with_empty.period) == (BUSINESS_DAY, DAY)
    if dates.frequency or (without_empty.years < _ALIKE * with_empty.years and not has_empty_weekends):
        return [with_empty]
    if horizons is not None and is_readable(horizons):
        # An empty row without a horizon is no period. One with a length of its own is.
        lengths = np.asarray(horizons)[rows]
        if np.isnan(lengths[~is_known[rows]]).all():
            return [without_empty]
        if has_empty_weekends or np.nanmax(lengths) > _ALIKE * np.nanmin(lengths):
            return [with_empty]
    if has_empty_weekends:
        with_empty = with_empty._replace(fault="The weekends are empty. For business days, pass averages.dropna().")
    return [without_empty, with_empty]


def _as_long_as(horizon: Any, lines: list[Timeline], is_known: np.ndarray) -> list[Timeline]:
    """A horizon in years says whether empty rows are periods. The lines are those of one spelling."""
    if len(lines) < 2 or horizon is None or not is_readable(horizon):
        return lines
    length = np.nanmedian(np.broadcast_to(horizon, is_known.shape)[is_known])
    misses = [abs(math.log(length / line.years)) if line.years and length > 0 else math.inf for line in lines]
    return [lines[np.argmin(misses)]] if min(misses) < math.log(_ALIKE) else lines


def timeline_of(index: Any, readings: list[Dates], is_known: np.ndarray, horizon: Any) -> Timeline:
    """The one result that every reading of the dates gives; or else an error."""
    horizons = horizon if np.size(horizon) > 1 else None
    orders = [_sorted_rows(index, dates.times, is_known) for dates in readings]
    pairs = list(zip(readings, orders, strict=True))
    lines = [
        line for pair in pairs for line in _as_long_as(horizon, _on_calendars(*pair, is_known, horizons), is_known)
    ]
    if not lines:
        # With a horizon for each row, or a single change, there is nothing to assume.
        is_clear = horizons is not None or is_known.sum() <= 2
        fault = None if is_clear else "The dates keep no calendar. If the periods differ, pass a horizon for each row."
        lines = [Timeline(rows, dates, fault=fault) for dates, rows in pairs]

    first, *others = sorted(lines, key=lambda line: not line.dates.has_year)
    for other in others:
        if np.array_equal(other.rows, first.rows) and (horizon is not None or other.period == first.period):
            continue
        choice = "in two ways" if other.period == first.period else f"by the {first.period} or by the {other.period}"
        remedy = "If empty rows are no periods, pass averages.dropna()" if other.dates is first.dates else PARSE
        raise ValueError(f"The dates of averages can be read {choice}. {remedy}. {BY_POSITION}")
    if not first.dates.has_year:
        raise ValueError(f"The labels of averages, such as {index[0]!r}, seem to have no year. {PARSE}. {BY_POSITION}")
    if first.fault:
        raise ValueError(f"{first.fault} {_REINDEX} {BY_POSITION}")
    return first
