"""Deciding the requests of several callers as one batch, without one failing another."""

import logging
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple

import numpy as np

from tollway.admission.engine import Engine
from tollway.admission.requests import Request, Requests
from tollway.controller.failures import Conflict, Unavailable
from tollway.controller.records import Json, RequestRecord
from tollway.controller.transactions import Outcome, TransactionManager
from tollway.errors import InputError, quoted
from tollway.topology.addressing import mirror_ip

log = logging.getLogger(__name__)


@dataclass(eq=False)
class Submission:
    """What one caller posted. All of it is decided, or none."""

    requests: Sequence[Request]
    answer: Future[list[Json]] = field(default_factory=Future)


class _Accepted(NamedTuple):
    submission: Submission
    ids: list[str]


def decide(transactions: TransactionManager, submissions: Sequence[Submission]) -> None:
    """Answer every submission, with as few batches as their clashes and faults allow."""
    while submissions:
        batch = _Batch(transactions, submissions)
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


class _Batch:
    def __init__(self, transactions: TransactionManager, candidates: Sequence[Submission]) -> None:
        self._transactions = transactions
        self._network = transactions.committed.engine.ledger.network
        self._fresh: dict[str, Request] = {}
        self._columns: list[Requests] = []
        self._named = {each.id for caller in candidates for each in caller.requests if each.id}
        self._known = transactions.reader.find(self._named)
        unnamed = sum(not each.id for caller in candidates for each in caller.requests)
        self._unnamed = self._free_ids(unnamed)
        self.accepted: list[_Accepted] = []

    def take(self, submission: Submission) -> bool:
        """Add a caller, or answer it. False if it must wait for this batch's outcome."""
        ids = [request.id or self._unnamed.pop() for request in submission.requests]
        try:
            rows = self._new_rows(ids, submission.requests)
            if not rows:
                self._answer(submission, ids)
                return True
            columns = self._as_columns(ids, submission.requests)[np.array(rows)]
            self._reserve_matches(ids, rows, columns)
        except (Conflict, InputError) as error:
            if self._fresh and isinstance(error, Conflict):
                return False  # Its rival may be in this batch, and may yet be refused.
            submission.answer.set_exception(error)
            return True
        self._fresh |= {ids[row]: submission.requests[row] for row in rows}
        self._columns.append(columns)
        self.accepted.append(_Accepted(submission, ids))
        return True

    def decide(self) -> None:
        if not self._fresh:
            return
        try:
            records = self._transactions.run(
                "admit", partial(self._plan, reduce(add, self._columns))
            ).decided
        except Exception:
            for name in self._fresh:
                self._transactions.matches.release(name)
            raise
        for record in records:
            self._known[record.id] = record
            if record.state == "refused":
                self._transactions.matches.release(record.id)
        self._report(records)
        for submission, ids in self.accepted:
            self._answer(submission, ids)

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
        columns = Requests.from_records(self._network.scenario, requests)
        return replace(columns, id=np.array(ids, object))

    def _reserve_matches(self, ids: list[str], rows: list[int], columns: Requests) -> None:
        def host(switch: int) -> str:
            return self._transactions.inventory.host(self._network.switch_names[switch]).name

        matches, ends = self._transactions.matches, (columns.source, columns.destination)
        wanted = zip(rows, *(each.tolist() for each in (*ends, columns.match)), strict=True)
        for done, (row, source, destination, match) in enumerate(wanted):
            try:
                matches.reserve(ids[row], host(source), host(destination), match)
            except Conflict as conflict:
                for earlier in rows[:done]:
                    matches.release(ids[earlier])
                raise _conflict(ids, row, str(conflict)) from None

    def _plan(self, columns: Requests, working_copy: Engine) -> Outcome:
        decisions, step = working_copy.admit(columns)
        records, number = [], self._transactions.committed.totals.decided
        for decision, request in zip(decisions, self._fresh.values(), strict=True):
            admitted, number = decision["admitted"], number + 1
            decision["match"] = self._describe_match(decision["id"]) if admitted else None
            decision["slot"] = step.slot
            decision["end"] = step.slot + request.duration if admitted else None
            posted = request.model_dump(exclude_defaults=True)
            records.append(
                RequestRecord(number, "active" if admitted else "refused", posted, decision)
            )
        return Outcome([step], records)

    def _describe_match(self, name: str) -> Json:
        source, destination, match, _ = self._transactions.matches[name]
        hosts = self._transactions.inventory.hosts
        source_ip, destination_ip = hosts[source].ip, hosts[destination].ip
        if source == destination and (number := hosts[source].number):
            destination_ip = mirror_ip(number - 1)
        return {
            "protocol": match.protocol,
            "source_ip": source_ip,
            "destination_ip": destination_ip,
            "source_port": match.source_port,
            "destination_port": match.destination_port,
        }

    def _answer(self, submission: Submission, ids: list[str]) -> None:
        submission.answer.set_result([self._known[name].as_decided() for name in ids])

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
