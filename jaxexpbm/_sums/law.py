"""What each form of the law of y = log R_1 offers to the formulas. Points are [row, point]."""

from typing import NamedTuple, Protocol

from jax import Array


class Part(NamedTuple):
    """A density, a tail or the value of an option, as `value * exp(log_factor)`."""

    value: Array
    log_factor: Array | float
    amplification: Array | float  # from the error of the law to that of `value`
    side: Array | float = -1.0  # of a tail or an option: -1 for the left, 1 for the right


class Bracket(NamedTuple):
    """Where to search for a quantile."""

    lo: Array
    hi: Array
    centre: Array  # where the tail is lost in the error, the search turns this way
    guess: Array
    amplification: Array | float  # from the error of the law to the relative one of the tail


class Law(Protocol):
    @property
    def lo(self) -> Array: ...

    @property
    def hi(self) -> Array: ...

    def density(self, y: Array) -> Part: ...

    def tail(self, y: Array) -> Part:
        """The probability beyond y, on a side of the law's choice."""

    def option(self, y: Array) -> Part:
        """E |exp(Y - y) - 1| beyond y, likewise. The point must lie between the ends."""

    def bracket(self, log_odds: Array) -> Bracket: ...
