"""The likelihood of published averages, against a Kalman filter and statsmodels.

Run as `python -m benchmarks.averages`. The data are simulated monthly averages. Needs the `benchmarks` extra.
"""

import functools

import jax
import numpy as np
from statsmodels.tsa.arima.model import ARIMA

import jaxexpbm as eb
from benchmarks.closed_forms import gaussian_averages
from benchmarks.timing import heading, in_float32, medians, row, seconds, task, task32

MU, SIGMA, HORIZON, STEPS = 0.08, 0.4, 1 / 12, 64


def simulate(n: int) -> np.ndarray:
    dt = HORIZON / STEPS
    noise = np.random.default_rng(0).standard_normal(n * STEPS)
    return np.exp(np.cumsum((MU - SIGMA**2 / 2) * dt + SIGMA * np.sqrt(dt) * noise)).reshape(n, STEPS).mean(1)


def exact(averages: jax.Array, mu: jax.Array, sigma: jax.Array) -> jax.Array:
    return eb.averages_logpdf(averages, mu, sigma, HORIZON).sum()


gaussian = functools.partial(gaussian_averages, horizon=HORIZON)


def per_period(name: str, averages: np.ndarray, sigma: float | np.ndarray) -> None:
    both = [f for model in (exact, gaussian) for f in (model, jax.value_and_grad(model, (1, 2)))]
    tasks = [task(f, averages, MU, sigma) for f in both] + [task32(both[1], averages, MU, sigma)]
    first = seconds(tasks[1])
    row(name, *(f"{time * 1e6 / len(averages):.2f}" for time in medians(*tasks, repeats=9)), f"{first:.0f}")


def compare(name: str, averages: np.ndarray) -> None:
    fit = functools.partial(eb.fit_averages, averages, HORIZON)
    single, double, peer = medians(
        in_float32(fit), fit, lambda: ARIMA(np.log(averages), order=(0, 1, 1), trend="t").fit().llf, repeats=5
    )
    row(name, *(f"{time * 1e3:.0f}" for time in (single, double, peer)), f"{double / peer:.1f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    ordinary = simulate(500)
    devalued = ordinary * np.where(np.arange(500) < 300, 1, 6)
    columns = "Value", "With gradient", "Kalman: value", "With gradient", "float32, with gradient", "To compile, s"
    heading("µs a period", *columns)
    per_period("One sigma", ordinary, SIGMA)
    per_period("A sigma for each period", ordinary, SIGMA * np.exp(0.2 * np.sin(np.arange(500))))
    per_period("One sigma, with a jump by a factor of 6", devalued, SIGMA)
    per_period("One sigma, 50,000 periods", np.tile(np.append(ordinary, ordinary[::-1]), 50), SIGMA)
    heading("Periods", "float32, ms", "float64, ms", "ARIMA(0, 1, 1), ms", "Ratio")
    compare("500", ordinary)
    compare("500, with that jump", devalued)
    compare("5000", simulate(5000))
