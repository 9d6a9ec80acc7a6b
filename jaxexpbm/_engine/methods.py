"""Runs an elementwise function, and its partial derivatives, by an ordered list of methods.

The first method takes all points. A method gives NaN at a point that it cannot serve, which is then pending for the
next. So the cost of a slow method follows the number of points that need it.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine.batches import chunk_for, fill_pending, in_chunks
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import Effort
from jaxexpbm._engine.rules import in_arguments
from jaxexpbm._engine.tiles import TILE, by_tiles

Function = Callable[..., Array]
Orders = tuple[tuple[int, ...], ...]  # for each differentiation, the arguments it is taken in
Results = list[Array]  # the value, and then each derivative

# Points to a step when they share their work, and so need only a few numbers each.
_SHARING_CHUNK = 1 << 15
_ACCELERATOR_SHARING_CHUNK = 1 << 22
_POLYNOMIAL_FROM = 128  # points; fewer would not repay its compilation
_GATHERING_COST = 4  # of a fast method at a point that is gathered, over its cost in a whole batch
_TILED_FROM = 8192  # points, from which sorting them by their tables repays


def count_outputs(orders: Orders) -> int:
    return math.prod(1 + len(argnums) for argnums in orders)


def _with_partials(function: Callable[..., Any], argnums: Sequence[int], args: Sequence[Array]) -> tuple[Any, Any]:
    """The value, and the partial derivatives along a new first axis."""
    moved, chosen = in_arguments(function, args, argnums), [args[i] for i in argnums]

    def along(direction: Any) -> tuple[Any, Any]:
        return jax.jvp(moved, chosen, [jnp.zeros_like(a) + direction[k] for k, a in enumerate(chosen)])

    return jax.vmap(along, out_axes=(None, 0))(np.eye(len(argnums), dtype=args[0].dtype))


@functools.cache
def with_derivatives(function: Function, orders: Orders) -> Function:
    """The function and its partial derivatives, stacked on a new first axis. Each shape is traced once."""

    def stacked(*args: Array) -> Array:
        if not orders:
            return function(*args)[None]
        value, partials = _with_partials(with_derivatives(function, orders[:-1]), orders[-1], args)
        return jnp.concatenate([value, *partials])

    return jax.jit(stacked)


def _as_list(function: Function, orders: Orders, *args: Array) -> Results:
    """`with_derivatives`, as separate arrays. Stacking them would cost more than evaluating a polynomial."""
    if not orders:
        return [function(*args)]
    values, partials = _with_partials(functools.partial(_as_list, function, orders[:-1]), orders[-1], args)
    return [*values, *(partial[k] for k in range(len(orders[-1])) for partial in partials)]


def _has_nan(args: Sequence[Array]) -> Array:
    return functools.reduce(operator.or_, [a != a for a in args])


def settled(results: Array, *args: Array) -> Array:
    """NaN for a bad argument, and 0 for a point that is skipped."""
    return where(_has_nan(args), jnp.nan, where(jnp.isinf(args[0]), 0, results))


class Batch(NamedTuple):
    args: list[Array]  # a vector of points, and parameters of its length or of length 1
    orders: Orders
    on_cpu: bool
    is_sharing: bool  # whether the points can share most of their work

    @property
    def size(self) -> int:
        return self.args[0].size

    def pending(self, results: Results) -> Array:
        return jnp.isnan(results[0]) & ~_has_nan(self.args)


class Method:
    """One way to compute a function `f(v, *parameters)`."""

    effort = Effort.SLOW
    has_set_up = False  # whether it does much work for each set of parameters

    def suits(self, batch: Batch) -> bool:
        return True

    def successors(self, later: "list[Method]", batch: Batch) -> "list[Method]":
        """Those of the later methods that are worth compiling after this one."""
        return later

    def is_all_or_nothing(self, batch: Batch) -> bool:
        """Whether the whole batch should go on to the next method if a point fails. It then needs `covers`."""
        return False

    def covers(self, batch: Batch) -> Array:
        """Whether it serves every point, from a look that costs far less than a try."""
        raise NotImplementedError

    def on_all(self, batch: Batch) -> Results:
        raise NotImplementedError

    def on_pending(self, batch: Batch, results: Results) -> Results:
        """The results, with the pending points served where it holds. A method that always comes first needs none."""
        raise NotImplementedError


@dataclass(frozen=True)
class Polynomial(Method):
    """A function without work arrays or loops, which takes a whole batch at once. It comes first in a list."""

    function: Function
    most_with_one_law: float = math.inf  # points, beyond which the next method is faster
    effort: Effort = Effort.POLYNOMIAL  # or `FAST_PATH`, if no other method compiles sooner

    def suits(self, batch: Batch) -> bool:
        fewest = _POLYNOMIAL_FROM if self.effort == Effort.POLYNOMIAL else 1
        return fewest <= batch.size <= (self.most_with_one_law if batch.is_sharing else math.inf)

    def on_all(self, batch: Batch) -> Results:
        if batch.on_cpu and batch.size < _POLYNOMIAL_FROM:
            # LLVM unrolls a loop over a few points, and then takes all the machine's memory to vectorise the copies.
            padded = [jnp.pad(a, (0, _POLYNOMIAL_FROM - a.size), "edge") for a in batch.args]
            results = lax.optimization_barrier(self.on_all(batch._replace(args=padded)))
            return [result[: batch.size] for result in results]
        # In a fit's loop some arguments may never change. For a CPU, XLA would then compute every partial sum in
        # those alone before the loop, and store a hundred arrays. The barrier makes each depend on all the others.
        args = lax.optimization_barrier(batch.args) if batch.on_cpu else batch.args
        return [settled(result, *args) for result in _as_list(self.function, batch.orders, *args)]

    def is_all_or_nothing(self, batch: Batch) -> bool:
        """With one law the next method is nearly as fast, so gathering the points that are left would not pay."""
        return batch.is_sharing

    def covers(self, batch: Batch) -> Array:
        """With one law the function holds on an interval, so the two outermost points decide."""

        def ends(a: Array) -> Array:
            margin = 16 * jnp.finfo(a.dtype).eps  # since the whole batch may round differently
            return jnp.stack([a.min() - margin, a.max() + margin])

        return ~jnp.isnan(self.function(*(a if a.size == 1 else ends(a) for a in batch.args))).any()


@functools.cache
def _on_tiles(function: Function) -> Function:
    return lambda *args: function(*(a if a.size == 1 else a.reshape(-1, TILE) for a in args), in_tiles=True).ravel()


@dataclass(frozen=True)
class InChunks(Method):
    """A function of one-dimensional arguments, whose work arrays are too large for a whole batch.

    Attributes:
        function: NaN where it does not hold.
        chunk: The points to a step on a CPU: what keeps those arrays in cache.
        effort: `FAST_PATH` for one that compiles soon.
        table_of: The number of the table that it reads for each point. A CPU then hands it a large batch as
            [tile, point], with one table to a tile, and says so by `in_tiles=True`.
        accelerator_chunk: The points to a step there, if it has room for more than `chunk_for` assumes.
    """

    function: Function
    chunk: int = 256
    effort: Effort = Effort.SLOW
    table_of: Function | None = None
    accelerator_chunk: int | None = None

    def sharing_code_with(self, points: int) -> "InChunks":
        """In chunks of a length for which its function is compiled already. An accelerator keeps its longer ones."""
        return replace(
            self, chunk=points, accelerator_chunk=self.accelerator_chunk or chunk_for(self.chunk, on_cpu=False)
        )

    def _chunk(self, batch: Batch) -> int:
        if batch.on_cpu or self.accelerator_chunk is None:
            return chunk_for(self.chunk, batch.on_cpu)
        return self.accelerator_chunk

    def on_all(self, batch: Batch) -> Results:
        outputs = count_outputs(batch.orders)
        function = with_derivatives(self.function, batch.orders)
        v, *parameters = args = batch.args
        if self.effort == Effort.SLOW:
            args = [where(jnp.isinf(v) | _has_nan(args), jnp.nan, v), *parameters]  # a NaN ends a point's loops at once
        if batch.is_sharing:
            chunk = _SHARING_CHUNK if batch.on_cpu else _ACCELERATOR_SHARING_CHUNK
            stacks = in_chunks(function, args, outputs, chunk, outputs if batch.size > self.chunk else 1)
        elif batch.on_cpu and self.table_of is not None and batch.size >= _TILED_FROM:
            stacks = [by_tiles(with_derivatives(_on_tiles(self.function), batch.orders), self.table_of, args, outputs)]
        else:
            stacks = in_chunks(function, args, outputs, self._chunk(batch), skips_padding=batch.on_cpu)
        return [result for stack in stacks for result in jnp.unstack(settled(stack, *batch.args))]

    def on_pending(self, batch: Batch, results: Results) -> Results:
        pending = batch.pending(results)
        chunk = self._chunk(batch)

        def on_few(results: Results) -> Results:
            return fill_pending(with_derivatives(self.function, batch.orders), batch.args, pending, results, chunk)

        def on_many(results: Results) -> Results:
            return [where(pending, new, old) for new, old in zip(self.on_all(batch), results, strict=True)]

        if self.effort == Effort.SLOW:
            return on_few(results)
        if batch.size <= chunk:
            return on_many(results)
        return lax.cond(pending.sum(dtype=np.int32) > batch.size // _GATHERING_COST, on_many, on_few, results)


def _in_order(methods: Sequence[Method], batch: Batch) -> Results:
    first, *others = methods
    is_all_or_nothing = first.is_all_or_nothing(batch)
    # A CPU looks before it tries. An accelerator would pay more for the launches of that look.
    if is_all_or_nothing and batch.on_cpu and others:
        return lax.cond(first.covers(batch), lambda: first.on_all(batch), lambda: _in_order(others, batch))

    def pass_on(results: Results) -> Results:
        if is_all_or_nothing:
            return _in_order(others, batch)
        for method in first.successors(others, batch):
            results = method.on_pending(batch, results)
        return results

    results = first.on_all(batch)
    return lax.cond(batch.pending(results).any(), pass_on, lambda results: results, results) if others else results


def run(methods: Sequence[Method], sharing: Sequence[int], orders: Orders, on_cpu: bool, *args: Array) -> Results:
    """The parameters are scalars, or have the shape of the first argument. A point that no method serves is NaN."""
    is_sharing = bool(sharing) and all(args[i].size == 1 for i in sharing)
    batch = Batch([a.ravel() for a in args], orders, on_cpu, is_sharing)
    suitable = [method for method in methods if method.suits(batch)]
    if not batch.size or not suitable:
        return [jnp.full_like(args[0], jnp.nan)] * count_outputs(orders)
    return [result.reshape(args[0].shape) for result in _in_order(suitable, batch)]
