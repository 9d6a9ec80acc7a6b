"""Runs a public function in which the last axis of some arguments runs over terms, such as fixings."""

import functools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._calls.arguments import broadcast_shape, common_dtype, shape_of
from jaxexpbm._calls.labels import own_axes
from jaxexpbm._engine import isolation
from jaxexpbm._engine.forms import flushed, unfolded, where
from jaxexpbm._engine.programs import with_rank_promotion
from jaxexpbm._engine.sharding import over_explicit_axes

Arguments = dict[str, Any]

# A recursion takes a step for each term, and its rounding errors add up. More than these are most likely a batch
# on the wrong axis.
_MOST_TERMS = 100_000


def _lengths(arguments: Arguments, per_term: Collection[str]) -> dict[str, dict[str, int]]:
    """For each kind of own axis, its length in each argument that has it."""
    found: dict[str, dict[str, int]] = {}
    for name in per_term:
        for kind, length in zip(own_axes(per_term, name)[::-1], shape_of(arguments.get(name))[::-1], strict=False):
            found.setdefault(kind, {})[name] = length
    return found


def count_terms(arguments: Arguments, per_term: Collection[str]) -> int:
    """The number of terms. Raises unless all the shapes fit together."""
    by_kind = _lengths(arguments, per_term)
    for kind, lengths in by_kind.items():
        if len(set(lengths.values()) - {1}) > 1 or 0 in lengths.values():
            listed = ", ".join(f"{name} has {n}" for name, n in lengths.items())
            axis = "One axis" if isinstance(per_term, Mapping) else "The last axis"
            raise ValueError(f"{axis} runs over the {kind}, and needs one length of at least 1, but {listed}.")
    broadcast_shape(arguments, per_term)
    lengths = by_kind.get("terms", {})
    if (count := max(lengths.values(), default=1)) > _MOST_TERMS:
        raise ValueError(
            f"{max(lengths, key=lengths.__getitem__)} has {count:,} terms along its last axis, but at most "
            f"{_MOST_TERMS:,} are taken at once. If that axis is a batch, add one for the terms with [:, None]. If so "
            "many dates are meant, merge neighbouring ones, or use the continuous average."
        )
    return count


def aligned(arguments: Arguments, per_term: Collection[str]) -> Arguments:
    """Arrays of one type, whose batches have one rank. Their own axes follow, at full length."""
    present = {name: value for name, value in arguments.items() if value is not None}
    full = {kind: max(lengths.values()) for kind, lengths in _lengths(present, per_term).items()}
    dtype = common_dtype(*present.values())
    rank = len(broadcast_shape(present, per_term))

    def align(name: str, value: Any) -> Array:
        array = flushed(unfolded(jnp.asarray(value)).astype(dtype))
        own = [full.get(kind, 1) for kind in own_axes(per_term, name)]
        array = lax.expand_dims(array, range(rank + len(own) - array.ndim))
        return jnp.broadcast_to(array, (*array.shape[:rank], *own))

    return arguments | {name: align(name, value) for name, value in present.items()}


def by_members(
    function: Callable[..., Any],
    per_term: Collection[str],
    points: Collection[str] = (),
) -> Callable[..., Any]:
    """`isolation.memberwise`, for `aligned` arguments by name. A point that is NaN never reaches the function."""

    def call(**arguments: Any) -> Any:
        given = {name: value for name, value in arguments.items() if value is not None}
        # The rule outlives this trace, so the functions below must hold no value.
        names, absent = list(given), dict.fromkeys(arguments)
        scalars = [name for name in points if name in given and name not in per_term]
        is_missing = functools.reduce(jnp.logical_or, [jnp.isnan(given[name]) for name in scalars], jnp.asarray(False))

        def by_position(is_missing: Array, *values: Array) -> Any:
            named = dict(zip(names, values, strict=True))
            named |= {name: where(jnp.isnan(named[name]), 1, named[name]) for name in scalars}
            result = function(**absent | named)
            return jax.tree.map(lambda r: where(is_missing, jnp.nan, r), result) if scalars else result

        places = [0, *(i for i, name in enumerate(given, 1) if name in points)]
        rank = len(broadcast_shape(given, per_term))

        def of_batch(result: Any) -> Array:
            void = isolation.is_nan(result)
            return void.all(range(rank, void.ndim))

        return isolation.memberwise(by_position, rank, places, of_batch)(is_missing, *given.values())

    return call


@with_rank_promotion
def on_aligned(function: Callable[..., Any], per_term: Collection[str], arguments: Arguments) -> Any:
    """`function` of the `aligned` arguments, on each device's part of the batch."""
    given = {name: value for name, value in aligned(arguments, per_term).items() if value is not None}

    def on_shard(*parts: Array) -> Any:
        return function(**arguments | dict(zip(given, parts, strict=True)))

    return over_explicit_axes(on_shard, len(broadcast_shape(given, per_term)), *given.values())
