from dataclasses import replace

import numpy as np
import pytest

from tests.admission.solvers.routed.cases import as_requests, quick_auction
from tests.support import make_scenario
from tollway import ScenarioSettings, Simulator, WorkloadSettings, generate, make_workload
from tollway.admission.engine import Engine
from tollway.admission.solvers.cheapest import cheapest_alone
from tollway.simulation.run import simulate

SCENARIO = make_scenario([("a", "b", {"capacity": 400})], ["b"], capacity=1000, preinstalled=100)
CHAIN = {"source": "a", "destination": "b", "function": "firewall>firewall", "bandwidth": 10}
POOR, RICH = CHAIN | {"duration": 4, "payment": 40}, CHAIN | {"duration": 4, "payment": 400}
SLOT = [POOR] * 30 + [RICH] * 12
"""The rich alone could keep the link full, but one slot's worth of them leaves room."""


def arrivals(slot, records=SLOT):
    named = [each | {"id": f"{slot}-{row}", "slot": slot} for row, each in enumerate(records)]
    return as_requests(SCENARIO, named)


@pytest.fixture
def experienced():
    engine = Engine(SCENARIO, policy="priced")
    for slot in range(8):
        engine.admit(arrivals(slot))
        engine.tick()
    return engine


def test_priced_keeps_a_link_for_better_requests():
    requests = sum(map(arrivals, range(1, 16)), arrivals(0))
    priced = simulate(SCENARIO, requests, "priced", bound=False)
    online = simulate(SCENARIO, requests, "online", algorithm=quick_auction, bound=False)
    assert priced.profit > 1.5 * online.profit


def test_a_refusal_at_a_links_price_names_a_payment_that_is_accepted(experienced):
    (refused,), _ = experienced.admit(arrivals(0, [POOR]))
    assert refused["reason"] == "below_price"
    better = POOR | {"payment": refused["acceptable_payment"]}
    (accepted,), _ = experienced.admit(arrivals(0, [better]))
    assert accepted["admitted"]


def test_link_prices_survive_a_restart(experienced):
    restarted, ledger = Engine(SCENARIO, policy="priced"), experienced.ledger
    restarted.restore(experienced.snapshot(), list(ledger.running.bookings(ledger.network)))
    before, after = (list(each.admit(arrivals(0))[0]) for each in (experienced, restarted))
    assert before == after
    assert not any(decision["admitted"] for decision in after[:30])


def least_payment(engine, duration):
    (quote,) = engine.quote(arrivals(0, [POOR | {"duration": duration}]))
    return quote["acceptable_payment"]


def admit_rich(engine, count, duration):
    rich = arrivals(0, [RICH | {"duration": duration, "payment": 1000 * duration}] * count)
    names = [f"{len(engine.ledger.running)}+{row}" for row in range(count)]
    assert len(engine.admit(replace(rich, id=np.array(names, object)))[0].admitted) == count


def test_a_link_costs_more_the_fuller_it_is(experienced):
    admit_rich(experienced, 1, 4)
    before = least_payment(experienced, 4)
    admit_rich(experienced, 5, 4)
    assert least_payment(experienced, 4) > 1.02 * before


def test_a_link_costs_more_if_its_requests_will_stay(experienced):
    payments = []
    for duration in (2, 8):
        engine = experienced.copy()
        admit_rich(engine, 6, duration)
        engine.tick()
        payments.append(least_payment(engine, 4))
    assert payments[1] > 1.05 * payments[0]


@pytest.mark.parametrize("algorithm", ["auction", "ilp", "first-fit"])
@pytest.mark.parametrize("duration", [2, 3, 30])
def test_every_algorithm_takes_the_quoted_payment_and_no_less(experienced, algorithm, duration):
    engine, ledger = Engine(SCENARIO, algorithm, "priced"), experienced.ledger
    engine.restore(experienced.snapshot(), list(ledger.running.bookings(ledger.network)))
    payment = least_payment(engine, duration)
    offers = [POOR | {"duration": duration, "payment": each} for each in (payment, payment - 0.02)]
    admitted = [len(engine.copy().admit(arrivals(0, [each]))[0].admitted) for each in offers]
    assert admitted == [1, 0]


def test_a_search_for_many_durations_finds_what_each_request_finds_alone():
    supply = ScenarioSettings(link_capacity=100, datacenter_share=0.3, capacity=60, preinstalled=1)
    scenario = generate(10, seed=2, settings=supply)
    demand = WorkloadSettings(rate=20, chain_length=(1, 3), duration=(1, 30))
    simulator = Simulator(scenario, make_workload(scenario, slots=9, settings=demand))
    for _ in range(8):
        simulator.step()
    batch = simulator.batch()
    assert len(set(batch.requests.duration)) > 8 and batch.surcharges(np.array([1]))[0].any()
    alone = [
        cheapest_alone(batch.only(np.array([row]))).cost[0] for row in range(len(batch.requests))
    ]
    assert np.isfinite(alone).sum() > 3
    assert cheapest_alone(batch).cost == pytest.approx(alone)
