"""Keeps stored objects loadable: pickles and exports name a public path, and the paths in older pickles resolve."""

import copyreg
import functools
import pkgutil
import sys
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax

from jaxexpbm._estimation.results import Calibration, FitResult
from jaxexpbm._law.distribution import ExpFunctional
from jaxexpbm._options.pricing import Greeks
from jaxexpbm._sums.distribution import LognormalSum

_LAWS = {ExpFunctional: "jaxexpbm:ExpFunctional", LognormalSum: "jaxexpbm:LognormalSum"}
_RESULTS = {FitResult: "jaxexpbm:FitResult", Calibration: "jaxexpbm:Calibration", Greeks: "jaxexpbm.asian:Greeks"}
# An export finds its class by name, so that name never changes.
_EXPORTED_AS: dict[type, str] = {Calibration: "jaxexpbm.asian:Calibration"}
_FORMER_HOMES = {
    "jaxexpbm.asian": Calibration,
    "jaxexpbm._distribution": ExpFunctional,
    "jaxexpbm._likelihood": FitResult,
    "jaxexpbm.asian._calibration": Calibration,
    "jaxexpbm.asian._pricing": Greeks,
}


@dataclass(frozen=True)
class _ByName:
    """A callable that is pickled as its public name. A public `__module__` would hide the source from `inspect`."""

    name: str

    def __call__(self, *args: Any) -> Any:
        return pkgutil.resolve_name(self.name)(*args)

    def __reduce__(self) -> tuple:
        return pkgutil.resolve_name, (self.name,)


def _reduce_law(name: str, law: Any) -> tuple:
    return _ByName(f"{name}.tree_unflatten"), (None, tuple(law._parameters.values()))


def _reduce_result(name: str, result: Any) -> tuple:
    """The third item holds the attributes that ride beside a fit's fields."""
    return _ByName(name), tuple(result), getattr(result, "__dict__", None)


def _register_for_export(cls: type, name: str) -> None:
    jax.export.register_pytree_node_serialization(
        cls, serialized_name=name, serialize_auxdata=lambda _: b"", deserialize_auxdata=lambda _: None
    )


@functools.cache  # JAX refuses a second registration, as when the package is reloaded
def register() -> None:
    for name, cls in _FORMER_HOMES.items():
        setattr(sys.modules.setdefault(name, ModuleType(name)), cls.__name__, cls)
    for law, name in _LAWS.items():
        copyreg.pickle(law, functools.partial(_reduce_law, name))
        _register_for_export(law, name)
    for result, name in _RESULTS.items():
        copyreg.pickle(result, functools.partial(_reduce_result, name))
        if result is Greeks:
            jax.export.register_namedtuple_serialization(result, serialized_name=name)
        else:
            _register_for_export(result, _EXPORTED_AS.get(result, name))
