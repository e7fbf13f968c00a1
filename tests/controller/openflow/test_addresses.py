"""Nested prefixes, VLANs, LANs, port ranges and a shared NAT, on model switches."""

import random
from ipaddress import ip_address, ip_network

import pytest

from tests.controller.openflow.model import answer, number, packet, vlan_vid
from tests.controller.openflow.test_model_networks import ATTACHED, OFFER, own_network
from tests.controller.openflow.world import World, placed_at_random, shortest
from tollway.admission.requests import Match
from tollway.controller.failures import Conflict
from tollway.controller.matches import Matches
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.ethernet import mac_bytes
from tollway.controller.openflow.protocol.queries import Features
from tollway.controller.openflow.rules.control_rules import control_rules
from tollway.controller.openflow.rules.network_rules import UNDELIVERED_PER_SECOND
from tollway.controller.openflow.rules.pipeline import Table
from tollway.topology.inventory import Interface, Inventory

HOSTS = [
    {"name": "ann", "switch": "west", "port": 10, "ip": "10.1.0.5"},
    {"name": "bob", "switch": "west", "port": 11, "ip": "10.2.0.5", "prefixes": ["10.2.0.0/16"]},
    {"name": "campus", "switch": "south", "ip": "10.2.7.1", "prefixes": ["10.0.0.0/8"]},
    {"name": "shop", "switch": "east", "port": 10, "vlan": 4094, "ip": "10.9.0.2"},
    {"name": "till", "switch": "east", "port": 10, "ip": "10.9.0.3"},
    {"name": "lan", "switch": "east", "port": 10, "vlan": 30, "subnet": "10.9.0.0/24"},
    {
        "name": "gate",
        "switch": "east",
        "port": 10,
        "vlan": 7,
        "ip": "10.9.0.1",
        "prefixes": ["0.0.0.0/0"],
    },
]
MACHINES = {"10.9.0.20": "02:00:00:00:09:20", "10.9.0.200": "02:00:00:00:09:c8"}
UNKNOWN_MACHINE = "10.9.0.77"
ADDRESSES = [*(host["ip"] for host in HOSTS if "ip" in host), *MACHINES, UNKNOWN_MACHINE]
ADDRESSES += ["10.2.3.3", "10.3.3.3", "8.8.8.8"]
POOL = "203.0.113.15"


def internet(hosts=HOSTS):
    """Each data centre's NAT has a pool of its own."""
    scenario = own_network(hosts=hosts).model_dump()
    other = ATTACHED["masquerade"] | {"rewrites": {"source": "198.51.100.0/28"}}
    scenario["datacenters"][1]["functions"]["masquerade"] = OFFER | {"attach": other}
    return own_network(**scenario)


def in_ipv6(prefix):
    """The counterpart of an IPv4 prefix, so that both families nest alike."""
    parsed = ip_network(prefix)
    start, length = 0x2002 << 112 | int(parsed[0]) << 80, 16 + parsed.prefixlen
    return str(ip_network((start, length))) if parsed.prefixlen else "::/0"


def ipv6_address(address):
    return str(ip_network(in_ipv6(address))[1])


DUAL_HOSTS = [
    host | {"ipv6": ipv6_address(host["ip"]), "prefixes": [*behind, *map(in_ipv6, behind)]}
    if "ip" in host
    else host
    for host in HOSTS
    for behind in [host.get("prefixes", ())]
]
INTERNET = Inventory(internet())
DUAL_STACK = Inventory(internet(DUAL_HOSTS))


def stated(host):
    return *map(host.get, ("ip", "subnet", "ipv6")), *host.get("prefixes", ())


def owner(address):
    """The plain rule: the longest prefix wins."""
    claims = [
        (prefix.prefixlen, host["name"])
        for host in DUAL_HOSTS
        for prefix in map(ip_network, filter(None, stated(host)))
        if ip_address(address) in prefix
    ]
    return max(claims)[1]


def fits(intent, source, destination, protocol, source_port, destination_port):
    match, family = intent.match, f"ipv{ip_address(source).version}"
    if (match.family or "ipv4") not in (family, "both"):
        return False
    for host, address, prefix, port, ports in (
        (intent.source, source, match.source_ip, source_port, match.source_port),
        (
            intent.destination,
            destination,
            match.destination_ip,
            destination_port,
            match.destination_port,
        ),
    ):
        first, _, last = str(ports or "0-65535").partition("-")
        own = DUAL_STACK.hosts[host].ipv6 if family == "ipv6" else DUAL_STACK.hosts[host].ip
        is_everything = prefix and match.family == "both"
        if (
            owner(address) != host
            or not (is_everything or ip_address(address) in ip_network(prefix or own))
            or not int(first) <= port <= int(last or first)
            or (ports and protocol == "icmp")
        ):
            return False
    return match.protocol in ("any", protocol)


def random_requests(draws, inventory):
    """Each has a bandwidth of its own, by which its meter is known."""
    matches, intents = Matches(inventory), {}
    families = [None] if inventory is INTERNET else [None, "ipv6", "ipv6", "both"]
    for bandwidth in range(1, 60):
        ends = draws.sample(list(INTERNET.hosts), 2)
        match = {"protocol": draws.choice(["any", "tcp", "udp"]), "family": draws.choice(families)}
        if "lan" in ends:
            match["family"] = None
        for role, host in zip(("source", "destination"), ends, strict=True):
            prefix = draws.choice(["0.0.0.0/0", "0.0.0.0/0", "10.0.0.0/8", "10.2.0.0/16"])
            prefix = {"ipv6": in_ipv6(prefix), "both": "::/0"}.get(match["family"], prefix)
            match[f"{role}_ip"] = prefix if inventory.hosts[host].holds(prefix) else None
            match[f"{role}_port"] = draws.choice([None, None, 5, "3-9", "8-70"])
        if not (match["source_port"] or match["destination_port"]) and draws.random() < 0.3:
            match["protocol"] = "icmp"
        chain = draws.choice(["ids@dc1", "bridge@dc1", "router@dc2 ids@dc1"])
        try:
            matches.reserve(str(bandwidth), *ends, Match(**match))
        except Conflict:
            continue
        intents[str(bandwidth)] = shortest(inventory, ends[0], chain, ends[1], bandwidth, **match)
    return intents


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("inventory", [INTERNET, DUAL_STACK], ids=["ipv4", "both"])
def test_the_switches_classify_as_a_plain_reference_does(seed, inventory):
    draws, world = random.Random(seed), World(inventory)
    intents = random_requests(draws, inventory)
    world.apply(intents)
    machines = {Interface(10, 30): {ip: mac_bytes(mac) for ip, mac in MACHINES.items()}}
    learned = control_rules(INTERNET, "east", {}, Features(1000), machines)
    world.model.obey({"east": [codec.add(*each) for each in learned]})
    delivered = 0
    for _ in range(500):
        source, destination = draws.sample(ADDRESSES, 2)
        if is_ipv6 := inventory is DUAL_STACK and draws.random() < 0.7:
            source, destination = ipv6_address(source), ipv6_address(destination)
        sender = owner(source) if draws.random() < 0.8 else draws.choice(HOSTS)["name"]
        protocol = draws.choice(["tcp", "udp", "icmp"])
        ports = draws.choices([2, 3, 5, 8, 9, 10, 70, 71], k=2)
        fitting = {
            intent.bandwidth * 1000: intent
            for intent in intents.values()
            if fits(intent, source, destination, protocol, *ports)
            or fits(intent, destination, source, protocol, *ports[::-1])
        }
        may_be_split = protocol == "udp" or (protocol == "icmp" and is_ipv6)
        fragment = draws.choice([1, 3]) if may_be_split and draws.random() < 0.4 else 0
        fields = packet(source, destination, protocol, *ports) | {"ip_frag": fragment}
        host = INTERNET.hosts[sender]
        vlan = host.vlan if draws.random() < 0.8 else draws.choice([0, 7, 8, 30, 4094])
        trace = world.model.trace(sender, fields | {"vlan_vid": vlan_vid(vlan)})
        there = INTERNET.hosts_on[host.switch, host.port].get(vlan)
        if not fitting or not there or there.name != owner(source):
            assert (trace.host, trace.meters) == (None, [])
            continue
        if destination == UNKNOWN_MACHINE:
            assert trace.host == "controller" and trace.meters.pop() == UNDELIVERED_PER_SECOND
        else:
            assert trace.host == owner(destination)
        if destination in MACHINES:
            assert trace.fields["eth_dst"] == number(MACHINES[destination])
        (rate,) = trace.meters
        assert sorted(name for name, _ in trace.functions) == sorted(fitting[rate].functions)
        delivered += 1
    assert delivered > 10


def test_a_default_route_costs_a_request_no_rule_for_the_other_hosts():
    def rules(others):
        more = [{"name": f"h{n}", "switch": "north", "ip": f"172.16.{n}.1"} for n in range(others)]
        world = World(inventory := Inventory(internet([HOSTS[0], HOSTS[-1], *more])))
        before = sum(map(len, world.intended().values()))
        world.apply(
            {"r": shortest(inventory, "ann", "ids@dc1", "gate", destination_ip="0.0.0.0/0")}
        )
        return sum(map(len, world.intended().values())) - before

    assert rules(50) == rules(0)


def test_the_gateway_cannot_send_as_a_nat():
    world = World(INTERNET)
    world.apply({"r": shortest(INTERNET, "gate", "ids@dc1", "ann", source_ip="0.0.0.0/0")})
    for source, receiver in [("8.8.8.8", "ann"), (POOL, None), ("240.0.0.16", None)]:
        assert world.model.trace("gate", packet(source, "10.1.0.5", "udp")).host == receiver


def test_a_function_cannot_readdress_a_packet_to_another_vlan_of_the_port(monkeypatch):
    world = World(INTERNET)
    for end, address in [("gate", "10.9.0.2"), ("gate", "10.9.0.3"), ("shop", "10.9.0.3")]:
        world.apply({"r": (intent := shortest(INTERNET, "ann", "ids@dc1", end))})
        for new, receiver in (({}, end), ({"ipv4_dst": number(address)}, None)):
            monkeypatch.setattr(world.model, "_new_addresses", lambda *_, new=new: new)
            assert world.send(intent)[1].host == receiver


def test_hosts_of_one_port_reach_each_other_also_over_detours():
    world = World(INTERNET)
    intent = shortest(INTERNET, "shop", "ids@dc1", "till")
    world.apply({"r": intent})
    for link in INTERNET.links:
        world.model.set_links_down(link)
        world.check(intent, intent)
    leaving = packet("10.9.0.2", "10.9.0.3", "udp") | {"eth_dst": 10, "in_port": 10, "ip_frag": 0}
    assert world.model.switches["east"].forward(leaving, [], Table.EXIT) == [10]


def test_a_request_follows_its_host_into_another_vlan():
    world, intent = World(INTERNET), shortest(INTERNET, "shop", "ids@dc1", "ann")
    world.apply({"r": intent})
    hosts = [host | {"vlan": 9} if host["name"] == "shop" else host for host in HOSTS]
    world.apply({}, edited := Inventory(internet(hosts)))
    world.check(intent)
    assert world.send(intent, vlan_vid=vlan_vid(4094))[1].host is None
    assert world.intended() == World(edited, {"r": intent}, world.allocations()).intended()


def through_nat(host, bandwidth, datacenter="dc1", **match):
    chain = f"ids@dc2 masquerade@{datacenter}"
    return shortest(INTERNET, host, chain, "gate", bandwidth, destination_ip="0.0.0.0/0", **match)


def check_through_nat(world, intent):
    sent = packet(INTERNET.hosts[intent.source].ip, "8.8.8.8", "tcp", 40000, 443)
    there = world.model.trace(intent.source, sent)
    assert there.host == "gate" and there.fields["ipv4_src"] != sent["ipv4_src"]
    back = world.model.trace("gate", answer(there.fields))
    assert back.host == intent.source and back.fields["ipv4_src"] == number("8.8.8.8")
    assert there.meters == back.meters == [intent.bandwidth * 1000]


@pytest.mark.parametrize("seed", range(2))
def test_customers_of_one_nat_keep_their_own_meters_whatever_happens_to_the_others(seed):
    draws, world, live = random.Random(seed), World(INTERNET), {}
    empty = world.model.contents()
    for bandwidth in range(1, 60):
        host = draws.choice(["ann", "bob", "campus"])
        match = {"protocol": "tcp", "destination_port": 443} if host != "ann" else {}
        places = draws.choices(["dc1", "dc2"], weights=[3, 1], k=2)
        routed = placed_at_random(draws, INTERNET, through_nat(host, bandwidth, **match), places)
        live[host] = draws.choice([routed, routed, routed._replace(route=()), None])
        if live[host] or host in world.state.live:
            world.apply({host: live[host]})
        running = {name: each for name, each in live.items() if each}
        if draws.random() < 0.2:
            world = World(INTERNET, running, world.allocations())
        for intent in running.values():
            if intent.route:
                check_through_nat(world, intent)
            else:
                sent = packet(INTERNET.hosts[intent.source].ip, "8.8.8.8", "tcp", 40000, 443)
                assert world.model.trace(intent.source, sent).host is None
    world.apply(dict.fromkeys(world.state.live))
    assert world.model.contents() == empty


@pytest.mark.parametrize(
    ("inventory", "first", "second", "port", "clashes"),
    [
        (INTERNET, ["masquerade"], ["ids", "masquerade"], 443, False),
        (INTERNET, ["masquerade"], ["masquerade", "ids"], 443, True),
        (INTERNET, ["masquerade", "ids"], ["masquerade"], None, True),
        (INTERNET, ["masquerade", "ids"], ["masquerade", "ids"], "400-500", True),
        (INTERNET, ["masquerade", "ids"], ["masquerade", "ids"], 80, False),
        (INTERNET, ["masquerade", "ids"], ["ids"], 443, False),
        (Inventory(own_network()), ["masquerade"], ["masquerade"], 443, True),
    ],
)
def test_requests_clash_where_they_look_alike_and_do_not_just_share_a_nat(
    inventory, first, second, port, clashes
):
    matches, wanted = Matches(inventory), Match(protocol="tcp", destination_port=port)
    matches.reserve("first", "ann", "gate", Match(destination_port=443), first)
    if clashes:
        with pytest.raises(Conflict, match="'first' once a function has changed its addresses"):
            matches.reserve("second", "bob", "gate", wanted, second)
        matches.release("first")
    matches.reserve("second", "bob", "gate", wanted, second)
    assert matches["second"].match == wanted
