"""Arguments and output that several commands share."""

import ctypes
import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from tollway.admission.settings import Settings

ScenarioFile = Annotated[Path, typer.Argument(metavar="SCENARIO", help="A scenario file.")]
RequestsFile = Annotated[Path, typer.Argument(metavar="REQUESTS", help="A file of requests.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]


def print_json(value: object) -> None:
    print(json.dumps(value, allow_nan=False))


_ALGORITHMS = (
    "auction, ilp, approx, greedy, greedy-fill, first-fit, greedy-profit, least-loaded, random, "
    "or your own as module:function"
)
AlgorithmName = Annotated[str, typer.Option("--algorithm", help=f"{_ALGORITHMS}.")]
PolicyAlgorithmName = Annotated[
    str | None,
    typer.Option(
        "--algorithm",
        help=f"{_ALGORITHMS}. By default auction, or approx under the paper's policies.",
    ),
]
PolicyName = Annotated[
    str,
    typer.Option(
        "--policy",
        help="priced, online, non-mig, non-rel, non-mig-rel, exp-cost, dual-descent, "
        "or your own as module:Class.",
    ),
]
Threshold = Annotated[
    float | None,
    typer.Option(
        help="σ: idle instance-slots that make the paper's policies adjust. [default: 300]"
    ),
]
Window = Annotated[
    int | None, typer.Option(help="W: slots of history in the paper's prediction. [default: 5]")
]
Epsilon = Annotated[
    float | None, typer.Option(help="approx earns at least the optimum / (2+ε). [default: 0.05]")
]
TimeLimit = Annotated[float | None, typer.Option(help="Seconds that ilp may search. [default: 60]")]


def engine_settings(**given: float | str | None) -> "Settings":
    """The engine's settings from those of the options above that the user gave."""
    from tollway.admission.settings import Settings
    from tollway.validation import validated

    chosen = {name: value for name, value in given.items() if value is not None}
    return validated(Settings, chosen, "options")


def printable(text: str) -> str:
    """Users' text with its control characters escaped, so that it cannot drive a terminal."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Keep standard output clean of whatever a plug-in or a solver's C code prints."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        if os.name == "posix":
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
