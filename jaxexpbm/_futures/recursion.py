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

from jaxexpbm._engine.forms import materialise, matmul, where
from jaxexpbm._engine.sharding import vary_like
from jaxexpbm._futures.links import Chain, Links, variances_by_link
from jaxexpbm._numerics.normal import reach_of
from jaxexpbm._numerics.special import add_term, by_type, exp_less_line, log_mean_exp
from jaxexpbm._numerics.waves import fourier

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


class LastCoefficients(NamedTuple):
    """The sizes of the last coefficients at the worst link, [row, 1]."""

    in_frequency: Array
    in_hermite: Array


class _Record(NamedTuple):
    """What one link adds to the `LastCoefficients`."""

    in_frequency: Array
    in_hermite: Array  # for each frequency
    width: Array
    variance: Array


def _last_coefficients(records: _Record) -> LastCoefficients:
    """From records [link, row, 1, ...].

    A price integrates twice, which weighs a wave by about 1 / k^2. The variance of the earlier links damps it too. That
    variance is not quite a shift, so only a small share of it is counted, which was found by trial.
    """
    count = records.in_hermite.shape[-1]
    damping = jnp.exp(-lax.cumsum(records.variance) / 100 * _frequencies(count, records.width) ** 2)
    per_wave = (1 / np.maximum(np.arange(count), 1) ** 2).astype(damping.dtype)
    in_hermite = (records.in_hermite * damping * per_wave * jnp.minimum(records.width, 1)).max((0, -1))
    return LastCoefficients(records.in_frequency.max((0, -1)), in_hermite)


def _interval(y: Array, joint: Array, noise: Array, variance: Array) -> tuple[Array, Array]:
    """Where the masses, spread by a normal variable, stay above their noise and above what a price can feel.

    Negative masses count too. They come from waves that the Hermite polynomials do not resolve, and cancel in a price
    only if the interval holds them all.
    """
    y, joint, noise, variance = lax.stop_gradient((y, joint, noise, variance))
    least = by_type(y, float64=1e-13, float32=6e-7) / y.shape[-1] + noise
    margin = reach_of(abs(joint), least, variance)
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


def law(chain: Chain, nodes: int, points: int, stretch: Array | float = 1.0) -> tuple[Conditional, LastCoefficients]:
    """`stretch` multiplies each c. That changes the errors of the result, and nothing else."""
    dtype = chain.links.s.dtype
    x, w, to_hermite = _rule(nodes, dtype)
    grid = (np.arange(points) / points).astype(dtype)
    share, s, r, v = (a[:, None] for a in (chain.final_share, chain.final_s, chain.final_r, chain.final_v))
    regression = s * jnp.cumprod(r, -1)
    log_means = regression * (x - regression / 2)  # of the final terms, given the start's X
    final = log_mean_exp(log_means, share)[..., None]
    # To first order, the narrow links after the start add a normal variable. Its variance follows the shares given X.
    final_variance = variances_by_link(share * jnp.exp(log_means - final) * s, r, v).sum(-1, keepdims=True)

    def step(later: Conditional, link: Links) -> tuple[Conditional, _Record]:
        p, q, s, r, v, is_start = link
        residual_variance = is_start * final_variance
        masses = fourier.masses(later.coefficients)
        own = where(is_start > 0, final, s * (x - s / 2))
        total = materialise(own + add_term(later.slope * x + later.lo + later.width * grid - own, p, q))
        c = stretch * lax.stop_gradient(w * x * masses * total).sum((1, 2), keepdims=True)
        y = total - c * x - residual_variance / 2
        variance = c * c * v
        noise = (w * abs(later.coefficients[..., -_LAST_TERMS:])).max((1, 2), keepdims=True) * (8 / points)
        lo, width = _interval(y, w * masses, noise, variance + residual_variance)
        u = _frequencies(points // 2, width)

        at_nodes = fourier.coefficients(((y - lo) / width).reshape(-1, points), masses.reshape(-1, points))
        at_nodes = at_nodes.reshape(later.coefficients.shape) * jnp.exp(-residual_variance * u * u / 2)
        hermite = lax.complex(matmul(to_hermite, at_nodes.real), matmul(to_hermite, at_nodes.imag))
        damping = jnp.exp(-variance * u * u / 2)
        coefficients = _one_link_back(hermite, r * x + 1j * u * c * v, r, damping)
        # Rounding would otherwise change the total mass a little at every link.
        coefficients /= coefficients[..., :1].real

        sizes = abs(lax.stop_gradient(hermite))
        in_frequency = (sizes * lax.stop_gradient(damping))[..., -_LAST_TERMS:].max((1, 2), keepdims=True)
        in_hermite = sizes[:, -_LAST_TERMS:].max(1, keepdims=True)
        return Conditional(coefficients, c * r, lo, width), _Record(in_frequency, in_hermite, width, variance)

    # The last link has q = 0, so any law serves as the start.
    zero = jnp.zeros_like(chain.links.s[:, :1, None])
    uniform = zero + np.tile(np.arange(points // 2) == 0, (nodes, 1)).astype(dtype)
    start = Conditional(lax.complex(uniform, 0 * uniform), zero, zero, zero)
    by_link = jax.tree.map(lambda a: a.T[..., None, None], chain.links)
    first, records = lax.scan(jax.checkpoint(step), vary_like(start, by_link), by_link, reverse=True)
    return first, _last_coefficients(lax.stop_gradient(records))
