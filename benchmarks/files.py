"""Reading and writing 1,000,000 requests, beside Python's own parsers, which check nothing."""

import csv
import json
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from benchmarks.report import table
from tollway import generate, load_requests, make_workload, save_requests

REQUESTS = 1_000_000
PEERS = {
    "csv": ("`csv.DictReader`", lambda file: list(csv.DictReader(file))),
    "jsonl": ("`json.loads`", lambda file: list(map(json.loads, file))),
}


def seconds(action, *arguments):
    started = perf_counter()
    action(*arguments)
    return perf_counter() - started


def rows():
    scenario = generate(1000, seed=1)
    requests = make_workload(scenario, requests=REQUESTS, seed=1)
    with TemporaryDirectory() as folder:
        for suffix, (peer, parse) in PEERS.items():
            path = Path(folder, f"requests.{suffix}")
            writing = min(seconds(save_requests, requests, scenario, path) for _ in range(3))
            reading = min(seconds(load_requests, path, scenario) for _ in range(3))
            assert (load_requests(path, scenario).bandwidth == requests.bandwidth).all()
            with path.open() as file:
                theirs = seconds(parse, file)
            ours = f"{writing:.2f} s", f"{reading:.2f} s"
            yield f".{suffix}", *ours, f"{peer}: {theirs:.2f} s", f"{theirs / reading:.1f}×"


def main():
    table([f"{REQUESTS:,} requests", "write", "read", "peer", "ratio"], rows())


if __name__ == "__main__":
    main()
