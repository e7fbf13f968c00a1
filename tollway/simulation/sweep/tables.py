"""A sweep's runs as samples of each method, and the table of their means and intervals."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import floor, isnan, log10
from pathlib import Path
from typing import Any

from tollway.admission.requests import Requests
from tollway.formats.files import write_atomically
from tollway.simulation.sweep.grid import Grid
from tollway.simulation.sweep.intervals import Interval, geometric_interval, mean_interval
from tollway.simulation.sweep.runner import write_rows
from tollway.simulation.sweep.trial import TIMES, Row

_LATEX = str.maketrans(
    {each: rf"\{each}" for each in "#$%&_{}"}
    | {each: f"{{{each}}}" for each in "[]*"}  # after a row's \\ they would be its options
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\n": " ",
        "\r": " ",
    }
)


def labelled(grid: Grid, rows: Sequence[Row], across: str | None = None) -> list[Row]:
    """Each row with its `trial`, the name of its `method`, and whether it `is_copy`.

    Where the requests come from a file, a seed may change nothing. Its run is then a copy of the
    first seed's, and must not count as a second sample.
    """
    with_algorithm = len({trial.algorithm for _, trial in grid.runs}) > 1
    points, repeats = [], defaultdict(list)
    for row, (settings, trial) in zip(rows, grid.runs, strict=True):
        names = trial.policy, trial.algorithm if with_algorithm or not trial.policy else None
        own = [
            f"{key}={row[key]}" for key in grid.varied_parameters if key in row and key != across
        ]
        method = " + ".join(filter(None, names)) + (f" ({', '.join(own)})" if own else "")
        points.append(row | {"method": method, "trial": trial, "is_copy": False})
        if isinstance(trial.inputs.workload, Requests) and "error" not in row:
            repeats[tuple((settings | {"seed": 0}).items())].append(points[-1])
    outcome = [name for name in grid.results if name not in TIMES]
    for first, *others in repeats.values():
        if all(other[name] == first[name] for other in others for name in outcome):
            for other in others:
                other["is_copy"] = True
    return points


def write_tables(grid: Grid, rows: Sequence[Row], folder: Path) -> list[Path]:
    """The CSV file has every result, and the LaTeX one those that the sweep file chooses."""
    keys = [*grid.varied, "method"]
    cells = defaultdict(list)
    for point in labelled(grid, rows):
        if "error" not in point and not point["is_copy"]:
            cells[tuple(point[key] for key in keys)].append(point)
    if not cells:
        return []
    known = [name for name in grid.results if any(row[name] is not None for row in rows)]
    chosen = [name for name in grid.table if name in known]
    table, lines = [], []
    for cell, points in cells.items():
        intervals = {name: _interval(points, name) for name in known}
        table.append(dict(zip(keys, cell, strict=True)) | {"runs": len(points)})
        for name, interval in intervals.items():
            table[-1] |= zip((name, f"{name}_low", f"{name}_high"), interval, strict=True)
        *settings, method = cell
        texts = [*map(as_text, settings), grid.names.get(method, method), str(len(points))]
        numbers = (_as_latex(intervals[name], name in TIMES) for name in chosen)
        lines.append(_line([*(text.translate(_LATEX) for text in texts), *numbers]))
    head = _line(grid.names.get(key, key).translate(_LATEX) for key in (*keys, "runs", *chosen))
    latex = [
        r"% Means and 95% intervals over the runs. Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{{'l' * len(keys)}{'r' * (len(chosen) + 1)}}}",
        *(r"\toprule", head, r"\midrule", *lines, r"\bottomrule", "\\end{tabular}\n"),
    ]
    write_rows(table, folder / "summary.csv")
    write_atomically(folder / "summary.tex", "\n".join(latex).encode())
    return [folder / "summary.csv", folder / "summary.tex"]


def as_text(setting: Any) -> str:
    return "none" if setting is None else str(setting)


def _interval(points: list[Row], name: str) -> Interval:
    values = [point[name] for point in points if point[name] is not None]
    return geometric_interval(values) if name in TIMES else mean_interval(values)


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _as_latex(interval: Interval, is_geometric: bool) -> str:
    r"""With two digits of the margin, or else four of the mean.

    >>> print(_as_latex(Interval(12345.6, 12111.1, 12580.1), False))
    $12{,}346 \pm 234$
    """
    mean, low, high = interval
    if isnan(mean):
        return "--"
    margin = 0 if isnan(high) else high - mean
    is_certain = margin <= 1e-9 * abs(mean)
    scale = (abs(mean) / 100 or 10) if is_certain else min(margin, abs(mean) or margin)
    decimals = min(max(0, 1 - floor(log10(scale))), 9)

    def number(value: float) -> str:
        return f"{value:,.{decimals}f}".replace(",", "{,}")

    if isnan(high):
        return f"${number(mean)}$"
    if is_geometric:
        return rf"${number(mean)}\;[{number(low)}, {number(high)}]$"
    return rf"${number(mean)} \pm {number(margin)}$"
