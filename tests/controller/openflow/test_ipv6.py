"""Real IPv6 packets beside IPv4: neighbours, functions, fragments, errors and migration."""

import errno
import socket
from ipaddress import ip_network

import pytest

from tests.controller.openflow.test_addresses import internet
from tests.controller.openflow.test_own_network import wait_for_packets
from tests.testbed.support import wait_until
from tollway.controller.openflow.monitoring.discovered_scenario import discovered_scenario
from tollway.controller.openflow.monitoring.discovery import Discovery
from tollway.testbed.delivery import send_traffic
from tollway.testbed.measurement import Booked, measure_traffic
from tollway.testbed.probes import TcpConversation, UdpStream, ping, tcp_transfer
from tollway.topology.inventory import complete
from tollway.topology.scenario import Scenario

pytestmark = pytest.mark.mininet

HOSTS = [
    {"name": "ann", "switch": "west", "port": 10, "ip": "10.1.0.5", "ipv6": "2001:db8:1::5"},
    {"name": "bob", "switch": "west", "port": 11, "ip": "10.2.0.5", "ipv6": "2001:db8:2::5"},
    {"name": "gate", "switch": "east", "ip": "10.9.0.1", "ipv6": "2001:db8:9::1"}
    | {"port": 10, "vlan": 7, "prefixes": ["0.0.0.0/0", "::/0"]},
]
SERVER = "2001:db8:ffff::53"


@pytest.fixture(scope="module")
def scenario():
    data = internet(HOSTS).model_dump()
    for name in ("firewall", "shaper", "plain"):
        data["functions"] += ({"name": name, "size": 1},)
        for datacenter in data["datacenters"]:
            datacenter["functions"][name] = datacenter["functions"]["ids"]
    return complete(Scenario.model_validate(data))


def over_ipv6(rig, *names):
    return [host.at(host.ipv6) for host in rig.hosts(*names)]


def arrivals(source, destination, port, expected, size=64):
    stream = UdpStream(source, destination, port, 200, 3, size, wait=10 if expected else 0.2)
    return stream.run().delivered


@pytest.mark.parametrize(
    "chain",
    ["firewall@dc1 ids@dc2 shaper@dc2 plain@dc1", "bridge@dc1 router@dc1", "masquerade@dc2"],
)
def test_ipv6_passes_functions_with_its_fragments_and_errors(rig, chain):
    ann, gate = over_ipv6(rig, "ann", "gate")
    server = gate.at(SERVER)
    rig.put("ports", "ann", chain, "gate", destination_ip="::/0", destination_port="5200-5203")
    rig.put("ping", "ann", chain, "gate", destination_ip="::/0", protocol="icmp")
    wait_until(lambda: ping(ann, server) == 3)
    assert ping(ann, server, size=4000, wait=10) == 3
    assert tcp_transfer(ann, server, 5200, size=200_000).intact
    assert UdpStream(ann, server, 5201, 200, 5, 8000, echo=True, wait=10).run().echoed == 5
    assert arrivals(ann, server, 5204, False) == arrivals(ann, server, 5204, False, 4000) == 0
    assert arrivals(*rig.hosts("ann", "gate"), 5200, False) == 0
    with ann.socket(socket.SOCK_DGRAM) as end, pytest.raises(ConnectionRefusedError):
        end.settimeout(10)
        end.connect((SERVER, 5203))
        end.send(b"anyone?")
        end.recv(1)
    rig.settle()


def test_a_default_route_neither_reaches_a_customer_nor_sends_as_one(rig):
    ann, bob, gate = over_ipv6(rig, "ann", "bob", "gate")
    rig.put("out", "ann", "ids@dc1", "gate", destination_ip="::/0")
    rig.put("in", "gate", "ids@dc1", "bob", source_ip="::/0", protocol="udp")
    wait_until(lambda: ping(ann, gate.at(SERVER)) == 3)
    assert arrivals(gate.at(SERVER), bob, 5300, True, size=4000) == 3
    assert arrivals(ann, bob, 5300, False) == arrivals(gate.at(ann.ip), bob, 5300, False) == 0


def test_both_families_share_one_count_that_holds_nothing_else(rig):
    rig.put("r", "ann", "router@dc1", "gate", destination_ip="0.0.0.0/0", family="both")
    ann, gate = over_ipv6(rig, "ann", "gate")
    ann.run("ip", "neighbour", "flush", "all")
    ann.run("ip", "link", "set", ann.interface, "down")
    ann.run("ip", "link", "set", ann.interface, "up")
    wait_until(lambda: not rig.health or not rig.health.hosts)
    for ends, count in (((ann, gate.at(SERVER)), 7), (rig.hosts("ann", "gate"), 4)):
        assert UdpStream(*ends, 5400, 50, count, echo=True, wait=10).run().echoed == count
    wait_until(lambda: rig.fabric.traffic(["r"])["r"].reply_packets >= 11)
    counts = rig.fabric.traffic(["r"])["r"]
    assert (counts.packets, counts.reply_packets) == (11, 11)


def test_a_sender_learns_the_mtu_of_a_function(rig, bed):
    ann, bob = over_ipv6(rig, "ann", "bob")
    rig.put("r", "ann", "bridge@dc1 plain@dc2", "bob", family="ipv6", destination_port=5500)
    narrow = bed.function_host("dc2", "plain")
    narrow.run("ip", "link", "set", "out", "mtu", 1300)
    try:
        with ann.socket(socket.SOCK_DGRAM) as end, pytest.raises(OSError) as refusal:
            end.settimeout(10)
            end.connect((bob.ip, 5500))
            end.send(bytes(1400))
            end.recv(1)
        assert refusal.value.errno == errno.EMSGSIZE
        assert "mtu 1300" in ann.run("ip", "route", "get", bob.ip)
        assert tcp_transfer(ann, bob, 5500, size=100_000).intact
    finally:
        narrow.run("ip", "link", "set", "out", "mtu", 1500)
        ann.run("ip", "-6", "route", "flush", "cache")


def test_a_firewall_moves_with_its_connections_and_loses_nothing(rig):
    ann, gate = over_ipv6(rig, "ann", "gate")
    rules = {"firewall": {"rules": [{"action": "deny", "destination": "2001:db8:bad::/48"}]}}
    match = {"config": rules, "destination_ip": "::/0"}
    rig.put("r", "ann", "firewall@dc1", "gate", **match)
    wait_until(lambda: ping(ann, gate) == 3)
    assert arrivals(ann, gate.at("2001:db8:bad::1"), 5600, False) == 0
    assert arrivals(gate, ann, 5600, False) == 0
    with (
        TcpConversation(ann, gate, 5601) as conversation,
        UdpStream(ann, gate, 5602, 300, echo=True, wait=10) as stream,
    ):
        for datacenter in ("dc2", "dc1"):
            wait_for_packets(stream, 30)
            rig.apply({"r": rig.intent("r", "ann", f"firewall@{datacenter}", "gate", **match)})
            rig.settle()
            conversation.server.sendall(b"x")  # Only a known connection lets a reply go first.
            assert conversation.client.recv(1) == b"x"
    assert stream.counts.echoed == stream.counts.sent


def claims(host, address):
    """Whether the host gets this address, once it has checked that nobody else has it."""
    setting = f"net.ipv6.conf.{host.interface}.accept_dad"
    host.run("sysctl", f"{setting}=1")
    host.run("ip", "address", "replace", f"{address}/128", "dev", host.interface)

    def state():
        return host.run("ip", "-6", "address", "show", "to", f"{address}/128")

    try:
        wait_until(lambda: "dadfailed" in state() or "tentative" not in state())
        return "dadfailed" not in state()
    finally:
        host.run("ip", "address", "del", f"{address}/128", "dev", host.interface)
        host.run("sysctl", f"{setting}=0")


def test_only_another_hosts_address_is_a_duplicate(rig):
    ann, bob = over_ipv6(rig, "ann", "bob")
    assert not claims(ann, bob.ip)
    ann.run("ip", "address", "del", f"{ann.ip}/0", "dev", ann.interface)
    try:
        assert claims(ann, ann.ip)
    finally:
        ann.run("ip", "address", "add", f"{ann.ip}/0", "dev", ann.interface)


def test_switches_answer_neighbours_and_take_detours_without_the_controller(rig, bed):
    ann, gate = over_ipv6(rig, "ann", "gate")
    rig.put("r", "ann", "router@dc1", "gate", family="ipv6")
    wait_until(lambda: ping(ann, gate) == 3)
    rig.settle()
    rig.fabric.stop()
    try:
        bed.cut("west", "north")
        for node in (ann, gate, bed.function_host("dc1", "router")):
            node.run("ip", "-6", "neighbour", "flush", "all")
        wait_until(lambda: ping(ann, gate) == 3)
        assert "router REACHABLE" in ann.run("ip", "-6", "neighbour", "show", gate.ip)
        assert claims(ann, "2001:db8:1::6")
    finally:
        bed.restore("west", "north")
        rig.start()
    rig.settle()
    wait_until(lambda: rig.down == set())


@pytest.mark.parametrize("protocol", ["udp", "tcp", "icmp"])
@pytest.mark.parametrize("everything", ["0.0.0.0/0", "::/0"])
def test_replay_finds_an_address_and_a_port_in_any_match(rig, bed, protocol, everything):
    match = {"protocol": protocol, "destination_ip": everything}
    match |= {} if protocol == "icmp" else {"destination_port": "5700-5710"}
    rig.put("r", "ann", "ids@dc1", "gate", **match)
    ann = bed.host("ann")
    match["source_ip"] = ann.ipv6 if ":" in everything else ann.ip
    decision = {"id": "r", "admitted": True, "source": "ann", "destination": "gate"}
    decision |= {"match": match, "path": ["west", "east"], "bandwidth": 0.2}
    assert send_traffic(bed, [decision], 5) == [("r", 5, 5)]
    (measured,) = measure_traffic(bed, [Booked(decision, None)], 0.2)
    assert measured.packets_delivered == measured.packets_sent > 0


def test_a_trace_counts_ipv6_inside_and_outside_the_match(rig):
    ann, bob = over_ipv6(rig, "ann", "bob")
    rig.put("r", "ann", "ids@dc1", "bob", family="ipv6", destination_port=5800)
    with UdpStream(ann, bob, 5800, 100, echo=True):
        wait_until(lambda: all(hop.packets != 0 for hop in rig.fabric.trace("r")))
    with UdpStream(ann, bob, 5801, 100, wait=0):
        wait_until(lambda: rig.fabric.trace("r")[0].unmatched)


def test_discover_finds_the_addresses_of_silent_hosts(rig, bed):
    rig.fabric.stop()
    bed.ofctl("del-flows", "west")
    found = Discovery(rig.address, None, [ip_network(host["ip"]) for host in HOSTS])
    found.start()
    try:
        wait_until(lambda: len(found.ipv6_addresses) >= 2, seconds=60)
    finally:
        found.stop()
        rig.start()
    hosts = {host.ip: host.ipv6 for host in discovered_scenario(found)[0].hosts}
    assert hosts.items() >= {(host["ip"], host["ipv6"]) for host in HOSTS[:2]}
