"""The demonstration's second part: the life of real instances under the paper's policy."""

import sys
import time
from collections.abc import Iterator

from tollway.client import Client
from tollway.testbed.demo import Demo, DemoSummary, counting, ends_of
from tollway.testbed.functions import word_filter
from tollway.testbed.handle import Testbed
from tollway.testbed.probes import UdpStream
from tollway.topology.scenario import CONFIG_FILE, Scenario

POLICY, THRESHOLD = "online", 1
"""The policy acts as soon as an instance has been idle for two slots."""
_MOST_SLOTS = 10
_SETTLE_SECONDS = 10


def instances_scenario() -> Scenario:
    """The cheap data centre has room for one instance. None is pre-installed."""
    command = [sys.executable, "-I", "-S", word_filter.__file__, CONFIG_FILE]
    program = {"mode": "wire", "command": command, "per_instance": True}
    return Scenario.model_validate(
        {
            "version": 1,
            "prices": {"compute": 20.0, "bandwidth": 1.0},
            "functions": [
                {"name": "filter", "size": 1.0, "resources": {"memory": 0.1}, "program": program}
            ],
            "switches": [{"name": name} for name in ("s1", "s2", "s3")],
            "links": [{"ends": ends, "cost": 0.1} for ends in (("s1", "s2"), ("s2", "s3"))],
            "datacenters": [
                {"name": name, "switch": switch, "link_cost": 0.1, "capacity": capacity}
                | {"functions": {"filter": {"processing_cost": cost, "instantiation_cost": 5.0}}}
                for name, switch, capacity, cost in (
                    ("cheap", "s2", 1.0, 1.0),
                    ("dear", "s3", 4.0, 8.0),
                )
            ],
        }
    )


class InstancesDemo(Demo):
    """It asks for no migration and no release: it only posts requests and lets slots pass."""

    def __init__(self, client: Client, testbed: Testbed | None, summary: DemoSummary) -> None:
        super().__init__(instances_scenario(), client, testbed)
        self.summary = summary

    def run(self, seed: int) -> Iterator[str]:
        yield "\nEach instance of a packet filter is now a process, limited by a cgroup."
        yield "The data centre `cheap` has room for one instance, and `dear` has room for four."
        # What the controller loads on its first decision is no part of a cold start.
        self._client.quote(_request("first", 1))
        self._client.post(_request("unpaid", 1) | {"payment": 0})
        yield "\nA cold start:"
        yield from self._admit("first", 1)
        yield "\nThat request ends, and its instance stays warm as a clean process:"
        self._client.end("first")
        yield from self._processes()
        yield "\nA reuse:"
        yield from self._admit("second", 1)
        yield "\n`cheap` is full, so a long request has to go to `dear`:"
        yield from self._admit("long", 50)
        yield f"\nIt sends packets while slots pass. `second` runs out, and `{POLICY}` decides:"
        if self._testbed:
            stream = UdpStream(*ends_of(self._testbed, self._client.read("long")), rate=500, wait=3)
            with counting(self._testbed) as seen, stream:
                yield from self._pass_slots()
            yield self._tally(stream.counts, seen)
        else:
            yield from self._pass_slots()
        yield from self._processes()

    def _admit(self, name: str, duration: int) -> Iterator[str]:
        began = time.perf_counter()
        decision = self._client.post(_request(name, duration))
        took = f"{(time.perf_counter() - began) * 1000:.0f} ms"
        [placement] = decision["placements"]
        sort = "a new" if placement["instance"] == "new" else "an idle"
        yield f"    {name}: admitted in {took}, on {sort} instance in {placement['datacenter']}"
        self.summary.admitted += 1
        yield from self._send(decision)
        yield from self._processes()

    def _pass_slots(self) -> Iterator[str]:
        for _ in range(_MOST_SLOTS):
            last = self._client.state()["last_event"]
            time.sleep(0.3)
            self._client.tick()
            events = self._client.events(last)
            for event in events:
                if words := _EVENTS.get(event["event"]):
                    yield f"    slot {event['slot']}: {words.format_map(event)}"
                self.summary.migrations += event["event"] == "migrate"
                self.summary.releases += event["event"] == "release"
            if self.summary.releases:
                time.sleep(0.3)
                return

    def _processes(self) -> Iterator[str]:
        """Once the agent runs what the controller counts, and the last packets have drained."""
        deadline = time.monotonic() + _SETTLE_SECONDS
        while self._testbed and not self._is_settled() and time.monotonic() < deadline:
            time.sleep(0.05)
        for each in self._client.state()["instances"]:
            cores = each["cpu_limit"]
            limit = f"at most {cores:.0%} of a core" if cores else "no limits on this machine"
            serves = f"serves {each['request']}" if each["request"] else "is idle"
            yield (
                f"    process {each['pid']} in {each['datacenter']} {serves}: "
                f"{each['memory_bytes'] / 1e6:.1f} MB, {limit}"
            )

    def _is_settled(self) -> bool:
        assert self._testbed
        held = sum(each["live"] for each in self._testbed.functions().values())
        time.sleep(0.15)  # For the agent's next report.
        state = self._client.state()
        return held == state["active"] and all(each["pid"] for each in state["instances"])


_EVENTS = {
    "migrate": "the policy migrates {request} to {datacenter}",
    "release": "the policy releases an idle instance in {datacenter}",
}


def _request(name: str, duration: int) -> dict[str, object]:
    ends = {"id": name, "source": "s1", "destination": "s3"}
    return {**ends, "function": "filter", "bandwidth": 10, "duration": duration}
