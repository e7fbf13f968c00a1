"""The one path of every change: plan it on a draft, then steer it, store it and publish it."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from threading import Lock
from time import perf_counter
from typing import NamedTuple

from tollway.admission.engine import Engine
from tollway.admission.events import Event, Step
from tollway.admission.flow import Flow
from tollway.controller.dataplane import Dataplane, DataplaneError, FlowIntent, LabelAllocations
from tollway.controller.matches import Matches
from tollway.controller.metrics import Metrics
from tollway.controller.records import RequestRecord, Totals
from tollway.controller.store.writer import StateWriter, Update
from tollway.errors import AnswerError, TollwayError, quoted
from tollway.topology.arrays import Ints
from tollway.topology.network import Network


class CommittedState(NamedTuple):
    """The state after some change. Nothing alters it, so any thread may read it."""

    engine: Engine
    totals: Totals


class Change(NamedTuple):
    steps: Sequence[Step]
    decided: Sequence[RequestRecord] = ()


Plan = Callable[[Engine], Change]
"""Makes a change on the engine that it is given. It may be called again, on a later state."""


class TransactionManager:
    """Only one thread may admit and end requests. Another may reroute them meanwhile."""

    def __init__(self, engine: Engine, writer: StateWriter, dataplane: Dataplane) -> None:
        self.reader, self.dataplane = writer.reader, dataplane
        self.matches, self.metrics = Matches(), Metrics()
        self.committed = CommittedState(engine, Totals())
        self.links_down: frozenset[int] = frozenset()
        """As the switches last reported. The engine follows as soon as it can."""
        self.watchers: set[Callable[[], None]] = set()
        self._writer = writer
        self._committing = Lock()

    def open(self, on_links: Callable[[frozenset[int]], None]) -> None:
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
                intents[flow.id] = FlowIntent(flow, stored.claims[flow.id].match)
        self.dataplane.start(intents, stored.notes if stored else {}, _instances(engine), on_links)

    def change(self, kind: str, plan: Plan, chances_to_overtake: int = 2) -> Change:
        """Make a change whole, or raise and leave everything as it was.

        Planning holds no lock, so that a failed link need not wait for a slow solver. A plan that
        was overtaken is made again, in the end under the lock.
        """
        started = perf_counter()
        try:
            change = self._attempt(plan, chances_to_overtake)
        except Exception as error:
            self.metrics.failures.labels(type(error).__name__).inc()
            raise
        self.metrics.seconds.labels(kind).observe(perf_counter() - started)
        self.wake_watchers()
        return change

    def wake_watchers(self) -> None:
        for watcher in self.watchers.copy():
            watcher()

    def _attempt(self, plan: Plan, chances_to_overtake: int) -> Change:
        for _ in range(chances_to_overtake):
            base = self.committed
            working_copy, change = _on_working_copy(plan, base.engine)
            with self._committing:
                if self.committed is base:
                    return self._commit(working_copy, change)
        with self._committing:
            return self._commit(*_on_working_copy(plan, self.committed.engine))

    def _commit(self, working_copy: Engine, change: Change) -> Change:
        update = self._update(working_copy, change)
        self._require_links_up(working_copy.ledger.network, update.flows)
        intents: dict[str, FlowIntent | None] = dict.fromkeys(update.ended)
        for name, flow in update.flows.items():
            intents[name] = FlowIntent(flow, update.claims[name].match)

        def make_durable(notes: LabelAllocations) -> None:
            self._writer.write(update, notes)
            self.committed = CommittedState(working_copy, update.totals)
            for name in update.ended:
                self.matches.release(name)

        self.dataplane.apply(intents, _instances(working_copy), make_durable)
        for kind, count in Counter(event["event"] for event in update.events).items():
            self.metrics.events.labels(kind).inc(count)
        return change

    def _update(self, working_copy: Engine, change: Change) -> Update:
        before, totals = self.committed.engine.ledger, self.committed.totals
        events = [event for step in change.steps for event in step.events()]
        flows = {name: flow for step in change.steps for name, flow in step.flows().items()}
        admitted = {entry.id for entry in change.decided if entry.state == "active"}
        moved = {name: flow for name, flow in flows.items() if name not in admitted}
        return Update(
            snapshot=working_copy.snapshot(),
            totals=Totals(
                totals.decided + len(change.decided),
                totals.admitted + len(admitted),
                totals.migrations + sum(step.total("migrate") for step in change.steps),
                totals.events + len(events),
            ),
            events=events,
            decided=change.decided,
            moved=self._follow(working_copy.ledger.network, moved, events) if moved else (),
            flows=flows,
            claims={name: self.matches[name] for name in flows},
            live=len(working_copy.ledger.running),
            ended=[name for step in change.steps for name in step.ended],
            closed_slot=(before.slot, before.profit)
            if working_copy.ledger.slot > before.slot
            else None,
        )

    def _follow(
        self, network: Network, flows: Mapping[str, Flow], events: Sequence[Event]
    ) -> list[RequestRecord]:
        """The entries of requests that have moved, brought up to date."""
        entries = self.reader.find(flows)
        places = {
            name: list((entry.moved or entry.decision)["placements"])
            for name, entry in entries.items()
        }
        for event in events:
            if event["event"] == "migrate":
                place = {key: event[key] for key in ("function", "datacenter", "instance")}
                places[event["request"]][event.get("position", 0)] = place
        return [
            entries[name]._replace(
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


def _on_working_copy(plan: Plan, engine: Engine) -> tuple[Engine, Change]:
    working_copy = working_copy_of(engine)
    try:
        return working_copy, plan(working_copy)
    except TollwayError:
        raise
    except (Exception, SystemExit) as error:
        raise AnswerError(
            f"algorithm {quoted(engine.algorithm_name)} or policy {quoted(engine.policy_name)} "
            f"failed: {type(error).__name__}: {error}"
        ) from error


def _instances(engine: Engine) -> Ints:
    return engine.ledger.live + engine.ledger.idle
