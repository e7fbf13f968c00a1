"""Requests in a data frame of pandas or Polars."""

from collections.abc import Collection
from typing import Any

from tollway.errors import InputError, quoted
from tollway.formats.requests.headers import assign
from tollway.formats.requests.json_records import column_of
from tollway.formats.requests.table import RequestTable


def read_frame(frame: Any, attributes: Collection[str] = ()) -> RequestTable:
    """The columns are those of a file. Rows are counted from 0, as the libraries do."""
    frame = frame.collect() if hasattr(type(frame), "collect") else frame
    names = list(frame.columns)
    fields, ignored = assign(list(map(str, names)), "column", attributes)
    if len(set(fields.values())) < len(fields):
        raise InputError(f"two of the columns {quoted(names)} mean the same")
    columns = {field: column_of(field, _cells(frame[names[at]])) for at, field in fields.items()}
    return RequestTable(columns, lambda row, field: f"row {row}, column {field}", ignored)


def _cells(column: Any) -> list[Any]:
    if hasattr(column, "isna"):  # pandas has several marks for a missing value
        column = column.astype(object).where(column.notna(), None)
    return [cell if type(cell) in (str, int) else _plain(cell) for cell in column.to_list()]


def _plain(cell: Any) -> Any:
    """NumPy's values as Python has them, and None for NaN."""
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    if isinstance(cell, dict):
        return {key: _plain(value) for key, value in cell.items()}
    if isinstance(cell, list | tuple):
        return list(map(_plain, cell))
    return None if cell != cell else cell
