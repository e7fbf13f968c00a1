"""The ledger: which instances exist, who holds them, what links carry, and the money so far."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from tollway.admission import profit
from tollway.admission.actions import Action, Create, Migrate, Release
from tollway.admission.batch import Batch
from tollway.admission.billing import Accounts, Billing, BillingColumn, settled
from tollway.admission.booking import INTERRUPTED, Booking
from tollway.admission.capacity import Capacity, occupied
from tollway.admission.requests import NONE, Requests
from tollway.admission.running import Running, route_column
from tollway.admission.settings import Settings
from tollway.errors import AnswerError, quoted
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import bandwidth_units

_NOTHING = Running.from_bookings([])


@dataclass(frozen=True, eq=False)
class Ledger:
    """Never changes: each operation returns a new ledger, or raises `AnswerError`."""

    network: Network
    """What can take new requests and new routes now."""
    slot: int
    profit: float
    live: Ints
    """`[function, datacenter]`: instances that serve a request."""
    idle: Ints
    arc_load: Ints
    """`[arc]`: bits a second. Kept only if some link has a capacity."""
    running: Running
    earned: float = 0.0
    """The sum of all requests' usage. Instances made ahead of demand belong to none."""
    accounts: Accounts = Accounts()  # noqa: RUF009

    @classmethod
    def opening(cls, network: Network) -> Self:
        idle, load = network.preinstalled, np.zeros_like(network.arc_capacity)
        return cls(network, 0, 0.0, np.zeros_like(idle), idle, load, _NOTHING)

    def holding(self, network: Network, idle: Ints, bookings: Sequence[Booking]) -> Self:
        """The same slot and money, with other instances and requests. Checks no limit."""
        running = Running.from_bookings(bookings)
        load = arc_load(network, running if network.limits_bandwidth else _NOTHING)
        ledger = replace(self, network=network, idle=idle, arc_load=load, running=running)
        return replace(ledger, live=ledger.count(running.requests.chain, running.datacenter))

    @cached_property
    def used(self) -> Ints:
        """`[datacenter]`, in the unit of `network.size`."""
        return occupied(self.network, self.live + self.idle)

    def capacity(self, may_overfill: bool = False) -> Capacity:
        """What is left, as a copy to plan in."""
        return Capacity.left(self.network, self.idle, self.used, self.arc_load, may_overfill)

    @property
    def free(self) -> Ints:
        return self.capacity().free

    @property
    def arc_free(self) -> Ints:
        return self.capacity().arc_free

    @cached_property
    def arc_reserved(self) -> Ints:
        """`arc_load`, also where no link has a capacity."""
        if self.network.limits_bandwidth:
            return self.arc_load
        network, running = self.network, self.running
        is_cheapest = np.equal(running.route, np.array(None))
        load, rest = arc_load(network, running[~is_cheapest]), running[is_cheapest]
        # The rest have one function, and share few paths between an end and a data centre.
        bits, count = bandwidth_units(rest.requests.bandwidth), len(network.capacity)
        for direction, ends in enumerate((rest.requests.source, rest.requests.destination)):
            pairs, pair_of = np.unique(ends * count + rest.datacenter[:, 0], return_inverse=True)
            totals = np.bincount(pair_of, bits).tolist()
            for pair, total in zip(pairs.tolist(), totals, strict=True):
                for arc in network.arcs((network.cheapest_segment(*divmod(pair, count)),)):
                    load[arc ^ direction] += round(total)
        return load

    def batch(self, requests: Requests, settings: Settings) -> Batch:
        """The requests at true costs, with what is left for them."""
        network, capacity = self.network, self.capacity()
        costs = network.processing_cost, network.instantiation_cost
        left = capacity.idle, capacity.free, capacity.arc_free
        return Batch(network, requests, *left, *costs, np.zeros(len(self.arc_load)), settings)

    def count(self, function: Ints, datacenter: Ints) -> Ints:
        """Tally pairs into a `[function, datacenter]` table, skipping data centres marked -1."""
        pools = (function * self.idle.shape[1] + datacenter)[datacenter != NONE]
        return np.bincount(pools, minlength=self.idle.size).reshape(self.idle.shape)

    def apply(self, action: Action) -> Self:
        """Do what a policy asks."""
        if isinstance(action, Migrate):
            return self.migrate(action) if len(action.row) else self
        if not isinstance(action, Create | Release):
            raise AnswerError(f"{quoted(action)} is not a Create, a Release or a Migrate")
        if action.count.shape != self.idle.shape or action.count.dtype.kind != "i":
            raise AnswerError("a count is a [function, datacenter] table of whole numbers")
        if isinstance(action, Release):
            return self.release(action.count)
        return replace(self.create(action.count), earned=self.earned)

    def create(self, count: Ints) -> Self:
        if not count.any():
            return self
        network = self.network
        self._require(count >= 0, "a negative number of instances is created")
        self._require_offered(count)
        self.capacity().require_room(count)
        cost = float((count * network.instantiation_cost).sum())
        return replace(
            self,
            idle=self.idle + count,
            profit=self.profit - cost,
            earned=self.earned - cost,
            accounts=self.accounts.plus(instantiation_cost=cost),
        )

    def release(self, count: Ints) -> Self:
        self._require((count >= 0) & (count <= self.idle), "fewer are idle than are released")
        return replace(self, idle=self.idle - count)

    def arrivals(
        self, requests: Requests, datacenter: Ints, new: Bools, routes: Mapping[int, Route]
    ) -> Running:
        """Requests as they would run from this slot on, at true costs."""
        network, chain, column = self.network, requests.chain, BillingColumn
        billing = np.zeros((len(requests), len(Billing._fields)))
        billing[:, column.REVENUE] = revenue = profit.revenue(network, requests)
        billing[:, column.REVENUE_PER_SLOT] = revenue / requests.duration
        billing[:, column.PROCESSING_PER_SLOT] = self._processing(chain, datacenter)
        billing[:, column.INSTANTIATION_COST] = self._instantiation(chain, datacenter, new)
        billing[:, column.SINCE] = self.slot
        return Running(
            requests,
            datacenter,
            self.slot + requests.duration,
            profit.cost_per_slot(network, requests, datacenter, routes),
            route_column(len(requests), routes),
            np.empty(len(requests), object),
            billing,
        )

    def start(self, arrivals: Running, new: Bools) -> Self:
        """Take on requests, and book their whole duration."""
        chain, datacenter = arrivals.requests.chain, arrivals.datacenter
        taken = self.count(chain, datacenter)
        self._require_offered(taken)
        ledger = self.create(self.count(chain[new], datacenter[new]))._occupy(taken)
        return ledger._rebook(_NOTHING, arrivals, self.running + arrivals)

    def advance(self, slots: int) -> Self:
        """Let slots pass, none of them beyond a running request's end."""
        served = self.running.profit_per_slot[~self.running.interrupted]
        earned = self.earned + slots * float(served.sum())
        return replace(self, slot=self.slot + slots, earned=earned)

    def stop(self, ending: Bools) -> Self:
        """End requests. Their instances become idle, and their profit stands."""
        ended = self.running[ending]
        return replace(
            self._occupy(-self.count(ended.requests.chain, ended.datacenter)),
            arc_load=self._load_after(ended, _NOTHING),
            running=self.running[~ending],
        )

    def migrate(self, moves: Migrate) -> Self:
        """A policy's moves: one function of each request, and only a migratable one."""
        network, running = self.network, self.running
        function = running.requests.chain[moves.row, moves.position]
        origin = running.datacenter[moves.row, moves.position]
        if len(np.unique(moves.row % len(running))) != len(moves.row):
            raise AnswerError("a request migrates twice in one action")
        if ((function == NONE) | (moves.datacenter < 0) | (origin == moves.datacenter)).any():
            raise AnswerError("a migration names no function, or no other data centre")
        arriving = self.count(function, moves.datacenter)
        self._require(network.migratable[:, None] | (arriving == 0), "it is not migratable")
        if not np.isfinite(network.intact.transfer_cost[origin, moves.datacenter]).all():
            raise AnswerError("a migration goes to a data centre that cannot be reached")
        if running.interrupted[moves.row].any() or not all(moves.routes.values()):
            raise AnswerError("a migration moves an interrupted request, or gives an empty route")
        places = np.arange(len(moves.row)), moves.position
        datacenter = running.datacenter[moves.row]
        new = np.zeros(datacenter.shape, np.bool_)
        datacenter[places], new[places] = moves.datacenter, moves.new
        return self.relocate(moves.row, datacenter, new, moves.routes)

    def relocate(
        self, rows: Ints, datacenter: Ints, new: Bools, routes: Mapping[int, Route]
    ) -> Self:
        """Give requests other data centres and routes, and book the change for the slots left.

        `datacenter` and `new` are `[index into rows, position]`, and `routes` is by that index.
        Every target instance is taken before any old one is given up.
        """
        network, before = self.network, self.running[rows]
        chain, origin, column = before.requests.chain, before.datacenter, BillingColumn
        moved = datacenter != origin
        arriving = self.count(chain[moved], datacenter[moved])
        self._require_offered(arriving)
        ledger = self.create(self.count(chain[new], datacenter[new]))._occupy(arriving)
        ledger = ledger._occupy(-self.count(chain[moved], origin[moved]))

        # An instance that an edit has removed, or has parted from the rest, sends no state.
        distance = network.intact.transfer_cost[origin, datacenter]
        distance = np.where(moved & (origin != NONE) & np.isfinite(distance), distance, 0.0)
        price, distance = network.scenario.prices.migration, distance.sum(axis=1)
        migration_cost = price * float(before.requests.bandwidth @ distance)

        billing = settled(before.billing, self.slot, before.cost_per_slot, before.interrupted)
        billing[:, column.PROCESSING_PER_SLOT] = self._processing(chain, datacenter)
        billing[:, column.INSTANTIATION_COST] += self._instantiation(chain, datacenter, new)
        billing[:, column.MIGRATION_COST] += price * before.requests.bandwidth * distance
        routes = self._checked_routes(before.requests, datacenter, routes)
        running = self.running.updated(
            rows,
            datacenter=datacenter,
            route=route_column(len(rows), routes),
            cost_per_slot=profit.cost_per_slot(network.intact, before.requests, datacenter, routes),
            cause=None,
            billing=billing,
        )
        ledger = replace(
            ledger,
            profit=ledger.profit - migration_cost,
            earned=ledger.earned - migration_cost,
            accounts=ledger.accounts.plus(migration_cost=migration_cost),
        )
        return ledger._rebook(before, running[rows], running)

    def interrupt(self, causes: Mapping[int, str]) -> Self:
        """Take the routes from requests, by row. They keep their instances and booked costs."""
        rows = np.fromiter(causes, np.int64)
        before = self.running[rows]
        running = self.running.updated(
            rows,
            route=route_column(len(rows), dict.fromkeys(range(len(rows)), INTERRUPTED)),
            cause=np.fromiter(causes.values(), object),
            billing=settled(before.billing, self.slot, before.cost_per_slot, before.interrupted),
        )
        return replace(self, arc_load=self._load_after(before, _NOTHING), running=running)

    def amend(self, row: int, booking: Booking) -> Self:
        """Replace a request by itself with other terms, and book the difference."""
        order, last = np.arange(len(self.running)), len(self.running)
        order[row] = last
        running = (self.running + Running.from_bookings([booking]))[order]
        return self._rebook(self.running[np.array([row])], running[np.array([row])], running)

    def _rebook(self, before: Running, after: Running, running: Running) -> Self:
        """Book what `after` pays and costs from this slot on, in place of `before`."""
        revenue, processing, bandwidth = self._outstanding(after) - self._outstanding(before)
        if not np.isfinite(bandwidth):
            raise AnswerError("a request is sent to a data centre that it cannot reach")
        return replace(
            self,
            profit=self.profit + float(revenue - processing - bandwidth),
            accounts=self.accounts.plus(
                revenue=revenue, processing_cost=processing, bandwidth_cost=bandwidth
            ),
            arc_load=self._load_after(before, after),
            running=running,
        )

    def _outstanding(self, running: Running) -> Floats:
        """The whole revenue, and the costs of processing and bandwidth for the slots left."""
        if not len(running):
            return np.zeros(3)
        slots, billing = (running.end - self.slot).astype(np.float64), running.billing
        processing = billing[:, BillingColumn.PROCESSING_PER_SLOT]
        costs = (slots * processing).sum(), (slots * (running.cost_per_slot - processing)).sum()
        return np.array([billing[:, BillingColumn.REVENUE].sum(), *costs])

    def _checked_routes(
        self, requests: Requests, datacenter: Ints, given: Mapping[int, Route]
    ) -> dict[int, Route]:
        """The given routes, and cheapest ones wherever a limit or a failure needs them written."""
        network, routes = self.network, {}
        is_needed = np.isfinite(requests.max_delay) | (datacenter[:, 1:] != NONE).any(axis=1)
        is_needed |= network.limits_bandwidth or network is not network.intact
        is_needed[list(given)] = True
        homes = network.datacenter_switch.tolist()
        for index in np.flatnonzero(is_needed).tolist():
            source, destination = requests.source.item(index), requests.destination.item(index)
            places = [place for place in datacenter[index].tolist() if place != NONE]
            route = given.get(index) or network.cheapest_route(source, places, destination)
            routes[index] = route = tuple(map(tuple, route))
            stops = [source, *(homes[place] for place in places), destination]
            if fault := network.route_fault(route, stops, requests.max_delay.item(index)):
                raise AnswerError(f"the route of {quoted(requests.id[index])} {fault}")
        return routes

    def _processing(self, chain: Ints, datacenter: Ints) -> Floats:
        return profit.sum_over_chain(self.network.intact.processing_cost, chain, datacenter)

    def _instantiation(self, chain: Ints, datacenter: Ints, new: Bools) -> Floats:
        created = np.where(new, datacenter, NONE)
        return profit.sum_over_chain(self.network.instantiation_cost, chain, created)

    def _occupy(self, count: Ints) -> Self:
        self._require(count <= self.idle, "more instances are taken than are idle")
        return replace(self, live=self.live + count, idle=self.idle - count)

    def _load_after(self, leaving: Running, arriving: Running) -> Ints:
        network = self.network
        if not network.limits_bandwidth:
            return self.arc_load
        added = arc_load(network, arriving) - arc_load(network, leaving)
        self.capacity().require_bandwidth(added)
        return self.arc_load + added

    def _require_offered(self, count: Ints) -> None:
        is_offered = np.isfinite(self.network.processing_cost)
        self._require(is_offered | (count == 0), "it cannot run there")

    def _require(self, holds: Bools, otherwise: str) -> None:
        if not holds.all():
            function, datacenter = np.argwhere(~holds)[0]
            function = self.network.function_names[function]
            datacenter = self.network.datacenter_names[datacenter]
            raise AnswerError(f"{quoted(function)} in {quoted(datacenter)}: {otherwise}")


def arc_load(network: Network, running: Running) -> Ints:
    """Bits a second on each arc, from requests whose routes are spelled out."""
    load = np.zeros(len(network.arc_capacity), np.int64)
    if not len(running):
        return load
    crossings = [network.arcs(route) for route in running.route.tolist()]
    lengths = np.array([len(arcs) for arcs in crossings], np.int64)
    arcs = np.array([arc for arcs in crossings for arc in arcs], np.int64)
    np.add.at(load, arcs, np.repeat(bandwidth_units(running.requests.bandwidth), lengths))
    return load
