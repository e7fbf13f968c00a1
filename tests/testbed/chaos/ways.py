"""Decides by brute force whether a request has a way. It shares no code with the controller."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise, product

import networkx as nx


@dataclass
class Faults:
    """What the test has done to the network. A link is the set of its two ends."""

    links: set = field(default_factory=set)
    stopped_switches: set = field(default_factory=set)
    disconnected_switches: set = field(default_factory=set)
    hosts: set = field(default_factory=set)
    functions: set = field(default_factory=set)
    drained: set = field(default_factory=set)
    is_agent_stopped: bool = False

    def breaks(self, ends):
        return frozenset(ends) in self.links or not self.stopped_switches.isdisjoint(ends)


class Network:
    """`scenario` and `requests` are as the REST API gives them."""

    def __init__(self, scenario, faults, requests):
        self.faults, self.requests = faults, requests
        self.links = {frozenset(link["ends"]): link for link in scenario["links"]}
        self.datacenters = {each["name"]: each for each in scenario["datacenters"]}
        self.functions = {each["name"]: each for each in scenario["functions"]}
        self.switch_of = {each["name"]: each["switch"] for each in scenario.get("hosts", ())}
        self.graph = nx.Graph(tuple(ends) for ends in self.links if not faults.breaks(ends))
        self.graph.add_nodes_from(switch["name"] for switch in scenario["switches"])
        self.graph.remove_nodes_from(faults.stopped_switches | faults.disconnected_switches)
        self.load = Counter()
        for request in requests:
            if request["state"] == "active":
                self.load.update(self._load(request, self.switches_on(request)))

    def switches_on(self, request):
        return [name for name in request["path"] if name not in self.datacenters]

    def fits(self, request, walk, others):
        """Whether a walk over switches keeps the request's delay bound and the capacities."""
        own = self._load(request, walk)
        links = {arc: self.links[frozenset(arc)] for arc in own}
        delay = sum(links[arc].get("delay", 0) for arc in pairwise(walk) if arc in own)
        return delay <= (request.get("max_delay") or delay) and all(
            others[arc] + own[arc] <= link.get("capacity", float("inf"))
            for arc, link in links.items()
        )

    def keeps_its_limits(self, request):
        walk = self.switches_on(request)
        return self.fits(request, walk, self.load - self._load(request, walk))

    def find_way(self, request):
        """For an interrupted request: data centres and a walk that leave the others as they are."""
        ends = request["source"], request["destination"]
        if not self.faults.hosts.isdisjoint(ends):
            return None
        first, last = (self.switch_of.get(end, end) for end in ends)
        for places in product(*map(self._choices, request["placements"])):
            stops = [first, *(self.datacenters[place]["switch"] for place in places), last]
            if all(stop in self.graph for stop in stops) and self._has_room(request, places):
                for segments in product(*(self._paths(*pair) for pair in pairwise(stops))):
                    walk = [switch for segment in segments for switch in segment]
                    if self.fits(request, walk, self.load):
                        return places, walk
        return None

    def _choices(self, placement):
        function, own = placement["function"], placement["datacenter"]
        alive = [
            name
            for name, datacenter in self.datacenters.items()
            if function in datacenter["functions"]
            and (name, function) not in self.faults.functions
            and datacenter["switch"] not in self.faults.stopped_switches
        ]
        may_move = self.functions[function]["migratable"] or own not in alive
        may_move = may_move and not self.faults.is_agent_stopped
        return [
            name for name in alive if name == own or (may_move and name not in self.faults.drained)
        ]

    def _has_room(self, request, places):
        """Idle instances can be released, so only live ones count."""
        used = Counter()
        for each in self.requests:
            for position, placement in enumerate(each["placements"]):
                place = places[position] if each is request else placement["datacenter"]
                used[place] += self.functions[placement["function"]]["size"]
        return all(used[place] <= self.datacenters[place]["capacity"] for place in places)

    def _paths(self, start, end):
        return [[start]] if start == end else list(nx.all_simple_paths(self.graph, start, end))

    @staticmethod
    def _load(request, walk):
        arcs = Counter(arc for arc in pairwise(walk) if arc[0] != arc[1])
        return Counter({arc: count * request["bandwidth"] for arc, count in arcs.items()})
