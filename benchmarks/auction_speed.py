"""`auction` beside OR-Tools' min-cost flow and HiGHS. Needs the `benchmarks` extra.

`python -m benchmarks.auction_speed [FIRST_SEED]`
"""

import sys
from statistics import geometric_mean, median

import tollway
from benchmarks import peers
from benchmarks.report import table

CASES = [(50, 10_000), (50, 50_000), (250, 10_000), (250, 50_000)]
TIGHT_CASES = [(50, 400, (30, 60)), (100, 1000, (100, 200)), (250, 3000, (30, 60))]
HIGHS_SECONDS = 10


def ours(scenario, requests):
    solutions = [tollway.solve(scenario, requests) for _ in range(5)]
    return solutions[0], median(each.cpu_seconds for each in solutions)


def measure(nodes, count, seed):
    scenario = tollway.generate(nodes, seed=seed)
    requests = tollway.make_workload(scenario, requests=count, seed=seed)
    solution, seconds = ours(scenario, requests)
    profit, theirs = peers.in_own_process(peers.min_cost_flow, scenario, requests)
    assert abs(profit / solution.profit - 1) < 2e-3, "the peer solved another problem"
    return seconds, theirs


def flow_rows(seeds):
    every = []
    for nodes, count in CASES:
        runs = [measure(nodes, count, seed) for seed in seeds]
        every += runs
        yield f"{nodes} × {count:,}", *comparison(runs)
    yield "all", *comparison(every)


def comparison(runs):
    own, theirs = map(geometric_mean, zip(*runs, strict=True))
    least = min(peer / seconds for seconds, peer in runs)
    return (
        f"{1e3 * own:.1f} ms",
        f"{1e3 * theirs:,.0f} ms",
        f"{theirs / own:,.1f}×",
        f"{least:,.1f}×",
    )


def tight_rows(seeds):
    """HiGHS searches until it has proved the gap that `auction` proved, or its time is over."""
    for nodes, count, capacity in TIGHT_CASES:
        runs, gaps, shares = [], [], []
        for seed in seeds:
            settings = tollway.ScenarioSettings(capacity=capacity, preinstalled=0)
            scenario = tollway.generate(nodes, seed=seed, settings=settings)
            requests = tollway.make_workload(scenario, requests=count, seed=seed)
            solution, seconds = ours(scenario, requests)
            gaps.append(1 - solution.profit / solution.bound)
            profit, theirs = peers.ilp_alone(scenario, requests, gaps[-1], HIGHS_SECONDS)
            runs.append((seconds, theirs))
            shares.append(solution.profit / profit)
        slowest = max(seconds for seconds, _ in runs)
        yield (
            f"{nodes} × {count:,}", "{} to {}".format(*capacity), *comparison(runs),
            f"{1e3 * slowest:.0f} ms", f"{max(gaps):.3%}", f"{min(shares):.2%}",
        )  # fmt: skip


def main(first_seed=101):
    seeds, ratios = range(first_seed, first_seed + 5), ["ratio", "worst seed"]
    table(["nodes × requests", "`auction`", "min-cost flow", *ratios], flow_rows(seeds))
    worst = "slowest `auction`", "widest proved gap", "least share of HiGHS's profit"
    table(["nodes × requests", "GHz", "`auction`", "HiGHS", *ratios, *worst], tight_rows(seeds[:3]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
