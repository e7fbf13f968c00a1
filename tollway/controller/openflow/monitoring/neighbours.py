"""Who is behind the ports of hosts and routers: asks by ARP, answers that and NDP, and learns."""

from bisect import bisect_left
from collections.abc import Iterator
from ipaddress import IPv4Address
from math import inf
from typing import NamedTuple

from tollway.controller.openflow.monitoring.ports import DatapathPort, Port
from tollway.controller.openflow.protocol import ethernet, ndp
from tollway.controller.openflow.protocol.ethernet import NO_ADDRESS, UNUSED_ADDRESS, Arp
from tollway.controller.openflow.rules.control_rules import Neighbour
from tollway.topology.inventory import Attachment, Interface, Inventory, InventoryHost

CHANGE_SECONDS = 1.0
"""The least time between two addresses on one port."""
MAX_NEXT_HOPS = 16


class Heard(NamedTuple):
    """What a frame from a host's or router's port has shown."""

    is_expected: bool = False
    stranger: str | None = None
    answer: bytes | None = None


class Neighbours:
    def __init__(self) -> None:
        self.in_rules: dict[int, dict[Interface, Neighbour]] = {}
        """By datapath id. Whoever puts `news` into the rules keeps this, on any thread."""
        self.news: dict[DatapathPort, Neighbour] = {}
        self._learned: dict[DatapathPort, Neighbour] = {}
        self._changed_at: dict[DatapathPort, float] = {}
        self._answered_senders: dict[DatapathPort, str] = {}
        self._host_ips: set[str] = set()
        self._in_order: list[IPv4Address] = []
        self._ipv6_addresses: set[str] = set()

    def set_inventory(self, inventory: Inventory) -> None:
        self._host_ips = {host.ip for host in inventory.hosts.values() if not host.is_lan}
        self._in_order = sorted(map(IPv4Address, self._host_ips))
        self._ipv6_addresses = {host.ipv6 for host in inventory.hosts.values() if host.ipv6}
        self._answered_senders.clear()

    def at(self, place: DatapathPort) -> Neighbour | None:
        return self._learned.get(place) or self.in_rules.get(place.dpid, {}).get(place.interface)

    def is_in_rules(self, place: DatapathPort) -> bool:
        return place.interface in self.in_rules.get(place.dpid, {})

    def has_spoken(self, place: DatapathPort, host: InventoryHost) -> bool:
        """Whether the host has ever used ARP here, also under an earlier controller."""
        known = self.at(place)
        return known is not None and known.ip in (host.ip, None)

    def questions(self, port: Port, address: str) -> Iterator[bytes]:
        """A host may ignore a sender to which it has no route, so a miss brings in nearer ones."""
        senders = [self._answered_senders.get(port.place, UNUSED_ADDRESS)]
        nearest = self._nearest_host(address) if port.misses or not port.has_answered else None
        if port.misses:
            known = self.at(port.place)
            senders += [UNUSED_ADDRESS, *(known.next_hops[:1] if known else ())]
            if nearest and not (port.stranger or "").startswith(f"{nearest} "):
                senders.append(nearest)
        yield from (ethernet.arp_question(address, sender) for sender in dict.fromkeys(senders))
        if nearest and not port.has_answered and isinstance(port.plugged, InventoryHost):
            # If cables are swapped and that host is here, it must not see its own address in use.
            yield ethernet.arp_question(nearest)

    def _nearest_host(self, address: str) -> str | None:
        """The other host that is most likely to share a subnet with this address."""
        own = IPv4Address(address)
        index = bisect_left(self._in_order, own)
        others = [each for each in self._in_order[max(index - 1, 0) : index + 2] if each != own]
        return str(min(others, key=lambda each: int(each) ^ int(own))) if others else None

    def host_spoke(self, place: DatapathPort, host: InventoryHost, arp: Arp, now: float) -> Heard:
        """Only the host's own address teaches anything, so it cannot claim another's."""
        if arp.sender_mac == ethernet.GATEWAY_MAC:
            return Heard()  # A question of ours, over a wrong cable.
        is_stated = host.mac is not None and host.number is None
        is_own = arp.sender_ip == host.ip
        # A router's next hop may well lie in its own prefixes, as it does under a default route.
        is_question = arp.is_question and arp.target_ip != host.ip
        answer = ethernet.arp_answer(arp) if is_question else None
        if is_own and (not is_stated or arp.sender_mac.hex(":") == host.mac):
            self._learn(place, arp.sender_mac, arp, is_question, now)
            return Heard(is_expected=True, answer=answer)
        if not is_own and (arp.sender_ip == NO_ADDRESS or host.holds(arp.sender_ip)):
            return Heard(answer=answer)
        # With the host's MAC address, it is one of the host's other addresses.
        is_host = (known := self.at(place)) is not None and known.mac == arp.sender_mac
        stranger = f"{arp.sender_ip} at {arp.sender_mac.hex(':')}"
        return Heard(stranger=stranger, answer=answer if is_host else None)

    def solicited(
        self, place: DatapathPort, asker: InventoryHost | Attachment, question: ndp.Message
    ) -> bytes | None:
        """Every address but its own is reached by the gateway. Another host's is also taken."""
        host = asker if isinstance(asker, InventoryHost) else None
        if question.kind != ndp.SOLICITATION or (host and question.target == host.ipv6):
            return None
        if question.is_duplicate_check:
            is_answered = question.target in self._ipv6_addresses
        else:
            is_known = (known := self.at(place)) is not None and known.mac == question.sender_mac
            is_answered = is_known or not host or host.holds(question.source)
        return ndp.advertisement(question) if is_answered else None

    def router_spoke(
        self, place: DatapathPort, router: Attachment, frame: bytes, now: float
    ) -> Heard:
        mac, arp = ethernet.source_mac(frame), ethernet.read_arp(frame)
        if mac == ethernet.GATEWAY_MAC or not ethernet.is_host_mac(mac):
            return Heard(stranger="a device that passes frames on unchanged")
        if place.port == router.ports[0] and router.mac and mac.hex(":") != router.mac:
            return Heard(stranger=f"a device with the MAC address {mac.hex(':')}")
        answer = ethernet.arp_answer(arp) if arp and arp.is_question else None
        self._learn(place, mac, arp, answer is not None, now)
        return Heard(is_expected=True, answer=answer)

    def _learn(
        self, place: DatapathPort, mac: bytes, arp: Arp | None, is_answered: bool, now: float
    ) -> None:
        known = self.at(place)
        new = known._replace(mac=mac) if known else Neighbour(mac)
        if arp and arp.sender_ip != NO_ADDRESS:
            new = new._replace(ip=arp.sender_ip)
            if arp.operation == ethernet.ARP_REPLY and arp.target_ip not in (NO_ADDRESS, new.ip):
                self._answered_senders[place] = arp.target_ip
        if known and (new.mac != known.mac or known.ip not in (new.ip, None)):
            if now < self._changed_at.get(place, -inf) + CHANGE_SECONDS:
                return
            self._changed_at[place] = now
        if arp and is_answered and len(new.next_hops) < MAX_NEXT_HOPS:
            is_new = arp.target_ip not in new.next_hops
            if is_new and arp.target_ip not in self._host_ips:
                new = new._replace(next_hops=(*new.next_hops, arp.target_ip))
        if new != known:
            self._learned[place] = self.news[place] = new
