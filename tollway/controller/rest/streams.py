"""Events over HTTP. They are read from the state file, so a slow reader costs no memory."""

import asyncio
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress

from starlette.concurrency import run_in_threadpool

from tollway.controller.service import Service

_HEARTBEAT_SECONDS = 15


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
