"""Finds out what is plugged into each port, and whether it still answers.

Probes go out in rounds, one round at a time for each switch. A round ends with a marker, a frame
that the switch hands straight back as it would a probe. A probe counts as missed only once the
marker behind it is back, so a busy switch or controller makes nothing look silent. For a switch
that answers barriers but keeps its markers, a barrier ends the round.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from tollway.controller.openflow.monitoring.lans import Frames, Lans
from tollway.controller.openflow.monitoring.neighbours import Heard, Neighbours
from tollway.controller.openflow.monitoring.ports import DatapathPort, Plugged, Port, ProbedSwitch
from tollway.controller.openflow.protocol import codec, ethernet, ndp, queries
from tollway.controller.openflow.protocol.ethernet import DUMMY_ADDRESS, UNUSED_ADDRESS
from tollway.controller.openflow.transport.app import PortState
from tollway.topology.inventory import Attachment, Inventory, InventoryHost, InventoryLink

PROBES_PER_SECOND = 400
"""For all links together, as far as `INTERVAL_SECONDS` allows."""
INTERVAL_SECONDS = 0.2, 2.0
"""The least and the most between regular rounds. After a miss, a round follows at every tick."""
HOST_SECONDS = 2.0
"""Between two questions to a host that works."""
LOST_MARKER_SECONDS = 2.0
CONGESTION_SECONDS = 10.0
"""How long a link may pass no probe while it delivers other packets."""


class Silence(NamedTuple):
    """What it takes to call a port silent: this many missed probes, and this much time."""

    misses: int
    seconds: float


LINK_SILENCE = Silence(5, 0.3)
BFD_SILENCE = Silence(3, 0.1)
"""For a link that the switch's own BFD has given up already."""
DEVICE_SILENCE = Silence(6, 0.5)
EXPECTED_SILENCE = Silence(2, 0.1)
"""For a port that is probed only in case it is cabled wrongly."""
SLOW_SILENCE = Silence(6, 3.0)
"""For a host that has answered before, and for a router that answers only with ICMP errors, of
which Linux sends one a second."""

_MARKER = codec.packet_out(codec.output(codec.CONTROLLER), ethernet.probe(ethernet.GATEWAY_MAC))


class Outgoing(NamedTuple):
    """Messages to a switch. Its replies to a question belong in `Prober.replies_arrived`."""

    dpid: int
    messages: bytes
    is_question: bool = False


class Prober:
    """Without an inventory, it keeps looking for cables on every port."""

    def __init__(self) -> None:
        self.switches: dict[int, ProbedSwitch] = {}
        self.neighbours = Neighbours()
        self.lans = Lans()
        self.has_news = False
        """Set when a verdict may have changed."""
        self._by_token: dict[bytes, Port] = {}
        self._inventory: Inventory | None = None
        self._far_ends: dict[DatapathPort, DatapathPort] = {}
        self._interval = INTERVAL_SECONDS[0]

    def set_inventory(self, inventory: Inventory, now: float) -> None:
        self._inventory = inventory
        self.neighbours.set_inventory(inventory)
        self.lans.set_inventory(inventory)
        self._host_ips = [host.example_ip for host in inventory.hosts.values()]
        self._far_ends.clear()
        for link in inventory.links.values():
            near, far = (DatapathPort(inventory.switches[at].dpid, port) for at, port in link.ends)
            self._far_ends |= {near: far, far: near}
        least, most = INTERVAL_SECONDS
        self._interval = min(max(2 * len(inventory.links) / PROBES_PER_SECOND, least), most)
        for port in list(self._by_token.values()):
            earlier = {vlan: each.plugged for vlan, each in port.vlans.items()}
            if self._plugged(port.place) != earlier | {0: port.plugged}:
                self._start_afresh(port.place, port.state, now).leads_to = port.leads_to

    def _plugged(self, place: DatapathPort) -> dict[int, Plugged]:
        """By VLAN. It always has an entry for 0."""
        if not (inventory := self._inventory) or place.dpid not in inventory.switch_with_dpid:
            return {0: None}
        switch = inventory.switch_with_dpid[place.dpid]
        if hosts := inventory.hosts_on.get((switch, place.port)):
            return {0: None, **hosts}
        return {0: inventory.ports[switch].get(place.port)}

    def connected(self, dpid: int, ports: Mapping[int, PortState], now: float) -> None:
        self.disconnected(dpid)
        self.switches[dpid] = ProbedSwitch()
        for number, state in ports.items():
            self._start_afresh(DatapathPort(dpid, number), state, now)

    def disconnected(self, dpid: int) -> None:
        if switch := self.switches.pop(dpid, None):
            for port in switch.ports.values():
                del self._by_token[port.token]
            for other in self.switches.values():
                other.next_regular_round = 0

    def port_changed(self, place: DatapathPort, state: PortState | None, now: float) -> None:
        port = self.switches[place.dpid].ports.get(place.port)
        if state is None:
            self._forget(place)
        elif not port or port.state.is_up != state.is_up:
            self._start_afresh(place, state, now)
        elif port.state != state:
            self._set_state(port, state, now)

    def _forget(self, place: DatapathPort) -> None:
        switch = self.switches[place.dpid]
        if port := switch.ports.pop(place.port, None):
            del self._by_token[port.token]
            switch.awaited -= {port, *port.vlans.values()}

    def _start_afresh(self, place: DatapathPort, state: PortState, now: float) -> Port:
        self._forget(place)
        vlans = {
            vlan: Port(place._replace(vlan=vlan), state, plugged)
            for vlan, plugged in self._plugged(place).items()
        }
        port = vlans.pop(0)
        port.vlans = vlans
        self.switches[place.dpid].ports[place.port] = self._by_token[port.token] = port
        self._set_state(port, state, now)
        return port

    def _set_state(self, port: Port, state: PortState, now: float) -> None:
        switch = self.switches[port.place.dpid]
        port.state = state
        port.not_live_since = None if state.is_live else now
        switch.reports_liveness |= state.is_live
        if state.is_up:
            switch.awaited.add(port)
        for each in port.vlans.values():
            self._set_state(each, state, now)

    def round(
        self, dpid: int, now: float, should_answer: Callable[[InventoryLink], bool] = lambda _: True
    ) -> Iterator[Outgoing]:
        """If one is due. A link's misses count only while its far end `should_answer`."""
        switch = self.switches[dpid]
        is_regular = now >= switch.next_regular_round
        if not (is_regular or switch.awaited):
            return
        if switch.marker_sent_at is None or (switch.swallows_probes and switch.has_replied):
            for port in [each for each in switch.awaited if each.unanswered_since is not None]:
                if isinstance(port.plugged, InventoryLink) and not should_answer(port.plugged):
                    port.misses, port.unanswered_since = 0, None
                    switch.awaited.discard(port)
                    continue
                far = self._far_ends.get(port.place)
                if far and port.has_answered and far.dpid in self.switches:
                    # An overloaded link loses probes, but its far end still receives.
                    yield Outgoing(far.dpid, queries.ask_for_port_counts(far.port), True)
                self._count_miss(switch, port, now)
        elif now < switch.marker_sent_at + LOST_MARKER_SECONDS:
            return
        elif switch.has_replied or not switch.lost_markers:
            switch.lost_markers += 1
        due = set(switch.awaited)
        if is_regular:
            switch.next_regular_round = now + self._interval
            ports = (
                each for port in switch.ports.values() for each in (port, *port.vlans.values())
            )
            due.update(port for port in ports if self._is_watched(port, now))
        messages = []
        for port in due:
            port.probed_at = now
            messages += [send_out(port.place, frame) for frame in self._probes(port, now)]
            if port.is_silent:
                switch.awaited.discard(port)
            elif port.unanswered_since is None:
                port.unanswered_since = now
                switch.awaited.add(port)
        if messages:
            switch.marker_sent_at, switch.has_replied = now, False
            yield Outgoing(dpid, b"".join(messages) + _MARKER, switch.lost_markers > 0)

    def _count_miss(self, switch: ProbedSwitch, port: Port, now: float) -> None:
        plugged, limit, travel = port.plugged, DEVICE_SILENCE, 0.0
        if isinstance(plugged, InventoryLink):
            has_failed_bfd = switch.reports_liveness and not port.state.is_live
            limit = BFD_SILENCE if has_failed_bfd and port.has_answered else LINK_SILENCE
            travel = 2 * (plugged.delay or 0) / 1000
        elif isinstance(plugged, InventoryHost) and self.neighbours.has_spoken(port.place, plugged):
            limit = SLOW_SILENCE
        elif not (port.leads_to or _is_device(plugged)):
            limit = EXPECTED_SILENCE
        elif _mode(plugged) == "router" and port.has_answered and not port.router_forwards:
            limit = SLOW_SILENCE
        waited = now - (port.unanswered_since or 0) - travel
        port.misses += waited > 0
        if limit != BFD_SILENCE:
            # Behind a long queue, probes arrive late but still a round apart.
            waited = min(waited, now - port.answered_at - self._interval)
        if waited < CONGESTION_SECONDS:
            waited = min(waited, now - port.far_received_at)
        if port.misses >= limit.misses and waited >= limit.seconds:
            port.is_silent, port.has_answered, port.leads_to = True, False, None
            switch.awaited.discard(port)
            self.has_news = True

    def replies_arrived(self, dpid: int, replies: list[bytes], now: float) -> None:
        self.switches[dpid].has_replied = True
        for number, received in queries.read_received_bytes(replies).items():
            near = self._far_ends.get(DatapathPort(dpid, number))
            port = self._port(near) if near else None
            if port and port.unanswered_since is not None:
                if port.far_received not in (None, received):
                    port.far_received_at = now
                port.far_received = received

    def _port(self, place: DatapathPort) -> Port | None:
        return switch.ports.get(place.port) if (switch := self.switches.get(place.dpid)) else None

    def _is_watched(self, port: Port, now: float) -> bool:
        """Cabling changes only while a port is down, so an empty port needs no further probes."""
        plugged = port.plugged
        if not port.state.is_up or port.leads_to or not self._inventory:
            return port.state.is_up
        if _is_lan(plugged):
            return now >= port.probed_at + HOST_SECONDS
        if isinstance(plugged, InventoryHost):
            must_answer = not plugged.mac or self.neighbours.has_spoken(port.place, plugged)
            if not port.has_answered and (must_answer or port.stranger):
                return True
            return (must_answer or _is_device(plugged)) and now >= port.probed_at + HOST_SECONDS
        if isinstance(plugged, Attachment) and plugged.mode == "router":
            return port.place.port == plugged.ports[0]
        return isinstance(plugged, InventoryLink) or _mode(plugged) == "wire"

    def _probes(self, port: Port, now: float) -> Iterator[bytes]:
        plugged, far = port.plugged, self._far_ends.get(port.place)
        is_in_doubt = bool(port.misses) or not port.has_answered
        if (is_in_doubt or port.leads_to) and not port.place.vlan:
            yield ethernet.probe(port.token)
        if far and (is_in_doubt or not port.leads_to):
            yield ethernet.probe(port.token, ethernet.echo_mac(far.dpid, far.port))
        if is_in_doubt and (_mode(plugged) == "wire" or not self._inventory):
            yield ethernet.arp_probe(port.token)
        if self._inventory and not port.is_silent and (far or _mode(plugged) == "wire"):
            for size in port.mtu.train(self._inventory.mtu, now):
                destination = ethernet.echo_mac(far.dpid, far.port) if far else ethernet.PROBE_MAC
                yield ethernet.probe(port.token, destination, size)
        if _is_lan(plugged):
            yield from self.lans.questions(port.place, now)
        elif isinstance(plugged, InventoryHost):
            yield from self.neighbours.questions(port, plugged.ip)
        elif isinstance(plugged, Attachment) and plugged.mode == "router":
            yield from self._router_probes(port, plugged)

    def _router_probes(self, port: Port, router: Attachment) -> Iterator[bytes]:
        """A packet between two hosts should come back. If a filter drops it, ask in other ways."""
        known = self.neighbours.at(port.place)
        mac = ethernet.mac_bytes(router.mac) if router.mac else known and known.mac
        ip = known and known.ip
        if not mac or port.place.port != router.ports[0]:
            yield from self.neighbours.questions(port, ip or DUMMY_ADDRESS)
            return
        port.router_target += not port.router_forwards
        addresses = self._host_ips if len(self._host_ips) > 1 else [*self._host_ips, UNUSED_ADDRESS]
        source, target = (addresses[(port.router_target + n) % len(addresses)] for n in (-1, 0))
        yield ethernet.router_probe(mac, source, target, time_to_live=64)
        if port.misses >= 2 and ip:
            yield from self.neighbours.questions(port, ip)
        if port.misses >= 2 and (port.router_forwards or not ip):
            sender = UNUSED_ADDRESS if port.router_forwards else source
            yield ethernet.router_probe(mac, sender, target, time_to_live=1)

    def sender_of(self, frame: bytes) -> Port | None:
        """The port that a probe was sent out of."""
        return self._by_token.get(ethernet.source_mac(frame))

    def frame_arrived(self, place: DatapathPort, frame: bytes, now: float) -> list[Outgoing] | None:
        """None if the frame is neither a probe nor ARP, so that somebody else may need it."""
        vlan, frame = ethernet.untagged(frame)
        switch, kind = self.switches[place.dpid], ethernet.ether_type(frame)
        is_probe = kind == codec.EtherType.LOCAL_EXPERIMENTAL
        if not (port := switch.ports.get(place.port)):
            if is_probe and place.port == codec.CONTROLLER:
                self.has_news |= switch.swallows_probes
                switch.marker_sent_at, switch.lost_markers = None, 0
            return [] if is_probe else None
        if sender := self.sender_of(frame):
            self._probe_arrived(sender, port, now)
            if size := ethernet.read_probe_size(frame):
                self._size_arrived(sender, size)
            return []
        if vlan:
            if vlan not in port.vlans:
                return []
            port = port.vlans[vlan]
            place = port.place
        plugged, arp, heard = port.plugged, ethernet.read_arp(frame), Heard()
        if _is_lan(plugged) and arp:
            return _sent(self.lans.spoke(place, arp, now))
        if isinstance(plugged, InventoryHost) and arp:
            heard = self.neighbours.host_spoke(place, plugged, arp, now)
            if heard.is_expected:
                self._answered(port, now)
        elif isinstance(plugged, Attachment) and plugged.mode == "router" and not is_probe:
            heard = self.neighbours.router_spoke(place, plugged, frame, now)
            port, packet = switch.ports.get(plugged.ports[0], port), ethernet.read_ipv4(frame)
            is_probe = packet is not None and packet[0] == ethernet.PROBE_PROTOCOL
            # One that has stopped forwarding still answers ARP.
            is_only_arp = port.router_forwards and arp and arp.operation == ethernet.ARP_REPLY
            if heard.is_expected and not is_only_arp:
                if is_probe or port.misses >= 2:
                    port.router_forwards = is_probe
                if is_probe or not port.router_forwards:
                    self._answered(port, now)
        if isinstance(plugged, InventoryHost | Attachment) and (message := ndp.read(frame)):
            heard = heard._replace(answer=self.neighbours.solicited(place, plugged, message))
        if heard.stranger and not port.has_answered and port.stranger is None:
            port.stranger, self.has_news = heard.stranger, True
        if heard.answer:
            return [Outgoing(place.dpid, send_out(place, heard.answer))]
        return [] if is_probe or kind == codec.EtherType.ARP else None

    def deliver(self, dpid: int, frame: bytes, now: float) -> list[Outgoing]:
        """A packet for a machine of a LAN that the switch does not know."""
        return _sent(self.lans.undelivered(dpid, frame, now))

    def _probe_arrived(self, sender: Port, receiver: Port, now: float) -> None:
        if sender is not receiver:
            self.has_news |= sender.leads_to != receiver.place
            sender.leads_to = receiver.place
            if receiver.is_silent:
                self.switches[receiver.place.dpid].next_regular_round = 0
            self._answered(sender, now)
        elif isinstance(sender.plugged, InventoryLink):
            if sender.misses and sender.leads_to and sender.leads_to.dpid not in self.switches:
                sender.leads_to = None
            self._answered(sender, now)

    def _size_arrived(self, sender: Port, size: ethernet.ProbeSize) -> None:
        search = sender.mtu
        before = search.is_known, search.too_small
        search.arrived(size, self._inventory.mtu if self._inventory else 0)
        self.has_news |= before != (search.is_known, search.too_small)
        if search.is_searching:
            self.switches[sender.place.dpid].awaited.add(sender)

    def _answered(self, port: Port, now: float) -> None:
        if not port.has_answered:
            self.has_news = True
            if port.not_live_since is not None:
                port.not_live_since = now  # Only from now on can BFD come up.
        port.has_answered, port.is_silent = True, False
        port.stranger = port.far_received = None
        port.misses, port.unanswered_since, port.answered_at = 0, None, now
        if not port.mtu.is_searching:
            self.switches[port.place.dpid].awaited.discard(port)


def send_out(place: DatapathPort, frame: bytes) -> bytes:
    return codec.packet_out(codec.output(place.port), ethernet.tagged(frame, place.vlan))


def _sent(frames: Frames) -> list[Outgoing]:
    return [Outgoing(place.dpid, send_out(place, frame)) for place, frame in frames]


def _is_lan(plugged: Plugged) -> bool:
    return isinstance(plugged, InventoryHost) and plugged.is_lan


def _mode(plugged: Plugged) -> str | None:
    return plugged.mode if isinstance(plugged, Attachment) else None


def _is_device(plugged: Plugged) -> bool:
    if isinstance(plugged, InventoryHost):
        return plugged.number is None and not plugged.is_lan
    return _mode(plugged) in ("wire", "router")
