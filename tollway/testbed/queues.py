"""Receive queues deep enough that a slow reader is not taken for a lossy network."""

import socket

_SO_RCVBUFFORCE = 33
_QUEUE_BYTES = 1 << 23


def deepen_queue(end: socket.socket) -> None:
    """Holds about 20,000 small packets. Root may go past the machine's limit."""
    end.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _QUEUE_BYTES)
