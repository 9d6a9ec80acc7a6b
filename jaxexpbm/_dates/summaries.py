"""What was read from a series of averages, in a sentence. A result keeps it as numbers, which pass through `jit`."""

from typing import Any, NamedTuple

import numpy as np

from jaxexpbm._dates.calendars import BUSINESS_DAY, DAY, FIXED
from jaxexpbm._dates.timelines import Timeline

# Stored results hold positions in this tuple, so it may only grow at its end.
_ORDERS = ("rows", "dates", FIXED, BUSINESS_DAY, DAY, "week", "month", "quarter", "year")
_SECONDS_TO_A_DAY = 86_400
_NO_DATE = np.iinfo(np.int32).min


class Dated(NamedTuple):
    """What the dates said. Each field fits an int32."""

    order: int = 0  # a position in `_ORDERS`
    seconds: int = 0  # to a period of even steps
    is_in_years: int = 0  # whether the dates gave the length of a period
    first_day: int = _NO_DATE  # from 1970
    first_second: int = 0  # of that day
    last_day: int = _NO_DATE
    last_second: int = 0
    microseconds: int = 0  # to that period, beyond its seconds

    @classmethod
    def of(cls, line: Timeline, is_known: np.ndarray, is_in_years: bool) -> "Dated":
        length = line.years * 365 * _SECONDS_TO_A_DAY if line.years and line.period == FIXED else 0
        seconds, microseconds = divmod(round(length * 10**6), 10**6)
        dated = cls(_ORDERS.index(line.period or "dates"), seconds, is_in_years, microseconds=microseconds)
        rows = line.rows[line.has_value(is_known)]
        if line.dates.local is None or not len(rows):
            return dated
        ends = line.dates.local[rows[[0, -1]]].astype("M8[s]").astype(np.int64).tolist()
        first, last = (divmod(end, _SECONDS_TO_A_DAY) for end in ends)
        return dated._replace(first_day=first[0], first_second=first[1], last_day=last[0], last_second=last[1])

    def _how(self) -> str:
        order = _ORDERS[self.order]
        if order in ("rows", "dates"):
            return f"in the order of their {order}"
        if order != FIXED:
            return f"by the {order}"
        if self.microseconds:
            return f"by periods of {self.seconds + self.microseconds / 10**6:g} seconds"
        units = ("day", _SECONDS_TO_A_DAY), ("hour", 3600), ("minute", 60), ("second", 1)
        unit, size = next((unit, size) for unit, size in units if self.seconds % size == 0)
        return f"by the {unit}" if self.seconds == size else f"by periods of {self.seconds // size} {unit}s"

    def _date(self, day: int, second: int) -> str:
        time = np.datetime64(day * _SECONDS_TO_A_DAY + second, "s")
        return (
            str(time).replace("T", " ")
            if self.seconds % _SECONDS_TO_A_DAY or self.microseconds
            else str(time.astype("M8[D]"))
        )

    def sentence(self, known: int, missing: int) -> str:
        span = ""
        if self.first_day != _NO_DATE:
            first, last = self._date(self.first_day, self.first_second), self._date(self.last_day, self.last_second)
            span = f", from {first} to {last}"
        periods = "period" if missing == 1 else "periods"
        return f"Read {known} averages {self._how()}{span}, with {missing} missing {periods}."


def describe(dated: np.ndarray, known: Any, missing: Any, shortest: Any, longest: Any) -> str:
    """`dated` holds the fields of a `Dated`, and the last two are lengths of periods."""
    fields = Dated(*map(int, dated))
    length = f"{shortest:.6g}" if shortest == longest else f"{shortest:.6g} to {longest:.6g}"
    unit = " in years" if fields.is_in_years else ""
    return f"{fields.sentence(int(known), int(missing))} The length of a period is {length}{unit}."
