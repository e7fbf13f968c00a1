"""Deciding the requests of several callers as one batch, without one failing another."""

import logging
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from tollway.admission.engine import Engine
from tollway.admission.requests import Request, Requests
from tollway.controller.failures import Conflict, Unavailable
from tollway.controller.records import Json, RequestRecord
from tollway.controller.transactions import Change, TransactionManager
from tollway.errors import quoted
from tollway.topology.addressing import request_ips
from tollway.topology.scenario import Scenario

log = logging.getLogger(__name__)

_addresses = lru_cache(maxsize=2**16)(request_ips)


@dataclass(eq=False)
class Submission:
    """What one caller posted. All of it is decided, or none."""

    requests: Sequence[Request]
    answer: Future[list[Json]] = field(default_factory=Future)


def require_known_names(scenario: Scenario, requests: Sequence[Request]) -> None:
    """Raise `InputError` for a switch or function that does not exist. An id may repeat."""
    named = [request.id for request in requests if request.id]
    if len(set(named)) < len(named):
        requests = [request.model_copy(update={"id": None}) for request in requests]
    Requests.from_records(scenario, requests)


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
        self._named = {each.id for caller in candidates for each in caller.requests if each.id}
        self._known = transactions.reader.find(self._named)
        unnamed = sum(not each.id for caller in candidates for each in caller.requests)
        self._unnamed = self._free_ids(unnamed)
        self.accepted: list[_Accepted] = []

    def take(self, submission: Submission) -> bool:
        """Add a caller, or answer it. False if it must wait for this batch's outcome."""
        ids = [request.id or self._unnamed.pop() for request in submission.requests]
        fresh: dict[str, Request] = {}
        try:
            for name, request in zip(ids, submission.requests, strict=True):
                self._consider(name, request, fresh)
        except Conflict as conflict:
            for claimed in fresh:
                self._transactions.matches.release(claimed)
            if self._fresh:  # Its rival may be in this batch, and may yet be refused.
                return False
            place = f"request {ids.index(name) + 1}: " if len(ids) > 1 else ""
            submission.answer.set_exception(Conflict(f"{place}{conflict}"))
            return True
        if fresh:
            self._fresh |= fresh
            self.accepted.append(_Accepted(submission, ids))
        else:
            self._answer(submission, ids)
        return True

    def decide(self) -> None:
        if not self._fresh:
            return
        try:
            entries = self._transactions.change(
                "admit", partial(self._plan, self._columns())
            ).decided
        except Exception:
            for name in self._fresh:
                self._transactions.matches.release(name)
            raise
        for entry in entries:
            self._known[entry.id] = entry
            if entry.state == "refused":
                self._transactions.matches.release(entry.id)
        self._report(entries)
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

    def _consider(self, name: str, request: Request, fresh: dict[str, Request]) -> None:
        entry = self._known.get(name)
        earlier = Request.model_validate(entry.request) if entry else fresh.get(name)
        if name in self._fresh or (earlier and _gist(earlier) != _gist(request)):
            raise Conflict(f"id: {quoted(name)} was already used for a different request")
        if not earlier:
            index = self._network.switch_index
            ends = index[request.source], index[request.destination]
            self._transactions.matches.claim(name, *ends, request.match)
            fresh[name] = request

    def _columns(self) -> Requests:
        columns = Requests.from_records(self._network.scenario, self._fresh.values())
        return replace(columns, id=np.array(list(self._fresh), object))

    def _plan(self, columns: Requests, working_copy: Engine) -> Change:
        decisions, step = working_copy.admit(columns)
        entries, number = [], self._transactions.committed.totals.decided
        for decision, request in zip(decisions, self._fresh.values(), strict=True):
            admitted, number = decision["admitted"], number + 1
            decision["match"] = self._describe_match(decision["id"]) if admitted else None
            decision["slot"] = step.slot
            decision["end"] = step.slot + request.duration if admitted else None
            posted = request.model_dump(exclude_defaults=True)
            entries.append(
                RequestRecord(number, "active" if admitted else "refused", posted, decision)
            )
        return Change([step], entries)

    def _describe_match(self, name: str) -> Json:
        source, destination, match, _ = self._transactions.matches[name]
        source_ip, destination_ip = _addresses(source, destination)
        return {
            "protocol": match.protocol,
            "source_ip": source_ip,
            "destination_ip": destination_ip,
            "source_port": match.source_port,
            "destination_port": match.destination_port,
        }

    def _answer(self, submission: Submission, ids: list[str]) -> None:
        submission.answer.set_result([self._known[name].as_decided() for name in ids])

    def _report(self, entries: Sequence[RequestRecord]) -> None:
        outcomes = Counter(entry.decision["reason"] or "admitted" for entry in entries)
        self._transactions.metrics.batch_size.observe(len(entries))
        for outcome, count in outcomes.items():
            self._transactions.metrics.decisions.labels(outcome).inc(count)
        slot = entries[0].decision["slot"]
        if len(entries) > 1:
            tally = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.most_common())
            log.info("slot %d: %d requests: %s", slot, len(entries), tally)
        else:
            log.info("slot %d: request %s: %s", slot, quoted(entries[0].id), *outcomes)


def _gist(request: Request) -> Request:
    """A chain is the same however it is spelled."""
    return request.model_copy(update={"function": request.chain})
