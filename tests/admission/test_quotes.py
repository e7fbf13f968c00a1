"""An acceptable payment is admitted if it is posted at once, a hundredth less is not, and none
means that no payment is."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import tollway
from benchmarks.random_runs import assert_quote_holds
from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Policy, Release, Requests, ScenarioSettings, WorkloadSettings
from tollway.admission.catalogue import POLICIES
from tollway.admission.engine import Engine
from tollway.simulation.simulator import rows_by_slot

LIMITS = {"link_capacity": (100, 300), "link_delay": (1, 5)}


@pytest.mark.parametrize("at_once", [1, 40])
@pytest.mark.parametrize(
    ("policy", "algorithm", "links", "workload"),
    [
        ("priced", None, {}, {}),
        ("priced", None, {}, {"chain_length": (1, 3)}),
        ("exp-cost", None, LIMITS, {"chain_length": (1, 2)}),
        ("priced", None, LIMITS, {"chain_length": (1, 3), "delay_slack": (1, 2)}),
        ("online", None, {}, {}),
        ("online", "auction", LIMITS, {}),
    ],
)
def test_quotes_on_tight_data_centres(policy, algorithm, links, workload, at_once):
    tight = ScenarioSettings(capacity=(40, 80), preinstalled=(0, 1), **links)
    scenario = tollway.generate(30, seed=4, settings=tight)
    settings = WorkloadSettings(arrivals=(20, 40), payment_spread=0.5, **workload)
    requests = tollway.make_workload(scenario, slots=5, pattern="drift", seed=4, settings=settings)
    engine, seen = Engine(scenario, algorithm, policy), Counter()
    for slot, rows in rows_by_slot(requests):
        list(engine.advance(slot))
        for start in range(0, len(rows), at_once):
            batch = requests[rows[start : start + at_once]]
            for row, decision in enumerate(engine.admit(batch)[0]):
                if not decision["admitted"]:
                    assert_quote_holds(engine, batch[row : row + 1], decision["acceptable_payment"])
                    seen[decision["acceptable_payment"] is None] += 1
    assert seen[False] and seen.total() >= 10


class ReleasesForTheRich(Policy):
    def prepare(self, ledger, requests):
        self.memory["calls"] = self.memory.get("calls", np.zeros(1)) + 1
        return [Release(ledger.idle)] if requests.payment.min() >= 70.25 else []


class ChargesAShare(Policy):
    def price(self, batch):
        return replace(batch, processing_cost=batch.processing_cost + batch.revenue.max() / 8)


@pytest.mark.parametrize("count", [1, 12])
@pytest.mark.parametrize(
    ("policy", "capacity", "least"), [(ReleasesForTheRich, 8, 70.25), (ChargesAShare, 80, None)]
)
def test_terms_that_change_with_the_payment(policy, capacity, least, count):
    scenario = make_scenario([("a", "b")], ["b"], {"x": 4, "y": 4}, capacity, preinstalled=1)
    chains = Requests.from_records(scenario, [request(function="x>x", payment=1)] * count)
    engine = Engine(scenario, policy=policy)
    (payment,) = {decision["acceptable_payment"] for decision in engine.admit(chains)[0]}
    assert payment == least if least else payment > 13
    assert engine.policy.memory.get("calls", 1) == 1
    assert_quote_holds(engine, chains[:1], payment)


def test_a_request_that_would_be_admitted_has_a_quote_too():
    scenario = make_scenario([("a", "b")], ["b"])
    (decision,) = Engine(scenario).quote(Requests.from_records(scenario, [request()]))
    assert (decision["admitted"], decision["acceptable_payment"]) == (True, 11.01)


@pytest.mark.parametrize("at_once", [1, 12])
@pytest.mark.parametrize("policy", POLICIES)
def test_a_quote_holds_whatever_was_offered_in_it(policy, at_once):
    """The first quote of each slot comes before any arrival, and half of the offers are low."""
    tight = ScenarioSettings(capacity=(40, 80), preinstalled=(0, 1))
    scenario = tollway.generate(30, seed=3, settings=tight)
    settings = WorkloadSettings(arrivals=14, payment_spread=0.5)
    requests = tollway.make_workload(scenario, slots=6, seed=3, settings=settings)
    engine, seen = Engine(scenario, None, policy), Counter()
    for slot, rows in rows_by_slot(requests):
        list(engine.advance(slot))
        asked = requests[rows[:at_once]]
        asked = replace(asked, payment=np.where((np.arange(at_once) + slot) % 2, 1, 1e4))
        for row, quote in enumerate(engine.quote(asked)):
            assert_quote_holds(engine, asked[row : row + 1], quote["acceptable_payment"])
            seen[quote["admitted"]] += quote["acceptable_payment"] is not None
        for row in rows:
            engine.admit(requests[row : row + 1])
    assert seen[False] and seen[True]
