"""The probes and the handle, on switches whose rules the test writes itself."""

import signal
import socket
import subprocess

import pytest

from tests.support import make_scenario
from tests.testbed.support import wait_until
from tollway.errors import InputError, TollwayError
from tollway.testbed.delivery import Delivery, send_traffic
from tollway.testbed.launch import start_testbed
from tollway.testbed.layout import OVS_FOLDER, OVS_PID_FILE
from tollway.testbed.probes import TcpConversation, UdpStream, ping, tcp_transfer
from tollway.topology.addressing import host_ip, host_mac

pytestmark = pytest.mark.mininet


@pytest.fixture(scope="module")
def network():
    with socket.socket() as absent_controller:
        absent_controller.bind(("127.0.0.1", 0))
        scenario = make_scenario([("left", "right")], ["left"])
        with start_testbed(scenario, absent_controller.getsockname()) as testbed:
            yield testbed


@pytest.fixture
def testbed(network):
    connect_the_hosts(network)
    return network


def connect_the_hosts(network):
    for index, switch in enumerate(("left", "right")):
        rules = (
            f"priority=2,ip,nw_dst={host_ip(index)},actions=mod_dl_dst:{host_mac(index)},output:1\n"
            "priority=1,ip,in_port=1,actions=output:2\n"
        )
        network.ofctl("replace-flows", switch, "-", stdin=rules)
    settle(network)


@pytest.fixture
def ends(testbed):
    return testbed.host("left"), testbed.host("right")


def settle(testbed):
    """The datapath forgets what it cached from earlier rules."""
    testbed.switch_side.run("ovs-appctl", "revalidator/purge")


def add_rule(testbed, rule):
    testbed.ofctl("add-flow", "left", f"priority=9,{rule}")
    settle(testbed)


def test_probes_count_what_arrives(ends):
    assert ping(*ends, count=4, wait=30) == ping(*ends, count=4, wait=30, size=1471) == 4
    before = ends[1].packets()
    counts = UdpStream(*ends, 5000, count=200, echo=True, wait=30).run()
    assert (counts.sent, counts.delivered, counts.echoed, counts.duplicates) == (200, 200, 200, 0)
    assert (counts.senders, counts.receivers) == ({"10.0.0.1"}, {"10.0.0.2"})
    assert ends[1].packets() == (before[0] + 200, before[1] + 200)
    transfer = tcp_transfer(*ends, 5000)
    assert transfer.intact and transfer.received == 1 << 20


def test_probes_notice_loss(testbed, ends):
    add_rule(testbed, "ip,actions=drop")
    assert ping(*ends, wait=0.2) == 0
    assert UdpStream(*ends, 5000, count=20, wait=0.2).run().lost == 20
    with pytest.raises(TimeoutError):
        tcp_transfer(*ends, 5000, timeout=0.2)


def test_udp_notices_duplicates(testbed, ends):
    add_rule(testbed, "udp,in_port=1,actions=output:2,output:2")
    with UdpStream(*ends, 5000, count=20) as stream:
        wait_until(lambda: stream.counts.duplicates == 20)
    assert stream.counts.delivered == 20


def test_a_host_does_not_reach_itself_by_loopback(ends):
    assert UdpStream(ends[0], ends[0], 5000, count=5, wait=0.2).run().delivered == 0


def test_a_cut_link_loses_packets_and_a_connection_outlives_it(testbed, ends):
    with TcpConversation(*ends, 5001) as conversation:
        assert conversation.exchange()
        testbed.cut("right", "left")
        assert ping(*ends, wait=0.2) == 0
        testbed.restore("left", "right")
        assert conversation.exchange()


@pytest.mark.parametrize(
    ("stop", "start", "names"),
    [
        ("silence", "restore", ("left", "right")),
        ("stop_host", "start_host", ("right",)),
        ("stop_switch", "start_switch", ("right",)),
    ],
)
def test_a_stopped_part_passes_nothing_until_it_is_started(testbed, ends, stop, start, names):
    for _ in range(2):  # The second changes nothing.
        getattr(testbed, stop)(*names)
    assert ping(*ends, wait=0.2) == 0
    assert "LOWER_UP" in testbed.switch_side.run("ip", "link", "show", "s1-eth2")
    for _ in range(2):
        getattr(testbed, start)(*names)
    connect_the_hosts(testbed)
    wait_until(lambda: ping(*ends) == 3)


def test_a_disconnected_switch_goes_on_forwarding(testbed, ends):
    before = testbed.vsctl("get-controller", "s1")
    testbed.disconnect_switch("left")
    assert testbed.vsctl("get-controller", "s1") != before
    assert ping(*ends, wait=30) == 3
    testbed.start_switch("left")
    assert testbed.vsctl("get-controller", "s1") == before
    assert ping(*ends, wait=30) == 3


def test_a_host_keeps_its_route_when_its_link_goes_down_and_up(testbed, ends):
    testbed.mininet("link h1 s1 down\nlink h2 s2 down\nlink h1 s1 up\nlink h2 s2 up\n")
    wait_until(lambda: ping(*ends) == 3)


def test_programs_on_a_function_host_can_be_killed(testbed):
    host = testbed.function_host("dc1", "firewall")
    with host.popen("sh", "-c", "echo; exec sleep 600", stdout=subprocess.PIPE) as program:
        program.stdout.readline()
        assert testbed.kill_programs("dc1", "firewall") == 1
        assert program.wait(60) == -signal.SIGKILL
    assert testbed.functions()["dc1", "firewall"]["counters"]["packets"] == 0


def test_a_crashed_open_vswitch_is_replaced(testbed, ends):
    def has_new_bridges():
        asked = testbed.switch_side.run("ovs-appctl", "ofproto/list", check=False)
        return len(asked.split()) == 2 and pid_file.read_text() != crashed

    pid_file = testbed.sandbox.path(OVS_PID_FILE)
    crashed = pid_file.read_text()
    testbed.switch_side.run("sh", "-c", f"kill -ABRT {crashed}")
    wait_until(has_new_bridges)
    connect_the_hosts(testbed)
    assert ping(*ends, wait=30) == 3
    assert "busy" not in testbed.sandbox.path(OVS_FOLDER / "ovs-vswitchd.log").read_text()
    if testbed.datapath == "userspace":
        status = ("ovs-appctl", "dpctl/ipf-get-status")
        wait_until(lambda: "min v4 frag size: 400" in testbed.switch_side.run(*status))


def test_frozen_switches_do_not_answer(testbed):
    with testbed.frozen(), pytest.raises(TollwayError):
        testbed.ofctl("dump-flows", "left", "--timeout=1")
    assert len(testbed.flows("left")) == 2


def test_a_stalled_switch_loses_no_packet(testbed, ends):
    rules = "\n".join(testbed.flows("left"))
    testbed.restart_switch("left")
    testbed.ofctl("add-flows", "left", "-", stdin=rules)
    settle(testbed)
    with UdpStream(*ends, 5000, rate=4000, count=2000, wait=30) as stream, testbed.frozen():
        wait_until(lambda: stream.counts.sent == 2000)
    assert stream.counts.delivered == 2000


def test_a_restarted_switch_has_lost_its_rules_and_kept_its_ports(testbed):
    testbed.restart_switch("left")
    assert (len(testbed.flows("left")), len(testbed.flows("right"))) == (0, 2)
    assert " 2(s1-eth2)" in testbed.ofctl("show", "left")


def test_delivery_sends_each_requests_own_traffic(testbed):
    add_rule(testbed, "udp,tp_dst=7001,actions=drop")
    add_rule(testbed, "tcp,tp_src=4000,actions=drop")
    matches = {
        "udp": {"protocol": "udp", "destination_port": 7000},
        "same port": {"protocol": "any", "destination_port": 7000, "source_port": 4001},
        "dropped udp": {"protocol": "any", "destination_port": 7001},
        "tcp": {"protocol": "tcp", "destination_port": 7001},
        "dropped tcp": {"protocol": "tcp", "source_port": 4000},
        "icmp": {"protocol": "icmp"},
    }
    decisions = [
        {"id": name, "admitted": True, "path": ["left", "dc1", "left", "right"], "match": match}
        for name, match in matches.items()
    ]
    refusal = {"id": "refused", "admitted": False, "path": []}
    assert send_traffic(testbed, [refusal, *decisions], packets=5) == [
        Delivery(name, 5, 0 if "dropped" in name else 5) for name in matches
    ]


def test_wrong_names_get_the_nearest_right_one(testbed):
    with pytest.raises(InputError, match="did you mean 'left'"):
        testbed.host("lefr")
    with pytest.raises(InputError, match="did you mean 'firewall'"):
        testbed.function_host("dc1", "firewal")
    with pytest.raises(InputError, match="no link joins 'left' and 'left'"):
        testbed.cut("left", "left")
