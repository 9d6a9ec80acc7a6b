"""First calls, which compile. Run as `python -m benchmarks.first_call`.

Each is the median of three fresh processes without a cache, imports aside.
"""

import os
import subprocess
import sys

import numpy as np

from benchmarks.timing import heading, row

PROGRAM = """
import functools, time, jax, numpy as np, jaxexpbm as eb
many, months = np.linspace(0.04, 0.06, 100_000), np.arange(1, 13) / 12
function, *args = {case}
start = time.perf_counter()
jax.block_until_ready({wrapper}(function)(*args))
print(time.perf_counter() - start)
"""
CASES = {
    "A normal `logpdf` in `jax.scipy`": "jax.scipy.stats.norm.logpdf, 0.1, 0.1, 1.0",
    "`logpdf`, one point": "eb.logpdf, 0.1, 0.1, 1.0",
    "`logpdf`, 100,000 points": "eb.logpdf, many, many, many",
    "`asian.price`": "eb.asian.price, 100.0, 100.0, 1.0, 0.3, 0.05",
    "`asian.greeks`": "eb.asian.greeks, 100.0, 100.0, 1.0, 0.3, 0.05",
    "`discrete.price`": "eb.asian.discrete.price, 100.0, 100.0, months, 0.3",
    "`sabr.price`, lognormal": "functools.partial(eb.sabr.price, beta=1, rho=-0.4, volvol=0.6), 1.0, 1.1, 2.0, 0.3",
    "`fit_gbm`": "eb.fit_gbm, 100.0, np.array([104.0, 93.0, 101.0, 110.0, 98.0]), 0.25",
}


def first_call(case: str, wrapper: str, x64: str) -> float:
    environment = os.environ | {"JAX_ENABLE_X64": x64, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", PROGRAM.format(case=case, wrapper=wrapper)]
    return np.median([float(subprocess.check_output(command, env=environment)) for _ in range(3)])


if __name__ == "__main__":
    heading("First call, seconds", "Outside `jit`, float32", "float64", "Under `jit`, float32", "float64")
    for name, case in CASES.items():
        row(name, *(f"{first_call(case, wrapper, x64):.1f}" for wrapper in ("", "jax.jit") for x64 in "01"))
