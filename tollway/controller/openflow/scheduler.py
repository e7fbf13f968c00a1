"""One thread for the work that waits: for a switch's answer, or for an old path's last packet."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable

from tollway.controller.openflow.transport.switch import Condition, Task

log = logging.getLogger(__name__)

IN_FLIGHT_SECONDS = 0.3
"""Covers a switch's cached flows and its queues. A path's own delay comes on top."""

_POLL_SECONDS, _POLL_SECONDS_IN_FLIGHT = 0.2, 0.025


class Scheduler:
    """Runs tasks by turns. `lock` is the data plane's."""

    def __init__(self, lock: threading.Condition) -> None:
        self.lock = lock
        self.longest_travel_seconds = 0.0
        """The delay that is assumed for a path that nothing is known about."""
        self.pending_removals = 0
        self._in_flight = 0
        self._new: deque[Task[None]] = deque()
        self._woken = threading.Event()
        self._is_stopping = False
        self.wake = self._woken.set

    def start(self) -> None:
        threading.Thread(target=self._run, name="reconciler", daemon=True).start()

    def stop(self) -> None:
        self._is_stopping = True
        self.wake()

    def add(self, task: Task[None]) -> None:
        self._new.append(task)
        self.wake()

    def call_soon(self, call: Callable[[], object]) -> None:
        """Any thread may ask, without the lock. The call is made with it."""

        def task() -> Task[None]:
            with self.lock:
                call()
            yield from ()

        self.add(task())

    def after_last_packet(
        self,
        remove: Callable[[], object],
        is_unused: Condition = lambda: True,
        travel_seconds: float | None = None,
    ) -> None:
        """Call `remove` when the last packet from before `is_unused()` has arrived.

        Both this and `remove` are called with the lock.
        """
        travel = self.longest_travel_seconds if travel_seconds is None else travel_seconds

        def task() -> Task[None]:
            yield is_unused
            due = time.monotonic() + IN_FLIGHT_SECONDS + travel
            self._in_flight += 1
            yield lambda: time.monotonic() >= due
            self._in_flight -= 1
            with self.lock:
                self.pending_removals -= 1
                remove()

        self.pending_removals += 1
        self.add(task())

    def _run(self) -> None:
        waiting: dict[Task[None], Condition] = {}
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
            self._woken.wait(_POLL_SECONDS_IN_FLIGHT if self._in_flight else _POLL_SECONDS)
