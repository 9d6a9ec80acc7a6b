"""Takes each point of many rows to the method that it waits for. The cost of a method follows the points that need it.

Arrays are [row, point] or [row, term]. The methods after the first share one loop, so that it is compiled once.

Take two rows of three points, and the methods 0, 1 and 2. Write `1` for a point that is pending at method 1, and `(1)`
for one that it has served. Each line shows the statuses after a step.

                 row a          row b
    start         0   0   0      0   0   0
    method 0     (0) (0)  2      1   1   1      All rows, in chunks. Row a has a point in its tail, and row b is wide.
    method 1     (0) (0)  2     (1) (1)  2      The lowest status of all is 1, so only row b is gathered.
    method 2     (0) (0) (2)    (1) (1) (2)     Row a has waited, so that the slowest method runs once.

A derivative makes these six pending again, each at the method that served it, and goes through the same steps. There
a method adds its share of the derivative, and marks its points `FINISHED`.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import status
from jaxexpbm._engine.batches import equal_chunk
from jaxexpbm._engine.forms import materialise, take, where
from jaxexpbm._engine.sharding import counted_loop, vary_like, while_loop
from jaxexpbm._engine.status import FAILED, FINISHED

T = TypeVar("T")

# The numbers that the work arrays of one step may hold: what suits a CPU's cache, and what fills an accelerator.
_CPU_WORK = 54_000
_ACCELERATOR_WORK = 16_000_000
_BLOCK_WORK = 1 << 21
# Of a long row, the later methods gather so many points at once, or this share. All are paid for, pending or not. The
# share is smaller in float32, where most large batches have a few points in the tails.
_LEAST_GATHERED = 1024
_SHARE_GATHERED = {"float64": 1 / 16, "float32": 1 / 64}
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Attempt(NamedTuple):
    """For each point, its value, and the method and the group that it needs.

    If those are the present ones it is served, unless its value is NaN. A point that the last method passes on fails.
    """

    value: Array
    method: Array | int
    group: Array | int
    is_absolute_only: Array | bool = False  # whether its value lacks relative accuracy


class RowMethod(NamedTuple):
    """One resolution. Its functions take each row's group [row, 1], the points, and the pytree of the rows.

    Attributes:
        attempt: Gives an `Attempt`. It is never differentiated. The points of other groups are NaN.
        function: Gives the same values, for their derivatives. None if those are 0.
        work: The numbers in the work arrays of one row.
        parts: For a value that is a sum of varying length: from the group to that length. `function` then gives the
            summand that its keyword `part` names, or 0 past the end. Reverse mode could not run such a loop backwards.
    """

    attempt: Callable[..., Attempt]
    function: Callable[..., Array] | None
    work: int
    parts: Callable[[Array], Array] | None = None

    def chunk(self, on_cpu: bool, stored_steps: int = 1) -> int:
        """The rows to a step. On an accelerator memory bounds them, and reverse mode keeps the work of every term."""
        rows = _CPU_WORK // self.work if on_cpu else _ACCELERATOR_WORK // (self.work * max(1, stored_steps // 8))
        return max(1, rows)


class Arrays(NamedTuple):
    """Arguments or results, by what their second axis runs over."""

    by_point: Sequence[Array]
    by_term: Sequence[Array]


class Progress(NamedTuple):
    status: Array
    results: Arrays


class Task(NamedTuple):
    """What to do at a method, for `chunk` rows at once."""

    # From each row's group, the points that are active, the progress and the arguments, to the new progress.
    function: Callable[[Array, Array, Progress, Arrays], Progress]
    chunk: int


def _on_first_rows(task: Task, lowest: Array, progress: Progress, args: Arrays) -> Progress:
    """The task, on the first chunk of these rows, for the points that have their row's `lowest` status."""
    lowest, part, args = jax.tree.map(lambda a: a[: task.chunk], (lowest, progress, args))
    done = vary_like(task.function(status.group_of(lowest), part.status == lowest, part, args), progress)
    return jax.tree.map(lambda new, old: jnp.concatenate([new, old[task.chunk :]]), done, progress)


def _over_rows(
    tasks: Sequence[Task], which: Array, is_waiting: Array, lowest: Array, progress: Progress, args: Arrays
) -> Progress:
    """One of the tasks, for the rows that wait."""
    rows = len(is_waiting)
    chunks = np.array([equal_chunk(rows, at_most=task.chunk) for task in tasks], np.int32)
    branches = [functools.partial(_on_first_rows, t._replace(chunk=int(n))) for t, n in zip(tasks, chunks, strict=True)]
    # XLA would see that a single row is the same at every step of a loop, and compute it even for no step.
    if rows == 1:
        which = where(is_waiting[0], which, len(tasks))
        return lax.switch(which, [*branches, lambda _, progress, __: progress], lowest, progress, args)
    count = is_waiting.sum(dtype=np.int32)
    queue = jnp.argsort(~is_waiting).astype(np.int32)
    chunk = take(chunks, which)

    def step(number: Array, progress: Progress) -> Progress:
        place = number * chunk + np.arange(chunks.max(), dtype=np.int32)
        row = take(queue, jnp.minimum(place, count - 1))
        parts = lax.switch(which, branches, *jax.tree.map(lambda a: take(a, row), (lowest, progress, args)))
        row = where(place < count, row, rows)
        return jax.tree.map(lambda whole, part: whole.at[row].set(part, mode="drop"), progress, parts)

    return counted_loop(0, -(-count // chunk), step, progress)


def _in_rounds(tasks: Mapping[int, Task], progress: Progress, args: Arrays, highest: Array | int) -> Progress:
    """Up to the `highest` status of each row, beyond which it counts as finished.

    A round takes the cheapest method, and there each row's first group.
    """

    def lowest_of(progress: Progress) -> Array:
        lowest = progress.status.min(1, keepdims=True)
        return where(lowest <= highest, lowest, FINISHED)

    def one_round(progress: Progress) -> Progress:
        lowest = lowest_of(progress)
        method = status.method_of(lowest.min())
        which = (method > np.array(list(tasks), np.uint8)).sum(dtype=np.int32)
        return _over_rows(list(tasks.values()), which, status.method_of(lowest[:, 0]) == method, lowest, progress, args)

    return while_loop(lambda progress: lowest_of(progress).min() < FINISHED, one_round, progress)


def _on_gathered(tasks: Mapping[int, Task], count: int, args: Arrays, progress: Progress) -> Progress:
    """Gather the pending points that need the cheapest methods, and serve them.

    A costlier method is delayed until all its points are gathered, so that it runs once.
    """
    columns = lax.top_k(-jnp.minimum(progress.status, FINISHED).astype(np.float32), count)[1]
    at = np.arange(len(columns))[:, None], columns

    def gather(arrays: Arrays) -> Arrays:
        return arrays._replace(by_point=[a.at[at].get(**_IN_BOUNDS) for a in arrays.by_point])

    part = Progress(progress.status.at[at].get(**_IN_BOUNDS), gather(progress.results))
    part = _in_rounds(tasks, part, gather(args), highest=jnp.minimum(part.status[:, -1:], FINISHED - 1))
    wholes, parts = ((p.status, p.results.by_point) for p in (progress, part))
    statuses, by_point = jax.tree.map(lambda whole, new: whole.at[at].set(new, **_IN_BOUNDS), wholes, parts)
    return Progress(statuses, part.results._replace(by_point=by_point))


def _complete(tasks: Mapping[int, Task], progress: Progress, args: Arrays) -> Progress:
    """Until no point is pending."""
    progress = vary_like(progress, args)
    is_waiting = progress.status.min(1) == status.pending(0)
    progress = _over_rows([tasks[0]], jnp.int32(0), is_waiting, jnp.zeros_like(progress.status[:, :1]), progress, args)
    later = {method: task for method, task in tasks.items() if method}
    if not later:
        return progress
    points = args.by_point[0]
    count = max(_LEAST_GATHERED, int(points.shape[1] * _SHARE_GATHERED[points.dtype.name]))
    if points.shape[1] <= count:
        return _in_rounds(later, progress, args, highest=FINISHED - 1)
    one_round = functools.partial(_on_gathered, later, count, args)
    return while_loop(lambda progress: progress.status.min() < FINISHED, one_round, progress)


def evaluate(methods: Sequence[RowMethod], on_cpu: bool, start: Array, points: Array, *rows: Array) -> list[Array]:
    """The status in which each point ends, and its value. Here the rows are a flat list."""

    def try_method(index: int, group: Array, is_active: Array, progress: Progress, args: Arrays) -> Progress:
        [points], [values] = args.by_point, progress.results.by_point
        points = materialise(where(is_active, points, jnp.nan)) if index else points
        attempt = methods[index].attempt(group, points, *args.by_term)
        stays = (attempt.method == index) & (attempt.group == group)
        outcome = where(jnp.isnan(attempt.value), FAILED, status.served(index, group, attempt.is_absolute_only))
        outcome = where(stays, outcome, status.pending(attempt.method, attempt.group))
        if index == len(methods) - 1:
            outcome = where(attempt.method > index, FAILED, outcome)
        values = where(is_active, attempt.value, values) if index else attempt.value
        return Progress(where(is_active, outcome, progress.status), Arrays([values], []))

    tasks = {i: Task(functools.partial(try_method, i), method.chunk(on_cpu)) for i, method in enumerate(methods)}
    end = _complete(tasks, Progress(start, Arrays([points], [])), Arrays([points], rows))
    return [end.status, where(end.status == FAILED, jnp.nan, end.results.by_point[0])]


def differentiate(
    tasks: Mapping[int, tuple[Callable[..., Arrays], int]], served: Array, args: Arrays, like: Arrays
) -> Arrays:
    """The sum of each method's results, over the points that it served. A point that has failed adds nothing.

    Args:
        tasks: By method, a function and its chunk. It takes the group, the active points and the arguments.
        served: The statuses as `evaluate` left them.
        args: The points come first.
        like: Arrays in the shapes of the results.
    """

    def add(
        function: Callable[..., Arrays], group: Array, is_active: Array, progress: Progress, args: Arrays
    ) -> Progress:
        totals = jax.tree.map(jnp.add, progress.results, function(group, is_active, args))
        return Progress(where(is_active, FINISHED, progress.status), totals)

    start = status.pending_again(served)
    has_task = functools.reduce(jnp.logical_or, [status.method_of(start) == method for method in tasks])
    adding = {method: Task(functools.partial(add, function), chunk) for method, (function, chunk) in tasks.items()}
    first = Progress(where(has_task, start, FINISHED), jax.tree.map(jnp.zeros_like, like))
    return _complete(adding, first, args).results


def in_blocks(function: Callable[[Array], T], points: Array, terms: int) -> T:
    """`function(points)`, for a method whose work arrays hold `terms` numbers for each point."""
    *rows, count = points.shape
    blocks = -(-count // max(1, _BLOCK_WORK * count // (points.size * terms)))
    if blocks == 1:
        return function(points)
    padded = jnp.pad(points, [*[(0, 0)] * len(rows), (0, -count % blocks)], "edge").reshape(*rows, blocks, -1)
    results = lax.map(jax.checkpoint(function), jnp.moveaxis(padded, -2, 0))
    return jax.tree.map(lambda result: jnp.moveaxis(result, 0, -2).reshape(*rows, -1)[..., :count], results)
