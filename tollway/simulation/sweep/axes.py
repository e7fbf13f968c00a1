"""The values along one axis of a sweep's grid."""

import json
from typing import Any

from tollway.errors import InputError, quoted

MAX_RUNS = 100_000


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def distinct(place: str, values: list[Any]) -> list[Any]:
    """A repeated value would count one run twice, and so narrow the confidence bands."""
    seen = set()
    for cell in map(as_cell, values):
        if cell in seen:
            raise InputError(f"{place}: {quoted(cell)} is listed twice")
        seen.add(cell)
    return values


def as_cell(value: Any) -> Any:
    """A setting as the table shows it: `5:15` for a range, and 300 for 300.0."""
    if isinstance(value, list | dict):
        return json.dumps(value)
    if isinstance(value, tuple):
        if all(isinstance(each, str) for each in value):
            return ", ".join(value)
        low, high = map(as_cell, value)
        return low if low == high else f"{low}:{high}"
    return int(value) if isinstance(value, float) and value.is_integer() else value
