"""Chooses the program for a call of an elementwise function.

A program takes a second to compile, and JAX compiles one for each shape. So outside `jit`, small calls are padded to a
few shapes. On a CPU they pass through NumPy as a table [argument, point], and only the points that the fast path
cannot serve go on to the slow methods. A large call of everyday points first tries the polynomial alone.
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
from jax import Array, lax

from jaxexpbm._calls.arguments import broadcast_shape, common_dtype, shape_of
from jaxexpbm._calls.staging import Staged, in_doubt, nans_allowed
from jaxexpbm._calls.terms import Arguments
from jaxexpbm._engine.forms import where
from jaxexpbm._engine.programs import Effort, eager_jit, is_eager, is_readable, is_traced, limited_to, primals
from jaxexpbm._tables.layout import BOX

LawOf = Callable[..., tuple[Any, Any]]  # from some of the arguments, by name, to t and m

SMALL = 8192  # the largest call that is padded to a common shape
_BLOCK = 1024  # points to a call of the fast path. Fewer are taken one by one, so that they do not pay for a block
_ONE_BY_ONE = 64  # points to a call of that program
_SLOW_BLOCK = 256  # points to a call of the slow methods. With one law, more than these repay an interpolant
_INTERPOLATED_FROM = 1 << 17  # points with one law, from which the interpolant beats the fast path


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


class _Output(NamedTuple):
    stacked: Any  # [output, point]
    first: Any  # the function's own pytree, at the first point


class Elementwise(Staged):
    """The programs of one function, and the choice among them."""

    def __init__(self, function: Callable[..., Any], shares: bool, law_of: LawOf | None) -> None:
        parameters = inspect.signature(function).parameters
        self._names = list(parameters)
        self._optional = [name for name, parameter in parameters.items() if parameter.default is None]
        self._shares = shares
        self._law_of = law_of

        def at(*values: Array) -> Any:
            return function(**dict(zip(self._names, values, strict=True)))

        def one_by_one(table: Array) -> _Output:
            """A loop over the points, up to the NaNs that pad the table."""
            outputs, structure = jax.tree.flatten(jax.eval_shape(at, *table[:, 0]))
            count = where(jnp.isnan(table[0]), 0, np.arange(1, _ONE_BY_ONE + 1, dtype=np.int32)).max()

            def step(i: Array, results: Array) -> Array:
                return results.at[:, i].set(jnp.stack(jax.tree.leaves(at(*table[:, i]))))

            results = lax.fori_loop(0, count, step, jnp.full((len(outputs), _ONE_BY_ONE), jnp.nan, table.dtype))
            return _Output(results, jax.tree.unflatten(structure, results[:, 0]))

        def block(table: Array, *scalars: Array) -> _Output:
            result = at(*table, *scalars)
            return _Output(jnp.stack(jax.tree.leaves(result)), jax.tree.map(lambda r: r[0], result))

        super().__init__(lambda arguments: function(**arguments), missing=self._missing)
        self._one_by_one = eager_jit(limited_to(Effort.FAST_PATH, one_by_one))
        self._fast_block = eager_jit(limited_to(Effort.FAST_PATH, block))
        self._general_block = eager_jit(limited_to(Effort.GENERAL, block))

    def __call__(self, arguments: Arguments) -> Any:
        arguments = arguments | {name: np.nan for name in self._optional if arguments[name] is None}
        broadcast_shape(arguments)  # which names the arguments that do not fit, as JAX would not
        return super().__call__(arguments)

    def _at_once(self, arguments: Arguments) -> Any:
        shape = broadcast_shape(arguments)
        n = math.prod(shape)
        is_one_law = self._shares and all(math.prod(shape_of(arguments[name])) == 1 for name in self._names[1:])
        if n > SMALL and self._tries_polynomial(primals(arguments), is_one_law):
            result = self.attempt(arguments, effort=Effort.POLYNOMIAL)
            if result is not None:
                return result
        if is_one_law and n >= _INTERPOLATED_FROM:
            return self.general(arguments)
        if not 0 < n <= SMALL or not is_plain(arguments.values()):
            return super()._at_once(arguments)
        with nans_allowed(), np.errstate(over="ignore"):
            return (self._through_numpy if on_host() else self._padded_on_device)(arguments, shape, is_one_law)

    def _tries_polynomial(self, arguments: Arguments, is_one_law: bool) -> bool:
        """Only where it compiles sooner than the fast path, which it does not for many laws in float64.

        A CPU also looks at the parameters first, so as not to compile it for a batch outside its box.
        """
        dtype = common_dtype(*arguments.values())
        if self._law_of is None or not (is_one_law or dtype == np.float32):
            return False
        if not on_host() or not is_readable(*arguments.values()):
            return True
        largest_t, largest_m = BOX[dtype.name]
        with np.errstate(all="ignore"):
            t, m = self._law_of(*(np.asarray(arguments[name]) for name in inspect.signature(self._law_of).parameters))
            return not (np.any(t > largest_t) or np.any(abs(m) > largest_m))

    def _missing(self, arguments: Arguments) -> Any:
        """Where a NaN in an argument makes the result NaN by any method."""
        return functools.reduce(operator.or_, [v != v for name, v in arguments.items() if name not in self._optional])

    def _padded_on_device(self, arguments: Arguments, shape: tuple[int, ...], is_one_law: bool) -> Any:
        dtype = common_dtype(*arguments.values())
        scalars = {name: jnp.asarray(arguments[name], dtype).reshape(()) for name in self._names[1:] if is_one_law}
        columns = {name: jnp.asarray(value, dtype) for name, value in arguments.items() if name not in scalars}
        result = super()._at_once({**_pad(columns, shape, SMALL), **scalars})
        return jax.tree.map(lambda r: r[: math.prod(shape)].reshape(shape), result)

    def _through_numpy(self, arguments: Arguments, shape: tuple[int, ...], is_one_law: bool) -> Any:
        table = np.empty((len(self._names), *shape), common_dtype(*arguments.values()))
        for i, name in enumerate(self._names):
            table[i] = arguments[name]
        table = table.reshape(len(table), -1)
        if table.shape[1] <= _BLOCK:
            results, first = _in_blocks(self._one_by_one, table, _ONE_BY_ONE, is_one_law=False)
        else:
            results, first = _in_blocks(self._fast_block, table, _BLOCK, is_one_law)
        pending = in_doubt(results, self._missing(dict(zip(self._names, table, strict=True)))).any(0)
        if pending.any():
            is_one_law = is_one_law and pending.sum() > _SLOW_BLOCK
            results[:, pending], first = _in_blocks(self._general_block, table[:, pending], _SLOW_BLOCK, is_one_law)
        if not shape:
            return first
        return jax.tree.unflatten(jax.tree.structure(first), [jax.device_put(r.reshape(shape)) for r in results])


def _in_blocks(program: Callable[..., _Output], table: np.ndarray, size: int, is_one_law: bool) -> _Output:
    """One law takes a single block, with scalars for its parameters. The kernels skip the padding, which is NaN."""
    n = table.shape[1]
    size, columns, scalars = (SMALL, table[:1], table[1:, 0]) if is_one_law else (size, table, ())
    padded = np.full((len(columns), n + -n % size), np.nan, table.dtype)
    padded[:, :n] = columns
    parts = [program(padded[:, start : start + size], *scalars) for start in range(0, n, size)]
    return _Output(np.concatenate([np.asarray(part.stacked) for part in parts], axis=1)[:, :n], parts[0].first)
