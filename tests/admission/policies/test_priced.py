"""What people would notice about `priced`, and what the engine relies on."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import tollway
from tests.admission.cases import request
from tests.support import ROOT, make_scenario
from tollway import Requests, Scenario, ScenarioSettings, WorkloadSettings
from tollway.admission.amendments import Amendment
from tollway.admission.catalogue import POLICIES
from tollway.admission.engine import Engine
from tollway.admission.profit import revenue
from tollway.simulation.simulator import rows_by_slot
from tollway.topology.network import Network

EXAMPLE = tollway.load_scenario(ROOT / "examples/network.yaml")
README = request("s1", "s3", duration=5)


def problem(pattern="steady", slots=20, seed=3, supply=(), **demand):
    supply = ScenarioSettings(**{"capacity": 200, "preinstalled": 1} | dict(supply))
    scenario = tollway.generate(30, seed=seed, settings=supply)
    settings = WorkloadSettings(**{"arrivals": (40, 80)} | demand)
    return scenario, tollway.make_workload(
        scenario, slots=slots, pattern=pattern, seed=seed, settings=settings
    )


def run(scenario, requests, policy="priced"):
    return tollway.simulate(scenario, requests, policy, bound=False)


def engine_after(scenario, requests, policy="priced"):
    engine = Engine(scenario, policy=policy)
    for slot, rows in rows_by_slot(requests):
        list(engine.advance(slot))
        engine.admit(requests[rows])
    return engine


def post(engine, record, count=1):
    scenario, slot = engine.ledger.network.scenario, engine.ledger.slot
    one = Requests.from_records(scenario, [record])[np.zeros(count, np.int64)]
    names = [f"{slot}/{len(engine.ledger.running)}/{number}" for number in range(count)]
    return engine.admit(replace(one, id=np.array(names, object)))[0]


def is_admitted(engine, record):
    return len(post(engine.copy(), record).admitted) == 1


def edited(scenario, change):
    tree = scenario.model_dump()
    change(tree)
    return Scenario.model_validate(tree)


def after_a_trickle(scenario, slots):
    engine = Engine(scenario)
    for _ in range(slots):
        post(engine, README)
        engine.tick()
    return engine


@pytest.mark.parametrize("earlier_slots", [0, 6])
def test_one_rich_slot_does_not_price_an_empty_network(earlier_slots):
    engine = after_a_trickle(EXAMPLE, earlier_slots)
    post(engine, README | {"duration": 1, "payment": 300}, 5000)
    for _ in range(12):
        engine.tick()
        assert is_admitted(engine, README)


@pytest.mark.parametrize("earlier_slots", [0, 6])
@pytest.mark.parametrize("at_once", [1, 40])
def test_requests_that_are_posted_and_deleted_leave_links_unpriced(earlier_slots, at_once):
    scenario = edited(EXAMPLE, lambda tree: [each.update(capacity=200) for each in tree["links"]])
    engine = after_a_trickle(scenario, earlier_slots)
    for _ in range(40 // at_once):
        rich = README | {"duration": 20, "payment": 3000}
        for name in post(engine, rich, at_once).admitted.requests.id:
            engine.end(name)
    for _ in range(6):
        assert is_admitted(engine, README)
        engine.tick()


def test_a_burst_is_expected_to_end_and_lasting_demand_is_not():
    def late_price_as_share_of_present(rich_slots):
        scenario, requests = problem(slots=60, supply={"capacity": (300, 300)}, arrivals=(300, 300))
        requests = replace(requests, payment=3 * revenue(Network(scenario), requests))
        is_kept = (requests.slot >= 60 - rich_slots) | (np.arange(len(requests)) % 20 == 0)
        curve = engine_after(scenario, requests[is_kept]).policy.memory["capacity_curve"]
        return curve[-1].mean() / curve[0].mean()

    assert late_price_as_share_of_present(2) < 0.5
    assert late_price_as_share_of_present(60) > 0.8


def test_prices_fall_when_demand_stops():
    engine = engine_after(*problem(slots=8))
    assert engine.datacenter_prices().min() > 0
    steps = list(engine.advance(100_000))
    assert not engine.datacenter_prices().any() and len(steps) < 100


@pytest.mark.parametrize("payment", [0, 1e9])
def test_what_a_stranger_asks_for_hardly_moves_the_prices(payment):
    thin = request("s1", "s3", "ids", duration=2, payment=20)
    records = [thin | {"slot": slot} for slot in range(10) for _ in range(1 + slot**2 % 7 * 3)]
    requests = Requests.from_records(EXAMPLE, records)
    stranger = thin | {"id": "x", "slot": 2, "duration": 10_000, "payment": payment}
    engine = engine_after(EXAMPLE, requests[requests.slot <= 2])
    profits = []
    for has_asked in (False, True):
        trial = engine.copy()
        if has_asked:
            for name in post(trial, stranger).admitted.requests.id:
                trial.end(name)
        before = trial.ledger.profit
        for slot, rows in rows_by_slot(requests):
            if slot > 2:
                trial.tick()
                trial.admit(requests[rows])
        profits.append(trial.ledger.profit - before)
    left_behind = 14 * (payment > 0)  # the instance that was built for the stranger
    assert profits[0] > 0 and profits[1] - left_behind == approx(profits[0], rel=0.05)


def test_nearly_free_links_cause_few_migrations():
    scenario, requests = problem(
        slots=150, supply={"link_cost": 1e-4, "capacity": 100}, rate=2, duration=(20, 80)
    )
    result = run(scenario, requests)
    assert result.migrations < result.admitted


def test_a_high_payment_takes_the_place_of_an_idle_instance_that_demand_would_keep():
    scenario = make_scenario([("a", "b")], ["b"], {"x": 4.0, "y": 4.0}, capacity=8)
    usual = [request(function="x", duration=1, payment=500, slot=slot // 2) for slot in range(12)]
    engine = engine_after(scenario, Requests.from_records(scenario, usual))
    engine.tick()
    assert is_admitted(engine, request(function="y", payment=5000))


def in_other_money(scenario, factor):
    def convert(tree):
        for prices, keys in [
            (tree["prices"], ["compute", "bandwidth"]),
            *((link, ["cost"]) for link in tree["links"]),
            *((each, ["link_cost"]) for each in tree["datacenters"]),
            *(
                (offer, ["processing_cost", "instantiation_cost"])
                for each in tree["datacenters"]
                for offer in each["functions"].values()
            ),
        ]:
            prices.update({key: factor * prices[key] for key in keys})

    return edited(scenario, convert)


@pytest.mark.parametrize("policy", ["priced", "exp-cost", "dual-descent"])
def test_another_unit_of_money_changes_nothing(policy):
    scenario, requests = problem("drift", slots=12, period=5)
    plain = run(scenario, requests, policy)
    for factor in (2**-10, 2**14):  # these round nothing, so every decision must be the same
        other = run(in_other_money(scenario, factor), requests, policy)
        assert other.profit == approx(factor * plain.profit, rel=1e-9)
    assert run(in_other_money(scenario, 100), requests, policy).profit == approx(
        100 * plain.profit, rel=0.01
    )


def on_a_finer_clock(scenario, requests, parts):
    """Each cost of time is divided, and so is the payment's. Instances and moves cost the same."""

    def convert(tree):
        tree["prices"]["migration"] *= parts
        for offer in (
            offer for each in tree["datacenters"] for offer in each["functions"].values()
        ):
            offer["instantiation_cost"] *= parts

    finer = replace(requests, slot=requests.slot * parts, duration=requests.duration * parts)
    return edited(in_other_money(scenario, 1 / parts), convert), finer


@pytest.mark.parametrize("supply", [{}, {"instantiation_cost": 100, "preinstalled": 0}])
def test_a_finer_clock_changes_next_to_nothing(supply):
    scenario, requests = problem(slots=40, supply=supply, arrivals=(8, 14), duration=(8, 24))
    finer_scenario, finer = on_a_finer_clock(scenario, requests, 10)
    assert revenue(Network(finer_scenario), finer) == approx(revenue(Network(scenario), requests))
    assert run(finer_scenario, finer).profit == approx(run(scenario, requests).profit, rel=0.02)


@pytest.mark.parametrize("policy", POLICIES)
def test_skipping_quiet_slots_changes_nothing(policy):
    scenario, requests = problem(slots=6, supply={"capacity": 60}, arrivals=8, duration=(1, 60))
    requests = replace(requests, slot=requests.slot + 150 * (requests.slot // 3))
    skipping, ticking, skipped = Engine(scenario, None, policy), Engine(scenario, None, policy), 0
    for slot, rows in rows_by_slot(requests):
        skipped += slot - skipping.ledger.slot - len(list(skipping.advance(slot)))
        while ticking.ledger.slot < slot:
            ticking.tick()
        assert list(skipping.admit(requests[rows])[0]) == list(ticking.admit(requests[rows])[0])
    assert (skipping.ledger.profit, skipping.adjustments) == (
        ticking.ledger.profit,
        ticking.adjustments,
    )
    memories = [each.policy.memory.items() for each in (skipping, ticking)]
    one, other = ({name: array.tobytes() for name, array in each} for each in memories)
    assert one == other
    assert skipped > 50


def test_a_lone_request_rewrites_little_and_does_not_move_its_own_prices():
    scenario, requests = problem(slots=9)
    engine = engine_after(scenario, requests[requests.slot < 8])
    engine.tick()
    lone, seen = requests[requests.slot == 8], []
    for payment in (0, 1e9):
        trial = engine.copy()
        trial.admit(replace(lone[:1], payment=np.array([payment], float)))
        seen.append(trial.policy.memory["capacity_curve"])
    assert seen[0].any() and np.array_equal(*seen)
    before = dict(trial.policy.memory)
    trial.admit(lone[1:2])
    rewritten = [each for name, each in trial.policy.memory.items() if each is not before[name]]
    assert sum(each.nbytes for each in rewritten) < 5000


def test_an_edit_keeps_what_was_learned():
    scenario, requests = problem(slots=9)
    engine = engine_after(scenario, requests[requests.slot < 8])
    engine.tick()

    def reverse(tree):
        tree |= {key: tree[key][::-1] for key in ("switches", "functions", "datacenters")}

    changed, probe = engine.copy(), request("s1", "s2")
    changed.edit(edited(scenario, reverse))
    post(engine, probe), post(changed, probe)
    assert engine.datacenter_prices().min() > 0
    assert changed.datacenter_prices()[::-1] == approx(engine.datacenter_prices(), rel=0.1)


def delete(engine, name):
    engine.end(name)


def cut_down_and_delete(engine, name):
    engine.amend(name, Amendment(duration=1, bandwidth=1))
    engine.end(name)


@pytest.mark.parametrize(
    ("policy", "count", "together", "take_back"),
    [
        ("priced", 10, False, delete),
        ("priced", 10, True, cut_down_and_delete),
        ("priced", 20, True, delete),
        ("priced", 200, True, delete),  # most find no room, and cannot be deleted
        ("priced", 80, False, delete),
        ("exp-cost", 10, False, delete),
        ("dual-descent", 10, True, cut_down_and_delete),
    ],
)
def test_rich_offers_that_are_taken_back_at_once_teach_nothing(policy, count, together, take_back):
    scenario, requests = problem(slots=30, arrivals=(20, 30))
    start, rest = engine_after(scenario, requests[requests.slot < 8], policy), requests.slot >= 8
    start.tick()
    names = np.array([f"rich{number}" for number in range(count)], object)
    rich = replace(requests[:count], id=names, payment=np.full(count, 1e6))

    def later_profit(engine):
        opening = engine.ledger.profit
        for slot, rows in rows_by_slot(requests[rest]):
            list(engine.advance(slot))
            engine.admit(requests[rest][rows])
        return engine.ledger.profit - opening

    teased = start.copy()
    for batch in [rich] if together else (rich[row : row + 1] for row in range(count)):
        for name in teased.admit(batch)[0].admitted.requests.id:
            take_back(teased, name)
    assert later_profit(teased) > 0.97 * later_profit(start)
