"""The two ends of an OpenFlow connection, with or without TLS."""

import select
import socket
import ssl
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress

from tollway.controller.openflow.protocol import codec

WOULD_BLOCK = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
READ_SIZE = 1 << 18
"""More than a TLS record, so that none waits where the selector cannot see it."""
WRITE_SECONDS = 5.0


class Connection:
    """No call on it waits. One thread reads it; any thread may send on it or shut it down."""

    def __init__(
        self, stream: socket.socket, address: str, on_backlog: Callable[["Connection"], None]
    ) -> None:
        """`on_backlog` is told when data has to wait for a later `flush`."""
        self.socket = stream
        self.address = address
        self.unread = bytearray()
        self.unsent = bytearray()
        self.is_open = True
        self.is_secured = not isinstance(stream, ssl.SSLSocket)
        self._on_backlog = on_backlog
        self._lock = threading.Lock()  # OpenSSL allows one call at a time on a connection.

    def receive(self) -> Iterator[bytes]:
        """The whole messages that have arrived. Raises `EOFError` once the peer has gone."""
        try:
            with self._lock:
                if not self.is_secured and isinstance(self.socket, ssl.SSLSocket):
                    self.socket.do_handshake()
                    self.is_secured = True
                data = self.socket.recv(READ_SIZE)
        except WOULD_BLOCK:
            return
        except ConnectionError:
            data = b""
        if not (data and self.is_open):
            raise EOFError
        unread = self.unread
        unread += data
        while len(unread) >= (size := max(int.from_bytes(unread[2:4]), codec.HEADER.size)):
            message = bytes(unread[:size])
            del unread[:size]
            yield message

    def send(self, data: bytes) -> None:
        with self._lock:
            had_backlog = bool(self.unsent)
            if self.is_open:
                self.unsent += data
        if not had_backlog and not self.flush():
            self._on_backlog(self)

    def flush(self) -> bool:
        """Send what the socket takes now. Returns whether nothing is left."""
        try:
            with self._lock:
                while self.unsent:
                    del self.unsent[: self.socket.send(self.unsent)]
        except WOULD_BLOCK:
            return False
        except OSError:
            self.shutdown()
        return True

    def shutdown(self) -> None:
        """End the connection. The server sees that, and closes it."""
        with self._lock, suppress(OSError):
            self.is_open = False
            self.unsent = bytearray()
            # A TLS socket's own method would make any further write plain text.
            socket.socket.shutdown(self.socket, socket.SHUT_RDWR)

    def close(self) -> None:
        self.shutdown()
        with self._lock:
            self.socket.close()


class Channel:
    """A connection whose calls wait, for a peer that dials the controller."""

    def __init__(self, stream: socket.socket) -> None:
        stream.setblocking(False)
        self._descriptor = stream.fileno()
        self._connection = Connection(stream, "the controller", lambda _: None)
        self._unread: deque[bytes] = deque()
        self.shutdown, self.close = self._connection.shutdown, self._connection.close

    def peek(self) -> bytes:
        """The next whole message, left unread; empty once the connection has ended."""
        while not self._unread:
            self._wait_for(select.POLLIN, None)
            try:
                self._unread.extend(self._connection.receive())
            except (EOFError, OSError):
                return b""
        return self._unread[0]

    def has_news(self, seconds: float) -> bool:
        """Whether anything arrives, or the connection ends, within this time."""
        return bool(self._unread) or self._wait_for(select.POLLIN, seconds * 1000)

    def read_message(self) -> bytes:
        return self.peek() and self._unread.popleft()

    def sendall(self, data: bytes) -> None:
        self._connection.send(data)
        while not self._connection.flush():
            if not self._wait_for(select.POLLOUT, WRITE_SECONDS * 1000):
                self.shutdown()
        if not self._connection.is_open:
            raise BrokenPipeError("the controller has gone, or has stopped reading")

    def _wait_for(self, event: int, milliseconds: float | None) -> bool:
        poller = select.poll()
        poller.register(self._descriptor, event)
        return bool(poller.poll(milliseconds))
