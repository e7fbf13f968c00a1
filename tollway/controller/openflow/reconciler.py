"""Keeps every connected switch equal to its intended tables, on one thread for all of them."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Protocol

from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.protocol.bundles import bundle_if_many
from tollway.controller.openflow.protocol.codec import Field, FragmentMode
from tollway.controller.openflow.protocol.queries import Features, HeldTables
from tollway.controller.openflow.rules import control_rules
from tollway.controller.openflow.transport.session import OnDone, PendingRequest, Session

log = logging.getLogger(__name__)

ANSWER_SECONDS = 3.0
SECONDS_PER_MESSAGE = 0.001
READ_SECONDS = 30.0
HEARTBEAT_SECONDS = 2.0
RETRY_SECONDS = 1.0
_POLL_SECONDS = 0.2

_NO_METERS = (
    "has no meters, which limit each request's bandwidth. Open vSwitch has them from 2.10 on,"
    " with Linux 4.15 or the userspace datapath; if it has lost them in a restart, delete its"
    " datapath with `ovs-dpctl del-dp` and restart it again"
)
_NO_PACKET = control_rules.IPV4 + codec.field(Field.ETH_SRC, b"\xff" * 6)
_CONNTRACK_TRIAL = (0, 0xFFFF, codec.match(_NO_PACKET)), codec.apply(codec.conntrack())

Condition = Callable[[], bool]
Task = Iterator[Condition]
"""Work that yields each condition that it has to wait for."""


def timeout_for(messages: int) -> float:
    return ANSWER_SECONDS + messages * SECONDS_PER_MESSAGE


class Owner(Protocol):
    """Who says what a switch should hold. All calls are made with the lock held."""

    def changes(self, switch: "ManagedSwitch", held: HeldTables) -> list[bytes]:
        """What has to be sent to a switch that holds this."""

    def status_changed(self, switch: "ManagedSwitch") -> None: ...


class Reconciler:
    """Runs tasks by turns."""

    def __init__(self) -> None:
        self._new: deque[Task] = deque()
        self._woken = threading.Event()
        self._is_stopping = False
        self.wake = self._woken.set

    def start(self) -> None:
        threading.Thread(target=self._run, name="reconciler", daemon=True).start()

    def stop(self) -> None:
        self._is_stopping = True
        self.wake()

    def add(self, task: Task) -> None:
        self._new.append(task)
        self.wake()

    def call_soon(self, call: Callable[[], object]) -> None:
        def task() -> Task:
            call()
            yield from ()

        self.add(task())

    def _run(self) -> None:
        waiting: dict[Task, Condition] = {}
        while not self._is_stopping:
            self._woken.clear()
            while self._new:
                waiting[self._new.popleft()] = lambda: True
            for task, is_due in list(waiting.items()):
                try:
                    while not self._is_stopping and is_due():
                        is_due = waiting[task] = next(task)
                except StopIteration:
                    del waiting[task]
                except Exception:
                    log.exception("the reconciler goes on after an unexpected error")
                    del waiting[task]
            self._woken.wait(_POLL_SECONDS)


class ManagedSwitch:
    """One connection of one of the scenario's switches. It is reconciled at first, and again
    whenever it may have lost or refused something."""

    def __init__(
        self,
        dpid: int,
        session: Session,
        owner: Owner,
        lock: threading.Condition,
        wake: Callable[[], None],
    ) -> None:
        self.dpid = dpid
        self.session = session
        self.features: Features | None = None
        self.problem: str | None = None
        self.sending_mbps: dict[int, float] = {}
        """By port, between the last two heartbeats."""
        self.is_following = False
        """Whether changes must be sent to the switch. If not, the next reconciling covers them."""
        self._owner = owner
        self._lock = lock
        self._wake: Callable[..., None] = lambda *_: wake()
        self._is_confirmed = self._needs_resync = False
        session.request_resync = self.request_resync
        session.on_silence = self._fell_silent

    @property
    def is_ready(self) -> bool:
        return self._is_confirmed and not self._needs_resync

    def request_resync(self) -> None:
        self._needs_resync = True
        self._wake()

    def send(
        self, changes: Iterable[bytes], timeout: float, on_done: OnDone = lambda _: None
    ) -> PendingRequest:
        join = bundle_if_many if self.features and self.features.open_vswitch else b"".join
        return self.session.request(codec.in_order(changes, join), timeout, on_done)

    def read(self) -> PendingRequest:
        has_groups = bool(self.features and self.features.fast_failover)
        question = queries.ask_for_entries(groups=has_groups)
        return self.session.request(question, READ_SECONDS, self._wake)

    def run(self) -> Task:
        session = self.session
        try:
            while not session.closed.is_set():
                try:
                    yield from self._reconcile()
                    yield from self._watch()
                except DataplaneError as error:
                    if self.problem != str(error) and not session.closed.is_set():
                        log.warning("%s", error)
                    self._set_status(False, str(error))
                    yield self._after(RETRY_SECONDS, session.closed.is_set)
        finally:
            session.close()
        self._set_status(False, None)

    def _fell_silent(self) -> None:
        # The connection stays: an undo must reach the switch right behind what it undoes.
        self.problem = f"{self.session.name} does not answer"
        self.request_resync()

    def _set_status(self, is_confirmed: bool, problem: str | None) -> None:
        with self._lock:
            self._is_confirmed, self.problem = is_confirmed, problem
            self._owner.status_changed(self)

    def _after(self, seconds: float, sooner: Condition) -> Condition:
        deadline = self.session.clock() + seconds
        return lambda: sooner() or self.session.clock() >= deadline

    def _watch(self) -> Task:
        """Reading the ports' counters also shows that the switch still answers."""
        earlier: dict[int, int] = {}
        earlier_time = 0.0
        while not self._needs_resync:
            timeout = ANSWER_SECONDS + self.session.backlog_seconds
            heartbeat = self.session.request(queries.ask_for_port_counts(), timeout, self._wake)
            yield lambda: self._needs_resync or heartbeat.is_over()  # noqa: B023
            if self._needs_resync:
                return
            sent, now = queries.read_sent_bytes(heartbeat.wait()), time.monotonic()
            self.sending_mbps = {
                port: max(sent[port] - earlier[port], 0) * 8e-6 / (now - earlier_time)
                for port in sent.keys() & earlier.keys()
            }
            earlier, earlier_time = sent, now
            yield self._after(HEARTBEAT_SECONDS, lambda: self._needs_resync)

    def _ask(self, messages: bytes) -> Generator[Condition, None, PendingRequest]:
        """For a question that the switch may refuse."""
        pending = self.session.request(messages, READ_SECONDS, self._wake)
        yield from self._await_reading(pending)
        return pending

    def _await_reading(self, pending: PendingRequest) -> Task:
        yield pending.is_over
        if not pending.done.is_set():
            self.session.close()
        if self.session.closed.is_set():
            pending.wait()

    def _learn_features(self) -> Generator[Condition, None, Features]:
        features = queries.read_features((yield from self._ask(queries.ask_for_features())).parts)
        if not features.meters:
            raise DataplaneError(f"{self.session.name} {_NO_METERS}")
        if features.open_vswitch:
            trial = codec.add(*_CONNTRACK_TRIAL) + codec.BARRIER + codec.delete(_CONNTRACK_TRIAL[0])
            features = features._replace(conntrack=not (yield from self._ask(trial)).failure)
        # A later fragment has no ports, so without reassembly it could take another request's path.
        mode = FragmentMode.NORMAL if features.conntrack else FragmentMode.DROP
        yield from self._ask(codec.set_fragment_mode(mode))
        return features

    def _reconcile(self) -> Task:
        if not self.features:
            self.features = yield from self._learn_features()
        with self._lock:
            self.is_following = self._is_confirmed = self._needs_resync = False
            self._owner.status_changed(self)
            reading = self.read()
        yield from self._await_reading(reading)
        held = queries.read_entries(reading.wait())
        with self._lock:
            messages = self._owner.changes(self, held)
            sending = self.send(messages, timeout_for(len(messages)), self._wake)
            self.is_following = True
        yield sending.is_over
        sending.wait()
        self._set_status(not self.session.closed.is_set(), None)
        log.debug("%s held %d entries; %d changed", self.session.name, len(held[0]), len(messages))
