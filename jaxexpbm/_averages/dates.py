"""From the dates of a pandas series of averages to consecutive periods.

The rule: the rows are sorted by date. The dates keep a calendar, and a period of it without a row is missing. If two
readings remain, the horizon may choose between them. Whatever is not certain gets a warning.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxexpbm._averages.calendars import Calendar, calendar_of, changes_frequency
from jaxexpbm._averages.labels import read_labels
from jaxexpbm._checks import faults
from jaxexpbm._engine.programs import is_readable

_ALIKE = 1.6  # the ratio up to which two lengths are those of one kind of period, as 1 / 252 and 1 / 365 are


class Timeline(NamedTuple):
    """For each consecutive period the row that holds it, or -1; and the length of a period in years, if known."""

    rows: np.ndarray
    years: float | None = None
    period: str = "period"
    doubt: str | None = None  # a warning, if this reading is chosen


def _sorted_rows(index: Any, dates: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """One row for each date. An empty row without a date, or with another row's, is left out."""
    if (undated := np.isnat(dates) & is_known).any():
        row = np.argmax(undated)
        raise ValueError(f"The average in row {row} has no date: its label is {index[row]!r}. Mend it, or drop it.")
    rows = np.lexsort((~is_known, dates))[: np.count_nonzero(~np.isnat(dates))]
    repeats = np.r_[False, dates[rows[1:]] == dates[rows[:-1]]]
    if (twice := rows[repeats & is_known[rows]]).size:
        raise ValueError(f"averages has the date {index[twice[0]]} twice. Keep one value for each period.")
    return rows[~repeats]


def _unit_horizon(steps: np.ndarray, horizons: np.ndarray) -> float:
    """The horizon of one period of the calendar: the usual one among the rows nearest to their neighbours."""
    is_nearest = steps == steps.min()
    usual = horizons[np.r_[is_nearest, False] | np.r_[False, is_nearest]]
    return float(np.nanquantile(usual, 0.5, method="lower"))


def _on_calendar(calendar: Calendar, rows: np.ndarray, horizons: Any, is_certain: bool) -> Timeline:
    """A row with a horizon of its own covers as many periods as that is long."""
    steps = np.diff(calendar.numbers)
    doubt = None
    if horizons is not None and is_readable(horizons):
        lengths = np.asarray(horizons)[rows]
        spans = np.fmax(np.round(lengths / _unit_horizon(steps, lengths) - 0.2), 1).astype(int)
        steps = 1 + np.maximum(steps - np.maximum(spans[:-1], spans[1:]), 0)
    elif horizons is not None and (steps > 1).any():
        doubt = (
            f"averages lacks some {calendar.name}s. Its horizons are traced, so it cannot be seen whether longer rows "
            "cover them, and they are taken as missing. Reindex it with NaN for those, or pass averages.to_numpy()."
        )
    numbers = np.r_[0, steps.cumsum()]
    if not is_certain and changes_frequency(calendar._replace(numbers=numbers)):
        doubt = doubt or (
            f"The dates of averages change their frequency. Each row is taken as one {calendar.name}, with missing "
            "ones between. Reindex it with NaN if that is meant. If some rows are longer, pass a horizon for each row."
        )
    periods = np.full(numbers[-1] + 1, -1)
    periods[numbers] = rows
    return Timeline(periods, calendar.years, calendar.name, doubt)


def _candidates(dates: np.ndarray, frequency: Any, rows: np.ndarray, is_known: np.ndarray, horizons: Any) -> list:
    """The readings with a calendar: one in which empty rows are no periods, and one in which they are missing ones."""
    known = rows[is_known[rows]]
    of_known, of_all = calendar_of(dates[known]), calendar_of(dates[rows], frequency)
    are_periods = are_filler = True
    if horizons is not None and is_readable(horizons) and len(known) < len(rows):
        lengths = np.asarray(horizons)[rows]
        are_periods = not np.isnan(lengths[~is_known[rows]]).all() or of_known is None
        are_filler = not are_periods or np.nanmax(lengths) <= _ALIKE * np.nanmin(lengths)
    if of_all and (frequency or (of_known and of_known.years < _ALIKE * of_all.years)):
        are_periods, are_filler = True, False
    return [
        _on_calendar(calendar, chosen, horizons, frequency is not None)
        for calendar, chosen, is_possible in ((of_known, known, are_filler), (of_all, rows, are_periods))
        if calendar and is_possible
    ]


def _choose(lines: list[Timeline], is_known: np.ndarray, horizon: Any) -> Timeline:
    """The reading whose period is as long as the horizon; or else the first, with a warning."""
    if horizon is not None and is_readable(horizon):
        length = np.nanmedian(np.broadcast_to(horizon, is_known.shape)[is_known])
        matches = [line for line in lines if line.years and line.years / _ALIKE < length < line.years * _ALIKE]
        if len(matches) == 1:
            return matches[0]
    first, second, *_ = lines
    if horizon is not None and np.array_equal(first.rows, second.rows):
        return first
    return first._replace(
        doubt=f"The dates of averages can be read by the {first.period} or by the {second.period}, and the "
        f"{first.period} is taken. If empty rows are no periods, pass averages.dropna(). If they are missing periods, "
        "pass averages.to_numpy() in calendar order. If day and month may be swapped, parse the dates first."
    )


def timeline(index: Any, is_known: np.ndarray, horizon: Any) -> Timeline | None:
    """None if the rows are to be taken by position. Raises for an average without a date, and for two with the same."""
    labels = read_labels(index)
    horizons = horizon if np.shape(horizon) == is_known.shape and is_known.size > 1 else None
    if horizons is None and np.size(horizon) > 1:
        horizon = None  # of a panel
    orders = [_sorted_rows(index, dates, is_known) for dates in labels.readings]
    lines = [
        line
        for dates, rows in zip(labels.readings, orders, strict=True)
        for line in _candidates(dates, labels.frequency, rows, is_known, horizons)
    ]
    if lines:
        line = lines[0] if len(lines) == 1 else _choose(lines, is_known, horizon)
    elif len(orders) == 1:
        is_clear = horizon is None or horizons is not None or is_known.sum() <= 2
        doubt = (
            "The dates of averages fit no calendar of hours, days, weeks, months, quarters or years, so its rows are "
            "taken as consecutive periods. Pass averages.to_numpy() if that is meant, or a horizon for each row."
        )
        line = Timeline(orders[0], doubt=None if is_clear else doubt)
    else:
        if orders or labels.may_be_dates:
            faults.warn(
                f"The labels of averages, such as '{index[0]}', may be dates, but cannot be read with certainty. Its "
                "rows are taken as consecutive periods. Parse them with pd.to_datetime, or pass averages.to_numpy()."
            )
        return None
    if line.doubt:
        faults.warn(line.doubt)
    return line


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
        xp = np if is_readable(horizon) else jnp
        horizon = xp.asarray(horizon)[line.rows]
        lengths = horizon[~is_absent]
        one_period = xp.nanmedian(xp.where(lengths < 2.5 * xp.nanquantile(lengths, 0.1), lengths, np.nan))
        horizon = xp.where(is_absent | (xp.isnan(horizon) & np.isnan(averages[line.rows])), one_period, horizon)
    return np.where(is_absent, np.nan, averages[line.rows]), horizon


def check_consecutive(given: Any, averages: Any, horizon: Any) -> None:
    """Raise unless the dates, if there are any, run along the last axis in consecutive periods."""
    if not hasattr(given, "iloc"):
        return
    is_panel = averages.ndim > 1
    if is_panel and read_labels(given.index).readings and not read_labels(given.columns).readings:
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
