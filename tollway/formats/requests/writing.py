"""Write requests as CSV, JSON or JSON Lines, a column at a time."""

from pathlib import Path

import numpy as np
import polars as pl

from tollway.admission.requests import NONE, Match, Requests
from tollway.errors import InputError
from tollway.formats.files import atomic_writer
from tollway.formats.spreadsheet import RISKY_START
from tollway.topology.scenario import CHAIN_SEPARATOR, Scenario

_MATCH = {"protocol": pl.String, "source_port": pl.Int64, "destination_port": pl.Int64}


def write_csv(frame: pl.DataFrame, path: str | Path) -> None:
    """Write a table in which no text can become a formula."""
    with atomic_writer(path) as file:
        frame.with_columns(pl.col(pl.String).str.replace(RISKY_START, "'${1}")).write_csv(file)


def write_requests(requests: Requests, scenario: Scenario, path: str | Path) -> None:
    suffix = Path(path).suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods", ".yaml", ".yml", ".tsv"):
        raise InputError(f"{path}: requests are written as .csv, .json or .jsonl")
    as_json = suffix in (".json", ".jsonl", ".ndjson")
    frame = _frame(requests, scenario, as_json)
    if not as_json:
        write_csv(frame.unnest("match") if "match" in frame.columns else frame, path)
        return
    with atomic_writer(path) as file:
        if suffix == ".json":
            lines = frame.write_ndjson().rstrip("\n").replace("\n", ",\n")
            file.write(f"[\n{lines}\n]\n".encode())
        else:
            frame.write_ndjson(file)


def _frame(requests: Requests, scenario: Scenario, as_json: bool) -> pl.DataFrame:
    """The required columns, and those optional ones that some request uses."""
    switches = pl.Series([switch.name for switch in scenario.switches])
    columns = {
        "id": pl.Series(requests.id.tolist(), dtype=pl.String),
        "source": switches.gather(requests.source),
        "destination": switches.gather(requests.destination),
        "function": _chains(requests, scenario, as_json),
        "bandwidth": pl.Series(requests.bandwidth),
        "duration": pl.Series(requests.duration),
    }
    if requests.slot.any():
        columns["slot"] = pl.Series(requests.slot)
    for name, values in (("payment", requests.payment), ("max_delay", requests.max_delay)):
        if (stated := np.isfinite(values)).any():
            columns[name] = pl.Series(np.where(stated, values, np.nan), nan_to_null=True)
    matches: list[Match | None] = requests.match.tolist()
    if any(matches):
        rows = [match and match.model_dump() for match in matches]
        columns["match"] = pl.Series(rows, dtype=pl.Struct(_MATCH))
    return pl.DataFrame(columns)


def _chains(requests: Requests, scenario: Scenario, as_lists: bool) -> pl.Series:
    names = pl.Series([*(function.name for function in scenario.functions), None])
    if not requests.has_chains:
        return names.gather(requests.function)
    steps = [
        names.gather(np.where(step == NONE, len(names) - 1, step)) for step in requests.chain.T
    ]
    frame = pl.DataFrame({str(position): step for position, step in enumerate(steps)})
    joined = frame.select(pl.concat_str(pl.all(), separator=CHAIN_SEPARATOR, ignore_nulls=True))
    return joined.to_series().str.split(CHAIN_SEPARATOR) if as_lists else joined.to_series()
