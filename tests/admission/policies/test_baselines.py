from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Requests, Settings
from tollway.admission.engine import Engine

# A request costs 3 a slot, so it earns 8 a slot: 2 for each GHz and 0.8 for each Mbps.
ASKED = request(duration=10, payment=110)


def admit(engine, count):
    requests = Requests.from_records(engine.ledger.network.scenario, [ASKED] * count)
    names = np.array([f"{engine.ledger.slot}/{name}" for name in requests.id], object)
    return len(engine.admit(replace(requests, id=names))[0].admitted)


@pytest.fixture
def scenario():
    return make_scenario([("a", "b", {"capacity": 200})], ["b"], capacity=40, preinstalled=10)


def test_exp_cost_grows_exponentially_with_utilisation(scenario):
    engine = Engine(scenario, None, "exp-cost", Settings(exp_base=16, exp_scale=5))
    assert admit(engine, 5) == 5
    engine.tick()
    assert admit(engine, 1) == 0
    assert engine.policy.datacenter_prices() == approx([5 * 2 * (16**0.5 - 1) / 15])
    assert engine.policy.link_prices() == approx([5 * 0.8 * (16**0.25 - 1) / 15, 0])


def test_dual_descent_steps_by_the_excess_of_demand_over_capacity(scenario):
    engine = Engine(scenario, None, "dual-descent", Settings(dual_step=0.25))
    assert admit(engine, 6) == 6  # 240 GHz-slots for 40, and 600 Mbps-slots for 200
    engine.tick()
    assert admit(engine, 1) == 0
    assert engine.policy.datacenter_prices() == approx([0.25 * 2 * (6 - 1)])
    assert engine.policy.link_prices() == approx([0.25 * 0.8 * (3 - 1), 0])
    list(engine.advance(4))
    assert admit(engine, 1) == 1
    assert engine.policy.datacenter_prices() == approx([0.25 * 2 * (5 - 3)])
