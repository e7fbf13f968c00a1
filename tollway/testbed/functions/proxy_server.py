"""A transparent TCP relay. It imports nothing of Tollway's, so that it starts quickly."""

import socket
import struct
import sys
import threading
from contextlib import suppress

_CONNECT_SECONDS = 30
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


def main(port: int, first_alias: int, reply_bit: int, position_mask: int) -> None:
    listener = _transparent_socket()
    listener.bind(("127.0.0.1", port))
    listener.listen(1024)
    print("ready", flush=True)
    while True:
        with suppress(OSError):
            client, _ = listener.accept()
            tag = client.getsockopt(socket.SOL_SOCKET, socket.SO_MARK) ^ reply_bit
            # An alias for each position, since one chain may pass this proxy more than once.
            alias = first_alias + ((tag & position_mask) >> 1)
            threading.Thread(target=_relay, args=(client, tag, alias), daemon=True).start()


def _transparent_socket() -> socket.socket:
    end = socket.socket()
    end.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
    end.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, True)
    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    end.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, True)
    return end


def _relay(client: socket.socket, tag: int, alias: int) -> None:
    with client, _transparent_socket() as server:
        try:
            # The client's port is kept, because a request may match on it.
            address, port = client.getpeername()
            first, _, *rest = address.split(".")
            server.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, tag)
            server.bind((".".join([first, str(alias), *rest]), port))
            server.settimeout(_CONNECT_SECONDS)
            server.connect(client.getsockname())
            server.settimeout(None)
        except OSError:
            _reset(client)
            return
        replies = threading.Thread(target=_copy, args=(server, client), daemon=True)
        replies.start()
        _copy(client, server)
        replies.join()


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
