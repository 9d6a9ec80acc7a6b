"""The labels of a pandas axis, read as dates. pandas does the parsing: an object that has labels brings it along."""

import datetime
import re
import sys
import warnings
from typing import Any, NamedTuple

import numpy as np

# Spellings that pandas does not guess.
_FORMATS = ("%YM%m", "%b %Y", "%B %Y", "%b-%y", "%b %y", "%d-%b-%y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y")
_TIME_ZONE = r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|[+-]\d\d:?\d\d)$"
_HINT_OF_A_DATE = re.compile(
    r"(?<!\d)(18|19|20|21)\d\d|\d[./-]\d|(?i:\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))"
)
_YEARS = 1800, 2200
_SPREADSHEET_DAYS = 10_000, 80_000  # from 1927 to 2119


class Labels(NamedTuple):
    """What the labels may mean."""

    readings: list[np.ndarray]  # each with a date for each row, or NaT; 01/02/2007 has two
    may_be_dates: bool = False  # without a reading
    frequency: str | None = None  # the letter of a `PeriodIndex` of years, quarters, months or weeks


def _pandas() -> Any:
    return sys.modules["pandas"]


def _plain(local: Any, universal: Any) -> np.ndarray:
    """Local time names the period. Within a day it would repeat when the clocks go back."""
    days = local.dropna().normalize()
    is_intraday = days.has_duplicates and local.dropna().hour.nunique() > 1
    return (universal if is_intraday else local).to_numpy().astype("datetime64[s]")


def _of_timestamps(index: Any) -> np.ndarray:
    index = _pandas().DatetimeIndex(list(index) if hasattr(index.dtype, "pyarrow_dtype") else index)
    return _plain(index.tz_localize(None), index if index.tz is None else index.tz_convert(None))


def _as_text(label: Any) -> str:
    if isinstance(label, _pandas().Period):
        return label.start_time.isoformat()
    if isinstance(label, _pandas().Interval):
        return _as_text(label.left)
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    text = label.isoformat() if isinstance(label, datetime.date) else str(label).strip()
    quarter = re.fullmatch(r"(\d{4})[ -]?Q([1-4])", text)
    return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}" if quarter else text


def _formats(texts: list[str]) -> list[str]:
    guess = _pandas().tseries.api.guess_datetime_format
    samples = [texts[i] for i in (0, len(texts) // 2, -1)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a guess has not put the day first
        guesses = {guess(text, dayfirst=dayfirst) for text in samples for dayfirst in (False, True)}
    # Nobody writes the year, the day and then the month.
    return ["ISO8601", *sorted(f for f in guesses if f and "%Y" in f and not re.match(r"%Y.?%d", f)), *_FORMATS]


def _parsed(texts: Any, spellings: list[str] | None = None) -> list[np.ndarray]:
    """The distinct readings by those formats that read the most labels, if that is more than half."""
    pandas = _pandas()
    local_texts = texts.str.replace(_TIME_ZONE, r"\1", regex=True)
    readings = []
    for spelling in spellings or _formats(list(local_texts.dropna())):
        local = pandas.to_datetime(local_texts, format=spelling, errors="coerce")
        has_zones = spelling == "ISO8601" and not local_texts.equals(texts)
        universal = pandas.to_datetime(texts, format=spelling, errors="coerce", utc=True) if has_zones else None
        readings.append(_plain(local, local if universal is None else universal.tz_localize(None)))
    most = max(np.count_nonzero(~np.isnat(dates)) for dates in readings)
    best = [dates for dates in readings if np.count_nonzero(~np.isnat(dates)) == most > len(texts.dropna()) / 2]
    return list({dates.tobytes(): dates for dates in best}.values())


def _of_numbers(numbers: np.ndarray, texts: Any) -> Labels:
    """20070115 and 200701 are dates. Years and a spreadsheet's days look like row numbers, so they are not read."""
    known = numbers[~np.isnan(numbers)]

    def lie_in(lowest: float, highest: float) -> bool:
        return bool(((known >= lowest) & (known < highest)).all())

    for unit, spelling in ((100, "%Y%m"), (10_000, "%Y%m%d")):
        if lie_in(_YEARS[0] * unit, _YEARS[1] * unit) and (readings := _parsed(texts, [spelling])):
            return Labels(readings)
    steps = np.diff(numbers)
    is_even = steps.min(initial=1) > 0 and steps.max(initial=0) < 1.3 * steps.min(initial=np.inf)
    is_daily = lie_in(*_SPREADSHEET_DAYS) and steps.min(initial=1) == 1 and np.mean(steps == 1) > 0.5
    is_epoch = lie_in(1e7, np.inf)
    return Labels([], (lie_in(*_YEARS) or lie_in(*_SPREADSHEET_DAYS) or is_epoch) and not (is_even or is_daily))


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
        return Labels([np.datetime64("2001-01-01", "s") + pandas.TimedeltaIndex(index).to_numpy().astype("m8[s]")])
    texts = pandas.Index([None if pandas.isna(label) is True else _as_text(label) for label in index], dtype=object)
    numbers = np.asarray(pandas.to_numeric(texts, errors="coerce"), float)
    if np.count_nonzero(~np.isnan(numbers)) > len(texts.dropna()) / 2:
        return _of_numbers(numbers, texts)
    readings = _parsed(texts)
    return Labels(readings, not readings and any(_HINT_OF_A_DATE.search(text) for text in texts.dropna()))
