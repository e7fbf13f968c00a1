"""Requests to one peer, each closed by a barrier so that its outcome is known."""

import threading
import time
from collections import deque
from collections.abc import Callable

from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.meter_ids import MeterIds
from tollway.controller.openflow.transport.connection import Connection

CLOSING_XID = 1
"""Marks the barrier that closes a request. Our other messages have 0, other applications' more."""
_CLOSING_BARRIER = codec.message(codec.Type.BARRIER_REQUEST, xid=CLOSING_XID)
_LONGEST_STALL_SECONDS = 30.0

OnDone = Callable[["PendingRequest"], object]


class PendingRequest:
    """What a peer says between receiving a request and answering the barrier after it."""

    def __init__(self, session: "Session", timeout: float, on_done: OnDone) -> None:
        self._session = session
        self._timeout = timeout
        self.deadline = session.clock() + timeout
        self._last_deadline = time.monotonic() + timeout + _LONGEST_STALL_SECONDS
        self._on_done = on_done
        self.done = threading.Event()
        self.parts: list[bytes] = []
        self.failure: str | None = None
        self.meter_ids = session.meter_ids

    def is_over(self) -> bool:
        """Whether `wait` would return or raise at once."""
        is_late = self._session.clock() >= self.deadline or time.monotonic() >= self._last_deadline
        return is_late or self.done.is_set()

    def parts_so_far(self) -> list[bytes]:
        """Wait as `wait` does, but hold nothing against the peer."""
        while not self.is_over():
            self.done.wait(min(max(self.deadline - self._session.clock(), 0.01), 1))
        return self.parts

    def wait(self) -> list[bytes]:
        self.parts_so_far()
        if not self.done.is_set():
            self.failure = f"did not answer within {self._timeout:.0f} s"
            self._session.on_silence()
        if self.failure:
            raise DataplaneError(f"{self._session.name} {self.failure}")
        return self.parts

    def finish(self, failure: str | None = None) -> None:
        if not self.done.is_set():
            self.failure = self.failure or failure
            self.done.set()
            self._on_done(self)


class Session:
    """A peer answers in order, so whatever arrives belongs to the oldest open request."""

    def __init__(self, connection: Connection, clock: Callable[[], float]) -> None:
        self._connection = connection
        self._open: deque[PendingRequest] = deque()
        self._ordering = threading.Lock()
        self._report = b""
        self.clock = clock
        self.name = self.address = connection.address
        self.local_address = connection.socket.getsockname()[:2]
        self.is_heard = True
        """Whether its packets and the changes of its ports are passed on."""
        self.meter_ids: MeterIds | None = None
        """For a switch that does not take Tollway's own. It applies from the next request on."""
        self.closed = threading.Event()
        self.on_silence: Callable[[], None] = self.close
        self.on_report: Callable[[bytes], None] = lambda _: None
        self.on_close: Callable[[], None] = lambda: None
        self.request_resync: Callable[[], None] = lambda: None
        """Called when the peer may no longer hold what it was sent, or has gone."""

    @property
    def backlog_seconds(self) -> float:
        """How long the peer may still take over the requests that it has."""
        return max([0, *(each.deadline - self.clock() for each in self._open.copy())])

    def send(self, messages: bytes) -> None:
        """For messages whose outcome does not matter."""
        self._connection.send(messages)

    def request(
        self, messages: bytes, timeout: float, on_done: OnDone = lambda _: None
    ) -> PendingRequest:
        """`on_done` may be called on the server's thread, which must not be kept waiting."""
        pending = PendingRequest(self, timeout, on_done)
        with self._ordering:
            self._open.append(pending)
            if pending.meter_ids:
                messages = pending.meter_ids.to_switch(messages)
            self._connection.send(messages + _CLOSING_BARRIER)
        if self.closed.is_set():
            pending.finish("has disconnected")
        return pending

    def close(self) -> None:
        with self._ordering:
            if self.closed.is_set():
                return
            self.closed.set()
        self._connection.shutdown()
        for pending in self._open.copy():
            pending.finish("has disconnected")
        self.request_resync()
        self.on_close()

    def received_part(self, message: bytes) -> None:
        if self._open:
            pending = self._open[0]
            if pending.meter_ids and message[1] == codec.Type.MULTIPART_REPLY:
                with self._ordering:
                    message = pending.meter_ids.from_switch(message)
            pending.parts.append(message)

    def received_failure(self, failure: str) -> None:
        if self._open:
            self._open[0].failure = self._open[0].failure or failure
        self.request_resync()

    def received_barrier(self) -> None:
        if self._open:
            pending = self._open.popleft()
            if pending.meter_ids:
                with self._ordering:
                    pending.meter_ids.confirmed()
            pending.finish()

    def received_experiment(self, kind: int, data: bytes) -> None:
        if kind == codec.Experiment.CALL:
            self.received_failure(f"failed: {data.decode(errors='replace')}")
        elif kind == codec.Experiment.RESULT and self._open:
            self._open[0].parts.append(data)
        elif kind == codec.Experiment.CONTINUED:
            self._report += data
        elif kind == codec.Experiment.REPORT:
            report, self._report = self._report + data, b""
            self.on_report(report)
