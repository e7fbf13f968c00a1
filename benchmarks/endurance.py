"""1,000 slots in `--dry-run`: memory and restart time must follow live state, not history.

`python -m benchmarks.endurance 1500` gives the paper's load in place of 300 requests a slot.
"""

import re
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.controller.running import Controller
from tollway.admission.engine import Engine
from tollway.controller.dataplane import DryRun
from tollway.controller.replaying import as_bodies
from tollway.controller.service import Service
from tollway.simulation.workload import make_workload
from tollway.topology.generate import generate
from tollway.topology.scenario_file import save_scenario

SCENARIO = generate(56, seed=1)
EARLY, LATE = 100, 1000
MOST_GROWTH = 1.2


def run(folder, slots, arrivals):
    """Returns figures after the last slot. The controller is then killed."""
    with Controller(folder, "--dry-run", "--state", f"{slots}.db", scenario="network.yaml") as one:
        start = time.perf_counter()
        for slot in range(slots):
            requests = make_workload(SCENARIO, requests=arrivals, seed=slot)
            one.api.submit(as_bodies(requests, SCENARIO, f"{slot}-")).raise_for_status()
            state = one.api.tick()
        seconds = time.perf_counter() - start
        status = Path(f"/proc/{one.process.pid}/status").read_text()
        one.kill()
        start = time.perf_counter()
        one.start()
        restart = time.perf_counter() - start
        assert one.api.read("state") == state
    return {
        "requests decided": state["admitted"] + state["refused"],
        "live requests": state["active"],
        "state file, MB": (folder / f"{slots}.db").stat().st_size / 1e6,
        "a slot, ms": seconds / slots * 1000,
        "resident memory, MB": int(re.search(r"VmRSS:\s*(\d+)", status)[1]) * 1024 / 1e6,
        "restart after kill -9, ms": restart * 1000,
        "of which reading the state, ms": min(reading(folder / f"{slots}.db") for _ in range(3)),
    }


def reading(state):
    engine, start = Engine(SCENARIO), time.perf_counter()
    service = Service(engine, state, DryRun())
    seconds = time.perf_counter() - start
    service.close()
    return seconds * 1000


def main(arrivals=300):
    with TemporaryDirectory() as name:
        save_scenario(SCENARIO, Path(name, "network.yaml"))
        early, late = (run(Path(name), slots, int(arrivals)) for slots in (EARLY, LATE))
    print(f"| after | {LATE:,} slots | peer: {EARLY} slots | ratio | target | met |")
    print("|---|---|---|---|---|---|")
    for figure, value in late.items():
        ratio = value / early[figure]
        verdict = f"{MOST_GROWTH}× | {'yes' if ratio <= MOST_GROWTH else 'no'}"
        target = verdict if figure.startswith(("resident", "restart")) else " | "
        print(f"| {figure} | {value:,.0f} | {early[figure]:,.0f} | {ratio:.2f}× | {target} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
