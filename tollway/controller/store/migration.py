"""Upgrading a state file of format version 1, which goes by positions and has no usage records.

A copy is made first, and the upgrade is one transaction. Usage is worked out from the events.
"""

import hashlib
import json
import math
import sqlite3
from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import orjson
from numpy.typing import NDArray

from tollway.admission.billing import Accounts, Billing
from tollway.admission.booking import INTERRUPTED, Booking
from tollway.admission.engine import Snapshot
from tollway.admission.events import Event
from tollway.admission.policies.priced.upgrade import upgrade_memory
from tollway.admission.requests import Match
from tollway.controller.dataplane import Intent
from tollway.controller.matches import ASSIGNED_PORTS, port_after, port_match
from tollway.controller.records import Json, ScenarioOrigin, Totals
from tollway.controller.store import database
from tollway.controller.store.encoding import (
    booking_row,
    checksum,
    require_intact,
    to_json,
    usage_figures,
)
from tollway.controller.store.recovery import checked_reader, read_arrays
from tollway.controller.store.upgrade import upgrading
from tollway.controller.store.writer import Update
from tollway.errors import InputError, quoted
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory
from tollway.topology.network import Network, Route
from tollway.topology.scenario import Scenario

_NO_ROUTE = "failed links leave it no route"
_SOME_ROUTE: Route = ((),)
_NOTHING_YET = {"policy": "", "slot": 0, "profit": 0, "adjustments": 0, "down": [], "totals": {}}
_RESHAPE = (
    "DROP TABLE facts",
    "DROP TABLE flows",
    "ALTER TABLE notes RENAME TO allocations",
    "ALTER TABLE allocations RENAME note TO allocation",
    "ALTER TABLE requests RENAME moved TO changes",
    "ALTER TABLE requests ADD time TEXT",
    "ALTER TABLE requests ADD customer TEXT",
)


def fingerprint(scenario: Scenario) -> str:
    """All that version 1 keeps of its scenario."""
    stated = scenario.model_dump(
        exclude_defaults=True, exclude={"demands": True, "switches": {"__all__": {"x", "y"}}}
    )
    return hashlib.sha256(json.dumps(stated, sort_keys=True).encode()).hexdigest()


def migrate_version_1(path: Path, scenario: Scenario) -> None:
    with checked_reader(path) as reader:
        facts = dict(reader.execute("SELECT * FROM facts"))
        is_known = facts["scenario"] == fingerprint(scenario)
    if not is_known:
        raise InputError(
            f"{path}: the state file has format version 1 and belongs to another scenario, and "
            "was left as it is; start once with that scenario to upgrade it, and edit it then"
        )
    with checked_reader(path) as reader:
        old = _Version1(reader, facts, scenario)
    with upgrading(path, 1) as (writer, connection):
        for statement in _RESHAPE:
            connection.execute(statement)
        database.create_tables(connection)
        writer.write_rows(old.convert(connection), {})


class _Version1:
    def __init__(
        self, reader: sqlite3.Connection, facts: dict[str, str], scenario: Scenario
    ) -> None:
        self._origin, self._inventory = ScenarioOrigin.of_file(scenario), Inventory(scenario)
        self._network = Network(self._inventory.scenario)
        self._arrays = read_arrays(reader)
        self._progress: Json
        if facts.keys() == {"scenario"} and not self._arrays:  # Nothing has happened yet.
            self._arrays["idle"] = self._network.preinstalled
            self._progress = _NOTHING_YET
        else:
            require_intact(checksum(facts["progress"]) == int(facts["crc"]), "the progress")
            self._progress = orjson.loads(facts["progress"])
        self._bookings = reader.execute("SELECT * FROM flows ORDER BY number").fetchall()
        require_intact(
            len(self._bookings) == self._progress.get("live", 0), "the number of requests"
        )
        for _, name, *texts, crc in self._bookings:
            require_intact(checksum(name, *texts) == crc, f"request {quoted(name)}")

    def convert(self, connection: database.Connection) -> Update:
        """Write the bookings and the usage records, and return the rest of the state."""
        progress, history = self._progress, _History(connection, self._network)
        history.replay(progress["slot"])
        for number, name, _, stored, reservation, _ in self._bookings:
            booking = self._booking(history.running[name], stored, reservation)
            match = booking.match or port_match(int(reservation))
            intent = Intent.of(booking, self._network, self._inventory, match)
            history.earned += booking.usage(progress["slot"]).earned
            connection.execute(
                "INSERT INTO flows VALUES (?, ?, ?, ?, ?)", booking_row(number, booking, intent)
            )
        connection.execute(
            "UPDATE requests SET changes = json_set(changes, '$.cause', ?) "
            "WHERE number IN (SELECT number FROM flows WHERE state = 'interrupted')",
            [_NO_ROUTE],
        )
        links = list(self._inventory.links)
        snapshot = Snapshot(
            scenario=self._inventory.scenario,
            slot=progress["slot"],
            profit=progress["profit"],
            earned=history.earned,
            accounts=Accounts(),
            adjustments=progress["adjustments"],
            idle=self._arrays.pop("idle"),
            health=Health(links={links[link]: "a port is down" for link in progress["down"]}),
            drained=frozenset(),
            memory=self._memory(),
        )
        totals, live_count = Totals(**progress["totals"]), len(self._bookings)
        return Update(
            progress["policy"], self._origin, snapshot, totals, history.next_port, live_count
        )

    def _memory(self) -> dict[str, NDArray[Any]]:
        if self._progress["policy"] == "priced":
            return upgrade_memory(self._arrays, self._network, self._progress["slot"])
        return self._arrays

    def _booking(self, replayed: Booking, stored: str, reservation: str) -> Booking:
        source, destination, functions, datacenters, route, _, delay, _, cost = orjson.loads(stored)
        return replayed.settled(self._progress["slot"])._replace(
            source=source,
            destination=destination,
            functions=tuple(functions),
            datacenters=tuple(datacenters),
            route=tuple(map(tuple, route or ())),
            cause=None if route else _NO_ROUTE,
            max_delay=math.inf if delay is None else delay,
            cost_per_slot=cost,
            match=None if reservation.isdecimal() else Match.model_validate_json(reservation),
        )


class _History:
    """Follows each request through the events, and writes its usage record when it ends."""

    def __init__(self, connection: database.Connection, network: Network) -> None:
        self.running: dict[str, Booking] = {}
        self.earned, self.next_port = 0.0, ASSIGNED_PORTS[0]
        self._connection, self._network = connection, network
        self._ending: dict[int, list[str]] = defaultdict(list)
        self._slot = 0
        scenario = network.scenario
        self._hop_cost = {frozenset(link.ends): link.cost for link in scenario.links}
        for datacenter in scenario.datacenters:
            self._hop_cost[frozenset((datacenter.name, datacenter.switch))] = datacenter.link_cost

    def replay(self, present: int) -> None:
        for event in self._events():
            self._advance(event["slot"])
            kind, name = event["event"], event.get("request", "")
            if kind == "admit":
                self._admit(name)
            elif kind == "end":
                self._finish(name)
            elif kind == "interrupt":
                self.running[name] = (
                    self.running[name].settled(self._slot)._replace(route=INTERRUPTED)
                )
            elif kind in ("migrate", "reroute"):
                self.running[name] = self._moved(self.running[name].settled(self._slot), event)
        self._advance(present)
        self._connection.execute(
            "UPDATE requests SET decision = json_set(decision, '$.revenue', 0.0) "
            "WHERE last_state = 'refused'"
        )

    def _events(self) -> Iterator[Event]:
        for (lines,) in self._connection.execute("SELECT lines FROM events ORDER BY last"):
            yield from map(orjson.loads, lines.split("\n"))

    def _advance(self, slot: int) -> None:
        while self._slot < slot:
            self._slot += 1
            for name in self._ending.pop(self._slot, ()):
                if name in self.running:
                    self._finish(name)

    def _admit(self, name: str) -> None:
        network, execute = self._network, self._connection.execute
        ((request, decision),) = (
            map(orjson.loads, row)
            for row in execute("SELECT request, decision FROM requests WHERE id = ?", [name])
        )
        places = [self._place(each) for each in decision["placements"]]
        functions, datacenters, instantiation = zip(*places, strict=True)
        bandwidth, duration = request["bandwidth"], request["duration"]
        revenue, prices = request.get("payment"), network.scenario.prices
        if revenue is None:
            size = float(network.size_ghz[list(functions)].sum())
            revenue = duration * (prices.compute * size + prices.bandwidth * bandwidth)
        billing = Billing(
            revenue, revenue / duration, since=self._slot, instantiation_cost=sum(instantiation)
        )
        ends = (network.switch_index[request[key]] for key in ("source", "destination"))
        booking = Booking(
            name, next(ends), next(ends), functions, datacenters, INTERRUPTED, bandwidth, math.inf,
            decision["end"], duration=duration, payment=request.get("payment"), billing=billing,
        )  # fmt: skip
        self.running[name] = self._routed(booking, decision["path"])
        self._ending[booking.end].append(name)
        if "match" not in request:
            self.next_port = port_after(decision["match"]["destination_port"])
        execute(
            "UPDATE requests SET decision = ? WHERE id = ?",
            [to_json(decision | {"revenue": revenue}), name],
        )

    def _moved(self, booking: Booking, event: Event) -> Booking:
        network, datacenters, billing = self._network, list(booking.datacenters), booking.billing
        if event["event"] == "migrate":
            position, (_, target, instantiation) = event.get("position", 0), self._place(event)
            transfer = network.transfer_cost.item(datacenters[position], target) * booking.bandwidth
            billing = billing._replace(
                instantiation_cost=billing.instantiation_cost + instantiation,
                migration_cost=billing.migration_cost
                + network.scenario.prices.migration * transfer,
            )
            datacenters[position] = target
        cheapest = network.cheapest_route(booking.source, datacenters, booking.destination)
        path = event.get("path") or network.path_names(cheapest, datacenters)
        return self._routed(booking._replace(datacenters=tuple(datacenters), billing=billing), path)

    def _place(self, placement: Json) -> tuple[int, int, float]:
        """The function, the data centre, and what the instance cost."""
        network = self._network
        function = network.function_index[placement["function"]]
        datacenter = network.datacenter_index[placement["datacenter"]]
        cost = network.instantiation_cost.item(function, datacenter)
        return function, datacenter, cost if placement["instance"] == "new" else 0.0

    def _routed(self, booking: Booking, path: list[str]) -> Booking:
        processing = float(
            self._network.processing_cost[booking.functions, booking.datacenters].sum()
        )
        carrying = sum(self._hop_cost[frozenset(hop)] for hop in pairwise(path))
        return booking._replace(
            route=_SOME_ROUTE,
            cost_per_slot=processing + booking.bandwidth * carrying,
            billing=booking.billing._replace(processing_per_slot=processing),
        )

    def _finish(self, name: str) -> None:
        usage = self.running.pop(name).usage(self._slot)
        self.earned += usage.earned
        self._connection.execute(
            "INSERT INTO usage SELECT number, NULL, ? FROM requests WHERE id = ?",
            [to_json(usage_figures(usage)), name],
        )
