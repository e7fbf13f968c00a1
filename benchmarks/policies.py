"""`priced` against its rivals and the hindsight bound, on each kind of demand.

`priced` and the baselines were tuned on seeds 1000 to 1015. The seeds here played no part in that.
"""

import argparse
import json
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import tollway
from benchmarks.demand import CASES, LINK_CASES, TRACE_CASES, draw
from benchmarks.report import table
from benchmarks.routed_program import routed_program
from benchmarks.tune_baselines import TUNED
from tollway.simulation.hindsight import hindsight_bound
from tollway.topology.network import Network

RIVALS = "exp-cost", "dual-descent", "online"
OTHER_VERSION = """
import sys, tollway
for line in sys.stdin:
    scenario = tollway.load_scenario("scenario.json")
    requests = tollway.load_requests("requests.csv", scenario)
    print(tollway.simulate(scenario, requests, bound=False).profit, flush=True)
"""


class OtherVersion:
    """`priced` in another installation of Tollway."""

    def __init__(self, python, folder):
        self.folder = Path(folder)
        self.process = subprocess.Popen(
            [python, "-c", OTHER_VERSION], cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )

    def profit(self, scenario, requests):
        tollway.save_scenario(scenario, self.folder / "scenario.json")
        tollway.save_requests(requests, scenario, self.folder / "requests.csv")
        self.process.stdin.write(b"\n")
        self.process.stdin.flush()
        return float(self.process.stdout.readline())


def shares_of_bound(name, problem, other, exact):
    tuned = json.loads(TUNED.read_text("utf-8"))[name]
    algorithm = "auction" if name in LINK_CASES else None  # that of `online` cannot route
    profits = [
        tollway.simulate(
            *problem,
            policy,
            algorithm=algorithm,
            settings=tollway.Settings(**tuned.get(policy, {})),
            bound=False,
        ).profit
        for policy in ("priced", *RIVALS)
    ]
    if other:
        profits.append(other.profit(*problem))
    if exact and name in LINK_CASES:
        return np.array(profits) / routed_program(*problem)
    return np.array(profits) / hindsight_bound(Network(problem[0]), problem[1])


def rows(options, other):
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for name in options.cases or [*CASES, *LINK_CASES, *(TRACE_CASES if options.trace else ())]:
        problems = (draw(name, seed, options.nodes, options.trace) for seed in seeds)
        shares = np.array(
            [shares_of_bound(name, problem, other, options.program) for problem in problems]
        )
        means = shares.mean(axis=0)
        leads = 100 * (shares[:, 0] - shares[:, 1 + means[1:].argmax()])
        yield (
            name,
            *(f"{mean:.1%}" for mean in means),
            f"{leads.mean():+.1f} ± {leads.std(ddof=1) / np.sqrt(len(leads)):.1f}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=11)
    parser.add_argument("--nodes", type=int, default=30)
    parser.add_argument("--trace", type=Path, help="a CSV file of the Azure LLM inference trace")
    parser.add_argument("--against", metavar="PYTHON", help="an interpreter with another Tollway")
    parser.add_argument(
        "--program", action="store_true", help="on thin links, divide by the linear program (slow)"
    )
    options = parser.parse_args()
    with TemporaryDirectory() as folder:
        other = options.against and OtherVersion(Path(options.against).absolute(), folder)
        methods = "priced", *RIVALS, *(["other version"] if other else [])
        table(["demand", *methods, "lead over the next"], rows(options, other))
        if other:
            other.process.communicate()


if __name__ == "__main__":
    main()
