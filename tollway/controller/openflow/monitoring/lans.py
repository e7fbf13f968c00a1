"""The machines on each LAN: learns them from ARP, looks for unknown ones, and forgets the gone."""

import logging
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from math import inf

from tollway.controller.openflow.monitoring.neighbours import CHANGE_SECONDS
from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.protocol import ethernet
from tollway.controller.openflow.protocol.ethernet import GATEWAY_MAC, UNUSED_ADDRESS, Arp
from tollway.controller.openflow.rules.pipeline import read_exit
from tollway.errors import quoted
from tollway.topology.inventory import Inventory, InventoryHost
from tollway.topology.scenario import MAX_MACHINES

log = logging.getLogger(__name__)

ROUND_SECONDS = 2.0
QUESTIONS_IN_ROUND = 32
FORGET_SECONDS = 180.0
MISSES = 3
"""A machine is forgotten once it has been silent for that long, and to this many questions."""
WAIT_SECONDS, MAX_WAITING = 3.0, 128
"""For the packets to machines that are being looked for."""

Frames = list[tuple[DatapathPort, bytes]]
MachineNews = dict[tuple[DatapathPort, str], bytes | None]
"""By LAN and IP address: a machine's MAC address, or None if it is forgotten."""


@dataclass
class _Machine:
    mac: bytes
    heard_at: float
    changed_at: float = -inf
    misses: int = 0


@dataclass
class _Lan:
    host: InventoryHost
    machines: dict[str, _Machine] = field(default_factory=dict)
    """The one that is to be asked next comes first."""
    waiting: deque[tuple[float, str, bytes]] = field(default_factory=deque)
    next_round: float = 0.0
    has_warned: bool = False


class Lans:
    def __init__(self) -> None:
        self.news: MachineNews = {}
        """Whoever puts it into the rules empties it."""
        self._lans: dict[DatapathPort, _Lan] = {}

    def set_inventory(self, inventory: Inventory) -> None:
        earlier, self._lans = self._lans, {}
        for host in (each for each in inventory.hosts.values() if each.is_lan):
            place = DatapathPort(inventory.switches[host.switch].dpid, host.port, host.vlan)
            self._lans[place] = _Lan(host)
        for place, before in earlier.items():
            for ip, machine in before.machines.items():
                if (lan := self._lans.get(place)) and lan.host.holds(ip):
                    lan.machines[ip] = machine
                else:
                    self.news[place, ip] = None

    def restore(self, place: DatapathPort, macs: Mapping[str, bytes], now: float) -> None:
        """Take up the machines that a switch's rules name."""
        lan = self._lans.get(place)
        for ip, mac in macs.items():
            if lan and ip in lan.machines:
                continue
            if lan and lan.host.holds(ip) and len(lan.machines) < MAX_MACHINES:
                lan.machines[ip] = _Machine(mac, now)
            else:
                self.news[place, ip] = None

    def full(self, dpid: int) -> Iterator[str]:
        """In words, the LANs of a switch that can learn no more. Any thread may ask."""
        for place, lan in self._lans.copy().items():
            if place.dpid == dpid and len(lan.machines) >= MAX_MACHINES:
                yield _is_full(lan)

    def questions(self, place: DatapathPort, now: float) -> Iterator[bytes]:
        """To some of the known machines, and to any that has the address of a gateway."""
        lan = self._lans[place]
        if now < lan.next_round:
            return
        lan.next_round = now + ROUND_SECONDS
        for ip in lan.host.gateways:
            if ip not in lan.machines and lan.host.holds(ip):
                yield from _questions(lan, ip)
        for ip in list(lan.machines)[:QUESTIONS_IN_ROUND]:
            machine = lan.machines.pop(ip)
            if machine.misses >= MISSES and now > machine.heard_at + FORGET_SECONDS:
                self.news[place, ip] = None
            else:
                machine.misses += 1
                lan.machines[ip] = machine
                yield from _questions(lan, ip)

    def spoke(self, place: DatapathPort, arp: Arp, now: float) -> Frames:
        """The machines answer for each other, so only addresses beyond the LAN get our answer."""
        lan, ip, target = self._lans[place], arp.sender_ip, arp.target_ip
        if arp.sender_mac == GATEWAY_MAC or not lan.host.holds(ip):
            return []
        if not (machine := self._learn(place, ip, arp.sender_mac, now)):
            return []
        frames = []
        is_gateway = target in lan.host.gateways and target not in lan.machines
        if arp.is_question and (is_gateway or not lan.host.holds(target)):
            frames.append(ethernet.arp_answer(arp))
        for each in [each for each in lan.waiting if each[1] == ip]:
            lan.waiting.remove(each)
            if now < each[0] + WAIT_SECONDS:
                frames.append(_addressed(each[2], machine))
        return [(place, frame) for frame in frames]

    def undelivered(self, dpid: int, frame: bytes, now: float) -> Frames:
        """For a request's packet that has come to its exit, and found no rule for its machine."""
        place = DatapathPort(dpid, *read_exit(frame))
        if not (lan := self._lans.get(place)) or not (packet := ethernet.read_ipv4(frame)):
            return []
        if machine := lan.machines.get(ip := packet[2]):
            return [(place, _addressed(frame, machine))]
        if len(lan.waiting) >= MAX_WAITING:
            lan.waiting.popleft()
        lan.waiting.append((now, ip, frame))
        return [(place, question) for question in _questions(lan, ip)]

    def _learn(self, place: DatapathPort, ip: str, mac: bytes, now: float) -> _Machine | None:
        lan = self._lans[place]
        if not (machine := lan.machines.get(ip)):
            if len(lan.machines) >= MAX_MACHINES:
                if not lan.has_warned:
                    log.warning("%s", _is_full(lan))
                lan.has_warned = True
                return None
            machine = lan.machines[ip] = _Machine(mac, now)
            self.news[place, ip] = mac
        elif machine.mac != mac and now >= machine.changed_at + CHANGE_SECONDS:
            machine.mac, machine.changed_at = mac, now
            self.news[place, ip] = mac
        machine.heard_at, machine.misses = now, 0
        return machine


def _questions(lan: _Lan, ip: str) -> list[bytes]:
    """A machine may ignore a sender to which it has no route, and has one to its own subnet."""
    near = lan.host.ip.rpartition(".")[0] + ".0"
    return [ethernet.arp_question(ip, sender) for sender in (UNUSED_ADDRESS, near) if sender != ip]


def _addressed(frame: bytes, machine: _Machine) -> bytes:
    return machine.mac + GATEWAY_MAC + frame[12:]


def _is_full(lan: _Lan) -> str:
    return f"the LAN {quoted(lan.host.name)} has {MAX_MACHINES:,} machines, and learns no more"
