"""Removes old paths once no packet can still be on them."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

log = logging.getLogger(__name__)

DRAIN_SECONDS = 0.3
"""Covers a switch's cached flows and the longest wait in a shaper's queue."""

GRACE_SECONDS = 15.0
"""How long an old path is kept for a switch that is away. Open vSwitch redials within 8 s."""

_POLL_SECONDS = 0.025


@dataclass
class _Job:
    is_unused: Callable[[], bool]
    remove: Callable[[], object]
    due: float


class PathDrainer:
    """Jobs are added, and run, with `lock` held."""

    def __init__(self, lock: threading.Condition) -> None:
        self._lock = lock
        self._jobs: list[_Job] = []
        self._has_work = threading.Event()
        self._stopping = threading.Event()

    def start(self) -> None:
        threading.Thread(target=self._run, name="janitor", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        self._has_work.set()

    @property
    def is_idle(self) -> bool:
        return not self._jobs

    def after_drain(self, is_unused: Callable[[], bool], remove: Callable[[], object]) -> None:
        wait = DRAIN_SECONDS if is_unused() else GRACE_SECONDS
        self._jobs.append(_Job(is_unused, remove, time.monotonic() + wait))
        self._has_work.set()

    def _run(self) -> None:
        while self._has_work.wait() and not self._stopping.wait(_POLL_SECONDS):
            with self._lock:
                now = time.monotonic()
                for job in self._jobs:
                    if job.due > now + DRAIN_SECONDS and job.is_unused():
                        job.due = now + DRAIN_SECONDS
                    elif job.due <= now:
                        self._finish(job)
                self._jobs = [job for job in self._jobs if job.due > now]
                if not self._jobs and not self._stopping.is_set():
                    self._has_work.clear()

    @staticmethod
    def _finish(job: _Job) -> None:
        try:
            job.remove()
        except Exception:
            log.exception("an old path could not be removed")
