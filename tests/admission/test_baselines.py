"""`solve` has the checker look at every answer, so each call also tests the limits."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.admission.solvers.routed.cases import as_requests, best_profit, draw_whole_model
from tests.support import make_scenario
from tollway import Settings, solve

BASELINES = "first-fit", "least-loaded", "random", "greedy-profit"
REQUEST = {"source": "b", "destination": "b", "function": "firewall", "bandwidth": 1, "duration": 5}


def places(algorithm, records, capacity=8, seed=0):
    scenario = make_scenario([("a", "b")], ["a", "b"], capacity=capacity)
    solution = solve(
        scenario, as_requests(scenario, records), algorithm, settings=Settings(seed=seed)
    )
    return [
        "".join(each["datacenter"][-1] for each in decision["placements"])
        for decision in solution.decisions
    ]


@given(seed=st.integers(0, 2**32))
def test_none_beats_brute_force_and_each_serves_a_lone_request_that_pays(seed):
    scenario, records = draw_whole_model(seed)
    best, best_alone = best_profit(scenario, records), best_profit(scenario, records[:1])
    for name in BASELINES:
        assert -1e-9 <= solve(scenario, as_requests(scenario, records), name).profit <= best + 1e-6
        if not 0 < best_alone < 1e-6:
            alone = solve(scenario, as_requests(scenario, records[:1]), name)
            assert alone.profit > 0 or not best_alone


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [("first-fit", "1 1 2"), ("least-loaded", "1 2 1"), ("greedy-profit", "2 2 1")],
)
def test_the_order_of_the_data_centres(algorithm, expected):
    assert places(algorithm, [REQUEST] * 3) == expected.split()


def test_greedy_profit_serves_the_richest_first():
    records = [REQUEST | {"payment": payment} for payment in (50, 90, 70)]
    assert places("greedy-profit", records, capacity=4) == ["", "2", "1"]


def test_first_fit_keeps_a_chain_apart():
    chain = REQUEST | {"function": ["firewall"] * 2, "apart": True}
    assert places("first-fit", [chain]) == ["12"]


def test_random_follows_its_seed():
    first, again, other = (places("random", [REQUEST] * 20, 400, seed) for seed in (1, 1, 2))
    assert first == again != other
    assert set(first) == {"1", "2"}
