"""What must hold whatever is done to the network.

Within 10 s each request carries packets, or is interrupted with a true cause. No count ever falls.
"""

import re
import time
from itertools import pairwise

from tests.testbed.chaos.traffic import INTERVAL_SECONDS
from tests.testbed.chaos.ways import Faults, Network

SETTLE_SECONDS = 90
ROUNDS_CHECKED = 3
TEN_SECONDS = round(10 / INTERVAL_SECONDS)
"""In rounds of traffic, which stretch when the machine is loaded."""


class Invariants:
    def __init__(self, controller, testbed, traffic):
        self.controller, self.bed, self.traffic = controller, testbed, traffic
        self.faults, self.chains, self.story = Faults(), {}, []
        self.hosts = {host["name"]: host["switch"] for host in testbed.layout["hosts"]}
        self.original = self.api.read("topology")
        self.states_seen, self.counts = set(), {}
        self.wipes = 0
        """How often a switch has lost its meters, and with them what was not read yet."""

    @property
    def api(self):
        return self.controller.api

    def requests(self):
        requests = [self.api.read(f"requests/{name}") for name in self.chains]
        for request in requests:
            if request["state"] != "ended":
                self.check_count(request["id"], request.get("traffic", {}))
        return requests

    def check_count(self, name, counts):
        """It never falls, and holds no packet twice."""
        for key in ("packets", "reply_packets"):
            earlier, now = self.counts.get((name, key), 0), counts.get(key) or 0
            assert earlier <= now <= self.traffic.sent[name], "\n".join([name, key, *self.story])
            self.counts[name, key] = now

    def note(self, *words):
        self.story.append(" ".join(map(str, words)))
        print(time.strftime("%X"), self.story[-1])

    # What must hold once the network has settled.

    def settle(self, find_problems=None):
        deadline = time.monotonic() + SETTLE_SECONDS
        excused = dict.fromkeys(self.chains, self.traffic.round)
        while problem := next((find_problems or self._problems)(), None):
            story = "\n".join([problem, *self.story, "".join(self.controller.log[-40:])])
            assert time.monotonic() < deadline, story
            if self.controller.process.poll() is None:
                self._require_packets_or_interruption(excused, story)
            time.sleep(0.1)

    def _require_packets_or_interruption(self, excused, story):
        now = self.traffic.round
        for request in self.requests():
            if request["state"] != "active":
                excused[request["id"]] = now
            since = max(excused[request["id"]], self.traffic.last_answered[request["id"]])
            assert now - since <= TEN_SECONDS, (
                f"active for 10 s without packets: {request}\n{story}"
            )

    def _problems(self):
        yield from self._wrong_health()
        yield from self._wrong_instances()
        requests = self.requests()
        network = Network(self.api.read("topology"), self.faults, requests)
        for request in requests:
            if request["state"] == "active":
                yield from self._wrong_route(network, request)
            elif request["state"] != "interrupted" or not request["cause"]:
                yield f"neither active, nor interrupted with a cause: {request}"
            elif way := network.find_way(request):
                yield f"interrupted, although it has the way {way}: {request}"
            elif not self._is_true(request):
                yield f"interrupted with a wrong cause: {request}"
        yield from self._undelivered([each for each in requests if each["state"] == "active"])
        self.states_seen |= {request["state"] for request in requests}

    def _is_true(self, request):
        """Whether each host or switch that its cause names has a fault."""
        faults = self.faults
        away = faults.stopped_switches | faults.disconnected_switches
        hosts = faults.hosts | {name for name, switch in self.hosts.items() if switch in away}
        named = re.findall(r"\b(host|switch) '([^']+)'", request["cause"])
        return all(name in (hosts if kind == "host" else away) for kind, name in named)

    def _wrong_health(self):
        state, faults = self.api.read("state"), self.faults
        away = faults.stopped_switches | faults.disconnected_switches
        for link in state["links"]:
            if link["up"] == faults.breaks(link["ends"]):
                yield f"wrong health: {link}"
        for switch in state["switches"]:
            if (switch["ready"] and switch["health"] == "up") == (switch["name"] in away):
                yield f"wrong health: {switch}"
        places = {each["name"]: each["switch"] for each in self.original["datacenters"]}
        for host in state["function_hosts"]:
            is_down = (host["datacenter"], host["function"]) in faults.functions
            is_unmanaged = faults.is_agent_stopped and host["mode"] == "agent"
            expected = "down" if is_down else "unmanaged" if is_unmanaged else "up"
            if places[host["datacenter"]] not in away and host["health"] != expected:
                yield f"wrong health: {host}"
        failed = {host["name"] for host in state["failed_hosts"]}
        if any(self.hosts[name] not in away for name in failed ^ faults.hosts):
            yield f"wrong health: {state['failed_hosts']}"

    def _wrong_instances(self):
        """Each instance that the controller counts is a running process, and no other is."""
        state = self.api.read("state")
        for place in () if self.faults.is_agent_stopped else state["datacenters"]:
            there = [each for each in state["instances"] if each["datacenter"] == place["name"]]
            for sort in ("live", "idle"):
                pids = {each["pid"] for each in there if each["state"] == sort}
                running = [pid for pid in pids if self.bed.sandbox.path(f"/proc/{pid}").exists()]
                if not len(running) == len(pids) == place[sort]["filter"]:
                    yield f"{place[sort]['filter']} instances should be {sort}: {there}"

    def _wrong_route(self, network, request):
        walk = network.switches_on(request)
        if any(self.faults.breaks(ends) for ends in pairwise(walk)):
            yield f"active on a failed link: {request}"
        if not network.keeps_its_limits(request):
            yield f"past a capacity or its delay bound: {request}"

    def _undelivered(self, requests):
        first = self.traffic.round + 1
        expected = {
            (request["id"], number, direction): {
                (each["datacenter"], each["function"]) for each in request["placements"]
            }
            for request in requests
            for number in range(first, first + ROUNDS_CHECKED)
            for direction in ("forward", "reply")
        }
        while not expected.keys() <= (arrivals := self.traffic.arrivals()).keys():
            if self.traffic.round > first + 5 * ROUNDS_CHECKED:
                break
            time.sleep(0.05)
        for packet, places in expected.items():
            if arrivals.get(packet) != places:
                [request] = [each for each in requests if each["id"] == packet[0]]
                yield f"{packet} came through {arrivals.get(packet)}: {request}"
