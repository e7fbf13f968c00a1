"""Lines with confidence bands, drawn alike for sweeps and for the paper's figures."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import ceil
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from tollway.formats.files import atomic_writer
from tollway.simulation.sweep.intervals import Interval

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#E69F00", "#CC79A7", "#444444", "#009E73", "#D55E00", "#56B4E9")
_MARKERS = "os^xDvP*"
# In grey the colours look alike, so each line also has dashes of its own.
_DASHES = ((), (6, 2), (1, 1.5), (7, 2, 1, 2), (3, 3), (5, 1.5, 1, 1.5, 1, 1.5), (12, 3), (1, 4))
_STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's name is no formula
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.formatter.useoffset": False,
    "grid.alpha": 0.25,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
    "legend.handlelength": 4.5,
}


@contextmanager
def chart(paths: Sequence[Path], title: str, rows: int, columns: int) -> Iterator[list[Axes]]:
    """Panels to draw on, row by row. They are then saved with one legend; empty ones are hidden."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure(figsize=(max(4.3 * columns, 7), 3.2 * rows + 0.9), layout="constrained")
        figure.suptitle(title, wrap=True)
        panels = list(figure.subplots(rows, columns, squeeze=False).flat)
        yield panels
        lines = {line.get_gid(): line for panel in panels for line in panel.lines if line.get_gid()}
        for panel in panels:
            panel.set_visible(bool(panel.lines))
        labels = list(map(str, lines))
        fitting = int(figure.get_figwidth() / (0.95 + 0.08 * max(map(len, labels), default=0)))
        across = ceil(len(labels) / ceil(len(labels) / max(fitting, 1))) if labels else 1
        figure.legend(list(lines.values()), labels, loc="outside lower center", ncols=across)
        for path in paths:
            with atomic_writer(path) as file:
                figure.savefig(file, format=path.suffix[1:], dpi=110)


def draw_series(
    panel: Axes,
    places: Sequence[float],
    intervals: Sequence[Interval],
    label: str,
    number: int,
    line: str | None = None,
    bars: bool = False,
) -> None:
    """`number` picks the colour, the marker and, unless `line` names a style, the dashes. With
    `bars`, a bar at each point replaces the band."""
    mean, low, high = np.array(intervals).T
    colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
    # Hollow markers stay visible where lines coincide.
    style = line or (0, _DASHES[number % len(_DASHES)])
    panel.plot(places, mean, gid=label, color=colour, marker=marker, fillstyle="none", ls=style)
    if bars:
        panel.vlines(places, low, high, color=colour, linewidth=0.8)
    else:
        panel.fill_between(places, low, high, color=colour, alpha=0.08, linewidth=0)
    panel.yaxis.set_major_formatter(FuncFormatter(_tick))


def draw_samples(panel: Axes, samples: Mapping[float, Sequence[float]], number: int) -> None:
    """A dot for each run, by its place on the x axis."""
    colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
    for place, values in samples.items():
        panel.scatter([place] * len(values), values, s=5, color=colour, marker=MarkerStyle(marker))


def stop_at_zero(panel: Axes) -> None:
    """A wide band reaches below zero even where no run does."""
    lowest = min(np.asarray(line.get_ydata()).min() for line in panel.lines)
    if panel.get_ylim()[0] < 0 <= lowest:
        panel.set_ylim(bottom=-0.03 * panel.get_ylim()[1])


def use_logarithms(panel: Axes) -> None:
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 5 * low else range(1, 10)
    panel.yaxis.set_major_locator(LogLocator(subs=tuple(steps)))
    panel.yaxis.set_major_formatter(FuncFormatter(_tick))
    panel.yaxis.set_minor_formatter(NullFormatter())


def _tick(value: float, _: int) -> str:
    return f"{round(value, 12) + 0:,.10g}".replace("-", "−")
