"""Reading, copying and deleting a request's tracked connections.

The `conntrack` program cannot do this job: what it saves leaves out the mark that names the owner.
"""

import errno
from collections.abc import Collection, Iterable, Mapping
from socket import AF_INET, AF_INET6, AF_UNSPEC
from typing import NamedTuple

from tollway.controller.functions import REPLY_BIT
from tollway.testbed.functions.netlink import (
    NLA_F_NESTED,
    NLM_F_ACK,
    NLM_F_CREATE,
    NLM_F_DUMP,
    NLM_F_EXCL,
    Attributes,
    Netlink,
    netfilter_message,
    netfilter_records,
    pack,
    unpack,
)

UNMARKED = 0
LIBERAL_TCP = {"netfilter/nf_conntrack_tcp_be_liberal": 1}
"""Connection tracking must accept TCP windows that moved on while it was not looking."""

# From linux/netfilter/nfnetlink_conntrack.h.
_NEW, _GET, _DELETE = 0x100, 0x101, 0x102
_ORIGINAL, _REPLY, _STATUS, _PROTOCOL_INFO, _SOURCE_NAT, _TIMEOUT, _MARK = 1, 2, 3, 4, 6, 7, 8
_DESTINATION_NAT, _ZONE, _MARK_MASK = 13, 18, 21
_ADDRESSES, _PROTOCOL = 1, 2
_SOURCE, _DESTINATION = 1, 2
_IPV6_SOURCE = 3
_SOURCE_PORT, _DESTINATION_PORT, _ICMP_ID = 2, 3, 4
_LOWEST, _HIGHEST, _PORT_RANGE = 1, 2, 3
_TCP, _TCP_STATE = 1, 1
_REPLIED_ASSURED_CONFIRMED = 0x2 | 0x4 | 0x8
_TRANSLATED = {_SOURCE_NAT: 0x10, _DESTINATION_NAT: 0x20}


class TrackedConnection(NamedTuple):
    source: bytes
    destination: bytes
    protocol_and_ports: bytes


def original_direction(entry: Attributes) -> TrackedConnection:
    addresses, ports = _tuple(entry[_ORIGINAL])
    source, destination = (addresses[name] for name in sorted(addresses))
    return TrackedConnection(source, destination, pack(ports))


def read_connections(kernel: Netlink, tags: Collection[int]) -> list[Attributes]:
    # The kernel can pick out one tag, but walks the whole machine's table to do so.
    only = _marked(*tags) if len(tags) == 1 else {}
    answers = kernel.exchange(netfilter_message(_GET, NLM_F_DUMP, AF_UNSPEC, only))
    return [entry for entry in netfilter_records(answers) if _tag(entry) in tags]


def add_connections(
    kernel: Netlink, entries: Iterable[Attributes], zones: Mapping[int, int]
) -> None:
    """Put each in the zone of its tag, unless it is there already or the tag has no zone."""
    flags = NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL
    for entry in entries:
        if zone := zones.get(_tag(entry)):
            copy = _recreate(entry) | {_ZONE: zone.to_bytes(2)}
            kernel.exchange(netfilter_message(_NEW, flags, _family(entry), copy), [errno.EEXIST])


def delete_connections(kernel: Netlink, tags: Collection[int]) -> None:
    if len(tags) == 1:
        kernel.exchange(netfilter_message(_DELETE, NLM_F_ACK, AF_UNSPEC, _marked(*tags)))
    else:
        delete_entries(kernel, read_connections(kernel, tags))


def delete_entries(kernel: Netlink, entries: Iterable[Attributes]) -> None:
    for entry in entries:
        identity = {_ORIGINAL | NLA_F_NESTED: entry[_ORIGINAL], _ZONE: entry.get(_ZONE, bytes(2))}
        kernel.exchange(
            netfilter_message(_DELETE, NLM_F_ACK, _family(entry), identity), [errno.ENOENT]
        )


def delete_all_connections(kernel: Netlink) -> None:
    kernel.exchange(netfilter_message(_DELETE, NLM_F_ACK, AF_UNSPEC, {}))


def _family(entry: Attributes) -> int:
    return AF_INET6 if _IPV6_SOURCE in _tuple(entry[_ORIGINAL])[0] else AF_INET


def _tag(entry: Attributes) -> int:
    return int.from_bytes(entry.get(_MARK, b"")) & ~REPLY_BIT


def _marked(tag: int) -> Attributes:
    return {_MARK: tag.to_bytes(4), _MARK_MASK: (~REPLY_BIT).to_bytes(4, signed=True)}


def _recreate(entry: Attributes) -> Attributes:
    """The kernel wants the reply's tuple as it was before NAT, and then the NAT to apply."""
    addresses, ports = _tuple(entry[_ORIGINAL])
    reply_addresses, reply_ports = _tuple(entry[_REPLY])
    status = int.from_bytes(entry[_STATUS])
    copy = {name: entry[name] for name in (_TIMEOUT, _MARK) if name in entry}
    copy[_STATUS] = (status & _REPLIED_ASSURED_CONFIRMED).to_bytes(4)
    for nat, address, port in (
        (_SOURCE_NAT, _DESTINATION, _DESTINATION_PORT),
        (_DESTINATION_NAT, _SOURCE, _SOURCE_PORT),
    ):
        if status & _TRANSLATED[nat]:
            number = reply_ports.get(port) or reply_ports.get(_ICMP_ID)
            span = {_PORT_RANGE | NLA_F_NESTED: pack(_exactly(number))} if number else {}
            copy[nat | NLA_F_NESTED] = pack(_exactly(reply_addresses[address]) | span)
    source, destination = sorted(addresses)
    plain_addresses = {source: addresses[destination], destination: addresses[source]}
    opposites = {
        _SOURCE_PORT: _DESTINATION_PORT,
        _DESTINATION_PORT: _SOURCE_PORT,
        _ICMP_ID: _ICMP_ID,
    }
    plain_ports = reply_ports | {
        opposites[name]: ports[name] for name in opposites if name in ports
    }
    copy[_ORIGINAL | NLA_F_NESTED] = entry[_ORIGINAL]
    copy[_REPLY | NLA_F_NESTED] = pack(
        {
            _ADDRESSES | NLA_F_NESTED: pack(plain_addresses),
            _PROTOCOL | NLA_F_NESTED: pack(plain_ports),
        }
    )
    if tcp := unpack(entry.get(_PROTOCOL_INFO, b"")).get(_TCP):
        state = pack({_TCP_STATE: unpack(tcp)[_TCP_STATE]})
        copy[_PROTOCOL_INFO | NLA_F_NESTED] = pack({_TCP | NLA_F_NESTED: state})
    return copy


def _exactly(value: bytes) -> Attributes:
    return {_LOWEST: value, _HIGHEST: value}


def _tuple(data: bytes) -> tuple[Attributes, Attributes]:
    parts = unpack(data)
    return unpack(parts[_ADDRESSES]), unpack(parts[_PROTOCOL])
