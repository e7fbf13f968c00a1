"""When slots begin: after a length of running time, or under `billing` by the clock."""

import logging
from collections.abc import Callable
from functools import partial
from threading import Event
from time import monotonic

from tollway.controller import operations
from tollway.controller.failures import Unavailable
from tollway.controller.store.state_file import StateFile
from tollway.controller.transactions import TransactionManager

log = logging.getLogger(__name__)

_DEFAULT_SLOT_SECONDS = 60.0
_RETRY_SECONDS = 1.0
"""Also how soon a jump of the clock is noticed."""


class Timekeeper:
    """It works on the thread that admits requests, through `call_at`."""

    def __init__(
        self,
        transactions: TransactionManager,
        call_at: Callable[[float, Callable[[], None]], None],
        stopping: Event,
    ) -> None:
        self.is_held_up = False
        self._transactions, self._call_at, self._stopping = transactions, call_at, stopping
        self._own_seconds = 0.0

    @property
    def slot_seconds(self) -> float:
        billing = self._transactions.committed.engine.scenario.billing
        return billing.slot_seconds if billing else self._own_seconds

    def settle_slot_length(self, file: StateFile, given: float | None) -> None:
        """Durations are sold in slots, so their length changes only when somebody says so."""
        stored, committed = file.slot_seconds, self._transactions.committed
        seconds = next(each for each in (given, stored, _DEFAULT_SLOT_SECONDS) if each is not None)
        self._own_seconds = seconds
        if committed.clock:
            if given not in (None, self.slot_seconds):
                message = "--slot-seconds has no effect, since `billing` makes a slot last %g s"
                log.warning(message, self.slot_seconds)
        elif seconds != stored:
            file.writer.write_slot_seconds(seconds)
            if running := len(committed.engine.ledger.running):
                log.warning(
                    "a slot now lasts %g s, also for the %d running requests; before, %s",
                    seconds, running, "it was not stored" if stored is None else f"{stored:g} s",
                )  # fmt: skip

    def start(self) -> None:
        """Without `billing`, slots pass only from now on: downtime does not count."""
        if self._transactions.committed.clock:
            self._wake_at_next_slot()
        elif self._own_seconds:
            self._tick_at(monotonic() + self._own_seconds)

    def catch_up(self, adjust: bool = True) -> None:
        """Under `billing`, go to the clock's slot in one step, however far that is. Then start
        the bookings whose time has come within that slot."""
        committed = self._transactions.committed
        if clock := committed.clock:
            slots = clock.slot_at(self._transactions.now()) - committed.engine.ledger.slot
            if slots > 0 and self._tick(slots, adjust) and slots > 1:
                log.info("caught up with the clock, by %s slots", f"{slots:,}")
            ledger = self._transactions.committed.engine.ledger
            if ledger.next_start <= self._transactions.position() < ledger.slot + 1:
                self._attempt("a booking cannot start yet", operations.start_due)

    def _wake_at_next_slot(self) -> None:
        """The worker calls `catch_up` before each job, so it only has to be woken."""
        committed = self._transactions.committed
        if clock := committed.clock:
            ledger = committed.engine.ledger
            due = clock.time_at(min(ledger.slot + 1, ledger.next_start))
            left = (due - self._transactions.now()) / 1000
            pause = _RETRY_SECONDS if self.is_held_up else min(left, _RETRY_SECONDS)
            self._call_at(monotonic() + pause, self._wake_at_next_slot)

    def _tick_at(self, due: float) -> None:
        def tick() -> None:
            if not self._transactions.committed.clock:  # An edit may have brought `billing`.
                has_begun = self._tick(1, adjust=True)
                self._tick_at(
                    due + self._own_seconds if has_begun else monotonic() + _RETRY_SECONDS
                )

        self._call_at(due, tick)

    def _tick(self, slots: int, adjust: bool) -> bool:
        tick = partial(operations.tick, slots=slots, adjust=adjust)
        return self._attempt("the next slot cannot begin yet", tick)

    def _attempt(self, otherwise: str, operation: Callable[[TransactionManager], None]) -> bool:
        try:
            operation(self._transactions)
        except Exception as error:
            if not self._stopping.is_set():
                is_news = not self.is_held_up and not isinstance(error, Unavailable)
                log.error("%s: %s", otherwise, error, exc_info=is_news)
            self.is_held_up = True
        else:
            self.is_held_up = False
        return not self.is_held_up
