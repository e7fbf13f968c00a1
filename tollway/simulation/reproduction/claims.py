"""Every claim of the paper's Section VI, each with the test that it is put to."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tollway.simulation.reproduction.design import BASELINES, GREEDIES, THRESHOLD, WORKLOADS
from tollway.simulation.reproduction.study import Curves, DesiredState
from tollway.simulation.reproduction.verdicts import (
    Finding,
    Verdict,
    above,
    all_of,
    always_ahead,
    percent,
    reaches,
    rise,
    signed,
    with_interval,
)
from tollway.simulation.sweep.intervals import geometric_interval, mean_interval

MUCH = 2
"""The factor that counts as "much" faster or slower."""
_CLAIMED_SHARE = 88.7

Judge = Callable[[Curves, str], Finding]
"""Takes a figure's results and the case: a reading of Greedy, or a workload."""


@dataclass(frozen=True)
class Claim:
    panel: str
    statement: str
    paper: str
    judge: Judge
    cases: Sequence[str] = WORKLOADS
    about_time: bool = False

    def findings(self, tables: DesiredState) -> Iterator[tuple[str, Finding]]:
        for case in self.cases:
            yield case, self.judge(Curves(tables, int(self.panel[0]), case), case)


def _near_optimal(curves: Curves, _: str) -> Finding:
    shares = curves.share_of_optimum("approx")
    verdict = all_of(above(mean_interval(row), _CLAIMED_SHARE) for row in shares)
    if verdict is Verdict.FAILS:  # a loose bound alone refutes nothing
        of_found = 100 + curves.gain("approx", "ilp")
        if all(mean_interval(row).high > _CLAIMED_SHARE for row in of_found):
            verdict = Verdict.UNCLEAR
    means = shares.mean(axis=1)
    evidence = f"{means.min():.1f}% to {means.max():.1f}%; worst single run {shares.min():.1f}%"
    return Finding(verdict, evidence, f"{means.min():.1f}%")


def _out_of_reach(curves: Curves, _: str) -> Finding:
    proved = curves.of("ilp", "optimal")[-1]
    verdict = Verdict.UNCLEAR if proved.any() else Verdict.HOLDS
    if proved.mean() > 0.5:
        verdict = Verdict.FAILS
    seconds = np.median(curves.of("ilp", "cpu_seconds")[-1])
    evidence = f"proved on {proved.sum():.0f} of {len(proved)} seeds; median {seconds:.2g} s"
    return Finding(verdict, evidence)


def _beats(curves: Curves, method: str, rivals: Sequence[str]) -> Finding:
    return always_ahead(np.vstack([curves.gain(method, rival) for rival in rivals]))


def _lead_grows(curves: Curves, method: str, rivals: Sequence[str]) -> Finding:
    """The paper plots profit, so its gap is in money. A shrinking deficit is no growing lead."""
    lead = curves.of(method) - np.max([curves.of(rival) for rival in rivals], axis=0)
    lead = lead.round(6)
    # Each seed has its own prices. One divisor for each removes them and keeps the curve's shape.
    scaled = lead / np.maximum(curves.of(method)[-1], 1e-9)
    verdict = all_of([above(mean_interval(scaled[-1])), above(rise(curves.points, scaled))])
    first, last = (signed(lead[end].mean()) for end in (0, -1))
    ends = f"{first} at {curves.points[0]:,}, {last} at {curves.points[-1]:,} {curves.across}"
    return Finding(verdict, f"a lead of {ends}", last)


def _slower(curves: Curves, slow: str, quick: str, factor: float = 1) -> Finding:
    ratios = curves.of(slow, "cpu_seconds") / np.maximum(curves.of(quick, "cpu_seconds"), 1e-9)
    intervals = [geometric_interval(row) for row in ratios]
    means = [interval.mean for interval in intervals]
    least, most = (f"{mean:,.{2 if mean < 10 else 0}f}" for mean in (min(means), max(means)))
    verdict = all_of(above(interval, factor) for interval in intervals)
    return Finding(verdict, f"`{slow}` takes {least} to {most} times as long")


def _gain_at_largest(rival: str, claimed: float, result: str, curves: Curves, _: str) -> Finding:
    gain = mean_interval(curves.gain("online", rival, result)[-1])
    verdict = reaches(gain, claimed) if claimed else above(gain)
    return Finding(verdict, with_interval(gain), percent(gain.mean))


def _gain_claim(rival: str, claimed: float) -> Claim:
    judge = partial(_gain_at_largest, rival, claimed, "profit")
    return Claim(
        "3a", f"At 250 nodes `online` earns more than `{rival}`", f"+{claimed:.2f}%", judge
    )


def _best_threshold(curves: Curves, _: str) -> Finding:
    profit, middle = curves.of("online"), curves.points.index(THRESHOLD)
    gains = (100 * (profit[middle] / profit - 1)).round(9)
    finding = always_ahead(np.delete(gains, middle, axis=0))
    best = f"σ = {curves.points[gains.mean(axis=1).argmin()]}"
    return Finding(
        finding.verdict, f"best at {best}; 300 against the rest {finding.evidence}", best
    )


def _falls_both_ways(curves: Curves, _: str) -> Finding:
    profit, middle = curves.of("online"), curves.points.index(THRESHOLD)
    change = (100 * (profit / profit[middle] - 1)).round(9)
    lower, upper = slice(middle, None, -1), slice(middle, None)
    verdict = all_of(above(rise(curves.points[side], -change[side])) for side in (lower, upper))
    ends = [percent(change[end].mean()) for end in (0, -1)]
    evidence = f"{ends[0]} at σ = {curves.points[0]}, {ends[1]} at σ = {curves.points[-1]}"
    return Finding(verdict, evidence, " / ".join(ends))


def _falls_with_threshold(result: str, curves: Curves, _: str) -> Finding:
    values = curves.of("online", result) / curves.of("online", "slots")
    first, last = (f"{values[end].mean():,.{2 if values.max() <= 1 else 1}f}" for end in (0, -1))
    evidence = f"{first} a slot at σ = {curves.points[0]}, {last} at σ = {curves.points[-1]}"
    return Finding(above(rise(curves.points, -values)), evidence, f"{first} → {last}")


def _against_greedy(panel: str, growing: str) -> list[Claim]:
    return [
        Claim(
            panel,
            "`approx` earns more than Greedy",
            "at every size",
            lambda curves, greedy: _beats(curves, "approx", [greedy]),
            GREEDIES,
        ),
        Claim(
            panel,
            f"Its lead over Greedy grows with {growing}",
            "grows",
            lambda curves, greedy: _lead_grows(curves, "approx", [greedy]),
            GREEDIES,
        ),
    ]


GAIN_CLAIMS = {
    rival: _gain_claim(rival, claimed)
    for rival, claimed in zip(BASELINES, (6.53, 17.13, 27.80), strict=True)
}
CLAIMS = (
    Claim(
        "1a", "`approx` comes near the optimum", f"at least {_CLAIMED_SHARE}%", _near_optimal, [""]
    ),
    *_against_greedy("1a", "the requests"),
    Claim(
        "1b",
        "`ilp` is slower than `approx`",
        "much slower",
        lambda curves, _: _slower(curves, "ilp", "approx", MUCH),
        [""],
        about_time=True,
    ),
    Claim("1b", "`ilp` cannot solve 2,000 requests", "no solution", _out_of_reach, [""], True),
    Claim(
        "1b",
        "Greedy is faster than `approx`",
        "the fastest",
        lambda curves, greedy: _slower(curves, "approx", greedy),
        GREEDIES,
        about_time=True,
    ),
    *_against_greedy("2a", "the network"),
    Claim(
        "2b",
        "Greedy is faster than `approx`",
        "much faster",
        lambda curves, greedy: _slower(curves, "approx", greedy, MUCH),
        GREEDIES,
        about_time=True,
    ),
    Claim(
        "3a",
        "`online` earns more than its three baselines",
        "at every size",
        lambda curves, _: _beats(curves, "online", BASELINES),
    ),
    Claim(
        "3a",
        "Its lead over the best of them grows with the network",
        "grows",
        lambda curves, _: _lead_grows(curves, "online", BASELINES),
    ),
    *GAIN_CLAIMS.values(),
    Claim(
        "3a",
        "Releases free capacity: at 250 nodes `online` admits more than `non-rel`",
        "more",
        partial(_gain_at_largest, "non-rel", 0, "admitted"),
    ),
    Claim(
        "3b",
        "`non-mig-rel` is faster than `online`",
        "at every size",
        lambda curves, _: _slower(curves, "online", "non-mig-rel"),
        about_time=True,
    ),
    Claim("4a", "One threshold earns the most", f"σ = {THRESHOLD}", _best_threshold),
    Claim("4a", f"Profit falls as σ leaves {THRESHOLD}", "both ways", _falls_both_ways),
    Claim(
        "4a",
        "`online` earns more than `non-mig-rel`",
        "at every σ",
        lambda curves, _: _beats(curves, "online", ["non-mig-rel"]),
    ),
    Claim(
        "4a",
        "A smaller σ releases more instances",
        "more",
        partial(_falls_with_threshold, "releases"),
    ),
    Claim(
        "4b",
        "A larger σ adjusts less often",
        "less often",
        partial(_falls_with_threshold, "adjustments"),
    ),
)
