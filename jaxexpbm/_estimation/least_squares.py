"""Weighted least squares over a vector of quotes: the problem, and the errors of its solution."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._checks import columns as checks
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import matmul, power_of_two, where
from jaxexpbm._engine.lifting import Lifted
from jaxexpbm._estimation.losses import Loss
from jaxexpbm._estimation.optimise import Minimum, as_value_of
from jaxexpbm._estimation.sample import Sample
from jaxexpbm._estimation.squares import Squares
from jaxexpbm._numerics.special import epsilon, nan_unless
from jaxexpbm._search.status import Status, first_index

RULES = {"quotes": checks.FINITE, "weights": checks.NON_NEGATIVE}
# Chosen by simulation, so that 95% intervals cover at least 90% on normal noise, from 40 quotes on and at any scale.
# A third of the quotes lie within 0.43 deviations.
_FEW_INLIERS = 1 / 3
_ABOVE_NOISE, _CLEAR_OF_NOISE = 0.8, 3.5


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

    Under a robust loss it is that of Huber (1981, section 7.6), with psi the slope of the loss at each residual:

        K^2 sum(psi^2) / (n - p) / mean(psi')^2 * inv(J' W J),        K = 1 + p / n * var(psi') / mean(psi')^2

    Plain squares have psi' = 1. The covariance is finite. It is 0 for a parameter on a bound, and leaves out the null
    directions of J.
    """
    factor = found.expansion.extras.factor
    is_seen = found.is_inside & (factor.sizes > 0)
    directions, _, curvatures, is_null = factor.spectrum(jnp.zeros_like(factor.sizes), is_seen, factor.sizes)
    inverse = matmul(directions * where(is_null, 0, 1 / curvatures)[None], directions.T)
    gram = as_value_of(Squares.gram, matmul(factor.triangle.T, factor.triangle), objective, found.x)
    inverse = rules.with_tangent(_tangent_of_inverse, inverse, gram)

    counts = objective.is_quote & (objective.sample.weights > 0)
    n, p = (flags.sum().astype(gram.dtype) for flags in (counts, found.is_inside))
    pulls = objective.weights_at(found.rows) * objective.sample.mask_padding(found.rows)
    psi_squared = where(counts, pulls**2 / where(counts, objective.sample.weights, 1), 0)
    mean = objective.mean_curvature(found.rows)
    spread = where(counts, objective.curvatures(found.rows) - mean, 0)
    correction = 1 + p / n * (spread**2).sum() / n / mean**2
    null_share = (where(is_null[None], directions * factor.sizes[:, None], 0) ** 2).sum(1)
    is_identified = is_seen & (null_share < epsilon(gram) ** 0.5) & (n > p)
    # The inverse holds one of the two factors mean(psi').
    return inverse * correction**2 * psi_squared.sum() / jnp.maximum(n - p, 1) / mean, is_identified


def is_scale_too_small(found: Minimum, objective: Squares) -> Array:
    """Whether mean(psi') is lost in its own noise, so that Huber's errors would be too small.

    The fit itself pulls about p residuals to 0, where psi' is 1. What is left of the sum must stand out of its noise,
    and far out if few quotes lie within the loss's scale.
    """
    counts = objective.is_quote & (objective.sample.weights > 0)
    n, p, inliers = (
        flags.sum().astype(found.x.dtype) for flags in (counts, found.is_inside, objective.is_inlier(found.rows))
    )
    curvatures = objective.curvatures(found.rows)
    needed = where(inliers - p < _FEW_INLIERS * (n - p), _CLEAR_OF_NOISE, _ABOVE_NOISE).astype(n.dtype)
    return (inliers < n) & (curvatures.sum() - p < needed * jnp.sqrt((curvatures**2).sum()))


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
