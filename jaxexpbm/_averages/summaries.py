"""What was read from a series of averages, in a sentence. A result keeps it as numbers, which pass through `jit`."""

from typing import Any, NamedTuple

import numpy as np

from jaxexpbm._averages.calendars import BUSINESS_DAY, DAY, INTRADAY
from jaxexpbm._averages.timelines import Timeline

# Stored results hold positions in this tuple, so it may only grow at its end.
_ORDERS = ("rows", "dates", INTRADAY, BUSINESS_DAY, DAY, "week", "month", "quarter", "year")
_SECONDS_TO_A_DAY = 86_400
_NO_DATE = np.iinfo(np.int32).min


class Dated(NamedTuple):
    """What the dates said. Each field fits an int32."""

    order: int = 0  # a position in `_ORDERS`
    seconds: int = 0  # to a period within the day
    is_in_years: int = 0  # whether the dates gave the length of a period
    first_day: int = _NO_DATE  # from 1970
    first_second: int = 0  # of that day
    last_day: int = _NO_DATE
    last_second: int = 0

    @classmethod
    def of(cls, line: Timeline, is_known: np.ndarray, is_in_years: bool) -> "Dated":
        seconds = round(line.years * 365 * _SECONDS_TO_A_DAY) if line.years and line.period == INTRADAY else 0
        dated = cls(_ORDERS.index(line.period or "dates"), seconds, is_in_years)
        rows = line.rows[line.has_value(is_known)]
        if line.dates.local is None or not len(rows):
            return dated
        first, last = (divmod(end, _SECONDS_TO_A_DAY) for end in line.dates.local[rows[[0, -1]]].astype(int).tolist())
        return dated._replace(first_day=first[0], first_second=first[1], last_day=last[0], last_second=last[1])

    def _how(self) -> str:
        order = _ORDERS[self.order]
        if order in ("rows", "dates"):
            return f"in the order of their {order}"
        if order != INTRADAY:
            return f"by the {order}"
        unit, size = next(
            pair for pair in (("hour", 3600), ("minute", 60), ("second", 1)) if self.seconds % pair[1] == 0
        )
        return f"by the {unit}" if self.seconds == size else f"by periods of {self.seconds // size} {unit}s"

    def _date(self, day: int, second: int) -> str:
        time = np.datetime64(day * _SECONDS_TO_A_DAY + second, "s")
        return str(time).replace("T", " ") if self.seconds else str(time.astype("M8[D]"))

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
