"""Sends an ICMP error along the request of the packet that it quotes, which no switch can see."""

from collections.abc import Iterable, Iterator
from ipaddress import IPv4Address
from itertools import product
from struct import unpack_from
from typing import NamedTuple

from tollway.controller.openflow.protocol import codec, ethernet
from tollway.controller.openflow.rules import pipeline
from tollway.controller.openflow.rules.classifiers import Classifier
from tollway.controller.openflow.rules.pipeline import NO_LABEL, IpProtocol
from tollway.controller.openflow.rules.request_rules import CompiledIntent, Leg
from tollway.controller.openflow.rules.shared_rules import mirror_ips
from tollway.topology.families import IPV4, IPV6, Family
from tollway.topology.inventory import Attachment, Inventory, InventoryHost

OFPP_TABLE = 0xFFFFFFF9

_MACS, _ETHERNET, _IP_HEADER, _ICMP_HEADER = 12, 14, 20, 8
_IP_CHECKSUM, _SOURCE, _DESTINATION, _ICMP_CHECKSUM = 10, 12, 16, 2
_FRAGMENT_OFFSET, _MORE_FRAGMENTS = 0x1FFF, 0x2000
_IPV6_HEADER, _FRAGMENT_HEADER, _FRAGMENT_OFFSET_V6 = 40, 44, 0xFFF8
_OPTION_HEADERS = 0, 43, 60
"""Hop-by-hop options, routing, and destination options."""
_WITH_PORTS = (IpProtocol.TCP, IpProtocol.UDP)

_Arrival = tuple[str, int, int, int]
"""A switch, its port, and a packet's source and destination ports, or 0 for more than one."""


class _Error(NamedTuple):
    """An ICMP error, with the addresses and ports of an answer to the packet that it quotes."""

    packet: bytes
    quoted_at: int
    protocol: int
    source: int
    destination: int
    ports: tuple[int, int]
    family: Family = IPV4


class IcmpErrorRelay:
    """`relay` may run on one thread while another adds and removes requests."""

    def __init__(self) -> None:
        self._legs: dict[_Arrival, dict[tuple[Classifier, str], Leg]] = {}

    def update(self, old: Iterable[CompiledIntent], new: Iterable[CompiledIntent]) -> None:
        for arrival, classifier, _ in _classified(old):
            self._legs[arrival].pop(classifier, None)
            if not self._legs[arrival]:
                del self._legs[arrival]
        for arrival, classifier, leg in _classified(new):
            self._legs.setdefault(arrival, {})[classifier] = leg

    def relay(
        self, inventory: Inventory, switch: str, port: int, frame: bytes
    ) -> tuple[bytes, bytes] | None:
        """The actions and the frame of a packet-out, or None if the error is no request's."""
        vlan, frame = ethernet.untagged(frame)
        parse = _parse_ipv6 if ethernet.ether_type(frame) == IPV6.ether_type else _parse
        if not (error := parse(frame[_ETHERNET:])):
            return None
        plugged = inventory.ports.get(switch, {}).get(port)
        is_untagged = isinstance(plugged, InventoryHost) or (
            isinstance(plugged, Attachment) and plugged.mode != "agent"
        )
        if not is_untagged:
            return _leave_mirror(inventory.hosts.get(switch), frame, error)
        leg = self._find(switch, port, vlan, error)
        if not leg or not leg.macs:
            return None
        packet = error.packet
        if leg.mirror:
            packet = _readdress(error, mirror_ips(leg.mirror)[1], leg.mirror.ip)
        actions = codec.output(leg.path[0].port if leg.path else OFPP_TABLE)
        return actions, leg.macs + frame[_MACS:_ETHERNET] + packet

    def _find(self, switch: str, port: int, vlan: int, error: _Error) -> Leg | None:
        candidates = [
            (classifier.priority, leg)
            for ports in product(*({each, 0} for each in error.ports))
            for (classifier, _), leg in self._legs.get((switch, port, ports[0], ports[1]), {})
            .copy()
            .items()
            if classifier.protocol in (None, error.protocol)
            and classifier.vlan in (None, vlan)
            and classifier.source.addresses.family is error.family
            and classifier.source.addresses.holds(error.source)
            and classifier.destination.addresses.holds(error.destination)
            and classifier.source.ports.holds(error.ports[0])
            and classifier.destination.ports.holds(error.ports[1])
        ]
        return max(candidates, key=lambda each: each[0])[1] if candidates else None


def _classified(
    requests: Iterable[CompiledIntent],
) -> Iterator[tuple[_Arrival, tuple[Classifier, str], Leg]]:
    for compiled in requests:
        for leg in compiled.legs:
            for each in leg.classifiers:
                ports = each.source.ports, each.destination.ports
                first, second = (value * (mask == 0xFFFF) for value, mask, _ in ports)
                yield (leg.sender.switch, each.port, first, second), (each, compiled.id), leg


def _leave_mirror(
    host: InventoryHost | None, frame: bytes, error: _Error
) -> tuple[bytes, bytes] | None:
    if not host or not host.number or error.family is not IPV4:
        return None
    mirror_ip, mirrored_source = mirror_ips(host)
    if error.destination != int(IPv4Address(mirrored_source)):
        return None
    to_host = pipeline.label_address(NO_LABEL, host.port)
    packet = _readdress(error, mirror_ip, host.ip)
    return codec.output(OFPP_TABLE), to_host + frame[len(to_host) : _ETHERNET] + packet


def _parse(packet: bytes) -> _Error | None:
    """None unless this is a whole ICMP error on its way to the sender of the quoted packet."""
    if len(packet) < _IP_HEADER:
        return None
    size, fragment, protocol = unpack_from("!2xH2xHxB", packet)
    packet, icmp_at = packet[:size], _header_size(packet)
    quoted_at = icmp_at + _ICMP_HEADER
    quoted = packet[quoted_at:]
    if (
        protocol != IpProtocol.ICMP
        or fragment & (_FRAGMENT_OFFSET | _MORE_FRAGMENTS)
        or len(quoted) < _IP_HEADER
        or packet[icmp_at] not in IPV4.icmp_errors
        or packet[_DESTINATION:_IP_HEADER] != quoted[_SOURCE:_DESTINATION]
        or min(icmp_at, _header_size(quoted)) < _IP_HEADER
        or len(quoted) < _header_size(quoted) + 4
    ):
        return None
    fragment, protocol, sender, receiver = unpack_from("!6xHxB2xII", quoted)
    sent_from = sent_to = 0
    if protocol in _WITH_PORTS:
        if fragment & _FRAGMENT_OFFSET:
            return None
        sent_from, sent_to = unpack_from("!HH", quoted, _header_size(quoted))
    return _Error(packet, quoted_at, protocol, receiver, sender, (sent_to, sent_from))


def _parse_ipv6(packet: bytes) -> _Error | None:
    packet = packet[: _IPV6_HEADER + int.from_bytes(packet[4:6])]
    protocol, icmp_at = _upper_layer(packet)
    quoted = packet[(quoted_at := icmp_at + _ICMP_HEADER) :]
    quoted_protocol, ports_at = _upper_layer(quoted)
    if (
        protocol != IPV6.icmp
        or quoted_protocol is None
        or packet[icmp_at] not in IPV6.icmp_errors
        or packet[24:40] != quoted[8:24]
    ):
        return None
    sender, receiver = int.from_bytes(quoted[8:24]), int.from_bytes(quoted[24:40])
    sent_from = sent_to = 0
    if quoted_protocol in _WITH_PORTS:
        sent_from, sent_to = unpack_from("!HH", quoted, ports_at)
    return _Error(packet, quoted_at, quoted_protocol, receiver, sender, (sent_to, sent_from), IPV6)


def _upper_layer(packet: bytes) -> tuple[int | None, int]:
    """The protocol behind IPv6's extension headers, and where it starts. None if it is cut off."""
    protocol, start = int.from_bytes(packet[6:7]), _IPV6_HEADER
    while len(packet) >= start + 4:
        if protocol in _OPTION_HEADERS:
            size = 8 + 8 * packet[start + 1]
        elif protocol != _FRAGMENT_HEADER:
            return protocol, start
        elif int.from_bytes(packet[start + 2 : start + 4]) & _FRAGMENT_OFFSET_V6:
            break
        else:
            size = 8
        protocol, start = packet[start], start + size
    return None, start


def _readdress(error: _Error, source: str, destination: str) -> bytes:
    """The error as if it answered a packet from `destination` to `source`, as a NAT does it."""
    packet, quoted_at = bytearray(error.packet), error.quoted_at
    new_source, new_destination = IPv4Address(source).packed, IPv4Address(destination).packed
    if int.from_bytes(packet[_SOURCE:_DESTINATION]) == error.source:  # Not a function's own.
        packet[_SOURCE:_DESTINATION] = new_source
    packet[_DESTINATION:_IP_HEADER] = new_destination
    packet[quoted_at + _SOURCE : quoted_at + _IP_HEADER] = new_destination + new_source
    icmp_at, quoted_end = quoted_at - _ICMP_HEADER, quoted_at + _header_size(packet[quoted_at:])
    _set_checksum(packet, quoted_at, quoted_end, _IP_CHECKSUM)
    _set_checksum(packet, icmp_at, len(packet), _ICMP_CHECKSUM)
    _set_checksum(packet, 0, icmp_at, _IP_CHECKSUM)
    return bytes(packet)


def _header_size(packet: bytes | bytearray) -> int:
    return 4 * (packet[0] & 0x0F)


def _set_checksum(packet: bytearray, start: int, end: int, offset: int) -> None:
    """RFC 1071. A sum of 16-bit words with end-around carry is the remainder modulo 0xFFFF."""
    packet[start + offset : start + offset + 2] = bytes(2)
    words = int.from_bytes(packet[start:end] + bytes((end - start) % 2))
    packet[start + offset : start + offset + 2] = (-words % 0xFFFF).to_bytes(2)
