"""Scenario files, in JSON or YAML."""

import json
from pathlib import Path

import yaml

from tollway.topology.files import MEGABYTE, naming, read_limited, write_atomically
from tollway.topology.scenario import Scenario
from tollway.topology.validation import validated


def load_scenario(path: str | Path) -> Scenario:
    with naming(path):
        data = read_limited(path, 64 * MEGABYTE)
    plain = json.loads(data) if data.startswith(b"{") else yaml.load(data, yaml.CSafeLoader)
    return validated(Scenario, plain, str(path))


def save_scenario(scenario: Scenario, path: str | Path) -> None:
    data = scenario.model_dump(mode="json", exclude_none=True)
    as_json = Path(path).suffix.lower() == ".json"
    write_atomically(
        path,
        json.dumps(data)
        if as_json
        else yaml.safe_dump(data, sort_keys=False, default_flow_style=None),
    )
