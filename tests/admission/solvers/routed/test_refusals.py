from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.admission.solvers.routed.cases import (
    as_requests,
    draw_case,
    link_graph,
    quick_auction,
    ways,
)
from tests.support import make_scenario
from tollway.simulation.run import solve

CHAIN = {"source": "a", "destination": "b", "function": "firewall>firewall", "bandwidth": 10}
DETOUR = [("a", "c", {"cost": 5}), ("c", "b", {"delay": 1})]


@pytest.mark.parametrize(
    ("links", "capacity", "extra", "reason", "words", "payment"),
    [
        ([("a", "c")], 8, {}, "unreachable", "no path from a to b", None),
        ([("a", "b")], 8, {"payment": 3}, "unprofitable", "pays 3.00, but costs 4.00", 14.01),
        ([("a", "b")], 8, {"payment": 9}, "unprofitable", "10.00 for new instances", 14.01),
        ([("a", "b")], 7, {}, "no_capacity", "no idle firewall for it and 3 of the 4 GHz", None),
        ([("a", "b", {"capacity": 6})], 8, {}, "no_bandwidth", "a to b has 6 of the 10", None),
        ([("a", "b", {"capacity": 6}), *DETOUR], 8, {}, "no_bandwidth", "costs 64.00", 64.01),
        ([("a", "b", {"delay": 3}), *DETOUR], 8, {"max_delay": 0.5}, "delay", "takes 1 ms", None),
        ([("a", "b", {"delay": 3}), *DETOUR], 8, {"max_delay": 2}, "delay", "costs 54.00", 64.01),
    ],
)
def test_a_refusal_names_the_limit_with_its_numbers(links, capacity, extra, reason, words, payment):
    scenario = make_scenario(links, ["b"], capacity=capacity)
    (decision,) = solve(
        scenario, as_requests(scenario, [CHAIN | {"duration": 1} | extra])
    ).decisions
    assert (decision["reason"], decision["acceptable_payment"]) == (reason, payment)
    assert words in decision["detail"]


@given(seed=st.integers(0, 2**32))
def test_no_route_within_the_delay_bound_pays_where_that_is_the_reason(seed):
    scenario, records = draw_case(seed, switches=5, count=6, longest=3)
    decisions = solve(scenario, as_requests(scenario, records), quick_auction).decisions
    assert decisions.reasons() == Counter(each["reason"] for each in decisions if each["reason"])
    for record, decision in zip(records, decisions, strict=True):
        assert decision["reason"] != "not_chosen"
        if decision["reason"] == "delay":
            assert all(way[0] < 1e-9 for way in ways(scenario, link_graph(scenario), record))
