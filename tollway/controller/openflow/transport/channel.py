"""A connection that one thread reads while others write, with or without TLS."""

import select
import socket
import ssl
import threading
from collections.abc import Callable
from contextlib import suppress

from tollway.controller.openflow import codec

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
        self._handed_on = b""
        self._in_call = threading.Lock()  # OpenSSL allows one call at a time on a connection.
        self._writing = threading.Lock()
        self.wait_readable: Callable[[int], object] = wait_for
        self.divert: Callable[[bytes], bool] = lambda _: False
        """May take a message, which `recv` then leaves out."""

    def peek(self, seconds: float | None = None) -> bytes:
        """The next whole message, left unread; empty if the peer closes or falls silent."""
        unread = self.unread
        while len(unread) < (size := max(int.from_bytes(unread[2:4]), codec.HEADER.size)):
            if not self._fill(seconds):
                return b""
        return bytes(unread[:size])

    def read_message(self, seconds: float | None = None) -> bytes:
        message = self.peek(seconds)
        del self.unread[: len(message)]
        return message

    def recv(self, size: int) -> bytes:
        while not self._handed_on:
            if not (message := self.read_message()):
                return b""
            self._handed_on = b"" if self.divert(message) else message
        data, self._handed_on = self._handed_on[:size], self._handed_on[size:]
        return data

    def _fill(self, seconds: float | None) -> bool:
        # A read of this size takes a whole TLS record, so none waits unseen by `poll`.
        while True:
            if seconds is None:
                self.wait_readable(self._descriptor)
            elif not wait_for(self._descriptor, seconds=seconds):
                return False
            try:
                with self._in_call:
                    data = self._socket.recv(1 << 16)
            except _NOT_NOW:
                continue
            except OSError:
                return False
            self.unread += data
            return bool(data)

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
