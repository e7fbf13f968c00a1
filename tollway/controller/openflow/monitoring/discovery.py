"""Listens to a running network, to find its switches, links, wires and hosts."""

import logging
import threading
from collections import deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from operator import countOf

from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.monitoring.probing import Prober, send_out
from tollway.controller.openflow.protocol import codec, ethernet, ndp, queries
from tollway.controller.openflow.protocol.ethernet import DUMMY_ADDRESS, NO_ADDRESS, UNUSED_ADDRESS
from tollway.controller.openflow.rules import control_rules, pipeline
from tollway.controller.openflow.transport.app import PortState
from tollway.controller.openflow.transport.applications import Applications, OtherApps
from tollway.controller.openflow.transport.server import OpenFlowServer
from tollway.controller.openflow.transport.session import PendingRequest, Session
from tollway.controller.openflow.transport.switch import ANSWER_SECONDS
from tollway.controller.openflow.transport.tls import Tls
from tollway.topology.families import IPV6, Network, is_inside, network
from tollway.topology.scenario import MAX_MACHINES

log = logging.getLogger(__name__)

MAX_ADDRESSES = 1 << 16
ROUND_SECONDS = 0.5
QUESTIONS_PER_TICK = 64
MAX_ASKED_VLANS = 32
MAX_ADDRESSES_OF_MACHINE = 16
"""A router with proxy ARP answers for every address."""

_NOBODYS = NO_ADDRESS, UNUSED_ADDRESS
_TO_US = codec.field(codec.Field.ETH_DST, ethernet.GATEWAY_MAC)
_RULES = (
    (0, control_rules.DISCOVERY_PRIORITY, control_rules.PROBE),
    (0, control_rules.DISCOVERY_PRIORITY, codec.match(control_rules.ARP, _TO_US)),
    (0, control_rules.UNCLAIMED_PRIORITY, control_rules.ARP),
    (0, control_rules.UNCLAIMED_PRIORITY, pipeline.IPV4),
)
_IPV6_RULE = 0, control_rules.UNCLAIMED_PRIORITY, pipeline.IPV6
_ANY_IPV6_NETWORK = IPv6Network("2001:db8:ffff:ffff::/64")
"""Set aside for documentation. A host with a default route answers a sender in it."""
_MOST_SEEN = 16


@dataclass
class SeenSwitch:
    session: Session
    description: PendingRequest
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
    each address that shows up in a packet. They are asked in a VLAN once a frame has come from it.
    A host that is found is then pinged over IPv6, from each network that is given or has shown up.
    """

    def __init__(self, listen: tuple[str, int], tls: Tls | None, scan: Collection[Network]) -> None:
        self.switches: dict[int, SeenSwitch] = {}
        self.cables: set[tuple[DatapathPort, DatapathPort]] = set()
        """The lower end comes first."""
        self.hosts: dict[DatapathPort, dict[str, str]] = {}
        """By port and VLAN: MAC addresses by IP address, in the order in which they were seen."""
        self.ipv6_addresses: dict[DatapathPort, dict[str, str]] = {}
        """The same as `hosts`, for IPv6."""
        self._ipv6_networks = {_ANY_IPV6_NETWORK, *(each for each in scan if each.version == 6)}
        scan = [each for each in scan if each.version == 4]
        self.wrong_versions: dict[int, str] = {}
        self.has_switch = threading.Event()
        self._addresses = dict.fromkeys(
            [DUMMY_ADDRESS, *(str(each) for prefix in scan for each in prefix.hosts())]
        )
        self._neighbourhoods: set[IPv4Network] = set()
        self._vlans: set[DatapathPort] = set()
        self._prober = Prober()
        self._next_round = 0.0
        self._server = OpenFlowServer(listen, tls, Applications("os-ken", OtherApps()))
        self._server.max_connections = 20_000
        self.address = self._server.address

    def start(self) -> None:
        self._server.start(self)

    def stop(self) -> None:
        """Take our rules out of the switches again."""
        removal = b"".join(map(codec.delete, (*_RULES, _IPV6_RULE)))
        switches = self.switches.copy().values()
        for pending in [each.session.request(removal, ANSWER_SECONDS) for each in switches]:
            pending.parts_so_far()
        self._server.stop()

    def ports_up(self, dpid: int) -> list[DatapathPort]:
        ports = self._prober.switches[dpid].ports.values()
        return [port.place for port in ports if port.state.is_up]

    def is_switch(self, dpid: int) -> bool:
        return dpid not in codec.AGENT_DATAPATH_IDS

    def expected_ports(self, dpid: int) -> None:
        """Discovery makes itself no switch's master."""

    def connected(self, dpid: int, session: Session, ports: Mapping[int, PortState]) -> None:
        if self.is_switch(dpid):
            log.info("switch %#x has connected from %s", dpid, session.address)
            rules = b"".join(codec.add(key, control_rules.TO_CONTROLLER) for key in _RULES)
            questions = queries.ask_for_features() + queries.ask_for_ports()
            description = session.request(rules + questions, ANSWER_SECONDS)
            # By itself, since a switch may refuse it.
            session.request(codec.add(_IPV6_RULE, control_rules.TO_CONTROLLER), ANSWER_SECONDS)
            self.switches[dpid] = SeenSwitch(session, description)
            self._prober.connected(dpid, ports, self._server.clock())
            self.wrong_versions.pop(dpid, None)
            self.has_switch.set()

    def disconnected(self, dpid: int, session: Session) -> None:
        pass

    def port_changed(self, dpid: int, port: int, state: PortState | None) -> None:
        if dpid in self.switches:
            self._prober.port_changed(DatapathPort(dpid, port), state, self._server.clock())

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
            for outgoing in self._prober.round(dpid, now):
                switch.session.send(outgoing.messages)
            if is_round:
                switch.unasked = switch.unasked or deque(self._addresses)
                switch.session.send(self._ipv6_pings(dpid))
            places = self.ports_up(dpid)
            edge = [each for each in places if each not in cabled]
            outputs = b"".join(codec.output(each.port) for each in edge[:1000])
            vlans = [each for each in self._vlans if each.dpid == dpid]
            for _ in range(min(QUESTIONS_PER_TICK, len(switch.unasked)) if outputs or vlans else 0):
                questions = _questions(switch.unasked.popleft())
                messages = [codec.packet_out(outputs, each) for each in questions if outputs]
                messages += [send_out(place, each) for place in vlans for each in questions]
                switch.session.send(b"".join(messages))

    def packet_arrived(self, dpid: int, message: bytes) -> bool:
        _, port, frame = queries.read_packet_in(message)
        place = DatapathPort(dpid, port)
        if dpid in self.switches:
            self._prober.frame_arrived(place, frame, self._server.clock())
        vlan, frame = ethernet.untagged(frame)
        if vlan and len(self._vlans) < MAX_ASKED_VLANS:
            self._vlans.add(place._replace(vlan=vlan))
        if sender := self._prober.sender_of(frame):
            if sender.place != place:
                self.cables.add((min(sender.place, place), max(sender.place, place)))
        elif (arp := ethernet.read_arp(frame)) and _is_from_host(arp):
            seen, mac = (
                self.hosts.setdefault(place._replace(vlan=vlan), {}),
                arp.sender_mac.hex(":"),
            )
            if len(seen) < MAX_MACHINES and countOf(seen.values(), mac) < MAX_ADDRESSES_OF_MACHINE:
                seen[arp.sender_ip] = mac
            self._scan_around(arp.sender_ip, *([arp.target_ip] if arp.is_question else []))
        elif packet := ethernet.read_ipv4(frame):
            self._scan_around(*packet[1:])
        elif (icmp := ndp.read(frame)) and icmp.sender_mac != ethernet.GATEWAY_MAC:
            self._note_ipv6(place._replace(vlan=vlan), icmp)
        return True

    def _ipv6_pings(self, dpid: int) -> bytes:
        # RFC 2526 keeps a subnet's last addresses from hosts.
        senders = (str(each[-1]) for each in self._ipv6_networks)
        frames = list(map(ndp.echo_to_all, senders))
        places = (at for at in self.hosts if at.dpid == dpid and at not in self.ipv6_addresses)
        return b"".join(send_out(place, frame) for place in places for frame in frames)

    def _note_ipv6(self, place: DatapathPort, icmp: ndp.Message) -> None:
        """Only from packets that a router would not have passed on for another."""
        is_asked = any(icmp.destination == str(each[-1]) for each in self._ipv6_networks)
        if icmp.is_duplicate_check or icmp.kind == ndp.ADVERTISEMENT:
            address = icmp.target
        elif icmp.kind == ndp.SOLICITATION or (icmp.kind == ndp.ECHO_REPLY and is_asked):
            address = icmp.source
        else:
            return
        if not address or any(is_inside(network(address), network(each)) for each in IPV6.reserved):
            return
        if len(seen := self.ipv6_addresses.setdefault(place, {})) < _MOST_SEEN:
            seen[address] = icmp.sender_mac.hex(":")
        if len(self._ipv6_networks) < _MOST_SEEN:
            self._ipv6_networks.add(IPv6Network((address, 64), strict=False))

    def _scan_around(self, *addresses: str) -> None:
        for address in addresses:
            near = IPv4Network(f"{address}/24", strict=False)
            is_new = near not in self._neighbourhoods and len(self._neighbourhoods) < 16
            if is_new and not near.is_multicast and address not in (*_NOBODYS, DUMMY_ADDRESS):
                self._neighbourhoods.add(near)
                self._addresses |= dict.fromkeys(map(str, near.hosts()))


def _is_from_host(arp: ethernet.Arp) -> bool:
    return arp.sender_ip not in _NOBODYS and arp.sender_mac != ethernet.GATEWAY_MAC


def _questions(address: str) -> list[bytes]:
    """A host may ignore a sender to which it has no route. The first and the last address of its
    /24 are near it, and are hardly any host's own."""
    start = address.rpartition(".")[0]
    senders = UNUSED_ADDRESS, f"{start}.0", f"{start}.255"
    return [ethernet.arp_question(address, sender) for sender in senders if sender != address]
