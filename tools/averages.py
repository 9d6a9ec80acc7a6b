"""Write `jaxexpbm/_tables/averages.npz`. Run as `python -m tools.averages`; it takes seconds.

It holds Chebyshev coefficients of H(y) / y^2, in multiprecision from its definition, and of R(y, t), from the tables
of `tools/theta.py`. `_filter/factors.py` defines both. Their last terms, as printed, are 1e-15 and 6e-15.
"""

import jax
import mpmath
import numpy as np

from jaxexpbm._integral.theta import Remainder
from jaxexpbm._numerics.polynomials import chebyshev_nodes, chebyshev_transform
from jaxexpbm._tables.layout import AVERAGES_MAX_T, AVERAGES_MAX_Y
from tools.output import save

TERMS_IN_Y = 26  # even, so that no node is 0
TERMS_IN_T = 6


def rate_over_square(y: float) -> float:
    """H / y^2, where H = 1 + y + zeta^2 / 2 - zeta coth(zeta) and zeta / sinh(zeta) = exp(y)."""
    with mpmath.workdps(50):
        y = mpmath.mpf(y)
        sinh, tanh, sign, largest = (mpmath.sinh, mpmath.tanh, 1, 9) if y < 0 else (mpmath.sin, mpmath.tan, -1, 3.14)
        size = mpmath.findroot(lambda s: mpmath.log(s / sinh(s)) - y, (0.01, largest), solver="anderson")
        return float((1 + y + sign * size**2 / 2 - size / tanh(size)) / y**2)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    y = AVERAGES_MAX_Y * (2 * chebyshev_nodes(TERMS_IN_Y) - 1)
    t = AVERAGES_MAX_T * chebyshev_nodes(TERMS_IN_T)
    in_y, in_t = chebyshev_transform(TERMS_IN_Y), chebyshev_transform(TERMS_IN_T)
    remainder = np.asarray(Remainder.at(t)(np.outer(y, np.ones_like(t))))
    tables = {"rate": in_y @ [rate_over_square(point) for point in y], "remainder": in_y @ remainder @ in_t.T}
    for name, table in tables.items():
        print(name, "largest term by degree in y:", *(f"{abs(row).max():.0e}" for row in table))
    print("remainder, by degree in t:", *(f"{abs(column).max():.0e}" for column in tables["remainder"].T))
    save("averages", **tables)


if __name__ == "__main__":
    main()
