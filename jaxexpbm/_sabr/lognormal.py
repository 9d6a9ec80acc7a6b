"""The lognormal model, as a mixture over r = (final volatility over the first) / A.

The density of y = log(r t) is exp(-t / 8 - r) sqrt(2 pi / r) theta(r, t). The integral is over xi = y / tau, which
stays of size 1 as t goes to 0. A call is worth the put of its strike, plus the forward, less the strike.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm import _tables
from jaxexpbm._engine.forms import materialise, over_nodes, take, where
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._integral.theta import Remainder, g_plus_rho, rate_excess
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.polynomials import horner
from jaxexpbm._numerics.special import by_type, epsilon
from jaxexpbm._sabr import given_r
from jaxexpbm._sabr.given_r import Crossing, ScaledOption

_PROBES = 24  # of the integrand's size, in each round of the search for its window
_MOST_ROUNDS = 16
_LOWEST_Y = -60.0
_HALVINGS = 6  # of the step, at most
# The offsets of successive blocks of nodes. After each power of 2 they are evenly spread.
_OFFSETS = np.array([int(f"{j:0{_HALVINGS}b}"[::-1], 2) for j in range(1 << _HALVINGS)]) / (1 << _HALVINGS)


def _log_mixing(xi: Array, tau: Array, remainder: Remainder) -> Array:
    """The density of xi. Near y = 0 the rate F is a polynomial times y^2, so that F / t does not cancel."""
    y = tau * xi
    excess = rate_excess(y)
    rate = where(y < 0, (y * y + excess) / 2 - g_plus_rho(y), excess - 2) + 2 * jnp.exp(y)
    over_t = where(abs(y) < 1, xi * xi * horner(_tables.load("sabr")["rate"].tolist(), y), rate / (tau * tau))
    return remainder(y) - over_t - tau * tau / 8 - y / 2 + LOG_SQRT_2PI


class _Window(NamedTuple):
    lo: Array
    width: Array
    top: Array  # the logarithm of the integrand's largest size
    goes_on: Array
    rounds: Array


def _window(option: ScaledOption, log_mixing: Callable[[Array], Array]) -> _Window:
    """Where the integrand matters. It has no derivative."""
    option = lax.stop_gradient(option)
    tau = option.tau
    depth = by_type(tau, float64=30.0, float32=17.0)
    place = np.linspace(0, 1, _PROBES, dtype=tau.dtype)[:, None]

    def narrow(window: _Window) -> _Window:
        xi = materialise(window.lo + window.width * place)
        size = materialise(lax.stop_gradient(log_mixing(xi)) + Crossing.of(option, tau * xi).log_size(option))
        top = size.max(0)
        matters = size >= top - depth - 30 * epsilon(tau) * abs(top)
        cell = window.width / (_PROBES - 1)
        lo = where(matters, xi, jnp.inf).min(0) - cell
        width = where(matters, xi, -jnp.inf).max(0) + cell - lo
        narrower = _Window(lo, width, top, width < 0.6 * window.width, window.rounds)
        kept = _Window(*(where(window.goes_on, new, old) for new, old in zip(narrower, window, strict=True)))
        return kept._replace(rounds=window.rounds + 1)

    # The mixing density alone must make up for the value at xi = 0. F is above y^2 / 2, and above 3 y^2 / 2 for y > 0.
    room = depth - Crossing.of(option, jnp.zeros_like(tau)).log_size(option)
    lo = jnp.maximum(-jnp.sqrt(2 * room) - tau, _LOWEST_Y / tau)
    hi = jnp.minimum(jnp.sqrt(room / 1.4), jnp.log(5 + room * tau * tau) / tau)
    start = _Window(lo, hi - lo, room, room > 0, jnp.int32(0))
    return while_loop(lambda window: window.goes_on.any() & (window.rounds < _MOST_ROUNDS), narrow, start)


class _Midpoints(NamedTuple):
    blocks: Array
    total: Array
    mean: Array  # when the nodes were last evenly spread
    done: Array


def log_value(k: Array, sigma: Array, tau: Array, rho: Array, side: Array) -> Array:
    """Of the option that is out of the money, over the forward. NaN if halving the step does not settle it."""
    option = ScaledOption(*jnp.broadcast_arrays(k, sigma, tau, rho, side))
    tau = option.tau
    remainder = Remainder.at(tau * tau)
    window = _window(option, lambda xi: _log_mixing(xi, *lax.stop_gradient((tau, remainder))))
    # Halving the step squares the error, so the last change may be as large as this.
    count, least = by_type(k, float64=(22, 1e-7), float32=(16, 1e-5))
    tolerance = least + 30 * epsilon(k) * abs(window.top)
    # A strong correlation brings a narrow feature, which two long steps could both miss.
    longest = by_type(k, float64=0.42, float32=0.7) * jnp.minimum(jnp.arccos(lax.stop_gradient(rho)), 1.3)
    fewest = lax.stop_gradient(jnp.maximum(tau * window.width / (count * longest), 2))
    place = np.arange(count, dtype=k.dtype)[:, None]

    def add_block(state: _Midpoints) -> _Midpoints:
        blocks, total, mean, done = state
        xi = materialise(window.lo + window.width / count * (place + take(_OFFSETS.astype(k.dtype), blocks)))
        log_size, factor = given_r.value(option, tau * xi)
        total += over_nodes(jnp.exp(_log_mixing(xi, tau, remainder) + log_size - window.top) * factor)
        blocks += 1
        finer = total / (count * blocks).astype(k.dtype)
        is_even = blocks & (blocks - 1) == 0
        is_settled = ~(abs(finer - mean) > tolerance * finer) & ~(blocks.astype(k.dtype) < fewest)
        return _Midpoints(blocks, total, where(is_even & ~done, finer, mean), done | (is_even & is_settled))

    zero = jnp.zeros_like(tau)
    start = _Midpoints(jnp.int32(0), zero, zero, jnp.isnan(window.width))
    _, _, mean, done = while_loop(lambda state: ~state.done.all() & (state.blocks < len(_OFFSETS)), add_block, start)
    return where(side > 0, 0, k) + window.top + jnp.log(mean * where(done, window.width, jnp.nan))
