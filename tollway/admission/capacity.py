"""The one answer to "does it fit?", for instances, data centres and links.

The ledger, `AnswerBuilder`, repairs, migrations and edits all ask a `Capacity`. The solvers have
their own compiled forms of these limits, and the checker has its own on purpose.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from tollway.admission.booking import Booking
from tollway.admission.requests import MAX_CHAIN, NONE, Requests
from tollway.errors import AnswerError, quoted
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import UNLIMITED, bandwidth_units, to_megabits

_IS_BEFORE = np.tri(MAX_CHAIN, k=-1, dtype=np.bool_)


class Demand(NamedTuple):
    """What one request would take. Without a route, only its instances count."""

    instances: list[tuple[int, int]]
    """A function and a data centre for each position; the data centre is -1 if none is taken."""
    route: Route
    bandwidth: float

    @classmethod
    def arriving(
        cls, requests: Requests, row: int, datacenters: Sequence[int], route: Route = ()
    ) -> Self:
        instances = list(zip(requests.chain[row].tolist(), datacenters, strict=False))
        return cls(instances, route, requests.bandwidth.item(row))

    @classmethod
    def moving(cls, booking: Booking, datacenters: Sequence[int], route: Route = ()) -> Self:
        """A running request's first functions in `datacenters`. Those that stay take nothing."""
        stops = zip(booking.functions, booking.datacenters, datacenters, strict=False)
        instances = [(function, NONE if new == old else new) for function, old, new in stops]
        return cls(instances, route, booking.bandwidth)

    @classmethod
    def rerouting(cls, booking: Booking, route: Route) -> Self:
        return cls([], route, booking.bandwidth)


class Shortage(NamedTuple):
    at: int
    """A position in the chain, with amounts in GHz; or an arc, with amounts in bits a second."""
    needed: float
    available: float


def occupied(network: Network, instances: Ints) -> Ints:
    """`[datacenter]`: the capacity that `instances[function, datacenter]` take up."""
    amount: Ints = network.size @ instances
    return amount


@dataclass(eq=False)
class Capacity:
    """What is left of a network. It is a working copy, which `take` and `make_room` change.

    Where a method is `releasing`, idle instances of any function count as free capacity. Taking
    such a demand can overfill a data centre, until `make_room` has released them.
    """

    network: Network
    idle: Ints
    """`[function, datacenter]`: instances that exist and serve nobody."""
    free: Ints
    """`[datacenter]`: capacity for new instances, in the unit of `network.size`."""
    arc_free: Ints
    """`[arc]`: bits a second."""

    @classmethod
    def left(
        cls, network: Network, idle: Ints, used: Ints, arc_load: Ints, may_overfill: bool = False
    ) -> Self:
        """Sizes are rounded up, so an excess means "full", unless a capacity may have shrunk."""
        free = network.capacity - used
        free = free if may_overfill else np.maximum(free, 0)
        return cls(network, idle.copy(), free, network.arc_capacity - arc_load)

    @classmethod
    def whole(cls, network: Network) -> Self:
        """A network with no instance and no traffic."""
        idle = np.zeros_like(network.preinstalled)
        return cls(network, idle, network.capacity.copy(), network.arc_capacity.copy())

    @property
    def ghz_free(self) -> Floats:
        return np.asarray(self.free * self.network.size_unit, np.float64)

    @property
    def megabits_free(self) -> Floats:
        """`[arc]`; infinite where the link has no capacity."""
        is_limited = self.network.arc_capacity < UNLIMITED
        return np.where(is_limited, self.arc_free * to_megabits(1), np.inf)

    # One request

    def fits(self, demand: Demand, releasing: bool = False) -> bool:
        if demand.instances and self.instance_shortage(demand, releasing):
            return False
        if not demand.route or not self.network.limits_bandwidth:
            return True
        _, needed, available = self.tightest_link(demand)
        return needed <= available

    def new_instances(self, demand: Demand) -> tuple[bool, ...]:
        """For each position, whether its instance must be created. Idle ones are used first."""
        return tuple([self._is_new(demand.instances, at) for at in range(len(demand.instances))])

    def _is_new(self, instances: list[tuple[int, int]], position: int) -> bool:
        each = instances[position]
        return each[1] != NONE and instances[:position].count(each) >= self.idle.item(each)

    def instance_shortage(self, demand: Demand, releasing: bool = False) -> Shortage | None:
        """The first function for which those before it leave no room."""
        network, instances = self.network, demand.instances
        left: dict[int, int] = {}
        for position, (function, datacenter) in enumerate(instances):
            if datacenter == NONE or not (releasing or self._is_new(instances, position)):
                continue
            if datacenter not in left:
                left[datacenter] = self.free.item(datacenter)
                left[datacenter] += int(network.size @ self.idle[:, datacenter]) if releasing else 0
            if (size := network.size.item(function)) > left[datacenter]:
                needed = network.size_ghz.item(function)
                return Shortage(position, needed, left[datacenter] * network.size_unit)
            left[datacenter] -= size
        return None

    def tightest_link(self, demand: Demand) -> Shortage:
        """The arc that lacks the most for the route, which may cross it several times."""
        bits, free = _bits(demand.bandwidth), self.arc_free.item
        crossings = Counter(self.network.arcs(demand.route))
        arc = max(crossings, key=lambda each: crossings[each] * bits - free(each), default=NONE)
        return Shortage(arc, crossings[arc] * bits, free(arc) if crossings else 0)

    def can_create(self, releasing: bool = False) -> Bools:
        """`[function, datacenter]`: where one more instance fits."""
        free = self.free + occupied(self.network, self.idle) if releasing else self.free
        return self.network.size[:, None] <= free

    def most_new(self) -> Ints:
        """`[function, datacenter]`: how many more instances fit, if no other function gets any."""
        return self.free // self.network.size[:, None]

    def can_carry(self, bandwidth: float) -> Bools:
        """`[arc]`: where one more crossing fits."""
        return self.arc_free >= _bits(bandwidth)

    def take(self, demand: Demand) -> None:
        for function, datacenter in demand.instances:
            if datacenter != NONE and self.idle[function, datacenter]:
                self.idle[function, datacenter] -= 1
            elif datacenter != NONE:
                self.free[datacenter] -= self.network.size[function]
        if demand.route and self.network.limits_bandwidth:
            np.subtract.at(self.arc_free, self.network.arcs(demand.route), _bits(demand.bandwidth))

    def without_route(self, booking: Booking) -> Self:
        """The same instances, shared with this object, and the request's bandwidth given back."""
        if not booking.route or not self.network.limits_bandwidth:
            return self
        arc_free = self.arc_free + self.network.load(booking.route, booking.bandwidth)
        return type(self)(self.network, self.idle, self.free, arc_free)

    # Many requests, each as if it came alone. Tables are `[request, position]`.

    def new_instances_alone(self, requests: Requests, datacenter: Ints) -> Bools:
        chain = requests.chain
        taken = _same_before(chain * len(self.free) + datacenter).sum(axis=2)
        new: Bools = (datacenter != NONE) & (taken >= self.idle[chain, datacenter])
        return new

    def shortages_alone(self, requests: Requests, datacenter: Ints) -> tuple[Bools, Floats]:
        """Where a new instance lacks room, and the GHz that the functions before it leave."""
        new = self.new_instances_alone(requests, datacenter)
        needed = new * self.network.size[requests.chain]
        free = self.free[datacenter] - (_same_before(datacenter) * needed[:, None]).sum(axis=2)
        return new & (free < needed), free * self.network.size_unit

    def has_gained(self, earlier: Self, requests: Requests) -> Bools:
        """`[request]`: whether a link or a data centre holds more of it than it did `earlier`."""
        network, asked = self.network, requests.chain != NONE
        arcs = np.flatnonzero(self.arc_free > earlier.arc_free)
        bits = np.maximum(bandwidth_units(requests.bandwidth), 1)[:, None]
        # A route crosses an arc at most once in each of its segments.
        crossings = np.minimum(self.arc_free[arcs] // bits, asked.sum(axis=1, keepdims=True) + 1)
        on_arcs = crossings > earlier.arc_free[arcs] // bits
        room, room_then = (each.free + occupied(network, each.idle) for each in (self, earlier))
        whole_chain = (network.size[requests.chain] * asked).sum(axis=1, keepdims=True)
        in_datacenters = room_then[room > room_then] < whole_chain
        has_gained: Bools = np.hstack([on_arcs, in_datacenters]).sum(axis=1) > 0
        return has_gained

    def can_join(self, requests: Requests, places: Bools) -> Bools:
        """`[request]`: whether links with room for one crossing join its ends by way of one of
        `places[request, position, datacenter]` for each function."""
        from tollway.admission.solvers.routed.distances import join_chains, widen

        network, bits = self.network, bandwidth_units(requests.bandwidth)
        arcs = np.flatnonzero(network.arc_up & (self.arc_free >= bits.min()))
        homes = network.datacenter_switch
        inward, outward = widths = np.zeros((2, len(network.switch_names), len(homes)), np.int64)
        widths[:, homes, np.arange(len(homes))] = UNLIMITED
        widen(network.arc_tail[arcs], network.arc_head[arcs], self.arc_free[arcs], inward)
        widen(network.arc_head[arcs], network.arc_tail[arcs], self.arc_free[arcs], outward)
        first, last = inward[requests.source], outward[requests.destination]
        lengths = (requests.chain != NONE).sum(axis=1)
        return join_chains(first, inward[homes], last, places, lengths, bits)

    # Many requests together

    def could_run_short(self, requests: Requests) -> Bools:
        """`[datacenter]`: where new instances for all of the requests would not fit."""
        chain = requests.chain
        is_short: Bools = self.free < self.network.size[chain[chain != NONE]].sum(dtype=np.float64)
        return is_short

    def new_instances_together(self, requests: Requests, datacenter: Ints, turn: Floats) -> Bools:
        """The idle instances go to the requests with the lowest `turn`."""
        rows, positions = np.nonzero(datacenter != NONE)
        pool = requests.chain[rows, positions] * len(self.free) + datacenter[rows, positions]
        order = np.lexsort((turn[rows], pool))
        rank = np.arange(len(order)) - np.searchsorted(pool[order], pool[order])
        new = np.zeros(datacenter.shape, np.bool_)
        new[rows[order], positions[order]] = rank >= self.idle.ravel()[pool[order]]
        return new

    def take_together(
        self, requests: Requests, datacenter: Ints, new: Bools, routes: Mapping[int, Route]
    ) -> None:
        network, placed = self.network, np.nonzero(datacenter != NONE)  # The chains may be wider.
        pool = requests.chain[placed] * len(self.free) + datacenter[placed]
        counts = np.bincount(2 * pool + new[placed], minlength=2 * self.idle.size)
        reused, created = counts.reshape(*self.idle.shape, 2).transpose(2, 0, 1)
        self.idle -= reused
        self.free -= occupied(network, created)
        if network.limits_bandwidth:
            bits = bandwidth_units(requests.bandwidth)
            for row, route in routes.items():
                np.subtract.at(self.arc_free, network.arcs(route), bits[row])

    def require_room(self, count: Ints) -> None:
        """Raise `AnswerError` unless `count[function, datacenter]` new instances fit."""
        network = self.network
        needed = network.size.astype(np.float64) @ count  # floats cannot wrap around
        if (over := needed > self.free).any():
            datacenter = int(over.argmax())
            raise AnswerError(
                f"new instances in {quoted(network.datacenter_names[datacenter])} need "
                f"{needed[datacenter] * network.size_unit:.12g} GHz, "
                f"and {self.free[datacenter] * network.size_unit:.12g} GHz are free"
            )

    def require_bandwidth(self, added: Ints) -> None:
        """Raise `AnswerError` unless each arc can carry `added[arc]` more bits a second."""
        if (over := (added > self.arc_free) & (added > 0)).any():
            ends = self.network.scenario.links[int(over.argmax()) // 2].ends
            raise AnswerError(f"the link {quoted(ends[0])} – {quoted(ends[1])} is overloaded")

    # When more is taken than there is

    @property
    def overfull(self) -> Bools:
        """`[datacenter]`."""
        return self.free < 0

    @property
    def is_overloaded(self) -> bool:
        """Whether any link is."""
        return bool((self.arc_free < 0).any())

    def crosses_overload(self, booking: Booking) -> bool:
        return bool((self.arc_free[self.network.arcs(booking.route)] < 0).any())

    def make_room(self, spare: Ints | None = None) -> Ints:
        """Release idle instances, or only `spare` ones, until no data centre is overfull.

        The function with the most of them gives first. Returns how many went.
        """
        spare = self.idle if spare is None else np.minimum(spare, self.idle)
        released, size = np.zeros_like(self.idle), self.network.size
        for datacenter in np.flatnonzero(self.overfull).tolist():
            for function in np.argsort(-spare[:, datacenter], kind="stable").tolist():
                needed = max(-(self.free[datacenter] // size[function]), 0)
                released[function, datacenter] = count = min(needed, spare[function, datacenter])
                self.free[datacenter] += count * size[function]
        self.idle -= released
        return released

    def count_as_free(self, instances: Ints) -> None:
        """Give back the capacity of `instances[function, datacenter]`."""
        self.free += occupied(self.network, instances)

    def remove_live(self, function: int, datacenter: int) -> None:
        self.free[datacenter] += self.network.size[function]


@lru_cache(maxsize=1024)
def _bits(bandwidth: float) -> int:
    """A search asks about one request many times, and NumPy is slow for a single number."""
    return int(bandwidth_units(np.array(bandwidth)))


def _same_before(table: Ints) -> Bools:
    """`[request, position, earlier position]`: whether both have the same value."""
    width = table.shape[1]
    same: Bools = (table[:, :, None] == table[:, None, :]) & _IS_BEFORE[:width, :width]
    return same
