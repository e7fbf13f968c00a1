"""Changing a running request, and asking for a price."""

from dataclasses import replace

import pytest
from pytest import approx

from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Policy, Requests
from tollway.admission.amendments import Amendment, AmendmentRefused
from tollway.admission.engine import Engine

LINKS = [("a", "b", {"capacity": 15}), ("a", "c", {"capacity": 30}), ("c", "b")]
SCENARIO = make_scenario(LINKS, ["b"], preinstalled=1)
# A slot at 10 Mbps is listed at 2 × 4 + 10 = 18, and costs 1 + 10 × 0.2 = 3.


def after_one_slot(policy="priced", **more):
    engine = Engine(SCENARIO, None, policy)
    engine.admit(Requests.from_records(SCENARIO, [request(duration=4, **more)]))
    engine.tick()
    return engine


@pytest.mark.parametrize(
    ("payment", "amendment", "revenue", "profit"),
    [
        (None, Amendment(duration=10), 180, 150),
        (None, Amendment(duration=2), 36, 30),
        (None, Amendment(bandwidth=5), 18 + 3 * 13, 15 + 3 * 11),
        (None, Amendment(bandwidth=20), 18 + 3 * 28, 15 + 3 * 21),  # by way of c
        (None, Amendment(config={"firewall": {"default": "deny"}}), 72, 60),
        (40, Amendment(duration=8), 80, 56),
        (40, Amendment(duration=8, payment=53), 53, 29),
    ],
)
def test_a_change_is_booked_once_for_the_slots_that_are_left(payment, amendment, revenue, profit):
    engine = after_one_slot(payment=payment)
    assert list(engine.amend("r1", amendment).events())[-1]["revenue"] == approx(revenue)
    assert not list(engine.amend("r1", amendment).events())
    assert engine.ledger.profit == approx(profit)
    list(engine.advance(20))
    assert engine.ledger.earned == approx(profit)


@pytest.mark.parametrize(
    ("amendment", "reason", "acceptable"),
    [
        (Amendment(duration=1), "elapsed", None),
        (Amendment(bandwidth=31), "no_bandwidth", None),
        (Amendment(payment=71), "unprofitable", 72),
        (Amendment(duration=14, payment=80), "unprofitable", 72 + 10 * 3),
    ],
)
def test_a_refused_change_leaves_the_request_as_it_was(amendment, reason, acceptable):
    engine = after_one_slot()
    before = engine.ledger
    with pytest.raises(AmendmentRefused) as refusal:
        engine.amend("r1", amendment)
    assert (refusal.value.reason, refusal.value.acceptable_payment) == (reason, acceptable)
    assert engine.ledger is before
    if acceptable:
        engine.amend("r1", amendment._replace(payment=acceptable))


def test_only_what_is_added_pays_the_price_of_the_day():
    class Dearer(Policy):
        def price(self, batch):
            return replace(batch, processing_cost=batch.processing_cost + self.memory.get("up", 0))

        def observe(self, ledger):
            self.memory["up"] = ledger.free * 0 + 100

    engine = after_one_slot(Dearer)
    with pytest.raises(AmendmentRefused) as refusal:
        engine.amend("r1", Amendment(duration=5))
    assert (refusal.value.reason, refusal.value.acceptable_payment) == ("below_price", 72 + 103)
    assert engine.amend("r1", Amendment(duration=3, bandwidth=8)).total("amend") == 1


def test_a_quote_is_the_decision_and_leaves_no_trace():
    engine = after_one_slot()
    ledger, memory = engine.ledger, dict(engine.policy.memory)
    asked = Requests.from_records(SCENARIO, [request(id="q")])
    (quote,) = engine.quote(asked)
    assert engine.ledger is ledger and engine.policy.memory.keys() == memory.keys()
    assert all(engine.policy.memory[name] is array for name, array in memory.items())
    least = quote.pop("acceptable_payment")
    for payment, is_admitted in ((least, True), (least - 0.02, False)):
        assert engine.quote(replace(asked, payment=[payment]))[0]["admitted"] == is_admitted
    assert list(engine.admit(asked)[0]) == [quote]
