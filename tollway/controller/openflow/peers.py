"""Tells the scenario's switches, the function agent and unknown switches apart."""

import logging
from collections.abc import Callable, Mapping
from functools import partial

from tollway.controller.openflow.driver import AGENT_DATAPATH_ID
from tollway.controller.openflow.monitoring.monitor import Monitor
from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.monitoring.probing import Prober
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.reconciler import ManagedSwitch
from tollway.controller.openflow.transport.app import PortState
from tollway.controller.openflow.transport.server import OpenFlowServer
from tollway.controller.openflow.transport.session import Session
from tollway.errors import quoted
from tollway.topology import addressing
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory

log = logging.getLogger(__name__)


class NetworkPeers:
    """Hands on what the server hears. All calls come on its thread; any thread may read."""

    def __init__(
        self,
        inventory: Inventory,
        server: OpenFlowServer,
        *,
        manage: Callable[[int, Session], ManagedSwitch],
        has_mac: Callable[[DatapathPort], bool],
        on_mac: Callable[[DatapathPort, bytes], None],
        on_agent: Callable[[Session], None],
        on_health: Callable[[Health], None],
        on_packet: Callable[[str, int, bytes], None],
    ) -> None:
        self.managed: dict[int, ManagedSwitch] = {}
        """By datapath id. It includes a switch that has left the scenario while connected."""
        self._inventory = inventory
        self._server = server
        self._manage = manage
        self._on_agent = on_agent
        self._on_packet = on_packet
        self._wrong_versions: dict[int, str] = {}
        self._is_review_due = False
        self.prober = Prober(inventory, server.clock, self.review_soon, on_mac)
        self.monitor = Monitor(
            inventory, self.managed, self.absence, has_mac, self.prober, on_health
        )

    def set_inventory(self, inventory: Inventory) -> None:
        self._inventory = self.monitor.inventory = inventory
        self.prober.set_inventory(inventory)
        for dpid, switch in self.prober.switches.items():
            if dpid in inventory.switch_with_dpid and dpid not in self.managed:
                self._adopt(dpid, switch.session)
        self.review_soon()

    def review_soon(self) -> None:
        """Once for all that has arrived together."""
        if not self._is_review_due:
            self._is_review_due = True
            self._server.call_soon(self._review)

    def _review(self) -> None:
        self._is_review_due = False
        self.monitor.review()

    def absence(self, name: str) -> str:
        switch = self._inventory.switches.get(name)
        if not switch or switch.dpid not in self._wrong_versions:
            return f"switch {quoted(name)} is not connected"
        bridge = (
            addressing.bridge_name(switch.number - 1) if switch.dpid == switch.number else "NAME"
        )
        return (
            f"switch {quoted(name)} speaks OpenFlow {self._wrong_versions[switch.dpid]}, but 1.3 is"
            f" needed; on Open vSwitch, run `ovs-vsctl set bridge {bridge} protocols=OpenFlow13`"
        )

    def is_switch(self, dpid: int) -> bool:
        return dpid != AGENT_DATAPATH_ID

    def connected(self, dpid: int, session: Session, ports: Mapping[int, PortState]) -> None:
        if not self.is_switch(dpid):
            self._on_agent(session)
            return
        if earlier := self.prober.switches.get(dpid):
            earlier.session.close()
            self.disconnected(dpid, earlier.session)
        self._wrong_versions.pop(dpid, None)
        self.prober.connected(dpid, session, ports)
        if dpid in self._inventory.switch_with_dpid:
            self._adopt(dpid, session)
        else:
            message = (
                "the switch at %s gets no rules: its datapath id is %#x, not one in the scenario"
            )
            log.warning(message, session.address, dpid)
        self.review_soon()

    def _adopt(self, dpid: int, session: Session) -> None:
        session.name = f"switch {quoted(self._inventory.switch_with_dpid[dpid])}"
        log.info("%s has connected from %s", session.name, session.address)
        self.managed[dpid] = self._manage(dpid, session)

    def disconnected(self, dpid: int, session: Session) -> None:
        if (switch := self.prober.switches.get(dpid)) and switch.session is session:
            self.prober.disconnected(dpid)
            if self.managed.pop(dpid, None):
                log.info("%s has disconnected", session.name)
            self.review_soon()

    def port_changed(self, dpid: int, port: int, state: PortState | None) -> None:
        if dpid in self.prober.switches:
            self.prober.port_changed(DatapathPort(dpid, port), state)
            self.review_soon()

    def packet_arrived(self, dpid: int, message: bytes) -> bool:
        cookie, port, frame = queries.read_packet_in(message)
        if dpid not in self.prober.switches or (
            cookie != codec.COOKIE and port != codec.CONTROLLER
        ):
            return False
        if self.prober.frame_arrived(DatapathPort(dpid, port), frame):
            return True
        name = self._inventory.switch_with_dpid.get(dpid)
        if cookie == codec.COOKIE and name is not None:
            # Apart from reading the connection, which a frame that causes an error must not end.
            self._server.call_soon(partial(self._on_packet, name, port, frame))
        return cookie == codec.COOKIE

    def wrong_version(self, dpid: int, address: str, versions: str) -> None:
        name = self._inventory.switch_with_dpid.get(dpid)
        if name is None:
            log.error("the switch at %s speaks OpenFlow %s; set it to 1.3", address, versions)
        elif self._wrong_versions.get(dpid) != versions:
            self._wrong_versions[dpid] = versions
            log.error("%s", self.absence(name))
            self.review_soon()

    def tick(self, now: float) -> None:
        self.monitor.tick(now)
