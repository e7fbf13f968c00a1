"""The exact algorithm for chains, link capacities and delay bounds."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

import networkx as nx
import numpy as np

from tollway.admission.batch import Answer, Batch
from tollway.admission.requests import NONE
from tollway.admission.solvers.highs import (
    LARGEST_COEFFICIENT,
    LinearProgram,
    combined_proof,
    maximise,
)
from tollway.admission.solvers.routed.column_generation import route_auction
from tollway.admission.solvers.routed.feasibility import keep_feasible
from tollway.admission.solvers.routed.resources import Embedding, as_answer
from tollway.errors import InputError
from tollway.topology.arrays import Bools
from tollway.topology.network import Segment
from tollway.topology.units import DELAY_SLACK, UNLIMITED, bandwidth_units

MAX_VARIABLES = 300_000

Terms = list[tuple[int, float]]
"""Variables, by number, and their coefficients."""


def route_ilp(batch: Batch) -> Answer:
    """Solve the package's program exactly, if the time limit allows.

    Method. In place of columns, each request is one unit of flow through a copy of the network for
    each function done. Running a function leads to the next copy, and a data centre's own link is
    paid for on each visit. HiGHS solves that by branch and cut. The auction's answer and bound
    stand in wherever it has none as good.

    Cost. Exponential at worst, in one variable for each request, copy and arc.

    Source. The layered graph of Choi, Turner and Wolf, "Configuring sessions in programmable
    networks", INFOCOM 2001.
    """
    _refuse_if_too_large(batch)
    fallback = route_auction(batch)
    assert fallback.bound is not None
    best, earned, _ = keep_feasible(batch, _embeddings_of(fallback))
    if fallback.bound <= 0:
        return as_answer(best, batch.requests.chain.shape, earned, optimal=True)
    flows = _FlowProgram(batch, fallback.bound)
    outcome, all_fitted = maximise(flows.program(), batch.settings.time_limit), False
    if outcome.values is not None:
        found, profit, all_fitted = keep_feasible(batch, flows.embeddings(outcome.values > 0.5))
        if profit >= earned:
            best, earned = found, profit
    proof = outcome.bound / flows.scale, outcome.optimal and all_fitted
    bound, proved = combined_proof(earned, fallback.bound, *proof)
    return as_answer(best, batch.requests.chain.shape, bound, optimal=proved)


def _refuse_if_too_large(batch: Batch) -> None:
    functions = int((batch.requests.chain != NONE).sum())
    arcs = int(batch.network.arc_up.sum())
    count = (functions + len(batch.requests)) * arcs + 2 * functions * len(batch.free)
    if count > MAX_VARIABLES:
        raise InputError(
            f"ilp would need about {count:,} variables to route these {len(batch.requests):,} "
            f"requests, and its limit is {MAX_VARIABLES:,}; use --algorithm auction"
        )


def _embeddings_of(answer: Answer) -> dict[int, Embedding]:
    datacenters = np.asarray(answer.datacenter)
    return {
        row: Embedding(datacenters[row, : len(route) - 1].tolist(), route)
        for row, route in answer.routes.items()
    }


@dataclass
class _RequestVariables:
    admitted: int
    runs_at: list[dict[int, int]] = field(default_factory=list)
    """By position and data centre."""
    crosses: list[dict[int, int]] = field(default_factory=list)
    """By segment and arc."""


class _FlowProgram:
    """No request's profit is constrained: the optimum would gain by dropping one that loses."""

    def __init__(self, batch: Batch, most_profit: float) -> None:
        self._batch, self._network = batch, batch.network
        self.scale = LARGEST_COEFFICIENT / min(most_profit, float(batch.revenue.max()))
        self._variables: list[tuple[float, int, bool]] = []
        self._entries: list[tuple[int, int, float]] = []
        self._limits: list[tuple[float, float]] = []
        self._on_arc: defaultdict[int, Terms] = defaultdict(list)
        self._in_pool: defaultdict[tuple[int, int], Terms] = defaultdict(list)
        self._choices = [self._add_request(row) for row in range(len(batch.requests))]
        self._limit_links()
        self._limit_datacenters()

    def program(self) -> LinearProgram:
        money, largest, is_integer = np.array(self._variables).T
        row, column, coefficient = np.array(self._entries).T
        entries = row.astype(np.int64), column.astype(np.int64), coefficient
        return LinearProgram(money, largest, is_integer > 0, *entries, *np.array(self._limits).T)

    def _variable(self, money: float, largest: int = 1, is_integer: bool = True) -> int:
        self._variables.append((money * self.scale, largest, is_integer))
        return len(self._variables) - 1

    def _constrain(self, terms: Terms, at_most: float, at_least: float = -np.inf) -> None:
        weights: defaultdict[int, float] = defaultdict(float)
        for variable, weight in terms:
            weights[variable] += weight
        if scale := max(map(abs, weights.values()), default=0):
            row = len(self._limits)
            self._entries += [(row, each, weight / scale) for each, weight in weights.items()]
            self._limits.append((at_least / scale, at_most / scale))

    def _add_request(self, row: int) -> _RequestVariables:
        requests, network = self._batch.requests, self._network
        choices = _RequestVariables(self._variable(self._batch.revenue.item(row)))
        for function in requests.chain[row][requests.chain[row] != NONE].tolist():
            before = choices.runs_at[-1] if choices.runs_at else {}
            choices.runs_at.append(self._add_function(row, function, before))
        homes = network.datacenter_switch.tolist()
        stops = [
            [(requests.source.item(row), choices.admitted)],
            *([(homes[key], runs) for key, runs in each.items()] for each in choices.runs_at),
            [(requests.destination.item(row), choices.admitted)],
        ]
        for origins, ends in pairwise(stops):
            choices.crosses.append(self._add_segment(row, origins, ends))
        if np.isfinite(requests.max_delay[row]):
            delays = [
                (crosses, network.arc_delay.item(arc))
                for segment in choices.crosses
                for arc, crosses in segment.items()
            ]
            self._constrain([*delays, (choices.admitted, -requests.max_delay.item(row))], 0)
        return choices

    def _add_function(self, row: int, function: int, before: dict[int, int]) -> dict[int, int]:
        batch, options = self._batch, {}
        slots, revenue = batch.requests.duration.item(row), batch.revenue.item(row)
        processing = slots * batch.processing_cost[function]
        processing -= 0.0 if batch.rebate is None else batch.rebate[function]
        visit = 2 * slots * batch.requests.bandwidth[row] * self._network.datacenter_link_cost
        for datacenter in np.flatnonzero(processing + visit < revenue).tolist():
            options[datacenter] = runs = self._variable(-processing.item(datacenter))
            self._in_pool[function, datacenter].append((runs, 1))
            enters = self._variable(-visit.item(datacenter), is_integer=False)
            stays = [(before[datacenter], -1)] if datacenter in before else []
            self._constrain([(runs, 1), (enters, -1), *stays], 0)
        return options

    def _add_segment(
        self,
        row: int,
        origins: list[tuple[int, int]],
        ends: list[tuple[int, int]],
    ) -> dict[int, int]:
        batch, network, requests = self._batch, self._network, self._batch.requests
        bits = int(bandwidth_units(requests.bandwidth[row]))
        cost = (
            requests.duration[row] * requests.bandwidth[row] * (network.arc_cost + batch.arc_price)
        )
        usable = network.arc_up & (batch.arc_free >= bits) & (cost < batch.revenue[row])
        usable &= network.arc_delay <= requests.max_delay[row] * DELAY_SLACK
        balance: defaultdict[int, Terms] = defaultdict(list)
        for stops, sign in ((origins, 1), (ends, -1)):
            for switch, variable in stops:
                balance[switch].append((variable, sign))
        crossings = {}
        for arc in np.flatnonzero(usable).tolist():
            crossings[arc] = crosses = self._variable(-cost.item(arc))
            balance[network.arc_tail.item(arc)].append((crosses, -1))
            balance[network.arc_head.item(arc)].append((crosses, 1))
            self._on_arc[arc].append((crosses, bits))
        for terms in balance.values():
            self._constrain(terms, 0, 0)
        return crossings

    def _limit_links(self) -> None:
        for arc, terms in self._on_arc.items():
            if self._network.arc_capacity[arc] < UNLIMITED:
                self._constrain(terms, self._batch.arc_free.item(arc))

    def _limit_datacenters(self) -> None:
        batch = self._batch
        in_datacenter: defaultdict[int, Terms] = defaultdict(list)
        for (function, datacenter), terms in self._in_pool.items():
            size = self._network.size.item(function)
            cost = batch.instantiation_cost[function, datacenter]
            most = min(len(terms), batch.free.item(datacenter) // size)
            if most and cost < batch.revenue.max():
                created = self._variable(-float(cost), most)
                terms.append((created, -1))
                in_datacenter[datacenter].append((created, size))
            self._constrain(terms, batch.idle.item(function, datacenter))
        for datacenter, terms in in_datacenter.items():
            self._constrain(terms, batch.free.item(datacenter))

    def embeddings(self, is_one: Bools) -> dict[int, Embedding]:
        requests, embeddings = self._batch.requests, {}
        for row, choices in enumerate(self._choices):
            if is_one[choices.admitted]:
                datacenters = [_taken(options, is_one)[0] for options in choices.runs_at]
                homes = self._network.datacenter_switch[datacenters].tolist()
                stops = [requests.source.item(row), *homes, requests.destination.item(row)]
                legs = zip(choices.crosses, pairwise(stops), strict=True)
                route = tuple(self._path(_taken(arcs, is_one), *leg) for arcs, leg in legs)
                embeddings[row] = Embedding(datacenters, route)
        return embeddings

    def _path(self, arcs: list[int], origin: int, end: int) -> Segment:
        """A path within `arcs`, which may also hold loops that cost nothing."""
        graph = nx.DiGraph()
        graph.add_node(origin)
        graph.add_edges_from(
            (self._network.arc_tail.item(arc), self._network.arc_head.item(arc)) for arc in arcs
        )
        return tuple(nx.shortest_path(graph, origin, end))


def _taken(options: dict[int, int], is_one: Bools) -> list[int]:
    return [key for key, variable in options.items() if is_one[variable]]
