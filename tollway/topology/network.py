"""A scenario as arrays, with cheapest paths."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.scenario import Scenario
from tollway.topology.units import UNLIMITED, link_capacity_units, size_units

Segment = tuple[int, ...]
"""The switches from one stop of a route to the next, both ends included."""

Route = tuple[Segment, ...]
"""One segment more than the request has functions: source, each function, destination."""


class Network:
    """Switches, functions, data centres and links are numbered in the scenario's order.

    Link `e` has two arcs: `2e` from its first end to its second, and `2e + 1` back. Tables of
    functions and data centres are indexed `[function, datacenter]`. Sizes and capacities are
    whole multiples of `size_unit` GHz. The links in `down` carry nothing.
    """

    def __init__(self, scenario: Scenario, down: frozenset[int] = frozenset()) -> None:
        self.scenario = scenario
        self.down = down
        self.switch_names = [switch.name for switch in scenario.switches]
        self.function_names = [function.name for function in scenario.functions]
        self.datacenter_names = [site.name for site in scenario.datacenters]
        self.switch_index = {name: index for index, name in enumerate(self.switch_names)}
        self.function_index = {name: index for index, name in enumerate(self.function_names)}
        self.datacenter_index = {name: index for index, name in enumerate(self.datacenter_names)}
        self._tabulate_datacenters()
        self._tabulate_links()

        costs, self._towards = self.distances(self.arc_cost, self.datacenter_switch)
        self.access_cost: Floats = np.ascontiguousarray(costs.T) + self.datacenter_link_cost
        """`[switch, datacenter]`: the cheapest path's cost, with the data centre's own link."""

    def _tabulate_datacenters(self) -> None:
        functions, sites = self.scenario.functions, self.scenario.datacenters
        sizes = [function.size for function in functions]
        self.size_ghz: Floats = np.array(sizes)
        self.size, self.capacity, self.size_unit = size_units(
            sizes, [site.capacity for site in sites]
        )
        self.migratable: Bools = np.array([function.can_migrate for function in functions])
        self.datacenter_switch: Ints = np.array([self.switch_index[site.switch] for site in sites])
        self.datacenter_link_cost: Floats = np.array([site.link_cost for site in sites])
        offers = [site.functions.get(name) for name in self.function_names for site in sites]
        shape = len(functions), len(sites)
        self.processing_cost: Floats = np.array(
            [offer.processing_cost if offer else np.inf for offer in offers]
        ).reshape(shape)
        """Infinite where the function cannot run."""
        self.instantiation_cost: Floats = np.array(
            [offer.instantiation_cost if offer else 0.0 for offer in offers]
        ).reshape(shape)
        self.preinstalled: Ints = np.array(
            [offer.preinstalled if offer else 0 for offer in offers]
        ).reshape(shape)

    def _tabulate_links(self) -> None:
        links = self.scenario.links
        ends = [self.switch_index[end] for link in links for end in link.ends]
        self.arc_tail: Ints = np.array(ends, np.int64)
        self.arc_head: Ints = self.arc_tail.reshape(-1, 2)[:, ::-1].ravel()
        self.arc_cost: Floats = np.repeat([link.cost for link in links], 2)
        self.arc_delay: Floats = np.repeat([link.delay or 0.0 for link in links], 2)
        capacities = [np.inf if link.capacity is None else link.capacity for link in links]
        self.arc_capacity: Ints = link_capacity_units(np.repeat(capacities, 2))
        """Bits a second."""
        self.limits_bandwidth = bool((self.arc_capacity < UNLIMITED).any())
        self.arc_up: Bools = np.ones(len(ends), np.bool_)
        self.arc_up.reshape(-1, 2)[sorted(self.down)] = False

    def distances(self, arc_weight: Floats, origins: Ints) -> tuple[Floats, Ints]:
        """`[origin, switch]`: the least weight over arcs that are up, and the next hop back."""
        # Slow to load, and many programs want only this module's types.
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        arcs = np.flatnonzero(self.arc_up)
        arcs = arcs[np.argsort(self.arc_tail[arcs], kind="stable")]
        count = len(self.switch_names)
        starts = np.searchsorted(self.arc_tail[arcs], np.arange(count + 1))
        heads = self.arc_head[arcs].astype(np.int32)
        graph = csr_array((arc_weight[arcs], heads, starts.astype(np.int32)), shape=(count, count))
        weights, towards = dijkstra(graph, indices=origins, return_predecessors=True)
        return weights, towards

    @cached_property
    def transfer_cost(self) -> Floats:
        """`[datacenter, datacenter]`: the cheapest path's cost; zero within one data centre."""
        costs = self.access_cost[self.datacenter_switch] + self.datacenter_link_cost[:, None]
        np.fill_diagonal(costs, 0.0)
        return costs

    @cached_property
    def arc_index(self) -> dict[tuple[int, int], int]:
        pairs = zip(self.arc_tail.tolist(), self.arc_head.tolist(), strict=True)
        return {pair: arc for arc, pair in enumerate(pairs)}

    @cached_property
    def _known_segments(self) -> dict[tuple[int, int], Segment]:
        return {}

    def cheapest_segment(self, switch: int, datacenter: int) -> Segment:
        """The cheapest path from `switch` to the switch of `datacenter`, which it must reach."""
        segment = self._known_segments.get((switch, datacenter))
        if segment is None:
            hops = [switch]
            while (hop := self._towards.item(datacenter, hops[-1])) >= 0:
                hops.append(hop)
            segment = self._known_segments[switch, datacenter] = tuple(hops)
        return segment

    def cheapest_route(self, source: int, datacenters: Sequence[int], destination: int) -> Route:
        segments = []
        for datacenter in datacenters:
            segments.append(self.cheapest_segment(source, datacenter))
            source = segments[-1][-1]
        return (*segments, self.cheapest_segment(destination, datacenters[-1])[::-1])

    def arcs(self, route: Route) -> list[int]:
        """Every crossing of a link, in order. An arc crossed twice is listed twice."""
        return [self.arc_index[pair] for segment in route for pair in pairwise(segment)]

    def route_cost(self, route: Route, datacenters: Sequence[int]) -> float:
        """The cost of one Mbps for one slot. Neighbours in one data centre share a visit."""
        visits = [site for before, site in pairwise([-1, *datacenters]) if site != before]
        own_links = 2 * self.datacenter_link_cost[visits].sum()
        return float(self.arc_cost[self.arcs(route)].sum() + own_links)

    def path_names(self, route: Route, datacenters: Sequence[int]) -> list[str]:
        """The route as users see it: switches, with each visit to a data centre in between."""
        names = [self.switch_names[switch] for switch in route[0]]
        for position, site in enumerate(datacenters):
            segment = route[position + 1]
            if position and site == datacenters[position - 1]:
                segment = segment[1:]
            else:
                names.append(self.datacenter_names[site])
            names += [self.switch_names[switch] for switch in segment]
        return names
