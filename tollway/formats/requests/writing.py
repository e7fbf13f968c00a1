"""Write requests as CSV, JSON or JSON Lines, a column at a time."""

import json
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from tollway.admission.requests import NO_DETAILS, NONE, Details, Match, Requests
from tollway.errors import InputError, quoted
from tollway.formats.files import MEGABYTE, naming, too_large_to_read, write_atomically
from tollway.formats.requests.headers import ADDRESSES, NO_FUNCTION, PORTS
from tollway.formats.requests.table import MAX_BYTES, MAX_JSON_VALUES, MAX_REQUESTS
from tollway.formats.spreadsheet import MAY_BE_RISKY, as_text_cell, byte_order_mark
from tollway.topology.scenario import CHAIN_SEPARATOR, Scenario

_MATCH = {"protocol": pl.String, "source_port": pl.Int64, "destination_port": pl.Int64}
_OBJECTS = "config", "attributes"
"""Columns whose cells are JSON."""


def write_requests(requests: Requests, scenario: Scenario, path: str | Path) -> None:
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods", ".yaml", ".yml", ".tsv"):
        raise InputError(f"{path}: requests are written as .csv, .json or .jsonl")
    if len(requests) > MAX_REQUESTS:
        raise too_large_to_read(path, f"{MAX_REQUESTS:,} requests")
    as_json = suffix in (".json", ".jsonl", ".ndjson")
    frame = requests_frame(requests, scenario, as_json)
    if (repeated := frame["id"].is_duplicated()).any():
        name = frame["id"].filter(repeated)[0]
        raise InputError(f"{path}: not written, since the id {quoted(name)} is given twice")
    if scenario.hosts is not None:
        with naming(f"{path}: not written"):
            for end in sorted({*frame["source"], *frame["destination"]} - scenario.ends().keys()):
                scenario.host_named(end)  # raises, and says why it names no host
    content = (
        _as_json(frame, as_list=suffix == ".json")
        if as_json
        else byte_order_mark(path) + _as_csv(frame)
    )
    if len(content) > MAX_BYTES:
        raise too_large_to_read(path, f"{MAX_BYTES // MEGABYTE:,} MB")
    if as_json and sum(map(content.count, b",[{")) > MAX_JSON_VALUES:
        raise too_large_to_read(path, f"{MAX_JSON_VALUES:,} values")
    write_atomically(path, content)


def as_bodies(requests: Requests, scenario: Scenario, prefix: str = "") -> list[dict[str, Any]]:
    """Requests as the REST API takes them, with `prefix` before each id."""
    frame = requests_frame(requests, scenario, nested=True).drop("slot", strict=False)
    rows = json.loads(_as_json(frame, as_list=True))
    for row in rows:
        row["id"] = prefix + row["id"]
        if isinstance(row["function"], list) and len(row["function"]) == 1:
            (row["function"],) = row["function"]
    return [{key: value for key, value in row.items() if value is not None} for row in rows]


def _as_csv(frame: pl.DataFrame) -> bytes:
    """No text in it can become a formula."""
    buffer = BytesIO()
    frame.with_columns(map(_as_text_cells, frame.select(pl.col(pl.String)))).write_csv(buffer)
    return buffer.getvalue()


def _as_text_cells(column: pl.Series) -> pl.Series:
    risky = column.filter(column.str.contains(MAY_BE_RISKY)).unique()
    cells = {text: cell for text in risky if (cell := as_text_cell(text)) != text}
    if column.name in _OBJECTS:  # JSON has an escape of its own, which every reader undoes.
        cells = {text: text.replace(";", "\\u003b") for text in cells}
    return column.replace(cells) if cells else column


def _as_json(frame: pl.DataFrame, as_list: bool) -> bytes:
    buffer = BytesIO()
    frame.drop(_OBJECTS, strict=False).write_ndjson(buffer)
    content = buffer.getvalue()
    for name in filter(frame.columns.__contains__, _OBJECTS):  # polars would put them in quotes
        rows = zip(content.split(b"\n"), frame[name].fill_null("null"), strict=False)
        key = name.encode()
        content = b"".join(b'%s,"%s":%s}\n' % (row[:-1], key, text.encode()) for row, text in rows)
    if not as_list:
        return content
    return b"[\n" + content.replace(b"\n", b",\n", len(frame) - 1) + b"]\n"


def requests_frame(requests: Requests, scenario: Scenario, nested: bool = False) -> pl.DataFrame:
    """The required columns, and those optional ones that some request uses.

    If `nested`, chains are lists and the parts of a match share one column.
    """
    requests = requests.checked(scenario)
    switches = pl.Series([switch.name for switch in scenario.switches])
    columns = {
        "id": pl.Series(list(map(str, requests.id.tolist())), dtype=pl.String),
        "source": switches.gather(requests.source),
        "destination": switches.gather(requests.destination),
        "function": _chains(requests, scenario, nested),
        "bandwidth": pl.Series(requests.bandwidth),
        "duration": pl.Series(requests.duration),
    }
    if requests.slot.any():
        columns["slot"] = pl.Series(requests.slot)
    if not np.isnan(requests.start_slot).all():
        columns["start_slot"] = pl.Series(requests.start_slot, nan_to_null=True).cast(pl.Int64)
    for name, values in (("payment", requests.payment), ("max_delay", requests.max_delay)):
        if (stated := np.isfinite(values)).any():
            columns[name] = pl.Series(np.where(stated, values, np.nan), nan_to_null=True)
    if (replies := requests.reply_bandwidth).any():
        columns["reply_bandwidth"] = pl.Series(np.where(replies, replies, np.nan), nan_to_null=True)
    if requests.apart.any():
        columns["apart"] = pl.Series(requests.apart)
    matches: list[Match | None] = requests.match.tolist()
    if any(matches):
        has_addresses = any(each and (each.source_ip or each.destination_ip) for each in matches)
        texts = [key for key in PORTS if any(isinstance(getattr(m, key, 0), str) for m in matches)]
        texts += ADDRESSES[:2] if has_addresses else ()
        texts += ["family"] if any(each and each.family for each in matches) else []
        kind = pl.Struct(_MATCH | dict.fromkeys(texts, pl.String))
        parts = [each and each.model_dump() for each in matches]
        columns["match"] = pl.Series(parts, dtype=kind, strict=False)
    if any(details := requests.details.tolist()):
        columns |= _detail_columns([each or NO_DETAILS for each in details], columns)
    frame = pl.DataFrame(columns)
    return frame.unnest("match") if "match" in columns and not nested else frame


def _detail_columns(details: list[Details], ends: dict[str, pl.Series]) -> dict[str, pl.Series]:
    sources, destinations, customers, *_ = zip(*details, strict=True)
    columns = {
        "source": pl.Series(sources, dtype=pl.String).fill_null(ends["source"]),
        "destination": pl.Series(destinations, dtype=pl.String).fill_null(ends["destination"]),
        "customer": pl.Series(customers, dtype=pl.String),
    }
    for name in _OBJECTS:
        values = (getattr(each, name) for each in details)
        texts = [None if each is None else json.dumps(each, ensure_ascii=False) for each in values]
        columns[name] = pl.Series(texts, dtype=pl.String)
    return {name: column for name, column in columns.items() if column.count()}


def _chains(requests: Requests, scenario: Scenario, as_lists: bool) -> pl.Series:
    names = pl.Series([*(function.name for function in scenario.functions), None])
    if not requests.has_chains and not requests.is_plain.any():
        return names.gather(requests.function)
    steps = [
        names.gather(np.where(step == NONE, len(names) - 1, step)) for step in requests.chain.T
    ]
    frame = pl.DataFrame({str(position): step for position, step in enumerate(steps)})
    joined = frame.select(pl.concat_str(pl.all(), separator=CHAIN_SEPARATOR, ignore_nulls=True))
    if as_lists:
        return (
            joined.to_series()
            .str.split(CHAIN_SEPARATOR)
            .list.eval(pl.element().filter(pl.element() != ""))
        )
    return joined.to_series().replace("", NO_FUNCTION)
