"""What each threshold on the way of a call of the law buys. Run as `python -m benchmarks.thresholds`.

A job is timed as it is, and with the threshold moved so that the job takes the other way. It is in float32 unless
it says otherwise. Names choose some of the thresholds.
"""

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxexpbm as eb
from benchmarks.jobs import RNG, own_parameters, with_gradient
from benchmarks.timing import Task, heading, medians, row, seconds, task
from jaxexpbm._calls import dispatch
from jaxexpbm._engine import kernel, methods
from jaxexpbm._integral import atlas, box, kernels


class Threshold(NamedTuple):
    owner: Any
    name: str
    moved: Any
    job: str
    make: Callable[[], Task]
    is_first_call: bool = False
    is_float64: bool = False


def one_law(n: int, t: float) -> tuple:
    return np.float32(t * np.exp(t / 2 + np.sqrt(t) * RNG.uniform(-1.5, 1.5, n))), t, 0.0


def eager(function: Callable, *args: Any) -> Callable[[], Task]:
    return lambda: functools.partial(function, *args)


def jitted(function: Callable, *args: Any) -> Callable[[], Task]:
    return lambda: task(lambda *args: function(*args), *args)


def thresholds() -> Iterator[Threshold]:
    never = math.inf
    _, of_density, *_ = kernels.log_density.methods
    polynomial, of_tails, *_ = kernels.log_odds.methods
    wide = own_parameters(10**5, (0.3, 10), 4)
    yield Threshold(dispatch, "_FEW", 0, "100 points", eager(eb.logpdf, *own_parameters(100)))
    yield Threshold(dispatch, "_FEW", never, "8,000 points", eager(eb.logpdf, *own_parameters(8000)))
    yield Threshold(dispatch, "_INTERPOLATED_FROM", never, "1e6 points, t = 1", eager(eb.logpdf, *one_law(10**6, 1.0)))
    every = {"float32": (never, never)}
    yield Threshold(dispatch, "BOX", every, "First call, 1e5 wide points", eager(eb.logpdf, *wide), True)
    yield Threshold(methods, "_POLYNOMIAL_FROM", 0, "First call, 10 points", jitted(eb.logpdf, *wide[:, :10]), True)
    yield Threshold(of_density, "repaid_from", never, "1e6 points, t = 1", jitted(eb.logpdf, *one_law(10**6, 1.0)))
    yield Threshold(of_tails, "repaid_from", never, "`cdf`, 2,000 points, t = 30", jitted(eb.cdf, *one_law(2000, 30.0)))
    yield Threshold(methods, "_TILED_FROM", never, "1e5 wide points", jitted(eb.logpdf, *wide))
    yield Threshold(methods, "_TILED_FROM", never, "The same, in float64", jitted(eb.logpdf, *wide), is_float64=True)
    laws = np.linspace(0.9, 1.1, 100)[:, None]
    yield Threshold(kernel, "_GROUP_FROM", never, "100 laws of 1,000", jitted(eb.logpdf, one_law(1000, 1.0)[0], laws))
    gradient = jitted(with_gradient(eb.logpdf), *one_law(10**6, 0.05))
    yield Threshold(box, "_RECOMPUTED_FROM", never, "Gradient, 1e6 points", gradient)
    of_tail = jitted(with_gradient(eb.logsf), *one_law(10**6, 0.05))
    yield Threshold(polynomial, "most_with_one_law", never, "Gradient of `logsf`, 1e6 points", of_tail)
    yield Threshold(atlas, "_SECTION_FROM", never, "4,000 points, t = 1", jitted(eb.logpdf, *one_law(4000, 1.0)))
    draws = jitted(eb.bridge.ppf, RNG.uniform(size=10**5), RNG.standard_normal(10**5), 0.64)
    yield Threshold(atlas, "_SLAB_FROM", never, "`bridge.ppf`, 1e5 points", draws)


@contextlib.contextmanager
def moved(threshold: Threshold) -> Iterator[None]:
    fields = vars(threshold.owner)
    usual, fields[threshold.name] = fields[threshold.name], threshold.moved
    try:
        yield
    finally:
        fields[threshold.name] = usual


def time_of(threshold: Threshold) -> float:
    jax.clear_caches()
    jax.config.update("jax_enable_x64", threshold.is_float64)
    run = threshold.make()
    return seconds(run) if threshold.is_first_call else medians(run, repeats=31)[0]


if __name__ == "__main__":
    heading("Threshold", "Job", "Time without it, over that with it")
    for threshold in thresholds():
        if threshold.name in sys.argv[1:] or not sys.argv[1:]:
            usual = time_of(threshold)
            with moved(threshold):
                row(f"`{threshold.name}`", threshold.job, f"{time_of(threshold) / usual:.2f}")
