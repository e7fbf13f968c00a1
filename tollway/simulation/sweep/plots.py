"""A sweep's plots: a line for each method, and a panel for each mix of the other settings."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import ceil
from pathlib import Path
from textwrap import fill
from typing import Any

from matplotlib.axes import Axes

from tollway.simulation.sweep.charts import chart, draw_series, stop_at_zero, use_logarithms
from tollway.simulation.sweep.grid import Grid
from tollway.simulation.sweep.intervals import geometric_interval, mean_interval
from tollway.simulation.sweep.trial import Row

_PANELS_A_PAGE = 12
_MOST_PAGES = 10
_TIMES = ("seconds", "cpu_seconds")


def draw_plots(grid: Grid, rows: Sequence[Row], folder: Path) -> Iterator[Path]:
    """Draw each of the grid's plots, and give its path. Failed runs are left out."""
    several = len({trial.algorithm for _, trial in grid.runs}) > 1
    labelled = [row | {"method": _method(row, several)} for row in rows]
    methods = list(dict.fromkeys(row["method"] for row in labelled))
    numeric = [name for name in grid.varied if _is_numeric([row[name] for row in rows])]
    for plot in grid.plots:
        across = plot.x or next(iter(numeric or grid.varied), "method")
        panels = defaultdict(list)
        for row in labelled:
            if row[plot.y] is not None:
                rest = (f"{name} = {row[name]}" for name in grid.varied if name != across)
                panels[", ".join(rest)].append(row)
        titles = list(panels)
        pages = ceil(len(titles) / _PANELS_A_PAGE)
        for page in range(min(pages, _MOST_PAGES)):
            shown = titles[page * _PANELS_A_PAGE :][:_PANELS_A_PAGE]
            path = folder / f"{plot.y}-by-{across}{f'-{page + 1}' if page else ''}.png"
            heading = f"{plot.y} by {across}: mean and 95% interval over seeds"
            heading += f" (page {page + 1} of {pages})" if pages > 1 else ""
            columns = 2 if len(shown) == 4 else min(len(shown), 3)
            with chart(path, heading, ceil(len(shown) / columns), columns) as axes:
                for panel, title in zip(axes, shown, strict=False):
                    panel.set(title=fill(title, 45), xlabel=across, ylabel=plot.y)
                    _draw_panel(panel, panels[title], across, plot.y, methods)
            yield path


def _method(row: Row, with_algorithm: bool) -> str:
    if "policy" not in row:
        return str(row["algorithm"])
    return f"{row['policy']} + {row['algorithm']}" if with_algorithm else str(row["policy"])


def _is_numeric(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _draw_panel(panel: Axes, rows: list[Row], across: str, result: str, methods: list[str]) -> None:
    samples = defaultdict(list)
    for row in rows:
        samples[row["method"], row[across]].append(row[result])
    values = list(dict.fromkeys(row[across] for row in rows))
    if is_numeric := _is_numeric(values):
        values.sort()
    else:
        panel.set_xticks(range(len(values)), [fill(str(value), 14) for value in values])
        panel.set_xlim(-0.5, len(values) - 0.5)
    summarise = geometric_interval if result in _TIMES else mean_interval
    for number, method in enumerate(methods):
        # Side by side, so that one method's bar does not hide another's.
        shift = 0 if across == "method" else 0.5 * ((number + 0.5) / len(methods) - 0.5)
        points = {
            value if is_numeric else place + shift: summarise(samples[method, value])
            for place, value in enumerate(values)
            if (method, value) in samples
        }
        if points:
            line = "solid" if is_numeric else "none"
            draw_series(panel, list(points), list(points.values()), method, number, line)
    if result in _TIMES:
        use_logarithms(panel)
    else:
        stop_at_zero(panel)
