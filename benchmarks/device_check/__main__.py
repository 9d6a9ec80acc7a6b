"""Check the library's values on the device that JAX finds, and time it there. It needs the library alone.

Each task runs in a process of its own, so that many compile side by side. The most important start first, and each
row is printed as it comes. The exit status is 1 if a check fails or a task dies.
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

# Each process would otherwise take three quarters of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax

from benchmarks.device_check.tasks import TASKS, Row, run_task

_SECONDS = 450  # which leaves half a minute of eight


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.device_check", description=__doc__)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run the tasks whose names contain one of these")
    parser.add_argument("--list", action="store_true", help="print the names of the tasks")
    parser.add_argument("--json", type=Path, metavar="FILE", help="write the rows there too, as they come")
    parser.add_argument("--time-limit", type=float, default=_SECONDS, metavar="SECONDS")
    parser.add_argument("--workers", type=int, default=max(2, (os.cpu_count() or 1) * 3 // 4))
    parser.add_argument("--allow-cpu", action="store_true", help="run although JAX has found no accelerator")
    options = parser.parse_args()
    if unknown := [part for part in options.only or () if not any(part in name for name in TASKS)]:
        parser.error(f"no task is named {unknown[0]!r}. --list prints the names.")
    return options


class _Running(NamedTuple):
    name: str
    process: Any


def _rows(names: list[str], workers: int, deadline: float, lock: Path) -> Iterator[Row]:
    context = multiprocessing.get_context("spawn")
    waiting = list(names)
    running: dict[Connection, _Running] = {}
    try:
        while (waiting or running) and (left := deadline - time.monotonic()) > 0:
            while waiting and len(running) < workers:
                receiver, sender = context.Pipe(duplex=False)
                name = waiting.pop(0)
                running[receiver] = _Running(name, context.Process(target=run_task, args=(name, lock, sender)))
                running[receiver].process.start()
                sender.close()
            for receiver in wait(list(running), left):
                try:
                    yield receiver.recv()
                except EOFError:
                    name, process = running.pop(receiver)
                    process.join()
                    if process.exitcode:
                        yield {"task": name, "status": "FAILED", "cause": f"exit status {process.exitcode}"}
        for name in [*(task.name for task in running.values()), *waiting]:
            yield {"task": name, "status": "skipped", "cause": "the time limit"}
    finally:
        for task in running.values():
            task.process.kill()


def _line(row: Row) -> str:
    figures = (f"{key} {value:.3g}" if isinstance(value, float) else f"{key}: {value}" for key, value in row.items())
    return f"{row['status']:8}{row['task']:36}" + ", ".join(list(figures)[2:])


def main() -> int:
    started, options = time.monotonic(), _options()
    names = [name for name in TASKS if not options.only or any(part in name for part in options.only)]
    if options.list:
        print(*names, sep="\n")
        return 0
    device = jax.devices()[0]
    if device.platform == "cpu" and not options.allow_cpu:
        sys.exit("JAX has found no accelerator, and would run on the CPU. To do so all the same, pass --allow-cpu.")
    report: dict[str, Any] = {"device": device.device_kind, "jax": jax.__version__, "rows": []}
    print(f"{device.platform} ({device.device_kind}), JAX {jax.__version__}: {len(names)} tasks", flush=True)
    with tempfile.NamedTemporaryFile() as lock:
        for row in _rows(names, options.workers, started + options.time_limit, Path(lock.name)):
            print(_line(row), flush=True)
            report["rows"].append(row)
            if options.json:
                options.json.write_text(json.dumps(report, indent=1))
    statuses = [row["status"] for row in report["rows"]]
    counts = ", ".join(f"{statuses.count(status)} {status}" for status in ("ok", "timed", "FAILED", "skipped"))
    print(f"{counts}, in {time.monotonic() - started:.0f} s")
    return int("FAILED" in statuses)


if __name__ == "__main__":
    sys.exit(main())
