"""The queue of changes, and the thread that makes them one after another and keeps the time."""

import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from threading import Condition, Thread
from time import monotonic
from typing import Any, TypeVar

from tollway.controller.admissions import Submission, decide
from tollway.controller.failures import Busy, Unavailable
from tollway.controller.limits import MAX_BATCH, MAX_QUEUE
from tollway.controller.transactions import TransactionManager

Result = TypeVar("Result")


@dataclass(eq=False)
class _Task:
    run: Callable[[], Any]
    size: int = 1
    answer: Future[Any] = field(default_factory=Future)


class Worker:
    """Whatever was submitted while it was busy becomes its next batch; it never waits for more."""

    def __init__(self, transactions: TransactionManager) -> None:
        self.waiting = 0
        self.thread = Thread(target=self._work, name="decisions", daemon=True)
        self._transactions = transactions
        self._queue: deque[Submission | _Task] = deque()
        self._changed = Condition()
        self._stopping = False
        self._alarm: tuple[float, _Task] | None = None

    def submit(self, submission: Submission) -> None:
        self._put(submission, MAX_QUEUE)

    def call(self, run: Callable[[], Result], size: int = 1) -> Future[Result]:
        """`size` is how much of the queue it takes."""
        task = _Task(run, size)
        self._put(task, MAX_QUEUE)
        return task.answer

    def call_at(self, due: float, run: Callable[[], None]) -> None:
        """Queue `run` at this `monotonic` time, however long the queue is. One call at a time."""
        with self._changed:
            self._alarm = due, _Task(run)
            self._changed.notify()

    def stop(self) -> None:
        """Refuse all that has not begun."""
        with self._changed:
            self._stopping = True
            while self._queue:
                self._queue.popleft().answer.set_exception(_stopping())
            self._changed.notify()

    def _put(self, job: Submission | _Task, limit: float) -> None:
        # A caller who hangs up does not take its job back.
        job.answer.set_running_or_notify_cancel()
        with self._changed:
            if self._stopping:
                raise _stopping()
            if self.waiting + _size(job) > limit:
                raise Busy(f"{self.waiting:,} requests are waiting, and the limit is {limit:,}")
            self.waiting += _size(job)
            self._queue.append(job)
            self._changed.notify()

    def _work(self) -> None:
        while jobs := self._take():
            try:
                if isinstance(first := jobs[0], _Task):
                    first.answer.set_result(first.run())
                else:
                    decide(self._transactions, [job for job in jobs if isinstance(job, Submission)])
            except Exception as error:
                for job in jobs:
                    if not job.answer.done():
                        job.answer.set_exception(error)

    def _take(self) -> list[Submission | _Task]:
        with self._changed:
            self._wait_for_work()
            if self._stopping:
                return []
            jobs = [self._queue.popleft()]
            size = _size(jobs[0])
            while isinstance(jobs[0], Submission) and self._queue:
                following = self._queue[0]
                if isinstance(following, _Task) or size + _size(following) > MAX_BATCH:
                    break
                jobs.append(self._queue.popleft())
                size += _size(following)
            self.waiting -= size
            return jobs

    def _wait_for_work(self) -> None:
        while not self._stopping:
            if self._alarm and self._alarm[0] <= monotonic():
                self._put(self._alarm[1], math.inf)
                self._alarm = None
            if self._queue:
                return
            self._changed.wait(self._alarm and self._alarm[0] - monotonic())


def _size(job: Submission | _Task) -> int:
    return len(job.requests) if isinstance(job, Submission) else job.size


def _stopping() -> Unavailable:
    return Unavailable("the controller is stopping")
