"""Moving and ending requests, and what they earn."""

import pytest
from pytest import approx

from tests.admission.cases import request
from tests.support import make_scenario
from tollway import InputError, Requests
from tollway.admission.catalogue import POLICIES
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused
from tollway.topology.health import Health

# Links 0 to 2 are a triangle; dc1 hangs off b by link 3, and dc2 off c by a dear link 4.
LINKS = [("a", "b"), ("b", "c"), ("a", "c"), ("b", "near"), ("c", "far", {"cost": 0.3})]


def running(function="firewall", capacity=100):
    scenario = make_scenario(LINKS, ["near", "far"], {function: 4.0}, capacity)
    engine = Engine(scenario, None, "non-mig-rel")
    engine.admit(Requests.from_records(scenario, [request(function=function, duration=4)]))
    return engine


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


def test_a_chain_moves_in_one_step_where_no_half_way_meets_its_bound():
    ring = [(one, other, {"delay": 1}) for one, other in ("ab", "bc", "cd", "da")]
    scenario = make_scenario(ring, ["b", "d"], {"firewall": 1, "nat": 1})
    engine = Engine(scenario)
    chain = request("a", "c", "firewall>nat", max_delay=2, payment=500)
    engine.admit(Requests.from_records(scenario, [chain]))
    target = 1 - engine.booking("r1").datacenters[0]
    with pytest.raises(MoveRefused, match="within 2 ms"):
        engine.migrate("r1", target, 0)
    first, second = engine.migrate("r1", target, [0, 1]).events()
    assert (first["position"], first["continued"], second["position"]) == (0, True, 1)
    assert "continued" not in second and engine.booking("r1").datacenters == (target, target)


def test_a_copy_changes_by_itself():
    engine = Engine(make_scenario(LINKS, ["near"]))
    before, twin = engine.ledger, engine.copy()
    twin.admit(Requests.from_records(engine.scenario, [request()]))
    twin.tick()
    assert engine.ledger is before and engine.policy.memory == {} != twin.policy.memory


def test_only_served_slots_are_earned():
    engine = running("proxy")
    rate = (engine.ledger.profit + 5) / 4
    assert engine.ledger.earned == -5  # its new instance
    engine.tick()
    engine.set_health(Health({("b", "near"): "down"}))
    engine.tick()
    engine.set_health(Health())
    engine.tick()
    (booking,) = engine.end("r1").finished_bookings()
    usage = booking.usage(engine.ledger.slot)
    engine.tick()
    assert (usage.slots_served, usage.slots_interrupted) == (2, 1)
    assert usage.earned == approx(2 * rate - 5) == engine.ledger.earned
    assert engine.ledger.profit == approx(4 * rate - 5)


@pytest.mark.parametrize("policy", POLICIES)
def test_passing_quiet_slots_at_once_changes_nothing(policy):
    scenario = make_scenario(LINKS, ["near", "far"], capacity=8)
    slow, quick = (Engine(scenario, None, policy) for _ in range(2))
    for slot in (0, 1, 90, 400):
        while slow.ledger.slot < slot:
            slow.tick()
        list(quick.advance(slot))
        records = [request(id=f"{slot}.{each}", duration=each * 7) for each in range(1, 4)]
        decided = [
            list(each.admit(Requests.from_records(scenario, records))[0]) for each in (slow, quick)
        ]
        assert decided[0] == decided[1] and quick.ledger.slot == slot
        assert quick.ledger.earned == approx(slow.ledger.earned)


def test_an_algorithm_that_cannot_serve_the_network_is_refused_at_the_start():
    scenario = make_scenario([("a", "b", {"capacity": 10})], ["b"])
    Engine(scenario).check()
    with pytest.raises(InputError, match="links have capacities, which approx cannot"):
        Engine(scenario, None, "online").check()


def test_single_functions_taken_from_a_list_with_chains_can_use_idle_capacity():
    scenario = make_scenario(LINKS, ["near"], {"firewall": 4.0, "nat": 3.0}, 7, preinstalled=1)
    records = [request(function=chain, payment=500) for chain in ("nat", "nat", "firewall>nat")]
    decisions, _ = Engine(scenario).admit(Requests.from_records(scenario, records)[:2])
    assert [each["admitted"] for each in decisions] == [True, True]
