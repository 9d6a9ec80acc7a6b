"""Write `docs/api.md` from the signatures and docstrings. Run as `python -m tools.api`."""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

from tools.output import ROOT

PAGE = ROOT / "docs" / "api.md"
MODULES = [
    "jaxexpbm",
    *(f"jaxexpbm.{name}" for name in ("asian", "asian.discrete", "basket", "sabr", "bridge", "series")),
]
ADAPTERS = ["jaxexpbm.numpyro", "jaxexpbm.scipy"]

_HEAD = """# API reference

Each public name, with its signature and its purpose. `help(eb.logpdf)` gives the arguments and an example, as does the
end of this page once `make docs` has built it. The [conventions](index.md#conventions) hold for every function.
`python -m tools.api` writes this page.
"""
_ON_ADAPTERS = """## Adapters

`jaxexpbm.numpyro` has `ExpFunctional(t, nu, scale)` and `LognormalSum(means, variances)`, and `jaxexpbm.scipy` has
`ExpFunctional(t=..., nu=...)`. Their methods are those of [their libraries](ecosystem.md).
"""


def _signature(thing: Any) -> str:
    signature = inspect.signature(thing)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    text = str(signature.replace(parameters=parameters, return_annotation=signature.empty))
    return re.sub(r"<function (\w+) at \w+>", r"asian.\1", text)


def _row(name: str, thing: Any) -> str:
    call = name if isinstance(thing, property) else name + _signature(thing)
    summary = inspect.getdoc(thing).splitlines()[0].replace("|", "\\|")
    return f"| `{call}` | {summary} |"


def _members(name: str, cls: type) -> Iterator[str]:
    """The methods and properties that the library defines, and not those of a tuple or a pytree."""
    for member, thing in inspect.getmembers(cls):
        function = thing.fget if isinstance(thing, property) else thing
        is_ours = callable(function) and str(getattr(function, "__module__", "")).startswith("jaxexpbm")
        if is_ours and not member.startswith(("_", "tree_")):
            yield _row(f"{name}.{member}", thing)


def page() -> str:
    parts, docstrings = [_HEAD], []
    first_names: dict[Any, str] = {}
    for module in map(importlib.import_module, MODULES):
        rows = []
        for name in module.__all__:
            thing = getattr(module, name)
            if thing in first_names:
                rows.append(f"| `{name}` | The same as `{first_names[thing]}`. |")
            elif not inspect.ismodule(thing):
                first_names[thing] = f"{module.__name__}.{name}"
                rows += [_row(name, thing), *(_members(name, thing) if inspect.isclass(thing) else ())]
                docstrings.append(f"::: {module.__name__}.{name}")
        parts.append("\n".join([f"## `{module.__name__}`", "", "| Call | Gives |", "|---|---|", *rows, ""]))
    parts += [_ON_ADAPTERS, "\n".join(["## Docstrings", "", *docstrings, *(f"::: {name}" for name in ADAPTERS), ""])]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
