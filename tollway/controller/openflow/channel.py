"""A connection that one thread reads while others write, with or without TLS."""

import select
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress

from tollway.controller.openflow import wire

WRITE_SECONDS = 5.0
_NOT_NOW = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError


def wait_for(descriptor: int, event: int = select.POLLIN, seconds: float | None = None) -> bool:
    poller = select.poll()
    poller.register(descriptor, event)
    return bool(poller.poll(None if seconds is None else seconds * 1000))


class Channel:
    """Has the methods of a socket that a framework's `Datapath` calls."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self._socket = connection
        self._descriptor = connection.fileno()
        self.unread = bytearray()
        self._in_call = threading.Lock()  # OpenSSL allows one call at a time on a connection.
        self._writing = threading.Lock()
        self.wait_readable: Callable[[int], object] = wait_for

    def peek(self, seconds: float | None = None) -> bytes:
        """The next whole message, left unread; empty if the peer closes or falls silent."""
        unread = self.unread
        while len(unread) < (size := max(int.from_bytes(unread[2:4]), wire.HEADER.size)):
            if not self._fill(lambda descriptor: wait_for(descriptor, seconds=seconds)):
                return b""
        return bytes(unread[:size])

    def read_message(self, seconds: float | None = None) -> bytes:
        message = self.peek(seconds)
        del self.unread[: len(message)]
        return message

    def recv(self, size: int) -> bytes:
        if not self.unread:
            self._fill(lambda descriptor: self.wait_readable(descriptor) or True)
        data = bytes(self.unread[:size])
        del self.unread[:size]
        return data

    def _fill(self, wait: Callable[[int], object]) -> bool:
        # A read of this size takes a whole TLS record, so none waits unseen by `poll`.
        while wait(self._descriptor):
            try:
                with self._in_call:
                    data = self._socket.recv(1 << 16)
            except _NOT_NOW:
                continue
            except OSError:
                return False
            self.unread += data
            return bool(data)
        return False

    def sendall(self, data: bytes) -> None:
        rest = memoryview(data)
        with self._writing:
            while rest:
                try:
                    with self._in_call:
                        rest = rest[self._socket.send(rest) :]
                except _NOT_NOW:
                    if not wait_for(self._descriptor, select.POLLOUT, WRITE_SECONDS):
                        self.shutdown()
                        raise TimeoutError("the peer has stopped reading") from None

    def shutdown(self, _how: int = socket.SHUT_RDWR) -> None:
        """End the connection and wake its reader, which then closes it."""
        with self._in_call, suppress(OSError):
            # A TLS socket's own method would make any further write plain text.
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def close(self) -> None:
        self.shutdown()
        with self._in_call:
            self._socket.close()

    def setsockopt(self, level: int, option: int, value: int) -> None:
        self._socket.setsockopt(level, option, value)

    def settimeout(self, _seconds: float) -> None:
        """Nothing to set: reads wait until `shutdown`, and writes have their own limit."""
