"""1,000 slots in `--dry-run`: memory and restart time must follow live state, not history.

`python -m benchmarks.endurance 1500` gives the paper's load in place of 300 requests a slot.
"""

import re
import shutil
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.report import table
from tests.controller.running import Controller
from tollway.admission.engine import Engine
from tollway.controller.dataplane import DryRun
from tollway.controller.service import Service
from tollway.formats.requests.writing import as_bodies
from tollway.formats.scenarios import save_scenario
from tollway.simulation.simulator import rows_by_slot
from tollway.simulation.workload import WorkloadSettings, make_workload
from tollway.topology.generate import generate

SCENARIO = generate(56, seed=1)
EARLY, LATE = 100, 1000


def serve(folder, state):
    return Controller(folder, "--dry-run", "--state", state, scenario="network.yaml")


def run(folder, arrivals):
    """One process lives through all slots. At the early and the late one its state is copied."""
    workload = make_workload(SCENARIO, slots=LATE, settings=WorkloadSettings(arrivals=arrivals))
    with serve(folder, "live.db") as controller:
        for slot, rows in rows_by_slot(workload):
            controller.api.submit(as_bodies(workload[rows], SCENARIO)).raise_for_status()
            state = controller.api.tick()
            if slot + 1 in (EARLY, LATE):
                status = Path(f"/proc/{controller.process.pid}/status").read_text()
                copy = folder / f"{slot + 1}.db"
                for suffix in ("", "-wal"):  # all that kill -9 would leave
                    shutil.copy(folder / f"live.db{suffix}", f"{copy}{suffix}")
                yield copy, state, int(re.search(r"VmRSS:\s*(\d+)", status)[1]) * 1024


def figures(copy, state, memory):
    start = time.perf_counter()
    with serve(copy.parent, copy) as controller:
        restart = time.perf_counter() - start
        assert controller.api.read("state") == state
    return {
        "requests decided": state["admitted"] + state["refused"],
        "live requests": state["active"],
        "state file, MB": copy.stat().st_size / 1e6,
        "resident memory, MB": memory / 1e6,
        "restart after a crash, ms": restart * 1000,
        "of which reading the state, ms": min(reading(copy) for _ in range(3)),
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
        early, late = (figures(*moment) for moment in list(run(Path(name), int(arrivals))))
    rows = (
        (figure, f"{value:,.0f}", f"{early[figure]:,.0f}", f"{value / early[figure]:.2f}×")
        for figure, value in late.items()
    )
    table(("after", f"{LATE:,} slots", f"{EARLY} slots", "ratio"), rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
