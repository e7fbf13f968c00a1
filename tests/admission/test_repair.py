"""Failures, drains and edits, one case at a time."""

import random
from collections import Counter
from copy import copy

import pytest
from pytest import approx

import tollway
from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Requests, Scenario
from tollway.admission.amendments import Amendment
from tollway.admission.edits import EditRefused
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused
from tollway.admission.replanning import Replanner
from tollway.topology.health import Health, link_name

# A triangle; dc1 hangs off b, and dc2 off c by a dear link.
LINKS = [("a", "b"), ("b", "c"), ("a", "c"), ("b", "near"), ("c", "far", {"cost": 0.3})]
FUNCTIONS = {"firewall": 4.0, "nat": 4.0, "proxy": 4.0}
NETWORK = make_scenario(LINKS, ["near", "far"], FUNCTIONS)


def running(*records, scenario=NETWORK):
    engine = Engine(scenario)
    for number, record in enumerate(records or [request(duration=4)], 1):
        assert post(engine, record | {"id": f"r{number}"})["admitted"]
    return engine


def post(engine, record):
    (decision,) = engine.admit(Requests.from_records(engine.scenario, [{"id": "new"} | record]))[0]
    return decision


def cut(*links):
    return Health({link_name(*link): "down" for link in links})


def kinds(step):
    return [(event["event"], event.get("request")) for event in step.events()]


def edited(engine, change):
    data = engine.scenario.model_dump(mode="json")
    change(data)
    return Scenario.model_validate(data)


def test_a_failed_link_is_passed_by_and_avoided():
    engine = running()
    before = engine.ledger.profit
    (event,) = engine.set_health(cut("ab")).events()
    assert (event["event"], event["path"][:3]) == ("reroute", ["a", "c", "b"])
    assert engine.ledger.profit == approx(before - 4 * 10 * 0.1)
    assert post(engine, request())["path"][:3] == ["a", "c", "b"]
    assert kinds(engine.set_health(Health())) == []


def test_a_whole_chain_leaves_a_data_centre_that_is_cut_off():
    engine = running(request(function="firewall>nat", payment=500))
    assert engine.set_health(cut(("b", "near"))).bookings()["r1"].datacenters == (1, 1)


def test_a_function_that_cannot_migrate_waits_for_a_link_but_not_for_a_dead_host():
    engine = running(request(function="proxy", duration=4))
    before = engine.ledger.profit
    (event,) = engine.set_health(cut(("b", "near"))).events()
    assert event["event"] == "interrupt" and "'proxy' cannot move" in event["cause"]
    assert kinds(engine.tick()) == []
    assert kinds(engine.set_health(Health())) == [("reroute", "r1")]
    assert engine.ledger.profit == approx(before)
    for dead in (Health(functions={("dc1", "proxy"): "down"}), Health(dead_switches={"near": ""})):
        twin = engine.copy()
        assert twin.set_health(dead).bookings()["r1"].datacenters == (1,)
        assert (
            post(twin, request(function="proxy", payment=99))["placements"][0]["datacenter"]
            == "dc2"
        )


def test_a_disconnected_switch_keeps_its_traffic_and_gets_no_more():
    engine = running()
    assert kinds(engine.set_health(Health(disconnected_switches={"near": ""}))) == []
    assert "near" not in post(engine, request(payment=99))["path"]
    engine.tick()
    assert engine.booking("r1").datacenters == (0,)


def test_a_host_that_is_down_interrupts_its_requests_and_refuses_new_ones():
    engine = running(request(), request("c", "b"))
    assert kinds(engine.set_health(Health(hosts={"a": "port down"}))) == [("interrupt", "r1")]
    both = Requests.from_records(NETWORK, [request(id="x"), request("c", "b", id="y")])
    refused, admitted = engine.admit(both)[0]
    assert (refused["reason"], admitted["admitted"]) == ("unreachable", True)
    assert refused["detail"] == "Host 'a' cannot be reached (port down)."
    assert kinds(engine.set_health(Health())) == [("reroute", "r1")]


def test_the_most_valuable_is_kept_and_the_other_returns_when_anything_is_freed():
    links = [("a", "b", {"capacity": 20}), ("a", "c", {"capacity": 10}), ("c", "b")]
    scenario = make_scenario(links, ["b"])
    engine = running(request(payment=100), request(payment=200), scenario=scenario)
    assert kinds(engine.set_health(cut("ab"))) == [("interrupt", "r1"), ("reroute", "r2")]
    assert engine.booking("r1").cause == "no route that is left carries 10 Mbps"
    assert kinds(engine.end("r2")) == [("end", "r2"), ("reroute", "r1")]


def test_a_repair_releases_idle_instances_that_are_in_its_way():
    scenario = make_scenario(LINKS, ["near", "far"], FUNCTIONS, capacity=4)
    engine = running(request(), request(function="nat", payment=99), scenario=scenario)
    engine.end("r2")
    step = engine.set_health(Health(functions={("dc1", "firewall"): "down"}))
    assert kinds(step) == [("release", None), ("migrate", "r1")]


def test_a_request_whose_rules_are_refused_holds_up_no_other():
    engine = running(request(), request())
    engine.unsteerable = {"r1": "no rules"}
    assert kinds(engine.set_health(cut("ab"))) == [("interrupt", "r1"), ("reroute", "r2")]
    assert kinds(engine.copy().tick()) == [("reroute", "r1")]


def test_a_drain_moves_what_can_move_and_lets_nothing_back():
    engine = running(request(duration=9), request(function="proxy>nat", duration=9, payment=900))
    engine.drain("dc1")
    assert post(engine, request(payment=99))["placements"][0]["datacenter"] == "dc2"
    with pytest.raises(MoveRefused, match="drained"):
        engine.migrate("r1", 0)
    engine.tick()
    assert [engine.booking(name).datacenters for name in ("r1", "r2")] == [(1,), (0, 1)]
    engine.drain("dc1", False)
    assert engine.migrate("r1", 0).total("migrate") == 1


def test_new_prices_and_a_new_order_leave_a_request_as_it_is():
    def change(data):
        data["prices"]["compute"] *= 3
        for section in ("switches", "links", "functions", "datacenters"):
            data[section].reverse()

    engine, untouched = running(), running()
    steps, stranded = engine.edit(edited(engine, change))
    assert not stranded and not any(step.bookings() or step.ended for step in steps)
    booking, network = engine.booking("r1"), engine.ledger.network
    assert network.path_names(booking.route, booking.datacenters)[:4] == ["a", "b", "near", "dc1"]
    for each in (engine, untouched):
        list(each.advance(5))
    assert engine.ledger.earned == approx(untouched.ledger.earned) == engine.ledger.profit


def test_an_edit_that_would_strand_a_request_needs_force():
    engine = running(request(), request(function="proxy"), request(function="nat"))

    def change(data):
        del data["datacenters"][0], data["functions"][1], data["datacenters"][0]["functions"]["nat"]

    before, scenario = engine.ledger, edited(engine, change)
    with pytest.raises(EditRefused, match="'r3': function 'nat' is gone") as refusal:
        engine.edit(scenario)
    assert set(refusal.value.stranded) == {"r2", "r3"} and engine.ledger is before
    (ending, moving), stranded = engine.edit(scenario, force=True)
    assert ending.ended == list(stranded) == ["r3"] and moving.total("migrate") == 2


def test_a_smaller_capacity_takes_idle_instances_first_and_then_the_least_valuable():
    engine = running(*(request(payment=payment) for payment in (100, 300, 200)))
    engine.end("r3")
    engine.edit(edited(engine, lambda data: data["datacenters"][0].update(capacity=4)))
    assert [engine.booking(name).datacenters for name in ("r1", "r2")] == [(1,), (0,)]
    assert not engine.ledger.idle.any()


@pytest.mark.parametrize("seed", range(3))
def test_a_request_recovers_just_as_if_all_were_planned_after_every_call(seed, monkeypatch):
    draws, plans, plan = random.Random(seed), Counter(), Replanner.plan
    limits = tollway.ScenarioSettings(
        capacity=(80, 160), preinstalled=0, link_capacity=900, link_delay=(1, 5)
    )
    scenario = tollway.generate(30, seed=seed, settings=limits)
    load = tollway.WorkloadSettings(chain_length=(1, 3), delay_slack=(1, 4), bandwidth=(5, 20))
    engine = Engine(scenario, "auction", "online")
    engine.admit(tollway.make_workload(scenario, requests=80, seed=seed, settings=load))
    engine.edit(edited(engine, lambda it: [each.update(capacity=30) for each in it["links"]]), True)
    thorough, recovered = engine.copy(), 0
    thorough.availability = copy(engine.availability)

    def counted(planner, booking):
        plans[planner._availability is engine.availability] += 1
        return plan(planner, booking)

    monkeypatch.setattr(Replanner, "plan", counted)
    while (waiting := engine.ledger.running.interrupted.sum()) and len(engine.ledger.running):
        name = draws.choice(engine.ledger.running.requests.id)
        narrower = Amendment(bandwidth=engine.booking(name).bandwidth / 2, payment=1e6)
        method, *arguments = draws.choices(
            [("end", name), ("amend", name, narrower), ("tick",)], [5, 5, 1]
        )[0]
        events = list(getattr(engine, method)(*arguments).events())
        with monkeypatch.context() as patch:
            patch.setattr(Replanner, "could_use_gains", lambda _, left, rows: rows.end > 0)
            assert events == list(getattr(thorough, method)(*arguments).events())
        recovered += method != "tick" and engine.ledger.running.interrupted.sum() < waiting
    assert recovered >= 3 and plans[True] < plans[False] / 2, plans
