"""A user's optax transformation, in the form that the descent takes."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxexpbm._engine.lifting import fingerprint
from jaxexpbm._engine.sharding import while_loop
from jaxexpbm._search.descent import Iterate


@dataclass(frozen=True)
class Optimizer:
    """An optax transformation, which sees the parameters as the user's pytree. Two are equal if their keys are."""

    key: Hashable
    transformation: Any = field(compare=False)
    unravel: Callable[[Array], Any] = field(compare=False)

    def keyed(self, x: Array) -> "Optimizer":
        """Equal to another of the same operations, so that a new `optax.lbfgs()` compiles nothing."""
        return _keyed(self.transformation, self.unravel, jax.ShapeDtypeStruct(x.shape, x.dtype))

    def init(self, x: Array) -> Any:
        return self.transformation.init(self.unravel(x))

    def update(self, state: Any, at: Iterate, function: Callable[[Array], Array]) -> tuple[Array, Any]:
        """The step and the new state. A line search may call `function`."""
        gradient = self.unravel(at.gradient)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            try:
                step, new = optax.with_extra_args_support(self.transformation).update(
                    gradient,
                    state,
                    self.unravel(at.x),
                    value=at.value,
                    grad=gradient,
                    value_fn=lambda params: function(ravel_pytree(params)[0].astype(at.x.dtype)),
                )
            except (AttributeError, TypeError) as error:
                raise TypeError(
                    "This optimizer cannot be used. It must step the parameters as they are, from the objective's value"
                    " and gradient. One that needs a wrapper around them, as optax.lookahead does, or further arguments"
                    f" cannot work here. It said: {error}"
                ) from error
            return ravel_pytree(step)[0].astype(at.x.dtype), optax.tree.cast_like(new, state)


class _Probe(NamedTuple):
    steps: Array
    state: Any
    has_moved: Array


@functools.partial(jax.jit, static_argnums=0)
def frozen_by(optimizer: Optimizer, like: Array, max_steps: Array) -> Array:
    """For each parameter, whether the optimiser never moves it while it moves others.

    It is tried on a parabola whose minimum changes sides, until all have moved. That is mostly one step.
    """
    x = jnp.ones_like(like)

    def step(probe: _Probe) -> _Probe:
        gradient = x * (1 - 2 * (probe.steps % 2)).astype(x.dtype)

        def parabola(v: Array) -> Array:
            return ((v - x + gradient) ** 2).sum() / 2

        move, state = optimizer.update(probe.state, Iterate(x, parabola(x), gradient), parabola)
        return _Probe(probe.steps + 1, state, probe.has_moved | (move != 0))

    fresh = jax.tree.map(lambda a: jnp.asarray(a, jnp.result_type(a)), optimizer.init(x))
    first = _Probe(jnp.int32(0), fresh, jnp.zeros_like(x, bool))
    has_moved = while_loop(lambda probe: ~probe.has_moved.all() & (probe.steps < max_steps), step, first).has_moved
    return ~has_moved & has_moved.any()


@functools.lru_cache(32)
def _keyed(transformation: Any, unravel: Callable[[Array], Any], x: jax.ShapeDtypeStruct) -> Optimizer:
    optimizer = Optimizer(None, transformation, unravel)

    def first_step(x: Array) -> Any:
        return optimizer.update(optimizer.init(x), Iterate(x, x[0], x), jnp.sum)

    return Optimizer((unravel, fingerprint(first_step, x)), transformation, unravel)


def read_optimizer(transformation: Any, unravel: Callable[[Array], Any]) -> Optimizer | None:
    if transformation is None:
        return None
    if not (hasattr(transformation, "init") and hasattr(transformation, "update")):
        raise TypeError(f"optimizer must be an optax transformation, such as optax.lbfgs(): got {transformation!r}.")
    return Optimizer(object(), transformation, unravel)


# The descent's backtracking stands in for optax's line search, whose loop `shard_map` rejects.
LBFGS = Optimizer("L-BFGS", optax.lbfgs(linesearch=None), lambda x: x)
