"""Usage records for export. They come page by page, so a long history costs no memory."""

import csv
import io
import math
from collections.abc import Iterable, Iterator

import orjson

from tollway.controller.records import LIVE_STATES, USAGE_COLUMNS, Json
from tollway.controller.store.reader import UsageFilter
from tollway.controller.transactions import TransactionManager
from tollway.formats.spreadsheet import as_cell

_PAGE = 2_000


def usage_pages(
    transactions: TransactionManager, wanted: UsageFilter, newest_first: bool, limit: int | None
) -> Iterator[list[Json]]:
    """At least one page, which may be empty. Running requests have their counts of this moment."""
    left, last = limit or math.inf, None
    while True:
        page = transactions.reader.usage(wanted, newest_first, last, int(min(left, _PAGE)))
        live = {each["id"]: each for each in page.values() if each["state"] in LIVE_STATES}
        for name, counts in transactions.dataplane.traffic(list(live)).items():
            live[name] |= counts._asdict()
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
