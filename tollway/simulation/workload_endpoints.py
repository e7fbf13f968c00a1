"""Where the requests of a workload begin and end."""

import numpy as np

from tollway.admission.requests import Details
from tollway.errors import InputError
from tollway.formats.demand_matrices import DemandMatrix
from tollway.simulation.workload_draws import WorkloadDraws
from tollway.topology.arrays import Ints
from tollway.topology.network import Network
from tollway.topology.scenario import Scenario


class Endpoints:
    """Draws pairs of hosts. A scenario that lists no hosts has one on each switch."""

    def __init__(self, scenario: Scenario, draws: WorkloadDraws) -> None:
        self._scenario, self._draws = scenario, draws
        self._index = {switch.name: number for number, switch in enumerate(scenario.switches)}
        self._switch_of: Ints = np.arange(len(self._index))
        if scenario.hosts is not None:
            if len(scenario.hosts) < 2:
                raise InputError("hosts: requests need at least two hosts in the scenario")
            self._switch_of = np.array([self._index[host.switch] for host in scenario.hosts])

    def between_hosts(self, matrix: DemandMatrix) -> DemandMatrix:
        """Without the demands of switches that have no host."""
        kept = np.isin(matrix.pairs, self._switch_of).all(axis=1)
        return DemandMatrix(matrix.pairs[kept], matrix.values[kept])

    def draw(
        self, slot: Ints, series: list[DemandMatrix]
    ) -> tuple[Ints, Ints, list[Details] | None]:
        """The switches at both ends, and the hosts' names if the scenario lists hosts."""
        draws, settings = self._draws, self._draws.settings
        if series:
            ends = self._by_demand(series, slot // settings.matrix_slots)
        elif settings.endpoints == "demands":
            ends = self._by_demand([self._own_demands()], np.zeros_like(slot))
        else:
            ends = self._distinct("ends", len(slot), len(self._switch_of))
        if draws.pattern == "hotspots" and len(slot):
            is_hot = draws.shares("favoured", len(slot)) < settings.share
            ends[is_hot] = self._in_hotspot(slot)[is_hot]
        details = None
        if hosts := self._scenario.hosts:
            details = [Details(hosts[one].name, hosts[other].name) for one, other in ends.tolist()]
        return self._switch_of[ends[:, 0]], self._switch_of[ends[:, 1]], details

    def _distinct(self, name: str, count: int, choices: int) -> Ints:
        """Pairs of different numbers below `choices`, unless there is only one."""
        first = self._draws.below(f"{name}/source", count, choices)
        offset = 1 + self._draws.below(f"{name}/destination", count, choices - 1)
        return np.column_stack([first, (first + offset) % choices])

    def _own_demands(self) -> DemandMatrix:
        demands = [
            each
            for each in self._scenario.demands
            if each.value and each.source != each.destination
        ]
        pairs = [(self._index[each.source], self._index[each.destination]) for each in demands]
        values = np.array([each.value for each in demands])
        matrix = self.between_hosts(DemandMatrix(np.array(pairs, np.int64).reshape(-1, 2), values))
        if not len(matrix.values):
            raise InputError(
                "endpoints: the scenario has no demands between two switches with hosts"
            )
        return matrix

    def _by_demand(self, series: list[DemandMatrix], number: Ints) -> Ints:
        """Switches in proportion to their demands, and any host of each. `number` names each
        request's matrix, in order."""
        count = len(number)
        shares, switches = self._draws.shares("demands", count), np.empty((count, 2), np.int64)
        starts = np.searchsorted(number, np.arange(len(series) + 1))
        for matrix, start, stop in zip(series, starts[:-1], starts[1:], strict=True):
            if start < stop:
                totals = np.cumsum(matrix.values)
                chosen = np.searchsorted(totals / totals[-1], shares[start:stop], side="right")
                switches[start:stop] = matrix.pairs[chosen]
        by_switch, hosts = np.argsort(self._switch_of, kind="stable"), np.bincount(self._switch_of)
        which = self._draws.shares("hosts", 2 * count).reshape(-1, 2) * hosts[switches]
        ends: Ints = by_switch[(hosts.cumsum() - hosts)[switches] + which.astype(np.int64)]
        return ends

    def _in_hotspot(self, slot: Ints) -> Ints:
        """Pairs among the hosts nearest to a centre that moves every period."""
        network, hosts = Network(self._scenario), len(self._switch_of)
        size = min(hosts, max(2, round(self._draws.settings.hotspot_size * hosts)))
        centres, spot = np.unique(self._draws.favourites(slot, hosts), return_inverse=True)
        origins = self._switch_of[centres, None]
        costs = (
            network.distances(network.arc_cost, each)[0][0, self._switch_of] for each in origins
        )
        members = np.array([each.argsort(kind="stable")[:size].copy() for each in costs])
        ends: Ints = members[spot[:, None], self._distinct("hotspot", len(slot), size)]
        return ends
