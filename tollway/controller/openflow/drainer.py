"""Removes old paths once no packet can still be on them."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

log = logging.getLogger(__name__)

DRAIN_SECONDS = 0.3
"""Covers a switch's cached flows and its queues. A path's own delay comes on top."""

GRACE_SECONDS = 15.0
"""How long an old path is kept for a disconnected switch. Open vSwitch redials within 8 s."""

_POLL_SECONDS = 0.025


@dataclass
class _Job:
    is_unused: Callable[[], bool]
    remove: Callable[[], object]
    seconds: float
    due: float


class PathDrainer:
    """Jobs are added, and run, with `lock` held. So is `on_wake`, at once after each `wake`."""

    def __init__(self, lock: threading.Condition, on_wake: Callable[[], object]) -> None:
        self._lock = lock
        self._on_wake = on_wake
        self._jobs: list[_Job] = []
        self._woken = threading.Event()
        self._is_stopping = False
        self.longest_travel_seconds = 0.0
        """The delay that is assumed for a path that nothing is known about."""

    def start(self) -> None:
        threading.Thread(target=self._run, name="path drainer", daemon=True).start()

    def stop(self) -> None:
        self._is_stopping = True
        self.wake()

    def wake(self) -> None:
        """Any thread may call this, without the lock."""
        self._woken.set()

    @property
    def is_idle(self) -> bool:
        return not self._jobs

    def after_drain(
        self,
        is_unused: Callable[[], bool],
        remove: Callable[[], object],
        travel_seconds: float | None = None,
    ) -> None:
        """Call `remove` when the last packet from before `is_unused()` has arrived."""
        if travel_seconds is None:
            travel_seconds = self.longest_travel_seconds
        seconds = DRAIN_SECONDS + travel_seconds
        wait = seconds if is_unused() else seconds + GRACE_SECONDS
        if not self._jobs:
            self.wake()
        self._jobs.append(_Job(is_unused, remove, seconds, time.monotonic() + wait))

    def _run(self) -> None:
        while True:
            self._woken.wait(_POLL_SECONDS if self._jobs else None)
            self._woken.clear()
            if self._is_stopping:
                return
            with self._lock:
                _call(self._on_wake)
                now = time.monotonic()
                for job in self._jobs:
                    if job.due > now + job.seconds and job.is_unused():
                        job.due = now + job.seconds
                    elif job.due <= now:
                        _call(job.remove)
                self._jobs = [job for job in self._jobs if job.due > now]


def _call(work: Callable[[], object]) -> None:
    try:
        work()
    except Exception:
        log.exception("the switches' rules could not be brought up to date")
