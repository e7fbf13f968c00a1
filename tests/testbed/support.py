"""Helpers for tests that use real switches."""

import socket
import time
from contextlib import contextmanager


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_until(condition, seconds=60):
    """The first true value of `condition()`. The limit is generous: it only ends a failing test."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still not true after {seconds} s"
        time.sleep(0.05)
    return value


@contextmanager
def function_traffic(testbed):
    """Gives a dict that, after the block, holds the packets that entered each function host.

    Its keys are (data centre, function). Hosts that saw nothing are left out.
    """
    hosts = testbed.function_hosts()
    before = {key: host.packets()[0] for key, host in hosts.items()}
    seen = {}
    yield seen
    for key, host in hosts.items():
        if packets := host.packets()[0] - before[key]:
            seen[key] = packets
