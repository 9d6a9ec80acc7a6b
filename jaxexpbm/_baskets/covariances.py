"""The covariance of log prices under a model of factors, and the test of any covariance."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._checks.baskets import slack, unit_diagonal
from jaxexpbm._engine.forms import where
from jaxexpbm._numerics.special import log_exprel


def is_covariance(matrix: Any) -> Array:
    """Whether it is symmetric and positive semi-definite, to rounding."""
    scaled = unit_diagonal(lax.stop_gradient(matrix), jnp)
    root = jnp.linalg.cholesky(scaled + slack(scaled) * np.eye(scaled.shape[-1], dtype=scaled.dtype))
    return jnp.isfinite(root[..., -1, -1]) & (abs(scaled - scaled.mT) <= slack(scaled)).all((-2, -1))


def of_factors(times: Array, vols: Array, correlation: Array, expiries: Array, reversion: Array) -> Array:
    """For terms i and j that are observed at t_i <= t_j, the integral over s from 0 to t_i of

        sum over f, g of  correlation[f, g] v[i, f] exp(-k_f (T_i - s)) v[j, g] exp(-k_g (T_j - s)).

    The sum over f does not depend on j, so it is made first. A past term has the time 0.
    """
    t, speed = times[..., None], reversion[..., None, :]
    at_fixing = vols * jnp.exp(-speed * (expiries[..., None] - t))
    both = (reversion[..., None] + speed)[..., None, :, :]
    spans = t[..., None] * jnp.exp(log_exprel(-both * t[..., None]))
    with_factors = (at_fixing[..., None] * correlation[..., None, :, :] * spans).sum(-2)  # [i, g]
    # Two terms at one time each count half as the earlier one, as in the derivative of a minimum.
    share = (1 + jnp.sign(lax.stop_gradient(t.mT - t))) / 2
    damping = jnp.exp(-speed[..., None, :] * where(share > 0, t.mT - t, 0)[..., None])
    upper = share * (with_factors[..., None, :] * at_fixing[..., None, :, :] * damping).sum(-1)
    return upper + upper.mT
