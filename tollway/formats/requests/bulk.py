"""Split large files into columns with polars.

This handles regular files only. For anything else it gives None, and the forgiving readers, which
also explain errors, take over.
"""

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from tollway.formats.requests.delimited import layout, usual_mark
from tollway.formats.requests.headers import NUMBERS, assign
from tollway.formats.requests.table import (
    MAX_REQUESTS,
    TOO_MANY,
    Column,
    RequestTable,
    header_fields,
)
from tollway.topology.scenario import CHAIN_SEPARATOR, MAX_NAME

_SAMPLE = 2**18
_STRING = r'"(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u[0-9a-cA-CefEF][0-9a-fA-F]{3})*"'
_NUMBER = r"-?(?:0|[1-9][0-9]{0,15})(?:\.[0-9]+)?(?:[eE][+-]?[0-9]{1,2})?"
_STEP = r'"[^"\\>\x00-\x1f]+"'


class _IrregularError(Exception):
    pass


def read_bulk(text: str, as_json: bool) -> RequestTable | None:
    try:
        return _json_lines(text) if as_json else _csv(text)
    except (_IrregularError, pl.exceptions.PolarsError, ValueError, RecursionError) as error:
        if error.args == (TOO_MANY,):
            raise
        return None


def _require(condition: object) -> None:
    if not condition:
        raise _IrregularError


def _csv(text: str) -> RequestTable:
    separator, header = layout(text)
    positions, ignored = header_fields(header)
    _require(separator in ",;\t|" and header[1][-1])
    _require(text.count(separator) <= 2 * len(header[1]) * text.count("\n"))
    frame = pl.read_csv(
        text.split("\n", header[0])[-1].encode(),
        has_header=False,
        separator=separator,
        schema={str(position): pl.String for position in range(len(header[1]))},
    )
    if '"' in text:  # the two parsers may disagree about quotes inside a value
        _require(not frame.select(pl.any_horizontal(pl.all().str.contains('["\n]').any())).item())
    frame = frame.filter(pl.any_horizontal(pl.all().is_not_null()))
    frame = frame.select(pl.col(str(at)).alias(field) for field, at in positions.items())
    numbers = pl.col(field for field in positions if field in NUMBERS)
    if usual_mark(separator) == ",":
        has_points = frame.select(pl.any_horizontal(numbers.str.contains(r"\.").any())).item()
        proof = numbers.str.contains(r"^0\.|\.([0-9]{1,2}|[0-9]{4,})$").any()
        _require(not has_points or frame.select(pl.any_horizontal(proof)).item())
        numbers = numbers if has_points else numbers.str.replace(",", ".", literal=True)
    return _table(frame.with_columns(numbers.cast(pl.Float64)), ignored, is_csv=True)


def _json_lines(text: str) -> RequestTable:
    """Every line must follow the pattern of the first ones, or polars would convert its types."""
    if text.startswith("[\n{") and text.rstrip().endswith("}\n]"):  # a list, one to a line
        text = text.rstrip()[2:-2].replace("},\n", "}\n")
    _require(text.count("\n") <= MAX_REQUESTS)
    records = [json.loads(line) for line in text[:_SAMPLE].split("\n")[:-1]]
    pattern, schema = _shape(records, depth=0)
    data = text.encode()
    lines = pl.read_csv(data, has_header=False, separator="\0", quote_char=None, infer_schema=False)
    _require(lines.to_series().str.contains(f"^{pattern}$").all())
    del lines
    keys = list(schema.to_schema())
    fields, ignored = assign(keys, "key")
    frame = pl.read_ndjson(data, schema=schema.to_schema())
    frame = frame.select(pl.col(keys[at]).alias(field) for at, field in fields.items())
    if isinstance(frame.schema["function"], pl.List):
        frame = frame.with_columns(pl.col("function").list.join(CHAIN_SEPARATOR))
    if isinstance(frame.schema.get("match"), pl.Struct):
        frame = frame.with_columns(_match_as_text())
    for field, kind in frame.schema.items():
        other = pl.Boolean if field == "apart" else pl.String
        _require(kind in (pl.Null, pl.Float64 if field in NUMBERS else other))
    return _table(frame, ignored, is_csv=False)


def _match_as_text() -> pl.Expr:
    return pl.when(pl.col("match").is_not_null()).then(pl.col("match").struct.json_encode())


def _shape(values: list[Any], depth: int) -> tuple[str, Any]:
    """A regular expression for JSON like `values`, and its polars type."""
    given = [value for value in values if value is not None]
    if not given:
        _require(depth)
        return "null", pl.Null
    if isinstance(given[0], str):
        return _STRING, pl.String
    if isinstance(given[0], bool):
        return "true|false", pl.Boolean
    if isinstance(given[0], list):
        return rf"\[{_STEP}(?:, ?{_STEP})*\]", pl.List(pl.String)
    if not isinstance(given[0], dict):
        return _NUMBER, pl.Float64
    _require(depth < 2 and all(isinstance(value, dict) for value in given))
    keys = list(max(given, key=len))
    _require(0 < len(keys) < 30 and all(re.fullmatch(r"\w+", key) for key in keys))
    shapes = {key: _shape([value.get(key) for value in given], depth + 1) for key in keys}
    first, *others = (f'"{key}": ?(?:{pattern}|null)' for key, (pattern, _) in shapes.items())
    pattern = r"\{" + first + "".join(f"(?:, ?{pair})?" for pair in others) + r"\}"
    return pattern, pl.Struct({key: kind for key, (_, kind) in shapes.items()})


def _table(frame: pl.DataFrame, ignored: list[str], is_csv: bool) -> RequestTable:
    builders: dict[str, Callable[[pl.Series], Column]] = {"id": _ids}
    builders |= dict.fromkeys(NUMBERS, _numbers)
    columns = {each.name: builders.get(each.name, _names)(each) for each in frame.iter_columns()}
    return RequestTable(columns, lambda row, field: field, ignored, is_csv=is_csv)


def _numbers(series: pl.Series) -> Column:
    series = series.cast(pl.Float64)
    _require(series.is_finite().all())
    return Column(series.to_numpy(), np.arange(len(series)))


def _names(series: pl.Series) -> Column:
    series = series.cast(pl.String).fill_null("")
    distinct = series.unique()
    codes = series.cast(pl.Enum(distinct)).to_physical()
    return Column(distinct.to_list(), codes.to_numpy().astype(np.int64))


def _ids(series: pl.Series) -> Column:
    names = series.cast(pl.String)
    is_clean = (
        not names.has_nulls()
        and names.str.contains(r"^[^\s\x1c-\x1f](?:.*[^\s\x1c-\x1f])?$").all()
        and not names.str.contains("'", literal=True).any()
        and (names.str.len_bytes() <= MAX_NAME).all()
        and names.hash().n_unique() == len(names)
    )
    return Column(names.to_numpy() if is_clean else names.to_list(), np.arange(len(names)))
