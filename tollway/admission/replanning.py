"""New data centres and a new route for requests that are already running."""

from collections.abc import Iterator, Mapping, Sequence
from heapq import heappop, heappush
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from tollway.admission.actions import Release
from tollway.admission.availability import Availability
from tollway.admission.booking import INTERRUPTED, Booking
from tollway.admission.capacity import Capacity, Demand, tally
from tollway.admission.events import InstanceChange, RequestChange, Step
from tollway.admission.ledger import Ledger
from tollway.admission.requests import NONE, padded
from tollway.admission.running import Running
from tollway.admission.solvers.routed.paths import find_route
from tollway.errors import quoted
from tollway.topology.arrays import Bools, Floats
from tollway.topology.network import Route
from tollway.topology.units import exceeds_delay, to_megabits

# A repair must not keep all others waiting, so the search for one request gives up after these.
_MOST_PLACEMENTS_ROUTED = 200
_MOST_PREFIXES = 20_000


class Relocation(NamedTuple):
    datacenters: tuple[int, ...]
    new: tuple[int, ...]
    route: Route


class _Legs(NamedTuple):
    """The least cost or delay of each leg of a route, whatever the others take."""

    first: Floats
    """`[datacenter]`, from the source."""
    between: Floats
    last: Floats

    def remaining(self, stop: Floats) -> Floats:
        """`[position, datacenter]`: the least weight from there on, with `stop` at each stop."""
        remaining = np.tile(self.last, (len(stop), 1))
        for position in range(len(stop) - 1, 0, -1):
            onward = stop[position] + remaining[position]
            remaining[position - 1] = (self.between + onward).min(axis=1)
        return remaining


def terms_of(booking: Booking, word: str = "") -> str:
    """What a route has to carry, for a sentence. `word` comes before the delay bound."""
    replies = f" and {booking.reply_bandwidth:g} Mbps of replies" if booking.reply_bandwidth else ""
    bound = f" within {booking.max_delay:g} ms" if booking.max_delay < np.inf else ""
    return f"{booking.bandwidth:g} Mbps{replies}{word}{bound}"


class Replanner:
    """Plans requests one after another, each in what the earlier ones have left.

    For one request that grows, `held` is the bandwidth for which it has its instances already.
    """

    def __init__(self, ledger: Ledger, availability: Availability, held: float = 0.0) -> None:
        self._held = held
        self._network, self._slot, self._availability = ledger.network, ledger.slot, availability
        self.left = ledger.capacity()
        self._timeline = ledger.timeline
        self._left_for: tuple[str, Capacity] | None = None
        self._released = np.zeros_like(ledger.idle)
        self._distances: dict[str, tuple[bytes, Floats, Floats]] = {}

    def left_for(self, booking: Booking) -> Capacity:
        """What is left for one request in all of its time, beside what is promised."""
        if not (timeline := self._timeline):
            return self.left
        if not self._left_for or self._left_for[0] != booking.id:
            if booking.is_scheduled:
                left = timeline.ahead(self._network, booking.start, booking.held_until)
            else:
                chain = np.array([booking.functions], np.int64)
                loads = self._network.loads(chain, np.array([booking.bandwidth]))
                wanted = tally(self._network, chain, np.zeros_like(chain), loads)[:, 0]
                left = timeline.limit(self.left, self._slot, booking.held_until, wanted)
            self._left_for = booking.id, left
        return self._left_for[1]

    def hold_instead(self, old: Booking, new: Booking) -> None:
        """In the slots to come."""
        if self._timeline:
            both = (Running.from_bookings([each]) for each in (old, new))
            self._timeline, self._left_for = self._timeline.swap(*both), None

    def could_use_gains(self, earlier: Capacity, waiting: Running) -> Bools:
        """Which of some requests that had no way in `earlier` may have one now.

        Something must have gained room for the request. And links that are wide enough must lead
        from its source to its destination, past a place for each of its functions.
        """
        could_use = self.left.has_gained(earlier, waiting.requests)
        if not could_use.any() or not self._network.limits_bandwidth:
            return could_use
        network, failed, waiting = self._network, self._availability.failed, waiting[could_use]
        chain, origin = waiting.requests.chain, waiting.datacenter
        is_gone = (origin == NONE) | failed[chain, origin]
        is_open = self.left.can_create(releasing=True) | self.left.headroom.astype(np.bool_)
        is_open &= np.isfinite(network.processing_cost)
        places = is_open[chain] & (network.migratable[chain] | is_gone)[:, :, None]
        places[*np.nonzero(~is_gone), origin[~is_gone]] = True
        could_use[could_use] = self.left.can_join(waiting.requests, places)
        return could_use

    def plan(self, booking: Booking) -> Relocation | None:
        """Keep the request's instances if any route joins them; else take the cheapest others."""
        if not booking.functions:
            return self.search(booking)
        access_cost = self._network.access_cost
        if (access_cost[booking.source] + access_cost[booking.destination]).min() == np.inf:
            return None  # the usual case among those that wait, and far quicker than a search
        if self.access_shortage(booking, ()):
            return None
        return self.through(booking, booking.datacenters) or self.search(booking)

    def through(self, booking: Booking, datacenters: Sequence[int]) -> Relocation | None:
        """The cheapest route through these data centres, if they work and everything fits."""
        if NONE in datacenters or self._availability.failed[booking.functions, datacenters].any():
            return None
        demand, left = self.demand(booking, datacenters), self.left_for(booking)
        if not left.fits(demand, releasing=True):
            return None
        if not (route := find_route(left.without_route(booking), booking, datacenters)):
            return None
        new = (left if booking.is_scheduled else self.left).new_instances(demand)
        return Relocation(tuple(datacenters), new, route)

    def search(self, booking: Booking) -> Relocation | None:
        """The cheapest data centres and route for a request's whole chain.

        Problem: choose data centres d_1 … d_k and a route through them that minimise

            slots left × (Σ processing(f_i, d_i) + bandwidth × route cost)
                + Σ over moved i of (migration(d_i) + instantiation(f_i, d_i) if none is idle),

        within free capacities and the delay bound. Leaving a drained data centre comes first.

        Method: A* (Hart, Nilsson and Raphael, 1968) over prefixes of the chain. Its estimate is a
        dynamic program over shortest paths in the links that are wide enough. Placements come out
        in the order of that estimate, and the first that can be routed is taken.

        Cost: O(k D²) for D data centres, after 2 D runs of Dijkstra that requests share.
        """
        if not booking.functions:
            return self.through(booking, ())
        placements = islice(self._placements(booking), _MOST_PLACEMENTS_ROUTED)
        return next(filter(None, (self.through(booking, each) for each in placements)), None)

    def demand(self, booking: Booking, datacenters: Sequence[int], route: Route = ()) -> Demand:
        return Demand.moving(booking, datacenters, route, self._held)

    def access_shortage(self, booking: Booking, datacenters: Sequence[int]) -> str:
        """A closing clause if a host's port or a data centre's link is too full; else nothing."""
        if not self._network.access_links:
            return ""
        demand = Demand.rerouting(booking, ((booking.source,),), datacenters)
        left = self.left_for(booking).without_route(booking)
        if left.fits(demand):
            return ""
        channel, needed, available, _ = left.tightest_link(demand)
        sender, receiver = map(quoted, self._network.channel_ends(channel))
        return (
            f": the link from {sender} to {receiver} has {to_megabits(available):g} "
            f"of the {to_megabits(needed):g} Mbps that it needs"
        )

    def give_up_route(self, booking: Booking) -> Booking:
        self.left = self.left.without_route(booking)
        self.hold_instead(booking, without := booking._replace(route=INTERRUPTED))
        return without

    def take(self, booking: Booking, relocation: Relocation) -> None:
        """Set aside what a relocation needs. Its old instances are free only once it is booked."""
        self.left = self.left.without_route(booking)
        self.left.take(self.demand(booking, relocation.datacenters, relocation.route))
        moved = booking._replace(datacenters=relocation.datacenters, route=relocation.route)
        self.hold_instead(booking, moved)
        if any(relocation.new):
            self._released += self.left.make_room()

    def book(self, step: Step, relocations: Mapping[int, Relocation]) -> None:
        """Book all that was taken, by row."""
        if self._released.any():
            step.apply(Release(self._released))
        if self._held:
            relocations = self._book_growth(step, relocations)
        if not relocations:
            return
        rows, chosen = np.fromiter(relocations, np.int64), relocations.values()
        origin = step.ledger.running.datacenter[rows]
        datacenter = padded([each.datacenters for each in chosen], origin.shape[1])
        new = padded([each.new for each in chosen], origin.shape[1], 0)
        routes = {index: each.route for index, each in enumerate(chosen)}
        step.ledger = step.ledger.relocate(rows, datacenter, new, routes)
        moved = datacenter != origin
        for has_moved, run in groupby(range(len(rows)), moved.any(axis=1).__getitem__):
            some = np.fromiter(run, np.int64)
            after = step.ledger.running[rows[some]]
            step.changes.append(
                RequestChange("migrate", after, new[some], moved[some])
                if has_moved
                else RequestChange("reroute", after)
            )

    def _book_growth(
        self, step: Step, relocations: Mapping[int, Relocation]
    ) -> dict[int, Relocation]:
        """Create the instances of functions that stay. Returns what is then left to book."""
        rest = {}
        for row, (datacenters, new, route) in relocations.items():
            booking = step.ledger.running.booking(self._network, row)
            in_place = np.where(np.equal(booking.datacenters, datacenters), new, 0)
            if in_place.any():
                places = np.array([booking.functions, datacenters])
                count = tally(self._network, places[0], places[1], in_place)
                step.ledger = step.ledger.create_for(row, count)
                step.changes.append(InstanceChange("create", count))
            if (datacenters, route) != (booking.datacenters, booking.route):
                rest[row] = Relocation(datacenters, tuple((new - in_place).tolist()), route)
        return rest

    def _placements(self, booking: Booking) -> Iterator[tuple[int, ...]]:
        network, stop = self._network, self._stop_costs(booking)
        if np.isinf(stop).all(axis=1).any():
            return
        megabit_slots = booking.traffic * self._slots_left(booking)
        legs = self._legs(booking, "cost", network.arc_cost, network.datacenter_link_cost)
        legs = _Legs(*(megabit_slots * table for table in legs))
        dearest = max(table[np.isfinite(table)].max(initial=0.0) for table in (stop, *legs))
        stop += self._availability.drained * (1 + 4 * len(stop) * dearest)
        estimate = legs.remaining(stop)
        delays = _Legs(*map(np.zeros_like, legs))
        if booking.max_delay < np.inf:
            delays = self._legs(booking, "delay", network.arc_delay, np.zeros(stop.shape[1]))
        least_delay = delays.remaining(np.where(np.isinf(stop), np.inf, 0.0))

        # By estimate; among equals the longer prefix first. Then the cost and delay so far.
        inside = network.delay((), booking.functions)
        frontier: list[tuple[float, int, tuple[int, ...], float, float]] = [(0, 0, (), 0, inside)]
        for _ in range(_MOST_PREFIXES):
            if not frontier:
                return
            _, _, prefix, spent, waited = heappop(frontier)
            if not self.left_for(booking).fits(self.demand(booking, prefix), releasing=True):
                continue
            if (position := len(prefix)) == len(stop):
                yield prefix
                continue
            cost = spent + stop[position] + (legs.between[prefix[-1]] if prefix else legs.first)
            delay = waited + (delays.between[prefix[-1]] if prefix else delays.first)
            total, fastest = cost + estimate[position], delay + least_delay[position]
            for target in np.flatnonzero(np.isfinite(total)).tolist():
                if not exceeds_delay(fastest[target], booking.max_delay):
                    longer = *prefix, target
                    heappush(
                        frontier, (total[target], -len(longer), longer, cost[target], delay[target])
                    )

    def _slots_left(self, booking: Booking) -> int:
        return booking.duration if booking.is_scheduled else booking.end - self._slot

    def _stop_costs(self, booking: Booking) -> Floats:
        """`[position, datacenter]`: what running there costs; infinite where it cannot."""
        network, intact, slots = self._network, self._network.intact, self._slots_left(booking)
        left = self.left_for(booking)
        stop = np.full((len(booking.functions), len(network.datacenter_names)), np.inf)
        most, demand = left.most_new(releasing=True), self.demand(booking, ())
        for position, function in enumerate(booking.functions):
            origin, share = booking.datacenters[position], demand.share(network, function)
            if self._availability.can_move(function, origin):
                count = left.instances_for(function, booking.bandwidth)
                new = np.maximum(count - left.idle[function], 0)
                cost = slots * share * network.processing_cost[function]
                cost += network.instantiation_cost[function] * new
                if origin != NONE:
                    distance = np.nan_to_num(intact.transfer_cost[origin], posinf=0.0)
                    cost += network.scenario.prices.migration * booking.bandwidth * distance
                stop[position] = np.where(count <= most[function], cost, np.inf)
            if origin != NONE and not self._availability.failed[function, origin]:
                stop[position, origin] = slots * share * intact.processing_cost[function, origin]
        if network.access_links:
            stop[:, ~left.without_route(booking).can_visit(booking.traffic)] = np.inf
        return stop

    def _legs(self, booking: Booking, measure: str, arc_weight: Floats, own_link: Floats) -> _Legs:
        network, homes = self._network, self._network.datacenter_switch
        left = self.left_for(booking).without_route(booking)
        is_wide_enough = left.can_carry(booking.bandwidth, booking.reply_bandwidth)
        known = self._distances.get(measure)
        if known is None or known[0] != is_wide_enough.tobytes():
            weight = np.where(is_wide_enough, arc_weight, np.inf)
            backwards = weight.reshape(-1, 2)[:, ::-1].ravel()
            outward, inward = (network.distances(each, homes)[0] for each in (weight, backwards))
            known = self._distances[measure] = is_wide_enough.tobytes(), outward, inward
        _, outward, inward = known
        between = outward[:, homes] + own_link + own_link[:, None]
        np.fill_diagonal(between, 0.0)
        first, last = inward[:, booking.source], outward[:, booking.destination]
        return _Legs(first + own_link, between, last + own_link)
