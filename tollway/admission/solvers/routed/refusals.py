"""Why a request was refused where there are chains, link capacities or delay bounds."""

from collections import Counter
from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Batch
from tollway.admission.placement import Placement
from tollway.admission.refusals import Refusal, round_up_payment
from tollway.admission.requests import MAX_CHAIN, NONE
from tollway.admission.solvers.routed.pricing import PricingProblem
from tollway.admission.solvers.routed.resources import ResourceModel
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Route
from tollway.topology.units import UNLIMITED, bandwidth_units, to_megabits


class _Way(NamedTuple):
    cost: float
    sites: list[int]
    route: Route


class _Ways:
    """The cheapest way for each of some requests, worded on demand."""

    def __init__(self, batch: Batch, rows: Ints) -> None:
        self._market = ResourceModel.of(replace(batch, requests=batch.requests[rows]))
        found = PricingProblem(self._market).find(np.arange(len(rows)), np.inf, self._market.supply)
        self.cost: Floats = found.cost
        self._plans = found.columns

    @cached_property
    def _spelled(self) -> dict[int, tuple[list[int], Route]]:
        ways = self._market.embeddings(self._plans)
        return dict(zip(self._plans.row.tolist(), ways, strict=True))

    def __getitem__(self, index: int) -> _Way:
        return _Way(self.cost.item(index), *self._spelled.get(index, ([], ())))


class RouteRefusals:
    """Adds the limits one at a time, and names the first under which a request no longer pays:
    the network itself, the delay bound, the data centres, the links, and the policy's prices.

    An acceptable payment covers the cheapest route through what the batch has left.
    """

    def __init__(self, batch: Batch, offered: Batch, placement: Placement) -> None:
        self._network, self._requests, self._revenue = batch.network, batch.requests, batch.revenue
        self._left = left = _what_is_left(batch, placement)
        self._wide = replace(left, arc_free=np.full_like(left.arc_free, UNLIMITED))
        self._empty = replace(self._wide, idle=np.full_like(left.idle, MAX_CHAIN))
        unbounded = replace(batch.requests, max_delay=np.full(len(batch.requests), np.inf))
        self._unbounded = replace(self._empty, requests=unbounded)
        self._priced = replace(offered, idle=left.idle, free=left.free, arc_free=left.arc_free)
        self._has_prices = offered is not batch

    def explain(self, rows: Ints) -> Iterator[Refusal]:
        unbounded = _Ways(self._unbounded, rows)
        is_bounded = np.isfinite(self._requests.max_delay[rows]).any()
        empty = _Ways(self._empty, rows) if is_bounded else unbounded
        wide = _Ways(self._wide, rows)
        left = _Ways(self._left, rows) if self._network.limits_bandwidth else wide
        priced = _Ways(self._priced, rows) if self._has_prices else left
        least_delay = _Ways(self._by_delay(), rows).cost if is_bounded else np.zeros(len(rows))
        payments = round_up_payment(np.maximum(priced.cost, self._revenue[rows])).tolist()
        for index, row in enumerate(rows.tolist()):
            pays = self._revenue.item(row)
            if unbounded.cost[index] == np.inf:
                reason, detail = "unreachable", self._unreachable(row)
            elif empty.cost[index] == np.inf:
                reason, detail = "delay", self._too_slow(row, least_delay.item(index))
            elif unbounded.cost[index] >= pays:
                reason, detail = "unprofitable", f"{self._loss(row, unbounded[index])}."
            elif empty.cost[index] >= pays:
                reason, detail = "delay", self._too_dear(row, unbounded[index], empty[index])
            elif wide.cost[index] >= pays:
                reason, detail = self._no_instance(row, empty[index], wide.cost.item(index))
            elif left.cost[index] >= pays:
                reason, detail = self._no_bandwidth(row, wide[index], left.cost.item(index))
            else:
                reason, detail = self._passed_over(row, left[index], priced.cost.item(index))
            possible = payments[index] < np.inf and reason != "not_chosen"
            yield Refusal(reason, detail, payments[index] if possible else None)

    def _by_delay(self) -> Batch:
        """A batch in which a route costs its delay."""
        network, ones = copy(self._network), np.ones(len(self._requests))
        network.arc_cost = network.arc_delay
        network.datacenter_link_cost = np.zeros_like(network.datacenter_link_cost)
        return replace(
            self._unbounded,
            network=network,
            requests=replace(self._unbounded.requests, bandwidth=ones, duration=ones.astype(int)),
            processing_cost=np.where(np.isinf(network.processing_cost), np.inf, 0.0),
        )

    def _chain(self, row: int) -> list[int]:
        return [function for function in self._requests.chain[row].tolist() if function != NONE]

    def _at(self, way: _Way) -> str:
        return " and ".join(self._network.datacenter_names[site] for site, _ in groupby(way.sites))

    def _earns(self, row: int, way: _Way) -> str:
        return f"It would earn {self._revenue[row] - way.cost:.2f} at {self._at(way)}"

    def _loss(self, row: int, way: _Way) -> str:
        return (
            f"It pays {self._revenue[row]:.2f}, but costs {way.cost:.2f} to run "
            f"at {self._at(way)}, the cheapest place for it"
        )

    def _unreachable(self, row: int) -> str:
        network = self._network
        ends = [self._requests.source[row], self._requests.destination[row]]
        offers = np.isfinite(network.processing_cost)
        on_the_way = np.isfinite(network.access_cost[ends]).all(axis=0)
        function = min(self._chain(row), key=lambda each: (offers[each] & on_the_way).any())
        return (
            f"{network.function_names[function]} runs in {offers[function].sum()} of "
            f"{offers.shape[1]} data centres, and no path from {network.switch_names[ends[0]]} "
            f"to {network.switch_names[ends[1]]} passes one of them."
        )

    def _too_slow(self, row: int, least_delay: float) -> str:
        return (
            f"The fastest route through its functions takes {least_delay:g} ms, "
            f"and its max_delay is {self._requests.max_delay[row]:g} ms."
        )

    def _too_dear(self, row: int, cheapest: _Way, fast: _Way) -> str:
        delay = self._network.arc_delay[self._network.arcs(cheapest.route)].sum()
        return (
            f"Its cheapest route takes {delay:g} ms. The cheapest within its max_delay of "
            f"{self._requests.max_delay[row]:g} ms costs {fast.cost:.2f}, "
            f"and it pays {self._revenue[row]:.2f}."
        )

    def _no_instance(self, row: int, way: _Way, cost_with_room: float) -> tuple[str, str]:
        network, creation = self._network, 0.0
        taken: Counter[tuple[int, int]] = Counter()
        made: Counter[int] = Counter()
        for function, site in zip(self._chain(row), way.sites, strict=True):
            taken[function, site] += 1
            if taken[function, site] > self._left.idle[function, site]:
                room = self._left.free.item(site) - made[site]
                if room < network.size[function]:
                    return "no_capacity", (
                        f"{self._earns(row, way)}, but {network.datacenter_names[site]} has no "
                        f"idle {network.function_names[function]} for it and "
                        f"{room * network.size_unit:g} of the {network.size_ghz[function]:g} GHz "
                        f"that a new one needs; {self._otherwise(row, cost_with_room)}."
                    )
                made[site] += network.size.item(function)
                creation += network.instantiation_cost.item(function, site)
        return "unprofitable", (
            f"{self._loss(row, way)}, and {creation:.2f} for new instances as too few are idle."
        )

    def _no_bandwidth(self, row: int, way: _Way, cost_of_detour: float) -> tuple[str, str]:
        network, free = self._network, self._left.arc_free
        bits = int(bandwidth_units(self._requests.bandwidth[row]))
        needed = {arc: count * bits for arc, count in Counter(network.arcs(way.route)).items()}
        arc = max(needed, key=lambda each: needed[each] - free.item(each))
        return "no_bandwidth", (
            f"{self._earns(row, way)}, but the link from "
            f"{network.switch_names[network.arc_tail[arc]]} to "
            f"{network.switch_names[network.arc_head[arc]]} has {to_megabits(free.item(arc)):g} "
            f"of the {to_megabits(needed[arc]):g} Mbps that it needs there; "
            f"{self._otherwise(row, cost_of_detour)}."
        )

    def _otherwise(self, row: int, cost: float) -> str:
        if cost < np.inf:
            return (
                f"the cheapest way with room costs {cost:.2f}, and it pays {self._revenue[row]:.2f}"
            )
        max_delay = self._requests.max_delay[row]
        return f"no other way{f' within {max_delay:g} ms' if max_delay < np.inf else ''} has room"

    def _passed_over(self, row: int, way: _Way, priced_cost: float) -> tuple[str, str]:
        if priced_cost < self._revenue[row] * (1 - 1e-9):
            return "not_chosen", f"{self._earns(row, way)}, but the algorithm left it out."
        return "below_price", (
            f"{self._earns(row, way)}, but the capacity that it would hold is priced at "
            f"{priced_cost - way.cost:.2f} or more."
        )


def _what_is_left(batch: Batch, placement: Placement) -> Batch:
    network, chain, site = batch.network, batch.requests.chain, placement.datacenter
    idle, free, arc_free = batch.idle.copy(), batch.free.copy(), batch.arc_free.copy()
    reused = (site != NONE) & ~placement.new
    np.subtract.at(idle, (chain[reused], site[reused]), 1)
    np.subtract.at(free, site[placement.new], network.size[chain[placement.new]])
    if network.limits_bandwidth:
        bits = bandwidth_units(batch.requests.bandwidth)
        for row, route in placement.routes.items():
            np.subtract.at(arc_free, network.arcs(route), bits[row])
    return replace(batch, idle=idle, free=free, arc_free=arc_free)
