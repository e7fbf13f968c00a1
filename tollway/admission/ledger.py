"""The ledger: which instances exist, who holds them, what links carry, and the money so far."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from tollway.admission import profit
from tollway.admission.actions import Action, Create, Migrate, Release
from tollway.admission.batch import Batch, shared_in_order
from tollway.admission.billing import Accounts, Billing, BillingColumn
from tollway.admission.booking import INTERRUPTED, Booking
from tollway.admission.capacity import Capacity, Counts, occupied, tally
from tollway.admission.requests import FOREVER, NONE, Requests
from tollway.admission.running import Running, route_column
from tollway.admission.settings import Settings
from tollway.admission.timeline import PromiseBroken, Timeline, crossings
from tollway.errors import AnswerError, quoted
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import bandwidth_units, reply_units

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
    headroom: Ints
    """Bits a second that the live instances of a shared function have left."""
    channel_load: Ints
    """`[channel]`: bits a second. Kept only if some channel has a capacity."""
    running: Running
    earned: float = 0.0
    """The sum of all requests' usage. Instances made ahead of demand belong to none."""
    accounts: Accounts = Accounts()  # noqa: RUF009
    elapsed: float = 0.0
    """Under `billing`, how much of the slot is over. It is above 1 while a tick is overdue."""
    scheduled: Mapping[str, Booking] = field(default_factory=dict)
    """By id, the requests that are admitted and have yet to start."""
    next_start: float = math.inf
    """The earliest `start_slot` among them."""
    timeline: Timeline | None = None
    """What they and the running requests hold, by slot. It is kept only while any is scheduled."""

    @classmethod
    def opening(cls, network: Network) -> Self:
        none, load = np.zeros_like(network.preinstalled), np.zeros_like(network.channel_capacity)
        return cls(network, 0, 0.0, none, network.preinstalled, none, load, _NOTHING)

    def holding(self, network: Network, idle: Ints, bookings: Sequence[Booking]) -> Self:
        """The same slot and money, with other instances and requests. Checks no limit."""
        running = Running.from_bookings([each for each in bookings if not each.is_scheduled])
        left, scheduled = Capacity.whole(network), {b.id: b for b in bookings if b.is_scheduled}
        load = channel_load(network, running if network.limits_bandwidth else _NOTHING)
        ledger = replace(self, network=network, idle=idle, channel_load=load, running=running)
        live = left.add_loads(ledger.loads(running.requests, running.datacenter))
        return replace(
            ledger,
            live=live,
            headroom=left.headroom,
            scheduled=scheduled,
            next_start=_first_start(scheduled.values()),
            timeline=Timeline.of(network, Running.from_bookings(bookings)) if scheduled else None,
        )

    def bookings(self) -> Iterator[Booking]:
        """The running requests, and then the scheduled ones."""
        yield from self.running.bookings(self.network)
        yield from self.scheduled.values()

    @property
    def now(self) -> float:
        """The time in slots, up to which usage is counted."""
        return self.slot + self.elapsed

    @cached_property
    def room_used(self) -> Ints:
        """`[dimension, datacenter]`, in the units of `network.footprint`."""
        return occupied(self.network, self.live + self.idle)

    @property
    def used(self) -> Ints:
        """`[datacenter]`, in the unit of `network.size`."""
        used: Ints = self.room_used[0]
        return used

    @property
    def shares(self) -> Floats:
        """`[function, datacenter]`: the sum of the requests' shares, which is at most `live`."""
        shares: Floats = self.live - self.headroom / self.network.instance_load[:, None]
        return shares

    @property
    def arc_load(self) -> Ints:
        return self.channel_load[: len(self.network.arc_tail)]

    def capacity(self, may_overfill: bool = False) -> Capacity:
        """What is left, as a copy to plan in.

        Sizes are rounded up, so an excess means "full", unless a capacity may have shrunk.
        """
        network = self.network
        room = network.room - self.room_used
        room = room if may_overfill else np.maximum(room, 0)
        channel_free = network.channel_capacity - self.channel_load
        return Capacity(network, self.idle.copy(), self.headroom.copy(), room, channel_free)

    def intervals(self, requests: Requests) -> tuple[Ints, Ints]:
        """From which slot, and until just before which, each new request would hold capacity."""
        since = np.fmax(requests.start_slot, self.slot).astype(np.int64)
        return since, np.where(requests.renew, FOREVER, since + requests.duration)

    def capacity_for(self, requests: Requests, until: int | None = None) -> Capacity:
        """What is left throughout the time that the requests span, as a copy to plan in."""
        is_ahead = requests.start_slot > self.now
        if not len(requests) or not (self.timeline or is_ahead.any()):
            return self.capacity()
        since, ends = self.intervals(requests)
        until, timeline = until or int(ends.max()), self._timeline()
        if is_ahead.all():
            return timeline.ahead(self.network, int(since.min()), until)
        wanted = self.loads(requests, np.where(requests.chain == NONE, NONE, 0))[:, 0]
        return timeline.limit(self.capacity(), self.slot, until, wanted)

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
        load, rest = channel_load(network, running[~is_cheapest]), running[is_cheapest]
        # The rest have one function, and share few paths between an end and a data centre.
        requests, count = rest.requests, len(network.capacity)
        bits = bandwidth_units(requests.bandwidth), reply_units(requests.reply_bandwidth)
        for direction, ends in enumerate((requests.source, requests.destination)):
            pairs, pair_of = np.unique(ends * count + rest.datacenter[:, 0], return_inverse=True)
            totals = (np.bincount(pair_of, each).tolist() for each in bits)
            for pair, forward, replies in zip(pairs.tolist(), *totals, strict=True):
                for arc in network.arcs((network.cheapest_segment(*divmod(pair, count)),)):
                    load[arc ^ direction] += round(forward)
                    load[arc ^ direction ^ 1] += round(replies)
        return load[: len(network.arc_tail)]

    def batch(self, requests: Requests, settings: Settings) -> Batch:
        """The requests at true costs, with what is left for them."""
        return Batch.at_true_costs(requests, self.capacity_for(requests), settings, self.slot)

    def count(self, function: Ints, datacenter: Ints) -> Ints:
        """Tally pairs into a `[function, datacenter]` table, skipping data centres marked -1."""
        pools = (function * self.idle.shape[1] + datacenter)[datacenter != NONE]
        return np.bincount(pools, minlength=self.idle.size).reshape(self.idle.shape)

    def loads(self, requests: Requests, datacenter: Ints) -> Ints:
        """`[function, datacenter]`: the sum of `network.loads`, skipping places marked -1."""
        network, chain = self.network, requests.chain
        if not network.shares_instances:
            return self.count(chain, datacenter)
        return tally(network, chain, datacenter, network.loads(chain, requests.bandwidth))

    def apply(self, action: Action) -> Self:
        """Do what a policy asks."""
        if isinstance(action, Migrate):
            action = self.keeping_promises(action)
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
        self._require(count >= 0, "a negative number of instances is created")
        self._require_offered(count)
        self.capacity().require_room(count)
        return replace(self.paying_for(count), idle=self.idle + count)

    def create_for(self, row: int, count: Ints) -> Self:
        """Create instances at the cost of a running request, which is about to grow."""
        ledger, billing = self.create(count), self.running.billing.copy()
        cost = (count * self.network.instantiation_cost).sum()
        billing[row, BillingColumn.INSTANTIATION_COST] += cost
        return replace(ledger, running=replace(self.running, billing=billing))

    def paying_for(self, created: Ints) -> Self:
        cost = float((created * self.network.instantiation_cost).sum())
        return replace(
            self,
            profit=self.profit - cost,
            earned=self.earned - cost,
            accounts=self.accounts.plus(instantiation_cost=cost),
        )

    def release(self, count: Ints) -> Self:
        self._require((count >= 0) & (count <= self.idle), "fewer are idle than are released")
        return replace(self, idle=self.idle - count)

    def arrivals(
        self, requests: Requests, datacenter: Ints, new: Counts, routes: Mapping[int, Route]
    ) -> Running:
        """Requests as they would run from this slot or their `start_slot` on, at true costs."""
        network, chain, column = self.network, requests.chain, BillingColumn
        billing = np.zeros((len(requests), len(Billing._fields)))
        billing[:, column.REVENUE] = revenue = profit.revenue(network, requests)
        billing[:, column.REVENUE_PER_SLOT] = revenue / requests.duration
        billing[:, column.PROCESSING_PER_SLOT] = self._processing(requests, datacenter)
        cost_per_slot = profit.cost_per_slot(network, requests, datacenter, routes)
        margin = revenue - requests.duration * cost_per_slot
        billing[:, column.INSTANTIATION_COST] = self._instantiation(chain, datacenter, new, margin)
        billing[:, column.SINCE], billing[:, column.EARLIER_SLOTS] = self.now, -self.elapsed
        end = self.slot + requests.duration
        if not np.isnan(start := requests.start_slot).all():
            end = self.intervals(requests)[0] + requests.duration
            requests = replace(requests, start_slot=np.where(start > self.now, start, np.nan))
        return Running(
            requests,
            datacenter,
            end,
            cost_per_slot,
            route_column(len(requests), routes),
            np.empty(len(requests), object),
            billing,
        )

    def start(self, arrivals: Running, new: Counts) -> Self:
        """Take on requests, and book their whole duration."""
        ledger = self._take(arrivals.requests, arrivals.datacenter, new)
        _require_apart(arrivals.requests, arrivals.datacenter)
        return ledger._rebook(_NOTHING, arrivals, self.running + arrivals)

    def promising(self, old: Collection[Booking], new: Collection[Booking]) -> Self:
        """With other scheduled requests in place of `old`, whose money is taken back.

        A booking's new instances are paid for in advance, but count as used only once it starts.
        """
        before, after = (Running.from_bookings(list(each)) for each in (old, new))
        _require_apart(after.requests, after.datacenter)
        scheduled = {**self.scheduled, **{each.id: each for each in new}}
        for name in {each.id for each in old}.difference(after.requests.id):
            del scheduled[name]
        first = min(self.next_start, _first_start(new))
        if _first_start(old) == self.next_start:
            first = _first_start(scheduled.values())
        timeline = _swapped(self._timeline(), before, after, self.slot) if scheduled else None
        given_back, paid = (
            each.billing[:, BillingColumn.INSTANTIATION_COST] for each in (before, after)
        )
        ledger = self._with_money(before, after, float(paid.sum() - given_back.sum()))
        return replace(ledger, scheduled=scheduled, next_start=first, timeline=timeline)

    def start_booked(self, arrivals: Running, new: Counts) -> Self:
        """`start`, also where nothing new is taken, and with the true cost of the instances."""
        ledger, billing = replace(self, network=self.network.intact), arrivals.billing.copy()
        billing[:, BillingColumn.INSTANTIATION_COST] = ledger._instantiation(
            arrivals.requests.chain, arrivals.datacenter, new, arrivals.requests.bandwidth
        )
        return replace(ledger.start(replace(arrivals, billing=billing), new), network=self.network)

    def keeping_promises(self, moves: Migrate) -> Migrate:
        """A policy's moves, without those that would take what a booking holds."""
        if not self.timeline or not len(moves.row):
            return moves
        with suppress(PromiseBroken):
            self.migrate(moves)
            return moves
        ledger, kept = self, []
        for index in range(len(moves.row)):
            with suppress(AnswerError):
                ledger = ledger.migrate(moves.only(np.array([index])))
                kept.append(index)
        return moves.only(np.array(kept, np.int64))

    def at(self, now: float) -> Self:
        """With what is earned until `now`, but still in the same slot."""
        if now <= self.now:
            return self
        running = self.running
        earnings = (running.served(self.now, now) * running.profit_per_slot)[~running.interrupted]
        return replace(self, elapsed=now - self.slot, earned=self.earned + float(earnings.sum()))

    def renew(self, rows: Ints) -> Self:
        """Book as many more terms as take these subscriptions past the present slot."""
        due, column = self.running[rows], BillingColumn
        slots = ((self.slot - due.end) // due.requests.duration + 1) * due.requests.duration
        revenue = float(slots @ due.billing[:, column.REVENUE_PER_SLOT])
        processing = float(slots @ due.billing[:, column.PROCESSING_PER_SLOT])
        bandwidth = float(slots @ due.cost_per_slot) - processing
        return replace(
            self,
            profit=self.profit + revenue - processing - bandwidth,
            accounts=self.accounts.plus(
                revenue=revenue, processing_cost=processing, bandwidth_cost=bandwidth
            ),
            running=self.running.renewed(rows, slots),
        )

    def advance(self, slots: int) -> Self:
        """Let slots pass. A request earns until its end, and holds its instances until `stop`."""
        ledger = self.at(self.slot + slots).paying_idle_costs(slots)
        return replace(ledger, slot=self.slot + slots, elapsed=max(ledger.elapsed - slots, 0.0))

    def paying_idle_costs(self, slots: int) -> Self:
        """The same moment, with `slots` slots paid for on the instances less the shares."""
        if not self.network.has_idle_costs:
            return self
        unused = self.idle + self.headroom / self.network.instance_load[:, None]
        cost = slots * float((unused * self.network.idle_cost).sum())
        return replace(self, profit=self.profit - cost, accounts=self.accounts.plus(idle_cost=cost))

    def stop(self, ending: Bools) -> Self:
        """End requests. Their instances become idle, and their profit stands."""
        ended = self.running[ending]
        return replace(
            self._occupy(-self.loads(ended.requests, ended.datacenter)),
            channel_load=self._load_after(ended, _NOTHING),
            running=self.running[~ending],
            timeline=self.timeline and self.timeline.swap(ended, _NOTHING),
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
        datacenter = running.datacenter[moves.row]
        datacenter[np.arange(len(moves.row)), moves.position] = moves.datacenter
        return self.relocate(moves.row, datacenter, self.created_by(moves), moves.routes)

    def created_by(self, moves: Migrate) -> Counts:
        """`[move, position]`: the new instances. Shared functions get as many as they need."""
        places = np.arange(len(moves.row)), moves.position
        target = np.full((len(moves.row), self.running.datacenter.shape[1]), NONE)
        new = np.zeros(target.shape, np.bool_)
        target[places], new[places] = moves.datacenter, moves.new
        if not self.network.shares_instances:
            return new
        return shared_in_order(self.capacity(), self.running.requests[moves.row], target, new)

    def relocate(
        self, rows: Ints, datacenter: Ints, new: Counts, routes: Mapping[int, Route]
    ) -> Self:
        """Give requests other data centres and routes, and book the change for the slots left.

        `datacenter` and `new` are `[index into rows, position]`, and `routes` is by that index.
        Every target instance is taken before any old one is given up.
        """
        network, before = self.network, self.running[rows]
        chain, origin, column = before.requests.chain, before.datacenter, BillingColumn
        moved = datacenter != origin
        _require_apart(before.requests, datacenter)
        ledger = self._take(before.requests, np.where(moved, datacenter, NONE), new)
        ledger = ledger._occupy(-self.loads(before.requests, np.where(moved, origin, NONE)))

        # An instance that an edit has removed, or has parted from the rest, sends no state.
        distance = network.intact.transfer_cost[origin, datacenter]
        distance = np.where(moved & (origin != NONE) & np.isfinite(distance), distance, 0.0)
        price, distance = network.scenario.prices.migration, distance.sum(axis=1)
        migration_cost = price * float(before.requests.bandwidth @ distance)

        billing = before.settled(self.now)
        billing[:, column.PROCESSING_PER_SLOT] = self._processing(before.requests, datacenter)
        billing[:, column.INSTANTIATION_COST] += self._instantiation(
            chain, np.where(moved, datacenter, NONE), new, before.requests.bandwidth
        )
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
            billing=before.settled(self.now),
        )
        return replace(
            self,
            channel_load=self._load_after(before, _NOTHING),
            running=running,
            timeline=self.timeline and self.timeline.swap(before, running[rows]),
        )

    def amend(self, row: int, booking: Booking) -> Self:
        """Replace a request by itself with other terms, and book the difference."""
        order, last = np.arange(len(self.running)), len(self.running)
        order[row] = last
        running = (self.running + Running.from_bookings([booking]))[order]
        before, after = self.running[np.array([row])], running[np.array([row])]
        loads = [self.loads(each.requests, each.datacenter) for each in (before, after)]
        return self._occupy(loads[1] - loads[0])._rebook(before, after, running)

    def _rebook(self, before: Running, after: Running, running: Running) -> Self:
        """Book what `after` pays and costs from this slot on, in place of `before`."""
        return replace(
            self._with_money(before, after),
            channel_load=self._load_after(before, after),
            running=running,
            timeline=self.timeline and _swapped(self.timeline, before, after, self.slot),
        )

    def _with_money(self, before: Running, after: Running, creation: float = 0.0) -> Self:
        revenue, processing, bandwidth = self._outstanding(after) - self._outstanding(before)
        if not np.isfinite(bandwidth):
            raise AnswerError("a request is sent to a data centre that it cannot reach")
        return replace(
            self,
            profit=self.profit + float(revenue - processing - bandwidth - creation),
            accounts=self.accounts.plus(
                revenue=revenue,
                processing_cost=processing,
                bandwidth_cost=bandwidth,
                instantiation_cost=creation,
            ),
        )

    def _timeline(self) -> Timeline:
        return self.timeline or Timeline.of(self.network, self.running)

    def _outstanding(self, running: Running) -> Floats:
        """The whole revenue, and the costs of processing and bandwidth for the slots left."""
        if not len(running):
            return np.zeros(3)
        slots, billing = (running.end - self.slot).astype(np.float64), running.billing
        slots = np.where(np.isnan(running.requests.start_slot), slots, running.requests.duration)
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
            functions = requests.chain[index, : len(places)].tolist()
            if fault := network.route_fault(route, stops, requests.max_delay[index], functions):
                raise AnswerError(f"the route of {quoted(requests.id[index])} {fault}")
        return routes

    def _processing(self, requests: Requests, datacenter: Ints) -> Floats:
        network = self.network.intact
        return profit.sum_by_share(network, network.processing_cost, requests, datacenter)

    def _instantiation(self, chain: Ints, datacenter: Ints, new: Counts, margin: Floats) -> Floats:
        table = self.network.instantiation_cost
        return profit.creation_costs(self.network, table, chain, datacenter, new, margin)

    def _take(self, requests: Requests, datacenter: Ints, new: Counts) -> Self:
        """Create the `new` instances, and put the requests' shares on the data centres."""
        loads = self.loads(requests, datacenter)
        self._require_offered(loads)
        return self.create(tally(self.network, requests.chain, datacenter, new))._occupy(loads)

    def _occupy(self, loads: Ints) -> Self:
        count, headroom = loads, self.headroom
        if self.network.shares_instances:
            left = self.capacity()
            count, headroom = left.add_loads(loads), left.headroom
        self._require(count <= self.idle, "more instances are taken than are idle")
        return replace(self, live=self.live + count, idle=self.idle - count, headroom=headroom)

    def _load_after(self, leaving: Running, arriving: Running) -> Ints:
        network = self.network
        if not network.limits_bandwidth:
            return self.channel_load
        added = channel_load(network, arriving) - channel_load(network, leaving)
        self.capacity().require_bandwidth(added)
        return self.channel_load + added

    def _require_offered(self, count: Ints) -> None:
        is_offered = np.isfinite(self.network.processing_cost)
        self._require(is_offered | (count == 0), "it cannot run there")

    def _require(self, holds: Bools, otherwise: str) -> None:
        if not holds.all():
            function, datacenter = np.argwhere(~holds)[0]
            if self.network.is_shared[function]:
                otherwise += "; requests share its instances, as it has a throughput"
            function = self.network.function_names[function]
            datacenter = self.network.datacenter_names[datacenter]
            raise AnswerError(f"{quoted(function)} in {quoted(datacenter)}: {otherwise}")


def _first_start(bookings: Collection[Booking]) -> float:
    return min((each.start_slot or 0.0 for each in bookings), default=math.inf)


def _swapped(timeline: Timeline, before: Running, after: Running, slot: int) -> Timeline:
    """Every change that takes more comes by here, so none can break a promise."""
    timeline = timeline.swap(before, after)
    if len(after):
        since = np.fmax(after.requests.start_slot, slot).min()
        timeline.require_kept(int(since), int(after.held_until.max()))
    return timeline


def _require_apart(requests: Requests, datacenter: Ints) -> None:
    if requests.apart.any():
        places = np.sort(datacenter, axis=1)
        together = ((places[:, 1:] == places[:, :-1]) & (places[:, 1:] != NONE)).any(axis=1)
        for name in requests.id[together & requests.apart]:
            raise AnswerError(
                f"request {quoted(name)} is to be kept apart, "
                "but two of its functions are in one data centre"
            )


def channel_load(network: Network, running: Running) -> Ints:
    """Bits a second on each channel, from requests whose routes are spelled out."""
    load = np.zeros_like(network.channel_capacity)
    if len(running):
        np.add.at(load, *crossings(network, running)[1:])
    return load
