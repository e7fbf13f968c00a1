"""The policies that price, with shared instances, further resources, ports and idle costs."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.admission.solvers.routed.cases import as_requests, draw_whole_model, quick_auction
from tests.support import make_scenario
from tollway import Requests, Scenario, simulate
from tollway.admission.engine import Engine

PRICING = pytest.mark.parametrize("policy", ["priced", "exp-cost", "dual-descent"])
REQUEST = {"source": "a", "destination": "b", "function": "firewall", "bandwidth": 10}


def one_datacenter(function=None, datacenter=None, offer=None, **others):
    data = make_scenario([("a", "b")], ["a"], capacity=4000).model_dump(exclude_none=True)
    data["functions"][0].update(function or {})
    data["datacenters"][0].update(datacenter or {})
    data["datacenters"][0]["functions"]["firewall"].update(offer or {})
    return Scenario.model_validate(data | others)


HOSTS = [
    {"name": "one", "switch": "a", "ip": "10.0.0.1"},
    {"name": "two", "switch": "b", "ip": "10.0.0.2", "capacity": 400},
]
ROOM_FOR_40 = {
    "throughput": one_datacenter({"throughput": 40}, {"capacity": 40}),
    "memory": one_datacenter({"resources": {"memory": 1}}, {"resources": {"memory": 40}}),
    "link_capacity": one_datacenter(datacenter={"link_capacity": 400}),
    "port": one_datacenter(hosts=HOSTS),
}


@PRICING
@pytest.mark.parametrize("limit", ROOM_FOR_40)
def test_each_scarce_resource_gets_a_price(policy, limit):
    def least_payment(scenario):
        engine = Engine(scenario, policy=policy)
        rich = [REQUEST | {"duration": 3, "payment": 100 + 5 * each} for each in range(20)]
        for _ in range(9):
            engine.admit(replace(as_requests(scenario, rich), id=next(ids)))
            engine.tick()
        (quote,) = engine.quote(as_requests(scenario, [REQUEST | {"duration": 3}]))
        return quote["acceptable_payment"]

    ids = iter(np.arange(400).astype(str).astype(object).reshape(-1, 20))
    assert least_payment(ROOM_FOR_40[limit]) > least_payment(one_datacenter()) + 10


@PRICING
@pytest.mark.parametrize(("idle_cost", "paid"), [(2, 4), (6, 0), (0.01, 0.99)])
def test_an_idle_instance_goes_before_it_costs_more_than_a_new_one(policy, idle_cost, paid):
    scenario = one_datacenter(offer={"idle_cost": idle_cost, "instantiation_cost": 5})
    skipping, ticking = Engine(scenario, policy=policy), Engine(scenario, policy=policy)
    for engine in (skipping, ticking):
        engine.admit(Requests.from_records(scenario, [REQUEST | {"duration": 1, "payment": 99}]))
    list(skipping.advance(100))
    for _ in range(100):
        ticking.tick()
    for engine in (skipping, ticking):
        assert engine.ledger.accounts.idle_cost == pytest.approx(paid)
        assert engine.ledger.idle.sum() == (idle_cost < 1)


@PRICING
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_the_checker_accepts_every_slot(policy, seed):
    """An algorithm that is given as a function is checked."""
    scenario, records = draw_whole_model(seed, switches=5, count=60, longest=3, slots=10)
    requests = as_requests(scenario, records)
    requests = replace(requests, slot=np.sort(requests.slot))
    assert np.isfinite(
        simulate(scenario, requests, policy, algorithm=quick_auction, bound=False).profit
    )
