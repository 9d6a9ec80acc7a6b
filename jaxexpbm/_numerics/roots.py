"""Newton's method, for an array of increasing functions."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import in_any_member
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._numerics.special import epsilon

T = TypeVar("T")

# Newton's method can cycle or creep. After this many steps, every other one is a bisection.
_PLAIN_STEPS = 12


class _Search(NamedTuple):
    x: Array
    lo: Array
    hi: Array
    done: Array
    steps: Array


def iterate(improve: Callable[[T], T], guess: T, steps: int) -> T:
    """`improve`, applied `steps` times. Where a count is known to suffice, this compiles far sooner than `newton`."""
    return while_loop(lambda s: s[0] < steps, lambda s: (s[0] + 1, improve(s[1])), (jnp.int32(0), guess))[1]


def newton(
    value_and_slope: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    lo: Array,
    hi: Array,
    tolerance: Array | float,
    max_steps: int = 150,
) -> Array:
    """The root in [lo, hi], or NaN. The steps are kept inside the bracket. Not differentiable.

    The search ends with a Newton step shorter than `tolerance`, so the error is of the order of its
    square. An infinite value tells on which side the root lies; a NaN ends the search.
    """

    def step(state: _Search) -> _Search:
        value, slope = value_and_slope(state.x)
        lo = where(value < 0, state.x, state.lo)
        hi = where(value > 0, state.x, state.hi)
        x = state.x - where(value == 0, 0, value / slope)
        close = tolerance + 4 * epsilon(x) * abs(state.x)
        done = jnp.isnan(value) | ((abs(x - state.x) <= close) & jnp.isfinite(slope))
        stalled = (state.steps > _PLAIN_STEPS) & (state.steps % 2 == 0)
        x = where(done | ((x >= lo) & (x <= hi) & ~stalled), x, (lo + hi) / 2)
        return _Search(where(state.done, state.x, x), lo, hi, state.done | done, state.steps + 1)

    x, lo, hi = jnp.broadcast_arrays(jnp.clip(guess, lo, hi), lo, hi)
    start = _Search(x, lo, hi, jnp.isnan(x), jnp.int32(0))
    end = while_loop(lambda state: in_any_member(~state.done.all()) & (state.steps < max_steps), step, start)
    return where(end.done, end.x, jnp.nan)


def search(
    f: Callable[[Array], Array], guess: Array, lo: Array, hi: Array, tolerance: Array | float, max_steps: int = 150
) -> Array:
    """`newton`, with the slope of an elementwise `f` by automatic differentiation."""
    return newton(lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),)), guess, lo, hi, tolerance, max_steps)
