"""Verifies an answer from the scenario itself. It shares no code with any solver or the ledger."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from tollway.admission.requests import Requests
from tollway.errors import AnswerError, quoted
from tollway.topology.scenario import Scenario

Table = NDArray[Any]
Routes = Mapping[int, Sequence[Sequence[int]]]
_TOLERANCE = 1e-9


class Checker:
    def __init__(self, scenario: Scenario, down: frozenset[int] = frozenset()) -> None:
        self.scenario = scenario
        numbers = {switch.name: number for number, switch in enumerate(scenario.switches)}
        self._arcs: dict[tuple[int, int], int] = {}
        for index, link in enumerate(scenario.links):
            if index not in down:
                one, other = numbers[link.ends[0]], numbers[link.ends[1]]
                self._arcs[one, other], self._arcs[other, one] = 2 * index, 2 * index + 1
        costs = np.array([scenario.links[arc // 2].cost for arc in self._arcs.values()], float)
        tails, heads = np.array(list(self._arcs), np.int32).reshape(-1, 2).T
        self._graph = csr_array((costs, (tails, heads)), shape=(len(numbers), len(numbers)))
        self._home = np.array([numbers[each.switch] for each in scenario.datacenters])
        self._distances: dict[int, Table] = {}

    def _distance(self, datacenter: Table, switch: Table) -> Table:
        """Of each pair. Only data centres that an answer uses are ever searched from."""
        used, index = np.unique(datacenter, return_inverse=True)
        if missing := [each for each in used.tolist() if each not in self._distances]:
            found = dijkstra(self._graph, indices=self._home[missing])
            self._distances.update(zip(missing, found, strict=True))
        table = np.array([self._distances[each] for each in used.tolist()])
        return table[index, switch] if len(used) else np.zeros(0)

    def check(
        self,
        requests: Requests,
        datacenter: Table,
        new: Table,
        routes: Routes,
        *,
        live: Table,
        idle: Table,
        carried: Table,
        discounts: Callable[[], Table | float] = lambda: 0.0,
    ) -> float:
        """Return the answer's profit, or raise `AnswerError` at the first rule that it breaks.

        `live` and `idle` count the instances before the answer, by function and data centre;
        `carried` is each arc's load in Mbps. `discounts` gives what the policy has chosen to
        waive for each admitted request, which may lose that much and no more.
        """
        admitted: Table = datacenter.max(axis=1) >= 0
        partial = admitted & ((datacenter >= 0) != (requests.chain >= 0)).any(axis=1)
        _refuse(requests, partial, "needs one data centre for each of its functions")
        if unadmitted := [
            row for row in routes if not (0 <= row < len(requests) and admitted[row])
        ]:
            raise AnswerError(f"row {unadmitted[0]} has a route, but is not an admitted request")
        rows = np.flatnonzero(admitted)
        routes = {index: routes[row] for index, row in enumerate(rows.tolist()) if row in routes}
        requests, datacenter, new = requests[rows], datacenter[rows], new[rows]
        revenue, processing, creation = self._money(requests, datacenter, new)
        self._check_instances(requests.chain, datacenter, new, live, idle)
        path_cost = self._path_costs(requests, datacenter, routes, carried)
        cost = requests.duration * (processing + requests.bandwidth * path_cost) + creation
        if (loss := cost - revenue * (1 + _TOLERANCE)).max(initial=0) > 0:
            _refuse(requests, loss > discounts() * (1 + _TOLERANCE), "is admitted at a loss")
        return float((revenue - cost).sum())

    def _money(self, requests: Requests, placed: Table, new: Table) -> tuple[Table, Table, Table]:
        size, processing, creation = np.zeros((3, len(requests)))
        for number, function in enumerate(self.scenario.functions):
            rows, positions = np.nonzero(requests.chain == number)
            offers = [each.functions.get(function.name) for each in self.scenario.datacenters]
            running = np.array([offer.processing_cost if offer else np.nan for offer in offers])
            making = np.array([offer.instantiation_cost if offer else 0.0 for offer in offers])
            np.add.at(size, rows, function.size)
            np.add.at(processing, rows, running[placed[rows, positions]])
            np.add.at(creation, rows, making[placed[rows, positions]] * new[rows, positions])
        _refuse(requests, np.isnan(processing), "is placed where its function cannot run")
        prices = self.scenario.prices
        listed = requests.duration * (prices.compute * size + prices.bandwidth * requests.bandwidth)
        return np.where(np.isnan(requests.payment), listed, requests.payment), processing, creation

    def _check_instances(
        self, chain: Table, placed: Table, new: Table, live: Table, idle: Table
    ) -> None:
        reused, created = np.zeros_like(idle), np.zeros_like(idle)
        for count, places in ((reused, (placed >= 0) & ~new), (created, (placed >= 0) & new)):
            np.add.at(count, (chain[places], placed[places]), 1)
        for f, d in np.argwhere(reused > idle):
            raise AnswerError(
                f"{reused[f, d]} requests take existing instances of "
                f"{quoted(self.scenario.functions[f].name)} in "
                f"{quoted(self.scenario.datacenters[d].name)}, but {idle[f, d]} are idle"
            )
        sizes = [Fraction(repr(each.size)) for each in self.scenario.functions]
        counts = (live + idle + created).T.tolist()
        for datacenter, held in zip(self.scenario.datacenters, counts, strict=True):
            used = sum(size * number for size, number in zip(sizes, held, strict=True) if number)
            if used > Fraction(repr(datacenter.capacity)):
                raise AnswerError(
                    f"the instances in {quoted(datacenter.name)} need {float(used):.12g} GHz, "
                    f"more than its {datacenter.capacity:.12g}"
                )

    def _path_costs(self, requests: Requests, placed: Table, routes: Routes, load: Table) -> Table:
        own_link = np.array([each.link_cost for each in self.scenario.datacenters])
        between, visits = np.zeros((2, len(requests)))
        at, last = requests.source, np.full(len(requests), -1)
        for column in placed.T:
            moves = (column >= 0) & (column != last)
            between[moves] += self._distance(column[moves], at[moves])
            visits += np.where(moves, 2 * own_link[column], 0.0)
            last = np.where(moves, column, last)
            at = self._home[last]
        between += self._distance(last, requests.destination)
        _refuse(requests, np.isinf(between), "is placed in a data centre that it cannot reach")
        limited = np.isfinite(requests.max_delay)
        limited |= any(link.capacity is not None for link in self.scenario.links)
        limited[list(routes)] = False
        _refuse(requests, limited, "has limits to meet, but no route")

        added: Counter[tuple[int, int]] = Counter()
        for row, route in routes.items():
            hops = self._hops(requests, row, placed[row], route)
            links = [self.scenario.links[self._arcs[hop] // 2] for hop in hops]
            between[row] = sum(link.cost for link in links)
            delay = sum(link.delay or 0.0 for link in links)
            if delay > requests.max_delay[row] * (1 + _TOLERANCE):
                raise _fault(requests, row, f"has a delay of {delay:.12g} ms, over its max_delay")
            for hop in hops:
                added[hop] += requests.bandwidth[row]
        for hop, megabits in added.items():
            arc = self._arcs[hop]
            total, capacity = megabits + load[arc], self.scenario.links[arc // 2].capacity
            if capacity is not None and total > capacity * (1 + _TOLERANCE):
                tail, head = (quoted(self.scenario.switches[end].name) for end in hop)
                raise AnswerError(
                    f"the link from {tail} to {head} carries {total:.12g} Mbps, "
                    f"more than its {capacity:.12g}"
                )
        return between + visits

    def _hops(
        self, requests: Requests, row: int, placed: Table, route: Sequence[Sequence[int]]
    ) -> list[tuple[int, int]]:
        homes = self._home[placed[placed >= 0]].tolist()
        stops = [requests.source[row], *homes, requests.destination[row]]
        if [(*part[:1], *part[-1:]) for part in route] != list(pairwise(stops)):
            raise _fault(requests, row, "has a route that does not join its stops in order")
        hops = [hop for part in route for hop in pairwise(part)]
        if not all(hop in self._arcs for hop in hops):
            raise _fault(requests, row, "has a route over a link that is missing or down")
        return hops


def _fault(requests: Requests, row: int, fault: str) -> AnswerError:
    return AnswerError(f"request {quoted(requests.id[row])} {fault}")


def _refuse(requests: Requests, faulty: Table, fault: str) -> None:
    if faulty.any():
        raise _fault(requests, int(faulty.argmax()), fault)
