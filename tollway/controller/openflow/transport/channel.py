"""A blocking OpenFlow connection, for a peer that dials the controller. With or without TLS."""

import select
import socket
import threading
from contextlib import suppress

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.transport.connection import READ_SIZE, WOULD_BLOCK

WRITE_SECONDS = 5.0


class Channel:
    """One thread reads it while others write."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self._socket = connection
        self._descriptor = connection.fileno()
        self._unread = bytearray()
        self._in_call = threading.Lock()  # OpenSSL allows one call at a time on a connection.
        self._writing = threading.Lock()

    def peek(self, seconds: float | None = None) -> bytes:
        """The next whole message, left unread; empty if the peer closes or falls silent."""
        unread = self._unread
        while len(unread) < (size := max(int.from_bytes(unread[2:4]), codec.HEADER.size)):
            if not self._fill(seconds):
                return b""
        return bytes(unread[:size])

    def read_message(self, seconds: float | None = None) -> bytes:
        message = self.peek(seconds)
        del self._unread[: len(message)]
        return message

    def _wait_for(self, event: int, seconds: float | None) -> bool:
        poller = select.poll()
        poller.register(self._descriptor, event)
        return bool(poller.poll(None if seconds is None else seconds * 1000))

    def _fill(self, seconds: float | None) -> bool:
        while self._wait_for(select.POLLIN, seconds):
            try:
                with self._in_call:
                    data = self._socket.recv(READ_SIZE)
            except WOULD_BLOCK:
                continue
            except OSError:
                return False
            self._unread += data
            return bool(data)
        return False

    def sendall(self, data: bytes) -> None:
        rest = memoryview(data)
        with self._writing:
            while rest:
                try:
                    with self._in_call:
                        rest = rest[self._socket.send(rest) :]
                except WOULD_BLOCK:
                    if not self._wait_for(select.POLLOUT, WRITE_SECONDS):
                        self.shutdown()
                        raise TimeoutError("the peer has stopped reading") from None

    def shutdown(self) -> None:
        """End the connection and wake its reader, which then closes it."""
        with self._in_call, suppress(OSError):
            # A TLS socket's own method would make any further write plain text.
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)

    def close(self) -> None:
        self.shutdown()
        with self._in_call:
            self._socket.close()
