"""Sets up the compiled search for a market, and runs it at given prices."""

from typing import NamedTuple

import numpy as np

from tollway.admission.requests import MAX_CHAIN
from tollway.admission.solvers.routed.constrained_astar import search
from tollway.admission.solvers.routed.distances import relax
from tollway.admission.solvers.routed.market import Columns, ResourceModel, starts
from tollway.admission.solvers.routed.records import ARC, LABEL, OWN_LINK, RESULT, Records, Space
from tollway.topology.arrays import Floats, Ints

_MOST_TABLES = 8
_MOST_DISTANCES = 8_000_000
_SPARE_LABELS = 20_000


class Found(NamedTuple):
    plans: Columns
    cost: Floats
    """For each row asked, with prices. Infinite where there is no plan within the budget."""
    at_least: Floats
    """No plan costs less."""
    work: int


class PricingProblem:
    def __init__(self, market: ResourceModel) -> None:
        self.market = market
        self._switches = len(market.network.switch_names)
        self._nodes = self._switches + len(market.site_switch)
        self._lay_out_arcs()
        self._jobs = market.jobs.copy()
        self._choose_tables()
        self._distance = np.empty((1 + len(self._durations), self._nodes, len(self._targets) + 1))
        if np.isfinite(self._jobs["max_delay"]).any():
            self._measure(0, self._arcs["delay"].copy())
        self._labels = np.empty(_SPARE_LABELS + (MAX_CHAIN + 1) * len(self._arcs), LABEL)

    def _lay_out_arcs(self) -> None:
        market, network = self.market, self.market.network
        up, sites = np.flatnonzero(network.arc_up), np.arange(self._switches, self._nodes)
        tail = np.concatenate([network.arc_tail[up], market.site_switch, sites])
        arcs = np.zeros(len(tail), ARC)
        arcs["head"] = np.concatenate([network.arc_head[up], sites, market.site_switch])
        arcs["cost"] = np.concatenate([market.arc_cost[up], *[market.site_link_cost] * 2])
        arcs["resource"] = OWN_LINK
        arcs["resource"][: len(up)], arcs["delay"][: len(up)] = up, network.arc_delay[up]
        order = np.argsort(tail, kind="stable")
        self._tail, self._arcs = tail[order], arcs[order]
        self._first_arc = np.searchsorted(self._tail, np.arange(self._nodes + 1))

    def _choose_tables(self) -> None:
        """A link's price weighs less on a longer request, so each duration has its own table.

        Where that takes too much memory, a request reads the table of a longer duration, and
        destinations share a last column of zeros. Both only slow the search down.
        """
        jobs, sites = self._jobs, np.arange(self._switches, self._nodes)
        destinations, column = np.unique(jobs["destination"], return_inverse=True)
        destinations = destinations[: _MOST_DISTANCES // self._nodes]
        self._targets = np.concatenate([sites, destinations])
        jobs["target"] = len(sites) + np.minimum(column, len(destinations))
        durations = np.unique(jobs["slots"])
        affordable = _MOST_DISTANCES // (self._nodes * len(self._targets))
        count = min(_MOST_TABLES, max(affordable, 1)) if self.market.network.limits_bandwidth else 1
        self._durations = durations[::-1][:: max(-(-len(durations) // count), 1)][::-1]
        jobs["table"] = 1 + np.searchsorted(self._durations, jobs["slots"])

    def _measure(self, table: int, weight: Floats) -> None:
        distance = self._distance[table]
        distance.fill(np.inf)
        distance[self._targets, np.arange(len(self._targets))] = distance[:, -1] = 0.0
        head = self._arcs["head"].copy()
        relax(self._tail, head, weight, distance, np.zeros(self._nodes, np.int64))

    def _space(self, jobs: Records, left: Ints, price: Floats) -> Space:
        resource, sites = self._arcs["resource"], len(self.market.site_switch)
        is_link = resource != OWN_LINK
        toll = np.where(is_link, price[resource], 0.0)
        toll[is_link & (left[resource] < jobs["bits"].min())] = np.inf
        for table, slots in enumerate(self._durations, 1):
            if table > 1 and not toll[np.isfinite(toll)].any():
                self._distance[table] = self._distance[1]
            else:
                self._measure(table, self._arcs["cost"] + toll / slots)
        return Space(
            self._first_arc,
            self._arcs,
            self.market.pools,
            left,
            price,
            self._distance,
            np.empty((2, MAX_CHAIN, sites)),
            self._labels,
            np.full((MAX_CHAIN + 1, self._nodes), -1),
            np.zeros(len(left), np.int64),
            np.empty(len(self._labels)),
            np.empty(len(self._labels), np.int64),
        )

    def find(
        self,
        rows: Ints,
        budget: Floats | float,
        left: Ints,
        price: Floats | None = None,
        take: bool = False,
    ) -> Found:
        """Each row's cheapest plan that fits in `left` and costs less than its budget.

        With `take`, the rows are served in order and `left` is used up. No idle instance may be
        priced above a new one.
        """
        jobs, results = self._jobs[rows], np.zeros(len(rows), RESULT)
        jobs["budget"], results["cost"] = budget, np.inf
        parts, done = [np.empty(0, np.int64)], 0
        if len(rows):
            space = self._space(jobs, left, np.zeros(len(left)) if price is None else price)
        while done < len(rows):
            steps = np.empty(space.settled.size + 24 * len(rows), np.int64)
            count = search(space, jobs[done:], take, results[done:], steps)
            parts.append(steps[: results["steps"][done : done + count].sum()])
            done += count
        found = results["steps"] > 0
        start = starts(results["steps"][found])
        plans = Columns(rows[found], results["running"][found], start, np.concatenate(parts))
        return Found(plans, results["cost"], results["at_least"], int(results["labels"].sum()))
