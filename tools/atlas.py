"""Write the atlas `score.npz` or `volatility.npz` in `jaxexpbm/_tables/`.

Run as `python -m tools.atlas score` or `python -m tools.atlas volatility`; each takes several minutes.

A box is fitted by least squares, weighted as the library's error measure, to values from the library's
quadrature. It becomes a patch if the fit also holds at random points that the fit did not see. Otherwise
it is halved along the variable whose last coefficients are largest.
"""

import functools
import itertools
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev
from scipy import linalg, special

from jaxexpbm import _exact, _shape, _shared, _tails
from jaxexpbm._numerics.interpolant import Grid
from jaxexpbm._numerics.kernel import Kernel
from jaxexpbm._numerics.polynomials import chebyshev_nodes
from jaxexpbm._numerics.special import LOG_SQRT_2PI
from jaxexpbm._tables.layout import ATLAS_GRID, ATLAS_QUANTUM, ATLAS_T, ATLAS_TERMS, atlas_terms
from jaxexpbm.asian._black import log_black
from tools.output import save

Values = np.ndarray | jax.Array
Equations = list[tuple[Values, Values, Values]]
Box = tuple[tuple[int, int], ...]  # ranges of grid cells in d, m and tau

SHAPE = ATLAS_TERMS["float64"]
N, J, K = atlas_terms(*SHAPE)
ROW, PAIR = np.nonzero(np.arange(N)[:, None] / SHAPE[0] + J / SHAPE[1] + K / SHAPE[2] < 1.2)
POWERS = ROW, J[PAIR], K[PAIR]
NODES = [2 * chebyshev_nodes(n + 2) - 1 for n in SHAPE]
EDGES = [cells.edges for cells in ATLAS_GRID]
CHECKS = 64


class Problem(NamedTuple):
    """What an atlas holds, and where."""

    bands: list[tuple[float, float, float]]  # tau from, tau to, largest |m|
    reach: float  # in standard deviations
    tolerance: float
    shift: float  # the multiple of t by which the atlas's m exceeds nu t
    equations: Callable[..., Equations]


def normal_score(log_odds: np.ndarray) -> np.ndarray:
    log_tail = -np.logaddexp(0, abs(log_odds))
    z = special.ndtri_exp(log_tail)
    z -= (special.log_ndtr(z) - log_tail) * special.erfcx(-z / np.sqrt(2)) * np.sqrt(np.pi / 2)
    return -np.sign(log_odds) * z


def score_equations(d: Values, t: Values, log_density: Values, log_odds: Values) -> Equations:
    """Triples (a, b, c): the error that counts is a W + b dW/dd - c, for the tails and for the density."""
    z, root, width = normal_score(log_odds), np.sqrt(t), np.sqrt(np.maximum(t, 0.01))
    w, slope = z * root, root * np.exp(log_density + z * z / 2 + LOG_SQRT_2PI)
    tail = 2 / np.maximum(width, abs(w) / 4)
    density = root / width / np.maximum(1, z * z / 12)
    a, b = -density * z / root, density / slope
    return [(tail, 0 * tail, tail * w), (a, b, a * w + b * slope)]


@jax.jit
def black_deviation(d: Values, guess: Values, log_value: Values) -> Values:
    def step(_: Values, x: Values) -> Values:
        value, slope = jax.jvp(
            lambda x: log_black(d, jnp.exp(x), jnp.where(d < 0, -1.0, 1.0)), (x,), (jnp.ones_like(x),)
        )
        return x - jnp.clip((value - log_value) / slope, -0.2, 0.2)

    return jnp.exp(jax.lax.fori_loop(0, 25, step, jnp.log(guess)))


def volatility_equations(d: Values, t: Values, log_option: Values, _: Values) -> Equations:
    volatility = np.asarray(black_deviation(d, np.sqrt(t), log_option + d)) / np.sqrt(t)
    return [(1 / volatility, 0 * t, 1 + 0 * t)]


PROBLEMS = {
    "score": Problem([(0, 0.5, 4), (0.5, 1.5, 4), (1.5, 3.125, 4)], 5.5, 4e-13, 0, score_equations),
    "volatility": Problem([(0, 0.5, 2), (0.5, 1.5, 2)], 8, 4e-13, 1, volatility_equations),
}


def position(shift: float, d: Values, t: Values, m: Values) -> tuple[Values, Values]:
    """u and the direction of its tail, from the atlas's first variable."""
    middle = _shape.centre(m + shift * t)
    u = d + shift * middle
    return u, jnp.where(u < middle, -1.0, 1.0)


def fine_grid(t: Values, m: Values) -> Grid:
    return Grid(jnp.where(t > 1, 0, _shape.centre(m)), jnp.ones_like(t), jnp.full_like(t, 1e-11), 13)


@jax.jit
def sample_density(t: Values, m: Values) -> Values:
    return jax.lax.map(lambda p: _shared.log_density(fine_grid(*p).nodes, *p), (t[:, None], m[:, None]))


@functools.partial(jax.jit, static_argnums=0)
def from_samples(shift: float, samples: Values, d: Values, t: Values, m: Values) -> tuple[Values, ...]:
    def one(p: tuple[Values, ...]) -> tuple[Values, ...]:
        samples, t, m = p
        density = _shared.Curve.through(fine_grid(t, m), samples)
        u, side = position(shift, d, t, m)
        if shift:
            return (_shared.log_tail(density, u, _shape.Outline.of_law(t, m), side, _tails.log_payoff),) * 2
        return density(u), _tails.log_odds(_shared.log_tail(density, u, _shape.Outline.of_law(t, m), side), side)

    return jax.lax.map(one, (samples, t[:, None], m[:, None]))


@functools.partial(jax.jit, static_argnums=0)
def by_quadrature(shift: float, d: Values, t: Values, m: Values) -> tuple[Values, ...]:
    (u, side), no_edge = position(shift, d, t, m), jnp.array(-jnp.inf)
    if shift:
        return (Kernel(_exact.log_option, 8)(u, t, m, side),) * 2
    return Kernel(_exact.log_density, 64)(u, t, m, no_edge), Kernel(_exact.log_odds, 8)(u, t, m, no_edge)


def bounds(box: Box) -> np.ndarray:
    return np.array([edges[list(span)] for edges, span in zip(EDGES, box, strict=True)])


def spread_over(box: Box, local: list[np.ndarray]) -> list[np.ndarray]:
    d, m, tau = ((lo + hi + x * (hi - lo)) / 2 for (lo, hi), x in zip(bounds(box), local, strict=True))
    return [d, m, ATLAS_T * np.expm1(tau)]


@functools.cache
def column(shift: float, m_span: tuple[int, int], t_span: tuple[int, int]) -> tuple[Values, ...]:
    """Density samples at each node in (m, t). All boxes over the same m and t share them."""
    _, m, t = spread_over(((0, 1), m_span, t_span), NODES)
    m, t = (a.ravel() for a in np.meshgrid(m, t, indexing="ij"))
    return sample_density(t, m - shift * t), t, m - shift * t


def system(
    problem: Problem, box: Box, local: list[np.ndarray], values: tuple[Values, ...]
) -> tuple[np.ndarray, np.ndarray]:
    d, _, t = spread_over(box, local)
    in_d, in_m, in_t = (chebyshev.chebvander(x, n - 1)[:, p] for x, n, p in zip(local, SHAPE, POWERS, strict=True))
    slopes = chebyshev.chebval(local[0], chebyshev.chebder(np.eye(N))).T[:, ROW] * 2 / np.ptp(bounds(box)[0])
    equations = problem.equations(d, t, *(np.ravel(v) for v in values))
    rows = [(a[:, None] * in_d + b[:, None] * slopes) * in_m * in_t for a, b, _ in equations]
    return np.concatenate(rows), np.concatenate([c for _, _, c in equations])


def fit(problem: Problem, box: Box, rng: np.random.Generator) -> tuple[np.ndarray | None, float, list[float]]:
    """Quantised coefficients, their error, and how much each variable needs a split."""
    samples, t, m = column(problem.shift, *box[1:])
    values = from_samples(problem.shift, samples, spread_over(box, NODES)[0], t, m)
    at_m, at_t, at_d = (a.ravel() for a in np.meshgrid(NODES[1], NODES[2], NODES[0], indexing="ij"))
    matrix, target = system(problem, box, [at_d, at_m, at_t], values)
    if not np.isfinite(matrix).all() or not np.isfinite(target).all():
        return None, np.inf, [1, 0, 0]
    factor, c = linalg.cho_factor(matrix.T @ matrix), np.zeros(len(ROW))
    for _ in range(3):
        c += linalg.cho_solve(factor, matrix.T @ (target - matrix @ c))
    c = np.round(c / ATLAS_QUANTUM) * ATLAS_QUANTUM
    error = abs(matrix @ c - target).max()
    if error < problem.tolerance:
        local = list(np.cos(rng.uniform(0, np.pi, (3, CHECKS))))
        local[2] = np.maximum(local[2], -0.999)
        d, m, t = spread_over(box, local)
        matrix, target = system(problem, box, local, by_quadrature(problem.shift, d, t, m - problem.shift * t))
        error = np.maximum(error, abs(matrix @ c - target).max())
    return c, error, [abs(c[p >= n - 2]).max() for p, n in zip(POWERS, SHAPE, strict=True)]


def wanted(problem: Problem, box: Box) -> bool:
    """Whether some point of the box lies within reach of the law's body."""
    samples, t, m = column(problem.shift, *box[1:])
    lo, hi = bounds(box)[0]
    middles = (1 - problem.shift) * np.asarray(_shape.centre(m))
    d = np.full(len(NODES[0]), np.clip(middles.min() if hi < middles.min() else middles.max(), lo, hi))
    if lo <= middles.max() and hi >= middles.min():
        return True
    first, second = (np.asarray(v) for v in from_samples(problem.shift, samples, d, t, m))
    log_tail = first + np.maximum(d, 0) if problem.shift else -abs(second)
    return bool((log_tail > special.log_ndtr(-problem.reach)).any())


def halves(span: tuple[int, int]) -> list[tuple[int, int]]:
    middle = sum(span) // 2
    return [(span[0], middle), (middle, span[1])]


def first_boxes(problem: Problem) -> list[Box]:
    def spans(axis: int, cuts: list[float]) -> list[tuple[int, int]]:
        return list(itertools.pairwise(np.searchsorted(EDGES[axis], cuts).tolist()))

    boxes: list[Box] = []
    for start, end, m in problem.bands:
        m_cuts = [c for c in (-4, -2, 0, 2, 4) if abs(c) <= m]
        boxes += itertools.product(
            spans(0, [-14, -6, -2, 0, 2, 6, 14, 30, 62]), spans(1, m_cuts), spans(2, [start, end])
        )
    return boxes


def main(name: str) -> None:
    jax.config.update("jax_enable_x64", True)
    problem, rng = PROBLEMS[name], np.random.default_rng(0)
    index = np.full([cells.size for cells in ATLAS_GRID], -1, np.int16)
    queue, boxes, coefficients, worst = first_boxes(problem)[::-1], [], [], 0.0
    while queue:
        box = queue.pop()
        if not wanted(problem, box):
            continue
        c, error, need = fit(problem, box, rng)
        if error < problem.tolerance:
            index[tuple(slice(*span) for span in box)] = len(boxes)
            boxes.append(bounds(box))
            coefficients.append(c)
            worst = max(worst, error)
            print(len(boxes), bounds(box).tolist(), f"{error:.0e}", flush=True)
            continue
        axis = int(np.argmax(need))
        # With its last coefficients at rounding level, a smaller box would fit no better.
        if box[axis][1] - box[axis][0] > 1 and need[axis] > 2e-15:
            queue += [(*box[:axis], half, *box[axis + 1 :]) for half in halves(box[axis])]
        else:
            print("left to quadrature:", bounds(box).tolist(), f"{error:.0e}", axis, flush=True)
    # The patch is the last axis, so that numbers of like size are neighbours in the file.
    table = np.zeros((N, len(J), len(boxes)), np.int64)
    table[ROW, PAIR] = np.round(np.array(coefficients).T / ATLAS_QUANTUM)
    print(f"{len(boxes)} patches, largest error {worst:.1e}")
    save(name, index=index, boxes=np.array(boxes), coefficients=table)


if __name__ == "__main__":
    main(sys.argv[1])
