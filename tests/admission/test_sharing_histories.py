"""Random histories with shares, resources, access links, replies, delays and `apart`.

After every call, the engine's state is held against the scenario's own numbers, by name.
"""

import random
from collections import Counter
from contextlib import suppress
from itertools import groupby, pairwise, product
from math import ceil, inf

import networkx as nx
import pytest
from pytest import approx

from tests.admission.test_any_history import SIZES, SWITCHES, draw_health, draw_scenario
from tollway import Requests, Scenario, Settings
from tollway.admission.amendments import Amendment, AmendmentRefused
from tollway.admission.edits import EditRefused
from tollway.admission.engine import Engine
from tollway.admission.moves import MoveRefused
from tollway.topology.health import link_name


def draw_sharing(draws):
    data = draw_scenario(draws, limits=draws.random() < 0.7).model_dump()
    for function in data["functions"]:
        function["throughput"] = draws.choice([None, 2, 5])
        function["resources"] = {"memory": draws.choice([0, 1, 2])}
        function["delay"] = draws.choice([None, 0.5, 1])
    for datacenter in data["datacenters"]:
        datacenter["resources"] = draws.choice([None, {"memory": 3}, {"memory": 6}])
        datacenter["link_capacity"] = draws.choice([None, 7, 12])
        for offer in datacenter["functions"].values():
            offer["idle_cost"], offer["processing_cost"] = 0.25, draws.choice([0.5, 4])
    data["hosts"] = [
        {"name": f"h{name}", "switch": name, "ip": f"10.1.0.{number}", "capacity": capacity}
        for number, name in enumerate(SWITCHES, 1)
        for capacity in [draws.choice([None, 5, 9])]
    ]
    return Scenario.model_validate(data)


def act(engine, draws, number):
    ids, scenario = engine.ledger.running.requests.id.tolist(), engine.scenario
    choice = draws.choice(["post", "other"] * 4 + ["health", "tick"] * 2 + ["edit", "drain"])
    if choice == "health":
        return [engine.set_health(draw_health(draws, scenario, ids))]
    if choice == "tick":
        return [engine.tick()]
    if choice == "drain":
        return [engine.drain(draws.choice(scenario.datacenters).name, draws.random() < 0.4)]
    if choice == "edit":
        return engine.edit(draw_sharing(draws), force=draws.random() < 0.6).steps
    if choice == "other" and ids:
        name, target = draws.choice(ids), draws.randrange(len(scenario.datacenters))
        if draws.random() < 0.4:
            return [engine.migrate(name, target, len(engine.booking(name).functions) - 1)]
        terms = draws.choice([None, 3, 12]), draws.choice([None, 1, 4]), draws.choice([None, 9e3])
        change = Amendment(*terms, reply_bandwidth=draws.choice([None, 0, 2]))
        return [engine.end(name) if draws.random() < 0.2 else engine.amend(name, change)]
    records = [
        {
            "id": f"r{number}.{part}",
            **dict(zip(("source", "destination"), draws.sample(SWITCHES, 2), strict=True)),
            "function": draws.choices(list(SIZES), k=draws.choice([0, 1, 1, 1, 2, 2, 2])),
            "bandwidth": draws.choice([1, 2, 3]),
            "reply_bandwidth": draws.choice([None, None, 1, 2]),
            "duration": draws.randint(2, 9),
            "max_delay": draws.choice([None, 4]),
            "apart": draws.random() < 0.4,
        }
        for part in range(draws.choice([1, 1, 3]))
    ]
    requests = Requests.from_records(scenario, records)
    quoted = engine.quote(requests)
    decisions, step = engine.admit(requests)
    written = list(decisions)
    assert [each["admitted"] for each in quoted] == [each["admitted"] for each in written]
    assert sum(each["profit"] for each in written) == approx(decisions.profit.sum())
    return [step]


class Audit:
    def __init__(self, engine):
        self.engine, scenario, network = engine, engine.scenario, engine.ledger.network
        self.functions = {each.name: each for each in scenario.functions}
        self.datacenters = {each.name: each for each in scenario.datacenters}
        limits = [(each.ends, each.capacity) for each in scenario.links]
        limits += [((each.name, each.switch), each.capacity) for each in scenario.hosts]
        limits += [((each.name, each.switch), each.link_capacity) for each in scenario.datacenters]
        self.limit = {way: limit or inf for ends, limit in limits for way in (ends, ends[::-1])}
        self.bookings = list(engine.ledger.running.bookings(network))
        self.stops, self.paths, self.load, self.shares = {}, {}, Counter(), Counter()
        for booking in self.bookings:
            self.stops[booking.id] = stops = [
                (network.datacenter_names[place], network.function_names[function])
                for function, place in zip(booking.functions, booking.datacenters, strict=True)
            ]
            for stop in stops:
                self.shares[stop] += self.share(booking, stop[1])
            if booking.route:
                path = network.path_names(booking.route, booking.datacenters)
                self.paths[booking.id] = hops = list(
                    pairwise([f"h{path[0]}", *path, f"h{path[-1]}"])
                )
                self.load.update(self.traffic(booking, hops))
        self.instances = {
            (place, function): int(count)
            for function, counts in zip(
                network.function_names, engine.ledger.live + engine.ledger.idle, strict=True
            )
            for place, count in zip(network.datacenter_names, counts, strict=True)
        }

    def share(self, booking, function):
        return booking.bandwidth / (self.functions[function].throughput or booking.bandwidth)

    def traffic(self, booking, hops):
        load = Counter()
        for hop in hops:
            load.update({hop: booking.bandwidth, hop[::-1]: booking.reply_bandwidth})
        return load

    def delay(self, booking, hops):
        inside = sum(self.functions[name].delay or 0 for _, name in self.stops[booking.id])
        return inside + sum(set(hop) <= set(SWITCHES) for hop in hops)

    def has_room(self, instances):
        for name, datacenter in self.datacenters.items():
            here = [(self.functions[f], n) for (at, f), n in instances.items() if at == name]
            memory = sum(function.resources["memory"] * count for function, count in here)
            if sum(function.size * count for function, count in here) > datacenter.capacity or (
                memory > (datacenter.resources or {}).get("memory", inf)
            ):
                return False
        return True

    def check(self):
        ledger, network = self.engine.ledger, self.engine.ledger.network
        assert all(load <= self.limit[hop] for hop, load in self.load.items())
        for channel, bits in enumerate(ledger.channel_load if network.limits_bandwidth else ()):
            assert self.load[network.channel_ends(channel)] == bits / 1e6
        assert self.has_room(self.instances) and (ledger.idle >= 0).all()
        for place, function in self.instances:
            pool = network.function_index[function], network.datacenter_index[place]
            assert ledger.shares[pool] == approx(self.shares[place, function])
            assert ledger.live[pool] == whole(self.shares[place, function])
        for booking in self.bookings:
            assert not booking.apart or len(set(booking.datacenters)) == len(booking.datacenters)
            if booking.route:
                assert self.delay(booking, self.paths[booking.id]) <= booking.max_delay
            else:
                assert not self.has_a_way(booking), booking

    def idle_cost(self):
        return 0.25 * (sum(self.instances.values()) - self.shares.total())

    def has_a_way(self, booking):
        """By trying every placement and every path, with idle instances released."""
        availability, names = self.engine.availability, self.engine.ledger.network.switch_names
        health, ends = availability.health, [names[booking.source], names[booking.destination]]
        closed = {*health.dead_switches, *health.disconnected_switches}
        if set(ends) & closed or booking.id in {*health.requests, *health.instances}:
            return False
        links = (each.ends for each in self.engine.scenario.links)
        graph = nx.Graph(each for each in links if link_name(*each) not in health.links)
        graph.add_nodes_from(SWITCHES)
        graph.remove_nodes_from(closed)

        def options(home, function):
            is_dead = (home, function) in health.functions or home[-1] in health.dead_switches
            for name, place in self.datacenters.items():
                works = function in place.functions and (name, function) not in health.functions
                is_open = (
                    is_dead or function != "proxy"
                ) and name not in availability.drained_names
                if works and place.switch in graph and (name == home or is_open):
                    yield name

        stops = self.stops[booking.id]
        for places in product(*(options(*stop) for stop in stops)):
            shares = self.shares.copy()
            for (home, function), place in zip(stops, places, strict=True):
                shares[place, function] += self.share(booking, function) * (place != home)
            is_together = booking.apart and len(set(places)) < len(places)
            if is_together or not self.has_room({at: whole(n) for at, n in shares.items()}):
                continue
            access = [(f"h{ends[0]}", ends[0]), (ends[1], f"h{ends[1]}")]
            access += [hop for at, _ in groupby(places) for hop in ((at[-1], at), (at, at[-1]))]
            legs = pairwise([ends[0], *(place[-1] for place in places), ends[1]])
            for parts in product(*(nx.all_simple_edge_paths(graph, *leg) for leg in legs)):
                hops = [*access, *(hop for part in parts for hop in part)]
                load = self.load + self.traffic(booking, hops)
                if self.delay(booking, hops) <= booking.max_delay and all(
                    amount <= self.limit[hop] for hop, amount in load.items()
                ):
                    return True
        return False


def whole(shares):
    return ceil(shares - 1e-9)


def instances_made(step):
    """By the events alone."""
    made = 0
    for event in step.events():
        made += {"create": 1, "release": -1}.get(event["event"], 0) * event.get("count", 0)
        for place in event.get("placements", [event] if event["event"] == "migrate" else []):
            made += place.get("new_instances", place["instance"] == "new")
    return made


@pytest.mark.parametrize(
    ("policy", "algorithm"),
    [("priced", "auction"), ("online", "auction"), ("exp-cost", "first-fit")],
)
def test_limits_and_money_are_true_after_every_call(policy, algorithm):
    seen = Counter()
    for seed in range(10):
        draws, finished = random.Random(seed), 0.0
        engine = Engine(draw_sharing(draws), algorithm, policy, Settings(threshold=0))
        before = Audit(engine)
        for number in range(70):
            earlier, steps = engine.ledger, None
            with suppress(MoveRefused, AmendmentRefused, EditRefused):
                steps = act(engine, draws, number)
            if steps is None:
                assert engine.ledger is earlier
                continue
            audit, ledger = Audit(engine), engine.ledger
            audit.check()
            for step in steps:
                seen.update(event["event"] for event in step.events())
                finished += sum(each.usage(step.slot).earned for each in step.finished_bookings())
            if len(steps) == 1:
                added = sum(audit.instances.values()) - sum(before.instances.values())
                assert added == instances_made(steps[0])
            live = sum(booking.usage(ledger.slot).earned for booking in audit.bookings)
            assert finished + live == approx(ledger.earned, abs=1e-6)
            assert ledger.accounts.revenue - sum(ledger.accounts[1:]) == approx(ledger.profit)
            idling = ledger.accounts.idle_cost - earlier.accounts.idle_cost
            assert idling == approx((ledger.slot - earlier.slot) * before.idle_cost(), abs=1e-9)
            before = audit
    kinds = "admit", "migrate", "reroute", "interrupt", "amend", "end", "release", "create"
    assert min(seen[kind] for kind in kinds) >= 2, seen
