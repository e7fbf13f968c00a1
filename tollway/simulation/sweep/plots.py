"""A sweep's plots: a line for each method, and a panel for each mix of the other settings."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import filterfalse, pairwise
from math import ceil
from pathlib import Path
from textwrap import fill
from typing import Any

from matplotlib.axes import Axes

from tollway.simulation.sweep.charts import (
    chart,
    draw_samples,
    draw_series,
    stop_at_zero,
    use_logarithms,
)
from tollway.simulation.sweep.grid import Grid, Plot
from tollway.simulation.sweep.intervals import geometric_interval, mean_interval
from tollway.simulation.sweep.runner import write_rows
from tollway.simulation.sweep.tables import as_text, labelled
from tollway.simulation.sweep.trial import TIMES, Row, Trial

_PANELS_A_PAGE = 12
_MOST_PAGES = 10
_MOST_BANDS = 3
"""More would run together, so each point gets a bar instead."""


def draw_plots(grid: Grid, rows: Sequence[Row], folder: Path) -> Iterator[Path]:
    """Draw each of the grid's plots, and give the files' paths. Failed runs are left out."""
    numeric = [name for name in grid.varied if _is_numeric([row[name] for row in rows])]
    for plot in grid.plots:
        across = plot.x or next(iter(numeric or grid.varied), "method")
        points = labelled(grid, rows, across)
        names = {**grid.names, **plot.legend}
        methods = {
            each: names.get(each, each) for each in (str(point["method"]) for point in points)
        }
        points = [point for point in points if point[plot.y] is not None]
        name, label, x_label = plot.y, names.get(plot.y, plot.y), names.get(across, across)
        if plot.baseline:
            points, unit = paired_gains(grid, points, plot.y, plot.baseline)
            name += "-over-" + re.sub(r"[^\w.-]", "_", plot.baseline)[:100]
            label = f"gain in {label} over {names.get(plot.baseline, plot.baseline)}{unit}"
        points = _spread([point for point in points if not point["is_copy"]], across)
        is_repeated = len({point["seed"] for point in points}) > 1
        stem = f"{name}-by-" + re.sub(r"[^\w.-]", "_", across)
        if plot.baseline and points:
            write_rows(_gain_table(grid, points, across, plot.y), folder / f"{stem}.csv")
            yield folder / f"{stem}.csv"
        panels = defaultdict(list)
        for point in points:
            rest = (
                f"{names.get(key, key)} = {as_text(point[key])}"
                for key in grid.varied
                if key != across
            )
            panels[", ".join(rest)].append(point)
        pages = ceil(len(panels) / _PANELS_A_PAGE)
        for page in range(min(pages, _MOST_PAGES)):
            shown = list(panels)[page * _PANELS_A_PAGE :][:_PANELS_A_PAGE]
            suffix = f"-{page + 1}" if page else ""
            paths = [folder / f"{stem}{suffix}.{each}" for each in grid.plot_formats]
            method = "mean and 95% interval over seeds" + ", and each seed" * bool(plot.baseline)
            heading = f"{label} by {x_label}: {method if is_repeated else 'one run each'}"
            heading = heading if plot.title is None else plot.title
            heading += f" (page {page + 1} of {pages})" if pages > 1 else ""
            columns = 2 if len(shown) == 4 else min(len(shown), 3)
            with chart(paths, heading, ceil(len(shown) / columns), columns) as axes:
                for panel, title in zip(axes, shown, strict=False):
                    panel.set_title(fill(title, 45))
                    panel.set_xlabel(x_label if plot.x_label is None else plot.x_label)
                    panel.set_ylabel(fill(label if plot.y_label is None else plot.y_label, 30))
                    _draw_panel(panel, panels[title], across, plot, methods)
            yield from paths


def paired_gains(
    grid: Grid, points: list[Row], result: str, baseline: str
) -> tuple[list[Row], str]:
    """Each run's lead over the baseline's run on the same input, and the unit of that.

    Seeds differ far more than methods do, and pairing takes that difference out. The lead is in
    percent of the baseline's value, unless one of those is 0 or less.
    """
    is_policy = any(point["trial"].policy == baseline for point in points)

    def is_baseline(point: Row) -> bool:
        return bool((point["trial"].policy if is_policy else point["trial"].algorithm) == baseline)

    def cell(point: Row) -> tuple[Any, ...]:
        trial: Trial = point["trial"]
        algorithm = trial.algorithm, trial.algorithm_parameters
        partner = algorithm if is_policy else (trial.policy, trial.policy_parameters)
        return partner, point["seed"], *(point[name] for name in grid.varied)

    references = {cell(point): point for point in filter(is_baseline, points)}
    in_percent = all(each[result] > 0 for each in references.values())
    gains = []
    for point in filterfalse(is_baseline, points):
        if reference := references.get(cell(point)):
            scale = reference[result] / 100 if in_percent else 1
            gain = (point[result] - reference[result]) / scale
            gains.append(
                point | {result: gain, "is_copy": point["is_copy"] and reference["is_copy"]}
            )
    return gains, " (%)" if in_percent else ""


def _spread(points: list[Row], across: str) -> list[Row]:
    """A method that lacks the parameter along the x axis is drawn level across it."""
    values = dict.fromkeys(point[across] for point in points if across in point)
    return [
        each
        for point in points
        for each in ([point] if across in point else [point | {across: value} for value in values])
    ]


def _gain_table(grid: Grid, points: list[Row], across: str, result: str) -> list[Row]:
    keys = list(dict.fromkeys([*grid.varied, across, "method"]))
    samples = defaultdict(list)
    for point in points:
        samples[tuple(point[key] for key in keys)].append(point[result])
    return [
        dict(zip(keys, cell, strict=True))
        | mean_interval(gains)._asdict()
        | {"seeds": len(gains), "seeds_ahead": sum(gain > 0 for gain in gains)}
        for cell, gains in samples.items()
    ]


def _is_numeric(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _draw_panel(
    panel: Axes, rows: list[Row], across: str, plot: Plot, methods: Mapping[str, str]
) -> None:
    samples = defaultdict(list)
    for row in rows:
        samples[row["method"], row[across]].append(row[plot.y])
    values = list(dict.fromkeys(row[across] for row in rows))
    if is_numeric := _is_numeric(values):
        values.sort()
    else:
        ticks = [methods[value] if across == "method" else as_text(value) for value in values]
        panel.set_xticks(range(len(values)), [fill(tick, 14) for tick in ticks])
        panel.set_xlim(-0.5, len(values) - 0.5)
    is_time = plot.y in TIMES and not plot.baseline
    summarise = geometric_interval if is_time else mean_interval
    bars = not is_numeric or len(methods) > _MOST_BANDS
    width = 0 if across == "method" else 0.5
    if is_numeric:
        gaps = [later - earlier for earlier, later in pairwise(values)]
        width = bars * min(0.06 * sum(gaps), 0.5 * min(gaps, default=0))
    for number, method in enumerate(methods):
        # Side by side, so that one method's bar does not hide another's.
        shift = width * ((number + 0.5) / len(methods) - 0.5)
        points = {
            (value if is_numeric else place) + shift: samples[method, value]
            for place, value in enumerate(values)
            if (method, value) in samples
        }
        if points:
            intervals = list(map(summarise, points.values()))
            line = None if is_numeric else "none"
            draw_series(panel, list(points), intervals, methods[method], number, line, bars)
        if plot.baseline:
            draw_samples(panel, points, number)
    if plot.baseline:
        panel.axhline(0, color="black", linewidth=0.8)
    elif is_time:
        use_logarithms(panel)
    else:
        stop_at_zero(panel)
