"""Socket queues deep enough that a slow reader is not taken for a lossy network."""

import socket

_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_RECEIVE_BYTES = 1 << 23
_SEND_BYTES = 1 << 28


def deepen_queue(end: socket.socket) -> None:
    """Holds about 20,000 small packets. Root may go past the machine's limit."""
    end.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BYTES)


def deepen_send_queue(end: socket.socket) -> None:
    """A packet counts against its sender's socket for as long as it waits on a shaped link."""
    end.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BYTES)
