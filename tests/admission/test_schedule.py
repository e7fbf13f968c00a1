"""Booking ahead in the engine: a promise holds against everything that comes later."""

import random
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from math import ceil

import numpy as np
import pytest
from pytest import approx

import tollway
from tests.admission.test_any_history import SIZES, SWITCHES, draw_health, draw_scenario
from tests.admission.test_sharing_histories import draw_sharing
from tollway import Answer, Policy, Requests, Scenario
from tollway.admission.actions import Create, Migrate, Release
from tollway.admission.amendments import Amendment, AmendmentRefused
from tollway.admission.catalogue import ALGORITHMS, POLICIES
from tollway.admission.checker import Checker
from tollway.admission.edits import EditRefused
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused
from tollway.admission.solvers.auction import auction
from tollway.errors import AnswerError, InputError
from tollway.formats.requests import load_requests
from tollway.formats.requests.writing import write_requests
from tollway.topology.health import Health


def line(near=2, far=0, link=None, throughput=None, preinstalled=0):
    """a – b – c. Each instance takes 2 GHz, in `near` at b or in the dearer `far` at c."""

    def datacenter(name, switch, capacity, cost):
        offer = {"processing_cost": cost, "instantiation_cost": 3}
        offers = {"nat": offer, "ids": offer | {"preinstalled": preinstalled}}
        return {
            "name": name,
            "switch": switch,
            "link_cost": 0,
            "capacity": capacity,
            "functions": offers,
        }

    return Scenario.model_validate(
        {
            "version": 1,
            "prices": {"compute": 10, "bandwidth": 1},
            "functions": [
                {"name": "nat", "size": 2, "throughput": throughput},
                {"name": "ids", "size": 2, "migratable": True},
            ],
            "switches": [{"name": name} for name in "abc"],
            "links": [
                {"ends": tuple(ends), "cost": 0.1, "capacity": link} for ends in ("ab", "bc")
            ],
            "datacenters": [datacenter("near", "b", near, 1)]
            + [datacenter("far", "c", far, 2)] * bool(far),
        }
    )


def asking(name, start=None, duration=3, **fields):
    usual = {"source": "a", "destination": "c", "function": "nat", "bandwidth": 10}
    return usual | {"id": name, "start_slot": start, "duration": duration} | fields


def post(engine, *records):
    """Each one's data centre, or the reason for its refusal."""
    decisions, _ = engine.admit(Requests.from_records(engine.scenario, records))
    return [each["reason"] or each["placements"][0]["datacenter"] for each in decisions]


def kinds(step):
    return [(each["event"], each.get("request")) for each in step.events()]


@pytest.mark.parametrize("policy", POLICIES)
@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (line(), "no_capacity"),
        (line(near=20, link=15), "no_bandwidth"),
        (line(throughput=15), "no_capacity"),
    ],
)
def test_only_the_interval_is_held(policy, scenario, reason):
    engine, rich = Engine(scenario, "auction", policy), {"payment": 1e6}
    assert post(engine, asking("booked", 5)) == ["near"]
    assert not engine.ledger.live.any() and not engine.ledger.channel_load.any()
    for clash in (asking("x", None, 6), asking("x", 7), asking("x", 3), asking("x", renew=True)):
        assert post(engine, clash | rich) == [reason]
    assert (
        post(engine, asking("before", None, 5, **rich), asking("after", 8, **rich)) == ["near"] * 2
    )
    with pytest.raises(AmendmentRefused, match="promised to a booking") as refused:
        engine.amend("before", Amendment(duration=6, payment=1e7))
    assert refused.value.reason == reason
    for slot, name in ((4, "before"), (5, "booked"), (8, "after")):
        list(engine.advance(slot))
        assert engine.ledger.running.requests.id.tolist() == [name]
        assert not engine.ledger.running.interrupted.any()
    assert engine.ledger.timeline is None


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_one_batch_shares_the_capacity_over_time(algorithm):
    scenario = line()
    records = [asking("late", 6), asking("clash", 4, payment=30), asking("now"), asking("mid", 3)]
    solution = tollway.solve(scenario, Requests.from_records(scenario, records), algorithm)
    shown = [(each["id"], each["reason"], each.get("start_slot")) for each in solution.decisions]
    assert shown == [
        ("late", None, 6), ("clash", "no_capacity", None), ("now", None, None), ("mid", None, 3)
    ]  # fmt: skip
    assert solution.profit == approx(sum(each["profit"] for each in solution.decisions))
    assert solution.bound is None
    assert list(solution.decisions)[1]["detail"].endswith("in its slots counts as taken.")
    with pytest.raises(InputError, match="'late' has a start_slot"):
        tollway.ilp_model(scenario, Requests.from_records(scenario, records))


def test_bookings_share_an_instance_that_only_part_of_their_time_has():
    engine = Engine(line(throughput=25))
    assert post(engine, asking("a", 10, 10)) == post(engine, asking("b", 5, 10)) == ["near"]
    assert post(engine, asking("c", None, 30)) == ["no_capacity"]
    assert post(engine, asking("d", None, 30, bandwidth=5)) == ["near"]


def test_idle_instances_make_way_and_a_reused_one_is_not_paid_for():
    engine = Engine(line(preinstalled=1), None, Policy)
    assert post(engine, asking("a", 1, 1), asking("b", 2, 1)) == ["near"] * 2
    assert post(engine, asking("c", function="ids", duration=2)) == ["no_capacity"]
    assert engine.ledger.accounts.instantiation_cost == 6 and engine.ledger.earned == 0
    assert kinds(engine.tick()) == [("release", None), ("start", "a")]
    assert kinds(engine.tick()) == [("start", "b")]
    engine.tick()
    assert engine.ledger.accounts.instantiation_cost == 3
    assert engine.ledger.profit == approx(engine.ledger.earned)


def test_a_quote_holds_and_a_cancellation_leaves_nothing():
    engine = Engine(line())
    (quoted,) = engine.quote(Requests.from_records(engine.scenario, [asking("a", 5)]))
    least = quoted["acceptable_payment"]
    assert post(engine, asking("a", 5, payment=least - 0.02)) == ["unprofitable"]
    assert post(engine, asking("a", 5, payment=least)) == ["near"]
    assert kinds(engine.end("a")) == [("end", "a")]
    assert engine.ledger.profit == approx(0) and post(engine, asking("b", None, 9)) == ["near"]


def test_a_change_that_is_refused_keeps_the_old_promise():
    engine = Engine(line())
    post(engine, asking("a", 5), asking("b", 10))
    for change in (Amendment(duration=6), Amendment(start_slot=9), Amendment(payment=1)):
        with pytest.raises(AmendmentRefused):
            engine.amend("a", change)
    assert post(engine, asking("x", 5)) == ["no_capacity"]
    engine.amend("a", Amendment(duration=6, start_slot=13))
    assert (engine.booking("a").end, engine.booking("a").billing.revenue) == (19, 180)
    assert post(engine, asking("x", 5)) == ["near"]


class Grabbing(Policy):
    """Written for a release without bookings: it moves everything to `near`, and fills up `far`."""

    def adjust(self, ledger):
        rows = np.flatnonzero(ledger.running.datacenter[:, 0] == 1)
        moves = Migrate(rows, 0 * rows, 0 * rows, rows >= 0)
        ledger.apply(moves)
        vacated = ledger.count(ledger.running.requests.function[rows], 0 * rows + 1)
        return [moves, Release(vacated), Create(np.array([[0, len(rows)], [0, 0]]))]


def test_no_move_takes_a_promise():
    engine = Engine(line(far=2), None, Grabbing)
    assert post(engine, asking("booked", 3)) == ["near"]
    assert post(engine, asking("long", None, 9, function="ids")) == ["far"]
    with pytest.raises(MoveRefused, match="GHz"):
        engine.migrate("long", 0)
    assert not engine.tick().total("migrate")
    engine.end("booked")
    assert engine.tick().total("migrate") == 1


def test_an_algorithm_that_ignores_the_limits_is_refused():
    engine = Engine(line(), lambda batch: Answer(np.zeros(len(batch.requests), int)), Policy)
    post(engine, asking("booked", 3))
    for clash in (asking("x", None, 4), asking("x", 5)):
        with pytest.raises(AnswerError, match=r"need 4 GHz in slot \d, more than its 2"):
            post(engine, clash)
    booked = engine.booking("booked")
    with pytest.raises(AnswerError, match="promised to a booking in slot 3"):
        engine.ledger.promising([], [booked._replace(id="twin")])
    with pytest.raises(AnswerError, match="carries 20 Mbps in slot 3"):
        Checker(line(near=20, link=15)).check_intervals([booked, booked])


def test_a_fault_moves_a_booking_or_reports_it_and_it_keeps_its_place():
    engine = Engine(line(far=2))
    post(engine, asking("a", 5, payment=900), asking("b", 6))
    broken = Health(functions={("near", "nat"): "it has crashed"})
    assert kinds(engine.set_health(broken)) == [("at_risk", "a")]
    assert "it has crashed" in engine.booking("a").cause
    assert kinds(engine.set_health(Health())) == [("replan", "a")]
    engine.set_health(broken)
    assert kinds(engine.end("b")) == [("end", "b"), ("replan", "a")]
    assert (engine.booking("a").datacenters, engine.booking("a").cause) == ((1,), None)
    engine.set_health(Health(hosts={"a": "its port is down"}))
    assert kinds(engine.tick(slots=5)) == [("start", "a"), ("interrupt", "a")]
    assert kinds(engine.set_health(Health())) == [("reroute", "a")]


def test_drains_and_edits_plan_it_again():
    engine = Engine(line(far=2))
    post(engine, asking("a", 5, payment=900))
    assert kinds(engine.drain("near")) == [("replan", "a")]
    engine.drain("near", False)
    assert post(engine, asking("b", 6)) == ["near"]
    assert kinds(engine.drain("far")) == []
    with pytest.raises(EditRefused, match="no way is left for 10 Mbps in its time"):
        engine.edit(line(near=2))
    assert not engine.edit(line(near=4)).stranded
    assert list(engine.edit(line(near=2), force=True).stranded) == ["b"]
    assert list(engine.ledger.scheduled) == ["a"]


@pytest.mark.parametrize("suffix", ["csv", "json", "jsonl"])
def test_a_file_books_ahead_in_a_simulation(suffix, tmp_path):
    scenario, path, events = line(), tmp_path / f"requests.{suffix}", []
    records = [asking("a", 40), asking("b", None, 50, slot=1), asking("c", None, 38, slot=2)]
    write_requests(Requests.from_records(scenario, records), scenario, path)
    requests = load_requests(path, scenario)
    result = tollway.simulate(
        scenario, requests, "non-mig-rel", series=True, on_event=events.append
    )
    happened = [(each["slot"], each["event"], each["request"]) for each in events]
    assert happened == [(0, "book", "a"), (2, "admit", "c"), (40, "start", "a")]
    assert (result.admitted, result.profit) == (2, approx(41 * (30 - 1 - 2) - 3))
    assert result.series["profit"].sum() == approx(result.profit) and result.profit <= result.bound
    with pytest.raises(InputError, match="start_slot"):
        tollway.simulate(scenario, replace(requests, slot=requests.slot + 41))


def test_a_file_names_the_line_of_a_start_in_the_past(tmp_path):
    path = tmp_path / "requests.csv"
    path.write_text(
        "source,destination,function,bandwidth,duration,slot,start_slot\na,c,nat,1,1,5,4"
    )
    with pytest.raises(InputError, match=r"row 2.*start_slot.*before slot 5"):
        load_requests(path, line())


def act(engine, draws, number, draw):
    ledger, scenario = engine.ledger, engine.scenario
    ids = [*ledger.running.requests.id, *ledger.scheduled]
    choice = draws.choice(
        ["post"] * 8 + ["change", "tick"] * 4 + ["health"] * 2 + ["edit", "drain"]
    )
    if choice == "health":
        return [engine.set_health(draw_health(draws, scenario) if number % 2 else Health())]
    if choice == "tick":
        return [engine.tick(slots=draws.choice([1, 1, 1, 1, 4]))]
    if choice == "drain":
        return [engine.drain(draws.choice(scenario.datacenters).name, draws.random() < 0.4)]
    if choice == "edit":
        return engine.edit(draw(draws), force=draws.random() < 0.6).steps
    if choice == "change" and ids:
        name = draws.choice(ids)
        if draws.random() < 0.3 and name not in ledger.scheduled:
            return [engine.migrate(name, draws.randrange(len(scenario.datacenters)))]
        terms = draws.choice([None, 2, 12]), draws.choice([None, 1, 4]), draws.choice([None, 9e3])
        change = Amendment(*terms, start_slot=draws.choice([None, None, ledger.slot + 3]))
        return [engine.end(name) if draws.random() < 0.3 else engine.amend(name, change)]
    records = [
        {
            "id": f"r{number}.{part}",
            **dict(zip(("source", "destination"), draws.sample(SWITCHES, 2), strict=True)),
            "function": draws.choices(list(SIZES), k=draws.choice([0, 1, 1, 1, 1, 2, 2])),
            "bandwidth": draws.choice([1, 2, 3]),
            "reply_bandwidth": draws.choice([None, None, 1]),
            "duration": draws.randint(1, 7),
            "renew": draws.random() < 0.1,
            "start_slot": draws.choice([None, ledger.slot + draws.randint(0, 6)]),
        }
        for part in range(draws.choice([1, 1, 4]))
    ]
    requests = Requests.from_records(scenario, records)
    quoted = engine.quote(requests)
    decisions, step = engine.admit(requests)
    assert [(each["id"], each["reason"]) for each in quoted] == [
        (each["id"], each["reason"]) for each in decisions
    ]
    return [step]


def assert_everything_fits(ledger):
    """Slot by slot, by names and with the scenario's own numbers."""
    network, scenario, bookings = ledger.network, ledger.network.scenario, list(ledger.bookings())
    limits = [(each.ends, each.capacity) for each in scenario.links]
    limits += [((each.name, each.switch), each.capacity) for each in scenario.hosts or ()]
    limits += [((each.name, each.switch), each.link_capacity) for each in scenario.datacenters]
    limit = {frozenset(ends): most for ends, most in limits if most}
    for slot in {ledger.slot, *(each.start for each in ledger.scheduled.values())}:
        load, shares = Counter(), Counter()
        for each in (each for each in bookings if each.start <= slot < each.held_until):
            path = each.route and network.path_names(each.route, each.datacenters)
            for hop in pairwise([f"h{path[0]}", *path, f"h{path[-1]}"]) if path else ():
                load.update({hop: each.bandwidth, hop[::-1]: each.reply_bandwidth})
            for pool in zip(each.functions, each.datacenters, strict=True):
                shares[pool] += each.bandwidth / (
                    scenario.functions[pool[0]].throughput or each.bandwidth
                )
        assert all(mbps <= limit.get(frozenset(hop), mbps) for hop, mbps in load.items())
        for place, datacenter in enumerate(scenario.datacenters):
            held = [(f, ceil(shares[at, place] - 1e-9)) for at, f in enumerate(scenario.functions)]
            assert sum(f.size * count for f, count in held) <= datacenter.capacity
            for name, most in (datacenter.resources or {}).items():
                assert sum(f.resources[name] * count for f, count in held) <= most


@pytest.mark.parametrize(
    ("policy", "draw"),
    [
        ("priced", draw_sharing),
        ("priced", lambda draws: draw_scenario(draws, limits=True)),
        ("online", lambda draws: draw_scenario(draws, limits=False)),
        ("online", draw_sharing),
    ],
)
def test_promises_and_money_are_true_after_every_call(policy, draw):
    seen = Counter()
    for seed in range(6):
        draws = random.Random(seed)
        algorithm = "auction" if seed % 2 else lambda batch: auction(batch)  # checked
        engine, finished, stored = Engine(draw(draws), algorithm, policy), 0.0, {}
        for number in range(80):
            before, steps = engine.ledger, []
            with suppress(MoveRefused, AmendmentRefused, EditRefused):
                steps = act(engine, draws, number, draw)
            ledger, events = engine.ledger, [each for step in steps for each in step.events()]
            seen.update(each["event"] for each in events)
            assert_everything_fits(ledger)
            for step in steps:
                finished += sum(each.usage(step.slot).earned for each in step.finished_bookings())
                stored = {name: each for name, each in stored.items() if name not in step.ended}
                stored |= step.bookings()
            assert stored.keys() == {each.id for each in ledger.bookings()}
            live = sum(each.usage(ledger.now).earned for each in stored.values())
            assert finished + live == approx(ledger.earned, abs=1e-6)
            assert ledger.accounts.revenue - sum(ledger.accounts[1:]) == approx(ledger.profit)
            assert all(
                each.route and each.start > ledger.slot for each in ledger.scheduled.values()
            )

            for name in (each["request"] for each in events if each["event"] == "start"):
                if engine.availability.health == Health():
                    assert engine.booking(name).route and not before.scheduled[name].cause
            if ledger.timeline:  # A restart builds the same table.
                again = ledger.holding(ledger.network, ledger.idle, list(ledger.bookings()))
                assert again.next_start == ledger.next_start
                assert np.array_equal(again.timeline.code, ledger.timeline.code)
                assert np.array_equal(again.timeline.change, ledger.timeline.change)
    assert min(seen[each] for each in ("book", "start", "replan", "at_risk", "amend", "miss")), seen


def test_a_booking_without_functions_holds_its_links():
    engine = Engine(line(link=15), lambda batch: auction(batch))
    plain = Requests.from_records(engine.scenario, [asking(name, 2, function=[]) for name in "ab"])
    assert Counter(each["reason"] for each in engine.admit(plain)[0]) == {
        None: 1,
        "no_bandwidth": 1,
    }
    (name,) = engine.ledger.scheduled
    assert post(engine, asking("x")) == ["no_bandwidth"]
    assert kinds(engine.drain("near")) == []
    assert kinds(engine.set_health(Health(links={("a", "b"): "cut"}))) == [("at_risk", name)]
    assert kinds(engine.set_health(Health())) == [("replan", name)]
    engine.amend(name, Amendment(bandwidth=5))
    engine.amend(name, Amendment(duration=9))
    with pytest.raises(EditRefused):
        engine.edit(line(link=2))
    assert not engine.edit(line(link=5)).stranded
    assert kinds(engine.tick(slots=2)) == [("start", name)]
    assert engine.booking(name).route
