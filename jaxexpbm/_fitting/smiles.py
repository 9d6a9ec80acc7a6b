"""SABR's parameters, by least squares on the quoted volatilities of one smile."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import argmin, where
from jaxexpbm._engine.lifting import hoist
from jaxexpbm._fitting.least_squares import Calibration, sum_of_squares, valid_quotes
from jaxexpbm._fitting.optimise import minimise
from jaxexpbm._fitting.sample import Sample
from jaxexpbm._numerics.special import log_exprel, nan_unless, positive
from jaxexpbm._sabr.normal import distance_ratio
from jaxexpbm._sabr.smile import LARGEST_RHO, LEAST_QUOTES, Smile, count_strikes
from jaxexpbm._tables.layout import SABR_MAX_T

_MAX_STEPS = 60
_LONGEST_STEP = 1.0
# The grid on which the search for a start runs: rho, and volvol sqrt(expiry).
_RHO, _TAU = (
    a.reshape(-1, 1) for a in np.meshgrid(np.linspace(-0.8, 0.8, 9), np.geomspace(0.02, 0.8 * SABR_MAX_T**0.5, 16))
)


def _start(market: Smile, is_black: bool, vols: Array, sample: Sample) -> Array:
    """The point of the grid at which Hagan's leading terms fit best."""
    market, vols, weights = lax.stop_gradient((market, vols, sample.weights / sample.count()))
    is_lognormal = jnp.asarray(market.beta == 1)
    _, forward, log_strike = market.shifted()
    k = where(is_lognormal, log_strike, market.strike - market.forward)
    black_to_normal = forward * jnp.exp(log_exprel(log_strike))
    vols *= where(is_lognormal == is_black, 1, black_to_normal if is_black else 1 / black_to_normal)
    distance = where(weights > 0, abs(k), jnp.inf)
    at_the_money = where(distance == distance.min(), vols, 0).max()

    rho, tau = jnp.asarray(_RHO, k.dtype), jnp.asarray(_TAU, k.dtype)
    root = jnp.sqrt(market.expiry)
    level = 1 + (2 - 3 * rho**2) * tau**2 / 24
    shape = level / distance_ratio(k * tau * level / (at_the_money * root), rho)[0]
    alpha = (weights * shape * vols).sum(1, keepdims=True) / (weights * shape**2).sum(1, keepdims=True)
    miss = (weights * (alpha * shape - vols) ** 2).sum(1, keepdims=True)
    points = jnp.concatenate([jnp.log(alpha), jnp.arctanh(rho / LARGEST_RHO), jnp.log(tau / root)], axis=1)
    return where(np.arange(len(rho), dtype=np.int32)[:, None] == argmin(miss[:, 0]), points, 0).sum(0)


def _decode(x: Array) -> dict[str, Array]:
    return {"alpha": jnp.exp(x[0]), "rho": LARGEST_RHO * jnp.tanh(x[1]), "volvol": jnp.exp(x[2])}


def fit(market: Smile, is_black: bool, vols: Array, weights: Array) -> Calibration:
    """`market` has a vector of strikes, and no parameters yet. A quote that is NaN is missing."""
    weights = where(jnp.isnan(vols), 0, weights)
    valid, all_valid = valid_quotes(vols, weights, jnp.isfinite(market.strike) & positive(vols))
    targets, sample = where(valid, vols, 0), Sample(where(valid, weights, 0))
    is_enough = count_strikes(market.strike, sample.weights > 0) >= LEAST_QUOTES
    sound = market._replace(strike=where(valid, market.strike, market.forward))

    def model(market: Smile, x: Array) -> Array:
        smile = market._replace(**_decode(x))
        return smile.black_vol() if is_black else smile.normal_vol()

    start = nan_unless(is_enough, _start(sound, is_black, targets, sample))
    formula, numbers = hoist(lambda x: model(sound, x), start)
    objective = sum_of_squares(formula, numbers, targets, sample.weights, all_valid, jnp.ones_like(start))
    found = minimise(objective, start, max_steps=_MAX_STEPS, longest_step=_LONGEST_STEP)
    residuals = where(valid, found.rows * objective.quote_unit, jnp.nan)
    return Calibration(_decode(found.x), residuals, found.converged, found.steps)
