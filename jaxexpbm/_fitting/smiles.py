"""SABR's parameters, by bounded least squares on the quoted volatilities of one smile.

The search runs in log(alpha), rho and tau = volvol sqrt(expiry). It starts where Hagan's leading terms fit best.
At tau = 0 a rho of the wrong sign would trap it. So a free rho lets tau go negative, which stands for -rho and -tau.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._checks.sabr import LARGEST_RHO, PARAMETERS, are_distances, are_percent, count_strikes, is_at_forward
from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import argmin, matmul, where
from jaxexpbm._engine.lifting import hoist
from jaxexpbm._estimation.jacobians import with_jacobian
from jaxexpbm._estimation.least_squares import covariance_at, errors, sum_of_squares, valid_quotes
from jaxexpbm._estimation.optimise import Problem, minimise
from jaxexpbm._estimation.results import Calibration
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.special import epsilon, log_exprel, nan_unless, positive
from jaxexpbm._sabr.normal import distance_ratio
from jaxexpbm._sabr.smile import Market, Smile
from jaxexpbm._search.box import Box, clip
from jaxexpbm._search.state import Limits
from jaxexpbm._search.status import NOBODY, Status, first_that_holds
from jaxexpbm._tables.layout import SABR_MAX_T

Parameters = dict[str, Array]

_MAX_STEPS = np.int32(100)
_LONGEST_STEP = 1.0
_SHORTEST_EXPIRY = 1e-3  # a shorter one counts as this in tau, so that volvol stays finite
# The grid of starts.
_RHOS = np.array([-LARGEST_RHO, -0.9, *np.linspace(-0.8, 0.8, 9), 0.9, LARGEST_RHO])
_TAUS = np.array([1e-3, *np.geomspace(0.02, 0.8 * SABR_MAX_T**0.5, 16)])


class Quotes(NamedTuple):
    """One smile to fit. Its market has a vector of strikes."""

    market: Market
    vols: Array  # NaN for a missing quote
    weights: Array
    held: Parameters


def _root_expiry(market: Market) -> Array:
    return jnp.sqrt(where(market.expiry < _SHORTEST_EXPIRY, _SHORTEST_EXPIRY, market.expiry))


def _from_parabola(score: Array, vols: Array, weights: Array) -> tuple[Array, Array]:
    """rho and tau, from Hagan's 1 + rho tau x / 2 + (2 - 3 rho^2) tau^2 x^2 / 12. It suits a nearly flat smile."""
    basis = jnp.stack([jnp.ones_like(score), score, score**2])
    level, slope, bend = jnp.linalg.solve(matmul(basis * weights, basis.T), matmul(basis, weights * vols))
    skew = 2 * slope / level
    tau = jnp.sqrt(jnp.maximum(6 * bend / level + 1.5 * skew**2, (skew / LARGEST_RHO) ** 2))
    tau = jnp.clip(tau, epsilon(tau), _TAUS[-1].item())
    return jnp.clip(skew / tau, -LARGEST_RHO, LARGEST_RHO), tau


def _start(quotes: Quotes, is_black: bool) -> Parameters:
    """log(alpha), rho and tau at the point of the grid at which Hagan's leading terms fit best."""
    market, vols, weights, held = lax.stop_gradient(quotes)
    _, forward, log_strike = market.shifted()
    k = where(market.is_lognormal, log_strike, market.strike - market.forward)
    black_to_normal = forward * jnp.exp(log_exprel(log_strike))
    vols *= where(market.is_lognormal == is_black, 1, black_to_normal if is_black else 1 / black_to_normal)
    distance = where(weights > 0, abs(k), jnp.inf)
    at_the_money = where(distance == distance.min(), vols, 0).max()

    root = _root_expiry(market)
    rhos = held["rho"][None] if "rho" in held else jnp.asarray(_RHOS, k.dtype)
    taus = root * held["volvol"][None] if "volvol" in held else jnp.asarray(_TAUS, k.dtype)
    rho, tau = (a.reshape(-1, 1) for a in jnp.meshgrid(rhos, taus))
    if not held.keys() & {"rho", "volvol"}:
        guess = _from_parabola(k / (at_the_money * root), vols, weights)
        rho, tau = (jnp.vstack([grid, one]) for grid, one in zip((rho, tau), guess, strict=True))
    level = 1 + (2 - 3 * rho**2) * tau**2 / 24
    shape = level / distance_ratio(k * tau * level / (at_the_money * root), rho)[0]
    best_alpha = (weights * shape * vols).sum(1, keepdims=True) / (weights * shape**2).sum(1, keepdims=True)
    alpha = jnp.broadcast_to(held.get("alpha", best_alpha), rho.shape)
    miss = (weights * (alpha * shape - vols) ** 2).sum(1)
    is_best = np.arange(len(rho), dtype=np.int32)[:, None] == argmin(where(jnp.isnan(miss), jnp.inf, miss))
    return {name: where(is_best, a, 0).sum() for name, a in zip(PARAMETERS, (jnp.log(alpha), rho, tau), strict=True)}


def _vols(market: Market, params: Parameters, is_black: bool) -> Array:
    # Near volvol = 0 the slope in rho is rounding error, which the search must not follow.
    is_flat = params["volvol"] * _root_expiry(market) < 3 * math.sqrt(epsilon(market.expiry))
    rho = where(is_flat, lax.stop_gradient(params["rho"]), params["rho"])
    smile = Smile(market, params["alpha"], rho, params["volvol"])
    return smile.black_vol() if is_black else smile.normal_vol()


def _matching_alpha(quotes: Quotes, params: Parameters, guess: Array, is_black: bool) -> Array:
    """The alpha that reproduces the quote at the forward. `guess` is its logarithm."""
    market = quotes.market
    weights = where(is_at_forward(market.strike, market.forward), quotes.weights, 0)
    quote = (weights * quotes.vols).sum() / weights.sum()
    args, structure = jax.tree.flatten((market._replace(strike=market.forward, beta=None), params, quote))

    def miss(log_alpha: Array, beta: Array, *args: Array) -> Array:
        at_forward, params, quote = jax.tree.unflatten(structure, args)
        at_forward = at_forward._replace(beta=market.beta if isinstance(market.beta, int) else beta)
        return jnp.log(_vols(at_forward, params | {"alpha": jnp.exp(log_alpha)}, is_black) / quote)

    args = [jnp.asarray(market.beta, guess.dtype), *args]
    fixed = lax.stop_gradient(args)
    root = roots.search(lambda x: miss(x, *fixed), guess, guess - 3, guess + 3, epsilon(guess) ** 0.6, max_steps=30)
    return jnp.exp(rules.implicit_root(functools.partial(rules.linearised, miss), root, *args))


def _box(free: list[str], held: Parameters, like: Array) -> Box:
    eps = epsilon(like)
    largest_tau = math.sqrt(SABR_MAX_T) * (1 - 4 * eps)
    # With rho held at 0 the smile has no slope in tau at 0. A tau this small changes it by rounding alone.
    least_tau = where(held["rho"] == 0, 3 * math.sqrt(eps), 0) if "rho" in held else -largest_tau
    ends = {"alpha": (-jnp.inf, jnp.inf), "rho": (-LARGEST_RHO, LARGEST_RHO), "volvol": (least_tau, largest_tau)}
    return Box(*(jnp.stack([jnp.asarray(ends[name][side], like.dtype) for name in free]) for side in (0, 1)))


def _fit_usable(quotes: Quotes, usable: Array, is_black: bool, match_atm: bool) -> Calibration:
    """For finite quotes and strikes."""
    market, vols, weights, held = quotes
    free = [name for name in PARAMETERS if name not in held and not (match_atm and name == "alpha")]
    first = _start(quotes, is_black)

    def decode(x: Array) -> Parameters:
        params = dict(zip(free, x, strict=True))
        if "alpha" in params:
            params["alpha"] = jnp.exp(params["alpha"])
        if "volvol" in params:
            sign = where(params["volvol"] < 0, -1, 1).astype(x.dtype)
            params["volvol"] *= sign / _root_expiry(market)
            params["rho"] = sign * params.get("rho", 0)
        params |= held
        return params | {"alpha": _matching_alpha(quotes, params, first["alpha"], is_black)} if match_atm else params

    if not free:
        return _without_search(quotes, decode(jnp.zeros(0, vols.dtype)), is_black)

    box = _box(free, held, vols)
    start = nan_unless(usable, clip(box, jnp.stack([first[name] for name in free])))
    formula, numbers = hoist(lambda x: _vols(market, decode(x), is_black), start)
    objective = sum_of_squares(formula, numbers, vols, weights, usable, jnp.ones_like(start))
    found = minimise(Problem(objective, start, Limits(box, _MAX_STEPS, _LONGEST_STEP)))
    values, jacobian = with_jacobian(lambda x: jnp.stack([decode(x)[name] for name in PARAMETERS]), found.x)
    params = dict(zip(PARAMETERS, values, strict=True))
    if "volvol" in free:
        tau = abs(found.x[-1])
        params["volvol"] = where(tau <= jnp.maximum(box.lower[-1], 100 * epsilon(tau)), 0, params["volvol"])
        # The model goes on beyond the largest tau, and so may the best fit.
        found = found.failing(tau >= box.upper[-1], Status.EDGE, len(free) - 1)

    # The delta method takes the errors from the coordinates of the search to the parameters.
    covariance, is_identified = covariance_at(found, objective)
    covariance = matmul(jacobian, matmul(covariance, jacobian.T))
    follows = (jacobian != 0) & found.is_inside[None]
    is_known = (~follows | is_identified[None]).all(1)
    stderr, covariance = errors(found, covariance, follows.any(1), is_known, jnp.ones_like(values))
    by_name = [(found.culprit == i, PARAMETERS.index(name)) for i, name in enumerate(free)]
    return Calibration(params, found.rows * objective.quote_unit, found.converged, found.steps)._replace(
        status=found.status,
        stderr=dict(zip(PARAMETERS, stderr, strict=True)),
        covariance=covariance,
        _culprit=first_that_holds(*by_name, otherwise=NOBODY),
    )


def _without_search(quotes: Quotes, params: Parameters, is_black: bool) -> Calibration:
    """When every parameter is held or matched."""
    residuals = _vols(quotes.market, params, is_black) - quotes.vols
    converged = jnp.isfinite(residuals).all()
    unknown = jnp.full((len(PARAMETERS),) * 2, jnp.nan, residuals.dtype)
    return Calibration(params, residuals, converged, jnp.int32(0))._replace(
        status=first_that_holds((converged, Status.CONVERGED), otherwise=Status.EDGE),
        stderr=dict(zip(PARAMETERS, unknown[0], strict=True)),
        covariance=unknown,
        _culprit=jnp.int32(NOBODY),
    )


def fit(quotes: Quotes, is_black: bool, match_atm: bool) -> Calibration:
    """A smile that cannot be fitted gets NaN, and spoils no derivative of another."""
    market, vols, weights, held = quotes
    in_support = market.shifted()[0] | ~(market.is_lognormal | is_black)
    weights = where(jnp.isnan(vols), 0, weights)
    valid, usable, bad_row = valid_quotes(vols, weights, jnp.isfinite(market.strike) & positive(vols) & in_support)
    weights = where(valid, weights, 0)
    forward, strikes = lax.stop_gradient((market.forward[None], market.strike))
    usable &= ~are_percent(forward, strikes, vols, weights > 0, is_black).any() & ~are_distances(jnp, forward, strikes)
    market = market._replace(strike=where(valid, market.strike, market.forward))
    zeros = dict.fromkeys(PARAMETERS, jnp.zeros_like(market.forward))
    usable &= Smile(market, **zeros | held).valid.all()
    usable &= count_strikes(market.strike, weights > 0) >= len(PARAMETERS) - len(held)
    if match_atm:
        usable &= (is_at_forward(market.strike, market.forward) & (weights > 0)).any()

    quotes = rules.frozen_where(~usable, Quotes(market, where(valid, vols, 0), weights, held))
    result = _fit_usable(quotes, usable, is_black, match_atm)
    params = {name: where(usable, result.params[name], jnp.nan) for name in PARAMETERS}
    residuals = where(usable & valid, result.residuals, jnp.nan)
    return result._replace(
        params=params,
        residuals=residuals,
        converged=usable & result.converged,
        status=first_that_holds((usable, result.status), otherwise=Status.BAD_DATA),
        _culprit=where(usable, result._culprit, bad_row),
        _is_quoted=weights > 0,
    )
