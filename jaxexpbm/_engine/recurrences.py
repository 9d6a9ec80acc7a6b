"""Long recurrences, in the form that suits the platform. An accelerator pays for every step, however small."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import programs
from jaxexpbm._engine.sharding import vary_like

T = TypeVar("T")
Step = Callable[[Any, Any], tuple[Any, Any]]

_MEMORY = 21  # steps, after which a forgetful recurrence must no longer depend on its start
_CPU_WORK = 1 << 15  # the numbers in a work array of one segment: what stays in cache
_ACCELERATOR_STEPS = 512
_BLOCK = 7


def short_scan(step: Step, start: Any, xs: Any) -> Any:
    """The outputs of `lax.scan`, for use inside a primitive. For an accelerator the steps are written out."""
    return programs.by_platform(lambda on_cpu: lax.scan(step, start, xs, unroll=not on_cpu)[1])


class Layout(NamedTuple):
    """A recurrence runs in segments. Each has `blocks` blocks that run side by side, of `steps` steps each."""

    blocks: int
    steps: int
    may_branch: bool

    def only_if(self, needed: Array, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
        """`compute()` must be right in either case. An accelerator would wait for the host at a branch."""
        return lax.cond(programs.in_any_member(needed), compute, otherwise) if self.may_branch else compute()

    def _segment(self, step: Step, start: Any, xs: Any) -> tuple[Any, Any]:
        if self.blocks == 1:
            return lax.scan(step, start, xs)
        by_block = jax.tree.map(lambda x: x.reshape(self.blocks, self.steps, *x.shape[1:]).swapaxes(0, 1), xs)

        def one_pass(ends: Any, _: None) -> tuple[Any, Any]:
            starts = jax.tree.map(lambda first, end: jnp.concatenate([first[None], end[:-1]]), start, ends)
            return lax.scan(jax.vmap(step), starts, by_block)

        guess = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.blocks, *a.shape)), start)
        ends, ys = lax.scan(one_pass, guess, length=min(self.blocks, 1 + _MEMORY // self.steps))
        last = jax.tree.map(lambda end: end[-1], ends)
        return last, jax.tree.map(lambda y: y[-1].swapaxes(0, 1).reshape(-1, *y.shape[3:]), ys)

    def for_work(self, work: int) -> "Layout":
        """For steps whose inputs hold so many numbers."""
        return self if self.blocks > 1 else self._replace(steps=max(1, min(self.steps, _CPU_WORK // work)))

    def forgetful_scan(
        self, prepare: Callable[[Any], Any], step: Step, start: Any, xs: Any, is_active: Array, outputs: int
    ) -> Array:
        """The numbers [step, output] that the steps give, in a recurrence that soon forgets its start.

        Each block starts where the one before it ended in the previous pass. Only one segment is held at a time,
        also in reverse mode.

        Args:
            prepare: From a segment of `xs` to the inputs of its steps, which may be far larger.
            step: As for `lax.scan`.
            start: The first state.
            xs: Arrays along the steps.
            is_active: False for the last steps, if they are padding. Their results are arbitrary.
            outputs: The length of the vector that a step gives. It must be finite from a wrong start too.
        """
        n = len(is_active)
        size = self.blocks * self.steps
        start = vary_like(start, xs)

        def cut(x: Array) -> Array:
            padded = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (-n % size, *x.shape[1:]))])
            return padded.reshape(-1, size, *x.shape[1:])

        def segment(state: Any, part: tuple[Any, Array]) -> tuple[Any, Array]:
            xs, is_active = part
            nothing = vary_like(jnp.zeros((size, outputs), jax.tree.leaves(state)[0].dtype), state)
            return self.only_if(is_active[0], lambda: self._segment(step, state, prepare(xs)), lambda: (state, nothing))

        body = segment if n <= size else jax.checkpoint(segment, prevent_cse=False)
        return lax.scan(body, start, jax.tree.map(cut, (xs, is_active)))[1].reshape(-1, outputs)[:n]


def layout_for(steps: int, batch_size: int, on_cpu: bool) -> Layout:
    """For one of `batch_size` recurrences that run side by side."""
    blocks = min(-(-steps // _BLOCK), _ACCELERATOR_STEPS // (_BLOCK * batch_size))
    if on_cpu or blocks * _BLOCK <= _MEMORY + _BLOCK:
        return Layout(1, steps, may_branch=on_cpu)
    return Layout(blocks, _BLOCK, may_branch=False)
