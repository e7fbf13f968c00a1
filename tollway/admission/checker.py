"""Verifies an answer from the scenario itself. It shares no code with any solver or the ledger."""

from collections import Counter
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import pairwise
from typing import Any

import networkx as nx
import numpy as np
from numpy.typing import NDArray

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
        self._graph = nx.DiGraph()
        self._graph.add_nodes_from(numbers.values())
        for index, link in enumerate(scenario.links):
            if index not in down:
                one, other = (numbers[end] for end in link.ends)
                self._graph.add_edge(one, other, weight=link.cost, link=link, arc=2 * index)
                self._graph.add_edge(other, one, weight=link.cost, link=link, arc=2 * index + 1)
        self._home = [numbers[site.switch] for site in scenario.datacenters]
        self._distance = np.full((len(self._home), len(numbers)), np.inf)
        for site, home in enumerate(self._home):
            lengths = nx.single_source_dijkstra_path_length(self._graph, home)
            self._distance[site, list(lengths)] = list(lengths.values())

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
        may_lose: bool = False,
    ) -> float:
        """Return the answer's profit, or raise `AnswerError` at the first rule that it breaks.

        `live` and `idle` count the instances before the answer, by function and data centre;
        `carried` is each arc's load in Mbps.
        """
        admitted: Table = datacenter.max(axis=1) >= 0
        partial = admitted & ((datacenter >= 0) != (requests.chain >= 0)).any(axis=1)
        _refuse(requests, partial, "needs one data centre for each of its functions")
        if strays := [row for row in routes if not (0 <= row < len(requests) and admitted[row])]:
            raise AnswerError(f"row {strays[0]} has a route, but is not an admitted request")
        rows = np.flatnonzero(admitted)
        routes = {index: routes[row] for index, row in enumerate(rows.tolist()) if row in routes}
        requests, datacenter, new = requests[rows], datacenter[rows], new[rows]
        revenue, processing, creation = self._money(requests, datacenter, new)
        self._check_instances(requests.chain, datacenter, new, live, idle)
        path_cost = self._path_costs(requests, datacenter, routes, carried)
        cost = requests.duration * (processing + requests.bandwidth * path_cost) + creation
        if not may_lose:
            _refuse(requests, cost > revenue * (1 + _TOLERANCE), "is admitted at a loss")
        return float((revenue - cost).sum())

    def _money(self, requests: Requests, sites: Table, new: Table) -> tuple[Table, Table, Table]:
        size, processing, creation = np.zeros((3, len(requests)))
        for kind, function in enumerate(self.scenario.functions):
            rows, positions = np.nonzero(requests.chain == kind)
            offers = [site.functions.get(function.name) for site in self.scenario.datacenters]
            running = np.array([offer.processing_cost if offer else np.nan for offer in offers])
            making = np.array([offer.instantiation_cost if offer else 0.0 for offer in offers])
            np.add.at(size, rows, function.size)
            np.add.at(processing, rows, running[sites[rows, positions]])
            np.add.at(creation, rows, making[sites[rows, positions]] * new[rows, positions])
        _refuse(requests, np.isnan(processing), "is placed where its function cannot run")
        prices = self.scenario.prices
        listed = requests.duration * (prices.compute * size + prices.bandwidth * requests.bandwidth)
        return np.where(np.isnan(requests.payment), listed, requests.payment), processing, creation

    def _check_instances(
        self, chain: Table, sites: Table, new: Table, live: Table, idle: Table
    ) -> None:
        reused, created = np.zeros_like(idle), np.zeros_like(idle)
        for tally, places in ((reused, (sites >= 0) & ~new), (created, (sites >= 0) & new)):
            np.add.at(tally, (chain[places], sites[places]), 1)
        for kind, site in np.argwhere(reused > idle):
            raise AnswerError(
                f"{reused[kind, site]} requests take existing instances of "
                f"{quoted(self.scenario.functions[kind].name)} in "
                f"{quoted(self.scenario.datacenters[site].name)}, but {idle[kind, site]} are idle"
            )
        sizes = [Fraction(repr(function.size)) for function in self.scenario.functions]
        counts = (live + idle + created).T.tolist()
        for centre, held in zip(self.scenario.datacenters, counts, strict=True):
            used = sum(size * count for size, count in zip(sizes, held, strict=True))
            if used > Fraction(repr(centre.capacity)):
                raise AnswerError(
                    f"the instances in {quoted(centre.name)} need {float(used):.12g} GHz, "
                    f"more than its {centre.capacity:.12g}"
                )

    def _path_costs(self, requests: Requests, sites: Table, routes: Routes, load: Table) -> Table:
        own_link = np.array([site.link_cost for site in self.scenario.datacenters])
        between, visits = np.zeros((2, len(requests)))
        at, last = requests.source, np.full(len(requests), -1)
        for column in sites.T:
            moves = (column >= 0) & (column != last)
            between += np.where(moves, self._distance[column, at], 0.0)
            visits += np.where(moves, 2 * own_link[column], 0.0)
            last = np.where(moves, column, last)
            at = np.array(self._home)[last]
        between += self._distance[last, requests.destination]
        _refuse(requests, np.isinf(between), "is placed in a data centre that it cannot reach")
        limited = np.isfinite(requests.max_delay)
        limited |= any(link.capacity is not None for link in self.scenario.links)
        limited[list(routes)] = False
        _refuse(requests, limited, "has limits to meet, but no route")

        added: Counter[tuple[int, int]] = Counter()
        for row, route in routes.items():
            hops = self._hops(requests, row, sites[row], route)
            links = [self._graph.edges[hop]["link"] for hop in hops]
            between[row] = sum(link.cost for link in links)
            delay = sum(link.delay or 0.0 for link in links)
            if delay > requests.max_delay[row] * (1 + _TOLERANCE):
                raise _fault(requests, row, f"has a delay of {delay:.12g} ms, over its max_delay")
            for hop in hops:
                added[hop] += requests.bandwidth[row]
        for hop, megabits in added.items():
            edge = self._graph.edges[hop]
            total, capacity = megabits + load[edge["arc"]], edge["link"].capacity
            if capacity is not None and total > capacity * (1 + _TOLERANCE):
                tail, head = (quoted(self.scenario.switches[end].name) for end in hop)
                raise AnswerError(
                    f"the link from {tail} to {head} carries {total:.12g} Mbps, "
                    f"more than its {capacity:.12g}"
                )
        return between + visits

    def _hops(
        self, requests: Requests, row: int, sites: Table, route: Sequence[Sequence[int]]
    ) -> list[tuple[int, int]]:
        homes = [self._home[site] for site in sites if site >= 0]
        stops = [requests.source[row], *homes, requests.destination[row]]
        if [(*part[:1], *part[-1:]) for part in route] != list(pairwise(stops)):
            raise _fault(requests, row, "has a route that does not join its stops in order")
        hops = [hop for part in route for hop in pairwise(part)]
        if not all(self._graph.has_edge(*hop) for hop in hops):
            raise _fault(requests, row, "has a route over a link that is missing or down")
        return hops


def _fault(requests: Requests, row: int, fault: str) -> AnswerError:
    return AnswerError(f"request {quoted(requests.id[row])} {fault}")


def _refuse(requests: Requests, faulty: Table, fault: str) -> None:
    if faulty.any():
        raise _fault(requests, int(faulty.argmax()), fault)
