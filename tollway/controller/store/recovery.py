"""Reading back what is live. The time that this takes does not depend on the history."""

import logging
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zlib import crc32

import orjson
from numpy.typing import NDArray

from tollway.admission.engine import Snapshot
from tollway.admission.flow import Flow
from tollway.controller.dataplane import LabelAllocations
from tollway.controller.matches import MatchReservation
from tollway.controller.records import Totals
from tollway.controller.store.database import damaged, open_reader
from tollway.controller.store.encoding import checksum, decode_array, decode_claim, decode_flow
from tollway.errors import quoted

log = logging.getLogger(__name__)

MEMORY = "memory/"
"""Begins the name of each array that belongs to the policy."""


@dataclass(frozen=True)
class Stored:
    """What a restart goes on from."""

    snapshot: Snapshot
    totals: Totals
    flows: list[Flow]
    claims: dict[str, MatchReservation]
    notes: LabelAllocations
    stale: list[str]
    """The arrays of another policy."""


def read_stored(path: Path, policy: str, hosts: list[str]) -> Stored | None:
    """None if nothing has happened yet."""
    try:
        with closing(open_reader(path)) as reader:
            return _read(reader, policy, hosts)
    except (sqlite3.Error, ValueError, LookupError, TypeError) as error:
        raise damaged(path, error) from None


def _read(reader: sqlite3.Connection, policy: str, hosts: list[str]) -> Stored | None:
    facts, arrays = dict(reader.execute("SELECT * FROM facts")), _read_arrays(reader)
    if facts.keys() == {"scenario"} and not arrays:
        return None
    _require(checksum(facts.get("progress", "")) == int(facts["crc"]), "the slot and the profit")
    progress, (flows, claims) = orjson.loads(facts["progress"]), _read_flows(reader, hosts)
    _require(len(flows) == progress["live"], "the number of live requests")
    idle, stale = arrays.pop("idle"), []
    if arrays and progress["policy"] != policy:
        log.warning("what policy %s had learned is dropped", quoted(progress["policy"]))
        arrays, stale = {}, list(arrays)
    memory = {name.removeprefix(MEMORY): array for name, array in arrays.items()}
    figures = progress["slot"], progress["profit"], progress["adjustments"]
    snapshot = Snapshot(*figures, idle, frozenset(progress["down"]), memory)
    notes = dict(reader.execute("SELECT * FROM notes"))
    return Stored(snapshot, Totals(**progress["totals"]), flows, claims, notes, stale)


def _read_arrays(reader: sqlite3.Connection) -> dict[str, NDArray[Any]]:
    arrays = {}
    for name, npy, crc in reader.execute("SELECT * FROM arrays"):
        _require(crc32(npy) == crc, f"the array {quoted(name)}")
        arrays[name] = decode_array(npy)
    return arrays


def _read_flows(
    reader: sqlite3.Connection, hosts: list[str]
) -> tuple[list[Flow], dict[str, MatchReservation]]:
    flows, claims = [], {}
    for _, name, state, flow, claim, crc in reader.execute("SELECT * FROM flows ORDER BY number"):
        _require(checksum(name, state, flow, claim) == crc, f"request {quoted(name)}")
        flows.append(decode_flow(name, flow))
        claims[name] = decode_claim(hosts[flows[-1].source], hosts[flows[-1].destination], claim)
    return flows, claims


def _require(is_intact: bool, what: str) -> None:
    if not is_intact:
        raise ValueError(f"a check fails for {what}")
