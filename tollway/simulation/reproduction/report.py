"""`report.md`: each claim of the paper beside what was measured."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from tollway.formats.files import write_atomically
from tollway.simulation.reproduction.claims import CLAIMS, GAIN_CLAIMS, MUCH, Claim
from tollway.simulation.reproduction.design import FULL, WORKLOADS
from tollway.simulation.reproduction.study import Curves, DesiredState, Study
from tollway.simulation.reproduction.verdicts import Finding, Verdict, percent, with_interval
from tollway.simulation.sweep.intervals import mean_interval
from tollway.simulation.sweep.runner import write_rows
from tollway.simulation.sweep.trial import Row

_RULES = f"""\
Methods are compared seed by seed, on the same network and the same requests. Brackets hold 95%
intervals (Student's t, not corrected for the number of comparisons). Times are CPU times, and
"much" means at least {MUCH} times.

| verdict | means |
|---|---|
| holds | The interval is on the claim's side, at every point that it covers, exact ties aside. |
| fails | The interval rules the claim out, at one point or more. |
| smaller | The gain is real, but its interval lies below the paper's number. |
| unclear | These seeds do not decide it. |

Greedy is judged in both readings: `greedy` takes the best pair of request and data centre
anywhere, and `greedy-fill` fills one data centre after another. `steady` is the paper's workload.
In `drift`, which is ours, one function gets 70% of the requests and changes every 20 slots."""


def write_report(study: Study, folder: Path) -> Iterator[Path]:
    """Write the report and the runs behind its table of costs, and give their paths."""
    runs, report = folder / "costs.csv", folder / "report.md"
    write_rows(_cost_runs(study), runs)
    sections = (_opening, _claims, _unproved, _costs, _idle_costs, _ours, _figures)
    write_atomically(report, "\n\n".join(part for each in sections for part in each(study)) + "\n")
    yield from (runs, report)


def _opening(study: Study) -> Iterator[str]:
    design = study.design
    yield "# Reproduction report"
    yield (
        'Y. Ma, W. Liang, M. Huang and S. Guo, "Profit Maximization of NFV-Enabled Request '
        f'Admissions in SDNs", Section VI. {study.runs:,} runs; seeds {study.first_seed} to '
        f"{study.first_seed + design.seeds - 1}; all six functions may migrate."
    )
    if design != FULL:
        yield (
            f"**This is a quick run**, with {design.seeds} seeds, {design.slots} slots instead of "
            f"{FULL.slots} and few sizes. Run `tollway reproduce` without `--quick` before you "
            "quote a verdict."
        )
    yield _RULES


def _claims(study: Study) -> Iterator[str]:
    rows = []
    tally: Counter[Verdict] = Counter()
    for number, claim in enumerate(CLAIMS, 1):
        lead = [str(number), claim.panel, claim.statement, claim.paper]
        for case, finding in claim.findings(study.tables):
            rows.append([*lead, _code(case), finding.evidence, _marked(finding.verdict)])
            tally[finding.verdict] += 1
            lead = [""] * len(lead)
    yield "## Claims"
    counts = ", ".join(f"{verdict} {tally[verdict]}" for verdict in Verdict)
    yield f"{len(CLAIMS)} claims in {len(rows)} cases: {counts}."
    yield _table(["#", "figure", "claim", "paper", "case", "ours", "verdict"], rows)


def _unproved(study: Study) -> Iterator[str]:
    names = ("instantiation_cost", "migration_price", "requests", "seed")
    runs = {
        tuple(str(row[name]) for name in names): row
        for row in [*study.tables[1], *_cost_runs(study)]
        if row["algorithm"] == "ilp"
    }
    rows = [
        [*place, f"{100 * (1 - row['profit'] / row['bound']):.4f}%"]
        for place, row in runs.items()
        if not row["optimal"]
    ]
    yield "## Where `ilp` was not proved"
    yield (
        f"`ilp` proved the optimum in {len(runs) - len(rows)} of {len(runs)} runs, with a limit of "
        f"{study.design.time_limit:g} s each."
    )
    if rows:
        yield "In the others its upper bound stands in for the optimum, which understates a share."
        yield _table(["instantiation cost", "γ", "requests", "seed", "gap to the bound"], rows)


def _costs(study: Study) -> Iterator[str]:
    design = study.design.for_costs
    rows = []
    for number, claim in enumerate(CLAIMS, 1):
        if not claim.about_time:
            columns = [dict(claim.findings(tables)) for tables in study.by_costs.values()]
            lead = [str(number), f"{claim.panel}: {claim.statement}"]
            for case in claim.cases:
                rows.append([*lead, _code(case), *(_brief(column[case]) for column in columns)])
                lead = ["", ""]
    yield "## The two costs that the paper leaves out"
    yield (
        "The paper gives no value to the cost of a new instance or to the migration price γ. The "
        "first column has Tollway's defaults. Each column repeats the experiments on "
        f"{design.seeds} seeds, at {_listed(design.requests)} requests, {_listed(design.nodes)} "
        f"nodes and σ = {_listed(design.thresholds)}, so it can differ from the table above. For "
        "a claim about every size or σ, the number is that of the worst point. The runs are in "
        "`costs.csv`."
    )
    heads = [f"new {each.instantiation}, γ {each.migration:g}" for each in study.by_costs]
    yield _table(["#", "claim", "case", *heads], rows)


def _idle_costs(study: Study) -> Iterator[str]:
    yield "## With a cost for idle instances, which is not in the paper"
    yield (
        "In the paper an idle instance costs nothing, so a release can only make room. Here each "
        f"has an `idle_cost` in every slot. The columns use {study.design.seeds_for_costs} seeds, "
        "and give the median gain, as a mean is huge where the other policy earns next to nothing."
        " The runs are in `costs.csv`."
    )
    yield idle_cost_table(study.by_idle_cost)


def idle_cost_table(by_idle_cost: dict[float, DesiredState]) -> str:
    def cell(claim: Claim, rival: str, case: str, tables: DesiredState) -> str:
        curves = Curves(tables, 3, case)
        ahead = (curves.of("online") > curves.of(rival)).sum()
        tally = f"ahead on {ahead} of {len(curves.seeds)}"
        if losses := (curves.of(rival) <= 0).sum():  # a gain over a loss has no percentage
            return f"{tally}; the other loses money on {losses}"
        median = percent(float(np.median(curves.gain("online", rival))))
        return f"{_marked(claim.judge(curves, case).verdict)} {median}; {tally}"

    rows = []
    for rival, claim in GAIN_CLAIMS.items():
        lead = [str(CLAIMS.index(claim) + 1), f"`{rival}`", claim.paper]
        for case in claim.cases:
            cells = (cell(claim, rival, case, tables) for tables in by_idle_cost.values())
            rows.append([*lead, _code(case), *cells])
            lead = [""] * len(lead)
    heads = [f"idle cost {cost:g}" for cost in by_idle_cost]
    return _table(["#", "`online` over", "paper", "case", *heads], rows)


def _ours(study: Study) -> Iterator[str]:
    batch = Curves(study.tables, 2)
    gains = [batch.gain("auction", "approx")]
    gains += [Curves(study.tables, 3, pattern).gain("priced", "online") for pattern in WORKLOADS]
    rows = [
        [str(nodes), *(with_interval(mean_interval(gain[index])) for gain in gains)]
        for index, nodes in enumerate(batch.points)
    ]
    yield "## Ours, which are not in the paper"
    heads = [f"`priced` over `online`, `{pattern}`" for pattern in WORKLOADS]
    yield _table(["nodes", "`auction` over `approx`", *heads], rows)


def _figures(study: Study) -> Iterator[str]:
    yield "## Figures"
    yield (
        "Panels (a) and (b) are the paper's. Each seed draws its own prices, so the bands in (a) "
        "are wide; panel (c) compares the methods seed by seed. The CSV files hold every run."
    )
    for number in study.tables:
        yield f"![Figure {number}](fig{number}.png)"


def _cost_runs(study: Study) -> list[Row]:
    return [
        {"figure": figure} | row
        for tables in [*study.by_costs.values(), *study.by_idle_cost.values()]
        for figure, rows in tables.items()
        for row in rows
    ]


def _brief(finding: Finding) -> str:
    return f"{_marked(finding.verdict)} {finding.headline}"


def _marked(verdict: Verdict) -> str:
    return f"**{verdict}**" if verdict is Verdict.HOLDS else verdict


def _code(name: str) -> str:
    return name and f"`{name}`"


def _listed(values: Sequence[int]) -> str:
    return f"{', '.join(f'{value:,}' for value in values[:-1])} and {values[-1]:,}"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(cells)} |" for cells in (head, *rows)]
    return "\n".join([lines[0], "|---" * len(head) + "|", *lines[1:]])
