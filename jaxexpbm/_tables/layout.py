"""The cells and term counts that the generators and the evaluators of the tables agree on."""

from typing import Any

import numpy as np

# A partition into cells is given by the arguments of `Cells`: width, bits, and octaves to the left and right.
THETA_Y = (2.0, 2, 27, 5)
THETA_T = (1.0, 2, 0, 20)
# The part of those cells that most functions need: y from -8190, and t up to 127. It has factors of its own.
THETA_NEAR_Y = (2.0, 2, 12, 5)
THETA_NEAR_T = (1.0, 2, 0, 7)

# The Mills ratio is v P(w) with v = 1 / (a + MILLS_SHIFT), w = 2 v (MILLS_SHIFT + MILLS_LOWEST) - 1.
MILLS_SHIFT = 7.0
MILLS_LOWEST = -1.5

# The normal score of log-odds l >= 0 is l P(xi) on each of these cells.
SCORE_CELLS = (1.0, 2, 0, 10)

# The box of everyday points: for each type the largest t and |m|; and the normal score, with a margin over 6.
BOX = {"float32": (0.25, 0.5), "float64": (0.1, 0.25)}
BOX_REACH = 6.01

# The box in which the series is one loop: the least t, and the largest z = 1 / (2x) and log(8x) / (4t).
# For every such t it holds the 0.1% and the 99.9% quantile.
SERIES_BOX = (0.495, 6.5, 2.4)

# A patch of an atlas is a box of cells of this grid, in (d, m, tau), where tau = log(1 + t / ATLAS_T).
ATLAS_T = 0.5
ATLAS_GRID = ((2.0, 3, 5, 5), (2.0, 3, 3, 3), (4.0, 6, 0, 1))


def atlas_terms(in_d: int, in_m: int, in_t: int) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of powers of d, and the powers of m and t that multiply each: a triangle."""
    pairs = [(j, k) for k in range(in_t) for j in range(in_m) if j * in_t + k * in_m < in_m * in_t]
    of_m, of_t = np.array(pairs).T
    return in_d, of_m, of_t


def is_fitted(terms: tuple[int, int, int], i: Any, j: Any, k: Any) -> Any:
    """Whether these powers of d, m and tau take part. High powers in several variables at once are negligible."""
    return i / terms[0] + j / terms[1] + k / terms[2] < 1.2


# For each atlas and type, the number of powers of d, m and tau.
_USUAL_TERMS = {"float64": (14, 12, 9), "float32": (8, 7, 6)}
ATLAS_TERMS = {
    "score": _USUAL_TERMS,
    "quantile": _USUAL_TERMS,
    "volatility": _USUAL_TERMS,
    # One t leaves a polynomial in two variables for each draw, so fewer terms on smaller patches are faster.
    "bridge": {"float64": (11, 11, 9), "float32": (7, 6, 6)},
}
# The normal scores to which the quantile atlas reaches where it serves moments.
QUANTILE_REACH = (-14.0, 18.0)
# Chebyshev coefficients are stored as integer multiples of this, which compress well.
ATLAS_QUANTUM = 2.0**-54

# SABR's heat kernel is a Chebyshev series in t / SABR_MAX_T and in s / (s + SABR_SHIFT), with so many terms in each.
SABR_MAX_T = 12.0
SABR_SHIFT = 5.0
SABR_TERMS = {"float64": (18, 40), "float32": (9, 18)}

# The polynomials of `_filter/factors.py` hold for |y| and t up to these.
AVERAGES_MAX_Y = 2.5
AVERAGES_MAX_T = 0.04
