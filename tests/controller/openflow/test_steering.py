"""Steering and migration on real Open vSwitch, under both frameworks."""

import time

import pytest

from tests.testbed.support import function_traffic, wait_until
from tollway.testbed.probes import TcpConversation, UdpStream, ping, tcp_transfer

pytestmark = pytest.mark.mininet


@pytest.fixture(scope="module", params=["os-ken", "ryu"])
def framework(request):
    return request.param


def test_traffic_passes_the_chosen_function_and_only_while_admitted(rig, bed):
    # No other test connects these two, so no late retransmission can disturb the counts.
    source, destination, stranger = rig.hosts("s1", "s5", "s3")

    def assert_nothing_passes():
        with function_traffic(bed) as seen:
            assert ping(source, destination, wait=0.2) == 0
            assert UdpStream(source, destination, 5000, count=10, wait=0.1).run().delivered == 0
        assert seen == {}

    rig.settle()
    empty = bed.flows("s4")
    assert_nothing_passes()
    rig.put("r", "s1", "firewall@dc2", "s5")
    with function_traffic(bed) as seen:
        assert ping(source, destination, count=5) == 5
        counts = UdpStream(source, destination, 5000, count=100, echo=True).run()
        assert ping(stranger, destination, wait=0.2) == 0
    assert (counts.delivered, counts.echoed, counts.duplicates) == (100, 100, 0)
    assert seen == {("dc2", "firewall"): 210}
    size = 5 * 98 + 100 * 106
    assert rig.fabric.traffic(["r", "gone"]) == {"r": (105, size, 105, size)}
    assert tcp_transfer(source, destination, 5000).intact
    wait_until(lambda: ":5000 " not in source.run("ss", "-tn") + destination.run("ss", "-tn"))
    rig.end_all()
    assert bed.flows("s4") == empty
    assert_nothing_passes()


def test_twenty_migrations_lose_nothing(rig, bed):
    source, destination = rig.hosts("s1", "s3")
    rig.put("r", "s1", "nat@dc1", "s3")
    stream = UdpStream(source, destination, 5001, rate=2000, echo=True, wait=10)
    with TcpConversation(source, destination, 5001) as talk, function_traffic(bed) as seen, stream:
        for move, site in enumerate(10 * ["dc2", "dc1"]):
            sent = stream.counts.sent
            wait_until(lambda sent=sent: stream.counts.sent > sent + 150)
            rig.apply({"r": rig.intent("r", "s1", f"nat@{site}", "s3")})
            # The server speaks first: only copied state lets that through a NAT.
            talk.server.sendall(b"?")
            assert talk.client.recv(1) == b"?"
            assert talk.exchange()
            if move % 3 == 0:  # The other moves start while the last path still drains.
                rig.settle()
    counts = stream.counts
    assert (counts.lost, counts.duplicates, counts.echoed) == (0, 0, counts.sent)
    assert counts.senders == {talk.peer} == {"10.64.0.1"}
    assert set(seen) == {("dc1", "nat"), ("dc2", "nat")}
    assert min(seen.values()) > 2000
    rig.settle()
    with function_traffic(bed) as seen:
        assert ping(source, destination) == 3
    assert set(seen) == {("dc1", "nat")}


def test_a_move_back_loses_nothing_while_the_flow_cache_lags(rig, bed):
    def control(*command):
        return bed.switch_side.run("ovs-appctl", *command)

    ends = rig.hosts("s1", "s3")
    rig.put("r", "s1", "plain@dc1", "s3")
    assert ping(*ends) == 3
    rig.apply({"r": rig.intent("r", "s1", "plain@dc2", "s3")})
    rig.settle()
    for _ in range(2):  # The first may have been under way.
        control("revalidator/wait")
    control("revalidator/pause")
    try:
        rig.apply({"r": rig.intent("r", "s1", "plain@dc1", "s3")})
        # The hosts' switches catch up first, and the function's switch does not.
        for flow in control("dpctl/dump-flows", "-m").splitlines():
            if "in_port(s1-eth1)" in flow or "in_port(s3-eth1)" in flow:
                control("dpctl/del-flow", flow.partition(",")[0])
        assert ping(*ends) == 3
    finally:
        control("revalidator/resume")


def test_each_function_of_a_chain_sees_each_packet_also_after_one_has_moved(rig):
    source, destination = rig.hosts("s5", "s3")
    for chain in ("firewall@dc1 nat@dc1 ids@dc2", "firewall@dc1 nat@dc2 ids@dc2"):
        places = [stop.split("@")[::-1] for stop in chain.split()]
        rig.put("r", "s5", chain, "s3", destination_port=5002)
        before = [rig.counters(*place) for place in places]
        entered = rig.fabric.traffic(["r"])["r"]
        assert tcp_transfer(source, destination, 5002).intact

        def all_agree(places=places, before=before, entered=entered):
            now = rig.fabric.traffic(["r"])["r"]
            expected = {
                "packets": now.packets - entered.packets,
                "reply_packets": now.reply_packets - entered.reply_packets,
            }
            assert expected["packets"] > 700
            seen = (rig.counters(*place) - old for place, old in zip(places, before, strict=True))
            return all(expected.items() <= each.items() and not each["dropped"] for each in seen)

        wait_until(all_agree, seconds=20)


@pytest.mark.parametrize(
    ("source", "chain", "destination"),
    [
        ("s2", "firewall@dc1", "s3"),
        ("s1", "nat@dc1", "s2"),
        ("s2", "nat@dc1", "s2"),
        ("s1", "firewall@dc2", "s1"),
        ("s1", "", "s3"),
        ("s3", "nat@dc1 nat@dc1 plain@dc2 firewall@dc1 plain@dc2 nat@dc1", "s4"),
    ],
)
def test_shared_switches_and_repeated_functions(rig, bed, source, chain, destination):
    ends = rig.hosts(source, destination)
    rig.put("ping", source, chain, destination, protocol="icmp")
    with function_traffic(bed) as seen:
        assert ping(*ends, count=4) == 4
    stops = [tuple(stop.split("@")[::-1]) for stop in chain.split()]
    assert seen == {stop: 8 * stops.count(stop) for stop in stops}
    rig.put("tcp", source, chain, destination, protocol="tcp")
    assert tcp_transfer(*ends, 5010, size=100_000).intact


def test_the_rate_is_metered_to_the_bandwidth(rig):
    source, destination = rig.hosts("s1", "s4")
    rig.put("r", "s1", "plain@dc1", "s4", bandwidth=1.0, protocol="udp", destination_port=5020)
    start = time.monotonic()
    counts = UdpStream(source, destination, 5020, count=800, size=1208, wait=0.2).run()
    # A frame is 10,000 bits: 100 a second may pass, after a burst of 60.
    most = 60 + 100 * (time.monotonic() - start)
    assert 60 + 100 * 0.6 <= counts.delivered <= most + 1
    assert rig.fabric.traffic(["r"])["r"].packets == counts.delivered
    assert UdpStream(source, destination, 5021, count=5, wait=0.1).run().delivered == 0
