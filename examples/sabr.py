"""Fit the normal SABR model to a made-up swaption cube, and set its longest smile beside Hagan's formula.

One price is then confirmed by simulation. Given the final volatility and the integrated variance the forward is normal,
so each path needs one normal draw and one exact draw of `bridge`. Needs the `examples` extra.
"""

from pathlib import Path

import jax
import numpy as np
from jax.scipy.stats import norm
from matplotlib.figure import Figure

import jaxexpbm as eb

FORWARD = 0.035
STRIKES = FORWARD + np.array([-300, -200, -150, -100, -50, -25, 0, 25, 50, 100, 150, 200, 300]) / 1e4
EXPIRIES = np.array([0.25, 1, 2, 5, 10, 20, 30])[:, None]
TENORS = np.array([30, 10, 5, 1])
NOISE = 0.3e-4


def made_up_cube() -> np.ndarray:
    """Normal volatilities, as [expiry, tenor, strike]."""
    expiry, tenor = EXPIRIES[..., None], TENORS[:, None]
    alpha = 0.006 + 0.005 * np.exp(-expiry / 8 - tenor / 40)
    rho = 0.55 - 0.5 * np.exp(-expiry / 5)
    volvol = 0.33 + 0.4 * np.exp(-expiry / 2)
    clean = eb.sabr.normal_vol(FORWARD, STRIKES, expiry, alpha, 0, rho, volvol)
    return np.asarray(clean) + NOISE * np.random.default_rng(0).standard_normal(clean.shape)


def hagan(strike: np.ndarray, expiry: float, alpha: float, rho: float, volvol: float) -> np.ndarray:
    """The normal volatility of Hagan and others (2002), away from the money."""
    z = volvol / alpha * (strike - FORWARD)
    distance = np.arcsinh((z + rho) / np.sqrt(1 - rho**2)) - np.arctanh(rho)
    return alpha * z / distance * (1 + (2 - 3 * rho**2) * volvol**2 * expiry / 24)


def simulated_put(
    paths: int, strike: float, expiry: float, alpha: float, rho: float, volvol: float
) -> tuple[float, float]:
    """The mean of each path's Bachelier price, and its standard error."""
    first, second = jax.random.split(jax.random.key(0))
    t = volvol**2 * expiry
    b = np.sqrt(t) * np.asarray(jax.random.normal(first, paths)) - t / 2
    deviation = alpha / volvol * np.sqrt((1 - rho**2) * np.asarray(eb.bridge.sample(second, b, t)))
    d = (strike - FORWARD - rho * alpha / volvol * np.expm1(b)) / deviation
    puts = deviation * np.asarray(d * norm.cdf(d) + norm.pdf(d))
    return puts.mean(), puts.std() / np.sqrt(paths)


def draw(quotes: np.ndarray, expiry: float, params: dict, path: Path) -> None:
    strike = np.linspace(STRIKES[0], STRIKES[-1], 200)
    figure = Figure(figsize=(6.5, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(100 * STRIKES, 1e4 * quotes, "o", color="0.4", label="made-up quotes")
    axes.plot(100 * strike, 1e4 * eb.sabr.normal_vol(FORWARD, strike, expiry, beta=0, **params), label="SABR, fitted")
    axes.plot(100 * strike, 1e4 * hagan(strike, expiry, **params), "--", label="Hagan's formula, same parameters")
    axes.set(xlabel="Strike, %", ylabel="Normal volatility, bp", title=f"{expiry:g} years into {TENORS[-1]}")
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


def main(paths: int = 1_000_000, plot: Path = Path("sabr.png")) -> tuple[eb.Calibration, float]:
    """Returns the fit, and the simulation's distance from the price in standard errors."""
    quotes = made_up_cube()
    result = eb.sabr.fit(FORWARD, STRIKES, EXPIRIES, beta=0, normal_vols=quotes)
    miss = 1e4 * np.sqrt(np.mean(np.square(result.residuals)))
    print(
        f"{result.converged.sum()} of {result.converged.size} smiles converged, and miss their quotes by {miss:.2f} bp."
    )

    expiry, strike = EXPIRIES[-1, 0], STRIKES[3]
    params = {name: float(values[-1, -1]) for name, values in result.params.items()}
    print(f"At {expiry:g} years:", ", ".join(f"{name} = {value:.4f}" for name, value in params.items()))
    exact = float(eb.sabr.price(FORWARD, strike, expiry, beta=0, is_call=False, **params))
    by_hagan = float(eb.sabr.price(FORWARD, strike, expiry, hagan(strike, expiry, **params), 0, 0, 0, is_call=False))
    mean, error = simulated_put(paths, strike, expiry, **params)
    print(f"A put at {strike:.1%}: {exact:.6f}; simulated {mean:.6f} +- {error:.6f}; by Hagan's formula {by_hagan:.6f}")
    draw(quotes[-1, -1], expiry, params, plot)
    print(f"Saved {plot}")
    return result, (mean - exact) / error


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
