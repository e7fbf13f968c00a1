"""The one path of every change: plan it, install it, store it and activate it."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from threading import Event, Lock
from time import perf_counter

from tollway.admission.engine import Engine
from tollway.admission.requests import RequestParser
from tollway.controller.dataplane import Changes, Dataplane, DataplaneError, Traffic
from tollway.controller.failures import Unavailable
from tollway.controller.intents import instance_counts
from tollway.controller.matches import Matches
from tollway.controller.metrics import Metrics
from tollway.controller.store.state_file import StateFile
from tollway.controller.store.writer import Update
from tollway.controller.updates import CommittedState, OperationResult, UpdateBuilder
from tollway.topology.health import Health

log = logging.getLogger(__name__)

_PLANS_WITHOUT_LOCK = 2

Operation = Callable[[Engine], OperationResult]
"""Makes a change on the engine that it is given. It may be called again, on a later state."""


class TransactionManager:
    """Only one thread may admit and end requests. Another may repair them meanwhile."""

    def __init__(self, engine: Engine, file: StateFile, dataplane: Dataplane) -> None:
        stored = file.take_stored()
        snapshot = replace(stored.snapshot, memory=stored.snapshot.memory or engine.policy.memory)
        engine.restore(snapshot, [live.booking for live in stored.requests])
        parser = RequestParser(stored.inventory.scenario)
        self.committed = CommittedState(
            engine, stored.totals, stored.inventory, parser, stored.origin
        )
        self.reader, self.dataplane, self.metrics = file.reader, dataplane, Metrics()
        self.matches = Matches(stored.inventory)
        self.matches.next_port = stored.next_port
        for live in stored.requests:
            self.matches.add(live.booking.id, live.reservation)
        self.intents = {live.booking.id: live.intent for live in stored.requests}
        """What the data plane holds, for each running request."""
        self.health = snapshot.health
        """As last reported. Every change begins by giving it to the engine."""
        self.unsteerable: Mapping[str, str] = {}
        """Requests whose repair the data plane has refused, with the cause. They wait."""
        self.needs_repair = Event()
        self.watchers: set[Callable[[], None]] = set()
        self._allocations, self._writer = stored.allocations, file.writer
        self._committing = Lock()

    def start(self) -> None:
        """Have the data plane hold the stored state."""
        committed, allocations, self._allocations = self.committed, self._allocations, {}
        instances = instance_counts(committed.engine.ledger)
        self.dataplane.start(
            committed.inventory, dict(self.intents), allocations, instances, self.report_health
        )

    def report_health(self, health: Health) -> None:
        self.health = health
        self.needs_repair.set()

    def run(self, kind: str, operation: Operation, *, urgent: bool = False) -> OperationResult:
        """Make a change whole, or raise and leave everything as it was."""
        started = perf_counter()
        while True:
            try:
                result = self._transact(operation, urgent)
                break
            except _RepairRefused:
                self.metrics.failures.labels(DataplaneError.__name__).inc()
            except Exception as error:
                self.metrics.failures.labels(type(error).__name__).inc()
                raise
        self.metrics.seconds.labels(kind).observe(perf_counter() - started)
        self.wake_watchers()
        return result

    def plan(self, operation: Operation) -> tuple[Engine, OperationResult]:
        """Try a change on a working copy of the engine, which first takes in any new fault."""
        working_copy, health = self.committed.engine.copy(), self.health
        working_copy.unsteerable = self.unsteerable
        repairs = (
            [] if health == working_copy.availability.health else [working_copy.set_health(health)]
        )
        result = operation(working_copy)
        return working_copy, result._replace(steps=[*repairs, *result.steps])

    def wake_watchers(self) -> None:
        for watcher in self.watchers.copy():
            watcher()

    def _transact(self, operation: Operation, urgent: bool) -> OperationResult:
        # 1. Plan the change on a working copy of the engine.
        with self._planned(operation, urgent) as (working_copy, result):
            builder = UpdateBuilder(self.committed, self.reader, self.matches, self.intents)
            after, update, changes = builder.build(working_copy, result)
            is_edit = after.inventory is not self.committed.inventory

            # 2. Install the new rules and instances beside the old ones.
            with self._setting_refused_repairs_aside(result, changes):
                pending = self.dataplane.prepare(
                    changes,
                    instance_counts(working_copy.ledger),
                    after.inventory if is_edit else None,
                )

            # 3. Store the change. From here on a restart finishes it.
            try:
                counts = dict(pending.final_counts)
                self._writer.write(update, pending.allocations, counts)
            except BaseException:
                pending.abort()
                raise

            # 4. Publish it, and move the traffic.
            self._publish(after, update, is_edit)
            pending.activate()
            self._store_late_counts(counts, pending.final_counts)
        return result

    @contextmanager
    def _planned(
        self, operation: Operation, urgent: bool
    ) -> Iterator[tuple[Engine, OperationResult]]:
        """Holds the commit lock, with a plan that was made on the latest state.

        Planning begins without the lock, so that a repair need not wait for a slow solver.
        """
        for _ in range(0 if urgent else _PLANS_WITHOUT_LOCK):
            base, health = self.committed, self.health
            planned = self.plan(operation)
            with self._committing:
                if self.committed is base and self.health is health:
                    yield planned
                    return
        with self._committing:
            yield self.plan(operation)

    @contextmanager
    def _setting_refused_repairs_aside(
        self, result: OperationResult, changes: Changes
    ) -> Iterator[None]:
        """A change is made again without the moves that nobody asked for and that failed."""
        try:
            yield
        except DataplaneError as error:
            asked = {record.id for record in result.decided} | result.subjects.keys()
            routed = {name for name, intent in changes.items() if intent and intent.route}
            refused = (routed & error.requests or routed) - asked - self.unsteerable.keys()
            if not refused or not error.requests.isdisjoint(result.subjects):
                raise
            self.unsteerable = {**self.unsteerable, **dict.fromkeys(refused, str(error))}
            self.needs_repair.set()
            raise _RepairRefused from error

    def _publish(self, after: CommittedState, update: Update, is_edit: bool) -> None:
        self.committed = after
        if after.engine.availability.health != self.health:
            self.needs_repair.set()
        for name in update.ended:
            self.matches.release(name)
            del self.intents[name]
        for name, live in update.requests.items():
            self.intents[name] = live.intent
            if is_edit:  # Its hosts may go by other names now.
                self.matches.release(name)
                self.matches.add(name, live.reservation)
        self.matches.inventory = after.inventory
        for kind, count in Counter(event["event"] for event in update.events).items():
            self.metrics.events.labels(kind).inc(count)

    def _store_late_counts(
        self, stored: Mapping[str, Traffic], final: Mapping[str, Traffic]
    ) -> None:
        """Packets passed while the end was being stored."""
        if late := {name: counts for name, counts in final.items() if counts != stored.get(name)}:
            try:
                self._writer.write_counts(late)
            except Unavailable as error:
                log.warning("the last packets of %d requests are not counted: %s", len(late), error)


class _RepairRefused(Exception):
    """Some requests have become unsteerable, so the change is planned again."""
