"""Weighted least squares over a vector of quotes."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax

from jaxexpbm._calls import records
from jaxexpbm._checks import columns as checks
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.lifting import Lifted
from jaxexpbm._fitting.objectives import Squares
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._numerics.special import nan_unless, power_of_two

RULES = {"quotes": checks.FINITE, "weights": checks.NON_NEGATIVE}


class Calibration(NamedTuple):
    """The outcome of a fit to quotes. `print` shows it as a table.

    Attributes:
        params: The fitted parameters, in the structure of the starting ones.
        residuals: Model minus quote, for each row, without weights.
        converged: Whether no step could lower the sum of squares further. It is False at a saddle, and on a
            plateau, where the prices no longer respond to a parameter.
        steps: The number of steps taken.
    """

    params: Any
    residuals: Array
    converged: Array
    steps: Array

    def __str__(self) -> str:
        if not records.is_single(self):
            return repr(self)
        misses = abs(np.asarray(self.residuals))
        misses = misses[~np.isnan(misses)]
        sizes = (
            f"root mean square {np.sqrt(np.mean(misses**2)):.3g}, largest {misses.max():.3g}" if misses.size else "NaN"
        )
        table = records.table(("parameter", "estimate"), records.entries(self.params))
        return f"Calibration: {records.status(self)}\n{table}\nResiduals of {misses.size} quotes: {sizes}"


def valid_quotes(quotes: Array, weights: Array, priced: Array) -> tuple[Array, Array]:
    """The valid rows, and whether all the others have weight 0."""
    valid = checks.valid_rows({"quotes": quotes, "weights": weights}, RULES) & priced
    return valid, (valid | (weights == 0)).all() & (weights != 0).any()


def sum_of_squares(
    formula: Lifted, numbers: list, quotes: Array, weights: Array, valid: Array, unit: Array, reverse: bool = False
) -> Squares:
    """The objective for finite quotes, scaled to a size of 1. It is NaN unless the data are `valid`."""
    quote_unit = power_of_two(where(weights > 0, abs(quotes), 0).max())
    quotes = quotes / quote_unit
    weights = weights / power_of_two(weights.max())
    size = where(weights > 0, weights * quotes**2, 0).sum()
    size = lax.stop_gradient(nan_unless(valid, where(size > 0, size, weights.sum())))
    return Squares(formula, reverse, numbers, Sample(weights / size), unit, quotes, quote_unit)
