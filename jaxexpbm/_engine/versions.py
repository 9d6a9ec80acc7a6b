"""All that differs between the supported versions of JAX, from 0.7.2 on. No other file asks for a version."""

import contextlib
from typing import Any

import jax
import jax.experimental
import jax.export  # not imported by `jax` itself in 0.7
import jax.extend.core
from jax import lax

_EXPLICIT_MESHES_FROM = (0, 10)

get_opaque_trace_state = getattr(jax.extend.core, "get_opaque_trace_state", None) or jax.core.get_opaque_trace_state  # type: ignore[attr-defined]


def enable_x64(is_on: bool) -> contextlib.AbstractContextManager:
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(is_on)  # type: ignore[union-attr]


def varying_axes(x: Any) -> frozenset:
    """Inside `shard_map`, the mesh axes over which x may differ from shard to shard."""
    kind = jax.typeof(x)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def as_varying(x: Any, axes: tuple) -> Any:
    return lax.pcast(x, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(x, axes)  # type: ignore[attr-defined]


def check_mesh(mesh: Any) -> None:
    """Older versions lack the sharding rules of many operations, and would fail deep inside a formula."""
    if mesh.explicit_axes and jax.__version_info__ < _EXPLICIT_MESHES_FROM:
        raise NotImplementedError(
            f"jaxexpbm needs JAX 0.10 or later for a mesh with explicit axes, but this is JAX {jax.__version__}. "
            "Upgrade JAX, or use a mesh with automatic axes."
        )
