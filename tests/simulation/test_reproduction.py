"""The verdicts, on results that are made up to be true or false, and `tollway reproduce`."""

import csv
import json
import subprocess
import sys
from itertools import product

import numpy as np
import pytest
from scipy import stats

from tests.packaging.compose import service_command
from tollway.simulation.reproduction.claims import CLAIMS
from tollway.simulation.reproduction.design import FULL, WORKLOADS, Costs, figure_grids
from tollway.simulation.reproduction.verdicts import Verdict, always_ahead, reaches
from tollway.simulation.sweep.intervals import Interval, mean_interval

SHARES = {"ilp": 1.05, "greedy": 0.9, "greedy-fill": 0.8, "non-mig": 0.9, "non-rel": 0.8}
TIMES = {"ilp": 50, "approx": 1, "online": 1}
WITH_LESS_WORK = """
from dataclasses import replace
from tollway.cli import main
from tollway.simulation.reproduction import design
design.QUICK = replace(design.QUICK, seeds=2, seeds_for_costs=2, slots=4, requests=(200, 400))
main()
"""


def made_up(sign):
    """Results as the paper describes them, or with a `sign` of -1 the opposite in every way."""
    tables = {1: [], 2: [], 3: [], 4: []}
    for figure, grid in figure_grids(FULL, 0, Costs(), with_ours=False):
        for row, _ in grid.runs:
            method, threshold = row.get("policy") or row["algorithm"], row.get("threshold", 300)
            share = 1 if method in ("approx", "online") else SHARES.get(method, 0.7)
            peak = 1 - abs(threshold - 300) / 5000
            level = (1 + row["seed"]) * row["nodes"] * row.get("requests", 1000)
            profit = level * (share * peak) ** sign
            profit *= 1.5 if method == "ilp" and sign < 0 else 1
            counts = dict.fromkeys(("releases", "adjustments"), 1000 - sign * threshold)
            results = {"profit": profit, "bound": profit, "admitted": profit, "optimal": sign < 0}
            time = {"cpu_seconds": TIMES.get(method, 0.1) ** sign}
            tables[figure].append(row | results | counts | time)
    return tables


@pytest.mark.parametrize(("sign", "expected"), [(1, Verdict.HOLDS), (-1, Verdict.FAILS)])
def test_every_claim_can_hold_and_can_fail(sign, expected):
    tables = made_up(sign)
    for claim in CLAIMS:
        verdicts = {finding.verdict for _, finding in claim.findings(tables)}
        assert verdicts == {expected}, claim.statement


def test_the_interval_is_students():
    samples = [3.0, 9.5, 4.2, 7.1, 6.6]
    assert mean_interval(samples)[1:] == pytest.approx(
        stats.ttest_1samp(samples, 0).confidence_interval()
    )


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [(4, 8, "holds"), (7, 9, "holds"), (1, 3, "smaller"), (-1, 3, "fails"), (-1, 8, "unclear")],
)
def test_a_claimed_gain_of_six_percent(low, high, verdict):
    assert reaches(Interval((low + high) / 2, low, high), 6) == verdict


def test_ties_and_noise_prove_nothing():
    tied, ahead, noisy = [0, 0, 0], [2, 2.1, 2.2], [5, -4, 3]
    assert always_ahead(np.array([tied, ahead])).verdict == "holds"
    assert always_ahead(np.array([noisy, ahead])).verdict == "unclear"
    assert always_ahead(np.array([tied])).verdict == "fails"


def test_a_quick_run_reports_what_its_tables_hold(tmp_path):
    command, folder = service_command("benchmark", tmp_path), tmp_path / "results"
    assert command[:2] == ["reproduce", "--quick"]
    arguments = [sys.executable, "-c", WITH_LESS_WORK, *command, "--json"]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    summary = json.loads(done.stdout)
    assert summary["reused"] == 0
    for number in (1, 2, 3, 4):
        assert (folder / f"fig{number}.png").read_bytes().startswith(b"\x89PNG")
    report = (folder / "report.md").read_text(encoding="utf-8")
    assert "This is a quick run" in report
    assert all(claim.statement in report for claim in CLAIMS)

    def profits(figure, **where):
        with (folder / f"fig{figure}.csv").open() as file:
            rows = [row for row in csv.DictReader(file) if where.items() <= row.items()]
        assert rows and all(row["all_migratable"] == "true" for row in rows)
        return np.array([float(row["profit"]) for row in rows])

    online, plain = (
        profits(3, policy=policy, nodes="250", pattern="steady")
        for policy in ("online", "non-mig-rel")
    )
    line = next(line for line in report.splitlines() if "+27.80%" in line)
    reported = float(line.split("|")[6].split("%")[0].replace("−", "-"))
    assert reported == pytest.approx(100 * (online / plain - 1).mean(), abs=0.051)
    with (folder / "costs.csv").open() as file:
        idle = [row for row in csv.DictReader(file) if row["idle_cost"] not in ("", "0.0")]
    assert "| idle cost 1 |" in report and len(idle) >= 2 * 2 * 4
    assert profits(1, algorithm="auction").all()
    for figure, pattern in product((3, 4), WORKLOADS):
        assert profits(figure, policy="priced", pattern=pattern).all()
