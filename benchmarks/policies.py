"""`priced` against the paper's `online` and the hindsight bound, on 50 and 250 nodes.

The policy's constants were chosen on seeds 1000 to 1002. These seeds played no part in that.
"""

from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np

import tollway
from benchmarks.report import table, verdict

CHEAP, DEAR = {"instantiation_cost": (1, 3)}, {"instantiation_cost": (25, 75)}
FEW = {"arrivals": (0, 6)}
# name: pattern, workload settings, scenario settings, least ratio to `online`, and to the bound
CASES = {
    "`steady`": ("steady", {}, {}, 1.1, 0.95),
    "`drift`": ("drift", {}, {}, 1.1, 0.88),
    "drift every 2 slots": ("drift", {"period": 2}, {}, 0.99, 0),
    "drift every 7 slots": ("drift", {"period": 7}, {}, 0.99, 0),
    "drift every 50 slots": ("drift", {"period": 50}, {}, 0.99, 0),
    "`daily`": ("daily", {}, {}, 0.99, 0),
    "`bursts`": ("bursts", {}, {}, 0.99, 0),
    "`hotspots`": ("hotspots", {}, {}, 0.99, 0),
    "0 to 6 requests a slot": ("steady", FEW, {}, 0.99, 0),
    "the same, nothing pre-installed": ("steady", FEW, {"preinstalled": 0}, 0.99, 0),
    "`steady`, instantiation ÷ 5": ("steady", {}, CHEAP, 0.99, 0),
    "`drift`, instantiation ÷ 5": ("drift", {}, CHEAP, 0.99, 0),
    "`steady`, instantiation × 5": ("steady", {}, DEAR, 0.99, 0),
    "`drift`, instantiation × 5": ("drift", {}, DEAR, 0.99, 0),
    "drift every 5 slots, instantiation × 5": ("drift", {"period": 5}, DEAR, 0.99, 0),
}


def run(name, nodes, seed):
    pattern, demand, costs, *_ = CASES[name]
    scenario = tollway.generate(nodes, seed=seed, settings=tollway.ScenarioSettings(**costs))
    settings = tollway.WorkloadSettings(**demand)
    requests = tollway.make_workload(
        scenario, slots=100, pattern=pattern, seed=seed, settings=settings
    )
    online = tollway.simulate(scenario, requests, "online")
    priced = tollway.simulate(scenario, requests, "priced", bound=False)
    return priced.profit / online.profit, priced.profit / online.bound, online.profit / online.bound


def rows(pool):
    for name, (*_, over_online, of_bound) in CASES.items():
        seeds = range(1, 11 if of_bound else 6)
        results = np.array(
            list(pool.map(run, *zip(*product([name], (50, 250), seeds), strict=True)))
        )
        ratio, priced, online = results.mean(axis=0)
        target = f"{over_online - 1:+.0%}" + (f", {of_bound:.0%}" if of_bound else "")
        yield (
            name,
            len(results),
            f"{ratio - 1:+.1%}",
            f"{results[:, 0].min() - 1:+.1%}",
            f"{priced:.1%}",
            f"{online:.1%}",
            target,
            verdict(ratio >= over_online and priced >= of_bound),
        )


def main():
    header = (
        "workload",
        "runs",
        "over `online`",
        "worst run",
        "`priced` of bound",
        "`online` of bound",
    )
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        table([*header, "target", "met"], rows(pool))


if __name__ == "__main__":
    main()
