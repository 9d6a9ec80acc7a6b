"""The value, over the forward, of the Asian option that is out of the money; and its inverse in the volatility.

The fast methods tabulate its Black volatility, and the slow one integrates the payoff against the density.
Arguments: d = log(strike / forward), s = sqrt(t), mu = m + t, and the side: 1 for a call, -1 for a put.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.kernel import Kernel, inverse
from jaxexpbm._engine.methods import InChunks, Polynomial
from jaxexpbm._engine.programs import Effort
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._integral import atlas, box, by_quadrature, shape
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.black import black_deviation, log_black, rough_deviation
from jaxexpbm._numerics.domain import NARROW
from jaxexpbm._numerics.special import by_type, epsilon, nan_unless, smallest

# The first guess of s is within a fifth, so a third patch is the last that a search can need.
_MOST_PATCHES = 3
_LARGEST_GUESS = 1.3  # of s: just inside the atlas

_LogValue = Callable[[Array, Array, Array, Array], Array]


def t_and_m(s: Any, mu: Any) -> tuple[Any, Any]:
    return s * s, mu - s * s


def _by_polynomial(d: Array, s: Array, mu: Array, side: Array) -> Array:
    return log_black(d, s * box.value("volatility", d, s * s, mu), side)


def _by_atlas(d: Array, s: Array, mu: Array, side: Array, in_tiles: bool = False) -> Array:
    return log_black(d, s * atlas.value("volatility", d, s * s, mu, in_tiles=in_tiles), side)


def _patch(d: Array, s: Array, mu: Array, _: Array) -> Array:
    return atlas.patch_of("volatility", d, s * s, mu)


def _by_quadrature(d: Array, s: Array, mu: Array, side: Array) -> Array:
    is_lognormal = s * s < epsilon(s) * by_type(s, float64=1e-3, float32=1.0)
    t = where(is_lognormal, 1, s * s)
    exact = d + by_quadrature.log_option(shape.centre(mu) + d, t, mu - t, side)
    return where(is_lognormal, log_black(d, s * jnp.sqrt(shape.variance_rate(lax.stop_gradient(mu))), side), exact)


def _underflows(d: Array, s: Array) -> Array:
    """The average lies within a factor exp(2 max |B|) of its centre."""
    return abs(d) > lax.stop_gradient(2 * s * (math.sqrt(-2 * math.log(smallest(s))) + 2 * s))


def _exp(log_value: Callable[..., Array]) -> Callable[..., Array]:
    return lambda *args, **options: jnp.exp(log_value(*args, **options))


_value = Kernel(
    Polynomial(_exp(_by_polynomial)),
    InChunks(_exp(_by_atlas), effort=Effort.FAST_PATH, table_of=_patch),
    InChunks(_exp(_by_quadrature), chunk=4),
    sharing=(1, 2),
)


def time_value(d: Array, s: Array, mu: Array, side: Array) -> Array:
    """An infinite d gives 0; an unsupported s or mu gives NaN."""
    # At s = 0 the formulas are 0 / 0. A shift far below any price's resolution gives their limit.
    least = smallest(s) ** 0.25
    lifted = where(s < least, s + least, s)
    lifted = nan_unless((s >= 0) & NARROW.holds(lifted**2, mu - s * s), lifted)
    value = _value(where(_underflows(d, lifted), jnp.inf, d), lifted, mu, side)
    return rules.corrected(s == 0, 0, value)


def _in_log_s(log_value: _LogValue) -> _LogValue:
    return lambda log_s, d, mu, side: log_value(d, jnp.exp(log_s), mu, side)


def _solve_by_quadrature(target: Array, d: Array, mu: Array, side: Array) -> Array:
    def miss(log_s: Array) -> Array:
        s = jnp.exp(log_s)
        is_zero = _underflows(d, s)
        s = nan_unless(~is_zero & NARROW.holds(*t_and_m(s, mu)), s)
        return where(is_zero, -jnp.inf, _by_quadrature(d, s, mu, side) - target)

    # The log-value is concave in log s, so Newton's method converges from either side.
    guess = jnp.log(rough_deviation(target, d)) - jnp.log(shape.variance_rate(mu)) / 2
    highest = jnp.full_like(guess, math.log(NARROW.largest_t) / 2 - 1e-6)
    return roots.search(miss, guess, guess - 10, highest, math.sqrt(epsilon(d)), max_steps=40)


class _Inversion(NamedTuple):
    patches: Array  # tried so far
    s: Array
    is_solved: Array


def _solve_by_atlas(target: Array, d: Array, mu: Array, side: Array) -> Array:
    """Invert Black's formula, then s V(s^2) = deviation. Only a step to another patch contracts the atlas again."""
    deviation = black_deviation(target, d, side)
    tolerance = 8 * epsilon(d)

    def on_patch(state: _Inversion) -> _Inversion:
        s = state.s
        volatility = atlas.AlongT.of("volatility", d, s * s, mu)

        def improve(s: Array) -> Array:
            miss, slope = jax.jvp(lambda s: s * volatility(s * s) - deviation, (s,), (jnp.ones_like(s),))
            return s - miss / slope

        s = roots.iterate(improve, s, 4)
        is_solved = volatility.holds(s * s) & (abs(s * volatility(s * s) / deviation - 1) <= tolerance)
        return _Inversion(state.patches + 1, s, is_solved)

    def goes_on(state: _Inversion) -> Array:
        return (state.patches < _MOST_PATCHES) & (~state.is_solved & ~jnp.isnan(state.s)).any()

    guess = jnp.minimum(deviation * lax.rsqrt(shape.variance_rate(mu)), _LARGEST_GUESS)
    end = while_loop(goes_on, on_patch, _Inversion(jnp.int32(0), guess, jnp.zeros_like(guess, bool)))
    return where(end.is_solved, jnp.log(end.s), jnp.nan)


_log_value = Kernel(InChunks(_in_log_s(_by_atlas), 256, Effort.FAST_PATH), InChunks(_in_log_s(_by_quadrature), 4))
# Short chunks seldom hold a point that needs a second patch.
_log_s = Kernel(InChunks(_solve_by_atlas, 96, Effort.FAST_PATH), InChunks(_solve_by_quadrature, chunk=4))


def implied_s(log_value: Array, d: Array, mu: Array, side: Array) -> Array:
    """The s at which `time_value` has this logarithm. An infinite `log_value` skips a point."""
    return jnp.exp(inverse(_log_s, _log_value, log_value, d, mu, side))
