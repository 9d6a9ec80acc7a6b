"""The time value of an option on many such sums: as a basket if that serves, and else by the recursion."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._baskets import kernels as baskets
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.row_methods import Attempt, RowMethod, in_blocks
from jaxexpbm._engine.rows import by_rows
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._futures import recursion
from jaxexpbm._futures.links import Futures, chain_of
from jaxexpbm._futures.recursion import Conditional, LastCoefficients
from jaxexpbm._numerics.special import by_type

_SIZES = ((8, 56), (16, 112), (48, 512))  # of each method's recursion: Gauss-Hermite nodes, and points of the series
# The first method is that of a basket, where that is the faster. Over the recursion's cost, a basket's grows with the
# terms and with the strikes on one law. By measurement a strike counts as so many terms, and the costs meet at so many.
_TERMS_TO_A_STRIKE, _MOST_IN_BASKET = 8, 200
_LARGEST_ESTIMATE = {"float64": 5e-11, "float32": 3e-6}  # of a basket's error, for errors of 1e-10 and 1e-5

# The second run of a stressed law. These were tuned against a quadrature, on random laws of two and three terms.
_STRETCH = 1.05  # which mostly cuts the error to a tenth, so that the difference is about the first run's error
_LARGEST_DIFFERENCE = {"float64": 7.5e-7, "float32": 3e-5}  # for errors of 1e-6 and 2e-4
# With larger last coefficients, two runs may agree on a wrong value. The regression hardly changes those in frequency.
_LARGEST_IN_HERMITE = {"float64": 5e-5, "float32": 1e-5}
_LARGEST_IN_FREQUENCY = {"float64": 1e-6, "float32": 5e-5}
_PROBES = np.linspace(-1 / 16, 1 / 16, 9)  # in widths of the law's interval: about a standard deviation to each side
_HIGHEST_PROBE = 1.0  # a log-strike. The error grows with the strike, and a point beyond has its own check


def _at(law: Conditional, y: Array) -> Array:
    """The value of the option that is out of the money. The call comes from the put, since E R = 1."""

    def value(y: Array) -> Array:
        lo, width = law.lo[:, 0], law.width[:, 0]
        is_inside = (y > lo) & (y < lo + width)
        y = where(is_inside, y, lo)
        return where(is_inside, jnp.exp(y) * law.put(y) - where(y >= 0, jnp.expm1(y), 0), 0)

    return in_blocks(value, y, law.coefficients.shape[-1])


def _value(index: int, _: Array, y: Array, futures: Futures) -> Array:
    return _at(recursion.law(chain_of(futures), *_SIZES[index])[0], y)


def _suffices(index: int, last: LastCoefficients) -> Array:
    # By trial, these leave a price within 1e-10 of the forward, or 1e-5 in float32.
    in_frequency = by_type(last.in_frequency, float64=3e-9, float32=5e-5)
    in_hermite = by_type(last.in_hermite, float64=2e-9 if index else 1e-8, float32=1e-5)
    return (last.in_frequency <= in_frequency) & (last.in_hermite <= in_hermite)


def _served_if(is_accurate: Array, value: Array, index: int, group: Array) -> Attempt:
    # Rounding leaves a value that is 0 to absolute accuracy on either side of it.
    return Attempt(where(value < 0, 0, value), where(is_accurate, index, index + 1), group)


def _attempt(index: int, group: Array, y: Array, futures: Futures) -> Attempt:
    law, last = recursion.law(chain_of(futures), *_SIZES[index])
    return _served_if(_suffices(index, last), _at(law, y), index, group)


class _Runs(NamedTuple):
    """Of one law at the finest resolution."""

    done: Array
    probes: Array  # points across the law, followed by the caller's own
    values: Array  # there, from the first run
    is_accurate: Array


def _last_attempt(index: int, group: Array, y: Array, futures: Futures) -> Attempt:
    """A law that fails the check of its last coefficients may still be served, to 1e-6 of the forward.

    Those coefficients no longer bound the error there: they may be a thousand times too large, or half its size. So
    the law is computed again with another regression, and the difference stands for the error. It is taken across
    the law, since at a single point two errors may cancel. In float32 rounding alone can exceed the first accuracy
    at this resolution, so there the second run always decides.
    """
    allowed, chain = by_type(y, **_LARGEST_DIFFERENCE), chain_of(futures)

    def run(runs: _Runs) -> _Runs:
        is_first = runs.done == 0
        law, last = recursion.law(chain, *_SIZES[index], stretch=where(is_first, 1, _STRETCH).astype(y.dtype))
        across = jnp.minimum(law.width[:, 0] * _PROBES.astype(y.dtype), _HIGHEST_PROBE)
        probes = where(is_first, jnp.hstack([across, y]), runs.probes)
        values = _at(law, probes)
        agrees = abs(values - runs.values) <= allowed
        agrees &= agrees[:, : len(_PROBES)].all(1, keepdims=True)
        is_near = last.in_hermite <= by_type(y, **_LARGEST_IN_HERMITE)
        is_near &= last.in_frequency <= by_type(y, **_LARGEST_IN_FREQUENCY)
        at_once = _suffices(index, last) & by_type(y, float64=True, float32=False)
        is_accurate = where(is_first, at_once, runs.is_accurate | (agrees & is_near))
        return _Runs(runs.done + 1, probes, where(is_first, values, runs.values), is_accurate)

    # A loop compiles the two runs once.
    zeros = jnp.pad(jnp.zeros_like(y), ((0, 0), (len(_PROBES), 0)))
    start = _Runs(jnp.int32(0), zeros, zeros, zeros != 0)
    end = while_loop(lambda runs: (runs.done < 2) & ~runs.is_accurate.all(), run, start)
    return _served_if(end.is_accurate[:, len(_PROBES) :], end.values[:, len(_PROBES) :], index, group)


def _method(index: int) -> RowMethod:
    nodes, points = _SIZES[index]
    attempt = _last_attempt if index == len(_SIZES) - 1 else _attempt
    work = 3 * nodes * points * math.isqrt(points)
    return RowMethod(functools.partial(attempt, index), functools.partial(_value, index), work)


def _try_basket(group: Array, y: Array, futures: Futures) -> Attempt:
    found = baskets.estimate(baskets.FOR_AVERAGES, group, jnp.expm1(y), futures.shares, futures.covariance())
    return _served_if(found.is_within(_LARGEST_ESTIMATE), found.value, 0, group)


def _as_basket(group: Array, y: Array, futures: Futures) -> Array:
    return baskets.value(baskets.FOR_AVERAGES, group, jnp.expm1(y), futures.shares, futures.covariance())


@functools.cache
def _methods(terms: int, is_basket: bool) -> tuple[RowMethod, ...]:
    basket = RowMethod(_try_basket, _as_basket, terms**2 + baskets.FOR_AVERAGES.work(terms))
    return basket if is_basket else _method(0), _method(1), _method(2)


def time_value(futures: Futures, d: Array) -> Array:
    """Over the mean, at d = log(strike / mean)."""
    *laws, terms = futures.times.shape
    strikes = math.prod(jnp.broadcast_shapes(d.shape, tuple(laws))) / max(1, math.prod(laws))
    methods = _methods(terms, terms + _TERMS_TO_A_STRIKE * strikes <= _MOST_IN_BASKET)
    return by_rows(methods, jnp.isfinite(futures.shares[..., 0]), d, futures)[0]
