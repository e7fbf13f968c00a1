"""Events and usage records over HTTP. They come in parts, so a long history costs no memory."""

import asyncio
import csv
import io
import math
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import suppress

import orjson
from starlette.concurrency import run_in_threadpool

from tollway.controller.records import USAGE_COLUMNS, Json
from tollway.controller.service import Service
from tollway.controller.store.reader import UsageFilter
from tollway.controller.transactions import TransactionManager
from tollway.formats.spreadsheet import as_cell

_HEARTBEAT_SECONDS = 15
_PAGE = 2_000


def stored_events(service: Service, after: int) -> Iterator[str]:
    """JSON Lines, up to the last event that there is now."""
    last = service.transactions.committed.totals.events
    while after < last and (lines := service.transactions.reader.events(after)[: last - after]):
        after += len(lines)
        yield "\n".join(lines) + "\n"


async def live_events(service: Service, after: int) -> AsyncIterator[str]:
    """Server-sent events. A comment follows every change, also one that has no event."""
    changed, loop, transactions = asyncio.Event(), asyncio.get_running_loop(), service.transactions

    def wake() -> None:
        with suppress(RuntimeError):  # The server has just stopped.
            loop.call_soon_threadsafe(changed.set)

    transactions.watchers.add(wake)
    try:
        while not service.stopping.is_set():
            changed.clear()
            engine, totals, *_ = transactions.committed
            if after < totals.events:
                lines = await run_in_threadpool(transactions.reader.events, after)
                numbered = enumerate(lines, after + 1)
                yield "".join(f"id: {number}\ndata: {line}\n\n" for number, line in numbered)
                after += len(lines)
                if lines:
                    continue
            yield f": slot {engine.ledger.slot}\n\n"
            with suppress(TimeoutError):
                await asyncio.wait_for(changed.wait(), _HEARTBEAT_SECONDS)
    finally:
        transactions.watchers.discard(wake)


def present_counts(transactions: TransactionManager, ids: Sequence[str]) -> dict[str, Json]:
    """Only what is stored is shown, so that no restart can take a count back."""
    transactions.dataplane.traffic(ids)
    return transactions.reader.counts(ids)


def usage_pages(
    transactions: TransactionManager, wanted: UsageFilter, newest_first: bool, limit: int | None
) -> Iterator[list[Json]]:
    """At least one page, which may be empty. Running requests have their counts of this moment."""
    left, last = limit or math.inf, None
    while True:
        page = transactions.reader.usage(wanted, newest_first, last, int(min(left, _PAGE)))
        records = {each["id"]: each for each in page.values()}
        for name, counts in present_counts(transactions, list(records)).items():
            records[name] |= counts
        yield list(page.values())
        left -= len(page)
        if len(page) < _PAGE or not left:
            return
        last = next(reversed(page))


def as_json(pages: Iterable[list[Json]]) -> Iterator[bytes]:
    separator = b""
    yield b"["
    for page in filter(None, pages):
        yield separator + orjson.dumps(page)[1:-1]
        separator = b","
    yield b"]"


def as_csv(pages: Iterable[list[Json]], for_excel: bool) -> Iterator[str]:
    yield "\ufeff" * for_excel + ",".join(USAGE_COLUMNS) + "\r\n"
    for page in pages:
        text = io.StringIO()
        csv.writer(text).writerows([_cell(each[key]) for key in USAGE_COLUMNS] for each in page)
        yield text.getvalue()


def _cell(value: object) -> object:
    """A difference of two amounts can be nothing but noise, such as -1e-15."""
    return as_cell(round(value, 10) + 0.0 if isinstance(value, float) else value)
