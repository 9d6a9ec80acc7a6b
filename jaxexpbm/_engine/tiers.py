"""Takes each point of many rows to the tier that it waits at. The cost of a tier follows the points that need it.

Arrays are [row, point] or [row, term]. A point's level holds its tier, and its group: the points of a row that are in
one group are computed together.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import take, where
from jaxexpbm._engine.sharding import vary_like, while_loop

T = TypeVar("T")

GROUPS = 16
UNSERVED = 255  # the level of a point without a value

# The numbers that the work arrays of one step may hold: what suits a CPU's cache, and what fills an accelerator.
_CPU_WORK = 54_000
_ACCELERATOR_WORK = 16_000_000
_BLOCK_WORK = 1 << 21
_SEARCHED_POINTS = 1 << 16  # a round searches all the points of a row, so it takes more lanes for each so many


class Verdict(NamedTuple):
    """For each point. One that is to stay in its tier and its group is served, unless its value is NaN."""

    value: Array
    ahead: Array | int  # the number of tiers to move on
    group: Array | int


class Tier(NamedTuple):
    """One resolution. Its functions take each row's group [row, 1], the points, and the arrays of the rows.

    Attributes:
        judge: Gives a `Verdict`. It is never differentiated.
        function: Gives the same values, for their derivatives. None if those are 0.
        work: The numbers in the work arrays of one row.
        lanes: The points of a row to take at once; None for all, in a tier without groups.
    """

    judge: Callable[..., Verdict]
    function: Callable[..., Array] | None
    work: int
    lanes: int | None = None


class Task(NamedTuple):
    """What to compute at a tier.

    Attributes:
        function: Takes the group, the lanes that count, and the arguments.
        is_pointwise: For each argument, whether it runs over the points.
        like: For each result, the position of an argument of its shape.
        chunk: The rows to a step.
        lanes: As for `Tier`.
    """

    function: Callable[..., list[Array]]
    is_pointwise: Sequence[bool]
    like: Sequence[int]
    chunk: int
    lanes: int | None


def chunk_of(tier: Tier, on_cpu: bool, stored_steps: int = 1) -> int:
    """On an accelerator, memory bounds the rows to a step, and reverse mode keeps the work of every term."""
    return max(1, _CPU_WORK // tier.work if on_cpu else _ACCELERATOR_WORK // (tier.work * max(1, stored_steps // 8)))


def _over_rows(task: Task, group: Array, counts: Array, args: Sequence[Array]) -> list[Array]:
    """The task, for the rows in which a lane counts; and 0 for the others."""
    is_waiting = counts.any(1)
    rows = len(is_waiting)
    nothing = [jnp.zeros_like(args[i]) for i in task.like]
    # XLA would see that a single row is the same at every step of a loop, and compute it even for no step.
    if rows == 1:
        return lax.cond(is_waiting[0], lambda: vary_like(task.function(group, counts, *args), nothing), lambda: nothing)
    chunk = -(-rows // -(-rows // task.chunk))
    count = is_waiting.sum(dtype=np.int32)
    queue = jnp.argsort(~is_waiting).astype(np.int32)

    def step(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        start, results = state
        place = start + np.arange(chunk, dtype=np.int32)
        row = take(queue, jnp.minimum(place, count - 1))
        parts = task.function(*(take(a, row) for a in (group, counts, *args)))
        row = where(place < count, row, rows)
        return start + chunk, [r.at[row].set(part, mode="drop") for r, part in zip(results, parts, strict=True)]

    return while_loop(lambda state: state[0] < count, step, (jnp.int32(0), nothing))[1]


def _round(task: Task, group: Array, chosen: Array, args: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The task on as many of the chosen points as the lanes hold; and which those were."""
    points = chosen.shape[1]
    lanes = points if task.lanes is None else task.lanes * max(1, points // _SEARCHED_POINTS)
    if points <= lanes:
        return chosen, _over_rows(task, group, chosen, args)
    rank = jnp.cumsum(chosen, axis=1, dtype=np.int32)
    places = np.arange(1, lanes + 1, dtype=np.int32)
    columns = jax.vmap(functools.partial(jnp.searchsorted, v=places))(rank)
    at = np.arange(len(chosen))[:, None], columns
    packed = [a.at[at].get(mode="clip") if flag else a for a, flag in zip(args, task.is_pointwise, strict=True)]
    parts = _over_rows(task, group, columns < points, packed)
    results = [
        jnp.zeros_like(args[i]).at[at].set(part, mode="drop") if task.is_pointwise[i] else part
        for i, part in zip(task.like, parts, strict=True)
    ]
    return chosen & (rank <= lanes), results


def _next_group(level: Array, waiting: Array) -> tuple[Array, Array]:
    """The lowest level that waits in each row, as a group; and the points that are in it."""
    lowest = where(waiting, level, UNSERVED).min(1, keepdims=True)
    return (lowest % GROUPS).astype(np.int32), waiting & (level == lowest)


def serve(index: int, tier: Tier, chunk: int, level: Array, value: Array, *args: Array) -> tuple[Array, Array]:
    """Judge the points that wait at this tier. The first argument holds the points. Returns their levels and values."""

    def judge(group: Array, _: Array, __: Array, points: Array, *rows: Array) -> list[Array]:
        verdict = tier.judge(group, points, *rows)
        stays = (verdict.ahead == 0) & (verdict.group == group)
        onward = (index + jnp.asarray(verdict.ahead, np.int32)) * GROUPS + verdict.group
        onward = where(stays & jnp.isnan(verdict.value), UNSERVED, onward)
        return [onward.astype(level.dtype), verdict.value]

    task = Task(judge, (True, True, *[False] * (len(args) - 1)), (0, 1), chunk, tier.lanes)

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        waiting, level, value = state
        taken, (onward, judged) = _round(task, *_next_group(level, waiting), (level, *args))
        waiting = where(taken, (onward != level) & (onward // GROUPS == index), waiting)
        return waiting, where(taken, onward, level), where(taken, judged, value)

    start = level // GROUPS == index, level, value
    return (one_round(start) if tier.lanes is None else while_loop(lambda s: s[0].any(), one_round, start))[1:]


def replay(index: int, task: Task, level: Array, args: Sequence[Array], totals: list[Array]) -> list[Array]:
    """Add the task's results, for the points that this tier served, to the totals."""

    def one_round(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        waiting, totals = state
        taken, parts = _round(task, *_next_group(level, waiting), args)
        return waiting & ~taken, [total + part for total, part in zip(totals, parts, strict=True)]

    start = level // GROUPS == index, totals
    return (one_round(start) if task.lanes is None else while_loop(lambda s: s[0].any(), one_round, start))[1]


def in_blocks(function: Callable[[Array], T], points: Array, terms: int) -> T:
    """`function(points)`, for a tier whose work arrays hold `terms` numbers for each point."""
    rows, count = points.shape
    blocks = -(-count // max(1, _BLOCK_WORK // (rows * terms)))
    if blocks == 1:
        return function(points)
    padded = jnp.pad(points, ((0, 0), (0, -count % blocks)), "edge").reshape(rows, blocks, -1)
    results = lax.map(jax.checkpoint(function), padded.swapaxes(0, 1))
    return jax.tree.map(lambda result: result.swapaxes(0, 1).reshape(rows, -1)[:, :count], results)
