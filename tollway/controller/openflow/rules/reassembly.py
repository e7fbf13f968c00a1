"""Rules that give every fragment of a UDP datagram the ports that only its first one has.

Open vSwitch's `ct` action holds fragments until their datagram is complete. The kernel datapath
then passes on the whole datagram, which is classified like any packet. The userspace datapath
passes on the fragments, and shows the ports for the first alone; but it gives all of them the mark
that is set by the fragment that completes the datagram. So the datagram is collected twice: the
later fragments are taken from the first copy, and then the first fragment from the second copy
completes them and writes its ports into the mark.

A later fragment of IPv6 does not show its protocol either. So all of them are collected, and the
tracker then tells UDP from ICMPv6.
"""

from struct import pack

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import (
    Action,
    CtState,
    Field,
    Fragment,
    NxAction,
    field,
)
from tollway.controller.openflow.rules.pipeline import (
    DROP,
    HEADERS,
    Addresses,
    IpProtocol,
    Priority,
    Rules,
    Table,
    in_port,
    protocol_field,
)
from tollway.topology.families import IPV4, Family

FIRST_COPY_ZONE, SECOND_COPY_ZONE, MARKED_ZONE = range(0x5457, 0x545A)

_PORT_BITS = 16
_WHOLE = field(Field.IP_FRAG, bytes(1), bytes([Fragment.ANY]))
_FRAGMENT = field(Field.IP_FRAG, bytes([Fragment.ANY]), bytes([Fragment.ANY]))
_FIRST = field(Field.IP_FRAG, bytes([Fragment.ANY]))
_LATER = field(Field.IP_FRAG, bytes([Fragment.ANY | Fragment.LATER]))
_UNTRACKED = field(Field.CT_STATE, bytes(4), CtState.TRACKED.to_bytes(4))
_VALID = field(
    Field.CT_STATE, CtState.TRACKED.to_bytes(4), (CtState.TRACKED | CtState.INVALID).to_bytes(4)
)


def _in_zone(zone: int) -> bytes:
    return _VALID + field(Field.CT_ZONE, zone.to_bytes(2))


_MARKED = _in_zone(MARKED_ZONE)
_FIRST_COPY = field(Field.CT_ZONE, FIRST_COPY_ZONE.to_bytes(2))
_INVALID = field(Field.CT_STATE, CtState.INVALID.to_bytes(4), CtState.INVALID.to_bytes(4))
_TRACKED_AS_UDP = field(Field.CT_NW_PROTO, bytes([IpProtocol.UDP]))
LATER_ICMPV6 = (
    _LATER + _in_zone(FIRST_COPY_ZONE) + field(Field.CT_NW_PROTO, bytes([IpProtocol.ICMPV6])),
    _LATER + _INVALID + _FIRST_COPY,  # An echo reply is invalid where its request was not seen.
)
"""Each matches some of the later fragments of ICMPv6."""


def marked_with(source_ports: Addresses, destination_ports: Addresses) -> bytes:
    """The fields that match the fragments of datagrams with these ports."""
    value = pack("!HH", source_ports.value, destination_ports.value)
    mask = pack("!HH", source_ports.mask, destination_ports.mask)
    return _MARKED + field(Field.CT_MARK, value, mask)


def reassembly_rules(switch: str, port: int, family: Family) -> Rules:
    """TCP avoids fragments by itself, and any that come are dropped."""

    def track(zone: int, *, commit: bool = False, actions: bytes = b"") -> bytes:
        return codec.conntrack(Table.FRAGMENT, zone, commit=commit, actions=actions)

    arrived = in_port(port) + HEADERS[family].ether_type
    tcp, udp = (arrived + protocol_field(each) for each in (IpProtocol.TCP, IpProtocol.UDP))
    collect = codec.apply(track(FIRST_COPY_ZONE) + track(SECOND_COPY_ZONE))
    ports = _port_to_mark(Field.CT_TP_SRC, _PORT_BITS) + _port_to_mark(Field.CT_TP_DST, 0)
    mark = codec.apply(track(MARKED_ZONE, commit=True, actions=ports))
    entries = {(Table.CLASSIFY, Priority.FRAGMENT, tcp + _FRAGMENT + _UNTRACKED): DROP}
    classify = codec.goto(Table.CLASSIFY)
    if family is IPV4:
        entries[Table.CLASSIFY, Priority.FRAGMENT, udp + _FRAGMENT + _UNTRACKED] = collect
    else:
        entries[Table.CLASSIFY, Priority.IPV6_FRAGMENT, arrived + _FRAGMENT + _UNTRACKED] = collect
        entries[Table.FRAGMENT, Priority.OTHER_PROTOCOL, arrived + _FIRST_COPY] = classify
        udp = arrived + _TRACKED_AS_UDP
        entries[Table.FRAGMENT, Priority.PORT, udp + _FIRST + _in_zone(FIRST_COPY_ZONE)] = DROP
    for fields, instructions in (
        (_WHOLE + _in_zone(FIRST_COPY_ZONE), classify),
        (_LATER + _in_zone(FIRST_COPY_ZONE), codec.apply(track(MARKED_ZONE))),
        (_FIRST + _in_zone(SECOND_COPY_ZONE), mark),
        (_MARKED, classify),  # No request has these ports.
    ):
        entries[Table.FRAGMENT, Priority.PORT, udp + fields] = instructions
    return {(switch, (*key[:2], codec.match(key[2]))): body for key, body in entries.items()}


def _port_to_mark(port: Field, offset: int) -> bytes:
    """Open vSwitch's `move`, to a part of the target."""
    source, target = field(port, bytes(2))[:-2], field(Field.CT_MARK, bytes(4))[:-4]
    header = pack("!HHIH", Action.EXPERIMENTER, 24, codec.NICIRA_ID, NxAction.REG_MOVE)
    return header + pack("!HHH", _PORT_BITS, 0, offset) + source + target
