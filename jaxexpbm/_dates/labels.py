"""The labels of an axis, read as dates. pandas does the parsing: an object that has labels brings it along."""

import datetime
import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# Spellings that pandas does not guess, with a space for any separator.
_DAYS = ("%d %b %y", "%d %m %y", "%m %d %y", "%y %m %d")
_MONTHS = ("%YM%m", "%b %Y", "%B %Y", "%m %Y", "%b %y", "%B %y")
_TIMES = {1: " %H:%M", 2: " %H:%M:%S"}  # by the number of colons
_TIME_ZONE = r"^(.*:\d\d(?:\.\d+)?) ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?)$"
_LATEST_YEAR = 2050  # that two digits may stand for
_EVEN = 1.3  # the ratio up to which steps are those of one period, as 28 and 31 days are

PARSE = "Parse them first, with pd.to_datetime(averages.index, format=...)"
BY_POSITION = "If the rows are consecutive periods, oldest first, pass averages.to_numpy() and a horizon."


class Dates(NamedTuple):
    """One reading of the labels, with NaT for a label that is no date."""

    times: np.ndarray  # which order and space the rows
    local: np.ndarray | None  # as the user wrote them; None for durations
    frequency: str | None = None  # the letter of a `PeriodIndex` of years, quarters, months or weeks
    has_year: bool = True

    @classmethod
    def of(cls, local: Any, offsets: Any = 0) -> "Dates":
        """Local time names a day or a month. Within a day it repeats when the clocks go back, so there UTC serves."""
        local = np.asarray(local).astype("M8[us]")
        known = local[~np.isnat(local)]
        days = known.astype("M8[D]")
        is_intraday = len(np.unique(days)) < len(days) and len(np.unique((known - days).astype("m8[h]"))) > 1
        return cls((local - offsets).astype("M8[us]") if is_intraday else local, local)


def _pandas() -> Any:
    return sys.modules["pandas"]


def _keeps_order(times: np.ndarray) -> bool:
    steps = np.diff(times[~np.isnat(times)]).astype(np.int64)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _parse(texts: Any, spelling: str) -> np.ndarray:
    dates = _pandas().to_datetime(texts, format=spelling, errors="coerce").to_numpy().astype("M8[us]")
    return _with_centuries(dates) if "%y" in spelling and not np.isnat(dates).all() else dates


def _with_centuries(dates: np.ndarray) -> np.ndarray:
    """For years of two digits, which pandas puts between 1969 and 2068 whatever their order.

    A new century begins wherever that keeps the rows in order. If it does not, the years span as short a time as they
    can. Either way the last year is the latest that is not beyond `_LATEST_YEAR`.
    """
    is_date = ~np.isnat(dates)
    months = dates[is_date].astype("M8[M]")
    parsed = months.astype("M8[Y]").astype(int) + 1970

    def in_years(years: np.ndarray) -> np.ndarray:
        years = years + (_LATEST_YEAR - years.max()) // 100 * 100
        moved = dates.copy()
        moved[is_date] = months + (12 * (years - parsed)).astype("m8[M]") + (dates[is_date] - months)
        return moved

    along_the_rows = in_years(np.unwrap(parsed, period=100))
    present = np.unique(parsed)
    first = present[np.argmax((present - np.roll(present, 1)) % 100)]
    return along_the_rows if _keeps_order(along_the_rows) else in_years(first + (parsed - first) % 100)


def _guessed(samples: list[str]) -> list[str]:
    guess = _pandas().tseries.api.guess_datetime_format
    with warnings.catch_warnings(action="ignore"):  # that a guess has not put the day first
        guesses = {guess(text, dayfirst=dayfirst) for text in samples for dayfirst in (False, True)}
    # Nobody writes the year, the day and then the month. Zones have been split off, so one here is in a stray label.
    return sorted(f for f in guesses if f and "%Y" in f and not re.match(r"%Y.?%d", f) and "%z" not in f.lower())


def _of_quarters(texts: Any, pattern: str) -> Dates:
    """The pattern has a group for the year, and one for the quarter."""
    year, quarter = texts.str.extract(pattern).astype(float).to_numpy().T
    months = 12 * (year - 1970) + 3 * (quarter - 1)
    return Dates.of(
        np.where(np.isnan(months), np.datetime64("NaT", "M"), np.nan_to_num(months).astype(int).astype("M8[M]"))
    )


def _of_texts(texts: Any) -> Iterator[Dates]:
    zone = texts.str.extract(_TIME_ZONE)
    minutes = np.where(zone[1] == "-", -1, 1) * (zone[[2, 3]].astype(float).fillna(0).to_numpy() @ [60, 1])
    texts, offsets = zone[0].fillna(texts), minutes.astype(int).astype("m8[m]")
    samples = texts[texts != ""].iloc[[0, np.count_nonzero(texts) // 2, -1]].tolist()
    for spelling in ("ISO8601", *_guessed(samples)):
        yield Dates.of(_parse(texts, spelling), offsets)
    yield _of_quarters(texts, r"^(\d{4})[ -]?Q([1-4])$")
    fiscal = texts.str.extract(r"^(\d{4})[-/](\d\d|\d{4})$").astype(float)  # as 2011-12
    yield Dates.of(_parse(texts.str[:4].where((fiscal[1] - fiscal[0]) % 100 == 1), "%Y"))

    spaced = texts.str.replace(r"[-/., ]+", " ", regex=True)
    for spelling in (*(day + _TIMES.get(samples[1].count(":"), "") for day in _DAYS), *_MONTHS):
        yield Dates.of(_parse(spaced, spelling), offsets)
    # Jan 01 to Jan 31 must not pass for years.
    for month in ("%b", "%B"):
        yield Dates.of(_parse(spaced + " 2000", f"{month} %d %Y"))._replace(has_year=False)


def _of_numbers(texts: Any) -> Iterator[Dates]:
    """20100415 is a day, and 201004 a month or a quarter. Other numbers look like those of rows."""
    for digits, spelling in ((4, "%Y%m%d"), (2, "%Y%m")):
        yield Dates.of(_parse(texts.where(texts.str.fullmatch(rf"(18|19|20|21)\d{{{2 + digits}}}")), spelling))
    yield _of_quarters(texts, r"^((?:18|19|20|21)\d\d)0([1-4])$")


def _as_text(label: Any) -> str:
    pandas = _pandas()
    if isinstance(label, (pandas.Period, pandas.Interval)):
        return _as_text(label.left if isinstance(label, pandas.Interval) else label.start_time)
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    if pandas.isna(label) is True:
        return ""
    return label.isoformat() if isinstance(label, datetime.date) else str(label).strip()


def _as_texts(index: Any) -> Any:
    return _pandas().Series([_as_text(label) for label in index], dtype=object)


def _one_level(index: Any) -> Any:
    """Of a `MultiIndex`: the year, the month or the quarter, and perhaps the day; or else one level that varies."""
    names = [str(name).lower() for name in index.names]
    if names in (["year", "month"], ["year", "month", "day"], ["year", "quarter"]):
        spelling = "{}Q{}" if "quarter" in names else "-".join(["{:0>2}"] * len(names))
        return _pandas().Index([spelling.format(*(_as_text(part).lstrip("Q") for part in label)) for label in index])
    varying = [level for level in map(index.get_level_values, range(index.nlevels)) if level.nunique() > 1]
    return varying[0] if len(varying) == 1 else index


def readings_of(index: Any) -> list[Dates]:
    """Those that make dates of the most labels, and of more than half. If some keep the rows in order, those alone."""
    pandas, index = _pandas(), _one_level(index)
    if index.nlevels > 1 or index.isna().all() or (index.dtype.kind in "iuf" and not index.max() >= 180_001):
        return []
    if isinstance(index, pandas.PeriodIndex):
        is_calendar = index.freq.n == 1 and index.freqstr[0] in "YQMW"
        return [Dates.of(index.to_timestamp())._replace(frequency=index.freqstr[0] if is_calendar else None)]
    if index.dtype.kind == "M":
        index = pandas.DatetimeIndex(list(index) if hasattr(index.dtype, "pyarrow_dtype") else index)
        local, universal = index.tz_localize(None), index if index.tz is None else index.tz_convert(None)
        return [Dates.of(local, (local - universal).to_numpy())]
    if index.dtype.kind == "m":
        return [Dates.of(np.datetime64("2001-01-01") + pandas.TimedeltaIndex(index).to_numpy())._replace(local=None)]
    texts = _as_texts(index)
    if not (written := np.count_nonzero(texts)):
        return []
    are_numbers = pandas.to_numeric(texts, errors="coerce").count() > written / 2
    readings = list(_of_numbers(texts) if are_numbers else _of_texts(texts))
    counts = [np.count_nonzero(~np.isnat(dates.times)) for dates in readings]
    best = [dates for dates, count in zip(readings, counts, strict=True) if count == max(counts) > written / 2]
    distinct = list({dates.times.tobytes(): dates for dates in best}.values())
    return [dates for dates in distinct if _keeps_order(dates.times)] or distinct


def check_positions(index: Any, is_known: np.ndarray) -> None:
    """For labels that are no dates. Raises unless they rise in even steps; an empty footer does not count."""
    level = _one_level(index)
    if level.nlevels == 1:
        given = level if level.dtype.kind in "iuf" else _as_texts(level)
        numbers = np.asarray(_pandas().to_numeric(given, errors="coerce").astype(float))
        steps = np.diff(numbers[: 1 + np.flatnonzero(is_known | ~np.isnan(numbers)).max(initial=-1)])
        if level.isna().all() or (
            steps.min(initial=1) > 0 and steps.max(initial=0) < _EVEN * steps.min(initial=np.inf)
        ):
            return
    raise ValueError(
        f"The labels of averages, from {index[0]!r} to {index[-1]!r}, are neither dates that can be read with "
        f"certainty nor numbers that rise in even steps. {PARSE}; or sort them, and reindex with NaN for any gap. "
        f"{BY_POSITION}"
    )
