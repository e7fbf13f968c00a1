"""Who is connected: the scenario's switches, the function agents and unknown switches."""

import logging
from collections.abc import Callable, Collection, Iterable, Mapping, Set
from functools import partial

from tollway.controller.dataplane import LinkLoad, SwitchStatus, UnknownSwitch
from tollway.controller.openflow.monitoring.cabling import AgentHost
from tollway.controller.openflow.monitoring.lans import MachineNews
from tollway.controller.openflow.monitoring.monitor import Monitor
from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.monitoring.probing import Outgoing
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.protocol.queries import PortState
from tollway.controller.openflow.rules.control_rules import Neighbour
from tollway.controller.openflow.rules.pipeline import MIRROR_EXIT, Table, read_exit
from tollway.controller.openflow.transport.server import OpenFlowServer
from tollway.controller.openflow.transport.session import PendingRequest, Session
from tollway.controller.openflow.transport.switch import ANSWER_SECONDS, ManagedSwitch
from tollway.errors import quoted
from tollway.topology import addressing
from tollway.topology.families import IPV6
from tollway.topology.health import AttachmentName, Health, LinkName
from tollway.topology.inventory import Inventory

log = logging.getLogger(__name__)

SPARE_CONNECTIONS = 64


class NetworkPeers:
    """Hands on what the server hears. Any thread may call the methods before `review_soon`.

    The rest, and all callbacks, come on the server's thread. They neither wait nor take a lock.
    """

    manage: Callable[[int, Session], ManagedSwitch]
    on_neighbour: Callable[[DatapathPort, Neighbour], None]
    on_machines: Callable[[MachineNews], None]
    """The reconciler sets these three."""

    def __init__(
        self,
        inventory: Inventory,
        server: OpenFlowServer,
        *,
        on_health: Callable[[Health], None],
        on_agent: Callable[[int, Session], None] = lambda *_: None,
        on_packet: Callable[[str, int, bytes], None] = lambda *_: None,
    ) -> None:
        self.managed: dict[int, ManagedSwitch] = {}
        """By datapath id. It includes a switch that has left the scenario while connected."""
        self._sessions: dict[int, Session] = {}
        """Of all connected switches, also the unknown ones."""
        self._reported: frozenset[ManagedSwitch] = frozenset()
        """Those whose cabling check has reached `on_health`."""
        self._on_health = on_health
        self.server = server
        self._on_agent = on_agent
        self._on_packet = on_packet
        self._wrong_versions: dict[int, str] = {}
        self._is_review_due = False
        self.inventory = inventory
        self.monitor = Monitor(inventory, self.managed, self.absence, server.mastership.is_taken)
        self.prober = self.monitor.prober

    def set_inventory(self, inventory: Inventory) -> None:
        """The monitor follows on the server's thread."""

        def follow() -> None:
            self.monitor.set_inventory(inventory, self.server.clock())
            self.server.mastership.poll_all()
            self.review_soon()

        self.inventory = inventory
        self.server.max_connections = 2 * len(inventory.switches) + SPARE_CONNECTIONS
        self.server.call_soon(follow)

    def set_agent_hosts(
        self,
        hosts: Mapping[AttachmentName, AgentHost] | None,
        lost: str | None = None,
        datacenter: str | None = None,
    ) -> None:
        """What an agent runs, or why it is `lost`. In that case its last report still holds."""

        def note() -> None:
            self.monitor.note_agent(datacenter, hosts, lost, self.server.clock())
            self.review_soon()

        self.server.call_soon(note)

    def set_scale_status(
        self, empty: Set[AttachmentName], failing: Mapping[AttachmentName, str]
    ) -> None:
        def note() -> None:
            self.monitor.note_scaling(empty, failing, self.server.clock())
            self.review_soon()

        self.server.call_soon(note)

    def switch(self, name: str) -> ManagedSwitch | None:
        known = self.inventory.switches.get(name)
        switch = self.managed.get(known.dpid) if known else None
        return switch if switch and not switch.session.closed.is_set() else None

    def status(self, name: str) -> SwitchStatus:
        if not (switch := self.switch(name)):
            return SwitchStatus(False, self.absence(name))
        limitations = (*switch.limitations, *self.server.mastership.warnings(switch.dpid))
        if IPV6 in self.inventory.families:
            limitations += switch.ipv6_limitations
        limitations += tuple(self.prober.lans.full(switch.dpid))
        if switch.is_ready and switch in self._reported:
            return SwitchStatus(True, None, limitations)
        problem = switch.problem or f"{switch.session.name} is getting its rules"
        return SwitchStatus(False, problem, limitations)

    def unknown_switches(self) -> list[UnknownSwitch]:
        known = self.inventory.switch_with_dpid
        connected = sorted(self._sessions.copy().items())
        return [UnknownSwitch(dpid, each.address) for dpid, each in connected if dpid not in known]

    def link_loads(self) -> dict[LinkName, LinkLoad]:
        loads = {}
        for name, link in self.inventory.links.items():
            switches = [(self.switch(end.switch), end.port) for end in link.ends]
            rates = [switch.sending_mbps.get(port) for switch, port in switches if switch]
            if len(measured := [rate for rate in rates if rate is not None]) == 2:
                loads[name] = LinkLoad(*measured)
        return loads

    def review_soon(self) -> None:
        """Once for all that has arrived together."""
        if not self._is_review_due:
            self._is_review_due = True
            self.server.call_soon(self._review)

    def _review(self) -> None:
        self._is_review_due = False
        if self.monitor.review(self.server.clock()):
            self._on_health(self.monitor.health)
        self._reported = self.monitor.checked

    def _send(self, outgoing: Iterable[Outgoing]) -> None:
        for dpid, messages, is_question in outgoing:
            session = self._sessions[dpid]
            if is_question:
                session.request(
                    messages, ANSWER_SECONDS, partial(self._take_replies, dpid, session)
                )
            else:
                session.send(messages)

    def _take_replies(self, dpid: int, session: Session, answer: PendingRequest) -> None:
        if not session.closed.is_set():
            self.prober.replies_arrived(dpid, answer.parts, self.server.clock())

    def expected_ports(self, dpid: int) -> Collection[int] | None:
        inventory = self.monitor.inventory
        name = inventory.switch_with_dpid.get(dpid)
        return None if name is None else inventory.ports[name]

    def absence(self, name: str) -> str:
        switch = self.inventory.switches.get(name)
        if switch and (obstacle := self.server.mastership.obstacle(switch.dpid)):
            return f"switch {quoted(name)} {obstacle}"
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
        return dpid not in codec.AGENT_DATAPATH_IDS

    def connected(self, dpid: int, session: Session, ports: Mapping[int, PortState]) -> None:
        if not self.is_switch(dpid):
            self._on_agent(dpid, session)
            return
        self._wrong_versions.pop(dpid, None)
        self._sessions[dpid] = session
        self.prober.connected(dpid, ports, self.server.clock())
        if (name := self.monitor.inventory.switch_with_dpid.get(dpid)) is not None:
            session.name = f"switch {quoted(name)}"
            log.info("%s has connected from %s", session.name, session.address)
            self.managed[dpid] = self.manage(dpid, session)
        else:
            message = (
                "the switch at %s gets no rules: its datapath id is %#x, not one in the scenario"
            )
            log.warning(message, session.address, dpid)
        self.review_soon()

    def disconnected(self, dpid: int, session: Session) -> None:
        if self._sessions.get(dpid) is session:
            del self._sessions[dpid]
            self.prober.disconnected(dpid)
            if self.managed.pop(dpid, None):
                log.info("%s has disconnected", session.name)
        self.review_soon()

    def port_changed(self, dpid: int, port: int, state: PortState | None) -> None:
        if dpid in self.prober.switches:
            self.prober.port_changed(DatapathPort(dpid, port), state, self.server.clock())
            self.review_soon()

    def packet_arrived(self, dpid: int, message: bytes) -> bool:
        cookie, port, frame = queries.read_packet_in(message)
        if dpid not in self.prober.switches or (
            cookie != codec.COOKIE and port != codec.CONTROLLER
        ):
            return False
        # A host can forge a label, but not the table that its frame has reached.
        is_leaving = cookie == codec.COOKIE and queries.read_packet_in_table(message) == Table.EXIT
        if is_leaving and read_exit(frame)[0] != MIRROR_EXIT:
            self._send(self.prober.deliver(dpid, frame, self.server.clock()))
            return True
        answers = self.prober.frame_arrived(DatapathPort(dpid, port), frame, self.server.clock())
        while self.prober.neighbours.news:
            self.on_neighbour(*self.prober.neighbours.news.popitem())
        if self.prober.has_news:
            self.review_soon()
        if answers is not None:
            self._send(answers)
            return True
        name = self.monitor.inventory.switch_with_dpid.get(dpid)
        if cookie == codec.COOKIE and name is not None:
            # Apart from reading the connection, which a frame that causes an error must not end.
            self.server.call_soon(partial(self._on_packet, name, port, frame))
        return cookie == codec.COOKIE

    def wrong_version(self, dpid: int, address: str, versions: str) -> None:
        name = self.monitor.inventory.switch_with_dpid.get(dpid)
        if name is None:
            log.error("the switch at %s speaks OpenFlow %s; set it to 1.3", address, versions)
        elif self._wrong_versions.get(dpid) != versions:
            self._wrong_versions[dpid] = versions
            log.error("%s", self.absence(name))
            self.review_soon()

    def tick(self, now: float) -> None:
        self._send(self.monitor.probes(now))
        if news := self.prober.lans.news:
            self.prober.lans.news = {}
            self.on_machines(news)
        if self.monitor.needs_review(now):
            self.review_soon()
