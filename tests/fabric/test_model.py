"""The generated rules, traced packet by packet through model switches."""

import math
import random
from itertools import pairwise, product

import networkx as nx
import pytest

from tests.fabric.model import ModelNetwork, answer, number, packet
from tests.fabric.rig import RING
from tests.support import make_scenario
from tollway.admission.flow import Flow
from tollway.admission.requests import Match
from tollway.controller import wiring
from tollway.controller.dataplane import DataplaneError, Steering
from tollway.controller.openflow import rules
from tollway.controller.openflow.tables import Tables
from tollway.topology.network import Network

LINKS = [*RING, ("s3", "s6"), ("s6", "s7"), ("s7", "s1"), ("s7", "s8")]
SCENARIO = make_scenario(LINKS, ["s2", "s4", "s4", "s8"], dict.fromkeys("abc", 1.0))
NETWORK = Network(SCENARIO)
GRAPH = nx.Graph(list(NETWORK.arc_index))
SWITCHES, SITES = range(8), range(4)


class World:
    def __init__(self, steerings=None, notes=None, **sizes):
        layout = wiring.Wiring(SCENARIO)
        self.tables = Tables(layout, **sizes)
        self.unsaved = self.tables.restore(steerings or {}, notes or {})
        self.model = ModelNetwork(layout, self.tables)

    def apply(self, changes):
        change = self.tables.prepare(changes)
        self.model.obey(change.additions)
        self.model.obey(self.tables.switch_over(change))
        self.model.obey(self.tables.retire(change))

    def send(self, steering, protocol=None, source_port=None, destination_port=None):
        flow, match = steering
        fields = packet(
            *wiring.request_ips(flow.source, flow.destination),
            protocol or ("udp" if match.protocol == "any" else match.protocol),
            source_port or match.source_port or 50_000,
            destination_port or match.destination_port or 60_000,
        )
        return fields, self.model.trace(flow.source, fields)

    def check(self, steering, *others):
        """The request's packets take its route, or a mixture of those given, there and back."""
        flow = steering.flow
        sent, there = self.send(steering)
        assert there.host == flow.destination
        assert there.fields["ipv4_dst"] & 0xFFFF == number(wiring.host_ip(there.host)) & 0xFFFF
        back = self.model.trace(flow.destination, answer(there.fields))
        assert back.host == flow.source
        assert all(answer(back.fields)[name] == sent[name] for name in ("ipv4_src", "ipv4_dst"))
        assert there.meters == back.meters == [round(flow.bandwidth * 1000)]
        for stops in (there.functions, back.functions[::-1]):
            assert tuple(function for function, _ in stops) == flow.functions
            for position, (_, site) in enumerate(stops):
                assert site in {each.flow.datacenters[position] for each in (steering, *others)}
        if not others:
            walk = [flow.source, *(hop for part in flow.route for _, hop in pairwise(part))]
            assert there.switches == back.switches[::-1] == walk


def cheapest(name, source, functions, sites, destination, **match):
    route = NETWORK.cheapest_route(source, sites, destination)
    flow = Flow(name, source, destination, functions, sites, route, 12.5, math.inf, 1)
    return Steering(flow, Match(**match))


def rerouted(steering, route, **changes):
    return steering._replace(flow=steering.flow._replace(route=route, **changes))


def random_placement(draws, steering, sites):
    """A route of random simple paths, which is seldom the cheapest."""
    flow = steering.flow
    stops = [flow.source, *NETWORK.datacenter_switch[list(sites)].tolist(), flow.destination]
    route = tuple(
        (start,)
        if start == end
        else tuple(draws.choice(list(nx.all_simple_paths(GRAPH, start, end))))
        for start, end in pairwise(stops)
    )
    return rerouted(steering, route, datacenters=tuple(sites))


def random_steerings(draws, count):
    steerings = {}
    for port in range(1000, 1000 + count):
        length = draws.choice([1, 1, 2, 3, 6])
        functions, sites = tuple(draws.choices(range(3), k=length)), draws.choices(SITES, k=length)
        source, destination = draws.choices(SWITCHES, k=2)
        ports = draws.sample(["source_port", "destination_port"], draws.choice([1, 2]))
        match = {"protocol": draws.choice(["tcp", "udp", "any"]), **dict.fromkeys(ports, port)}
        steering = cheapest(f"r{port}", source, functions, tuple(sites), destination, **match)
        steerings[f"r{port}"] = random_placement(draws, steering, sites)
    return steerings


def test_hundreds_of_chains_take_their_routes_and_leave_no_trace():
    world, steerings = World(), random_steerings(random.Random(1), 300)
    empty = world.model.contents()
    arcs = [NETWORK.arcs(each.flow.route) for each in steerings.values()]
    assert sum(len(set(each)) < len(each) for each in arcs) > 50
    assert all(world.send(each)[1].host is None for each in steerings.values())
    world.apply(steerings)
    for steering in steerings.values():
        world.check(steering)
    ended = list(steerings)[::2]
    world.apply(dict.fromkeys(ended))
    for name in ended:
        assert world.send(steerings.pop(name))[1].functions == []
    for steering in steerings.values():
        world.check(steering)
    world.apply(dict.fromkeys(steerings))
    assert world.model.contents() == empty


@pytest.mark.parametrize("protocol", ["any", "icmp", "tcp"])
def test_every_pattern_of_shared_switches(protocol):
    world, ends = World(), [0, 1, 3]
    chains = [((2,), (0,)), ((0, 0), (1, 1)), ((0, 1), (1, 2)), ((1, 0, 1), (0, 1, 0))]
    for source, destination, chain in product(ends, ends, chains):
        steering = cheapest("r", source, *chain, destination, protocol=protocol)
        world.apply({"r": steering})
        world.check(steering)
        world.apply({"r": None})


def test_a_segment_may_turn_back_on_its_own_link():
    world = World()
    steering = rerouted(cheapest("r", 0, (2,), (0,), 0), ((0, 4, 0, 1), (1, 2, 1, 0)))
    world.apply({"r": steering})
    world.check(steering)


@pytest.mark.parametrize(
    ("match", "passing"),
    [
        ({}, {"tcp", "udp", "icmp", "gre", "other port"}),
        ({"protocol": "icmp"}, {"icmp"}),
        ({"protocol": "udp"}, {"udp", "other port"}),
        ({"destination_port": 80}, {"tcp", "udp"}),
        ({"protocol": "tcp", "source_port": 7}, {"tcp"}),
        ({"protocol": "udp", "source_port": 7, "destination_port": 80}, {"udp"}),
    ],
)
def test_only_matching_packets_pass(match, passing):
    world, steering = World(), cheapest("r", 0, (2,), (0,), 2, **match)
    world.apply({"r": steering})
    probes = {protocol: (protocol, 7, 80) for protocol in ("tcp", "udp", "icmp", "gre")}
    probes["other port"] = "udp", 7, 81
    assert {name for name in probes if world.send(steering, *probes[name])[1].host} == passing


def test_broadcasts_and_frames_that_imitate_labels_go_nowhere():
    world, steering = World(), cheapest("r", 0, (2,), (1,), 2)
    world.apply({"r": steering})
    frames = [{"eth_type": 0x806, "eth_src": 1, "eth_dst": 2**48 - 1}]
    for label, exit_port in product(range(5), range(8)):
        labelled = {"eth_src": 6 << 40 | 16, "eth_dst": 10 << 40 | label << 16 | exit_port}
        frames.append(packet("10.0.0.9", "10.0.0.3", "udp") | labelled)
    for switch, frame in product(SWITCHES, frames):
        assert world.model.trace(switch, frame)[:4] == ([switch], [], [], None)


def test_a_narrow_match_goes_before_a_wide_one_in_both_directions():
    world = World()
    steerings = {
        "wide": cheapest("wide", 0, (2,), (0,), 2),
        "narrow": cheapest("narrow", 0, (0,), (1,), 2, destination_port=80),
        "opposite": cheapest("opposite", 2, (1,), (3,), 0, destination_port=81),
    }
    world.apply(steerings)
    for steering in steerings.values():
        world.check(steering)


def test_traffic_passes_after_every_single_message_of_a_move():
    draws = random.Random(2)
    world, steerings = World(), random_steerings(draws, 25)
    world.apply(steerings)
    for name, old in steerings.items():
        sites = list(old.flow.datacenters)
        sites[draws.randrange(len(sites))] = draws.choice(SITES)
        new = random_placement(draws, old, sites)
        change = world.tables.prepare({name: new})
        world.model.obey(change.additions)
        world.check(old)
        turns = world.tables.switch_over(change)
        singly = [{switch: [each]} for switch in turns for each in turns[switch]]
        for message in draws.sample(singly, len(singly)):
            world.model.obey(message)
            world.check(new, old)
        world.model.obey(world.tables.retire(change))
        world.check(new)


def test_moves_that_overlap_keep_each_path_until_its_own_drain_ends():
    world = World()
    empty = world.model.contents()
    here, there = (cheapest("r", 0, (2,), (site,), 2) for site in (0, 1))
    world.apply({"r": here})
    path_here = world.tables.plans["r"].rules
    changes = []
    for steering in (there, here, there):
        changes.append(world.tables.prepare({"r": steering}))
        world.model.obey(changes[-1].additions)
        world.model.obey(world.tables.switch_over(changes[-1]))
    for change in changes[:2]:
        world.model.obey(world.tables.retire(change))
        assert all(key in world.tables.intended[switch] for switch, key in path_here)
    world.check(there)
    world.apply({"r": None})
    world.model.obey(world.tables.retire(changes[2]))
    assert world.model.contents() == empty


def test_undo_leaves_the_tables_as_they_were():
    draws = random.Random(3)
    world, steerings = World(), random_steerings(draws, 60)
    names = list(steerings)
    world.apply({name: steerings[name] for name in names[:40]})
    before = world.model.contents(), [dict(table) for table in world.tables.intended]
    changes = {name: steerings[name] for name in names[40:]} | dict.fromkeys(names[:10])
    for name in names[10:30]:
        sites = draws.choices(SITES, k=len(steerings[name].flow.functions))
        changes[name] = random_placement(draws, steerings[name], sites)
    change = world.tables.prepare(changes)
    world.model.obey(change.additions)
    world.model.obey(world.tables.undo(change))
    assert (world.model.contents(), world.tables.intended) == before


def test_an_interrupted_request_passes_nothing_until_it_has_a_route_again():
    world, steering = World(), cheapest("r", 0, (2,), (1,), 2, destination_port=80)
    world.apply({"r": steering, "wide": cheapest("wide", 0, (2,), (0,), 2)})
    world.apply({"r": rerouted(steering, None)})
    assert world.send(steering)[1][:4] == ([0], [], [], None)
    world.apply({"r": steering})
    world.check(steering)


def test_a_match_is_free_once_its_request_ends_and_not_before():
    world = World()
    first, second = (cheapest("r", 0, (2,), (site,), 2) for site in (0, 1))
    world.apply({"first": first})
    with pytest.raises(DataplaneError, match="'second' has another request's match"):
        world.apply({"second": second})
    world.check(first)
    world.apply({"second": second, "first": None})
    world.check(second)


@pytest.mark.parametrize(
    ("sizes", "complaint"),
    [({"labels": 8}, "all 8 path labels"), ({"numbers": 2}, "all 2 request numbers")],
)
def test_numbers_run_out_clearly_and_come_back(sizes, complaint):
    world = World(**sizes)
    steerings = [cheapest("r", end, (2,), (3,), end + 1) for end in (0, 2, 4)]
    world.apply({"a": steerings[0], "b": steerings[1]})
    before = [dict(table) for table in world.tables.intended]
    with pytest.raises(DataplaneError, match=complaint):
        world.apply({"c": steerings[2]})
    assert world.tables.intended == before
    world.apply({"a": None})
    world.apply({"c": steerings[2]})
    world.check(steerings[1])
    world.check(steerings[2])


def test_the_first_and_last_numbers_and_labels_work():
    steerings = {
        "low": cheapest("low", 0, (0,), (3,), 1),
        "high": cheapest("high", 2, (0,), (3,), 3),
    }
    last = rules.MAX_LABEL
    notes = {"low": "1 1 1 2 3 4", "high": f"1 1048575 {last} {last - 1} {last - 2} {last - 3}"}
    world = World(steerings, notes)
    assert world.unsaved == {}
    for steering in steerings.values():
        world.check(steering)


def test_a_restart_derives_the_same_rules_from_the_notes():
    world, steerings = World(), random_steerings(random.Random(4), 80)
    world.apply(steerings)
    world.apply(dict.fromkeys(list(steerings)[:40]))
    plans = world.tables.plans
    steerings = {name: plan.steering for name, plan in plans.items()}
    restarted = World(steerings, {name: plan.note for name, plan in plans.items()})
    assert restarted.tables.intended == world.tables.intended
    assert restarted.unsaved == {}


def test_requests_from_a_dry_run_get_notes():
    steerings = random_steerings(random.Random(5), 20)
    world = World(steerings, {"r1000": "1 3 9 9", "r1001": "1 3"})
    assert World(steerings, world.unsaved).tables.intended == world.tables.intended
    for steering in steerings.values():
        world.check(steering)
