"""Fit one polynomial in (d, t, m) to each function of the everyday box. Run as `python -m tools.polynomials`.

The true values come from the quadrature, at random points that crowd towards the faces. Terms are added one at a time:
of those whose lower neighbours are all present, the one that lowers the weighted residual most. A set chosen by total
degree would need about twice as many.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

from jaxexpbm._integral.shape import centre
from jaxexpbm._tables.layout import BOX, BOX_REACH
from tools import atlas_problems as truth
from tools.output import save

Powers = tuple[int, int, int]
Values = np.ndarray

_POINTS = {"float32": 4000, "float64": 12_000}
_MARGIN = 1.015  # the fit reaches so far beyond the box, which keeps its derivatives accurate on the faces
_RIDGE = 1e-15  # keeps the coefficients from growing to fit the quadrature's rounding


class Problem(NamedTuple):
    terms: dict[str, int]  # by type: where the error stops falling, or reaches that type's rounding
    solve: Callable[[Values, Values, Values], tuple[Values, Values]]  # from (d, t, m) to values and their weights
    at_score: Callable[[float, Values, Values], Values]  # from (normal score, t, m) to d
    least_degree: int  # terms of a lower degree in d and sqrt(t) vanish
    has_t_in_m: bool = False  # whether m stands for nu t + t


def _width(t: Values) -> Values:
    """What an error in u is held against. Below t = 0.01, the rounding of u matters more than the law's width."""
    return np.maximum(np.sqrt(t), 0.1)


def _density(d: Values, t: Values, m: Values) -> tuple[Values, Values]:
    value = np.asarray(truth.score_by_quadrature(centre(m) + d, m, t)[0]) + np.log(t) / 2
    return t * value, 1 / (np.sqrt(t) * _width(t) * np.maximum(1, abs(value) / 6))


def _score(d: Values, t: Values, m: Values) -> tuple[Values, Values]:
    z = truth.normal_score(np.asarray(truth.score_by_quadrature(centre(m) + d, m, t)[1]))
    return z * np.sqrt(t), 1 / (_width(t) * np.maximum(1, abs(z) / 3))


def _quantile(d: Values, t: Values, m: Values) -> tuple[Values, Values]:
    return np.asarray(truth.quantile_by_quadrature(d, m, t)[0]), 1 / _width(t)


def _volatility(d: Values, t: Values, mu: Values) -> tuple[Values, Values]:
    weights, _, _ = truth.volatility_equations(d, t, *truth.option_by_quadrature(d, mu, t))[0]
    return 1 / weights, weights * np.sqrt(t) / _width(t)


def _offset(z: float, t: Values, m: Values) -> Values:
    return _quantile(z * np.sqrt(t), t, m)[0]


def _log_moneyness(z: float, t: Values, mu: Values) -> Values:
    return _offset(z, t, mu - t) + np.asarray(centre(mu - t) - centre(mu))


PROBLEMS = {
    "density": Problem({"float32": 180, "float64": 820}, _density, _offset, 2),
    "score": Problem({"float32": 150, "float64": 700}, _score, _offset, 1),
    "quantile": Problem({"float32": 230, "float64": 950}, _quantile, lambda z, t, m: z * np.sqrt(t), 1),
    "volatility": Problem({"float32": 150, "float64": 680}, _volatility, _log_moneyness, 0, has_t_in_m=True),
}


def _basis_of_faces(t: Values, m: Values) -> Values:
    return np.stack([np.ones_like(t), m, np.sqrt(t), t], axis=1)


def find_faces(problem: Problem, box: Values) -> Values:
    """The tightest bounds on d / sqrt(t), linear in (m, sqrt(t), t), that hold all scores up to `BOX_REACH`."""
    root, m = (a.ravel() for a in np.meshgrid(np.linspace(0.005, 1, 24), np.linspace(*box[1:], 11)))
    t = box[0] * root**2
    basis = _basis_of_faces(t, m)

    def face(side: int) -> Values:
        reach = side * problem.at_score(side * BOX_REACH, t, m) / np.sqrt(t)
        return side * optimize.linprog(basis.mean(0), -basis, -reach, bounds=(None, None)).x

    return np.stack([face(-1), face(1)])


def draw(rng: np.random.Generator, n: int, box: Values, faces: Values, margin: float) -> Values:
    """Points [variable, point], with Chebyshev's distribution across the box."""
    across, in_t, in_m = np.cos(np.pi * rng.uniform(size=(3, n)))
    t = box[0] * margin * np.maximum((1 + in_t) / 2, 1e-5)
    m = (box[1] + box[2] + (box[2] - box[1]) * margin * in_m) / 2
    lo, hi = faces @ _basis_of_faces(t, m).T
    return np.stack([(lo + hi + (hi - lo) * margin * across) / 2 * np.sqrt(t), t, m])


def monomials(points: Values, powers: Values) -> Values:
    """As [point, term]."""
    return np.prod([x[:, None] ** k for x, k in zip(points, np.atleast_2d(powers).T, strict=True)], axis=0)


def choose_terms(points: Values, values: Values, weights: Values, count: int, least_degree: int) -> Values:
    """By forward selection. Each candidate is kept orthogonal to the terms chosen so far."""
    chosen: list[Powers] = []
    basis = np.zeros((count, len(values)))
    residual = values * weights
    candidates: dict[Powers, Values] = {}

    def is_present(powers: Powers) -> bool:
        return min(powers) < 0 or powers[0] + 2 * powers[1] < least_degree or powers in chosen

    def neighbours(powers: Powers, step: int) -> list[Powers]:
        return [tuple(row) for row in (powers + step * np.eye(3, dtype=int)).tolist()]

    def orthogonal(column: Values) -> Values:
        for _ in range(2):
            column = column - basis[: len(chosen)] @ column @ basis[: len(chosen)]
        return column

    offered = [(i, j, 0) for i in range(3) for j in range(2)]
    while len(chosen) < count:
        for powers in offered:
            if not is_present(powers) and all(map(is_present, neighbours(powers, -1))):
                candidates[powers] = orthogonal(monomials(points, np.array(powers))[:, 0] * weights)
        best = max(candidates, key=lambda p: abs(candidates[p] @ residual) / np.linalg.norm(candidates[p]))
        column = orthogonal(candidates.pop(best))
        basis[len(chosen)] = column = column / np.linalg.norm(column)
        chosen.append(best)
        for other in (residual, *candidates.values()):
            other -= (column @ other) * column
        offered = neighbours(best, 1)
    return np.array(chosen)


def fit(name: str, dtype: str) -> dict[str, Values]:
    problem = PROBLEMS[name]
    largest_t, largest_m = BOX[dtype]
    box = np.array([largest_t, -largest_m, largest_m + problem.has_t_in_m * largest_t])
    faces = find_faces(problem, box)
    rng = np.random.default_rng(0)
    points = draw(rng, _POINTS[dtype], box, faces, _MARGIN)
    values, weights = problem.solve(*points)
    units = abs(points).max(1, keepdims=True)
    powers = choose_terms(points / units, values, weights, problem.terms[dtype], problem.least_degree)

    matrix = monomials(points / units, powers) * weights[:, None]
    sizes = np.linalg.norm(matrix, axis=0)
    q, r = np.linalg.qr(np.vstack([matrix / sizes, _RIDGE * np.eye(len(powers))]))
    coefficients = np.zeros(len(powers))
    for _ in range(2):  # the second pass refines the first
        coefficients += np.linalg.solve(r, (values * weights - matrix @ coefficients) @ q[: len(values)]) / sizes
    coefficients /= monomials(units, powers)[0]

    others = draw(rng, _POINTS[dtype], box, faces, 1.0)
    values, weights = problem.solve(*others)
    error = abs(monomials(others, powers) @ coefficients - values) * weights
    print(f"{name}, {dtype}: degrees {powers.max(0)}, error on other points {error.max():.0e}", flush=True)
    return {"powers": powers.astype(np.uint8), "coefficients": coefficients, "box": box, "faces": faces}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    fits = {f"{name}_{dtype}": fit(name, dtype) for dtype in BOX for name in PROBLEMS}
    save("polynomials", **{f"{key}_{part}": array for key, parts in fits.items() for part, array in parts.items()})


if __name__ == "__main__":
    main()
