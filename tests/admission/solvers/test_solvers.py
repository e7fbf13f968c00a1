import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from pytest import approx

import tollway
from tests.admission.cases import EXTREME, brute_force, problems, request
from tests.support import ROOT, make_scenario
from tollway import Requests, ScenarioSettings, Settings, solve
from tollway.admission.catalogue import ALGORITHMS
from tollway.admission.solvers.assignment.auction import assign_by_auction
from tollway.admission.solvers.assignment.parameters import AuctionParameters

TIGHT = ScenarioSettings(capacity=(30, 60), preinstalled=0)


@given(problems())
def test_every_algorithm_against_brute_force(problem):
    """`solve` has the checker accept each answer."""
    scenario, records, requests = problem
    optimum = brute_force(scenario, records)
    found = {name: solve(scenario, requests, name) for name in ALGORITHMS}
    assert found["ilp"].optimal and found["ilp"].profit == approx(optimum)
    assert found["approx"].profit >= optimum / (2 + Settings().epsilon) - 1e-9
    assert found["auction"].bound >= optimum - 1e-9
    assert found["auction"].profit >= max(0.999 * optimum, found["approx"].profit) - 1e-9
    for solution in found.values():
        assert solution.profit <= optimum + 1e-9
        assert sum(each["profit"] for each in solution.decisions) == approx(solution.profit)
        assert [each["id"] for each in solution.decisions] == [each["id"] for each in records]


@given(problems(EXTREME))
def test_very_large_and_small_values(problem):
    scenario, records, requests = problem
    optimum = brute_force(scenario, records)
    rounding = 1e-9 * optimum + 1e-15 * sum(each["payment"] or 0 for each in records)
    for name in ALGORITHMS:
        solution = solve(scenario, requests, name)
        assert solution.profit <= optimum + rounding
        assert len(list(solution.decisions)) == len(records)
    sizes = [function.size for function in scenario.functions]
    if max(site.capacity for site in scenario.datacenters) < 1e14 * min(sizes):
        assert solve(scenario, requests).bound >= optimum - rounding


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_sizes_are_compared_exactly(algorithm):
    scenario = make_scenario([("a", "b")], ["a"], {"x": 0.1, "y": 0.2}, capacity=0.3)
    requests = Requests.from_records(scenario, [request(function="x"), request(function="y")])
    assert solve(scenario, requests, algorithm).admitted == 2


@pytest.mark.parametrize("seed", range(4))
def test_auction_is_close_to_a_proved_ilp_where_capacity_is_tight(seed):
    scenario = tollway.generate(30, seed=seed, settings=TIGHT)
    requests = tollway.make_workload(scenario, requests=80, seed=seed)
    found = {name: solve(scenario, requests, name) for name in ALGORITHMS}
    assert found["ilp"].optimal
    assert max(each.profit for each in found.values()) == approx(found["ilp"].profit)
    assert 0.995 * found["ilp"].profit <= found["auction"].profit
    assert found["auction"].bound >= found["ilp"].profit - 1e-6


@pytest.mark.parametrize("identical", [False, True])
@pytest.mark.parametrize(("nodes", "count"), [(10, 2000), (20, 30_000), (100, 10_000)])
def test_auction_proves_a_tenth_of_a_percent(nodes, count, identical):
    scenario = tollway.generate(nodes, seed=3)
    requests = tollway.make_workload(scenario, requests=count, seed=3)
    if identical:
        requests = replace(requests[np.zeros(count, np.int64)], payment=np.full(count, 500.0))
    solution = solve(scenario, requests)
    assert 0.999 * solution.bound <= solution.profit > 0


@pytest.mark.parametrize("capacity", [ScenarioSettings(), TIGHT])
def test_leaving_out_hopeless_requests_keeps_the_bound_valid(capacity):
    scenario = tollway.generate(60, seed=5, settings=capacity)
    requests = tollway.make_workload(scenario, requests=20_000, seed=5)
    whole = solve(scenario, requests)
    parameters = AuctionParameters(largest_table=1)
    screened = solve(scenario, requests, lambda batch: assign_by_auction(batch, parameters))
    assert screened.bound >= whole.profit and screened.profit >= 0.998 * whole.profit


@pytest.mark.parametrize("count", [40, 4000])
def test_tied_requests_fill_the_capacity_exactly(count):
    sizes = {f"f{size}": size for size in (7, 5, 3, 2)}
    scenario = make_scenario([("a", "b")], ["b"], sizes, capacity=41)
    costs = 2 * (1 + 10 * 0.2) + 5
    records = [request(function=name, payment=costs + 10 * size) for name, size in sizes.items()]
    solution = solve(scenario, Requests.from_records(scenario, records * (count // 4)))
    assert solution.profit == approx(410) == solution.bound


@pytest.mark.parametrize("seed", range(3))
def test_a_tight_batch_is_proved_within_a_tenth_of_a_percent(seed):
    scenario = tollway.generate(100, seed=seed, settings=TIGHT)
    solution = solve(scenario, tollway.make_workload(scenario, requests=1500, seed=seed))
    assert solution.profit >= 0.999 * solution.bound > 0


@given(problems(most=6, room=2))
def test_polishing_needs_no_help_from_highs_for_a_true_bound(problem):
    scenario, records, requests = problem
    parameters = AuctionParameters(exact_items=1, increment=0.5, rounds=1, knapsack_nodes=3)
    solution = solve(scenario, requests, lambda batch: assign_by_auction(batch, parameters))
    assert solution.decisions.bound >= brute_force(scenario, records) - 1e-9


def test_the_two_readings_of_greedy_differ():
    scenario = make_scenario([("a", "b"), ("b", "c")], ["c", "a"])
    requests = Requests.from_records(scenario, [request()])
    chosen = {
        name: next(iter(solve(scenario, requests, name).decisions))["placements"][0]["datacenter"]
        for name in ("greedy", "greedy-fill")
    }
    assert chosen == {"greedy": "dc2", "greedy-fill": "dc1"}


@pytest.mark.parametrize(
    ("package", "sibling"), [("assignment", "routed"), ("routed", "assignment")]
)
def test_neither_family_of_solvers_imports_the_other(package, sibling):
    paths = list((ROOT / "tollway" / "admission" / "solvers" / package).glob("*.py"))
    assert paths
    for path in paths:
        assert not re.search(rf"solvers\.({sibling}|auction|ilp)\b", path.read_text("utf-8")), path
