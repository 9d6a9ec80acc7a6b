import json

import jax
import pytest

from tests.helpers import finish, start_python

pytestmark = [pytest.mark.slow, pytest.mark.skipif(jax.default_backend() != "cpu", reason="is about a CPU")]

COMMAND = "-m", "benchmarks.device_check"


def test_a_cpu_is_refused():
    process = start_python(*COMMAND)
    assert "--allow-cpu" in process.communicate()[0]
    assert process.returncode == 1


def test_a_check_and_a_timing(tmp_path):
    only = "--only", "check series float32", "time series 1e3 float32"
    assert "2 ok, 1 timed, 0 FAILED" in finish(
        start_python(*COMMAND, "--allow-cpu", *only, "--json", tmp_path / "rows")
    )
    [timing] = (row for row in json.loads((tmp_path / "rows").read_text())["rows"] if row["status"] == "timed")
    assert min(timing[key] for key in ("compile s", "over the closed form", "over the host", "over a copy")) > 0


def test_the_time_limit_lists_what_it_skips():
    printed = finish(start_python(*COMMAND, "--allow-cpu", "--time-limit", "1", "--only", "sums"))
    assert printed.count("the time limit") == 4
