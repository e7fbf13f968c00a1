"""A batch as an integer program in PuLP. It is the reference for what every algorithm solves.

    admit(r)             1 if the request r is admitted
    place(r, i, d)       1 if its i-th function runs in the data centre d
    create(f, d)         new instances of the function f in d

Single functions on a network without limits take cheapest paths, so the whole profit is a matter
of `place`. That is the program (2) to (7) of Ma, Liang, Huang and Guo. Otherwise a request is one
unit of flow through a copy of the network for each segment s of its route (Choi, Turner and Wolf,
"Configuring sessions in programmable networks", INFOCOM 2001):

    cross(r, s, u, v)    1 if the segment goes from the switch u to v
    visit(r, i, d)       1 if the function runs in d and the one before it does not

No request's profit is constrained: the optimum would gain by dropping one that loses.
"""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import pairwise

import networkx as nx
import numpy as np
from pulp import (
    LpAffineExpression,
    LpConstraint,
    LpConstraintEQ,
    LpConstraintLE,
    LpContinuous,
    LpInteger,
    LpMaximize,
    LpProblem,
    LpVariable,
)

from tollway.admission.batch import Answer, Batch
from tollway.admission.requests import NONE
from tollway.errors import InputError
from tollway.topology.network import Route, Segment
from tollway.topology.units import DELAY_SLACK

_MOST_VARIABLES, _MOST_ROUTED_VARIABLES = 1_000_000, 300_000
_LONGEST_ID, _LONGEST_NAME = 36, 16  # the LP format allows 100 characters for a variable's name

Terms = list[tuple[LpVariable, float]]
Choices = dict[int, LpVariable]


class TooLarge(InputError):
    pass


def require_small(batch: Batch) -> None:
    requests, network = batch.requests, batch.network
    places = int((requests.chain != NONE).sum()) * len(network.datacenter_names)
    count, limit = places + len(requests), _MOST_VARIABLES
    if batch.needs_routing:
        segments = int((requests.chain != NONE).sum()) + len(requests)
        count, limit = segments * int(network.arc_up.sum()) + 2 * places, _MOST_ROUTED_VARIABLES
    if count > limit:
        raise TooLarge(
            f"ilp would need about {count:,} variables for these {len(requests):,} "
            f"requests, and its limit is {limit:,}; use --algorithm auction"
        )


class IntegerProgram:
    """The objective is in money, and the limits are in instances, GHz, Mbps and ms.

    A program that is `pruned` has no variable for a choice that costs more than the request pays.
    That leaves the optimum as it is, unless somebody adds constraints.
    """

    def __init__(self, batch: Batch, pruned: bool) -> None:
        require_small(batch)
        network = batch.network
        self.problem = LpProblem("admission", LpMaximize)
        self.admit: list[LpVariable] = []
        self.place: list[list[Choices]] = []
        """By row, position and data centre."""
        self._cross: list[list[Choices]] = []
        self._batch, self._network, self._pruned = batch, network, pruned
        self._left = batch.capacity()
        self._budget = batch.revenue if pruned else np.full(len(batch.requests), np.inf)
        self._ids = _labels(list(map(str, batch.requests.id)), _LONGEST_ID)
        self._switches = _labels(network.switch_names, _LONGEST_NAME)
        self._functions = _labels(network.function_names, _LONGEST_NAME)
        self._datacenters = _labels(network.datacenter_names, _LONGEST_NAME)
        self._money: Terms = []
        self._on_arc: defaultdict[int, Terms] = defaultdict(list)
        self._in_pool: defaultdict[tuple[int, int], Terms] = defaultdict(list)
        for row in range(len(batch.requests)):
            self._add_request(row)
        self._limit_links()
        self._limit_datacenters()
        self.problem.setObjective(LpAffineExpression(self._money))
        self.problem.objective.name = "profit"

    def answer(self) -> Answer:
        """What the variables' values say. Idle instances are used first."""
        datacenter, routes = np.full(self._batch.requests.chain.shape, NONE), {}
        for row, admit in enumerate(self.admit):
            if _is_one(admit):
                datacenters = [_taken(choices)[0] for choices in self.place[row]]
                datacenter[row, : len(datacenters)] = datacenters
                if self._batch.needs_routing:
                    routes[row] = self._route(row, datacenters)
        return Answer(datacenter, None, routes)

    def _variable(
        self, name: str, money: float, most: int = 1, kind: str = LpInteger
    ) -> LpVariable:
        variable = self.problem.add_variable(name, 0, most, kind)
        if money:
            self._money.append((variable, money))
        return variable

    def _constrain(self, name: str, terms: Terms, sense: int, limit: float = 0) -> None:
        """No variable may come twice in `terms`."""
        self.problem.addConstraint(LpConstraint(LpAffineExpression(terms), sense, name, limit))

    def _add_request(self, row: int) -> None:
        batch, requests = self._batch, self._batch.requests
        revenue = batch.revenue.item(row) if batch.needs_routing else 0.0
        self.admit.append(self._variable(f"admit({self._ids[row]})", revenue))
        self.place.append([])
        for function in requests.chain[row].tolist():
            if function != NONE:
                self._add_function(row, function)
        if batch.needs_routing:
            self._add_route(row)

    def _add_function(self, row: int, function: int) -> None:
        batch, requests, placed = self._batch, self._batch.requests, self.place[row]
        which, choices = f"{self._ids[row]},{len(placed)}", {}
        if batch.needs_routing:
            money = -requests.duration[row] * batch.processing_cost[function]
            money += 0.0 if batch.rebate is None else batch.rebate[function]
            visit = 2 * requests.duration[row] * requests.bandwidth[row]
            visit *= self._network.datacenter_link_cost
            is_open = visit - money < self._budget[row]
        else:
            money = batch.profit[row]
            is_open = money > (0 if self._pruned else -np.inf)
        for datacenter, (earned, can_run) in enumerate(
            zip(money.tolist(), is_open.tolist(), strict=True)
        ):
            if not can_run and self._pruned:
                continue
            where = f"({which},{self._datacenters[datacenter]})"
            place = self._variable(f"place{where}", earned if can_run else 0.0, int(can_run))
            choices[datacenter] = place
            self._in_pool[function, datacenter].append((place, 1))
            if batch.needs_routing and can_run:
                visits = self._variable(f"visit{where}", -visit.item(datacenter), 1, LpContinuous)
                terms = [(place, 1.0), (visits, -1)]
                if placed and datacenter in placed[-1]:
                    terms.append((placed[-1][datacenter], -1))
                self._constrain(f"enters{where}", terms, LpConstraintLE)
        terms = [*((each, 1) for each in choices.values()), (self.admit[row], -1)]
        self._constrain(f"placed({which})", terms, LpConstraintEQ)
        placed.append(choices)

    def _add_route(self, row: int) -> None:
        requests, network, admit = self._batch.requests, self._network, self.admit[row]
        name, homes = self._ids[row], network.datacenter_switch.tolist()
        bandwidth, max_delay = requests.bandwidth.item(row), requests.max_delay.item(row)
        cost = requests.duration[row] * bandwidth * (network.arc_cost + self._batch.arc_price)
        usable = network.arc_up & self._left.can_carry(bandwidth) & (cost < self._budget[row])
        usable &= network.arc_delay <= max_delay * DELAY_SLACK
        stops = [
            [(requests.source.item(row), admit)],
            *([(homes[at], place) for at, place in each.items()] for each in self.place[row]),
            [(requests.destination.item(row), admit)],
        ]
        self._cross.append([])
        delays: Terms = []
        for segment, (origins, ends) in enumerate(pairwise(stops)):
            balance: defaultdict[int, Terms] = defaultdict(list)
            for places, sign in ((origins, 1), (ends, -1)):
                for switch, variable in places:
                    balance[switch].append((variable, sign))
            crossings = {}
            for arc in np.flatnonzero(usable).tolist():
                label = f"cross({name},{segment},{self._ends(arc)})"
                crossings[arc] = cross = self._variable(label, -cost.item(arc))
                balance[network.arc_tail.item(arc)].append((cross, -1))
                balance[network.arc_head.item(arc)].append((cross, 1))
                self._on_arc[arc].append((cross, bandwidth))
                delays.append((cross, network.arc_delay.item(arc)))
            for switch, terms in balance.items():
                label = f"flow({name},{segment},{self._switches[switch]})"
                self._constrain(label, terms, LpConstraintEQ)
            self._cross[row].append(crossings)
        if max_delay < np.inf:
            self._constrain(f"delay({name})", [*delays, (admit, -max_delay)], LpConstraintLE)

    def _limit_links(self) -> None:
        free = self._left.megabits_free
        for arc, terms in self._on_arc.items():
            if np.isfinite(free[arc]):
                name = f"bandwidth({self._ends(arc)})"
                self._constrain(name, terms, LpConstraintLE, free.item(arc))

    def _limit_datacenters(self) -> None:
        """The bound on `create` is exact, where a solver would fit 3 × 3.3333334 GHz in 10."""
        network, most_new = self._network, self._left.most_new()
        in_datacenter: defaultdict[int, Terms] = defaultdict(list)
        dearest = self._budget.max(initial=0.0)
        for pool, terms in self._in_pool.items():
            function, datacenter = pool
            where = f"({self._functions[function]},{self._datacenters[datacenter]})"
            cost = self._batch.instantiation_cost.item(pool)
            if (most := min(len(terms), most_new.item(pool))) and cost < dearest:
                create = self._variable(f"create{where}", -cost, most)
                terms.append((create, -1))
                in_datacenter[datacenter].append((create, network.size_ghz.item(function)))
            self._constrain(f"instances{where}", terms, LpConstraintLE, self._left.idle.item(pool))
        for datacenter, terms in in_datacenter.items():
            name = f"capacity({self._datacenters[datacenter]})"
            self._constrain(name, terms, LpConstraintLE, self._left.ghz_free.item(datacenter))

    def _ends(self, arc: int) -> str:
        network = self._network
        return f"{self._switches[network.arc_tail[arc]]},{self._switches[network.arc_head[arc]]}"

    def _route(self, row: int, datacenters: list[int]) -> Route:
        requests, homes = self._batch.requests, self._network.datacenter_switch[datacenters]
        stops = [requests.source.item(row), *homes.tolist(), requests.destination.item(row)]
        legs = zip(self._cross[row], pairwise(stops), strict=True)
        return tuple(self._path(_taken(arcs), *leg) for arcs, leg in legs)

    def _path(self, arcs: list[int], origin: int, end: int) -> Segment:
        """A path within `arcs`, which may also hold loops that cost nothing."""
        graph = nx.DiGraph()
        graph.add_node(origin)
        graph.add_edges_from(
            (self._network.arc_tail.item(arc), self._network.arc_head.item(arc)) for arc in arcs
        )
        return tuple(nx.shortest_path(graph, origin, end))


def _is_one(variable: LpVariable) -> bool:
    return bool((variable.varValue or 0) > 0.5)


def _taken(choices: Choices) -> list[int]:
    return [key for key, variable in choices.items() if _is_one(variable)]


def _labels(names: Sequence[str], longest: int) -> list[str]:
    """Names that every solver reads. Those that would look alike end in their position.

    >>> _labels(["web_1", "web-1", "Zürich", "東京", "a + b"], 16)
    ['web_1', 'web_1.1', 'Zurich', 'u6771u4eac', 'a___b']
    """

    def spelled(found: re.Match[str]) -> str:
        if unicodedata.combining(character := found[0]):
            return ""
        return f"u{ord(character):x}" if character.isalpha() else "_"

    labels = [
        re.sub("[^A-Za-z0-9_]", spelled, unicodedata.normalize("NFKD", name))[:longest]
        for name in names
    ]
    count, repeats = Counter(labels), Counter(names)
    return [
        label if count[label] == 1 or (label == name and repeats[name] == 1) else f"{label}.{at}"
        for at, (name, label) in enumerate(zip(names, labels, strict=True))
    ]
