from collections import defaultdict
from functools import reduce
from itertools import pairwise, product
from operator import getitem

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import tollway
from benchmarks.hindsight import linear_program
from benchmarks.routed_program import routed_program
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
    supply = ScenarioSettings(
        datacenter_share=0.3,
        functions=2,
        function_size=2,
        capacity=int(random.choice([2, 4, 5])),
        preinstalled=0,
        instantiation_cost=(0, random.choice([1, 20])),
        migration_price=random.choice([0, 0.05, 0.5]),
    )
    scenario = tollway.generate(7, seed=seed, settings=supply).model_dump()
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


@pytest.mark.parametrize("delay_slack", [None, (1, 1.5)])
def test_the_bound_is_close_to_a_linear_program_on_thin_links(delay_slack):
    supply = ScenarioSettings(datacenter_share=0.3, link_capacity=80, link_delay=(1, 5))
    scenario = tollway.generate(8, seed=1, settings=supply)
    demand = WorkloadSettings(rate=15, chain_length=(2, 3), delay_slack=delay_slack)
    requests = tollway.make_workload(scenario, slots=12, settings=demand)
    bound = hindsight_bound(Network(scenario), requests)
    assert 1 <= bound / routed_program(scenario, requests) < 1.03


def hosts_for(scenario):
    names = enumerate((each["name"] for each in scenario["switches"]), 1)
    return [{"name": f"h{name}", "switch": name, "ip": f"10.0.0.{n}"} for n, name in names]


def a_to_b(*changes):
    """Two switches with a data centre at b. Each change is a path into the scenario and a value."""
    scenario = make_scenario([("a", "b")], ["b"]).model_dump(mode="json")
    scenario["hosts"] = hosts_for(scenario)
    for *path, key, value in changes:
        reduce(getitem, path, scenario)[key] = value
    return tollway.Scenario.model_validate(scenario)


FIREWALL = "datacenters", 0, "functions", "firewall"


@pytest.mark.parametrize(
    ("changes", "terms", "admitted"),
    [
        ([], {}, 4),
        ([("links", 0, "capacity", 2)], {}, 2),
        ([("links", 0, "capacity", 2)], {"reply_bandwidth": 2}, 1),
        ([("links", 0, "capacity", 0.5)], {}, 0),
        ([("datacenters", 0, "link_capacity", 3)], {}, 3),
        ([("hosts", 0, "capacity", 1)], {}, 1),
        ([("hosts", 1, "capacity", 2)], {}, 2),
        ([("links", 0, "delay", 2)], {"max_delay": 1}, 0),
        ([("functions", 0, "delay", 2)], {"max_delay": 1}, 0),
        ([("functions", 0, "resources", {"x": 2}),
          ("datacenters", 0, "resources", {"x": 6})], {}, 3),
        ([("functions", 0, "throughput", 0.5), ("functions", 0, "size", 1),
          ("datacenters", 0, "capacity", 4)], {}, 2),
        ([], {"function": ["firewall", "firewall"], "apart": True}, 0),
    ],
)  # fmt: skip
def test_the_bound_sees_each_limit(changes, terms, admitted):
    scenario = a_to_b(*changes)
    each = request("ha", "hb", slot=0, duration=2, payment=1000, bandwidth=1) | terms
    result = tollway.simulate(scenario, Requests.from_records(scenario, [each] * 4), "exp-cost")
    assert result.admitted == admitted
    assert result.profit - 1e-6 <= result.bound <= 1.05 * result.profit + 1e-6


@pytest.mark.parametrize("links", [[], [("links", 0, "capacity", 100)]])
@pytest.mark.parametrize(("idle_cost", "saved"), [(0.5, 3), (3, 0)])
def test_the_bound_pays_for_idle_slots_or_for_another_instance(links, idle_cost, saved):
    scenario = a_to_b((*FIREWALL, "idle_cost", idle_cost), *links)
    records = [request("ha", "hb", slot=slot, duration=1, payment=13) for slot in (0, 5)]
    bound = hindsight_bound(Network(scenario), Requests.from_records(scenario, records))
    best = 2 * (10 - 5) + saved
    assert best - 1e-6 <= bound <= 1.03 * best


ADDITIONS = "links ports own_links delays throughput resources idle_cost replies apart".split()  # noqa: SIM905


def with_additions(seed, additions):
    scenario, records = small_case(seed)
    scenario, random = scenario.model_dump(mode="json"), np.random.default_rng(seed)

    def draw(addition, parts, key, low, high):
        for part in parts if addition in additions else ():
            part[key] = round(random.uniform(low, high), 1)

    functions, datacenters = scenario["functions"], scenario["datacenters"]
    scenario["hosts"] = hosts_for(scenario)
    for part in functions + datacenters:
        part["resources"] = {}
    records = [each for each in records if each["source"] != each["destination"]]
    records += [each | {"slot": each["slot"] // 2} for each in records]
    for each in records:
        each |= {"source": f"h{each['source']}", "destination": f"h{each['destination']}"}
        each |= {"bandwidth": random.uniform(1, 3), "apart": "apart" in additions}
    offers = [offer for each in datacenters for offer in each["functions"].values()]
    draw("links", scenario["links"], "capacity", 2, 8)
    draw("ports", scenario["hosts"], "capacity", 2, 8)
    draw("own_links", datacenters, "link_capacity", 3, 8)
    draw("delays", scenario["links"] + functions, "delay", 0, 2)
    draw("delays", records, "max_delay", 3, 9)
    draw("throughput", functions, "throughput", 1, 6)
    draw("resources", [each["resources"] for each in functions], "memory", 1, 2)
    draw("resources", [each["resources"] for each in datacenters], "memory", 2, 4)
    draw("idle_cost", offers, "idle_cost", 0, 8)
    draw("replies", records, "reply_bandwidth", 0, 3)
    scenario = tollway.Scenario.model_validate(scenario)
    return scenario, Requests.from_records(scenario, records)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sets(st.sampled_from(ADDITIONS)), st.sampled_from([12, 30_000]))
def test_no_policy_exceeds_the_bound(seed, additions, most_prices):
    scenario, requests = with_additions(seed, additions)
    bound = hindsight_bound(Network(scenario), requests, SearchParameters(most_prices=most_prices))
    for policy in ("priced", "exp-cost", "online"):
        eager = tollway.Settings(threshold=0, exp_scale=0.5)
        run = tollway.simulate(
            scenario, requests, policy, algorithm="auction", settings=eager, bound=False
        )
        assert run.profit <= bound + 1e-6, policy


def test_no_schedule_beats_the_bound_that_searches_for_routes():
    """Links that never fill leave the optimum as it is, with its migrations."""
    for seed in range(8):
        scenario, records = small_case(seed)
        links = tuple(link.model_copy(update={"capacity": 10**6}) for link in scenario.links)
        network = Network(scenario.model_copy(update={"links": links}))
        requests = Requests.from_records(scenario, records)
        bound = hindsight_bound(network, requests)
        assert exact_optimum(scenario, records) <= bound + 1e-6, seed
        assert bound <= hindsight_bound(Network(scenario), requests), seed
