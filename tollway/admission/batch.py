"""What an algorithm is given, and what it answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from tollway.admission import profit
from tollway.admission.capacity import Capacity, Counts
from tollway.admission.requests import NONE, Requests
from tollway.admission.settings import Settings
from tollway.errors import AnswerError, InputError, quoted
from tollway.topology.arrays import Bools, Floats, Ints
from tollway.topology.network import Ends, Network, Route

_UNSET = cast(Ints, None)
_PAPERS_LIMITS = "idle", "free", "arc_free"


@dataclass(frozen=True, eq=False)
class Answer:
    """Where each request of a batch runs."""

    datacenter: ArrayLike
    """`[request]`, or `[request, position]` for chains: a data centre's number, -1 to refuse."""
    new: ArrayLike | None = None
    """Same shape: whether the instance is created. By default idle ones are used up first, and
    for a shared function they always are."""
    routes: Mapping[int, Route] = field(default_factory=dict)
    """By request row. A request that is left out takes cheapest paths, but one without a
    function is then refused."""
    bound: float | None = None
    """No answer to this batch earns more."""
    optimal: bool | None = None
    """Whether an exact algorithm proved that this answer is the best."""
    invests: bool = False
    """Lets a request be admitted that covers its running costs, but not its new instances."""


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
    """`[function, datacenter]`: a part of a policy's charges that is given back, once for
    each whole share."""
    thorough: bool = True
    """False where a batch is one of many, so that the last fraction is not worth a search."""
    headroom: Ints = field(default=_UNSET, kw_only=True)
    """`[function, datacenter]`: bits a second that the live instances of a shared one have left."""
    resource_free: Ints = field(default=_UNSET, kw_only=True)
    """`[resource, datacenter]`: as `free`, for each of `network.resource_names`."""
    access_free: Ints = field(default=_UNSET, kw_only=True)
    """As `arc_free`, for the channels after the arcs: data centres' links and hosts' ports."""
    access_price: Floats = field(default=cast(Floats, None), kw_only=True)
    """As `arc_price`, for those channels."""
    slot: int = field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        if self.headroom is _UNSET:
            whole = Capacity.whole(self.network)
            vars(self).update(_left(whole) | {name: vars(self)[name] for name in _PAPERS_LIMITS})
        if self.access_price is None:
            vars(self)["access_price"] = np.zeros(len(self.access_free))

    @cached_property
    def revenue(self) -> Floats:
        return profit.revenue(self.network, self.requests)

    @cached_property
    def profit(self) -> Floats:
        """`[request, datacenter]`: a single function's profit on an existing instance.

        It takes cheapest paths, and is minus infinity where the request cannot run.
        """
        requests, network = self.requests, self.network
        function, processing, share = requests.function, self.processing_cost, np.ones((1, 1))
        if network.shares_instances:
            share = network.shares(requests.chain[:, :1], requests.bandwidth)
            function, processing = np.arange(len(requests)), processing[function] * share
        table = np.empty((len(requests), len(self.free)))
        profit.fill_profits(
            self.revenue,
            requests.duration,
            requests.traffic,
            function,
            requests.source,
            requests.destination,
            network.access_cost_from(requests.source, requests.destination),
            processing,
            table,
        )
        if self.rebate is not None:
            table += self.rebate[requests.function] * share
        table[requests.is_plain] = -np.inf
        return table

    @cached_property
    def beyond_paper(self) -> dict[str, str]:
        """By key of the scenario or of a request: a clause for each such limit that counts here."""
        network, requests, found = self.network, self.requests, {}
        names, scenario = network.function_names, network.scenario
        if network.shares_instances:
            name = quoted(names[network.is_shared.argmax()])
            found["throughput"] = f"function {name} has a throughput"
        if network.resource_names:
            found["resources"] = (
                f"the data centres limit {quoted(network.resource_names[0])} under resources"
            )
        for name, _ in network.access_links[:1] + network.access_links[-1:]:
            if any(
                each.name == name and each.link_capacity is not None
                for each in scenario.datacenters
            ):
                found["link_capacity"] = f"data centre {quoted(name)} has a link_capacity"
            else:
                found["capacity"] = f"host {quoted(name)} has a capacity"
        if network.limits_bandwidth and (replies := requests.reply_bandwidth > 0).any():
            name = quoted(requests.id[replies][0])
            found["reply_bandwidth"] = f"request {name} has a reply_bandwidth"
        if requests.has_chains and (apart := requests.apart & (requests.chain[:, 1] != NONE)).any():
            found["apart"] = f"request {quoted(requests.id[apart][0])} is to be kept apart"
        if network.function_delay.any() and np.isfinite(requests.max_delay).any():
            found["delay"] = (
                f"function {quoted(names[network.function_delay.argmax()])} has a delay"
            )
        return found

    @cached_property
    def needs_routing(self) -> str | None:
        """The first thing here that `bins` cannot express, if there is any."""
        requests, network = self.requests, self.network
        if network.shares_instances or network.resource_names or network.access_links:
            return next(iter(self.beyond_paper.values()))
        if network.limits_bandwidth:
            return "the scenario's links have capacities"
        if requests.has_chains:
            return f"request {quoted(requests.id[requests.chain[:, 1] != NONE][0])} is a chain"
        if (is_plain := requests.is_plain).any():
            return f"request {quoted(requests.id[is_plain][0])} has no function"
        if (bounded := np.isfinite(requests.max_delay)).any():
            return f"request {quoted(requests.id[bounded][0])} has a max_delay"
        return None

    def tolls(self, route: Route, datacenters: Sequence[int], ends: Ends) -> tuple[float, float]:
        """The policy's charge for one slot of a Mbps along a route, and of a Mbps of replies."""
        channels = np.array(self.network.channels(route, datacenters, ends), np.int64)
        price = np.concatenate([self.arc_price, self.access_price])
        return float(price[channels].sum()), float(price[channels ^ 1].sum())

    def surcharges(self, durations: Ints) -> tuple[Floats, Floats] | None:
        """For a policy whose prices differ from slot to slot: what a request of each duration pays
        beyond the costs here, `[duration, channel]` for a Mbps and `[duration, datacenter]` for a
        GHz. It may be below zero, but the two together may not."""
        return None

    def only(self, rows: Ints | slice) -> Self:
        return replace(self, requests=self.requests[rows])

    def capacity(self) -> Capacity:
        """What is left for the requests, as a copy to plan in."""
        room = np.concatenate([self.free[None], self.resource_free])
        channel_free = np.concatenate([self.arc_free, self.access_free])
        return Capacity(self.network, self.idle.copy(), self.headroom.copy(), room, channel_free)

    def within(self, left: Capacity) -> Self:
        return replace(self, **_left(left))

    @classmethod
    def at_true_costs(
        cls, requests: Requests, left: Capacity, settings: Settings, slot: int = 0
    ) -> Self:
        network = left.network
        return cls(
            network,
            requests,
            processing_cost=network.processing_cost,
            instantiation_cost=network.instantiation_cost,
            arc_price=np.zeros(len(network.arc_tail)),
            settings=settings,
            slot=slot,
            **_left(left),
        )

    def scratch_copy(self) -> Self:
        """For users' algorithms, which may well count down `idle` and `free` in place."""
        limits = *_PAPERS_LIMITS, "headroom", "resource_free", "access_free"
        tables = *limits, "processing_cost", "instantiation_cost"
        return replace(self, **{name: getattr(self, name).copy() for name in tables})

    def bins(self, algorithm: str) -> Bins:
        """The batch as an assignment problem; an error that names `algorithm` if it is none."""
        if self.needs_routing:
            clause = next(iter(self.beyond_paper.values()), self.needs_routing)
            raise InputError(
                f"{clause}, which {algorithm} cannot take into account; "
                "use --algorithm auction or ilp"
            )
        return self.unconstrained_bins()

    def unconstrained_bins(self) -> Bins:
        """The assignment problem of each request's first function, whatever the links allow."""
        function, size = self.requests.function, self.network.size
        return Bins(self.profit, function, size, self.idle, self.free, self.instantiation_cost)


def _left(left: Capacity) -> dict[str, Any]:
    """The fields of a `Batch` that say what is left."""
    return {
        "idle": left.idle,
        "free": left.free,
        "arc_free": left.arc_free,
        "headroom": left.headroom,
        "resource_free": left.room[1:],
        "access_free": left.access_free,
    }


Algorithm = Callable[[Batch], Answer]


@dataclass(frozen=True, eq=False)
class Placement:
    """An answer in one shape, whichever algorithm gave it."""

    datacenter: Ints
    """`[request, position]`; -1 for a refused request and past the end of a chain."""
    new: Counts
    """How many instances each function creates."""
    routes: dict[int, Route]
    """By row. Complete if the batch `needs_routing`."""
    invests: bool = False

    @property
    def admitted(self) -> Bools:
        admitted: Bools = self.datacenter[:, 0] != NONE
        admitted[[row for row, route in self.routes.items() if len(route) == 1]] = True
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
    if batch.network.shares_instances:
        new = shared_in_order(batch.capacity(), batch.requests, datacenter, new)
    routes = {int(row): _as_route(route) for row, route in answer.routes.items()}
    if batch.needs_routing:
        _add_cheapest_routes(batch, datacenter, routes)
    return Placement(datacenter, new, routes, bool(answer.invests))


def shared_in_order(left: Capacity, requests: Requests, datacenter: Ints, new: Counts) -> Counts:
    """`new`, but a shared function has the instances that its requests call for, one by one."""
    needed = left.new_instances_together(requests, datacenter, np.zeros(len(requests)))
    return np.where(left.network.is_shared[requests.chain[:, : new.shape[1]]], needed, new)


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


def _create_where_needed(batch: Batch, datacenter: Ints) -> Counts:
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
