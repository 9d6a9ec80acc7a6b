"""A user's function, split into its formula and the numbers that it closes over.

The numbers become arguments of whatever is compiled from the formula. They can then change without a compilation, and
no compiled program holds on to a buffer of the caller's.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

_PACKAGE = str(Path(__file__).parents[1])
# Calls that only wrap a jaxpr, by the parameter that holds it. A rule has done its work once the derivative is traced.
_WRAPPERS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


@dataclass(frozen=True)
class _Formula:
    """A jaxpr of (numbers, arguments), equal to any other of the same operations on the same types."""

    operations: Hashable
    jaxpr: Any = field(compare=False)

    def __call__(self, numbers: Sequence[Any], *args: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, numbers, *args)


@dataclass(frozen=True)
class Lifted:
    """A function of one array to a list of arrays, with its first derivative and no other."""

    value: _Formula
    with_tangent: _Formula

    def __call__(self, numbers: tuple[list, list], x: Array) -> list[Array]:
        @jax.custom_jvp
        def function(numbers: tuple[list, list], x: Array) -> list[Array]:
            return self.value(numbers[0], x)

        @function.defjvp
        def _(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
            both = self.with_tangent(primals[0][1], primals[1], tangents[1])
            return both[: len(both) // 2], both[len(both) // 2 :]

        return function(numbers, x)


def lift(function: Callable[[Array], list[Array]], example: Array) -> tuple[Lifted, tuple[list, list]]:
    """The formula and the numbers. The derivative is traced too, since only that shows a `stop_gradient`."""
    # JAX would answer for a function that it has seen from its cache, with the numbers of that time.
    value, numbers = _split(jax.make_jaxpr(lambda x: function(x))(example))
    with_tangent, more = _split(jax.make_jaxpr(lambda x, dx: jax.jvp(function, (x,), (dx,)))(example, example))
    return Lifted(value, with_tangent), (numbers, more)


def _is_ours(program: Any) -> bool:
    """The library's jitted functions close over nothing of the user's, and JAX returns the same jaxpr for each call."""
    return (program.jaxpr.debug_info.func_filename or "").startswith(_PACKAGE)


def _split(program: Any) -> tuple[_Formula, list]:
    """Write nested calls in line, with a variable in the place of each literal and constant."""
    numbers: dict[Any, Any] = {}
    equations = []

    def variable(number: Any, aval: Any) -> Any:
        new = core.Var(aval)
        numbers[new] = number if isinstance(number, Array) else np.array(number, aval.dtype)
        return new

    def in_line(program: Any, inputs: Sequence[Any]) -> list:
        jaxpr = program.jaxpr
        names = {v: variable(constant, v.aval) for v, constant in zip(jaxpr.constvars, program.consts, strict=True)}
        names.update(zip(jaxpr.invars, inputs, strict=True))

        def read(atom: Any) -> Any:
            return variable(atom.val, atom.aval) if isinstance(atom, core.Literal) else names[atom]

        for eqn in jaxpr.eqns:
            operands = [read(atom) for atom in eqn.invars]
            inner = eqn.params.get(_WRAPPERS.get(eqn.primitive.name))
            if inner is None or (eqn.primitive.name == "jit" and _is_ours(inner)):
                results = [core.Var(v.aval) for v in eqn.outvars]
                equations.append(eqn.replace(invars=operands, outvars=results))
            else:
                results = in_line(inner, operands)
            names.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    outputs = in_line(program, program.jaxpr.invars)
    jaxpr = core.Jaxpr(list(numbers), program.jaxpr.invars, outputs, equations, debug_info=program.jaxpr.debug_info)
    return _Formula(_operations(jaxpr), jaxpr), list(numbers.values())


def _operations(jaxpr: Any) -> Hashable:
    places: dict[Any, int] = {}

    def atom(v: Any) -> Hashable:
        # A literal that is left lies in the body of a loop or a branch, and counts as part of the formula.
        return np.array(v.val).tobytes() if isinstance(v, core.Literal) else places.setdefault(v, len(places)), v.aval

    def equation(eqn: Any) -> Hashable:
        name = eqn.primitive.name
        params = {"value": eqn.params[_WRAPPERS[name]]} if name in _WRAPPERS and name != "jit" else eqn.params
        return eqn.primitive, _comparable(sorted(params.items())), *map(atom, [*eqn.invars, *eqn.outvars])

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _comparable(parameter: Any) -> Hashable:
    """In case of doubt, something that is equal to itself alone."""
    if isinstance(parameter, core.ClosedJaxpr):
        return parameter if parameter.consts or _is_ours(parameter) else _operations(parameter.jaxpr)
    if isinstance(parameter, core.Jaxpr):
        return _operations(parameter)
    if isinstance(parameter, (tuple, list)):
        return type(parameter), *map(_comparable, parameter)
    return parameter if isinstance(parameter, Hashable) else object()
