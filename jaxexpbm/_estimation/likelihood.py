"""Maximum likelihood in any parametrisation: from a log-density to estimates with standard errors."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import matmul, power_of_two, where
from jaxexpbm._engine.lifting import Lifted, hoist
from jaxexpbm._estimation.jacobians import with_jacobian
from jaxexpbm._estimation.messages import Caveat
from jaxexpbm._estimation.objectives import Likelihood
from jaxexpbm._estimation.optimise import Minimum, Problem, as_value_of, minimise
from jaxexpbm._estimation.results import FitResult
from jaxexpbm._estimation.sample import Sample
from jaxexpbm._numerics.domain import NARROW
from jaxexpbm._numerics.special import by_type, epsilon, nan_unless
from jaxexpbm._search.quadratics import restricted, scale_of
from jaxexpbm._search.state import Limits
from jaxexpbm._search.status import NOBODY, Status, first_index, first_that_holds

# For the ready-made fits, whose coordinates are of scale 1.
_LIMITS = Limits(None, np.int32(100), longest_step=4.0)


def mean_likelihood(
    formula: Lifted, numbers: list, sample: Sample, valid: Array, unit: Array, reverse: bool = False
) -> Likelihood:
    """The objective for weights that are counts. It is NaN unless the data are `valid`."""
    count = sample.over_shards(nan_unless(valid, sample.weights.sum()))
    return Likelihood(formula, reverse, numbers, Sample(sample.weights / count, sample.axis_name), unit, count)


def covariance_at(found: Minimum, objective: Likelihood, robust: Array | bool) -> Array:
    """The covariance of x, with the parameters on bounds taken as fixed. The robust one is White's (1982) sandwich."""
    hessian = as_value_of(Likelihood.hessian, found.expansion.extras.hessian, objective, found.x)
    information = restricted(hessian, found.is_inside)
    scale = scale_of(jnp.sqrt(abs(jnp.diagonal(information))))
    scales = scale[:, None] * scale[None]
    covariance = jnp.linalg.inv(information * scales) * scales
    if robust is not False:
        known = found.expansion.extras.spread
        spread = (
            objective.spread(found.x) if known is None else as_value_of(Likelihood.spread, known, objective, found.x)
        )
        covariance = where(
            robust, matmul(covariance, matmul(restricted(spread, found.is_inside), covariance)), covariance
        )
    return covariance / objective.count


def summarise(
    found: Minimum,
    objective: Likelihood,
    estimates: Array,
    covariance: Array,
    unit: Array,
    estimated: Array | int,
    robust: Array | bool,
) -> FitResult:
    """A result that holds vectors. `covariance` is that of the estimates over their `unit`, so it does not overflow."""
    unknown = where(jnp.isnan(estimates).any(), jnp.nan, jnp.inf).astype(estimates.dtype)
    # At a maximum the scores sum to 0, so with no more terms than parameters their spread is singular.
    terms = objective.sample.over_shards((objective.sample.weights > 0).sum())
    has_few_terms = robust & found.converged & (terms <= found.is_inside.sum())
    covariance = where(found.converged & found.is_regular & ~has_few_terms, (covariance + covariance.T) / 2, unknown)
    covariance = where(found.is_inside[:, None] & found.is_inside[None], covariance, jnp.nan)
    stderr = where(found.is_inside, unit * jnp.sqrt(where(found.is_inside, jnp.diagonal(covariance), 1)), jnp.nan)
    covariance = covariance * unit[:, None] * unit[None]
    loglik = objective.reported(found.value)
    return FitResult(estimates, stderr, covariance, loglik, found.converged, found.steps)._replace(
        status=found.status,
        nobs=objective.count,
        _culprit=found.culprit,
        _caveat=first_that_holds((has_few_terms, Caveat.FEW_TERMS), otherwise=Caveat.NONE),
        _estimated=jnp.asarray(estimated, loglik.dtype),
    )


def maximise(
    log_density: Callable[..., Array],
    decode: Callable[[Array], dict[str, Array]],
    coordinates: list[str],
    sample: Sample,
    bad_row: Array,
    *,
    robust: Array,
    is_enough: Array | bool = True,
) -> FitResult:
    """Maximise the weighted sum of `log_density(**decode(theta))`, from theta = 0.

    `decode` should make theta unconstrained and of scale 1, with the likelihood's ridges along its axes. `coordinates`
    names the parameter that each entry of theta stands for. The result is NaN if there is a `bad_row`, or if the data
    are not enough.
    """
    valid = (bad_row == NOBODY) & is_enough
    ones = jnp.ones(len(coordinates), sample.weights.dtype)
    start = 0 * ones * sample.over_shards(nan_unless(valid, sample.weights.sum()))
    objective = mean_likelihood(*hoist(lambda theta: log_density(**decode(theta)), start), sample, valid, ones)
    found = minimise(Problem(objective, start, _LIMITS, bad_row))
    # In coordinates of scale 1, a curvature below the rounding of the density is no curvature.
    is_flat = jnp.diagonal(found.expansion.extras.hessian) <= by_type(ones, float64=3e-17, float32=7e-8)
    found = found.failing(found.converged & is_flat.any(), Status.NO_FINITE_OPTIMUM, first_index(is_flat))

    has_no_value = (found.status == Status.BAD_DATA.value) & jnp.isfinite(objective.count)
    found = found.failing(has_no_value, Status.OUT_OF_RANGE, NOBODY)

    names = sorted(coordinates)
    is_bad_data = found.status == Status.BAD_DATA.value
    by_name = [(found.culprit == i, names.index(name)) for i, name in enumerate(coordinates)]
    # Over several shards, the index of a row would be that within one.
    row = found.culprit if sample.axis_name is None else NOBODY
    found = found._replace(culprit=first_that_holds((is_bad_data, row), *by_name, otherwise=NOBODY))

    estimates, jacobian = with_jacobian(lambda theta: jnp.stack([decode(theta)[name] for name in names]), found.x)
    unit = power_of_two(abs(jacobian).max(1))
    jacobian = jacobian / unit[:, None]
    covariance = matmul(jacobian, matmul(covariance_at(found, objective, robust), jacobian.T))
    result = summarise(found, objective, estimates, covariance, unit, len(names), robust)
    params, stderr = (dict(zip(names, vector, strict=True)) for vector in (result.params, result.stderr))
    return result._replace(params=params, stderr=stderr)


GBM_COORDINATES = ["sigma", "mu"]


def gbm_coordinates(growth: Array, variance: Array, period: Array) -> Callable[[Array], dict[str, Array]]:
    """`decode` for a price, about first estimates of the growth rate of its logarithm and of its variance rate."""
    growth, variance, period = lax.stop_gradient((growth, variance, period))
    first_sigma = jnp.sqrt(jnp.clip(variance, epsilon(variance) ** 2, NARROW.largest_t / period))

    def decode(theta: Array) -> dict[str, Array]:
        sigma = first_sigma * jnp.exp(theta[0])
        return {"mu": growth + theta[1] / period + sigma**2 / 2, "sigma": sigma}

    return decode
