"""`simulate` over 100,000 empty slots, as a whole command, beside `check` of the same scenario."""

import resource
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.report import table
from tollway import generate, make_workload, save_requests, save_scenario

EMPTY_SLOTS = 100_000


def cpu_seconds(*arguments):
    def used():
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    times = []
    for _ in range(3):
        before = used()
        command = [sys.executable, "-m", "tollway", *map(str, arguments)]
        subprocess.run(command, capture_output=True, check=True)
        times.append(used() - before)
    return min(times)


def rows():
    scenario = generate(50, seed=1)
    requests = make_workload(scenario, requests=2, seed=1)
    cases = {
        "one request in slot 0": [0],
        f"one request after {EMPTY_SLOTS:,} slots": [EMPTY_SLOTS],
        "both": [0, EMPTY_SLOTS],
    }
    with TemporaryDirectory() as folder:
        network, file = Path(folder, "net.yaml"), Path(folder, "requests.csv")
        save_scenario(scenario, network)
        check = cpu_seconds("check", network)
        for name, slots in cases.items():
            save_requests(replace(requests[: len(slots)], slot=np.array(slots)), scenario, file)
            priced, online = (
                cpu_seconds("simulate", network, file, "--policy", policy) / check
                for policy in ("priced", "online")
            )
            yield name, f"{priced:.1f}×", f"{online:.1f}×"


def main():
    table(["`simulate`, against `check`", "`priced`", "`online`"], rows())


if __name__ == "__main__":
    main()
