"""A transparent TCP relay. It imports nothing of Tollway's, so that it starts quickly."""

import errno
import select
import socket
import struct
import sys
import threading
from collections.abc import Callable
from contextlib import suppress

_CONNECT_SECONDS = 30
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


def main(
    alias_port: int,
    tag_address_port: int,
    first_alias: int,
    tag_network: int,
    reply_bit: int,
    position_mask: int,
) -> None:
    """Each position has its own source address, since a chain may pass this proxy twice."""
    listeners = {_listen(port): port for port in (alias_port, tag_address_port)}
    print("ready", flush=True)
    while True:
        for listener in select.select(listeners, [], [])[0]:
            with suppress(OSError):
                client, (address, port) = listener.accept()
                tag = client.getsockopt(socket.SOL_SOCKET, socket.SO_MARK) ^ reply_bit
                if listeners[listener] == alias_port:
                    first, _, *rest = address.split(".")
                    alias = first_alias + ((tag & position_mask) >> 1)
                    address = ".".join([first, str(alias), *rest])
                else:
                    address = socket.inet_ntoa((tag_network + tag).to_bytes(4))
                _in_background(_relay, client, tag, address, port)


def _listen(port: int) -> socket.socket:
    listener = _transparent_socket()
    listener.bind(("127.0.0.1", port))
    listener.listen(1024)
    listener.setblocking(False)
    return listener


def _in_background(job: Callable[..., None], *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=job, args=arguments, name="proxy relay", daemon=True)
    thread.start()
    return thread


def _transparent_socket() -> socket.socket:
    end = socket.socket()
    end.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
    end.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, True)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
    return end


def _relay(client: socket.socket, tag: int, address: str, port: int) -> None:
    with client:
        try:
            server = _connect(client.getsockname(), tag, address, port)
        except OSError:
            _reset(client)
            return
        with server:
            replies = _in_background(_copy, server, client)
            _copy(client, server)
            replies.join()


def _connect(destination: tuple[str, int], tag: int, address: str, port: int) -> socket.socket:
    """The client's port is kept, because a request may match on it."""
    server = _transparent_socket()
    try:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, tag)
        server.bind((address, port))
        server.settimeout(_CONNECT_SECONDS)
        server.connect(destination)
        server.settimeout(None)
    except OSError as error:
        server.close()
        # Two clients behind one host may have chosen the same port.
        if port and error.errno in (errno.EADDRINUSE, errno.EADDRNOTAVAIL):
            return _connect(destination, tag, address, 0)
        raise
    return server


def _copy(source: socket.socket, target: socket.socket) -> None:
    try:
        while data := source.recv(1 << 16):
            target.sendall(data)
        target.shutdown(socket.SHUT_WR)
    except OSError:
        _reset(source)
        _reset(target)


def _reset(end: socket.socket) -> None:
    """Wake whoever reads this socket, and tell its peer of the failure when it closes."""
    with suppress(OSError):
        end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        end.shutdown(socket.SHUT_RD)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
