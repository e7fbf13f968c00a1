"""Events and usage records over HTTP. They come in parts, so a long history costs no memory."""

import asyncio
import csv
import io
import math
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import suppress

import orjson
from starlette.concurrency import run_in_threadpool

from tollway.controller.records import Json
from tollway.controller.rest import customer_view
from tollway.controller.service import Service
from tollway.controller.store.reader import UsageFilter
from tollway.controller.tokens import Caller
from tollway.controller.transactions import TransactionManager
from tollway.formats.spreadsheet import as_cell

_HEARTBEAT_SECONDS = 15
_PAGE = 2_000
_SUMMED = "slots_served", "slots_interrupted", "revenue", "costs", "earned"


def stored_events(service: Service, caller: Caller, after: int) -> Iterator[str]:
    """JSON Lines, up to the last event that there is now."""
    last = service.transactions.committed.totals.events
    while after < last and (lines := service.transactions.reader.events(after)[: last - after]):
        after += len(lines)
        seen = (customer_view.event(caller.customer, line) for line in lines)
        yield "".join(f"{line}\n" for line in seen if line)


def _numbered_events(service: Service, caller: Caller, after: int) -> tuple[int, str]:
    """How many events were read, and those of them that the caller may see."""
    lines = service.transactions.reader.events(after)
    seen = enumerate((customer_view.event(caller.customer, line) for line in lines), after + 1)
    return len(lines), "".join(f"id: {number}\ndata: {line}\n\n" for number, line in seen if line)


async def live_events(service: Service, caller: Caller, after: int) -> AsyncIterator[str]:
    """Server-sent events. A comment follows every change, also one that has no event.

    A customer's comments keep to its own events, the slots and the heartbeat.
    """
    changed, loop, transactions = asyncio.Event(), asyncio.get_running_loop(), service.transactions

    def wake() -> None:
        with suppress(RuntimeError):  # The server has just stopped.
            loop.call_soon_threadsafe(changed.set)

    transactions.watchers.add(wake)

    def goes_on() -> bool:
        return not service.stopping.is_set() and not service.tokens.is_revoked(caller)

    told_slot, heartbeat = -1, 0.0
    try:
        while goes_on():
            changed.clear()
            engine, totals, *_ = transactions.committed
            if after < totals.events:
                count, text = await run_in_threadpool(_numbered_events, service, caller, after)
                if text and goes_on():
                    heartbeat = 0.0
                    yield text
                after += count
                if count:
                    continue
            if not caller.customer or engine.ledger.slot != told_slot or loop.time() >= heartbeat:
                told_slot, heartbeat = engine.ledger.slot, loop.time() + _HEARTBEAT_SECONDS
                yield f": slot {told_slot}\n\n"
            with suppress(TimeoutError):
                await asyncio.wait_for(changed.wait(), heartbeat - loop.time())
    finally:
        transactions.watchers.discard(wake)


def present_counts(transactions: TransactionManager, ids: Sequence[str]) -> dict[str, Json]:
    """Only what is stored is shown, so that no restart can take a count back."""
    transactions.dataplane.traffic(ids)
    return transactions.reader.counts(ids)


def usage_pages(
    transactions: TransactionManager,
    wanted: UsageFilter,
    newest_first: bool,
    limit: int | None,
    offset: int = 0,
) -> Iterator[list[Json]]:
    """At least one page, which may be empty. Running requests have their counts of this moment."""
    left, last = limit or math.inf, None
    while True:
        size, now = int(min(left, _PAGE)), transactions.position()
        page = transactions.reader.usage(wanted, newest_first, last, size, now, offset)
        records = {each["id"]: each for each in page.values()}
        for name, counts in present_counts(transactions, list(records)).items():
            records[name] |= counts
        yield list(page.values())
        left -= len(page)
        if len(page) < _PAGE or not left:
            return
        last, offset = next(reversed(page)), 0


def usage_totals(transactions: TransactionManager, wanted: UsageFilter) -> Json:
    totals, last, now = dict.fromkeys(("records", *_SUMMED), 0.0), None, transactions.position()
    while page := transactions.reader.usage(wanted, False, last, _PAGE, now):
        totals["records"] += len(page)
        for key in _SUMMED:
            totals[key] += math.fsum(each[key] for each in page.values())
        last = next(reversed(page))
    return totals | {"records": int(totals["records"])}


def as_json(pages: Iterable[list[Json]]) -> Iterator[bytes]:
    separator = b""
    yield b"["
    for page in filter(None, pages):
        yield separator + orjson.dumps(page)[1:-1]
        separator = b","
    yield b"]"


def as_csv(pages: Iterable[list[Json]], columns: Sequence[str], for_excel: bool) -> Iterator[str]:
    yield "\ufeff" * for_excel + ",".join(columns) + "\r\n"
    for page in pages:
        text = io.StringIO()
        csv.writer(text).writerows([_cell(each[key]) for key in columns] for each in page)
        yield text.getvalue()


def _cell(value: object) -> object:
    """A difference of two amounts can be nothing but noise, such as -1e-15."""
    return as_cell(round(value, 10) + 0.0 if isinstance(value, float) else value)
