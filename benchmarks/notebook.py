"""Calls outside `jit`. Run as `python -m benchmarks.notebook`.

Each first call is timed in a fresh process without a cache, imports aside, against a lognormal's in `jax.scipy`.
"""

import jax
import numpy as np
from scipy import stats

import jaxexpbm as eb
from benchmarks.release import first_call
from benchmarks.timing import heading, medians, row

PROCESSES = 3
BASELINE = "jax.scipy.stats.norm.logpdf(jax.numpy.log(0.1), 0.1, 1.0)"
MONTHS = "np.arange(1, 13) / 12"
CASES = {
    "`pdf`": "eb.pdf(0.1, 0.1, 1.0)",
    "`ppf`": "eb.ppf(0.3, 0.1, 1.0)",
    "`asian.price`": "eb.asian.price(100.0, 100.0, 1.0, 0.3, 0.05)",
    "`asian.greeks`": "eb.asian.greeks(100.0, 100.0, 1.0, 0.3, 0.05)",
    "`discrete.price`": f"eb.asian.discrete.price(100.0, 100.0, {MONTHS}, 0.3)",
    "The same, far from the money": f"eb.asian.discrete.price(100.0, 400.0, {MONTHS}, 0.3)",
    "`sabr.price`, lognormal": "eb.sabr.price(1.0, 1.1, 2.0, 0.3, 1, -0.4, 0.6)",
    "`fit_gbm`": "eb.fit_gbm(100.0, [104.0, 93.0, 101.0, 110.0, 98.0], 0.25)",
}


def first_calls() -> None:
    heading("First call", "Seconds", "Ratio to a lognormal's")
    unit = np.median([first_call(BASELINE) for _ in range(PROCESSES)])
    for name, expression in CASES.items():
        time = np.median([first_call(expression) for _ in range(PROCESSES)])
        row(name, f"{time:.1f}", f"{time / unit:.0f}")


def warm_calls() -> None:
    heading("Warm call on scalars", "µs", "`scipy.stats.lognorm.logpdf`, µs", "Ratio")
    warm = {"`pdf`": lambda: eb.pdf(0.1, 0.1, 1.0), "`asian.price`": lambda: eb.asian.price(100.0, 100.0, 1.0, 0.3)}
    for name, call in warm.items():
        ours, theirs = medians(call, lambda: stats.lognorm.logpdf(1.0, 0.3), repeats=2000) * 1e6
        row(name, f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    first_calls()
    warm_calls()
