"""`auction` beside OR-Tools' min-cost flow and HiGHS. Needs the `benchmarks` extra."""

from statistics import geometric_mean, median

import tollway
from benchmarks import peers
from benchmarks.report import table, verdict

CASES = [(50, 10_000), (250, 10_000), (250, 100_000)]
SEEDS = (1, 2, 3)


def measure(nodes, count, seed, peer):
    scenario = tollway.generate(nodes, seed=seed)
    requests = tollway.make_workload(scenario, requests=count, seed=seed)
    solutions = [tollway.solve(scenario, requests) for _ in range(5)]
    profit, theirs = peers.in_own_process(peer, scenario, requests)
    assert abs(profit / solutions[0].profit - 1) < 2e-3, "the peer solved another problem"
    return median(each.seconds for each in solutions), theirs


def compare(name, peer, cases, target):
    ratios = []

    def rows():
        for nodes, count in cases:
            runs = [measure(nodes, count, seed, peer) for seed in SEEDS]
            ours, theirs = map(geometric_mean, zip(*runs, strict=True))
            ratios.append(theirs / ours)
            least = min(peer_seconds / own for own, peer_seconds in runs)
            yield (
                f"{nodes} × {count:,}",
                f"{1e3 * ours:.1f} ms",
                f"{1e3 * theirs:,.0f} ms",
                f"{theirs / ours:,.1f}×",
                f"{least:,.1f}×",
                f"{target:,}×",
                verdict(theirs / ours >= target),
            )

    table(["nodes × requests", "`auction`", name, "ratio", "worst seed", "target", "met"], rows())
    return geometric_mean(ratios)


def main():
    mean = compare("min-cost flow", peers.min_cost_flow, CASES, 1)
    print(f"\nGeometric mean {mean:.1f}×; target 10×; met: {verdict(mean >= 10)}.")
    compare("HiGHS to 0.1%", peers.highs, CASES[:2], 1000)


if __name__ == "__main__":
    main()
