"""Verifies an answer from the scenario itself. It shares no code with any solver or the ledger."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from itertools import combinations, groupby, pairwise
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from tollway.admission.requests import Requests
from tollway.errors import AnswerError, quoted
from tollway.topology.scenario import Offer, Scenario

Table = NDArray[Any]
Routes = Mapping[int, Sequence[Sequence[int]]]
_TOLERANCE = 1e-9
_NO_OFFER = Offer.model_construct(processing_cost=np.nan, instantiation_cost=0.0)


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
        self._access: dict[tuple[str, str], tuple[int, float]] = {}
        """By kind and name of what has a limited link: its place in `carried`, and the limit."""
        limits = [("data centre", each.name, each.link_capacity) for each in scenario.datacenters]
        limits += [("host", each.name, each.capacity) for each in scenario.hosts or ()]
        for kind, name, limit in limits:
            if limit is not None:
                self._access[kind, name] = 2 * (len(scenario.links) + len(self._access)), limit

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
        served: Table | None = None,
        discounts: Callable[[], Table | float] = lambda: 0.0,
    ) -> float:
        """Return the answer's profit, or raise `AnswerError` at the first rule that it breaks.

        `live` and `idle` count the instances before the answer, by function and data centre;
        `served` is the Mbps through those of shared functions. `carried` is the Mbps on each arc,
        and then out of and into each data centre and each host whose link has a capacity.
        `discounts` gives what the policy has chosen to waive for each admitted request, which may
        lose that much and no more. Shared instances need only be repaid by all requests together.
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
        revenue, processing, creation, in_common = self._money(requests, datacenter, new)
        for one, other in combinations(datacenter.T, 2):
            together = requests.apart & (one == other) & (one >= 0)
            _refuse(requests, together, "is to be kept apart, but has two functions in one place")
        served = np.zeros(idle.shape) if served is None else served
        self._check_instances(requests, datacenter, new, live + idle, idle, served)
        self._check_access(requests, datacenter, carried)
        path_cost = self._path_costs(requests, datacenter, routes, carried)
        megabits = requests.bandwidth + requests.reply_bandwidth
        cost = requests.duration * (processing + megabits * path_cost) + creation
        if (loss := cost - revenue * (1 + _TOLERANCE)).max(initial=0) > 0:
            _refuse(requests, loss > discounts() * (1 + _TOLERANCE), "is admitted at a loss")
        whole_loss = loss.sum() + in_common if in_common else 0.0
        if whole_loss > 0 and whole_loss > np.sum(discounts()) * (1 + _TOLERANCE):
            raise AnswerError(
                f"the admitted requests do not repay the {in_common:.12g} that their new "
                "instances of functions with a throughput cost"
            )
        return float((revenue - cost).sum() - in_common)

    def _money(
        self, requests: Requests, placed: Table, new: Table
    ) -> tuple[Table, Table, Table, float]:
        """Each request's revenue, processing and own new instances; and all new shared ones."""
        size, processing, creation = np.zeros((3, len(requests)))
        in_common = 0.0
        for number, function in enumerate(self.scenario.functions):
            rows, positions = np.nonzero(requests.chain == number)
            offers = [
                each.functions.get(function.name, _NO_OFFER) for each in self.scenario.datacenters
            ]
            running = np.array([offer.processing_cost for offer in offers])
            making = np.array([offer.instantiation_cost for offer in offers])
            share = requests.bandwidth[rows] / function.throughput if function.throughput else 1
            np.add.at(size, rows, function.size * share)
            np.add.at(processing, rows, running[placed[rows, positions]] * share)
            made = making[placed[rows, positions]] * new[rows, positions]
            if function.throughput:
                in_common += float(made.sum())
            else:
                np.add.at(creation, rows, made)
        _refuse(requests, np.isnan(processing), "is placed where its function cannot run")
        prices, megabits = self.scenario.prices, requests.bandwidth + requests.reply_bandwidth
        listed = requests.duration * (prices.compute * size + prices.bandwidth * megabits)
        revenue = np.where(np.isnan(requests.payment), listed, requests.payment)
        return revenue, processing, creation, in_common

    def _check_instances(
        self, requests: Requests, placed: Table, new: Table, held: Table, idle: Table, served: Table
    ) -> None:
        functions, datacenters = self.scenario.functions, self.scenario.datacenters
        reused, created, served = np.zeros_like(idle), np.zeros_like(idle), served.copy()
        places = np.nonzero(placed >= 0)
        pools = requests.chain[places], placed[places]
        np.add.at(reused, pools, (new[places] == 0).astype(np.int64))
        np.add.at(created, pools, new[places].astype(np.int64))
        held, throughput = held + created, np.array([each.throughput or 0 for each in functions])
        for f, d in np.argwhere((reused > idle) & (throughput == 0)[:, None]):
            raise AnswerError(
                f"{reused[f, d]} requests take existing instances of {quoted(functions[f].name)} "
                f"in {quoted(datacenters[d].name)}, but {idle[f, d]} are idle"
            )
        if throughput.any():
            np.add.at(served, pools, requests.bandwidth[places[0]])
            most = held * throughput[:, None]
            for f, d in np.argwhere((served > most * (1 + _TOLERANCE)) & (throughput > 0)[:, None]):
                raise AnswerError(
                    f"{served[f, d]:.12g} Mbps pass {quoted(functions[f].name)} in "
                    f"{quoted(datacenters[d].name)}, where its throughput is {most[f, d]:.12g}"
                )
        sizes = [each.size for each in functions]
        for datacenter, counts in zip(datacenters, held.T.tolist(), strict=True):
            limits = [("GHz", datacenter.capacity, sizes)]
            for name, limit in (datacenter.resources or {}).items():
                needs = [(each.resources or {}).get(name, 0) for each in functions]
                limits.append((f"of {quoted(name)} under resources", limit, needs))
            for unit, limit, needs in limits:
                if sum(map(mul, needs, counts)) < limit * (1 - _TOLERANCE):
                    continue  # Only a close call needs exact fractions, which are slow.
                used = sum(map(mul, (Fraction(repr(need)) for need in needs), counts))
                if used > Fraction(repr(limit)):
                    is_shared = bool((throughput * counts).any())
                    raise AnswerError(
                        f"the instances in {quoted(datacenter.name)} need {float(used):.12g} "
                        f"{unit}, more than its {limit:.12g}"
                        + is_shared
                        * "; a function with a throughput takes as many as its shares"
                    )

    def _check_access(self, requests: Requests, placed: Table, carried: Table) -> None:
        """Data centres' links and hosts' ports, which no choice of route can spare."""
        if not self._access:
            return
        scenario, host_of = self.scenario, self.scenario.ends()
        added: defaultdict[tuple[str, str], Table] = defaultdict(lambda: np.zeros(2))
        for row, stops in enumerate(placed.tolist()):
            both = np.array([requests.bandwidth[row], requests.reply_bandwidth[row]])
            for stop, _ in groupby(each for each in stops if each >= 0):
                added["data centre", scenario.datacenters[stop].name] += both.sum()
            for end, megabits in zip(requests.ends(row), (both, both[::-1]), strict=True):
                name = end if isinstance(end, str) else scenario.switches[end].name
                added["host", host_of.get(name, name)] += megabits
        for kind, name in sorted(added.keys() & self._access.keys()):
            at, limit = self._access[kind, name]
            total = (added[kind, name] + carried[at : at + 2])[added[kind, name] > 0].max()
            if total > limit * (1 + _TOLERANCE):
                raise AnswerError(
                    f"the link of {kind} {quoted(name)} carries {total:.12g} Mbps, more than its "
                    f"{'capacity' if kind == 'host' else 'link_capacity'} of {limit:.12g}"
                    + _replies(requests)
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
            chain = [self.scenario.functions[each] for each in requests.chain[row] if each >= 0]
            inside = sum(function.delay or 0.0 for function in chain)
            delay = sum(link.delay or 0.0 for link in links) + inside
            if delay > requests.max_delay[row] * (1 + _TOLERANCE):
                part = f"; its functions' delay is {inside:.12g} ms of that" if inside else ""
                fault = f"has a delay of {delay:.12g} ms, over its max_delay{part}"
                raise _fault(requests, row, fault)
            for hop in hops:
                added[hop] += requests.bandwidth[row]
                if requests.reply_bandwidth[row]:
                    added[hop[1], hop[0]] += requests.reply_bandwidth[row]
        for hop, megabits in added.items():
            arc = self._arcs[hop]
            total, capacity = megabits + load[arc], self.scenario.links[arc // 2].capacity
            if capacity is not None and total > capacity * (1 + _TOLERANCE):
                tail, head = (quoted(self.scenario.switches[end].name) for end in hop)
                raise AnswerError(
                    f"the link from {tail} to {head} carries {total:.12g} Mbps, "
                    f"more than its {capacity:.12g}{_replies(requests)}"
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


def _replies(requests: Requests) -> str:
    return "; reply_bandwidth counts too" if requests.reply_bandwidth.any() else ""


def _fault(requests: Requests, row: int, fault: str) -> AnswerError:
    return AnswerError(f"request {quoted(requests.id[row])} {fault}")


def _refuse(requests: Requests, faulty: Table, fault: str) -> None:
    if faulty.any():
        raise _fault(requests, int(faulty.argmax()), fault)
