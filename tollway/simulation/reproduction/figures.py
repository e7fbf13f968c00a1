"""The paper's four figures. Panels (a) and (b) are the paper's; (c) compares seed by seed."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from matplotlib.axes import Axes

from tollway.simulation.reproduction.design import LARGE_BATCH, OURS, SMALL_NETWORK, WORKLOADS
from tollway.simulation.reproduction.study import Curves, Study
from tollway.simulation.sweep.charts import chart, draw_series, stop_at_zero, use_logarithms
from tollway.simulation.sweep.intervals import Interval, geometric_interval, mean_interval
from tollway.simulation.sweep.runner import write_rows
from tollway.topology.arrays import Floats

_STYLES = (
    ("approx", "greedy", "greedy-fill", "ilp", "auction"),
    ("online", "non-mig", "non-rel", "non-mig-rel", "priced"),
)


def write_figures(study: Study, folder: Path) -> Iterator[Path]:
    """Write each figure and the runs behind it, and give their paths."""
    slots = study.design.slots
    for number, title, draw in (
        (1, f"One batch on {SMALL_NETWORK} nodes", _draw_batch_sizes),
        (2, f"One batch of {LARGE_BATCH:,} requests", _draw_network_sizes),
        (3, f"{slots} slots of 1,000 to 2,000 requests", _draw_policies),
        (4, f"The threshold σ, over {slots} slots on {SMALL_NETWORK} nodes", _draw_thresholds),
    ):
        picture, table = folder / f"fig{number}.png", folder / f"fig{number}.csv"
        patterns: Sequence[str | None] = WORKLOADS if number > 2 else [None]
        heading = f"Figure {number}. {title} (means and 95% intervals, {study.design.seeds} seeds)"
        with chart([picture], heading, len(patterns), 3) as panels:
            for row, pattern in enumerate(patterns):
                in_row = panels[3 * row :][:3]
                draw(Curves(study.tables, number, pattern), in_row)
                for letter, panel in zip("abc", in_row, strict=True):
                    workload = f"{pattern}: " if pattern else ""
                    panel.set_title(f"({letter}) {workload}{panel.get_title()}")
        write_rows(study.tables[number], table)
        yield from (picture, table)


def _draw_batch_sizes(curves: Curves, panels: list[Axes]) -> None:
    _draw_profit(panels[0], curves, "thousands", 1e3)
    _draw_time(panels[1], curves, "milliseconds", 1e3)
    _draw(panels[2], curves, curves.share_of_optimum, "share of the optimum", "%")


def _draw_network_sizes(curves: Curves, panels: list[Axes]) -> None:
    _draw_profit(panels[0], curves, "thousands", 1e3)
    _draw_time(panels[1], curves, "milliseconds", 1e3)
    _draw_gain(panels[2], curves, "approx")


def _draw_policies(curves: Curves, panels: list[Axes]) -> None:
    _draw_profit(panels[0], curves, "millions", 1e6)
    _draw_time(panels[1], curves, "seconds", 1)
    _draw_gain(panels[2], curves, "online")


def _draw_thresholds(curves: Curves, panels: list[Axes]) -> None:
    _draw_profit(panels[0], curves, "millions", 1e6)
    frequency = curves.adjustment_frequency()
    _draw(panels[1], curves, lambda _: frequency, "adjustment frequency", "a slot", ["online"])
    panels[1].set_ylim(bottom=0)
    _draw_gain(panels[2], curves, "non-mig-rel")


def _draw_profit(panel: Axes, curves: Curves, unit: str, scale: float) -> None:
    _draw(panel, curves, lambda method: curves.of(method) / scale, "profit", unit)
    stop_at_zero(panel)


def _draw_gain(panel: Axes, curves: Curves, over: str) -> None:
    _draw(panel, curves, lambda method: curves.gain(method, over), f"gain over {over}", "%")


def _draw_time(panel: Axes, curves: Curves, unit: str, scale: float) -> None:
    def times(method: str) -> Floats:
        return curves.of(method, "cpu_seconds") * scale

    _draw(panel, curves, times, "running time", f"CPU {unit}", summarise=geometric_interval)
    use_logarithms(panel)


def _draw(
    panel: Axes,
    curves: Curves,
    values_of: Callable[[str], Floats],
    title: str,
    unit: str,
    only: Sequence[str] = (),
    summarise: Callable[[Floats], Interval] = mean_interval,
) -> None:
    for method in only or sorted(curves.methods, key=_style):
        intervals = [summarise(row) for row in values_of(method)]
        label, line = (f"{method} (ours)", "dashed") if method in OURS else (method, "solid")
        draw_series(panel, curves.points, intervals, label, _style(method), line)
    across = "threshold σ" if curves.across == "threshold" else curves.across
    panel.set(title=title, xlabel=across, ylabel=unit)


def _style(method: str) -> int:
    return next(methods.index(method) for methods in _STYLES if method in methods)
