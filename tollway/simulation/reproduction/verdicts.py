"""How confidence intervals become verdicts, and how both are put into words."""

from collections.abc import Iterable, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from tollway.simulation.sweep.intervals import Interval, mean_interval
from tollway.topology.arrays import Floats


class Verdict(StrEnum):
    HOLDS = "holds"
    FAILS = "fails"
    SMALLER = "smaller"
    UNCLEAR = "unclear"


class Finding(NamedTuple):
    verdict: Verdict
    evidence: str
    headline: str = ""
    """The one number that stands for the evidence in a narrow column."""


def above(interval: Interval, level: float = 0) -> Verdict:
    if interval.low > level:
        return Verdict.HOLDS
    return Verdict.FAILS if interval.high <= level else Verdict.UNCLEAR


def all_of(verdicts: Iterable[Verdict]) -> Verdict:
    found = set(verdicts)
    if Verdict.FAILS in found or not found:
        return Verdict.FAILS
    return Verdict.UNCLEAR if Verdict.UNCLEAR in found else Verdict.HOLDS


def reaches(gain: Interval, claimed: float) -> Verdict:
    """A gain that is real, and that may be as large as the one claimed."""
    verdict = above(gain)
    if gain.high >= claimed:
        return verdict
    return Verdict.SMALLER if verdict is Verdict.HOLDS else Verdict.FAILS


def always_ahead(gains: Floats) -> Finding:
    """`gains` is `[comparison, seed]`, in percent. A tie on every seed is set aside."""
    intervals = [mean_interval(row) for row in gains if row.any()]
    verdicts = [above(interval) for interval in intervals]
    counts = {
        "ahead": verdicts.count(Verdict.HOLDS),
        "behind": verdicts.count(Verdict.FAILS),
        "unclear": verdicts.count(Verdict.UNCLEAR),
        "tied": len(gains) - len(intervals),
    }
    tally = ", ".join(f"{count} {word}" for word, count in counts.items() if count)
    means = gains.mean(axis=1)
    evidence = f"{percent(means.min())} to {percent(means.max())}; {tally}"
    worst = min((interval.mean for interval in intervals), default=0.0)
    return Finding(all_of(verdicts), evidence, percent(worst))


def rise(points: Sequence[float], values: Floats) -> Interval:
    """How much each seed's least-squares line rises from the first point to the last."""
    centred = np.array(points) - np.mean(points)
    slopes = centred @ (values - values[0]) / (centred @ centred)
    return mean_interval(slopes * (points[-1] - points[0]))


def percent(value: float) -> str:
    return f"{_points(value)}%"


def with_interval(interval: Interval) -> str:
    return f"{percent(interval.mean)} ({_points(interval.low)} to {_points(interval.high)})"


def signed(value: float, decimals: int = 0) -> str:
    return f"{value:+,.{decimals}f}".replace("-", "−") if round(value, decimals) else "0"


def _points(value: float) -> str:
    return signed(value, 2 if abs(value) < 1 else 1)
