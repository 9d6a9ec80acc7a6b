"""Keeps loops and gathers working on data that is spread over devices."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxexpbm._engine.versions import as_varying, check_mesh, varying_axes

T = TypeVar("T")


def _varying(tree: Any) -> frozenset:
    return frozenset().union(*(varying_axes(x) for x in jax.tree.leaves(tree)))


def vary_like(tree: T, others: Any) -> T:
    """Inside `shard_map`, mark every leaf as varying over the mesh axes that any of the others varies over."""
    axes = _varying(others)
    return jax.tree.map(lambda x: as_varying(x, tuple(new)) if (new := axes - _varying(x)) else x, tree)


def varies_like(x: Any, others: Any) -> bool:
    return _varying(others) <= _varying(x)


def vary_together(tree: T) -> T:
    return vary_like(tree, tree)


def while_loop(condition: Callable[[T], Array], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, whose state may start from constants inside `shard_map` too."""
    return lax.while_loop(condition, body, vary_together(state))


def counted_loop(start: Any, stop: Any, step: Callable[[Array, T], T], state: T) -> T:
    """`lax.fori_loop`, likewise. It never becomes a `scan`, which would drop the rule of a `custom_jvp`."""

    def advance(loop: tuple[Array, T]) -> tuple[Array, T]:
        index, state = loop
        return index + 1, step(index, state)

    first = vary_like((jnp.asarray(start, jnp.int32), state), stop)
    return while_loop(lambda loop: loop[0] < stop, advance, first)[1]


def _spec(x: Any) -> PartitionSpec:
    return jax.typeof(x).sharding.spec


def _mesh_of(arrays: Iterable[Any]) -> Any:
    """The mesh that they are spread over, or None. Inside `shard_map` only its explicit axes are left."""
    meshes = (jax.typeof(a).sharding.mesh for a in arrays)
    mesh = next((mesh for mesh in meshes if not mesh.empty and (mesh.explicit_axes or not mesh.manual_axes)), None)
    if mesh is not None:
        check_mesh(mesh)
    return mesh


def replicated(x: Any) -> Any:
    """The whole of x on every device."""
    return jax.reshard(x, NamedSharding(_mesh_of([x]), PartitionSpec())) if any(_spec(x)) else x


def _layout(mesh: Any, arrays: Sequence[Array], rank: int) -> list:
    """The mesh axes of each of the first `rank` dimensions, along which the arrays broadcast."""
    layout: list = [None] * rank
    for a in arrays:
        for dimension, names in enumerate(_spec(a)[:rank]):
            if names and not layout[dimension] and not _names([names]) & _names(layout):
                layout[dimension] = names
    if mesh.auto_axes and not any(layout):
        # The layout on automatic axes is not known while tracing: split the first dimension that divides.
        devices = math.prod(mesh.shape[name] for name in mesh.auto_axes)
        divides = [n % devices == 0 for n in jnp.broadcast_shapes(*(a.shape[:rank] for a in arrays))]
        if any(divides):
            layout[divides.index(True)] = tuple(mesh.auto_axes)
    return layout


def _names(layout: Iterable[Any]) -> set:
    return set(jax.tree.leaves(list(layout)))


def _spec_in(layout: Sequence[Any], a: Array) -> PartitionSpec:
    return PartitionSpec(*(names if n != 1 else None for names, n in zip(layout, a.shape, strict=False)))


def laid_out_alike(arrays: Sequence[Array]) -> list[Array]:
    """Arrays of one rank, split in the same way. A selection between two layouts would be an error."""
    mesh = _mesh_of(arrays)
    if mesh is None or mesh.auto_axes:
        return list(arrays)
    layout = _layout(mesh, arrays, arrays[0].ndim)
    return [jax.reshard(a, NamedSharding(mesh, _spec_in(layout, a))) for a in arrays]


def in_mesh_of(tree: Any) -> contextlib.AbstractContextManager:
    """Lets constants be spread as the arguments are, also for a user who has not called `jax.set_mesh`."""
    mesh = _mesh_of(leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
    is_needed = mesh is not None and mesh.explicit_axes and jax.sharding.get_abstract_mesh().empty
    return jax.sharding.use_abstract_mesh(mesh) if is_needed else contextlib.nullcontext()


def on_each_shard(function: Callable[..., Any], rank: int, *args: Array, like: Sequence[Array] = ()) -> Any:
    """Apply a function to each device's part of a batch, so that its loops need no communication.

    Args:
        function: Treats the members of the batch independently.
        rank: The number of leading axes that run over the batch. Further axes are not split.
        args: Scalars, or arrays that broadcast along those axes.
        like: For each result, an array of its batch shape; by default the whole batch. A result is summed over the
            axes along which that has length 1.
    """
    mesh = _mesh_of(args)
    if mesh is None:
        return function(*vary_together(args))
    layout = _layout(mesh, [a for a in args if a.ndim], rank)

    spec = functools.partial(_spec_in, layout)

    def summed(*parts: Array) -> list[Array]:
        pairs = zip(function(*parts), like, strict=True)
        return [lax.psum(result, tuple(sorted(_names(layout) - _names(spec(a))))) for result, a in pairs]

    if not _names(layout) & set(mesh.auto_axes):
        args = tuple(jax.reshard(a, NamedSharding(mesh, spec(a))) if mesh.explicit_axes else a for a in args)
    local: Callable[..., Any] = summed if like else function
    out_specs = list(map(spec, like)) or PartitionSpec(*layout)
    axes = set(mesh.axis_names) - set(mesh.manual_axes)
    in_specs = tuple(map(spec, args))
    mapped = jax.shard_map(local, mesh=mesh, in_specs=in_specs, out_specs=out_specs, axis_names=axes, check_vma=False)
    return vary_like(mapped(*args), args)


def over_explicit_axes(function: Callable[..., Any], rank: int, *args: Array) -> Any:
    """`on_each_shard` where the types say how the batch is split, so that formulas need not agree on layouts."""
    if not any(any(_spec(a)) for a in args):
        return function(*args)
    if _mesh_of(args).manual_axes:
        # A `shard_map` inside another loses track of the outer axes in reverse mode. So this part is not split further.
        return function(*map(replicated, args))

    def spanning(*parts: Array) -> Any:
        """A result that the split arguments do not touch is split too."""
        batch = jnp.broadcast_shapes(*(part.shape[:rank] for part in parts))
        return jax.tree.map(lambda result: jnp.broadcast_to(result, batch + result.shape[rank:]), function(*parts))

    return on_each_shard(spanning, rank, *args)
