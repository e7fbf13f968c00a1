"""The cells of a request file, by field, before they are understood."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from tollway.errors import InputError, quoted
from tollway.formats.files import MEGABYTE, naming
from tollway.formats.requests.headers import REQUIRED, assign, is_header
from tollway.topology.arrays import Ints

MAX_REQUESTS = 5_000_000
TOO_MANY = f"holds more than the limit of {MAX_REQUESTS:,} requests"
MAX_BYTES = 1024 * MEGABYTE
MAX_JSON_VALUES = 16 * MAX_REQUESTS
ROWS_ABOVE_HEADER = 50
Row = tuple[int, Sequence[Any]]


class Column(NamedTuple):
    """Row `r` holds `values[codes[r]]`, so a value that repeats is understood only once.

    An array in place of the list of values is one that needs no more parsing.
    """

    values: Any
    codes: Ints

    @classmethod
    def of(cls, cells: Iterable[Any]) -> "Column":
        seen: dict[Any, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.int64)
        return cls(list(seen), codes)


@dataclass(frozen=True)
class RequestTable:
    columns: dict[str, Column]
    place: Callable[[int, str], str]
    """Where the user finds a row's field."""
    ignored: list[str]
    usual_mark: str = "."
    """The decimal mark to expect."""
    is_csv: bool = False

    def __post_init__(self) -> None:
        if len(self) > MAX_REQUESTS:
            raise InputError(TOO_MANY)

    def __len__(self) -> int:
        return len(self.columns["source"].codes) if self.columns else 0


def find_header(rows: Iterator[Row]) -> Row | None:
    """Read up to the header, past a title or notes."""
    return next((row for row in islice(rows, ROWS_ABOVE_HEADER) if is_header(row[1])), None)


def no_header() -> InputError:
    return InputError(f"found no header row with the columns {', '.join(REQUIRED)}")


def header_fields(
    header: Row, attributes: Collection[str] = ()
) -> tuple[dict[str, int], list[str]]:
    """Each field's position, and the headers that are ignored."""
    with naming(f"row {header[0]}"):
        fields, ignored = assign([str(cell or "") for cell in header[1]], "column", attributes)
        positions: dict[str, int] = {}
        for position, field in fields.items():
            if (first := positions.setdefault(field, position)) != position:
                raise InputError(
                    f"columns {_letter(first)} and {_letter(position)} are both {field!r}"
                )
    return positions, ignored


def grid_table(
    header: Row, rows: Iterator[Row], usual_mark: str, is_csv: bool, attributes: Collection[str]
) -> RequestTable:
    """The rows under a header, as a CSV file or a sheet has them."""
    positions, ignored = header_fields(header, attributes)
    numbers: list[int] = []
    cells: dict[str, list[Any]] = {field: [] for field in positions}
    records = _records(header[1], rows, max(positions.values()) + 1, numbers, is_csv)
    while batch := list(islice(records, 1_000)):
        for field, position in positions.items():
            cells[field] += [row[position] for row in batch]

    def place(row: int, field: str) -> str:
        return f"row {numbers[row]}, column {_letter(positions[field])} ({field})"

    columns = {field: Column.of(cells.pop(field)) for field in positions}
    return RequestTable(columns, place, ignored, usual_mark, is_csv)


def _records(
    header: Sequence[Any], rows: Iterator[Row], needed: int, numbers: list[int], is_csv: bool
) -> Iterator[Sequence[Any]]:
    width = max(position for position, cell in enumerate(header, 1) if cell)
    for number, row in rows:
        first = str(row[0] or "").lstrip() if row else ""
        if (not first or first[0] == "#") and _is_blank_or_comment(row):
            continue
        if row == header:  # files that were joined end to end
            continue
        if is_csv and len(row) > width and (beyond := "".join(row[width:]).strip()):
            raise InputError(
                f"row {number}: {quoted(beyond)} stands beyond the header's last column; "
                "a value with the separator in it, such as 12,5, needs quotes"
            )
        numbers.append(number)
        yield row if len(row) >= needed else list(chain(row, [""] * (needed - len(row))))


def _is_blank_or_comment(row: Sequence[Any]) -> bool:
    filled = [str(cell) for cell in row if cell is not None and str(cell).strip()]
    return not filled or (filled[0].lstrip().startswith("#") and len(filled) < len(REQUIRED))


def _letter(position: int) -> str:
    """A column as a spreadsheet names it."""
    return (_letter(position // 26 - 1) if position >= 26 else "") + chr(65 + position % 26)
