from collections import defaultdict
from itertools import pairwise, product

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import tollway
from benchmarks.hindsight import linear_program
from tests.admission.cases import Model, request
from tests.support import make_scenario
from tollway import Requests, ScenarioSettings, WorkloadSettings
from tollway.simulation.hindsight import SearchParameters, hindsight_bound
from tollway.topology.network import Network


def exact_optimum(scenario, records, migration=True):
    """An integer program in which a request is a path through its slots and placements."""
    model, gains, rows, most = Model(scenario), [], defaultdict(dict), {}
    distance = model.distance

    def variable(gain, *entries):
        for row, amount in entries:
            rows[row][len(gains)] = rows[row].get(len(gains), 0) + amount
        gains.append(gain)

    for number, each in enumerate(records):
        chain, bandwidth, first = each["function"], each["bandwidth"], each["slot"]
        placements = list(product(model.sites, repeat=len(chain)))
        most["once", number] = 1
        for slot, here in product(range(first, first + each["duration"]), placements):
            path = distance[here[0]][each["source"]] + distance[here[-1]][each["destination"]]
            path += sum(distance[one][other] for one, other in pairwise(here))
            pools = list(zip(here, chain, strict=True))
            cost = bandwidth * path + sum(model.offer(*pool).processing_cost for pool in pools)
            holds = [(("live", slot, pool), 1) for pool in pools]
            if slot + 1 < first + each["duration"]:
                holds.append((("path", number, slot, here), 1))
            if slot == first:
                variable(each["payment"] - cost, (("once", number), 1), *holds)
            for before in placements if slot > first else ():
                moves = [
                    step for step in zip(before, here, chain, strict=True) if step[0] != step[1]
                ]
                if all(migration and model.functions[name].can_migrate for *_, name in moves):
                    carried = bandwidth * sum(distance[one][other] for one, other, _ in moves)
                    left = ("path", number, slot - 1, before), -1
                    variable(-cost - model.prices.migration * carried, left, *holds)
    horizon = max(each["slot"] + each["duration"] for each in records)
    for slot, (pool, preinstalled) in product(range(horizon), model.preinstalled().items()):
        variable(-model.offer(*pool).instantiation_cost, (("built", slot, pool), -1))
        variable(
            0,
            (("live", slot, pool), -1),
            (("built", slot, pool), 1),
            (("built", slot + 1, pool), -1),
            (("capacity", slot, pool[0]), model.functions[pool[1]].size),
        )
        most["built", 0, pool] = preinstalled
        most["capacity", slot, pool[0]] = model.sites[pool[0]].capacity
    matrix = np.zeros((len(rows), len(gains)))
    for index, entries in enumerate(rows.values()):
        matrix[index, list(entries)] = list(entries.values())
    least = [0 if row[0] == "path" else -np.inf for row in rows]
    limits = LinearConstraint(matrix, least, [most.get(row, 0) for row in rows])
    found = milp(
        -np.array(gains),
        constraints=limits,
        integrality=1,
        bounds=Bounds(0),
        options={"mip_rel_gap": 0},
    )
    assert found.success
    return -found.fun


def small_case(seed):
    random = np.random.default_rng(seed)
    settings = ScenarioSettings(
        datacenter_share=0.3,
        functions=2,
        function_size=2,
        capacity=int(random.choice([2, 4, 5])),
        preinstalled=0,
        instantiation_cost=(0, random.choice([1, 20])),
        migration_price=random.choice([0, 0.05, 0.5]),
    )
    scenario = tollway.generate(7, seed=seed, settings=settings).model_dump()
    scenario["functions"][1]["migratable"] = seed % 4 > 0
    next(iter(scenario["datacenters"][0]["functions"].values()))["preinstalled"] = seed % 2
    scenario = tollway.Scenario.model_validate(scenario)
    switches, functions = (
        [each.name for each in part] for part in (scenario.switches, scenario.functions)
    )
    return scenario, [
        request(
            *random.choice(switches, 2).tolist(),
            random.choice(functions, 1 + (random.random() < 0.2)).tolist(),
            slot=int(random.integers(6)),
            duration=int(random.integers(1, 7)),
            payment=float(random.uniform(20, 120)),
        )
        for _ in range(8)
    ]


def test_no_schedule_beats_the_bound_even_with_migration():
    gaps, migration_paid = [], 0
    for seed in range(24):
        scenario, records = small_case(seed)
        network, requests = Network(scenario), Requests.from_records(scenario, records)
        best, bound = exact_optimum(scenario, records), hindsight_bound(network, requests)
        shared_prices = hindsight_bound(network, requests, SearchParameters(most_prices=12))
        assert best <= min(bound, shared_prices) + 1e-6, seed
        gaps.append(bound / best)
        migration_paid += best > exact_optimum(scenario, records, migration=False) + 1e-6
    assert migration_paid >= 6
    assert np.median(gaps) < 1.1


@pytest.mark.parametrize(
    ("pattern", "instances"),
    [("steady", {}), ("drift", {}), ("steady", {"instantiation_cost": 100, "preinstalled": 0})],
)
def test_the_bound_is_close_to_a_linear_program_that_pays_for_instances(pattern, instances):
    supply = ScenarioSettings(**{"capacity": 200, "preinstalled": 2} | instances)
    scenario, demand = (
        tollway.generate(30, settings=supply),
        WorkloadSettings(arrivals=40, period=8),
    )
    requests = tollway.make_workload(scenario, slots=24, pattern=pattern, settings=demand)
    assert (
        1
        <= hindsight_bound(Network(scenario), requests) / linear_program(scenario, requests)
        < 1.02
    )


def test_the_bound_pays_for_an_instance_once_however_long_it_idles():
    scenario = make_scenario([("a", "b")], ["b"])
    records = [request(slot=slot, duration=1, payment=13) for slot in (0, 7, 1_000_000)]
    bound = hindsight_bound(Network(scenario), Requests.from_records(scenario, records))
    assert bound == pytest.approx(3 * 10 - 5, rel=0.01)
