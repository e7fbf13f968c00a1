"""What a paper needs of a sweep: real topologies, faults, own measures, honest tables, names."""

import csv
import json

import matplotlib.figure
import pytest
from scipy import stats

import tollway
from tests.support import ROOT, run_tollway
from tollway.simulation.sweep.grid import load_grid
from tollway.simulation.sweep.plots import draw_plots
from tollway.simulation.sweep.provenance import trial_key
from tollway.simulation.sweep.runner import reported
from tollway.simulation.sweep.tables import write_tables
from tollway.simulation.sweep.trial import run_trial

MINE = """\
import numpy as np, tollway

def admitted_twice(run):
    return 2 * sum(decision["admitted"] for decision in run.decisions)

def words(run):
    return "many"

def coin(batch):
    builder, rng = tollway.AnswerBuilder(batch), np.random.default_rng(batch.settings.seed)
    for row in range(len(batch.requests)):
        if rng.random() < 0.5 and (way := builder.cheapest(row)) and way.profit > 0:
            builder.admit(way)
    return builder.answer()
"""
STUDY = """\
version: 1
scenario:
  topology: topohub:sndlib/abilene
  datacenters: [[KSCYng, WASHng]]
  delays: distance
  link_capacity: [40, 80]
workload: {slots: 3, arrivals: 9, matrices: day, delay_slack: 1.2}
faults: {link_mttf: 6, link_mttr: 2}
policies: priced
measures: study_plug_ins:admitted_twice
seeds: 2
plots: [{y: admitted_twice}]
"""
FILES = f"""\
version: 1
scenario: {{file: {ROOT}/examples/network.yaml}}
workload: {{file: many.csv}}
algorithms: [auction, greedy, study_plug_ins:coin]
seeds: 3
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "study_plug_ins.py").write_text(MINE)
    (tmp_path / "day").mkdir()
    for hour in range(3):
        write_matrix(tmp_path / f"day/{hour}.txt", 10 + 5 * hour)
    scenario = tollway.load_scenario(ROOT / "examples/network.yaml")
    requests = tollway.make_workload(scenario, requests=12)
    tollway.save_requests(requests, scenario, tmp_path / "many.csv")
    return tmp_path


def write_matrix(path, value):
    nodes = "NODES (\nSTTLng\nNYCMng\n)\n"
    path.write_text(f"{nodes}DEMANDS (\nD ( STTLng NYCMng ) 1 {value} UNLIMITED\n)\n")


def grid_in(folder, text):
    (folder / "sweep.yaml").write_text(text)
    return load_grid(folder / "sweep.yaml")


def rows_of(grid):
    return [row | reported(grid, run_trial(trial)) for row, trial in grid.runs]


def read(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_each_row_on_a_real_topology_can_be_repeated_by_hand(folder):
    grid = grid_in(folder, STUDY)
    for row in (rows := rows_of(grid)):
        seed, tight = row["seed"], tollway.ScenarioSettings(link_capacity=row["link_capacity"])
        scenario = tollway.import_topology(
            row["topology"], seed=seed, settings=tight, delays="distance",
            datacenters=["KSCYng", "WASHng"],
        )  # fmt: skip
        drawn = tollway.WorkloadSettings(arrivals=9, delay_slack=1.2)
        requests = tollway.make_workload(
            scenario, slots=3, seed=seed, settings=drawn, matrices=folder / "day"
        )
        means = tollway.FaultSettings(link_mttf=6, link_mttr=2)
        faults = tollway.make_faults(scenario, slots=20, settings=means, seed=seed)
        run = tollway.simulate(scenario, requests, faults=faults, bound=False)
        assert (row["earned"], row["admitted_twice"]) == (run.earned, 2 * run.admitted)
    assert len(rows) == 4 and any(row["interruptions"] for row in rows)

    write_tables(grid, rows, folder)
    first = read(folder / "summary.csv")[0]
    expected = stats.ttest_1samp([row["earned"] for row in rows[:2]], 0).confidence_interval()
    assert [float(first["earned_low"]), float(first["earned_high"])] == pytest.approx(expected)

    write_matrix(folder / "day/2.txt", 99)
    assert trial_key(grid_in(folder, STUDY).runs[0][1]) != trial_key(grid.runs[0][1])


def test_copies_give_no_interval_but_a_random_plug_in_does(folder):
    (folder / "sweep.yaml").write_text(FILES + "plots: [{y: profit, baseline: auction}]")
    done = run_tollway("sweep", "sweep.yaml", "-o", "out", "--jobs=1", "--json", cwd=folder)
    assert "nothing in 4 runs" in done.stderr
    assert "out/summary.tex" in json.loads(done.stdout)["files"]
    auction, _, coin = read(folder / "out/summary.csv")
    assert (auction["runs"], auction["profit_low"], auction["seconds_low"]) == ("1", "", "")
    assert coin["runs"] == "3" and float(coin["profit_low"]) < float(coin["profit"])
    greedy, coin = read(folder / "out/profit-over-auction-by-method.csv")
    assert (greedy["seeds"], greedy["low"], coin["seeds"]) == ("1", "", "3")
    lines = (folder / "out/summary.tex").read_text().splitlines()
    assert [r"\pm" in line for line in lines[5:8]] == [False, False, True]


def test_plots_and_tables_take_the_users_words_as_text(folder, monkeypatch):
    figures = []
    monkeypatch.setattr(
        matplotlib.figure.Figure, "savefig", lambda it, *_, **__: figures.append(it)
    )
    grid = grid_in(
        folder,
        "version: 1\nscenario: {nodes: [8, 9]}\nworkload: {slots: 1, arrivals: 3}\nseeds: 1\n"
        "policies: [priced, online, non-mig, non-rel, exp-cost, dual-descent]\n"
        r"names: {online: '_R&D 100% \input', profit: Gain}" + "\n"
        "plots: [{y: profit, title: '$5 or $6', x_label: Size, legend: {priced: Ours}}]",
    )
    list(draw_plots(grid, rows := rows_of(grid), folder))
    [figure], [panel] = figures, figures[0].axes
    said = figure.get_suptitle(), panel.get_xlabel(), panel.get_ylabel()
    assert said == ("$5 or $6", "Size", "Gain")
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend[:2] == ["Ours", r"_R&D 100% \input"]
    assert len({line.get_marker() for line in panel.lines}) == 6
    assert len({str(line._unscaled_dash_pattern) for line in panel.lines}) == 6
    write_tables(grid, rows, folder)
    assert r"& \_R\&D 100\% \textbackslash{}input &" in (folder / "summary.tex").read_text()


def test_a_measure_that_gives_no_number_fails_its_run(folder):
    [row, *_] = rows_of(grid_in(folder, FILES + "measures: [study_plug_ins:words]"))
    assert "should return a number or None, not 'many'" in row["error"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("delays: distance", "nodes: 5", "nodes: has no effect on an imported"),
        (
            "  topology: topohub:sndlib/abilene\n  datacenters: [[KSCYng, WASHng]]\n",
            "",
            "needs a top",
        ),
        ("KSCYng", "KSCY", "did you mean 'KSCYng'"),
        ("slots: 3", "slots: 4", "holds 3 matrices"),
        ("link_mttr", "link_mtr", "faults: unknown key 'link_mtr'"),
        (":admitted_twice", ":absent", "measure 'study_plug_ins:absent'"),
        ("measures: study_plug_ins:admitted_twice", "measures: [twice]", "module:function"),
        ("seeds: 2", "names: {prized: Ours}", "did you mean 'priced'"),
        ("seeds: 2", "table: [earnt]", "did you mean 'earned'"),
        ("seeds: 2", "settings: {seed: 1}", "from `seeds`"),
    ],
)
def test_a_mistake_is_named_before_any_run(folder, old, new, message):
    with pytest.raises(tollway.InputError, match=message):
        grid_in(folder, STUDY.replace(old, new))
