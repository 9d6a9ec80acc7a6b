"""A user's data, in the form that their likelihood gets.

The rule: a pandas or xarray object becomes a NumPy array, which JAX's own functions can take. A DataFrame also keeps
its columns. Since JAX would drop the dates of the rows, those must be consecutive periods, in order.
"""

import contextlib
from typing import Any

import numpy as np

from jaxexpbm._calls.conversion import as_array
from jaxexpbm._calls.labels import Labelled, axes_of
from jaxexpbm._dates.labels import readings_of
from jaxexpbm._dates.series import check_consecutive, labels_along


class _Data(Labelled):
    """It gives a column by `frame["z"]`, `frame[["x", "z"]]` or `frame.z`. As an array, a column of text is NaN."""

    @classmethod
    def of(cls, name: str, source: Any) -> "_Data":
        data = np.asarray(_numbers(source) if source.ndim == 2 and hasattr(source, "iloc") else as_array(name, source))
        labelled = data.view(cls)
        labelled.source = source
        return labelled

    def _has_columns(self, key: Any) -> bool:
        keys = key if isinstance(key, list) else [key]
        return all(isinstance(k, str) or (isinstance(k, int) and k in self.source.columns) for k in keys)

    def __getitem__(self, key: Any) -> Any:
        if hasattr(self.source, "columns") and self._has_columns(key):
            return _Data.of(f"The column {key!r}", self.source[key])
        return np.asarray(self)[key]

    def __getattr__(self, name: str) -> Any:
        if name in getattr(self.source, "columns", ()):
            return self[name]
        raise AttributeError(
            f"loglik gets its data as NumPy arrays, which have no {name!r}. Use pandas before the fit."
        )

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def to_numpy(self) -> np.ndarray:
        return np.asarray(self)

    values = property(to_numpy)


def _numbers(frame: Any) -> np.ndarray:
    table = np.full(frame.shape, np.nan)
    for i in range(frame.shape[1]):
        with contextlib.suppress(TypeError, ValueError):
            table[:, i] = as_array("A column", frame.iloc[:, i])
    return table


def _check_dates(data: Any) -> None:
    for axis in range(1 if hasattr(data, "iloc") else data.ndim):
        labels = labels_along(data, axis)
        if readings_of(labels):
            try:
                check_consecutive(labels.to_series(), np.ones(len(labels)), None)
            except ValueError as error:
                raise ValueError(
                    "loglik would not see the dates of its data, so they must be consecutive periods, in order. If the "
                    f"rows are independent, pass them after reset_index(drop=True) or to_numpy(). Otherwise: {error}"
                ) from None


def as_argument(leaf: Any) -> Any:
    if not axes_of(leaf):
        return as_array("args", leaf) if np.ma.isMaskedArray(leaf) else leaf
    _check_dates(leaf)
    return _Data.of("args", leaf)
