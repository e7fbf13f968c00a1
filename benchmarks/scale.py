"""A million requests through `tollway solve`, and long runs of the paper's online policy."""

import json
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import tollway
from benchmarks.report import table, verdict

PLAIN_PYTHON = """
import csv, json, sys
print(json.dumps(list(csv.DictReader(open(sys.argv[1])))))
"""


def run(command, output):
    """Return the seconds and the peak gigabytes of a process."""
    started = perf_counter()
    with output.open("wb") as file:
        _, status, usage = os.wait4(
            subprocess.Popen(command, stdout=file, stderr=subprocess.DEVNULL).pid, 0
        )
    assert status == 0
    return perf_counter() - started, usage.ru_maxrss / 1e6


def million_rows(folder):
    network, requests, output = (folder / name for name in ("net.json", "in.csv", "out.json"))
    command = [sys.executable, "-m", "tollway"]
    run([*command, "generate", "--nodes", "1000", "-o", network], output)
    run([*command, "workload", network, "--requests", "1000000", "-o", requests], output)
    peer = run([sys.executable, "-c", PLAIN_PYTHON, requests], output)
    ours = min(run([*command, "solve", network, requests, "--json"], output) for _ in range(2))
    with output.open() as file:
        head = json.loads(file.read(500).partition(',"decisions"')[0] + "}")
    gap = 1 - head["profit"] / head["bound"]
    yield (
        f"`seconds` (proved gap {gap:.3%})",
        f"{head['seconds']:.2f} s",
        "",
        "",
        "10 s",
        verdict(head["seconds"] <= 10),
    )
    for what, unit, limit, own, theirs in zip(
        ("whole command", "peak memory"), ("s", "GB"), (10, 4), ours, peer, strict=True
    ):
        yield (
            what,
            f"{own:.2f} {unit}",
            f"{theirs:.2f} {unit}",
            f"{own / theirs:.2f}",
            f"{limit} {unit}",
            verdict(own <= limit),
        )


def online_rows():
    scenario, runs = tollway.generate(250, seed=1), []
    for slots in (100, 1000):
        requests = tollway.make_workload(scenario, slots=slots, seed=1)
        seconds = tollway.simulate(scenario, requests, "online", bound=False).seconds
        runs.append((seconds, engine_megabytes(scenario, requests)))
    (short, small), (long, large) = runs
    yield (
        "`seconds`",
        f"{short:.2f} s",
        f"{long:.2f} s",
        f"{long / short:.1f}",
        "3 s; about 10",
        verdict(short <= 3 and long / short <= 12.5),
    )
    yield (
        "engine's peak memory",
        f"{small:.1f} MB",
        f"{large:.1f} MB",
        f"{large / small:.2f}",
        "about 1",
        verdict(large / small <= 1.25),
    )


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
        header = ["1,000,000 requests, 1,000 nodes", "`solve --json`", "Python's `csv` to `json`"]
        table([*header, "ratio", "target", "met"], million_rows(Path(folder)))
    table(
        ["`online`, 250 nodes", "100 slots", "1,000 slots", "ratio", "target", "met"], online_rows()
    )


if __name__ == "__main__":
    main()
