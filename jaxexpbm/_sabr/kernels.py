"""The kernels of the two models, and the volatilities that their values imply."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.kernel import Kernel, inverse
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._engine.programs import Effort
from jaxexpbm._numerics import roots
from jaxexpbm._numerics.black import log_bachelier, log_wide_black, rough_deviation
from jaxexpbm._numerics.special import epsilon
from jaxexpbm._sabr import lognormal, normal

_NORMAL_CHUNK = 128
_LOGNORMAL_CHUNK = 17  # a usual smile, whose strikes need the same number of nodes

_normal = Kernel(InChunks(normal.log_value, _NORMAL_CHUNK))
_lognormal = Kernel(InChunks(lognormal.log_value, _LOGNORMAL_CHUNK))
# For a beta that is not known in advance, as a last argument. Only the lognormal points then pay for that model.
_either = Kernel(
    InChunks(
        lambda *args: where(args[-1] == 0, normal.log_value(*args[:-1]), jnp.nan), _NORMAL_CHUNK, Effort.FAST_PATH
    ),
    InChunks(lambda *args: where(args[-1] == 1, lognormal.log_value(*args[:-1]), jnp.nan), _LOGNORMAL_CHUNK),
)


def log_value(beta: Array | int, *args: Array) -> Array:
    """For the arguments (k, sigma, tau, rho, side). An infinite k skips a point."""
    return (_normal, _lognormal)[beta](*args) if isinstance(beta, int) else _either(*args, beta)


def _implied(formula: Callable[..., Array], guess: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """From a formula for the log-value of (k, deviation, side) to its inverse in the deviation."""

    def function(x: Array, k: Array, side: Array) -> Array:
        return formula(k, jnp.exp(x), side)

    def solve(target: Array, k: Array, side: Array) -> Array:
        first = jnp.log(guess(target, k))
        return roots.search(
            lambda x: function(x, k, side) - target, first, first - 10, first + 3, math.sqrt(epsilon(k)), 40
        )

    kernels = Kernel(InChunks(solve)), Kernel(InChunks(function))
    return lambda target, k, side: jnp.exp(inverse(*kernels, target, k, side))


def _rough_bachelier(log_value: Array, k: Array) -> Array:
    """The sum of the limits far from the money and at it."""
    return abs(k) / jnp.sqrt(-2 * jnp.minimum(log_value - jnp.log(abs(k)), -0.5)) + 2.5 * jnp.exp(log_value)


bachelier_deviation = _implied(log_bachelier, _rough_bachelier)
black_deviation = _implied(log_wide_black, rough_deviation)
