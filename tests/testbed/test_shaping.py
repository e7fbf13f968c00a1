"""Links have their stated capacity and delay. `make test-kernel` has the netem that delays need."""

import json
import os
import socket
import time

import pytest

from tests.support import make_scenario
from tests.testbed.support import function_traffic, wait_until
from tollway.controller.openflow.protocol import ethernet
from tollway.formats.scenarios import save_scenario
from tollway.testbed.launch import start_testbed
from tollway.testbed.probes import TcpConversation, UdpStream, ping
from tollway.testbed.requirements import examine_extras

pytestmark = pytest.mark.mininet

MBPS, DELAY_MS = 2, 20
LINKS = [("a", "b", {"capacity": MBPS, "delay": DELAY_MS}), ("a", "c", {"delay": DELAY_MS})]
RULES = {"a": {1: 1, 2: 2, 3: 3}, "b": {1: 2, 2: 1, 3: 2}, "c": {1: 2, 2: 2, 3: 1}}
"""By switch, and by the number of the host that a packet is for: its port."""


@pytest.fixture(scope="module")
def has_netem():
    return next(each.ok for each in examine_extras() if each.subject == "netem")


@pytest.fixture(scope="module")
def absent_controller():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        yield unused.getsockname()


@pytest.fixture(scope="module")
def testbed(absent_controller):
    with start_testbed(make_scenario(LINKS, ["a"]), absent_controller, bfd_ms=500) as testbed:
        install_rules(testbed)
        yield testbed


def install_rules(testbed):
    for switch, ports in RULES.items():
        rules = (
            f"ip,nw_dst=10.0.0.{host},actions=mod_dl_dst:02:00:00:00:00:0{host},output:{port}"
            for host, port in ports.items()
        )
        testbed.ofctl("replace-flows", switch, "-", stdin="\n".join(rules))
    testbed.switch_side.run("ovs-appctl", "revalidator/purge")


def queues(testbed):
    shown = testbed.switch_side.run("tc", "-json", "-s", "qdisc", "show", "dev", "s1-eth2")
    return {queue["kind"]: queue for queue in json.loads(shown)}


def round_trip_ms(source, destination):
    output = source.run("ping", "-c", 3, "-i", 0.2, "-W", 30, destination.ip)
    return float(output.rpartition("= ")[2].split("/")[0])


def test_the_virtual_machine_has_what_it_is_for(testbed, has_netem):
    assert bool(testbed.notices) != has_netem
    if os.environ.get("TOLLWAY_KERNEL_TESTS"):
        assert has_netem and testbed.datapath == "kernel"


@pytest.mark.parametrize("ends", ["ab", "ba"])
def test_a_link_carries_no_more_than_its_capacity(testbed, ends):
    start = time.monotonic()
    stream = UdpStream(*map(testbed.host, ends), 5000, rate=5000, count=150, size=1400, wait=60)
    assert stream.run().delivered == 150
    assert max(stream.counts.arrivals.values()) - start > 0.9 * 150 * 1400 * 8 / (MBPS * 1e6)


def test_a_full_link_holds_up_neither_other_links_nor_probes(testbed):
    a, b, c = map(testbed.host, "abc")
    probe = f"in_port=controller,packet={ethernet.probe(ethernet.new_token()).hex()},actions=2"

    def passed_the_queue():
        return queues(testbed)["htb"]["options"]["direct_packets_stat"]

    with UdpStream(a, b, 5000, rate=2000, size=1400, wait=0):
        wait_until(lambda: queues(testbed)["htb"]["qlen"] > 500)
        assert UdpStream(a, c, 5000, count=100, size=1400, wait=30).run().delivered == 100
        before = passed_the_queue()
        wait_until(lambda: passed_the_queue() > before)  # BFD
        before = passed_the_queue()
        testbed.ofctl("packet-out", "a", probe + ",2" * 49)
        assert passed_the_queue() >= before + 50
    testbed.silence("a", "b")  # which also empties the queue
    testbed.restore("a", "b")


def test_shaping_outlasts_a_silence_and_a_switchs_restart(testbed, has_netem):
    testbed.silence("a", "b")
    testbed.restore("a", "b")
    testbed.restart_switch("a")
    install_rules(testbed)
    assert queues(testbed).keys() == {"htb", "pfifo", *["netem"] * has_netem}
    b, c = testbed.host("b"), testbed.host("c")
    wait_until(lambda: ping(b, c) == 3)
    if has_netem:
        assert 4 * DELAY_MS <= round_trip_ms(b, c) < 8 * DELAY_MS


def test_shaping_can_be_turned_off(launch, absent_controller):
    testbed = launch(make_scenario(LINKS, ["a"]), absent_controller, shape=False)
    assert queues(testbed).keys() == {"noqueue"} and not testbed.notices


def test_a_migration_off_a_path_of_400_ms_loses_nothing(machine, has_netem):
    slow = {"delay": 400}
    links = [("s1", "s2", slow), ("s2", "s3"), ("s3", "s4", slow), ("s4", "s1")]
    save_scenario(make_scenario(links, ["s2", "s4"]), machine.folder / "slow.yaml")
    up = machine.start_testbed("slow.yaml", "--slot-seconds", 0, "--bfd", 0)
    assert up.output.count("lacks netem") == (0 if has_netem else 1)
    [testbed] = machine.testbeds()
    ends = testbed.host("s1"), testbed.host("s3")
    request = {"id": "r", "source": "s1", "destination": "s3", "function": "firewall"}
    request |= {"bandwidth": 10, "duration": 9, "match": {"protocol": "any"}}
    first = machine.curl("/v1/requests", request)["placements"][0]["datacenter"]
    wait_until(lambda: ping(*ends) == 3)
    assert round_trip_ms(*ends) >= 800 * has_netem

    stream = UdpStream(*ends, 5000, rate=100, echo=True, wait=30)
    with TcpConversation(*ends, 5000) as conversation:
        with function_traffic(testbed) as seen, stream:
            for datacenter in ({"dc1": "dc2", "dc2": "dc1"}[first], first, None):
                enough = stream.counts.echoed + (200 if has_netem else 50)
                wait_until(lambda enough=enough: stream.counts.echoed > enough)
                if datacenter:
                    machine.curl("/v1/requests/r/migrate", {"datacenter": datacenter})
        assert conversation.exchange()
    assert seen.keys() == {("dc1", "firewall"), ("dc2", "firewall")}
    assert stream.counts.sent == stream.counts.delivered == stream.counts.echoed
    assert up.stop() == 0
