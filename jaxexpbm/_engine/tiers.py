"""Takes each point of many rows to the tier that it waits at. The cost of a tier follows the points that need it.

Arrays are [row, point] or [row, term]. A point's level holds its tier, and its group: the points of a row that are in
one group are computed together. The tiers after the first share one loop, so that it is compiled once.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.forms import once, take, where
from jaxexpbm._engine.sharding import vary_like, while_loop

T = TypeVar("T")

GROUPS = 16
_DONE = 128  # added to the level of a point that no longer waits
UNSERVED = 255  # the level of a point without a value

# The numbers that the work arrays of one step may hold: what suits a CPU's cache, and what fills an accelerator.
_CPU_WORK = 54_000
_ACCELERATOR_WORK = 16_000_000
_BLOCK_WORK = 1 << 21
# The later tiers take so many points of a row at once, or a share of them. That is smaller in float32, where most
# large batches have a few points in the tails, and every lane is paid for.
_LANES = 1024
_SHARE_IN_LANES = {"float64": 1 / 16, "float32": 1 / 64}
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Verdict(NamedTuple):
    """For each point. One that is to stay in its tier and its group is served, unless its value is NaN.

    One that the last tier sends onward has no value.
    """

    value: Array
    tier: Array | int
    group: Array | int


class Tier(NamedTuple):
    """One resolution. Its functions take each row's group [row, 1], the points, and the arrays of the rows.

    Attributes:
        judge: Gives a `Verdict`. It is never differentiated. The points of other groups are NaN.
        function: Gives the same values, for their derivatives. None if those are 0.
        work: The numbers in the work arrays of one row.
    """

    judge: Callable[..., Verdict]
    function: Callable[..., Array] | None
    work: int


class Task(NamedTuple):
    """What to do at a tier, for `chunk` rows at once.

    The function takes the group, the lanes that count, the state and the arguments. It returns the new state: a list
    that starts with the levels.
    """

    function: Callable[..., list[Array]]
    chunk: int


def chunk_of(tier: Tier, on_cpu: bool, stored_steps: int = 1) -> int:
    """On an accelerator, memory bounds the rows to a step, and reverse mode keeps the work of every term."""
    return max(1, _CPU_WORK // tier.work if on_cpu else _ACCELERATOR_WORK // (tier.work * max(1, stored_steps // 8)))


def _on_first_rows(task: Task, lowest: Array, state: list[Array], args: Sequence[Array]) -> list[Array]:
    """The task, for the points at their row's `lowest` level."""
    lowest, part, args = jax.tree.map(lambda a: a[: task.chunk], (lowest, state, args))
    done = task.function((lowest % GROUPS).astype(np.int32), part[0] == lowest, part, args)
    return [jnp.concatenate([new, old[task.chunk :]]) for new, old in zip(vary_like(done, state), state, strict=True)]


def _over_rows(
    tasks: Sequence[Task], which: Array, is_waiting: Array, lowest: Array, state: list[Array], args: Sequence[Array]
) -> list[Array]:
    """One of the tasks, for the rows that wait."""
    rows = len(is_waiting)
    chunks = np.array([-(-rows // -(-rows // task.chunk)) for task in tasks], np.int32)
    branches = [functools.partial(_on_first_rows, t._replace(chunk=int(n))) for t, n in zip(tasks, chunks, strict=True)]
    # XLA would see that a single row is the same at every step of a loop, and compute it even for no step.
    if rows == 1:
        which = where(is_waiting[0], which, len(tasks))
        return lax.switch(which, [*branches, lambda _, state, __: state], lowest, state, args)
    count = is_waiting.sum(dtype=np.int32)
    queue = jnp.argsort(~is_waiting).astype(np.int32)

    def step(loop: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        start, state = loop
        place = start + np.arange(chunks.max(), dtype=np.int32)
        row = take(queue, jnp.minimum(place, count - 1))
        parts = lax.switch(which, branches, *jax.tree.map(lambda a: take(a, row), (lowest, state, args)))
        row = where(place < count, row, rows)
        return start + take(chunks, which), [a.at[row].set(b, mode="drop") for a, b in zip(state, parts, strict=True)]

    return while_loop(lambda loop: loop[0] < count, step, (jnp.int32(0), state))[1]


def _in_rounds(
    tasks: Mapping[int, Task], state: list[Array], args: Sequence[Array], highest: Array | int
) -> list[Array]:
    """Up to the `highest` level of each row. A round takes the lowest tier, and there the lowest group of each row."""

    def lowest_of(state: list[Array]) -> Array:
        lowest = state[0].min(1, keepdims=True)
        return where(lowest <= highest, lowest, UNSERVED)

    def one_round(state: list[Array]) -> list[Array]:
        lowest = lowest_of(state)
        tier = lowest.min() // GROUPS
        which = (tier > np.array(list(tasks), np.uint8)).sum(dtype=np.int32)
        return _over_rows(list(tasks.values()), which, lowest[:, 0] // GROUPS == tier, lowest, state, args)

    return while_loop(lambda state: lowest_of(state).min() < _DONE, one_round, state)


def _in_lanes(
    tasks: Mapping[int, Task], is_pointwise: Sequence[bool], state: list[Array], args: Sequence[Array]
) -> list[Array]:
    """The points of each row at the lowest levels. They do not overtake the rest, so that a slow tier runs once."""
    columns = lax.top_k(-jnp.minimum(state[0], _DONE).astype(np.float32), _lanes(args[0]))[1]
    at = np.arange(len(columns))[:, None], columns
    taken = [a.at[at].get(**_IN_BOUNDS) if flag else a for a, flag in zip([*state, *args], is_pointwise, strict=True)]
    parts = _in_rounds(tasks, taken[: len(state)], taken[len(state) :], jnp.minimum(taken[0][:, -1:], _DONE - 1))
    return [
        a.at[at].set(b, **_IN_BOUNDS) if flag else b for a, b, flag in zip(state, parts, is_pointwise, strict=False)
    ]


def _lanes(points: Array) -> int:
    return max(_LANES, int(points.shape[1] * _SHARE_IN_LANES[points.dtype.name]))


def _at_first_tier(task: Task, state: list[Array], args: Sequence[Array]) -> list[Array]:
    level = state[0]
    return _over_rows([task], jnp.int32(0), level.min(1) == 0, jnp.zeros_like(level[:, :1]), state, args)


def _at_later_tiers(
    tasks: Mapping[int, Task], is_pointwise: Sequence[bool], state: list[Array], args: Sequence[Array]
) -> list[Array]:
    """Until no point waits. `is_pointwise` tells which arrays of the state, and which arguments, run over points."""
    later = {index: task for index, task in tasks.items() if index}
    if not later:
        return state
    if args[0].shape[1] <= _lanes(args[0]):
        return _in_rounds(later, state, args, _DONE - 1)
    return while_loop(
        lambda state: state[0].min() < _DONE, lambda state: _in_lanes(later, is_pointwise, state, args), state
    )


def serve(ladder: Sequence[Tier], on_cpu: bool, level: Array, *args: Array) -> list[Array]:
    """The level at which each point is served, and its value. The first argument holds the points."""

    def judge(index: int, group: Array, counts: Array, state: list[Array], args: Sequence[Array]) -> list[Array]:
        points, *rows = args
        points = once(where(counts, points, jnp.nan)) if index else points
        value, tier, onward = ladder[index].judge(group, points, *rows)
        stays = (tier == index) & (onward == group)
        level = jnp.asarray(tier * GROUPS + onward, np.uint8)
        level = where(stays, where(jnp.isnan(value), UNSERVED, level + _DONE), level)
        if index == len(ladder) - 1:
            level = where(tier > index, UNSERVED, level)
        return [where(counts, level, state[0]), where(counts, value, state[1]) if index else value]

    tasks = {i: Task(functools.partial(judge, i), chunk_of(tier, on_cpu)) for i, tier in enumerate(ladder)}
    state = _at_first_tier(tasks[0], vary_like([level, args[0]], args), args)
    level, value = _at_later_tiers(tasks, [True] * 3 + [False] * (len(args) - 1), state, args)
    return [level, where(level == UNSERVED, jnp.nan, value)]


def replay(
    tasks: Mapping[int, Task], is_pointwise: Sequence[bool], like: Sequence[int], level: Array, *args: Array
) -> list[Array]:
    """The sum of the results of each tier's task, over the points that it served.

    Args:
        tasks: By tier. Here a function takes the group, the lanes that count and the arguments, and gives results.
        is_pointwise: For each argument, whether it runs over the points.
        like: For each result, the position of an argument of its shape.
        level: As `serve` left it.
        args: The points first.
    """

    def add(
        function: Callable[..., list[Array]], group: Array, counts: Array, state: list[Array], args: Sequence[Array]
    ) -> list[Array]:
        level, *totals = state
        return [where(counts, UNSERVED, level), *map(jnp.add, totals, function(group, counts, *args))]

    level -= _DONE
    has_task = functools.reduce(jnp.logical_or, [level // GROUPS == index for index in tasks])
    state = [where(has_task, level, UNSERVED), *(jnp.zeros_like(args[i]) for i in like)]
    adding = {index: Task(functools.partial(add, function), chunk) for index, (function, chunk) in tasks.items()}
    state = _at_first_tier(adding[0], vary_like(state, args), args)
    return _at_later_tiers(adding, [True, *(is_pointwise[i] for i in like), *is_pointwise], state, args)[1:]


def in_blocks(function: Callable[[Array], T], points: Array, terms: int) -> T:
    """`function(points)`, for a tier whose work arrays hold `terms` numbers for each point."""
    *rows, count = points.shape
    blocks = -(-count // max(1, _BLOCK_WORK * count // (points.size * terms)))
    if blocks == 1:
        return function(points)
    padded = jnp.pad(points, [*[(0, 0)] * len(rows), (0, -count % blocks)], "edge").reshape(*rows, blocks, -1)
    results = lax.map(jax.checkpoint(function), jnp.moveaxis(padded, -2, 0))
    return jax.tree.map(lambda result: jnp.moveaxis(result, 0, -2).reshape(*rows, -1)[..., :count], results)
