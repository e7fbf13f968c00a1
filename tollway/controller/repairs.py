"""The thread that gives the network's health to the engine, without waiting for a solver."""

import logging
from threading import Event, Thread
from time import monotonic

from tollway.admission.engine import Engine
from tollway.controller.transactions import Operation, OperationResult, TransactionManager
from tollway.topology.health import Health

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.05
_LAST_RETRY_SECONDS = 2.0


class Repairer:
    """Repairs after each report, and tries what the data plane refused again, ever more slowly."""

    def __init__(self, transactions: TransactionManager, stopping: Event) -> None:
        self.thread = Thread(target=self._run, name="repairs", daemon=True)
        self._transactions, self._stopping = transactions, stopping
        self._failed_report: Health | None = None
        self._complaint = ""

    def _run(self) -> None:
        transactions = self._transactions
        pause, retry_at = _FIRST_RETRY_SECONDS, None
        while True:
            transactions.needs_repair.wait(retry_at and max(retry_at - monotonic(), 0))
            transactions.needs_repair.clear()
            if self._stopping.is_set():
                return
            if (is_news := self._has_news()) or (retry_at and retry_at <= monotonic()):
                retry_at = None
                if self._repair(_no_operation if is_news else _repair_again):
                    pause = _FIRST_RETRY_SECONDS
                    continue
            elif not transactions.unsteerable:
                continue
            if retry_at is None:
                retry_at, pause = monotonic() + pause, min(2 * pause, _LAST_RETRY_SECONDS)

    def _has_news(self) -> bool:
        """Whether a report has come that no change has given to the engine yet."""
        report = self._transactions.health
        known = self._transactions.committed.engine.availability.health
        return report != known and report is not self._failed_report

    def _repair(self, operation: Operation) -> bool:
        """Whether the data plane took all of it."""
        transactions, report = self._transactions, self._transactions.health
        transactions.unsteerable = {}
        try:
            result = transactions.run("repair", operation, urgent=True)
        except Exception as error:
            complaint, self._failed_report = str(error) or repr(error), report
        else:
            complaint = next(iter(transactions.unsteerable.values()), "")
            if any(counts := [result.total(kind) for kind in ("reroute", "migrate", "interrupt")]):
                log.warning("repair: %d rerouted, %d functions moved, %d interrupted", *counts)
        if complaint and complaint != self._complaint and not self._stopping.is_set():
            log.warning("a repair failed, and is tried again: %s", complaint)
        self._complaint = complaint
        return not complaint


def _no_operation(working_copy: Engine) -> OperationResult:
    """New faults are repaired before any operation."""
    return OperationResult([])


def _repair_again(working_copy: Engine) -> OperationResult:
    return OperationResult([working_copy.set_health(working_copy.availability.health)])
