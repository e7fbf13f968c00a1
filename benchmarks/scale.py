"""Whole `tollway solve` commands, small and huge, and long runs of the paper's online policy."""

import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory

import tollway
from benchmarks.report import table

PLAIN_PYTHON = """
import csv, json, sys
print(json.dumps(list(csv.DictReader(open(sys.argv[1])))))
"""
TOLLWAY = [sys.executable, "-m", "tollway"]


def run(command, output, **environment):
    """Return the processor seconds and the peak gigabytes of a process."""
    with output.open("wb") as file:
        streams = {"stdout": file, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(command, env=os.environ | environment, **streams)
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def generated(folder, nodes, count, suffix):
    network, requests, output = (folder / name for name in (f"net{suffix}", "in.csv", "out.json"))
    run([*TOLLWAY, "generate", "--nodes", str(nodes), "-o", network], output)
    run([*TOLLWAY, "workload", network, "--requests", str(count), "-o", requests], output)
    return network, requests, output


def command_rows(folder):
    for nodes, count, is_first in (
        (20, 10, True),
        (20, 10, False),
        (5000, 100, False),
        (20_000, 100, False),
    ):
        network, requests, output = generated(folder, nodes, count, ".yaml")
        cache = {"NUMBA_CACHE_DIR": str(folder / "empty")} if is_first else {}
        repeats = range(1 if is_first or nodes > 5000 else 3)
        check = min(run([*TOLLWAY, "check", network], output)[0] for _ in range(2))
        solve = min(
            run([*TOLLWAY, "solve", network, requests], output, **cache)[0] for _ in repeats
        )
        name = f"{nodes:,} × {count}{', nothing compiled yet' * is_first}"
        yield name, f"{solve:.2f} s", f"{check:.2f} s", f"{solve / check:.1f}×"


def million_rows(folder):
    network, requests, output = generated(folder, 1000, 1_000_000, ".json")
    peer = run([sys.executable, "-c", PLAIN_PYTHON, requests], output)
    ours = run([*TOLLWAY, "solve", network, requests, "--json"], output)
    with output.open() as file:
        head = json.loads(file.read(500).partition(',"decisions"')[0] + "}")
    gap = 1 - head["profit"] / head["bound"]
    yield f"`cpu_seconds` (proved gap {gap:.3%})", f"{head['cpu_seconds']:.2f} s", "", ""
    labels = ("whole command", "s"), ("peak memory", "GB")
    for (what, unit), own, theirs in zip(labels, ours, peer, strict=True):
        yield what, f"{own:.2f} {unit}", f"{theirs:.2f} {unit}", f"{own / theirs:.2f}×"


def online_rows():
    scenario, runs = tollway.generate(250, seed=1), []
    for slots in (100, 1000):
        requests = tollway.make_workload(scenario, slots=slots, seed=1)
        seconds = tollway.simulate(scenario, requests, "online", bound=False).cpu_seconds
        runs.append((seconds, engine_megabytes(scenario, requests)))
    (short, small), (long, large) = runs
    yield "`cpu_seconds`", f"{short:.2f} s", f"{long:.2f} s", f"{long / short:.1f}×"
    yield "engine's peak memory", f"{small:.1f} MB", f"{large:.1f} MB", f"{large / small:.2f}×"


def engine_megabytes(scenario, requests):
    from tollway.admission.engine import Engine
    from tollway.simulation.simulator import rows_by_slot

    slots = list(rows_by_slot(requests))
    tracemalloc.start()
    engine = Engine(scenario, policy="online")
    for _, rows in slots:
        engine.admit(requests[rows])
        engine.tick()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    with TemporaryDirectory() as folder:
        table(["nodes × requests", "`solve`", "`check`", "ratio"], command_rows(Path(folder)))
        header = ["1,000,000 requests, 1,000 nodes", "`solve --json`", "Python's `csv` to `json`"]
        table([*header, "ratio"], million_rows(Path(folder)))
    table(["`online`, 250 nodes", "100 slots", "1,000 slots", "ratio"], online_rows())


if __name__ == "__main__":
    main()
