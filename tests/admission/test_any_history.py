"""Random histories on tight networks, held against plain definitions after every call."""

import random
from collections import Counter
from contextlib import suppress
from itertools import pairwise, product

import networkx as nx
import numpy as np
import pytest
from pytest import approx

from tollway import Requests, Scenario
from tollway.admission.amendments import Amendment, AmendmentRefused
from tollway.admission.edits import EditRefused
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused
from tollway.topology.health import Health, link_name

SIZES = {"firewall": 2, "nat": 3, "proxy": 1}
SWITCHES = "abcde"


def draw_scenario(draws, limits):
    """Parts of one design, in any order, so that two draws are an edit of each other."""

    def some(items, share):
        items = list(items)
        return draws.sample(items, max(round(share * len(items)), 1))

    offer = {"processing_cost": 0.5, "instantiation_cost": 2}
    return Scenario.model_validate(
        {
            "version": 1,
            "prices": {"compute": draws.choice([8, 9]), "bandwidth": 2},
            "functions": [{"name": name, "size": SIZES[name]} for name in some(SIZES, 1)],
            "switches": [{"name": name} for name in some(SWITCHES, 1)],
            "links": [
                {"ends": tuple(ends), "cost": draws.choice([0.1, 0.3]), "delay": 1}
                | ({"capacity": draws.choice([4, 6, 9])} if limits else {})
                for ends in some(["ab", "bc", "cd", "de", "ea", "ac", "bd"], 0.9)
            ],
            "datacenters": [
                {
                    "name": f"at-{switch}",
                    "switch": switch,
                    "link_cost": 0.05,
                    "capacity": draws.choice([6, 9, 14]),
                    "functions": dict.fromkeys(some(SIZES, draws.choice([0.7, 1, 1])), offer),
                }
                for switch in some("bde", draws.choice([0.7, 1, 1]))
            ],
        }
    )


def draw_health(draws, scenario, ids=()):
    def few(names, share):
        return {name: "test" for name in names if draws.random() < share}

    offers = [(each.name, name) for each in scenario.datacenters for name in each.functions]
    return Health(
        links=few((link_name(*link.ends) for link in scenario.links), 0.15),
        dead_switches=few(SWITCHES, 0.04),
        disconnected_switches=few(SWITCHES, 0.04),
        functions=few(offers, 0.1),
        hosts=few(SWITCHES, 0.03),
        requests=few(ids, 0.1),
        instances=few(ids, 0.05),
    )


def act(engine, draws, number, limits):
    ids, scenario = engine.ledger.running.requests.id.tolist(), engine.scenario
    choice = draws.choice(["post"] * 6 + ["health"] * 3 + ["tick", "edit", "drain", "other"] * 2)
    if choice == "health":
        return [engine.set_health(draw_health(draws, scenario, ids))]
    if choice == "tick":
        return [engine.tick(slots=3 if number % 7 == 0 else 1)]
    if choice == "drain":
        return [engine.drain(draws.choice(scenario.datacenters).name, draws.random() < 0.4)]
    if choice == "edit":
        return engine.edit(draw_scenario(draws, limits), force=draws.random() < 0.4).steps
    if choice == "other" and ids:
        name, target = draws.choice(ids), draws.randrange(len(scenario.datacenters))
        change = Amendment(draws.choice([None, 3, 12]), draws.choice([None, 1, 4]))
        change = change._replace(stops_renewing=number % 2 == 0)
        calls = [
            lambda: engine.end(name),
            lambda: engine.amend(name, change),
            lambda: engine.amend(name, change),
            lambda: migrate(engine, name, target, [None, True, False][number % 3]),
        ]
        return [draws.choice(calls)()]
    record = {
        "id": f"r{number}",
        "source": draws.choice(SWITCHES),
        "destination": draws.choice(SWITCHES),
        "function": draws.choices(list(SIZES), k=draws.choice([1, 2]) if limits else 1),
        "bandwidth": draws.choice([1, 2, 3]),
        "duration": draws.randint(2, 9),
        "renew": number % 5 == 0,
        "max_delay": draws.choice([None, 3]) if limits else None,
    }
    if number % 6 == 1 and engine.algorithm_name != "approx":
        record["function"] = []
    return [engine.admit(Requests.from_records(scenario, [record]))[1]]


def migrate(engine, name, target, pin):
    """A move is refused for GHz only if running requests leave too few."""
    audit, datacenter = Audit(engine), engine.scenario.datacenters[target]
    try:
        return engine.migrate(name, target, range(len(audit.stops[name])), pin)
    except MoveRefused as refusal:
        needed = sum(SIZES[each] for home, each in audit.stops[name] if home != datacenter.name)
        is_full = audit.used[datacenter.name] + needed > datacenter.capacity
        assert is_full or "GHz" not in str(refusal)
        raise


def hops_of(path):
    return [hop for hop in pairwise(path) if not any(stop.startswith("at-") for stop in hop)]


class Audit:
    """The engine's state by names, without its own tables."""

    def __init__(self, engine):
        network, self.health = engine.ledger.network, engine.availability.health
        self.engine, self.drained = engine, engine.availability.drained_names
        self.datacenters = {each.name: each for each in engine.scenario.datacenters}
        self.capacity = {
            ends: link.capacity or np.inf
            for link in engine.scenario.links
            for ends in (link.ends, link.ends[::-1])
        }
        self.bookings = list(engine.ledger.running.bookings(network))
        self.stops, self.paths, self.load, self.used = {}, {}, Counter(), Counter()
        for booking in self.bookings:
            self.stops[booking.id] = [
                (network.datacenter_names[place], network.function_names[function])
                for function, place in zip(booking.functions, booking.datacenters, strict=True)
            ]
            self.paths[booking.id] = booking.route and network.path_names(
                booking.route, booking.datacenters
            )
            for hop in hops_of(self.paths[booking.id] or []):
                self.load[hop] += booking.bandwidth
            for place, function in self.stops[booking.id]:
                self.used[place] += SIZES[function]

    def check(self):
        ledger, health = self.engine.ledger, self.health
        assert all(load <= self.capacity[hop] for hop, load in self.load.items())
        assert (ledger.idle >= 0).all() and (ledger.used <= ledger.network.capacity).all()
        names, network = ledger.network.switch_names, ledger.network
        arcs = zip(network.arc_tail, network.arc_head, ledger.arc_reserved / 1e6, strict=True)
        assert all(self.load[names[tail], names[head]] == load for tail, head, load in arcs)
        assert ledger.live.sum() == sum(map(len, self.stops.values()))
        for booking in self.bookings:
            assert booking.end > ledger.slot and bool(booking.route) != bool(booking.cause)
            assert all(
                name in self.datacenters[at].functions for at, name in self.stops[booking.id]
            )
            if path := self.paths[booking.id]:
                assert len(hops_of(path)) <= booking.max_delay
                assert not any(link_name(*hop) in health.links for hop in hops_of(path))
                assert not set(path) & set(health.dead_switches)
                assert not {path[0], path[-1]} & set(health.hosts)
                assert not set(self.stops[booking.id]) & set(health.functions)
                assert booking.id not in health.instances
            elif booking.id not in health.instances:
                assert not self.has_a_way(booking), booking

    def has_a_way(self, booking):
        health, names = self.health, self.engine.ledger.network.switch_names
        closed = {*health.dead_switches, *health.disconnected_switches}
        source, destination = names[booking.source], names[booking.destination]
        if {source, destination} & {*closed, *health.hosts}:
            return False
        graph = nx.DiGraph(hop for hop in self.capacity if link_name(*hop) not in health.links)
        graph.add_nodes_from(SWITCHES)
        graph.remove_nodes_from(closed)

        def options(home, function):
            is_dead = (home, function) in health.functions or home[-1] in health.dead_switches
            for name, place in self.datacenters.items():
                works = function in place.functions and (name, function) not in health.functions
                may_move = (is_dead or function != "proxy") and name not in self.drained
                if works and place.switch in graph and (name == home or may_move):
                    yield name

        stops = self.stops[booking.id]
        for places in product(*(options(*stop) for stop in stops)):
            used = self.used.copy()
            for (home, function), place in zip(stops, places, strict=True):
                used[place] += SIZES[function] * (place != home)
            if any(used[name] > each.capacity for name, each in self.datacenters.items()):
                continue
            ends = pairwise([source, *(place[-1] for place in places), destination])
            for parts in product(*(nx.all_simple_edge_paths(graph, *pair) for pair in ends)):
                hops = Counter(hop for part in parts for hop in part)
                if hops.total() <= booking.max_delay and all(
                    self.load[hop] + count * booking.bandwidth <= self.capacity[hop]
                    for hop, count in hops.items()
                ):
                    return True
        return False

    def replay_links(self, step, capacity):
        """Every link's capacity holds after each line."""
        bandwidth = {booking.id: booking.bandwidth for booking in self.bookings}
        paths = {name: path for name, path in self.paths.items() if name not in step.ended}
        for event in step.events():
            if (name := event.get("request")) in bandwidth:
                bandwidth[name] = event.get("bandwidth", bandwidth[name])
                if event["event"] != "amend":
                    paths[name] = event.get("path")
            load = Counter()
            for name, path in paths.items():
                for hop in hops_of(path or []):
                    load[hop] += bandwidth[name]
            assert all(amount <= capacity[hop] for hop, amount in load.items()), event


@pytest.mark.parametrize(
    ("policy", "limits"), [("priced", True), ("priced", False), ("online", False)]
)
def test_limits_money_and_states_are_true_after_every_call(policy, limits):
    seen = Counter()
    for seed in range(16):
        draws = random.Random(seed)
        engine, finished, stored = Engine(draw_scenario(draws, limits), None, policy), 0.0, {}
        before = Audit(engine)
        for number in range(90):
            if number % 4 == 0:  # as under `billing`, where a tick can also be overdue
                engine.ledger = engine.ledger.at(engine.ledger.now + 0.3)
            ledger, steps = engine.ledger, None
            with suppress(MoveRefused, AmendmentRefused, EditRefused):
                steps = act(engine, draws, number, limits)
            if steps is None:
                assert engine.ledger is ledger
                continue
            audit, ledger = Audit(engine), engine.ledger
            audit.check()
            if len(steps) == 1:
                before.replay_links(steps[0], audit.capacity)
            for step in steps:
                seen.update(event["event"] for event in step.events())
                finished += sum(
                    booking.usage(step.ledger.now).earned for booking in step.finished_bookings()
                )
                stored = {
                    name: booking for name, booking in stored.items() if name not in step.ended
                }
                stored |= step.bookings()
            # A store that follows the steps alone knows every request, and what it has earned.
            assert list(stored) == list(audit.stops)
            for booking in audit.bookings:
                assert stored[booking.id].cause == booking.cause
                if audit.paths[booking.id] != before.paths.get(booking.id, 0):
                    assert booking.id in steps[-1].bookings()
            live = sum(booking.usage(ledger.now).earned for booking in stored.values())
            assert finished + live == approx(ledger.earned, abs=1e-6)
            assert ledger.accounts.revenue - sum(ledger.accounts[1:]) == approx(ledger.profit)
            before = audit
    kinds = "admit", "migrate", "reroute", "interrupt", "amend", "end", "release", "renew"
    assert min(seen[kind] for kind in kinds) >= 3, seen
