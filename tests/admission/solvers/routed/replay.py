"""Follows an event log from the scenario alone, and asserts every limit."""

from collections import Counter
from itertools import groupby, pairwise

import networkx as nx

from tests.admission.solvers.routed import cases


class Replay:
    def __init__(self, scenario, records):
        self.scenario, self.graph = scenario, cases.link_graph(scenario)
        self.records = {record["id"]: record for record in records}
        self.sites = {site.name: site for site in scenario.datacenters}
        self.instances, self.profit = cases.preinstalled(scenario), 0.0
        self.places, self.hops, self.rate = {}, {}, {}

    def follow(self, slot, events, down):
        """One step of the engine. Links are checked at its end, as reroutes happen together."""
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
            assert cases.rooms_hold(self.scenario, self.instances)
        load = Counter()
        for name, hops in self.hops.items():
            load.update(hops * self.records[name]["bandwidth"])
        assert cases.links_hold(self.graph, load)
        assert not any(self.graph.edges[hop]["link"] in down for hop in load)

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
        offer = self.sites[event["datacenter"]].functions[event["function"]]
        self.instances[event["datacenter"], event["function"]] += event["count"]
        self.profit -= event["count"] * offer.instantiation_cost

    def _release(self, event):
        self.instances[event["datacenter"], event["function"]] -= event["count"]

    def _migrate(self, event):
        name, position = event["request"], event.get("position", 0)
        old, new = self.sites[self.places[name][position]], self.sites[event["datacenter"]]
        between = nx.shortest_path_length(
            self.graph, old.switch, new.switch, lambda _, __, edge: edge["link"].cost
        )
        distance = old.link_cost + between + new.link_cost
        self.profit -= self.scenario.prices.migration * self.records[name]["bandwidth"] * distance
        self.places[name][position] = new.name
        self._create(event | {"count": event["instance"] == "new"})
        self._reroute(event)

    def _interrupt(self, event):
        self.hops[event["request"]] = []

    def _reroute(self, event):
        name, path = event["request"], event["path"]
        record, places = self.records[name], self.places[name]
        assert (path[0], path[-1]) == (record["source"], record["destination"])
        assert [stop for stop in path if stop in self.sites] == [key for key, _ in groupby(places)]
        for hop in pairwise(path):
            for stop, neighbour in (hop, hop[::-1]):
                assert stop not in self.sites or self.sites[stop].switch == neighbour
        self.hops[name] = hops = [
            hop for hop in pairwise(path) if self.sites.keys().isdisjoint(hop)
        ]
        assert cases.is_fast_enough(self.graph, record, hops)
        rate = cases.slot_cost(self.graph, record, [self.sites[place] for place in places], hops)
        self.profit -= (rate - self.rate.get(name, 0)) * self._slots_left(name, event["slot"])
        self.rate[name] = rate
