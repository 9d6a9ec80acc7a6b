"""The kernels of the two models, and the volatilities that their values imply."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.forms import where
from jaxexpbm._engine.kernel import Kernel, inverse
from jaxexpbm._engine.methods import InChunks
from jaxexpbm._engine.programs import Effort
from jaxexpbm._numerics import black
from jaxexpbm._sabr import lognormal, normal

_NORMAL_CHUNK = 128
_NORMAL_ON_ACCELERATOR = 1 << 19  # it has no loop, and holds only a few arrays of nodes
_LOGNORMAL_CHUNK = 17  # a usual smile, whose strikes need the same number of nodes

_normal = Kernel(InChunks(normal.log_value, _NORMAL_CHUNK, accelerator_chunk=_NORMAL_ON_ACCELERATOR))
_lognormal = Kernel(InChunks(lognormal.log_value, _LOGNORMAL_CHUNK))
# For a beta that is not known in advance, as a last argument. Only the lognormal points then pay for that model.
_either = Kernel(
    InChunks(
        lambda *args: where(args[-1] == 0, normal.log_value(*args[:-1]), jnp.nan),
        _NORMAL_CHUNK,
        Effort.FAST_PATH,
        accelerator_chunk=_NORMAL_ON_ACCELERATOR,
    ),
    InChunks(lambda *args: where(args[-1] == 1, lognormal.log_value(*args[:-1]), jnp.nan), _LOGNORMAL_CHUNK),
)


def log_value(beta: Array | int, *args: Array) -> Array:
    """For the arguments (k, sigma, tau, rho, side). An infinite k skips a point."""
    return (_normal, _lognormal)[beta](*args) if isinstance(beta, int) else _either(*args, beta)


def _implied(formula: Callable[..., Array], solve: Callable[..., Array]) -> Callable[..., Array]:
    """The inverse in the deviation of a log-value of (k, deviation, side), with its derivatives."""
    of_log = Kernel(InChunks(lambda x, k, side: formula(k, jnp.exp(x), side)))
    solver = Kernel(InChunks(lambda *args: jnp.log(solve(*args))))
    return lambda log_value, k, side: jnp.exp(inverse(solver, of_log, log_value, k, side))


bachelier_deviation = _implied(black.log_bachelier, black.bachelier_deviation)
black_deviation = _implied(*(functools.partial(f, wide=True) for f in (black.log_black, black.black_deviation)))
