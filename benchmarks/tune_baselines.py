"""Tune `exp-cost` and `dual-descent` for each kind of demand, and write baseline_settings.json.

Each setting in turn moves along its grid for as long as the mean profit on the tuning seeds rises.
"""

import argparse
import json
from functools import cache
from pathlib import Path

import tollway
from benchmarks.demand import CASES, LINK_CASES, TRACE_CASES, TUNING_SEEDS, draw

TUNED = Path(__file__).with_name("baseline_settings.json")
SHARES = 0, 0.03, 0.1, 0.25, 0.5, 1
GRIDS = {
    "exp-cost": {
        "instance_share": SHARES,
        "exp_scale": (0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8),
        "exp_base": (1.1, 2, 8, 64, 4096, 1e8),
    },
    "dual-descent": {
        "instance_share": SHARES,
        "dual_step": (0, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.2, 0.4, 0.8),
    },
}


def tune(policy, problems):
    @cache
    def profit(choice):
        settings = tollway.Settings(**dict(choice))
        return sum(
            tollway.simulate(*problem, policy, settings=settings, bound=False).profit
            for problem in problems
        )

    best, before = {name: getattr(tollway.Settings(), name) for name in GRIDS[policy]}, None
    while best != before:
        before = best
        for name, grid in GRIDS[policy].items():
            for direction in (-1, 1):
                while 0 <= (position := grid.index(best[name]) + direction) < len(grid):
                    tried = best | {name: grid[position]}
                    if profit(tuple(tried.items())) <= profit(tuple(best.items())):
                        break
                    best = tried
    return best


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--trace", type=Path, help="a CSV file of the Azure LLM inference trace")
    options = parser.parse_args()
    for name in options.cases or [*CASES, *LINK_CASES, *(TRACE_CASES if options.trace else ())]:
        problems = [draw(name, seed, trace=options.trace) for seed in TUNING_SEEDS]
        found = {policy: tune(policy, problems) for policy in GRIDS}
        print(name, found, flush=True)
        tuned = json.loads(TUNED.read_text("utf-8")) if TUNED.exists() else {}
        lines = (
            f"  {json.dumps(key)}: {json.dumps(each)}"
            for key, each in (tuned | {name: found}).items()
        )
        TUNED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main()
