"""A scenario's own ids, ports, hosts and attached functions are built as stated."""

import socket

import pytest

from tests.support import make_scenario
from tests.testbed.support import function_traffic, wait_until
from tollway.errors import InputError
from tollway.testbed.delivery import request_ends
from tollway.testbed.launch import start_testbed
from tollway.testbed.probes import UdpStream, ping, tcp_transfer
from tollway.topology.scenario import Scenario

pytestmark = pytest.mark.mininet

ROUTER_MAC, BOB_MAC = "02:11:22:33:44:55", "02:00:00:00:0b:0b"
NAT = {"source": "203.0.113.0/28"}
ATTACHED = {
    "wire": {"mode": "wire", "ports": [20, 21]},
    "one-armed": {"mode": "router", "ports": [22], "mac": ROUTER_MAC},
    "two-armed": {"mode": "router", "ports": [23, 24], "mac": ROUTER_MAC, "rewrites": NAT},
}


@pytest.fixture(scope="module")
def network():
    functions = dict.fromkeys(ATTACHED, 1.0)
    data = make_scenario([("west", "east", {"ports": [47, 31]})], ["west"], functions).model_dump()
    data["switches"] = [{"name": "west", "dpid": "0xa1"}, {"name": "east"}]
    data["hosts"] = [
        {"name": "ann", "switch": "west", "port": 10, "ip": "172.20.5.11"},
        {"name": "bob", "switch": "west", "port": 11, "ip": "192.168.1.2", "mac": BOB_MAC},
        {
            "name": "cy",
            "switch": "east",
            "port": 9,
            "ip": "10.9.9.9",
            "prefixes": ["100.64.0.0/24"],
        },
    ]
    for name, attach in ATTACHED.items():
        data["datacenters"][0]["functions"][name]["attach"] = attach
    with socket.socket() as absent_controller:
        absent_controller.bind(("127.0.0.1", 0))
        address = absent_controller.getsockname()
        with start_testbed(Scenario.model_validate(data), address, bfd_ms=500) as testbed:
            yield testbed


def cable(testbed, west, east=()):
    """Rules that pass everything from one port to another, or that are written out."""
    for switch, rules in (("west", west), ("east", east)):
        lines = (
            each if isinstance(each, str) else "priority=1,in_port={},actions={}".format(*each)
            for each in rules
        )
        testbed.ofctl("replace-flows", switch, "-", stdin="\n".join(lines))
    testbed.switch_side.run("ovs-appctl", "revalidator/purge")


def test_ids_and_ports_are_the_scenarios(network):
    shown = network.ofctl("show", "west")
    assert "dpid:00000000000000a1" in shown
    assert all(f" {port}(s1-eth{port})" in shown for port in (10, 11, 20, 21, 22, 23, 24, 47))
    assert BOB_MAC in network.host("bob").run("ip", "link")
    assert network.host("east") == network.host("cy")
    with pytest.raises(InputError, match=r"'west' has several hosts.*ann.*bob"):
        network.host("west")


def test_hosts_use_arp_also_after_their_links_were_down(network):
    cable(network, [(10, 11), (11, 10)])
    network.mininet("link h1 s1 down\nlink h2 s1 down\nlink h1 s1 up\nlink h2 s1 up\n")
    wait_until(lambda: ping(network.host("ann"), network.host("bob")) == 3)
    assert BOB_MAC in network.host("ann").run("ip", "neighbor")
    assert "dev h1-eth0" in network.host("ann").run("ip", "route", "get", "203.0.113.1")


def test_a_prefix_is_behind_its_host_and_a_wire_is_transparent(network):
    cable(network, [(10, 20), (21, 47), (47, 21), (20, 10)], [(31, 9), (9, 31)])
    match = {"source_ip": "100.64.0.16/28", "destination_ip": "172.20.5.11"}
    decision = {"source": "cy", "destination": "ann", "path": ["east", "west"], "match": match}
    with function_traffic(network) as seen:
        counts = UdpStream(*request_ends(network, decision), 5000, count=20, wait=30).run()
    assert (counts.delivered, counts.senders) == (20, {"100.64.0.17"})
    assert seen == {("dc1", "wire"): 20}


@pytest.mark.parametrize(("inward", "outward"), [(22, 22), (23, 24)])
def test_a_router_uses_arp_and_lowers_the_time_to_live(network, inward, outward):
    ann, bob = network.host("ann"), network.host("bob")
    to_router = f"mod_dl_dst:{ROUTER_MAC}"
    rules = [
        f"ip,in_port=10,actions={to_router},{inward}",
        f"ip,in_port=11,actions={to_router},{outward}",
        f"ip,in_port={outward},nw_dst={bob.ip},nw_ttl=63,actions=11",
        f"ip,in_port={inward},nw_dst={ann.ip},nw_ttl=63,actions=10",
        f"priority=1,arp,actions=10,11,{','.join(map(str, {inward, outward}))}",
    ]
    cable(network, rules)
    network.mininet("".join(f"link f{n} s1 {state}\n" for n in (2, 3) for state in ("down", "up")))
    wait_until(lambda: ping(ann, bob, wait=10) == 3)
    with function_traffic(network) as seen:
        assert UdpStream(ann, bob, 5000, count=20, wait=30).run().delivered == 20
    assert list(seen.values()) == [20]
    # Last, because a connection's closing packets can come late, and would be counted.
    assert tcp_transfer(ann, bob, 5000, size=100_000, timeout=30).intact


def test_bfd_notices_a_silent_link(network):
    def is_forwarding():
        return network.vsctl("get", "Interface", "s1-eth47", "bfd_status:forwarding") == '"true"\n'

    assert is_forwarding()
    network.silence("west", "east")
    wait_until(lambda: not is_forwarding())
    network.restore("west", "east")
    wait_until(is_forwarding)
