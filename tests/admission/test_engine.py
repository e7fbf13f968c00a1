"""Ending, moving and rerouting requests."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.admission.cases import problems, request
from tests.support import make_scenario
from tollway import InputError, Requests
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused

# Links 0 to 2 are a triangle; dc1 hangs off b by link 3, and dc2 off c by a dear link 4.
LINKS = [("a", "b"), ("b", "c"), ("a", "c"), ("b", "near"), ("c", "far", {"cost": 0.3})]


def running(function="firewall", capacity=100):
    scenario = make_scenario(LINKS, ["near", "far"], {function: 4.0}, capacity)
    engine = Engine(scenario, None, "non-mig-rel")
    engine.admit(Requests.from_records(scenario, [request(function=function, duration=4)]))
    return engine


def kinds(step):
    return [event["event"] for event in step.events()]


def test_a_migration_is_booked_for_the_slots_that_remain():
    engine = running()
    engine.tick()
    before = engine.ledger.profit
    (event,) = engine.migrate("r1", 1).events()
    assert (event["datacenter"], event["instance"]) == ("dc2", "new")
    dearer, transfer = 3 * 10 * (0.9 - 0.4), 0.5 * 10 * 0.6
    assert engine.ledger.profit == approx(before - dearer - transfer - 5)
    assert (engine.ledger.live.tolist(), engine.ledger.idle.tolist()) == ([[0, 1]], [[1, 0]])


def test_a_migration_that_cannot_be_made_says_why():
    with pytest.raises(MoveRefused, match="not migratable"):
        running("proxy").migrate("r1", 1)
    with pytest.raises(MoveRefused, match="already runs"):
        running().migrate("r1", 0)
    with pytest.raises(InputError, match="not running"):
        running().migrate("r2", 1)


def test_a_failed_link_is_passed_by_and_avoided():
    engine = running()
    before = engine.ledger.profit
    (event,) = engine.set_links_down(frozenset({0})).events()
    assert (event["event"], event["path"][:3]) == ("reroute", ["a", "c", "b"])
    assert engine.ledger.profit == approx(before - 4 * 10 * 0.1)
    later = Requests.from_records(engine.ledger.network.scenario, [request(id="later")])
    assert next(iter(engine.admit(later)[0]))["path"][:3] == ["a", "c", "b"]
    assert kinds(engine.set_links_down(frozenset())) == []


def test_a_request_leaves_a_data_centre_that_is_cut_off():
    assert running().set_links_down(frozenset({3})).flows()["r1"].datacenters == (1,)


def test_a_request_that_cannot_move_waits_for_the_link():
    engine = running("proxy")
    before = engine.ledger.profit
    step = engine.set_links_down(frozenset({3}))
    assert kinds(step) == ["interrupt"] and step.flows()["r1"].route is None
    assert kinds(engine.tick()) == []
    assert kinds(engine.set_links_down(frozenset())) == ["reroute"]
    assert engine.ledger.profit == approx(before)


def test_a_failed_transaction_winds_everything_back():
    engine = Engine(make_scenario(LINKS, ["near"]))
    before = engine.ledger
    with pytest.raises(OSError), engine.transaction():
        engine.admit(Requests.from_records(before.network.scenario, [request()]))
        engine.tick()
        raise OSError
    assert engine.ledger is before and engine.policy.memory == {}


@given(problems(most=20), st.sampled_from(["priced", "online"]), st.randoms(use_true_random=True))
def test_the_ledger_stays_consistent_whatever_happens(problem, policy, random):
    scenario, _, requests = problem
    engine = Engine(scenario, None, policy)
    for row in range(len(requests)):
        engine.admit(requests[row : row + 1])
        ids, choice = engine.ledger.running.requests.id.tolist(), random.randrange(5)
        if choice == 0:
            engine.tick()
        elif choice == 1:
            links = range(len(scenario.links))
            engine.set_links_down(frozenset(link for link in links if random.random() < 0.4))
        elif choice == 2 and ids:
            engine.end(random.choice(ids))
        elif ids:
            before = engine.ledger
            try:
                engine.migrate(random.choice(ids), random.randrange(len(scenario.datacenters)))
            except MoveRefused:
                assert engine.ledger is before
        ledger, live = engine.ledger, np.zeros_like(engine.ledger.live)
        for flow in ledger.running.flows(ledger.network):
            live[flow.functions, flow.datacenters] += 1
            assert flow.end > ledger.slot
            assert ledger.network.arc_up[ledger.network.arcs(flow.route or ())].all()
        assert (live == ledger.live).all() and (ledger.idle >= 0).all()
        assert (ledger.used <= ledger.network.capacity).all() and np.isfinite(ledger.profit)
