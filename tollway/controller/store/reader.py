"""Reading decisions, events and profits. Readers never wait for the writer."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import zip_longest
from operator import attrgetter
from queue import Empty, SimpleQueue
from types import MappingProxyType
from typing import Any, NamedTuple

import orjson

from tollway.controller.dataplane import COUNT_NAMES
from tollway.controller.failures import NotFound, Unavailable
from tollway.controller.invoices import Charge
from tollway.controller.records import (
    LIVE_STATES,
    SEPARATOR,
    USAGE_COLUMNS,
    Json,
    RequestRecord,
    State,
    as_stored,
    searchable,
)
from tollway.controller.store.database import Connection, ReadingConnection
from tollway.controller.store.encoding import decode_usage
from tollway.errors import quoted

_STATE = "coalesce(flows.state, last_state)"
_JOINED = "requests LEFT JOIN flows USING (number)"
_RECORDS = f"SELECT number, {_STATE} AS state, request, decision, changes FROM"
_INTERRUPTED = "count(*) FROM flows WHERE state = 'interrupted'"
_SCHEDULED = "count(*) FROM flows WHERE state = 'scheduled'"
_QUICK_COUNTS = {
    None: "max(number) FROM requests",
    "active": f"(SELECT count(*) FROM flows) - (SELECT {_INTERRUPTED}) - (SELECT {_SCHEDULED})",
    "scheduled": _SCHEDULED,
    "interrupted": _INTERRUPTED,
}
_IDS_AT_ONCE = 500
_EVENTS_AT_ONCE = 2_000
_HISTORY_POINTS = 1_000


class UsageFilter(NamedTuple):
    """A request fits if it ran at some time from `since` until just before `until`."""

    customer: str | None = None
    since: str | None = None
    until: str | None = None
    id: str | None = None


class StateReader:
    """Any thread may call it."""

    def __init__(self, connect: Callable[[], ReadingConnection]) -> None:
        self._connect = connect
        self._idle: SimpleQueue[ReadingConnection] = SimpleQueue()

    def find(self, ids: Iterable[str]) -> dict[str, RequestRecord]:
        wanted = list(ids)
        found: list[RequestRecord] = []
        with self._reader(is_one_query=len(wanted) <= _IDS_AT_ONCE) as reader:
            for start in range(0, len(wanted), _IDS_AT_ONCE):
                some = wanted[start : start + _IDS_AT_ONCE]
                query = f"{_RECORDS} {_JOINED} WHERE requests.id IN ({','.join('?' * len(some))})"
                found += _records(reader, query, some)
        return {record.id: record for record in found}

    def get(self, request_id: str) -> RequestRecord:
        if record := self.find([request_id]).get(request_id):
            return record
        raise NotFound(f"no request has the id {quoted(request_id)}")

    def page(
        self,
        search: str,
        state: State | None,
        newest_first: bool,
        offset: int,
        limit: int,
        customer: str | None = None,
        rewording: Mapping[str, str] = MappingProxyType({}),
        exact_first: bool = False,
    ) -> tuple[int, list[RequestRecord]]:
        """How many requests fit the search and the state, and some of them.

        The search reads each key of `rewording` as its value. With `exact_first`, a request whose
        id is the search comes before the others.
        """
        words, values = "words", dict[str, object]()
        for at, (old, new) in enumerate(rewording.items()):
            words = f"replace({words}, :old{at}, :new{at})"
            values |= {f"old{at}": old, f"new{at}": new}
        is_found = f"(instr({words}, :search) > 0 OR instr({words}, :stored) > 0)"
        conditions = [is_found] if search else []
        if customer is not None:
            conditions.append("customer = :customer")
        tables = "flows CROSS JOIN requests USING (number)" if state in LIVE_STATES else _JOINED
        if state:
            conditions.append(f"{'flows.state' if state in LIVE_STATES else _STATE} = :state")
        where = f"WHERE {' AND '.join(conditions)}" if conditions else ""
        quick = not search and customer is None and _QUICK_COUNTS.get(state)
        counting = quick or f"count(*) FROM {tables} {where}"
        first = f"instr({words}, :exact) = 1 DESC, " if search and exact_first else ""
        order = (
            f"ORDER BY {first}number {'DESC' if newest_first else ''} LIMIT :limit OFFSET :offset"
        )
        values |= {"search": searchable(search), "state": state, "customer": customer}
        exact = searchable(search) + SEPARATOR
        values |= {"stored": as_stored(search), "exact": exact, "limit": limit, "offset": offset}
        with self._reader() as reader:
            (total,) = reader.execute(f"SELECT {counting}", values).fetchone()
            records = _records(reader, f"{_RECORDS} {tables} {where} {order}", values)
        records.sort(key=attrgetter("number"), reverse=newest_first)
        if first:
            ids = {exact, *(exact[:-1] + old for old in rewording)}
            records.sort(key=lambda each: searchable(each.id) + SEPARATOR not in ids)
        return total or 0, records

    def count_live(self, customer: str) -> int:
        query = "SELECT count(*) FROM flows JOIN requests USING (number) WHERE customer = ?"
        with self._reader() as reader:
            return int(reader.execute(query, [customer]).fetchone()[0])

    def tokens(self) -> dict[str, Json]:
        """By the digest of each token, who holds it."""
        with self._reader() as reader:
            rows = reader.execute("SELECT digest, holder FROM tokens").fetchall()
            return {digest: orjson.loads(holder) for digest, holder in rows}

    def usage(
        self,
        wanted: UsageFilter,
        newest_first: bool,
        after: int | None,
        limit: int,
        now: float = 0,
        offset: int = 0,
    ) -> dict[int, Json]:
        """Usage records by their requests' numbers, from the one that follows `after`.

        They count up to the last change, or to `now` (in slots) if that is later.
        """
        conditions = ["(flows.state <> 'scheduled' OR figures IS NOT NULL)"]
        if after is not None:
            conditions.append(f"number {'<' if newest_first else '>'} :after")
        if wanted.customer is not None:
            conditions.append("customer = :customer")
        if wanted.id is not None:
            conditions.append("requests.id = :id")
        if wanted.since:
            conditions.append("(flow IS NOT NULL OR usage.time >= :since)")
        if wanted.until:
            conditions.append("coalesce(requests.time, '') < :until")
        query = (
            f"SELECT number, requests.id, customer, {_STATE}, requests.time, usage.time, "
            f"flow, figures FROM {_JOINED} LEFT JOIN usage USING (number) "
            f"WHERE {' AND '.join(conditions)} "
            f"ORDER BY number {'DESC' if newest_first else ''} LIMIT :limit OFFSET :offset"
        )
        with self._reader() as reader:
            (progress,) = reader.execute(
                "SELECT value FROM facts WHERE name = 'progress'"
            ).fetchone()
            stored = orjson.loads(progress)
            now = max(now, stored["slot"] + stored.get("elapsed", 0))
            page = {"after": after, "limit": limit, "offset": offset}
            rows = reader.execute(query, wanted._asdict() | page)
            return {
                number: dict(zip_longest(USAGE_COLUMNS, head))
                | (decode_usage(booking, now) if booking else orjson.loads(figures))
                for number, *head, booking, figures in rows.fetchall()
            }

    def charges(self, since: int, until: int, customer: str | None) -> list[Charge]:
        """Those that reach into a period, in the order of their start."""
        query = "SELECT * FROM charges WHERE end_time > ? AND start_time < ?"
        values: list[object] = [since, until]
        if customer is not None:
            query, values = f"{query} AND customer = ?", [*values, customer]
        with self._reader() as reader:
            charges = list(map(Charge._make, reader.execute(query, values).fetchall()))
        return sorted(charges, key=attrgetter("start_time", "request"))

    def counts(self, ids: Iterable[str]) -> dict[str, Json]:
        """The packets and bytes of those requests that a switch has counted anything for."""
        wanted, found = list(ids), dict[str, list[int | None]]()
        with self._reader() as reader:
            for start in range(0, len(wanted), _IDS_AT_ONCE):
                some = wanted[start : start + _IDS_AT_ONCE]
                # As one text, as in `_records`. SQLite's JSON would cut an id short at a NUL.
                (text,) = reader.execute(
                    "SELECT group_concat('[\"' || hex(id) || '\",' || totals || ']', ',') "
                    f"FROM counts WHERE id IN ({','.join('?' * len(some))})",
                    some,
                ).fetchone()
                rows = orjson.loads(f"[{text or ''}]")
                found.update((bytes.fromhex(name).decode(), totals) for name, totals in rows)
        return {
            name: dict(zip(COUNT_NAMES, totals, strict=True))
            for name, totals in found.items()
            if any(count is not None for count in totals)
        }

    def events(self, after: int) -> list[str]:
        """Some of the JSON lines that follow event number `after`; none at the end."""
        lines: list[str] = []
        query = (
            "SELECT * FROM events WHERE last > :after AND last <= "
            "coalesce((SELECT min(last) FROM events WHERE last >= :enough), :enough) ORDER BY last"
        )
        with self._reader(is_one_query=True) as reader:
            bounds = {"after": after, "enough": after + _EVENTS_AT_ONCE}
            for last, text in reader.execute(query, bounds).fetchall():
                lines += text.split("\n")[after + len(lines) - last :]
        return lines

    def profits(self, before: int) -> list[tuple[int, float]]:
        """The profit at the end of each slot, or of evenly spaced ones if there are many."""
        slots = ",".join(map(str, range(0, before, before // _HISTORY_POINTS + 1))) or "NULL"
        query = f"SELECT * FROM profits WHERE slot IN ({slots}) ORDER BY slot"
        with self._reader() as reader:
            return list(reader.execute(query).fetchall())

    def close(self) -> None:
        while not self._idle.empty():
            self._idle.get().close()

    @contextmanager
    def _reader(self, is_one_query: bool = False) -> Iterator[Connection]:
        """A connection that sees one moment of the file."""
        try:
            try:
                reader = self._idle.get_nowait()
            except Empty:
                reader = self._connect()
            try:
                if not is_one_query:
                    reader.execute("BEGIN")
                yield reader
            finally:
                reader.rollback()
                self._idle.put(reader)
        except (sqlite3.Error, orjson.JSONDecodeError) as error:
            raise Unavailable(f"the state file cannot be read: {error}") from error


def _records(reader: Connection, query: str, values: Any) -> list[RequestRecord]:
    """As one JSON text, since after each row this thread would have to win back the GIL."""
    (text,) = reader.execute(
        "SELECT group_concat('[' || number || ',\"' || state || '\",' || request || ',' || "
        f"decision || ',' || coalesce(changes, 'null') || ']', ',') FROM ({query}) AS records",
        values,
    ).fetchone()
    return list(map(RequestRecord._make, orjson.loads(f"[{text or ''}]")))
