"""What an algorithm is given, and what it answers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from tollway.admission import profit
from tollway.admission.capacity import Capacity
from tollway.admission.requests import NONE, Requests
from tollway.admission.settings import Settings
from tollway.errors import InputError, quoted
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.network import Network, Route


@dataclass(frozen=True, eq=False)
class Answer:
    """Where each request of a batch runs."""

    datacenter: ArrayLike
    """`[request]`, or `[request, position]` for chains: a data centre's number, -1 to refuse."""
    new: ArrayLike | None = None
    """Same shape: whether the instance is created. By default idle ones are used up first."""
    routes: Mapping[int, Route] = field(default_factory=dict)
    """By request row. A request that is left out takes cheapest paths."""
    bound: float | None = None
    """No answer to this batch earns more."""
    optimal: bool | None = None
    """Whether an exact algorithm proved that this answer is the best."""


class Packing(NamedTuple):
    """For each item of some `Bins`: its data centre or -1, and whether its instance is new."""

    datacenter: Ints
    new: Bools


class BinArrays(NamedTuple):
    """`Bins`, in the form that a kernel takes."""

    profit: Floats
    function: Ints
    size: Ints
    idle: Ints
    free: Ints
    instantiation_cost: Floats


@dataclass(frozen=True, eq=False)
class Bins:
    """The assignment problem behind a batch of single functions, and behind a migration.

    Each data centre has a bin of idle instances for each function, and a common bin of free
    capacity in which an item also pays for its new instance.
    """

    profit: Floats
    """`[item, datacenter]`, on an existing instance."""
    function: Ints
    size: Ints
    idle: Ints
    free: Ints
    instantiation_cost: Floats

    def __len__(self) -> int:
        return len(self.function)

    @property
    def arrays(self) -> BinArrays:
        return BinArrays(*(getattr(self, name) for name in BinArrays._fields))

    def nothing_packed(self) -> Packing:
        return Packing(np.full(len(self.function), NONE), np.zeros(len(self.function), np.bool_))

    def earnings(self, packing: Packing) -> float:
        rows = np.flatnonzero(packing.datacenter != NONE)
        datacenters = packing.datacenter[rows]
        created = self.instantiation_cost[self.function[rows], datacenters] * packing.new[rows]
        return float((self.profit[rows, datacenters] - created).sum())

    def after(self, packing: Packing) -> Self:
        """The same items, with the idle instances and the capacity that `packing` leaves."""
        rows = np.flatnonzero(packing.datacenter != NONE)
        pools = self.function[rows] * len(self.free) + packing.datacenter[rows]
        counts = np.bincount(2 * pools + packing.new[rows], minlength=2 * self.idle.size)
        reused, created = counts.reshape(*self.idle.shape, 2).transpose(2, 0, 1)
        return replace(self, idle=self.idle - reused, free=self.free - self.size @ created)

    def only(self, items: Ints) -> Self:
        return replace(self, profit=self.profit[items], function=self.function[items])

    @property
    def entry_cost(self) -> Floats:
        """`[function, datacenter]`: what the next instance costs; infinite if there is none."""
        on_new = np.where(self.size[:, None] <= self.free, self.instantiation_cost, np.inf)
        return np.where(self.idle > 0, 0.0, on_new)


@dataclass(frozen=True, eq=False)
class Batch:
    """Requests to decide together, and what is left for them.

    A policy may have put its own prices into the costs here; `network` has the true ones.
    """

    network: Network
    requests: Requests
    idle: Ints
    """`[function, datacenter]`: instances that exist and serve nobody."""
    free: Ints
    """`[datacenter]`: capacity for new instances, in the unit of `network.size`."""
    arc_free: Ints
    """`[arc]`: bits a second."""
    processing_cost: Floats
    instantiation_cost: Floats
    arc_price: Floats
    """`[arc]`: a policy's charge for each Mbps and slot, on top of the link's cost."""
    settings: Settings
    rebate: Floats | None = None
    """`[function, datacenter]`: a part of a policy's charges that is given back, once."""
    thorough: bool = True
    """False where a batch is one of many, so that the last fraction is not worth a search."""

    @cached_property
    def revenue(self) -> Floats:
        return profit.revenue(self.network, self.requests)

    @cached_property
    def profit(self) -> Floats:
        """`[request, datacenter]`: a single function's profit on an existing instance.

        It takes cheapest paths, and is minus infinity where the request cannot run.
        """
        requests = self.requests
        table = np.empty((len(requests), len(self.free)))
        profit.fill_profits(
            self.revenue,
            requests.duration,
            requests.bandwidth,
            requests.function,
            requests.source,
            requests.destination,
            self.network.access_cost_from(requests.source, requests.destination),
            self.processing_cost,
            table,
        )
        if self.rebate is not None:
            table += self.rebate[requests.function]
        return table

    @cached_property
    def needs_routing(self) -> str | None:
        """The first thing here that `bins` cannot express, if there is any."""
        requests = self.requests
        if self.network.limits_bandwidth:
            return "the scenario's links have capacities"
        if requests.has_chains:
            return f"request {quoted(requests.id[requests.chain[:, 1] != NONE][0])} is a chain"
        if (bounded := np.isfinite(requests.max_delay)).any():
            return f"request {quoted(requests.id[bounded][0])} has a max_delay"
        return None

    def only(self, rows: Ints | slice) -> Self:
        return replace(self, requests=self.requests[rows])

    def capacity(self) -> Capacity:
        """What is left for the requests, as a copy to plan in."""
        return Capacity(self.network, self.idle.copy(), self.free.copy(), self.arc_free.copy())

    def within(self, left: Capacity) -> Self:
        return replace(self, idle=left.idle, free=left.free, arc_free=left.arc_free)

    def scratch_copy(self) -> Self:
        """For users' algorithms, which may well count down `idle` and `free` in place."""
        tables = "idle", "free", "arc_free", "processing_cost", "instantiation_cost"
        return replace(self, **{name: getattr(self, name).copy() for name in tables})

    def bins(self, algorithm: str) -> Bins:
        """The batch as an assignment problem; an error that names `algorithm` if it is none."""
        if self.needs_routing:
            raise InputError(
                f"{self.needs_routing}, which {algorithm} cannot take into account; "
                "use --algorithm auction or ilp"
            )
        return self.unconstrained_bins()

    def unconstrained_bins(self) -> Bins:
        """The assignment problem of each request's first function, whatever the links allow."""
        function, size = self.requests.function, self.network.size
        return Bins(self.profit, function, size, self.idle, self.free, self.instantiation_cost)


Algorithm = Callable[[Batch], Answer]
