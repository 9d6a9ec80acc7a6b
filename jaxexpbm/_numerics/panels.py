"""A function of one variable, as polynomials on panels whose edges adapt to it."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial.chebyshev import chebvander

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import materialise, matmul, powers, where
from jaxexpbm._numerics import polynomials, quadrature

T = TypeVar("T")


def nodes(edges: Array, terms: int) -> Array:
    """The points [panel, node] to sample at."""
    local = polynomials.chebyshev_nodes(terms).astype(edges.dtype)
    return materialise(edges[:-1, None] + jnp.diff(edges)[:, None] * local)


def expand(samples: Array) -> Array:
    """Chebyshev coefficients [panel, degree] from the values at the `nodes`."""
    n = samples.shape[1]
    table = polynomials.chebyshev_transform(n).T.astype(samples.dtype)
    # The weights of the mean must sum to 1 after rounding too. A bias would add up over the steps of a recursion.
    table[n // 2 - 1 : n // 2 + 1, 0] += (1 - math.fsum(table[:, 0])) / 2
    return matmul(samples, table)


def _at(chebyshev: Array, x: np.ndarray) -> Array:
    """The values [panel, point] at the same points of every panel, given on [0, 1]."""
    return matmul(chebyshev, chebvander(2 * x - 1, chebyshev.shape[1] - 1).T.astype(chebyshev.dtype))


def at_nodes(chebyshev: Array) -> Array:
    """The inverse of `expand`."""
    return _at(chebyshev, polynomials.chebyshev_nodes(chebyshev.shape[1]))


def rule(start: Array, end: Array, n: int) -> tuple[Array, Array]:
    """Gauss's nodes and weights, along a new last axis."""
    x, weights = (a.astype(start.dtype) for a in quadrature.gauss_rule(n))
    length = (end - start)[..., None]
    return start[..., None] + length * x, length * weights


def at_rule(chebyshev: Array, n: int) -> Array:
    """The values [panel, node] at the nodes of each panel's `rule`."""
    return _at(chebyshev, quadrature.gauss_rule(n)[0])


def select(edges: Array, x: Array, by_panel: T) -> T:
    """Of arrays [panel, ...], the entries of the panel of each point. One product compiles sooner than many gathers."""
    leaves, structure = jax.tree.flatten(by_panel)
    columns = [a.reshape(len(a), -1).astype(x.dtype) for a in leaves]
    panel = np.arange(len(leaves[0]))
    is_in = ((x[..., None] > edges[..., :-1]) | (panel == 0)) & (
        (x[..., None] <= edges[..., 1:]) | (panel == panel[-1])
    )
    rows = matmul(is_in.astype(x.dtype), jnp.concatenate(columns, axis=1))
    parts = jnp.split(rows, np.cumsum([c.shape[1] for c in columns[:-1]]), axis=-1)
    chosen = [part.reshape(x.shape + a.shape[1:]).astype(a.dtype) for part, a in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, chosen)


def between(x: Array, lo: Array, hi: Array) -> Array:
    """`clip`, but a point on an edge moves with the panel to its left alone."""
    return where(x <= lo, lo, where(x > hi, hi, x))


def with_cuts(edges: Array, first: Array, second: Array) -> Array:
    """The edges and two more, in order. A cut beyond an end repeats that end."""
    padded = jnp.pad(edges, 2, "edge")
    return jnp.maximum(padded[:-2], jnp.maximum(jnp.minimum(padded[1:-1], second), jnp.minimum(padded[2:], first)))


def balanced(edges: Array, panels_needed: Array) -> Array:
    """As many edges between the same ends, with equal shares of the loads that the panels now bear."""
    count = len(panels_needed)
    upto = (np.tri(count + 1, count, -1, panels_needed.dtype) * panels_needed).sum(1)
    wanted = upto[-1] * np.linspace(0, 1, count + 1, dtype=panels_needed.dtype)[:, None]
    within = edges[:-1] + jnp.diff(edges) * jnp.minimum((wanted - upto[:-1]) / panels_needed, 1)
    return where(wanted >= upto[:-1], within, -jnp.inf).max(1)


def _horner(coefficients: Array, t: Array) -> Array:
    return rules.with_tangent(_tangent, _unrolled(*lax.stop_gradient((coefficients, t))), coefficients, t)


@jax.jit
def _unrolled(coefficients: Array, t: Array) -> Array:
    return polynomials.horner(jnp.split(coefficients, coefficients.shape[-1], axis=-1), t)


def _derived(coefficients: Array) -> Array:
    return coefficients[..., 1:] * np.arange(1, coefficients.shape[-1], dtype=coefficients.dtype)


def _tangent(value: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    """That of the unrolled loop would take long to compile."""
    (coefficients, t), (d_coefficients, dt) = args, tangents
    degrees = np.arange(coefficients.shape[-1])
    terms = []
    if d_coefficients is not None:
        table = powers(t.reshape(-1, t.shape[-1]), degrees).reshape(*t.shape[:-1], len(degrees), -1)
        terms.append((d_coefficients[..., None] * table).sum(-2))
    if dt is not None and len(degrees) > 1:
        terms.append(dt * _horner(_derived(coefficients), t))
    return rules.total(value, terms)


class Panel(NamedTuple):
    """Polynomials in `(x - centre) * scale`, which runs from -1 to 1. The panels do not move."""

    centre: Array
    scale: Array
    coefficients: Array

    @classmethod
    def all_of(cls, edges: Array, chebyshev: Array) -> "Panel":
        to_monomials = polynomials.chebyshev_to_monomial(chebyshev.shape[1], centred=True).T.astype(edges.dtype)
        return cls((edges[:-1] + edges[1:]) / 2, 2 / jnp.diff(edges), matmul(chebyshev, to_monomials))

    def __call__(self, x: Array) -> Array:
        """At points that have a last axis more."""
        centre, scale = lax.stop_gradient((self.centre, self.scale))
        return _horner(self.coefficients, (x - centre[..., None]) * scale[..., None])

    def slope(self, x: Array) -> Array:
        return self._replace(coefficients=_derived(self.coefficients))(x) * self.scale[..., None]
