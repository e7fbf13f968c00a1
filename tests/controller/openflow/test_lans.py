"""LANs: what the controller learns on a clock that the test moves, and then real machines."""

import socket
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from ipaddress import IPv4Network
from types import SimpleNamespace

import pytest

from tests.controller.openflow.model import number
from tests.controller.openflow.test_model_networks import own_network
from tests.controller.openflow.test_own_network import wait_for_packets
from tests.controller.openflow.world import World
from tests.testbed.support import wait_until
from tollway.controller.openflow.monitoring import discovered_scenario as writing
from tollway.controller.openflow.monitoring.discovery import Discovery
from tollway.controller.openflow.monitoring.lans import FORGET_SECONDS, Lans
from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.protocol import codec, ethernet
from tollway.controller.openflow.protocol.ethernet import ARP_REPLY, ARP_REQUEST, Arp
from tollway.controller.openflow.protocol.queries import Features
from tollway.controller.openflow.rules.control_rules import control_rules, learned_machines
from tollway.testbed.probes import UdpStream, ping, tcp_transfer
from tollway.topology.inventory import Interface, Inventory, complete
from tollway.topology.scenario import MAX_MACHINES

HOSTS = [
    {"name": "lan", "switch": "west", "port": 12, "subnet": "172.20.0.0/20"},
    {"name": "guests", "switch": "west", "port": 13, "vlan": 5, "subnet": "10.5.0.0/24"},
    {"name": "ann", "switch": "east", "port": 10, "ip": "172.20.0.50"},
]
INVENTORY = Inventory(own_network(hosts=HOSTS))
LAN, MAC = DatapathPort(161, 12), bytes.fromhex("020000000707")


@pytest.fixture
def lans():
    lans = Lans()
    lans.set_inventory(INVENTORY)
    return lans


def is_answered(lans, sender, target, now=0):
    return bool(lans.spoke(LAN, Arp(ARP_REQUEST, MAC, sender, target), now))


def test_only_the_gateway_and_addresses_beyond_the_lan_are_answered(lans):
    for target in ("172.20.0.1", "172.20.15.254", "172.20.0.50", "8.8.8.8"):
        assert is_answered(lans, "172.20.0.7", target)
    assert not is_answered(lans, "172.20.0.7", "172.20.0.8")
    for stranger in ("0.0.0.0", "172.20.0.50", "10.5.0.9"):
        assert not is_answered(lans, stranger, "8.8.8.8")
    assert lans.news == {(LAN, "172.20.0.7"): MAC}
    is_answered(lans, "172.20.0.1", "172.20.0.1")
    assert not is_answered(lans, "172.20.0.7", "172.20.0.1")


def test_a_full_lan_has_room_again_when_silent_machines_are_forgotten(lans):
    addresses = [str(each) for each in IPv4Network("172.20.8.0/21")][: MAX_MACHINES + 1]
    answers = [is_answered(lans, each, "8.8.8.8") for each in addresses]
    assert answers == [True] * MAX_MACHINES + [False]
    assert "'lan' has 1,024 machines" in next(lans.full(161))
    for now in range(0, 2 * int(FORGET_SECONDS), 2):
        for question in map(ethernet.read_arp, list(lans.questions(LAN, now))):
            if question.target_ip == addresses[5]:
                lans.spoke(LAN, Arp(ARP_REPLY, MAC, addresses[5], question.sender_ip), now)
    assert [ip for (_, ip), mac in lans.news.items() if mac] == [addresses[5]]
    assert is_answered(lans, addresses[-1], "8.8.8.8", now) and not list(lans.full(161))


def test_an_edit_forgets_the_machines_that_the_lan_no_longer_holds(lans):
    lans.restore(LAN, {"172.20.0.7": MAC, "172.20.9.7": MAC}, 0)
    lans.set_inventory(Inventory(own_network(hosts=[HOSTS[0] | {"subnet": "172.20.0.0/24"}])))
    assert lans.news == {(LAN, "172.20.9.7"): None}


def test_a_plain_switch_answers_known_machines_and_tells_the_next_controller():
    machines = {Interface(12): {"172.20.0.7": MAC}, Interface(13, 5): {"10.5.0.7": MAC}}
    rules = dict(control_rules(INVENTORY, "west", {}, Features(1000, rewrites_arp=True), machines))
    assert learned_machines(rules) == machines
    model = World(INVENTORY).model
    model.obey({"west": [codec.add(*each) for each in rules.items()]})
    for target, port in [("172.20.0.1", 12), ("172.20.0.50", 12), ("172.20.0.8", codec.CONTROLLER)]:
        fields = {"in_port": 12, "vlan_vid": 0, "ip_frag": 0, "eth_type": 0x806, "arp_op": 1}
        fields |= {"eth_src": MAC.hex(":"), "arp_spa": "172.20.0.7", "arp_tpa": target}
        fields = {name: number(value) for name, value in fields.items()}
        assert model.switches["west"].forward(fields, []) == [port]


@pytest.mark.parametrize(
    ("ports", "expected", "left_out"),
    [
        (["0.1 0.2", "1.1"], ["10.0.0.0/24", "10.0.1.1"], 0),
        (["0.1 0.2", "0.3"], ["10.0.0.0/30", "10.0.0.3"], 0),
        (["0.1 1.2", "0.3 0.9"], ["10.0.0.0/23", "10.0.0.0/28"], 1),
        (["0.1 0.6", "0.2 0.5"], ["10.0.0.0/29"], 2),
    ],
)
def test_discover_chooses_subnets_and_says_what_they_leave_out(ports, expected, left_out):
    seen = {
        DatapathPort(1, port): {f"10.0.{end}": f"mac of {end}" for end in ends.split()}
        for port, ends in enumerate(ports, 1)
    }
    notes = []
    hosts = writing._hosts(SimpleNamespace(hosts=seen), {1: "s"}, set(), notes)
    assert [host.ip_or_subnet for host in hosts] == expected
    assert sum("left out" in note for note in notes) == left_out


@pytest.fixture(scope="module")
def scenario():
    return complete(own_network(hosts=HOSTS))


@contextmanager
def machine(lan, ip):
    """A Linux machine with a default route, beside the testbed's node on that cable."""
    script = f"""
        echo $$; read moved
        ip address add {ip}/20 dev eth0; ip link set eth0 up
        ip route add default via 172.20.0.1
        echo ready; read end"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    with lan.popen("unshare", "--net", "sh", "-ec", script, **pipes) as shell:
        pid = int(shell.stdout.readline())
        macvlan = "type", "macvlan", "mode", "bridge"
        lan.run("ip", "link", "add", "link", lan.interface, "name", "eth0", "netns", pid, *macvlan)
        shell.stdin.write("\n")
        assert shell.stdout.readline() == "ready\n"
        host = replace(lan, pid=pid, ip=ip, mirror_ip=ip, interface="eth0")
        host.run("ethtool", "-K", "eth0", "tx", "off")
        yield host


@pytest.fixture(scope="module")
def machines(module_rig):
    lan = module_rig.bed.host("lan")
    lan.run("ip", "link", "set", lan.interface, "arp", "off")  # It would answer for all of them.
    with machine(lan, "172.20.3.7") as first, machine(lan, "172.20.3.8") as second:
        yield first, second


@pytest.mark.mininet
def test_machines_are_learned_as_they_speak_or_are_spoken_to(machines, rig):
    (first, second), ann = machines, rig.bed.host("ann")
    assert not rig.health.hosts
    assert UdpStream(ann, first, 5300, count=3, wait=0.2).run().delivered == 0
    rig.put("r", "lan", "ids@dc1", "ann", destination_port=5300)
    rig.put("back", "ann", "bridge@dc2", "lan", destination_ip=second.ip)
    assert UdpStream(ann, second, 5301, 50, count=5, wait=10).run().delivered == 5
    assert UdpStream(ann, first, 5301, count=5, wait=0.2).run().delivered == 0
    for each in machines:
        assert UdpStream(each, ann, 5300, 50, count=5, echo=True, wait=10).run().echoed == 5
    wait_until(lambda: rig.fabric.traffic(["r"])["r"].reply_packets >= 10)
    counts = rig.fabric.traffic(["r", "back"])
    assert (counts["r"].packets, counts["r"].reply_packets, counts["back"].packets) == (10, 10, 5)
    assert tcp_transfer(first, ann, 5300, size=100_000).intact
    assert ping(first, second) == 3
    assert ethernet.GATEWAY_MAC.hex(":") not in first.run("ip", "neighbour", "show", second.ip)
    second.run("ip", "link", "set", "eth0", "address", "02:aa:00:00:00:08")
    wait_until(lambda: any("02:aa:00:00:00:08" in rule for rule in rig.bed.flows("west")))
    assert tcp_transfer(ann, second, 5301, size=1000).intact


@pytest.mark.mininet
def test_machines_stay_known_through_a_move_a_restart_and_without_the_controller(machines, rig):
    first, far = machines[0], rig.bed.host("guests").at("10.5.0.99")
    rig.put("r", "lan", "ids@dc1", "guests")
    wait_until(lambda: ping(first, far) == 3)
    moved = rig.intent("r", "lan", "ids@dc2", "guests")
    with UdpStream(first, far, 5302, echo=True, wait=10) as stream:
        for step in (lambda: rig.apply({"r": moved}), rig.restart):
            wait_for_packets(stream)
            step()
            rig.settle()
    assert stream.counts.echoed == stream.counts.sent
    assert not rig.fabric.switches()["west"].repairs
    rig.fabric.stop()
    try:
        for each in (first, far):
            each.run("ip", "neighbour", "flush", "all")
        assert UdpStream(first, far, 5302, 50, count=3, size=4000, echo=True).run().echoed == 3
    finally:
        rig.start()
    with first.socket(socket.SOCK_DGRAM) as end, pytest.raises(ConnectionRefusedError):
        end.settimeout(10)
        end.connect((far.ip, 5303))
        end.send(b"anyone?")
        end.recv(1)


@pytest.mark.mininet
def test_discover_finds_every_machine_of_a_port(machines, rig):
    rig.fabric.stop()
    found = Discovery(rig.address, None, [IPv4Network("172.20.3.0/28")])
    found.start()
    try:
        wait_until(lambda: found.hosts.get(LAN, {}).keys() >= {each.ip for each in machines})
    finally:
        found.stop()
        rig.start()
    hosts = writing.discovered_scenario(found)[0].hosts
    assert [host.subnet for host in hosts if host.port == 12] == ["172.20.3.0/24"]
