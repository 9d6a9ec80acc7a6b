"""One argument, in any spelling, as an array of real numbers; or an error that names it."""

import datetime
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_IN_YEARS = {"duration": '{name} / np.timedelta64(365, "D")', "date": '({name} - today) / np.timedelta64(365, "D")'}


def as_array(name: str, value: Any) -> Any:
    """An array or a Python number. An entry that is masked, or missing from a list or a column, is NaN."""
    if isinstance(value, (float, bool)):
        return value
    if isinstance(value, Array):
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            raise _complex(name)
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            raise TypeError(f"{name} must be a number, but is a random key. Check the order of the arguments.")
        return value
    if isinstance(value, int):
        return float(value)
    if value is None:
        raise TypeError(f"{name} is None, but must be a number. Leave an argument out to get its default.")
    if _holds(value, Array):
        return jnp.asarray([as_array(name, entry) for entry in value])
    if _holds(value, np.ma.MaskedArray):
        return _as_numpy(name, [as_array(name, entry) for entry in value])
    if isinstance(value, np.ma.MaskedArray):
        # What lies under a mask need not be a number.
        data = np.ma.filled(value.astype(object), 0) if value.dtype.kind in "OUS" else value.data
        return np.where(np.ma.getmaskarray(value), np.nan, _as_numbers(name, data))
    return _as_numbers(name, _as_numpy(name, value))


def mask_of(value: Any) -> Any:
    """Which entries are masked, or False."""
    if _holds(value, np.ma.MaskedArray):
        return np.array([np.broadcast_to(mask_of(entry), np.shape(entry)) for entry in value])
    return np.ma.getmaskarray(value) if isinstance(value, np.ma.MaskedArray) else False


def _holds(value: Any, kind: type) -> bool:
    """Whether the value is a list or a tuple with something of this kind in it, at any depth."""
    if not isinstance(value, (list, tuple)):
        return False
    return any(isinstance(entry, kind) or _holds(entry, kind) for entry in value if type(entry) is not float)


def _as_numpy(name: str, value: Any) -> np.ndarray:
    try:
        return np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths. Pad them to one length.") from error


def _as_numbers(name: str, array: np.ndarray) -> np.ndarray:
    kind = array.dtype.kind
    if kind in "mM":
        raise _calendar(name, "duration" if kind == "m" else "date")
    if kind == "c":
        raise _complex(name)
    if kind in "OUST":
        return np.array([_as_number(name, entry) for entry in array.ravel().tolist()], float).reshape(array.shape)
    if array.dtype.names:
        raise TypeError(f"{name} is a table with the fields {array.dtype.names}. Pass one of them.")
    # With 64-bit mode off, JAX would wrap a large integer around.
    may_wrap = kind in "iu" and array.dtype.itemsize > 4 and not jax.config.read("jax_enable_x64")
    unknown_to_jax = array.dtype.itemsize > 8 or not array.dtype.isnative
    return array.astype(float) if may_wrap or unknown_to_jax else array


def _as_number(name: str, entry: Any) -> float:
    kind = type(entry).__name__  # pandas is not imported, so its types are known by name
    if entry is None or entry is np.ma.masked or kind == "NAType":
        return np.nan
    if isinstance(entry, (datetime.timedelta, np.timedelta64)):
        raise _calendar(name, "duration")
    if isinstance(entry, (datetime.date, np.datetime64)) or kind == "Period":
        raise _calendar(name, "date")
    if isinstance(entry, numbers.Complex) and not isinstance(entry, numbers.Real):
        raise _complex(name)
    try:
        return float(entry)
    except ValueError:
        remedy = "Write a number with a decimal point, and no separator or unit."
        if name == "is_call":
            remedy = 'Pass True or 1 for a call, and False, 0 or -1 for a put, as in is_call=(kind == "call").'
        raise ValueError(f"{name} holds the text {entry!r}. {remedy}") from None
    except TypeError:
        raise TypeError(f"{name} must be a number or an array of numbers, but holds a {kind}.") from None


def _calendar(name: str, kind: str) -> TypeError:
    conversion = _IN_YEARS[kind].format(name=name)
    return TypeError(f"{name} holds a {kind}, but must be a number. A time is in years: pass {conversion}.")


def _complex(name: str) -> TypeError:
    return TypeError(f"{name} is complex, but jaxexpbm takes real arguments.")
