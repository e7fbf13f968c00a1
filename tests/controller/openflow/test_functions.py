"""What each kind of function does to real packets."""

import socket
import struct
import time

import pytest

from tests.controller.openflow.function_support import opened
from tests.controller.openflow.rig import ring_scenario
from tests.testbed.support import wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.testbed.functions.shaper import MOST_QUEUES
from tollway.testbed.namespaces import entered
from tollway.testbed.probes import TcpConversation, UdpStream, ping, tcp_transfer
from tollway.topology.scenario import BUILT_IN_KINDS

__all__ = ["opened"]
pytestmark = pytest.mark.mininet


@pytest.fixture(scope="module")
def scenario():
    return ring_scenario(*BUILT_IN_KINDS, "plain", voice="examples.my_function:Expedite")


@pytest.fixture
def ends(rig):
    return rig.hosts("s1", "s3")


def delivered(source, destination, port, **options):
    return UdpStream(source, destination, port, count=5, wait=0.2, **options).run().delivered


@pytest.mark.parametrize(("port", "kind"), list(enumerate([*BUILT_IN_KINDS, "plain"], 6000)))
def test_ordinary_traffic_passes(rig, ends, opened, port, kind):
    source, destination = ends
    rig.put("r", "s1", f"{kind}@dc1", "s3")
    assert ping(*ends) == ping(*ends, size=4000) == 3
    assert tcp_transfer(*ends, port).intact
    server = opened(destination, socket.SOCK_DGRAM, (destination.ip, port))
    client = opened(source, socket.SOCK_DGRAM)
    client.connect((destination.ip, port))
    client.send(b"x" * 1472)
    server.sendto(*server.recvfrom(2000))
    assert client.recv(2000) == b"x" * 1472
    server.close()
    client.send(b"anyone?")
    with pytest.raises(ConnectionRefusedError):  # An ICMP error has come back.
        client.recv(2000)


def test_all_six_in_one_chain_with_both_ports_matched(rig, ends):
    chain = "proxy@dc1 load-balancer@dc1 nat@dc2 shaper@dc2 firewall@dc1 proxy@dc1"
    rig.put("r", "s1", chain, "s3", protocol="tcp", source_port=7000, destination_port=6010)
    with TcpConversation(*ends, 6010, source_port=7000) as talk:
        assert talk.exchange(200_000)
        assert talk.peer == "10.85.0.1"


def test_the_firewall_blocks_telnet_and_connections_from_the_far_side(rig, ends):
    rig.put("r", "s1", "firewall@dc1", "s3", protocol="udp")
    before = rig.counters("dc1", "firewall")
    assert delivered(*ends, 23) == delivered(*ends[::-1], 6020) == 0
    wait_until(lambda: (rig.counters("dc1", "firewall") - before)["dropped"] == 10)
    rig.put("r", "s1", "plain@dc1", "s3", protocol="udp")
    assert UdpStream(*ends, 23, count=5).run().delivered == 5
    assert UdpStream(*ends[::-1], 6020, count=5).run().delivered == 5


def test_the_nat_hides_the_source(rig, ends):
    rig.put("r", "s1", "nat@dc1", "s3")
    counts = UdpStream(*ends, 6030, count=5, echo=True).run()
    assert (counts.senders, counts.echoed) == ({"10.64.0.1"}, 5)
    assert delivered(*ends[::-1], 6030) == 0


def test_the_load_balancer_shares_connections_and_keeps_them_through_a_move(rig, ends, opened):
    source, destination = ends
    rig.put("r", "s1", "load-balancer@dc1", "s3", destination_port=6040)
    before = rig.counters("dc1", "load-balancer")
    backends = [opened(destination, socket.SOCK_DGRAM, (f"10.{n}.0.3", 6040)) for n in (1, 2)]
    clients = {port: opened(source, socket.SOCK_DGRAM, ("", port)) for port in range(7100, 7120)}
    for client in clients.values():
        client.sendto(b"hello", (destination.ip, 6040))
    wait_until(lambda: (rig.counters("dc1", "load-balancer") - before)["packets"] == 20)
    shares = rig.counters("dc1", "load-balancer") - before
    assert shares["backend_1"] + shares["backend_2"] == 20
    assert min(shares["backend_1"], shares["backend_2"]) >= 5
    rig.put("r", "s1", "load-balancer@dc2", "s3", destination_port=6040)
    for backend, share in zip(backends, ("backend_1", "backend_2"), strict=True):
        for _ in range(shares[share]):
            backend.sendto(*backend.recvfrom(100))
    assert {client.recvfrom(100) for client in clients.values()} == {
        (b"hello", (destination.ip, 6040))
    }


def test_the_ids_raises_alerts_for_its_signatures_only(rig, ends):
    rig.put("r", "s1", "ids@dc1", "s3")
    before = rig.counters("dc1", "ids")
    with TcpConversation(*ends, 6050) as talk:
        for page, alerts in ((b"/index.html", 0), (b"/etc/passwd", 1)):
            talk.client.sendall(b"GET " + page + b" HTTP/1.0\r\n\r\n")
            assert page in talk.server.recv(100)
            assert bool((rig.counters("dc1", "ids") - before)["alerts"]) == alerts


def test_the_ids_notices_a_segment_without_flags(rig, ends):
    source, destination = ends
    rig.put("r", "s1", "ids@dc1", "s3")
    before = rig.counters("dc1", "ids")
    with entered(source.sandbox.path(f"/proc/{source.pid}/ns/net")):
        raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_TCP)
    with raw:
        raw.sendto(struct.pack("!HH8xB7x", 7000, 6051, 5 << 4), (destination.ip, 0))
    assert wait_until(lambda: (rig.counters("dc1", "ids") - before)["alerts"]) == 1


def test_the_shaper_spreads_a_burst_over_time_and_loses_none_of_it(rig, ends):
    rig.put("r", "s1", "shaper@dc1", "s3", bandwidth=1.0)
    start = time.monotonic()
    counts = UdpStream(*ends, 6060, rate=1e5, count=50, size=1208, wait=20).run()
    assert counts.delivered == 50
    # Half a megabit, which the meter lets through at once. Load can only make this later.
    assert max(counts.arrivals.values()) - start > 0.45
    rig.end_all()
    host = rig.bed.function_host("dc1", "shaper")
    wait_until(lambda: "elements" not in host.run("nft", "list map inet function queues"))


def test_a_shaper_refuses_more_requests_than_it_has_queues(rig):
    many = {
        str(port): rig.intent(str(port), "s2", "shaper@dc1", "s2", protocol="tcp", source_port=port)
        for port in range(1, MOST_QUEUES + 2)
    }
    with pytest.raises(DataplaneError, match="a shaper serves at most 4,000 requests"):
        rig.apply(many)
    rig.settle()


def test_the_proxy_ends_the_connection_and_opens_its_own(rig, ends, opened):
    rig.put("r", "s1", "proxy@dc1", "s3")
    with TcpConversation(*ends, 6070) as talk:
        assert talk.peer == "10.80.0.1"
        sockets = rig.bed.function_host("dc1", "proxy").run("ss", "-Htn", "state", "established")
        assert sockets.count(":6070") == 2
        talk.client.sendall(b"last words")
        talk.client.shutdown(socket.SHUT_WR)
        assert (talk.server.recv(100), talk.server.recv(100)) == (b"last words", b"")
        talk.server.sendall(b"heard")
        assert talk.client.recv(100) == b"heard"
    client = opened(ends[0], socket.SOCK_STREAM)
    with pytest.raises(ConnectionResetError):
        client.connect((ends[1].ip, 6071))
        client.recv(1)


def test_a_users_own_kind(rig, ends, opened):
    source, destination = ends
    rig.put("r", "s1", "voice@dc2", "s3", protocol="udp")
    server = opened(destination, socket.SOCK_DGRAM, ("", 6080))
    server.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, True)
    opened(source, socket.SOCK_DGRAM).sendto(b"hello", (destination.ip, 6080))
    _, [(_, _, type_of_service)], _, _ = server.recvmsg(100, 64)
    assert type_of_service[0] >> 2 == 46
    assert rig.counters("dc2", "voice")["marked"] == 1


def test_only_the_moving_requests_connections_are_copied(rig, ends):
    for port in (6090, 6091):
        rig.put(str(port), "s1", "firewall@dc1", "s3", destination_port=port)
    with TcpConversation(*ends, 6090) as talk, TcpConversation(*ends, 6091):
        rig.put("6090", "s1", "firewall@dc2", "s3", destination_port=6090)
        table = rig.bed.function_host("dc2", "firewall").run("conntrack", "-L")
        assert "dport=6090" in table
        assert "dport=6091" not in table
        assert talk.exchange()


def test_hosts_follow_the_instances_and_one_without_requests_passes_nothing(rig, bed):
    def holds():
        hosts = bed.functions()
        return [(hosts[site, "plain"]["instances"], hosts[site, "plain"]["live"]) for site in sites]

    def is_off(site):
        host = bed.function_host(site, "plain")
        return "elements" not in host.run("nft", "list set inet function_host served_tags")

    sites = "dc1", "dc2"
    wait_until(lambda: holds() == [(0, 0), (0, 0)] and is_off("dc1"))
    rig.put("a", "s1", "plain@dc1", "s3")
    rig.put("b", "s1", "plain@dc1 plain@dc1", "s4")
    assert holds() == [(3, 3), (0, 0)]
    rig.put("a", "s1", "plain@dc2", "s3")
    wait_until(lambda: holds() == [(2, 2), (1, 1)])
    rig.fabric.prepare({"a": None}, rig.counts(rig.intents)).activate()
    wait_until(lambda: holds() == [(2, 2), (1, 0)])
    assert is_off("dc2") and not is_off("dc1")
    rig.end_all()
    wait_until(lambda: holds() == [(0, 0), (0, 0)] and all(map(is_off, sites)))
