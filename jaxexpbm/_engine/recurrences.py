"""Long recurrences, in the form that suits the platform. An accelerator pays for every step, however small."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import programs, rules
from jaxexpbm._engine.forms import materialise
from jaxexpbm._engine.sharding import vary_like

T = TypeVar("T")
Step = Callable[[Any, Any], tuple[Any, Any]]

_MEMORY = 21  # steps, after which a forgetful recurrence must no longer depend on its start
_CPU_STEPS = 24  # to a segment. Fewer pay its overhead more often, and with more a costly step slows more others
# Reverse mode holds a segment of every recurrence of a batch. So a large batch gets shorter ones.
_CPU_STEPS_IN_ALL, _FEWEST_STEPS = 480, 2
_ACCELERATOR_STEPS = 512
_BLOCK = 7
# Steps that are written out spare an accelerator its launches, but take long to compile: a minute for 160. A longer
# recurrence is a loop with a few of them to a pass.
_MOST_WRITTEN_OUT = 56
_WRITTEN_OUT_IN_A_LOOP = 4


def _unrolling(steps: int) -> int:
    return steps if steps <= _MOST_WRITTEN_OUT else _WRITTEN_OUT_IN_A_LOOP


def short_scan(step: Step, start: Any, xs: Array) -> Array:
    """The outputs of `lax.scan`, for use inside a primitive. For an accelerator the steps are written out."""

    def on_platform(on_cpu: bool) -> Array:
        if on_cpu:
            return lax.scan(step, start, xs)[1]
        # The barrier keeps the outputs one array. XLA would split a product with it into a product for each step.
        return lax.optimization_barrier(lax.scan(step, start, xs, unroll=_unrolling(len(xs)))[1])

    return programs.by_platform(on_platform)


def fold(step: Callable[[Array, Any], Array], start: Array, xs: Any) -> Array:
    """The last state of a recurrence with cheap steps. Those that are written out are one vector loop."""
    unroll = _unrolling(len(jax.tree.leaves(xs)[0]))
    # XLA would copy the steps into the loop of each user, and not vectorise them there.
    return materialise(lax.scan(lambda state, x: (step(state, x), None), start, xs, unroll=unroll)[0])


class Layout(NamedTuple):
    """A recurrence runs in segments. Each has `blocks` blocks that run side by side, of `steps` steps each."""

    blocks: int
    steps: int
    may_branch: bool

    def only_if(self, needed: Array, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
        """`compute()` must be right in either case. An accelerator would wait for the host at a branch."""
        return lax.cond(programs.in_any_member(needed), compute, otherwise) if self.may_branch else compute()

    def scan(self, step: Step, start: Any, xs: Any) -> tuple[Any, Any]:
        """`lax.scan` over one segment, for a recurrence that soon forgets its start.

        Each block starts where the one before it ended in the previous pass. So a step's results must be finite from a
        wrong start too.
        """
        start = vary_like(start, xs)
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

    def as_states_of(self, move: Callable[..., Array], states: Array, start: Array, *xs: Array) -> Array:
        """`states`, already computed, with the derivatives of states[k] = move(states[k - 1], *xs[k]).

        The tangents follow a linear recurrence, d[k] = J[k] d[k - 1] + sources[k]. The sources are the tangents of each
        move from a fixed state. They are computed for all steps at once, so the loop holds only the product with J.
        """

        def rule(states: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
            (start, *xs), (of_start, *of_xs) = args, tangents
            befores = jnp.concatenate([start[None], states[:-1]])
            sources = rules.pushforward(jax.vmap(move), (befores, *xs), (None, *of_xs))

            @rules.recomputed
            def step(tangent: Array, inputs: tuple[Array, Array, list[Array]]) -> tuple[Array, Array]:
                source, before, x = inputs
                tangent = source + rules.pushforward(lambda state: move(state, *x), [before], [tangent])
                return tangent, tangent

            return self.scan(step, jnp.zeros_like(start) if of_start is None else of_start, (sources, befores, xs))[1]

        return rules.with_tangent(rule, states, start, *xs)

    def in_segments(self, runs: Sequence[Step], start: Any, xs: Any, is_active: Array, needs_second: Array) -> Any:
        """The outputs of a recurrence. Only one segment is held at a time, also in reverse mode.

        Args:
            runs: One or two functions from the state and a segment of `xs` to the next state and the outputs.
            start: The first state.
            xs: Arrays along the steps.
            is_active: False for the last steps, if they are padding. Their results are arbitrary.
            needs_second: The steps whose segment must take the second of the runs, if there is one.
        """
        n = len(is_active)
        size = self.blocks * self.steps
        start = vary_like(start, xs)

        def cut(x: Array) -> Array:
            padded = jnp.concatenate([x, jnp.broadcast_to(x[-1:], (-n % size, *x.shape[1:]))])
            return padded.reshape(-1, size, *x.shape[1:])

        # Each branch is checkpointed by itself. Otherwise every segment would store zeros for the branch not taken.
        branches: list[Step] = [jax.checkpoint(run, prevent_cse=False) if n > size else run for run in runs]
        segments = jax.tree.map(cut, xs)
        choices = programs.in_any_member(cut(needs_second).any(1)).astype(np.int32) * (len(runs) - 1)
        if self.may_branch:
            _, shapes = jax.eval_shape(branches[0], start, jax.tree.map(lambda x: x[0], segments))
            branches.append(lambda state, _: (state, vary_like(jax.tree.map(jnp.zeros_like, shapes), state)))
            choices = jnp.where(programs.in_any_member(cut(is_active)[:, 0]), choices, len(runs))

        def segment(state: Any, part: tuple[Array, Any]) -> tuple[Any, Any]:
            choice, xs = part
            return lax.switch(choice, branches, state, xs)

        # The switch is checkpointed too. It would hand its inputs on as residuals, and each would be stored again.
        outputs = lax.scan(rules.recomputed(segment), start, (choices, segments))[1]
        return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:n], outputs)


def with_layout(run: Callable[[Layout], T], steps: int, batch_size: int) -> T:
    """`run` of the layout that suits the platform."""
    return programs.by_platform(lambda on_cpu: run(layout_for(steps, batch_size, on_cpu)))


def with_passes(run: Callable[[Array | int], T], needed: Array, most: int) -> T:
    """`run` of a number of passes, where more do no harm. An accelerator would wait longer to learn the need."""
    return programs.by_platform(lambda on_cpu: run(needed if on_cpu else most))


def layout_for(steps: int, batch_size: int, on_cpu: bool) -> Layout:
    """For one of `batch_size` recurrences that run side by side."""
    blocks = min(-(-steps // _BLOCK), _ACCELERATOR_STEPS // (_BLOCK * batch_size))
    if on_cpu or blocks * _BLOCK <= _MEMORY + _BLOCK:
        within_memory = max(_FEWEST_STEPS, _CPU_STEPS_IN_ALL // batch_size)
        return Layout(1, min(steps, _CPU_STEPS, within_memory), may_branch=on_cpu)
    return Layout(blocks, _BLOCK, may_branch=False)
