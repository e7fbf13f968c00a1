"""The desired state together with model switches that get its messages."""

from functools import cache
from itertools import pairwise

import networkx as nx

from tests.controller.openflow.model import ModelNetwork, answer, packet
from tollway.admission.requests import Match
from tollway.controller.dataplane import Intent
from tollway.controller.functions import aliased_hosts
from tollway.controller.openflow.rules.desired_state import DesiredState
from tollway.controller.openflow.rules.labels import Allocation
from tollway.controller.openflow.rules.shared_rules import mirror_ips

RING = [("s1", "s2"), ("s2", "s3"), ("s3", "s4"), ("s4", "s5"), ("s5", "s1"), ("s2", "s5")]


def stops_of(inventory, source, datacenters, destination):
    switch_of = {each.name: each.switch for each in inventory.scenario.datacenters}
    hosts = inventory.hosts
    return [hosts[source].switch, *map(switch_of.get, datacenters), hosts[destination].switch]


def shortest(inventory, source, chain, destination, bandwidth=12.5, config=None, **match):
    """An intent on the route with the fewest links. `chain` is like "firewall@dc1 nat@dc2"."""
    places = [stop.split("@") for stop in chain.split()]
    functions, datacenters = (tuple(each[side] for each in places) for side in (0, 1))
    graph = nx.Graph(list(inventory.links))
    graph.add_nodes_from(inventory.switches)
    stops = stops_of(inventory, source, datacenters, destination)
    route = tuple(tuple(nx.shortest_path(graph, *ends)) for ends in pairwise(stops))
    return Intent(
        source, destination, functions, datacenters, route, bandwidth, Match(**match), config or {}
    )


@cache
def _simple_paths(inventory, start, end):
    paths = nx.all_simple_paths(nx.Graph(list(inventory.links)), start, end)
    return [(start,)] if start == end else list(map(tuple, paths))


def placed_at_random(draws, inventory, intent, datacenters):
    """On a route of random simple paths, which is seldom the shortest."""
    stops = stops_of(inventory, intent.source, datacenters, intent.destination)
    route = tuple(draws.choice(_simple_paths(inventory, *ends)) for ends in pairwise(stops))
    return intent._replace(route=route, datacenters=tuple(datacenters))


class World:
    def __init__(self, inventory, intents=None, allocations=None, **sizes):
        self.now = 0.0
        self.state = DesiredState(inventory, **sizes, clock=lambda: self.now)
        stored = {name: Allocation.parse(text) for name, text in (allocations or {}).items()}
        self.state.restore(inventory, intents or {}, stored)
        self.model = ModelNetwork(inventory)
        self.model.has_aliases = bool(aliased_hosts(inventory))
        self.flush()

    def flush(self):
        self.model.obey(self.state.tables.take_messages())

    def intended(self):
        return {switch: dict(entries) for switch, entries in self.state.tables.items() if entries}

    def allocations(self):
        live = self.state.live
        return {name: str(each.allocation) for name, each in live.items()}

    def prepare(self, changes, inventory=None):
        transition = self.state.begin(inventory)
        self.model.cable(inventory or self.model.inventory)
        try:
            self.state.add(transition, changes)
        except Exception:
            self.state.undo(transition)
            raise
        finally:
            self.flush()
        return transition

    def finish(self, transition, network_places=()):
        self.state.retire(old for old, _ in transition.replaced)
        self.state.tables.release(network_places)
        for each in transition.ended:
            self.state.numbers.give_back(each.number, rest=True)
        self.flush()

    def apply(self, changes, inventory=None):
        transition = self.prepare(changes, inventory)
        _, network_places = self.state.activate(transition)
        self.flush()
        self.finish(transition, network_places)

    def set_health(self, health):
        self.state.health = health
        draining = self.state.renew_network_rules()
        self.flush()
        self.state.tables.release(draining)
        self.flush()

    def send(self, intent, protocol=None, source_port=None, destination_port=None, **more):
        hosts, match = self.model.inventory.hosts, intent.match
        source, destination = hosts[intent.source], hosts[intent.destination]
        target = (
            mirror_ips(source)[0] if source is destination and source.number else destination.ip
        )
        fields = packet(
            (match.source_ip or source.ip).partition("/")[0],
            (match.destination_ip or target).partition("/")[0],
            protocol or ("udp" if match.protocol == "any" else match.protocol),
            source_port or match.source_port or 50_000,
            destination_port or match.destination_port or 60_000,
        )
        return fields, self.model.trace(intent.source, fields | more)

    def check(self, intent, *others, **more):
        """The request's packets take its route, or a mixture of those given, there and back."""
        sent, there = self.send(intent, **more)
        assert there.host == intent.destination
        back = self.model.trace(intent.destination, answer(there.fields))
        assert back.host == intent.source
        assert all(answer(back.fields)[name] == sent[name] for name in ("ipv4_src", "ipv4_dst"))
        assert there.meters == back.meters == [round(intent.bandwidth * 1000)]
        for stops in (there.functions, back.functions[::-1]):
            assert tuple(function for function, _ in stops) == intent.functions
            for position, (_, datacenter) in enumerate(stops):
                assert datacenter in {each.datacenters[position] for each in (intent, *others)}
        if not others:
            hops = [hop for segment in intent.route for hop in segment[1:]]
            assert there.switches == back.switches[::-1] == [intent.route[0][0], *hops]
