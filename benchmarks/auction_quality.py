"""`auction`, `approx` and `greedy` against OR-Tools' LP optimum and against a proved `ilp`."""

import numpy as np

import tollway
from benchmarks import peers
from benchmarks.report import table

ALGORITHMS = ("auction", "approx", "greedy")
LARGE = [(nodes, count) for nodes in (10, 50, 250) for count in (2000, 10_000, 50_000)]
SMALL = [(10, 10, 10), (20, 30, 20), (50, 60, 30), (50, 200, 60), (50, 200, None)]


def problem(nodes, count, seed, capacity=None):
    tight = {"capacity": (capacity, 1.5 * capacity), "preinstalled": 0} if capacity else {}
    scenario = tollway.generate(nodes, seed=seed, settings=tollway.ScenarioSettings(**tight))
    return scenario, tollway.make_workload(scenario, requests=count, seed=seed)


def large_rows():
    for nodes, count in LARGE:
        shares, gaps = [], []
        for seed in range(1, 6):
            case = problem(nodes, count, seed)
            relaxed, _ = peers.in_own_process(peers.min_cost_flow, *case)
            found = [tollway.solve(*case, name) for name in ALGORITHMS]
            shares.append([each.profit / relaxed for each in found])
            gaps.append(1 - found[0].profit / found[0].bound)
        worst = np.min(shares, axis=0)
        yield (
            f"{nodes} × {count:,}",
            *(f"{each:.2%}" for each in worst),
            f"{max(gaps):.3%}",
        )


def small_rows():
    for nodes, count, capacity in SMALL:
        shares = []
        for seed in range(1, 11):
            case = problem(nodes, count, seed, capacity)
            exact = tollway.solve(*case, "ilp", settings=tollway.Settings(time_limit=10))
            if exact.bound:  # the optimum if it is proved, and otherwise above it
                shares.append(
                    [tollway.solve(*case, name).profit / exact.bound for name in ALGORITHMS]
                )
        mean = np.mean(shares, axis=0)
        label = f"{capacity} to {1.5 * capacity:g} GHz" if capacity else "default"
        yield (
            f"{nodes} × {count}",
            label,
            *(f"{each:.2%}" for each in mean),
        )


def main():
    names = [f"`{name}`" for name in ALGORITHMS]
    print("Share of the LP optimum, worst of 5 seeds.")
    table(["nodes × requests", *names, "proved gap"], large_rows())
    print("\nShare of the `ilp` optimum, mean of 10 seeds.")
    table(["nodes × requests", "capacity", *names], small_rows())


if __name__ == "__main__":
    main()
