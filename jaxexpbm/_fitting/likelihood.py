"""Maximum likelihood in any parametrisation: from a log-density to estimates with standard errors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._calls import records
from jaxexpbm._engine.forms import matmul, where
from jaxexpbm._fitting.optimise import minimise, spectrum
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._integral.domain import MAX_T
from jaxexpbm._numerics.special import by_type, epsilon, nan_unless


class FitResult(NamedTuple):
    """The outcome of a fit by maximum likelihood. `print` shows it as a table.

    Attributes:
        params: The estimates by name. Parameters that were held are not among them.
        stderr: Their standard errors, from the observed information. They are infinite when the fit has
            not converged or the data do not identify the parameters, and NaN for bad data under `jit`.
        covariance: Rows and columns follow the names in alphabetical order, as both dicts do.
        loglik: The log-likelihood at the estimates.
        converged: Whether they are a strict local maximum of the likelihood.
        steps: The number of Newton steps taken.
    """

    params: dict[str, Array]
    stderr: dict[str, Array]
    covariance: Array
    loglik: Array
    converged: Array
    steps: Array

    def __str__(self) -> str:
        if not records.is_single(self):
            return repr(self)
        rows = {name: (estimate, self.stderr[name]) for name, estimate in self.params.items()}
        summary = f"Maximum likelihood: {records.status(self)}, log-likelihood {float(self.loglik):.8g}"
        return f"{summary}\n{records.table(('parameter', 'estimate', 'std. error'), rows)}"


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
    count = sample.over_shards(nan_unless(valid, sample.weights.sum()))
    found = minimise(
        lambda theta: -log_density(**decode(theta)),
        jnp.zeros(size, count.dtype) * count,
        Sample(sample.weights / count, sample.axis_name),
        least_squares=False,
        max_steps=100,
        longest_step=4.0,
    )
    params = dict(sorted(decode(found.x).items()))
    identified = found.converged & _is_strict(lax.stop_gradient(found.curvature))
    jacobian = jax.jacfwd(lambda theta: jnp.stack([v for _, v in sorted(decode(theta).items())]))(found.x)
    covariance = matmul(jacobian, jnp.linalg.solve(found.curvature, jacobian.T))
    covariance = where(identified, (covariance + covariance.T) / (2 * count), jnp.inf * count)
    stderr = dict(zip(params, jnp.sqrt(jnp.diagonal(covariance)), strict=True))
    return FitResult(params, stderr, covariance, -found.value * count, identified, found.steps)


def gbm_coordinates(growth: Array, variance: Array, period: Array) -> Callable[[Array], dict[str, Array]]:
    """`decode` for a price, about first estimates of the growth rate of its logarithm and of its variance rate."""
    growth, variance, period = lax.stop_gradient((growth, variance, period))
    first_sigma = jnp.sqrt(jnp.clip(variance, epsilon(variance) ** 2, MAX_T / period))

    def decode(theta: Array) -> dict[str, Array]:
        sigma = first_sigma * jnp.exp(theta[0])
        return {"mu": growth + theta[1] / period + sigma**2 / 2, "sigma": sigma}

    return decode


def _is_strict(curvature: Array) -> Array:
    """Along a flat direction the curvature is rounding noise, whose inverse would be a number without meaning."""
    scale, eigenvalues, _ = spectrum(curvature)
    noise = by_type(curvature, float64=1e3, float32=30) * epsilon(curvature)
    least_diagonal = scale.max() ** -2
    return (eigenvalues.min() > noise) & (least_diagonal > noise * epsilon(curvature) ** 0.25)
