"""CSV, with whichever separator a spreadsheet or a person chose."""

import csv
import re
from collections.abc import Collection, Iterator
from contextlib import suppress

from tollway.errors import InputError
from tollway.formats.requests.table import (
    MAX_REQUESTS,
    ROWS_ABOVE_HEADER,
    TOO_MANY,
    RequestTable,
    Row,
    find_header,
    grid_table,
    no_header,
)

MAX_LINE = 2**20
_SEPARATOR_LINE = re.compile(r'\s{0,9}"?sep=(.)', re.I)


def layout(text: str) -> tuple[str, Row]:
    """The separator that yields a header, and that header."""
    if text.count("\n") > MAX_REQUESTS + ROWS_ABOVE_HEADER:
        raise InputError(TOO_MANY)
    probes = range(0, len(text) - MAX_LINE, MAX_LINE // 8)
    if any(text.find("\n", offset, offset + MAX_LINE) < 0 for offset in probes):
        raise InputError(f"has a line longer than the limit of {MAX_LINE:,} characters")
    start = text[:MAX_LINE].split("\n", ROWS_ABOVE_HEADER)[:ROWS_ABOVE_HEADER]
    stated = _SEPARATOR_LINE.match(text)
    for separator in [*(stated[1].strip('"') if stated else ""), *",;\t| "]:
        rows = (
            row for number, line in enumerate(start, 1) for row in _try(line, number, separator)
        )
        if header := find_header(rows):
            return separator, header
    raise no_header()


def _try(line: str, number: int, separator: str) -> list[Row]:
    """Each line on its own, since a title may have a stray quote."""
    with suppress(InputError):
        return list(_rows([line], number, separator, padded=True))
    return []


def usual_mark(separator: str) -> str:
    """Spreadsheets write semicolons where the comma is taken by numbers."""
    return "," if separator == ";" else "."


def read_csv(text: str, attributes: Collection[str] = ()) -> RequestTable:
    separator, (number, _) = layout(text)
    lines = text.split("\n")[number - 1 :]
    padded = " " in separator or f"{separator} " in lines[0] or f" {separator}" in lines[0]
    rows = _rows(lines, number, separator, padded)
    return grid_table(next(rows), rows, usual_mark(separator), is_csv=True, attributes=attributes)


def _rows(lines: list[str], first: int, separator: str, padded: bool) -> Iterator[Row]:
    gap = re.compile(rf'" +(?={re.escape(separator)}|$)')  # after a closing quote
    ended = ((gap.sub('"', line) if padded and separator != " " else line) + "\n" for line in lines)
    # Strict, because an open quote would swallow the rows after it.
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=padded, strict=True)
    number = first - 1
    try:
        for number, row in enumerate(reader, first):
            yield number, row
    except csv.Error as error:
        raise InputError(
            f"row {number + 1}: a quote is out of place, or a cell is too long ({error})"
        ) from None
