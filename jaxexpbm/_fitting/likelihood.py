"""Maximum likelihood in any parametrisation: from a log-density to estimates with standard errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._calls import records
from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._engine.lifting import Lifted, hoist
from jaxexpbm._fitting.curvature import Curvature, Jacobian, inverse_root, restricted, with_jacobian
from jaxexpbm._fitting.objectives import Likelihood
from jaxexpbm._fitting.optimise import Minimum, minimise
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._integral.domain import MAX_T
from jaxexpbm._numerics.special import by_type, epsilon, nan_unless, power_of_two


class FitResult(NamedTuple):
    """The outcome of a fit by maximum likelihood. `print` shows it as a table.

    Attributes:
        params: The estimates by name, without the parameters that were held. From `fit_model`, in the structure of
            the starting ones.
        stderr: Their standard errors, from the observed information. They are infinite when the fit has
            not converged or the data do not identify the parameters, and NaN for bad data under `jit`.
        covariance: Rows and columns follow `jax.flatten_util.ravel_pytree(params)`: for a dict, alphabetical order.
        loglik: The log-likelihood at the estimates.
        converged: Whether they are a strict local maximum of the likelihood.
        steps: The number of steps taken.
    """

    params: Any
    stderr: Any
    covariance: Array
    loglik: Array
    converged: Array
    steps: Array

    def __str__(self) -> str:
        if not records.is_single(self):
            return repr(self)
        rows = records.entries(self.params, self.stderr)
        summary = f"Maximum likelihood: {records.status(self)}, log-likelihood {float(self.loglik):.8g}"
        return f"{summary}\n{records.table(('parameter', 'estimate', 'std. error'), rows)}"


def mean_likelihood(
    formula: Lifted, numbers: list, sample: Sample, valid: Array, unit: Array, reverse: bool = False
) -> Likelihood:
    """The objective for weights that are counts. It is NaN unless the data are `valid`."""
    count = sample.over_shards(nan_unless(valid, sample.weights.sum()))
    return Likelihood(formula, reverse, numbers, Sample(sample.weights / count, sample.axis_name), unit, count)


def covariance_at(found: Minimum, objective: Likelihood, free: Array, robust: bool = False) -> tuple[Array, Array]:
    """The covariance of x, with the parameters that are not free taken as fixed; and whether the maximum is strict.

    Along a flat direction the curvature is rounding noise, whose inverse would be a number without meaning.
    """
    eigenvalues = Curvature(lax.stop_gradient(found.curvature)).spectrum(free)[1]
    is_strict = eigenvalues.min() > by_type(eigenvalues, float64=1e3, float32=30) * epsilon(eigenvalues)
    information = restricted(found.curvature, free)
    scale = inverse_root(jnp.diagonal(information))
    scales = scale[:, None] * scale[None]
    covariance = jnp.linalg.inv(information * scales) * scales
    if robust:
        scores = objective.sample.mask_padding(with_jacobian(objective.rows, found.x, objective.reverse)[1])
        spread = restricted(Jacobian(scores).gram(objective.sample.weights).matrix, free)
        covariance = matmul(covariance, matmul(spread, covariance))
    return covariance / objective.count, is_strict


def summarise(
    found: Minimum, objective: Likelihood, estimates: Array, covariance: Array, unit: Array, is_strict: Array
) -> FitResult:
    """A result that holds vectors. `covariance` is that of the estimates over their `unit`, so it does not overflow."""
    converged = found.converged & is_strict
    unknown = where(jnp.isnan(estimates).any(), jnp.nan, jnp.inf).astype(estimates.dtype)
    covariance = where(converged, (covariance + covariance.T) / 2, unknown)
    stderr = unit * jnp.sqrt(jnp.diagonal(covariance))
    covariance = covariance * unit[:, None] * unit[None]
    return FitResult(estimates, stderr, covariance, -found.value * objective.count, converged, found.steps)


def maximise(
    log_density: Callable[..., Array],
    decode: Callable[[Array], dict[str, Array]],
    size: int,
    sample: Sample,
    valid: Array,
) -> FitResult:
    """Maximise the weighted sum of `log_density(**decode(theta))`, from theta = 0.

    `decode` should make theta unconstrained and of scale 1, with the likelihood's ridges along its axes.
    """
    ones = jnp.ones(size, sample.weights.dtype)
    start = 0 * ones * sample.over_shards(nan_unless(valid, sample.weights.sum()))
    objective = mean_likelihood(*hoist(lambda theta: log_density(**decode(theta)), start), sample, valid, ones)
    found = minimise(objective, start, max_steps=100, longest_step=4.0)
    names = sorted(decode(found.x))
    estimates, jacobian = with_jacobian(lambda theta: jnp.stack([decode(theta)[name] for name in names]), found.x)
    unit = power_of_two(abs(jacobian).max(1))
    jacobian = jacobian / unit[:, None]
    covariance, is_strict = covariance_at(found, objective, jnp.ones(size, bool))
    # In coordinates of scale 1, a curvature below the rounding of the density is no curvature.
    is_strict &= jnp.diagonal(found.curvature).min() > by_type(ones, float64=3e-17, float32=7e-8)
    covariance = matmul(jacobian, matmul(covariance, jacobian.T))
    result = summarise(found, objective, estimates, covariance, unit, is_strict)
    params, stderr = (dict(zip(names, vector, strict=True)) for vector in (result.params, result.stderr))
    return result._replace(params=params, stderr=stderr)


def gbm_coordinates(growth: Array, variance: Array, period: Array) -> Callable[[Array], dict[str, Array]]:
    """`decode` for a price, about first estimates of the growth rate of its logarithm and of its variance rate."""
    growth, variance, period = lax.stop_gradient((growth, variance, period))
    first_sigma = jnp.sqrt(jnp.clip(variance, epsilon(variance) ** 2, MAX_T / period))

    def decode(theta: Array) -> dict[str, Array]:
        sigma = first_sigma * jnp.exp(theta[0])
        return {"mu": growth + theta[1] / period + sigma**2 / 2, "sigma": sigma}

    return decode
