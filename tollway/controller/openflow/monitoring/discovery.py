"""Listens to a running network, to find its switches, links, wires and hosts."""

import logging
import threading
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Network

from tollway.controller.openflow.driver import AGENT_DATAPATH_ID
from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.monitoring.probing import DUMMY_ADDRESS
from tollway.controller.openflow.protocol import codec, ethernet, queries
from tollway.controller.openflow.rules import control_rules
from tollway.controller.openflow.transport.app import PortState
from tollway.controller.openflow.transport.applications import Applications, OtherApps
from tollway.controller.openflow.transport.server import OpenFlowServer
from tollway.controller.openflow.transport.session import PendingRequest, Session
from tollway.controller.openflow.transport.switch import ANSWER_SECONDS
from tollway.controller.openflow.transport.tls import Tls

log = logging.getLogger(__name__)

MAX_ADDRESSES = 1 << 16
ROUND_SECONDS = 0.5
QUESTIONS_PER_TICK = 64

_TO_US = codec.field(codec.Field.ETH_DST, ethernet.GATEWAY_MAC)
_RULES = (
    (0, control_rules.DISCOVERY_PRIORITY, control_rules.PROBE),
    (0, control_rules.DISCOVERY_PRIORITY, codec.match(control_rules.ARP, _TO_US)),
    (0, control_rules.UNCLAIMED_PRIORITY, control_rules.ARP),
    (0, control_rules.UNCLAIMED_PRIORITY, control_rules.IPV4),
)


@dataclass
class SeenSwitch:
    session: Session
    description: PendingRequest
    ports: set[int]
    """Those that are up."""
    unasked: deque[str] = field(default_factory=deque)

    @property
    def bridge_name(self) -> str | None:
        return queries.read_local_port_name(self.description.parts)

    @property
    def features(self) -> queries.Features:
        return queries.read_features(self.description.parts)


class Discovery:
    """Binds its address at once. Read what it has found after `stop`.

    Hosts are asked by ARP, again and again: for the addresses in `scan`, and for the /24 around
    each address that shows up in a packet.
    """

    def __init__(
        self, listen: tuple[str, int], tls: Tls | None, scan: Iterable[IPv4Network]
    ) -> None:
        self.switches: dict[int, SeenSwitch] = {}
        self.cables: set[tuple[DatapathPort, DatapathPort]] = set()
        """The lower end comes first."""
        self.hosts: dict[DatapathPort, dict[str, str]] = {}
        """By port: MAC addresses by IP address, in the order in which they were seen."""
        self.wrong_versions: dict[int, str] = {}
        self.has_switch = threading.Event()
        self._addresses = dict.fromkeys(
            [DUMMY_ADDRESS, *(str(each) for prefix in scan for each in prefix.hosts())]
        )
        self._neighbourhoods: set[IPv4Network] = set()
        self._senders: dict[bytes, DatapathPort] = {}
        self._tokens: dict[DatapathPort, bytes] = {}
        self._next_round = 0.0
        self._server = OpenFlowServer(listen, tls, Applications("os-ken", OtherApps()))
        self._server.max_connections = 20_000
        self.address = self._server.address

    def start(self) -> None:
        self._server.start(self)

    def stop(self) -> None:
        """Take our rules out of the switches again."""
        removal = b"".join(map(codec.delete, _RULES))
        switches = self.switches.copy().values()
        for pending in [each.session.request(removal, ANSWER_SECONDS) for each in switches]:
            pending.parts_so_far()
        self._server.stop()

    def is_switch(self, dpid: int) -> bool:
        return dpid != AGENT_DATAPATH_ID

    def expected_ports(self, dpid: int) -> None:
        """Discovery makes itself no switch's master."""

    def connected(self, dpid: int, session: Session, ports: Mapping[int, PortState]) -> None:
        if self.is_switch(dpid):
            log.info("switch %#x has connected from %s", dpid, session.address)
            rules = b"".join(codec.add(key, control_rules.TO_CONTROLLER) for key in _RULES)
            questions = queries.ask_for_features() + queries.ask_for_ports()
            description = session.request(rules + questions, ANSWER_SECONDS)
            up = {number for number, state in ports.items() if state.is_up}
            self.switches[dpid] = SeenSwitch(session, description, up)
            self.wrong_versions.pop(dpid, None)
            self.has_switch.set()

    def disconnected(self, dpid: int, session: Session) -> None:
        pass

    def port_changed(self, dpid: int, port: int, state: PortState | None) -> None:
        if switch := self.switches.get(dpid):
            (switch.ports.add if state and state.is_up else switch.ports.discard)(port)

    def wrong_version(self, dpid: int, address: str, versions: str) -> None:
        self.wrong_versions[dpid] = versions
        self.has_switch.set()

    def tick(self, now: float) -> None:
        is_round = now >= self._next_round
        if is_round:
            self._next_round = now + ROUND_SECONDS
        cabled = {end for cable in self.cables for end in cable}
        for dpid, switch in self.switches.items():
            if not switch.description.done.is_set():
                continue
            places = [DatapathPort(dpid, port) for port in switch.ports]
            unexplained = [each for each in places if each not in cabled and each not in self.hosts]
            if is_round:
                switch.unasked = switch.unasked or deque(self._addresses)
                switch.session.send(
                    b"".join(self._probes(each) for each in places if each not in cabled)
                )
            outputs = b"".join(codec.output(each.port) for each in unexplained[:1000])
            for _ in range(min(QUESTIONS_PER_TICK, len(switch.unasked)) if outputs else 0):
                question = ethernet.arp_question(switch.unasked.popleft())
                switch.session.send(codec.packet_out(outputs, question))

    def _probes(self, place: DatapathPort) -> bytes:
        token = self._tokens.setdefault(place, ethernet.new_token())
        self._senders[token] = place
        probes = ethernet.probe(token), ethernet.arp_question(ethernet.UNUSED_ADDRESS, token)
        return b"".join(codec.packet_out(codec.output(place.port), frame) for frame in probes)

    def packet_arrived(self, dpid: int, message: bytes) -> bool:
        _, port, frame = queries.read_packet_in(message)
        place = DatapathPort(dpid, port)
        if sender := self._senders.get(ethernet.source_mac(frame)):
            if sender != place:
                self.cables.add((min(sender, place), max(sender, place)))
        elif (arp := ethernet.read_arp(frame)) and arp.sender_ip != ethernet.NO_ADDRESS:
            if len(seen := self.hosts.setdefault(place, {})) < 16:
                seen[arp.sender_ip] = arp.sender_mac.hex(":")
            self._scan_around(arp.sender_ip, arp.target_ip)
        elif packet := ethernet.read_ipv4(frame):
            self._scan_around(*packet[1:])
        return True

    def _scan_around(self, *addresses: str) -> None:
        for address in addresses:
            near = IPv4Network(f"{address}/24", strict=False)
            is_new = near not in self._neighbourhoods and len(self._neighbourhoods) < 16
            if (
                is_new
                and not near.is_multicast
                and address not in (ethernet.NO_ADDRESS, DUMMY_ADDRESS)
            ):
                self._neighbourhoods.add(near)
                self._addresses |= dict.fromkeys(map(str, near.hosts()))
