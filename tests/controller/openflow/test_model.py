"""The generated rules, traced packet by packet through model switches."""

import random
from functools import partial
from itertools import pairwise, product

import pytest

from tests.controller.openflow.model import packet
from tests.controller.openflow.world import RING, World, placed_at_random, shortest
from tests.support import make_scenario
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.protocol.codec import rules_among
from tollway.controller.openflow.rules.labels import REST_SECONDS
from tollway.controller.openflow.rules.pipeline import MAX_LABEL
from tollway.topology.inventory import Inventory

LINKS = [*RING, ("s3", "s6"), ("s6", "s7"), ("s7", "s1"), ("s7", "s8")]
FUNCTIONS = ["nat", "load-balancer", "ids"]
INVENTORY = Inventory(make_scenario(LINKS, ["s2", "s4", "s4", "s8"], dict.fromkeys(FUNCTIONS, 1.0)))
SWITCHES, DATACENTERS = list(INVENTORY.switches), ["dc1", "dc2", "dc3", "dc4"]

intent_for = partial(shortest, INVENTORY)


@pytest.fixture
def world():
    return World(INVENTORY)


def random_intents(draws, count):
    intents = {}
    for port in range(1000, 1000 + count):
        length = draws.choice([0, 1, 1, 2, 3, 6])
        chain = " ".join(f"{function}@dc1" for function in draws.choices(FUNCTIONS, k=length))
        source, destination = (draws.choices if length else draws.sample)(SWITCHES, k=2)
        ports = draws.sample(["source_port", "destination_port"], draws.choice([1, 2]))
        match = {"protocol": draws.choice(["tcp", "udp", "any"]), **dict.fromkeys(ports, port)}
        intent = intent_for(source, chain, destination, **match)
        datacenters = draws.choices(DATACENTERS, k=length)
        intents[f"r{port}"] = placed_at_random(draws, INVENTORY, intent, datacenters)
    return intents


def test_hundreds_of_chains_take_their_routes_and_leave_no_trace(world):
    intents, empty = random_intents(random.Random(1), 150), world.model.contents()
    arcs = [[arc for part in each.route for arc in pairwise(part)] for each in intents.values()]
    assert sum(len(set(each)) < len(each) for each in arcs) > 20
    assert all(world.send(each)[1].host is None for each in intents.values())
    world.apply(intents)
    for intent in intents.values():
        world.check(intent)
    ended = list(intents)[::2]
    world.apply(dict.fromkeys(ended))
    for name in ended:
        assert world.send(intents.pop(name))[1].functions == []
    for intent in intents.values():
        world.check(intent, ip_frag=int(intent.match.protocol != "tcp"))
    world.apply(dict.fromkeys(intents))
    assert world.model.contents() == empty


@pytest.mark.parametrize("protocol", ["any", "icmp", "tcp"])
def test_every_pattern_of_shared_switches(world, protocol):
    ends = ["s1", "s2", "s4"]
    chains = ["ids@dc1", "nat@dc2 nat@dc2", "nat@dc2 load-balancer@dc3"]
    chains.append("load-balancer@dc1 nat@dc2 load-balancer@dc1")
    for source, destination, chain in product(ends, ends, chains):
        intent = intent_for(source, chain, destination, protocol=protocol)
        world.apply({"r": intent})
        world.check(intent)
        world.apply({"r": None})


def test_a_segment_may_turn_back_on_its_own_link(world):
    route = ("s1", "s5", "s1", "s2"), ("s2", "s3", "s2", "s1")
    intent = intent_for("s1", "ids@dc1", "s1")._replace(route=route)
    world.apply({"r": intent})
    world.check(intent)


@pytest.mark.parametrize("is_fragment", [0, 1])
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
def test_only_matching_packets_pass(world, match, passing, is_fragment):
    intent = intent_for("s1", "ids@dc1", "s3", **match)
    world.apply({"r": intent})
    probes = {protocol: (protocol, 7, 80) for protocol in ("tcp", "udp", "icmp", "gre")}
    probes["other port"] = "udp", 7, 81
    sent = {name: world.send(intent, *probes[name], ip_frag=is_fragment)[1] for name in probes}
    if is_fragment and match.keys() - {"protocol"}:
        passing = passing - {"tcp"}
    assert {name for name in probes if sent[name].host} == passing


def test_broadcasts_and_frames_that_imitate_labels_or_detours_go_nowhere(world):
    intent = intent_for("s1", "ids@dc2", "s3")
    world.apply({"r": intent})
    frames = [{"eth_type": 0x806, "eth_src": 1, "eth_dst": 2**48 - 1}]
    for label, exit_port in product(range(5), range(8)):
        labelled = {"eth_src": 6 << 40 | 16, "eth_dst": 10 << 40 | label << 16 | exit_port}
        frames.append(packet("10.0.0.2", "10.0.0.3", "udp") | labelled)
    for detour in world.state.detours.values():
        frames.append(world.send(intent)[0] | {"vlan_vid": 0x1000 | detour.vlan})
    for switch, frame in product(SWITCHES, frames):
        assert world.model.trace(switch, frame)[:4] == ([switch], [], [], None)


def test_a_packet_with_anothers_tag_is_not_delivered(world, monkeypatch):
    intents = {end: intent_for("s1", "ids@dc1", end) for end in ("s3", "s4")}
    world.apply(intents)
    others_tag = 6 << 40 | world.state.live["s4"].instances[0].tag

    def swap_tag(attachment, port, fields):
        fields["eth_src"] = others_tag
        return port

    monkeypatch.setattr(world.model, "_run_function", swap_tag)
    there = world.send(intents["s3"])[1]
    assert (there.switches[-1], there.host) == ("s4", None)


@pytest.mark.parametrize("is_fragment", [0, 1])
def test_a_narrow_match_goes_before_a_wide_one_in_both_directions(world, is_fragment):
    intents = {
        "wide": intent_for("s1", "ids@dc1", "s3"),
        "narrow": intent_for("s1", "nat@dc2", "s3", destination_port=80),
        "opposite": intent_for("s3", "load-balancer@dc4", "s1", destination_port=81),
    }
    world.apply(intents)
    for intent in intents.values():
        world.check(intent, ip_frag=is_fragment)


def test_a_switch_without_conntrack_gets_no_rule_that_needs_it(world):
    def tables_of_s1():
        rules = rules_among(world.intended()["s1"])
        return {table for table, _, fields in rules if b"\x00\x01\xd3" in fields}

    world.state.set_features("s1", has_groups=True, has_conntrack=False)
    intent = intent_for("s1", "ids@dc1", "s3", destination_port=80)
    world.apply({"r": intent})
    world.check(intent)
    assert "ct_state" not in str(world.model.contents()["s1"])
    assert tables_of_s1() == set()
    world.state.set_features("s1", has_groups=True, has_conntrack=True)
    assert tables_of_s1() == {1, 2}


def test_traffic_passes_after_every_single_message_of_a_move(world):
    draws = random.Random(2)
    intents = random_intents(draws, 25)
    world.apply(intents)
    for name, old in intents.items():
        datacenters = [draws.choice([each, *DATACENTERS]) for each in old.datacenters]
        new = placed_at_random(draws, INVENTORY, old, datacenters)
        transition = world.prepare({name: new})
        world.check(old)
        world.state.activate(transition)
        turns = world.state.tables.take_messages()
        singly = [{switch: [each]} for switch in turns for each in turns[switch]]
        for message in draws.sample(singly, len(singly)):
            world.model.obey(message)
            world.check(new, old)
        world.finish(transition)
        world.check(new)


def test_moves_that_overlap_keep_each_path_until_its_own_drain_or_the_requests_end(world):
    empty = world.model.contents()
    here, there = (intent_for("s1", f"ids@{each}", "s3") for each in ("dc1", "dc2"))
    world.apply({"r": here})
    path_here = world.state.live["r"].inner_rules
    transitions = []
    for intent in (there, here, there):
        transitions.append(world.prepare({"r": intent}))
        world.state.activate(transitions[-1])
    for transition in transitions[:2]:
        world.finish(transition)
        assert all(key in world.state.tables[switch] for switch, key in path_here)
    world.check(there)
    world.apply({"r": None})
    assert world.model.contents() == empty
    world.finish(transitions[2])
    assert world.model.contents() == empty


def test_undo_leaves_the_tables_as_they_were(world):
    draws = random.Random(3)
    intents = random_intents(draws, 60)
    names = list(intents)
    world.apply({name: intents[name] for name in names[:40]})
    before = world.model.contents(), world.intended()
    changes = {name: intents[name] for name in names[40:]} | dict.fromkeys(names[:10])
    for name in names[10:30]:
        datacenters = draws.choices(DATACENTERS, k=len(intents[name].functions))
        moved = placed_at_random(draws, INVENTORY, intents[name], datacenters)
        changes[name] = moved._replace(bandwidth=3.0)
    world.state.undo(world.prepare(changes))
    world.flush()
    assert (world.model.contents(), world.intended()) == before


def test_an_interrupted_request_passes_nothing_until_it_has_a_route_again(world):
    intent = intent_for("s1", "ids@dc2", "s3", destination_port=80)
    world.apply({"r": intent, "wide": intent_for("s1", "ids@dc1", "s3")})
    world.apply({"r": intent._replace(route=())})
    for is_fragment in (0, 1):
        assert world.send(intent, ip_frag=is_fragment)[1][:4] == (["s1"], [], [], None)
    world.apply({"r": intent})
    world.check(intent)


def test_a_match_is_free_once_its_request_ends_and_not_before(world):
    first, second = (intent_for("s1", f"ids@{each}", "s3") for each in ("dc1", "dc2"))
    world.apply({"first": first})
    with pytest.raises(DataplaneError, match="request 'second' from those of 'first'") as caught:
        world.apply({"second": second})
    assert caught.value.requests == {"second"}
    world.check(first)
    world.apply({"second": second, "first": None})
    world.check(second)


@pytest.mark.parametrize(
    ("sizes", "complaint"),
    [({"labels": 8}, "all 8 path labels"), ({"numbers": 2}, "all 2 request numbers")],
)
def test_numbers_run_out_clearly_and_come_back_after_a_rest(sizes, complaint):
    world = World(INVENTORY, **sizes)
    intents = [intent_for(f"s{end}", "ids@dc4", f"s{end + 1}") for end in (1, 3, 5)]
    world.apply({"a": intents[0], "b": intents[1]})
    before = world.intended()
    with pytest.raises(DataplaneError, match=f"{complaint} are in use; end a request first"):
        world.apply({"c": intents[2]})
    assert world.intended() == before
    world.apply({"a": None})
    world.now += REST_SECONDS - 1
    with pytest.raises(DataplaneError, match=f"{complaint} are in use; try again in 30 s"):
        world.apply({"c": intents[2]})
    world.now += 1
    world.apply({"c": intents[2]})
    world.check(intents[1])
    world.check(intents[2])


def test_the_first_and_last_numbers_and_labels_work():
    intents = {"low": intent_for("s1", "nat@dc4", "s2"), "high": intent_for("s3", "nat@dc4", "s4")}
    highest = " ".join(str(MAX_LABEL - each) for each in range(4))
    allocations = {"low": "1 1 1 2 3 4", "high": f"1 1048575 {highest}"}
    world = World(INVENTORY, intents, allocations)
    assert world.allocations() == allocations
    for intent in intents.values():
        world.check(intent)


def test_a_restart_derives_the_same_rules_from_the_allocations(world):
    intents = random_intents(random.Random(4), 80)
    world.apply(intents)
    world.apply(dict.fromkeys(list(intents)[:40]))
    intents = {name: each.intent for name, each in world.state.live.items()}
    restarted = World(INVENTORY, intents, world.allocations())
    assert restarted.intended() == world.intended()


def test_requests_from_a_dry_run_get_allocations():
    intents = random_intents(random.Random(5), 20)
    world = World(INVENTORY, intents, {"r1000": "1 3 9 9", "r1001": "1 3"})
    assert World(INVENTORY, intents, world.allocations()).intended() == world.intended()
    for intent in intents.values():
        world.check(intent)


def test_an_old_path_is_kept_for_its_links_delays_and_a_shapers_queue():
    data = make_scenario(RING, ["s2"], {"ids": 1.0, "shaper": 1.0}).model_dump()
    for link in data["links"]:
        link["delay"] = 400
    inventory = Inventory(type(INVENTORY.scenario).model_validate(data))
    intents = {
        "ids": shortest(inventory, "s1", "ids@dc1", "s3", protocol="tcp"),
        "shaper": shortest(inventory, "s1", "shaper@dc1", "s3", bandwidth=0.1, protocol="udp"),
    }
    live = World(inventory, intents).state.live
    assert [each.travel_seconds for each in live.values()] == pytest.approx([0.8, 0.8 + 6])
