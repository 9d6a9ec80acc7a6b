"""Runs an elementwise function, and its partial derivatives, by the cheapest route that holds at each point."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._engine.batches import chunk_for, fill_gaps, gap, in_chunks, retry_gaps
from jaxexpbm._engine.forms import once, where
from jaxexpbm._engine.rules import in_arguments
from jaxexpbm._engine.tiles import TILE, by_tiles

Function = Callable[..., Array]
Orders = tuple[tuple[int, ...], ...]  # for each differentiation, the arguments it is taken in

# Points to a step when they share their work, and so need only a few numbers each.
_SHARING_CHUNK = 1 << 15
_ACCELERATOR_SHARING_CHUNK = 1 << 22
_TILED_FROM = 8192  # points, from which sorting them by their tables repays


class SharedRoute(Protocol):
    """A route for many points with one set of parameters."""

    @property
    def repaid_from(self) -> int:
        """The number of points that repays its set-up."""

    @property
    def sample(self) -> Function:
        """The form of the function that its set-up calls."""

    def evaluate(self, differentiated: Callable[[Function], Function], *args: Array) -> tuple[list[Array], int]:
        """Each output as [1, point], NaN where the route does not hold; and the number of points sampled."""


@dataclass(frozen=True)
class Routes:
    """The ways to compute an elementwise function `f(v, *parameters)` of one-dimensional arguments.

    Attributes:
        exact: Holds everywhere. On a CPU it runs on `chunk` points at a time.
        quick: A faster form that is NaN where it does not hold.
        second: Another such form, for the points that `quick` leaves. It counts as slow to compile.
        sharing: The positions of arguments that, when single, let all points share most of the work of the first
            route that they take: `quick` if there is one.
        quick_chunk: The points to a step of `quick` on a CPU otherwise: what keeps its work arrays in cache.
        shared: A form that is faster still, for a large batch with one set of parameters.
        table_of: The number of the table that `quick` reads for each point. A CPU then hands it a large batch as
            [tile, point], with one table to a tile.
    """

    exact: Function
    chunk: int
    quick: Function | None = None
    second: Function | None = None
    sharing: tuple[int, ...] = ()
    quick_chunk: int = 256
    shared: SharedRoute | None = None
    table_of: Function | None = None


def count_outputs(orders: Orders) -> int:
    return math.prod(1 + len(argnums) for argnums in orders)


@functools.cache
def _with_derivatives(function: Function, orders: Orders) -> Callable[..., Array]:
    """The function and its partial derivatives, stacked on a new first axis. Each shape is traced once."""
    if not orders:
        return jax.jit(lambda *args: function(*args)[None])
    lower = _with_derivatives(function, orders=orders[:-1])
    argnums = orders[-1]

    @jax.jit
    def stacked(*args: Array) -> Array:
        moved = in_arguments(lower, args, argnums)

        def along(direction: Any) -> tuple[Array, Array]:
            chosen = [args[i] for i in argnums]
            return jax.jvp(moved, chosen, [jnp.zeros_like(a) + direction[k] for k, a in enumerate(chosen)])

        value, partials = jax.vmap(along, out_axes=(None, 0))(np.eye(len(argnums), dtype=args[0].dtype))
        return jnp.concatenate([value, *partials])

    return stacked


@functools.cache
def _on_tiles(function: Function) -> Function:
    return lambda *args: function(*(a if a.size == 1 else a.reshape(-1, TILE) for a in args)).ravel()


def _any_nan(arrays: Sequence[Array]) -> Array:
    return functools.reduce(operator.or_, [a != a for a in arrays])


def _settle(results: Array, unknown: ArrayLike, v: Array, *parameters: Array) -> Array:
    """Give skipped points and bad arguments their values, and put `unknown` for any other NaN."""
    results = where(jnp.isinf(v), 0, where(results != results, unknown, results))
    return where(_any_nan([v, *parameters]), jnp.nan, results)


def run(routes: Routes, orders: Orders, complete: bool, on_cpu: bool, *args: Array) -> list[Array]:
    """The function and its derivatives. The parameters are scalars, or have the shape of the first argument.

    Unless `complete`, the points that the quick route leaves are NaN.
    """
    shape = args[0].shape
    n = math.prod(shape)
    outputs = count_outputs(orders)
    if n == 0:
        return [jnp.zeros_like(args[0])] * outputs
    v, *parameters = flat = [a.ravel() for a in args]
    differentiated = functools.partial(_with_derivatives, orders=orders)
    exact = differentiated(routes.exact)
    chunk = chunk_for(routes.chunk, on_cpu)
    is_sharing = routes.sharing and all(flat[i].size == 1 for i in routes.sharing)
    arrays = outputs if is_sharing and n > routes.quick_chunk else 1
    sharing_chunk = _SHARING_CHUNK if on_cpu else _ACCELERATOR_SHARING_CHUNK
    one_law = all(p.size == 1 for p in parameters)

    def with_gaps(route: Function) -> Function:
        mark = np.where(complete & (np.arange(outputs) == 0), gap(v), np.nan).astype(v.dtype)[:, None]
        return lambda *part: _settle(differentiated(route)(*part), mark, *part)

    if routes.shared is not None and complete and one_law and n >= routes.shared.repaid_from:
        results, sampled = routes.shared.evaluate(differentiated, *flat)
        if on_cpu and routes.shared.sample is routes.exact:
            chunk = sampled  # XLA then compiles the exact form once, for the samples and for the gaps
        results = fill_gaps(exact, flat, [once(_settle(r, gap(v), *flat)) for r in results], chunk)
    elif routes.quick is not None:
        if on_cpu and routes.table_of is not None and not is_sharing and n >= _TILED_FROM:
            results = [by_tiles(with_gaps(_on_tiles(routes.quick)), routes.table_of, flat, outputs)]
        else:
            quick_chunk = sharing_chunk if is_sharing else chunk_for(routes.quick_chunk, on_cpu)
            results = in_chunks(with_gaps(routes.quick), flat, outputs, quick_chunk, arrays)
        if complete and routes.second is not None:
            results = retry_gaps(with_gaps(routes.second), flat, results, chunk_for(routes.quick_chunk, on_cpu))
        results = fill_gaps(exact, flat, results, chunk) if complete else results
    else:
        live = where(jnp.isinf(v) | _any_nan(parameters), jnp.nan, v)
        chunk = sharing_chunk if is_sharing else chunk
        results = [_settle(r, jnp.nan, *flat) for r in in_chunks(exact, [live, *parameters], outputs, chunk, arrays)]
    return [r.reshape(shape) for stacked in results for r in jnp.unstack(stacked)]
