"""Helpers for the tests of what functions do to real packets."""

from contextlib import ExitStack

import pytest

from tests.support import ROOT
from tests.testbed.support import wait_until
from tollway.testbed.probes import UdpStream


@pytest.fixture
def opened():
    """`opened(host, kind, address)` is a bound socket that closes with the test."""

    def open_socket(host, kind, address=("", 0)):
        end = stack.enter_context(host.socket(kind))
        end.settimeout(20)
        end.bind(address)
        return end

    with ExitStack() as stack:
        yield open_socket


@pytest.fixture(scope="module")
def own_kind():
    """The name of a user's kind. A library's package named `tests` must not hide it."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT), prepend=":")
        yield "tests.controller.openflow.own_functions:FirstComeOnly"


def passes(source, destination, port, **options):
    return UdpStream(source, destination, port, count=3, wait=20, **options).run().delivered == 3


def is_dropped(rig, place, source, destination, port, **options):
    """Whether the function at `place` counts the packets as dropped, and none arrives."""
    before = rig.counters(*place)["dropped"]
    with UdpStream(source, destination, port, count=3, wait=0, **options) as stream:
        wait_until(lambda: stream.counts.delivered or rig.counters(*place)["dropped"] >= before + 3)
    return not stream.counts.delivered


def leftovers(host):
    """All that a function host holds for requests, as its kernel's own tools show it."""
    rules = host.run("nft", "list", "ruleset").splitlines()
    commands = "conntrack -L; ss -Htn state connected; tc class show dev out"
    return [
        *(line for line in rules if "elements =" in line or "chain request_" in line),
        *host.run("sh", "-ec", commands).splitlines(),
    ]
