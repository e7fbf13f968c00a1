"""`solve` has the checker look at every answer, so each call also tests the limits."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.admission.solvers.routed.cases import (
    as_requests,
    best_profit,
    draw_case,
    draw_whole_model,
    links_down,
    quick_auction,
)
from tests.support import make_scenario
from tollway.admission.batch import Answer
from tollway.admission.engine import Engine
from tollway.admission.policies.base import Policy
from tollway.admission.settings import Settings
from tollway.admission.solvers import ilp as program
from tollway.admission.solvers.ilp import keep_feasible
from tollway.admission.solvers.routed.column_generation import route_auction
from tollway.admission.solvers.routed.parameters import QUICK, PricingParameters
from tollway.errors import AnswerError, InputError
from tollway.simulation.run import solve
from tollway.simulation.workload import make_workload
from tollway.simulation.workload_draws import WorkloadSettings
from tollway.topology.generate import ScenarioSettings, generate
from tollway.topology.scenario import Scenario

SEEDS = st.integers(0, 2**32)
EITHER_MODEL = pytest.mark.parametrize("draw", [draw_case, draw_whole_model])
REQUEST = {
    "source": "a",
    "destination": "b",
    "function": "firewall",
    "bandwidth": 10,
    "duration": 5,
}


def congested(nodes, count):
    limits = ScenarioSettings(link_capacity=(100, 300), link_delay=(1, 5))
    scenario = generate(nodes, seed=1, settings=limits)
    chains = WorkloadSettings(chain_length=(1, 6), delay_slack=(1, 2))
    return scenario, make_workload(scenario, requests=count, settings=chains)


def two_ways(**direct):
    """From a to the data centre at b: directly, or at twice the cost through c."""
    return make_scenario([("a", "b", direct), ("a", "c"), ("c", "b")], ["b"])


def paths(scenario, records, algorithm):
    solution = solve(scenario, as_requests(scenario, records), algorithm)
    return ["".join(decision["path"]) for decision in solution.decisions]


@EITHER_MODEL
@given(seed=SEEDS)
def test_the_program_alone_equals_brute_force(draw, seed, monkeypatch):
    def no_help(batch):
        return Answer(np.full(batch.requests.chain.shape, -1), bound=batch.revenue.sum())

    monkeypatch.setattr(program, "auction", no_help)
    scenario, records = draw(seed)
    solution = solve(scenario, as_requests(scenario, records), "ilp")
    assert solution.optimal
    assert solution.profit == pytest.approx(best_profit(scenario, records), abs=1e-6)
    assert solution.bound == pytest.approx(solution.profit)


@EITHER_MODEL
@settings(max_examples=200)
@given(seed=SEEDS)
def test_one_request_gets_its_best_route_even_if_it_could_get_in_its_own_way(draw, seed):
    scenario, records = draw(seed, count=1, longest=4)
    solution = solve(scenario, as_requests(scenario, records), quick_auction)
    assert solution.profit == pytest.approx(best_profit(scenario, records), abs=1e-6)


@EITHER_MODEL
@settings(max_examples=60)
@given(seed=SEEDS)
def test_no_bound_is_below_the_optimum_and_no_profit_above(draw, seed):
    scenario, records = draw(seed, switches=6, count=10, longest=4)
    requests = as_requests(scenario, records)
    best = solve(scenario, requests, "ilp")
    assert best.optimal
    for algorithm in (route_auction, quick_auction):
        solution = solve(scenario, requests, algorithm)
        assert solution.profit - 1e-6 <= best.profit <= solution.decisions.bound + 1e-6


def test_a_congested_batch_is_close_to_its_bound_and_repeatable():
    scenario, requests = congested(50, 600)
    first, second = (solve(scenario, requests, quick_auction) for _ in range(2))
    assert first.admitted < 400
    assert first.profit >= 0.96 * first.bound
    assert list(first.decisions) == list(second.decisions)


def test_too_little_memory_for_distance_tables_leaves_the_bound_valid():
    scenario, requests = congested(20, 200)
    usual = solve(scenario, requests, quick_auction)
    parameters = QUICK.model_copy(update={"pricing": PricingParameters(distances=100)})
    frugal = solve(scenario, requests, lambda batch: route_auction(batch, parameters))
    assert 0.97 * usual.profit <= frugal.profit <= usual.bound
    assert usual.profit <= frugal.bound <= 1.01 * usual.bound


@pytest.mark.parametrize("algorithm", ["auction", "ilp"])
class TestEitherAlgorithm:
    def test_takes_another_path_when_the_cheapest_is_full(self, algorithm):
        found = paths(two_ways(capacity=10), [REQUEST] * 2, algorithm)
        assert sorted(found) == ["abdc1b", "acbdc1b"]

    def test_counts_each_direction_apart(self, algorithm):
        back = REQUEST | {"source": "b", "destination": "a"}
        assert paths(two_ways(capacity=10), [REQUEST, back], algorithm) == ["abdc1b", "bdc1ba"]

    def test_takes_a_dearer_faster_route_only_if_it_must(self, algorithm):
        records = [REQUEST | {"max_delay": 4}, REQUEST | {"max_delay": 5}]
        assert paths(two_ways(delay=5), records, algorithm) == ["acbdc1b", "abdc1b"]

    def test_delays_of_a_tenth_and_two_tenths_meet_three_tenths(self, algorithm):
        scenario = make_scenario([("a", "c", {"delay": 0.1}), ("c", "b", {"delay": 0.2})], ["b"])
        assert paths(scenario, [REQUEST | {"max_delay": 0.3}], algorithm) == ["acbdc1b"]

    def test_splits_a_chain_or_refuses_it_whole(self, algorithm):
        scenario = make_scenario([("a", "b")], ["a", "b"], capacity=4)
        for length, path in ((2, "adc1abdc2b"), (3, "")):
            chain = REQUEST | {"function": ["firewall"] * length}
            assert paths(scenario, [chain], algorithm) == [path]

    def test_an_empty_batch(self, algorithm):
        assert paths(two_ways(capacity=10), [], algorithm) == []

    @pytest.mark.parametrize("bandwidth", [1e-9, 1e9])
    @pytest.mark.parametrize("payment", [1e-300, 1e15])
    def test_extreme_values(self, algorithm, bandwidth, payment):
        records = [REQUEST | {"bandwidth": bandwidth, "payment": payment}] * 30 + [REQUEST]
        solution = solve(two_ways(capacity=10), as_requests(two_ways(), records), algorithm)
        assert solution.admitted == (25 if payment > 1 else 1)

    def test_follows_link_prices_and_avoids_failed_links(self, algorithm):
        class Toll(Policy):
            def price(self, batch):
                return replace(batch, arc_price=np.eye(6)[0])

        scenario = two_ways(capacity=100)
        tolled, broken = Engine(scenario, algorithm, Toll), Engine(scenario, algorithm, Policy)
        broken.set_health(links_down(scenario.links[0]))
        for engine in (tolled, broken):
            (decision,), _ = engine.admit(as_requests(scenario, [REQUEST]))
            assert decision["path"][:3] == ["a", "c", "b"]


def shared_firewalls(count=1, **offer):
    data = make_scenario([("a", "b")], ["b"] * count).model_dump(exclude_none=True)
    data["functions"][0]["throughput"] = 100
    for datacenter in data["datacenters"]:
        datacenter["functions"]["firewall"].update(offer)
    return Scenario.model_validate(data)


@pytest.mark.parametrize("algorithm", ["auction", quick_auction, "ilp"])
@pytest.mark.parametrize(("count", "admitted"), [(3, 0), (8, 8), (12, 10), (18, 18)])
@pytest.mark.parametrize("datacenters", [1, 40])
def test_requests_repay_a_shared_instance_together(algorithm, count, admitted, datacenters):
    """Each keeps 19.50, and an instance for ten costs 100."""
    scenario = shared_firewalls(datacenters, instantiation_cost=100)
    solution = solve(
        scenario, as_requests(scenario, [REQUEST | {"payment": 30}] * count), algorithm
    )
    assert solution.admitted == admitted
    assert solution.profit == pytest.approx(19.5 * admitted - 100 * -(-admitted // 10))


@pytest.mark.parametrize("algorithm", ["auction", "ilp"])
@pytest.mark.parametrize(("bandwidth", "instances"), [(1e-6, 1), (100, 1), (250, 3)])
def test_any_share_takes_whole_instances(algorithm, bandwidth, instances):
    scenario = shared_firewalls(instantiation_cost=100, processing_cost=0)
    records = [REQUEST | {"bandwidth": bandwidth / 2, "payment": 1000}] * 2
    solution = solve(scenario, as_requests(scenario, records), algorithm)
    assert solution.profit == pytest.approx(2000 - bandwidth - 100 * instances)
    assert solution.bound >= solution.profit - 1e-9


def test_a_negative_link_price_is_an_error():
    class Subsidy(Policy):
        def price(self, batch):
            return replace(batch, arc_price=batch.arc_price - 1)

    scenario = two_ways(capacity=100)
    with pytest.raises(AnswerError, match="below zero"):
        Engine(scenario, "auction", Subsidy).admit(as_requests(scenario, [REQUEST]))


def test_a_ladder_with_millions_of_trade_offs_still_gets_a_route():
    links, rungs = [], 24
    for rung in range(rungs):
        here, there, weight = f"s{rung}", f"s{rung + 1}", 2.0**rung
        links += [
            (here, there, {"cost": 0, "delay": weight}),
            (here, f"by{rung}", {"cost": weight / 2**rungs}),
            (f"by{rung}", there, {"cost": 0}),
        ]
    scenario = make_scenario(links, ["s0"])
    ends = {"source": "s0", "destination": f"s{rungs}", "max_delay": 2**rungs / 3, "payment": 500}
    solution = solve(scenario, as_requests(scenario, [REQUEST | ends]))
    best = 500 - 5 - 5 * (1 + 10 * (0.1 + 2 / 3))
    assert 0.95 * best <= solution.profit <= best + 1e-3 <= solution.decisions.bound + 2e-3


@pytest.mark.parametrize("algorithm", ["approx", "greedy", "greedy-fill"])
@pytest.mark.parametrize(
    ("link", "extra", "cause"),
    [
        ({"capacity": 10}, {}, "links have capacities"),
        ({}, {"function": "firewall>firewall"}, "'r1' is a chain"),
        ({}, {"max_delay": 3}, "'r1' has a max_delay"),
    ],
)
def test_the_papers_algorithms_refuse_such_input(algorithm, link, extra, cause):
    with pytest.raises(InputError, match=f"{cause}.*--algorithm auction"):
        paths(two_ways(**link), [REQUEST | extra], algorithm)


def test_the_program_says_when_time_ran_out():
    scenario, requests = congested(20, 80)
    solution = solve(scenario, requests, "ilp", settings=Settings(time_limit=0.001))
    assert solution.optimal is False
    assert 0 < solution.profit < solution.bound


def test_the_program_refuses_to_grow_too_large():
    with pytest.raises(InputError, match="limit is 300,000; use --algorithm auction"):
        solve(*congested(50, 1500), "ilp")


def test_what_a_solvers_tolerance_lets_in_is_taken_out():
    scenario = two_ways(capacity=19.999999)
    batch = Engine(scenario).ledger.batch(as_requests(scenario, [REQUEST] * 2), Settings())
    kept, profit, all_fitted = keep_feasible(
        batch, Answer([0, 0], None, dict.fromkeys((0, 1), ((0, 1), (1,))))
    )
    assert (kept.admitted.tolist(), all_fitted) == ([True, False], False)
    assert profit == pytest.approx(5 * (18 - 1 - 10 * 0.2) - 5)
