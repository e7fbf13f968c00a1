"""`tollway sweep` and `tollway reproduce`."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from tollway.cli.options import AsJson, print_json

_SWEEP_EXAMPLES = """\b
A sweep file, in which each list is an axis of the grid:
  version: 1
  scenario: {nodes: [10, 50, 100]}
  workload: {slots: 100, pattern: [steady, drift]}
  policies: [online, priced]
  seeds: 5

\b
Examples:
  tollway sweep examples/sweep.yaml -o results
  tollway sweep examples/sweep.yaml -o results --scheduler tcp://127.0.0.1:8786
"""
_REPRODUCE_EXAMPLES = """\b
Examples:
  tollway reproduce --quick -o first-look
  tollway reproduce -o paper
"""

_Folder = Annotated[
    Path,
    typer.Option("--output", "-o", metavar="DIR", help="Runs that it already holds are reused."),
]
_Jobs = Annotated[
    int | None,
    typer.Option(min=1, max=1024, metavar="N", help="Local processes (one for each core)."),
]
_Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
]
_Fresh = Annotated[bool, typer.Option("--fresh", help="Repeat the runs that DIR already holds.")]


def register(app: typer.Typer) -> None:
    app.command(epilog=_REPRODUCE_EXAMPLES)(reproduce)
    app.command(epilog=_SWEEP_EXAMPLES)(sweep)


def sweep(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A sweep file, YAML or JSON.")],
    output: _Folder,
    scheduler: _Scheduler = None,
    jobs: _Jobs = None,
    fresh: _Fresh = False,
    as_json: AsJson = False,
) -> None:
    """Run your own grid of experiments, to tables and plots."""
    from contextlib import redirect_stdout

    from tollway.simulation.sweep.grid import load_grid
    from tollway.simulation.sweep.runner import Runner, require_success, write_rows

    with redirect_stdout(sys.stderr):  # a plug-in may print as it is imported
        grid = load_grid(file)
    with _progress_bar() as show:
        (rows,), computed = Runner(output, jobs, scheduler, fresh, show).run([grid])
    table = output / "results.csv"
    write_rows(rows, table)

    from tollway.simulation.sweep.plots import draw_plots
    from tollway.simulation.sweep.tables import labelled, write_tables

    if copies := sum(point["is_copy"] for point in labelled(grid, rows)):
        print(
            f"The seed changed nothing in {copies:,} runs. They are copies of other runs, "
            "so they give no interval.",
            file=sys.stderr,
        )
    files = [table, *draw_plots(grid, rows, output), *write_tables(grid, rows, output)]
    _summarise(files, len(rows), computed, as_json)
    require_success(rows)


def reproduce(
    output: _Folder,
    quick: Annotated[
        bool, typer.Option("--quick", help="Fewer sizes, slots and seeds: a first look.")
    ] = False,
    seed: Annotated[int, typer.Option(min=0, help="The first of the seeds.")] = 0,
    scheduler: _Scheduler = None,
    jobs: _Jobs = None,
    fresh: _Fresh = False,
    as_json: AsJson = False,
) -> None:
    """Redraw the paper's four figures, and test each of its claims."""
    from tollway.simulation.reproduction.design import FULL, QUICK
    from tollway.simulation.reproduction.study import run_study
    from tollway.simulation.sweep.runner import Runner

    with _progress_bar() as show:
        runner = Runner(output, jobs, scheduler, fresh, show)
        study = run_study(QUICK if quick else FULL, seed, runner)

    from tollway.simulation.reproduction.figures import write_figures
    from tollway.simulation.reproduction.report import write_report

    files = [*write_figures(study, output), *write_report(study, output)]
    _summarise(files, study.runs, study.computed, as_json)


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere, a line for each tenth of the runs."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    bar = progress.Progress(
        "runs",
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        console=console,
        disable=not console.is_terminal,
    )
    task = bar.add_task("", total=None)
    tenths_shown = set()

    def show(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        if bar.disable and 10 * done // total not in tenths_shown:
            tenths_shown.add(10 * done // total)
            print(f"{done:,} of {total:,} runs", file=sys.stderr, flush=True)

    try:
        with bar:
            yield show
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        raise typer.Exit(130) from None


def _summarise(files: Sequence[Path], runs: int, computed: int, as_json: bool) -> None:
    if as_json:
        print_json({"runs": runs, "reused": runs - computed, "files": list(map(str, files))})
    else:
        print(f"{runs:,} runs, of which {runs - computed:,} were reused", *files, sep="\n")
