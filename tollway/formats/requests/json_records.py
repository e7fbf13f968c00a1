"""Requests as a JSON list, or one to a line."""

import json
import re
from collections.abc import Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

from tollway.errors import InputError, quoted
from tollway.formats.requests.headers import ATTRIBUTE, assign
from tollway.formats.requests.table import (
    MAX_JSON_VALUES,
    MAX_REQUESTS,
    ROWS_ABOVE_HEADER,
    TOO_MANY,
    Column,
    RequestTable,
)
from tollway.formats.yaml_json import JsonSyntaxError, parse_json, without_comments

_LINE_BETWEEN_RECORDS = re.compile(r"\}[ \t]*\n\s*\{")


class Pairs(NamedTuple):
    """A JSON object that can be hashed."""

    items: tuple[tuple[str, Any], ...]

    def __repr__(self) -> str:
        return repr(dict(self.items))


class Verbatim(NamedTuple):
    """Any value as JSON, in which 1, 1.0, "1" and true all differ."""

    text: str


def read_json(text: str, attributes: Collection[str] = ()) -> RequestTable:
    text = without_comments(text)
    one_to_a_line = text.lstrip().startswith("{") and _LINE_BETWEEN_RECORDS.search(text)
    unit = "line" if one_to_a_line else "request"
    numbers, records = [], []
    for number, record in _lines(text) if one_to_a_line else enumerate(_listed(text), 1):
        if not isinstance(record, dict):
            raise InputError(f"{unit} {number}: expected keys and values, not {quoted(record)}")
        numbers.append(number)
        records.append(record)
    cells, ignored = _by_field(records, numbers, unit, attributes)
    columns = {field: column_of(field, column) for field, column in cells.items()}
    return RequestTable(columns, lambda row, field: f"{unit} {numbers[row]}: {field}", ignored)


def _lines(text: str) -> Iterator[tuple[int, Any]]:
    if text.count("\n") > MAX_REQUESTS + ROWS_ABOVE_HEADER:
        raise InputError(TOO_MANY)
    if text.count(",") + text.count("[") + text.count("{") > MAX_JSON_VALUES:
        raise InputError(f"holds more than the limit of {MAX_JSON_VALUES:,} values")
    for number, line in enumerate(text.split("\n"), 1):
        try:
            if line.strip():
                yield number, parse_json(line, number)
        except JsonSyntaxError:
            raise
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None


def _listed(text: str) -> list[Any]:
    tree = parse_json(text, most_values=MAX_JSON_VALUES)
    if isinstance(tree, dict):
        tree = tree.get("requests", [tree])
    if not isinstance(tree, list):
        raise InputError("requests: should be a list")
    if len(tree) > MAX_REQUESTS:
        raise InputError(TOO_MANY)
    return tree


def _by_field(
    records: list[dict[str, Any]], numbers: list[int], unit: str, attributes: Collection[str]
) -> tuple[dict[str, list[Any]], list[str]]:
    """Records with the same keys are handled together."""
    shapes: dict[tuple[str, ...], list[int]] = {}
    for row, record in enumerate(records):
        shapes.setdefault(tuple(record), []).append(row)
    cells: dict[str, list[Any]] = {}
    ignored: dict[str, None] = {}
    for keys, rows in shapes.items():
        try:
            fields, extra = assign(keys, "key", attributes)
            if len(set(fields.values())) < len(fields):
                raise InputError(f"two of the keys {quoted(list(keys))} mean the same")
        except InputError as error:
            raise InputError(f"{unit} {numbers[rows[0]]}: {error}") from None
        ignored |= dict.fromkeys(extra)
        for position, field in fields.items():
            if field not in cells:
                cells[field] = [None] * len(records)
            column, key = cells[field], keys[position]
            for row in rows:
                column[row] = records[row][key]
    return cells, list(ignored)


def column_of(field: str, cells: list[Any]) -> Column:
    """A `config` becomes text, as in a CSV file, which keeps the type of each of its values."""
    if field.startswith(ATTRIBUTE):
        texts = (
            None if cell is None else Verbatim(json.dumps(cell, default=str)) for cell in cells
        )
        return Column.of(texts)
    freeze = partial(json.dumps, default=str) if field in ("config", "attributes") else _frozen
    return Column.of(freeze(cell) if type(cell) in (list, dict, bool) else cell for cell in cells)


def _frozen(cell: Any) -> Any:
    if isinstance(cell, bool):  # which would otherwise pass for 1 or 0
        return str(cell).lower()
    if isinstance(cell, list):
        return tuple(map(_frozen, cell))
    if isinstance(cell, dict):
        return Pairs(tuple((key, _frozen(value)) for key, value in cell.items()))
    return cell
