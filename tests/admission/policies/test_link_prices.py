import pytest

from tests.admission.solvers.routed.cases import as_requests, quick_auction
from tests.support import make_scenario
from tollway.admission.engine import Engine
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
