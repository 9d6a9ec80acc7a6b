"""Compile for an H100, and print launches, waits and memory. Run as `python -m tools.gpu_check [name ...]`.

First come the main jobs, and then every public function with its gradient, in both types. Names choose among the
functions; `jobs` stands for the first table. The figures are counts from the compiler, and no speeds. The
ordinary way is that of a batch that needs no fallback; the costliest takes every fallback once.
"""

import sys
from collections.abc import Callable
from typing import Any

from tools import gpu_compile  # isort: skip

import jax
import numpy as np

import jaxexpbm as eb
from jaxexpbm._engine.versions import enable_x64
from jaxexpbm.asian import discrete
from tools.calls import CALLS, Call


def jobs() -> dict[str, tuple]:
    points, options, smiles = np.ones(10**6), np.ones(10**4), np.ones((98, 17))
    weeks = np.ones((10**4, 52))
    likelihood = jax.value_and_grad(lambda *args: eb.averages_logpdf(*args).sum(), (1, 2))
    return {
        "`logpdf`, own parameters, 1e6 points": (eb.logpdf, points, points, points),
        "The same, with its gradient": (summed(eb.logpdf), *[points] * 4),
        "`logpdf`, shared parameters, 1e6 points": (eb.logpdf, points, 1.0, 1.0),
        "`series.pdf`, 1e6 points": (eb.series.pdf, points, points),
        "The same, with the gradient in x and t": (summed(eb.series.pdf, (0, 1)), points, points),
        "`asian.price`, 1e6 options": (eb.asian.price, *[points] * 4),
        "The same, with their gradient": (summed(eb.asian.price), *[points] * 4),
        "`discrete.price`, 1e4 options of 52 fixings": (discrete.price, options, options, weeks, options),
        "`basket.price`, 1e4 options of 42 terms": (
            eb.basket.price,
            np.ones((10**4, 42)),
            options,
            np.ones((10**4, 42, 42)),
        ),
        "`discrete.on_futures`, 1e4 options of 22 fixings": (
            discrete.on_futures,
            weeks[:, :22],
            options,
            weeks[:, :22],
            weeks[:, :22],
        ),
        "Value and gradient of `averages_logpdf`, 500 periods": (likelihood, np.ones(500), 1.0, 1.0, 1.0),
        "`fit_averages`, 500 periods": (eb.fit_averages, np.ones(500), 1.0),
        "`sabr.price`, normal, 1e6 options": (lambda *a: eb.sabr.price(*a, 0, *a[:2]), *[points] * 4),
        "`sabr.price`, lognormal, 1e4 options": (lambda *a: eb.sabr.price(*a, 1, *a[:2]), *[options] * 4),
        "`sabr.fit`, 98 normal smiles": (lambda k, v: eb.sabr.fit(0.0, k, 1.0, 0, normal_vols=v), smiles, smiles),
    }


def heading(*columns: str) -> None:
    names = [*columns, "Launches, ordinary", "Waits", "Launches, worst case", "Waits", "cuSOLVER calls", "MB"]
    print("\n|", " | ".join(names), "|\n|", "--- | " * len(names))


def report(cells: list[str], function: Callable[..., Any], *args: Any) -> None:
    program = gpu_compile.compiled(function, *args)
    ordinary, costliest = gpu_compile.counts(program, cheapest=True), gpu_compile.counts(program)
    figures = (
        ordinary.launches,
        ordinary.waits,
        costliest.launches,
        costliest.waits,
        costliest.solver_calls,
        costliest.megabytes,
    )
    print("|", " | ".join([*cells, *(f"{figure:,.0f}" for figure in figures)]), "|", flush=True)


def summed(function: Callable[..., Any], argnums: tuple[int, ...] = (1, 2, 3)) -> Callable[..., Any]:
    return jax.value_and_grad(lambda *args: function(*args).sum(), argnums)


def with_gradient(call: Call) -> Callable[..., Any]:
    return jax.value_and_grad(lambda arguments: call.function(**arguments).sum())


def main(names: list[str]) -> None:
    if "jobs" in names:
        for dtype in ("float32", "float64"):
            heading(f"Job, in {dtype}")
            with enable_x64(dtype == "float64"):
                for name, job in jobs().items():
                    report([name], *job)
    heading("Function and gradient", "Type")
    for name in (name for name in names if name != "jobs"):
        for dtype in (np.float32, np.float64):
            with enable_x64(dtype == np.float64):
                report(
                    [f"`{name}`", dtype.__name__],
                    with_gradient(CALLS[name]),
                    jax.tree.map(dtype, CALLS[name].arguments),
                )
        jax.clear_caches()


if __name__ == "__main__":
    main(sys.argv[1:] or ["jobs", *CALLS])
