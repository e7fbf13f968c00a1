"""Nothing that a function holds for a request outlives it, or serves another."""

import random
import socket
import struct
import time
from collections import defaultdict
from contextlib import ExitStack, suppress

import pytest

from tests.controller.openflow.function_support import (
    is_dropped,
    leftovers,
    opened,
    own_kind,
    passes,
)
from tests.controller.openflow.rig import ring_scenario
from tests.testbed.support import wait_until
from tollway.controller.functions import TAG_PREFIX, tag
from tollway.testbed.hosts import deepen_queue
from tollway.testbed.namespaces import entered
from tollway.testbed.probes import TcpConversation, UdpStream, ping
from tollway.topology.addressing import FUNCTION_MAC
from tollway.topology.scenario import BUILT_IN_KINDS

__all__ = ["opened", "own_kind"]
pytestmark = pytest.mark.mininet

KINDS = [*BUILT_IN_KINDS, "plain", "own"]
SWITCHES = ["s1", "s2", "s3", "s4", "s5"]


@pytest.fixture(scope="module")
def scenario(own_kind):
    return ring_scenario(*KINDS[:-1], own=own_kind)


@pytest.fixture(autouse=True)
def tags_are_reused_at_once(monkeypatch):
    """The hosts' own defences have to hold alone."""
    monkeypatch.setattr("tollway.controller.openflow.rules.labels.REST_SECONDS", 0)


def end_all_and_wait(rig):
    rig.end_all()
    rig.settle()
    wait_until(lambda: not any(each["live"] for each in rig.bed.functions().values()))


def packet_socket(host):
    with entered(host.sandbox.path(f"/proc/{host.pid}/ns/net")):
        end = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    deepen_queue(end)
    return end


def test_old_connections_do_not_pass_the_firewall_of_the_opposite_request(rig):
    one, three = rig.hosts("s1", "s3")
    rig.put("a", "s1", "firewall@dc1", "s3")
    assert UdpStream(one, three, 6000, count=3, source_port=7000, echo=True, wait=20).run().echoed
    rig.end_all()
    rig.put("b", "s3", "firewall@dc1", "s1")
    assert is_dropped(rig, ("dc1", "firewall"), one, three, 6000, source_port=7000)
    assert passes(three, one, 7000, source_port=6000)


def test_a_balancers_old_entries_do_not_swallow_the_opposite_requests_packets(rig):
    one, three = rig.hosts("s1", "s3")
    rig.put("a", "s1", "load-balancer@dc1", "s3")
    assert UdpStream(one, three, 6001, count=3, source_port=7001, echo=True, wait=20).run().echoed
    rig.put("a", "s1", "load-balancer@dc2", "s3")
    end_all_and_wait(rig)
    rig.put("b", "s3", "load-balancer@dc1", "s1")
    counts = UdpStream(three, one, 7001, count=3, source_port=6001, echo=True, wait=20).run()
    assert counts.echoed == 3


def test_ending_one_request_leaves_the_connections_of_another(rig, bed):
    ends, chain = rig.hosts("s1", "s3"), "firewall@dc1 proxy@dc1"
    for port in (6002, 6003):
        rig.put(str(port), "s1", chain, "s3", destination_port=port)
    with TcpConversation(*ends, 6002), TcpConversation(*ends, 6003) as kept:
        rig.apply({"6002": None})
        for host in (bed.function_host("dc1", "firewall"), bed.function_host("dc1", "proxy")):
            wait_until(lambda host=host: "6002" not in str(leftovers(host)))
            assert "6003" in str(leftovers(host))
        assert kept.exchange()


def test_the_proxy_closes_every_socket_of_an_ended_request(rig, bed, opened):
    source, destination = rig.hosts("s1", "s3")
    host = bed.function_host("dc1", "proxy")
    rig.put("r", "s1", "proxy@dc1", "s3")
    opened(destination, socket.SOCK_STREAM, ("", 6004)).listen(200)
    for _ in range(100):
        opened(source, socket.SOCK_STREAM).connect((destination.ip, 6004))
    wait_until(lambda: host.run("ss", "-Htn", "state", "established").count("\n") == 200)
    server = host.run("ss", "-Htlnp").split("pid=")[1].split(",")[0]
    rig.end_all()
    wait_until(lambda: not leftovers(host))
    wait_until(lambda: len(list(bed.sandbox.path(f"/proc/{server}/fd").iterdir())) < 10)


def test_an_own_kinds_set_is_emptied_and_its_resets_arrive(rig, bed):
    ends = rig.hosts("s1", "s3")
    for _ in range(2):
        rig.put("r", "s1", "own@dc1", "s3")
        with TcpConversation(*ends, 6005) as talk, pytest.raises(ConnectionRefusedError):
            assert talk.exchange()
            TcpConversation(*ends, 6005)
        end_all_and_wait(rig)
    assert bed.functions()["dc1", "own"]["problem"] is None


def frame(request_number, payload, offset=0, more=False):
    """A frame from 10.0.0.1 to 10.0.0.3 as the first function of a chain gets it."""
    addresses = socket.inet_aton("10.0.0.1") + socket.inet_aton("10.0.0.3")
    header = struct.pack("!BxHHHBB", 0x45, 20 + len(payload), 77, more << 13 | offset // 8, 64, 17)
    checksum = (-int.from_bytes(header + addresses) % 0xFFFF).to_bytes(2)
    macs = (
        bytes.fromhex(FUNCTION_MAC.replace(":", ""))
        + TAG_PREFIX
        + tag(request_number, 0).to_bytes(3)
    )
    return macs + b"\x08\x00" + header + checksum + addresses + payload


@pytest.mark.parametrize("kind", ["firewall", "proxy"])
def test_unserved_tags_and_an_ended_requests_fragments_go_nowhere(rig, bed, opened, kind):
    def admit():
        # An earlier test's TCP may still be retransmitting, and the firewall would count that too.
        rig.put("r", "s1", f"{kind}@dc1", "s3", protocol="udp")
        return int(rig.allocations["r"].split()[1])

    def halves(number, text):
        first = frame(number, struct.pack("!HHH2x", 7006, 6006, 24) + text, more=True)
        return first, frame(number, b"the rest", offset=16)

    (port,) = rig.inventory.attachments["dc1", kind].ports
    server = opened(bed.host("s3"), socket.SOCK_DGRAM, ("", 6006))
    with packet_socket(bed.switch_side) as cable:
        cable.bind((f"{bed.bridge('s2')}-eth{port}", 0))
        number, before = admit(), rig.counters("dc1", kind)
        cable.send(halves(number, b"a secret")[0])
        wait_until(lambda: (rig.counters("dc1", kind) - before)["packets"])
        end_all_and_wait(rig)
        for half in halves(number, b"too late"):
            cable.send(half)
        wait_until(lambda: (rig.counters("dc1", kind) - before)["dropped"] == 2)
        for half in halves(admit(), b"new data")[::-1]:
            cable.send(half)
    assert server.recv(100) == b"new datathe rest"


def test_a_function_host_works_again_after_its_link_was_down(rig, bed):
    rig.put("r", "s1", "proxy@dc2 nat@dc2", "s3")
    hosts = [bed.function_host("dc2", kind) for kind in ("proxy", "nat")]
    for state in ("down", "up"):
        for host in hosts:
            host.run("ip", "link", "set", host.interface, state)
        wait_until(lambda state=state: len(rig.health.functions) == 2 * (state == "down"))
    wait_until(lambda: ping(*rig.hosts("s1", "s3"), wait=0.2) == 3)
    with TcpConversation(*rig.hosts("s1", "s3"), 6007) as talk:
        assert talk.exchange()


def test_a_function_host_receives_on_one_cpu(bed):
    host = bed.function_host("dc1", "nat")
    mask = host.run("cat", f"/sys/class/net/{host.interface}/queues/rx-0/rps_cpus")
    assert int(mask.replace(",", ""), 16).bit_count() == 1


def test_churn_of_all_kinds_shows_each_packet_only_to_its_own_hosts_and_leaves_nothing(rig, bed):
    """Every request uses the same ports, so that any state left behind would match the next."""
    draws, hosts = (
        random.Random(1212),
        {**{s: bed.host(s) for s in SWITCHES}, **bed.function_hosts()},
    )
    allowed, serial_of, expected = defaultdict(set), {}, defaultdict(set)

    def place(ends, functions):
        serial = serial_of[ends]
        stops = [(draws.choice(["dc1", "dc2"]), function) for function in functions]
        allowed[serial] |= {*stops, ends[1]}
        chain = " ".join(f"{function}@{datacenter}" for datacenter, function in stops)
        return rig.intent(ends, ends[0], chain, ends[1], 0.3)

    def seen_by(name):
        with suppress(BlockingIOError):
            while packet := captures[name].recv(2000):
                is_icmp = packet[23] == socket.IPPROTO_ICMP
                if (at := packet.find(b"mark")) > 0 and not is_icmp:
                    yield int(packet[at + 4 : at + 8])

    with ExitStack() as stack:
        captures, senders = {}, {}
        for name, host in hosts.items():
            captures[name] = stack.enter_context(packet_socket(host))
            captures[name].bind((host.interface, 0x0800))
            captures[name].setblocking(False)
        for name in SWITCHES:
            senders[name] = stack.enter_context(hosts[name].socket(socket.SOCK_DGRAM))
            senders[name].bind(("", 6100))
            listener = stack.enter_context(hosts[name].socket())
            listener.bind(("", 6100))
            listener.listen(200)
        for serial in range(1000, 1032):
            live = {tuple(name.split()[:2]): name for name in rig.intents}
            ends = tuple(draws.sample(SWITCHES, 2))
            ending = {ends, ends[::-1], *draws.sample(list(live), len(live) // 4)} & live.keys()
            rig.apply(dict.fromkeys(live.pop(each) for each in sorted(ending)))
            serial_of[ends] = serial
            chain = [KINDS[serial % len(KINDS)], *draws.sample(KINDS, draws.randrange(2))]
            changes = {f"{ends[0]} {ends[1]} {serial}": place(ends, chain)}
            for moving in draws.sample(list(live), min(len(live), 1)):
                changes[live[moving]] = place(moving, rig.intents[live[moving]].functions)
            rig.apply(changes)
            bed.switch_side.run("ovs-appctl", "revalidator/purge")
            for source, destination in [*live, ends]:
                own, address = serial_of[source, destination], (hosts[destination].ip, 6100)
                expected[destination].add(own)
                for size in (100, 1400, 4000):
                    senders[source].sendto(b"mark%d" % own * (size // 8), address)
            client = stack.enter_context(hosts[ends[0]].socket())
            client.setblocking(False)
            client.connect_ex((hosts[ends[1]].ip, 6100))
            time.sleep(0.03)
        end_all_and_wait(rig)
        seen = {name: set(seen_by(name)) for name in hosts}
    misplaced = {(name, each) for name in hosts for each in seen[name] if name not in allowed[each]}
    assert not misplaced
    assert sum(len(seen[name] & expected[name]) for name in SWITCHES) >= 24
    assert all(seen["dc1", kind] | seen["dc2", kind] for kind in KINDS)
    for host in bed.function_hosts().values():
        wait_until(lambda host=host: not leftovers(host))
