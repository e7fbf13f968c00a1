"""Requests in an Excel workbook."""

import warnings
from collections.abc import Collection, Iterator
from io import BytesIO
from typing import Any
from zipfile import ZipFile

from openpyxl import load_workbook

from tollway.errors import InputError, quoted
from tollway.formats.files import MEGABYTE, naming
from tollway.formats.requests.headers import MAX_COLUMNS
from tollway.formats.requests.table import RequestTable, Row, find_header, grid_table, no_header

MAX_UNPACKED = 256 * MEGABYTE
MAX_EXPANSION = 100
_MOST_ROWS = 2**20  # Excel's own limit


def read_workbook(data: bytes, attributes: Collection[str]) -> RequestTable:
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and other things not read
            _check_size(data)
            return _read(data, attributes)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"is not a readable .xlsx workbook: {quoted(str(error))}") from None


def _check_size(data: bytes) -> None:
    unpacked = sum(member.file_size for member in ZipFile(BytesIO(data)).infolist())
    if unpacked > min(MAX_UNPACKED, max(MAX_EXPANSION * len(data), 8 * MEGABYTE)):
        raise InputError(
            f"unpacks to {unpacked // MEGABYTE:,} MB; the limit is {MAX_UNPACKED // MEGABYTE} MB "
            f"and {MAX_EXPANSION} times the file's size"
        )


def _read(data: bytes, attributes: Collection[str]) -> RequestTable:
    formulas, results = (
        load_workbook(BytesIO(data), read_only=True, data_only=cached, keep_links=False)
        for cached in (False, True)
    )
    found = {}
    for sheet in formulas.worksheets:
        rows = _rows(sheet, results[sheet.title])
        if sheet.sheet_state == "visible" and (header := find_header(rows)):
            found[sheet.title] = header, rows
    if not found:
        raise no_header()
    if len(found) > 1:
        raise InputError(f"the sheets {quoted(list(found))} all hold requests; hide all but one")
    title, (header, rows) = found.popitem()
    with naming(f"sheet {quoted(title)}"):
        return grid_table(header, rows, ".", is_csv=False, attributes=attributes)


def _rows(sheet: Any, results: Any) -> Iterator[Row]:
    """The stored results are parsed only as far as there are formulas."""
    sheet.reset_dimensions()  # which some programs state wrongly
    results.reset_dimensions()
    stored = enumerate(results.iter_rows(), 1)
    for number, row in enumerate(sheet.iter_rows(), 1):
        if number > _MOST_ROWS:
            raise InputError(f"has more rows than the limit of {_MOST_ROWS:,}")
        cells = [_value(cell) for cell in row[:MAX_COLUMNS]]
        if formulas := [at for at, cell in enumerate(row[:MAX_COLUMNS]) if cell.data_type == "f"]:
            computed = next(cells for at, cells in stored if at == number)
            for position in formulas:
                result = computed[position]
                is_stored = result.value is not None or result.data_type == "str"
                cells[position] = _value(result) if is_stored else Unusable("an unsaved formula")
        yield number, cells


class Unusable:
    """A cell that is neither text nor a number."""

    def __init__(self, description: str) -> None:
        self._description = description

    def __repr__(self) -> str:
        return self._description


def _value(cell: Any) -> Any:
    if cell.data_type == "e":
        return Unusable(f"the error {cell.value}")
    return str(cell.value).upper() if isinstance(cell.value, bool) else cell.value
