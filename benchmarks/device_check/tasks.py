"""The tasks in order of importance, and the running of one in its own process."""

import functools
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from benchmarks.device_check import checks, timings

Row = dict[str, Any]  # it starts with the task's name and a status


class Task(NamedTuple):
    rows: Callable[[type, Path], Iterator[Row]]  # from the floating type, and the file that locks the device
    dtype: type


def _checked(group: Callable[[type], Iterator[checks.Check]], dtype: type, _: Path) -> Iterator[Row]:
    for name, errors, bound in group(dtype):
        status = "ok" if (errors <= bound).all() else "FAILED"
        yield {"status": status, "of": name, "error": float(np.max(errors)), "bound": bound}


def _tasks(check_groups: dict[str, Any], jobs: dict[str, Any], dtypes: list[type]) -> dict[str, Task]:
    kinds = {f"check {name}": functools.partial(_checked, group) for name, group in check_groups.items()}
    kinds |= {f"time {name}": functools.partial(timings.timed, job) for name, job in jobs.items()}
    return {f"{name} {dtype.__name__}": Task(rows, dtype) for dtype in dtypes for name, rows in kinds.items()}


TASKS = (
    _tasks(checks.FIRST, timings.FIRST, [np.float32])
    | _tasks(checks.LATER, timings.LATER, [np.float32])
    | _tasks(checks.FIRST | checks.LATER, timings.FIRST | timings.LATER, [np.float64])
)


def run_task(name: str, lock: Path, sender: Connection) -> None:
    rows, dtype = TASKS[name]
    jax.config.update("jax_enable_x64", dtype == np.float64)
    for row in rows(dtype, lock):
        sender.send({"task": name} | row)
