"""The tables, priorities and header fields that all rules share. See docs/flow-tables.md."""

from collections.abc import Callable
from enum import IntEnum
from functools import lru_cache
from ipaddress import IPv4Network
from typing import NamedTuple, Self

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Field, Key, RuleKey, field
from tollway.topology import addressing, families
from tollway.topology.families import Family, Network, network
from tollway.topology.inventory import InventoryHost


class Table:
    """Plain numbers, since an enum's members would slow down every key that holds one."""

    PORT = 0
    """Admits what belongs on the port where a packet came in."""
    FRAGMENT = 1
    """As `CLASSIFY`, by the ports of a reassembled datagram."""
    CLASSIFY = 2
    """Finds the request of a packet that has no tag."""
    LABEL = 3
    """Finds the next link of a segment. The metadata is the port of the last one."""
    LINK = 4
    """Sends over a link or its detour. The metadata is the link's port."""
    EXIT = 5
    """Hands a packet to a host or a function."""
    ALL = range(6)


class Priority:
    DEFAULT = 0
    EVICTION = 1
    WRONG_VLAN = 2
    OWN_VLAN = 3
    ORDINARY = 10
    """In table 0, also that of the first release's label rules, which `PORT` has to cover."""
    OTHER_PROTOCOL = 19
    """For the fragments of IPv6 that turn out not to be UDP."""
    PORT = 20
    EXCEPTION = 30
    BLOCKED = 40
    NESTED = 50
    """Plus its length, for a prefix inside another: a host's own, or one that is not."""
    SAME_PORT = 200
    """Added in the exit table, for packets from one host of a port to another."""
    FROM_HOST = 100
    """Plus `RANK` for each bit of the prefix that owns the destination, so that the longest wins.
    The steps in between are for narrower matches."""
    FROM_FUNCTION = 3000
    """The same for what comes back from a wire or router, where the source's prefix counts too."""
    RANK = 16
    ICMP_ERROR = 10_000
    IPV6_FRAGMENT = 10_009
    FRAGMENT = 10_010


class IpProtocol(IntEnum):
    ICMP = 1
    TCP = 6
    UDP = 17
    ICMPV6 = 58


Place = tuple[str, Key]
"""A switch, and a rule, meter or group in it."""
RulePlace = tuple[str, RuleKey]

Rules = dict[Place, bytes]

DROP = b""
MAX_LABEL = 0xFFFFFF
NO_LABEL = 0
"""For a segment that stays on one switch."""
MIRROR_EXIT = 0
"""In place of a port: the exit that undoes a mirror's change of addresses."""
LABEL_PREFIX = 0x0A


class HeaderFields(NamedTuple):
    """What OpenFlow calls the headers of one address family."""

    ether_type: bytes
    """The whole field, which every rule with the others needs."""
    source: Field
    destination: Field
    icmp_type: Field


IPV4 = field(Field.ETH_TYPE, families.IPV4.ether_type.to_bytes(2))
IPV6 = field(Field.ETH_TYPE, families.IPV6.ether_type.to_bytes(2))
HEADERS = {
    families.IPV4: HeaderFields(IPV4, Field.IPV4_SRC, Field.IPV4_DST, Field.ICMPV4_TYPE),
    families.IPV6: HeaderFields(IPV6, Field.IPV6_SRC, Field.IPV6_DST, Field.ICMPV6_TYPE),
}
NO_VLAN = field(Field.VLAN_VID, bytes(2))

_ALL_BITS = 0xFFFFFFFF
_ALIAS_BITS = int(IPv4Network(addressing.ALIAS_MASK).network_address)
_LABEL_MASK = bytes.fromhex("ffffffff0000")
_EXIT_MASK = bytes.fromhex("00000000ffff")
_EXIT_VLAN_MASK = bytes.fromhex("000fff000000")
_FIRST_RELEASE_EXIT_TABLE = 1


class Addresses(NamedTuple):
    """The addresses, or the ports, that equal `value` in the bits of `mask`."""

    value: int
    mask: int = _ALL_BITS
    family: Family = families.IPV4

    def with_aliases(self) -> Self:
        if self.family is not families.IPV4:
            return self
        return type(self)(self.value & _ALIAS_BITS, self.mask & _ALIAS_BITS)

    def holds(self, address: int) -> bool:
        return address & self.mask == self.value


@lru_cache(1 << 16)
def addresses(prefix: str | Network) -> Addresses:
    parsed = network(prefix) if isinstance(prefix, str) else prefix
    family = families.IPV4 if parsed.version == 4 else families.IPV6
    return Addresses(int(parsed.network_address), int(parsed.netmask), family)


@lru_cache(1 << 16)
def address_field(name: Field, matched: Addresses) -> bytes:
    size = matched.family.size
    return field(name, matched.value.to_bytes(size), matched.mask.to_bytes(size))


def sent_from(matched: Addresses) -> bytes:
    """The fields for packets of this family with such a source."""
    headers = HEADERS[matched.family]
    return headers.ether_type + address_field(headers.source, matched)


def sent_to(matched: Addresses) -> bytes:
    headers = HEADERS[matched.family]
    return headers.ether_type + address_field(headers.destination, matched)


@lru_cache(1 << 16)
def in_port(port: int) -> bytes:
    return field(Field.IN_PORT, port.to_bytes(4))


@lru_cache(1 << 12)
def vlan_field(vlan: int | None) -> bytes:
    """0 matches untagged frames, and None all."""
    if vlan is None:
        return b""
    return field(Field.VLAN_VID, (vlan and codec.VLAN_PRESENT | vlan).to_bytes(2))


def metadata(port: int) -> bytes:
    return field(Field.METADATA, port.to_bytes(8))


def protocol_field(protocol: int) -> bytes:
    return field(Field.IP_PROTO, bytes([protocol]))


def label_address(label: int, exit_port: int) -> bytes:
    """The destination MAC address of a packet on a segment."""
    return (LABEL_PREFIX << 40 | label << 16 | exit_port).to_bytes(6)


def label_field(label: int) -> bytes:
    return field(Field.ETH_DST, label_address(label, 0), _LABEL_MASK)


def exit_field(port: int) -> bytes:
    return field(Field.ETH_DST, port.to_bytes(6), _EXIT_MASK)


def with_exit_vlan(tag: bytes, vlan: int) -> bytes:
    """A label has room only for the exit's port, so on the way to a host the tag has its VLAN."""
    return tag[:1] + vlan.to_bytes(2) + tag[3:]


def read_exit(frame: bytes) -> tuple[int, int]:
    """The port and the VLAN by which a labelled frame is to leave."""
    return int.from_bytes(frame[4:6]), int.from_bytes(frame[7:9])


def host_exit_fields(host: InventoryHost) -> bytes:
    in_vlan = field(Field.ETH_SRC, with_exit_vlan(bytes(6), host.vlan), _EXIT_VLAN_MASK)
    return exit_field(host.port) + in_vlan


def deliver_to(host: InventoryHost, mac: str, came_by_its_port: bool = False) -> bytes:
    """The actions that hand a packet to a host."""
    tag = codec.push_vlan(host.vlan) if host.vlan else b""
    out = codec.output(codec.IN_PORT if came_by_its_port else host.port)
    return set_macs(addressing.GATEWAY_MAC, mac) + tag + out


def wrong_vlan_key(port: int) -> RuleKey:
    """The rule that drops, and so counts, the frames in a VLAN that no host of the port has."""
    return Table.PORT, Priority.WRONG_VLAN, in_port(port)


@lru_cache(1 << 16)
def go_on(port: int | None) -> bytes:
    """Instructions that lead to the link at `port`, or without one to this switch's exit."""
    if port is None:
        return codec.goto(Table.EXIT)
    return codec.write_metadata(port) + codec.goto(Table.LINK)


def template(encode: Callable[[bytes], bytes], size: int) -> Callable[[bytes], bytes]:
    """`encode` for values of one size, with what surrounds the value packed only once."""
    before, _, after = encode(b"\xff" * size).rpartition(b"\xff" * size)
    return lambda value: before + value + after


def set_macs(source: str, destination: str) -> bytes:
    return b"".join(
        codec.set_field(name, bytes.fromhex(mac.replace(":", "")))
        for name, mac in ((Field.ETH_SRC, source), (Field.ETH_DST, destination))
    )


def set_ips(source: str, destination: str) -> bytes:
    return b"".join(
        codec.set_field(name, addresses(ip).value.to_bytes(4))
        for name, ip in ((Field.IPV4_SRC, source), (Field.IPV4_DST, destination))
    )


def needs_conntrack(key: Key) -> bool:
    table, priority = key[:2]
    if table in (Table.PORT, Table.CLASSIFY) and priority == Priority.EVICTION:
        return True
    collects = table == Table.CLASSIFY and priority in (Priority.FRAGMENT, Priority.IPV6_FRAGMENT)
    return collects or table == Table.FRAGMENT


def needs_ipv6(key: Key) -> bool:
    return not isinstance(key, codec.MeterOrGroup) and IPV6 in codec.split_fields(key[2])


def is_transit(key: RuleKey) -> bool:
    """Whether a rule only passes on packets that another rule has let into the network."""
    table, priority, _ = key
    if table == Table.PORT:
        return priority in (Priority.ORDINARY, Priority.EXCEPTION)
    if table == _FIRST_RELEASE_EXIT_TABLE:
        return priority == Priority.ORDINARY
    return table in (Table.LABEL, Table.LINK)
