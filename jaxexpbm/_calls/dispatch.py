"""Chooses the program for a call of an elementwise function. A call takes the first row that fits.

| The call | Methods, each tried if those before left a NaN | Shape |
|---|---|---|
| Under `jit` or `vmap`, or in a loop | All at once | Its own |
| Up to `SMALL` points, with no derivative, on one device | The polynomial; the fast path; the general ones | Blocks |
| One law and very many points | The polynomial; the general ones | Its own |
| Any other | The polynomial; the fast path; the general ones | Its own |

*One law* means scalars for all arguments but the first. A CPU tries the polynomial only for laws inside its box.

A program takes a second to compile, and JAX compiles one for each shape. So a small call passes through NumPy, as a
table [argument, point] that is padded to whole blocks. There a later program gets only the points that are left.
"""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxexpbm._calls.arguments import broadcast_shape, common_dtype, shape_of
from jaxexpbm._calls.staging import Staged, in_doubt, nans_allowed
from jaxexpbm._calls.terms import Arguments
from jaxexpbm._engine import devices
from jaxexpbm._engine.programs import Effort, eager_jit, is_eager, is_on_one_device, is_readable, limited_to, primals
from jaxexpbm._tables.layout import BOX

LawOf = Callable[..., tuple[Any, Any]]  # from some of the arguments, by name, to t and m

SMALL = 8192  # the largest call that is padded to a common shape
_SHORT_BLOCK = 128  # points to a call of a program on a CPU, if there are few in all or its methods are slow
_FEW = 1024
_LONG_BLOCK = 2048
_INTERPOLATED_FROM = 1 << 17  # points with one law, from which the interpolant beats the fast path


def is_plain(values: Any) -> bool:
    """Whether the values may be padded and moved: no trace is open, and none is spread over devices."""
    return is_eager() and is_on_one_device([v for v in values if isinstance(v, Array)])


class _Call(NamedTuple):
    arguments: Arguments
    shape: tuple[int, ...]
    is_one_law: bool

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class _Output(NamedTuple):
    stacked: Any  # [output, point]
    first: Any  # the function's own pytree, at the first point. A scalar call returns it without a further transfer


def _on_block(function: Callable[..., Any], names: list[str], table: Array, *scalars: Array) -> _Output:
    result = function(**dict(zip(names, (*table, *scalars), strict=True)))
    return _Output(jnp.stack(jax.tree.leaves(result)), jax.tree.map(lambda r: r[0], result))


def _in_blocks(program: Callable[..., _Output], table: np.ndarray, is_one_law: bool, effort: Effort) -> _Output:
    """The kernels skip the padding, which is NaN. One law takes one block, with scalars for its parameters."""
    n = table.shape[1]
    # The slow methods repay an interpolant sooner than the others repay a program of their own.
    if is_one_law and n > (2 * _SHORT_BLOCK if effort == Effort.GENERAL else _FEW):
        size, columns, scalars = SMALL, table[:1], tuple(table[1:, 0])
    else:
        on_cpu = _SHORT_BLOCK if n <= _FEW or effort == Effort.GENERAL else _LONG_BLOCK
        size, columns, scalars = on_cpu if devices.on_cpu() else SMALL, table, ()
    padded = np.full((len(columns), n + -n % size), np.nan, table.dtype)
    padded[:, :n] = columns
    parts = [program(padded[:, start : start + size], *scalars) for start in range(0, n, size)]
    return _Output(np.concatenate([np.asarray(part.stacked) for part in parts], axis=1)[:, :n], parts[0].first)


class Elementwise:
    """The programs of one function. The arguments are those of `public`."""

    def __init__(self, function: Callable[..., Any], shares: bool, law_of: LawOf | None) -> None:
        parameters = inspect.signature(function).parameters
        self._names = list(parameters)
        self._optional = [name for name, parameter in parameters.items() if parameter.default is None]
        self._shares = shares
        self._law_of = law_of
        self._of_law = list(inspect.signature(law_of).parameters) if law_of else []
        self._whole = Staged(lambda arguments: function(**arguments), missing=self._missing)
        on_block = functools.partial(_on_block, function, self._names)
        efforts = Effort.POLYNOMIAL, Effort.FAST_PATH, Effort.GENERAL
        self._on_block = {effort: eager_jit(limited_to(effort, on_block)) for effort in efforts}

    def __call__(self, arguments: Arguments) -> Any:
        arguments = arguments | {name: np.nan for name in self._optional if arguments[name] is None}
        is_one_law = self._shares and all(math.prod(shape_of(arguments[name])) == 1 for name in self._names[1:])
        call = _Call(arguments, broadcast_shape(arguments), is_one_law)
        if is_plain(arguments.values()) and 0 < call.size <= SMALL:
            with nans_allowed(), np.errstate(over="ignore"):
                return self._through_numpy(call)
        return self._whole.by_stages(lambda: self._attempts(call, polynomial_from=SMALL), arguments)

    def _attempts(self, call: _Call, polynomial_from: int) -> list[Effort]:
        """The kinds of method to try before the general ones."""
        polynomial = [Effort.POLYNOMIAL] if call.size > polynomial_from and self._repays_polynomial(call) else []
        return polynomial if call.is_one_law and call.size >= _INTERPOLATED_FROM else [*polynomial, Effort.FAST_PATH]

    def _repays_polynomial(self, call: _Call) -> bool:
        """A CPU looks at the parameters first, so as not to compile it for a batch outside its box."""
        if self._law_of is None:
            return False
        arguments = primals(call.arguments)
        if not devices.on_cpu() or not is_readable(*(arguments[name] for name in self._of_law)):
            return True
        largest_t, largest_m = BOX[common_dtype(*arguments.values()).name]
        with np.errstate(all="ignore"):
            t, m = self._law_of(*(np.asarray(arguments[name]) for name in self._of_law))
            return not ((t > largest_t) | (abs(m) > largest_m)).any()

    def _missing(self, arguments: Arguments) -> Any:
        """Where a NaN in an argument makes the result NaN by any method."""
        return functools.reduce(operator.or_, [v != v for name, v in arguments.items() if name not in self._optional])

    def _through_numpy(self, call: _Call) -> Any:
        table = np.empty((len(self._names), *call.shape), common_dtype(*call.arguments.values()))
        for i, name in enumerate(self._names):
            table[i] = call.arguments[name]
        table = table.reshape(len(table), -1)

        effort, *later = *self._attempts(call, polynomial_from=0), Effort.GENERAL
        results, first = _in_blocks(self._on_block[effort], table, call.is_one_law, effort)
        for effort in later:
            if not np.isnan(results).any():
                break
            left = in_doubt(results, self._missing(dict(zip(self._names, table, strict=True)))).any(0)
            if left.any():
                results[:, left], first = _in_blocks(self._on_block[effort], table[:, left], call.is_one_law, effort)

        device = next(iter(devices.committed_to(call.arguments)), None)
        if not call.shape and device is None:
            return first
        leaves = [jax.device_put(result.reshape(call.shape), device) for result in results]
        return jax.tree.unflatten(jax.tree.structure(first), leaves)
