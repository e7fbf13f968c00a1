from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import tollway
from tests.admission.cases import problems, records_of, replay, request
from tests.support import make_scenario
from tollway import Requests, ScenarioSettings, Settings, WorkloadSettings, simulate
from tollway.admission.catalogue import POLICIES
from tollway.admission.engine import Engine
from tollway.admission.policies.online import instances_to_keep, predict_next
from tollway.simulation.hindsight import hindsight_bound
from tollway.simulation.simulator import rows_by_slot
from tollway.topology.network import Network

BUSY = tollway.generate(30, seed=7, settings=ScenarioSettings(capacity=250, preinstalled=(1, 3)))
DRIFT = tollway.make_workload(
    BUSY, slots=24, pattern="drift", seed=7, settings=WorkloadSettings(arrivals=(60, 120), period=8)
)
EAGER = Settings(threshold=5)


def events_of(scenario, requests, policy, **options):
    events = []
    return simulate(scenario, requests, policy, on_event=events.append, **options), events


@settings(max_examples=60)
@given(problems(most=45, slots=8), st.integers(0, 4))
def test_replaying_the_events_gives_the_profit(problem, threshold):
    scenario, records, requests = problem
    bound = hindsight_bound(Network(scenario), requests)
    for policy in POLICIES:
        result, events = events_of(
            scenario, requests, policy, settings=Settings(threshold=threshold), bound=False
        )
        assert replay(scenario, records, events) == approx(result.profit, abs=1e-9)
        assert result.profit <= bound + 1e-9


@pytest.mark.parametrize(
    ("policy", "migrates", "releases"),
    [
        ("priced", True, True),
        ("online", True, True),
        ("non-mig", False, True),
        ("non-rel", True, True),  # a migration still gives up the instance that it leaves
        ("non-mig-rel", False, False),
    ],
)
def test_replay_of_a_busy_network(policy, migrates, releases):
    result, events = events_of(BUSY, DRIFT, policy, settings=EAGER)
    assert replay(BUSY, records_of(BUSY, DRIFT), events) == approx(result.profit)
    assert (result.migrations > 0, result.releases > 0) == (migrates, releases)
    assert result.releases == sum(each["count"] for each in events if each["event"] == "release")
    assert result.admitted == sum(each["event"] == "admit" for each in events)
    assert result.profit < result.bound
    if policy == "non-rel":
        assert result.releases == result.migrations


@pytest.mark.parametrize("policy", ["priced", "online"])
def test_removing_later_slots_changes_no_earlier_event(policy):
    _, whole = events_of(BUSY, DRIFT, policy, bound=False)
    for cut in (1, 9, 17):
        _, early = events_of(BUSY, DRIFT[DRIFT.slot < cut], policy, bound=False)
        assert early == [event for event in whole if event["slot"] < cut]


def run_in_parts(policy, part, restart=False, slots=24):
    engine, refusals = Engine(BUSY, None, policy), []
    for slot, rows in islice(rows_by_slot(DRIFT), slots):
        while engine.ledger.slot < slot:
            engine.tick()
        for start in range(0, len(rows), part):
            decisions, _ = engine.admit(DRIFT[rows[start : start + part]])
            refusals += [each for each in decisions if not each["admitted"]]
            if restart:
                old, engine = engine, Engine(BUSY, None, policy)
                engine.restore(
                    old.snapshot(), list(old.ledger.running.bookings(old.ledger.network))
                )
    return engine, refusals


def test_priced_beats_online_when_requests_come_one_by_one():
    engine, refusals = run_in_parts("priced", 1, slots=12)
    assert engine.ledger.profit > run_in_parts("online", 1, slots=12)[0].ledger.profit
    assert engine.policy.datacenter_prices().max() > 0
    priced_out = [each for each in refusals if each["reason"] == "below_price"]
    assert priced_out and all(each["acceptable_payment"] for each in priced_out)


@pytest.mark.parametrize("policy", ["priced", "online"])
def test_restarts_change_nothing(policy):
    steady, restarted = run_in_parts(policy, 40), run_in_parts(policy, 40, restart=True)
    assert restarted[0].ledger.profit == approx(steady[0].ledger.profit)
    assert restarted[1] == steady[1]


def test_priced_admits_at_true_costs_until_it_has_seen_demand():
    scenario = make_scenario([("a", "b")], ["b"], capacity=8)
    engine = Engine(scenario)
    for number, payment in enumerate([1e6, 700]):
        asked = request(id=str(number), duration=200, payment=payment)
        assert len(engine.admit(Requests.from_records(scenario, [asked]))[0].admitted) == 1
        engine.tick()


def test_priced_releases_an_idle_instance_for_a_request_that_needs_its_room():
    scenario = make_scenario([("a", "b")], ["b"], {"x": 4.0, "y": 4.0}, capacity=8, preinstalled=1)
    requests = Requests.from_records(scenario, [request(function="y")] * 2)
    _, events = events_of(scenario, requests, "priced")
    assert [(each["event"], each.get("function")) for each in events] == [
        ("release", "x"), ("admit", None), ("admit", None),
    ]  # fmt: skip


def test_online_adjusts_once_idle_slots_exceed_the_threshold():
    scenario = make_scenario([("a", "b")], ["b"], preinstalled=5)
    engine = Engine(scenario, None, "online", Settings(threshold=10))
    released = [engine.tick().total("release") for _ in range(5)]
    assert released == [0, 0, 5, 0, 0]


def test_prediction_extends_the_least_squares_line():
    history = np.random.default_rng(0).integers(0, 50, (5, 2))
    assert predict_next(history) == approx(
        [np.polyval(np.polyfit(range(5), each, 1), 5) for each in history.T]
    )
    assert predict_next(history[:1]) == approx(history[0])


def test_predictions_that_do_not_fit_shrink_in_proportion():
    predicted, live = np.array([[30.0, 3], [10, -2]]), np.array([[1, 1], [1, 1]])
    kept = instances_to_keep(predicted, live, np.array([1, 2]), np.array([25, 25]))
    assert kept.tolist() == [[15, 3], [5, 1]]


def test_the_hindsight_bound_allows_for_scarce_room():
    scenario = make_scenario([("a", "b")], ["b"], capacity=4, preinstalled=1)
    records = [request(slot=slot, duration=1, payment=pay) for slot in range(3) for pay in (13, 8)]
    result = simulate(scenario, Requests.from_records(scenario, records))
    assert result.profit == approx(30) and result.bound == approx(30, rel=1e-3)
