"""The arguments of one call, read together: their labels, their shapes and their floating type."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._calls.conversion import as_array
from jaxexpbm._calls.labels import check_pairing, labels_of, own_axes
from jaxexpbm._engine.forms import flushed
from jaxexpbm._engine.sharding import laid_out_alike


def read(per_term: Collection[str] = (), /, **given: Any) -> dict[str, Any]:
    """Every user's argument enters here, and leaves as an array or a Python number. `per_term` is as for `public`."""
    check_pairing(labels_of(given, per_term))
    return {name: as_array(name, value) for name, value in given.items()}


def shape_of(value: Any) -> tuple[int, ...]:
    return getattr(value, "shape", ())


def broadcast_shape(arguments: Mapping[str, Any], per_term: Collection[str] = ()) -> tuple[int, ...]:
    """The shape of the result. The `own_axes` of the arguments in `per_term` are left out."""
    shapes = {name: shape_of(value) for name, value in arguments.items() if shape_of(value)}
    if not shapes:
        return ()
    try:
        batches = {s[: -len(own_axes(per_term, name)) or None] for name, s in shapes.items()}
        return batches.pop() if len(batches) == 1 else jnp.broadcast_shapes(*batches)
    except ValueError:
        listed = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        terms = " and ".join(name for name in shapes if name in per_term)
        note = f" The last axis of {terms} runs over the terms." if terms else ""
        raise ValueError(
            f"The shapes do not broadcast: {listed}.{note} For every combination, add an axis with [:, None]."
        ) from None


def common_dtype(*arrays: Any) -> np.dtype:
    """float32 or float64. Python numbers and integers do not set the type."""
    typed = [a for a in arrays if hasattr(a, "dtype") and not getattr(a, "weak_type", False)]
    sizes = [a.dtype.itemsize for a in typed if jnp.issubdtype(a.dtype, jnp.floating)]
    return jax.dtypes.canonicalize_dtype(np.float32 if sizes and max(sizes) < 8 else np.float64)


def promote(*arrays: Any) -> list[Array]:
    """Arguments that have been read, in one rank, one floating type and one layout."""
    dtype = common_dtype(*arrays)
    rank = max(map(np.ndim, arrays))
    floats = [flushed(jnp.asarray(a).astype(dtype)) for a in arrays]
    return laid_out_alike([lax.expand_dims(a, range(rank - a.ndim)) for a in floats])
