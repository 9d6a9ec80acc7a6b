"""The labels of an axis, read as dates. pandas does the parsing: an object that has labels brings it along."""

import datetime
import re
import sys
from typing import Any, NamedTuple

import numpy as np

from jaxexpbm._averages import spellings
from jaxexpbm._averages.spellings import Dates

_HINT_OF_A_DATE = re.compile(
    r"(?<!\d)(18|19|20|21)\d\d|\d[./-]\d|(?i:\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))"
)
_YEARS = np.array([1800, 2200])
_SPREADSHEET_DAYS = 10_000, 80_000  # from 1927 to 2119
_EPOCH_TIMES = 1e7, np.inf
_EVEN = 1.3  # the ratio up to which steps are those of one period, as 28 and 31 days are


class Labels(NamedTuple):
    """What the labels may mean."""

    readings: list[Dates]  # 01/02/2007 has two. The likelier come first
    may_be_dates: bool = False  # without a reading
    frequency: str | None = None  # the letter of a `PeriodIndex` of years, quarters, months or weeks


def _pandas() -> Any:
    return sys.modules["pandas"]


def _of_timestamps(index: Any) -> Dates:
    index = _pandas().DatetimeIndex(list(index) if hasattr(index.dtype, "pyarrow_dtype") else index)
    local, universal = index.tz_localize(None), index if index.tz is None else index.tz_convert(None)
    return Dates.of(local.to_numpy(), (local - universal).to_numpy())


def _as_text(label: Any) -> str:
    if isinstance(label, _pandas().Period):
        return label.start_time.isoformat()
    if isinstance(label, _pandas().Interval):
        return _as_text(label.left)
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return label.isoformat() if isinstance(label, datetime.date) else str(label).strip()


def _of_numbers(numbers: np.ndarray, texts: Any) -> Labels:
    """20070115 and 200701 are dates. Years and a spreadsheet's days look like row numbers, so they are not read.

    Such numbers are safe to take by position if they rise in even steps, or as business days do.
    """
    known = numbers[~np.isnan(numbers)]

    def lie_in(ends: Any) -> bool:
        return bool(((known >= ends[0]) & (known < ends[1])).all())

    for digits in (2, 4):
        if lie_in(_YEARS * 10**digits) and (readings := spellings.of_digits(texts, digits)):
            return Labels(readings)
    steps = np.diff(numbers)
    is_even = steps.min(initial=1) > 0 and steps.max(initial=0) < _EVEN * steps.min(initial=np.inf)
    is_daily = lie_in(_SPREADSHEET_DAYS) and steps.min(initial=1) == 1 and np.mean(steps == 1) > 0.5
    # A year may be followed by the number of a week or of a day.
    ranges = _YEARS, _YEARS * 100, _YEARS * 1000, _SPREADSHEET_DAYS, _EPOCH_TIMES
    return Labels([], any(map(lie_in, ranges)) and not (is_even or is_daily))


def _of_levels(index: Any) -> Labels:
    """A `MultiIndex`: one level that varies; or the year, the month or the quarter, and perhaps the day."""
    levels = [index.get_level_values(i) for i in range(index.nlevels)]
    names = [str(name).lower() for name in index.names]
    if names in (["year", "month"], ["year", "month", "day"], ["year", "quarter"]):
        spelling = "{}Q{}" if "quarter" in names else "-".join(["{:0>2}"] * len(names))
        texts = [spelling.format(*(_as_text(part).lstrip("Q") for part in label)) for label in index]
        return read_labels(_pandas().Index(texts))
    varying = [level for level in levels if level.nunique() > 1]
    if len(varying) == 1 and (labels := read_labels(varying[0])).readings:
        return labels
    has_years = any(level.dtype.kind in "iuf" and level.min() >= _YEARS[0] for level in levels)
    return Labels([], has_years or any(labels.readings or labels.may_be_dates for labels in map(read_labels, levels)))


def read_labels(index: Any) -> Labels:
    pandas = _pandas()
    if index.nlevels > 1:
        return _of_levels(index)
    if (isinstance(index, pandas.RangeIndex) and index.name is None) or index.isna().all():
        return Labels([])
    if isinstance(index, pandas.PeriodIndex):
        is_calendar = index.freq.n == 1 and index.freqstr[0] in "YQMW"
        return Labels([_of_timestamps(index.to_timestamp())], frequency=index.freqstr[0] if is_calendar else None)
    if index.dtype.kind == "M":
        return Labels([_of_timestamps(index)])
    if index.dtype.kind == "m":
        any_start = np.datetime64("2001-01-01")
        return Labels([Dates.of(any_start + pandas.TimedeltaIndex(index).to_numpy())._replace(local=None)])
    texts = pandas.Index([None if pandas.isna(label) is True else _as_text(label) for label in index], dtype=object)
    numbers = np.asarray(pandas.to_numeric(texts, errors="coerce"), float)
    if np.count_nonzero(~np.isnan(numbers)) > len(texts.dropna()) / 2:
        return _of_numbers(numbers, texts)
    readings = spellings.of_texts(texts)
    return Labels(readings, not readings and any(_HINT_OF_A_DATE.search(text) for text in texts.dropna()))
