"""Build an answer one request at a time, within instances, capacities, links and delay bounds."""

from collections.abc import Sequence
from math import inf
from operator import mul
from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Answer, Batch
from tollway.admission.booking import Booking
from tollway.admission.capacity import Counts, Demand
from tollway.admission.requests import NO_DETAILS, NONE
from tollway.admission.solvers.cheapest import Cheapest, cheapest_alone
from tollway.admission.solvers.routed.paths import find_route
from tollway.errors import AnswerError, quoted
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Route


class Candidate(NamedTuple):
    """One way to serve one request, which fitted when it was made."""

    row: int
    datacenters: tuple[int, ...]
    """One for each function."""
    new: tuple[int, ...]
    """For each function, whether it needs a new instance; for a shared one, how many."""
    route: Route
    profit: float
    """At the batch's costs, which include the policy's prices."""
    delay: float
    """Of its links and its functions."""


class Links(NamedTuple):
    """A row for each direction of each link that works."""

    source: Ints
    target: Ints
    cost: Floats
    """Of one Mbps for one slot, with the policy's price."""
    delay: Floats
    free: Floats
    """Mbps; infinite where the link has no capacity."""


class AnswerBuilder:
    """What is left for a batch, as its requests are admitted one by one.

    >>> import tollway
    >>> def in_order(batch):
    ...     builder = AnswerBuilder(batch)
    ...     for row in range(len(batch.requests)):
    ...         if (candidate := builder.cheapest(row)) and candidate.profit > 0:
    ...             builder.admit(candidate)
    ...     return builder.answer()
    >>> scenario = tollway.generate(10, seed=1)
    >>> tollway.solve(scenario, tollway.make_workload(scenario, requests=5), in_order).admitted
    5
    """

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._left = batch.capacity()
        self.idle, self.free = self._left.idle, self._left.free
        self._admitted: dict[int, Candidate] = {}
        self._latest: Candidate | None = None
        """Nothing has been admitted since it was made, so it still fits."""

    def links(self) -> Links:
        network, up = self.batch.network, self.batch.network.arc_up
        cost, free = network.arc_cost + self.batch.arc_price, self._left.megabits_free
        columns = network.arc_tail, network.arc_head, cost, network.arc_delay, free
        return Links._make(column[up] for column in columns)

    def chain(self, row: int) -> list[int]:
        return [each for each in self.batch.requests.chain[row].tolist() if each != NONE]

    def cheapest(self, row: int, start: Sequence[int] = ()) -> Candidate | None:
        """The cheapest data centres and route that fit, with the first functions at `start`."""
        chain, start = self.chain(row), self._datacenters(start)
        if start and len(start) >= len(chain):
            return self.fit(row, start)
        alone = self.batch.only(np.array([row])).within(self._left)
        found = cheapest_alone(alone, np.array([start]) if start else None)
        if found.cost[0] == inf:
            return None
        return self.fit(row, found.datacenter[0, : len(chain)].tolist(), found.route(0))

    def continuations(self, row: int, start: Sequence[int] = ()) -> tuple[Cheapest, Counts]:
        """`cheapest` for each data centre of the function after `start`, in one search.

        The table `[that data centre, position]` has the new instances of each.
        """
        count = len(self.free)
        fixed = np.empty((count, len(start) + 1), np.int64)
        fixed[:, :-1], fixed[:, -1] = start, np.arange(count)
        copies = self.batch.only(np.full(count, row)).within(self._left)
        found = cheapest_alone(copies, fixed)
        return found, self._left.new_instances_alone(copies.requests, found.datacenter)

    def fit(
        self, row: int, datacenters: Sequence[int], route: Route | None = None
    ) -> Candidate | None:
        """The request in these data centres, or None if it does not fit there now.

        Without a `route`, it takes the one that fits at the least cost of its links.
        """
        batch, network, requests = self.batch, self.batch.network, self.batch.requests
        chain, datacenters = self.chain(row), self._datacenters(datacenters)
        if len(datacenters) != len(chain):
            raise AnswerError(
                f"request {quoted(requests.id[row])} needs {len(chain)} data centres, "
                f"one for each function, not {len(datacenters)}"
            )
        demand = Demand.arriving(requests, row, datacenters)
        processing = list(map(batch.processing_cost.item, demand.instances))
        if inf in processing or not self._left.fits(demand):
            return None
        if (route := self._route(row, datacenters, route)) is None:
            return None
        new, carrying = self._left.new_instances(demand), network.route_cost(route, datacenters)
        shares = [demand.share(network, function) for function in chain]
        forward, replies = batch.tolls(route, datacenters, requests.ends(row))
        per_slot = sum(map(mul, processing, shares)) + demand.bandwidth * (carrying + forward)
        cost = requests.duration[row] * (per_slot + demand.reply_bandwidth * (carrying + replies))
        for place, count, share in zip(demand.instances, new, shares, strict=True):
            cost += count * batch.instantiation_cost[place]
            cost -= 0 if batch.rebate is None else share * batch.rebate[place]
        profit, delay = float(batch.revenue[row] - cost), network.delay(route, chain)
        new = new if network.shares_instances else tuple(map(bool, new))
        self._latest = Candidate(int(row) % len(requests), datacenters, new, route, profit, delay)
        return self._latest

    def admit(self, candidate: Candidate) -> None:
        """Take what the candidate needs. Raises `AnswerError` if it no longer fits as it did."""
        row, requests = candidate.row, self.batch.requests
        name = quoted(requests.id[row])
        if row in self._admitted:
            raise AnswerError(f"request {name} is admitted twice")
        is_current = candidate is self._latest
        now = candidate if is_current else self.fit(row, candidate.datacenters, candidate.route)
        if now is None or now.new != candidate.new:
            raise AnswerError(f"others have taken what request {name} needs; ask for it again")
        self._left.take(Demand.arriving(requests, row, now.datacenters, now.route))
        self._admitted[row], self._latest = now, None

    def answer(self) -> Answer:
        """Requests that were not admitted are refused."""
        datacenter = np.full(self.batch.requests.chain.shape, NONE)
        new = np.zeros(datacenter.shape, np.bool_)
        for row, each in self._admitted.items():
            datacenter[row, : len(each.new)], new[row, : len(each.new)] = each.datacenters, each.new
        return Answer(datacenter, new, {row: each.route for row, each in self._admitted.items()})

    def _datacenters(self, given: Sequence[int]) -> tuple[int, ...]:
        if not all(0 <= each < len(self.free) for each in given):
            raise AnswerError(f"data centres are 0 to {len(self.free) - 1}, not {quoted(given)}")
        return tuple(map(int, given))

    def _route(self, row: int, datacenters: tuple[int, ...], given: Route | None) -> Route | None:
        network, requests = self.batch.network, self.batch.requests
        source, destination = requests.source.item(row), requests.destination.item(row)
        max_delay = requests.max_delay.item(row)
        if given is None:
            chain, bandwidth = tuple(self.chain(row)), requests.bandwidth.item(row)
            booking = Booking(
                "", source, destination, chain, datacenters, (), bandwidth, max_delay, 0
            )
            booking = booking._replace(
                details=requests.details[row] or NO_DETAILS,
                reply_bandwidth=requests.reply_bandwidth.item(row),
            )
            return find_route(self._left, booking, datacenters)
        route = tuple(tuple(map(int, segment)) for segment in given)
        stops = [source, *network.datacenter_switch[list(datacenters)].tolist(), destination]
        if network.route_fault(route, stops, max_delay, self.chain(row)):
            return None
        return (
            route if self._left.fits(Demand.arriving(requests, row, datacenters, route)) else None
        )
