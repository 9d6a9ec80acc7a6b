"""Write `jaxexpbm/_tables/sabr.npz`. Run as `python -m tools.sabr`.

`kernel` is the factor H(s, t) of `_sabr/normal.py`. With u^2 = s^2 + t w^2 and E(x) = (1 - exp(-x)) / x, it is

    sqrt(2 / pi) * integral over w > 0 of w^2 exp((u - s - w^2) / 2) sqrt(E(u + s) E(u - s) / (1 + s)) / E(2s).

`rate` is F(y) / y^2 on [-1, 1], for the F of `_integral/theta.py`.
"""

import mpmath as mp
import numpy as np

from jaxexpbm._numerics.polynomials import chebyshev_nodes, chebyshev_transform
from jaxexpbm._tables.layout import SABR_MAX_T, SABR_SHIFT, SABR_TERMS
from tools.output import save

LONG = np.longdouble
SAMPLES = 64
STEP = 1 / 32
RATE_TERMS = 20


def kernel(s: np.ndarray, t: np.ndarray) -> np.ndarray:
    def decayed(x: np.ndarray) -> np.ndarray:
        return -np.expm1(-x) / x

    w = (np.arange(512, dtype=LONG)[:, None, None] + 0.5) * STEP
    excess = t * w * w / (np.sqrt(s * s + t * w * w) + s)
    terms = w * w * np.exp((excess - w * w) / 2) * np.sqrt(decayed(2 * s + excess) * decayed(excess) / (1 + s))
    return terms.sum(0) * STEP * np.sqrt(2 / np.arccos(LONG(-1))) / decayed(2 * s)


def rate_over_square(y: mp.mpf) -> mp.mpf:
    if abs(y) < 1e-20:
        return mp.mpf(1.5)
    square = mp.findroot(lambda q: mp.log(mp.sinc(mp.sqrt(-q))).real + y, -6 * y * (1 - y / 5))
    zeta = mp.sqrt(square)
    return (square / 2 - (zeta * mp.coth(zeta)).real + mp.exp(y)) / y**2


def main() -> None:
    x = chebyshev_nodes(SAMPLES, LONG)
    transform = chebyshev_transform(SAMPLES, LONG)
    series = transform @ kernel(SABR_SHIFT * x / (1 - x), SABR_MAX_T * x[:, None]) @ transform.T
    for name, (in_t, in_s) in SABR_TERMS.items():
        print(name, f"kernel leaves out {abs(series[in_t:]).sum():.0e} in t and {abs(series[:, in_s:]).sum():.0e} in s")
    mp.mp.dps = 50
    rate, error = mp.chebyfit(rate_over_square, [-1, 1], RATE_TERMS, error=True)
    print("rate, absolute error", mp.nstr(error, 2))
    in_t, in_s = SABR_TERMS["float64"]
    save("sabr", kernel=series[:in_t, :in_s].astype(float), rate=np.array(rate[::-1], float))


if __name__ == "__main__":
    main()
