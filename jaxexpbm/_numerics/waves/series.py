"""Series of cosines or sines of pi k x, from their coefficients [row, k], at points [row, point]."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import materialise, where
from jaxexpbm._numerics.polynomials import clenshaw
from jaxexpbm._numerics.waves.basis import cos_pi, factors, sin_pi, waves

_SHORT = 56  # terms of a series that is always summed in one loop
_MEDIUM = 80  # of one that is summed in one loop at `_MANY_POINTS`, which repay the compilation
_MANY_POINTS = 1 << 14
_SEGMENT = 8  # terms to a loop, for the others
_FEW_POINTS = 4  # up to which a faster series does not repay its compilation
_LONGEST_PAIR = 160  # terms, up to which the recurrence is faster than matrix products, by up to 1.7 times


def _columns(coefficients: Array) -> list[Array]:
    return jnp.split(coefficients, coefficients.shape[-1], axis=-1)


def _in_segments(coefficients: Array, twice: Array, start: tuple[Array, Array]) -> tuple[Array, Array]:
    """Clenshaw's recurrence as a loop, which is compiled for a few terms only."""
    n = coefficients.shape[-1]
    length = math.gcd(n, _SEGMENT)

    def add_segment(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        segment = lax.dynamic_slice_in_dim(coefficients, n - length * (count + 1), length, axis=-1)
        return clenshaw(_columns(materialise(segment)), twice, state)

    return lax.fori_loop(0, n // length, add_segment, start)


@jax.jit
def _clenshaw(x: Array, coefficients: Array) -> tuple[Array, Array]:
    """The cosine series, and the sine series over sin(pi x)."""
    *batch, n = coefficients.shape
    is_many = x.size >= _MANY_POINTS
    twice = 2 * cos_pi(x)
    twice = jnp.broadcast_to(materialise(twice) if is_many or n > _SHORT else twice, (*batch, x.shape[-1]))
    start = jnp.zeros_like(twice), jnp.zeros_like(twice)
    if n <= (_MEDIUM if is_many else _SHORT):
        last, before = clenshaw(_columns(coefficients), twice, start)
    else:
        last, before = _in_segments(coefficients, twice, start)
    return last - twice / 2 * before, before


def _by_recurrence(x: Array, coefficients: Array, sines: bool) -> Array:
    of_cosines, of_sines = _clenshaw(x, coefficients)
    return materialise(sin_pi(x) * of_sines if sines else of_cosines)


def _term_by_term(x: Array, coefficients: Array, sines: bool) -> Array:
    k = np.arange(coefficients.shape[-1], dtype=x.dtype)
    return (coefficients[:, None] * (sin_pi if sines else cos_pi)(k * x[..., None])).sum(-1)


def series(x: Array, coefficients: Array, *, sines: bool = False) -> Array:
    """The sum over k of `coefficients * cos(pi k x)`, or of the sines, at points [row, point]."""
    if x.shape[-1] <= _FEW_POINTS:
        return _term_by_term(x, coefficients, sines)
    value = _by_recurrence(*lax.stop_gradient((x, coefficients)), sines)
    return rules.with_tangent(functools.partial(_tangent, sines), value, x, coefficients)


def _tangent(sines: bool, value: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    """The recurrence is faster than a table of waves, but its transpose would take long to compile."""
    (x, coefficients), (dx, d_coefficients) = args, tangents
    n = coefficients.shape[-1]
    terms = [] if d_coefficients is None else [_term_by_term(x, d_coefficients, sines)]
    if dx is not None:
        frequencies = ((math.pi if sines else -math.pi) * np.arange(n)).astype(x.dtype)
        terms.append(dx * series(x, frequencies * coefficients, sines=not sines))
    return rules.total(value, terms)


def _pair_by_blocks(x: Array, coefficients: Array) -> Array:
    """With k = a + b, the sums over b are one matrix product. The theorems of addition leave a sum over a."""
    inner, outer = factors(coefficients.shape[-1])
    blocks = coefficients.reshape(2, len(x), outer, inner)
    # s is the series, r the row, w the cosine or the sine of b, and n the point.
    over_b = jnp.einsum("srab,wrbn->rsawn", blocks, waves(np.arange(inner), x), precision=lax.Precision.HIGHEST)
    a = (inner * np.arange(outer)).astype(x.dtype)[:, None, None]
    # These phases give cos a and -sin a for the first series, and sin a and cos a for the second.
    phases = np.array([[0, -0.5], [0.5, 0]], x.dtype)[:, None, :, None]
    return (cos_pi(a * x[:, None, None, None] - phases) * over_b).sum((2, 3)).swapaxes(0, 1)


def pair(x: Array, coefficients: Array) -> Array:
    """A cosine and a sine series at once, from coefficients [2, row, k]."""
    if coefficients.shape[-1] > _LONGEST_PAIR:
        return _pair_by_blocks(x, coefficients)
    of_cosines, of_sines = _clenshaw(x, coefficients)
    return materialise(where(np.array([True, False])[:, None, None], of_cosines, sin_pi(x) * of_sines))
