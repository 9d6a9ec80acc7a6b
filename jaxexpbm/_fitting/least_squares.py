"""Weighted least squares over a vector of quotes: the problem, and the errors of its solution."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._checks import columns as checks
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.lifting import Lifted
from jaxexpbm._fitting.losses import Loss
from jaxexpbm._fitting.optimise import Minimum, as_value_of
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._fitting.squares import Squares
from jaxexpbm._numerics.special import epsilon, nan_unless, power_of_two
from jaxexpbm._search.status import Status, first_index

RULES = {"quotes": checks.FINITE, "weights": checks.NON_NEGATIVE}


def valid_quotes(quotes: Array, weights: Array, priced: Array) -> tuple[Array, Array, Array]:
    """The valid rows, whether all the others have weight 0, and the first that does not."""
    valid = checks.valid_rows({"quotes": quotes, "weights": weights}, RULES) & priced
    is_bad = ~valid & (weights != 0)
    return valid, ~is_bad.any() & (weights != 0).any(), first_index(is_bad)


def sum_of_squares(
    formula: Lifted,
    numbers: list,
    quotes: Array,
    weights: Array,
    valid: Array,
    unit: Array,
    *,
    reverse: bool = False,
    penalties: int = 0,
    loss: Loss | None = None,
    loss_scale: Array | float = 1.0,
) -> Squares:
    """The objective for finite quotes, scaled to a size of 1. It is NaN unless the data are `valid`."""
    quoted = len(quotes)
    quote_unit = power_of_two(where(weights > 0, abs(quotes), 0).max())
    weight_unit = power_of_two(weights.max())
    quotes, weights = quotes / quote_unit, weights / weight_unit
    size = where(weights > 0, weights * quotes**2, 0).sum()
    size = lax.stop_gradient(nan_unless(valid, where(size > 0, size, weights.sum())))
    weights = jnp.concatenate([weights, jnp.full(penalties, 1 / weight_unit)]) / size
    norm = quote_unit * jnp.sqrt(weight_unit * size)
    quotes, loss_scale = jnp.pad(quotes, (0, penalties)), jnp.asarray(loss_scale, quotes.dtype)
    return Squares(formula, reverse, numbers, Sample(weights), unit, loss, quoted, quotes, quote_unit, norm, loss_scale)


def _tangent_of_inverse(inverse: Array, _: Sequence[Array], tangents: rules.Tangents) -> Array:
    [tangent] = tangents
    return jnp.zeros_like(inverse) if tangent is None else -matmul(inverse, matmul(tangent, inverse))


def covariance_at(found: Minimum, objective: Squares) -> tuple[Array, Array]:
    """The covariance of x, and for each parameter whether the quotes identify it.

    The covariance is finite. It is 0 for a parameter on a bound, and leaves out the null directions of J.
    """
    factor = found.expansion.extras.factor
    is_seen = found.is_inside & (factor.sizes > 0)
    directions, _, curvatures, is_null = factor.spectrum(jnp.zeros_like(factor.sizes), is_seen, factor.sizes)
    inverse = matmul(directions * where(is_null, 0, 1 / curvatures)[None], directions.T)
    gram = as_value_of(Squares.gram, matmul(factor.triangle.T, factor.triangle), objective, found.x)
    inverse = rules.with_tangent(_tangent_of_inverse, inverse, gram)

    weights = where(objective.is_quote, objective.weights_at(found.rows), 0)
    squares = (weights * objective.sample.mask_padding(found.rows) ** 2).sum()
    freedom = ((weights > 0).sum() - found.is_inside.sum()).astype(squares.dtype)
    null_share = (where(is_null[None], directions * factor.sizes[:, None], 0) ** 2).sum(1)
    is_identified = is_seen & (null_share < epsilon(squares) ** 0.5) & (freedom > 0)
    return inverse * squares / jnp.maximum(freedom, 1), is_identified


def errors(found: Minimum, covariance: Array, is_free: Array, is_identified: Array, unit: Array) -> tuple[Array, Array]:
    """The standard errors and the covariance that a user sees, from the covariance of the parameters over `unit`."""
    is_free &= found.status != Status.BAD_DATA.value
    is_known = is_free & is_identified & found.converged
    variances = jnp.diagonal(covariance)
    # The root has no derivative at a perfect fit.
    stderr = unit * where(variances > 0, jnp.sqrt(where(variances > 0, variances, 1)), 0)
    covariance = where(is_known[:, None] & is_known[None], covariance * unit[:, None] * unit[None], jnp.inf)
    return (
        where(is_free, where(is_known, stderr, jnp.inf), jnp.nan),
        where(is_free[:, None] & is_free[None], covariance, jnp.nan),
    )
