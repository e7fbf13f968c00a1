"""Deciding the requests of several callers as one batch, without one failing another."""

import logging
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import cast

import numpy as np

from tollway.admission.decisions import Decision, refusal
from tollway.admission.engine import Engine
from tollway.admission.events import Step
from tollway.admission.requests import Request, Requests
from tollway.controller.dataplane import DataplaneError
from tollway.controller.failures import Conflict, Unavailable
from tollway.controller.function_config import check_config
from tollway.controller.matches import describe_match
from tollway.controller.records import ControllerDecision, Json, RequestRecord
from tollway.controller.transactions import (
    OperationResult,
    Plan,
    PlanAgain,
    Transaction,
    TransactionManager,
)
from tollway.errors import InputError, quoted
from tollway.topology.clock import format_time
from tollway.topology.health import Health

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Submission:
    """What one caller posted. One invalid or clashing request fails all of it."""

    requests: Sequence[Request]
    answer: Future[list[Json]] = field(default_factory=Future)
    set_aside: dict[int, str] = field(default_factory=dict)
    """By row, why the data plane cannot steer a request now."""
    time: int | None = None
    """When it was priced, since a duration such as "2h" may take a slot more a moment later."""


def decide(
    transactions: TransactionManager,
    submissions: Sequence[Submission],
    learns_from_refusals: bool = True,
) -> None:
    """Answer every submission, with as few batches as their clashes and faults allow.

    A caller who cannot be answered yet goes back to `waiting`. That is the one way to try again.
    """
    waiting = [(submissions, Transaction("admit"))]
    while waiting:
        submissions, transaction = waiting.pop()
        batch = _Batch(transactions, submissions)
        if batch.postponed:
            waiting.append((batch.postponed, Transaction("admit")))
        records: list[RequestRecord] = []
        try:
            if requests := batch.columns():
                with transactions.attempt(transaction, batch.time) as plan:
                    decisions, steps = _admit(plan.engine, requests, learns_from_refusals)
                    records = batch.records(plan, decisions)
                    if not records:  # The policy should not learn from what will be sent again.
                        raise DataplaneError(batch.unavailable[requests.id[0]])
                    transactions.commit(plan, OperationResult(steps, records))
        except PlanAgain as again:
            batch.undo(again.without)
            waiting.append((list(batch.callers), transaction))
        except Exception as error:
            batch.undo({})
            callers = list(batch.callers)
            if len(callers) == 1 or isinstance(error, Unavailable):
                for caller in callers:
                    caller.answer.set_exception(error)
            else:  # One of them may be to blame, and must not fail the others.
                halves = callers[len(callers) // 2 :], callers[: len(callers) // 2]
                waiting += [(half, Transaction("admit")) for half in halves]
        else:
            batch.release_all_but(records)
            _report(transactions, records)
            batch.answer(records)


def _admit(
    engine: Engine, requests: Requests, learns_from_refusals: bool
) -> tuple[Iterable[Decision], list[Step]]:
    """A refused offer costs its sender nothing, so a customer's must not move the prices."""
    if learns_from_refusals:
        decisions, step = engine.admit(requests)
        return decisions, [step]
    tried = {each["id"]: each for each in engine.copy().admit(requests)[0]}
    if not (is_admitted := np.array([each["admitted"] for each in tried.values()])).any():
        return tried.values(), []
    decisions, step = engine.admit(requests[is_admitted])
    return (tried | {each["id"]: each for each in decisions}).values(), [step]


def quote(
    transactions: TransactionManager, requests: Sequence[Request], time: int | None = None
) -> list[Json]:
    """The decisions that `requests` would get now, as one batch. Nothing changes."""
    submission = Submission(requests, time=time)
    batch = _Batch(transactions, [submission])
    try:
        if columns := batch.columns():
            plan = transactions.plan(batch.time)
            batch.answer(batch.records(plan, plan.engine.quote(columns)))
    finally:
        batch.undo({})
    return [
        {key: value for key, value in shown.items() if key != "state"} | {"id": request.id}
        for request, shown in zip(requests, submission.answer.result(), strict=True)
    ]


class _Batch:
    """The new requests of several callers. It answers at once those who need no decision."""

    def __init__(self, transactions: TransactionManager, candidates: Sequence[Submission]) -> None:
        self._transactions, self._matches = transactions, transactions.matches
        self._first_port = self._matches.next_port
        self.time = candidates[0].time or transactions.now()
        self._slots: dict[str, tuple[float, int]] = {}
        """The `start_slot` and the duration of each request to decide."""
        self._fresh: dict[str, Request] = {}
        """The requests to decide. Each holds its match meanwhile."""
        self._columns: list[Requests] = []
        self.unavailable: dict[str, str] = {}
        """Why some of them cannot be decided now."""
        self._named = {each.id for caller in candidates for each in caller.requests if each.id}
        self._known = transactions.reader.find(self._named)
        unnamed = sum(not each.id for caller in candidates for each in caller.requests)
        self._unnamed = self._free_ids(unnamed)
        self.callers: dict[Submission, list[str]] = {}
        """With the ids of their requests."""
        self.postponed = [each for each in candidates if not self._take(each)]
        """The callers who must wait for this batch's outcome."""

    def columns(self) -> Requests | None:
        """The requests for the engine, if there are any."""
        if not self._fresh:
            return None
        columns = reduce(add, self._columns)
        if not self.unavailable:
            return columns
        return columns[np.array([name not in self.unavailable for name in self._fresh])]

    def records(self, plan: Plan, decisions: Iterable[Decision]) -> list[RequestRecord]:
        records: list[RequestRecord] = []
        first = self._transactions.committed.totals.decided + 1
        for decision in decisions:
            if decision["reason"] == "unreachable" and (
                cause := self._lost_contact(
                    plan.engine.availability.health, self._fresh[decision["id"]]
                )
            ):
                self.unavailable[decision["id"]] = cause
            else:
                records.append(self._record(first + len(records), decision, plan.time))
        return records

    def release_all_but(self, records: Iterable[RequestRecord]) -> None:
        """Only the admitted requests go on holding their matches."""
        for name in self._fresh.keys() - {each.id for each in records if each.state != "refused"}:
            self._matches.release(name)

    def undo(self, set_aside: Mapping[str, str]) -> None:
        """Give back every match. The callers' next batch will leave out what is `set_aside`."""
        self.release_all_but([])
        self._matches.next_port = self._first_port
        for caller, ids in self.callers.items():
            caller.set_aside |= {
                at: set_aside[key] for at, key in enumerate(ids) if key in set_aside
            }

    def answer(self, records: Iterable[RequestRecord]) -> None:
        self._known |= {record.id: record for record in records}
        for caller, ids in self.callers.items():
            self._answer(caller, ids)

    def _take(self, submission: Submission) -> bool:
        """Add a caller, or answer it. False if it must wait."""
        requests = submission.requests
        ids = [request.id or self._unnamed.pop() for request in requests]
        try:
            rows = self._new_rows(ids, requests)
            if not rows:
                self._answer(submission, ids)
                return True
            columns = self._as_columns(ids, requests)
            self._reserve_matches(ids, rows, requests, columns)
        except (Conflict, InputError) as error:
            if self._fresh and isinstance(error, Conflict):
                return False  # Its rival may be in this batch, and may yet be refused.
            submission.answer.set_exception(error)
            return True
        self._fresh |= {ids[row]: requests[row] for row in rows}
        times = zip(columns.start_slot.tolist(), columns.duration.tolist(), strict=True)
        self._slots.update(zip(ids, times, strict=True))
        self._columns.append(columns if len(rows) == len(ids) else columns[np.array(rows)])
        self.unavailable |= {ids[row]: cause for row, cause in submission.set_aside.items()}
        self.callers[submission] = ids
        return True

    def _free_ids(self, count: int) -> list[str]:
        """Ids for requests that have none, the first one last."""
        ids: list[str] = []
        number = self._transactions.committed.totals.decided + 1
        while (missing := count - len(ids)) > 0:
            tried = [f"auto-{each}" for each in range(number, number + missing)]
            taken = self._transactions.reader.find(tried)
            ids += [name for name in tried if name not in taken and name not in self._named]
            number += missing
        return ids[::-1]

    def _new_rows(self, ids: list[str], requests: Sequence[Request]) -> list[int]:
        """The requests that are not retries."""
        first: dict[str, int] = {}
        for row, (name, request) in enumerate(zip(ids, requests, strict=True)):
            if record := self._known.get(name):
                earlier = Request.model_validate(record.request)
            elif name in (".", ".."):  # One that an earlier release has stored stays reachable.
                raise InputError(
                    f"request {row + 1}: id: {quoted(name)} cannot stand in a URL; choose another"
                )
            else:
                earlier = requests[first.setdefault(name, row)]
            if name in self._fresh or not _are_equal(earlier, request):
                raise _conflict(
                    ids, row, f"id: {quoted(name)} was already used for a different request"
                )
        return list(first.values())

    def _as_columns(self, ids: list[str], requests: Sequence[Request]) -> Requests:
        if len(set(ids)) < len(ids):  # Unlike in a file, a repeated id is a retry.
            requests = [request.model_copy(update={"id": None}) for request in requests]
        if not self._known.keys().isdisjoint(ids):  # The start of a retry may be past by now.
            requests = [
                each.model_copy(update={"start": None, "start_slot": None})
                if name in self._known
                else each
                for name, each in zip(ids, requests, strict=True)
            ]
        committed = self._transactions.committed
        columns = committed.parse(requests, self.time)
        for row, request in enumerate(requests):
            if not request.chain and len(set(columns.ends(row))) == 1:
                raise InputError(
                    f"request {row + 1}: destination: is the source as well, and without a "
                    "function there is nothing to carry"
                )
            if request.config:
                try:
                    config = check_config(
                        committed.inventory, request.chain, request.destination, request.config
                    )
                except InputError as error:
                    raise InputError(f"request {row + 1}: {error}") from None
                columns.details[row] = columns.details[row]._replace(config=config)
        return replace(columns, id=np.array(ids, object))

    def _reserve_matches(
        self, ids: list[str], rows: list[int], requests: Sequence[Request], columns: Requests
    ) -> None:
        host = self._transactions.committed.inventory.host
        since, until = self._transactions.committed.engine.ledger.intervals(columns)
        for done, row in enumerate(rows):
            request = requests[row]
            ends = host(request.source).name, host(request.destination).name
            slots = since.item(row), until.item(row)
            try:
                self._matches.reserve(ids[row], *ends, request.match, request.chain, slots)
            except Conflict as conflict:
                for earlier in rows[:done]:
                    self._matches.release(ids[earlier])
                raise _conflict(ids, row, str(conflict), conflict.rival) from None

    def _record(self, number: int, decision: Decision, time: int) -> RequestRecord:
        committed = self._transactions.committed
        clock, slot = committed.clock, committed.engine.ledger.slot
        request, match, end = self._fresh[decision["id"]], None, None
        if decision["admitted"]:
            match = describe_match(self._matches.inventory, self._matches[decision["id"]])
            start, duration = self._slots[decision["id"]]
            end = decision.get("start_slot", slot) + duration
            if clock and "start_slot" in decision:
                time = clock.time_at(start)
        shown = cast(ControllerDecision, {**decision, "match": match, "slot": slot, "end": end})
        if clock:
            start_time = format_time(min(time, clock.start_of(end))) if end else None
            end_time = format_time(clock.start_of(end)) if end else None
            shown = {**shown, "start_time": start_time, "end_time": end_time}
        return RequestRecord(
            number,
            "scheduled" if "start_slot" in decision else "active" if end else "refused",
            request.model_dump(exclude_defaults=True),
            shown,
        )

    def _lost_contact(self, health: Health, request: Request) -> str | None:
        """A refusal is final, so none is given for want of a switch or an agent that may return."""
        faults = {**health.disconnected_switches, **health.dead_switches}
        ends = map(self._matches.inventory.host, (request.source, request.destination))
        for switch in (*(end.switch for end in ends), *health.disconnected_switches):
            if switch in faults:
                return faults[switch]
        for (datacenter, function), cause in health.unmanaged_functions.items():
            if function in request.chain:
                return f"{quoted(function)} in {quoted(datacenter)} is unavailable: {cause}"
        return None

    def _answer(self, submission: Submission, ids: list[str]) -> None:
        if ids and not any(name in self._known for name in ids):
            submission.answer.set_exception(DataplaneError(self.unavailable[ids[0]]))
            return
        shown = [self._known.get(name) or self._undecided(name) for name in ids]
        submission.answer.set_result([record.as_decided() for record in shown])

    def _undecided(self, name: str) -> RequestRecord:
        """Stands in a list's answer, and is not stored."""
        detail = f"It was not decided, and can be sent again: {self.unavailable[name]}"
        return self._record(0, refusal(name, detail, "unavailable", None), self.time)


def _report(transactions: TransactionManager, records: Sequence[RequestRecord]) -> None:
    if not records:
        return
    outcomes = Counter(record.decision["reason"] or "admitted" for record in records)
    transactions.metrics.batch_size.observe(len(records))
    for outcome, count in outcomes.items():
        transactions.metrics.decisions.labels(outcome).inc(count)
    slot = records[0].decision["slot"]
    if len(records) > 1:
        tally = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
        log.info("slot %d: %d requests: %s", slot, len(records), tally)
    else:
        log.info("slot %d: request %s: %s", slot, quoted(records[0].id), *outcomes)


def _conflict(ids: list[str], row: int, cause: str, rival: str | None = None) -> Conflict:
    return Conflict(f"request {row + 1}: {cause}" if len(ids) > 1 else cause, rival)


def _are_equal(one: Request, other: Request) -> bool:
    """A chain is the same however it is spelled."""
    if one is other:
        return True
    return one.chain == other.chain and one.model_copy(update={"function": other.function}) == other
