"""Shares, resources, delays, idle costs, access links, replies and `apart`, worked by hand."""

import numpy as np
import pytest
from pytest import approx

import tollway
from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Answer, AnswerError, InputError, Migrate, Policy, Requests, Scenario
from tollway.admission.amendments import Amendment, AmendmentRefused
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused

SHARED = {"throughput": 100}


def line(function=(), datacenter=(), offer=(), link=(), port=None, sites="b"):
    """A Mbps costs 0.2 a slot from a to b. An instance of 4 GHz costs 1 a slot, and 5 to make."""
    functions = {"firewall": 4.0, "nat": 4.0}
    data = make_scenario([("a", "b", link)], sites, functions, capacity=20).model_dump()
    for each in data["functions"]:
        each |= dict(function)
    for each in data["datacenters"]:
        each |= dict(datacenter)
        each["functions"] = {name: own | dict(offer) for name, own in each["functions"].items()}
    if port:
        data["hosts"] = [
            {"name": "ann", "switch": "a", "ip": "10.1.0.1", "capacity": port},
            {"name": "bob", "switch": "b", "ip": "10.1.0.2"},
        ]
    return Scenario.model_validate(data)


def decide(scenario, *records, algorithm="auction"):
    requests = Requests.from_records(scenario, records)
    return list(tollway.solve(scenario, requests, algorithm).decisions)


def running(scenario, *records, policy=Policy):
    engine = Engine(scenario, "auction", policy)
    assert len(engine.admit(Requests.from_records(scenario, records))[0].admitted) == len(records)
    return engine


def test_a_large_request_takes_several_instances_and_pays_by_its_share():
    (decision,) = decide(line(SHARED), request(bandwidth=250))
    assert decision["revenue"] == approx(2 * (2 * 4 * 2.5 + 250))
    assert decision["profit"] == approx(decision["revenue"] - 2 * (2.5 + 250 * 0.2) - 3 * 5)
    (place,) = decision["placements"]
    assert (place["share"], place["new_instances"], place["instance"]) == (2.5, 3, "new")


def test_small_requests_repay_together_an_instance_that_none_repays_alone():
    small = request(bandwidth=1, payment=3)
    assert decide(line(SHARED), small)[0]["reason"] == "unprofitable"
    decisions = decide(line(SHARED), *[small] * 4)
    assert [each["profit"] for each in decisions] == approx([3 - 2 * 0.21 - 5 / 4] * 4)


@pytest.mark.parametrize(
    ("scenario", "terms", "reason", "numbers"),
    [
        (line(SHARED), {"bandwidth": 400_000}, "no_capacity", "20 of the 16000 GHz that 4000 new"),
        (
            line({"resources": {"memory": 2}}, {"resources": {"memory": 1.5}}),
            {},
            "no_capacity",
            "1.5 of the 2 GB of memory that a new one needs",
        ),
        (line({"delay": 2}, link={"delay": 1}), {"max_delay": 2.5}, "delay", "takes 3 ms"),
        (line(port=8), {}, "no_bandwidth", "from ann to a has 8 of the 10 Mbps"),
        (line(port=20), {"reply_bandwidth": 30}, "no_bandwidth", "a to ann has 20 of the 30"),
        (line(link={"capacity": 20}), {"reply_bandwidth": 30}, "no_bandwidth", "b to a has 20"),
        (
            line(datacenter={"link_capacity": 12}),
            {"reply_bandwidth": 5},
            "no_bandwidth",
            "from dc1 to b has 12 of the 15 Mbps",
        ),
        (line(), {"function": "firewall>nat", "apart": True}, "unreachable", "kept apart"),
    ],
)
def test_a_refusal_gives_its_numbers(scenario, terms, reason, numbers):
    (decision,) = decide(scenario, request() | terms)
    assert (decision["reason"], decision["acceptable_payment"]) == (reason, None)
    assert numbers in decision["detail"]


@pytest.mark.parametrize(
    ("scenario", "terms", "name"),
    [
        (line(SHARED), {"bandwidth": 600}, "throughput"),
        (line({"resources": {"memory": 2}}, {"resources": {"memory": 1}}), {}, "resources"),
        (line({"delay": 2}), {"max_delay": 1}, "delay"),
        (line(port=8), {}, "host 'ann'"),
        (line(datacenter={"link_capacity": 8}), {}, "link_capacity"),
        (line(link={"capacity": 20}), {"reply_bandwidth": 30}, "reply_bandwidth"),
        (line(), {"function": "firewall>nat", "apart": True}, "apart"),
    ],
)
def test_an_algorithm_that_ignores_a_limit_is_stopped_by_its_name(scenario, terms, name):
    def always_the_first(batch):
        return Answer(np.zeros_like(batch.requests.chain))

    with pytest.raises(AnswerError, match=name):
        decide(scenario, request() | terms, algorithm=always_the_first)
    with pytest.raises(InputError, match=f"{name}.*greedy cannot"):
        decide(scenario, request() | terms, algorithm="greedy")


def test_replies_are_charged_and_the_functions_count_in_the_delay():
    scenario = line({"delay": 0.2}, link={"delay": 0.1})
    record = request(reply_bandwidth=30, max_delay=0.3, attributes={"tier": "gold"})
    (decision,) = decide(scenario, record)
    assert decision["revenue"] == 2 * (2 * 4 + 40)
    assert decision["profit"] == approx(decision["revenue"] - 2 * (1 + 40 * 0.2) - 5)
    assert (decision["delay"], decision["attributes"]) == (0.3, {"tier": "gold"})


def test_every_slot_pays_for_the_instances_less_the_shares():
    scenario = line(SHARED, offer={"idle_cost": 2})
    records = [request(bandwidth=150), request(bandwidth=50, slot=5)]
    requests = Requests.from_records(scenario, records)
    runs = [
        tollway.simulate(scenario, requests, Policy, bound=False, series=series)
        for series in (True, False)
    ]
    assert runs[0].series["idle_cost"] == approx([1, 1, 4, 4, 4, 3])
    assert [run.idle_cost for run in runs] == approx([17, 17])
    assert runs[0].series["profit"].sum() == approx(runs[1].profit)


def test_no_move_brings_together_what_is_to_be_kept_apart():
    class Gather(Policy):
        def adjust(self, ledger):
            target = ledger.running.datacenter[:1, 0]
            return [Migrate(np.array([0]), np.array([1]), target, np.array([True]))]

    record = request(function="firewall>nat", apart=True, duration=9)
    engine = running(line(sites="ab"), record, policy=Gather)
    places = engine.booking("r1").datacenters
    with pytest.raises(AnswerError, match="apart"):
        engine.tick()
    with pytest.raises(MoveRefused, match="apart"):
        engine.migrate("r1", places[0], 1)
    engine.drain("dc1")
    assert engine.booking("r1").datacenters == places and len(set(places)) == 2


def test_a_share_grows_and_shrinks_with_the_bandwidth():
    engine = running(line(SHARED), request(bandwidth=50, duration=4))
    with pytest.raises(AmendmentRefused, match="needs 20 GHz, and 16 GHz") as refusal:
        engine.amend("r1", Amendment(bandwidth=600))
    assert refusal.value.reason == "no_capacity"
    events = list(engine.amend("r1", Amendment(bandwidth=250)).events())
    assert [(each["event"], each.get("count")) for each in events] == [
        ("create", 2),
        ("amend", None),
    ]
    (at_once,) = decide(line(SHARED), request(bandwidth=250, duration=4))
    assert engine.ledger.profit == approx(at_once["profit"])
    engine.amend("r1", Amendment(bandwidth=50))
    assert (engine.ledger.live.sum(), engine.ledger.idle.sum()) == (1, 2)
    assert engine.booking("r1").billing.revenue == approx(4 * (4 + 50) + 2 * 5)  # and what was made
    assert engine.booking("r1").cost_per_slot == approx(0.5 + 50 * 0.2)


def test_replies_can_be_added_and_given_up_at_their_price():
    engine = running(line(port=40), request())
    with pytest.raises(AmendmentRefused, match="from 'a' to 'ann' has 40 of the 50 Mbps"):
        engine.amend("r1", Amendment(reply_bandwidth=50))
    for replies in (30, 5, 0):
        engine.amend("r1", Amendment(reply_bandwidth=replies))
        (at_once,) = decide(line(port=40), request(reply_bandwidth=replies))
        assert engine.ledger.profit == approx(at_once["profit"])
        assert engine.ledger.channel_load[-1] == replies * 10**6


def test_an_edit_of_the_throughput_pays_for_what_it_needs_and_keeps_the_rest_idle():
    engine = running(line(SHARED), request(bandwidth=150))
    profit = engine.ledger.profit
    (event,) = engine.edit(line({"throughput": 50})).steps[1].events()
    assert (event["event"], event["count"], engine.ledger.profit) == ("create", 1, profit - 5)
    engine.edit(line({"throughput": 200}))
    assert (engine.ledger.live.sum(), engine.ledger.idle.sum()) == (1, 2)
