"""The law of u = log(A / t): for each function, the kernel that joins its methods.

The arguments are (u, t, m, edge), with u and the edge taken from the origin. Below the edge a result leaves out -z.
Under a strong negative drift, u and m carry the derivatives that `perpetuity` describes.
"""

import jax.numpy as jnp
from jax import Array

from jaxexpbm._engine.kernel import Kernel, inverse
from jaxexpbm._engine.methods import InChunks, Polynomial
from jaxexpbm._engine.programs import Effort
from jaxexpbm._integral import by_atlas, by_interpolant, by_polynomial, by_quadrature, origin
from jaxexpbm._numerics.interpolant import Interpolation

# Positions among the arguments.
_LAW = (1, 2)
_EDGE = 3

# A tail costs far more than a density by quadrature, so it has shorter chunks, and its interpolant pays sooner.
# For one law, the interpolant of the tails overtook their polynomial at about 250,000 points, by measurement.
log_density = Kernel(
    Polynomial(by_polynomial.log_density),
    Interpolation(by_interpolant.grid_for_density, by_quadrature.log_density, repaid_from=8192, bound=_EDGE),
    InChunks(by_atlas.log_density, effort=Effort.FAST_PATH, table_of=by_atlas.score_patch),
    InChunks(by_quadrature.log_density, chunk=64),
    sharing=_LAW,
)
log_odds = Kernel(
    Polynomial(by_polynomial.log_odds, most_with_one_law=1 << 18),
    Interpolation(by_interpolant.grid_for_tails, by_interpolant.log_odds, repaid_from=1024, bound=_EDGE),
    InChunks(by_atlas.log_odds, effort=Effort.FAST_PATH, table_of=by_atlas.score_patch),
    InChunks(by_quadrature.log_odds, chunk=4),
    sharing=_LAW,
)
_quantile = Kernel(
    Polynomial(by_polynomial.quantile),
    Interpolation(by_interpolant.grid_for_quantiles, by_interpolant.quantile, repaid_from=1024),
    InChunks(by_atlas.quantile, effort=Effort.FAST_PATH, table_of=by_atlas.quantile_patch),
    InChunks(by_atlas.quantile_by_search),
    InChunks(by_quadrature.quantile, chunk=4),
    sharing=_LAW,
)


def no_edge(t: Array) -> Array:
    """The edge with which a kernel leaves nothing out."""
    return jnp.full(t.shape, -jnp.inf, t.dtype)


def quantile(target: Array, t: Array, m: Array) -> Array:
    """The u whose log-odds are `target`."""
    return inverse(_quantile, log_odds, target, t, m, no_edge(t)) + origin.of(m)
