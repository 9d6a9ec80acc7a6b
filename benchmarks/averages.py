"""The likelihood of published averages, against statsmodels. Run as `python -m benchmarks.averages`.

The data are simulated monthly averages. Needs the `benchmarks` extra.
"""

import functools

import jax
import numpy as np
from statsmodels.tsa.arima.model import ARIMA

import jaxexpbm as eb
from benchmarks.timing import heading, in_float32, medians, row

MU, SIGMA, HORIZON, STEPS = 0.08, 0.4, 1 / 12, 64


def simulate(n: int) -> np.ndarray:
    dt = HORIZON / STEPS
    noise = np.random.default_rng(0).standard_normal(n * STEPS)
    return np.exp(np.cumsum((MU - SIGMA**2 / 2) * dt + SIGMA * np.sqrt(dt) * noise)).reshape(n, STEPS).mean(1)


def compare(n: int) -> None:
    averages = simulate(n)
    fit = functools.partial(eb.fit_averages, averages, HORIZON)
    single, double, peer = medians(
        in_float32(fit), fit, lambda: ARIMA(np.log(averages), order=(0, 1, 1), trend="t").fit().llf, repeats=5
    )
    row(f"{n}", *(f"{time * 1e3:.0f}" for time in (single, double, peer)), f"{double / peer:.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    heading("Periods", "float32, ms", "float64, ms", "ARIMA(0, 1, 1), ms", "Ratio")
    for n in (500, 5000):
        compare(n)
