"""Messages to a node's kernel. They take microseconds where starting `nft` takes milliseconds."""

import os
import socket
from collections.abc import Container, Iterable, Iterator, Mapping
from struct import Struct

from tollway.testbed.functions.node import Node

Attributes = dict[int, bytes]

# From linux/netlink.h.
NETLINK_SOCK_DIAG, NETLINK_NETFILTER = 4, 12
NLM_F_ACK, NLM_F_EXCL, NLM_F_DUMP, NLM_F_CREATE = 0x4, 0x200, 0x300, 0x400
NLA_F_NESTED = 0x8000
_NLM_F_REQUEST = 0x1
_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_HEADER = Struct("=IHH8x")
_ATTRIBUTE = Struct("=HH")
_ERROR_CODE = Struct("=i")

NETFILTER_HEADER_BYTES = 4
_ANSWER_SECONDS = 30


class Netlink:
    """One thread at a time may use it. It keeps the node's namespace alive until it is closed."""

    def __init__(self, node: Node, protocol: int) -> None:
        self._socket = node.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self._socket.settimeout(_ANSWER_SECONDS)

    def close(self) -> None:
        self._socket.close()

    def exchange(self, messages: bytes, ignore: Container[int] = ()) -> list[bytes]:
        """Send one dump or one acknowledged request, and return the bodies of the answers.

        Raises `OSError`, unless the error's number is one to `ignore`.
        """
        self._socket.send(messages)
        bodies: list[bytes] = []
        while True:
            data, start = self._socket.recv(1 << 16), 0
            while start < len(data):
                size, kind, _ = _HEADER.unpack_from(data, start)
                body = data[start + _HEADER.size : start + size]
                start += size + -size % 4
                if kind not in (_NLMSG_ERROR, _NLMSG_DONE):
                    bodies.append(body)
                elif (code := -_ERROR_CODE.unpack_from(body)[0]) and code not in ignore:
                    raise OSError(code, os.strerror(code))
                else:
                    return bodies


def message(kind: int, flags: int, body: bytes) -> bytes:
    return _HEADER.pack(_HEADER.size + len(body), kind, _NLM_F_REQUEST | flags) + body


def netfilter_message(kind: int, flags: int, family: int, attributes: Mapping[int, bytes]) -> bytes:
    return message(kind, flags, bytes([family, 0, 0, 0]) + pack(attributes))


def netfilter_records(bodies: Iterable[bytes]) -> list[Attributes]:
    return [unpack(body[NETFILTER_HEADER_BYTES:]) for body in bodies]


def pack(attributes: Mapping[int, bytes]) -> bytes:
    return b"".join(
        _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), name) + value + bytes(-len(value) % 4)
        for name, value in attributes.items()
    )


def unpack(data: bytes) -> Attributes:
    return dict(unpack_list(data))


def unpack_list(data: bytes) -> Iterator[tuple[int, bytes]]:
    start = 0
    while start < len(data):
        size, name = _ATTRIBUTE.unpack_from(data, start)
        yield name & ~NLA_F_NESTED, data[start + _ATTRIBUTE.size : start + size]
        start += size + -size % 4
