"""The thread that gives the network's health to the engine, without waiting for a solver."""

import logging
from threading import Event, Thread
from time import monotonic

from tollway.admission.engine import Engine
from tollway.controller.transactions import TransactionManager
from tollway.controller.updates import Outcome

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.05
_LAST_RETRY_SECONDS = 2.0


class Repairer:
    """Repairs after each report, and tries what the data plane refused again, ever more slowly."""

    def __init__(self, transactions: TransactionManager, stopping: Event) -> None:
        self.thread = Thread(target=self._run, name="repairs", daemon=True)
        self._transactions, self._stopping = transactions, stopping
        self._handled = transactions.committed.engine.availability.health
        self._complaint = ""

    def _run(self) -> None:
        transactions = self._transactions
        pause, retry_at = _FIRST_RETRY_SECONDS, None
        while True:
            transactions.needs_repair.wait(retry_at and max(retry_at - monotonic(), 0))
            transactions.needs_repair.clear()
            if self._stopping.is_set():
                return
            if transactions.health != self._handled or (retry_at and retry_at <= monotonic()):
                retry_at = None
                if self._repair():
                    pause = _FIRST_RETRY_SECONDS
                    continue
            elif not transactions.unsteerable:
                continue
            if retry_at is None:
                retry_at, pause = monotonic() + pause, min(2 * pause, _LAST_RETRY_SECONDS)

    def _repair(self) -> bool:
        """Whether the data plane took all of it."""
        transactions, health = self._transactions, self._transactions.health
        self._handled, transactions.unsteerable = health, {}
        try:
            outcome = transactions.run("repair", _repair_again, urgent=True)
        except Exception as error:
            complaint = str(error)
        else:
            complaint = next(iter(transactions.unsteerable.values()), "")
            if any(counts := [outcome.total(kind) for kind in ("reroute", "migrate", "interrupt")]):
                log.warning("repair: %d rerouted, %d functions moved, %d interrupted", *counts)
        if complaint and complaint != self._complaint and not self._stopping.is_set():
            log.warning("a repair failed, and is tried again: %s", complaint)
        self._complaint = complaint
        return not complaint


def _repair_again(working_copy: Engine) -> Outcome:
    """New faults are repaired before any operation. This is for what was set aside earlier."""
    availability = working_copy.availability
    is_waiting = working_copy.ledger.running.interrupted.any() or availability.drained_names
    return Outcome([working_copy.set_health(availability.health)] if is_waiting else [])
