"""Real packets from several hosts on one port, which a bridge of the testbed tags."""

import socket

import pytest

from tests.controller.openflow.test_addresses import HOSTS, internet
from tests.controller.openflow.test_own_network import wait_for_packets
from tests.testbed.support import wait_until
from tollway.controller.openflow.monitoring.discovered_scenario import discovered_scenario
from tollway.controller.openflow.monitoring.discovery import Discovery
from tollway.testbed.probes import UdpStream, ping, tcp_transfer
from tollway.topology.inventory import Inventory, complete

pytestmark = pytest.mark.mininet

SHOPS_PORT = "t1-eth4096"


@pytest.fixture(scope="module")
def scenario():
    return complete(internet())


def test_each_vlan_has_only_its_own_requests_and_counts(rig, bed):
    ann, shop, till, gate = rig.hosts("ann", "shop", "till", "gate")
    rig.put("in", "gate", "ids@dc1", "ann", source_ip="0.0.0.0/0")
    rig.put("r", "shop", "bridge@dc1", "till")
    assert not rig.health.hosts
    assert UdpStream(shop, till, 5300, count=9, echo=True, wait=10).run().echoed == 9
    for host in (shop, till):
        assert UdpStream(host, ann, 5300, count=5, wait=0.2).run().delivered == 0
    assert UdpStream(gate.at("8.8.8.8"), ann, 5300, count=5, wait=10).run().delivered == 5
    wait_until(lambda: rig.fabric.traffic(["in"])["in"].packets >= 5)
    counts = rig.fabric.traffic(["in", "r"])
    assert (counts["in"].packets, counts["r"].packets, counts["r"].reply_packets) == (5, 9, 9)
    assert counts["r"].bytes - counts["r"].reply_bytes == 9 * 4  # Tags count, and till has none.
    with UdpStream(shop, ann, 5300, wait=0):
        first = rig.fabric.trace("r")[0]
        assert first.packets == 0 and first.unmatched > 0
    assert tcp_transfer(shop, till, 5300, size=100_000).intact


def test_fragments_and_errors_keep_to_their_vlan(rig, bed):
    shop, gate = rig.hosts("shop", "gate")
    rig.put("r", "shop", "ids@dc1", "gate", destination_port=5301)
    for port, echoed in ((5301, 3), (5302, 0)):
        stream = UdpStream(shop, gate, port, 200, count=3, size=4000, echo=True, wait=0.2 + echoed)
        assert stream.run().echoed == echoed
    with shop.socket(socket.SOCK_DGRAM) as end, pytest.raises(ConnectionRefusedError):
        end.settimeout(10)
        end.connect((gate.ip, 5301))
        end.send(b"anyone?")
        end.recv(1)


def test_no_packet_is_lost_to_a_move_or_a_restart_and_arp_needs_no_controller(rig, bed):
    shop, gate = rig.hosts("shop", "gate")
    rig.put("r", "shop", "ids@dc1", "gate")
    moved = rig.intent("r", "shop", "ids@dc2", "gate")
    with UdpStream(shop, gate, 5303, echo=True, wait=10) as stream:
        for step in (lambda: rig.apply({"r": moved}), rig.restart):
            wait_for_packets(stream)
            step()
            rig.settle()
    assert stream.counts.echoed == stream.counts.sent
    rig.fabric.stop()
    try:
        bed.cut("east", "south")
        for host in (shop, gate):
            host.run("ip", "neighbour", "flush", "all")
        wait_until(lambda: ping(shop, gate) == 3)
    finally:
        bed.restore("east", "south")
        rig.start()
    wait_until(lambda: rig.down == set())


def test_another_vlan_is_dropped_counted_and_reported_until_the_scenario_follows(rig, bed):
    shop, ann = rig.hosts("shop", "ann")
    rig.put("r", "shop", "ids@dc1", "ann")
    wait_until(lambda: ping(shop, ann) == 3)
    original = rig.inventory
    bed.vsctl("set", "Port", SHOPS_PORT, "tag=9")
    try:
        wait_until(lambda: "shop" in rig.health.hosts)
        assert rig.health.hosts.keys() == {"shop"} and "in VLAN 4094" in rig.health.hosts["shop"]
        assert UdpStream(shop, ann, 5304, count=20, wait=0.2).run().delivered == 0
        shop.run("ping", "-c1", "-W0.1", ann.ip, check=False)
        wait_until(lambda: rig.fabric.switches()["east"].wrong_vlan_frames[10] > 0)
        hosts = [host | {"vlan": 9} if host["name"] == "shop" else host for host in HOSTS]
        rig.apply({}, inventory=Inventory(complete(internet(hosts), original.scenario)))
        wait_until(lambda: not rig.health.hosts and ping(shop, ann) == 3)
    finally:
        bed.vsctl("set", "Port", SHOPS_PORT, "tag=4094")
        rig.apply({}, inventory=original)


def test_discover_finds_the_hosts_of_the_vlans_that_speak(rig, bed):
    rig.fabric.stop()
    for switch in rig.inventory.switches:
        bed.ofctl("del-flows", switch)
    found = Discovery(rig.address, None, [])
    found.start()

    def are_found():
        bed.host("shop").run("ping", "-c1", "-W0.1", "10.9.0.77", check=False)
        return {place.vlan for place in found.hosts.copy() if place.port == 10} >= {0, 4094}

    try:
        wait_until(lambda: are_found() and "10.9.0.3" in str(found.hosts.copy()))
    finally:
        found.stop()
        rig.start()
    hosts = {host.ip: (host.port, host.vlan) for host in discovered_scenario(found)[0].hosts}
    assert (hosts["10.9.0.2"], hosts["10.9.0.3"]) == ((10, 4094), (10, None))
