"""The controller, apart from HTTP: what callers, the clock and the switches can make it do."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future
from functools import partial
from pathlib import Path
from threading import Event, Thread
from time import monotonic

from tollway.admission.engine import Engine
from tollway.admission.policies.base import Policy
from tollway.admission.requests import Request
from tollway.controller.admissions import Submission
from tollway.controller.dataplane import Dataplane, DataplaneError, DryRun
from tollway.controller.failures import Conflict, Unavailable
from tollway.controller.records import Json, RequestRecord
from tollway.controller.store.writer import StateWriter
from tollway.controller.transactions import Outcome, TransactionManager
from tollway.controller.views import describe_state
from tollway.controller.worker import Worker
from tollway.errors import InputError, quoted, unknown
from tollway.topology.health import Health

log = logging.getLogger(__name__)

_FIRST_RETRY_SECONDS = 0.02
_LAST_RETRY_SECONDS = 1.0
_STOP_SECONDS = 0.3


class Service:
    """Any thread may call it. Each change answers through a future, once it is durable."""

    def __init__(
        self, engine: Engine, state: Path, dataplane: Dataplane, slot_seconds: float = 0
    ) -> None:
        self.scenario, self.slot_seconds = engine.ledger.network.scenario, slot_seconds
        self._writer = StateWriter(state, self.scenario, engine.policy_name)
        self.transactions = TransactionManager(engine, self._writer, dataplane)
        self.worker = Worker(self.transactions)
        self.stopping, self._links_changed = Event(), Event()
        self._clock_is_held_up = False
        self._dead_threads: list[str] = []
        self._link_thread = Thread(target=self._watch_links, name="repairs", daemon=True)
        try:
            self.transactions.open(self._on_health)
        except BaseException:
            self._writer.close()
            raise
        self.worker.thread.start()
        self._link_thread.start()
        if isinstance(dataplane, DryRun):  # Nothing else would report a stored failure as over.
            self._on_health(Health())

    def start_clock(self) -> None:
        """Slots pass only from now on: time without a controller does not count."""
        if self.slot_seconds:
            self._tick_at(monotonic() + self.slot_seconds)

    def submit(self, requests: Sequence[Request]) -> Future[list[Json]]:
        """Decide requests as one batch, perhaps together with those of other callers."""
        submission = Submission(requests)
        self.worker.submit(submission)
        return submission.answer

    def tick(self) -> Future[Json]:
        return self.worker.call(self._tick)

    def end(self, request_id: str) -> Future[RequestRecord]:
        """End a request now. One that is not running stays as it is."""
        return self.worker.call(partial(self._end, request_id))

    def migrate(
        self, request_id: str, datacenter: str, function: str | None, position: int | None
    ) -> Future[RequestRecord]:
        """Move a request: the whole of it, or the function with this name or position."""
        return self.worker.call(partial(self._migrate, request_id, datacenter, function, position))

    def state(self) -> Json:
        return describe_state(self.transactions, self.slot_seconds)

    def problem(self) -> str | None:
        """Why the controller does not work as it should, if so. It tells nothing of requests."""
        if self.stopping.is_set():
            return "the controller is stopping"
        if self._dead_threads:
            return f"the thread {quoted(self._dead_threads[0])} has failed; see the log"
        return "the next slot cannot begin; see the log" if self._clock_is_held_up else None

    def note_dead_thread(self, name: str) -> None:
        self._dead_threads.append(name)

    def begin_shutdown(self) -> None:
        """Begin nothing more."""
        self.stopping.set()
        self._links_changed.set()
        self.worker.stop()
        self.transactions.wake_watchers()

    def close(self) -> None:
        """A change that is still under way is abandoned, as in a crash."""
        self.begin_shutdown()
        deadline = monotonic() + _STOP_SECONDS
        for thread in (self.worker.thread, self._link_thread):
            thread.join(max(deadline - monotonic(), 0))
        self._writer.close()

    def _tick(self) -> Json:
        try:
            (step,) = self.transactions.run(
                "tick", lambda working_copy: Outcome([working_copy.tick()])
            ).steps
        except DataplaneError as error:
            log.warning("the policy's adjustment is left out in this slot: %s", error)
            (step,) = self.transactions.run("tick", _tick_without_adjusting).steps
        counts = len(step.ended), step.total("migrate"), step.total("release"), step.total("create")
        log.log(
            logging.INFO if any(counts) else logging.DEBUG,
            "slot %d begins: %d expired, %d migrated; instances: %d released, %d created",
            step.slot, *counts,
        )  # fmt: skip
        return self.state()

    def _end(self, request_id: str) -> RequestRecord:
        if self.transactions.reader.get(request_id).state in ("active", "interrupted"):
            self.transactions.run(
                "end", lambda working_copy: Outcome([working_copy.end(request_id)])
            )
            log.info("request %s ended early", quoted(request_id))
        return self.transactions.reader.get(request_id)

    def _migrate(
        self, request_id: str, datacenter: str, function: str | None, position: int | None
    ) -> RequestRecord:
        record = self.transactions.reader.get(request_id)
        sites = self.transactions.committed.engine.ledger.network.datacenter_index
        if datacenter not in sites:
            raise InputError(f"datacenter: {unknown('data centre', datacenter, sites)}")
        if record.state not in ("active", "interrupted"):
            raise Conflict(f"request {quoted(request_id)} is not running: it is {record.state}")
        positions, site = (
            _positions_to_move(record, datacenter, function, position),
            sites[datacenter],
        )

        def plan(working_copy: Engine) -> Outcome:
            return Outcome([working_copy.migrate(request_id, site, each) for each in positions])

        self.transactions.run("migrate", plan)
        log.info("request %s moved to %s", quoted(request_id), quoted(datacenter))
        return self.transactions.reader.get(request_id)

    def _tick_at(self, due: float) -> None:
        def tick() -> None:
            try:
                self._tick()
            except Exception as error:
                if not self.stopping.is_set():
                    is_news = not self._clock_is_held_up and not isinstance(error, Unavailable)
                    log.error("the next slot cannot begin yet: %s", error, exc_info=is_news)
                self._clock_is_held_up = True
                self._tick_at(monotonic() + _LAST_RETRY_SECONDS)
            else:
                self._clock_is_held_up = False
                self._tick_at(due + self.slot_seconds)

        self.worker.call_at(due, tick)

    def _on_health(self, health: Health) -> None:
        links = enumerate(self.transactions.inventory.links)
        self.transactions.links_down = frozenset(row for row, name in links if name in health.links)
        self._links_changed.set()

    def _watch_links(self) -> None:
        retry_after, complaint = None, ""
        while not self.stopping.is_set():
            self._links_changed.wait(retry_after)
            self._links_changed.clear()
            try:
                self._follow_links()
                retry_after, complaint = None, ""
            except Exception as error:
                retry_after = min(
                    2 * (retry_after or 0) or _FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS
                )
                if str(error) != complaint:
                    log.warning("rerouting failed, and is tried again: %s", complaint := str(error))

    def _follow_links(self) -> None:
        down = self.transactions.links_down
        if down == self.transactions.committed.engine.ledger.network.down or self.stopping.is_set():
            return
        (step,) = self.transactions.run(
            "links",
            lambda working_copy: Outcome([working_copy.set_links_down(down)]),
            urgent=True,
        ).steps
        names = [" – ".join(map(quoted, self.scenario.links[link].ends)) for link in sorted(down)]
        log.warning(
            "links down: %s; requests: %d rerouted, %d moved, %d interrupted",
            ", ".join(names) or "none", *map(step.total, ("reroute", "migrate", "interrupt")),
        )  # fmt: skip


def _tick_without_adjusting(working_copy: Engine) -> Outcome:
    """Requests must expire on time, also while a switch that a migration needs is disconnected."""
    policy, working_copy.policy = working_copy.policy, Policy(working_copy.settings)
    policy.observe(working_copy.ledger)
    step = working_copy.tick()
    working_copy.policy = policy
    return Outcome([step])


def _positions_to_move(
    record: RequestRecord, datacenter: str, function: str | None, position: int | None
) -> list[int]:
    places = record.as_it_is()["placements"]
    chain = [place["function"] for place in places]
    if function is not None and function not in chain:
        raise InputError(f"function: {quoted(function)} is not one of {quoted(chain)}")
    if position is not None and (position >= len(chain) or function not in (None, chain[position])):
        raise InputError(f"position: counted from 0, the functions are {quoted(chain)}")
    chosen = [
        index
        for index, name in enumerate(chain)
        if position in (None, index) and function in (None, name)
    ]
    # If none is elsewhere, the engine says so.
    return [index for index in chosen if places[index]["datacenter"] != datacenter] or chosen
