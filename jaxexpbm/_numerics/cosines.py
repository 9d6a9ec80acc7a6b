"""Sums of cosines on [0, 1]: from points with masses to coefficients, and back."""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxexpbm._engine import rules
from jaxexpbm._engine.forms import matmul, once, where
from jaxexpbm._engine.linear import with_transpose
from jaxexpbm._numerics.polynomials import clenshaw, horner
from jaxexpbm._numerics.special import by_type

_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]
_LONGEST_FOLDED = 160  # terms, up to which the cosines alone give the coefficients
_SHORT = 56  # terms of a series that is always summed in one loop
_MEDIUM = 80  # of one that is summed in one loop at `_MANY_POINTS`, which repay the compilation
_MANY_POINTS = 1 << 14
_STRETCH = 8  # terms to a loop, for the others
_FEW_POINTS = 4  # up to which a faster series does not repay its compilation
_LONGEST_CHAIN = 8  # of a recurrence that stays one loop
_FFT_FROM = 512  # terms; a matrix product is faster for fewer


@rules.with_partials(lambda dx, _, x: dx * (-math.pi * sin_pi(x)))
@jax.jit
def cos_pi(x: Array) -> Array:
    """cos(pi x), to absolute accuracy, at a tenth of the cost of `jnp.cos`."""
    r = abs(x - 2 * jnp.floor(x / 2) - 1) - 0.5
    return r * horner(_SINE[: by_type(x, float64=11, float32=7)], r * r)


def sin_pi(x: Array) -> Array:
    return cos_pi(x - 0.5)


def midpoints(n: int, dtype: np.dtype) -> np.ndarray:
    return ((np.arange(n) + 0.5) / n).astype(dtype)


def factors(n: int) -> tuple[int, int]:
    """The two most nearly equal factors of n, the larger first."""
    smaller = max(j for j in range(1, math.isqrt(n) + 1) if n % j == 0)
    return n // smaller, smaller


def coefficients(x: Array, masses: Array) -> Array:
    """The sums of `masses * cos(pi k x)` over n points [row, point], for k < n.

    Each k is split into a sum a + b. The sums are then matrix products, which need some sqrt(n) waves at each point.
    Every wave reads x, so compute it `once`.
    """
    return rules.with_tangent(_tangent, _cosine_sums(*lax.stop_gradient((x, masses))), x, masses)


def _cosine_sums(x: Array, masses: Array) -> Array:
    return (_by_rotation if x.shape[-1] > _LONGEST_FOLDED else _by_folding)(x, masses)


def products(left: Array, right: Array) -> Array:
    return jnp.einsum("...an,...bn->...ab", left, right, precision=lax.Precision.HIGHEST)


def waves(frequencies: np.ndarray, x: Array, phases: ArrayLike = (0, 0.5)) -> Array:
    """Cosines and sines, or waves of two other phases, as [2, row, frequency, point]."""
    phase = np.array(phases, x.dtype)[:, None, None, None]
    return cos_pi(frequencies.astype(x.dtype)[:, None] * x[:, None] - phase)


def _by_rotation(x: Array, masses: Array) -> Array:
    """From cos(a +- b) = cos a cos b -+ sin a sin b."""
    inner, outer = factors(x.shape[-1] // 2)
    a = (2 * np.arange(outer) + 1) * inner - 0.5
    b = np.arange(inner) + 0.5
    cosines, sines = products(waves(a, x) * masses[:, None], waves(b, x))
    return jnp.concatenate([(cosines + sines)[..., ::-1], cosines - sines], axis=-1).reshape(x.shape)


def _multiples(x: Array, count: int, amplitude: Array | None = None) -> Array:
    """`amplitude * cos(pi j x)` for j < count, as [row, j, point]. A long table has an even length."""
    # For a single row, the recurrence does not repay its compilation.
    if len(x) == 1 and count > _LONGEST_CHAIN:
        cosines = cos_pi(np.arange(count, dtype=x.dtype)[:, None] * x[:, None])
        return cosines if amplitude is None else amplitude[:, None] * cosines
    cosine = once(cos_pi(x))
    amplitude = cosine**0 if amplitude is None else amplitude
    table = [amplitude, amplitude * cosine]
    is_long = count > _LONGEST_CHAIN
    if is_long:
        # The even and the odd multiples are two chains, with steps twice as large.
        is_odd = np.array([[False], [True]])
        first = where(is_odd, table[1][:, None], table[0][:, None])
        cosine = (2 * cosine**2 - 1)[:, None]
        table = [first, first * where(is_odd, 2 * cosine - 1, cosine)]
    while len(table) < (count // 2 if is_long else count):
        table.append(2 * cosine * table[-1] - table[-2])
    return jnp.stack(table, axis=1).reshape(len(x), count, -1)


@functools.cache
def _unfolding(n: int) -> np.ndarray:
    """From the sums with cos(a) cos(b) to those with cos(a + b)."""
    k = np.arange(n)
    b = k % factors(n)[0]
    folding = np.eye(n) / 2
    np.add.at(folding, (k, abs(k - 2 * b)), 0.5)
    return np.linalg.inv(folding).T


@jax.jit
def _by_folding(x: Array, masses: Array) -> Array:
    """From 2 cos a cos b = cos(a + b) + cos(a - b). It is twice as fast, but its rounding grows with n."""
    inner, outer = factors(x.shape[-1])
    sums = products(_multiples(inner * x, outer, masses), _multiples(x, inner))
    return matmul(sums.reshape(x.shape), _unfolding(x.shape[-1]).astype(x.dtype))


def _sine_sums(x: Array, masses: Array) -> Array:
    """The same sums with sines, from sin(k + 1) - sin(k - 1) = 2 sin(1) cos(k)."""
    k = np.arange(x.shape[-1])
    below = k - k[:, None]
    partial_sums = ((below > 0) & (below % 2 == 1)) * np.where(k == 0, 1, 2)[:, None]
    return matmul(_cosine_sums(x, once(masses * sin_pi(x))), partial_sums.astype(x.dtype))


def _columns(coefficients: Array) -> list[Array]:
    return jnp.split(coefficients, coefficients.shape[-1], axis=-1)


@jax.jit
def _clenshaw(cosine: Array, coefficients: Array) -> tuple[Array, Array]:
    """The last two terms of the recurrence, at degree 0. A long series is summed a stretch at a time."""
    n = coefficients.shape[-1]
    start = jnp.zeros_like(cosine), jnp.zeros_like(cosine)
    if n <= (_MEDIUM if cosine.size >= _MANY_POINTS else _SHORT):
        return clenshaw(_columns(coefficients), cosine, start)
    length = math.gcd(n, _STRETCH)

    def add_stretch(count: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        stretch = lax.dynamic_slice_in_dim(coefficients, n - length * (count + 1), length, axis=-1)
        return clenshaw(_columns(once(stretch)), cosine, state)

    return lax.fori_loop(0, n // length, add_stretch, start)


def _cosine_series(x: Array, coefficients: Array) -> Array:
    cosine = once(cos_pi(x))
    last, before = _clenshaw(cosine, coefficients)
    return once(last - cosine * before)


def _sine_series(x: Array, coefficients: Array) -> Array:
    return once(sin_pi(x) * _clenshaw(once(cos_pi(x)), coefficients)[1])


def _term_by_term(x: Array, coefficients: Array, sines: bool) -> Array:
    k = np.arange(coefficients.shape[-1], dtype=x.dtype)
    return (coefficients[:, None] * (sin_pi if sines else cos_pi)(k * x[..., None])).sum(-1)


def series(x: Array, coefficients: Array, *, sines: bool = False) -> Array:
    """The sum over k of `coefficients * cos(pi k x)`, or of the sines, at points [row, point]."""
    if x.shape[-1] <= _FEW_POINTS:
        return _term_by_term(x, coefficients, sines)
    value = (_sine_series if sines else _cosine_series)(*lax.stop_gradient((x, coefficients)))
    return rules.with_tangent(functools.partial(_tangent_of_series, sines), value, x, coefficients)


def _tangent_of_series(sines: bool, value: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    """The recurrence is faster than a table of waves, but its transpose would take long to compile."""
    (x, coefficients), (dx, d_coefficients) = args, tangents
    n = coefficients.shape[-1]
    terms = [] if d_coefficients is None else [_term_by_term(x, d_coefficients, sines)]
    if dx is not None:
        frequencies = ((math.pi if sines else -math.pi) * np.arange(n)).astype(x.dtype)
        terms.append(dx * series(x, frequencies * coefficients, sines=not sines))
    return rules.total(value, terms)


def _both_sums(x: Array, masses: Array) -> Array:
    """With cosines and with sines, of masses [2, row, point]."""
    return jnp.stack([_cosine_sums(x, masses[0]), _sine_sums(x, masses[1])])


def _by_blocks(x: Array, coefficients: Array) -> Array:
    inner, outer = factors(x.shape[-1])
    blocks = coefficients.reshape(2, len(x), outer, inner)
    over_b = jnp.einsum("srab,prbn->rsapn", blocks, waves(np.arange(inner), x), precision=lax.Precision.HIGHEST)
    a = (inner * np.arange(outer)).astype(x.dtype)[:, None, None]
    phases = np.array([[0, -0.5], [0.5, 0]], x.dtype)[:, None, :, None]
    return (cos_pi(a * x[:, None, None, None] - phases) * over_b).sum((2, 3)).swapaxes(0, 1)


def _both_series(x: Array, coefficients: Array) -> Array:
    """The transpose of `_both_sums`."""
    if x.shape[-1] > _LONGEST_FOLDED:
        return _by_blocks(x, coefficients)
    cosine = once(cos_pi(x))
    last, before = _clenshaw(jnp.broadcast_to(cosine, coefficients.shape), coefficients)
    return once(where(np.array([True, False])[:, None, None], last - cosine * before, sin_pi(x) * before))


def _tangent(value: Array, args: Sequence[Array], tangents: rules.Tangents) -> Array:
    """The transpose of these sums is a series, which Clenshaw's recurrence gives without any table of waves."""
    x, masses = args
    dx, d_masses = (jnp.zeros_like(x) if d is None else d for d in tangents)
    of_masses, of_points = with_transpose(_both_sums, _both_series, x, jnp.stack([d_masses, masses * dx]))
    return of_masses - (math.pi * np.arange(x.shape[-1])).astype(x.dtype) * of_points


def masses(coefficients: Array) -> Array:
    """The masses at the `midpoints` that have these coefficients [row, k]."""
    n = coefficients.shape[-1]
    if n >= _FFT_FROM:
        shift = np.exp(0.5j * np.pi * np.arange(n) / n).astype(np.result_type(coefficients.dtype, np.complex64))
        return 2 * jnp.fft.irfft(coefficients.astype(shift.dtype) * shift, 2 * n)[:, :n]
    k = np.arange(n)[:, None]
    # Reducing the angle in integers keeps its digits.
    table = np.cos(np.pi * (k * (2 * np.arange(n) + 1) % (4 * n)) / (2 * n))
    return matmul(coefficients, (np.where(k == 0, 1, 2) * table / n).astype(coefficients.dtype))
