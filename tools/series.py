"""Write `jaxexpbm/_tables/series.npz`, the matrices of Tolmatz's series. Run as `python -m tools.series`.

Row n holds Taylor coefficients in w. With K_n(w; a, b, c) = sqrt(pi) / Gamma(w + a) * (w + b)_n / (2w + c)_n:

    density:    K_n(w; 1, 1/2, 2)
    survival:   K_n(w; 1/2, 1, 1) / w, less its pole
    stop_loss:  K_n(w; 1/2, 2, 1) / (w (w - 1)), less its three poles

Each division cancels a zero of the function above it, which needs hundreds of digits. `docs/series.md` derives them.
For each type, the table also says how many rows of each column matter in the box of `layout.py`.
"""

import mpmath as mp
import numpy as np
from scipy.stats import poisson

from jaxexpbm._tables.layout import SERIES_BOX
from tools.output import save

ROWS, COLUMNS = 256, 160
NEGLIGIBLE = {"float32": 4e-7, "float64": 4e-14}  # a term, over the sum
FINER = {"survival": 8}  # since the cdf is 1 less that series


def reciprocal_gamma(a: mp.mpf, terms: int) -> list[mp.mpf]:
    """Taylor coefficients of 1 / Gamma(w + a), from those of its logarithmic derivative."""
    s = [-mp.digamma(a), *((-1) ** k * mp.zeta(k + 1, a) for k in range(1, terms))]
    d = [mp.rgamma(a)]
    for n in range(1, terms):
        d.append(mp.fdot(s[:n], d[::-1]) / n)
    return d


def kummer_rows(a: mp.mpf, b: mp.mpf, c: int, terms: int) -> np.ndarray:
    """The coefficients of each K_n, in multiprecision."""
    row, rows = [mp.sqrt(mp.pi) * d for d in reciprocal_gamma(a, terms)], []
    for n in range(ROWS):
        rows.append(row)
        product, row = [(n + b) * entry + lower for entry, lower in zip(row, [0, *row], strict=False)], []
        for entry in product:
            row.append((entry - 2 * (row[-1] if row else 0)) / (n + c))
    return np.array(rows)


def matrices() -> dict[str, np.ndarray]:
    one, half = mp.mpf(1), mp.mpf(0.5)
    n, m = np.ogrid[:ROWS, :COLUMNS]
    # To divide by w - 1 is to take minus the running sum. Leaving out the first column removes the pole at 0.
    over_both = -kummer_rows(half, 2 * one, 1, COLUMNS + 1).cumsum(1)[:, 1:]
    # The poles 2 / (w - 1) and n (n - 1) / (8 (w + 1)) are geometric series.
    stop_loss = over_both + 2 - n * (n - 1) / 8 * (-1.0) ** m
    exact = {
        "density": kummer_rows(one, half, 2, COLUMNS),
        "survival": kummer_rows(half, one, 1, COLUMNS + 1)[:, 1:],
        "stop_loss": stop_loss,
    }
    return {name: matrix.astype(float) for name, matrix in exact.items()}


def terms_in_box(name: str, matrix: np.ndarray) -> np.ndarray:
    """[point, n, m], on a grid over the box. Those of the density are over their sum, and the other sums are near 1."""
    least_t, largest_z, largest_a = SERIES_BOX
    t = np.geomspace(least_t, 1e6, 24)[:, None]
    # beta = log(4 / z) runs from the left face to the right one. Beyond 40, z is 0 to rounding.
    left, right = np.log(4 / largest_z), 4 * t * largest_a
    beta = np.hstack([left + (np.minimum(right, 40) - left) * np.linspace(0, 1, 24) ** 2, right])
    z, a, b = (v.ravel() for v in np.broadcast_arrays(4 * np.exp(-beta), beta / (4 * t), 1 / (4 * t)))
    a = a - (name == "density") / 2
    hermite = [np.ones_like(a), a]
    for m in range(1, COLUMNS - 1):
        hermite.append(a * hermite[-1] - m * b * hermite[-2])
    terms = poisson.pmf(np.arange(ROWS)[:, None], z[:, None, None]) * matrix * np.transpose(hermite)[:, None]
    return terms / terms.sum((1, 2), keepdims=True) if name == "density" else terms


def rows_in_box(terms: np.ndarray, negligible: float) -> np.ndarray:
    """For each column, the number of rows up to its last term that matters anywhere."""
    matters = abs(terms).max(0) > negligible
    counts = np.trim_zeros((matters * np.arange(1, ROWS + 1)[:, None]).max(0), "b")
    is_dropped = np.arange(ROWS)[:, None] >= np.pad(counts, (0, COLUMNS - len(counts)))
    error = abs((terms * is_dropped).sum((1, 2))).max()
    print(f"{counts.max()} rows, {len(counts)} columns, {counts.sum()} terms; those dropped sum to {error:.0e}")
    return counts


def main() -> None:
    mp.mp.dps = 400
    tables = matrices()
    for name, matrix in list(tables.items()):
        terms = terms_in_box(name, matrix)
        for dtype, negligible in NEGLIGIBLE.items():
            print(name, dtype, end=": ")
            tables[f"{name}_{dtype}_rows"] = rows_in_box(terms, negligible / FINER.get(name, 1))
    save("series", **tables)


if __name__ == "__main__":
    main()
