"""Whole jobs from a cold start, and from JAX's cache of compiled programs. Run as `python -m benchmarks.first_call`.

Each figure is the CPU time of one fresh process in float32, imports aside. A shared machine disturbs that less than the
clock's time. The ratio is to a job in plain JAX: the jitted gradient of a lognormal's log-likelihood.
"""

import os
import subprocess
import sys
import tempfile

from benchmarks.timing import heading, row

PROGRAM = """
import time, jax, numpy as np, jaxexpbm as eb
from benchmarks import closed_forms, futures_book
from jaxexpbm.asian import discrete
many, months = np.linspace(0.04, 0.06, 100_000), np.arange(1, 13) / 12
series, vols = np.exp(0.1 * np.random.default_rng(0).standard_normal(500).cumsum()), np.full(12, 0.3)
book = dict(spot=100.0, strike=np.array([90.0, 100.0, 110.0]), maturity=1.0, rate=0.03)
strikes, expiries = np.linspace(0.02, 0.04, 9), np.linspace(1, 10, 98)
start = time.process_time()
jax.block_until_ready({job})
print(time.process_time() - start)
"""
JOBS = {
    "A lognormal's gradient in plain JAX, under `jit`": (
        "jax.jit(jax.grad(lambda s, x: closed_forms.lognormal_logpdf(x, 0.0, s).sum()))(0.3, many)"
    ),
    "`logpdf` at one point": "eb.logpdf(0.1, 0.1)",
    "`jax.grad` of that": "jax.grad(eb.logpdf, 1)(0.1, 0.1)",
    "`logpdf` at 100,000 points, under `jit`": "jax.jit(eb.logpdf)(many, many, many)",
    "The gradient of `series.logpdf` there, under `jit`": (
        "jax.jit(jax.grad(lambda x, t: eb.series.logpdf(x, t).sum(), (0, 1)))(20 * many, 20 * many)"
    ),
    "`discrete.price` and its vega": "jax.value_and_grad(discrete.price, 3)(100.0, 100.0, months, 0.3)",
    "`fit_averages`, 500 months": "eb.fit_averages(series, 1 / 12)",
    "`calibrate`, three Asian quotes": (
        "eb.calibrate(lambda p: book | p, dict(vol=0.2, dividend=0.0), [11.49, 6.13, 2.96])"
    ),
    "`sabr.fit`, 98 normal smiles": (
        "eb.sabr.fit(0.03, strikes, expiries, 0, normal_vols=0.01 + 5 * (strikes - 0.029) ** 2)"
    ),
    "The vegas of a futures book": "jax.grad(lambda v: futures_book.prices(v).sum())(vols)",
    "The same, under `jit`": "jax.jit(jax.grad(lambda v: futures_book.prices(v).sum()))(vols)",
    "Its Hessian, under `jit`": "jax.jit(jax.hessian(lambda v: futures_book.prices(v).sum()))(vols)",
}


def cold_and_cached(job: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        command = [sys.executable, "-c", PROGRAM.format(job=job)]
        return [float(subprocess.check_output(command, env=os.environ | settings)) for _ in range(2)]


if __name__ == "__main__":
    heading("Job", "Cold, CPU s", "From the cache", "Cold, over the first row")
    baseline = None
    for name, job in JOBS.items():
        cold, cached = cold_and_cached(job)
        baseline = baseline or cold
        row(name, f"{cold:.1f}", f"{cached:.1f}", f"{cold / baseline:.0f}")
