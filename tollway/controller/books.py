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
from tollway.controller.dataplane import Dataplane, DataplaneError, Notes, Steering
from tollway.controller.entries import Entry, Totals
from tollway.controller.matches import Matches
from tollway.controller.metrics import Metrics
from tollway.controller.store.journal import Journal, Update
from tollway.errors import AnswerError, TollwayError, quoted
from tollway.topology.arrays import Ints
from tollway.topology.network import Network


class Moment(NamedTuple):
    """The state after some change. Nothing alters it, so any thread may read it."""

    engine: Engine
    totals: Totals


class Change(NamedTuple):
    steps: Sequence[Step]
    decided: Sequence[Entry] = ()


Plan = Callable[[Engine], Change]
"""Makes a change on the engine that it is given. It may be called again, on a later state."""


class Books:
    """Only one thread may admit and end requests. Another may reroute them meanwhile."""

    def __init__(self, engine: Engine, journal: Journal, dataplane: Dataplane) -> None:
        self.archive, self.dataplane = journal.archive, dataplane
        self.matches, self.metrics = Matches(), Metrics()
        self.now = Moment(engine, Totals())
        self.links_down: frozenset[int] = frozenset()
        """As the switches last reported. The engine follows as soon as it can."""
        self.watchers: set[Callable[[], None]] = set()
        self._journal = journal
        self._committing = Lock()

    def open(self, on_links: Callable[[frozenset[int]], None]) -> None:
        """Go on from the stored state, and have the data plane hold it."""
        engine, stored = self.now.engine, self._journal.take_stored()
        steerings = {}
        if stored:
            engine.restore(stored.snapshot, stored.flows)
            self.now, self.links_down = Moment(engine, stored.totals), stored.snapshot.down
            for flow in stored.flows:
                self.matches.add(flow.id, stored.claims[flow.id])
                steerings[flow.id] = Steering(flow, stored.claims[flow.id].match)
        self.dataplane.start(
            steerings, stored.notes if stored else {}, _instances(engine), on_links
        )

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
            base = self.now
            draft, change = _on_draft(plan, base.engine)
            with self._committing:
                if self.now is base:
                    return self._commit(draft, change)
        with self._committing:
            return self._commit(*_on_draft(plan, self.now.engine))

    def _commit(self, draft: Engine, change: Change) -> Change:
        update = self._update(draft, change)
        self._require_links_up(draft.ledger.network, update.flows)
        steerings: dict[str, Steering | None] = dict.fromkeys(update.ended)
        for name, flow in update.flows.items():
            steerings[name] = Steering(flow, update.claims[name].match)

        def make_durable(notes: Notes) -> None:
            self._journal.write(update, notes)
            self.now = Moment(draft, update.totals)
            for name in update.ended:
                self.matches.release(name)

        self.dataplane.apply(steerings, _instances(draft), make_durable)
        for kind, count in Counter(event["event"] for event in update.events).items():
            self.metrics.events.labels(kind).inc(count)
        return change

    def _update(self, draft: Engine, change: Change) -> Update:
        before, totals = self.now.engine.ledger, self.now.totals
        events = [event for step in change.steps for event in step.events()]
        flows = {name: flow for step in change.steps for name, flow in step.flows().items()}
        admitted = {entry.id for entry in change.decided if entry.state == "active"}
        moved = {name: flow for name, flow in flows.items() if name not in admitted}
        return Update(
            snapshot=draft.snapshot(),
            totals=Totals(
                totals.decided + len(change.decided),
                totals.admitted + len(admitted),
                totals.migrations + sum(step.total("migrate") for step in change.steps),
                totals.events + len(events),
            ),
            events=events,
            decided=change.decided,
            moved=self._follow(draft.ledger.network, moved, events) if moved else (),
            flows=flows,
            claims={name: self.matches[name] for name in flows},
            live=len(draft.ledger.running),
            ended=[name for step in change.steps for name in step.ended],
            closed_slot=(before.slot, before.profit) if draft.ledger.slot > before.slot else None,
        )

    def _follow(
        self, network: Network, flows: Mapping[str, Flow], events: Sequence[Event]
    ) -> list[Entry]:
        """The entries of requests that have moved, brought up to date."""
        entries = self.archive.find(flows)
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


def draft_of(engine: Engine) -> Engine:
    """A copy that can change by itself. Ledgers and a policy's arrays are never altered."""
    draft = copy(engine)
    draft.policy = copy(engine.policy)
    draft.policy.memory = dict(engine.policy.memory)
    return draft


def _on_draft(plan: Plan, engine: Engine) -> tuple[Engine, Change]:
    draft = draft_of(engine)
    try:
        return draft, plan(draft)
    except TollwayError:
        raise
    except (Exception, SystemExit) as error:
        raise AnswerError(
            f"algorithm {quoted(engine.algorithm_name)} or policy {quoted(engine.policy_name)} "
            f"failed: {type(error).__name__}: {error}"
        ) from error


def _instances(engine: Engine) -> Ints:
    return engine.ledger.live + engine.ledger.idle
