"""A user's pandas data, in a form that their likelihood can take."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxexpbm._calls.conversion import as_array


class _Columns:
    """A DataFrame whose columns are arrays, by `frame["z"]`, `frame[["x", "z"]]` or `frame.z`."""

    def __init__(self, frame: Any) -> None:
        self._frame = frame

    def __len__(self) -> int:
        return len(self._frame)

    def __getitem__(self, key: Any) -> Any:
        return as_array(f"The column {key!r}", self._frame[key])

    def __getattr__(self, name: str) -> Any:
        return self[name] if name in self._frame.columns else getattr(self._frame, name)


def _is_pandas(leaf: Any) -> bool:
    return hasattr(leaf, "iloc")


def _as_array(leaf: Any) -> Any:
    return as_array("args", leaf) if _is_pandas(leaf) else leaf


def _with_columns(leaf: Any) -> Any:
    return _Columns(leaf) if _is_pandas(leaf) and hasattr(leaf, "columns") else _as_array(leaf)


def usable(loglik: Callable[..., Any], params: Any, args: tuple) -> tuple:
    """The arguments as `loglik` can take them.

    pandas objects stay if they may, so that their dates are checked. JAX's own functions refuse them, and then a
    DataFrame gives its columns as arrays, or else becomes one array.
    """
    args = jax.tree.map(lambda leaf: as_array("args", leaf) if np.ma.isMaskedArray(leaf) else leaf, args)
    if not any(map(_is_pandas, jax.tree.leaves(args))):
        return args

    def failure(convert: Callable[[Any], Any]) -> Exception | None:
        try:
            jax.eval_shape(lambda params: loglik(params, *jax.tree.map(convert, args)), params)
        except Exception as error:  # pandas and JAX refuse each other with errors of many kinds
            return error
        return None

    as_given = failure(lambda leaf: leaf)
    # A ValueError is a fault that a check has found in the data, and the caller will meet it again.
    if as_given is None or isinstance(as_given, ValueError):
        return args
    is_one_array = failure(_with_columns) is not None and failure(_as_array) is None
    return jax.tree.map(_as_array if is_one_array else _with_columns, args)
