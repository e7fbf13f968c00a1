"""Why a request was refused, with the numbers.

The limits are lifted one at a time: the policy's prices, the links, the data centres and the delay
bound. The reason is the first without which the request pays. Sentences are written a column at a
time, for huge batches.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.capacity import Demand
from tollway.admission.requests import MAX_CHAIN, NONE
from tollway.admission.solvers.cheapest import Cheapest, cheapest_alone
from tollway.topology.arrays import Bools, Floats, Ints, Objects
from tollway.topology.units import UNLIMITED, to_megabits

_Writer = Callable[[Ints], list[str]]
"""Writes the sentences for some rows."""


def explain_refusals(left: Batch, offered: Batch | None) -> tuple[list[str], list[str]]:
    """A reason and a sentence for each request of `left`, which has what the winners left over.

    `offered` is the same at the policy's prices, if it has any.
    """
    reasons, details = np.empty((2, len(left.requests)), object)
    for rows, reason, write in _by_case(left, offered):
        reasons[rows], details[rows] = reason, write(rows)
    return reasons.tolist(), details.tolist()


def count_reasons(left: Batch, offered: Batch | None) -> Counter[str]:
    counts: Counter[str] = Counter()
    for rows, reason, _ in _by_case(left, offered):
        counts[reason] += len(rows)
    return counts


def _by_case(left: Batch, offered: Batch | None) -> Iterator[tuple[Ints, str, _Writer]]:
    is_open = np.ones(len(left.requests), np.bool_)
    for applies, reason, write in _Explainer(left, offered).cases():
        if len(rows := np.flatnonzero(applies & is_open)):
            is_open[rows] = False
            yield rows, reason, write
        if not is_open.any():
            return


class _Explainer:
    def __init__(self, left: Batch, offered: Batch | None) -> None:
        self._batch, self._network, self._requests = left, left.network, left.requests
        self._pays, self._left = left.revenue, cheapest_alone(left)
        self._offered, self._capacity = offered, left.capacity()
        self._datacenter_names = np.array(self._network.datacenter_names, object)

    def cases(self) -> Iterator[tuple[Bools, str, _Writer]]:
        """The first case that applies holds. A search runs only once its case is reached."""
        pays = self._pays
        margin = 0.0 if self._offered is None else 1e-9
        yield self._priced.cost < pays * (1 - margin), "not_chosen", self._not_chosen
        yield self._left.cost < pays, "below_price", self._below_price
        yield self._any_link.cost < pays, "no_bandwidth", self._no_bandwidth
        pays_when_idle = self._any_instance.cost < pays
        yield (
            pays_when_idle & (self._shortages[0] >= 0).any(axis=1),
            "no_capacity",
            self._no_capacity,
        )
        yield pays_when_idle, "unprofitable", self._new_instances_too_dear
        yield self._must_be_together(), "unreachable", self._cannot_be_apart
        is_plain = self._requests.is_plain
        yield np.isinf(self._any_delay.cost) & is_plain, "unreachable", self._no_path
        yield np.isinf(self._any_delay.cost), "unreachable", self._unreachable
        yield np.isinf(self._any_instance.cost), "delay", self._too_slow
        yield self._any_delay.cost < pays, "delay", self._fast_route_too_dear
        yield is_plain, "unprofitable", self._path_too_dear
        yield np.ones(len(pays), np.bool_), "unprofitable", self._unprofitable

    @cached_property
    def _priced(self) -> Cheapest:
        if self._offered is None or np.isinf(self._left.cost).all():
            return self._left
        return cheapest_alone(self._offered)

    @cached_property
    def _any_link(self) -> Cheapest:
        if not self._network.limits_bandwidth:
            return self._left
        return cheapest_alone(
            replace(self._without_limits, idle=self._batch.idle, headroom=self._batch.headroom)
        )

    @cached_property
    def _any_instance(self) -> Cheapest:
        return cheapest_alone(self._without_limits)

    @cached_property
    def _any_delay(self) -> Cheapest:
        if np.isinf(self._requests.max_delay).all():
            return self._any_instance
        return cheapest_alone(self._with(max_delay=np.inf))

    @cached_property
    def _without_limits(self) -> Batch:
        batch = self._batch
        return replace(
            batch,
            idle=np.full_like(batch.idle, MAX_CHAIN),
            headroom=np.zeros_like(batch.idle) + UNLIMITED * self._network.is_shared[:, None],
            arc_free=np.full_like(batch.arc_free, UNLIMITED),
            access_free=np.full_like(batch.access_free, UNLIMITED),
        )

    def _must_be_together(self) -> Bools:
        must: Bools = self._requests.apart & np.isinf(self._any_delay.cost)
        if must.any():
            must &= np.isfinite(cheapest_alone(self._with(max_delay=np.inf, apart=False)).cost)
        return must

    def _with(self, **values: float) -> Batch:
        """Without limits, and with these values in the requests' columns."""
        requests = self._requests
        columns: Any = {key: np.full_like(getattr(requests, key), values[key]) for key in values}
        return replace(self._without_limits, requests=replace(requests, **columns))

    @cached_property
    def _shortages(self) -> tuple[Ints, Floats]:
        return self._capacity.shortages_alone(self._requests, self._any_instance.datacenter)

    def _at(self, way: Cheapest, rows: Ints) -> Objects:
        datacenter = way.datacenter[rows]
        names: Objects = self._datacenter_names[datacenter[:, 0]]
        for before, column in zip(datacenter.T, datacenter.T[1:], strict=False):
            moves = (column != NONE) & (column != before)
            names[moves] += " and " + self._datacenter_names[column[moves]]
        return np.where(datacenter[:, 0] == NONE, "without a data centre", "at " + names)

    def _earns(self, way: Cheapest, rows: Ints) -> tuple[Floats, Objects]:
        return self._pays[rows] - way.cost[rows], self._at(way, rows)

    def _not_chosen(self, rows: Ints) -> list[str]:
        sentence = "It would earn %.2f %s, but the algorithm left it out."
        return _fill(sentence, *self._earns(self._left, rows))

    def _below_price(self, rows: Ints) -> list[str]:
        return _fill(
            "It would earn %.2f %s, but the capacity that it would hold is priced at %.2f.",
            *self._earns(self._left, rows),
            self._priced.cost[rows] - self._left.cost[rows],
        )

    def _no_bandwidth(self, rows: Ints) -> list[str]:
        network, links = self._network, []
        for row in rows.tolist():
            stops, route = self._any_link.datacenter[row].tolist(), self._any_link.route(row)
            demand = Demand.arriving(self._requests, row, stops, route)
            channel, needed, free, _ = self._capacity.tightest_link(demand)
            links.append(
                f"{' to '.join(network.channel_ends(channel))} has "
                f"{to_megabits(free):g} of the {to_megabits(needed):g}"
            )
        return _fill(
            "It would earn %.2f %s, but the link from %s Mbps that it needs there; %s.",
            *self._earns(self._any_link, rows),
            np.array(links, object),
            self._otherwise(self._left, rows),
        )

    def _no_capacity(self, rows: Ints) -> list[str]:
        network, (lacks, free) = self._network, self._shortages
        place = rows, (lacks[rows] >= 0).argmax(axis=1)
        function, dimension = self._requests.chain[place], lacks[place]
        new = self._capacity.new_instances_alone(self._requests, self._any_instance.datacenter)
        count, names = new[place].astype(np.int64), np.array(network.function_names, object)
        units = np.array(list(map(network.dimension_name, range(len(network.room)))), object)
        lack = (
            np.where(network.is_shared, "too little throughput of ", "no idle ").astype(object)
            + names
        )
        needs = _written("%d new ones need", count)
        needs[count == 1] = "a new one needs"
        return _fill(
            "It would earn %.2f %s, but %s has %s for it and %s of the %s %s that %s; %s.",
            *self._earns(self._any_instance, rows),
            self._datacenter_names[self._any_instance.datacenter[place]],
            lack[function],
            _written("%g", free[place]),
            _written("%g", count * network.stated_footprint[dimension, function]),
            units[dimension],
            needs,
            self._otherwise(self._any_link, rows),
        )

    def _otherwise(self, way: Cheapest, rows: Ints) -> Objects:
        cost, max_delay = way.cost[rows], self._requests.max_delay[rows]
        clauses = np.empty(len(rows), object)
        clauses[:] = "nothing else fits"
        is_bounded, fits = np.isfinite(max_delay), np.isfinite(cost)
        clauses[is_bounded] = _fill("nothing else fits within %g ms", max_delay[is_bounded])
        dearer = "the cheapest way that fits costs %.2f, and it pays %.2f"
        clauses[fits] = _fill(dearer, cost[fits], self._pays[rows][fits])
        return clauses

    def _new_instances_too_dear(self, rows: Ints) -> list[str]:
        way = self._any_instance
        new = self._capacity.new_instances_alone(self._requests, way.datacenter)[rows]
        cost = self._batch.instantiation_cost[self._requests.chain[rows], way.datacenter[rows]]
        what = np.array(["new instances as too few are", "a new instance as none is"], object)
        return _fill(
            "It pays %.2f, but costs %.2f to run %s, and %.2f for %s idle.",
            self._pays[rows],
            way.cost[rows],
            self._at(way, rows),
            (cost * new).sum(axis=1),
            what[(new.sum(axis=1) == 1).astype(np.int64)],
        )

    def _cannot_be_apart(self, rows: Ints) -> list[str]:
        return _fill(
            "Its %d functions are to be kept apart, but too few of the data centres that it can "
            "reach run them.",
            (self._requests.chain[rows] != NONE).sum(axis=1),
        )

    def _no_path(self, rows: Ints) -> list[str]:
        ends = [self._requests.source[rows], self._requests.destination[rows]]
        switches = np.array(self._network.switch_names, object)
        return _fill("No path leads from %s to %s.", *switches[ends])

    def _path_too_dear(self, rows: Ints) -> list[str]:
        sentence = "It pays %.2f, but its cheapest route costs %.2f."
        return _fill(sentence, self._pays[rows], self._any_delay.cost[rows])

    def _unreachable(self, rows: Ints) -> list[str]:
        network, chain = self._network, self._requests.chain[rows]
        source, destination = self._requests.source[rows], self._requests.destination[rows]
        offers, switches = np.isfinite(network.processing_cost), network.switch_names
        access_cost = network.access_cost_from(source, destination)
        on_the_way = np.isfinite(access_cost[source] + access_cost[destination])
        is_missing = ~np.take_along_axis(on_the_way @ offers.T, chain, 1) & (chain != NONE)
        function = chain[np.arange(len(rows)), is_missing.argmax(axis=1)]
        return _fill(
            f"%s runs in %d of {offers.shape[1]} data centres, "
            "and no path from %s to %s passes one of them.",
            np.array(network.function_names, object)[function],
            offers.sum(axis=1)[function],
            *np.array(switches, object)[[source, destination]],
        )

    def _too_slow(self, rows: Ints) -> list[str]:
        # On this network a route costs its delay. The bound keeps the search from using a table.
        network = copy(self._network)
        network.arc_cost = network.arc_delay
        network.datacenter_link_cost = np.zeros_like(network.datacenter_link_cost)
        batch = self._with(
            max_delay=np.finfo(float).max.item() / 2, bandwidth=1, reply_bandwidth=0, duration=1
        )
        processing_cost = np.where(np.isinf(batch.processing_cost), np.inf, 0.0)
        by_delay = replace(batch.only(rows), network=network, processing_cost=processing_cost)
        return _fill(
            "The fastest route%s takes %g ms, and its max_delay is %g ms.",
            np.where(self._requests.is_plain[rows], "", " through its functions"),
            cheapest_alone(by_delay).cost + network.chain_delay(self._requests.chain[rows]),
            self._requests.max_delay[rows],
        )

    def _fast_route_too_dear(self, rows: Ints) -> list[str]:
        network, routes = self._network, map(self._any_delay.route, rows.tolist())
        return _fill(
            "Its cheapest route takes %g ms. The cheapest within its max_delay of %g ms "
            "costs %.2f, and it pays %.2f.",
            np.array([network.delay(route, ()) for route in routes])
            + network.chain_delay(self._requests.chain[rows]),
            self._requests.max_delay[rows],
            self._any_instance.cost[rows],
            self._pays[rows],
        )

    def _unprofitable(self, rows: Ints) -> list[str]:
        way = self._any_delay
        is_split = ((way.datacenter != NONE) & (way.datacenter != way.datacenter[:, :1])).any(1)
        return _fill(
            "It pays %.2f, but costs %.2f to run %s, the cheapest data centre%s for it.",
            self._pays[rows],
            way.cost[rows],
            self._at(way, rows),
            np.array(["", "s"], object)[is_split[rows].astype(np.int64)],
        )


def _fill(template: str, *columns: Any) -> list[str]:
    return list(map(template.__mod__, zip(*(each.tolist() for each in columns), strict=True)))


def _written(template: str, values: Floats | Ints) -> Objects:
    """For a column with few different values, each of which is then written once."""
    distinct, index = np.unique(values, return_inverse=True)
    return np.array(_fill(template, distinct), object)[index]
