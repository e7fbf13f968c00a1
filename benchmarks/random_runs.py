"""Seeded random batches and simulations over the generators' settings, tight ones favoured.

None may raise an exception, break a limit, or give a bound below a known answer or a false quote.
`python -m benchmarks.random_runs [BATCHES SIMULATIONS [FIRST_SEED]]`
"""

import math
import random
import sys
import traceback
from collections import defaultdict
from dataclasses import replace

import numpy as np

import tollway
from tests.admission.solvers.routed.cases import records_of
from tests.admission.solvers.routed.replay import Replay
from tollway.admission.catalogue import ASSIGNMENT_ONLY, POLICIES
from tollway.admission.engine import Engine
from tollway.simulation.simulator import rows_by_slot
from tollway.simulation.workload import PATTERNS
from tollway.topology.graph_models import MODELS
from tollway.topology.scenario import MAX_NUMBER

# For each setting, the values besides its default. A value that is listed twice is favoured.
SCENARIOS = {
    "datacenter_share": [0.03, 0.3, 0.5],
    "compute_price": [0, (5, 20)],
    "bandwidth_price": [0, 1, (2, 5)],
    "migration_price": [0, 5],
    "functions": [1, 2, 12],
    "function_size": [4, (0.1, 0.5), (1, 20), 10 / 3],
    "processing_cost": [0, 1, (0, 20)],
    "instantiation_cost": [0, 5, (25, 75)],
    "link_cost": [0, 0.1, (0, 0.05)],
    "all_migratable": [True],
    "degree": [0, 2, 6],
    "waxman_reach": [0.05, 1],
    "transit_size": [1, 2],
    "stubs_per_transit": [1],
    "stub_size": [2, 4],
}
CAPACITIES = [(0, 10), 10, (10, 25), (30, 60), (30, 60), 41, (100, 200), (100, 200), (3000, 5000)]
WORKLOADS = {
    "bandwidth": [10, (0.01, 1), (1, 200)],
    "duration": [1, 5, (1, 40)],
    "bandwidth_tail": [1.2],
    "duration_tail": [1.2],
    "payment_spread": [0.5, 2],
    "payment_factor": [0, 20],
    "period": [1, 3],
    "share": [0, 1],
    "swing": [1],
    "burst_height": [0, 2],
    "burst_slots": [1],
    "hotspot_size": [0, 0.5],
}


def draw_problem(draws, amount, **workload):
    """Draws again wherever a generator refuses the settings."""
    while True:
        scenario, more = (
            {key: draws.choice(values) for key, values in table.items() if draws.random() < 0.3}
            for table in (SCENARIOS, WORKLOADS)
        )
        scenario["capacity"] = draws.choice(CAPACITIES)
        scenario["preinstalled"] = draws.choice([0, 0, (0, 1), (10, 20)])
        if draws.random() < 0.35:
            scenario["link_capacity"] = draws.choice([None, (0, 30), (40, 80), (100, 300)])
            scenario["link_delay"] = draws.choice([0, (1, 5)])
            more["chain_length"] = draws.choice([1, (1, 3), (2, 6)])
            more["delay_slack"] = draws.choice([None, 1, (0.8, 2)])
        seed, nodes = draws.randrange(10**6), draws.choice([5, 10, 20, 50, 100])
        try:
            settings = tollway.ScenarioSettings(**scenario)
            model = draws.choice(list(MODELS))
            network = tollway.generate(nodes, model=model, seed=seed, settings=settings)
            settings = tollway.WorkloadSettings(**more, **workload)
            return network, tollway.make_workload(network, seed=seed, settings=settings, **amount)
        except tollway.InputError:
            continue


def needs_routing(scenario, requests):
    engine = Engine(scenario, policy=tollway.Policy)
    return engine.ledger.batch(requests, engine.settings).needs_routing


def assert_quote_holds(engine, request, payment):
    def is_admitted(offer):
        again = replace(request, id=np.array(["again"], object), payment=np.array([offer], float))
        return len(engine.copy().admit(again)[0].admitted) == 1

    if payment is None:
        assert not is_admitted(1e6) and not is_admitted(MAX_NUMBER)
    else:
        assert is_admitted(payment), payment
        assert payment < 0.02 or not is_admitted(payment - 0.011), payment


def check_batch(seed):
    """`solve` has the independent checker look at each answer."""
    draws = random.Random(f"batch {seed}")
    count = draws.choice([1, 4, 12, 12, 40, 100, 300, 300, 1000, 3000])
    scenario, requests = draw_problem(draws, {"requests": count})
    algorithms = ["auction", *ASSIGNMENT_ONLY]
    if needs_routing(scenario, requests):
        requests, algorithms = requests[:300], ["auction"]
        algorithms += ["ilp"] * (count * len(scenario.links) <= 400)
    elif count <= 300:
        algorithms.append("ilp")
    settings = tollway.Settings(time_limit=draws.choice([1e-3, 0.1, 0.5]))
    found = {
        name: tollway.solve(scenario, requests, name, settings=settings) for name in algorithms
    }
    best = max(solution.profit for solution in found.values())
    for name, solution in found.items():
        decisions = list(solution.decisions)
        assert math.isclose(
            sum(each["profit"] for each in decisions), solution.profit, abs_tol=1e-6
        )
        bound = solution.decisions.bound
        assert bound is None or bound >= best * (1 - 1e-9) - 1e-9, (name, bound, best)
    if "ilp" in found:
        assert found["ilp"].profit >= found["auction"].profit * (1 - 1e-9) - 1e-9


def check_simulation(seed):
    """An independent replay of the events must find the same profit, within every limit."""
    draws = random.Random(f"simulation {seed}")
    amount = {"slots": draws.choice([3, 12]), "pattern": draws.choice(PATTERNS)}
    arrivals = draws.choice([(0, 4), (10, 30), (10, 30), (30, 60)])
    scenario, requests = draw_problem(draws, amount, arrivals=arrivals)
    policy = draws.choice([*POLICIES, *["priced"] * len(POLICIES)])
    algorithm = "auction" if needs_routing(scenario, requests) else None
    settings = tollway.Settings(threshold=draws.choice([0, 20, 300]))
    events = defaultdict(list)
    run = tollway.simulate(
        scenario, requests, policy, algorithm=algorithm, settings=settings,
        on_event=lambda event: events[event["slot"]].append(event),
    )  # fmt: skip
    assert run.bound >= run.profit - 1e-6 * abs(run.profit) - 1e-9, (run.bound, run.profit)
    replay = Replay(scenario, records_of(scenario, requests))
    for slot, lines in events.items():
        replay.follow(slot, lines, [])
    assert math.isclose(replay.profit, run.profit, rel_tol=1e-7, abs_tol=1e-6)

    engine, at_once = Engine(scenario, algorithm, policy, settings), draws.choice([1, 1000])
    for slot, rows in rows_by_slot(requests[:150]):
        list(engine.advance(slot))
        for start in range(0, len(rows), at_once):
            batch = requests[rows[start : start + at_once]]
            for row, decision in enumerate(engine.admit(batch)[0]):
                if not decision["admitted"] and draws.random() < 0.3:
                    assert_quote_holds(engine, batch[row : row + 1], decision["acceptable_payment"])


def main(batches=2000, simulations=200, first_seed=0):
    failures = 0
    for check, count in ((check_batch, batches), (check_simulation, simulations)):
        for seed in range(first_seed, first_seed + count):
            try:
                check(seed)
            except Exception:
                failures += 1
                print(f"{check.__name__}({seed}) failed:\n{traceback.format_exc(-3)}", flush=True)
    print(f"{batches:,} batches and {simulations:,} simulations: {failures} failed")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
