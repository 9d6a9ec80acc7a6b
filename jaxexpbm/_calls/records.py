"""What the public classes share: the pytree of a law, and the table of a result."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxexpbm._calls.labels import Axis, check_pairing, labels_of
from jaxexpbm._engine.programs import is_traced


class Distribution:
    """A frozen dataclass whose fields are the leaves of a pytree, and the parameters of its methods."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _functions: ClassVar[Mapping[str, Any]]  # for each method, the public function of the point and the fields
    _labels: Sequence[Axis] = ()  # of parameters that came from pandas, to hold against those of a method's argument

    @property
    def _parameters(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def _labelled(self, given: Mapping[str, Any], per_term: Collection[str] = ()) -> Self:
        self.__dict__["_labels"] = labels_of(given, per_term)
        return self

    def _at(self, name: str, **point: Any) -> Array:
        check_pairing([*self._labels, *labels_of(point)])
        return self._functions[name](**point, **self._parameters)

    def pdf(self, x: ArrayLike) -> Array:
        """The density."""
        return self._at("pdf", x=x)

    def logpdf(self, x: ArrayLike) -> Array:
        """The log-density."""
        return self._at("logpdf", x=x)

    def cdf(self, x: ArrayLike) -> Array:
        """The probability of at most x."""
        return self._at("cdf", x=x)

    def logcdf(self, x: ArrayLike) -> Array:
        """The logarithm of `cdf`."""
        return self._at("logcdf", x=x)

    def sf(self, x: ArrayLike) -> Array:
        """The probability of more than x."""
        return self._at("sf", x=x)

    def logsf(self, x: ArrayLike) -> Array:
        """The logarithm of `sf`."""
        return self._at("logsf", x=x)

    def ppf(self, q: ArrayLike) -> Array:
        """The inverse of `cdf`."""
        return self._at("ppf", q=q)

    def isf(self, q: ArrayLike) -> Array:
        """The inverse of `sf`."""
        return self._at("isf", q=q)

    def mean(self) -> Array:
        """The mean."""
        return self._at("mean")

    def var(self) -> Array:
        """The variance."""
        return self._at("var")

    def std(self) -> Array:
        """The standard deviation."""
        return self._at("std")

    def stop_loss(self, x: ArrayLike) -> Array:
        """`E (X - x)+`: the undiscounted price of a call."""
        return self._at("stop_loss", x=x)

    def __getstate__(self) -> dict[str, Any]:
        return self._parameters

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), leaf) for name, leaf in self._parameters.items()], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Sequence[Any]) -> Self:
        # JAX rebuilds pytrees with leaves that are no arrays, so this must not convert them.
        law = object.__new__(cls)
        law.__dict__.update(zip((field.name for field in dataclasses.fields(cls)), leaves, strict=True))
        return law


def is_single(result: Any) -> bool:
    """Whether a result holds the numbers of one fit: it is neither traced nor a batch."""
    return not is_traced(result) and getattr(result.converged, "dtype", None) == np.bool_ and not result.converged.ndim


def status(result: Any) -> str:
    steps = f"{result.steps} step{'' if result.steps == 1 else 's'}"
    return f"converged in {steps}" if result.converged else f"NOT converged after {steps}"


def name_of(path: tuple) -> str:
    """The name of a leaf of the parameters."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or "params"


def entries(*trees: Any) -> dict[str, list]:
    """For the name of each number in the first pytree, its value in all of them."""
    rows: dict[str, list] = {}
    for tree in trees:
        for path, leaf in jax.tree.leaves_with_path(tree):
            for index, value in np.ndenumerate(leaf):
                rows.setdefault(f"{name_of(path)}{list(index) or ''}", []).append(value)
    return rows


def table(heading: Sequence[str], rows: Mapping[str, Sequence[Any]]) -> str:
    """Names on the left, and a column of numbers under each further heading."""
    lines = [list(heading), *([name, *(f"{float(v):.6g}" for v in values)] for name, values in rows.items())]
    width = max(len(line[0]) for line in lines)
    return "\n".join(line[0].ljust(width) + "".join(cell.rjust(14) for cell in line[1:]) for line in lines)
