"""The pricing problem of column generation: each request's cheapest column at given prices."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from tollway.admission.requests import MAX_CHAIN
from tollway.admission.solvers.routed.constrained_astar import search
from tollway.admission.solvers.routed.distances import relax
from tollway.admission.solvers.routed.parameters import THOROUGH, PricingParameters
from tollway.admission.solvers.routed.records import (
    ARC,
    LABEL,
    NO_LIMIT,
    RESULT,
    Records,
    SearchSpace,
)
from tollway.admission.solvers.routed.resources import Columns, ResourceModel, starts
from tollway.topology.arrays import Floats, Ints
from tollway.topology.network import Network


class Found(NamedTuple):
    columns: Columns
    cost: Floats
    """For each row asked, with prices. Infinite where there is no column within the budget."""
    lower_bound: Floats
    """No column costs less."""
    labels: int


class _Graph(NamedTuple):
    """The arcs that are up and the data centres' own links, sorted by tail."""

    order: Ints
    """Each one's place among the network's arcs, followed by the own links in and out."""
    tail: Ints
    head: Ints
    first_arc: Ints
    arcs: Records
    """Without their costs, or the resources of own links."""
    reverse: Ints
    """The position of each one's other direction."""


_graphs: WeakKeyDictionary[Network, _Graph] = WeakKeyDictionary()


def _graph_of(model: ResourceModel) -> _Graph:
    """It is kept for a network's own data centres, as requests may come one by one."""
    network, homes = model.network, model.datacenter_switch
    if homes is not network.datacenter_switch:
        return _lay_out(network, homes)
    if (graph := _graphs.get(network)) is None:
        graph = _graphs[network] = _lay_out(network, homes)
    return graph


def _lay_out(network: Network, homes: Ints) -> _Graph:
    datacenters = len(network.switch_names) + np.arange(len(homes))
    tail = np.concatenate([network.arc_tail, homes, datacenters])
    head = np.concatenate([network.arc_head, datacenters, homes])
    order = np.flatnonzero(np.append(network.arc_up, np.ones(2 * len(homes), np.bool_)))
    order = order[np.argsort(tail[order], kind="stable")]
    arcs, is_link = np.zeros(len(order), ARC), order < len(network.arc_up)
    arcs["head"], arcs["resource"] = head[order], np.where(is_link, order, NO_LIMIT)
    arcs["delay"][is_link] = network.arc_delay[order[is_link]]
    first_arc = np.searchsorted(tail[order], np.arange(datacenters[-1] + 2))
    links, position = len(network.arc_up), np.zeros(len(tail), np.int64)
    position[order] = np.arange(len(order))
    reverse = np.where(is_link, order ^ 1, links + (order - links + len(homes)) % (2 * len(homes)))
    return _Graph(order, tail[order], head[order], first_arc, arcs, position[reverse])


class PricingProblem:
    """Sets up the search of `constrained_astar` for a model, and runs it."""

    def __init__(
        self, model: ResourceModel, parameters: PricingParameters = THOROUGH.pricing
    ) -> None:
        self.model, self._parameters = model, parameters
        self._switches = len(model.network.switch_names)
        self._nodes = self._switches + len(model.datacenter_switch)
        self._graph = graph = _graph_of(model)
        self._arcs = arcs = graph.arcs.copy()
        arcs["cost"] = np.append(model.arc_cost, model.own_link_cost)[graph.order]
        arcs["reply_cost"] = arcs["cost"][graph.reverse]
        if model.first_pool > len(model.arc_cost):
            arcs["resource"] = np.append(np.arange(len(model.arc_cost)), model.own_link)[
                graph.order
            ]
        self._requests = requests = model.requests.copy()
        self._has_replies = bool(requests["reply"].any())
        self._choose_tables()
        if model.surcharge is not None:
            self._priced_slots, requests["prices"] = np.unique(
                requests["slots"], return_inverse=True
            )
        requests["reply_table"] = requests["table"] + len(self._durations)
        tables = 1 + len(self._durations) * (1 + self._has_replies)
        self._distance = np.empty((tables, self._nodes, len(self._targets) + 1))
        if np.isfinite(self._requests["max_delay"]).any():
            self._measure(0, self._arcs["delay"].copy())
        self._labels = np.empty(parameters.spare_labels + (MAX_CHAIN + 1) * len(self._arcs), LABEL)

    def _choose_tables(self) -> None:
        """A link's price weighs less on a longer request, so each duration has its own table.

        Where that takes too much memory, a request reads the table of a longer duration, and
        destinations share a last column of zeros. Both only slow the search down.
        """
        requests, datacenters = self._requests, np.arange(self._switches, self._nodes)
        ends, slots = requests["destination"], requests["slots"]
        if len(ends) == 1 or (len(ends) and (ends == ends[0]).all() and (slots == slots[0]).all()):
            self._targets = np.concatenate([datacenters, ends[:1]])
            self._durations = slots[:1]
            requests["target"], requests["table"] = len(datacenters), 1
            return
        destinations, column = np.unique(requests["destination"], return_inverse=True)
        destinations = destinations[: self._parameters.distances // self._nodes]
        self._targets = np.concatenate([datacenters, destinations])
        requests["target"] = len(datacenters) + np.minimum(column, len(destinations))
        durations = np.unique(requests["slots"])
        affordable = self._parameters.distances // (self._nodes * len(self._targets))
        count = min(self._parameters.tables, max(affordable, 1))
        count = count if self.model.network.limits_bandwidth else 1
        self._durations = durations[::-1][:: max(-(-len(durations) // count), 1)][::-1]
        requests["table"] = 1 + np.searchsorted(self._durations, requests["slots"])

    def _measure(self, table: int, weight: Floats) -> None:
        distance = self._distance[table]
        distance.fill(np.inf)
        distance[self._targets, np.arange(len(self._targets))] = distance[:, -1] = 0.0
        relax(self._graph.tail, self._graph.head, weight, distance, np.zeros(self._nodes, np.int64))

    def _space(
        self, requests: Records, residual: Ints, price: Floats, relaxed: bool
    ) -> SearchSpace:
        datacenters, channel = len(self.model.datacenter_switch), self._arcs["resource"]
        surcharge = self.model.surcharge
        prices = price[None] if surcharge is None else price + surcharge
        link_price = np.where(channel == NO_LIMIT, 0.0, prices[:, channel])
        directions = [(self._arcs["cost"], link_price)]
        if self._has_replies:
            directions.append((self._arcs["reply_cost"], link_price[:, self._graph.reverse]))
        is_full = (channel != NO_LIMIT) & (residual[channel] < requests["bits"].min())
        table = 0
        for cost, toll in directions:
            for number in range(len(self._durations)):
                table += 1
                if number and not toll[:, ~is_full].any():
                    self._distance[table] = self._distance[table - 1]
                else:
                    weight = np.maximum(cost + self._least_for_a_slot(toll, number), 0)
                    self._measure(table, np.where(is_full, np.inf, weight))
        return SearchSpace(
            self._graph.first_arc,
            self._arcs,
            self.model.pools,
            self.model.sizes,
            residual,
            np.empty(len(price)),
            self._distance,
            np.empty((2, MAX_CHAIN, datacenters)),
            self._labels,
            np.full((MAX_CHAIN + 1, self._nodes), -1),
            np.zeros(len(residual), np.int64),
            np.empty(len(self._labels)),
            np.empty(len(self._labels), np.int64),
            relaxed,
            prices,
        )

    def _least_for_a_slot(self, toll: Floats, table: int) -> Floats:
        """`toll[row of prices, arc]`, as the requests that read this table pay it at least."""
        least: Floats = toll[0] / self._durations[table]
        if self.model.surcharge is not None:
            rows = np.searchsorted(self._durations, self._priced_slots) == table
            least = (toll[rows] / self._priced_slots[rows, None]).min(axis=0)
        return least

    def find(
        self,
        rows: Ints,
        budget: Floats | float,
        residual: Ints,
        price: Floats | None = None,
        take: bool = False,
        *,
        relaxed: bool = False,
        fixed: Ints | None = None,
    ) -> Found:
        """Each row's cheapest column that fits in `residual` and costs less than its budget.

        With `take`, the rows are served in order and `residual` is used up. No idle instance may be
        priced above a new one. A `relaxed` column pays only for its part of a new, shared instance.
        `fixed[index into rows, position]` is the data centre that a function must use, or -1.
        """
        requests, results = self._requests[rows], np.zeros(len(rows), RESULT)
        requests["budget"], results["cost"] = budget, np.inf
        if fixed is not None:
            requests["fixed"][:, : fixed.shape[1]] = fixed
        parts, done = [np.empty((2, 0), np.int64)], 0
        if len(rows):
            price = np.zeros(len(residual)) if price is None else price
            space = self._space(requests, residual, price, relaxed)
        while done < len(rows):
            uses = np.empty((2, 2 * space.settled.size + 32 * len(rows)), np.int64)
            count = search(space, requests[done:], take, results[done:], uses)
            parts.append(uses[:, : results["resources"][done : done + count].sum()])
            done += count
        found = results["cost"] < np.inf
        own = rows[found], results["running"][found], results["steps"][found]
        columns = Columns(*own, starts(results["resources"][found]), *np.hstack(parts))
        if (surcharge := self.model.surcharge) is not None and found.any():
            paid = surcharge[
                self._requests["prices"][columns.row[columns.owners()]], columns.resources
            ]
            paid *= self.model.priced_amounts(columns)
            columns.running[:] += columns.totals(paid)
        return Found(columns, results["cost"], results["lower_bound"], int(results["labels"].sum()))
