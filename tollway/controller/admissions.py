"""Deciding the requests of several callers as one batch, without one failing another."""

import logging
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from tollway.admission.decisions import Decision
from tollway.admission.engine import Engine
from tollway.admission.requests import Request, Requests
from tollway.controller.dataplane import DataplaneError
from tollway.controller.failures import Conflict, Unavailable
from tollway.controller.function_config import check_config
from tollway.controller.matches import describe_match
from tollway.controller.records import Json, RequestRecord, State
from tollway.controller.transactions import TransactionManager
from tollway.controller.updates import OperationResult
from tollway.errors import InputError, quoted
from tollway.topology.health import Health

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Submission:
    """What one caller posted. One invalid or clashing request fails all of it."""

    requests: Sequence[Request]
    answer: Future[list[Json]] = field(default_factory=Future)


class _Accepted(NamedTuple):
    submission: Submission
    ids: list[str]


def decide(transactions: TransactionManager, submissions: Sequence[Submission]) -> None:
    """Answer every submission, with as few batches as their clashes and faults allow."""
    while submissions:
        batch = _SharedBatch(transactions, submissions)
        submissions = [each for each in submissions if not batch.take(each)]
        try:
            batch.decide()
        except Exception as error:
            callers = [each.submission for each in batch.accepted]
            if len(callers) == 1 or isinstance(error, Unavailable):
                for caller in callers:
                    caller.answer.set_exception(error)
            else:
                decide(transactions, callers[: len(callers) // 2])
                decide(transactions, callers[len(callers) // 2 :])


def quote(transactions: TransactionManager, requests: Sequence[Request]) -> list[Json]:
    """The decisions that `requests` would get now, as one batch. Nothing changes."""
    submission, next_port = Submission(requests), transactions.matches.next_port
    batch = _SharedBatch(transactions, [submission])
    try:
        batch.take(submission)
        batch.quote()
    finally:
        transactions.matches.next_port = next_port
    return [
        {key: value for key, value in shown.items() if key != "state"} | {"id": request.id}
        for request, shown in zip(requests, submission.answer.result(), strict=True)
    ]


class _SharedBatch:
    def __init__(self, transactions: TransactionManager, candidates: Sequence[Submission]) -> None:
        self._transactions, self._matches = transactions, transactions.matches
        self._fresh: dict[str, Request] = {}
        """The requests to decide. Each holds its match meanwhile."""
        self._columns: list[Requests] = []
        self._unavailable: dict[str, str] = {}
        """Why some of them cannot be decided now."""
        self._named = {each.id for caller in candidates for each in caller.requests if each.id}
        self._known = transactions.reader.find(self._named)
        unnamed = sum(not each.id for caller in candidates for each in caller.requests)
        self._unnamed = self._free_ids(unnamed)
        self.accepted: list[_Accepted] = []

    def take(self, submission: Submission) -> bool:
        """Add a caller, or answer it. False if it must wait for this batch's outcome."""
        requests = submission.requests
        ids = [request.id or self._unnamed.pop() for request in requests]
        try:
            rows = self._new_rows(ids, requests)
            if not rows:
                self._answer(submission, ids)
                return True
            columns = self._as_columns(ids, requests)
            self._reserve_matches(ids, rows, requests)
        except (Conflict, InputError) as error:
            if self._fresh and isinstance(error, Conflict):
                return False  # Its rival may be in this batch, and may yet be refused.
            submission.answer.set_exception(error)
            return True
        self._fresh |= {ids[row]: requests[row] for row in rows}
        self._columns.append(columns if len(rows) == len(ids) else columns[np.array(rows)])
        self.accepted.append(_Accepted(submission, ids))
        return True

    def decide(self) -> None:
        records: Sequence[RequestRecord] = ()
        try:
            records = self._admit_what_can_be_steered()
        finally:
            admitted = {record.id for record in records if record.state == "active"}
            for name in self._fresh.keys() - admitted:
                self._matches.release(name)
        if records:
            self._report(records)
        self._answer_all(records)

    def quote(self) -> None:
        if not self._fresh:
            return
        try:
            engine = self._transactions.plan(lambda working_copy: OperationResult([]))[0]
            records = self._records(engine, engine.quote(self._columns[0]))
        finally:
            for name in self._fresh:
                self._matches.release(name)
        self._answer_all(records)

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
        committed = self._transactions.committed
        columns = committed.parser.parse(requests)
        for row, request in enumerate(requests):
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
        self, ids: list[str], rows: list[int], requests: Sequence[Request]
    ) -> None:
        host = self._transactions.committed.inventory.host
        for done, row in enumerate(rows):
            request = requests[row]
            ends = host(request.source).name, host(request.destination).name
            try:
                self._matches.reserve(ids[row], *ends, request.match)
            except Conflict as conflict:
                for earlier in rows[:done]:
                    self._matches.release(ids[earlier])
                raise _conflict(ids, row, str(conflict)) from None

    def _admit_what_can_be_steered(self) -> Sequence[RequestRecord]:
        while waiting := self._fresh.keys() - self._unavailable.keys():
            try:
                return self._transactions.run("admit", self._plan).decided
            except DataplaneError as error:
                if not error.requests & waiting:
                    raise
                self._unavailable |= dict.fromkeys(error.requests & waiting, str(error))
        return ()

    def _plan(self, working_copy: Engine) -> OperationResult:
        columns = reduce(add, self._columns)
        if self._unavailable:
            columns = columns[np.array([name not in self._unavailable for name in self._fresh])]
        decisions, step = working_copy.admit(columns)
        records = self._records(working_copy, decisions)
        if not records:  # The policy should not learn from what will be sent again.
            raise DataplaneError(self._unavailable[columns.id[0]])
        return OperationResult([step], records)

    def _records(self, engine: Engine, decisions: Iterable[Decision]) -> list[RequestRecord]:
        records: list[RequestRecord] = []
        slot, first = engine.ledger.slot, self._transactions.committed.totals.decided + 1
        for decision in decisions:
            name, admitted = decision["id"], decision["admitted"]
            request = self._fresh[name]
            if decision["reason"] == "unreachable" and (
                cause := self._lost_contact(engine.availability.health, request)
            ):
                self._unavailable[name] = cause
                continue
            match = self._matches[name]
            decision["match"] = describe_match(self._matches.inventory, match) if admitted else None
            decision["slot"] = slot
            decision["end"] = slot + request.duration if admitted else None
            posted = request.model_dump(exclude_defaults=True)
            state: State = "active" if admitted else "refused"
            records.append(RequestRecord(first + len(records), state, posted, decision))
        return records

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

    def _answer_all(self, records: Sequence[RequestRecord]) -> None:
        self._known |= {record.id: record for record in records}
        for submission, ids in self.accepted:
            self._answer(submission, ids)

    def _answer(self, submission: Submission, ids: list[str]) -> None:
        if ids and not any(name in self._known for name in ids):
            submission.answer.set_exception(DataplaneError(self._unavailable[ids[0]]))
            return
        shown = [self._known.get(name) or self._undecided(name) for name in ids]
        submission.answer.set_result([record.as_decided() for record in shown])

    def _undecided(self, name: str) -> RequestRecord:
        """Stands in a list's answer, and is not stored."""
        decision = {
            "id": name,
            "admitted": False,
            "profit": 0.0,
            "revenue": 0.0,
            "reason": "unavailable",
            "placements": [],
            "path": [],
            "detail": f"It was not decided, and can be sent again: {self._unavailable[name]}",
            "acceptable_payment": None,
            "match": None,
            "slot": self._transactions.committed.engine.ledger.slot,
            "end": None,
        }
        posted = self._fresh[name].model_dump(exclude_defaults=True)
        return RequestRecord(0, "refused", posted, decision)

    def _report(self, records: Sequence[RequestRecord]) -> None:
        outcomes = Counter(record.decision["reason"] or "admitted" for record in records)
        self._transactions.metrics.batch_size.observe(len(records))
        for outcome, count in outcomes.items():
            self._transactions.metrics.decisions.labels(outcome).inc(count)
        slot = records[0].decision["slot"]
        if len(records) > 1:
            tally = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
            log.info("slot %d: %d requests: %s", slot, len(records), tally)
        else:
            log.info("slot %d: request %s: %s", slot, quoted(records[0].id), *outcomes)


def _conflict(ids: list[str], row: int, cause: str) -> Conflict:
    return Conflict(f"request {row + 1}: {cause}" if len(ids) > 1 else cause)


def _are_equal(one: Request, other: Request) -> bool:
    """A chain is the same however it is spelled."""
    if one is other:
        return True
    return one.chain == other.chain and one.model_copy(update={"function": other.function}) == other
