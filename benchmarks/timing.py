"""Timing, and the printing of tables."""

import platform
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxexpbm._engine.versions import enable_x64

Task = Callable[[], Any]


def task(function: Callable[..., Any], *args: Any) -> Task:
    """A jitted call on arguments that are traced and already on the device."""
    jitted, on_device = jax.jit(function), jax.device_put(args)
    return lambda: jitted(*on_device)


def in_float32(run: Task) -> Task:
    """The same call, as a user makes it with JAX's 64-bit mode off."""

    def call() -> Any:
        with enable_x64(False):
            return run()

    return call


def task32(function: Callable[..., Any], *args: Any) -> Task:
    with enable_x64(False):
        return in_float32(task(function, *args))


def seconds(run: Task) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def medians(*tasks: Task, repeats: int = 15) -> np.ndarray:
    """Median times after a warm-up. The tasks take turns, so that a change in load touches them all."""
    return np.median([[seconds(run) for run in tasks] for _ in range(repeats + 1)][1:], axis=0)


def heading(*columns: str) -> None:
    device = jax.devices()[0]
    hardware = f"{device.platform} ({device.device_kind}, {platform.machine()})"
    print(f"\n{hardware}, JAX {jax.__version__}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)
