"""Newton's method and the secant method, for an array of increasing functions."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import materialise, where
from jaxexpbm._engine.programs import in_any_member
from jaxexpbm._engine.sharding import counted_loop, while_loop
from jaxexpbm._numerics.special import epsilon, positive

T = TypeVar("T")

# Newton's method can cycle or creep. After this many steps, every other one is a bisection.
_PLAIN_STEPS = 12
_RISE = 20.0  # over the whole bracket, for a step that has no chord


class _Search(NamedTuple):
    x: Array
    lo: Array
    hi: Array
    done: Array
    steps: Array

    @classmethod
    def at(cls, guess: Array, lo: Array, hi: Array) -> "_Search":
        x, lo, hi = jnp.broadcast_arrays(materialise(jnp.clip(guess, lo, hi)), lo, hi)
        return cls(x, lo, hi, jnp.isnan(x), jnp.int32(0))

    def goes_on(self, max_steps: int) -> Array:
        return in_any_member(~self.done.all()) & (self.steps < max_steps)

    def moved(self, value: Array, x: Array, is_root: Array) -> "_Search":
        """From the value at the present point, on to x, or to the middle of the bracket."""
        lo = where(value < 0, self.x, self.lo)
        hi = where(value > 0, self.x, self.hi)
        done = jnp.isnan(value) | is_root
        stalled = (self.steps > _PLAIN_STEPS) & (self.steps % 2 == 0)
        x = where(done | ((x >= lo) & (x <= hi) & ~stalled), x, (lo + hi) / 2)
        return _Search(where(self.done, self.x, x), lo, hi, self.done | done, self.steps + 1)

    @property
    def root(self) -> Array:
        return where(self.done, self.x, jnp.nan)


def iterate(improve: Callable[[T], T], guess: T, steps: Array | int) -> T:
    """`improve`, applied `steps` times. Where a count is known to suffice, this compiles far sooner than `newton`."""
    return counted_loop(0, steps, lambda _, x: improve(x), guess)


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
        x = state.x - where(value == 0, 0, value / slope)
        close = tolerance + 4 * epsilon(x) * abs(state.x)
        return state.moved(value, x, (abs(x - state.x) <= close) & jnp.isfinite(slope))

    return while_loop(lambda state: state.goes_on(max_steps), step, _Search.at(guess, lo, hi)).root


class _Chord(NamedTuple):
    search: _Search
    last_x: Array
    last_value: Array
    aside: Array


def secant(
    f: Callable[[Array], tuple[Array, Array]],
    guess: Array,
    lo: Array,
    hi: Array,
    tolerance: Array,
    max_steps: int = 150,
) -> tuple[Array, Array]:
    """`newton`, with the slopes of chords, for an `f` that rises by some tens over the bracket.

    `f` gives a second array, which is returned as it was at the last point. `tolerance` must exceed the noise of the
    root. No chord is shorter, and only a short one may end the search: a long one may be much too steep.
    """

    def step(chord: _Chord) -> _Chord:
        state = chord.search
        value, aside = f(state.x)
        run, rise = state.x - chord.last_x, value - chord.last_value
        ratio = run / rise
        length = materialise(value * where(positive(ratio), ratio, (state.hi - state.lo) / _RISE))
        close = tolerance + 4 * epsilon(value) * abs(state.x)
        is_local = positive(ratio) & (abs(run) <= close * epsilon(run) ** -0.3)
        is_root = (value == 0) | (is_local & (abs(length) <= close))
        length = where(is_root | ~(abs(length) < close), length, where(value < 0, -close, close))
        return _Chord(state.moved(value, state.x - length, is_root), state.x, value, aside)

    start = _Search.at(guess, lo, hi)
    unknown = jnp.full_like(start.x, jnp.nan)
    end = while_loop(lambda chord: chord.search.goes_on(max_steps), step, _Chord(start, unknown, unknown, unknown))
    return end.search.root, end.aside


def search(
    f: Callable[[Array], Array], guess: Array, lo: Array, hi: Array, tolerance: Array | float, max_steps: int = 150
) -> Array:
    """`newton`, with the slope of an elementwise `f` by automatic differentiation."""
    return newton(lambda x: jax.jvp(f, (x,), (jnp.ones_like(x),)), guess, lo, hi, tolerance, max_steps)
