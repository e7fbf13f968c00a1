"""`tollway sweep` as users run it: in local processes, and on a Dask cluster."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack

import distributed
import pytest
from scipy import stats

from tests.support import ROOT, TOLLWAY, run_tollway
from tollway.admission.settings import Settings
from tollway.simulation.run import simulate
from tollway.simulation.workload import WorkloadSettings, make_workload
from tollway.topology.generate import generate

ONLINE = """\
version: 1
scenario: {nodes: [10, 20]}
workload: {slots: 8, pattern: [steady, drift], arrivals: 50:90, period: 3}
settings: {threshold: 50}
policies: [online, non-mig-rel]
seeds: [3, 4]
"""
PLUG_INS = """\
import os, pathlib, time
from tollway.admission.solvers.assignment.approx import approx
print("noise on import")

def spy(batch):
    requests = batch.requests
    columns = requests.source, requests.chain, requests.bandwidth, requests.duration
    with open("seen.txt", "a") as file:
        file.write(f"{hash(str([column.tolist() for column in columns]))}\\n")
    return approx(batch)

def vandal(batch):
    spy(batch)
    batch.requests.bandwidth[:] = 1
    raise KeyError("spoilt")

def other_spy(batch):
    return spy(batch)

def stuck(batch):
    while pathlib.Path("hold").exists():
        pathlib.Path("held").touch()
        time.sleep(0.05)
    return approx(batch)

def dies(batch):
    os._exit(1)
"""


def sweep(folder, *options, output="out", expect=0):
    done = run_tollway(
        "sweep", "sweep.yaml", "-o", output, "--json", *options, cwd=folder, expect=expect
    )
    return json.loads(done.stdout or "{}") | {"said": done.stderr}


def results(folder):
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return [{key: cell for key, cell in row.items() if "seconds" not in key} for row in rows]


def write_batch_sweep(folder, algorithms, more="plots: []"):
    (folder / "mine.py").write_text(PLUG_INS)
    text = f"version: 1\nworkload: {{requests: 30}}\nalgorithms: {algorithms}\nseeds: 2\n{more}"
    (folder / "sweep.yaml").write_text(text)


def wait_for(path, process):
    while not (path.exists() and (path.suffix != ".json" or path.read_text().endswith("}"))):
        assert process.poll() is None
        time.sleep(0.05)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "sweep.yaml").write_text(ONLINE)
    return folder, sweep(folder, "--jobs=2")


def test_each_row_is_what_the_simulator_gives(finished):
    folder, summary = finished
    rows = results(folder / "out")
    assert (summary["runs"], summary["reused"], len(rows)) == (16, 0, 16)
    for row in rows:
        seed = int(row["seed"])
        scenario = generate(int(row["nodes"]), seed=seed)
        drawn = WorkloadSettings(arrivals=(50, 90), period=3)
        requests = make_workload(
            scenario, slots=8, pattern=row["pattern"], seed=seed, settings=drawn
        )
        settings = Settings(threshold=50)
        run = simulate(scenario, requests, row["policy"], settings=settings, bound=False)
        assert float(row["profit"]) == pytest.approx(run.profit, rel=1e-13)  # CSV drops such noise
        assert int(row["releases"]) == run.releases
    for name in ("profit-by-nodes.png", "seconds-by-nodes.png"):
        assert (folder / "out" / name).read_bytes().startswith(b"\x89PNG")


def test_a_dask_cluster_gives_the_same_results(finished, tmp_path):
    with ExitStack() as stack:

        def start(*arguments):
            place = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", "dask", *arguments, *place]
            environment = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
            process = stack.enter_context(subprocess.Popen(command, cwd=tmp_path, env=environment))
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        wait_for(tmp_path / "scheduler.json", scheduler)
        address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
        for _ in range(2):
            start("worker", address, "--nthreads", "1", "--no-nanny")
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2)

        (tmp_path / "sweep.yaml").write_text(ONLINE + "plots: []")
        assert sweep(tmp_path, "--scheduler", address)["reused"] == 0
        assert results(tmp_path / "out") == results(finished[0] / "out")
        executed = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(executed.values()) >= 16 and len(executed) == 2 and all(executed.values())

        # The workers find another module of this name in their own folder.
        (elsewhere := tmp_path / "elsewhere").mkdir()
        write_batch_sweep(elsewhere, "[mine:spy]")
        (tmp_path / "mine.py").write_text(PLUG_INS + "# older")
        said = sweep(elsewhere, "--scheduler", address, expect=1)["said"]
        assert "another version of mine:spy" in said


def test_every_algorithm_sees_the_same_requests_and_a_failure_stays_in_its_row(tmp_path):
    shutil.copy(ROOT / "examples/network.yaml", tmp_path / "=$net$.yaml")
    more = "scenario: {file: =$net$.yaml}\nplots: [{y: profit}]"
    write_batch_sweep(tmp_path, "[mine:spy, mine:vandal, mine:other_spy]", more)
    said = sweep(tmp_path, "--jobs=1", expect=1)["said"]
    assert "2 of 6 runs failed; the first, mine:vandal with seed 0" in said
    seen = (tmp_path / "seen.txt").read_text().split()
    assert seen == [seen[0]] * 3 + [seen[3]] * 3 and seen[0] != seen[3]
    rows = results(tmp_path / "out")
    assert ["spoilt" in row["error"] for row in rows] == [False, True, False] * 2
    assert [row["profit"] == "" for row in rows] == [False, True, False] * 2
    assert rows[0]["scenario_file"] == "'=$net$.yaml"
    assert (tmp_path / "out/profit-by-method.png").exists()


def interrupt_a_stuck_sweep(tmp_path, stop):
    (tmp_path / "held").unlink(missing_ok=True)
    command = [*TOLLWAY, "sweep", "sweep.yaml", "-o", "out", "--jobs=1"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            # The worker imports the noisy plug-in just then, and may write on the same line.
            next(line for line in process.stderr if "1 of 4" in line)
            wait_for(tmp_path / "held", process)
            process.send_signal(stop)
            said = process.stderr.read()  # ends only when the stuck worker has gone too
            process.wait()
        finally:
            process.kill()
    assert "Traceback" not in said
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)


def test_it_goes_on_after_interruptions(tmp_path):
    write_batch_sweep(tmp_path, "[approx, mine:stuck]")
    (tmp_path / "hold").touch()
    for stop in (signal.SIGKILL, signal.SIGINT):
        interrupt_a_stuck_sweep(tmp_path, stop)
    (tmp_path / "hold").unlink()
    assert sweep(tmp_path, "--jobs=1")["reused"] == 1
    profits = [row["profit"] for row in results(tmp_path / "out")]
    assert profits[::2] == profits[1::2] and len(set(profits)) == 2


def test_a_changed_plug_in_runs_again_and_a_lost_worker_is_reported(tmp_path):
    write_batch_sweep(tmp_path, "[approx, mine:spy]")
    sweep(tmp_path, "--jobs=1")
    assert sweep(tmp_path)["reused"] == 4
    (tmp_path / "mine.py").write_text(PLUG_INS + "spy = dies\n")
    said = sweep(tmp_path, "--jobs=1", expect=1)["said"]
    assert "2 of 4 runs" in said and "a worker was lost" in said


def test_parameters_measures_and_paired_gains(tmp_path):
    shutil.copy(ROOT / "examples/keep_spares.py", tmp_path)
    page = (ROOT / "docs/experiments.md").read_text().partition("### Plug-ins' parameters")[2]
    example = page.split("```")[1].removeprefix("yaml")
    (tmp_path / "sweep.yaml").write_text(
        "version: 1\nscenario: {nodes: 10}\nworkload: {slots: 6, arrivals: 90}\nseeds: 3"
        + example.replace("plots:", "plots:\n  - {y: acceptance}")
    )
    files = sweep(tmp_path, "--jobs=1")["files"]
    assert "out/acceptance-by-method.png" in files
    assert (tmp_path / "out/profit-over-online-by-spares.pdf").read_bytes().startswith(b"%PDF")
    rows = list(csv.DictReader((tmp_path / "out/results.csv").read_text().splitlines()))
    assert [row["spares"] for row in rows] == ["", "0", "2", "8"] * 3
    assert int(rows[1]["releases"]) > int(rows[3]["releases"])
    assert all(float(row["acceptance"]) == int(row["admitted"]) / 540 for row in rows)

    base, own = ([float(row["profit"]) for row in rows[start::4]] for start in (0, 3))
    gains = (tmp_path / "out/profit-over-online-by-spares.csv").read_text()
    *_, gain = csv.DictReader(gains.splitlines())
    percent = [100 * (mine / theirs - 1) for mine, theirs in zip(own, base, strict=True)]
    expected = list(stats.ttest_1samp(percent, 0).confidence_interval())
    assert [float(gain["low"]), float(gain["high"])] == pytest.approx(expected)
