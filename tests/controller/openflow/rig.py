"""A data plane driven as the service drives it, with a dictionary for a store."""

import subprocess
from collections import Counter

from tests.controller.openflow.world import RING, shortest
from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.controller.openflow.dataplane import OpenFlowDataplane
from tollway.controller.openflow.transport.tls import Tls
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import Scenario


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
        self.inventory = Inventory(scenario)
        self.options = options
        self.intents, self.allocations, self.final_counts = {}, {}, {}
        self.stored_counts = {}
        self.health = self.bed = None
        self.address = address
        self.start()

    def start(self):
        """Start a controller that knows only what was committed."""
        self.fabric = OpenFlowDataplane(self.inventory.scenario, self.address, **self.options)
        self.address = self.fabric.address
        stored = dict(self.intents), dict(self.allocations), self.counts(self.intents)
        growing = {
            name: each for name, each in self.stored_counts.items() if each.meters is not None
        }
        self.fabric.keep_counts(growing, self.stored_counts.update)
        self.fabric.start(self.inventory, *stored, self._on_health)

    def restart(self):
        """Stopping sends nothing, so switches and agent see just what `kill -9` would show them."""
        self.fabric.stop()
        self.start()

    def _on_health(self, health):
        self.health = health

    @property
    def down(self):
        """The names of the faulty links, or None before the first report."""
        return self.health and set(self.health.links)

    def counts(self, intents):
        counts = Counter(
            {
                (datacenter.name, function): offer.preinstalled
                for datacenter in self.inventory.scenario.datacenters
                for function, offer in datacenter.functions.items()
            }
        )
        for intent in filter(None, intents.values()):
            counts.update(zip(intent.datacenters, intent.functions, strict=True))
        return counts

    def intent(self, name, source, stops, destination, bandwidth=200.0, config=None, **match):
        """`stops` is like "firewall@dc1 nat@dc2"."""
        return shortest(self.inventory, source, stops, destination, bandwidth, config, **match)

    def apply(self, changes, before_commit=lambda: None, after_commit=lambda: None, inventory=None):
        """As the service would. `put`, `reroute` and `end_all` also empty the flow cache."""
        merged = self.intents | changes
        pending = self.fabric.prepare(changes, self.counts(merged), inventory)
        try:
            before_commit()
        except BaseException:
            pending.abort()
            raise
        allocations = self.allocations | pending.allocations
        self.allocations = {name: each for name, each in allocations.items() if each}
        self.intents = {name: each for name, each in merged.items() if each}
        self.inventory = inventory or self.inventory
        after_commit()
        pending.activate()
        self.final_counts |= pending.final_counts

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
        self._apply_at_once({name: self.intents[name]._replace(route=route)})

    def end_all(self):
        self._apply_at_once(dict.fromkeys(self.intents))

    def wait_until_ready(self):
        wait_until(lambda: all(status.ready for status in self.fabric.switches().values()))
        wait_until(lambda: not self.bed or self.bed.agent_connected())

    def settle(self):
        """Wait until every switch holds the intended rules and no others."""
        self.wait_until_ready()
        wait_until(lambda: not self.fabric.differences(), seconds=30)
