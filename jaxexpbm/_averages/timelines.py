"""The rows of a series, laid out as consecutive periods under one reading of their dates."""

from typing import Any, NamedTuple

import numpy as np

from jaxexpbm._averages.calendars import BUSINESS_DAY, DAY, Calendar, calendar_of, changes_frequency
from jaxexpbm._averages.spellings import Dates
from jaxexpbm._engine.programs import is_readable

ABSENT = -1
ALIKE = 1.6  # the ratio up to which two lengths are those of one kind of period, as 1 / 252 and 1 / 365 are
_LONG_MONTH = 0.2  # the part of a period that a row may overhang without covering the next, as 23 working days do


class Timeline(NamedTuple):
    rows: np.ndarray  # for each consecutive period the row that holds it, or `ABSENT`
    dates: Dates
    period: str | None = None  # the name of the calendar, if there is one
    years: float | None = None  # the length of its periods
    doubts: tuple[str, ...] = ()  # about this reading, even if it were the only one

    def doubting(self, *doubts: str | None) -> "Timeline":
        return self._replace(doubts=(*self.doubts, *filter(None, doubts)))

    def has_value(self, is_known: np.ndarray) -> np.ndarray:
        """For each period."""
        return (self.rows != ABSENT) & is_known[self.rows]


def sorted_rows(index: Any, times: np.ndarray, is_known: np.ndarray) -> np.ndarray:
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


def _on_calendar(calendar: Calendar, dates: Dates, rows: np.ndarray, horizons: Any, is_named: bool) -> Timeline:
    """`horizons` has an entry for each row, or is None. `is_named` says that the labels themselves name the period."""
    name, steps = calendar.name, np.diff(calendar.numbers)
    doubts = [dates.doubt, calendar.doubt]
    if horizons is not None and is_readable(horizons):
        steps = _steps_left_open(steps, np.asarray(horizons)[rows])
    elif horizons is not None and (steps > 1).any():
        doubts.append(
            f"The horizons are traced, so it cannot be seen whether longer rows cover the absent {name}s. Reindex "
            "averages with NaN for those that are missing, or pass averages.to_numpy()."
        )
    numbers = np.r_[0, steps.cumsum()]
    if not is_named and changes_frequency(calendar._replace(numbers=numbers)):
        doubts.append(
            f"The dates change their frequency. Each row is taken as one {name}, with missing ones between. Reindex "
            "averages with NaN if that is meant. If some rows are longer, pass a horizon for each row."
        )
    elif (added := numbers[-1] + 1 - len(rows)) > len(rows) / 2:
        doubts.append(
            f"That adds {added} missing periods to {len(rows)} rows. Reindex averages with NaN if that is meant. If "
            "its rows are consecutive periods, pass averages.to_numpy() in calendar order, with a horizon."
        )
    periods = np.full(numbers[-1] + 1, ABSENT)
    periods[numbers] = rows
    return Timeline(periods, dates, name, calendar.years).doubting(*doubts)


def on_calendars(
    dates: Dates, frequency: str | None, rows: np.ndarray, is_known: np.ndarray, horizons: Any
) -> list[Timeline]:
    """The readings that keep a calendar. There are two if the empty rows may be either filler or missing periods.

    They are filler if a table with a finer calendar brought them in, as days do to a column of months.
    """
    known = rows[is_known[rows]]
    of_known, of_all = calendar_of(dates.times[known]), calendar_of(dates.times[rows], frequency)
    without_empty = of_known and _on_calendar(of_known, dates, known, horizons, frequency is not None)
    with_empty = of_all and _on_calendar(of_all, dates, rows, horizons, frequency is not None)
    if not (without_empty and with_empty):
        return [line for line in (without_empty, with_empty) if line]
    assert without_empty.years is not None
    assert with_empty.years is not None

    has_empty_weekends = (without_empty.period, with_empty.period) == (BUSINESS_DAY, DAY)
    if frequency or (without_empty.years < ALIKE * with_empty.years and not has_empty_weekends):
        return [with_empty]
    if horizons is not None and is_readable(horizons):
        # An empty row without a horizon is no period. One with a length of its own is.
        lengths = np.asarray(horizons)[rows]
        if np.isnan(lengths[~is_known[rows]]).all():
            return [without_empty]
        if has_empty_weekends or np.nanmax(lengths) > ALIKE * np.nanmin(lengths):
            return [with_empty]
    if has_empty_weekends:
        with_empty = with_empty.doubting(
            "The empty weekends are taken as missing periods, in which the price moves as on any other day. If that "
            "is meant, pass averages.to_numpy(). For business days, pass averages.dropna()."
        )
    return [without_empty, with_empty]
