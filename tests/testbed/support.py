"""Helpers for tests that use real switches."""

import socket
import time
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from tollway.testbed.hosts import deepen_queue
from tollway.testbed.namespaces import entered

_ETH_P_ALL, _ETH_P_IP, _ETH_P_IPV6 = 3, 0x0800, 0x86DD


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
    with ExitStack() as stack:
        counters = {}
        for each in testbed.layout["functions"]:
            place = each["datacenter"], each["function"]
            host = testbed.function_host(*place)
            if each["mode"] == "agent":
                counters[place] = _interface_counter(host)
            else:
                # The controller's probes and ARP pass these all the time.
                capture = stack.enter_context(start_capture(host))
                counters[place] = partial(_captured, capture)
        seen = {}
        yield seen
        seen.update({place: packets for place, count in counters.items() if (packets := count())})


def start_capture(host):
    with entered(host.sandbox.path(f"/proc/{host.pid}/ns/net")):
        capture = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ETH_P_ALL))
    deepen_queue(capture)
    capture.setblocking(False)
    return capture


def captured_frames(capture):
    """IPv4, and UDP over IPv6, that has entered the host from its switch since the last call."""
    with suppress(BlockingIOError):
        while True:
            frame, (interface, protocol, direction, *_) = capture.recvfrom(2048)
            if (
                (
                    protocol == _ETH_P_IP
                    or (protocol == _ETH_P_IPV6 and frame[20] == socket.IPPROTO_UDP)
                )
                and direction != socket.PACKET_OUTGOING
                and "-eth" in interface
            ):
                yield frame


def _captured(capture):
    return sum(1 for _ in captured_frames(capture))


def _interface_counter(host):
    before = host.packets()[0]
    return lambda: host.packets()[0] - before
