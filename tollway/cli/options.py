"""Arguments and output that several commands share."""

import json
from pathlib import Path
from typing import Annotated

import typer

ScenarioFile = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file.")]
RequestsFile = Annotated[Path, typer.Argument(metavar="REQUESTS", help="A file of requests.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]


def print_json(value: object) -> None:
    print(json.dumps(value, allow_nan=False))
