"""Reading back what is live. The time that this takes does not depend on the history."""

import logging
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np
import orjson
from numpy.typing import NDArray

from tollway.admission.billing import Accounts
from tollway.admission.booking import Booking
from tollway.admission.engine import Snapshot
from tollway.admission.policies.priced.upgrade import with_all_columns
from tollway.controller.dataplane import Count, Intent, LabelAllocations
from tollway.controller.records import ScenarioOrigin, Totals
from tollway.controller.store import encoding
from tollway.controller.store.database import Connection, open_reader, unusable
from tollway.controller.store.encoding import checksum, require_intact
from tollway.errors import quoted
from tollway.topology.arrays import Ints
from tollway.topology.clock import SlotClock
from tollway.topology.inventory import Inventory
from tollway.topology.network import Network
from tollway.topology.scenario import Scenario

log = logging.getLogger(__name__)

MEMORY = "memory/"
"""Begins the name of each array that belongs to the policy."""


@dataclass(frozen=True)
class StoredState:
    """What a restart goes on from."""

    inventory: Inventory
    origin: ScenarioOrigin
    snapshot: Snapshot
    totals: Totals
    next_port: int
    requests: list[tuple[Booking, Intent]]
    allocations: LabelAllocations
    slot_seconds: float | None
    counts: Mapping[str, Count]
    """Those that may still grow."""
    clock: SlotClock | None
    billed_until: int


@contextmanager
def checked_reader(path: Path) -> Iterator[sqlite3.Connection]:
    """Whatever cannot be read or decoded inside the block means a damaged file."""
    try:
        with closing(open_reader(path)) as reader:
            yield reader
    except (sqlite3.Error, ValueError, LookupError, TypeError) as error:
        raise unusable(path, error) from None


def read_stored(reader: Connection, policy: str) -> StoredState:
    facts = {}
    for name, value, crc in reader.execute("SELECT * FROM facts"):
        require_intact(checksum(value) == crc, f"the {name}")
        facts[name] = orjson.loads(value)
    progress, inventory = facts["progress"], Inventory(Scenario.model_validate(facts["scenario"]))
    network = Network(inventory.scenario)
    requests = list(_read_bookings(reader, network, inventory))
    require_intact(len(requests) == progress["live"], "the number of live requests")
    (decided,) = reader.execute("SELECT coalesce(max(number), 0) FROM requests").fetchone()
    require_intact(decided == progress["totals"]["decided"], "the number of requests")
    idle = _read_idle(reader, network)
    require_intact(encoding.idle_checksum(idle) == progress["idle_crc"], "the idle instances")
    memory = {name: with_all_columns(each) for name, each in read_arrays(reader).items()}
    if memory and progress["policy"] != policy:
        log.warning("what policy %s had learned is dropped", quoted(progress["policy"]))
        memory = {}
    snapshot = Snapshot(
        scenario=inventory.scenario,
        slot=progress["slot"],
        profit=progress["profit"],
        earned=progress["earned"],
        accounts=Accounts(**progress["accounts"]),
        adjustments=progress["adjustments"],
        idle=idle,
        health=encoding.decode_health(progress["health"]),
        drained=frozenset(progress["drained"]),
        memory=memory,
        elapsed=progress.get("elapsed", 0.0),
    )
    return StoredState(
        inventory,
        ScenarioOrigin(**progress["origin"]),
        snapshot,
        Totals(**progress["totals"]),
        progress["next_port"],
        requests,
        dict(reader.execute("SELECT * FROM allocations")),
        facts.get("slot_seconds"),
        _read_counts(reader),
        SlotClock(**progress["clock"]) if progress.get("clock") else None,
        progress.get("billed_until", 0),
    )


def _read_counts(reader: Connection) -> dict[str, Count]:
    rows = reader.execute("SELECT * FROM counts WHERE meters IS NOT NULL")
    return {name: Count(*map(orjson.loads, texts)) for name, *texts in rows}


def read_arrays(reader: Connection) -> dict[str, NDArray[Any]]:
    arrays = {}
    for name, npy, crc in reader.execute("SELECT * FROM arrays"):
        require_intact(crc32(npy) == crc, f"the array {quoted(name)}")
        arrays[name.removeprefix(MEMORY)] = encoding.decode_array(npy)
    return arrays


def _read_idle(reader: Connection, network: Network) -> Ints:
    idle = np.zeros_like(network.preinstalled)
    for datacenter, function, count in reader.execute("SELECT * FROM idle"):
        idle[network.function_index[function], network.datacenter_index[datacenter]] = count
    return idle


def _read_bookings(
    reader: Connection, network: Network, inventory: Inventory
) -> Iterator[tuple[Booking, Intent]]:
    for _, name, state, booking, crc in reader.execute("SELECT * FROM flows ORDER BY number"):
        require_intact(checksum(name, state, booking) == crc, f"request {quoted(name)}")
        yield encoding.decode_booking(network, inventory, name, booking)
