"""Real packets to a default route, through a shared NAT, and on a range of ports."""

import socket

import pytest

from tests.controller.openflow.test_addresses import internet
from tests.controller.openflow.test_own_network import MASQUERADE, wait_for_packets
from tests.testbed.support import wait_until
from tollway.testbed.probes import UdpStream, ping, tcp_transfer
from tollway.topology.inventory import complete

pytestmark = pytest.mark.mininet

EVERYWHERE = {"destination_ip": "0.0.0.0/0"}


@pytest.fixture(scope="module")
def scenario():
    return complete(internet())


def test_a_default_route_reaches_everything_but_the_other_hosts(rig, bed):
    ann, bob, gate = rig.hosts("ann", "bob", "gate")
    rig.put("out", "ann", "nat@dc1", "gate", **EVERYWHERE)
    rig.put("in", "gate", "ids@dc1", "bob", source_ip="0.0.0.0/0")
    for address in ("8.8.8.8", "203.0.114.9", gate.ip):
        wait_until(lambda: ping(ann, gate.at(address)) == 3)  # noqa: B023
    assert UdpStream(ann, bob, 5300, count=5, wait=0.2).run().delivered == 0
    assert UdpStream(gate.at("8.8.8.8"), bob, 5300, count=5, wait=10).run().delivered == 5
    gate.run("ip", "address", "add", f"{ann.ip}/32", "dev", "lo")
    try:
        assert UdpStream(gate.at(ann.ip), bob, 5300, count=5, wait=0.2).run().delivered == 0
    finally:
        gate.run("ip", "address", "del", f"{ann.ip}/32", "dev", "lo")


def test_two_customers_reach_one_port_through_one_nat_on_their_own_meters(rig, bed):
    ann, bob, gate = rig.hosts("ann", "bob", "gate")
    server = gate.at("8.8.8.8")
    bed.function_host("dc1", "masquerade").run("nft", "-f", "-", stdin=MASQUERADE)
    rig.put("ann", "ann", "masquerade@dc1", "gate", **EVERYWHERE)
    rig.put("bob", "bob", "masquerade@dc1", "gate", destination_port=443, **EVERYWHERE)
    wait_until(lambda: ping(ann, server) == 3)
    for host, count in ((ann, 30), (bob, 7)):
        stream = UdpStream(host, server, 443, count=count, echo=True, wait=10)
        assert stream.run().echoed == count and stream.counts.senders == {"203.0.113.1"}
    wait_until(lambda: rig.fabric.traffic(["bob"])["bob"].reply_packets >= 7)
    counts = rig.fabric.traffic(["ann", "bob"])
    assert (counts["bob"].packets, counts["bob"].reply_packets) == (7, 7)
    assert counts["ann"].reply_packets >= 33
    assert tcp_transfer(bob, server, 443, size=100_000).intact
    with UdpStream(ann, server, 443, echo=True, wait=10) as stream:
        for step in (rig.restart, lambda: rig.apply({"bob": None})):
            wait_for_packets(stream)
            step()
            rig.settle()
    assert stream.counts.echoed == stream.counts.sent


def test_a_range_of_ports_holds_for_fragments_and_errors_too(rig, bed):
    ann, bob = rig.hosts("ann", "bob")
    rig.put("r", "ann", "bridge@dc1", "bob", destination_port="5301-5310")
    rig.settle()
    for port, delivered in ((5300, 0), (5301, 3), (5307, 3), (5310, 3), (5311, 0)):
        for size in (100, 4000):
            stream = UdpStream(
                ann, bob, port, 200, count=3, size=size, wait=10 if delivered else 0.2
            )
            assert stream.run().delivered == delivered
    with ann.socket(socket.SOCK_DGRAM) as end, pytest.raises(ConnectionRefusedError):
        end.settimeout(10)
        end.connect((bob.ip, 5306))
        end.send(b"anyone?")
        end.recv(1)
