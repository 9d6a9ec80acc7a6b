"""Write `jaxexpbm/_tables/theta.npz`. Run as `python -m tools.theta`; it takes a few minutes.

With C(s) = cosh sqrt(s) and rho = r t = exp(y), the Hartman-Watson function is a contour integral of
exp((rho C(sigma) - sigma / 2) / t) d sigma. Its saddle s solves 2 rho C'(s) = 1. On the path of steepest
descent the exponent falls by tau / t, and after one integration by parts

    exp R(y, t) = integral of Im sigma(tau) exp(-tau / t) dtau / (2 t sqrt(2 pi^3 t)).

The integrand is positive and the path does not depend on t, so each y needs one path, in multiprecision.
"""

import gmpy2
import mpmath as mp
import numpy as np
from gmpy2 import mpc, mpfr

from jaxexpbm._integral.theta import NEAR_T, NEAR_Y, THETA_T, THETA_Y
from jaxexpbm._numerics.polynomials import chebyshev_nodes, chebyshev_transform
from tools.output import save

TERMS = 14
STEP = 0.125
LOG_TAU = np.arange(-38, 18.5, STEP, dtype=np.longdouble)
LONG = np.longdouble
TOLERANCE = {"near": 1e-16, "far": 1e-14}  # of the factors of R


def to_long(x: mpfr) -> np.longdouble:
    return LONG(float(x)) + LONG(float(x - float(x)))


def from_long(x: np.longdouble) -> mpfr:
    return mpfr(float(x)) + float(x - LONG(float(x)))


def cosh_sqrt(s: mpc) -> tuple[mpc, mpc]:
    """C(s) and C'(s)."""
    root = gmpy2.sqrt(mpc(s))
    return gmpy2.cosh(root), gmpy2.sinh(root) / (2 * root)


def saddle(rho: mpfr) -> mpfr:
    lo, hi = -(gmpy2.const_pi() ** 2), (abs(gmpy2.log(rho)) + 40) ** 2
    for _ in range(gmpy2.get_context().precision):
        s = (lo + hi) / 2
        lo, hi = (s, hi) if 2 * rho * cosh_sqrt(s)[1].real < 1 else (lo, s)
    return s


def descent(rho: mpfr, s: mpfr) -> np.ndarray:
    """Im sigma at each tau, by Newton's method from the previous point of the path."""
    c, slope = (v.real for v in cosh_sqrt(s))
    height, curvature = rho * c - s / 2, rho * (c - 2 * slope) / (4 * s)
    offset = mpc(0, gmpy2.sqrt(2 * gmpy2.exp(from_long(LOG_TAU[0])) / curvature))
    path = []
    for log_tau in LOG_TAU:
        tau = gmpy2.exp(from_long(log_tau))
        for _ in range(50):
            c, slope = cosh_sqrt(s + offset)
            gradient = rho * slope - 0.5
            step = (rho * c - (s + offset) / 2 - height + tau) / gradient
            offset -= step
            if abs(step) < 1e-13 * abs(offset):
                break
        else:
            raise ArithmeticError(f"lost the path at rho = {rho}")
        path.append(to_long(offset.imag))
        offset *= gmpy2.exp(-STEP * tau / (gradient * offset))
    return np.array(path)


def scaled_k0(y: mpfr) -> np.longdouble:
    """log(K_0(r) exp(r)) + max(y, 0) / 2, at r = exp(y)."""
    with mp.workdps(60):
        r = mp.exp(mp.mpf(str(y)))
        return LONG(str(mp.log(mp.besselk(0, r) * mp.exp(r) * mp.sqrt(max(r, 1)))))


def cross_approximation(matrix: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Factors with `left @ right = matrix` to the tolerance. NumPy has no SVD in long double."""
    rest, left, right = matrix.copy(), [], []
    while abs(rest).max() > tolerance:
        i, j = np.unravel_index(abs(rest).argmax(), rest.shape)
        left.append(rest[:, j] / rest[i, j])
        right.append(rest[i].copy())
        rest -= np.outer(left[-1], right[-1])
    return np.stack(left, axis=1), np.stack(right)


def main() -> None:
    if np.finfo(LONG).eps > 1e-18:
        raise SystemExit("This generator needs a platform with an extended-precision long double.")
    gmpy2.get_context().precision = 320
    nodes, transform = chebyshev_nodes(TERMS, LONG), chebyshev_transform(TERMS, LONG)
    ys, ts = THETA_Y.points(nodes), THETA_T.points(nodes).ravel()[:, None]
    tau = np.exp(LOG_TAU)
    weights = STEP * tau * np.exp(-tau / ts) / (2 * ts * np.sqrt(2 * np.arccos(LONG(-1)) ** 3 * ts))
    rate, slope, remainder = [], [], []
    for y_long in ys.ravel():
        y = from_long(y_long)
        rho = gmpy2.exp(y)
        s = saddle(rho)
        g = rho * cosh_sqrt(s)[0].real
        rate.append(to_long((s - y * y if y < 0 else s / 2 - g - rho + 2) / y))
        slope.append(to_long(g + rho))
        remainder.append(np.log(weights @ descent(rho, s)) + max(y_long, 0) / 2)
    tables = {"rate": transform @ np.reshape(rate, ys.shape), "slope": transform @ np.reshape(slope, ys.shape)}
    bessel = [scaled_k0(from_long(y)) for y in ys[:, -NEAR_Y.size :].ravel()]
    tables["bessel"] = transform @ np.reshape(bessel, (TERMS, -1))
    by_cell_of_t = np.array(remainder).T.reshape(TERMS, THETA_T.size, -1)
    for name, part in zip(("near", "far"), np.split(by_cell_of_t, [NEAR_T.size], axis=1), strict=True):
        left, right = cross_approximation(part.reshape(-1, ys.size), TOLERANCE[name])
        rank = len(right)
        tables[f"{name}_t"] = np.einsum("kn,ncr->kcr", transform, left.reshape(TERMS, -1, rank))
        tables[f"{name}_y"] = np.einsum("kn,rnc->krc", transform, right.reshape(rank, TERMS, -1))
        print(name, "size of each factor:", *(f"{float(abs(row).max()):.0e}" for row in right))
    for name, table in tables.items():
        print(name, table.shape, "largest term by degree:", *(f"{float(abs(row).max()):.0e}" for row in table))
    save("theta", **{name: table.astype(np.float64) for name, table in tables.items()})


if __name__ == "__main__":
    main()
