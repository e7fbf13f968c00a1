"""Writing each change in one durable transaction."""

import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Any
from zlib import crc32

from numpy.typing import NDArray

from tollway.admission.engine import Snapshot
from tollway.admission.events import Event
from tollway.admission.flow import Flow
from tollway.controller.dataplane import LabelAllocations
from tollway.controller.failures import Unavailable
from tollway.controller.matches import MatchReservation
from tollway.controller.records import RequestRecord, Totals
from tollway.controller.store import database, encoding
from tollway.controller.store.encoding import checksum, flow_row, to_json
from tollway.controller.store.reader import StateReader
from tollway.controller.store.recovery import MEMORY, Stored, read_stored
from tollway.errors import AnswerError, quoted
from tollway.topology.scenario import Scenario


@dataclass(frozen=True)
class Update:
    snapshot: Snapshot
    totals: Totals
    events: Sequence[Event]
    decided: Sequence[RequestRecord]
    moved: Sequence[RequestRecord]
    flows: Mapping[str, Flow]
    """Of those that were admitted or moved."""
    claims: Mapping[str, MatchReservation]
    live: int
    """How many requests run afterwards."""
    ended: Sequence[str]
    closed_slot: tuple[int, float] | None
    """The slot that a tick leaves behind, and the profit at its end."""


class StateWriter:
    """Holds the file's lock from construction until `close`."""

    def __init__(self, path: Path, scenario: Scenario, policy: str) -> None:
        self._policy = policy
        self._written: dict[str, NDArray[Any] | None] = {}
        self._writing = Lock()
        with ExitStack() as stack:
            stack.enter_context(closing(database.lock(path)))
            ends = scenario.ends()
            hosts = [ends.get(switch.name, "") for switch in scenario.switches]
            is_old = database.holds_state(path, scenario)
            self._stored = read_stored(path, policy, hosts) if is_old else None
            if self._stored:
                self._written = _arrays(self._stored.snapshot) | dict.fromkeys(self._stored.stale)
            writer = database.open_writer(path, None if is_old else scenario)
            self._writer = stack.enter_context(closing(writer))
            self.reader = stack.enter_context(closing(StateReader(path)))
            self._resources = stack.pop_all()

    def take_stored(self) -> Stored | None:
        """What the file held when it was opened, if anything. It is handed over once."""
        stored, self._stored = self._stored, None
        return stored

    def write(self, update: Update, notes: LabelAllocations) -> None:
        """On return the update is on the disk. If this raises, none of it is."""
        arrays = _arrays(update.snapshot)
        try:
            with self._writing, self._writer:
                self._writer.execute("BEGIN IMMEDIATE")
                self._write_progress(update)
                self._write_arrays(arrays)
                self._write_requests(update)
                self._write_flows(update, notes)
        except sqlite3.Error as error:
            raise Unavailable(f"the state file cannot be written: {error}") from error
        self._written = arrays

    def close(self) -> None:
        with self._writing:
            self._resources.close()

    def _write_progress(self, update: Update) -> None:
        snapshot, execute = update.snapshot, self._writer.execute
        progress = {
            "policy": self._policy,
            "slot": snapshot.slot,
            "profit": snapshot.profit,
            "adjustments": snapshot.adjustments,
            "down": sorted(snapshot.down),
            "live": update.live,
            "totals": update.totals._asdict(),
        }
        text = to_json(progress)
        execute("REPLACE INTO facts VALUES ('progress', ?), ('crc', ?)", [text, checksum(text)])
        if update.events:
            lines = "\n".join(map(to_json, update.events))
            execute("INSERT INTO events VALUES (?, ?)", [update.totals.events, lines])
        if update.closed_slot:
            execute("INSERT INTO profits VALUES (?, ?)", update.closed_slot)

    def _write_arrays(self, arrays: Mapping[str, NDArray[Any] | None]) -> None:
        for name in self._written.keys() - arrays.keys():
            self._writer.execute("DELETE FROM arrays WHERE name = ?", [name])
        for name, array in arrays.items():
            if array is not None and array is not self._written.get(name):
                try:
                    npy = encoding.encode_array(array)
                except ValueError as error:
                    raise AnswerError(f"the policy's {quoted(name)} is not numbers") from error
                self._writer.execute(
                    "REPLACE INTO arrays VALUES (?, ?, ?)", [name, npy, crc32(npy)]
                )

    def _write_requests(self, update: Update) -> None:
        # Expiry then needs no write here: a request is live while it has a row in `flows`.
        self._insert(
            "INSERT INTO requests (number, id, last_state, words, request, decision)",
            [
                (
                    record.number, record.id,
                    "expired" if record.state == "active" else record.state,
                    record.words(), to_json(record.request), to_json(record.decision),
                )
                for record in update.decided
            ],
        )  # fmt: skip
        self._writer.executemany(
            "UPDATE requests SET words = ?, moved = ? WHERE number = ?",
            [(record.words(), to_json(record.moved), record.number) for record in update.moved],
        )
        self._writer.executemany(
            "UPDATE requests SET last_state = 'ended' WHERE id = ?",
            [[event["request"]] for event in update.events if event["event"] == "end"],
        )

    def _write_flows(self, update: Update, notes: LabelAllocations) -> None:
        flows, claims, many = update.flows, update.claims, self._writer.executemany
        many("DELETE FROM flows WHERE id = ?", [[name] for name in update.ended])
        live = [record for record in (*update.decided, *update.moved) if record.id in flows]
        self._insert(
            "REPLACE INTO flows",
            [flow_row(record, flows[record.id], claims[record.id]) for record in live],
        )
        gone = {*update.ended, *(name for name, note in notes.items() if note is None)}
        many("DELETE FROM notes WHERE id = ?", [[name] for name in gone])
        self._insert("REPLACE INTO notes", [pair for pair in notes.items() if pair[0] not in gone])

    def _insert(self, into: str, rows: Sequence[tuple[object, ...]]) -> None:
        """Many rows a statement: after each statement this thread must win back the GIL."""
        for start in range(0, len(rows), 128):
            some = rows[start : start + 128]
            marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
            self._writer.execute(f"{into} VALUES {marks}", [cell for row in some for cell in row])


def _arrays(snapshot: Snapshot) -> dict[str, NDArray[Any] | None]:
    learned = {f"{MEMORY}{name}": array for name, array in snapshot.memory.items()}
    return {"idle": snapshot.idle, **learned}
