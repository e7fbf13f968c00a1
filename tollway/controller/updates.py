"""From what the engine did on a working copy to what the store and the data plane must do."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

from tollway.admission.engine import Engine
from tollway.admission.events import Event, Step
from tollway.admission.requests import RequestParser
from tollway.controller.dataplane import Changes, Intent
from tollway.controller.intents import LiveRequest, with_intent
from tollway.controller.matches import Matches, describe_match
from tollway.controller.records import Json, RequestRecord, ScenarioOrigin, Totals, timestamp
from tollway.controller.store.reader import StateReader
from tollway.controller.store.writer import Update
from tollway.topology.inventory import Inventory
from tollway.topology.network import Network


class CommittedState(NamedTuple):
    """The state after some change. Nothing alters it, so any thread may read it."""

    engine: Engine
    totals: Totals
    inventory: Inventory
    parser: RequestParser
    origin: ScenarioOrigin


class OperationResult(NamedTuple):
    """What an operation did."""

    steps: Sequence[Step]
    decided: Sequence[RequestRecord] = ()
    subjects: Mapping[str, Json] = MappingProxyType({})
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


class UpdateBuilder(NamedTuple):
    before: CommittedState
    reader: StateReader
    matches: Matches
    intents: Mapping[str, Intent]

    def build(
        self, engine: Engine, result: OperationResult
    ) -> tuple[CommittedState, Update, Changes]:
        before, now = self.before, timestamp()
        events = [event | {"time": now} for event in result.events()]
        ended = {
            booking.id: booking.usage(step.slot)
            for step in result.steps
            for booking in step.finished_bookings()
        }
        after = self._state_after(engine, result, len(events))
        requests = self._changed_requests(after, result)
        for name in ended:
            requests.pop(name, None)
        opening = before.engine.ledger
        update = Update(
            policy=engine.policy_name,
            origin=after.origin,
            snapshot=engine.snapshot(),
            totals=after.totals,
            next_port=self.matches.next_port,
            live=len(engine.ledger.running),
            time=now,
            events=events,
            decided=result.decided,
            revised=self._revised_records(after, result, requests, events),
            requests=requests,
            ended=ended,
            closed_slot=(opening.slot, opening.profit)
            if engine.ledger.slot > opening.slot
            else None,
        )
        changes: dict[str, Intent | None] = dict.fromkeys(ended)
        for name, live in requests.items():
            if live.intent != self.intents.get(name):
                changes[name] = live.intent
        return after, update, changes

    def _state_after(self, engine: Engine, result: OperationResult, events: int) -> CommittedState:
        _, totals, inventory, parser, origin = self.before
        if result.inventory:
            inventory, parser = result.inventory, RequestParser(result.inventory.scenario)
        totals = Totals(
            totals.decided + len(result.decided),
            totals.admitted + result.total("admit"),
            totals.migrations + result.total("migrate"),
            totals.events + events,
            totals.topologies + bool(result.inventory),
        )
        return CommittedState(engine, totals, inventory, parser, result.origin or origin)

    def _changed_requests(
        self, after: CommittedState, result: OperationResult
    ) -> dict[str, LiveRequest]:
        ledger = after.engine.ledger
        if result.inventory:
            bookings = {booking.id: booking for booking in ledger.running.bookings(ledger.network)}
        else:
            bookings = {
                name: booking for step in result.steps for name, booking in step.bookings().items()
            }
        return {
            name: with_intent(
                ledger.network, after.inventory, booking, self.matches[name].match.destination_port
            )
            for name, booking in bookings.items()
        }

    def _revised_records(
        self,
        after: CommittedState,
        result: OperationResult,
        requests: Mapping[str, LiveRequest],
        events: Sequence[Event],
    ) -> list[RequestRecord]:
        """The records of requests that ran before and have changed, brought up to date."""
        admitted = {record.id for record in result.decided}
        taken: dict[str, dict[int, str]] = defaultdict(dict)
        removed = {}
        for event in events:
            if event["event"] == "migrate":
                taken[event["request"]][event.get("position", 0)] = event["instance"]
            elif event["event"] == "end" and event["request"] in result.stranded:
                removed[event["request"]] = {"detail": result.stranded[event["request"]]}
        names = [name for name in (*requests, *removed) if name not in admitted]
        network, revised = after.engine.ledger.network, []
        for name, record in self.reader.find(names).items():
            changes = {**(record.changes or {}), **result.subjects.get(name, {})}
            if live := requests.get(name):
                changes |= _whereabouts(network, record, live, taken[name])
                if result.inventory:
                    changes["match"] = describe_match(after.inventory, live.reservation)
            revised.append(record._replace(changes=changes | removed.get(name, {})))
        return revised


def _whereabouts(
    network: Network, record: RequestRecord, live: LiveRequest, taken: Mapping[int, str]
) -> Json:
    """`taken` says, by position in the chain, what sort of instance a move has taken."""
    booking = live.booking
    places = enumerate(zip(record.placements, live.intent.datacenters, strict=True))
    return {
        "placements": [
            old | {"datacenter": datacenter or None, "instance": taken.get(at, old["instance"])}
            for at, (old, datacenter) in places
        ],
        "path": network.path_names(booking.route, booking.datacenters) if booking.route else [],
        "cause": booking.cause,
    }
