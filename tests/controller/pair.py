"""Two `tollway serve` processes on one database."""

from contextlib import ExitStack, contextmanager, suppress

import httpx

from tests.controller.running import Controller
from tests.testbed.support import free_port, wait_until


def readiness(controller):
    """The answer of `/readyz`, or None if there is none."""
    with suppress(httpx.TransportError):
        return controller.api.get("/readyz", timeout=2)
    return None


def leads(controller):
    return bool((answer := readiness(controller)) and answer.is_success)


def wait_for_standby(standby, leader):
    wait_until(lambda: (it := readiness(standby)) and it.json().get("leader") == leader.url, 240)


@contextmanager
def controllers(folder, states, *options, **arguments):
    """One for each state, on ports that last through a restart. The first one leads."""
    with ExitStack() as stack:
        started = []
        for state in states:
            openflow = "127.0.0.1", free_port()
            own = "--state", state, "--port", free_port(), "--openflow", openflow[1]
            started.append(stack.enter_context(Controller(folder, *own, *options, **arguments)))
            started[-1].openflow = openflow
        yield started
