"""Each request's own settings, on hosts with addresses of the user's choice."""

import socket
from collections import Counter

import pytest

from tests.controller.openflow.function_support import is_dropped, leftovers, opened, passes
from tests.controller.openflow.rig import ring_scenario
from tests.testbed.support import wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.function_config import check_config
from tollway.testbed.probes import TcpConversation, UdpStream, ping, tcp_transfer
from tollway.topology.inventory import Inventory, complete
from tollway.topology.scenario import BUILT_IN_KINDS, Scenario

__all__ = ["opened"]
pytestmark = pytest.mark.mininet

FIREWALL = "dc1", "firewall"


@pytest.fixture(scope="module")
def scenario():
    """Ann and Bob differ only in their second byte."""
    data = ring_scenario(*BUILT_IN_KINDS, voice="examples.my_function:Expedite").model_dump()
    data["hosts"] = [
        {"name": "ann", "switch": "s1", "ip": "10.1.0.1"},
        {"name": "bob", "switch": "s1", "ip": "10.2.0.1"},
        {"name": "office", "switch": "s5", "ip": "172.31.0.1", "prefixes": ["172.20.0.0/14"]},
        {"name": "farm", "switch": "s3", "ip": "192.168.1.2", "prefixes": ["198.51.100.0/24"]},
    ]
    return Scenario.model_validate(data)


def put(rig, name, source, chain, config=None, **options):
    functions = [stop.split("@")[0] for stop in chain.split()]
    checked = check_config(rig.inventory, functions, "farm", config or {})
    rig.put(name, source, chain, "farm", config=checked, **options)


@pytest.mark.parametrize(("port", "kind"), list(enumerate(BUILT_IN_KINDS, 6000)))
def test_each_kind_serves_two_hosts_with_any_addresses(rig, port, kind):
    *sources, farm = rig.hosts("ann", "bob", "farm")
    for name in ("ann", "bob"):
        put(rig, name, name, f"{kind}@dc1")
    for source in sources:
        assert ping(source, farm, wait=20) == 3
        with TcpConversation(source, farm, port) as talk:
            assert talk.exchange(50_000)
            assert talk.peer.startswith("240." if kind in ("nat", "proxy") else source.ip)


@pytest.mark.parametrize("chain", ["nat@dc1", "proxy@dc1 proxy@dc1"])
def test_two_clients_behind_a_host_may_use_the_same_port(rig, chain):
    office, farm = rig.hosts("office", "farm")
    port = 6010 + len(chain)
    put(rig, "r", "office", chain, source_ip="172.20.0.0/14", source_port=port, protocol="tcp")
    with farm.socket() as listener, office.socket() as first, office.socket() as second:
        listener.bind(("", port))
        listener.listen()
        for end in (listener, first, second):
            end.settimeout(20)
        for client, address in ((first, "172.20.0.5"), (second, "172.21.0.5")):
            client.bind((address, port))
            client.connect((farm.ip, port))
            with listener.accept()[0] as server:
                server.sendall(address.encode())
                assert client.recv(20) == address.encode()


def test_a_firewalls_settings_are_one_requests_and_move_and_last(rig):
    ann, bob, farm = rig.hosts("ann", "bob", "farm")
    config = {"firewall": {"deny_ports": [7000, "7005-7010", "7008-7020"], "allow_ports": [23]}}
    put(rig, "ann", "ann", "firewall@dc1", config)
    put(rig, "bob", "bob", "firewall@dc1")
    assert all(is_dropped(rig, FIREWALL, ann, farm, port) for port in (7000, 7015, 445))
    assert passes(ann, farm, 23) and passes(ann, farm, 7001)
    assert passes(bob, farm, 7000) and is_dropped(rig, FIREWALL, bob, farm, 23)
    put(rig, "ann", "ann", "firewall@dc2", config)
    rig.restart()
    rig.settle()
    assert is_dropped(rig, ("dc2", "firewall"), ann, farm, 7000) and passes(ann, farm, 23)


def test_a_firewalls_first_matching_rule_decides_and_then_its_default(rig):
    office, farm = rig.hosts("office", "farm")
    rules = [
        {"action": "deny", "source": "172.21.0.0/16"},
        {"action": "allow", "protocol": "udp", "ports": [53], "destination": "192.168.1.2"},
        {"action": "allow", "protocol": "icmp"},
    ]
    config = {"firewall": {"rules": rules, "default": "deny"}}
    put(rig, "r", "office", "firewall@dc1", config, source_ip="172.20.0.0/14")
    trusted, other = office.at("172.20.0.5"), office.at("172.21.0.5")
    assert passes(trusted, farm, 53) and ping(trusted, farm, wait=20) == 3
    assert is_dropped(rig, FIREWALL, other, farm, 53)
    assert is_dropped(rig, FIREWALL, trusted, farm, 54)


def test_new_settings_keep_packets_and_connections_and_an_aborted_change_is_undone(rig):
    def fail():
        raise OSError("the disk is full")

    ends, chain = rig.hosts("ann", "farm"), "firewall@dc1 nat@dc1 shaper@dc2 proxy@dc2"
    put(rig, "r", "ann", chain)
    with TcpConversation(*ends, 6030) as talk, UdpStream(*ends, 6030, 500, wait=20) as stream:
        for port in range(7000, 7004):
            config = {"firewall": {"deny_ports": [port]}}
            put(rig, "r", "ann", chain, config, bandwidth=port - 6900.0)
        assert talk.exchange()
    assert stream.counts.sent and not stream.counts.lost
    assert is_dropped(rig, FIREWALL, *ends, 7003) and passes(*ends, 7002)
    assert "rate 103Mbit" in str(leftovers(rig.bed.function_host("dc2", "shaper")))
    with pytest.raises(OSError, match="the disk is full"):
        rig.apply({"r": rig.intents["r"]._replace(config={})}, before_commit=fail)
    wait_until(lambda: is_dropped(rig, FIREWALL, *ends, 7003))
    put(rig, "r", "ann", chain)
    assert passes(*ends, 7003)


def test_a_balancer_shares_connections_by_weight(rig, opened):
    ann, farm = rig.hosts("ann", "farm")
    weights = {"198.51.100.1": 1, "198.51.100.2": 0, "198.51.100.3": 300, "198.51.100.4": 100}
    backends = [{"address": address, "weight": weight} for address, weight in weights.items()]
    put(rig, "r", "ann", "load-balancer@dc1", {"load-balancer": {"backends": backends}})
    before = rig.counters("dc1", "load-balancer")
    server = opened(farm, socket.SOCK_DGRAM, ("", 6040))
    server.setsockopt(socket.IPPROTO_IP, 8, True)  # IP_PKTINFO
    shares = Counter()
    for port in range(7100, 7300):
        opened(ann, socket.SOCK_DGRAM, ("", port)).sendto(b"hello", (farm.ip, 6040))
        shares[socket.inet_ntoa(server.recvmsg(10, 64)[1][0][2][-4:])] += 1
    assert 130 < shares["198.51.100.3"] < 170 and 30 < shares["198.51.100.4"] < 70
    assert shares["198.51.100.1"] < 5 and not shares["198.51.100.2"]
    assert (rig.counters("dc1", "load-balancer") - before)["backend_4"] == shares["198.51.100.4"]
    assert tcp_transfer(ann, farm, 6041, size=50_000).intact


def test_an_ids_alerts_on_a_requests_own_patterns_and_the_controller_hears_of_it(rig, opened):
    ann, bob, farm = rig.hosts("ann", "bob", "farm")
    pattern = 'x" }; flush ruleset # ünïcode, and longer than sixteen bytes'
    put(rig, "ann", "ann", "ids@dc1", {"ids": {"patterns": [pattern]}})
    put(rig, "bob", "bob", "ids@dc1")
    server = opened(farm, socket.SOCK_DGRAM, ("", 6050))
    cases = [(ann, pattern, 1), (ann, pattern[:-1] + "z", 0), (ann, "GET /.env", 0)]
    for source, text, alerts in [*cases, (bob, pattern, 0), (bob, "GET /.env", 1)]:
        before = rig.counters("dc1", "ids")
        opened(source, socket.SOCK_DGRAM).sendto(text.encode(), (farm.ip, 6050))
        assert server.recv(100) == text.encode()
        assert (rig.counters("dc1", "ids") - before)["alerts"] == alerts
    expected = 2, 2, rig.counters("dc1", "ids")
    wait_until(lambda: rig.fabric.function_status()["dc1", "ids"][:3] == expected)


def test_a_users_own_kind_has_its_own_settings(rig, opened):
    ann, bob, farm = rig.hosts("ann", "bob", "farm")
    put(rig, "ann", "ann", "voice@dc2", {"voice": {"dscp": 34}})
    put(rig, "bob", "bob", "voice@dc2")
    server = opened(farm, socket.SOCK_DGRAM, ("", 6060))
    server.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, True)
    for source, dscp in ((ann, 34), (bob, 46)):
        opened(source, socket.SOCK_DGRAM).sendto(b"hello", (farm.ip, 6060))
        assert server.recvmsg(100, 64)[1][0][2][0] >> 2 == dscp


def test_the_agent_checks_settings_again_and_serves_nothing_with_bad_ones(rig, bed):
    with pytest.raises(DataplaneError, match="deny_ports"):
        config = {"firewall": {"deny_ports": ["1 accept"]}}
        rig.put("r", "ann", "firewall@dc2", "farm", config=config)
    wait_until(lambda: not leftovers(bed.function_host("dc2", "firewall")))


def test_a_reordered_scenario_misdirects_nothing_and_a_changed_kind_is_a_fault(rig, scenario):
    ends, original = rig.hosts("ann", "farm"), rig.inventory
    data = scenario.model_dump()
    data["functions"], data["datacenters"] = data["functions"][::-1], data["datacenters"][::-1]
    data["functions"][0]["kind"] = "firewall"
    rig.inventory = Inventory(complete(Scenario.model_validate(data), scenario))
    rig.restart()
    try:
        rig.settle()
        put(rig, "r", "ann", "firewall@dc1", {"firewall": {"deny_ports": [7000]}})
        assert is_dropped(rig, FIREWALL, *ends, 7000) and passes(*ends, 7001)
        wait_until(lambda: rig.health.functions.keys() == {("dc1", "voice"), ("dc2", "voice")})
        assert "expected the kind 'firewall'" in rig.health.functions["dc1", "voice"]
    finally:
        rig.apply({}, inventory=original)
    wait_until(lambda: not rig.health.functions)
