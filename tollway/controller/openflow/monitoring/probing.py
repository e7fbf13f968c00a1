"""Finds out what is plugged into each port, and whether it still answers.

Probes go out in rounds, one round at a time for each switch. A round ends with a marker, a frame
that the switch hands straight back as it would a probe. A probe counts as missed only once the
marker behind it is back, so a busy switch or controller makes nothing look silent.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from tollway.controller.openflow.monitoring.ports import DatapathPort, Port, ProbedSwitch
from tollway.controller.openflow.protocol import codec, ethernet, queries
from tollway.controller.openflow.protocol.ethernet import UNUSED_ADDRESS
from tollway.controller.openflow.transport.app import PortState
from tollway.controller.openflow.transport.session import PendingRequest, Session
from tollway.topology.inventory import Attachment, Inventory, InventoryHost, InventoryLink

PROBES_PER_SECOND = 400
"""For all links together, as far as `INTERVAL_SECONDS` allows."""
INTERVAL_SECONDS = 0.2, 2.0
"""The least and the most between regular rounds. After a miss, a round follows at every tick."""
LOST_MARKER_SECONDS = 2.0
CONGESTION_SECONDS = 10.0
"""How long a link may pass no probe while it delivers other packets."""
MAC_CHANGE_SECONDS = 1.0
"""The least time between two MAC addresses on one port."""
DUMMY_ADDRESS = "192.0.0.8"
"""What RFC 7600 gives a router without an address of its own."""

Plugged = InventoryLink | InventoryHost | Attachment | None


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
FILTER_SILENCE = Silence(6, 3.0)
"""For a router that answers only with ICMP errors, of which Linux sends one a second."""

_MARKER = codec.packet_out(codec.output(codec.CONTROLLER), ethernet.probe(ethernet.GATEWAY_MAC))


class Prober:
    """All calls come on the server's thread."""

    def __init__(
        self,
        inventory: Inventory,
        clock: Callable[[], float],
        on_change: Callable[[], None],
        on_mac: Callable[[DatapathPort, bytes], None],
    ) -> None:
        self.switches: dict[int, ProbedSwitch] = {}
        self.macs: dict[DatapathPort, bytes] = {}
        self._clock = clock
        self._on_change = on_change
        self._on_mac = on_mac
        self._by_token: dict[bytes, Port] = {}
        self._mac_learned_at: dict[DatapathPort, float] = {}
        self._inventory = inventory
        self.set_inventory(inventory)

    def set_inventory(self, inventory: Inventory) -> None:
        ports = list(self._by_token.values())
        before = [self.plugged(port.place) for port in ports]
        self._inventory = inventory
        self._host_ips = [host.ip for host in inventory.hosts.values()]
        least, most = INTERVAL_SECONDS
        self._interval = min(max(2 * len(inventory.links) / PROBES_PER_SECOND, least), most)
        for port, earlier in zip(ports, before, strict=True):
            if self.plugged(port.place) != earlier:
                self._start_afresh(port.place, port.state).leads_to = port.leads_to

    def plugged(self, place: DatapathPort) -> Plugged:
        name = self._inventory.switch_with_dpid.get(place.dpid)
        return None if name is None else self._inventory.ports[name].get(place.port)

    def connected(self, dpid: int, session: Session, ports: Mapping[int, PortState]) -> None:
        self.disconnected(dpid)
        self.switches[dpid] = ProbedSwitch(session)
        for number, state in ports.items():
            self._start_afresh(DatapathPort(dpid, number), state)

    def disconnected(self, dpid: int) -> None:
        if switch := self.switches.pop(dpid, None):
            for port in switch.ports.values():
                del self._by_token[port.token]
            for other in self.switches.values():
                other.next_regular_round = 0

    def port_changed(self, place: DatapathPort, state: PortState | None) -> None:
        switch = self.switches[place.dpid]
        port = switch.ports.get(place.port)
        if state is None:
            self._forget(place)
        elif not port or port.state.is_up != state.is_up:
            self._start_afresh(place, state)
        elif port.state != state:
            self._set_state(switch, port, state)

    def _forget(self, place: DatapathPort) -> None:
        switch = self.switches[place.dpid]
        if port := switch.ports.pop(place.port, None):
            del self._by_token[port.token]
            switch.awaited.discard(port)

    def _start_afresh(self, place: DatapathPort, state: PortState) -> Port:
        self._forget(place)
        switch, port = self.switches[place.dpid], Port(place, state)
        switch.ports[place.port] = self._by_token[port.token] = port
        self._set_state(switch, port, state)
        return port

    def _set_state(self, switch: ProbedSwitch, port: Port, state: PortState) -> None:
        port.state = state
        port.not_live_since = None if state.is_live else self._clock()
        switch.reports_liveness |= state.is_live
        if state.is_up:
            switch.awaited.add(port)

    def send_round(self, dpid: int, should_answer: Callable[[InventoryLink], bool]) -> None:
        """If one is due. A link's misses count only while its far end `should_answer`."""
        switch, now = self.switches[dpid], self._clock()
        is_regular = now >= switch.next_regular_round
        if not (is_regular or switch.awaited):
            return
        if switch.marker_sent_at is None:
            for port in list(switch.awaited):
                plugged = self.plugged(port.place)
                if port.unanswered_since is None:
                    continue
                if isinstance(plugged, InventoryLink) and not should_answer(plugged):
                    port.misses, port.unanswered_since = 0, None
                    switch.awaited.discard(port)
                else:
                    self._count_miss(switch, port, plugged)
        elif now < switch.marker_sent_at + LOST_MARKER_SECONDS:
            return
        due = set(switch.awaited)
        if is_regular:
            switch.next_regular_round = now + self._interval
            due.update(filter(self._is_watched, switch.ports.values()))
        messages = []
        for port in due:
            output = codec.output(port.place.port)
            messages += [codec.packet_out(output, frame) for frame in self._probes(port)]
            if not port.is_silent and port.unanswered_since is None:
                port.unanswered_since = now
                switch.awaited.add(port)
        if messages:
            switch.marker_sent_at = now
            switch.session.send(b"".join(messages) + _MARKER)

    def _count_miss(self, switch: ProbedSwitch, port: Port, plugged: Plugged) -> None:
        limit, travel = DEVICE_SILENCE, 0.0
        if isinstance(plugged, InventoryLink):
            has_failed_bfd = switch.reports_liveness and not port.state.is_live
            limit = BFD_SILENCE if has_failed_bfd and port.has_answered else LINK_SILENCE
            travel = 2 * (plugged.delay or 0) / 1000
            self._read_far_counter(port, self._far_end(port, plugged))
        elif not (port.leads_to or _is_device(plugged)):
            limit = EXPECTED_SILENCE
        elif _is_router(plugged) and not port.router_forwards:
            limit = FILTER_SILENCE if port.has_answered else DEVICE_SILENCE
        waited = self._clock() - (port.unanswered_since or 0) - travel
        port.misses += waited > 0
        if limit != BFD_SILENCE:
            # Behind a long queue, probes arrive late but still a round apart.
            waited = min(waited, self._clock() - port.answered_at - self._interval)
        if waited < CONGESTION_SECONDS:
            waited = min(waited, self._clock() - port.far_received_at)
        if port.misses >= limit.misses and waited >= limit.seconds:
            port.is_silent, port.has_answered, port.leads_to = True, False, None
            switch.awaited.discard(port)
            self._on_change()

    def _far_end(self, port: Port, link: InventoryLink) -> DatapathPort:
        near = self._inventory.switch_with_dpid[port.place.dpid]
        far = next(end for end in link.ends if end.switch != near)
        return DatapathPort(self._inventory.switches[far.switch].dpid, far.port)

    def _read_far_counter(self, port: Port, far: DatapathPort) -> None:
        """An overloaded link loses probes, but its far end still receives."""
        if not port.has_answered or far.dpid not in self.switches:
            return

        def compare(answer: PendingRequest) -> None:
            received = queries.read_received_bytes(answer.parts).get(far.port)
            if port.unanswered_since is not None and received is not None:
                if port.far_received not in (None, received):
                    port.far_received_at = self._clock()
                port.far_received = received

        question = queries.ask_for_port_counts(far.port)
        self.switches[far.dpid].session.request(question, LOST_MARKER_SECONDS, compare)

    def _is_watched(self, port: Port) -> bool:
        """Cabling changes only while a port is down, so most ports need no further probes."""
        plugged = self.plugged(port.place)
        if not port.state.is_up or port.leads_to:
            return port.state.is_up
        if isinstance(plugged, InventoryHost):
            return not port.has_answered and (plugged.mac is None or port.stranger is not None)
        if _is_router(plugged):
            return isinstance(plugged, Attachment) and port.place.port == plugged.ports[0]
        return isinstance(plugged, InventoryLink) or _is_wire(plugged)

    def _probes(self, port: Port) -> Iterator[bytes]:
        plugged = self.plugged(port.place)
        is_in_doubt = bool(port.misses) or not port.has_answered
        if is_in_doubt or port.leads_to:
            yield ethernet.probe(port.token)
        if isinstance(plugged, InventoryLink):
            if is_in_doubt or not port.leads_to:
                yield ethernet.probe(port.token, ethernet.echo_mac(*self._far_end(port, plugged)))
        elif isinstance(plugged, InventoryHost):
            yield ethernet.arp_question(plugged.ip)
        elif _is_wire(plugged) and is_in_doubt:
            # A transparent firewall may pass nothing but IP and ARP.
            yield ethernet.arp_question(UNUSED_ADDRESS, port.token)
        elif isinstance(plugged, Attachment) and plugged.mode == "router":
            yield from self._router_probes(port, plugged)

    def _router_probes(self, port: Port, router: Attachment) -> Iterator[bytes]:
        """A packet between two hosts should come back. If a filter drops it, ask in other ways."""
        stated = ethernet.mac_bytes(router.mac) if router.mac else None
        mac = stated or self.macs.get(port.place)
        if not mac or port.place.port != router.ports[0]:
            yield ethernet.arp_question(port.router_ip or DUMMY_ADDRESS)
            return
        port.router_target += not port.router_forwards
        addresses = self._host_ips if len(self._host_ips) > 1 else [*self._host_ips, UNUSED_ADDRESS]
        source, target = (addresses[(port.router_target + n) % len(addresses)] for n in (-1, 0))
        yield ethernet.router_probe(mac, source, target, time_to_live=64)
        if port.misses >= 2 and port.router_ip and not port.router_forwards:
            yield ethernet.arp_question(port.router_ip)
        elif port.misses >= 2:
            sender = UNUSED_ADDRESS if port.router_forwards else source
            yield ethernet.router_probe(mac, sender, target, time_to_live=1)

    def frame_arrived(self, place: DatapathPort, frame: bytes) -> bool:
        """Returns whether the frame was a probe or ARP, which nobody else needs."""
        switch, kind = self.switches[place.dpid], ethernet.ether_type(frame)
        is_probe = kind == codec.EtherType.LOCAL_EXPERIMENTAL
        if not (port := switch.ports.get(place.port)):
            if is_probe and place.port == codec.CONTROLLER:
                switch.marker_sent_at = None
            return is_probe
        if sender := self._by_token.get(ethernet.source_mac(frame)):
            self._probe_arrived(sender, port)
            return True
        plugged, arp = self.plugged(place), ethernet.read_arp(frame)
        if isinstance(plugged, InventoryHost) and arp:
            self._host_spoke(port, plugged, arp)
        elif isinstance(plugged, Attachment) and plugged.mode == "router" and not is_probe:
            is_probe = self._router_spoke(port, plugged, frame, arp)
        return is_probe or kind == codec.EtherType.ARP

    def _probe_arrived(self, sender: Port, receiver: Port) -> None:
        if sender is not receiver:
            if sender.leads_to != receiver.place:
                sender.leads_to = receiver.place
                self._on_change()
            if receiver.is_silent:
                self.switches[receiver.place.dpid].next_regular_round = 0
            self._answered(sender)
        elif isinstance(self.plugged(sender.place), InventoryLink):
            if sender.misses and sender.leads_to and sender.leads_to.dpid not in self.switches:
                sender.leads_to = None
            self._answered(sender)

    def _answered(self, port: Port) -> None:
        if not port.has_answered:
            self._on_change()
            if port.not_live_since is not None:
                port.not_live_since = self._clock()  # Only from now on can BFD come up.
        port.has_answered, port.is_silent = True, False
        port.stranger = port.far_received = None
        port.misses, port.unanswered_since, port.answered_at = 0, None, self._clock()
        self.switches[port.place.dpid].awaited.discard(port)

    def _host_spoke(self, port: Port, host: InventoryHost, arp: ethernet.Arp) -> None:
        """Only the host's own address teaches anything, so it cannot claim another's."""
        is_stated = host.mac is not None and host.number is None
        is_own = arp.sender_ip == host.ip
        if is_own and (not is_stated or arp.sender_mac.hex(":") == host.mac):
            self._answered(port)
            self._learn(port, arp.sender_mac)
        elif is_own or (arp.sender_ip != ethernet.NO_ADDRESS and not host.holds(arp.sender_ip)):
            self._stranger_spoke(port, f"{arp.sender_ip} at {arp.sender_mac.hex(':')}")
            if arp.sender_mac != self.macs.get(port.place):
                return  # With the host's MAC address, it is one of the host's other addresses.
        if arp.is_question and not host.holds(arp.target_ip):
            self._answer_arp(port, arp)

    def _router_spoke(
        self, port: Port, router: Attachment, frame: bytes, arp: ethernet.Arp | None
    ) -> bool:
        """Returns whether the frame is a probe of ours."""
        mac, packet = ethernet.source_mac(frame), ethernet.read_ipv4(frame)
        is_probe = packet is not None and packet[0] == ethernet.PROBE_PROTOCOL
        first = self.switches[port.place.dpid].ports.get(router.ports[0], port)
        if mac == ethernet.GATEWAY_MAC or not ethernet.is_host_mac(mac):
            self._stranger_spoke(first, "a device that passes frames on unchanged")
        elif port is first and router.mac and mac.hex(":") != router.mac:
            self._stranger_spoke(first, f"a device with the MAC address {mac.hex(':')}")
        else:
            self._learn(port, mac)
            if is_probe or first.misses >= 2:
                first.router_forwards = is_probe
            if is_probe or not first.router_forwards:
                self._answered(first)
            if arp and arp.sender_ip != ethernet.NO_ADDRESS:
                port.router_ip = arp.sender_ip
            if arp and arp.is_question:
                self._answer_arp(port, arp)
        return is_probe

    def _stranger_spoke(self, port: Port, description: str) -> None:
        if not port.has_answered and port.stranger is None:
            port.stranger = description
            self._on_change()

    def _answer_arp(self, port: Port, question: ethernet.Arp) -> None:
        answer = codec.packet_out(codec.output(port.place.port), ethernet.arp_answer(question))
        self.switches[port.place.dpid].session.send(answer)

    def _learn(self, port: Port, mac: bytes) -> None:
        place, now = port.place, self._clock()
        if self.macs.get(place) == mac:
            return
        if place in self.macs and now < self._mac_learned_at[place] + MAC_CHANGE_SECONDS:
            self.switches[place.dpid].awaited.add(port)  # To ask again until it may change.
            return
        self.macs[place], self._mac_learned_at[place] = mac, now
        self._on_mac(place, mac)


def _is_device(plugged: Plugged) -> bool:
    if isinstance(plugged, InventoryHost):
        return plugged.number is None
    return _is_wire(plugged) or _is_router(plugged)


def _is_router(plugged: Plugged) -> bool:
    return isinstance(plugged, Attachment) and plugged.mode == "router"


def _is_wire(plugged: Plugged) -> bool:
    return isinstance(plugged, Attachment) and plugged.mode == "wire"
