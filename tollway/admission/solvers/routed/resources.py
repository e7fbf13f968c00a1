"""Links, idle instances and data centres as one list of resources, and routes as lists of those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from tollway.admission.batch import Answer, Batch
from tollway.admission.booking import Booking
from tollway.admission.requests import NONE, Requests
from tollway.admission.solvers.routed.records import NO_LIMIT, POOL, REQUEST, Records
from tollway.errors import AnswerError
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network, Route
from tollway.topology.scenario import MAX_SWITCHES
from tollway.topology.units import DELAY_SLACK, bandwidth_units, reply_units

_DELAY_SLACK = (1 + DELAY_SLACK) / 2  # within the ledger's, which adds delays in another order


class Embedding(NamedTuple):
    """Where a request's functions run, and its route."""

    datacenters: list[int]
    route: Route


def as_answer(embeddings: Mapping[int, Embedding], shape: tuple[int, ...], bound: float) -> Answer:
    """`embeddings` are by row, and `shape` is that of the requests' `chain`."""
    datacenter = np.full(shape, NONE)
    for row, (datacenters, _) in embeddings.items():
        datacenter[row, : len(datacenters)] = datacenters
    routes = {row: each.route for row, each in embeddings.items()}
    return Answer(datacenter, None, routes, bound)


class Columns(NamedTuple):
    """Column `i` uses `resources[start[i] : start[i + 1]]`. The first `steps[i]` of them are those
    of forward packets, from its last stop to its first, and the others are those of replies."""

    row: Ints
    running: Floats
    """Its cost on existing instances."""
    steps: Ints
    start: Ints
    resources: Ints
    amounts: Ints
    """Beside `resources`, in the unit of `ResourceModel.supply`."""

    @classmethod
    def none(cls) -> "Columns":
        nothing = np.empty(0, np.int64)
        return cls(nothing, np.empty(0), nothing, starts(nothing), nothing, nothing)

    def joined(self, other: "Columns") -> "Columns":
        other = other._replace(start=other.start[1:] + self.start[-1])
        return Columns._make(map(np.concatenate, zip(self, other, strict=True)))

    def only(self, chosen: Ints) -> "Columns":
        lengths = self.start[chosen + 1] - self.start[chosen]
        start = starts(lengths)
        places = np.arange(start[-1]) + np.repeat(self.start[chosen] - start[:-1], lengths)
        own = self.row[chosen], self.running[chosen], self.steps[chosen]
        return Columns(*own, start, self.resources[places], self.amounts[places])

    def owners(self) -> Ints:
        """The column of each entry."""
        return np.repeat(np.arange(len(self.row)), np.diff(self.start))

    def totals(self, values: NDArray[Any]) -> NDArray[Any]:
        """Each column's sum of `values`. A plain request on one switch has no entry to add up."""
        totals, has_any = np.zeros(len(self.row), values.dtype), self.start[1:] > self.start[:-1]
        totals[has_any] = np.add.reduceat(values, self.start[:-1][has_any])
        return totals


def starts(lengths: Ints) -> Ints:
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


@dataclass(frozen=True, eq=False)
class ResourceModel:
    """The resources are the channels, then a pool of instances for each function and data centre,
    then each data centre's capacity of every kind. A pool below zero counts new instances.

    A channel's price is for one Mbps, for as long as the request runs, and a pool's for a whole
    instance.
    """

    network: Network
    arc_cost: Floats
    datacenter_switch: Ints
    own_link_cost: Floats
    """`[into or out of, datacenter]`."""
    own_link: Ints
    """The same shape: the channel, or `NO_LIMIT`."""
    pools: Records
    sizes: Ints
    """`[function, kind]`: what one instance takes of a data centre's capacity."""
    supply: Ints
    requests: Records
    surcharge: Floats | None = None
    """`[duration, resource]`: a price that counts as a running cost, for each distinct duration."""

    @classmethod
    def of(cls, batch: Batch) -> Self:
        network, left = batch.network, batch.capacity()
        sizes = np.ascontiguousarray(network.footprint.T)
        pools = _pool_table(len(left.channel_free), batch.processing_cost, sizes)
        pools["creation"], pools["unit"] = batch.instantiation_cost, network.instance_load[:, None]
        pools["rebate"] = 0.0 if batch.rebate is None else batch.rebate
        # The last entry is that of NO_LIMIT.
        cost = np.concatenate([network.arc_cost + batch.arc_price, batch.access_price, [0.0]])
        if not ((cost >= 0).all() and (batch.instantiation_cost >= 0).all()):
            raise AnswerError("a policy has priced a link or a new instance below zero")
        outward = network.datacenter_channel
        own_link = np.array([outward + (outward != NO_LIMIT), outward])
        return cls(
            network,
            cost[: len(network.arc_cost)],
            network.datacenter_switch,
            network.datacenter_link_cost + cost[own_link],
            own_link,
            pools,
            sizes,
            np.concatenate([left.channel_free, left.spare_load.ravel(), left.room.T.ravel()]),
            _request_table(network, batch.requests, cost),
            _surcharge_table(batch),
        )

    @classmethod
    def through(
        cls, network: Network, arc_free: Ints, booking: Booking, datacenters: Sequence[int]
    ) -> Self:
        """One request, whose functions each have a free instance at one of `datacenters` alone.

        Only the arcs count, as every such route takes the same of the other channels.
        """
        length, requests = len(datacenters), np.zeros(1, REQUEST)
        count = max(length, 1)  # The search needs a data centre, even if it visits none.
        request, both = requests[0], np.array([booking.bandwidth, booking.reply_bandwidth])
        request["source"], request["destination"] = booking.source, booking.destination
        request["length"], request["chain"][:count] = length, range(count)
        request["bits"], request["reply_bits"] = reply_units(both)
        request["bandwidth"] = request["slots"] = request["units"] = 1
        request["fixed"], request["ports"] = NONE, NO_LIMIT
        in_functions = network.function_delay[list(booking.functions)].sum()
        request["max_delay"] = booking.max_delay * _DELAY_SLACK - in_functions
        sizes = np.ones((count, 1), np.int64)
        pools = _pool_table(len(arc_free), np.zeros((count, count)), sizes)
        idle, capacity = np.eye(count, dtype=np.int64).ravel(), np.zeros(count, np.int64)
        switches = network.datacenter_switch[list(datacenters) or [0]]
        own_links = np.zeros((2, count)), np.full((2, count), NO_LIMIT)
        supply = np.hstack([arc_free, idle, capacity])
        return cls(network, network.arc_cost, switches, *own_links, pools, sizes, supply, requests)

    @property
    def first_pool(self) -> int:
        return int(self.pools["resource"][0, 0])

    @property
    def first_capacity(self) -> int:
        return self.first_pool + self.pools.size

    def capacities(self, values: NDArray[Any]) -> NDArray[Any]:
        """The data centres' part of `values[resource]`, as a view `[datacenter, kind]`."""
        return values[self.first_capacity :].reshape(-1, self.sizes.shape[1])

    def room_price(self, price: Floats) -> Floats:
        """`[function, datacenter]`: what one instance pays for its capacity."""
        paid: Floats = self.sizes @ self.capacities(price).T
        return paid

    def room_for(self, supply: NDArray[Any]) -> Floats:
        """`[function, datacenter]`: how many instances fit, with fractions."""
        sizes, room = self.sizes[:, None], self.capacities(supply)
        most: Floats = np.where(sizes > 0, room / np.maximum(sizes, 1), np.inf).min(axis=2)
        return most

    @cached_property
    def unit(self) -> Floats:
        """`[resource]`: how much of its supply a price is for."""
        unit = np.ones(len(self.supply))
        unit[: self.first_pool] = bandwidth_units(np.array(1.0))
        unit[self.pools["resource"]] = self.pools["unit"]
        return unit

    def priced_amounts(self, columns: Columns) -> Floats:
        """Beside `columns.resources`: Mbps of a channel, or a share of instances."""
        row, requests = np.repeat(columns.row, np.diff(columns.start)), self.requests
        megabits = requests["bandwidth"][row]
        if requests["reply"].any():
            is_forward = columns.amounts == requests["bits"][row]
            megabits = np.where(is_forward, megabits, requests["reply"][row])
        shares = columns.amounts / self.unit[columns.resources]
        return np.where(columns.resources < self.first_pool, megabits, shares)

    def datacenters(self, columns: Columns, shape: tuple[int, ...]) -> Ints:
        """`[request, position]`, padded with -1, for columns of different requests."""
        table, in_pool = np.full(shape, NONE), columns.resources >= self.first_pool
        rows = columns.row[columns.owners()[in_pool]]
        lengths = self.requests["length"][columns.row]
        ends = np.repeat(lengths.cumsum(), lengths)
        pools = columns.resources[in_pool] - self.first_pool
        table[rows, ends - 1 - np.arange(len(rows))] = pools % len(self.datacenter_switch)
        return table

    def embeddings(self, columns: Columns) -> list[Embedding]:
        pool_datacenters = np.arange(self.pools.size) % len(self.datacenter_switch)
        access = np.full(self.first_pool - len(self.arc_cost), no_stop := MAX_SWITCHES)
        stop_of = np.concatenate([self.network.arc_head, access, ~pool_datacenters])
        stops, embeddings = stop_of[columns.resources].tolist(), []
        start, end = columns.start.tolist(), (columns.start[:-1] + columns.steps).tolist()
        for index, source in enumerate(self.requests["source"][columns.row].tolist()):
            datacenters, segments, hops = [], [], [source]
            for stop in reversed(stops[start[index] : end[index]]):
                if stop == no_stop:
                    continue
                if stop >= 0:
                    hops.append(stop)
                else:
                    datacenters.append(~stop)
                    segments.append(tuple(hops))
                    hops = hops[-1:]
            embeddings.append(Embedding(datacenters, (*segments, tuple(hops))))
        return embeddings


def _pool_table(first: int, processing_cost: Floats, sizes: Ints) -> Records:
    pools = np.zeros(processing_cost.shape, POOL)
    pools["resource"] = first + np.arange(pools.size).reshape(pools.shape)
    pools["capacity"] = first + pools.size + np.arange(pools.shape[1]) * sizes.shape[1]
    pools["function"], pools["unit"] = np.arange(len(pools))[:, None], 1
    pools["processing"] = processing_cost
    return pools


def _surcharge_table(batch: Batch) -> Floats | None:
    network, durations = batch.network, np.unique(batch.requests.duration)
    if not len(durations) or (surcharges := batch.surcharges(durations)) is None:
        return None
    channels, ghz = surcharges
    pools = ghz[:, None] * network.size_ghz[:, None]
    room = np.zeros((*ghz.shape, len(network.footprint)))
    room[:, :, 0] = ghz * network.size_unit  # new instances pay this in place of the pool's price
    return np.hstack([channels, pools.reshape(len(ghz), -1), room.reshape(len(ghz), -1)])


def _request_table(network: Network, requests: Requests, channel_cost: Floats) -> Records:
    table, chain = np.zeros(len(requests), REQUEST), requests.chain
    table["source"], table["destination"] = requests.source, requests.destination
    table["chain"][:, : chain.shape[1]], table["length"] = chain, (chain != NONE).sum(axis=1)
    table["bandwidth"], table["bits"] = requests.bandwidth, bandwidth_units(requests.bandwidth)
    table["slots"], table["max_delay"] = requests.duration, requests.max_delay * _DELAY_SLACK
    table["weight"], table["apart"] = 1.0, requests.apart
    table["share"], table["units"], table["fixed"], table["ports"] = 1.0, 1, NONE, NO_LIMIT
    if network.has_delays:
        table["max_delay"] -= network.chain_delay(chain)
    if (reply := requests.reply_bandwidth).any():
        table["reply"], table["reply_bits"] = reply, reply_units(reply)
    if network.shares_instances:
        table["share"][:, : chain.shape[1]] = network.shares(chain, requests.bandwidth)
        table["units"][:, : chain.shape[1]] = network.loads(chain, requests.bandwidth)
        repeats = (chain[:, :, None] == chain[:, None, :]).sum(axis=2) > 1
        repeats &= network.is_shared[chain] & (chain != NONE) & ~requests.apart[:, None]
        table["repeats"] = repeats @ (1 << np.arange(chain.shape[1]))
    if (channel := network.host_channel) and len(requests):
        ends = map(requests.ends, range(len(requests)))
        ports = np.array([[channel.get(end, NO_LIMIT) for end in both] for both in ends])
        table["ports"] = ports = ports + np.outer(ports[:, 1] != NO_LIMIT, [0, 1])
        there, back = channel_cost[ports], channel_cost[ports ^ (ports != NO_LIMIT)]
        per_slot = requests.bandwidth * there.sum(axis=1) + reply * back.sum(axis=1)
        table["port_cost"] = requests.duration * per_slot
    return table
