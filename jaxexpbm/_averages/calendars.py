"""The calendar that some rising dates keep, and the period of each date in it."""

from typing import NamedTuple

import numpy as np

_DAY = np.timedelta64(1, "D")
_LONGEST_HOLIDAY = 12  # days between two trading days


class Calendar(NamedTuple):
    name: str
    years: float  # the length of a period
    numbers: np.ndarray  # of the period of each date, from 0


class _Unit(NamedTuple):
    name: str
    days: float
    years: float
    months: int
    slack: float  # the days by which a label may move within its period, as the last business day does


_UNITS = {
    "Y": _Unit("year", 365.25, 1.0, 12, 20),
    "Q": _Unit("quarter", 365.25 / 4, 1 / 4, 3, 14),
    "M": _Unit("month", 365.25 / 12, 1 / 12, 1, 10),
    "W": _Unit("week", 7.0, 7 / 365, 0, 4.5),
}


def _by_spacing(unit: _Unit, dates: np.ndarray) -> np.ndarray | None:
    """For labels that keep their place in their periods."""
    days = (dates - dates[0]) / _DAY
    gaps = np.diff(days)
    steps = np.round(gaps / unit.days).astype(int)
    numbers = np.r_[0, steps.cumsum()]
    # A working week is so short that chance would fit it, so most of its labels must share their day.
    is_regular = unit.months or np.mean(abs(gaps - 7 * steps) < 0.5) >= 0.5
    keeps_step = np.ptp(days - numbers * unit.days) <= unit.slack
    return numbers if steps.min() == 1 and keeps_step and is_regular else None


def _by_membership(unit: _Unit, dates: np.ndarray) -> np.ndarray | None:
    """For labels that wander over their periods. They show a calendar only if most periods are present."""
    if unit.months:
        numbers = dates.astype("datetime64[M]").astype(int) // unit.months
    else:
        numbers = (dates.astype("datetime64[D]") - np.datetime64("1970-01-05")).astype(int) // 7
    steps = np.diff(numbers)
    is_dense = steps.min() == 1 and np.mean(steps == 1) >= 0.9 and np.median(np.diff(dates) / _DAY) > 0.75 * unit.days
    return numbers - numbers[0] if is_dense else None


def _of_short_periods(gaps: np.ndarray) -> Calendar | None:
    """Evenly spaced hours or minutes, of which some may be absent; or trading days, of which none is."""
    if gaps.min() < 0.75:
        steps = np.round(gaps / gaps.min()).astype(int)
        is_even = np.allclose(gaps / gaps.min(), steps, rtol=0, atol=0.01) and np.mean(steps == 1) >= 0.5
        return Calendar("period", gaps.min() / 365, np.r_[0, steps.cumsum()]) if is_even else None
    days = np.round(gaps)
    is_daily = days.max() <= _LONGEST_HOLIDAY and np.mean(days == 1) >= 0.5
    return Calendar("day", days.mean() / 365, np.arange(len(gaps) + 1)) if is_daily else None


def calendar_of(dates: np.ndarray, frequency: str | None = None) -> Calendar | None:
    """The longest period that holds no two dates, and of which some in a row hold one. `frequency` may name it."""
    gaps = np.diff(dates) / _DAY
    if not len(gaps):
        return None
    if frequency is not None:
        unit = _UNITS[frequency]
        return Calendar(unit.name, unit.years, np.r_[0, np.round(gaps / unit.days).astype(int).cumsum()])
    for numbers_in in (_by_spacing, _by_membership):
        for unit in _UNITS.values():
            has_own_rhythm = len(gaps) > 2 and np.ptp(gaps) == 0 and abs(gaps[0] - unit.days) > 1  # such as four weeks
            if not has_own_rhythm and (numbers := numbers_in(unit, dates)) is not None:
                return Calendar(unit.name, unit.years, numbers)
    return _of_short_periods(gaps)


def changes_frequency(calendar: Calendar) -> bool:
    """Whether three long steps in a row are equal, as those of quarters are among months."""
    steps = np.diff(calendar.numbers)
    if len(steps) < 3 or calendar.name == "period":
        return False
    runs = np.lib.stride_tricks.sliding_window_view(steps, 3)
    return bool(((runs.min(1) >= 3) & (np.ptp(runs, axis=1) <= (calendar.name == "week"))).any())
