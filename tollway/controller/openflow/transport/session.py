"""Requests to one peer, each closed by a barrier so that its outcome is known."""

import threading
import time
from collections import deque
from collections.abc import Callable

from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow import codec
from tollway.controller.openflow.transport.channel import Channel

BARRIER = codec.message(codec.Type.BARRIER_REQUEST)


class Reply:
    """What a peer said between receiving a request and answering the barrier after it."""

    def __init__(self, session: "Session", seconds: float) -> None:
        self._session = session
        self._seconds = seconds
        self._deadline = time.monotonic() + seconds
        self.done = threading.Event()
        self.parts: list[bytes] = []
        self.failure: str | None = None

    def parts_so_far(self) -> list[bytes]:
        """Wait as `wait` does, but hold nothing against the peer."""
        self.done.wait(max(self._deadline - time.monotonic(), 0))
        return self.parts

    def wait(self) -> list[bytes]:
        self.parts_so_far()
        if not self.done.is_set():
            self.failure = f"did not answer within {self._seconds:.0f} s"
            self._session.on_silence()
        if self.failure:
            raise DataplaneError(f"{self._session.name} {self.failure}")
        return self.parts


class Session:
    """A peer answers in order, so whatever arrives belongs to the oldest open request."""

    def __init__(self, channel: Channel, name: str) -> None:
        self._channel = channel
        self._open: deque[Reply] = deque()
        self._ordering = threading.Lock()
        self.name = name
        self.closed = threading.Event()
        self.on_silence: Callable[[], None] = self.close
        self.request_resync: Callable[[], None] = lambda: None
        """Called when the peer may no longer hold what it was sent, or has gone."""

    def request(self, messages: bytes, seconds: float) -> Reply:
        reply = Reply(self, seconds)
        with self._ordering:
            self._open.append(reply)
            try:
                self._channel.sendall(messages + BARRIER)
            except OSError:
                self.close()
        if self.closed.is_set():
            self._abandon(reply)
        return reply

    def close(self) -> None:
        self.closed.set()
        self._channel.shutdown()
        for reply in self._open.copy():
            self._abandon(reply)
        self.request_resync()

    @staticmethod
    def _abandon(reply: Reply) -> None:
        if not reply.done.is_set():
            reply.failure = reply.failure or "has disconnected"
            reply.done.set()

    def take_statistics(self, message: bytes) -> bool:
        """Keep lists of rules and meters from the framework, which is slow to parse them."""
        if not self._open or message[1] != codec.Type.MULTIPART_REPLY:
            return False
        self._open[0].parts.append(message)
        return True

    def received_failure(self, failure: str) -> None:
        if self._open:
            self._open[0].failure = self._open[0].failure or failure
        self.request_resync()

    def received_barrier(self) -> None:
        if self._open:
            self._open.popleft().done.set()
