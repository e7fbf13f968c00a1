"""The table and the figure of what requests booked, against what their packets met."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes

from tollway.formats.results import csv_writer
from tollway.simulation.sweep.charts import chart
from tollway.testbed.measurement import Measurement

_STYLE: Any = {"ls": "none", "marker": "o", "fillstyle": "none", "color": "#0072B2"}


def write_table(rows: Sequence[tuple[int, Measurement]], path: Path) -> None:
    with csv_writer(path, ["slot", *Measurement._fields]) as write:
        for slot, measurement in rows:
            write([slot, *measurement])


def draw_figure(measurements: Sequence[Measurement], share: float, path: Path) -> None:
    """Where no request has a delay bound, latency is drawn over the booked rate."""
    title = f"Booked and measured, for each request and slot, at {share:.0%} of the booked rate"
    with chart([path], title, 1, 2) as (rates, delays):
        booked = [each.booked for each in measurements]
        rates.plot(booked, [each.throughput for each in measurements], gid="a request", **_STYLE)
        rates.set(xlabel="booked (Mbps)", ylabel="throughput (Mbps)")
        _draw_booking(rates, max(booked))
        timed = [each for each in measurements if each.latency_p99 is not None]
        bounded = [each for each in timed if each.max_delay is not None]
        places: Any = [each.max_delay if bounded else each.booked for each in bounded or timed]
        latencies: Any = [each.latency_p99 for each in bounded or timed]
        delays.plot(places, latencies, **_STYLE)
        delays.set_xlabel("max_delay (ms)" if bounded else "booked (Mbps)")
        delays.set_ylabel("latency, 99th percentile (ms)")
        if bounded:
            _draw_booking(delays, max(places))
        delays.set_ylim(bottom=0)


def _draw_booking(panel: Axes, most: float) -> None:
    panel.plot([0, most], [0, most], color="black", ls="dashed", lw=0.8, gid="as booked")
    panel.set(xlim=(0, None), ylim=(0, None))
