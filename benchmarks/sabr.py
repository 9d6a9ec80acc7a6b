"""SABR against Hagan's formula, PyFENG and QuantLib. Run as `python -m benchmarks.sabr`; needs the `benchmarks` extra.

The error is relative, at the median and at worst, on the rows of `tests/reference/sabr.csv` within two deviations.
"""

import contextlib
from collections.abc import Callable

import jax
import numpy as np
import pyfeng
import QuantLib as ql
from scipy import optimize

import jaxexpbm as eb
from benchmarks.timing import heading, medians, row, seconds, task, task32
from tools.output import ROOT

RNG = np.random.default_rng(0)
OFFSETS = np.array([-400, -300, -200, -150, -100, -75, -50, -25, 0, 25, 50, 75, 100, 150, 200, 300, 400]) / 1e4


def hagan(offset: np.ndarray, expiry: float, alpha: float, rho: float, volvol: float) -> np.ndarray:
    z = volvol / alpha * np.where(offset == 0, 1e-10, offset)
    distance = np.arcsinh((z + rho) / np.sqrt(1 - rho**2)) - np.arctanh(rho)
    return alpha * z / distance * (1 + (2 - 3 * rho**2) * volvol**2 * expiry / 24)


def fit_hagan(expiries: np.ndarray, vols: np.ndarray) -> list:
    def fit(expiry: float, quotes: np.ndarray) -> optimize.OptimizeResult:
        bounds = [1e-6, -0.999, 1e-6], [1, 0.999, 10]
        return optimize.least_squares(
            lambda p: 1e4 * (hagan(OFFSETS, expiry, *p) - quotes), [quotes[8], 0, 0.5], bounds=bounds
        )

    return list(map(fit, expiries, vols))


def cube() -> None:
    expiry = np.repeat(np.geomspace(1 / 12, 30, 14), 7)[:, None]
    alpha, rho = RNG.uniform([0.006, 0], [0.012, 0.6], (98, 1, 2)).transpose(2, 0, 1)
    vols = np.asarray(eb.sabr.normal_vol(0.0, OFFSETS, expiry, alpha, 0, rho, 0.33 + np.exp(-expiry)))
    vols = vols + 1e-4 * RNG.standard_normal(vols.shape)
    # Every tenth smile is hard: it frowns, or is so steep that its best rho lies on a limit.
    vols[::20] = 0.008 - 0.5 * OFFSETS**2 + 0.01 * OFFSETS
    vols[10::20] = 0.008 + 0.12 * OFFSETS - OFFSETS**2
    fit = lambda k, expiry, vols: eb.sabr.fit(0.0, k, expiry, 0, normal_vols=vols), OFFSETS, expiry[:, 0], vols
    single, double, peer = medians(task32(*fit), task(*fit), lambda: fit_hagan(expiry[:, 0], vols), repeats=5)
    heading("Fit", "float32, ms", "float64, ms", "SciPy over Hagan's formula, ms", "Ratio")
    row("98 normal smiles, 10 hard", *(f"{t * 1e3:.0f}" for t in (single, double, peer)), f"{double / peer:.2f}")


def by_pyfeng(model: type) -> Callable[[np.void], float]:
    def price(r: np.void) -> float:
        # In PyFENG 0.5.0 the constructor of `SabrNormEllipeInt` raises, so that of its base class sets the parameters.
        pricer = model.__new__(model)
        pyfeng.sabr.SabrABC.__init__(pricer, sigma=r["alpha"], vov=r["volvol"], rho=r["rho"], beta=r["beta"])
        return np.squeeze(pricer.price(r["strike"], r["forward"], r["expiry"], r["side"]))

    return price


def by_quantlib(r: np.void) -> float:
    """Its engine takes whole days, so time is rescaled to a year; and a beta below 1, as near as it will go."""
    today = ql.Date(1, 1, 2025)
    ql.Settings.instance().evaluationDate = today
    payoff = ql.PlainVanillaPayoff(int(r["side"]), r["strike"] / r["forward"])
    option = ql.VanillaOption(payoff, ql.EuropeanExercise(today + 365))
    no_rate = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    root = np.sqrt(r["expiry"])
    for beta in (0.9999, 0.999, 0.99):
        engine = ql.FdSabrVanillaEngine(1.0, r["alpha"] * root, beta, r["volvol"] * root, r["rho"], no_rate)
        option.setPricingEngine(engine)
        with contextlib.suppress(RuntimeError):
            return r["forward"] * option.NPV()
    return np.nan


def peers() -> None:
    rows = np.genfromtxt(ROOT / "tests" / "reference" / "sabr.csv", delimiter=",", names=True)
    with np.errstate(invalid="ignore"):
        k = np.where(rows["beta"] == 0, rows["strike"] - rows["forward"], np.log(rows["strike"] / rows["forward"]))
    rows = rows[abs(k) < 2 * rows["alpha"] * np.sqrt(rows["expiry"])]

    def ours(r: np.void) -> float:
        names = "forward", "strike", "expiry", "alpha", "beta", "rho", "volvol"
        return float(eb.sabr.price(*(float(r[name]) for name in names), is_call=float(r["side"])))

    pricers = [
        (0, "`sabr.price`", ours),
        (0, "PyFENG, `SabrNormEllipeInt`", by_pyfeng(pyfeng.SabrNormEllipeInt)),
        (0, "Hagan's formula, in PyFENG", by_pyfeng(pyfeng.SabrNormVolApprox)),
        (1, "`sabr.price`", ours),
        (1, "QuantLib, `FdSabrVanillaEngine`", by_quantlib),
        (1, "Hagan's formula, in PyFENG", by_pyfeng(pyfeng.SabrHagan2002)),
    ]
    heading("beta", "Pricer", "µs a single call", "Median error", "Largest error", "Failures")
    for beta, name, pricer in pricers:
        chosen = rows[rows["beta"] == beta]
        errors = np.array([abs(pricer(r) / r["price"] - 1) for r in chosen])
        failures = f"{np.isnan(errors).sum()} of {len(errors)}"
        time = np.median([seconds(lambda r=r, pricer=pricer: pricer(r)) for r in chosen[:15]])
        row(f"{beta}", name, f"{time * 1e6:,.0f}", f"{np.nanmedian(errors):.0e}", f"{np.nanmax(errors):.0e}", failures)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    cube()
    peers()
