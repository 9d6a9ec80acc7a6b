"""Weighted least squares over a vector of quotes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._calls import checks, records
from jaxexpbm._engine.forms import where
from jaxexpbm._fitting.optimise import Minimum, minimise
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._numerics.special import epsilon, nan_unless

RULES = {"quotes": checks.NON_NEGATIVE, "weights": checks.NON_NEGATIVE}


class Calibration(NamedTuple):
    """The outcome of a fit to quotes. `print` shows it as a table.

    Attributes:
        params: The fitted parameters, in the structure of the starting ones.
        residuals: Model minus quote, for each row, without weights.
        converged: Whether no step could lower the sum of squares further. It is False on a plateau, where
            the prices no longer respond to a parameter.
        steps: The number of Gauss-Newton steps taken.
    """

    params: Any
    residuals: Array
    converged: Array
    steps: Array

    def __str__(self) -> str:
        if not records.is_single(self):
            return repr(self)
        rows: dict[str, list] = {}
        for path, leaf in jax.tree.leaves_with_path(self.params):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "params"
            rows |= {f"{name}{list(index) or ''}": [value] for index, value in np.ndenumerate(leaf)}
        misses = abs(np.asarray(self.residuals))
        misses = misses[~np.isnan(misses)]
        sizes = (
            f"root mean square {np.sqrt(np.mean(misses**2)):.3g}, largest {misses.max():.3g}" if misses.size else "NaN"
        )
        table = records.table(("parameter", "estimate"), rows)
        return f"Calibration: {records.status(self)}\n{table}\nResiduals of {misses.size} quotes: {sizes}"


def weigh(quotes: Array, weights: Array, priced: Array) -> tuple[Array, Array, Sample]:
    """The valid rows, their quotes, and weights that make the sum of squares of size 1: NaN if a bad row counts."""
    valid = checks.valid_rows({"quotes": quotes, "weights": weights}, RULES) & priced
    all_valid = (valid | (weights == 0)).all()
    targets = where(valid, quotes, 0)
    weights = where(valid, weights, 0)
    return valid, targets, Sample(weights / lax.stop_gradient(nan_unless(all_valid, (weights * targets**2).sum())))


def _on_plateau(arguments: Callable[[Array], Array], found: Minimum, quotes: Array) -> Array:
    """Whether the gradient vanishes only because prices have ceased to respond, as they do at a tiny volatility."""
    x, value, curvature = lax.stop_gradient((found.x, found.value, found.curvature))
    least = epsilon(x) ** 1.5 / (1 + (x**2).sum())
    nothing_moves = jnp.trace(curvature) <= least
    # A parameter that the model ignores, or that serves only rows of weight 0, is no sign of a plateau.
    in_arguments = jax.jacfwd(arguments)(x)
    moves_a_price = (found.slopes**2 > least * (quotes**2).sum()).any(0)
    is_numb = (jnp.isfinite(in_arguments) & (in_arguments != 0)).any(0) & ~moves_a_price
    return nothing_moves | (is_numb.any() & (value > epsilon(x)))


def fit_book(
    evaluate: Callable[[Array], list[Array]],
    repaired: Callable[[Array, Sample, Array], Array] | None,
    max_steps: int,
    start: Array,
    quotes: Array,
    weights: Array,
    priced: Array,
) -> Calibration:
    """The best x, as a vector.

    Args:
        evaluate: From x to the prices, and to the pricer's arguments end to end.
        repaired: From x, the sample and the valid rows to prices whose other rows spoil no gradient. None if the
            result will not be differentiated.
        max_steps: Of the search.
        start: The first x.
        quotes: One for each row.
        weights: Likewise.
        priced: Whether each row has a price at the start.
    """
    valid, targets, sample = weigh(quotes, weights, priced)

    def residuals(x: Array) -> Array:
        return (evaluate(x)[0] if repaired is None else repaired(x, sample, valid)) - targets

    found = minimise(residuals, start, sample, least_squares=True, max_steps=max_steps)
    converged = found.converged & ~_on_plateau(lambda x: evaluate(x)[1], found, targets)
    misses = found.rows + (targets - quotes) if repaired is None else evaluate(found.x)[0] - quotes
    return Calibration(found.x, misses, converged, found.steps)
