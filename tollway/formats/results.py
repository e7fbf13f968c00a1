"""Write decisions and events as they come, without holding them all in memory."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import orjson

from tollway.admission.decisions import Decision
from tollway.formats.files import atomic_writer
from tollway.formats.spreadsheet import as_text_cell
from tollway.topology.scenario import CHAIN_SEPARATOR

Writer = Callable[[dict[str, Any]], object]
_DECISIONS_AT_ONCE = 256
_PLACEMENT_KEYS = ("function", "datacenter", "instance")
_COLUMNS = (
    "id", "admitted", "profit", "reason", *_PLACEMENT_KEYS, "path", "detail", "acceptable_payment",
)  # fmt: skip


def write_solution(head: Mapping[str, Any], decisions: Iterable[Decision], out: IO[bytes]) -> None:
    """Write one JSON object: the keys of `head`, and then `decisions`."""
    out.write(orjson.dumps(head)[:-1] + b',"decisions":[')
    remaining, separator = iter(decisions), b""
    while chunk := list(islice(remaining, _DECISIONS_AT_ONCE)):
        out.write(separator + orjson.dumps(chunk)[1:-1])
        separator = b","
    out.write(b"]}\n")


@contextmanager
def json_lines_writer(path: Path) -> Iterator[Writer]:
    with atomic_writer(path) as file:
        yield lambda record: file.write(orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE))


@contextmanager
def decision_writer(path: Path, *, with_slot: bool) -> Iterator[Writer]:
    """JSON Lines for a name that ends in `.jsonl`; otherwise CSV."""
    if path.suffix.lower() == ".jsonl":
        with json_lines_writer(path) as write:
            yield write
        return
    with atomic_writer(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        table = csv.writer(text)
        table.writerow(_COLUMNS + ("slot",) * with_slot)
        yield lambda each: table.writerow(_cells(each) + ([each["slot"]] if with_slot else []))
        text.detach()


def _cells(decision: Decision) -> list[object]:
    name = as_text_cell(decision["id"])
    if not decision["admitted"]:
        why = as_text_cell(decision["detail"]), decision["acceptable_payment"]
        return [name, "false", 0, decision["reason"], "", "", "", "", *why]
    lists = [[placement[key] for placement in decision["placements"]] for key in _PLACEMENT_KEYS]
    joined = [as_text_cell(CHAIN_SEPARATOR.join(names)) for names in (*lists, decision["path"])]
    return [name, "true", decision["profit"], "", *joined, "", ""]
