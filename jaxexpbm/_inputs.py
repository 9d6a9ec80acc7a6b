"""From users' arguments to arrays of one floating type, with NaN standing for an unsupported parameter."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._numerics.special import epsilon

P = ParamSpec("P")
R = TypeVar("R")

MAX_T = 100.0
MAX_M = 200.0


def as_array(value: Any) -> Any:
    """An array or a Python number, from a list, a pandas Series or anything else that NumPy reads."""
    if isinstance(value, (Array, np.ndarray, np.generic, bool, float)):
        return value
    if isinstance(value, int):
        return float(value)
    if isinstance(value, (list, tuple)) and any(isinstance(v, Array) for v in jax.tree.leaves(value)):
        return jnp.asarray(value)
    array = np.asarray(value)
    return array if array.dtype.kind in "fc" else array.astype(float)


def promote(*values: Any) -> list[Array]:
    """Arrays of one rank and one type, float32 or float64. Python numbers and integers do not set the type."""
    arrays = [jnp.asarray(as_array(v)) for v in values]
    if any(jnp.iscomplexobj(a) for a in arrays):
        raise TypeError("jaxexpbm takes real arguments, but one is complex.")
    sizes = [a.dtype.itemsize for a in arrays if jnp.issubdtype(a.dtype, jnp.floating) and not a.weak_type]
    dtype = jnp.float32 if sizes and max(sizes) < 8 else jnp.result_type(float)
    rank = max(a.ndim for a in arrays)
    return [jax.lax.expand_dims(a.astype(dtype), range(rank - a.ndim)) for a in arrays]


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Jit a function of arrays, and let it take lists and Series too."""
    jitted, signature = jax.jit(function), inspect.signature(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        # Filling in the defaults gives every spelling of a call the same compiled program.
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()
        return jitted(**{name: as_array(value) for name, value in bound.arguments.items()})

    return call


def nan_unless(valid: Array, value: Array) -> Array:
    """A product rather than a selection, so that the derivative is NaN too."""
    return value * jnp.where(valid, jnp.ones((), value.dtype), jnp.nan)


def positive(value: Array) -> Array:
    """Whether a value is positive and finite."""
    return (value > 0) & (value < jnp.inf)


def supported(t: Array, m: Array | float = 0.0) -> Array:
    # The margin admits nu = 200 / t, whose product with t may round up.
    return (t > 0) & (t <= MAX_T) & (abs(m) <= MAX_M * (1 + 4 * epsilon(t)))


class Parameters(NamedTuple):
    """The law of `unit * exp(u)`. The first three are NaN where a user's parameter is unsupported."""

    t: Array
    m: Array
    unit: Array
    scale: Array  # unit / t, kept so that it has no derivative in t

    @classmethod
    def of(cls, t: Array, nu: Array, scale: Array) -> "Parameters":
        return cls.checked(t, nu * t, scale * t, scale)

    @classmethod
    def checked(cls, t: Array, m: Array, unit: Array, scale: Array | None = None) -> "Parameters":
        valid = supported(t, m)
        # t and m keep their own shape, so that points with their own scale can share an interpolant.
        return cls(
            nan_unless(valid, t),
            nan_unless(valid, m),
            nan_unless(valid & positive(unit), unit),
            unit / t if scale is None else scale,
        )
