"""The dates of a pandas series of averages: their order, their calendar, and the periods that are absent.

pandas is never imported here. An object that has dates brings it along.
"""

import datetime
import itertools
import re
import sys
from typing import Any, NamedTuple

import numpy as np

from jaxexpbm._calls import advice
from jaxexpbm._calls.checks import is_readable

_DAY = np.timedelta64(1, "D")
_ISO = re.compile(r"\s*(\d{4}-\d{2}(?:-\d{2}(?:[T ]\d{2}:\d{2}(?::\d{2}(?:\.\d+)?)?)?)?) ?(Z|[+-]\d{2}:?\d{2})?\s*")
_UNEQUAL = 1.15  # the ratio of two horizons beyond which they are not those of one calendar; months reach 31 / 28
_LONGEST_HOLIDAY = 12  # days between two trading days


class _Calendar(NamedTuple):
    name: str
    days: float
    years: float
    months: int
    slack: float  # the days by which a label may move within its period, as the last business day does


_CALENDARS = {
    "Y": _Calendar("year", 365.25, 1.0, 12, 20),
    "Q": _Calendar("quarter", 365.25 / 4, 1 / 4, 3, 14),
    "M": _Calendar("month", 365.25 / 12, 1 / 12, 1, 10),
    "W": _Calendar("week", 7.0, 7 / 365, 0, 4.5),
}


def _instant(label: Any) -> np.datetime64 | None:
    """In local time. NaT for an empty label, and None for one that is no date."""
    if isinstance(label, str):
        match = _ISO.fullmatch(label)
        try:
            return np.datetime64(match[1], "s") if match else None
        except ValueError:
            return None
    if label is None or label is sys.modules["pandas"].NA or (np.ndim(label) == 0 and label != label):
        return np.datetime64("NaT", "s")
    if isinstance(label, datetime.datetime):
        return np.datetime64(label.replace(tzinfo=None), "s")
    return np.datetime64(label, "s") if isinstance(label, datetime.date) else None


def dates_of(index: Any) -> np.ndarray | None:
    """The labels of a pandas axis, if they are dates."""
    if hasattr(index, "to_timestamp"):
        index = index.to_timestamp()
    if index.dtype.kind == "M":
        # Intraday labels would repeat when the clocks go back.
        is_intraday = index.tz is not None and (index.hour != index.hour[0]).any() and len(set(index.date)) < len(index)
        return (index.tz_convert(None) if is_intraday else index.tz_localize(None)).to_numpy()
    if index.dtype.kind != "O" or index.nlevels > 1:
        return None
    dates = [_instant(label) for label in index]
    is_dated = all(date is not None for date in dates) and not all(np.isnat(date) for date in dates)  # type: ignore[arg-type]
    return np.array(dates) if is_dated else None


def _by_spacing(calendar: _Calendar, dates: np.ndarray) -> np.ndarray | None:
    """The period of each of these rising dates, counted from the first; None if they do not fit the calendar."""
    days = (dates - dates[0]) / _DAY
    gaps = np.diff(days)
    steps = np.round(gaps / calendar.days).astype(int)
    numbers = np.r_[0, steps.cumsum()]
    # A working week is so short that chance would fit it, so most of its labels must share their day.
    is_regular = calendar.months or np.mean(abs(gaps - 7 * steps) < 0.5) >= 0.5
    keeps_step = np.ptp(days - numbers * calendar.days) <= calendar.slack
    return numbers if steps.min() == 1 and keeps_step and is_regular else None


def _by_membership(calendar: _Calendar, dates: np.ndarray) -> np.ndarray | None:
    """The same for labels that wander over their periods. They show a calendar only if most periods are present."""
    if calendar.months:
        numbers = dates.astype("datetime64[M]").astype(int) // calendar.months
    else:
        numbers = (dates.astype("datetime64[D]") - np.datetime64("1970-01-05")).astype(int) // 7
    steps = np.diff(numbers)
    is_dense = (
        steps.min() == 1 and np.mean(steps == 1) >= 0.9 and np.median(np.diff(dates) / _DAY) > 0.75 * calendar.days
    )
    return numbers - numbers[0] if is_dense else None


def _calendar_of(dates: np.ndarray) -> tuple[_Calendar, np.ndarray] | None:
    gaps = np.diff(dates) / _DAY
    for numbers_in, calendar in itertools.product((_by_spacing, _by_membership), _CALENDARS.values()):
        has_own_rhythm = len(gaps) > 2 and np.ptp(gaps) == 0 and abs(gaps[0] - calendar.days) > 1  # such as four weeks
        if not has_own_rhythm and (numbers := numbers_in(calendar, dates)) is not None:
            return calendar, numbers
    return None


def _trading_day(dates: np.ndarray) -> float | None:
    """For daily data, the mean length of a step in years. Weekends and holidays are no gaps."""
    gaps = np.round(np.diff(dates) / _DAY)
    is_daily = len(gaps) and gaps.min() == 1 and gaps.max() <= _LONGEST_HOLIDAY and np.mean(gaps == 1) >= 0.5
    return gaps.mean() / 365 if is_daily else None


class Timeline(NamedTuple):
    """For each consecutive period the row that holds it, or -1; and the length of a period in years, if known."""

    rows: np.ndarray
    years: float | None
    period: str = "period"


def timeline(index: Any, is_known: np.ndarray, horizon: Any) -> Timeline | None:
    """None if the labels are no dates. Raises for an average without a date, and for two with the same."""
    dates = dates_of(index)
    if dates is None:
        return None
    if (undated := np.isnat(dates) & is_known).any():
        raise ValueError(f"The average in row {np.argmax(undated)} has no date. Give it one, or drop it.")
    rows = np.lexsort((~is_known, dates))[: np.count_nonzero(~np.isnat(dates))]
    repeats = np.r_[False, np.diff(dates[rows]) == 0 * _DAY]
    if (twice := rows[repeats & is_known[rows]]).size:
        raise ValueError(f"averages has the date {index[twice[0]]} twice. Keep one value for each period.")
    rows = rows[~repeats]
    if np.ndim(horizon) and np.size(horizon) > 1 and not _is_even(horizon):
        return Timeline(rows, None)  # the user has said how long each row is, the empty ones too
    known = rows[is_known[rows]]
    if (found := _calendar_of_rows(index, dates, rows, known, horizon)) is not None:
        calendar, numbers = found
        periods = np.full(numbers[-1] + 1, -1)
        periods[numbers] = known
        return Timeline(periods, calendar.years, calendar.name)
    years = _trading_day(dates[rows])
    if years is None and horizon is not None and len(known) > 2:
        advice.warn(
            "The dates of averages fit no calendar of days, weeks, months, quarters or years, so its rows are taken as "
            "consecutive periods. Pass averages.to_numpy() if that is meant, or a horizon for each row."
        )
    return Timeline(rows, years)


def _is_even(horizon: Any) -> bool:
    return is_readable(horizon) and np.nanmax(horizon) <= _UNEQUAL * np.nanmin(horizon)


def _calendar_of_rows(
    index: Any, dates: np.ndarray, rows: np.ndarray, known: np.ndarray, horizon: Any
) -> tuple[_Calendar, np.ndarray] | None:
    """The calendar of the known averages, and their periods in it."""
    if len(known) < 2:
        return None
    if hasattr(index, "to_timestamp") and index.freq.n == 1 and index.freqstr[0] in _CALENDARS:
        return _CALENDARS[index.freqstr[0]], index.asi8[known] - index.asi8[known[0]]
    of_known = _calendar_of(dates[known])
    of_all = _calendar_of(dates[rows])
    if of_all is None:
        return of_known
    # Quarters with empty rows between them look like months of which most are missing. The horizon may tell.
    is_given = horizon is not None and is_readable(horizon)
    if of_known is not None and not (is_given and _is_even(np.r_[np.ravel(horizon), of_all[0].years])):
        return of_known
    numbers = of_all[1][np.isin(rows, known)]
    return of_all[0], numbers - numbers[0]


def in_order(given: Any, averages: Any, horizon: Any) -> tuple[Any, Any]:
    """One series as consecutive periods, with NaN for the absent ones, and its horizon. `given` may hold dates."""
    line = timeline(given.index, ~np.isnan(averages), horizon) if hasattr(given, "iloc") else None
    if horizon is None and (line is None or line.years is None):
        problem = "has no dates" if line is None else "has dates that fit no calendar"
        raise ValueError(f"averages {problem}, so the length of a period is unknown. Pass it as horizon.")
    if line is None:
        return averages, horizon
    is_absent = line.rows < 0
    if horizon is None:
        horizon = line.years
    elif np.ndim(horizon):
        horizon = (
            np.where(is_absent, np.nanmedian(horizon), horizon[line.rows]) if is_absent.any() else horizon[line.rows]
        )
    return np.where(is_absent, np.nan, averages[line.rows]), horizon


def check_consecutive(given: Any, averages: Any, horizon: Any) -> None:
    """Raise unless the dates, if there are any, run along the last axis in consecutive periods."""
    if not hasattr(given, "iloc"):
        return
    is_panel = averages.ndim > 1
    if is_panel and dates_of(given.index) is not None and dates_of(given.columns) is None:
        raise ValueError(
            "averages has its dates down the rows, but its last axis must run over the periods. "
            "Pass averages.T, or one column."
        )
    index = given.columns if is_panel else given.index
    is_known = ~np.isnan(np.atleast_2d(averages)).all(0)
    line = timeline(index, is_known, horizon)
    if line is None:
        return
    place = np.flatnonzero((line.rows >= 0) & is_known[line.rows])
    rows = line.rows[place]
    surplus = np.diff(rows) - np.diff(place)
    faults = [
        (np.diff(rows) < 0, "is not in calendar order", "Pass averages.sort_index()"),
        (surplus < 0, f"lacks a {line.period}", "Reindex it, with NaN for each absent one"),
        (surplus > 0, "has empty rows that are no periods", f"Keep one row for each {line.period}, as dropna() may"),
    ]
    for is_fault, problem, remedy in faults:
        if is_fault.any():
            raise ValueError(
                f"averages {problem} after {index[rows[np.argmax(is_fault)]]}, and terms are returned by position. "
                f"{remedy}. fit_averages does so itself."
            )
