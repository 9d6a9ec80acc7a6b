import socket

import pytest

from tests.helpers import finish, start_python

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("four_devices")]


def test_automatic_axes_and_shard_map():
    assert "checked" in finish(start_python("-m", "tests.engine.sharded_checks", "auto", "shard_map"))


def test_explicit_axes_over_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    processes = [start_python("-m", "tests.engine.sharded_checks", "process", rank, port) for rank in "01"]
    try:
        assert all("checked" in finish(process) for process in processes)
    finally:
        for process in processes:
            process.kill()
