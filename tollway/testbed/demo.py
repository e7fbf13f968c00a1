"""The demonstration: requests over HTTP, their traffic, and a migration under traffic."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from random import Random
from typing import Any

from tollway.client import Client
from tollway.controller.records import Json
from tollway.testbed.delivery import request_ends
from tollway.testbed.handle import Testbed
from tollway.testbed.hosts import EmulatedHost
from tollway.testbed.probes import TcpConversation, UdpCounts, UdpStream
from tollway.topology.generate import ScenarioSettings, generate
from tollway.topology.scenario import Scenario

_PACKETS = 200
_MIGRATION_RATE = 2000
_SECONDS_BESIDE_MIGRATION = 0.5
_WAIT_SECONDS = 3


@dataclass
class DemoSummary:
    """The packets are the UDP packets sent for admitted requests."""

    dataplane: str
    admitted: int = 0
    packets_sent: int = 0
    packets_delivered: int = 0
    packets_through_vnf: int = 0
    migrations: int = 0
    releases: int = 0


def demo_scenario(seed: int) -> Scenario:
    return generate(10, seed=seed, settings=ScenarioSettings(datacenter_share=0.2))


class Demo:
    """Without a testbed it makes the same calls and sends no traffic."""

    def __init__(self, scenario: Scenario, client: Client, testbed: Testbed | None) -> None:
        self._scenario, self._client, self._testbed = scenario, client, testbed
        self.summary = DemoSummary("mininet" if testbed else "dry-run")

    def run(self, seed: int) -> Iterator[str]:
        """Gives the lines to show, as things happen."""
        admitted = {}
        yield "\nPosting a request for each function, and one that pays too little:"
        for request in self._requests(Random(seed)):
            decision = self._client.post(request)
            yield from _describe(request, decision)
            if decision["admitted"]:
                admitted[request["function"]] = decision
                yield from self._send(decision)
        self.summary.admitted = len(admitted)
        if admitted:
            chosen = admitted.get("nat") or next(iter(admitted.values()))
            yield from self._migrate(chosen)
            yield from self._end(chosen)
        state = self._client.state()
        self.summary.migrations = state["migrations"]
        yield "\nAdmitted {admitted}, refused {refused}, profit {profit:.2f}.".format_map(state)

    def _requests(self, random: Random) -> Iterator[dict[str, Any]]:
        switches = [switch.name for switch in self._scenario.switches]
        wants: list[dict[str, Any]] = [{"function": each.name} for each in self._scenario.functions]
        for number, wanted in enumerate([*wants, {**wants[0], "payment": 1}], 1):
            source, destination = random.sample(switches, 2)
            ends = {"id": f"r{number}", "source": source, "destination": destination}
            yield {**ends, "bandwidth": random.randint(10, 20), "duration": 4, **wanted}

    def _send(self, decision: Json) -> Iterator[str]:
        if not self._testbed:
            return
        with counting(self._testbed) as seen:
            stream = UdpStream(
                *ends_of(self._testbed, decision), count=_PACKETS, wait=_WAIT_SECONDS
            )
            stream.run()
        yield self._tally(stream.counts, seen)

    def _migrate(self, decision: Json) -> Iterator[str]:
        [placement] = decision["placements"]
        origin = placement["datacenter"]
        target = next(each.name for each in self._scenario.datacenters if each.name != origin)
        yield f"\nMigrating {decision['id']}'s {placement['function']} from {origin} to {target}:"
        if not self._testbed:
            yield _route(self._client.migrate(decision["id"], target))
            return
        ends = ends_of(self._testbed, decision)
        stream = UdpStream(*ends, rate=_MIGRATION_RATE, wait=_WAIT_SECONDS)
        with TcpConversation(*ends) as conversation:
            with counting(self._testbed) as seen, stream:
                time.sleep(_SECONDS_BESIDE_MIGRATION)
                moved = self._client.migrate(decision["id"], target)
                time.sleep(_SECONDS_BESIDE_MIGRATION)
            outcome = "intact" if conversation.exchange(1 << 20) else "DAMAGED"
        yield _route(moved)
        yield self._tally(stream.counts, seen)
        yield f"    a TCP connection opened before the move then carried 1 MB {outcome}"

    def _end(self, decision: Json) -> Iterator[str]:
        self._client.end(decision["id"])
        if self._testbed:
            yield f"\nEnding {decision['id']}, whose traffic should then be dropped:"
            time.sleep(_SECONDS_BESIDE_MIGRATION)  # The datapath's cache outlives a rule briefly.
            counts = UdpStream(*ends_of(self._testbed, decision), count=_PACKETS, wait=0.3).run()
            yield _delivery(counts)

    def _tally(self, counts: UdpCounts, seen: Counter[tuple[str, str]]) -> str:
        self.summary.packets_sent += counts.sent
        self.summary.packets_delivered += counts.delivered
        self.summary.packets_through_vnf += seen.total()
        places = (f"{count} by {function} in {place}" for (place, function), count in seen.items())
        return f"{_delivery(counts)}; counted {', '.join(places) or 'by no function'}"


def _describe(request: dict[str, Any], decision: Json) -> Iterator[str]:
    asked = "{id}  {source} to {destination}, {function}, {bandwidth} Mbps".format_map(request)
    if decision["admitted"]:
        yield f"{asked}: admitted, profit {decision['profit']:.2f}"
        yield _route(decision)
    else:
        yield f"{asked}: refused as {decision['reason']}"
        yield f"    {decision['detail']}"


def _route(decision: Json) -> str:
    return f"    route {' > '.join(decision['path'])}"


def _delivery(counts: UdpCounts) -> str:
    return f"    sent {counts.sent} packets, delivered {counts.delivered}"


def ends_of(testbed: Testbed, decision: Json) -> tuple[EmulatedHost, EmulatedHost, int]:
    return *request_ends(testbed, decision), decision["match"]["destination_port"]


@contextmanager
def counting(testbed: Testbed) -> Iterator[Counter[tuple[str, str]]]:
    """After the block, holds how much each function's own packet counter grew."""

    def read() -> Counter[tuple[str, str]]:
        functions = testbed.functions().items()
        return Counter({place: status["counters"]["packets"] for place, status in functions})

    seen: Counter[tuple[str, str]] = Counter()
    before = read()
    yield seen
    seen.update(read() - before)
