"""The one path of every change: plan it, install it, store it and activate it."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from threading import Event as Signal
from threading import RLock
from time import perf_counter
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from tollway.admission.booking import Booking
from tollway.admission.decisions import delay_of
from tollway.admission.engine import Engine
from tollway.admission.events import Event, RequestChange, Step, revised_placements
from tollway.admission.ledger import Ledger
from tollway.admission.request_parser import RequestParser
from tollway.admission.requests import Moment, Request, Requests, customer_name
from tollway.controller.dataplane import (
    Changes,
    Dataplane,
    DataplaneError,
    InstanceCounts,
    Intent,
)
from tollway.controller.failures import OutcomeUnknown
from tollway.controller.fault_events import name_faults
from tollway.controller.invoices import charges_from
from tollway.controller.matches import Matches, MatchReservation, Slots, describe_match
from tollway.controller.metrics import Metrics
from tollway.controller.records import RequestRecord, Revision, ScenarioOrigin, Totals, timestamp
from tollway.controller.store.state_file import StateFile
from tollway.controller.store.writer import Update
from tollway.controller.wall_clock import WallClock
from tollway.topology.clock import SlotClock, format_time
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory

log = logging.getLogger(__name__)

_NEW_ROUTES = ("reroute", "migrate")


class CommittedState(NamedTuple):
    """The state after some change. Nothing alters it, so any thread may read it."""

    engine: Engine
    totals: Totals
    inventory: Inventory
    parser: RequestParser
    origin: ScenarioOrigin
    clock: SlotClock | None
    """Under `billing`."""
    billed_until: int
    """Under `billing`, the time of the last change. No later change has an earlier time."""

    def parse(self, requests: Sequence[Request], time: int) -> Requests:
        """As columns, if they arrive at `time`."""
        return self.parser.parse(requests, self.moment(time))

    def moment(self, time: int) -> Moment:
        return Moment(self.engine.ledger.slot, self.clock, time)


class OperationResult(NamedTuple):
    """What an operation did."""

    steps: Sequence[Step]
    decided: Sequence[RequestRecord] = ()
    subjects: Mapping[str, Revision] = MappingProxyType({})
    """The running requests that the caller asked to change, each with its record's new fields."""
    stranded: Mapping[str, str] = MappingProxyType({})
    """Why an edit has ended or interrupted requests."""
    inventory: Inventory | None = None
    """After an edit, as `origin` is."""
    origin: ScenarioOrigin | None = None

    def total(self, kind: str) -> int:
        return sum(step.total(kind) for step in self.steps)

    def events(self) -> list[Event]:
        return [event for step in self.steps for event in step.events()]


Operation = Callable[[Engine], OperationResult]
"""Makes a change on the engine that it is given. It may be called again, on a later state."""


class PlanAgain(Exception):
    """The attempt changed nothing, and the next one can get further.

    Either a repair or a fault has overtaken the plan, or the data plane cannot steer some requests.
    """

    def __init__(self, without: Mapping[str, str] = MappingProxyType({})) -> None:
        self.without = without
        """The new requests that must be left out, each with the cause."""


@dataclass
class Transaction:
    """One change, through all its attempts."""

    kind: str
    plans_without_lock: int = 2
    """Planning begins without the lock, so that a repair need not wait for a slow solver."""
    started: float = field(default_factory=perf_counter)


class Plan(NamedTuple):
    """One attempt's working copy of the engine, and the state that it was made from."""

    engine: Engine
    repairs: list[Step]
    """Of the faults that the committed engine did not know yet."""
    base: CommittedState
    health: Health
    time: int
    """When the change takes effect, for a bill."""
    holds_lock: bool = False
    """Then it goes ahead, and a fault that is reported meanwhile is repaired afterwards."""


class TransactionManager:
    """Only one thread may admit and end requests. Another may repair them meanwhile."""

    def __init__(
        self, engine: Engine, file: StateFile, dataplane: Dataplane, wall_clock: WallClock
    ) -> None:
        stored = file.take_stored()
        snapshot = replace(stored.snapshot, memory=stored.snapshot.memory or engine.policy.memory)
        engine.restore(snapshot, [booking for booking, _ in stored.requests])
        parser = RequestParser(stored.inventory.scenario)
        self.committed = CommittedState(
            engine,
            stored.totals,
            stored.inventory,
            parser,
            stored.origin,
            stored.clock,
            stored.billed_until,
        )
        self.wall_clock = wall_clock
        self.reader, self.dataplane, self.metrics = file.reader, dataplane, Metrics()
        self.matches = Matches(stored.inventory)
        self.matches.next_port = stored.next_port
        for booking, intent in stored.requests:
            self.matches.add(booking.id, _reservation(booking, intent))
        self.intents = {
            each.id: intent for each, intent in stored.requests if not each.is_scheduled
        }
        """What the data plane holds, for each running request."""
        self.health = snapshot.health
        """As last reported. Every change begins by giving it to the engine."""
        self.unsteerable: Mapping[str, str] = {}
        """Requests whose repair the data plane has refused, with the cause. They wait."""
        self.needs_repair = Signal()
        self.watchers: set[Callable[[], None]] = set()
        self._allocations, self._writer = stored.allocations, file.writer
        self._committing = RLock()
        dataplane.keep_counts(stored.counts, file.writer.write_counts)

    def start(self) -> None:
        """Have the data plane hold the stored state."""
        committed, allocations, self._allocations = self.committed, self._allocations, {}
        instances = _instance_counts(committed.engine.ledger)
        self.dataplane.start(
            committed.inventory, dict(self.intents), allocations, instances, self.report_health
        )

    def report_health(self, health: Health) -> None:
        self.health = health
        self.needs_repair.set()

    def wake_watchers(self) -> None:
        for watcher in self.watchers.copy():
            watcher()

    def run(self, kind: str, operation: Operation, *, urgent: bool = False) -> OperationResult:
        """Make a change that admits nothing, or raise and leave everything as it was."""
        transaction = Transaction(kind, plans_without_lock=0) if urgent else Transaction(kind)
        while True:
            with suppress(PlanAgain), self.attempt(transaction) as plan:
                return self.commit(plan, operation(plan.engine))

    def now(self) -> int:
        return self.wall_clock.now(self.committed.billed_until)

    def position(self) -> float:
        """The time in slots. Only under `billing` does it move between two ticks."""
        committed = self.committed
        return (
            committed.clock.position(self.now()) if committed.clock else committed.engine.ledger.now
        )

    def plan(self, time: int | None = None) -> Plan:
        """A working copy of the engine, which has taken in the time and any new fault."""
        base, health = self.committed, self.health
        engine = base.engine.copy()
        engine.unsteerable = self.unsteerable
        time = max(time or self.now(), base.billed_until)
        if base.clock:
            engine.ledger = engine.ledger.at(base.clock.position(time))
        repairs = [] if health == engine.availability.health else [engine.set_health(health)]
        return Plan(engine, repairs, base, health, time)

    @contextmanager
    def attempt(self, transaction: Transaction, time: int | None = None) -> Iterator[Plan]:
        """Step 1: the block makes its change on the plan's engine, and then calls `commit`."""
        holds_lock = transaction.plans_without_lock <= 0
        transaction.plans_without_lock -= 1
        try:
            with self._committing if holds_lock else nullcontext():
                yield self.plan(time)._replace(holds_lock=holds_lock)
        except PlanAgain:
            raise
        except Exception as error:
            self.metrics.failures.labels(type(error).__name__).inc()
            raise
        self.metrics.seconds.labels(transaction.kind).observe(perf_counter() - transaction.started)
        self.wake_watchers()

    def commit(self, plan: Plan, result: OperationResult) -> OperationResult:
        """Make the planned change whole, or raise and leave everything as it was."""
        with self._committing:
            is_overtaken = self.committed is not plan.base or self.health is not plan.health
            if is_overtaken and not plan.holds_lock:
                raise PlanAgain
            result = result._replace(steps=[*plan.repairs, *result.steps])
            after, update = self._outcome(plan, result)
            changes: dict[str, Intent | None] = {
                name: None for name in update.ended if name in self.intents
            }
            for name, intent in update.intents.items():
                if intent != self.intents.get(name) and not update.bookings[name].is_scheduled:
                    changes[name] = intent

            # 2. Install the new rules and instances beside the old ones.
            instances = _instance_counts(plan.engine.ledger)
            try:
                pending = self.dataplane.prepare(changes, instances, result.inventory)
            except DataplaneError as error:
                self._set_aside(error, result, changes)
                raise

            # 3. Store the change. From here on a restart finishes it.
            try:
                self._writer.write(update, pending.allocations)
            except OutcomeUnknown:
                raise  # As in a crash: the next leader finishes the change, or undoes it.
            except BaseException:
                pending.abort()
                raise

            # 4. Publish it, and move the traffic.
            self._publish(after, update)
            pending.activate()
        return result

    def _set_aside(self, error: DataplaneError, result: OperationResult, changes: Changes) -> None:
        """Raise `PlanAgain` if the change can do without what the data plane has refused.

        It can do without new requests, and without moves that nobody asked for.
        """
        new = {record.id for record in result.decided}
        routed = {name for name, intent in changes.items() if intent and intent.route}
        moves = (routed & error.requests or routed) - new - {*result.subjects, *self.unsteerable}
        if not error.requests.isdisjoint(result.subjects) or not (moves or new & error.requests):
            return
        if moves:
            causes = {name: error.causes.get(name, str(error)) for name in moves}
            self.unsteerable = {**self.unsteerable, **causes}
            self.needs_repair.set()
        self.metrics.failures.labels(DataplaneError.__name__).inc()
        raise PlanAgain({name: error.causes[name] for name in new & error.requests}) from error

    def _outcome(self, plan: Plan, result: OperationResult) -> tuple[CommittedState, Update]:
        """The state after a change, and what the store must write for it."""
        before, engine, ledger = self.committed, plan.engine, plan.engine.ledger
        clock, billing = before.clock, engine.scenario.billing
        if not billing:
            clock = None
        elif not clock or billing != before.engine.scenario.billing:
            clock = SlotClock.beginning(plan.time, ledger.slot, billing.slot_seconds)
        now = format_time(plan.time) if clock else timestamp()
        events = [event | {"time": now} for event in result.events()]
        _annotate(events, before.engine.ledger, result.steps)
        name_faults(events, before.engine, engine)
        totals = Totals(
            before.totals.decided + len(result.decided),
            before.totals.admitted + result.total("admit") + result.total("book"),
            before.totals.migrations + result.total("migrate"),
            before.totals.events + len(events),
            before.totals.topologies + bool(result.inventory),
        )
        if inventory := result.inventory:
            parser = RequestParser(inventory.scenario)
            bookings = {each.id: each for each in ledger.bookings()}
        else:
            inventory, parser = before.inventory, before.parser
            bookings = {key: each for step in result.steps for key, each in step.bookings().items()}
        finished = {each.id: each for step in result.steps for each in step.finished_bookings()}
        ended = {name: booking.usage(ledger.now) for name, booking in finished.items()}
        for name in ended:
            bookings.pop(name, None)
        intents = {
            name: Intent.of(each, ledger.network, inventory, each.match or self.matches[name].match)
            for name, each in bookings.items()
        }
        origin, billed_until = result.origin or before.origin, plan.time if clock else 0
        after = CommittedState(engine, totals, inventory, parser, origin, clock, billed_until)
        opening = before.engine.ledger
        update = Update(
            policy=engine.policy_name,
            origin=after.origin,
            snapshot=engine.snapshot(),
            totals=totals,
            next_port=self.matches.next_port,
            live=len(ledger.running) + len(ledger.scheduled),
            time=now,
            events=events,
            decided=result.decided,
            revised=self._revised_records(after, result, bookings, intents, events),
            bookings=bookings,
            intents=intents,
            ended=ended,
            start_times={
                name: format_time(min(clock.time_at(booked.start_slot or 0), plan.time))
                if clock
                else now
                for name in (*bookings, *ended)
                if (booked := opening.scheduled.get(name)) and name not in ledger.scheduled
            },
            closed_slot=(opening.slot, opening.profit) if ledger.slot > opening.slot else None,
        )
        if not clock:
            return after, update
        # When billing begins, the requests that run already have no charge yet.
        changed = {*bookings, *ended}.difference(record.id for record in result.decided)
        charged = opening.running.named(opening.network, changed) if before.clock else {}
        return after, replace(
            update,
            clock=clock,
            billed_until=plan.time,
            charges=charges_from(plan.time, clock, charged, bookings, ledger.network),
            end_times={
                name: format_time(min(clock.start_of(booking.held_until), plan.time))
                for name, booking in finished.items()
            },
        )

    def _revised_records(
        self,
        after: CommittedState,
        result: OperationResult,
        bookings: Mapping[str, Booking],
        intents: Mapping[str, Intent],
        events: Sequence[Event],
    ) -> list[RequestRecord]:
        """The records of requests that ran before and have changed, brought up to date."""
        taken: dict[str, dict[int, Any]] = defaultdict(dict)  # the move, by position
        removed, renewed, clock = set(), set(), after.clock
        for event in events:
            if event["event"] == "migrate":
                taken[event["request"]][event.get("position", 0)] = event
            elif event["event"] in ("replan", "start") and "placements" in event:
                taken[event["request"]] = dict(enumerate(event["placements"]))
            elif event["event"] == "end" and (clock or event["request"] in result.stranded):
                removed.add(event["request"])
            if event["event"] in ("renew", "start"):
                renewed.add(event["request"])
        names = {*bookings, *removed}.difference(record.id for record in result.decided)
        network, revised = after.engine.ledger.network, []
        for name, record in self.reader.find(names).items() if names else ():
            changes = (record.changes or Revision()) | result.subjects.get(name, Revision())
            if booking := bookings.get(name):
                changes["placements"] = revised_placements(
                    network, booking, record.placements, taken[name]
                )
                route = booking.route
                changes["path"] = network.path_names(route, booking.datacenters) if route else []
                changes["delay"] = delay_of(network, booking)
                changes["cause"] = booking.cause
                if name in renewed:
                    changes |= {"end": booking.end, "revenue": booking.billing.revenue}
                    if booking.payment is not None:
                        changes["payment"] = booking.payment
                if clock:
                    changes["end_time"] = format_time(clock.start_of(booking.end))
                if result.inventory:
                    reservation = _reservation(booking, intents[name])
                    changes["match"] = describe_match(after.inventory, reservation)
            if name in removed and name in result.stranded:
                changes["detail"] = result.stranded[name]
            if name in removed and clock:
                changes["end_time"] = format_time(after.billed_until)
            revised.append(record._replace(changes=changes))
        return revised

    def _publish(self, after: CommittedState, update: Update) -> None:
        self.committed = after
        if after.engine.availability.health != self.health:
            self.needs_repair.set()
        for name in update.ended:
            self.matches.release(name)
            self.intents.pop(name, None)
        for name, booking in update.bookings.items():
            self.matches.hold_for(name, slots_of(booking))
            if not booking.is_scheduled:
                self.intents[name] = update.intents[name]
        if after.inventory is not self.matches.inventory:  # Hosts may go by other names now.
            self.matches.inventory = after.inventory
            for name, booking in update.bookings.items():
                self.matches.release(name)
                self.matches.add(name, _reservation(booking, update.intents[name]))
        for kind, count in Counter(event["event"] for event in update.events).items():
            self.metrics.events.labels(kind).inc(count)


def _annotate(events: Sequence[Event], before: Ledger, steps: Sequence[Step]) -> None:
    """Name each request's customer, and mark the event with which its service is back."""
    customers = {
        name: customer_name(details.customer)
        for step in steps
        for change in step.changes
        if isinstance(change, RequestChange)
        for name, details in zip(
            change.requests.requests.id, change.requests.requests.details, strict=True
        )
        if details and details.customer
    }
    interrupted = set()
    if any(event["event"] in _NEW_ROUTES for event in events):
        interrupted = set(before.running.requests.id[before.running.interrupted])
    for event in events:
        if customer := customers.get(name := event.get("request")):
            event["customer"] = customer
        if event["event"] == "interrupt":
            interrupted.add(name)
        elif event["event"] in _NEW_ROUTES and name in interrupted and "continued" not in event:
            interrupted.remove(name)
            event["recovered"] = True


def slots_of(booking: Booking) -> Slots:
    """Those in which it holds its match."""
    return booking.start if booking.is_scheduled else 0, booking.held_until


def _reservation(booking: Booking, intent: Intent) -> MatchReservation:
    traffic = intent.source, intent.destination, intent.match
    return MatchReservation(*traffic, not booking.match, intent.functions, slots_of(booking))


def _instance_counts(ledger: Ledger) -> InstanceCounts:
    counts, network = ledger.live + ledger.idle, ledger.network
    return {
        (network.datacenter_names[column], network.function_names[row]): counts.item(row, column)
        for row, column in np.argwhere(counts).tolist()
    }
