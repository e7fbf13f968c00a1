"""`Capacity` against plain counting, and the callers that must agree because they share it."""

from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.admission.cases import request
from tests.support import make_scenario
from tollway import Create, Requests
from tollway.admission.capacity import Capacity, Demand
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused
from tollway.topology.network import Network

SIZES = {"firewall": 2, "nat": 3, "ids": 5}
SCENARIO = make_scenario([("a", "b", {"capacity": 10})], ["a", "b"], SIZES)
NETWORK = Network(SCENARIO)
PLACES = st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=1, max_size=4)


@st.composite
def capacities(draw):
    def amounts(count, most):
        return np.array(draw(st.lists(st.integers(0, most), min_size=count, max_size=count)))

    free = amounts(2, 9) * round(1 / NETWORK.size_unit)
    idle = amounts(6, 2).reshape(3, 2)
    return Capacity(NETWORK, idle, np.zeros_like(idle), free[None], amounts(2, 10) * 10**6)


def ghz(instances):
    return np.array(list(SIZES.values())) @ instances


def table(places):
    counts = np.zeros((3, 2), np.int64)
    for place, count in Counter(places).items():
        counts[place] = count
    return counts


@given(capacities(), PLACES)
def test_one_request_fits_exactly_if_its_new_instances_do(left, places):
    demand, new = Demand(places, (), 1), np.maximum(table(places) - left.idle, 0)
    fits = (ghz(new) <= left.ghz_free + 1e-9).all()
    assert left.fits(demand) == fits

    functions, datacenter = zip(*places, strict=True)
    requests = Requests.from_columns(
        source=[0], destination=0, chain=[functions], bandwidth=1, duration=1
    )
    datacenter = np.array([datacenter])
    is_new = left.new_instances_alone(requests, datacenter)
    assert tuple(is_new[0]) == left.new_instances(demand) and is_new.sum() == new.sum()
    assert (left.new_instances_together(requests, datacenter, np.zeros(1)) == is_new).all()
    dimension, free = left.shortages_alone(requests, datacenter)
    lacks = dimension >= 0
    assert lacks.any() != fits
    if shortage := left.instance_shortage(demand):
        assert (shortage.at, shortage.available) == (lacks.argmax(), free[0, lacks.argmax()])

    together = Capacity(NETWORK, left.idle.copy(), left.headroom, left.room.copy(), left.arc_free)
    together.take_together(requests, datacenter, is_new, {})
    left.take(demand)
    assert (left.idle == together.idle).all() and (left.free == together.free).all()
    assert left.overfull.any() != fits


@given(capacities(), PLACES)
def test_room_can_be_made_exactly_if_the_demand_fits_by_releasing(left, places):
    demand, before = Demand(places, (), 1), left.ghz_free + ghz(left.idle)
    fits = left.fits(demand, releasing=True)
    left.take(demand)
    was_overfull, released = left.overfull, left.make_room()
    assert left.overfull.any() != fits
    assert (left.idle >= 0).all() and not released[:, ~was_overfull].any()
    assert left.ghz_free + ghz(left.idle) + ghz(table(places)) == pytest.approx(before)
    assert (left.ghz_free[was_overfull] < max(SIZES.values())).all()


@given(capacities(), st.integers(1, 6))
def test_a_link_that_is_crossed_twice_counts_twice(left, bandwidth):
    demand, (there, back) = Demand([], ((0, 1), (1, 0), (0, 1)), bandwidth), left.megabits_free
    fits = left.fits(demand)
    assert fits == (2 * bandwidth <= there and bandwidth <= back)
    left.take(demand)
    assert left.is_overloaded != fits


def beside_idle_instances(capacity):
    """A firewall runs in dc1. In dc2 are an idle NAT and a running IDS, which take 8 GHz."""
    scenario = make_scenario([("a", "b")], ["a", "b"], SIZES, capacity)
    engine = Engine(scenario, None, "non-mig-rel")
    records = [request("a", "a", "firewall"), request("b", "b", "ids")]
    engine.admit(Requests.from_records(scenario, records))
    engine.ledger = engine.ledger.apply(Create(table([(1, 1)])))
    return engine


def test_a_migration_releases_an_idle_instance_as_a_drain_does():
    moved = list(beside_idle_instances(9).migrate("r1", 1).events())
    assert [(each["event"], each["function"]) for each in moved] == [
        ("release", "nat"),
        ("migrate", "firewall"),
    ]
    assert moved == list(beside_idle_instances(9).drain("dc1").events())
    assert [each["event"] for each in beside_idle_instances(10).migrate("r1", 1).events()] == [
        "migrate"
    ]


def test_a_migration_for_which_no_room_can_be_made_gives_the_numbers():
    engine = beside_idle_instances(9)
    engine.admit(Requests.from_records(engine.scenario, [request("a", "a", "ids", id="big")]))
    before = engine.ledger
    with pytest.raises(MoveRefused, match="needs 5 GHz, and 4 GHz there are free or held by idle"):
        engine.migrate("big", 1)
    assert engine.ledger is before
