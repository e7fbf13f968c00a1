"""Shared instances, memory, delays, idle costs, replies, `apart` and limits on ports, all at once.

The baselines were tuned, with `--tune`, on seeds that are not measured here.
"""

import argparse
import json
import subprocess
import sys
from itertools import product, starmap
from math import isclose
from pathlib import Path
from statistics import mean, stdev
from tempfile import TemporaryDirectory

import tollway
from benchmarks.demand import TUNING_SEEDS
from benchmarks.report import table
from benchmarks.tune_baselines import GRIDS, tune

BASELINES = "greedy-profit", "first-fit", "least-loaded", "random"
# A share of an instance brings less revenue than a whole one, so at the paper's prices most chains
# cannot pay for their links, and little is scarce.
PRICES = {"the paper's": {}, "2 to 3 a Mbps": {"bandwidth_price": (2, 3)}}
HIGHER = PRICES["2 to 3 a Mbps"]
NETWORK = {
    "throughput": (10, 100), "function_memory": (1, 8), "function_delay": (0.1, 1),
    "idle_cost": (0.2, 1), "link_delay": (1, 5),
}  # fmt: skip
DEMAND = {
    "chain_length": (2, 4),
    "delay_slack": (1, 2),
    "reply_ratio": (0, 0.5),
    "apart_share": 0.2,
}
SMALL = {
    "datacenter_share": 0.25, "capacity": (15, 40), "memory": (15, 40), "preinstalled": 0,
    "link_capacity": (40, 100), "datacenter_link_capacity": (80, 200), "host_capacity": (30, 80),
}  # fmt: skip
LARGE = {
    "capacity": (600, 1000), "memory": (600, 1000), "preinstalled": (2, 4),
    "datacenter_link_capacity": (2000, 5000), "host_capacity": (200, 600),
}  # fmt: skip
OVER_TIME = {
    "datacenter_share": 0.2, "capacity": (50, 100), "memory": (50, 100), "preinstalled": (0, 1),
    "link_capacity": (200, 400), "datacenter_link_capacity": (300, 600),
    "host_capacity": (100, 200),
}  # fmt: skip
TUNED = {
    "steady": {
        "exp-cost": {"instance_share": 0, "exp_scale": 0.75, "exp_base": 8},
        "dual-descent": {"instance_share": 0.1, "dual_step": 0.03},
    },
    "drift": {
        "exp-cost": {"instance_share": 0.03, "exp_scale": 0.5, "exp_base": 8},
        "dual-descent": {"instance_share": 0.03, "dual_step": 0.03},
    },
}


def draw(nodes, seed, supply, demand, **amount):
    scenario = tollway.generate(nodes, seed=seed, settings=tollway.ScenarioSettings(**supply))
    settings = tollway.WorkloadSettings(**demand)
    return scenario, tollway.make_workload(scenario, seed=seed, settings=settings, **amount)


def small_rows(prices):
    """Where `ilp` proves nothing in time, its bound stands in, which can only lower a share."""
    names, shares, proved = ("auction", *BASELINES), [], 0
    for seed in range(200, 220):
        problem = draw(12, seed, NETWORK | SMALL | PRICES[prices], DEMAND, requests=14)
        best = tollway.solve(*problem, "ilp", settings=tollway.Settings(time_limit=20))
        proved += best.optimal
        profits = [tollway.solve(*problem, name).profit for name in names]
        shares.append([profit / best.bound if best.bound else 1.0 for profit in profits])
    ours, *others = zip(*shares, strict=True)
    cells = (f"{share:.2%}" for share in (mean(ours), min(ours), *map(mean, others)))
    return prices, f"{proved} of {len(shares)}", *cells


def small():
    head = "12 nodes × 14 chains: prices", "proved", "`auction`", "its worst"
    table([*head, *(f"`{name}`" for name in BASELINES)], map(small_rows, PRICES))


def large_row(prices, links):
    """The plain chains have the same network, ends and functions, and only links and delays."""
    limits = {"link_capacity": links} | PRICES[prices]
    chains = {"chain_length": (2, 6), "delay_slack": (1, 2)}
    ours, plain = [], []
    for seed in range(100, 103):
        whole = draw(50, seed, NETWORK | LARGE | limits, DEMAND | chains, requests=1500)
        ours.append(tollway.solve(*whole))
        same = {
            name: (NETWORK | LARGE)[name] for name in ("capacity", "preinstalled", "link_delay")
        }
        problem = draw(50, seed, same | limits, chains, requests=1500)
        plain.append(tollway.solve(*problem))
    seconds = [mean(run.cpu_seconds for run in runs) for runs in (ours, plain)]
    return (
        prices, f"{links[0]:,} to {links[1]:,}", f"{mean(run.admitted for run in ours):,.0f}",
        f"{min(run.profit / run.bound for run in ours):.2%}", *(f"{each:.2f}" for each in seconds),
        f"{seconds[0] / seconds[1]:.2f}×",
    )  # fmt: skip


def large():
    head = "50 nodes × 1,500 chains: prices", "links (Mbps)", "admitted", "worst of the bound"
    cases = product(PRICES, [(100, 300), (400, 800), (2000, 4000)])
    table([*head, "CPU s", "plain chains", "ratio"], starmap(large_row, cases))


def over_time(pattern, seed):
    demand = DEMAND | {"arrivals": (20, 40), "payment_spread": 0.3}
    return draw(20, seed, NETWORK | OVER_TIME | HIGHER, demand, slots=45, pattern=pattern)


def policy_row(pattern):
    def profit(problem, policy):
        settings = tollway.Settings(**TUNED[pattern].get(policy, {}))
        return tollway.simulate(*problem, policy, settings=settings, bound=False).profit

    problems = [over_time(pattern, seed) for seed in range(11, 16)]
    ours, cells = [profit(problem, "priced") for problem in problems], []
    for rival in GRIDS:
        leads = [
            100 * (own / profit(each, rival) - 1) for own, each in zip(ours, problems, strict=True)
        ]
        cells.append(f"{mean(leads):+.1f}% ± {stdev(leads) / len(leads) ** 0.5:.1f}")
    return pattern, *cells


def policies():
    table(["demand", *(f"`priced` over `{name}`" for name in GRIDS)], map(policy_row, TUNED))


PAPERS_MODEL = """
import json, tollway
def best(job, times):
    runs = [job() for _ in range(times)]
    return runs[0].profit, min(run.cpu_seconds for run in runs)
net, found = tollway.generate(50, seed=1), {}
batch = tollway.make_workload(net, requests=10_000, seed=1)
slots = tollway.make_workload(net, slots=30, seed=1)
for name in "auction", "approx":
    found[name] = best(lambda: tollway.solve(net, batch, name), 25)
for name in "priced", "online":
    found[name] = best(lambda: tollway.simulate(net, slots, name, bound=False), 5)
print(json.dumps(found))
"""


def papers_model(other_python):
    """The two versions take turns, and each counts with its fastest run."""
    with TemporaryDirectory() as folder:
        runs = [
            json.loads(subprocess.check_output([python, "-c", PAPERS_MODEL], cwd=folder))
            for python in [sys.executable, other_python.absolute()] * 2
        ]
    rows = []
    for name in runs[0]:
        ours, theirs = (min(run[name][1] for run in runs[at::2]) for at in (0, 1))
        is_same = "yes" if isclose(runs[0][name][0], runs[1][name][0], rel_tol=1e-12) else "no"
        times = (f"{1e3 * each:.1f}" for each in (ours, theirs))
        rows.append([f"`{name}`", is_same, *times, f"{ours / theirs:.2f}×"])
    table(["the paper's model, 50 nodes", "same profit", "CPU ms", "other version", "ratio"], rows)


def main():
    parts = {"small": small, "large": large, "policies": policies}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default, all")
    parser.add_argument("--tune", action="store_true", help="print the baselines' best settings")
    parser.add_argument("--against", type=Path, metavar="PYTHON", help="time another Tollway")
    options = parser.parse_args()
    if options.against:
        papers_model(options.against)
    elif options.tune:
        for pattern in TUNED:
            problems = [over_time(pattern, seed) for seed in TUNING_SEEDS]
            print(pattern, {policy: tune(policy, problems) for policy in GRIDS}, flush=True)
    else:
        for name in options.parts or parts:
            parts[name]()


if __name__ == "__main__":
    main()
