"""Requests, decisions and series as data frames."""

from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

import polars as pl

from tollway.admission.decisions import Decision
from tollway.admission.requests import Requests
from tollway.errors import InputError, quoted
from tollway.formats.requests.writing import requests_frame
from tollway.formats.results import DECISION_COLUMNS, decision_row
from tollway.topology.scenario import Scenario

Data = Requests | Iterable[Decision] | Mapping[str, Any]
_TYPES = {str: pl.String, bool: pl.Boolean, float: pl.Float64}


def to_polars(data: Data, scenario: Scenario | None = None) -> pl.DataFrame:
    """Requests (with their scenario), decisions or a series, with the columns of their CSV file."""
    if isinstance(data, Requests):
        if scenario is None:
            raise InputError("requests need their scenario too, for its names")
        return requests_frame(data, scenario)
    if isinstance(data, Mapping):
        return pl.DataFrame(dict(data), nan_to_null=True)
    decisions = list(data) if isinstance(data, Iterable) else [data]
    if not all(isinstance(each, dict) and "admitted" in each for each in decisions):
        raise InputError(f"expected requests, decisions or a series, not {quoted(data)}")
    schema = {name: _TYPES[kind] for name, kind in DECISION_COLUMNS.items()}
    frame = pl.DataFrame(list(map(decision_row, decisions)), schema, orient="row")
    if decisions and "slot" in decisions[0]:
        return frame.with_columns(slot=pl.Series([each["slot"] for each in decisions]))
    return frame


def to_pandas(data: Data, scenario: Scenario | None = None) -> Any:
    """As `to_polars`. It needs pandas, but not PyArrow."""
    columns = to_polars(data, scenario).iter_columns()
    return import_module("pandas").DataFrame({each.name: each.to_numpy() for each in columns})
