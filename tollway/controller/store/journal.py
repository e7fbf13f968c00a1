"""Writing each change in one durable transaction, and reading back what is live."""

import logging
import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Any

import orjson
from numpy.typing import NDArray

from tollway.admission.engine import Snapshot
from tollway.admission.events import Event
from tollway.admission.flow import Flow
from tollway.controller.dataplane import Notes
from tollway.controller.entries import Entry, Totals
from tollway.controller.failures import Unavailable
from tollway.controller.matches import Claim
from tollway.controller.store import database, encoding
from tollway.controller.store.archive import Archive
from tollway.controller.store.encoding import encode_claim, encode_flow, to_json
from tollway.errors import AnswerError, quoted
from tollway.topology.scenario import Scenario

log = logging.getLogger(__name__)

_MEMORY = "memory/"


@dataclass(frozen=True)
class Stored:
    """What a restart goes on from."""

    snapshot: Snapshot
    totals: Totals
    flows: list[Flow]
    claims: dict[str, Claim]
    notes: Notes


@dataclass(frozen=True)
class Update:
    snapshot: Snapshot
    totals: Totals
    events: Sequence[Event]
    decided: Sequence[Entry]
    moved: Sequence[Entry]
    flows: Mapping[str, Flow]
    """Of those that were admitted or moved."""
    claims: Mapping[str, Claim]
    """Of those that were admitted."""
    ended: Sequence[str]
    closed_slot: tuple[int, float] | None
    """The slot that a tick leaves behind, and the profit at its end."""


class Journal:
    """Holds the file's lock from construction until `close`."""

    def __init__(self, path: Path, scenario: Scenario, policy: str) -> None:
        self._policy = policy
        self._written: dict[str, NDArray[Any] | None] = {}
        self._writing = Lock()
        with ExitStack() as stack:
            stack.enter_context(closing(database.lock(path)))
            is_old = database.holds_state(path, scenario)
            self._stored = self._read(path, scenario) if is_old else None
            writer = database.open_writer(path, None if is_old else scenario)
            self._writer = stack.enter_context(closing(writer))
            self.archive = stack.enter_context(closing(Archive(path)))
            self._resources = stack.pop_all()

    def take_stored(self) -> Stored | None:
        """What the file held when it was opened, if anything. It is handed over once."""
        stored, self._stored = self._stored, None
        return stored

    def write(self, update: Update, notes: Notes) -> None:
        """On return the update is on the disk. If this raises, none of it is."""
        snapshot = update.snapshot
        arrays: dict[str, NDArray[Any] | None] = {"idle": snapshot.idle}
        arrays |= {f"{_MEMORY}{name}": array for name, array in snapshot.memory.items()}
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
            "totals": update.totals._asdict(),
        }
        execute("REPLACE INTO facts VALUES ('progress', ?)", [to_json(progress)])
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
                self._writer.execute("REPLACE INTO arrays VALUES (?, ?)", [name, npy])

    def _write_requests(self, update: Update) -> None:
        # Expiry then needs no write here: a request is live while it has a row in `flows`.
        self._insert(
            "INSERT INTO requests (number, id, last_state, words, request, decision)",
            [
                (
                    entry.number, entry.id, "expired" if entry.state == "active" else entry.state,
                    entry.words(), to_json(entry.request), to_json(entry.decision),
                )
                for entry in update.decided
            ],
        )  # fmt: skip
        self._writer.executemany(
            "UPDATE requests SET words = ?, moved = ? WHERE number = ?",
            [(entry.words(), to_json(entry.moved), entry.number) for entry in update.moved],
        )
        self._writer.executemany(
            "UPDATE requests SET last_state = 'ended' WHERE id = ?",
            [[event["request"]] for event in update.events if event["event"] == "end"],
        )

    def _write_flows(self, update: Update, notes: Notes) -> None:
        flows, claims, many = update.flows, update.claims, self._writer.executemany
        many("DELETE FROM flows WHERE id = ?", [[name] for name in update.ended])
        admitted = [(entry.number, entry.id) for entry in update.decided if entry.state == "active"]
        self._insert(
            "INSERT INTO flows",
            [
                (number, name, "active", encode_flow(flows[name]), encode_claim(claims[name]))
                for number, name in admitted
            ],
        )
        many(
            "UPDATE flows SET state = ?, flow = ? WHERE number = ?",
            [(entry.state, encode_flow(flows[entry.id]), entry.number) for entry in update.moved],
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

    def _read(self, path: Path, scenario: Scenario) -> Stored | None:
        try:
            with closing(database.open_reader(path)) as reader:
                row = reader.execute("SELECT value FROM facts WHERE name = 'progress'").fetchone()
                stored = self._read_live(reader, orjson.loads(row[0])) if row else None
            if stored:
                _require_fit(stored, scenario)
        except (sqlite3.Error, ValueError, LookupError, TypeError) as error:
            raise database.damaged(path, error) from None
        return stored

    def _read_live(self, reader: sqlite3.Connection, progress: dict[str, Any]) -> Stored:
        rows = reader.execute("SELECT name, npy FROM arrays")
        arrays = {name: encoding.decode_array(npy) for name, npy in rows}
        self._written = dict(arrays)
        idle = arrays.pop("idle")
        if arrays and progress["policy"] != self._policy:
            log.warning("what policy %s had learned is dropped", quoted(progress["policy"]))
            arrays = {}
        memory = {name.removeprefix(_MEMORY): array for name, array in arrays.items()}
        figures = progress["slot"], progress["profit"], progress["adjustments"]
        snapshot = Snapshot(*figures, idle, frozenset(progress["down"]), memory)
        flows, claims = [], {}
        for name, flow, claim in reader.execute(
            "SELECT id, flow, claim FROM flows ORDER BY number"
        ):
            flows.append(encoding.decode_flow(name, flow))
            claims[name] = encoding.decode_claim(flows[-1], claim)
        notes = dict(reader.execute("SELECT id, note FROM notes"))
        return Stored(snapshot, Totals(**progress["totals"]), flows, claims, notes)


def _require_fit(stored: Stored, scenario: Scenario) -> None:
    """Damage inside a value passes SQLite's own check."""
    functions, sites = len(scenario.functions), len(scenario.datacenters)
    idle, switches = stored.snapshot.idle, len(scenario.switches)
    if idle.shape != (functions, sites) or idle.min() < 0:
        raise ValueError("the idle instances do not fit the scenario")
    for flow in stored.flows:
        if (
            max(flow.source, flow.destination, *map(max, flow.route or ())) >= switches
            or max(flow.functions) >= functions
            or max(flow.datacenters) >= sites
        ):
            raise ValueError(f"request {quoted(flow.id)} does not fit the scenario")
