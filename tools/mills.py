"""Write `jaxexpbm/_tables/mills.npz`, the normal Mills ratio. Run as `python -m tools.mills`."""

import mpmath as mp
import numpy as np

from jaxexpbm._tables.layout import MILLS_LOWEST, MILLS_SHIFT
from tools.output import save

TERMS = 28


def scaled_ratio(w: mp.mpf) -> mp.mpf:
    v = (w + 1) / (2 * (MILLS_SHIFT + MILLS_LOWEST))
    a = 1 / v - MILLS_SHIFT
    return mp.ncdf(-a) / mp.npdf(a) / v


def main() -> None:
    mp.mp.dps = 50
    tables = {}
    for name, terms in (("float64", TERMS), ("float32", 16)):
        coefficients, error = mp.chebyfit(scaled_ratio, [-1 + mp.mpf(10) ** -12, 1], terms, error=True)
        print(name, "absolute error", mp.nstr(error, 2))
        tables[name] = np.array(coefficients[::-1], dtype=np.float64)
    save("mills", **tables)


if __name__ == "__main__":
    main()
