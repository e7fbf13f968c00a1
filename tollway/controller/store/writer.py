"""Writing each change in one durable transaction."""

import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from threading import Lock
from zlib import crc32

import numpy as np

from tollway.admission.billing import Usage
from tollway.admission.booking import Booking
from tollway.admission.engine import Snapshot
from tollway.admission.events import Event
from tollway.controller.dataplane import Count, Intent, LabelAllocations
from tollway.controller.failures import Unavailable
from tollway.controller.invoices import Charge
from tollway.controller.records import LIVE_STATES, RequestRecord, ScenarioOrigin, Totals
from tollway.controller.store import encoding
from tollway.controller.store.database import Connection, WritingConnection
from tollway.controller.store.encoding import booking_row, checksum, to_json, usage_figures
from tollway.controller.store.recovery import MEMORY
from tollway.errors import AnswerError, quoted
from tollway.topology.clock import SlotClock

_ROWS_AT_ONCE = 128


@dataclass(frozen=True)
class Update:
    """The state after a change, and what the change did."""

    policy: str
    origin: ScenarioOrigin
    snapshot: Snapshot
    totals: Totals
    next_port: int
    live: int
    """How many requests run or are scheduled afterwards."""
    time: str | None = None
    events: Sequence[Event] = ()
    decided: Sequence[RequestRecord] = ()
    revised: Sequence[RequestRecord] = ()
    bookings: Mapping[str, Booking] = field(default_factory=dict)
    """Of those in `decided` and `revised` that run, as `intents` are."""
    intents: Mapping[str, Intent] = field(default_factory=dict)
    ended: Mapping[str, Usage] = field(default_factory=dict)
    closed_slot: tuple[int, float] | None = None
    """The slot that a tick leaves behind, and the profit at its end."""
    clock: SlotClock | None = None
    billed_until: int = 0
    """Under `billing`, the time of this change."""
    charges: Mapping[str, Charge | None] = field(default_factory=dict)
    """By request, what takes the place of its charge from then on."""
    start_times: Mapping[str, str] = field(default_factory=dict)
    """Of the bookings that are no longer scheduled: when their usage records begin."""
    end_times: Mapping[str, str] = field(default_factory=dict)
    """Of those in `ended` whose time was over before `time`."""


class StateWriter:
    """`written` is the snapshot that the file holds. Only what differs from it is written."""

    def __init__(self, connection: WritingConnection, written: Snapshot | None) -> None:
        self._connection, self._written = connection, written
        self._has_written = False
        self._writing = Lock()

    def write(self, update: Update, allocations: LabelAllocations) -> None:
        """On return the update is on the disk. If this raises, none of it is.

        Only `OutcomeUnknown` leaves that open.
        """
        with self.transaction():
            self.write_rows(update, allocations)
        self._written, self._has_written = update.snapshot, True

    def write_counts(self, counts: Mapping[str, Count]) -> None:
        rows = [
            (name, to_json(totals), None if meters is None else to_json(meters))
            for name, (totals, meters) in counts.items()
        ]
        with self.transaction():
            self._with_values("REPLACE INTO counts", rows)

    def write_slot_seconds(self, seconds: float) -> None:
        with self.transaction():
            self._write_fact("slot_seconds", seconds)

    def write_token(self, digest: str, holder: Mapping[str, object] | None) -> None:
        """None revokes it."""
        with self.transaction() as connection:
            if holder is None:
                connection.execute("DELETE FROM tokens WHERE digest = ?", [digest])
            else:
                connection.execute("INSERT INTO tokens VALUES (?, ?)", [digest, to_json(holder)])

    def close(self) -> None:
        with self._writing:
            self._connection.close()

    @contextmanager
    def transaction(self) -> Iterator[Connection]:
        try:
            with self._writing, self._connection:
                self._connection.execute("BEGIN IMMEDIATE")
                yield self._connection
        except sqlite3.Error as error:
            raise Unavailable(f"the state file cannot be written: {error}") from error

    def write_rows(self, update: Update, allocations: LabelAllocations) -> None:
        """`write`, inside a `transaction` that the caller has begun."""
        self._write_progress(update)
        self._write_instances(update.snapshot)
        self._write_memory(update.snapshot)
        self._write_requests(update)
        self._write_ends(update)
        self._write_bookings(update, allocations)
        self._write_charges(update)

    def _write_progress(self, update: Update) -> None:
        snapshot, execute = update.snapshot, self._connection.execute
        self._write_fact(
            "progress",
            {
                "policy": update.policy,
                "origin": update.origin._asdict(),
                "slot": snapshot.slot,
                "elapsed": snapshot.elapsed,
                "clock": update.clock and update.clock._asdict(),
                "billed_until": update.billed_until,
                "profit": snapshot.profit,
                "earned": snapshot.earned,
                "accounts": snapshot.accounts._asdict(),
                "adjustments": snapshot.adjustments,
                "health": encoding.encode_health(snapshot.health),
                "drained": sorted(snapshot.drained),
                "next_port": update.next_port,
                "live": update.live,
                "idle_crc": encoding.idle_checksum(snapshot.idle),
                "totals": update.totals._asdict(),
            },
        )
        if update.events:
            lines = "\n".join(map(to_json, update.events))
            execute("INSERT INTO events VALUES (?, ?)", [update.totals.events, lines])
        if update.closed_slot:
            execute("INSERT INTO profits VALUES (?, ?)", update.closed_slot)

    def _write_fact(self, name: str, value: object) -> None:
        text = to_json(value)
        self._with_values("REPLACE INTO facts", [(name, text, checksum(text))])

    def _write_instances(self, snapshot: Snapshot) -> None:
        """And the scenario, whose names they go by."""
        scenario, idle = snapshot.scenario, snapshot.idle
        assert scenario
        if self._written and self._written.scenario is scenario:
            changed = idle != self._written.idle
        else:
            self._write_fact(
                "scenario", scenario.model_dump(exclude_none=True, exclude={"demands"})
            )
            self._connection.execute("DELETE FROM idle")
            changed = idle != 0
        rows = [
            (
                scenario.datacenters[column].name,
                scenario.functions[row].name,
                idle.item(row, column),
            )
            for row, column in np.argwhere(changed).tolist()
        ]
        self._with_values("REPLACE INTO idle", rows)

    def _write_memory(self, snapshot: Snapshot) -> None:
        written = self._written.memory if self._written else {}
        if not self._has_written or written.keys() - snapshot.memory.keys():
            # The file may also hold another policy's arrays, which were not read.
            kept = ["", *(MEMORY + name for name in written.keys() & snapshot.memory.keys())]
            query = f"DELETE FROM arrays WHERE name NOT IN ({','.join('?' * len(kept))})"
            self._connection.execute(query, kept)
        for name, array in snapshot.memory.items():
            if array is not written.get(name):
                try:
                    npy = encoding.encode_array(array)
                except ValueError as error:
                    raise AnswerError(f"the policy's {quoted(name)} is not numbers") from error
                self._with_values("REPLACE INTO arrays", [(MEMORY + name, npy, crc32(npy))])

    def _write_requests(self, update: Update) -> None:
        # Expiry then needs no write here: a request is live while it has a row in `flows`.
        self._with_values(
            "INSERT INTO requests "
            "(number, id, last_state, words, request, decision, time, customer)",
            [
                (
                    record.number, record.id,
                    "expired" if record.state in LIVE_STATES else record.state,
                    record.words(), to_json(record.request), to_json(record.decision),
                    update.time, record.request.get("customer"),
                )
                for record in update.decided
            ],
        )  # fmt: skip
        self._each(
            "UPDATE requests SET words = ?, changes = ? WHERE number = ?",
            [(each.words(), to_json(each.changes), each.number) for each in update.revised],
        )
        self._each(
            "UPDATE requests SET time = ? WHERE id = ?",
            [(time, name) for name, time in update.start_times.items()],
        )

    def _write_ends(self, update: Update) -> None:
        if not update.ended:
            return
        self._each(
            "UPDATE requests SET last_state = 'ended' WHERE id = ?",
            [(event["request"],) for event in update.events if event["event"] == "end"],
        )
        figures = {name: usage_figures(usage) for name, usage in update.ended.items()}
        self._with_values(
            "INSERT INTO usage SELECT number, column2, column3 FROM (",
            [
                (name, update.end_times.get(name, update.time), to_json(each))
                for name, each in figures.items()
            ],
            ") AS ended JOIN flows ON id = column1",
        )
        self._with_values("DELETE FROM flows WHERE id IN (", [(name,) for name in figures], ")")

    def _write_bookings(self, update: Update, allocations: LabelAllocations) -> None:
        self._with_values(
            "REPLACE INTO flows",
            [
                booking_row(record.number, booking, update.intents[booking.id])
                for record in (*update.decided, *update.revised)
                if (booking := update.bookings.get(record.id))
            ],
        )
        gone = {*update.ended, *(name for name, held in allocations.items() if held is None)}
        self._with_values("DELETE FROM allocations WHERE id IN (", [(name,) for name in gone], ")")
        self._with_values(
            "REPLACE INTO allocations", [row for row in allocations.items() if row[0] not in gone]
        )

    def _write_charges(self, update: Update) -> None:
        now, new = update.billed_until, {record.id for record in update.decided}
        self._each(
            "UPDATE charges SET end_time = ? WHERE request = ? AND end_time > ?",
            [(now, name, now) for name in update.charges if name not in new],
        )
        self._with_values("INSERT INTO charges", [each for each in update.charges.values() if each])

    def _each(self, statement: str, rows: Sequence[tuple[object, ...]]) -> None:
        if rows:
            self._connection.executemany(statement, rows)

    def _with_values(
        self, before: str, rows: Sequence[tuple[object, ...]], after: str = ""
    ) -> None:
        """Many rows a statement: after each statement this thread must win back the GIL."""
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = rows[start : start + _ROWS_AT_ONCE]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            cells = [cell for row in some for cell in row]
            self._connection.execute(f"{before} VALUES {marks} {after}", cells)
