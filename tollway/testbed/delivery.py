"""Sends each admitted request's own kind of traffic, and counts what arrives."""

from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from threading import Lock
from typing import Any, NamedTuple

from tollway.testbed.handle import Testbed
from tollway.testbed.hosts import EmulatedHost
from tollway.testbed.probes import TcpConversation, UdpStream, ping
from tollway.topology.families import is_inside, network
from tollway.topology.identifiers import port_span

_AT_ONCE = 8
WAIT_SECONDS = 3
_DEFAULT_PORT = 5001


class Delivery(NamedTuple):
    """Counts of UDP packets, of pings, or of short messages over one TCP connection."""

    id: str
    sent: int
    delivered: int


def send_traffic(
    testbed: Testbed, decisions: Iterable[Mapping[str, Any]], packets: int = 20
) -> list[Delivery]:
    """Try each admitted one of `decisions`, which are as the REST API gives them."""
    port_locks: dict[tuple[int, int], Lock] = {}

    def deliver(decision: Mapping[str, Any]) -> Delivery:
        source, destination = request_ends(testbed, decision)
        match = decision["match"]
        ports = request_ports(match)
        with ExitStack() as stack:
            # Requests between different hosts may need the same port on one of them.
            for taken in sorted({(source.pid, ports[0]), (destination.pid, ports[1])}):
                if taken[1]:
                    stack.enter_context(port_locks.setdefault(taken, Lock()))
            delivered = _probe(source, destination, match.get("protocol"), ports, packets)
        return Delivery(decision["id"], packets, delivered)

    with ThreadPoolExecutor(_AT_ONCE, "delivery") as pool:
        return list(pool.map(deliver, (each for each in decisions if each["admitted"])))


def request_ports(match: Mapping[str, Any]) -> tuple[int, int]:
    """A source port, or 0 for any, and a destination port that the match covers."""
    source_port, port = (
        port_span(match.get(key))[0] for key in ("source_port", "destination_port")
    )
    return source_port, port or _DEFAULT_PORT


def request_ends(
    testbed: Testbed, decision: Mapping[str, Any]
) -> tuple[EmulatedHost, EmulatedHost]:
    """An admitted request's two hosts, each at an address that its match covers.

    A match of both families gives those of IPv4.
    """

    def end(role: str, switch: str) -> EmulatedHost:
        host = testbed.host(decision.get(role, switch))
        matched = network(decision["match"].get(f"{role}_ip") or host.ip)
        if is_inside(network(host.ip), matched):
            return host
        for prefix in map(network, filter(None, (host.ipv6, *host.prefixes))):
            if prefix.overlaps(matched):
                shared = prefix if is_inside(prefix, matched) else matched
                return host.at(str(next(iter(shared.hosts()))))
        return host  # At its mirror.

    return end("source", decision["path"][0]), end("destination", decision["path"][-1])


def _probe(
    source: EmulatedHost,
    destination: EmulatedHost,
    protocol: str | None,
    ports: tuple[int, int],
    packets: int,
) -> int:
    source_port, port = ports
    if protocol == "icmp":
        return ping(source, destination, packets, wait=WAIT_SECONDS)
    if protocol != "tcp":
        stream = UdpStream(
            source, destination, port, count=packets, source_port=source_port, wait=WAIT_SECONDS
        )
        return stream.run().delivered
    delivered = 0
    with (
        suppress(OSError),
        TcpConversation(source, destination, port, source_port, WAIT_SECONDS) as conversation,
    ):
        for _ in range(packets):
            delivered += conversation.exchange(size=64)
    return delivered
