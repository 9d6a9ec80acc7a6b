"""Every way in which a column of text can be read as dates. `dates.py` chooses among them."""

import re
import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

# Spellings that pandas does not guess, with a space for any separator. The likelier come first.
_DAYS = ("%d %b %y", "%d %m %y", "%m %d %y", "%y %m %d")
_MONTHS = ("%YM%m", "%b %Y", "%B %Y", "%m %Y", "%b %y", "%B %y")
_WITHOUT_YEAR = ("%b %d", "%B %d")
_TIMES = {0: "", 1: " %H:%M", 2: " %H:%M:%S"}  # by the number of colons
_TIME_ZONE = re.compile(r"(.*:\d\d(?:\.\d+)?) ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?)")
_QUARTER = re.compile(r"(\d{4})[ -]?Q([1-4])")
_FISCAL_YEAR = re.compile(r"(\d{4})[-/](\d\d|\d{4})")
_LATEST_YEAR = 2050  # that two digits may stand for
_ANY_LEAP_YEAR = 2000


class Dates(NamedTuple):
    """One reading of the labels, with NaT for a label that is no date."""

    times: np.ndarray  # which order and space the rows
    local: np.ndarray | None  # as the user wrote them; None for durations
    doubt: str | None = None

    @classmethod
    def of(cls, local: np.ndarray, offsets: Any = 0) -> "Dates":
        """Local time names a day or a month. Within a day it repeats when the clocks go back, so there UTC serves."""
        local = local.astype("M8[s]")
        known = local[~np.isnat(local)]
        days = known.astype("M8[D]")
        is_intraday = len(np.unique(days)) < len(days) and len(np.unique((known - days).astype("m8[h]"))) > 1
        return cls((local - offsets).astype("M8[s]") if is_intraday else local, local)

    @property
    def dated_rows(self) -> int:
        return int(np.count_nonzero(~np.isnat(self.times)))


def keeps_order(times: np.ndarray) -> bool:
    """Whether the dates rise from row to row, or fall."""
    steps = np.diff(times[~np.isnat(times)]).astype(int)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _parse(texts: list[str], spelling: str) -> np.ndarray:
    return sys.modules["pandas"].to_datetime(texts, format=spelling, errors="coerce").to_numpy().astype("M8[s]")


def _with_centuries(dates: np.ndarray) -> np.ndarray:
    """For years of two digits, which pandas puts between 1969 and 2068 whatever their order.

    A new century begins wherever that keeps the rows in order. If it does not, the years span as short a time as they
    can. Either way the last year is the latest that is not beyond `_LATEST_YEAR`.
    """
    is_date = ~np.isnat(dates)
    if not is_date.any():
        return dates
    months = dates[is_date].astype("M8[M]")
    parsed = months.astype("M8[Y]").astype(int) + 1970

    def in_years(years: np.ndarray) -> np.ndarray:
        years = years + (_LATEST_YEAR - years.max()) // 100 * 100
        moved = dates.copy()
        moved[is_date] = months + (12 * (years - parsed)).astype("m8[M]") + (dates[is_date] - months)
        return moved

    along_the_rows = in_years(np.unwrap(parsed, period=100))
    present = np.unique(parsed)
    after_longest_gap = present[np.argmax((present - np.roll(present, 1)) % 100)]
    shortest = in_years(after_longest_gap + (parsed - after_longest_gap) % 100)
    return along_the_rows if keeps_order(along_the_rows) else shortest


def _split_zone(text: str) -> tuple[str, int]:
    """The local time, and the minutes by which it is ahead of UTC."""
    if not (match := _TIME_ZONE.fullmatch(text)):
        return text, 0
    local, sign, hours, minutes = match.groups("0")
    return local, (-1 if sign == "-" else 1) * (60 * int(hours) + int(minutes))


def _first_month(year: str, quarter: str) -> str:
    return f"{year}-{3 * int(quarter) - 2:02}"


def _fiscal_year(text: str) -> str:
    """The first year of one such as 2011-12 or 2011/2012; or nothing."""
    match = _FISCAL_YEAR.fullmatch(text)
    return match[1] if match and str(int(match[1]) + 1).endswith(match[2]) else ""


def _guessed(samples: list[str]) -> list[str]:
    guess = sys.modules["pandas"].tseries.api.guess_datetime_format
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a guess has not put the day first
        guesses = {guess(text, dayfirst=dayfirst) for text in samples for dayfirst in (False, True)}
    # Nobody writes the year, the day and then the month. Zones have been split off, so one here is in a stray label.
    return sorted(f for f in guesses if f and "%Y" in f and not re.match(r"%Y.?%d", f) and "%z" not in f.lower())


def _in_every_spelling(texts: list[str], offsets: np.ndarray) -> Iterator[Dates]:
    written = [text for text in texts if text]
    samples = [written[i] for i in (0, len(written) // 2, -1)]
    yield Dates.of(_parse([_fiscal_year(text) for text in texts], "%Y"))
    for spelling in ("ISO8601", *_guessed(samples)):
        yield Dates.of(_parse(texts, spelling), offsets)

    spaced = [re.sub(r"[-/., ]+", " ", text) for text in texts]
    time = _TIMES.get(samples[1].count(":"), "")
    for spelling in (*(day + time for day in _DAYS), *_MONTHS):
        dates = _parse(spaced, spelling)
        yield Dates.of(_with_centuries(dates) if "%y" in spelling else dates, offsets)
    doubt = f"The labels seem to have no year, so {_ANY_LEAP_YEAR} is assumed. Parse them with pd.to_datetime."
    for spelling in _WITHOUT_YEAR:
        yield Dates.of(_parse([f"{text} {_ANY_LEAP_YEAR}" for text in spaced], f"{spelling} %Y"))._replace(doubt=doubt)


def _best(readings: list[Dates], labels: int) -> list[Dates]:
    """The distinct readings that make dates of the most labels, if that is more than half of them."""
    most = max(reading.dated_rows for reading in readings)
    distinct: dict[bytes, Dates] = {}
    for reading in readings:
        if reading.dated_rows == most > labels / 2:
            distinct.setdefault(reading.times.tobytes(), reading)
    return list(distinct.values())


def of_texts(labels: Any) -> list[Dates]:
    """For a pandas index of text, with None for an empty label."""
    texts, minutes = zip(*(_split_zone(text) for text in labels.fillna("")), strict=True)
    if not any(texts):
        return []
    plain = [_first_month(*match.groups()) if (match := _QUARTER.fullmatch(text)) else text for text in texts]
    return _best(list(_in_every_spelling(plain, np.array(minutes, "m8[m]"))), len(labels.dropna()))


def of_digits(labels: Any, after_year: int) -> list[Dates]:
    """For a year and so many more digits. 201004 is a month or a quarter, and 20100415 a day."""
    texts = list(labels.fillna(""))
    if after_year == 4:
        return _best([Dates.of(_parse(texts, "%Y%m%d"))], len(labels.dropna()))
    quarters = [_first_month(*match.groups()) if (match := re.fullmatch(r"(\d{4})0([1-4])", t)) else "" for t in texts]
    return _best([Dates.of(_parse(texts, "%Y%m")), Dates.of(_parse(quarters, "%Y-%m"))], len(labels.dropna()))
