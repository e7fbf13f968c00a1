"""Keeps one connected switch equal to its intended tables."""

import logging
import threading
from collections.abc import Callable

from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow import codec, queries
from tollway.controller.openflow.desired_state import DesiredState
from tollway.controller.openflow.transport.session import Reply, Session

log = logging.getLogger(__name__)

ANSWER_SECONDS = 3.0
SECONDS_PER_MESSAGE = 0.001
READ_SECONDS = 30.0
HEARTBEAT_SECONDS = 5.0
RETRY_SECONDS = 1.0


def patience(messages: int) -> float:
    return ANSWER_SECONDS + messages * SECONDS_PER_MESSAGE


class Reconciler:
    """Compares and mends on connection and on any doubt. Lives as long as the connection."""

    def __init__(
        self,
        switch: int,
        session: Session,
        tables: DesiredState,
        lock: threading.Condition,
        on_strays: Callable[[int, list[codec.Key]], None],
    ) -> None:
        self._switch = switch
        self._tables = tables
        self._lock = lock
        self._on_strays = on_strays
        self._in_doubt = threading.Event()
        self._is_confirmed = False
        self.session = session
        self.is_following = False
        """Whether changes must be sent to the switch. If not, the next mending covers them."""
        self.problem: str | None = None
        session.request_resync = self._in_doubt.set
        session.on_silence = self._fell_silent

    @property
    def is_ready(self) -> bool:
        return self._is_confirmed and not self._in_doubt.is_set()

    def start(self) -> None:
        threading.Thread(target=self._run, name=f"keeper {self._switch}", daemon=True).start()

    def read(self) -> Reply:
        return self.session.request(queries.ask_for_entries(groups=False), READ_SECONDS)

    def _fell_silent(self) -> None:
        # The connection stays: an undo must reach the switch right behind what it undoes.
        self.problem = f"{self.session.name} does not answer"
        self._in_doubt.set()

    def _run(self) -> None:
        while not self.session.closed.is_set():
            try:
                self._mend()
                while not self._in_doubt.wait(HEARTBEAT_SECONDS):
                    self.session.request(b"", ANSWER_SECONDS).wait()
            except DataplaneError as error:
                if self.problem != str(error) and not self.session.closed.is_set():
                    log.warning("%s", error)
                with self._lock:
                    self.problem = str(error)
                    self._lock.notify_all()
                self.session.closed.wait(RETRY_SECONDS)
        log.info("%s has disconnected", self.session.name)
        with self._lock:
            self._lock.notify_all()

    def _mend(self) -> None:
        with self._lock:
            self.is_following = self._is_confirmed = False
            self._in_doubt.clear()
            reading = self.read()
        try:
            held = queries.read_entries(reading.wait()).entries
        finally:
            if not reading.done.is_set():
                self.session.close()
        with self._lock:
            messages, strays = self._tables.mend(self._switch, held)
            mending = self.session.request(b"".join(messages), patience(len(messages)))
            self.is_following = True
            if strays:
                self._on_strays(self._switch, strays)
        mending.wait()
        with self._lock:
            self._is_confirmed, self.problem = not self.session.closed.is_set(), None
            self._lock.notify_all()
        log.debug("%s held %d entries; %d changed", self.session.name, len(held), len(messages))
