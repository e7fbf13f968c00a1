"""Request files: CSV, JSON, JSON Lines and Excel workbooks. The content tells the format.

polars and openpyxl are slow to import, and polars does not survive a fork, so each is imported
only when a file needs it.
"""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from tollway.admission.requests import Requests
from tollway.errors import InputError, quoted, unknown
from tollway.formats.files import MEGABYTE, naming, read_limited
from tollway.formats.requests.convert import to_requests
from tollway.formats.requests.delimited import read_csv
from tollway.formats.requests.frames import read_frame
from tollway.formats.requests.headers import ATTRIBUTE, FIELDS
from tollway.formats.requests.json_records import read_json
from tollway.formats.requests.table import MAX_BYTES, MAX_REQUESTS, TOO_MANY, RequestTable
from tollway.formats.text import decode, log
from tollway.formats.yaml_json import looks_like_json
from tollway.topology.scenario import Scenario

__all__ = ["load_requests", "save_requests"]

BULK_CHARACTERS = 2 * MEGABYTE
_SCENARIO_START = re.compile(r'(?s).{0,2000}?[\n,{] *"?(?:switches|datacenters)"?: *[\n\[]')


def load_requests(
    path: str | Path | Any, scenario: Scenario, attributes: Iterable[str] = ()
) -> Requests:
    """Read a file or a data frame, or raise `InputError` with the row, the column and the cause.

    The extra columns that `attributes` names become attributes of the requests.
    """
    named = [name.strip() for name in ([attributes] if isinstance(attributes, str) else attributes)]
    for name in set(named).intersection(FIELDS):
        raise InputError(f"attributes: {quoted(name)} is a field of a request, not an extra column")

    def convert(table: RequestTable, source: str | Path) -> Requests:
        for name in named if len(table) else ():
            if ATTRIBUTE + name not in table.columns:
                raise InputError(f"attributes: {unknown('column', name, table.ignored)}")
        requests = to_requests(table, scenario)
        if table.ignored:
            log.warning("%s: ignored %s", source, ", ".join(map(quoted, table.ignored[:20])))
        return requests

    if hasattr(path, "columns"):
        with naming("data frame"):
            return convert(read_frame(path, named), "data frame")
    with naming(path):
        data = read_limited(path, MAX_BYTES)
        if data.startswith(b"PK\x03\x04"):
            from tollway.formats.requests.workbook import read_workbook

            return convert(read_workbook(data, named), path)
        text = decode(data, path, (each.name for each in scenario.switches + scenario.functions))
        del data
        if _SCENARIO_START.match(text):
            raise InputError("is a scenario, not a file of requests")
        as_json = looks_like_json(text)
        if as_json and text.count("\n{") + text.startswith("{") > MAX_REQUESTS:
            raise InputError(TOO_MANY)
        if len(text) >= BULK_CHARACTERS and not named:
            from tollway.formats.requests.bulk import read_bulk

            if (table := read_bulk(text, as_json)) is not None:
                with suppress(InputError):  # the other readers know the place of an error
                    return convert(table, path)
        return convert((read_json if as_json else read_csv)(text, named), path)


def save_requests(requests: Requests, scenario: Scenario, path: str | Path) -> None:
    """Write JSON for `.json`, JSON Lines for `.jsonl` or `.ndjson`, and otherwise CSV."""
    from tollway.formats.requests.writing import write_requests

    write_requests(requests, scenario, path)
