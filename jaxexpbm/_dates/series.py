"""A user's series, as consecutive periods: rearranged for a fit, or only checked where terms come by position."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxexpbm._calls.labels import axes_of, source_of
from jaxexpbm._dates.labels import check_positions, readings_of
from jaxexpbm._dates.summaries import Dated
from jaxexpbm._dates.timelines import ABSENT, Timeline, timeline_of
from jaxexpbm._engine.programs import is_readable, primals

_SHORT_QUANTILE = 0.1  # of the rows' lengths. It is that of one period, even if most rows hold several
_SEVERAL_PERIODS = 2.5  # a row of several periods, as a quarter is among months, is three times as long or more


def labels_along(given: Any, axis: int) -> Any:
    """Those of the index; or, for a `DataArray` without dates there, another coordinate that holds its times."""
    given, index = source_of(given), axes_of(given)[axis]
    if not hasattr(given, "coords") or readings_of(index):
        return index
    along = {name: c for name, c in given.coords.items() if c.dims == (given.dims[axis],) and name != c.dims[0]}
    times = [
        name
        for name, c in along.items()
        if c.dtype.kind in "Mm" or name in ("time", "date") or readings_of(c.to_index())
    ]
    if len(times) > 1:
        raise ValueError(f"averages has several coordinates of time: {times}. Choose one with swap_dims.")
    return along[times[0]].to_index() if times else index


def _timeline(index: Any, is_known: np.ndarray, horizon: Any) -> Timeline | None:
    """None if the rows are to be taken by position."""
    if readings := readings_of(index):
        return timeline_of(index, readings, is_known, horizon)
    check_positions(index, is_known)
    return None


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
    line = _timeline(labels_along(given, 0), ~np.isnan(averages), primals(horizon)) if axes_of(given) else None
    if horizon is None and (line is None or line.years is None):
        problem = "has no dates" if line is None else "has dates that fit no calendar"
        raise ValueError(f"averages {problem}, so the length of a period is unknown. Pass it as horizon.")
    if line is None:
        return Series(averages, horizon, Dated())
    is_known = ~np.isnan(averages)
    dated = Dated.of(line, is_known, is_in_years=horizon is None)
    if np.ndim(horizon):
        horizon = _horizons_of(line, averages, horizon)
    values = np.where(line.rows == ABSENT, np.nan, averages[line.rows])
    return Series(values, line.years if horizon is None else horizon, dated)


def check_consecutive(given: Any, averages: Any, horizon: Any) -> None:
    """Raise unless the dates, if there are any, run along the last axis in consecutive periods."""
    axes = [labels_along(given, axis) for axis in range(min(len(axes_of(given)), np.ndim(averages)))]
    if not axes:
        return
    *others, index = axes
    if any(map(readings_of, others)) and not readings_of(index):
        raise ValueError(
            "averages has its dates down the rows, but its last axis must run over the periods. "
            "Pass averages.T, or one column."
        )
    is_known = ~np.isnan(averages).reshape(-1, len(index)).all(0)
    if np.shape(horizon) != is_known.shape and np.ndim(horizon):
        horizon = horizon.reshape(()) if np.size(horizon) == 1 else None  # a panel's horizons choose no reading
    line = _timeline(index, is_known, horizon)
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
