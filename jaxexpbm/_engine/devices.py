"""Where arrays lie, and where a call runs. Inside a public function, the default device is that of its arguments."""

from typing import Any

import jax
from jax import Array


def on_cpu() -> bool:
    """Whether the default device is a CPU."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (jax.default_backend() if device is None else getattr(device, "platform", device)) == "cpu"


def _is_concrete(value: Any) -> bool:
    return isinstance(value, Array) and not isinstance(value, jax.core.Tracer) and value.is_fully_addressable


def is_remote(value: Any) -> bool:
    """Whether Python must wait for an accelerator to see this array."""
    return _is_concrete(value) and any(device.platform != "cpu" for device in value.devices())


def committed_to(tree: Any) -> set[Any]:
    """The devices to which the arrays are tied. JAX runs a function of them there."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if _is_concrete(leaf) and leaf.committed)
    return set().union(*(array.devices() for array in arrays))
