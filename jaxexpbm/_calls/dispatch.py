"""Runs a public elementwise function. Compilation takes long, so small calls outside `jit` share a few shapes."""

import functools
import inspect
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._calls.arguments import broadcast_shape, common_dtype, shape_of
from jaxexpbm._calls.staging import Staged, in_doubt, nans_allowed
from jaxexpbm._calls.terms import Arguments
from jaxexpbm._engine.programs import eager_jit, fast_path_only, is_eager, is_traced

SMALL = 8192  # the largest call that is padded to a common shape
_FEW = 1024  # up to here points are taken one by one, so that a few do not pay for a block
_ROWS = 64  # points to a call of that program
_ONE_LAW_FROM = 256  # points with one set of parameters, from which one block of `SMALL` beats the quadrature
_INTERPOLATED_FROM = 1 << 17  # points with one set of parameters, from which the interpolant beats the atlas


def is_plain(values: Any) -> bool:
    """Whether the values may be padded and moved: no trace is open, and none is tied to a device."""
    if not is_eager() or not jax.sharding.get_abstract_mesh().empty:
        return False
    return not any(isinstance(v, Array) and (is_traced(v) or v.committed) for v in values)


def on_host() -> bool:
    """Whether a JAX array passes through NumPy without a transfer."""
    return jax.default_backend() == "cpu"


@functools.partial(jax.jit, static_argnums=(1, 2))
def _pad(columns: Arguments, shape: tuple[int, ...], size: int) -> Arguments:
    dtype = common_dtype(*columns.values())
    flat = {name: jnp.broadcast_to(column, shape).ravel().astype(dtype) for name, column in columns.items()}
    return {name: jnp.pad(column, (0, size - column.size), constant_values=jnp.nan) for name, column in flat.items()}


class Elementwise:
    """The programs of one function, and the choice among them."""

    def __init__(self, function: Callable[..., Any], shares: bool) -> None:
        parameters = inspect.signature(function).parameters
        self._names = list(parameters)
        # A NaN in one of these makes the result NaN by any method.
        self._required = [name for name, parameter in parameters.items() if parameter.default is not None]
        self._shares = shares

        def whole(arguments: Arguments) -> Any:
            return function(**arguments)

        def at(*values: Array) -> Any:
            return function(**dict(zip(self._names, values, strict=True)))

        def one_by_one(table: Array) -> tuple[Array, Any]:
            """The results [output, point], and the first point's alone. The table's last row holds the count."""
            outputs, structure = jax.tree.flatten(jax.eval_shape(at, *table[:-1, 0]))

            def step(i: Array, results: Array) -> Array:
                return results.at[:, i].set(jnp.stack(jax.tree.leaves(at(*table[:-1, i]))))

            results = jnp.zeros((len(outputs), _ROWS), table.dtype)
            results = lax.fori_loop(0, table[-1, 0].astype(np.int32), step, results)
            return results, jax.tree.unflatten(structure, results[:, 0])

        def block(table: Array, scalars: Array | tuple[()]) -> tuple[Array, Any]:
            result = at(*table, *scalars)
            return jnp.stack(jax.tree.leaves(result)), jax.tree.map(lambda r: r[0], result)

        self._whole = Staged(whole, missing=self._missing)
        self._one_by_one = eager_jit(fast_path_only(one_by_one))
        self._fast_block = eager_jit(fast_path_only(block))
        self._complete_block = eager_jit(block)

    def __call__(self, arguments: Arguments) -> Any:
        arguments = {name: np.nan if value is None else value for name, value in arguments.items()}
        shape = broadcast_shape(arguments)
        if not is_eager() or is_traced(arguments):
            return self._whole.complete(arguments)
        n = math.prod(shape)
        one_law = self._shares and all(math.prod(shape_of(arguments[name])) == 1 for name in self._names[1:])
        if one_law and n >= _INTERPOLATED_FROM:
            return self._whole.complete(arguments)
        if not 0 < n <= SMALL or not is_plain(arguments.values()):
            return self._whole(arguments)
        with nans_allowed(), np.errstate(over="ignore"):
            if on_host():
                return self._through_numpy(arguments, shape, one_law)
            return self._padded_on_device(arguments, shape, one_law)

    def _missing(self, arguments: Arguments) -> Any:
        return functools.reduce(operator.or_, [arguments[name] != arguments[name] for name in self._required])

    def _padded_on_device(self, arguments: Arguments, shape: tuple[int, ...], one_law: bool) -> Any:
        dtype = common_dtype(*arguments.values())
        scalars = {name: jnp.asarray(arguments[name], dtype).reshape(()) for name in self._names[1:] if one_law}
        columns = {name: jnp.asarray(value, dtype) for name, value in arguments.items() if name not in scalars}
        result = self._whole({**_pad(columns, shape, SMALL), **scalars})
        return jax.tree.map(lambda r: r[: math.prod(shape)].reshape(shape), result)

    def _through_numpy(self, arguments: Arguments, shape: tuple[int, ...], one_law: bool) -> Any:
        n = math.prod(shape)
        table = np.empty((len(self._names), *shape), common_dtype(*arguments.values()))
        for i, name in enumerate(self._names):
            table[i] = arguments[name]
        table = table.reshape(-1, n)
        if n <= _FEW:
            results, first = _in_rows(self._one_by_one, table)
        else:
            results, first = _in_blocks(self._fast_block, table, _FEW, one_law)
        again = in_doubt(results, self._missing(dict(zip(self._names, table, strict=True)))).any(0)
        if again.any():
            shares = one_law and again.sum() > _ONE_LAW_FROM
            results[:, again], first = _in_blocks(self._complete_block, table[:, again], _ONE_LAW_FROM, shares)
        if not shape:
            return first
        return jax.tree.unflatten(jax.tree.structure(first), [jax.device_put(r.reshape(shape)) for r in results])


def _joined(parts: list[tuple[Array, Any]], n: int) -> tuple[np.ndarray, Any]:
    return np.concatenate([np.asarray(stacked) for stacked, _ in parts], axis=1)[:, :n], parts[0][1]


def _in_rows(program: Callable[..., Any], table: np.ndarray) -> tuple[np.ndarray, Any]:
    """Run the program that takes points one by one on a table [argument, point]."""
    parts = []
    for start in range(0, table.shape[1], _ROWS):
        rows = table[:, start : start + _ROWS]
        padded = np.full((len(table) + 1, _ROWS), rows.shape[1], table.dtype)
        padded[:-1, : rows.shape[1]] = rows
        parts.append(program(padded))
    return _joined(parts, table.shape[1])


def _in_blocks(program: Callable[..., Any], table: np.ndarray, size: int, one_law: bool) -> tuple[np.ndarray, Any]:
    """Run a block program on a table [argument, point]. The kernels skip a NaN, so the padding costs little."""
    n = table.shape[1]
    size = SMALL if one_law else size
    scalars = table[1:, 0] if one_law else ()
    padded = np.pad(table[:1] if one_law else table, ((0, 0), (0, -n % size)), constant_values=np.nan)
    return _joined([program(padded[:, start : start + size], scalars) for start in range(0, n, size)], n)
