"""The usual approximations, in plain JAX. They are the peers of the exact functions."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr


def lognormal_logpdf(x: jax.Array, mu: jax.Array, sigma: jax.Array) -> jax.Array:
    log_x = jnp.log(x)
    return -(((log_x - mu) / sigma) ** 2) / 2 - log_x - jnp.log(sigma) - np.log(2 * np.pi).item() / 2


def black_scholes(spot: jax.Array, strike: jax.Array, years: jax.Array, vol: jax.Array, rate: jax.Array) -> jax.Array:
    deviation = vol * jnp.sqrt(years)
    d = (jnp.log(spot / strike) + rate * years) / deviation + deviation / 2
    return spot * ndtr(d) - strike * jnp.exp(-rate * years) * ndtr(d - deviation)


def futures_covariance(fixings: jax.Array, vols: jax.Array, expiries: jax.Array, decay: float) -> jax.Array:
    correlation = jnp.exp(-decay * abs(expiries[..., None] - expiries[..., None, :]))
    return vols[..., None] * vols[..., None, :] * correlation * jnp.minimum(fixings[..., None], fixings[..., None, :])


def two_moments(forwards: jax.Array, strike: jax.Array, covariance: jax.Array) -> jax.Array:
    """A put on the lognormal with the mean and the variance of the average."""
    mean = forwards.mean(-1)
    square = (forwards[..., None] * forwards[..., None, :] * jnp.exp(covariance)).mean((-1, -2))
    deviation = jnp.sqrt(jnp.log(square / mean**2))
    d = jnp.log(mean / strike) / deviation + deviation / 2
    return strike * ndtr(deviation - d) - mean * ndtr(-d)


def kirk(forwards: jax.Array, strike: jax.Array, covariance: jax.Array, weights: np.ndarray) -> jax.Array:
    """A put on a spread, by the formula of Kirk (1995). Each side is the lognormal with its own two moments."""
    sides = jnp.stack([jnp.maximum(weights * forwards, 0), jnp.maximum(-weights * forwards, 0)], -2)
    means = sides.sum(-1)
    logs = jnp.log(sides @ jnp.exp(covariance) @ sides.mT / (means[..., None] * means[..., None, :]))
    long, short = means[..., 0], means[..., 1] + strike
    share = means[..., 1] / short
    deviation = jnp.sqrt(logs[..., 0, 0] - 2 * share * logs[..., 0, 1] + share**2 * logs[..., 1, 1])
    d = jnp.log(long / short) / deviation + deviation / 2
    return short * ndtr(deviation - d) - long * ndtr(-d)


def gaussian_averages(averages: jax.Array, mu: jax.Array, sigma: jax.Array, horizon: float) -> jax.Array:
    """Working's model: u and z have a third of a period's variance each, and a covariance of a sixth."""
    variances = sigma**2 * horizon * jnp.ones_like(averages)
    means = (mu * horizon - variances / 2) / 2

    def step(z: tuple, period: tuple) -> tuple:
        (z_mean, z_variance), (change, mean, variance) = z, period
        miss, spread = change - z_mean - mean, z_variance + variance / 3
        gain = variance / 6 / spread
        return (mean + gain * miss, variance / 3 - gain * variance / 6), -(miss**2 / spread + jnp.log(spread)) / 2

    periods = jnp.diff(jnp.log(averages)), means[1:], variances[1:]
    return jax.lax.scan(step, (means[0], variances[0] / 3), periods)[1].sum()
