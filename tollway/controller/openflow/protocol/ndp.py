"""Neighbour discovery (RFC 4861): the controller's frames, and a switch's actions that answer."""

from ipaddress import IPv6Address
from struct import Struct, pack
from typing import NamedTuple

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Field, NxmField, field
from tollway.controller.openflow.protocol.ethernet import GATEWAY_MAC, is_host_mac
from tollway.topology.families import IPV6

ECHO_REQUEST, ECHO_REPLY, SOLICITATION, ADVERTISEMENT = 128, 129, 135, 136
TARGET_MAC_OPTION = 2
ROUTER, SOLICITED, OVERRIDE = 1 << 31, 1 << 30, 1 << 29
"""An advertisement's flags. Without `ROUTER`, a host would give up its default route."""
NO_ADDRESS = "::"

IS_SOLICITATION, IS_ADVERTISEMENT = (
    field(Field.ETH_TYPE, IPV6.ether_type.to_bytes(2))
    + field(Field.IP_PROTO, bytes([IPV6.icmp]))
    + field(Field.ICMPV6_TYPE, bytes([kind]))
    for kind in (SOLICITATION, ADVERTISEMENT)
)
TURN_SOLICITATION = codec.apply(
    codec.move(NxmField.ETH_SRC, NxmField.ETH_DST)
    + codec.move(NxmField.IPV6_SRC, NxmField.IPV6_DST)
    + codec.move(NxmField.ND_TARGET, NxmField.IPV6_SRC)
    + codec.set_field(Field.ND_OPTIONS_TYPE, bytes([TARGET_MAC_OPTION]))
    + codec.set_field(Field.ND_RESERVED, (ROUTER | SOLICITED | OVERRIDE).to_bytes(4))
    + codec.set_field(Field.ICMPV6_TYPE, bytes([ADVERTISEMENT]))
)
SEND_ADVERTISEMENT = codec.apply(
    codec.set_field(Field.ETH_SRC, GATEWAY_MAC)
    + codec.set_field(Field.IPV6_ND_TLL, GATEWAY_MAC)
    + codec.output(codec.IN_PORT)
)

_ON_LINK = 255
"""The hop limit that shows that no router has passed a packet on."""
_ALL_NODES, _ALL_NODES_MAC = "ff02::1", bytes.fromhex("333300000001")
_START = Struct("!6x6sH6xBB16s16sB7x")


class Message(NamedTuple):
    kind: int
    sender_mac: bytes
    source: str
    destination: str
    target: str | None
    """The address that a solicitation or an advertisement is about."""

    @property
    def is_duplicate_check(self) -> bool:
        """Whether a host asks if anybody has the address that it is about to use (RFC 4862)."""
        return self.kind == SOLICITATION and self.source == NO_ADDRESS


def read(frame: bytes) -> Message | None:
    """None for anything but ICMPv6 from a single host."""
    if len(frame) < _START.size:
        return None
    mac, ether_type, protocol, hop_limit, source, destination, kind = _START.unpack_from(frame)
    if (ether_type, protocol) != (IPV6.ether_type, IPV6.icmp) or not is_host_mac(mac):
        return None
    target = frame[_START.size : _START.size + IPV6.size]
    has_target = kind in (SOLICITATION, ADVERTISEMENT)
    if has_target and (hop_limit != _ON_LINK or len(target) < IPV6.size):
        return None
    ends = str(IPv6Address(source)), str(IPv6Address(destination))
    return Message(kind, mac, *ends, str(IPv6Address(target)) if has_target else None)


def advertisement(question: Message) -> bytes:
    """Says that the target is at the gateway's MAC address, or to a check that it is taken."""
    assert question.target
    flags, mac, address = ROUTER | OVERRIDE | SOLICITED, question.sender_mac, question.source
    if question.is_duplicate_check:
        flags, mac, address = ROUTER | OVERRIDE, _ALL_NODES_MAC, _ALL_NODES
    body = pack("!I16sBB", flags, IPv6Address(question.target).packed, TARGET_MAC_OPTION, 1)
    return _frame(mac, question.target, address, ADVERTISEMENT, body + GATEWAY_MAC)


def echo_to_all(source: str) -> bytes:
    """A host answers from its address that is nearest to `source`, if it has a route there."""
    return _frame(_ALL_NODES_MAC, source, _ALL_NODES, ECHO_REQUEST, bytes(4))


def _frame(mac: bytes, source: str, destination: str, kind: int, body: bytes) -> bytes:
    ends, size = IPv6Address(source).packed + IPv6Address(destination).packed, 4 + len(body)
    # A sum of 16-bit words with end-around carry is the remainder modulo 0xFFFF.
    checksum = -int.from_bytes(ends + pack("!IIBx", size, IPV6.icmp, kind) + body) % 0xFFFF
    header = pack("!HIHBB", IPV6.ether_type, 6 << 28, size, IPV6.icmp, _ON_LINK)
    return mac + GATEWAY_MAC + header + ends + pack("!BxH", kind, checksum) + body
