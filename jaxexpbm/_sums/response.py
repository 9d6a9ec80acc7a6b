"""The derivative of one step by quadrature: at each point, a mean over the terms of its integral.

A change of q or of the variance acts on the normal density. Its derivatives cancel over a piece that is wide beside
it, as behind an imminent fixing. So where only wide pieces reach a point, a partial integration makes both changes act
on the density of g(U) instead.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxexpbm._engine import linear, rules
from jaxexpbm._engine.forms import materialise, where
from jaxexpbm._numerics import panels
from jaxexpbm._numerics.normal import LOG_SQRT_2PI
from jaxexpbm._numerics.special import epsilon, slope_in_q
from jaxexpbm._sums.convolution import Convolution, Integrand, Term


def _on_normal(nodes: Integrand, images: Array, precision: Array) -> tuple[Array, Array]:
    """The change of each term's logarithm, per change of q and of the variance."""
    slope = nodes.distances * precision
    return -slope * slope_in_q(nodes.u, images), (slope**2 - precision) / 2


def _on_law(u: Array, slope: Array, distances: Array, g: Term, precision: Array) -> tuple[Array, Array]:
    """Likewise. `slope` is that of the log-density of U."""
    ratio = jnp.exp(-u) / g.q
    slope_of_image = 1 + (slope - 1) * (1 + g.p * ratio)
    return jnp.expm1(-u) / g.q * slope - ratio, slope_of_image * distances * precision / 2


@linear.transposed_whole
def _change(
    chebyshev: Array, edges: Array, earlier_edges: Array, earlier: Array, p: Array, q: Array, variance: Array, v: Array
) -> Array:
    """v holds the changes of the earlier coefficients, of q and of the variance. The result is padded to its length."""
    d_earlier, dq, d_variance = v[:-2].reshape(earlier.shape), v[-2], v[-1]
    g = Term(p, q)
    y = panels.nodes(edges, chebyshev.shape[1]).ravel()

    def log_densities(earlier: Array) -> tuple[list[Array], Any]:
        step = Convolution.of(earlier_edges, earlier, g, variance)
        short, (wide, piece) = step.short_pieces(y), step.windows(y)
        return [short.log_densities, wide.log_densities], (step, short, wide, piece)

    _, (d_short, d_wide), (step, short, wide, piece) = jax.jvp(log_densities, [earlier], [d_earlier], has_aux=True)
    size = panels.at_nodes(lax.stop_gradient(chebyshev)).reshape(-1, 1, 1) + jnp.log(step.deviation) + LOG_SQRT_2PI
    of_short, of_wide = short.terms(step.deviation, size), materialise(wide.terms(step.deviation, size))

    def total(at_short: Array | float, at_wide: Array | float) -> Array:
        return (of_short * at_short).sum((1, 2)) + (of_wide * at_wide).sum((1, 2))

    precision = 1 / step.deviation**2
    is_smooth = of_short.sum((1, 2), keepdims=True) < epsilon(y)
    on_law = _on_law(where(is_smooth, wide.u, 0), materialise(piece.slope(wide.u)), wide.distances, g, precision)
    on_normal = _on_normal(wide, y[:, None, None] + wide.distances, precision)
    in_windows = (where(is_smooth, a, b) for a, b in zip(on_law, on_normal, strict=True))
    per_q, per_variance = map(total, _on_normal(short, step.images, precision), in_windows)
    change = total(d_short, d_wide) + per_q * dq + per_variance * d_variance
    # The terms sum to 1, but for a rounding that a sharp peak would magnify, and but for points beyond the depth.
    return jnp.pad(panels.expand((change / jnp.maximum(total(1.0, 1.0), 0.5)).reshape(chebyshev.shape)).ravel(), (0, 2))


def tangent(chebyshev: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    """The rule for a step's coefficients. The arguments are its edges; the earlier edges and coefficients; p, q, d."""
    # The change of p is that of q, negated.
    filled = [jnp.zeros_like(a) if d is None else d for a, d in zip(args, tangents, strict=True)]
    _, _, d_earlier, _, dq, d_variance = filled
    changes = jnp.concatenate([d_earlier.ravel(), dq[None], d_variance[None]])
    return _change(chebyshev, *args, changes)[:-2].reshape(chebyshev.shape)
