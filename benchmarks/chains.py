"""Chains on congested links: how close `auction` comes, and how fast."""

from dataclasses import replace
from statistics import mean, median
from time import thread_time

import numpy as np

from benchmarks import peers
from benchmarks.report import table
from tests.admission.solvers.routed.cases import records_of
from tollway.admission.capacity import Capacity
from tollway.admission.engine import Engine
from tollway.admission.policies.base import Policy
from tollway.admission.settings import Settings
from tollway.admission.solvers.routed.column_generation import route_auction
from tollway.admission.solvers.routed.paths import find_route
from tollway.simulation.run import solve
from tollway.simulation.simulator import rows_by_slot
from tollway.simulation.workload import make_workload
from tollway.simulation.workload_draws import WorkloadSettings
from tollway.topology.generate import ScenarioSettings, generate

DELAYS = {"none": None, "1 to 2 × fastest": (1, 2)}
SMALL_SEEDS, SEEDS = range(100, 112), range(100, 103)


def case(nodes, links, slack, seed, amount, datacenters=None, **workload):
    limits = ScenarioSettings(link_capacity=links, link_delay=(1, 5), **datacenters or {})
    scenario = generate(nodes, seed=seed, settings=limits)
    settings = WorkloadSettings(**{"chain_length": (2, 6), "delay_slack": slack} | workload)
    return scenario, make_workload(scenario, seed=seed, settings=settings, **amount)


def quick_auction(batch):
    return route_auction(replace(batch, thorough=False))


def without_link_capacities(scenario):
    links = tuple(link.model_copy(update={"capacity": None}) for link in scenario.links)
    return scenario.model_copy(update={"links": links})


def small_rows():
    """Where `ilp` proves nothing in time, its bound stands in, which can only lower the ratio."""
    datacenters = {"datacenter_share": 0.25, "capacity": (40, 90), "preinstalled": (0, 1)}
    for name, slack in DELAYS.items():
        ratios, proved = [], 0
        for seed in SMALL_SEEDS:
            problem = case(
                12, (20, 60), slack, seed, {"requests": 14}, datacenters, chain_length=(2, 4)
            )
            best = solve(*problem, "ilp", settings=Settings(time_limit=5))
            ratios.append(solve(*problem).profit / best.bound)
            proved += best.optimal
        shares = f"{mean(ratios):.2%}", f"{min(ratios):.2%}"
        yield name, f"{proved} of {len(ratios)}", *shares


def large_row(nodes, count, links, name, seeds):
    runs, kept = [], []
    for seed in seeds:
        scenario, requests = case(nodes, links, DELAYS[name], seed, {"requests": count})
        runs.append(solve(scenario, requests))
        free_links = solve(without_link_capacities(scenario), requests, quick_auction)
        kept.append(runs[-1].profit / free_links.profit)
    share = min(run.profit / run.bound for run in runs)
    seconds = max(run.cpu_seconds for run in runs)
    return (
        f"{nodes} × {count:,}", f"{links[0]} to {links[1]}", name, f"{1 - mean(kept):.0%}",
        f"{share:.2%}", f"{seconds:.2f}",
    )  # fmt: skip


def large_rows():
    for links in ((40, 80), (100, 300), (400, 800)):
        for name in DELAYS:
            yield large_row(50, 1500, links, name, SEEDS)
    for name in DELAYS:
        yield large_row(250, 10_000, (400, 800), name, SEEDS[:1])


def lone_rows():
    """The whole engine under `priced`, with its slots, its plans and the written decisions."""
    for links in ((4000, 8000), (400, 800), (100, 300)):
        scenario, requests = case(40, links, None, SEEDS[0], {"slots": 20}, arrivals=(40, 60))
        records, engine = records_of(scenario, requests), Engine(scenario)
        engine.warm_up()
        ours = theirs = admitted = 0
        for slot, rows in rows_by_slot(requests):
            started = thread_time()
            list(engine.advance(slot))
            for row in rows.tolist():
                (decision,), _ = engine.admit(requests[row : row + 1])
                admitted += decision["admitted"]
            halfway = thread_time()
            for row in rows.tolist():
                peers.layered_path(scenario, records[row])
            ours, theirs = ours + halfway - started, theirs + thread_time() - halfway
        times = (f"{1e3 * seconds / len(requests):.2f} ms" for seconds in (ours, theirs))
        share = f"{admitted / len(requests):.0%}"
        yield f"{links[0]:,} to {links[1]:,}", share, *times, f"{ours / theirs:.2f}×"


def milliseconds(job, inputs):
    times = []
    for each in inputs:
        started = thread_time()
        job(each)
        times.append(thread_time() - started)
    return f"{1000 * median(times):.3g}"


def live_rows():
    scenario, requests = case(50, (400, 800), (1, 2), SEEDS[0], {"requests": 2000})
    engine = Engine(scenario, quick_auction, Policy)
    batch, network = engine.ledger.batch(requests, engine.settings), engine.ledger.network
    singles = [replace(batch, requests=requests[row : row + 1]) for row in range(200)]
    yield "decide one chain", milliseconds(quick_auction, singles)
    yield "decide 2,000 chains", milliseconds(quick_auction, [batch] * 3)
    decisions, _ = engine.admit(requests)
    refused = len(requests) - len(decisions.admitted)
    yield (
        f"write their decisions, {refused:,} of them refusals",
        milliseconds(list, [decisions] * 3),
    )
    bookings = list(engine.ledger.running.bookings(network))
    plain = Engine(without_link_capacities(scenario), policy=Policy).ledger.network

    def reroute(left):
        return lambda booking: find_route(left, booking, booking.datacenters)

    unbounded = [booking._replace(max_delay=np.inf) for booking in bookings]
    yield "reroute, no limits", milliseconds(reroute(Capacity.whole(plain)), unbounded)
    yield "reroute, full links", milliseconds(reroute(engine.ledger.capacity()), bookings)


def main():
    small = "12 nodes × 14 chains: delay bounds", "proved", "mean of `ilp`", "worst"
    table(small, small_rows())
    large = "nodes × chains", "links (Mbps)", "delay bounds", "profit lost to full links"
    table([*large, "worst of the bound", "most CPU s"], large_rows())
    table(
        ["one by one, 40 nodes: links (Mbps)", "admitted", "`priced`", "NetworkX", "ratio"],
        lone_rows(),
    )
    table(["50 nodes, as in the controller", "median CPU ms"], live_rows())


if __name__ == "__main__":
    main()
