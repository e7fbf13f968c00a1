"""A data plane driven as the service drives it, with a dictionary for a store."""

import math
import subprocess
from collections import Counter

from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.admission.flow import Flow
from tollway.admission.requests import Match
from tollway.controller.dataplane import FlowIntent
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.controller.openflow.transport.tls import Tls
from tollway.topology.network import Network
from tollway.topology.scenario import Scenario

RING = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s5"), ("s5", "s1"), ("s2", "s5")]


def ring_scenario(*functions, **kinds):
    """Five switches with loops; dc1 is on s2 and dc2 on s4. `kinds` are by function name."""
    data = make_scenario(RING, ["s2", "s4"], dict.fromkeys([*functions, *kinds], 1.0)).model_dump()
    for function in data["functions"]:
        function["kind"] = kinds.get(function["name"])
    return Scenario.model_validate(data)


def make_tls(folder):
    """A certificate that is its own authority."""
    folder.mkdir()
    certificate, key = folder / "certificate.pem", folder / "key.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    subprocess.run([*request.split(), "-out", certificate, "-keyout", key], check=True)
    return Tls(certificate, key, certificate)


class Rig:
    def __init__(self, scenario, address=("127.0.0.1", 0), **options):
        self.network = Network(scenario)
        self.options = options
        self.intents, self.notes = {}, {}
        self.down = self.bed = None
        self.address = address
        self.start()

    def start(self):
        """Start a controller that knows only what was committed."""
        self.fabric = OpenFlowDataplane(self.network.scenario, self.address, **self.options)
        self.address = self.fabric.address
        counts = self.counts(self.intents)
        self.fabric.start(dict(self.intents), dict(self.notes), counts, self._on_links)

    def restart(self):
        """Stopping sends nothing, so switches and agent see just what `kill -9` would show them."""
        self.fabric.stop()
        self.start()

    def _on_links(self, down):
        self.down = down

    def counts(self, intents):
        counts = self.network.preinstalled.copy()
        for intent in filter(None, intents.values()):
            for place in zip(intent.flow.functions, intent.flow.datacenters, strict=True):
                counts[place] += 1
        return counts

    def intent(self, name, source, stops, destination, bandwidth=200.0, **match):
        """`stops` is like "firewall@dc1 nat@dc2"."""
        network = self.network
        pairs = [stop.split("@") for stop in stops.split()]
        functions = tuple(network.function_index[function] for function, _ in pairs)
        sites = tuple(network.datacenter_index[site] for _, site in pairs)
        ends = network.switch_index[source], network.switch_index[destination]
        route = network.cheapest_route(ends[0], sites, ends[1])
        flow = Flow(name, *ends, functions, sites, route, bandwidth, math.inf, 1)
        return FlowIntent(flow, Match(**match))

    def apply(self, changes, before_commit=lambda: None, after_commit=lambda: None):
        """As the service would. `put`, `reroute` and `end_all` also empty the flow cache."""

        def commit(notes):
            before_commit()
            self.notes = {name: note for name, note in (self.notes | notes).items() if note}
            self.intents = {name: each for name, each in merged.items() if each}
            after_commit()

        merged = self.intents | changes
        self.fabric.apply(changes, self.counts(merged), commit)

    def _apply_at_once(self, changes):
        self.apply(changes)
        if self.bed and changes:
            # By itself, a switch's flow cache follows its tables only after some milliseconds.
            self.bed.switch_side.run("ovs-appctl", "revalidator/purge")

    def hosts(self, *switches):
        return [self.bed.host(switch) for switch in switches]

    def counters(self, datacenter, function):
        return Counter(self.bed.functions()[datacenter, function]["counters"])

    def put(self, name, *arguments, **options):
        self._apply_at_once({name: self.intent(name, *arguments, **options)})

    def reroute(self, name, route):
        intent = self.intents[name]
        self._apply_at_once({name: intent._replace(flow=intent.flow._replace(route=route))})

    def end_all(self):
        self._apply_at_once(dict.fromkeys(self.intents))

    def wait_until_ready(self):
        wait_until(lambda: all(status.ready for status in self.fabric.switches()))
        wait_until(lambda: not self.bed or self.bed.agent_connected())

    def settle(self):
        """Wait until every switch holds the intended rules and no others."""
        self.wait_until_ready()
        wait_until(lambda: not self.fabric.differences(), seconds=30)
