"""The controller, apart from HTTP: the changes that can be asked of it, and their queue."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from threading import Condition, Event, Thread
from time import monotonic, sleep
from typing import TYPE_CHECKING, Any, TypeVar

from tollway.admission.edits import EditRefused
from tollway.admission.engine import Engine
from tollway.admission.requests import Request
from tollway.controller import customers, operations
from tollway.controller.admissions import Submission, decide, quote
from tollway.controller.customers import Customer
from tollway.controller.dataplane import Dataplane, DryRun
from tollway.controller.edits import ScenarioEditor
from tollway.controller.failures import Busy, Conflict, Unavailable
from tollway.controller.invoices import invoices
from tollway.controller.limits import MAX_BATCH, MAX_QUEUE
from tollway.controller.records import AmendmentBody, Json, RequestRecord
from tollway.controller.repairs import Repairer
from tollway.controller.store.state_file import StateFile
from tollway.controller.timekeeping import Timekeeper
from tollway.controller.tokens import Tokens
from tollway.controller.transactions import OperationResult, TransactionManager
from tollway.controller.views import describe_state
from tollway.controller.wall_clock import WallClock
from tollway.errors import InputError, quoted
from tollway.topology.health import Health
from tollway.topology.scenario import Scenario

if TYPE_CHECKING:
    from tollway.controller.store.election import Election

log = logging.getLogger(__name__)


_REDIAL_SECONDS = 10
"""Open vSwitch tries to connect again at least every 8 s."""
_STOP_SECONDS = 0.3
Result = TypeVar("Result")
Precondition = Callable[[], None] | None
"""Raises to refuse a change. It runs in the change's turn, so no other caller comes between."""


class Service:
    """Any thread may call it. Each change answers through a future, once it is durable."""

    def __init__(
        self,
        engine: Engine,
        state: "Path | Election",
        dataplane: Dataplane,
        slot_seconds: float | None = 0,
        *,
        force: bool = False,
        is_temporary: bool = False,
        wall_clock: WallClock | None = None,
    ) -> None:
        """`engine` is a fresh one on the scenario file; `force` is for an edit of that file.

        Without `slot_seconds`, a slot lasts as long as it did before in this state.
        """
        self.stopping = Event()
        self._dead_threads: list[str] = []
        from_file, self._file = engine.ledger.network.scenario, StateFile(state, engine)
        try:
            self.transactions = TransactionManager(
                engine, self._file, dataplane, wall_clock or WallClock()
            )
            self.worker = Worker(self.transactions, lambda: self._timekeeper.catch_up())
            self._timekeeper = Timekeeper(self.transactions, self.worker.call_at, self.stopping)
            self.tokens = Tokens(self._file)
            beside = None if is_temporary else self._file.path
            self._editor = ScenarioEditor(self.transactions, beside)
            self._repairer = Repairer(self.transactions, self.stopping)
            is_takeover = not isinstance(state, Path) and state.is_takeover
            self._start(from_file, force, is_takeover)
            self._timekeeper.settle_slot_length(self._file, slot_seconds)
        except BaseException:
            self._file.close()
            raise
        self.worker.thread.start()
        self._repairer.thread.start()

    @property
    def scenario(self) -> Scenario:
        """As it runs now, with every id and port spelled out."""
        return self.transactions.committed.inventory.scenario

    @property
    def slot_seconds(self) -> float:
        return self._timekeeper.slot_seconds

    def start_clock(self) -> None:
        self._timekeeper.start()

    def submit(
        self, requests: Sequence[Request], customer: Customer | None = None
    ) -> Future[list[Json]]:
        """Decide requests as one batch, perhaps together with those of other callers."""
        if customer:
            ordering = partial(customers.submit, self.transactions, customer, requests)
            return self.worker.call(ordering, len(requests))
        submission = Submission(requests)
        self.worker.put(submission)
        return submission.answer

    def quote(
        self, requests: Sequence[Request], customer: Customer | None = None
    ) -> Future[list[Json]]:
        if customer:
            quoting = partial(customers.quote, self.transactions, customer, requests)
            return self.worker.call(quoting, len(requests))
        return self.worker.call(partial(quote, self.transactions, requests), len(requests))

    def tick(self) -> Future[Json]:
        def tick() -> Json:
            if self.scenario.billing:
                raise Conflict("under `billing`, slots follow the clock and cannot be advanced")
            operations.tick(self.transactions)
            return self.state()

        return self.worker.call(tick)

    def invoices(self, since: int, until: int, customer: str | None = None) -> list[Json]:
        """For as much of the period as is over. Unlike a change, this waits for its answer."""
        if self.scenario.billing and until > self.transactions.committed.billed_until:
            # Once the present time is stored, no change can go before it, whatever the clock does.
            self.worker.call(partial(self.transactions.run, "invoice", _nothing)).result()
        committed = self.transactions.committed
        if not (committed.clock and (billing := committed.engine.scenario.billing)):
            raise Conflict("there are no invoices, because the scenario has no `billing`")
        until = min(until, committed.billed_until)
        charges = self.transactions.reader.charges(since, until, customer)
        return invoices(charges, committed.clock, billing.currency, since, until)

    def end(self, request_id: str, only_if: Precondition = None) -> Future[RequestRecord]:
        return self._change(partial(operations.end, self.transactions, request_id), only_if)

    def migrate(
        self,
        request_id: str,
        datacenter: str,
        function: str | None,
        position: int | None,
        pin: bool | None = None,
        only_if: Precondition = None,
    ) -> Future[RequestRecord]:
        move = request_id, datacenter, function, position, pin
        return self._change(partial(operations.migrate, self.transactions, *move), only_if)

    def amend(
        self,
        request_id: str,
        body: AmendmentBody,
        only_if: Precondition = None,
        customer: Customer | None = None,
    ) -> Future[RequestRecord]:
        amending = partial(operations.amend, self.transactions, request_id, body, customer)
        return self._change(amending, only_if)

    def drain(self, datacenter: str, drained: bool) -> Future[Json]:
        return self.worker.call(partial(operations.drain, self.transactions, datacenter, drained))

    def edit(
        self, scenario: Scenario, *, dry_run: bool, force: bool, only_if: Precondition = None
    ) -> Future[Json]:
        """Apply a scenario that has come over REST."""
        apply = partial(self._editor.apply_sent, scenario, dry_run=dry_run, force=force)
        return self._change(partial(self._edit, apply), only_if)

    def reload(self, scenario: Scenario) -> Future[Json]:
        """Apply the scenario file."""
        apply = partial(self._editor.apply_file, scenario, force=False)
        return self.worker.call(partial(self._edit, apply))

    def state(self) -> Json:
        return describe_state(self.transactions, self.slot_seconds)

    def wait_for_switches(self, seconds: float) -> bool:
        """Whether every switch came to hold its rules in this time."""
        deadline, transactions = monotonic() + seconds, self.transactions
        while transactions.health.disconnected_switches or not all(
            switch.ready for switch in transactions.dataplane.switches().values()
        ):
            if monotonic() > deadline:
                return False
            sleep(0.02)
        return True

    def problem(self) -> str | None:
        """Why the controller does not work as it should, if so. It tells nothing of requests."""
        if self.stopping.is_set():
            return "the controller is stopping"
        if self._dead_threads:
            return f"the thread {quoted(self._dead_threads[0])} has failed; see the log"
        return "the next slot cannot begin; see the log" if self._timekeeper.is_held_up else None

    def note_dead_thread(self, name: str) -> None:
        self._dead_threads.append(name)

    def begin_shutdown(self) -> None:
        """Begin nothing more."""
        self.stopping.set()
        self.transactions.needs_repair.set()
        self.worker.stop()
        self.transactions.wake_watchers()

    def close(self) -> None:
        """A change that is still under way is abandoned, as in a crash."""
        self.begin_shutdown()
        deadline = monotonic() + _STOP_SECONDS
        for thread in (self.worker.thread, self._repairer.thread):
            thread.join(max(deadline - monotonic(), 0))
        self._file.close()

    def _change(self, change: Callable[[], Result], only_if: Precondition) -> Future[Result]:
        def checked() -> Result:
            if only_if:
                only_if()
            return change()

        return self.worker.call(checked)

    def _edit(self, apply: Callable[[], Json]) -> Json:
        billing, report = self.scenario.billing, apply()
        if self.scenario.billing != billing:
            self._timekeeper.start()
        return report

    def _start(self, from_file: Scenario, force: bool, is_takeover: bool) -> None:
        """The file wins if it has changed since it was last applied; else the stored one does.

        A standby's file never wins, since the leader may have applied a later one meanwhile.
        """
        transactions, report = self.transactions, None
        editor = ScenarioEditor(transactions, self._file.path, at_start=True)
        if isinstance(transactions.dataplane, DryRun):  # Nothing else would end a stored fault.
            transactions.report_health(Health())
        is_edited = editor.is_file_edited(from_file)
        if is_edited and not is_takeover:
            try:
                report = editor.rehearse(from_file, force)
            except EditRefused as refusal:
                raise InputError(
                    f"the scenario file differs from the one in {self._file.name}, and {refusal}. "
                    "Nothing was changed; undo the edit, or add --force"
                ) from None
        else:
            transactions.committed.engine.check()
            if is_edited:
                log.warning("the last leader's scenario goes on; SIGHUP applies this one's file")
            elif transactions.committed.origin.is_edited_over_rest:
                log.warning("the scenario file is unchanged, so changes made over REST are kept")
        transactions.start()
        if self.scenario.billing and not transactions.committed.clock:  # A new file has no epoch.
            editor.apply_file(from_file, force=True)
        self._timekeeper.catch_up(adjust=False)  # A move would need switches that are not back yet.
        if report:
            if report["moved"]:
                self.wait_for_switches(_REDIAL_SECONDS)
            # A request that needs a switch which is not back yet waits for it, interrupted.
            editor.apply_file(from_file, force=True)


@dataclass(eq=False)
class _Task:
    run: Callable[[], Any]
    size: int = 1
    answer: Future[Any] = field(default_factory=Future)


class Worker:
    """Whatever was submitted while it was busy becomes its next batch; it never waits for more."""

    def __init__(self, transactions: TransactionManager, before_each: Callable[[], None]) -> None:
        self.waiting, self._before_each = 0, before_each
        self.thread = Thread(target=self._work, name="decisions", daemon=True)
        self._transactions = transactions
        self._queue: deque[Submission | _Task] = deque()
        self._changed = Condition()
        self._stopping = False
        self._alarm: tuple[float, _Task] | None = None

    def call(self, run: Callable[[], Result], size: int = 1) -> Future[Result]:
        """`size` is how much of the queue it takes."""
        task = _Task(run, size)
        self.put(task)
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

    def put(self, job: Submission | _Task, is_limited: bool = True) -> None:
        # A caller who hangs up does not take its job back.
        job.answer.set_running_or_notify_cancel()
        with self._changed:
            if self._stopping:
                raise _stopping()
            if is_limited and self.waiting + _size(job) > MAX_QUEUE:
                raise Busy(f"{self.waiting:,} requests are waiting, and the limit is {MAX_QUEUE:,}")
            self.waiting += _size(job)
            self._queue.append(job)
            self._changed.notify()

    def _work(self) -> None:
        while jobs := self._take():
            try:
                self._before_each()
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
                self.put(self._alarm[1], is_limited=False)
                self._alarm = None
            if self._queue:
                return
            self._changed.wait(self._alarm and self._alarm[0] - monotonic())


def _nothing(working_copy: Engine) -> OperationResult:
    return OperationResult([])


def _size(job: Submission | _Task) -> int:
    return len(job.requests) if isinstance(job, Submission) else job.size


def _stopping() -> Unavailable:
    return Unavailable("the controller is stopping")
