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

Where functions are shared, `place` counts with the request's share of an instance.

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
from tollway.topology.arrays import Floats
from tollway.topology.network import Route, Segment
from tollway.topology.units import DELAY_SLACK, UNLIMITED, exceeds_delay, to_megabits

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
        self._budget = batch.revenue + _most_rebate(batch) if pruned else batch.revenue + np.inf
        self._ids = _labels(list(map(str, batch.requests.id)), _LONGEST_ID)
        self._switches = _labels(network.switch_names, _LONGEST_NAME)
        self._functions = _labels(network.function_names, _LONGEST_NAME)
        self._datacenters = _labels(network.datacenter_names, _LONGEST_NAME)
        self._money: Terms = []
        self._traffic = batch.requests.traffic
        self._shares = network.shares(batch.requests.chain, batch.requests.bandwidth)
        self._loads = network.loads(batch.requests.chain, batch.requests.bandwidth)
        self._on_channel: defaultdict[int, Terms] = defaultdict(list)
        self._in_pool: defaultdict[tuple[int, int], Terms] = defaultdict(list)
        self._most_load: Counter[tuple[int, int]] = Counter()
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
        ports = self._network.channels(((0,),), (), requests.ends(row))
        revenue -= self._toll(row, ports)
        self.admit.append(self._variable(f"admit({self._ids[row]})", revenue))
        self._carry(row, ports, self.admit[row])
        self.place.append([])
        for function in requests.chain[row].tolist():
            if function != NONE:
                self._add_function(row, function)
        if batch.needs_routing:
            self._add_route(row)
        if requests.apart[row]:
            for datacenter, name in enumerate(self._datacenters):
                terms = [(each[datacenter], 1.0) for each in self.place[row] if datacenter in each]
                if len(terms) > 1:
                    terms.append((self.admit[row], -1))
                    self._constrain(f"apart({self._ids[row]},{name})", terms, LpConstraintLE)

    def _megabits(self, row: int, channels: Sequence[int]) -> defaultdict[int, float]:
        """By channel, if the request's packets cross these, and its replies the other way."""
        requests, megabits = self._batch.requests, defaultdict[int, float](float)
        for channel in channels:
            megabits[channel] += requests.bandwidth.item(row)
            if reply := requests.reply_bandwidth.item(row):
                megabits[channel ^ 1] += reply
        return megabits

    def _carry(self, row: int, channels: Sequence[int], variable: LpVariable) -> None:
        for channel, megabits in self._megabits(row, channels).items():
            self._on_channel[channel].append((variable, megabits))

    def _toll(self, row: int, channels: Sequence[int]) -> float:
        """What a policy charges for crossing access channels."""
        price, first = self._batch.access_price.item, len(self._network.arc_tail)
        per_slot = sum(
            each * price(at - first) for at, each in self._megabits(row, channels).items()
        )
        return float(self._batch.requests.duration[row] * per_slot)

    def _own_link(self, datacenter: int) -> list[int]:
        return self._network.channels(((0,),), [datacenter], None)

    def _add_function(self, row: int, function: int) -> None:
        batch, requests, placed = self._batch, self._batch.requests, self.place[row]
        which, choices = f"{self._ids[row]},{len(placed)}", {}
        share = self._shares.item(row, len(placed))
        if batch.needs_routing:
            money = -requests.duration[row] * batch.processing_cost[function]
            money += 0.0 if batch.rebate is None else batch.rebate[function]
            money *= share
            visit = 2 * requests.duration[row] * self._traffic[row]
            visit *= self._network.datacenter_link_cost
            if batch.access_price.any():
                visit += [self._toll(row, self._own_link(each)) for each in range(len(visit))]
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
            self._in_pool[function, datacenter].append((place, share))
            self._most_load[function, datacenter] += self._loads.item(row, len(placed))
            if batch.needs_routing and can_run:
                visits = self._variable(f"visit{where}", -visit.item(datacenter), 1, LpContinuous)
                terms = [(place, 1.0), (visits, -1)]
                if placed and datacenter in placed[-1]:
                    terms.append((placed[-1][datacenter], -1))
                self._constrain(f"enters{where}", terms, LpConstraintLE)
                self._carry(row, self._own_link(datacenter), visits)
        terms = [*((each, 1) for each in choices.values()), (self.admit[row], -1)]
        self._constrain(f"placed({which})", terms, LpConstraintEQ)
        placed.append(choices)

    def _add_route(self, row: int) -> None:
        requests, network, admit = self._batch.requests, self._network, self.admit[row]
        name, homes = self._ids[row], network.datacenter_switch.tolist()
        both = requests.bandwidth.item(row), requests.reply_bandwidth.item(row)
        max_delay = requests.max_delay.item(row)
        in_functions = network.chain_delay(requests.chain[row : row + 1]).item()
        price = network.arc_cost + self._batch.arc_price
        cost = requests.duration[row] * both[0] * price
        cost += requests.duration[row] * both[1] * price[np.arange(len(price)) ^ 1]
        usable = network.arc_up & self._left.can_carry(*both) & (cost < self._budget[row])
        usable &= network.arc_delay + in_functions <= max_delay * DELAY_SLACK
        stops = [
            [(requests.source.item(row), admit)],
            *([(homes[at], place) for at, place in each.items()] for each in self.place[row]),
            [(requests.destination.item(row), admit)],
        ]
        self._cross.append([])
        delays: Terms = []
        for segment, (origins, ends) in enumerate(pairwise(stops)):
            balance: defaultdict[int, Terms] = defaultdict(list)
            stays = not self.place[row] and origins[0][0] == ends[0][0]
            for places, sign in () if stays else ((origins, 1), (ends, -1)):
                for switch, variable in places:
                    balance[switch].append((variable, sign))
            crossings = {}
            for arc in np.flatnonzero(usable).tolist():
                label = f"cross({name},{segment},{self._ends(arc)})"
                crossings[arc] = cross = self._variable(label, -cost.item(arc))
                balance[network.arc_tail.item(arc)].append((cross, -1))
                balance[network.arc_head.item(arc)].append((cross, 1))
                self._carry(row, [arc], cross)
                delays.append((cross, network.arc_delay.item(arc)))
            for switch, terms in balance.items():
                label = f"flow({name},{segment},{self._switches[switch]})"
                self._constrain(label, terms, LpConstraintEQ)
            self._cross[row].append(crossings)
        if max_delay < np.inf:
            is_met = not exceeds_delay(in_functions, max_delay)
            delays.append((admit, min(in_functions - max_delay, 0) if is_met else max_delay + 1))
            self._constrain(f"delay({name})", delays, LpConstraintLE)

    def _limit_links(self) -> None:
        network = self._network
        owners = _labels([name for name, _ in network.access_links], _LONGEST_NAME)
        for channel, terms in self._on_channel.items():
            if (access := channel - len(network.arc_tail)) >= 0:
                name = f"{('sends', 'receives')[access % 2]}({owners[access // 2]})"
            else:
                name = f"bandwidth({self._ends(channel)})"
            if network.channel_capacity[channel] < UNLIMITED:
                free = to_megabits(self._left.channel_free.item(channel))
                self._constrain(name, terms, LpConstraintLE, free)

    def _limit_datacenters(self) -> None:
        """The bound on `create` is exact, where a solver would fit 3 × 3.3333334 GHz in 10."""
        network, most_new, spare = self._network, self._left.most_new(), self._left.spare_load
        in_datacenter: defaultdict[tuple[int, int], Terms] = defaultdict(list)
        dearest = self._budget.max(initial=0.0)
        for pool, terms in self._in_pool.items():
            function, datacenter = pool
            where = f"({self._functions[function]},{self._datacenters[datacenter]})"
            cost, each = self._batch.instantiation_cost.item(pool), network.instance_load[function]
            most = min(int(-(-self._most_load[pool] // each)), most_new.item(pool))
            if most > 0 and (cost < dearest or network.is_shared[function]):
                create = self._variable(f"create{where}", -cost, most)
                # These tighten the relaxation, and keep a tiny share from hiding in a tolerance.
                for place, share in terms if network.is_shared[function] else ():
                    if share * each > spare[pool] + 1:
                        needs = [(place, 1.0), (create, -1)]
                        self._constrain(f"needs_{place.name}", needs, LpConstraintLE)
                terms.append((create, -1))
                for dimension, size in enumerate(network.stated_footprint[:, function].tolist()):
                    if size and network.room[dimension, datacenter] < UNLIMITED:
                        in_datacenter[dimension, datacenter].append((create, size))
            self._constrain(f"instances{where}", terms, LpConstraintLE, float(spare[pool] / each))
        kinds = ["", *(f"{name}," for name in _labels(network.resource_names, _LONGEST_NAME))]
        for place, terms in in_datacenter.items():
            dimension, datacenter = place
            name = f"capacity({kinds[dimension]}{self._datacenters[datacenter]})"
            free = self._left.room.item(place) * network.room_unit.item(dimension)
            self._constrain(name, terms, LpConstraintLE, free)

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


def _most_rebate(batch: Batch) -> Floats:
    """`[request]`: what a policy's prices can add to its revenue, as for using idle instances."""
    requests, least = batch.requests, batch.processing_cost.min(axis=1)
    rebate = 0.0 if batch.rebate is None else batch.rebate.max(axis=1)[requests.chain]
    gain = np.maximum(rebate - requests.duration[:, None] * least[requests.chain], 0.0)
    most: Floats = (gain * batch.network.shares(requests.chain, requests.bandwidth)).sum(axis=1)
    return most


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
