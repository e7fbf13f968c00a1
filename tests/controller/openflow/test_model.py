"""The generated rules, traced packet by packet through model switches."""

import math
import random
from itertools import pairwise, product

import networkx as nx
import pytest

from tests.controller.openflow.model import ModelNetwork, answer, number, packet
from tests.controller.openflow.rig import RING
from tests.support import make_scenario
from tollway.admission.flow import Flow
from tollway.admission.requests import Match
from tollway.controller.dataplane import DataplaneError, FlowIntent
from tollway.controller.openflow import pipeline
from tollway.controller.openflow.desired_state import DesiredState
from tollway.topology import addressing
from tollway.topology.network import Network

LINKS = [*RING, ("s3", "s6"), ("s6", "s7"), ("s7", "s1"), ("s7", "s8")]
SCENARIO = make_scenario(LINKS, ["s2", "s4", "s4", "s8"], dict.fromkeys("abc", 1.0))
NETWORK = Network(SCENARIO)
GRAPH = nx.Graph(list(NETWORK.arc_index))
SWITCHES, SITES = range(8), range(4)


class World:
    def __init__(self, intents=None, notes=None, **sizes):
        layout = addressing.Wiring(SCENARIO)
        self.tables = DesiredState(layout, **sizes)
        self.unsaved = self.tables.restore(intents or {}, notes or {})
        self.model = ModelNetwork(layout, self.tables)

    def apply(self, changes):
        change = self.tables.prepare(changes)
        self.model.obey(change.additions)
        self.model.obey(self.tables.switch_over(change))
        self.model.obey(self.tables.retire(change))

    def send(self, intent, protocol=None, source_port=None, destination_port=None):
        flow, match = intent
        fields = packet(
            *addressing.request_ips(flow.source, flow.destination),
            protocol or ("udp" if match.protocol == "any" else match.protocol),
            source_port or match.source_port or 50_000,
            destination_port or match.destination_port or 60_000,
        )
        return fields, self.model.trace(flow.source, fields)

    def check(self, intent, *others):
        """The request's packets take its route, or a mixture of those given, there and back."""
        flow = intent.flow
        sent, there = self.send(intent)
        assert there.host == flow.destination
        assert there.fields["ipv4_dst"] & 0xFFFF == number(addressing.host_ip(there.host)) & 0xFFFF
        back = self.model.trace(flow.destination, answer(there.fields))
        assert back.host == flow.source
        assert all(answer(back.fields)[name] == sent[name] for name in ("ipv4_src", "ipv4_dst"))
        assert there.meters == back.meters == [round(flow.bandwidth * 1000)]
        for stops in (there.functions, back.functions[::-1]):
            assert tuple(function for function, _ in stops) == flow.functions
            for position, (_, site) in enumerate(stops):
                assert site in {each.flow.datacenters[position] for each in (intent, *others)}
        if not others:
            walk = [flow.source, *(hop for part in flow.route for _, hop in pairwise(part))]
            assert there.switches == back.switches[::-1] == walk


def cheapest(name, source, functions, sites, destination, **match):
    route = NETWORK.cheapest_route(source, sites, destination)
    flow = Flow(name, source, destination, functions, sites, route, 12.5, math.inf, 1)
    return FlowIntent(flow, Match(**match))


def rerouted(intent, route, **changes):
    return intent._replace(flow=intent.flow._replace(route=route, **changes))


def random_placement(draws, intent, sites):
    """A route of random simple paths, which is seldom the cheapest."""
    flow = intent.flow
    stops = [flow.source, *NETWORK.datacenter_switch[list(sites)].tolist(), flow.destination]
    route = tuple(
        (start,)
        if start == end
        else tuple(draws.choice(list(nx.all_simple_paths(GRAPH, start, end))))
        for start, end in pairwise(stops)
    )
    return rerouted(intent, route, datacenters=tuple(sites))


def random_steerings(draws, count):
    intents = {}
    for port in range(1000, 1000 + count):
        length = draws.choice([1, 1, 2, 3, 6])
        functions, sites = tuple(draws.choices(range(3), k=length)), draws.choices(SITES, k=length)
        source, destination = draws.choices(SWITCHES, k=2)
        ports = draws.sample(["source_port", "destination_port"], draws.choice([1, 2]))
        match = {"protocol": draws.choice(["tcp", "udp", "any"]), **dict.fromkeys(ports, port)}
        intent = cheapest(f"r{port}", source, functions, tuple(sites), destination, **match)
        intents[f"r{port}"] = random_placement(draws, intent, sites)
    return intents


def test_hundreds_of_chains_take_their_routes_and_leave_no_trace():
    world, intents = World(), random_steerings(random.Random(1), 300)
    empty = world.model.contents()
    arcs = [NETWORK.arcs(each.flow.route) for each in intents.values()]
    assert sum(len(set(each)) < len(each) for each in arcs) > 50
    assert all(world.send(each)[1].host is None for each in intents.values())
    world.apply(intents)
    for intent in intents.values():
        world.check(intent)
    ended = list(intents)[::2]
    world.apply(dict.fromkeys(ended))
    for name in ended:
        assert world.send(intents.pop(name))[1].functions == []
    for intent in intents.values():
        world.check(intent)
    world.apply(dict.fromkeys(intents))
    assert world.model.contents() == empty


@pytest.mark.parametrize("protocol", ["any", "icmp", "tcp"])
def test_every_pattern_of_shared_switches(protocol):
    world, ends = World(), [0, 1, 3]
    chains = [((2,), (0,)), ((0, 0), (1, 1)), ((0, 1), (1, 2)), ((1, 0, 1), (0, 1, 0))]
    for source, destination, chain in product(ends, ends, chains):
        intent = cheapest("r", source, *chain, destination, protocol=protocol)
        world.apply({"r": intent})
        world.check(intent)
        world.apply({"r": None})


def test_a_segment_may_turn_back_on_its_own_link():
    world = World()
    intent = rerouted(cheapest("r", 0, (2,), (0,), 0), ((0, 4, 0, 1), (1, 2, 1, 0)))
    world.apply({"r": intent})
    world.check(intent)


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
    world, intent = World(), cheapest("r", 0, (2,), (0,), 2, **match)
    world.apply({"r": intent})
    probes = {protocol: (protocol, 7, 80) for protocol in ("tcp", "udp", "icmp", "gre")}
    probes["other port"] = "udp", 7, 81
    assert {name for name in probes if world.send(intent, *probes[name])[1].host} == passing


def test_broadcasts_and_frames_that_imitate_labels_go_nowhere():
    world, intent = World(), cheapest("r", 0, (2,), (1,), 2)
    world.apply({"r": intent})
    frames = [{"eth_type": 0x806, "eth_src": 1, "eth_dst": 2**48 - 1}]
    for label, exit_port in product(range(5), range(8)):
        labelled = {"eth_src": 6 << 40 | 16, "eth_dst": 10 << 40 | label << 16 | exit_port}
        frames.append(packet("10.0.0.9", "10.0.0.3", "udp") | labelled)
    for switch, frame in product(SWITCHES, frames):
        assert world.model.trace(switch, frame)[:4] == ([switch], [], [], None)


def test_a_narrow_match_goes_before_a_wide_one_in_both_directions():
    world = World()
    intents = {
        "wide": cheapest("wide", 0, (2,), (0,), 2),
        "narrow": cheapest("narrow", 0, (0,), (1,), 2, destination_port=80),
        "opposite": cheapest("opposite", 2, (1,), (3,), 0, destination_port=81),
    }
    world.apply(intents)
    for intent in intents.values():
        world.check(intent)


def test_traffic_passes_after_every_single_message_of_a_move():
    draws = random.Random(2)
    world, intents = World(), random_steerings(draws, 25)
    world.apply(intents)
    for name, old in intents.items():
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
    for intent in (there, here, there):
        changes.append(world.tables.prepare({"r": intent}))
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
    world, intents = World(), random_steerings(draws, 60)
    names = list(intents)
    world.apply({name: intents[name] for name in names[:40]})
    before = world.model.contents(), [dict(table) for table in world.tables.intended]
    changes = {name: intents[name] for name in names[40:]} | dict.fromkeys(names[:10])
    for name in names[10:30]:
        sites = draws.choices(SITES, k=len(intents[name].flow.functions))
        changes[name] = random_placement(draws, intents[name], sites)
    change = world.tables.prepare(changes)
    world.model.obey(change.additions)
    world.model.obey(world.tables.undo(change))
    assert (world.model.contents(), world.tables.intended) == before


def test_an_interrupted_request_passes_nothing_until_it_has_a_route_again():
    world, intent = World(), cheapest("r", 0, (2,), (1,), 2, destination_port=80)
    world.apply({"r": intent, "wide": cheapest("wide", 0, (2,), (0,), 2)})
    world.apply({"r": rerouted(intent, None)})
    assert world.send(intent)[1][:4] == ([0], [], [], None)
    world.apply({"r": intent})
    world.check(intent)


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
    intents = [cheapest("r", end, (2,), (3,), end + 1) for end in (0, 2, 4)]
    world.apply({"a": intents[0], "b": intents[1]})
    before = [dict(table) for table in world.tables.intended]
    with pytest.raises(DataplaneError, match=complaint):
        world.apply({"c": intents[2]})
    assert world.tables.intended == before
    world.apply({"a": None})
    world.apply({"c": intents[2]})
    world.check(intents[1])
    world.check(intents[2])


def test_the_first_and_last_numbers_and_labels_work():
    intents = {
        "low": cheapest("low", 0, (0,), (3,), 1),
        "high": cheapest("high", 2, (0,), (3,), 3),
    }
    last = pipeline.MAX_LABEL
    notes = {"low": "1 1 1 2 3 4", "high": f"1 1048575 {last} {last - 1} {last - 2} {last - 3}"}
    world = World(intents, notes)
    assert world.unsaved == {}
    for intent in intents.values():
        world.check(intent)


def test_a_restart_derives_the_same_rules_from_the_notes():
    world, intents = World(), random_steerings(random.Random(4), 80)
    world.apply(intents)
    world.apply(dict.fromkeys(list(intents)[:40]))
    plans = world.tables.plans
    intents = {name: plan.intent for name, plan in plans.items()}
    restarted = World(intents, {name: plan.note for name, plan in plans.items()})
    assert restarted.tables.intended == world.tables.intended
    assert restarted.unsaved == {}


def test_requests_from_a_dry_run_get_notes():
    intents = random_steerings(random.Random(5), 20)
    world = World(intents, {"r1000": "1 3 9 9", "r1001": "1 3"})
    assert World(intents, world.unsaved).tables.intended == world.tables.intended
    for intent in intents.values():
        world.check(intent)
