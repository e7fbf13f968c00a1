"""The one answer to "does it fit?", for instances, data centres and links.

The ledger, `AnswerBuilder`, repairs, migrations and edits all ask a `Capacity`. The solvers have
their own compiled forms of these limits, and the checker has its own on purpose.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tollway.admission.booking import Booking
from tollway.admission.demand import Demand as Demand
from tollway.admission.demand import bits
from tollway.admission.requests import MAX_CHAIN, NONE, Requests
from tollway.errors import AnswerError, quoted
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import UNLIMITED, bandwidth_units, to_megabits

Counts = NDArray[Any]
"""Numbers of new instances. They may be booleans where no function is shared."""

_IS_BEFORE = np.tri(MAX_CHAIN, k=-1, dtype=np.bool_)


class Shortage(NamedTuple):
    at: int
    """A position in the chain, with amounts of `dimension`; or a channel, with bits a second."""
    needed: float
    available: float
    dimension: int = 0

    def in_words(self, network: Network) -> str:
        """Of a shortage of room for which idle instances could be released."""
        unit = network.dimension_name(self.dimension)
        return (
            f"it needs {self.needed:g} {unit}, and {self.available:g} {unit} there are free or "
            "held by idle instances"
        )


def occupied(network: Network, instances: Ints) -> Ints:
    """`[dimension, datacenter]`: the room that `instances[function, datacenter]` take up."""
    amount: Ints = network.footprint @ instances
    return amount


@dataclass(eq=False)
class Capacity:
    """What is left of a network. It is a working copy, which `take` and `make_room` change.

    A request's share of a function goes first into the headroom, then onto idle instances, and
    then onto new ones. Where a method is `releasing`, idle instances of any function count as free
    room. Taking such a demand can overfill a data centre, until `make_room` has released them.
    """

    network: Network
    idle: Ints
    """`[function, datacenter]`: instances that exist and serve nobody."""
    headroom: Ints
    """`[function, datacenter]`: bits a second that the live instances of a shared one have left."""
    room: Ints
    """`[dimension, datacenter]`: for new instances, in the units of `network.footprint`."""
    channel_free: Ints
    """`[channel]`: bits a second."""

    @classmethod
    def whole(cls, network: Network) -> Self:
        """A network with no instance and no traffic."""
        idle, headroom = np.zeros((2, *network.preinstalled.shape), np.int64)
        return cls(network, idle, headroom, network.room.copy(), network.channel_capacity.copy())

    @property
    def free(self) -> Ints:
        """`[datacenter]`: the room's first dimension, in the unit of `network.size`."""
        free: Ints = self.room[0]
        return free

    @property
    def arc_free(self) -> Ints:
        return self.channel_free[: len(self.network.arc_tail)]

    @property
    def access_free(self) -> Ints:
        return self.channel_free[len(self.network.arc_tail) :]

    @property
    def spare_load(self) -> Ints:
        """`[function, datacenter]`: what fits on existing instances, as `network.loads`."""
        if not self.network.shares_instances:
            return self.idle
        each = self.network.instance_load[:, None]
        spare: Ints = np.minimum(self.idle, UNLIMITED // each) * each + self.headroom
        return spare

    @property
    def ghz_free(self) -> Floats:
        return np.asarray(self.free * self.network.size_unit, np.float64)

    @property
    def megabits_free(self) -> Floats:
        """`[arc]`; infinite where the link has no capacity."""
        is_limited = self.network.arc_capacity < UNLIMITED
        return np.where(is_limited, self.arc_free * to_megabits(1), np.inf)

    def is_same_as(self, other: Self) -> bool:
        tables = "idle", "headroom", "room", "channel_free"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in tables)

    # One request

    def fits(self, demand: Demand, releasing: bool = False) -> bool:
        if demand.breaks_apart or (demand.instances and self.instance_shortage(demand, releasing)):
            return False
        if not demand.route or not self.network.limits_bandwidth:
            return True
        shortage = self.tightest_link(demand)
        return shortage.needed <= shortage.available

    def new_instances(self, demand: Demand, releasing: bool = False) -> tuple[int, ...]:
        """For each position, how many instances must be created."""
        network, counts = self.network, []
        spare: dict[tuple[int, int], int] = {}
        for position, pool in enumerate(demand.instances):
            if pool[1] == NONE:
                counts.append(0)
                continue
            each = network.instance_load.item(pool[0])
            if (before := spare.get(pool)) is None:
                before = self.headroom.item(pool) + (
                    0 if releasing else each * self.idle.item(pool)
                )
            spare[pool] = after = before - demand.load(network, position)
            counts.append(min(before // each, 0) - min(after // each, 0))
        return tuple(counts)

    def instance_shortage(self, demand: Demand, releasing: bool = False) -> Shortage | None:
        """The first function for which those before it leave no room."""
        network = self.network
        left: dict[int, list[int]] = {}
        for position, count in enumerate(self.new_instances(demand, releasing)):
            if not count:
                continue
            function, datacenter = demand.instances[position]
            if datacenter not in left:
                room = self.room[:, datacenter]
                room = room + occupied(network, self.idle[:, datacenter]) if releasing else room
                left[datacenter] = room.tolist()
            for dimension, free in enumerate(left[datacenter]):
                if (size := count * network.footprint.item(dimension, function)) > max(free, 0):
                    needed = count * network.stated_footprint.item(dimension, function)
                    available = free * network.room_unit.item(dimension)
                    return Shortage(position, needed, available, dimension)
                left[datacenter][dimension] -= size
        return None

    def tightest_link(self, demand: Demand) -> Shortage:
        """The channel that lacks the most for the route."""
        traffic, free = demand.traffic(self.network), self.channel_free.item
        channel = max(traffic, key=lambda each: traffic[each] - free(each), default=NONE)
        return (
            Shortage(channel, traffic[channel], free(channel)) if traffic else Shortage(NONE, 0, 0)
        )

    def can_create(self, releasing: bool = False) -> Bools:
        """`[function, datacenter]`: where one more instance fits."""
        return self.most_new(releasing) > 0

    def most_new(self, releasing: bool = False) -> Ints:
        """`[function, datacenter]`: how many more instances fit, if no other function gets any."""
        room = self.room + occupied(self.network, self.idle) if releasing else self.room
        size = self.network.footprint[:, :, None]
        most: Ints = np.where(size > 0, room[:, None] // np.maximum(size, 1), UNLIMITED).min(axis=0)
        return most

    def instances_for(self, function: int, bandwidth: float) -> Ints:
        """`[datacenter]`: how many instances a share takes beyond the headroom, idle or new."""
        load = bits(bandwidth) if self.network.is_shared[function] else 1
        count: Ints = -((self.headroom[function] - load) // self.network.instance_load[function])
        return count

    def can_carry(self, bandwidth: float, reply_bandwidth: float = 0.0) -> Bools:
        """`[arc]`: where one more crossing fits."""
        fits: Bools = self.arc_free >= bits(bandwidth)
        if reply_bandwidth:
            fits &= self.arc_free.reshape(-1, 2)[:, ::-1].ravel() >= bits(reply_bandwidth)
        return fits

    def can_visit(self, traffic: float) -> Bools:
        """`[datacenter]`: where the data centre's own link can carry so many more Mbps."""
        own, fits = self.network.datacenter_channel, np.ones(len(self.free), np.bool_)
        fits[own >= 0] = self.channel_free[own[own >= 0]] >= bits(traffic)
        return fits

    def take(self, demand: Demand) -> None:
        for position, pool in enumerate(demand.instances):
            function, datacenter = pool
            if datacenter != NONE:
                count = self._add_load(pool, demand.load(self.network, position))
                reused = min(count, self.idle.item(pool))
                self.idle[pool] -= reused
                if count > reused:
                    self.room[:, datacenter] -= (count - reused) * self.network.footprint[
                        :, function
                    ]
        if demand.route and self.network.limits_bandwidth:
            for channel, amount in demand.traffic(self.network).items():
                self.channel_free[channel] -= amount

    def _add_load(self, pool: tuple[int, int], load: int) -> int:
        """Returns by how many the live instances grow."""
        each = self.network.instance_load.item(pool[0])
        fewer, self.headroom[pool] = divmod(self.headroom.item(pool) - load, each)
        return -int(fewer)

    def without_route(self, booking: Booking) -> Self:
        """The same instances, shared with this object, and the request's bandwidth given back."""
        if not booking.route or not self.network.limits_bandwidth:
            return self
        channel_free = self.channel_free.copy()
        for channel, amount in (
            Demand.rerouting(booking, booking.route).traffic(self.network).items()
        ):
            channel_free[channel] += amount
        return type(self)(self.network, self.idle, self.headroom, self.room, channel_free)

    # Many requests, each as if it came alone. Tables are `[request, position]`.

    def new_instances_alone(self, requests: Requests, datacenter: Ints) -> Counts:
        network, chain = self.network, requests.chain
        taken = _same_before(chain * len(self.free) + datacenter).sum(axis=2)
        if not network.shares_instances:
            return np.asarray((datacenter != NONE) & (taken >= self.idle[chain, datacenter]))
        load = network.loads(chain, requests.bandwidth) * (datacenter != NONE)
        spare = self.spare_load[chain, datacenter] - taken * load
        return _new_instances(spare, load, network.instance_load[chain])

    def shortages_alone(self, requests: Requests, datacenter: Ints) -> tuple[Ints, Floats]:
        """The first dimension in which new instances lack room, or -1; and how much of it the
        functions before them leave."""
        network, new = self.network, self.new_instances_alone(requests, datacenter)
        lacking, available = np.full(new.shape, NONE), np.zeros(new.shape)
        for dimension in reversed(range(len(self.room))):
            needed = new * network.footprint[dimension, requests.chain].astype(np.float64)
            before = (_same_before(datacenter) * needed[:, None]).sum(axis=2)
            free = self.room[dimension, datacenter] - before
            lacks = (needed > 0) & (free < needed)
            lacking[lacks], available[lacks] = dimension, free[lacks] * network.room_unit[dimension]
        return lacking, available

    def has_gained(self, earlier: Self, requests: Requests) -> Bools:
        """`[request]`: whether a link or a data centre holds more of it than it did `earlier`."""
        network, asked = self.network, requests.chain != NONE
        arcs = np.flatnonzero(self.arc_free > earlier.arc_free)
        bits = np.maximum(bandwidth_units(requests.bandwidth), 1)[:, None]
        # A route crosses an arc at most once in each of its segments.
        crossings = np.minimum(self.arc_free[arcs] // bits, asked.sum(axis=1, keepdims=True) + 1)
        on_arcs = crossings > earlier.arc_free[arcs] // bits
        on_arcs |= requests.reply_bandwidth[:, None] > 0
        room, room_then = (each.room + occupied(network, each.idle) for each in (self, earlier))
        dimensions, datacenters = np.nonzero(room > room_then)
        whole_chain = self._most_taken(requests)[:, dimensions]
        in_datacenters = room_then[dimensions, datacenters] < whole_chain
        has_gained: Bools = np.hstack([on_arcs, in_datacenters]).sum(axis=1) > 0
        has_gained |= (self.headroom > earlier.headroom).sum(axis=1)[requests.chain].any(axis=1)
        has_gained |= (self.access_free > earlier.access_free).any()
        return has_gained

    def _most_taken(self, requests: Requests) -> Floats:
        """`[request, dimension]`: the room that its instances take, if all are new."""
        network, chain = self.network, requests.chain
        counts = -(-network.loads(chain, requests.bandwidth) // network.instance_load[chain])
        taken: Floats = (network.footprint.T[chain] * counts[:, :, None].astype(float)).sum(axis=1)
        return taken

    def can_join(self, requests: Requests, places: Bools) -> Bools:
        """`[request]`: whether links with room for one crossing join its ends by way of one of
        `places[request, position, datacenter]` for each function. True where there is none."""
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
        return join_chains(first, inward[homes], last, places, lengths, bits) | requests.is_plain

    # Many requests together

    def could_run_short(self, requests: Requests) -> Bools:
        """`[datacenter]`: where new instances for all of the requests would not fit."""
        network, chain = self.network, requests.chain
        if network.shares_instances:
            needed = self._most_taken(requests).sum(axis=0)
        else:
            needed = network.footprint[:, chain[chain != NONE]].sum(axis=1, dtype=np.float64)
        is_short: Bools = (self.room < needed[:, None]).any(axis=0)
        return is_short

    def new_instances_together(self, requests: Requests, datacenter: Ints, turn: Floats) -> Counts:
        """The existing instances go to the requests with the lowest `turn`."""
        network, (rows, positions) = self.network, np.nonzero(datacenter != NONE)
        pool = requests.chain[rows, positions] * len(self.free) + datacenter[rows, positions]
        order = np.lexsort((turn[rows], pool))
        places, pool = (rows[order], positions[order]), pool[order]
        first, spare = np.searchsorted(pool, pool), self.spare_load.ravel()[pool]
        new: Counts = np.zeros(datacenter.shape, np.int64 if network.shares_instances else np.bool_)
        if not network.shares_instances:
            new[places] = np.arange(len(order)) - first >= spare
            return new
        load = network.loads(requests.chain, requests.bandwidth)[places]
        before = load.cumsum() - load
        each = network.instance_load[requests.chain[places]]
        new[places] = _new_instances(spare - (before - before[first]), load, each)
        return new

    def take_together(
        self, requests: Requests, datacenter: Ints, new: Counts, routes: Mapping[int, Route]
    ) -> None:
        network, placed = self.network, np.nonzero(datacenter != NONE)  # The chains may be wider.
        pools = requests.chain[placed], datacenter[placed]
        created = tally(network, *pools, new[placed])
        loads = network.loads(requests.chain, requests.bandwidth)[placed]
        self.idle += created - self.add_loads(tally(network, *pools, loads))
        self.room -= occupied(network, created)
        for row, route in routes.items() if network.limits_bandwidth else ():
            demand = Demand.arriving(requests, row, datacenter[row].tolist(), route)
            self.take(demand._replace(instances=[]))

    def add_loads(self, load: Ints) -> Ints:
        """Put `load[function, datacenter]`, which may be negative, into the headroom. Returns by
        how many the live instances grow."""
        fewer, self.headroom = np.divmod(self.headroom - load, self.network.instance_load[:, None])
        return np.asarray(-fewer)

    def require_room(self, count: Ints) -> None:
        """Raise `AnswerError` unless `count[function, datacenter]` new instances fit."""
        network = self.network
        needed = network.footprint.astype(np.float64) @ count  # floats cannot wrap around
        if (over := needed > self.room).any():
            place = dimension, datacenter = np.argwhere(over)[0]
            raise AnswerError(
                f"new instances in {quoted(network.datacenter_names[datacenter])} need "
                f"{network.stated_footprint[dimension] @ count[:, datacenter]:.12g} "
                f"{(unit := network.dimension_name(dimension))}, and "
                f"{self.room[*place] * network.room_unit[dimension]:.12g} {unit} are free"
                + bool(count[network.is_shared, datacenter].any())
                * "; some are for a throughput"
            )

    def require_bandwidth(self, added: Ints) -> None:
        """Raise `AnswerError` unless each channel can carry `added[channel]` more bits a second."""
        if (over := (added > self.channel_free) & (added > 0)).any():
            ends = self.network.channel_ends(int(over.argmax()) & ~1)
            raise AnswerError(f"the link {quoted(ends[0])} – {quoted(ends[1])} is overloaded")

    # When more is taken than there is

    @property
    def overfull(self) -> Bools:
        """`[datacenter]`."""
        overfull: Bools = self.room.min(axis=0) < 0
        return overfull

    @property
    def is_overloaded(self) -> bool:
        """Whether any link is."""
        return bool((self.channel_free < 0).any())

    def crosses_overload(self, booking: Booking) -> bool:
        channels = Demand.rerouting(booking, booking.route).traffic(self.network)
        return bool((self.channel_free[list(channels)] < 0).any())

    def make_room(self, spare: Ints | None = None) -> Ints:
        """Release idle instances, or only `spare` ones, until no data centre is overfull.

        The function with the most of them gives first. Returns how many went.
        """
        spare = self.idle if spare is None else np.minimum(spare, self.idle)
        released = np.zeros_like(self.idle)
        for datacenter in np.flatnonzero(self.overfull).tolist():
            for function in np.argsort(-spare[:, datacenter], kind="stable").tolist():
                size, room = self.network.footprint[:, function], self.room[:, datacenter]
                needed = (-(room[size > 0] // size[size > 0])).max(initial=0)
                released[function, datacenter] = count = min(needed, spare[function, datacenter])
                room += count * size
        self.idle -= released
        return released

    def count_as_free(self, instances: Ints) -> None:
        """Give back the capacity of `instances[function, datacenter]`."""
        self.room += occupied(self.network, instances)

    def overfills(self, function: int, datacenter: int) -> bool:
        """Whether the function takes any of what the data centre has too little of."""
        return bool(self.network.footprint[self.room[:, datacenter] < 0, function].any())

    def remove_live(self, booking: Booking, position: int) -> None:
        """Take one function of a request away, with the instances that only it kept live."""
        pool = function, datacenter = booking.functions[position], booking.datacenters[position]
        count = self._add_load(pool, -Demand([pool], (), booking.bandwidth).load(self.network, 0))
        self.room[:, datacenter] -= count * self.network.footprint[:, function]


def tally(network: Network, function: Ints, datacenter: Ints, amounts: Counts) -> Ints:
    """Add up `amounts` into a `[function, datacenter]` table, skipping data centres marked -1."""
    shape, placed = network.preinstalled.shape, datacenter != NONE
    pools, size = function * shape[1] + datacenter, network.preinstalled.size
    if amounts.dtype == np.bool_:  # far quicker
        return np.bincount(pools[placed & amounts], minlength=size).reshape(shape)
    table = np.zeros(shape, np.int64)
    np.add.at(table.reshape(size), pools[placed], amounts[placed])
    return table


def _new_instances(spare: Ints, load: Ints, instance_load: Ints) -> Ints:
    """How many `load` adds to those that a negative `spare` has already called for."""
    new: Ints = np.minimum(spare // instance_load, 0) - np.minimum(
        (spare - load) // instance_load, 0
    )
    return new


def _same_before(table: Ints) -> Bools:
    """`[request, position, earlier position]`: whether both have the same value."""
    width = table.shape[1]
    same: Bools = (table[:, :, None] == table[:, None, :]) & _IS_BEFORE[:width, :width]
    return same
