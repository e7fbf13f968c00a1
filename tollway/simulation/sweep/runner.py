"""Run grids, reusing the runs that an earlier try has finished, and write their tables."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from tollway.errors import InputError, TollwayError
from tollway.formats.results import csv_writer
from tollway.simulation.sweep.grid import TOTAL, Grid
from tollway.simulation.sweep.provenance import trial_key
from tollway.simulation.sweep.trial import Row
from tollway.simulation.sweep.workers import run_all

_NAME = "runs.jsonl"
_VERSION = 1


class Checkpoint:
    """Finished runs, one JSON line each, kept so that a sweep can go on where it stopped."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _NAME
        self.results: dict[str, Row] = {}
        with self._failing_as(InputError):
            folder.mkdir(parents=True, exist_ok=True)
            with self._path.open("a+b") as file:
                file.seek(0)
                line = b"\n"
                for line in file:
                    self._read(line)
                if not line.endswith(b"\n"):
                    file.write(b"\n")

    def _read(self, line: bytes) -> None:
        """A line that is cut short, damaged or of another version only means a run to repeat."""
        with suppress(ValueError, KeyError, TypeError, RecursionError):
            record = json.loads(line)
            if record["version"] == _VERSION and "profit" in record["result"]:
                self.results[record["key"]] = dict(record["result"])

    def add(self, key: str, result: Row) -> None:
        line = json.dumps({"version": _VERSION, "key": key, "result": result})
        with self._failing_as(TollwayError), self._path.open("a", encoding="utf-8") as file:
            file.write(line + "\n")

    @contextmanager
    def _failing_as(self, kind: type[TollwayError]) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise kind(f"{self._path}: cannot be written: {error.strerror}") from None


@dataclass(frozen=True)
class Runner:
    folder: Path
    jobs: int | None = None
    scheduler: str | None = None
    fresh: bool = False
    """Repeat even the runs that the folder's checkpoint holds."""
    on_progress: Callable[[int, int], object] = lambda done, total: None

    def run(self, grids: Sequence[Grid]) -> tuple[list[list[Row]], int]:
        """Each grid's table, in the grid's order, and how many runs were not done before."""
        keys = {trial: trial_key(trial) for grid in grids for _, trial in grid.runs}
        checkpoint = Checkpoint(self.folder)
        results = {} if self.fresh else dict(checkpoint.results)
        missing = {key: trial for trial, key in keys.items() if key not in results}
        reused = len(keys) - len(missing)
        self.on_progress(reused, len(keys))
        with closing(run_all(missing, self.jobs, self.scheduler)) as finished:
            for done, (key, result) in enumerate(finished, reused + 1):
                results[key] = result
                if "error" not in result:
                    checkpoint.add(key, result)
                self.on_progress(done, len(keys))
        tables = [
            [row | reported(grid, results[keys[trial]]) for row, trial in grid.runs]
            for grid in grids
        ]
        return tables, len(missing)


def reported(grid: Grid, result: Row) -> Row:
    more = {name: result[name] for name in ("algorithm", "error") if name in result}
    values = {name: result.get(name, result.get(name.removeprefix(TOTAL))) for name in grid.results}
    return values | more


def require_success(rows: Sequence[Row]) -> None:
    if failed := [row for row in rows if "error" in row]:
        first = failed[0]
        method = first.get("policy") or first["algorithm"]
        raise TollwayError(
            f"{len(failed):,} of {len(rows):,} runs failed; "
            f"the first, {method} with seed {first['seed']}: {first['error']}"
        )


def write_rows(rows: Sequence[Row], path: Path) -> None:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    with csv_writer(path, columns) as write:
        for row in rows:
            write(map(row.get, columns))
