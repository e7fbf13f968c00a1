"""A scenario as arrays, with cheapest paths."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.cheapest_paths import CheapestPaths
from tollway.topology.scenario import Scenario
from tollway.topology.units import (
    UNLIMITED,
    bandwidth_units,
    exceeds_delay,
    link_capacity_units,
    size_units,
)

Segment = tuple[int, ...]
"""The switches from one stop of a route to the next, both ends included."""

Route = tuple[Segment, ...]
"""One segment more than the request has functions: source, each function, destination."""

Ends = tuple[int | str, int | str]
"""A request's two hosts: each a name, or the position of a switch for its only host."""


class Network:
    """Switches, functions, data centres and links are numbered in the scenario's order.

    Link `e` has two arcs: `2e` from its first end to its second, and `2e + 1` back. Tables of
    functions and data centres are indexed `[function, datacenter]`. Sizes and capacities are
    whole multiples of `size_unit` GHz. The links in `down` carry nothing.

    A channel is one direction of anything that carries bandwidth. The arcs come first. Access
    channels follow, two for each data centre with a `link_capacity` and each host with a
    `capacity`: towards its switch, and back. So `channel ^ 1` is always the other direction.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.intact = self
        """The same network with nothing failed or drained, by which costs are booked."""
        self.down: frozenset[int] = frozenset()
        self.switch_names = [switch.name for switch in scenario.switches]
        self.function_names = [function.name for function in scenario.functions]
        self.datacenter_names = [datacenter.name for datacenter in scenario.datacenters]
        self.switch_index = {name: index for index, name in enumerate(self.switch_names)}
        self.function_index = {name: index for index, name in enumerate(self.function_names)}
        self.datacenter_index = {name: index for index, name in enumerate(self.datacenter_names)}
        self._tabulate_datacenters()
        self._tabulate_sharing()
        self._tabulate_resources()
        self._tabulate_links()
        self._tabulate_channels()
        self._find_paths()

    def without(self, down: frozenset[int], closed: Bools) -> "Network":
        """The network with links `down`, and no function where `closed[function, datacenter]`."""
        if not down and not closed.any():
            return self.intact
        network = copy(self.intact)
        network.processing_cost = np.where(closed, np.inf, network.processing_cost)
        if down:
            network.down, network.arc_up = down, network.arc_up.copy()
            network.arc_up.reshape(-1, 2)[sorted(down)] = False
            network._find_paths()
        return network

    def _find_paths(self) -> None:
        vars(self).pop("transfer_cost", None)
        self._known_segments: dict[tuple[int, int], Segment] = {}
        self._paths = CheapestPaths(
            partial(self.distances, self.arc_cost),
            len(self.switch_names),
            self.datacenter_switch,
            self.datacenter_link_cost,
        )

    @property
    def access_cost(self) -> Floats:
        """`[switch, datacenter]`: the cheapest path's cost, with the data centre's own link."""
        return self._paths.costs()

    def access_cost_from(self, *switches: Ints) -> Floats:
        """`access_cost`, of which only the rows of these switches may be read."""
        return self._paths.costs_from(*switches)

    def _tabulate_datacenters(self) -> None:
        functions, datacenters = self.scenario.functions, self.scenario.datacenters
        sizes = [function.size for function in functions]
        self.size_ghz: Floats = np.array(sizes)
        self.size, self.capacity, self.size_unit = size_units(
            sizes, [datacenter.capacity for datacenter in datacenters]
        )
        self.migratable: Bools = np.array([function.can_migrate for function in functions])
        self.datacenter_switch: Ints = np.array(
            [self.switch_index[datacenter.switch] for datacenter in datacenters]
        )
        self.datacenter_link_cost: Floats = np.array(
            [datacenter.link_cost for datacenter in datacenters]
        )
        offers = [
            datacenter.functions.get(name)
            for name in self.function_names
            for datacenter in datacenters
        ]
        shape = len(functions), len(datacenters)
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
        self.idle_cost: Floats = np.array(
            [(offer and offer.idle_cost) or 0.0 for offer in offers]
        ).reshape(shape)
        self.has_idle_costs = bool(self.idle_cost.any())

    def _tabulate_sharing(self) -> None:
        functions = self.scenario.functions
        self.function_delay: Floats = np.array([each.delay or 0.0 for each in functions])
        self.has_delays = any(each.delay is not None for each in functions) or any(
            each.delay is not None for each in self.scenario.links
        )
        self.throughput: Floats = np.array([each.throughput or np.inf for each in functions])
        self.is_shared: Bools = np.isfinite(self.throughput)
        self.shares_instances = bool(self.is_shared.any())
        self.instance_load: Ints = np.where(self.is_shared, link_capacity_units(self.throughput), 1)
        """`[function]`: what one instance serves: bits a second if shared, else one request."""

    def _tabulate_resources(self) -> None:
        functions, datacenters = self.scenario.functions, self.scenario.datacenters
        needed = {name for each in functions for name, n in (each.resources or {}).items() if n}
        stated = dict.fromkeys(name for each in datacenters for name in each.resources or ())
        self.resource_names = [name for name in stated if name in needed]
        """Those besides GHz that a function needs and a data centre limits."""
        amounts, rows = [self.size_ghz.tolist()], [(self.size, self.capacity, self.size_unit)]
        for name in self.resource_names:
            amounts.append([(each.resources or {}).get(name, 0.0) for each in functions])
            limits = [(each.resources or {}).get(name, np.inf) for each in datacenters]
            rows.append(size_units(amounts[-1], limits))
        footprint, room, unit = map(np.array, zip(*rows, strict=True))
        self.footprint: Ints = footprint
        """`[dimension, function]`: what one instance takes: `size`, then each resource."""
        self.room: Ints = room
        """`[dimension, datacenter]`: `capacity`, then each resource, which may be `UNLIMITED`."""
        self.room_unit: Floats = unit
        self.stated_footprint: Floats = np.array(amounts)
        """`footprint` in the scenario's units."""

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
        self.arc_up: Bools = np.ones(len(ends), np.bool_)

    def _tabulate_channels(self) -> None:
        scenario, first = self.scenario, len(self.arc_tail)
        datacenters = [each for each in scenario.datacenters if each.link_capacity is not None]
        hosts = [each for each in scenario.hosts or () if each.capacity is not None]
        self.access_links = [(each.name, each.switch) for each in datacenters]
        """The two ends of each pair of access channels."""
        self.access_links += [(each.name, each.switch) for each in hosts]
        limits = [each.link_capacity for each in datacenters] + [each.capacity for each in hosts]
        self.access_capacity: Ints = link_capacity_units(np.repeat(np.array(limits, float), 2))
        self.channel_capacity: Ints = np.concatenate([self.arc_capacity, self.access_capacity])
        self.limits_bandwidth = bool((self.channel_capacity < UNLIMITED).any())
        self.datacenter_channel: Ints = np.full(len(scenario.datacenters), -1)
        """`[datacenter]`: the first of its two channels, or -1 if its link has no capacity."""
        for number, each in enumerate(datacenters):
            self.datacenter_channel[self.datacenter_index[each.name]] = first + 2 * number
        by_host = {each.name: first + 2 * n for n, each in enumerate(hosts, len(datacenters))}
        self.host_channel: dict[int | str, int] = {}
        """By each of `Ends`: the channel on which it sends, if its port has a capacity."""
        for end, host in scenario.ends().items() if hosts else ():
            if host in by_host:
                self.host_channel[end] = by_host[host]
                self.host_channel[self.switch_index.get(end, end)] = by_host[host]

    def channel_ends(self, channel: int) -> tuple[str, str]:
        """The names of what sends on it and of what receives."""
        links, link = self.scenario.links, channel // 2
        one, other = links[link].ends if link < len(links) else self.access_links[link - len(links)]
        return (other, one) if channel % 2 else (one, other)

    def dimension_name(self, dimension: int) -> str:
        """What follows an amount in a sentence."""
        name = self.resource_names[dimension - 1] if dimension else None
        return {None: "GHz", "memory": "GB of memory"}.get(name, f"units of {name}")

    def shares(self, chain: Ints, bandwidth: Floats) -> Floats:
        """`[request, position]`: how many instances each function takes; 0 past a chain's end."""
        shared = bandwidth[:, None] / self.throughput[chain]
        return np.where(chain < 0, 0.0, np.where(self.is_shared[chain], shared, 1.0))

    def loads(self, chain: Ints, bandwidth: Floats) -> Ints:
        """`shares` as whole numbers, in the unit of `instance_load`."""
        bits = bandwidth_units(bandwidth)[:, None]
        return np.where(chain < 0, 0, np.where(self.is_shared[chain], bits, 1))

    def chain_delay(self, chain: Ints) -> Floats:
        """`[request]`: the milliseconds that the functions take, wherever they run."""
        delay: Floats = (self.function_delay[chain] * (chain >= 0)).sum(axis=1)
        return delay

    def delay(self, route: Route, functions: Sequence[int]) -> float:
        """Milliseconds from the source to the destination."""
        on_links = self.arc_delay[self.arcs(route)].sum()
        return float(on_links) + sum(map(self.function_delay.item, functions))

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

    def cheapest_segment(self, switch: int, datacenter: int) -> Segment:
        """The cheapest path from `switch` to the switch of `datacenter`, which it must reach."""
        segment = self._known_segments.get((switch, datacenter))
        if segment is None:
            segment = _follow(switch, self._paths.towards(datacenter))
            self._known_segments[switch, datacenter] = segment
        return segment

    def direct_cost(self, source: Ints, destination: Ints) -> Floats:
        """For each pair of switches, the cost of the cheapest path between them."""
        origins, row = np.unique(source, return_inverse=True)
        costs: Floats = self.distances(self.arc_cost, origins)[0][row, destination]
        return costs

    def cheapest_route(self, source: int, datacenters: Sequence[int], destination: int) -> Route:
        """Without data centres, it ends at the source if no path leads to the destination."""
        if not len(datacenters):
            return (_follow(source, self.distances(self.arc_cost, np.array([destination]))[1][0]),)
        segments = []
        for datacenter in datacenters:
            segments.append(self.cheapest_segment(source, datacenter))
            source = segments[-1][-1]
        return (*segments, self.cheapest_segment(destination, datacenters[-1])[::-1])

    def arcs(self, route: Route) -> list[int]:
        """Every crossing of a link, in order. An arc crossed twice is listed twice."""
        return [self.arc_index[pair] for segment in route for pair in pairwise(segment)]

    def channels(self, route: Route, datacenters: Sequence[int], ends: Ends | None) -> list[int]:
        """Every crossing of a channel by forward packets. Replies cross each the other way."""
        channels = self.arcs(route)
        if not self.access_links or not route:
            return channels
        for before, datacenter in pairwise([-1, *datacenters]):
            if datacenter not in (before, -1) and (own := self.datacenter_channel[datacenter]) >= 0:
                channels += int(own), int(own) + 1
        hosts = enumerate(map(self.host_channel.get, ends or ()))
        return channels + [own + receives for receives, own in hosts if own is not None]

    def route_fault(
        self, route: Route, stops: Sequence[int], max_delay: float, functions: Sequence[int] = ()
    ) -> str | None:
        """What keeps `route` from being a way through `functions` at the switches `stops`."""
        if [(*segment[:1], *segment[-1:]) for segment in route] != list(pairwise(stops)):
            return "does not join its stops in order"
        arcs = [self.arc_index.get(hop, -1) for segment in route for hop in pairwise(segment)]
        if any(arc < 0 or arc // 2 in self.down for arc in arcs):
            return "crosses a link that is missing or down"
        if max_delay < np.inf and exceeds_delay(self.delay(route, functions), max_delay):
            return "exceeds its max_delay"
        return None

    def route_cost(self, route: Route, datacenters: Sequence[int]) -> float:
        """The cost of one Mbps for one slot. Neighbours in one data centre share a visit."""
        visits = [
            datacenter
            for before, datacenter in pairwise([-1, *datacenters])
            if datacenter != before
        ]
        own_links = 2 * self.datacenter_link_cost[visits].sum()
        return float(self.arc_cost[self.arcs(route)].sum() + own_links)

    def path_names(self, route: Route, datacenters: Sequence[int]) -> list[str]:
        """The route as users see it: switches, with each visit to a data centre in between."""
        names = [self.switch_names[switch] for switch in route[0]]
        for position, datacenter in enumerate(datacenters):
            segment = route[position + 1]
            if position and datacenter == datacenters[position - 1]:
                segment = segment[1:]
            else:
                names.append(self.datacenter_names[datacenter])
            names += [self.switch_names[switch] for switch in segment]
        return names


def _follow(switch: int, towards: Ints) -> Segment:
    hops = [switch]
    while (hop := towards.item(hops[-1])) >= 0:
        hops.append(hop)
    return tuple(hops)


class Renumbering(NamedTuple):
    """For each position before an edit of the scenario, the position after it, or -1 if gone."""

    network: Network
    """The edited one."""
    switches: Ints
    functions: Ints
    datacenters: Ints
    arcs: Ints

    @classmethod
    def between(cls, old: Network, new: Network) -> Self:
        def by_name(names: list[str], index: dict[str, int]) -> Ints:
            return np.array([index.get(name, -1) for name in names], np.int64)

        switches = by_name(old.switch_names, new.switch_index)
        ends = zip(switches[old.arc_tail].tolist(), switches[old.arc_head].tolist(), strict=True)
        return cls(
            new,
            switches,
            by_name(old.function_names, new.function_index),
            by_name(old.datacenter_names, new.datacenter_index),
            np.array([new.arc_index.get(pair, -1) for pair in ends], np.int64),
        )

    @property
    def is_identity(self) -> bool:
        """Whether nothing was added, removed or reordered."""
        new = self.network
        sizes = len(new.switch_names), *new.preinstalled.shape, len(new.arc_tail)
        return all(
            np.array_equal(positions, np.arange(size))
            for positions, size in zip(self[1:], sizes, strict=True)
        )

    def instance_table(self, old: Ints) -> Ints:
        """A `[function, datacenter]` table in the new order, with zeros for what is new."""
        table = np.zeros_like(self.network.preinstalled)
        rows, columns = self.functions >= 0, self.datacenters >= 0
        table[np.ix_(self.functions[rows], self.datacenters[columns])] = old[np.ix_(rows, columns)]
        return table
