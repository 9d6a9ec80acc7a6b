"""Reference data, the error measure, and simulation that owes nothing to the library."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxexpbm as eb
from jaxexpbm._engine.programs import Effort, limited_to
from jaxexpbm._integral import kernels

ROOT = Path(__file__).parents[1]
BATCH = 256
SHARED_FROM = next(method.repaid_from for method in kernels.log_density.methods if method.has_set_up)


@functools.cache
def reference(name):
    return np.genfromtxt(ROOT / "tests" / "reference" / f"{name}.csv", delimiter=",", names=True)


def error(got, want, t):
    """The largest error of a logarithm, in the measure of docs/accuracy.md. A NaN result gives NaN."""
    got, want, t = np.broadcast_arrays(np.asarray(got), np.asarray(want), t)
    known = ~np.isnan(want)
    assert known.any()
    return np.max((abs(got - want) / np.maximum(1, abs(want)) / np.sqrt(np.maximum(1, 0.01 / t)))[known])


def call(function, *args, dtype=np.float64):
    """An elementwise function on padded batches of one size, so that its derivatives too compile once."""
    arrays = np.broadcast_arrays(*(np.asarray(a, dtype) for a in args))
    n = arrays[0].size
    padded = [np.pad(a.ravel(), (0, -n % BATCH), constant_values=np.nan).reshape(-1, BATCH) for a in arrays]
    parts = [function(*batch) for batch in zip(*padded, strict=True)]
    return jax.tree.map(lambda *p: np.concatenate(p)[:n].reshape(arrays[0].shape), *parts)


jitted = functools.cache(jax.jit)


def soon(function):
    """No transformation looks inside a primitive, so the slow methods are left out; and so is XLA's tuning."""
    return jax.jit(limited_to(Effort.FAST_PATH, function), compiler_options={"xla_backend_optimization_level": 0})


def public_functions():
    modules = {"": eb, "asian.": eb.asian, "bridge.": eb.bridge, "series.": eb.series, "sabr.": eb.sabr}
    modules |= {"discrete.": eb.asian.discrete, "basket.": eb.basket}
    return {
        prefix + name
        for prefix, module in modules.items()
        for name in module.__all__
        if name.islower() and callable(getattr(module, name))
    }


@functools.cache
def gradient(function):
    """The elementwise partial derivatives in every argument given."""
    return jax.jit(lambda *args: jax.grad(lambda args: function(*args).sum())(args))


def domain(rng, n, lowest_t=1e-6, largest_m=200):
    """Random (t, nu) over the supported domain."""
    t = np.exp(rng.uniform(np.log(lowest_t), np.log(100), n))
    return t, rng.choice([-1, 1], n) * np.exp(rng.uniform(np.log(0.01), np.log(largest_m), n)) / t


def near_body(rng, t, nu, spread=3.0):
    """Random x within a few standard deviations of the middle of the law."""
    m = nu * t
    sigma = np.sqrt(t * np.where(m > 0, 4 - 2.7 / (1 + abs(m)), 1 / (0.75 + abs(m))))
    step = sigma * spread * rng.standard_normal(np.shape(m))
    return t * np.exp(np.log(np.expm1(2 * m) / (2 * m)) + np.maximum(step, -2 - 2 * np.maximum(m, 0)))


def simulate(rng, t, nu, paths, steps, end=None):
    """A and the end point, by the trapezoid rule on Brownian paths, which are pinned if `end` is given."""
    path = np.cumsum(np.sqrt(t / steps) * rng.standard_normal((paths, steps)) + nu * t / steps, axis=1)
    if end is not None:
        path += (end - path[:, -1:]) * np.arange(1, steps + 1) / steps
    growth = np.exp(2 * path)
    return t / steps * (growth.sum(1) + (1 - growth[:, -1]) / 2), path[:, -1]


def start_python(*args, **environment):
    return subprocess.Popen(
        [sys.executable, *args],
        cwd=ROOT,
        env={**os.environ, **environment},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == 0, output
    return output
