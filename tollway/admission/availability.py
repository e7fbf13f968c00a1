"""The network that can be used now, after failures and drains."""

from collections.abc import Collection, Mapping
from itertools import chain

import numpy as np

from tollway.admission.booking import Booking
from tollway.admission.capacity import Capacity
from tollway.admission.requests import NO_DETAILS, NONE, Requests
from tollway.admission.running import Running
from tollway.errors import quoted
from tollway.topology.arrays import Bools
from tollway.topology.health import AttachmentName, Health, link_name
from tollway.topology.network import Network


class Availability:
    """A `Health` and the drained data centres, by position.

    What has failed breaks the requests that use it. What is only closed (a drained data centre, a
    disconnected switch, a function host without its agent) keeps them, and takes nothing new.
    """

    def __init__(
        self, intact: Network, health: Health | None = None, drained: Collection[str] = ()
    ) -> None:
        self.health = health = health or Health()
        self.drained_names = frozenset(drained) & intact.datacenter_index.keys()
        self.drained: Bools = np.array([name in drained for name in intact.datacenter_names])
        self._intact = intact
        self._dead = self._switch_faults(health.dead_switches, "is dead")
        self._closed = self._switch_faults(health.disconnected_switches, "is disconnected")
        self._closed |= self._dead
        self._failed_links = self._links_at(self._dead)
        for link, stated in enumerate(intact.scenario.links if health.links else ()):
            if link_name(*stated.ends) in health.links:
                self._failed_links.add(link)
        self._host_of = intact.scenario.ends() if health.hosts else {}

        homes = intact.datacenter_switch
        self.failed: Bools = self._table(health.functions) | np.isin(homes, list(self._dead))
        """`[function, datacenter]`: function hosts that pass nothing."""
        self.unmanaged: Bools = self._table(health.unmanaged_functions) & ~self.failed
        closed = self.failed | self.unmanaged | self.drained | np.isin(homes, list(self._closed))
        down = frozenset(self._failed_links | self._links_at(self._closed))
        self.network = intact.without(down, closed)
        self.last_repair: tuple[Capacity, set[tuple[str, float, str]]] | None = None
        """What a repair left, and the id, bandwidth and cause of each request that had no way in
        that. It stays true if the repair is undone, so all copies of an engine share it."""

    def end_fault(self, booking: Booking) -> str | None:
        """Why no new route can start or finish at a request's ends."""
        return self._end_fault(booking.source, booking.details.source_host) or self._end_fault(
            booking.destination, booking.details.destination_host
        )

    def end_faults(self, requests: Requests) -> dict[int, str]:
        """`end_fault` for new requests, by row."""
        if not self._closed and not self.health.hosts:
            return {}
        ends = zip(requests.source.tolist(), requests.destination.tolist(), strict=True)
        return {
            row: fault
            for row, (source, destination) in enumerate(ends)
            for details in [requests.details[row] or NO_DETAILS]
            if (
                fault := self._end_fault(source, details.source_host)
                or self._end_fault(destination, details.destination_host)
            )
        }

    def function_fault(self, function: int, datacenter: int) -> str | None:
        """Why a function host passes nothing."""
        if not self.failed[function, datacenter]:
            return None
        intact = self._intact
        name = intact.datacenter_names[datacenter], intact.function_names[function]
        cause = self._dead.get(intact.datacenter_switch.item(datacenter))
        return (
            f"{quoted(name[1])} in {quoted(name[0])} has failed "
            f"({cause or self.health.functions[name]})"
        )

    def closure(self, function: int, datacenter: int) -> str | None:
        """Why a function host that the scenario offers takes nothing new."""
        if self.drained[datacenter]:
            return "it is drained"
        if self.unmanaged[function, datacenter]:
            return "its function host has no agent"
        home = self._intact.datacenter_switch.item(datacenter)
        return self.function_fault(function, datacenter) or self._closed.get(home)

    def can_move(self, function: int, origin: int) -> bool:
        """A function that cannot migrate starts afresh elsewhere once its own instance is gone."""
        if origin == NONE or self.failed[function, origin]:
            return True
        return bool(self._intact.migratable[function] and not self.unmanaged[function, origin])

    def broken(self, running: Running) -> Bools:
        """Which of the requests, with their routes spelled out, use something that has failed."""
        requests, places = running.requests, running.datacenter
        broken: Bools = (self.failed[requests.chain, places] & (places != NONE)).any(axis=1)
        if self._dead or self.health.hosts:
            ends = zip(requests.source.tolist(), requests.destination.tolist(), strict=True)
            for row, (source, destination) in enumerate(ends):
                details = requests.details[row] or NO_DETAILS
                broken[row] |= (
                    source in self._dead
                    or destination in self._dead
                    or bool(self._host_fault(source, details.source_host))
                    or bool(self._host_fault(destination, details.destination_host))
                )
        if lost := {*self.health.requests, *self.health.instances}:
            broken |= np.array([name in lost for name in requests.id.tolist()], np.bool_)
        if self._failed_links:
            routes, arcs = running.route.tolist(), self._intact.arcs
            cut = {
                segment
                for segment in set(chain.from_iterable(routes))
                if any(arc // 2 in self._failed_links for arc in arcs((segment,)))
            }
            broken |= ~np.fromiter(map(cut.isdisjoint, routes), np.bool_)
        return broken & ~running.interrupted

    def _end_fault(self, switch: int, host: str | None) -> str | None:
        return self._closed.get(switch) or self._host_fault(switch, host)

    def _host_fault(self, switch: int, host: str | None) -> str | None:
        host = host or self._host_of.get(self._intact.switch_names[switch], "")
        if host in self.health.hosts:
            return f"host {quoted(host)} cannot be reached ({self.health.hosts[host]})"
        return None

    def _switch_faults(self, causes: Mapping[str, str], state: str) -> dict[int, str]:
        index = self._intact.switch_index
        return {index[name]: f"switch {quoted(name)} {state}" for name in causes if name in index}

    def _links_at(self, switches: Collection[int]) -> set[int]:
        arcs = np.flatnonzero(np.isin(self._intact.arc_tail, list(switches)))
        return set((arcs // 2).tolist())

    def _table(self, attachments: Collection[AttachmentName]) -> Bools:
        intact = self._intact
        table = np.zeros(intact.preinstalled.shape, np.bool_)
        for datacenter, function in attachments:
            if datacenter in intact.datacenter_index and function in intact.function_index:
                table[intact.function_index[function], intact.datacenter_index[datacenter]] = True
        return table
