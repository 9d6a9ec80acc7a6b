"""A function, split into its formula and the numbers that it closes over. No other file reads a jaxpr.

The numbers become arguments of whatever is compiled from the formula. They can then change without a compilation, and
no compiled program holds on to a buffer of the caller's.

JAX's public means serve for tracing and evaluation. Three jobs have none, and so read the jaxpr:

- `hoist`: `jax.closure_convert` leaves concrete arrays and booleans inside the formula.
- `lift`: a Python number is a literal in a jaxpr, and only a new jaxpr can make it an argument.
- `fingerprint`: JAX compares functions by identity, and a user's model is a new closure at each call.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxexpbm._engine.programs import OWN_NAME

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")


@dataclass(frozen=True)
class Lifted:
    """A function of (numbers, x) to a list of arrays. Two are equal if their keys are."""

    key: Hashable
    jaxpr: Any = field(compare=False)

    def __call__(self, numbers: Sequence[Any], x: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, numbers, x)

    @property
    def calls_library(self) -> bool:
        """Whether it holds a function of ours, which may be limited to some of its methods."""
        return _holds_ours(self.jaxpr)

    def keyed(self, numbers: Sequence[Any], x: Array, *, order: int, reverse: bool) -> "Lifted":
        """The formula, equal to any other with the same operations and the same derivatives up to this order.

        A custom rule or a `stop_gradient` shows only when the derivative is traced.
        """

        def derivative(numbers: Sequence[Any], x: Array) -> Any:
            function = functools.partial(self, numbers)
            for _ in range(order):
                function = functools.partial(_pullback if reverse else _pushforward, function)
            return function(x)

        return replace(self, key=(_operations(self.jaxpr), fingerprint(derivative, numbers, x)))


def _pushforward(function: Callable[[Array], Any], x: Array) -> Any:
    return jax.jvp(function, (x,), (x,))[1]


def _pullback(function: Callable[[Array], Any], x: Array) -> Any:
    value, pullback = jax.vjp(function, x)
    return pullback(value)


def _trace(function: Callable[..., Any], *args: Any) -> Any:
    # JAX would answer for a function that it has seen from its cache, with the numbers of that time.
    return jax.make_jaxpr(lambda *args: function(*args))(*args)


def _formula(program: Any, constants: Sequence[Any], outputs: Sequence[Any], equations: Sequence[Any]) -> Lifted:
    return Lifted(object(), core.Jaxpr(constants, program.invars, outputs, equations, debug_info=program.debug_info))


def hoist(function: Callable[[Array], Any], example: Array) -> tuple[Lifted, list[Array]]:
    """The formula, and the arrays that the function closes over."""
    program = _trace(function, example)
    return _formula(program, program.constvars, program.outvars, program.eqns), list(program.consts)


def lift(function: Callable[[Array], Any], example: Array) -> tuple[Lifted, list[Any]]:
    """`hoist` for a user's function. It also finds Python numbers, and what the user's own `jit` closes over."""
    numbers: dict[Any, Any] = {}
    equations = []

    def variable(number: Any, aval: Any) -> Any:
        new = core.Var(aval)
        numbers[new] = number if isinstance(number, Array) else np.array(number, aval.dtype)
        return new

    def inline(program: Any, inputs: Sequence[Any]) -> list:
        names = {v: variable(constant, v.aval) for v, constant in zip(program.constvars, program.consts, strict=True)}
        names.update(zip(program.invars, inputs, strict=True))

        def read(atom: Any) -> Any:
            return variable(atom.val, atom.aval) if isinstance(atom, core.Literal) else names[atom]

        for eqn in program.eqns:
            operands = [read(atom) for atom in eqn.invars]
            if eqn.primitive.name == "jit" and not _is_ours(eqn.params["jaxpr"]):
                results = inline(eqn.params["jaxpr"], operands)
            else:
                results = [core.Var(v.aval) for v in eqn.outvars]
                equations.append(eqn.replace(invars=operands, outvars=results))
            names.update(zip(eqn.outvars, results, strict=True))
        return [read(atom) for atom in program.outvars]

    program = _trace(function, example)
    outputs = inline(program, program.invars)
    return _formula(program, list(numbers), outputs, equations), list(numbers.values())


def fingerprint(function: Callable[..., Any], *args: Any) -> Hashable:
    """Equal for two functions that apply the same operations to the same constants. Use it outside `jit` only."""
    return _operations(_trace(function, *args))


def _is_ours(program: Any) -> bool:
    """The library's jitted functions close over nothing of the user's, and JAX returns the same jaxpr for each call."""
    return program.debug_info.func_name.startswith(OWN_NAME)


def _holds_ours(parameter: Any) -> bool:
    if hasattr(parameter, "eqns"):
        return any(
            (hasattr(p, "eqns") and _is_ours(p)) or _holds_ours(p)
            for eqn in parameter.eqns
            for p in eqn.params.values()
        )
    return isinstance(parameter, (tuple, list)) and any(map(_holds_ours, parameter))


def _contents(array: Any) -> bytes:
    is_key = isinstance(array, Array) and jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.array(jax.random.key_data(array) if is_key else array).tobytes()


def _operations(program: Any) -> Hashable:
    places: dict[Any, int] = {}

    def atom(v: Any) -> Hashable:
        # A literal that is left lies in a loop, a branch or a custom rule, and counts as part of the formula.
        return _contents(v.val) if isinstance(v, core.Literal) else places.setdefault(v, len(places)), v.aval

    def equation(eqn: Any) -> Hashable:
        params = {"value": eqn.params["call_jaxpr"]} if eqn.primitive.name in _CUSTOM_RULES else eqn.params
        return eqn.primitive, _comparable(sorted(params.items())), *map(atom, [*eqn.invars, *eqn.outvars])

    inputs = tuple(map(atom, [*program.constvars, *program.invars]))
    constants = tuple(map(_contents, getattr(program, "consts", ())))
    return inputs, constants, tuple(map(equation, program.eqns)), tuple(map(atom, program.outvars))


def _comparable(parameter: Any) -> Hashable:
    """In case of doubt, something that is equal to itself alone."""
    if hasattr(parameter, "eqns"):
        return parameter if _is_ours(parameter) else _operations(parameter)
    if isinstance(parameter, (tuple, list)):
        return type(parameter), *map(_comparable, parameter)
    return parameter if isinstance(parameter, Hashable) else object()
