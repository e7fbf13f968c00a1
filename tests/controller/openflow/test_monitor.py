"""What the controller learns from real switches: addresses, cabling and failures."""

import re
import signal
import socket
import subprocess
import time
from contextlib import suppress

import pytest

from tests.controller.openflow.watch import Watch
from tests.support import TOLLWAY, make_scenario
from tests.testbed.support import wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow import reconciler
from tollway.controller.openflow.monitoring import cabling
from tollway.controller.openflow.monitoring.cabling import AgentHost
from tollway.controller.openflow.protocol import codec, ethernet
from tollway.controller.openflow.protocol.bundles import SMALLEST_BUNDLE
from tollway.controller.openflow.protocol.codec import Field
from tollway.controller.openflow.protocol.ethernet import UNUSED_ADDRESS
from tollway.controller.openflow.protocol.queries import Features
from tollway.controller.openflow.rules import control_rules
from tollway.formats.scenarios import load_scenario
from tollway.testbed.launch import start_testbed
from tollway.testbed.namespaces import entered
from tollway.topology.health import Health
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import Scenario

pytestmark = pytest.mark.mininet

ROUTER_MAC, BOB_MAC = "02:11:22:33:44:55", "02:00:00:00:0b:0b"
ANN_IP, BOB_IP = "172.20.5.11", "172.20.5.12"


def make_network(change=lambda data: None):
    """A triangle with odd ids and ports. Only the link from east to north has BFD."""
    links = [
        ("west", "east", {"ports": [47, 31]}),
        ("west", "north", {"ports": [48, 5]}),
        ("east", "north", {"ports": [32, 6]}),
    ]
    functions = dict.fromkeys(["plain", "wire", "router", "gateway"], 1.0)
    data = make_scenario(links, ["west"], functions).model_dump()
    dpids = {"west": 0xA1, "east": 0xB2, "north": 1 << 60}
    data["switches"] = [{"name": name, "dpid": dpid} for name, dpid in dpids.items()]
    data["hosts"] = [
        {"name": "ann", "switch": "west", "port": 10, "ip": ANN_IP},
        {"name": "bob", "switch": "west", "port": 11, "ip": BOB_IP, "mac": BOB_MAC},
        {"name": "cy", "switch": "east", "port": 9, "ip": "172.20.5.13"},
    ]
    offers = data["datacenters"][0]["functions"]
    offers["wire"]["attach"] = {"mode": "wire", "ports": [20, 21]}
    offers["router"]["attach"] = {"mode": "router", "ports": [22], "mac": ROUTER_MAC}
    offers["gateway"]["attach"] = {"mode": "router", "ports": [23, 24]}
    offers["plain"]["port"] = 25
    change(data)
    return Scenario.model_validate(data)


NETWORK = make_network()


@pytest.fixture(scope="module")
def module_watch():
    watch = Watch(NETWORK)
    with start_testbed(NETWORK, watch.address, bfd_ms=0) as watch.bed:
        yield watch
        watch.stop()


@pytest.fixture
def watch(module_watch):
    module_watch.wait_until_healthy()
    module_watch.reports[:-1] = []
    yield module_watch
    module_watch.edit(NETWORK)


@pytest.fixture
def bed(watch):
    return watch.bed


def mac_of(host):
    return host.run("ip", "-brief", "link").split("@")[1].split()[2]


def matched(bed, switch, fields):
    return sum(map(int, re.findall(r"n_packets=(\d+)", bed.ofctl("dump-flows", switch, fields))))


def arp_socket(host):
    with entered(host.sandbox.path(f"/proc/{host.pid}/ns/net")):
        raw = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
        raw.bind((host.interface, codec.EtherType.ARP))
    return raw


def send_arp(host, operation, mac, sender, target, count=1):
    """Returns the answers that come before the one to a later question."""
    question = ethernet.Arp(operation, ethernet.mac_bytes(mac), sender, target)
    last = ethernet.Arp(
        ethernet.ARP_REQUEST, ethernet.mac_bytes(mac_of(host)), host.ip, "198.51.100.1"
    )
    with arp_socket(host) as raw:
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        raw.settimeout(0.2)
        for _ in range(count):
            raw.send(question.to_frame())
        answers = []
        for _ in range(100):
            raw.send(last.to_frame())
            try:
                while (arp := ethernet.read_arp(raw.recv(100))).sender_ip != last.target_ip:
                    answers += [arp] if arp.operation == ethernet.ARP_REPLY else []
            except TimeoutError:
                continue
            return answers
    raise AssertionError("the controller does not answer ARP")


def test_features_are_asked_and_every_entry_reads_back_as_it_was_sent(watch, bed):
    features = watch.peers.switch("west").features
    assert features._replace(meters=0, rewrites_ndp=False) == Features(0, True, True, True)
    assert features.meters > 1000
    group = codec.group(
        codec.OWN_IDS[0],
        [
            codec.bucket(codec.output(47), 47),
            codec.bucket(codec.push_vlan(9) + codec.output(48), 48),
        ],
    )
    tracked = codec.field(Field.CT_STATE, b"\0\0\0\x20", b"\0\0\0\x20")
    entries = {
        (0, 7, control_rules.IPV4): codec.apply(codec.conntrack(1, zone=3)),
        (1, 7, codec.match(tracked, control_rules.IPV4)): codec.apply(codec.to_group(group[0][1])),
        group[0]: group[1],
    }
    watch.intended["west"] |= entries
    bed.ofctl("del-flows", "west")
    watch.restart()
    watch.wait_until_healthy()
    assert list(watch.reconciler.differences()) == []
    assert all("cookie=0x546f6c6c77617900" in flow for flow in bed.flows("west"))
    watch.intended.clear()
    watch.restart()
    watch.wait_until_healthy()
    assert "group_id" not in bed.ofctl("dump-groups", "west")
    assert not any(report.links or report.dead_switches for report in watch.reports)


def test_a_bundle_is_installed_whole_or_refused_whole(watch, bed):
    def send(last):
        with watch.lock:
            [pending] = watch.network.send({"north": [*rules, last]}, ["north"])
        pending.wait()

    before = len(bed.flows("north"))
    rules = [codec.add((9, priority, b""), b"") for priority in range(1, SMALLEST_BUNDLE)]
    with pytest.raises(DataplaneError, match=r"'north' refused a .*BAD_OUT_GROUP"):
        send(codec.add((8, 1, b""), codec.apply(codec.to_group(77))))
    assert len(bed.flows("north")) == before
    watch.wait_until_ready()
    send(codec.add((8, 1, b""), b""))
    assert len(bed.flows("north")) == before + SMALLEST_BUNDLE
    bed.ofctl("del-flows", "north", "table=9")
    bed.ofctl("del-flows", "north", "table=8")


def test_addresses_are_learned_and_outlast_the_controller(watch, bed):
    ann = bed.host("ann")
    assert watch.macs["west", 10] == mac_of(ann)
    assert {("west", port) for port in (11, 22, 23, 24)} < watch.macs.keys()
    ann.run("ip", "route", "flush", "table", "local")  # It now answers no ARP.
    try:
        watch.restart()
        wait_until(lambda: "ann" in watch.health.hosts)
        assert watch.macs["west", 10] == mac_of(ann)
    finally:
        ann.run("ip", "route", "add", "local", ANN_IP, "dev", "lo", "table", "local")


def test_arp_is_answered_at_a_bounded_rate_and_claims_nothing(watch, bed):
    ann, bob = bed.host("ann"), bed.host("bob")
    mac, learned, overheard = mac_of(ann), dict(watch.macs), arp_socket(bob)
    answer = ethernet.Arp(ethernet.ARP_REPLY, ethernet.GATEWAY_MAC, BOB_IP, ANN_IP)
    assert send_arp(ann, ethernet.ARP_REQUEST, mac, ANN_IP, BOB_IP) == [answer]
    assert send_arp(ann, ethernet.ARP_REQUEST, mac, ANN_IP, ANN_IP) == []
    assert send_arp(ann, ethernet.ARP_REQUEST, mac, "0.0.0.0", ANN_IP) == []
    for operation in (ethernet.ARP_REQUEST, ethernet.ARP_REPLY):
        assert send_arp(ann, operation, "02:66:66:66:66:66", BOB_IP, "172.20.5.13") == []
    start = time.monotonic()
    answers = send_arp(ann, ethernet.ARP_REQUEST, mac, ANN_IP, BOB_IP, count=3000)
    assert 0 < len(answers) <= control_rules.PACKETS_PER_SECOND * (1.1 + time.monotonic() - start)
    assert (watch.macs, watch.reports) == (learned, [Health()])
    with overheard, suppress(BlockingIOError):
        while arp := ethernet.read_arp(overheard.recv(100, socket.MSG_DONTWAIT)):
            assert arp == (ethernet.ARP_REQUEST, ethernet.GATEWAY_MAC, UNUSED_ADDRESS, BOB_IP)


def test_a_host_refreshes_its_cache_with_no_controller(watch, bed):
    bob = bed.host("bob")
    watch.stop()
    try:
        entry = ["neighbor", "replace", ANN_IP, "lladdr", ethernet.GATEWAY_MAC.hex(":")]
        bob.run("ip", *entry, "dev", "h2-eth0", "nud", "probe")
        wait_until(lambda: "REACHABLE" in bob.run("ip", "neighbor", "show", ANN_IP), 10)
    finally:
        watch.start()


def test_quiet_hosts_and_routers_are_followed_to_a_new_mac_address(watch, bed):
    ann, gateway = bed.host("ann"), bed.function_host("dc1", "gateway")
    # With this, and no default route, ann ignores a question from outside her subnet.
    ann.run("sysctl", "-w", "net.ipv4.conf.all.rp_filter=1")
    ann.run("ip", "link", "set", ann.interface, "address", "02:aa:00:00:00:01")
    gateway.run("ip", "link", "set", gateway.interface, "address", "02:aa:00:00:00:02")
    try:
        wait_until(lambda: watch.macs["west", 10] == "02:aa:00:00:00:01")
        wait_until(lambda: watch.macs["west", 23] == "02:aa:00:00:00:02")
        watch.wait_until_healthy()
    finally:
        ann.run("sysctl", "-w", "net.ipv4.conf.all.rp_filter=0")
    assert not any(report.hosts for report in watch.reports)


def test_a_wire_that_is_scaled_to_nothing_may_be_down(watch, bed, monkeypatch):
    monkeypatch.setattr(
        "tollway.controller.openflow.monitoring.monitor.FIRST_INSTANCE_SECONDS", 0.2
    )
    name = "dc1", "wire"
    bed.function_host(*name).run("ip", "link", "set", "f2-eth1", "down")
    try:
        wait_until(lambda: name in watch.health.functions)
        watch.peers.set_scale_status({name}, {})
        watch.wait_until_healthy()
        watch.peers.set_scale_status(set(), {})
        wait_until(lambda: name in watch.health.functions)
    finally:
        bed.function_host(*name).run("ip", "link", "set", "f2-eth1", "up")
    watch.wait_until_healthy()


def test_a_link_or_a_wire_that_drops_full_size_packets_is_named(watch, bed):
    def set_mtu(mtu):
        bed.switch_side.run("ip", "link", "set", "s1-eth47", "mtu", mtu)
        bed.function_host("dc1", "wire").run("ip", "link", "set", "f2-eth1", "mtu", mtu)

    set_mtu(1450)
    try:
        wait_until(lambda: watch.health.links and watch.health.functions)
        assert watch.health.links.keys() == {("east", "west")}
        for cause in watch.health.links["east", "west"], watch.health.functions["dc1", "wire"]:
            # Linux takes in four bytes more than it sends, for a VLAN tag.
            assert re.search("MTU is too small: .* 1,45[04] bytes pass, but not .* 1,500", cause)
    finally:
        set_mtu(1500)
    watch.wait_until_healthy()


def swap_link_ports(data):
    data["links"][0]["ports"], data["links"][1]["ports"] = [48, 31], [47, 5]


def swap_hosts(data):
    data["hosts"][0] |= {"ip": "172.20.5.99"}
    data["hosts"][1] |= {"mac": "02:00:00:00:0c:0c"}


def put_functions_on_other_ports(data):
    data["links"] = data["links"][1:]
    offers = data["datacenters"][0]["functions"]
    offers["plain"]["port"] = 47
    offers["wire"]["attach"]["ports"] = [20, 25]
    offers["router"]["attach"]["mac"] = "02:11:22:33:44:66"
    offers["gateway"]["attach"]["ports"] = [23, 77]


def test_wrong_cabling_is_named_with_what_was_expected_and_found(watch, caplog):
    watch.edit(make_network(swap_link_ports))
    wait_until(lambda: len(watch.health.links) == 2)
    cause = "on port 31 of 'east', expected port 48 of 'west', but found port 47 of 'west'"
    assert watch.health.links["east", "west"] == cause
    wait_until(lambda: cause in caplog.text)

    watch.edit(make_network(swap_hosts))
    wait_until(lambda: len(watch.health.hosts) == 2)
    assert watch.health.hosts == {
        "ann": "on port 10 of 'west', expected the host 172.20.5.99,"
        " but found nothing that answers ARP",
        "bob": f"on port 11 of 'west', expected the host {BOB_IP} at 02:00:00:00:0c:0c,"
        f" but found {BOB_IP} at {BOB_MAC}",
    }

    watch.edit(make_network(put_functions_on_other_ports))
    wait_until(lambda: len(watch.health.functions) == 4)
    causes = {function: cause for (_, function), cause in watch.health.functions.items()}
    assert causes["plain"].endswith("expected a function host, but found port 31 of 'east'")
    assert "expected a wire between ports 20 and 25, but found port 21 of 'west'" in causes["wire"]
    assert "expected a router at 02:11:22:33:44:66" in causes["router"]
    assert causes["gateway"] == "port 77 of 'west' does not exist"


def test_the_agents_ports_are_compared(watch):
    name, tell = ("dc1", "plain"), watch.peers.set_agent_hosts
    tell({name: AgentHost(0xA1, 26)})
    cause = "expected on port 25 of 'west', but the agent has it on port 26 of 'west'"
    wait_until(lambda: watch.health == Health(functions={name: cause}))
    tell(None, "gone")
    wait_until(lambda: watch.health.unmanaged_functions == {name: "gone"})
    assert watch.health.functions == {name: cause}
    tell({name: AgentHost(0xA1, 25)})
    watch.wait_until_healthy()


def test_a_switch_is_unknown_until_an_edit_adds_it(watch, bed):
    def mistype(data):
        data["switches"][1]["dpid"] = 0xB3

    watch.scenario = make_network(mistype)
    watch.restart()
    watch.scenario = NETWORK
    wait_until(lambda: ("east", "west") in watch.health.links)
    assert watch.health.links["east", "west"].endswith("found port 31 of the unknown switch 0xb2")
    assert [each.dpid for each in watch.peers.unknown_switches()] == [0xB2]
    watch.edit(NETWORK)
    watch.wait_until_healthy()
    assert watch.peers.unknown_switches() == list(watch.reconciler.differences()) == []


def test_a_switch_that_an_edit_removes_is_emptied(watch, bed, monkeypatch):
    def remove_north(data):
        data["switches"], data["links"] = data["switches"][:2], data["links"][:1]

    monkeypatch.setattr(reconciler, "REMOVAL_SECONDS", 0.2)
    watch.edit(make_network(remove_north))
    wait_until(lambda: bed.flows("north") == [])
    assert [each.dpid for each in watch.peers.unknown_switches()] == [1 << 60]
    assert watch.reports == [Health()]


def test_ports_of_hosts_and_functions_are_watched(watch, bed):
    router = bed.function_host("dc1", "router")
    bed.stop_host("cy")
    bed.stop_function("dc1", "plain")
    router.run("sysctl", "-w", "net.ipv4.ip_forward=0")
    bed.function_host("dc1", "wire").run(
        "tc", "qdisc", "replace", "dev", "f2-eth0", "root", "pfifo", "limit", "0"
    )
    wait_until(lambda: len(watch.health.functions) == 3 and watch.health.hosts)
    assert watch.health.hosts == {"cy": "port 9 of 'east' is down"}
    assert not watch.health.links
    bed.start_host("cy")
    bed.start_function("dc1", "plain")
    router.run("sysctl", "-w", "net.ipv4.ip_forward=1")
    bed.function_host("dc1", "wire").run("tc", "qdisc", "del", "dev", "f2-eth0", "root")
    watch.wait_until_healthy()


def test_a_router_that_filters_the_probes_still_counts_as_working(watch, bed):
    router = bed.function_host("dc1", "router")
    drop = "add table ip t; add chain ip t c { type filter hook forward priority 0; policy drop; }"
    router.run("nft", drop)
    try:
        heard = router.packets()[0]
        wait_until(lambda: router.packets()[0] > heard + 30)
        assert watch.reports == [Health()]
        watch.restart()
        watch.wait_until_healthy()
    finally:
        router.run("nft", "delete table ip t")


def test_a_silent_link_is_noticed_by_probes_or_by_bfd(watch, bed, monkeypatch):
    monkeypatch.setattr(cabling, "BFD_SECONDS", 0.5)
    bed.silence("west", "east")
    wait_until(lambda: watch.health.links)
    assert "is silent" in watch.health.links["east", "west"]
    bed.restore("west", "east")
    watch.wait_until_healthy()

    bfd = "bfd:enable=true", "bfd:min_tx=50", "bfd:min_rx=50"
    try:
        bed.vsctl("set", "interface", "s2-eth32", *bfd)
        wait_until(lambda: watch.health.links)
        assert "check BFD at both ends" in watch.health.links["east", "north"]
        bed.vsctl("set", "interface", "s3-eth6", *bfd)
        watch.wait_until_healthy()
        bed.silence("east", "north")
        wait_until(lambda: watch.health.links.keys() == {("east", "north")})
        bed.restore("east", "north")
    finally:
        bed.vsctl(
            "clear", "interface", "s2-eth32", "bfd", "--", "clear", "interface", "s3-eth6", "bfd"
        )


def test_a_dead_switch_is_told_apart_from_a_disconnected_one(watch, bed):
    echo = "in_port=5,dl_dst=" + ethernet.echo_mac(1 << 60, 5).hex(":")
    bed.disconnect_switch("north")
    absent = Health(disconnected_switches={"north": "switch 'north' is not connected"})
    wait_until(lambda: watch.health == absent)
    start = matched(bed, "north", echo)
    wait_until(lambda: matched(bed, "north", echo) > start + 8)
    assert watch.reports == [Health(), absent]
    bed.silence("west", "north")
    wait_until(lambda: watch.health.links.keys() == {("north", "west")})
    assert not watch.health.dead_switches
    bed.restore("west", "north")
    bed.stop_switch("north")
    wait_until(lambda: watch.health.dead_switches.keys() == {"north"})
    assert not watch.health.disconnected_switches
    bed.start_switch("north")


def test_a_stall_of_the_switches_or_of_the_controller_is_no_failure(watch, bed):
    with bed.frozen():
        time.sleep(1)
    watch.peers.server.call_soon(lambda: time.sleep(1.5))
    time.sleep(2)
    assert watch.reports == [Health()]


def test_a_cut_while_the_controller_was_down_is_found_and_flapping_is_damped(watch, bed):
    link = "east", "west"
    watch.stop()
    bed.cut(*link)
    watch.start()
    wait_until(lambda: watch.health.links)
    assert watch.health.links[link].endswith("is down")
    assert all(len(each.disconnected_switches) in (0, 3) for each in watch.reports)
    for _ in range(20):
        bed.restore(*link)
        wait_until(lambda: not watch.health.links.get(link, "").endswith("is down"))
        if watch.health.links:
            break
        bed.cut(*link)
        wait_until(lambda: watch.health.links)
    assert "keeps failing" in watch.health.links[link]
    watch.restart()


def test_an_overloaded_link_is_measured_and_is_no_failure(watch, bed):
    shaper = ["qdisc", "replace", "dev", "s1-eth47", "root", "tbf", "rate", "1mbit"]
    bed.switch_side.run("tc", *shaper, "burst", "2k", "limit", "1m")
    frame = ethernet.probe(b"\x02" * 6, b"\x02" * 6)[:12] + bytes(1238)

    def measured():
        for _ in range(50):
            watch.network.packet_out("west", codec.output(47), frame)
        return watch.peers.link_loads().get(("east", "west"), (0, 0))[1] > 0.8

    try:
        wait_until(measured)
        load = watch.peers.link_loads()["east", "west"]
        assert load.forward < 0.2 and load.backward < 1.5
        assert watch.reports == [Health()]
    finally:
        bed.switch_side.run("tc", "qdisc", "del", "dev", "s1-eth47", "root")


def test_discover_writes_the_network_and_leaves_no_rule(watch, bed, tmp_path):
    watch.stop()
    try:
        for switch in ("west", "east", "north"):
            bed.ofctl("del-flows", switch)
        bed.host("cy").run("sysctl", "-w", "net.ipv4.conf.all.rp_filter=1")
        command = ["discover", "-o", tmp_path / "net.yaml", "--openflow", str(watch.address[1])]
        with subprocess.Popen(
            [*TOLLWAY, *command, "--seconds", "120"], stderr=subprocess.PIPE, stdout=subprocess.PIPE
        ) as process:
            assert b"Waiting for switches" in process.stderr.readline()
            watch.redial()
            wait_until(lambda: bed.flows("west"))
            bed.host("ann").run("ping", "-c1", "-W0.1", BOB_IP, check=False)
            answers = "arp,dl_dst=" + ethernet.GATEWAY_MAC.hex(":")
            wait_until(lambda: matched(bed, "west", answers) > 2 and matched(bed, "east", answers))
            wait_until(lambda: matched(bed, "north", "dl_type=0x88b5"))
            process.send_signal(signal.SIGINT)
            report = process.communicate()[0].decode()
        assert process.returncode == 0 and bed.flows("west") == []
    finally:
        watch.start()
    found = Inventory(load_scenario(tmp_path / "net.yaml"))
    assert found.switch_with_dpid == {0xA1: "s1", 0xB2: "s2", 1 << 60: "s3"}
    assert {link.ends for link in found.links.values()} == {
        (("s1", 47), ("s2", 31)),
        (("s1", 48), ("s3", 5)),
        (("s2", 32), ("s3", 6)),
    }
    assert [host[:4] for host in found.hosts.values()] == [
        ("h1", "s1", 10, ANN_IP),
        ("h2", "s1", 11, BOB_IP),
        ("h3", "s2", 9, "172.20.5.13"),
    ]
    wire = "attach: {mode: wire, ports: [20, 21]}"
    assert f'attach: {{mode: router, ports: [22], mac: "{ROUTER_MAC}"}}' in report
    assert wire in report and wire in (tmp_path / "net.yaml").read_text()
