"""Compares what the probes found with the inventory, and puts each fault into words."""

from collections.abc import Iterable, Mapping
from enum import Enum
from typing import NamedTuple

from tollway.controller.functions import AGENT_PORT_MAC
from tollway.controller.openflow.monitoring.neighbours import Neighbours
from tollway.controller.openflow.monitoring.ports import DatapathPort, Port, ProbedSwitch
from tollway.errors import quoted
from tollway.topology.inventory import (
    Attachment,
    Endpoint,
    Inventory,
    InventoryHost,
    InventoryLink,
)

BFD_SECONDS = 5.0
"""How long BFD may take to come up on a link that passes probes. It starts slowly."""


class CheckState(Enum):
    WORKS = "works"
    CHECKING = "an answer is due soon"
    UNKNOWN = "no connected switch can tell"


Verdict = str | CheckState
"""Text is the cause of a fault."""


class AgentHost(NamedTuple):
    """A function host, as the agent reports it."""

    dpid: int
    port: int
    problem: str | None = None


class CablingCheck:
    """The verdicts at one moment. `switches` are those whose word counts, by datapath id."""

    def __init__(
        self,
        inventory: Inventory,
        switches: Mapping[int, ProbedSwitch],
        neighbours: Neighbours,
        now: float,
    ) -> None:
        self._inventory = inventory
        # A switch that lists no port at all, as some emulators do, has to be believed.
        self._switches = {dpid: each for dpid, each in switches.items() if each.ports}
        self._neighbours = neighbours
        self._now = now
        self._found: dict[DatapathPort, set[DatapathPort]] = {}
        for switch in switches.values():
            for port in switch.ports.values():
                if port.leads_to:
                    self._found.setdefault(port.place, set()).add(port.leads_to)
                    self._found.setdefault(port.leads_to, set()).add(port.place)

    def link(self, link: InventoryLink) -> Verdict:
        near, far = map(self._place, link.ends)
        ports = self._ports([near, far])
        if isinstance(ports, str):
            return ports
        for one, other in (near, far), (far, near):
            if fault := self._miscabled(one, self._name(other), [other]):
                return fault
        if silent := next((port.place for port in ports if port.is_silent), None):
            expected = self._name(far if silent == near else near)
            return self._swallowed(silent) or (
                f"{self._name(silent)} is silent: expected {expected}, but no probe gets there"
            )
        if fault := self._too_narrow(ports):
            return fault
        for port in ports:
            since = port.not_live_since
            if since is not None and self._switches[port.place.dpid].reports_liveness:
                is_late = self._now > since + BFD_SECONDS and port.has_answered
                problem = f"{self._name(port.place)} is not live: check BFD at both ends"
                return problem if is_late else CheckState.CHECKING
        if ports and not any(port.mtu.is_known for port in ports):
            return CheckState.CHECKING
        return _progress(ports)

    def host(self, host: InventoryHost) -> Verdict:
        place = self._place(Endpoint(host.switch, host.port))
        ports = self._ports([place])
        if isinstance(ports, str):
            return ports
        expected = host.ip + (f" at {host.mac}" if host.mac and host.number is None else "")
        expected += f" in VLAN {host.vlan}" * bool(host.vlan)
        if fault := self._miscabled(place, f"the host {expected}"):
            return fault
        if not ports:
            return CheckState.UNKNOWN
        port = ports[0].vlans[host.vlan] if host.vlan else ports[0]
        place = port.place
        if host.is_lan:  # Its machines come and go.
            return CheckState.WORKS if port.is_silent else CheckState.CHECKING
        if not port.is_silent:
            is_reached = port.has_answered and self._neighbours.is_in_rules(place)
            return CheckState.WORKS if is_reached else CheckState.CHECKING
        if host.mac and not port.stranger and not self._neighbours.has_spoken(place, host):
            return CheckState.WORKS  # It may not use ARP at all.
        found = port.stranger or "nothing that answers ARP"
        return self._unexpected(place, f"the host {expected}", found)

    def attachment(self, attachment: Attachment) -> Verdict:
        places = [self._place(Endpoint(attachment.switch, port)) for port in attachment.ports]
        ports = self._ports(places)
        if isinstance(ports, str):
            return ports
        expected = _expected(attachment)
        for place in places:
            if fault := self._miscabled(
                place, expected, places if attachment.mode == "wire" else ()
            ):
                return fault
        if attachment.mode == "agent" and ports:
            return CheckState.WORKS if ports[0].is_silent else CheckState.CHECKING
        if attachment.mode == "router":
            ports = ports[:1]
        for port in ports:
            if port.is_silent:
                found = port.stranger or "nothing that passes a probe"
                has_mac = attachment.mac or self._neighbours.at(places[0])
                if attachment.mode == "router" and not has_mac:
                    found = "no MAC address to send to; state it as attach.mac"
                return self._swallowed(port.place) or self._unexpected(port.place, expected, found)
        return self._too_narrow(ports) or _progress(ports)

    def needs_agent(self, attachment: Attachment) -> bool:
        """Whether the port's own address says that an agent runs the host behind it."""
        ports = self._ports([self._place(Endpoint(attachment.switch, attachment.ports[0]))])
        return not isinstance(ports, str) and any(
            each.state.mac == AGENT_PORT_MAC for each in ports
        )

    def agent_host(self, attachment: Attachment, reported: AgentHost | None) -> str | None:
        if not reported:
            return "the agent does not run this function"
        expected = self._place(Endpoint(attachment.switch, attachment.ports[0]))
        found = DatapathPort(reported.dpid, reported.port)
        if found != expected:
            return (
                f"expected on {self._name(expected)}, but the agent has it on {self._name(found)}"
            )
        return reported.problem

    def _place(self, end: Endpoint) -> DatapathPort:
        return DatapathPort(self._inventory.switches[end.switch].dpid, end.port)

    def _name(self, place: DatapathPort) -> str:
        name = self._inventory.switch_with_dpid.get(place.dpid)
        switch = f"the unknown switch {place.dpid:#x}" if name is None else quoted(name)
        return f"port {place.port} of {switch}"

    def _ports(self, places: Iterable[DatapathPort]) -> list[Port] | str:
        """Those that a switch can tell of, or the fault if one is missing or down."""
        ports = []
        for place in places:
            if switch := self._switches.get(place.dpid):
                if not (port := switch.ports.get(place.port)):
                    return f"{self._name(place)} does not exist"
                if not port.state.is_up:
                    return f"{self._name(place)} is down"
                ports.append(port)
        return ports

    def _miscabled(
        self, place: DatapathPort, expected: str, right: Iterable[DatapathPort] = ()
    ) -> str | None:
        wrong = self._found.get(place, set()).difference(right)
        return self._unexpected(place, expected, self._name(min(wrong))) if wrong else None

    def _swallowed(self, place: DatapathPort) -> str | None:
        if not self._switches[place.dpid].swallows_probes:
            return None
        return (
            f"{self._name(place)} cannot be checked: its switch hands no probe (frame type 0x88b5)"
            " back to the controller"
        )

    def _too_narrow(self, ports: Iterable[Port]) -> str | None:
        for port in ports:
            if (mtu := port.mtu.too_small) is not None:
                return (
                    f"its MTU is too small: from {self._name(port.place)}, packets of {mtu:,} bytes"
                    f" pass, but not those of {self._inventory.mtu:,}"
                )
        return None

    def _unexpected(self, place: DatapathPort, expected: str, found: str) -> str:
        return f"on {self._name(place)}, expected {expected}, but found {found}"


def _expected(attachment: Attachment) -> str:
    if attachment.mode == "wire":
        return "a wire between ports {} and {}".format(*attachment.ports)
    if attachment.mode == "router":
        return "a router" + (f" at {attachment.mac}" if attachment.mac else "")
    return "a function host"


def _progress(ports: list[Port]) -> CheckState:
    if not ports:
        return CheckState.UNKNOWN
    return CheckState.WORKS if all(port.has_answered for port in ports) else CheckState.CHECKING
