"""Write decisions, events and tables as they come, without holding them all in memory."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryDirectory
from typing import IO, TYPE_CHECKING, Any, Final

import orjson

from tollway.admission.decisions import Decision
from tollway.errors import InputError
from tollway.formats.files import atomic_writer
from tollway.formats.spreadsheet import as_cell, byte_order_mark
from tollway.topology.scenario import CHAIN_SEPARATOR

if TYPE_CHECKING:
    from pulp import LpProblem

Writer = Callable[[Any], object]
_DECISIONS_AT_ONCE = 256
_PLACEMENT_KEYS: Final = ("function", "datacenter", "instance")
DECISION_COLUMNS = {
    "id": str, "admitted": bool, "profit": float, "reason": str,
    **dict.fromkeys(_PLACEMENT_KEYS, str), "path": str, "detail": str, "acceptable_payment": float,
    "revenue": float, "delay": float, "attributes": str,
}  # fmt: skip


def write_solution(head: Mapping[str, Any], decisions: Iterable[Decision], out: IO[bytes]) -> None:
    """Write one JSON object: the keys of `head`, and then `decisions`."""
    out.write(orjson.dumps(head)[:-1] + b',"decisions":[')
    remaining, separator = iter(decisions), b""
    while chunk := list(islice(remaining, _DECISIONS_AT_ONCE)):
        out.write(separator + orjson.dumps(chunk)[1:-1])
        separator = b","
    out.write(b"]}\n")


def write_program(problem: "LpProblem", path: Path) -> None:
    """In the LP or the MPS format, by the file's suffix."""
    if (suffix := path.suffix.lower()) not in (".lp", ".mps"):
        raise InputError(f"{path}: the name of a model's file ends in .lp or .mps")
    with atomic_writer(path) as out, TemporaryDirectory() as folder:
        draft = Path(folder, "model")  # PuLP writes only to a path
        if suffix == ".lp":
            problem.writeLP(str(draft))
        else:
            problem.writeMPS(str(draft), with_objsense=True)
        with draft.open("rb") as written:
            if suffix == ".mps":  # PuLP puts OBJSENSE's two lines before NAME, which CBC refuses
                *sense, name = islice(written, 3)
                out.writelines([name, *sense])
            copyfileobj(written, out)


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
    # Later columns come after `slot`, so that readers who count columns are not upset by them.
    columns, at = list(DECISION_COLUMNS), list(DECISION_COLUMNS).index("revenue")
    with csv_writer(path, [*columns[:at], *["slot"] * with_slot, *columns[at:]]) as write_row:

        def write_decision(decision: Decision) -> None:
            cells = decision_row(decision)
            write_row([*cells[:at], decision["slot"], *cells[at:]] if with_slot else cells)

        yield write_decision


def decision_row(decision: Decision) -> list[object]:
    """The values of `DECISION_COLUMNS`, with None where one does not apply."""
    head = [decision[key] for key in ("id", "admitted", "profit", "reason")]
    own = decision.get("attributes")
    tail = decision.get("delay"), orjson.dumps(own).decode() if own else None
    if not decision["admitted"]:
        return [*head, *[None] * 4, decision["detail"], decision["acceptable_payment"], 0, *tail]
    lists: Any = [
        [placement[key] for placement in decision["placements"]] for key in _PLACEMENT_KEYS
    ]
    joined = map(CHAIN_SEPARATOR.join, (*lists, decision["path"]))
    return [*head, *joined, None, None, decision.get("revenue"), *tail]


@contextmanager
def csv_writer(
    path: Path, columns: Sequence[str]
) -> Iterator[Callable[[Iterable[object]], object]]:
    with atomic_writer(path) as file:
        file.write(byte_order_mark(path))
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        table = csv.writer(text)
        table.writerow(map(as_cell, columns))
        yield lambda row: table.writerow(map(as_cell, row))
        text.detach()
