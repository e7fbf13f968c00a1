"""Users' own networks, their edits and their failures, on model switches."""

import random
from itertools import combinations, permutations, product

import networkx as nx
import pytest

from tests.controller.openflow.model import answer, number, packet
from tests.controller.openflow.test_model import INVENTORY, random_intents
from tests.controller.openflow.world import World, placed_at_random, shortest
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.rules import outages
from tollway.controller.openflow.rules.detours import plan_detours
from tollway.controller.openflow.rules.pipeline import Table
from tollway.topology.health import Health
from tollway.topology.inventory import Endpoint, Inventory, complete
from tollway.topology.scenario import Scenario

OFFER = {"processing_cost": 1, "instantiation_cost": 1}
ATTACHED = {
    "bridge": {"mode": "wire", "ports": [20, 21]},
    "router": {"mode": "router", "ports": [22]},
    "masquerade": {"mode": "router", "ports": [23, 24], "rewrites": {"source": "203.0.113.0/28"}},
}


def own_network(**changes):
    """Hosts whose addresses differ only in the second byte, and two on one switch."""
    offers = {name: OFFER | {"attach": attach} for name, attach in ATTACHED.items()}
    offers |= {"nat": OFFER, "ids": OFFER}
    names = ["west", "north", "east", "south"]
    data = INVENTORY.scenario.model_dump() | {
        "functions": [
            INVENTORY.scenario.functions[0].model_dump() | {"name": name} for name in offers
        ],
        "switches": [{"name": name, "dpid": 161 << 8 * place} for place, name in enumerate(names)],
        "links": [
            {"ends": [name, names[place - 1]], "cost": 1, "ports": [47, 65279]}
            for place, name in enumerate(names)
        ],
        "hosts": [
            {"name": "ann", "switch": "west", "port": 10, "ip": "10.1.0.5"},
            {"name": "bob", "switch": "west", "port": 11, "ip": "10.2.0.5"},
            {"name": "gate", "switch": "east", "ip": "172.20.5.1", "prefixes": ["192.0.0.0/9"]},
        ],
        "datacenters": [
            INVENTORY.scenario.datacenters[0].model_dump()
            | {"name": f"dc{place}", "switch": switch, "functions": offers}
            for place, switch in enumerate(["north", "south"], 1)
        ],
    }
    return Scenario.model_validate(data | changes)


OWN = Inventory(own_network())


@pytest.mark.parametrize("match", [{}, {"destination_port": 80}])
def test_wires_and_routers_mix_with_function_hosts_in_any_order(match):
    world = World(OWN)
    empty = world.model.contents()
    for functions in permutations([*ATTACHED, "nat"], 3):
        chain = " ".join(map("@".join, zip(functions, ["dc1", "dc1", "dc2"], strict=True)))
        intent = shortest(OWN, "ann", chain, "gate", destination_ip="192.0.2.0/24", **match)
        world.apply({"r": intent})
        world.check(intent)
        world.check(intent, ip_frag=1)
        world.apply({"r": None})
    assert world.model.contents() == empty


def test_requests_between_all_hosts_share_the_functions_and_stay_apart():
    world, intents = World(OWN), {}
    for source, destination in permutations(OWN.hosts, 2):
        chain = "bridge@dc1 nat@dc2 router@dc1"
        intents[source, destination] = shortest(OWN, source, chain, destination, destination_port=7)
    halves = {"source_ip": "192.1.0.0/16", "destination_ip": "192.2.0.0/16"}
    intents["gate", "gate"] = shortest(OWN, "gate", "router@dc2", "gate", **halves)
    world.apply({"-".join(ends): intent for ends, intent in intents.items()})
    for intent in intents.values():
        world.check(intent)


def test_a_host_can_neither_send_nor_receive_as_another():
    world = World(OWN)
    world.apply({"r": shortest(OWN, "ann", "ids@dc1", "gate")})
    for host, source, destination in [
        ("bob", "10.1.0.5", "172.20.5.1"),
        ("ann", "10.2.0.5", "172.20.5.1"),
        ("ann", "10.1.0.5", "192.0.2.1"),
        ("gate", "172.20.5.1", "10.2.0.5"),
    ]:
        assert world.model.trace(host, packet(source, destination, "udp")).functions == []


def test_requests_that_a_translating_router_would_mix_up_are_refused():
    world = World(OWN)
    ann, bob = (shortest(OWN, host, "masquerade@dc1 ids@dc1", "gate") for host in ("ann", "bob"))
    world.apply({"ann": ann})
    with pytest.raises(DataplaneError, match="request 'bob' from those of 'ann'"):
        world.apply({"bob": bob})
    world.check(ann)


def test_learned_addresses_replace_the_broadcast():
    world, intent = World(OWN), shortest(OWN, "ann", "ids@dc1", "bob")
    world.apply({"r": intent})
    assert world.send(intent)[1].fields["eth_dst"] == 2**48 - 1
    world.state.learn_mac(Endpoint("west", 11), "02:00:00:00:0b:0b")
    world.set_health(Health())
    assert world.send(intent)[1].fields["eth_dst"] == number("02:00:00:00:0b:0b")


def edited(draws, scenario):
    """Shuffled, with a link more or fewer, and perhaps a host or a link on other ports."""
    data = complete(scenario).model_dump()
    links, hosts = list(data["links"]), list(data["hosts"])
    ends = draws.choice([("west", "east"), ("north", "south")])
    kept = [link for link in links if set(link["ends"]) != set(ends)]
    links = kept if kept != links else [*links, {"ends": ends, "cost": 1}]
    fresh = draws.randrange(100, 60_000)
    draws.choice([{}, {}, hosts[0]])["port"] = fresh
    draws.choice([{}, {}, links[0]])["ports"] = fresh + 1, fresh + 1
    for key, parts in {"links": links, "hosts": hosts, "switches": data["switches"]}.items():
        data[key] = draws.sample(list(parts), len(parts))
    return Inventory(Scenario.model_validate(data))


def test_random_edits_change_only_the_requests_that_they_affect():
    draws, world, intents = random.Random(6), World(OWN), {}
    for port, (source, destination) in enumerate(2 * list(permutations(OWN.hosts, 2)), 1):
        intent = shortest(OWN, source, "bridge@dc1 nat@dc2", destination, destination_port=port)
        intents[f"r{port}"] = intent
    world.apply(intents)
    for _ in range(12):
        before, new = world.state.inventory, edited(draws, world.state.inventory.scenario)
        same_links = {name for name in new.links if new.links[name] == before.links.get(name)}
        changes, unaffected = {}, []
        for name, intent in intents.items():
            used = {tuple(sorted(hop)) for part in intent.route for hop in nx.utils.pairwise(part)}
            if not used <= new.links.keys() or draws.random() < 0.2:
                changes[name] = placed_at_random(draws, new, intent, intent.datacenters)
            elif used <= same_links and all(new.hosts[h] == before.hosts[h] for h in intent[:2]):
                unaffected.append(name)
        transition = world.prepare(changes, new)
        assert transition.new.keys().isdisjoint(unaffected)
        _, network_places = world.state.activate(transition)
        for switch, batch in world.state.tables.take_messages().items():
            world.model.obey({switch: batch})
            for name in unaffected[:3]:
                world.check(intents[name])
        world.finish(transition, network_places)
        intents |= changes
        for intent in intents.values():
            world.check(intent)
        assert world.intended() == World(new, intents, world.allocations()).intended()


@pytest.mark.parametrize("seed", range(4))
def test_old_rules_may_be_released_at_any_moment_of_later_edits_and_faults(seed):
    """The model switches fail if a group is deleted while a rule uses it."""
    draws, world, outdated = random.Random(seed), World(OWN), []
    state = world.state

    def let_time_pass():
        if draws.random() < 0.3:
            link = draws.choice(sorted(state.inventory.links))
            state.health = Health(links=draws.choice([{}, {link: "down"}]))
            outdated.append(state.renew_network_rules())
            world.flush()
        while outdated and draws.random() < 0.5:
            state.tables.release(outdated.pop(0))
            world.flush()

    scenarios = [OWN.scenario]
    for _ in range(15):
        new = draws.choice([edited(draws, state.inventory.scenario), Inventory(scenarios[-1])])
        transition = world.prepare({}, new)
        let_time_pass()
        if draws.random() < 0.2:
            state.undo(transition)
        else:
            scenarios.append(state.inventory.scenario)
            outdated.append(state.activate(transition)[1])
        world.flush()
        let_time_pass()
    world.set_health(Health())
    for places in outdated:
        state.tables.release(places)
    world.flush()
    # A detour that still works is kept, so a fresh start might choose others.
    state.detours = {}
    world.set_health(Health())
    assert world.intended() == World(state.inventory).intended()


def test_a_request_needs_every_rule_whose_loss_would_stop_it_and_few_others():
    draws, needless = random.Random(8), 0
    for source, destination in draws.sample(list(permutations(OWN.hosts, 2)), 3):
        intent = shortest(OWN, source, "bridge@dc1 nat@dc2 router@dc1", destination, protocol="udp")
        intent = placed_at_random(draws, OWN, intent, intent.datacenters)
        world = World(OWN, {"r": intent})
        for switch, entries in world.intended().items():
            for key in [key for key in entries if key[0] in Table.ALL and key[1]]:
                world.model.obey({switch: [codec.delete(key)]})
                there = world.send(intent)[1]
                passes = there.host and world.model.trace(destination, answer(there.fields)).host
                is_needed = outages.needs_any(world.state.live["r"], switch, {key})
                assert passes or is_needed, (switch, codec.describe(key))
                needless += bool(passes and is_needed)
                world.model.obey({switch: [codec.add(key, entries[key])]})
    assert needless < 30


def test_an_edit_can_be_undone_and_can_remove_an_interrupted_requests_host():
    world, intent = World(OWN), shortest(OWN, "ann", "router@dc1", "gate")
    world.apply({"r": intent})
    before = world.intended()
    without_ann = Inventory(own_network(hosts=OWN.scenario.model_dump()["hosts"][1:]))
    with pytest.raises(DataplaneError, match="request 'r' needs 'ann', which the network does not"):
        world.apply({}, without_ann)
    assert world.intended() == before
    world.apply({"r": intent._replace(route=())}, without_ann)
    assert world.intended() == World(without_ann).intended()
    world.apply({}, OWN)
    world.apply({"r": intent})
    world.check(intent)


@pytest.fixture(scope="module")
def busy():
    intents = random_intents(random.Random(7), 12)
    return World(INVENTORY, intents), intents


BRIDGE = "s7", "s8"
"""The one link that has no way round it."""


def uses(intent, link):
    return any(set(hop) == set(link) for part in intent.route for hop in nx.utils.pairwise(part))


def test_the_switches_alone_get_round_any_one_link_and_two_make_no_loop(busy):
    world, intents = busy
    for link in INVENTORY.links:
        world.model.set_links_down(link)
        for intent in intents.values():
            if link == BRIDGE and uses(intent, link):
                assert world.send(intent)[1].host is None
            else:
                world.check(intent, intent)
    outcomes = set()
    for links, intent in product(combinations(INVENTORY.links, 2), intents.values()):
        world.model.set_links_down(*links)
        there = world.send(intent)[1]
        outcomes.add(there.host == intent.destination)
        passed = tuple(function for function, _ in there.functions)
        assert passed == intent.functions[: None if there.host else len(passed)]
    assert outcomes == {False, True}
    world.model.set_links_down()


def test_renewed_detours_cover_a_second_failure_and_recovery_restores_the_tables(busy):
    world, intents = busy
    baseline = world.model.contents()
    for first in [("s1", "s2"), ("s3", "s4")]:
        world.set_health(Health(links={first: "silent"}))
        for second in INVENTORY.links:
            graph = nx.Graph(list(INVENTORY.links.keys() - {first, second}))
            if nx.is_connected(graph) and len(graph) == len(INVENTORY.switches):
                world.model.set_links_down(first, second)
                for intent in intents.values():
                    if not uses(intent, first):
                        world.check(intent, intent)
    world.model.set_links_down()
    world.set_health(Health())
    assert world.model.contents() == baseline


def test_a_switch_without_groups_takes_the_detour_once_the_controller_knows():
    intent = shortest(INVENTORY, "s1", "ids@dc1", "s2")
    world = World(INVENTORY, {"r": intent})
    for switch in ("s1", "s2"):
        world.state.set_features(switch, has_groups=False, has_conntrack=True)
    world.flush()
    assert not world.model.switches["s1"].groups
    world.check(intent)
    world.model.set_links_down(("s1", "s2"))
    assert world.send(intent)[1].host is None
    world.set_health(Health(links={("s1", "s2"): "down"}))
    world.check(intent, intent)


@pytest.mark.parametrize("function", ["bridge", "router", "ids"])
def test_a_faulty_function_port_carries_nothing_and_is_not_skipped(function):
    intent = shortest(OWN, "ann", f"{function}@dc1", "gate")
    world = World(OWN, {"r": intent})
    world.set_health(Health(functions={("dc1", function): "miscabled"}))
    there = world.send(intent)[1]
    assert (there.functions, there.host) == ([], None)
    world.state.health = Health()
    world.state.renew_network_rules()
    world.flush()
    world.check(intent)  # At once, while the outdated rules are still there.


def test_a_miscabled_link_carries_nothing_even_without_a_detour():
    intent = shortest(INVENTORY, "s7", "ids@dc4", "s8")
    world = World(INVENTORY, {"r": intent})
    world.set_health(Health(links={BRIDGE: "miscabled"}))
    assert world.send(intent)[1].switches == ["s7"]


def test_a_disconnected_switch_keeps_its_detours_and_gets_no_new_one():
    healthy = plan_detours(INVENTORY, Health(), {})
    away = {"s6": "disconnected"}
    assert plan_detours(INVENTORY, Health(disconnected_switches=away), healthy) == healthy
    health = Health(links={("s4", "s5"): "down"}, disconnected_switches=away)
    renewed = plan_detours(INVENTORY, health, healthy)
    assert renewed != healthy
    assert all("s6" not in each.switches for each in set(renewed.values()) - set(healthy.values()))
