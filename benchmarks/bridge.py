"""Draws of SABR's integrated variance, against PyFENG's exact scheme. Run as `python -m benchmarks.bridge`.

The spread is the standard deviation of A / t, about its conditional mean, over its limit for small t.
Needs the `benchmarks` extra.
"""

import jax
import numpy as np
from pyfeng.sabr_mc import SabrMcCai2017Exact

import jaxexpbm as eb
from benchmarks.timing import heading, medians, row, task, task32


def compare(width: float) -> None:
    n, few, t, key = 10**4, 200, width**2, jax.random.key(0)
    b = width * np.random.default_rng(0).standard_normal(n) - t / 2
    peer = SabrMcCai2017Exact(sigma=1.0, vov=width).configure(n_path=few, rn_seed=0, antithetic=False)
    draws = task(eb.bridge.sample, key, b, t), lambda: t * peer.draw_cond_avgvar(1.0, np.exp(b[:few]))
    single, ours, theirs = medians(task32(eb.bridge.sample, key, b, t), *draws, repeats=5) / [n, n, few]
    spreads = [np.std(a / eb.bridge.mean(b[: a.size], t)) / np.sqrt(t / 3) for a in (draw() for draw in draws)]
    row(f"{width}", *(f"{cell:,.2f}" for cell in (single * 1e6, ours * 1e6, theirs * 1e6, *spreads)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    heading("volvol sqrt(T)", "float32, µs a draw", "float64", "PyFENG", "Spread", "PyFENG's spread")
    for width in (0.02, 0.3):
        compare(width)
