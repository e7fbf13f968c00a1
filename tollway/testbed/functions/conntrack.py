"""Copying tracked connections between hosts, over netlink.

The `conntrack` program cannot do this job: what it saves leaves out the mark that names the owner.
"""

import errno
import os
import socket
from collections.abc import Container, Iterator
from struct import Struct

from tollway.controller.functions import REPLY_BIT
from tollway.errors import TollwayError
from tollway.testbed.functions.node import Node

Attributes = dict[int, bytes]

# From linux/netlink.h and linux/netfilter/nfnetlink_conntrack.h.
_HEADER = Struct("=IHH8x")
_ATTRIBUTE = Struct("=HH")
_IPV4 = bytes([socket.AF_INET, 0, 0, 0])
_NETLINK_NETFILTER = 12
_ERROR, _DONE, _NEW, _GET = 2, 3, 0x100, 0x101
_DUMP, _CREATE_OR_FAIL = 0x301, 0x605
_NESTED = 0x8000
_ORIGINAL, _REPLY, _STATUS, _PROTOCOL_INFO, _SOURCE_NAT, _TIMEOUT, _MARK = 1, 2, 3, 4, 6, 7, 8
_DESTINATION_NAT, _ZONE = 13, 18
_ADDRESSES, _PROTOCOL = 1, 2
_SOURCE, _DESTINATION = 1, 2
_SOURCE_PORT, _DESTINATION_PORT, _ICMP_ID = 2, 3, 4
_LOWEST, _HIGHEST, _PORT_RANGE = 1, 2, 3
_TCP, _TCP_STATE = 1, 1
_REPLIED_ASSURED_CONFIRMED = 0x2 | 0x4 | 0x8
_TRANSLATED = {_SOURCE_NAT: 0x10, _DESTINATION_NAT: 0x20}


def copy_connections(origin: Node, target: Node, tags: Container[int]) -> None:
    """Copy the connections of these instances, except those that the target knows already."""
    try:
        with _connect(origin) as reader, _connect(target) as writer:
            for entry in _exchange(reader, _GET, _DUMP, b""):
                if int.from_bytes(entry.get(_MARK, b"")) & ~REPLY_BIT in tags:
                    list(_exchange(writer, _NEW, _CREATE_OR_FAIL, _recreate(entry)))
    except OSError as error:
        raise TollwayError(f"connection state could not be copied: {error}") from error


def _connect(node: Node) -> socket.socket:
    return node.socket(socket.AF_NETLINK, socket.SOCK_RAW, _NETLINK_NETFILTER)


def _exchange(kernel: socket.socket, kind: int, flags: int, body: bytes) -> Iterator[Attributes]:
    kernel.send(_HEADER.pack(_HEADER.size + len(_IPV4) + len(body), kind, flags) + _IPV4 + body)
    while data := kernel.recv(1 << 16):
        while data:
            size, answer, _ = _HEADER.unpack_from(data)
            body, data = data[_HEADER.size : size], data[size + -size % 4 :]
            if answer in (_ERROR, _DONE):
                code = -Struct("=i").unpack_from(body)[0]
                if code not in (0, errno.EEXIST):
                    raise OSError(code, os.strerror(code))
                return
            yield _unpack(body[len(_IPV4) :])


def _recreate(entry: Attributes) -> bytes:
    """The kernel wants the reply's tuple as it was before NAT, and then the NAT to apply."""
    addresses, ports = _tuple(entry[_ORIGINAL])
    reply_addresses, reply_ports = _tuple(entry[_REPLY])
    status = int.from_bytes(entry[_STATUS])
    copy = {name: entry[name] for name in (_TIMEOUT, _MARK, _ZONE) if name in entry}
    copy[_STATUS] = (status & _REPLIED_ASSURED_CONFIRMED).to_bytes(4)
    for nat, address, port in (
        (_SOURCE_NAT, _DESTINATION, _DESTINATION_PORT),
        (_DESTINATION_NAT, _SOURCE, _SOURCE_PORT),
    ):
        if status & _TRANSLATED[nat]:
            number = reply_ports.get(port) or reply_ports.get(_ICMP_ID)
            span = {_PORT_RANGE | _NESTED: _pack(_exactly(number))} if number else {}
            copy[nat | _NESTED] = _pack(_exactly(reply_addresses[address]) | span)
    plain_addresses = {_SOURCE: addresses[_DESTINATION], _DESTINATION: addresses[_SOURCE]}
    opposites = {
        _SOURCE_PORT: _DESTINATION_PORT,
        _DESTINATION_PORT: _SOURCE_PORT,
        _ICMP_ID: _ICMP_ID,
    }
    plain_ports = reply_ports | {
        opposites[name]: ports[name] for name in opposites if name in ports
    }
    copy[_ORIGINAL | _NESTED] = entry[_ORIGINAL]
    copy[_REPLY | _NESTED] = _pack(
        {_ADDRESSES | _NESTED: _pack(plain_addresses), _PROTOCOL | _NESTED: _pack(plain_ports)}
    )
    if tcp := _unpack(entry.get(_PROTOCOL_INFO, b"")).get(_TCP):
        state = _pack({_TCP_STATE: _unpack(tcp)[_TCP_STATE]})
        copy[_PROTOCOL_INFO | _NESTED] = _pack({_TCP | _NESTED: state})
    return _pack(copy)


def _exactly(value: bytes) -> Attributes:
    return {_LOWEST: value, _HIGHEST: value}


def _tuple(data: bytes) -> tuple[Attributes, Attributes]:
    parts = _unpack(data)
    return _unpack(parts[_ADDRESSES]), _unpack(parts[_PROTOCOL])


def _unpack(data: bytes) -> Attributes:
    attributes = {}
    while data:
        size, name = _ATTRIBUTE.unpack_from(data)
        attributes[name & ~_NESTED] = data[_ATTRIBUTE.size : size]
        data = data[size + -size % 4 :]
    return attributes


def _pack(attributes: Attributes) -> bytes:
    return b"".join(
        _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), name) + value + bytes(-len(value) % 4)
        for name, value in attributes.items()
    )
