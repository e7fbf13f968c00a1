"""Follows an event log from the scenario alone, and asserts every limit."""

from collections import Counter
from itertools import groupby, pairwise

import networkx as nx

from tests.admission.solvers.routed import cases


class Replay:
    def __init__(self, scenario, records):
        self.scenario, self.graph = scenario, cases.link_graph(scenario)
        self.records = {record["id"]: record for record in records}
        self.datacenters = {datacenter.name: datacenter for datacenter in scenario.datacenters}
        self.instances, self.profit = cases.preinstalled(scenario), 0.0
        self.places, self.hops, self.rate = {}, {}, {}

    def follow(self, slot, events, down):
        """One step of the engine. Every limit holds after each line, and failed links are empty
        after the last."""
        for name in [name for name in self.places if self._slots_left(name, slot) <= 0]:
            del self.places[name], self.hops[name]
        for event in events:
            getattr(self, f"_{event['event']}")(event)
            live = Counter(
                pool
                for name, places in self.places.items()
                for pool in zip(places, self.records[name]["function"], strict=True)
            )
            assert not live - self.instances
            assert cases.capacities_hold(self.scenario, self.instances)
            assert cases.links_hold(self.graph, self._load())
        assert not any(self.graph.edges[hop]["link"] in down for hop in self._load())

    def _load(self):
        load = Counter()
        for name, hops in self.hops.items():
            for hop in hops:
                load[hop] += cases.exact(self.records[name]["bandwidth"])
        return load

    def _cheapest_path(self, one, other):
        return nx.shortest_path(self.graph, one, other, lambda _, __, edge: edge["link"].cost)

    def _slots_left(self, name, slot):
        return self.records[name]["slot"] + self.records[name]["duration"] - slot

    def _admit(self, event):
        name = event["request"]
        assert [each["function"] for each in event["placements"]] == self.records[name]["function"]
        self.places[name] = [each["datacenter"] for each in event["placements"]]
        self.profit += cases.revenue(self.scenario, self.records[name])
        for placement in event["placements"]:
            self._create(placement | {"count": placement["instance"] == "new"})
        self._reroute(event)

    def _create(self, event):
        offer = self.datacenters[event["datacenter"]].functions[event["function"]]
        self.instances[event["datacenter"], event["function"]] += event["count"]
        self.profit -= event["count"] * offer.instantiation_cost

    def _release(self, event):
        self.instances[event["datacenter"], event["function"]] -= event["count"]

    def _migrate(self, event):
        name, position = event["request"], event.get("position", 0)
        old, new = (
            self.datacenters[self.places[name][position]],
            self.datacenters[event["datacenter"]],
        )
        hops = pairwise(self._cheapest_path(old.switch, new.switch))
        between = sum(self.graph.edges[hop]["link"].cost for hop in hops)
        distance = old.link_cost + between + new.link_cost
        self.profit -= self.scenario.prices.migration * self.records[name]["bandwidth"] * distance
        self.places[name][position] = new.name
        self._create(event | {"count": event["instance"] == "new"})
        if not event.get("continued"):
            self._reroute(event)

    def _interrupt(self, event):
        self.hops[event["request"]] = []

    def _reroute(self, event):
        name = event["request"]
        record, places = self.records[name], self.places[name]
        if not (path := event.get("path")):
            path = [record["source"]]
            for place, _ in groupby(places):
                switch = self.datacenters[place].switch
                path += [*self._cheapest_path(path[-1], switch)[1:], place, switch]
            path += self._cheapest_path(path[-1], record["destination"])[1:]
        assert (path[0], path[-1]) == (record["source"], record["destination"])
        assert [stop for stop in path if stop in self.datacenters] == [
            key for key, _ in groupby(places)
        ]
        for hop in pairwise(path):
            for stop, neighbour in (hop, hop[::-1]):
                assert stop not in self.datacenters or self.datacenters[stop].switch == neighbour
        self.hops[name] = hops = [
            hop for hop in pairwise(path) if self.datacenters.keys().isdisjoint(hop)
        ]
        assert cases.is_fast_enough(self.graph, record, hops)
        rate = cases.slot_cost(
            self.graph, record, [self.datacenters[place] for place in places], hops
        )
        self.profit -= (rate - self.rate.get(name, 0)) * self._slots_left(name, event["slot"])
        self.rate[name] = rate
