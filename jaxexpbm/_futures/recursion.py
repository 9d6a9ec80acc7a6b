"""The law of log R_1, by one Fourier transform for each link and each Gauss-Hermite node. Arrays are [row, ...].

Write log R_k = c X_k + y, where c is the regression on X_k. Then y hardly depends on X_k, and a few Hermite
polynomials carry that dependence. Any c is exact, so it has no derivative.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import hermite_e

from jaxexpbm._engine.forms import matmul, once, where
from jaxexpbm._engine.sharding import vary_like
from jaxexpbm._futures.links import Links
from jaxexpbm._numerics import fourier
from jaxexpbm._numerics.special import add_term, by_type, exp_less_line, log_mean_exp

_LAST_TERMS = 2  # of each kind, since a single coefficient may vanish by chance


@functools.cache
def _rule(nodes: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights [node, 1], and the matrix from values to the coefficients of orthonormal polynomials."""
    x, w = hermite_e.hermegauss(nodes)
    w = w / w.sum()
    norms = np.sqrt([float(math.factorial(m)) for m in range(nodes)])
    to_hermite = (hermite_e.hermevander(x, nodes - 1) / norms).T * w
    return x[:, None].astype(dtype), w[:, None].astype(dtype), to_hermite.astype(dtype)


class Conditional(NamedTuple):
    """Given X = x at each node, the law of log R - slope x on [lo, lo + width]. The other fields are [row, 1, 1]."""

    coefficients: Array  # [row, node, frequency]
    slope: Array
    lo: Array
    width: Array
    in_frequency: Array  # the size of the last coefficients, at the worst link
    in_hermite: Array

    def put(self, y: Array) -> Array:
        """E (1 - exp(Y - y))+ for a law that does not depend on X, with terms as small as the law is narrow."""
        lo, width = self.lo[:, 0], self.width[:, 0]
        depth = y - lo
        z = -1j * _frequencies(self.coefficients.shape[-1], self.width)[..., 1:]
        integrals = (jnp.exp(z * depth[..., None]) - 1 + z * jnp.expm1(-depth)[..., None]) / (z * (1 + z))
        waves = (self.coefficients[:, :1, 1:] * integrals).real.sum(-1)
        return (exp_less_line(-depth, jnp.exp(-depth)) + 2 * waves) / width


def _frequencies(count: int, width: Array) -> Array:
    return (2 * math.pi * np.arange(count)).astype(width.dtype) / width


def _interval(y: Array, joint: Array, variance: Array) -> tuple[Array, Array]:
    """Where the masses, spread by a normal variable, stay above their own noise and above what a price can feel."""
    y, joint, variance = lax.stop_gradient((y, joint, variance))
    least = by_type(y, float64=2e-15, float32=1e-8) - 2 * jnp.minimum(joint.min((1, 2), keepdims=True), 0)
    room = jnp.log((joint / least).astype(np.float32)).astype(y.dtype)  # several times cheaper in float32
    margin = where(room > 0, jnp.sqrt(2 * jnp.maximum(variance, 0) * room), -jnp.inf)
    ends = (jnp.stack([-y, y]) + margin).max((2, 3), keepdims=True)
    width = ends[0] + ends[1]
    node = width / y.shape[-1]
    return -ends[0] - node, width + 2 * node


def _one_link_back(hermite: Array, at: Array, r: Array, damping: Array) -> Array:
    """`damping` times the sum of `hermite[m] r^m H_m(at / r)`. Damping the recurrence keeps it from overflow."""

    def add(state: tuple[Array, Array, Array], term: tuple[Array, Array]) -> tuple[tuple[Array, Array, Array], None]:
        before, polynomial, total = state
        m, coefficient = term
        following = (at * polynomial - r * r * jnp.sqrt(m) * before) * lax.rsqrt(m + 1)
        return (polynomial, following, total + coefficient[:, None] * polynomial), None

    zero = jnp.zeros_like(at)
    terms = jnp.arange(hermite.shape[1], dtype=r.dtype), hermite.swapaxes(0, 1)
    return lax.scan(add, (zero, zero + damping, zero), terms, unroll=4)[0][2]


def law(links: Links, nodes: int, points: int) -> Conditional:
    dtype = links.s.dtype
    x, w, to_hermite = _rule(nodes, dtype)
    grid = (np.arange(points) / points).astype(dtype)
    final_s = links.final_s[:, None]
    final = log_mean_exp(final_s * (x - final_s / 2), links.final_share[:, None])[..., None]

    def step(later: Conditional, link: tuple[Array, ...]) -> tuple[Conditional, None]:
        p, q, s, r, v, spare, is_start = link
        masses = fourier.masses(later.coefficients)
        own = where(is_start > 0, final, s * (x - s / 2))
        total = once(own + add_term(later.slope * x + later.lo + later.width * grid - own, p, q))
        c = lax.stop_gradient(w * x * masses * total).sum((1, 2), keepdims=True)
        y = total - c * x - spare / 2
        variance = c * c * v + spare
        lo, width = _interval(y, w * masses, variance)

        at_nodes = fourier.coefficients(((y - lo) / width).reshape(-1, points), masses.reshape(-1, points))
        at_nodes = at_nodes.reshape(later.coefficients.shape)
        hermite = lax.complex(matmul(to_hermite, at_nodes.real), matmul(to_hermite, at_nodes.imag))
        u = _frequencies(points // 2, width)
        damping = jnp.exp(-variance * u * u / 2)
        coefficients = _one_link_back(hermite, r * x + 1j * u * c * v, r, damping)
        # Rounding would otherwise change the total mass a little at every link.
        coefficients /= coefficients[..., :1].real

        sizes = abs(lax.stop_gradient(hermite))
        in_frequency = (sizes * lax.stop_gradient(damping))[..., -_LAST_TERMS:].max((1, 2), keepdims=True)
        # A price integrates twice, which weighs a wave by about 1 / k^2.
        per_wave = (1 / np.maximum(np.arange(points // 2), 1) ** 2).astype(dtype)
        in_hermite = (sizes[:, -_LAST_TERMS:] * per_wave).max((1, 2), keepdims=True) * jnp.minimum(width, 1)
        worst = jnp.maximum(later.in_frequency, in_frequency), jnp.maximum(later.in_hermite, in_hermite)
        return Conditional(coefficients, c * r, lo, width, *worst), None

    # The last link has q = 0, so any law serves as the start.
    zero = jnp.zeros_like(links.s[:, :1, None])
    uniform = zero + np.tile(np.arange(points // 2) == 0, (nodes, 1)).astype(dtype)
    start = Conditional(lax.complex(uniform, 0 * uniform), *[zero] * 5)
    by_link = tuple(a.T[..., None, None] for a in links[:7])
    return lax.scan(jax.checkpoint(step), vary_like(start, by_link), by_link, reverse=True)[0]
