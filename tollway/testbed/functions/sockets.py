"""Closing the TCP sockets that a function's programs hold for a request."""

import errno
import socket
import sys
from collections.abc import Container
from contextlib import closing
from struct import Struct

from tollway.controller.functions import REPLY_BIT
from tollway.testbed.functions.netlink import (
    NETLINK_SOCK_DIAG,
    NLM_F_ACK,
    NLM_F_DUMP,
    Netlink,
    message,
    unpack,
)
from tollway.testbed.functions.node import Node

# From linux/sock_diag.h and linux/inet_diag.h.
_SOCK_DIAG_BY_FAMILY, _SOCK_DESTROY = 20, 21
_INET_DIAG_MARK = 15
_ALL_BUT_LISTENING = 0xFFFFFFFF & ~(1 << 10)
_REQUEST = Struct("=BB2xI48s")
_ANSWER = Struct("=B3x48s20x")
_IDENTITY = Struct("2s2s16s16s12x")


def close_sockets(node: Node, tags: Container[int]) -> None:
    """Abort the sockets with these tags as their mark. Their programs see an error on each.

    A proxy's onward socket may have no mark. It goes too, known by its swapped addresses.
    Raises `OSError` with `EOPNOTSUPP` on a kernel without `CONFIG_INET_DIAG_DESTROY`.
    """
    with closing(Netlink(node, NETLINK_SOCK_DIAG)) as kernel:
        for family in (socket.AF_INET, socket.AF_INET6):
            marks = {}
            dump = message(_SOCK_DIAG_BY_FAMILY, NLM_F_DUMP, _request(family, b""))
            for body in kernel.exchange(dump, [errno.ENOENT]):
                field = unpack(body[_ANSWER.size :]).get(_INET_DIAG_MARK, b"")
                marks[_ANSWER.unpack_from(body)[1]] = int.from_bytes(field, sys.byteorder)
            owned = {identity for identity, mark in marks.items() if mark & ~REPLY_BIT in tags}
            swapped = {
                (far_port, port, far_address, address)
                for port, far_port, address, far_address in map(_IDENTITY.unpack, owned)
            }
            for identity, mark in marks.items():
                if identity in owned or (not mark and _IDENTITY.unpack(identity) in swapped):
                    abort = message(_SOCK_DESTROY, NLM_F_ACK, _request(family, identity))
                    kernel.exchange(abort, [errno.ENOENT, errno.ESTALE])


def _request(family: int, identity: bytes) -> bytes:
    return _REQUEST.pack(family, socket.IPPROTO_TCP, _ALL_BUT_LISTENING, identity)
