"""Links, idle instances and data centres as one list of resources, and routes as lists of those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from tollway.admission.batch import Answer, Batch
from tollway.admission.booking import Booking
from tollway.admission.requests import NONE, Requests
from tollway.admission.solvers.routed.records import POOL, REQUEST, Records
from tollway.errors import AnswerError
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network, Route
from tollway.topology.units import DELAY_SLACK, bandwidth_units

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
    """Column `i` uses `resources[start[i] : start[i + 1]]`, from its last stop to its first."""

    row: Ints
    running: Floats
    """Its cost on existing instances."""
    start: Ints
    resources: Ints

    def joined(self, other: "Columns") -> "Columns":
        return Columns(
            np.concatenate([self.row, other.row]),
            np.concatenate([self.running, other.running]),
            np.concatenate([self.start, other.start[1:] + self.start[-1]]),
            np.concatenate([self.resources, other.resources]),
        )

    def only(self, chosen: Ints) -> "Columns":
        lengths = self.start[chosen + 1] - self.start[chosen]
        start = starts(lengths)
        places = np.arange(start[-1]) + np.repeat(self.start[chosen] - start[:-1], lengths)
        return Columns(self.row[chosen], self.running[chosen], start, self.resources[places])

    def owners(self) -> Ints:
        """The column of each entry."""
        return np.repeat(np.arange(len(self.row)), np.diff(self.start))


def starts(lengths: Ints) -> Ints:
    start = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=start[1:])
    return start


@dataclass(frozen=True, eq=False)
class ResourceModel:
    """The resources are the arcs, then a pool of idle instances for each function and data
    centre, then each data centre's capacity. A pool that falls below zero counts new instances.

    An arc's price is for one Mbps, for as long as the request runs.
    """

    network: Network
    arc_cost: Floats
    datacenter_switch: Ints
    datacenter_link_cost: Floats
    pools: Records
    supply: Ints
    requests: Records

    @classmethod
    def of(cls, batch: Batch) -> Self:
        network = batch.network
        pools = _pool_table(network, batch.processing_cost)
        pools["creation"], pools["size"] = batch.instantiation_cost, network.size[:, None]
        pools["rebate"] = 0.0 if batch.rebate is None else batch.rebate
        arc_cost = network.arc_cost + batch.arc_price
        if not ((arc_cost >= 0).all() and (batch.instantiation_cost >= 0).all()):
            raise AnswerError("a policy has priced a link or a new instance below zero")
        return cls(
            network,
            arc_cost,
            network.datacenter_switch,
            network.datacenter_link_cost,
            pools,
            np.concatenate([batch.arc_free, batch.idle.ravel(), batch.free]),
            _request_table(batch.requests),
        )

    @classmethod
    def through(
        cls, network: Network, arc_free: Ints, booking: Booking, datacenters: Sequence[int]
    ) -> Self:
        """One request, whose functions each have a free instance at one of `datacenters` alone."""
        count, requests = len(datacenters), np.zeros(1, REQUEST)
        request = requests[0]
        request["source"], request["destination"], request["length"] = (
            booking.source,
            booking.destination,
            count,
        )
        request["chain"][:count], request["bits"] = (
            range(count),
            bandwidth_units(np.array(booking.bandwidth)),
        )
        request["bandwidth"], request["slots"] = 1.0, 1.0
        request["max_delay"] = booking.max_delay * _DELAY_SLACK
        pools = _pool_table(network, np.zeros((count, count)))
        pools["size"] = 1
        idle, capacity = np.eye(count, dtype=np.int64).ravel(), np.zeros(count, np.int64)
        switches, supply = (
            network.datacenter_switch[list(datacenters)],
            np.hstack([arc_free, idle, capacity]),
        )
        return cls(network, network.arc_cost, switches, np.zeros(count), pools, supply, requests)

    @property
    def first_pool(self) -> int:
        return len(self.arc_cost)

    @property
    def first_capacity(self) -> int:
        return self.first_pool + self.pools.size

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
        stops = np.concatenate([self.network.arc_head, ~pool_datacenters])[
            columns.resources
        ].tolist()
        start, embeddings = columns.start.tolist(), []
        for index, source in enumerate(self.requests["source"][columns.row].tolist()):
            datacenters, segments, hops = [], [], [source]
            for stop in reversed(stops[start[index] : start[index + 1]]):
                if stop >= 0:
                    hops.append(stop)
                else:
                    datacenters.append(~stop)
                    segments.append(tuple(hops))
                    hops = hops[-1:]
            embeddings.append(Embedding(datacenters, (*segments, tuple(hops))))
        return embeddings


def _pool_table(network: Network, processing_cost: Floats) -> Records:
    pools, first = np.zeros(processing_cost.shape, POOL), len(network.arc_cost)
    pools["resource"] = first + np.arange(pools.size).reshape(pools.shape)
    pools["capacity"] = first + pools.size + np.arange(pools.shape[1])
    pools["processing"] = processing_cost
    return pools


def _request_table(requests: Requests) -> Records:
    table = np.zeros(len(requests), REQUEST)
    table["source"], table["destination"] = requests.source, requests.destination
    table["chain"][:, : requests.chain.shape[1]] = requests.chain
    table["length"] = (requests.chain != NONE).sum(axis=1)
    table["bandwidth"], table["bits"] = requests.bandwidth, bandwidth_units(requests.bandwidth)
    table["slots"], table["max_delay"] = requests.duration, requests.max_delay * _DELAY_SLACK
    table["weight"] = 1.0
    return table
