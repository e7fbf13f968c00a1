"""Carries the switches' connections out of the sandbox to the controller, byte for byte.

So the controller can listen on loopback, and the machine needs no interface into the sandbox.
"""

import socket
from collections.abc import Callable
from contextlib import suppress
from threading import Thread

_CONNECT_SECONDS = 3
_CHUNK_BYTES = 1 << 16


def serve(
    listener: socket.socket, controller: tuple[str, int], on_connect: Callable[[], object]
) -> None:
    while True:
        switch, _ = listener.accept()
        Thread(
            target=_connect_through,
            args=(switch, controller, on_connect),
            name="relay",
            daemon=True,
        ).start()


def _connect_through(
    switch: socket.socket, address: tuple[str, int], on_connect: Callable[[], object]
) -> None:
    # While the controller is not running the switch sees its connection close, and tries again.
    with (
        switch,
        suppress(OSError),
        socket.create_connection(address, _CONNECT_SECONDS) as controller,
    ):
        if controller.getsockname() == controller.getpeername():
            return  # Dialling a closed loopback port can connect a socket to itself.
        on_connect()
        controller.settimeout(None)
        for end in (switch, controller):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        upstream = Thread(target=_copy, args=(switch, controller), name="relay up", daemon=True)
        upstream.start()
        _copy(controller, switch)
        upstream.join()


def _copy(source: socket.socket, sink: socket.socket) -> None:
    with suppress(OSError):
        while chunk := source.recv(_CHUNK_BYTES):
            sink.sendall(chunk)
    with suppress(OSError):
        sink.shutdown(socket.SHUT_RDWR)
