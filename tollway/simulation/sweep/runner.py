"""Run grids, reusing the runs that an earlier try has finished, and write their tables."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from tollway.errors import TollwayError
from tollway.formats.results import csv_writer
from tollway.simulation.sweep.checkpoint import Checkpoint
from tollway.simulation.sweep.grid import Grid
from tollway.simulation.sweep.provenance import trial_key
from tollway.simulation.sweep.trial import Row
from tollway.simulation.sweep.workers import run_all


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
            [row | dict.fromkeys(grid.results) | results[keys[trial]] for row, trial in grid.runs]
            for grid in grids
        ]
        return tables, len(missing)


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
