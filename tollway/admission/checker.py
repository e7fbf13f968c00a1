"""Verifies an answer from the scenario itself. It shares no code with any solver or the ledger."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import combinations, groupby, pairwise
from operator import mul
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from tollway.admission.booking import Booking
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
        self._link_limits = {frozenset(link.ends): link.capacity for link in scenario.links}
        self._host_of = scenario.ends()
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
        later: Table | None = None,
    ) -> float:
        """Return the answer's profit, or raise `AnswerError` at the first rule that it breaks.

        `live` and `idle` count the instances before the answer, by function and data centre;
        `served` is the Mbps through those of shared functions. `carried` is the Mbps on each arc,
        and then out of and into each data centre and each host whose link has a capacity.
        `discounts` gives what the policy has chosen to waive for each admitted request, which may
        lose that much and no more. Shared instances need only be repaid by all requests together.
        The requests that start `later` take nothing now; `check_intervals` sees to their time.
        """
        admitted: Table = datacenter.max(axis=1) >= 0
        is_plain = requests.chain[:, 0] < 0
        _refuse(
            requests, admitted & is_plain, "has no function: it takes a route and no data centre"
        )
        admitted |= is_plain & np.isin(np.arange(len(requests)), list(routes))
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
        now = np.ones(len(rows), np.bool_) if later is None else ~later[rows]
        present = requests if now.all() else requests[now]
        self._check_instances(present, datacenter[now], new[now], live + idle, idle, served)
        self._check_access(present, datacenter[now], carried)
        path_cost = self._path_costs(requests, datacenter, routes, carried, now)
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

    def check_intervals(self, bookings: Iterable[Booking]) -> None:
        """Raise `AnswerError` if the requests need more than there is when a booking starts."""
        starting, ending = defaultdict(list), defaultdict(list)
        for booking in bookings:
            starting[booking.start if booking.is_scheduled else -1].append(
                takes := self._takes(booking)
            )
            ending[booking.held_until].append(takes)
        held: defaultdict[tuple[Any, ...], float] = defaultdict(float)
        for slot in sorted({*starting, *ending}):
            for sign, group in ((-1, ending[slot]), (1, starting[slot])):
                for key, amount in (each for takes in group for each in takes):
                    held[key] += sign * amount
            for key in {key for takes in starting[slot] for key, _ in takes} if slot >= 0 else ():
                if isinstance(key[0], int):
                    self._check_room(key[1], held, slot)
                elif held[key] > key[-1] * (1 + _TOLERANCE):
                    raise AnswerError(
                        f"{key[0]} carries {held[key]:.12g} Mbps in slot {slot}, more than its "
                        f"{key[-1]:.12g}; bookings count too"
                    )

    def _takes(self, booking: Booking) -> list[tuple[tuple[Any, ...], float]]:
        """Shares by function and data centre; and Mbps by a link's name, direction and limit."""
        scenario, forward, back = self.scenario, booking.bandwidth, booking.reply_bandwidth
        takes: list[tuple[tuple[Any, ...], float]] = []
        for pool in zip(booking.functions, booking.datacenters, strict=True):
            throughput = scenario.functions[pool[0]].throughput
            takes.append((pool, forward / throughput if throughput else 1.0))
        if not booking.route:
            return takes
        for hop in (hop for part in booking.route for hop in pairwise(part)):
            names = [scenario.switches[end].name for end in hop]
            if (limit := self._link_limits[frozenset(names)]) is not None:
                link = "the link {} – {}".format(*map(quoted, sorted(names)))
                takes += [((link, hop, limit), forward), ((link, hop[::-1], limit), back)]
        visits = [scenario.datacenters[stop].name for stop, _ in groupby(booking.datacenters)]
        ports = [("data centre", name, forward + back, 0.0) for name in visits]
        for end, both in zip(booking.ends, ((forward, back), (back, forward)), strict=True):
            name = end if isinstance(end, str) else scenario.switches[end].name
            ports.append(("host", self._host_of.get(name, name), *both))
        for kind, name, outward, inward in ports:
            if (kind, name) in self._access:
                link, limit = f"the link of {kind} {quoted(name)}", self._access[kind, name][1]
                takes += [((link, "out", limit), outward), ((link, "in", limit), inward)]
        return takes

    def _check_room(self, place: int, shares: Mapping[tuple[Any, ...], float], slot: int) -> None:
        functions, datacenter = self.scenario.functions, self.scenario.datacenters[place]
        held = [shares.get((number, place), 0.0) for number in range(len(functions))]
        counts = [math.ceil(each - _TOLERANCE * max(each, 1)) for each in held]
        for name, limit in {"": datacenter.capacity, **(datacenter.resources or {})}.items():
            needs = [
                (each.resources or {}).get(name, 0) if name else each.size for each in functions
            ]
            used = sum(Fraction(repr(need)) * n for need, n in zip(needs, counts, strict=True) if n)
            if used > Fraction(repr(limit)):
                raise AnswerError(
                    f"the instances in {quoted(datacenter.name)} need {float(used):.12g} "
                    f"{f'of {quoted(name)}' if name else 'GHz'} in slot {slot}, more than its "
                    f"{limit:.12g}; bookings count too"
                )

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
        scenario, host_of = self.scenario, self._host_of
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

    def _path_costs(
        self, requests: Requests, placed: Table, routes: Routes, load: Table, now: Table
    ) -> Table:
        own_link = np.array([each.link_cost for each in self.scenario.datacenters])
        between, visits = np.zeros((2, len(requests)))
        at, last = requests.source, np.full(len(requests), -1)
        for column in placed.T:
            moves = (column >= 0) & (column != last)
            between[moves] += self._distance(column[moves], at[moves])
            visits += np.where(moves, 2 * own_link[column], 0.0)
            last = np.where(moves, column, last)
            at = self._home[last]
        between[last >= 0] += self._distance(last[last >= 0], requests.destination[last >= 0])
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
            for hop in hops if now[row] else ():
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
