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
from tollway.errors import AnswerError, InputError, quoted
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


@dataclass(frozen=True, eq=False)
class Placement:
    """An answer in one shape, whichever algorithm gave it."""

    datacenter: Ints
    """`[request, position]`; -1 for a refused request and past the end of a chain."""
    new: Bools
    routes: dict[int, Route]
    """By row. Complete if the batch has chains, link capacities or delay bounds."""

    @property
    def admitted(self) -> Bools:
        admitted: Bools = self.datacenter[:, 0] != NONE
        return admitted

    def what_is_left(self, batch: Batch) -> Capacity:
        left = batch.capacity()
        left.take_together(batch.requests, self.datacenter, self.new, self.routes)
        return left


def normalize_answer(batch: Batch, answer: Answer) -> Placement:
    """Fill in what an answer may leave out. Raises `AnswerError` if it has the wrong shape."""
    if not isinstance(answer, Answer):
        raise AnswerError(f"an algorithm returns a tollway.Answer, not {quoted(answer)}")
    datacenter = _table(batch, answer.datacenter, "datacenter", "iu").astype(np.int64, copy=False)
    if datacenter.size and not NONE <= datacenter.min() <= datacenter.max() < len(batch.free):
        raise AnswerError(f"Answer.datacenter takes -1 or 0 to {len(batch.free) - 1}")
    if answer.new is None:
        new = _create_where_needed(batch, datacenter)
    else:
        new = _table(batch, answer.new, "new", "b").astype(np.bool_) & (datacenter != NONE)
    routes = {int(row): _as_route(route) for row, route in answer.routes.items()}
    if batch.needs_routing:
        _add_cheapest_routes(batch, datacenter, routes)
    return Placement(datacenter, new, routes)


def _as_route(route: Route) -> Route:
    return tuple(tuple(map(int, segment)) for segment in route)


def _table(batch: Batch, values: object, name: str, kinds: str) -> Ints:
    shape = batch.requests.chain.shape
    try:
        table = np.asarray(values)
    except ValueError as error:
        raise AnswerError(f"Answer.{name} has rows of different lengths") from error
    if table.ndim == 1:
        table = table[:, None]
    if table.ndim == 2 and table.shape[1] == 1 < shape[1] and not batch.requests.has_chains:
        padding = False if table.dtype.kind == "b" else NONE
        table = np.pad(table, ((0, 0), (0, shape[1] - 1)), constant_values=padding)
    if table.shape != shape:
        raise AnswerError(f"Answer.{name} has the shape {table.shape}, not {shape}")
    if table.size and table.dtype.kind not in kinds:
        wanted = "booleans" if kinds == "b" else "whole numbers"
        raise AnswerError(f"Answer.{name} holds {wanted}, not {table.dtype}")
    return table


def _create_where_needed(batch: Batch, datacenter: Ints) -> Bools:
    """Give the idle instances to the requests that could least afford a new one."""
    requests = batch.requests
    running = profit.cost_per_slot(batch.network, requests, datacenter, {})
    earned = batch.revenue - requests.duration * running
    return batch.capacity().new_instances_together(requests, datacenter, turn=earned)


def _add_cheapest_routes(batch: Batch, datacenter: Ints, routes: dict[int, Route]) -> None:
    requests = batch.requests
    for row in np.flatnonzero(datacenter[:, 0] != NONE).tolist():
        if row not in routes:
            stops = [stop for stop in datacenter[row].tolist() if stop != NONE]
            ends = requests.source.item(row), requests.destination.item(row)
            routes[row] = batch.network.cheapest_route(ends[0], stops, ends[1])
