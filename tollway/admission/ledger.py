"""The books: which instances exist, who holds them, what links carry, and the profit so far."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tollway.admission import profit
from tollway.admission.actions import Migrate
from tollway.admission.batch import Batch
from tollway.admission.requests import NONE, Requests
from tollway.admission.running import Running, route_column
from tollway.admission.settings import Settings
from tollway.errors import AnswerError, quoted
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import bandwidth_units, exceeds_delay

_NOTHING = Running.from_flows([])


@dataclass(frozen=True, eq=False)
class Ledger:
    """Never changes: each operation returns a new ledger, or raises `AnswerError`."""

    network: Network
    slot: int
    profit: float
    live: Ints
    """`[function, datacenter]`: instances that serve a request."""
    idle: Ints
    arc_load: Ints
    """`[arc]`: bits a second. Kept only if some link has a capacity."""
    running: Running

    @classmethod
    def opening(cls, network: Network) -> Self:
        idle, load = network.preinstalled, np.zeros_like(network.arc_capacity)
        return cls(network, 0, 0.0, np.zeros_like(idle), idle, load, _NOTHING)

    @cached_property
    def used(self) -> Ints:
        """`[datacenter]`, in the unit of `network.size`."""
        used: Ints = self.network.size @ (self.live + self.idle)
        return used

    @property
    def free(self) -> Ints:
        free: Ints = np.maximum(self.network.capacity - self.used, 0)
        return free

    @property
    def arc_free(self) -> Ints:
        return self.network.arc_capacity - self.arc_load

    def batch(self, requests: Requests, settings: Settings) -> Batch:
        """The requests at true costs, with what is left for them."""
        network = self.network
        costs = network.processing_cost, network.instantiation_cost
        left = self.idle, self.free, self.arc_free
        return Batch(network, requests, *left, *costs, np.zeros(len(self.arc_load)), settings)

    def count(self, function: Ints, datacenter: Ints) -> Ints:
        """Tally pairs into a `[function, datacenter]` table, skipping data centres marked -1."""
        pools = (function * self.idle.shape[1] + datacenter)[datacenter != NONE]
        return np.bincount(pools, minlength=self.idle.size).reshape(self.idle.shape)

    def create(self, count: Ints) -> Self:
        network = self.network
        self._require(count >= 0, "a negative number of instances is created")
        self._require(np.isfinite(network.processing_cost) | (count == 0), "it cannot run there")
        needed = network.size.astype(np.float64) @ count  # floats cannot wrap around
        if (over := needed > self.free).any():
            site = int(over.argmax())
            raise AnswerError(
                f"new instances in {quoted(network.datacenter_names[site])} need "
                f"{needed[site] * network.size_unit:.12g} GHz, "
                f"and {self.free[site] * network.size_unit:.12g} GHz are free"
            )
        cost = float((count * network.instantiation_cost).sum())
        return replace(self, idle=self.idle + count, profit=self.profit - cost)

    def release(self, count: Ints) -> Self:
        self._require((count >= 0) & (count <= self.idle), "fewer are idle than are released")
        return replace(self, idle=self.idle - count)

    def start(self, arrivals: Running, new: Bools, earned: float) -> Self:
        """Take on requests that earn `earned` before the cost of their new instances."""
        chain, datacenter = arrivals.requests.chain, arrivals.datacenter
        ledger = self.create(self.count(chain[new], datacenter[new]))
        return replace(
            ledger._occupy(self.count(chain, datacenter)),
            profit=ledger.profit + earned,
            arc_load=self._load_after(_NOTHING, arrivals),
            running=self.running + arrivals,
        )

    def stop(self, ending: Bools) -> Self:
        """End requests. Their instances become idle, and their profit stands."""
        ended = self.running[ending]
        return replace(
            self._occupy(-self.count(ended.requests.chain, ended.datacenter)),
            arc_load=self._load_after(ended, _NOTHING),
            running=self.running[~ending],
        )

    def migrate(self, moves: Migrate, transfer_cost: Floats) -> Self:
        """Every target instance is taken before any old one is given up."""
        network, requests = self.network, self.running.requests
        function = requests.chain[moves.row, moves.position]
        origin = self.running.datacenter[moves.row, moves.position]
        if len(np.unique(moves.row % len(requests))) != len(moves.row):
            raise AnswerError("a request migrates twice in one action")
        if ((function == NONE) | (moves.datacenter < 0) | (origin == moves.datacenter)).any():
            raise AnswerError("a migration names no function, or no other data centre")
        arriving = self.count(function, moves.datacenter)
        self._require(network.migratable[:, None] | (arriving == 0), "it is not migratable")
        carried = float(requests.bandwidth[moves.row] @ transfer_cost[origin, moves.datacenter])
        if not np.isfinite(carried):
            raise AnswerError("a migration goes to a data centre that cannot be reached")
        ledger = self.create(self.count(function[moves.new], moves.datacenter[moves.new]))
        ledger = ledger._occupy(arriving)._occupy(-self.count(function, origin))
        datacenter = self.running.datacenter.copy()
        datacenter[moves.row, moves.position] = moves.datacenter
        ledger = replace(
            ledger,
            profit=ledger.profit - network.scenario.prices.migration * carried,
            running=replace(self.running, datacenter=datacenter),
        )
        return ledger.reroute(moves.row, moves.routes)

    def reroute(self, rows: Ints, routes: Mapping[int, Route]) -> Self:
        """Give requests new routes, by index into `rows`, and book the change for the slots left.

        An interrupted request keeps its booked cost until it has a route again.
        """
        network, before = self.network, self.running[rows]
        routes = dict(routes)
        after = replace(before, route=route_column(len(rows), routes))
        limited = np.isfinite(before.requests.max_delay) | network.limits_bandwidth
        pinned = zip(np.flatnonzero(limited).tolist(), after[limited].flows(network), strict=True)
        for index, flow in pinned:
            if flow.route:
                after.route[index] = routes[index] = flow.route
                delay = network.arc_delay[network.arcs(flow.route)].sum()
                if exceeds_delay(delay, flow.max_delay):
                    raise AnswerError(f"the route of {quoted(flow.id)} exceeds its max_delay")
        open_routes = {index: route for index, route in routes.items() if route}
        cost = profit.cost_per_slot(network, after.requests, after.datacenter, open_routes)
        cost = np.where(after.interrupted, before.cost_per_slot, cost)
        if not np.isfinite(cost).all():
            raise AnswerError("a request is sent to a data centre that it cannot reach")
        route, cost_per_slot = self.running.route.copy(), self.running.cost_per_slot.copy()
        route[rows], cost_per_slot[rows] = after.route, cost
        return replace(
            self,
            profit=self.profit + float((before.cost_per_slot - cost) @ (before.end - self.slot)),
            arc_load=self._load_after(before, after),
            running=replace(self.running, route=route, cost_per_slot=cost_per_slot),
        )

    def _occupy(self, count: Ints) -> Self:
        self._require(count <= self.idle, "more instances are taken than are idle")
        return replace(self, live=self.live + count, idle=self.idle - count)

    def _load_after(self, leaving: Running, arriving: Running) -> Ints:
        network = self.network
        if not network.limits_bandwidth:
            return self.arc_load
        load = self.arc_load - arc_load(network, leaving) + arc_load(network, arriving)
        if (over := load > network.arc_capacity).any():
            ends = network.scenario.links[int(over.argmax()) // 2].ends
            raise AnswerError(f"the link {quoted(ends[0])} – {quoted(ends[1])} is overloaded")
        return load

    def _require(self, holds: Bools, otherwise: str) -> None:
        if not holds.all():
            function, site = np.argwhere(~holds)[0]
            names = self.network.function_names[function], self.network.datacenter_names[site]
            raise AnswerError(f"{quoted(names[0])} in {quoted(names[1])}: {otherwise}")


def arc_load(network: Network, running: Running) -> Ints:
    """Bits a second on each arc, from requests whose routes are spelled out."""
    crossings = [network.arcs(route) for route in running.route.tolist()]
    lengths = np.array([len(arcs) for arcs in crossings], np.int64)
    load = np.zeros_like(network.arc_capacity)
    arcs = np.array([arc for arcs in crossings for arc in arcs], np.int64)
    np.add.at(load, arcs, np.repeat(bandwidth_units(running.requests.bandwidth), lengths))
    return load
