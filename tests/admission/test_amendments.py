"""Changing a running request, and asking for a price."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Policy, Requests, Scenario
from tollway.admission.amendments import Amendment, AmendmentRefused
from tollway.admission.engine import Engine
from tollway.admission.tariffs import MOST_STEPS
from tollway.topology.scenario import MAX_NUMBER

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


WIDE = make_scenario([("a", "b", {"capacity": 1000})], ["b"], preinstalled=1)


def with_costs(scenario, factor):
    data = scenario.model_dump(mode="json")
    data["links"][0]["cost"] *= factor
    data["datacenters"][0]["functions"]["firewall"]["processing_cost"] *= factor
    return Scenario.model_validate(data)


def change_for_the_least(engine, duration, bandwidth):
    try:
        engine.amend("r1", Amendment(duration, bandwidth, 0))
    except AmendmentRefused as refusal:
        if refusal.acceptable_payment is None:
            raise
        engine.amend("r1", Amendment(duration, bandwidth, refusal.acceptable_payment))
    return engine.booking("r1").billing.revenue


def test_what_is_added_costs_and_is_booked_at_todays_costs():
    engine = Engine(WIDE)
    engine.admit(Requests.from_records(WIDE, [request(duration=2)]))
    engine.edit(with_costs(WIDE, 20))  # a slot now costs 20 + 10 × (2 + 0.1), and was booked at 3
    with pytest.raises(AmendmentRefused, match="It would pay 18000"):
        engine.amend("r1", Amendment(duration=1000))
    assert change_for_the_least(engine, 1000, None) == approx(2 * 18 + 998 * 41)
    assert engine.ledger.profit == approx(2 * 15)
    list(engine.advance(1000))
    assert engine.ledger.earned == approx(2 * 15)


def test_a_change_that_is_taken_back_returns_what_it_cost():
    engine = after_one_slot(payment=400)
    for payment in (500, 5000):
        engine.amend("r1", Amendment(9, 12, payment))
        engine.amend("r1", Amendment(4, 10))
        assert engine.booking("r1").billing.revenue == approx(400)


DURATIONS = st.sampled_from([2, 3, 4, 5, 9, 1000, 1_000_000]) | st.integers(2, 40)
BANDWIDTHS = st.sampled_from([5e-324, 1e-20, 1, 10, 900]) | st.floats(0.1, 30)
PAYMENTS = st.sampled_from(["least", "least", None, 100, 1e6, MAX_NUMBER])


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    policy=st.sampled_from(["online", "priced", "exp-cost", "dual-descent"]),
    payment=st.sampled_from([None, 30, 1e6, MAX_NUMBER]),
    factor=st.sampled_from([1, 20, 0.1]),
    detour=st.lists(st.tuples(DURATIONS, BANDWIDTHS, PAYMENTS), min_size=1, max_size=4),
    target=st.tuples(DURATIONS, BANDWIDTHS),
)
@example("online", None, 1, [(1000, 10, "least")], (4, 10))
@example("online", None, 1, [(2, 10, "least")], (4, 10))
@example("online", None, 1, [(4, 1e-20, "least")], (1000, 900))
@example("exp-cost", None, 20, [(4, 900, MAX_NUMBER)], (9, 3))
@example("online", MAX_NUMBER, 1, [(1000, 10, None)], (4, 10))
@example("online", 1e3, 1, [(n, n, 1e4 * n * n) for n in range(11, 60)], (4, 10))
@example("online", 1e3, 1, [(60, 60, 1e6)] + [(n, n, "least") for n in range(59, 2, -1)], (4, 10))
def test_no_detour_is_cheaper_than_the_direct_change(policy, payment, factor, detour, target):
    engine = Engine(WIDE, "auction", policy)
    others = [request(id=f"o{n}", bandwidth=8, duration=2, payment=40 + n) for n in range(8)]
    engine.admit(Requests.from_records(WIDE, [request(duration=4, payment=payment), *others]))
    engine.tick()
    engine.edit(with_costs(WIDE, factor))
    direct = engine.copy()
    for duration, bandwidth, paid in detour:
        with suppress(AmendmentRefused):
            if paid == "least":
                change_for_the_least(engine, duration, bandwidth)
            else:
                engine.amend("r1", Amendment(duration, bandwidth, paid))
        engine.ledger.running.requests.checked(WIDE)
        booking = engine.booking("r1")
        assert np.isfinite([*booking.billing, booking.cost_per_slot, engine.ledger.profit]).all()
        assert np.size((booking.details.tariff or [0])[-1]) <= MOST_STEPS * (MOST_STEPS + 1)
    totals = []
    for each in (direct, engine):
        try:
            totals.append(change_for_the_least(each, *target))
        except AmendmentRefused:
            totals.append(np.inf)
    largest = max(paid for *_, paid in [*detour, [payment], [0]] if paid not in (None, "least"))
    # A payment is rounded to hundredths, and a huge one also to the precision of a float.
    assert totals[1] >= totals[0] * (1 - 1e-12) - 0.0101 - 1e-14 * largest
