"""Real packets: nobody gets another's, and fragments and ICMP errors follow their own request."""

import errno
import random
import socket
import struct
import time
from contextlib import ExitStack, suppress

import pytest

from tests.controller.openflow.rig import ring_scenario
from tests.testbed.support import function_traffic, wait_until
from tollway.testbed.hosts import deepen_queue
from tollway.testbed.namespaces import entered
from tollway.testbed.probes import UdpStream, tcp_transfer

pytestmark = pytest.mark.mininet

KINDS = ["firewall", "nat", "ids", "plain", "shaper", "proxy", "load-balancer"]
SWITCHES = ["s1", "s2", "s3", "s4", "s5"]
IP_RECVERR, IP_MTU, ETH_P_IP = 11, 14, 0x0800
TIME_EXCEEDED = 11


@pytest.fixture(scope="module")
def scenario():
    return ring_scenario(*KINDS)


def test_a_shapers_queue_goes_to_nobody_after_its_request(rig, bed):
    rig.put("a", "s1", "shaper@dc1", "s3", bandwidth=0.1)
    stream = UdpStream(*rig.hosts("s1", "s3"), 6000, count=50, size=1200, wait=0).run()
    rig.end_all()
    assert stream.delivered < 25
    rig.settle()
    before = [host.packets()[0] for host in rig.hosts("s3", "s4")]
    rig.put("b", "s2", "shaper@dc1", "s4", bandwidth=10.0)
    assert UdpStream(*rig.hosts("s2", "s4"), 6000, count=5, wait=10).run().delivered == 5
    assert [host.packets()[0] for host in rig.hosts("s3", "s4")] == [before[0], before[1] + 5]


def test_a_migration_waits_for_a_shapers_queue(rig):
    rig.put("r", "s1", "shaper@dc1", "s3", bandwidth=0.4)
    with UdpStream(*rig.hosts("s1", "s3"), 6001, count=50, size=1200, wait=10) as stream:
        wait_until(lambda: stream.counts.sent == 50)  # They take 1.2 s to leave the shaper.
        rig.apply({"r": rig.intent("r", "s1", "shaper@dc2", "s3", bandwidth=0.4)})
    assert stream.counts.delivered == 50


def test_replies_are_metered_at_their_own_bandwidth(rig):
    def echo(replies):
        intent = rig.intent("r", "s1", "plain@dc1", "s3", bandwidth=50.0)
        rig.apply({"r": intent._replace(reply_bandwidth=replies)})
        rig.bed.switch_side.run("ovs-appctl", "revalidator/purge")
        ends = rig.hosts("s1", "s3")
        return UdpStream(*ends, 6002, 1000, count=300, size=1200, echo=True, wait=1).run()

    # A burst is 60 of these packets, and 0.01 Mbps add one a second.
    narrow, wide = echo(0.01), echo(50.0)
    assert narrow.delivered > 250 and 0 < narrow.echoed < 100
    assert wide.echoed > 250


def capture_on(host):
    with entered(host.sandbox.path(f"/proc/{host.pid}/ns/net")):
        return socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_IP))


def test_churn_under_marked_traffic_delivers_nothing_to_a_wrong_host(rig, bed, monkeypatch):
    # Without their rest, tags are reused at once: the other defences have to hold alone.
    monkeypatch.setattr("tollway.controller.openflow.rules.labels.REST_SECONDS", 0)
    draws, ends = random.Random(12), {}
    with ExitStack() as stack:
        captures, senders = {}, {}
        for switch, host in zip(SWITCHES, rig.hosts(*SWITCHES), strict=True):
            capture = stack.enter_context(capture_on(host))
            deepen_queue(capture)
            capture.setblocking(False)
            captures[switch] = capture
            senders[switch] = stack.enter_context(host.socket(socket.SOCK_DGRAM))
        for port in range(7000, 7060):
            source, destination = ends[port] = draws.sample(SWITCHES, 2)
            kinds = draws.choices(KINDS, k=draws.choice([1, 1, 2]))
            changes = dict.fromkeys(draws.sample(list(rig.intents), len(rig.intents) // 3))
            for name in [f"r{port}", *draws.sample(list(rig.intents), min(len(rig.intents), 1))]:
                own_port, old = int(name[1:]), rig.intents.get(name)
                functions = old.functions if old else kinds
                chain = " ".join(f"{each}@dc{draws.choice([1, 2])}" for each in functions)
                first, last = ends[own_port]
                changes[name] = rig.intent(name, first, chain, last, 0.2, destination_port=own_port)
            rig.apply(changes)
            for recent in list(ends)[-6:]:
                source, destination = ends[recent]
                address = bed.host(destination).ip, recent
                for size in (100, 3000):
                    senders[source].sendto((b"mark%4d" % recent) * (size // 8), address)
            time.sleep(0.03)
        rig.end_all()
        rig.settle()
        delivered = set()
        for switch, capture in captures.items():
            with suppress(BlockingIOError):
                while True:
                    frame = capture.recv(2000)
                    if (at := frame.find(b"mark")) > 0:
                        port, is_error = int(frame[at + 4 : at + 8]), frame[23] == 1
                        assert switch == ends[port][not is_error]
                        delivered.add(port)
    assert len(delivered) > 40


@pytest.mark.parametrize("kind", ["firewall", "nat", "plain"])
def test_large_datagrams_pass_a_port_match_and_never_the_wider_request(rig, bed, kind):
    ends = rig.hosts("s1", "s3")
    rig.put("wide", "s1", "ids@dc1", "s3")
    rig.put("narrow", "s1", f"{kind}@dc2", "s3", destination_port=6010)
    for port, function in [(6010, ("dc2", kind)), (6011, ("dc1", "ids"))]:
        with function_traffic(bed) as seen:
            counts = UdpStream(*ends, port, 200, count=10, size=8000, echo=True, wait=10).run()
        assert (counts.delivered, counts.echoed) == (10, 10)
        assert seen == {function: 2 * 10 * 6}


def test_interleaved_fragments_of_several_requests_keep_to_their_own(rig, bed):
    chains = {6012: "plain@dc1", 6013: "plain@dc2", 6014: "ids@dc2"}
    rig.put("wide", "s1", "ids@dc1", "s3")
    for port, chain in chains.items():
        rig.put(f"r{port}", "s1", chain, "s3", destination_port=port)
    with function_traffic(bed) as seen, ExitStack() as stack:
        streams = [UdpStream(*rig.hosts("s1", "s3"), port, 500, 50, 8000) for port in chains]
        for stream in streams:
            stack.enter_context(stream)
        wait_until(lambda: all(stream.counts.sent == 50 for stream in streams))
    assert all(stream.counts.delivered > 25 for stream in streams)
    assert seen.keys() == {tuple(chain.split("@")[::-1]) for chain in chains.values()}
    assert max(seen.values()) <= 50 * 6


def connected_udp(source, destination, port):
    end = source.socket(socket.SOCK_DGRAM)
    end.settimeout(10)
    end.connect((source.address_of(destination), port))
    return end


@pytest.mark.parametrize("match", [{}, {"protocol": "udp"}, {"destination_port": 6020}])
@pytest.mark.parametrize("destination", ["s3", "s1"])
@pytest.mark.parametrize("chain", ["firewall@dc1", "nat@dc1 load-balancer@dc2"])
def test_port_unreachable_comes_back_through_its_own_request(rig, bed, chain, destination, match):
    rig.put("r", "s1", chain, destination, **match)
    if "destination_port" in match:
        rig.put("wide", "s1", "plain@dc2", destination)
    ends = rig.hosts("s1", destination)
    ends[1].run("sysctl", "net.ipv4.icmp_ratelimit=0")
    with function_traffic(bed) as seen, connected_udp(*ends, 6020) as end:
        end.send(b"anyone?")
        with pytest.raises(ConnectionRefusedError):
            end.recv(1)
    assert seen == {tuple(stop.split("@")[::-1]): 2 for stop in chain.split()}


@pytest.mark.parametrize("destination", ["s3", "s1"])
def test_traceroute_has_no_holes(rig, destination):
    rig.put("r", "s1", "nat@dc1 firewall@dc2 plain@dc1", destination, destination_port=6030)
    for time_to_live in (1, 2, 3):
        with connected_udp(*rig.hosts("s1", destination), 6030) as end:
            end.setsockopt(socket.IPPROTO_IP, IP_RECVERR, 1)
            end.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, time_to_live)
            end.send(b"how far?")
            with pytest.raises(OSError, match="No route to host"):
                end.recv(1)
            _, [(_, _, details)], *_ = end.recvmsg(100, 100, socket.MSG_ERRQUEUE)
            assert struct.unpack_from("IxB", details) == (errno.EHOSTUNREACH, TIME_EXCEEDED)


def test_path_mtu_discovery_works_under_a_port_match(rig, bed):
    source, destination = rig.hosts("s5", "s4")
    narrow = bed.function_host("dc2", "plain")
    rig.put("r", "s5", "nat@dc1 plain@dc2", "s4", destination_port=6040)
    narrow.run("ip", "link", "set", "out", "mtu", 1300)
    try:
        assert tcp_transfer(source, destination, 6040, size=100_000).intact
        with connected_udp(source, destination, 6040) as end:
            wait_until(lambda: end.getsockopt(socket.IPPROTO_IP, IP_MTU) == 1300)
    finally:
        narrow.run("ip", "link", "set", "out", "mtu", 1500)
