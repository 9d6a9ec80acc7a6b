"""Write `jaxexpbm/_tables/series.npz`, the matrices of Tolmatz's series. Run as `python -m tools.series`.

Row n holds Taylor coefficients in w:

    density:   g_0 = sqrt(pi) / Gamma(w + 1),     g_(n+1) = g_n (w + n + 1/2) / (2w + n + 2)
    survival:  (G_n - 1) / w, with  G_0 = sqrt(pi) / Gamma(w + 1/2),     G_(n+1) = G_n (w + n + 1) / (2w + n + 1)

Each division cancels a zero of the entire function above it, which needs hundreds of digits.
"""

import mpmath as mp
import numpy as np

from tools.output import save

ROWS, COLUMNS = 256, 160


def reciprocal_gamma(a: mp.mpf, terms: int) -> list[mp.mpf]:
    """Taylor coefficients of 1 / Gamma(w + a), from those of its logarithmic derivative."""
    s = [-mp.digamma(a), *((-1) ** k * mp.zeta(k + 1, a) for k in range(1, terms))]
    d = [mp.rgamma(a)]
    for n in range(1, terms):
        d.append(mp.fdot(s[:n], d[::-1]) / n)
    return d


def matrix(a: mp.mpf, above: mp.mpf, below: int, terms: int) -> np.ndarray:
    row, rows = [mp.sqrt(mp.pi) * d for d in reciprocal_gamma(a, terms)], []
    for n in range(ROWS):
        rows.append([float(c) for c in row])
        product, row = [(n + above) * c + lower for c, lower in zip(row, [0, *row], strict=False)], []
        for c in product:
            row.append((c - 2 * (row[-1] if row else 0)) / (n + below))
    return np.array(rows)


def main() -> None:
    mp.mp.dps = 400
    one, half = mp.mpf(1), mp.mpf(0.5)
    save("series", density=matrix(one, half, 2, COLUMNS), survival=matrix(half, one, 1, COLUMNS + 1)[:, 1:])


if __name__ == "__main__":
    main()
