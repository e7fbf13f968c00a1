"""The one path of every change: plan it, install it, store it and activate it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from threading import Lock
from time import perf_counter
from typing import NamedTuple

from tollway.admission.engine import Engine
from tollway.admission.events import Event, Step
from tollway.admission.flow import Flow
from tollway.controller.dataplane import Dataplane, DataplaneError, FlowIntent
from tollway.controller.intents import flow_intent, instance_counts
from tollway.controller.matches import Matches
from tollway.controller.metrics import Metrics
from tollway.controller.records import RequestRecord, Totals
from tollway.controller.store.writer import StateWriter, Update
from tollway.errors import AnswerError, TollwayError, quoted
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory
from tollway.topology.network import Network

_PLANS_WITHOUT_LOCK = 2


class CommittedState(NamedTuple):
    """The state after some change. Nothing alters it, so any thread may read it."""

    engine: Engine
    totals: Totals


class Outcome(NamedTuple):
    steps: Sequence[Step]
    decided: Sequence[RequestRecord] = ()


Operation = Callable[[Engine], Outcome]
"""Makes a change on the engine that it is given. It may be called again, on a later state."""


class TransactionManager:
    """Only one thread may admit and end requests. Another may reroute them meanwhile."""

    def __init__(self, engine: Engine, writer: StateWriter, dataplane: Dataplane) -> None:
        self.reader, self.dataplane = writer.reader, dataplane
        self.inventory = Inventory(engine.ledger.network.scenario)
        self.matches, self.metrics = Matches(), Metrics()
        self.committed = CommittedState(engine, Totals())
        self.links_down: frozenset[int] = frozenset()
        """As the switches last reported. The engine follows as soon as it can."""
        self.watchers: set[Callable[[], None]] = set()
        self._writer = writer
        self._committing = Lock()

    def open(self, on_health: Callable[[Health], None]) -> None:
        """Go on from the stored state, and have the data plane hold it."""
        engine, stored = self.committed.engine, self._writer.take_stored()
        intents = {}
        if stored:
            engine.restore(stored.snapshot, stored.flows)
            self.committed, self.links_down = (
                CommittedState(engine, stored.totals),
                stored.snapshot.down,
            )
            for flow in stored.flows:
                self.matches.add(flow.id, stored.claims[flow.id])
                intents[flow.id] = flow_intent(engine.ledger.network, flow, stored.claims[flow.id])
        self.dataplane.start(
            self.inventory,
            intents,
            stored.notes if stored else {},
            instance_counts(engine.ledger),
            on_health,
        )

    def run(self, kind: str, operation: Operation, *, urgent: bool = False) -> Outcome:
        """Make a change whole, or raise and leave everything as it was."""
        # 1. Plan the change on a working copy of the engine.
        with self._measured(kind), self._planned(operation, urgent) as (working_copy, outcome):
            update = self._update(working_copy, outcome)
            self._require_links_up(working_copy.ledger.network, update.flows)

            # 2. Install the new rules and instances beside the old ones.
            pending = self.dataplane.prepare(
                _intents(working_copy.ledger.network, update), instance_counts(working_copy.ledger)
            )

            # 3. Store the change. From here on a restart finishes it.
            try:
                self._writer.write(update, pending.allocations)
            except BaseException:
                pending.abort()
                raise

            # 4. Publish it, and move the traffic.
            self.committed = CommittedState(working_copy, update.totals)
            for name in update.ended:
                self.matches.release(name)
            pending.activate()

        for event, count in Counter(event["event"] for event in update.events).items():
            self.metrics.events.labels(event).inc(count)
        self.wake_watchers()
        return outcome

    def wake_watchers(self) -> None:
        for watcher in self.watchers.copy():
            watcher()

    @contextmanager
    def _measured(self, kind: str) -> Iterator[None]:
        started = perf_counter()
        try:
            yield
        except Exception as error:
            self.metrics.failures.labels(type(error).__name__).inc()
            raise
        self.metrics.seconds.labels(kind).observe(perf_counter() - started)

    @contextmanager
    def _planned(self, operation: Operation, urgent: bool) -> Iterator[tuple[Engine, Outcome]]:
        """Holds the commit lock, with a plan that was made on the latest state.

        Planning begins without the lock, so that a repair need not wait for a slow solver.
        """
        for _ in range(0 if urgent else _PLANS_WITHOUT_LOCK):
            base = self.committed
            planned = _on_working_copy(operation, base.engine)
            with self._committing:
                if self.committed is base:
                    yield planned
                    return
        with self._committing:
            yield _on_working_copy(operation, self.committed.engine)

    def _update(self, working_copy: Engine, outcome: Outcome) -> Update:
        before, totals = self.committed.engine.ledger, self.committed.totals
        events = [event for step in outcome.steps for event in step.events()]
        flows = {name: flow for step in outcome.steps for name, flow in step.flows().items()}
        admitted = {record.id for record in outcome.decided if record.state == "active"}
        moved = {name: flow for name, flow in flows.items() if name not in admitted}
        return Update(
            snapshot=working_copy.snapshot(),
            totals=Totals(
                totals.decided + len(outcome.decided),
                totals.admitted + len(admitted),
                totals.migrations + sum(step.total("migrate") for step in outcome.steps),
                totals.events + len(events),
            ),
            events=events,
            decided=outcome.decided,
            moved=self._follow(working_copy.ledger.network, moved, events) if moved else (),
            flows=flows,
            claims={name: self.matches[name] for name in flows},
            live=len(working_copy.ledger.running),
            ended=[name for step in outcome.steps for name in step.ended],
            closed_slot=(before.slot, before.profit)
            if working_copy.ledger.slot > before.slot
            else None,
        )

    def _follow(
        self, network: Network, flows: Mapping[str, Flow], events: Sequence[Event]
    ) -> list[RequestRecord]:
        """The records of requests that have moved, brought up to date."""
        records = self.reader.find(flows)
        places = {
            name: list((record.moved or record.decision)["placements"])
            for name, record in records.items()
        }
        for event in events:
            if event["event"] == "migrate":
                place = {key: event[key] for key in ("function", "datacenter", "instance")}
                places[event["request"]][event.get("position", 0)] = place
        return [
            records[name]._replace(
                state="active" if flow.route else "interrupted",
                moved={
                    "placements": places[name],
                    "path": network.path_names(flow.route, flow.datacenters) if flow.route else [],
                },
            )
            for name, flow in flows.items()
        ]

    def _require_links_up(self, network: Network, flows: Mapping[str, Flow]) -> None:
        """Covers the time until the engine has taken in a failed link."""
        if failed := self.links_down - network.down:
            for flow in flows.values():
                for arc in network.arcs(flow.route or ()):
                    if arc // 2 in failed:
                        first, second = map(quoted, network.scenario.links[arc // 2].ends)
                        raise DataplaneError(f"the link {first} – {second} has just failed")


def working_copy_of(engine: Engine) -> Engine:
    """A copy that can change by itself. Ledgers and a policy's arrays are never altered."""
    working_copy = copy(engine)
    working_copy.policy = copy(engine.policy)
    working_copy.policy.memory = dict(engine.policy.memory)
    return working_copy


def _on_working_copy(operation: Operation, engine: Engine) -> tuple[Engine, Outcome]:
    working_copy = working_copy_of(engine)
    try:
        return working_copy, operation(working_copy)
    except TollwayError:
        raise
    except (Exception, SystemExit) as error:
        raise AnswerError(
            f"algorithm {quoted(engine.algorithm_name)} or policy {quoted(engine.policy_name)} "
            f"failed: {type(error).__name__}: {error}"
        ) from error


def _intents(network: Network, update: Update) -> dict[str, FlowIntent | None]:
    intents: dict[str, FlowIntent | None] = dict.fromkeys(update.ended)
    for name, flow in update.flows.items():
        intents[name] = flow_intent(network, flow, update.claims[name])
    return intents
