"""Request files: CSV, JSON, JSON Lines and Excel workbooks."""

import csv
import json
from pathlib import Path

from tollway.admission.requests import Requests
from tollway.simulation.request_files.spreadsheet import as_text_cell
from tollway.topology.files import naming
from tollway.topology.scenario import Scenario

__all__ = ["as_text_cell", "load_requests", "save_requests"]


def load_requests(path: str | Path, scenario: Scenario) -> Requests:
    text = Path(path).read_text()
    if text.startswith("["):
        records = json.loads(text)
    elif text.startswith("{"):
        records = [json.loads(line) for line in text.splitlines()]
    else:
        names = ("id", "source", "destination", "function")
        records = [
            {key: cell if key in names else float(cell) for key, cell in row.items() if cell}
            for row in csv.DictReader(text.splitlines())
        ]
    with naming(path):
        return Requests.from_records(scenario, records)


def save_requests(requests: Requests, scenario: Scenario, path: str | Path) -> None:
    from tollway.simulation.request_files.writing import write_requests

    write_requests(requests, scenario, path)
