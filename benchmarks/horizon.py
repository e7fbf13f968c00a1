"""`priced` in 40 slots with instances that cost 200 to 300, with and without a horizon."""

import argparse

import numpy as np

import tollway
from benchmarks.demand import CASES
from benchmarks.report import table

SLOTS = 40


def profits(arrivals, seed):
    supply = tollway.ScenarioSettings(**CASES["dear instances"][3])
    scenario = tollway.generate(30, seed=seed, settings=supply)
    demand = tollway.WorkloadSettings(arrivals=arrivals)
    requests = tollway.make_workload(scenario, slots=SLOTS, seed=seed, settings=demand)
    for settings in (tollway.Settings(), tollway.Settings(horizon=SLOTS)):
        yield tollway.simulate(scenario, requests, settings=settings, bound=False).profit


def rows(seeds):
    for arrivals in ((5, 15), (20, 40), (200, 400)):
        runs = np.array([list(profits(arrivals, seed)) for seed in seeds]).T
        cells = (f"{each.mean():,.0f} | {each.min():,.0f} | {(each < 0).sum()}" for each in runs)
        yield "{} to {}".format(*arrivals), *cells


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=11)
    options = parser.parse_args()
    header = (
        "requests in a slot",
        "without: mean",
        "worst",
        "losses",
        "with: mean",
        "worst",
        "losses",
    )
    table(header, rows(range(options.first_seed, options.first_seed + options.seeds)))


if __name__ == "__main__":
    main()
