"""The calendar that some rising dates keep, and the period of each date in it."""

from typing import NamedTuple

import numpy as np

BUSINESS_DAY, DAY, FIXED = "business day", "day", "period"  # the last is any other even step

_DAY = np.timedelta64(1, "D")
_LONGEST_HOLIDAY = 12  # days between two business days
# Markets close on up to 7% of their business days. A short series may also hold one whole week of holidays.
_SHARE_OF_HOLIDAYS, _WEEK_OF_HOLIDAYS = 0.1, 7
_SATURDAY, _SUNDAY = 5, 6
_WEEKS_TO_A_PATTERN = 3  # from which a weekday that has no dates is taken to be closed
# The share of the steps that must be of one period: for evenly spaced labels, and for those that wander.
_MOST, _NEARLY_ALL = 0.5, 0.9
_SHORTEST_STEP = 0.75  # of a period, that still counts as one. A day is 23 hours long when the clocks go forward
_JITTER = 0.01  # of a step, by which a time stamp may be off

_GAPS = (
    "The times have gaps. If those are nights or weekends, the bars are in trading time, which no calendar gives: "
    "pass averages.dropna().to_numpy(), with a horizon such as 1 / (252 * bars in a day)."
)
_ODD_BUSINESS_DAYS = "The days without a row do not look like weekends and holidays, nor like days that are missing."


class Calendar(NamedTuple):
    name: str
    years: float  # the length of a period
    numbers: np.ndarray  # of the period of each date, from 0
    fault: str | None = None  # if the dates keep it only in part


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
    is_regular = unit.months or np.mean(np.round(gaps) == 7 * steps) >= _MOST
    keeps_step = np.ptp(days - numbers * unit.days) <= unit.slack
    return numbers if steps.min() == 1 and keeps_step and is_regular else None


def _days_since_a_monday(dates: np.ndarray) -> np.ndarray:
    return (dates.astype("datetime64[D]") - np.datetime64("1970-01-05")).astype(int)


def _by_membership(unit: _Unit, dates: np.ndarray) -> np.ndarray | None:
    """For labels that wander over their periods. They show a calendar only if most periods are present."""
    if unit.months:
        numbers = dates.astype("datetime64[M]").astype(int) // unit.months
    else:
        numbers = _days_since_a_monday(dates) // 7
    steps = np.diff(numbers)
    is_dense = steps.min() == 1 and np.mean(steps == 1) >= _NEARLY_ALL
    spans_periods = np.median(np.diff(dates) / _DAY) > _SHORTEST_STEP * unit.days
    return numbers - numbers[0] if is_dense and spans_periods else None


def _of_even_steps(gaps: np.ndarray) -> Calendar | None:
    """Such as 15 minutes, 20 hours or a fortnight."""
    steps = np.round(gaps / gaps.min()).astype(int)
    if not np.allclose(gaps / gaps.min(), steps, rtol=0, atol=_JITTER) or np.mean(steps == 1) < _MOST:
        return None
    return Calendar(FIXED, gaps.min() / 365, np.r_[0, steps.cumsum()], _GAPS if steps.max() > 1 else None)


def _of_days(first: np.ndarray, gaps: np.ndarray) -> Calendar | None:
    """Business days, if some days of the week are closed. Otherwise all days, of which some may be absent."""
    steps = np.round(gaps).astype(int)
    # Most days must be there. Read month first, the firsts of months would be a few days of each January.
    if np.mean(steps == 1) < _MOST or (steps.max() > _LONGEST_HOLIDAY and steps.mean() > 2):
        return None
    if gaps.min() < _SHORTEST_STEP or np.ptp(np.r_[0, (gaps - steps).cumsum()]) >= 1:  # the time of day drifts
        return None
    numbers = np.r_[0, steps.cumsum()]
    weekdays = (_days_since_a_monday(first) + np.arange(numbers[-1] + 1)) % 7
    possible, present = (np.bincount(days, minlength=7) for days in (weekdays, weekdays[numbers]))
    is_closed = present < possible * (present / np.maximum(possible, 1)).max() / 2
    if possible.min() < _WEEKS_TO_A_PATTERN:
        # Too short for a pattern of its own, so only the usual weekend counts.
        is_weekend = np.isin(np.arange(7), [_SATURDAY, _SUNDAY])
        is_closed = is_weekend & ~present[is_weekend].any()
    if steps.max() == 1 or not is_closed.any():
        return Calendar(DAY, 1 / 365, numbers)
    if steps.max() > _LONGEST_HOLIDAY:
        return None
    has_weekend = is_closed.sum() == 2 and (is_closed & np.roll(is_closed, 1)).any() and not present[is_closed].any()
    holidays = (possible - present)[~is_closed].sum()
    is_certain = has_weekend and holidays <= _WEEK_OF_HOLIDAYS + _SHARE_OF_HOLIDAYS * len(numbers)
    return Calendar(
        BUSINESS_DAY, steps.mean() / 365, np.arange(len(numbers)), None if is_certain else _ODD_BUSINESS_DAYS
    )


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
    is_daily = abs(gaps.min() - 1) <= _JITTER
    return (None if is_daily else _of_even_steps(gaps)) or _of_days(dates[0], gaps)


def changes_frequency(steps: np.ndarray, name: str) -> bool:
    """Whether three long steps in a row are equal, as those of quarters are among months."""
    if len(steps) < 3:
        return False
    runs = np.lib.stride_tricks.sliding_window_view(steps, 3)
    return bool(((runs.min(1) >= 3) & (np.ptp(runs, axis=1) <= (name == "week"))).any())
