"""The labels of pandas and xarray arguments. Entries are paired by position, so labels must not say otherwise."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_PLAIN = {float, bool, np.ndarray}  # the usual types, for which the search for labels would only cost time


class Labelled(np.ndarray):
    """An array that remembers the pandas or xarray object that it was made from. One derived from it does not."""

    source: Any = None


def own_axes(per_term: Collection[str], name: str) -> tuple[str, ...]:
    """The last axes of an argument, which do not run over the batch.

    `per_term` names the arguments that have one, for terms. Or it maps each name to what its own axes run over.
    """
    if name not in per_term:
        return ()
    return per_term[name] if isinstance(per_term, Mapping) else ("terms",)


class Axis(NamedTuple):
    argument: str
    labels: Any  # a pandas index
    dimension: Any  # its name in xarray, or None
    place: int  # where it broadcasts: 1 for the last axis of the batch, and 0 or less for its own axes


def source_of(value: Any) -> Any:
    return value.source if isinstance(value, Labelled) else value


def axes_of(value: Any) -> list[Any]:
    """The labels along each axis of a pandas or xarray object, as pandas indexes. Anything else has none."""
    value = source_of(value)
    if hasattr(value, "iloc"):
        return value.axes
    return [value.get_index(name) for name in value.dims] if hasattr(value, "get_index") else []


def labels_of(given: Mapping[str, Any], per_term: Collection[str] = ()) -> list[Axis]:
    found = []
    for name, value in given.items():
        if type(value) in _PLAIN:
            continue
        axes = axes_of(value)
        dimensions = source_of(value).dims if axes and not hasattr(source_of(value), "iloc") else [None] * len(axes)
        first = len(axes) - len(own_axes(per_term, name))
        found += [Axis(name, *pair, first - k) for k, pair in enumerate(zip(axes, dimensions, strict=True))]
    return found


def check_order(axes: Sequence[Axis]) -> None:
    """Raises where the same labels come in two orders."""
    for (first, a, *_), (second, b, *_) in itertools.combinations(axes, 2):
        comparable = first != second and len(a) == len(b) and a.nlevels == b.nlevels
        if comparable and not a.equals(b) and a.isin(b).all() and b.isin(a).all() and list(a) != list(b):
            raise ValueError(
                f"{first} and {second} have the same labels in different orders, and would be paired by position. "
                f"Pass {second}.reindex_like({first}) to pair them by label, or {second}.to_numpy() by position."
            )


def check_pairing(axes: Sequence[Axis]) -> None:
    """`check_order`, for arguments that broadcast. It also raises where xarray would pair other dimensions."""
    named = [axis for axis in axes if axis.dimension is not None and len(axis.labels) > 1 and axis.place >= 0]
    for a, b in itertools.combinations(named, 2):
        if (a.dimension == b.dimension) != (a.place == b.place):
            raise ValueError(
                f"Arguments are paired by position, which does not match the dimension {a.dimension!r} of {a.argument} "
                f"and {b.dimension!r} of {b.argument}. Give them the same dimensions in the same order, with "
                f"xarray.broadcast({a.argument}, {b.argument}) or transpose."
            )
    check_order(axes)
