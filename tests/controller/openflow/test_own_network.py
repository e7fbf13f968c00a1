"""Real packets on a user's own network: attached functions, edits, failures and amendments."""

import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.controller.openflow.test_model_networks import own_network
from tests.testbed.support import function_traffic, wait_until
from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.protocol import queries
from tollway.controller.openflow.rules.desired_state import DesiredState
from tollway.testbed.probes import TcpConversation, UdpStream, ping, tcp_transfer
from tollway.topology.inventory import Inventory, complete

pytestmark = pytest.mark.mininet

MASQUERADE = """
table ip masquerading {
    chain out { type nat hook postrouting priority srcnat; snat to 203.0.113.1; }
}
"""


@pytest.fixture(scope="module")
def scenario():
    """A ring of four with a chord."""
    data = own_network().model_dump()
    data["links"] = [*data["links"], {"ends": ["west", "east"], "cost": 1, "ports": [5, 6]}]
    return complete(type(own_network()).model_validate(data))


def wait_for_packets(stream, count=100):
    goal = stream.counts.echoed + count
    wait_until(lambda: stream.counts.echoed > goal)


@pytest.mark.parametrize(
    "chain",
    ["bridge@dc1 router@dc1", "nat@dc1 bridge@dc2 masquerade@dc2 ids@dc1", "router@dc2 nat@dc2"],
)
def test_attached_functions_mix_with_function_hosts(rig, bed, chain):
    ann, bob, behind_gate = bed.host("ann"), bed.host("bob"), bed.host("gate").at("192.0.2.7")
    if "masquerade" in chain:
        bed.function_host("dc2", "masquerade").run("nft", "-f", "-", stdin=MASQUERADE)
        for host in (ann, behind_gate):
            host.run("ip", "route", "replace", "203.0.113.0/28", "dev", host.interface)
    rig.put("r", "ann", chain, "gate", destination_ip="192.0.2.0/24", destination_port=5200)
    rig.put("neighbours", "bob", chain, "ann", protocol="icmp")
    wait_until(lambda: ping(bob, ann) == 3)
    with function_traffic(bed) as seen:
        assert tcp_transfer(ann, behind_gate, 5200, size=200_000).intact
    busy = {name for name, packets in seen.items() if packets > 100}
    assert busy == {tuple(stop.split("@")[::-1]) for stop in chain.split()}
    large = UdpStream(ann, behind_gate, 5200, 200, count=5, size=8000, echo=True, wait=10)
    assert large.run().echoed == 5
    assert (large.counts.senders == {"203.0.113.1"}) == ("masquerade" in chain)
    assert UdpStream(bob, behind_gate, 5200, count=5, wait=0.1).run().delivered == 0
    with ann.socket(socket.SOCK_DGRAM) as end, pytest.raises(ConnectionRefusedError):
        end.settimeout(10)
        end.connect(("192.0.2.7", 5200))
        end.send(b"anyone?")
        end.recv(1)


def test_a_host_cannot_send_as_its_neighbour(rig, bed):
    ann, bob, gate = rig.hosts("ann", "bob", "gate")
    rig.put("r", "ann", "ids@dc1", "gate")
    bob.run("ip", "address", "add", f"{ann.ip}/32", "dev", "lo")
    try:
        assert UdpStream(bob.at(ann.ip), gate, 5210, count=20, wait=0.2).run().delivered == 0
    finally:
        bob.run("ip", "address", "del", f"{ann.ip}/32", "dev", "lo")
    assert UdpStream(ann, gate, 5210, count=20, wait=10).run().delivered == 20


def test_edits_restarts_and_amendments_lose_no_packet_and_no_count(rig, bed, scenario):
    ends = rig.hosts("ann", "gate")
    rig.put("r", "ann", "nat@dc1 bridge@dc1", "gate", protocol="udp")
    rig.put("talk", "ann", "nat@dc1", "gate", protocol="tcp")
    without_chord = scenario.model_copy(
        update={"links": scenario.links[-2::-1], "switches": scenario.switches[::-1]}
    )
    intent = rig.intents["r"]
    by_chord = intent._replace(route=(("west", "east", "north"), *intent.route[1:]))
    stream = UdpStream(*ends, 5220, echo=True, wait=10)
    with TcpConversation(*ends, 5220) as talk, stream:
        for step in (
            lambda: rig.apply({"r": by_chord}),
            lambda: rig.apply({"r": intent}, inventory=Inventory(without_chord)),
            lambda: rig.apply({"r": by_chord}, inventory=Inventory(scenario)),
            lambda: rig.apply({"r": by_chord._replace(bandwidth=50.0)}),
            rig.restart,
            lambda: rig.apply({"r": intent, "talk": rig.intents["talk"]._replace(bandwidth=5.0)}),
        ):
            wait_for_packets(stream)
            step()
            rig.settle()
            assert talk.exchange()
    sent = stream.counts.sent
    assert (stream.counts.lost, stream.counts.echoed) == (0, sent)
    rig.end_all()
    # What passes in the instant in which a meter is replaced may go uncounted.
    assert sent - 100 < rig.final_counts["r"].packets <= sent
    assert rig.final_counts["r"].bytes == 106 * rig.final_counts["r"].packets


def test_switches_fail_over_without_a_controller_and_the_later_move_loses_nothing(rig, bed):
    ends = rig.hosts("ann", "gate")
    rig.settle()
    baseline = [bed.flows(switch) for switch in rig.inventory.switches]
    rig.put("r", "ann", "ids@dc1", "gate")
    with UdpStream(*ends, 5230, size=1472, echo=True, wait=2) as stream:
        wait_for_packets(stream)
        rig.fabric.stop()
        bed.cut("west", "north")
        wait_for_packets(stream)
        on_the_detour = stream.counts.sent
        rig.start()
        wait_until(lambda: rig.down == {("north", "west")})
        rig.settle()
        lasting_route = ("west", "south", "east", "north"), ("north", "east")
        rig.apply({"r": rig.intents["r"]._replace(route=lasting_route)})
        rig.settle()
    assert stream.counts.duplicates == 0
    assert stream.counts.arrivals.keys() >= set(range(on_the_detour, stream.counts.sent))
    rig.end_all()
    bed.restore("west", "north")
    wait_until(lambda: rig.down == set())
    rig.settle()
    assert [bed.flows(switch) for switch in rig.inventory.switches] == baseline


def test_a_switch_without_groups_or_conntrack_still_gets_round_a_link(rig, bed, monkeypatch):
    ends, set_features = rig.hosts("ann", "gate"), DesiredState.set_features
    rig.put("r", "ann", "ids@dc2", "gate", destination_port=5231)
    with monkeypatch.context() as patch:
        patch.setattr(
            DesiredState,
            "set_features",
            lambda self, switch, *_: set_features(self, switch, False, False),
        )
        rig.restart()
        rig.settle()
        assert "group" not in bed.ofctl("dump-groups", "west").partition("\n")[2]
        assert "ct(" not in "".join(bed.flows("west"))
        with UdpStream(*ends, 5231, echo=True, wait=0) as stream:
            wait_for_packets(stream)
            bed.cut("west", "south")
            wait_for_packets(stream)
        bed.restore("west", "south")
    rig.restart()
    wait_until(lambda: rig.down == set())


@pytest.mark.parametrize("is_open_vswitch", [True, False])
def test_hosts_with_empty_arp_caches_need_no_controller(rig, bed, monkeypatch, is_open_vswitch):
    ann, bob, gate = rig.hosts("ann", "bob", "gate")
    router, read_features = bed.function_host("dc1", "router"), queries.read_features
    with monkeypatch.context() as patch:
        patch.setattr(
            queries,
            "read_features",
            lambda replies: read_features(replies)._replace(open_vswitch=is_open_vswitch),
        )
        rig.restart()
        rig.settle()
        rig.put("r", "ann", "router@dc1", "gate", protocol="icmp")
        rig.settle()
        assert ("move:" in "".join(bed.flows("west"))) == is_open_vswitch
        rig.fabric.stop()
    try:
        for each in (ann, bob, gate, router):
            each.run("ip", "neighbor", "flush", "all")
        assert ping(ann, gate) == 3
        assert ping(bob, gate) == 0
    finally:
        rig.start()
    rig.settle()


def test_a_change_needs_only_the_switches_whose_rules_change(rig, bed):
    rig.put("r", "ann", "ids@dc1", "gate", protocol="icmp")
    rig.put("other", "gate", "ids@dc2", "bob")
    bed.disconnect_switch("west")
    try:
        wait_until(lambda: not rig.fabric.switches()["west"].ready)
        fits = rig.intent("fits", "gate", "ids@dc2", "gate", source_ip="192.1.0.0/16")
        with pytest.raises(DataplaneError, match="switch 'west'") as caught:
            rig.apply({"fits": fits, "new": rig.intent("new", "bob", "ids@dc1", "ann")})
        assert caught.value.requests == {"new"}
        rig.apply({"fits": fits, "other": None})
        with pytest.raises(DataplaneError, match="switch 'west'"):
            rig.reroute("r", (("west", "north"), ("north", "west", "east")))
        rig.reroute("r", (("west", "north"), ("north", "east", "south", "east")))
        assert ping(*rig.hosts("ann", "gate")) == 3
    finally:
        bed.start_switch("west")
    rig.settle()


def test_a_trace_names_the_hop_at_which_packets_stop(rig, bed):
    rig.put("whole", "ann", "ids@dc1", "gate", destination_port=5240)
    rig.put("broken", "bob", "router@dc2", "gate", destination_port=5241)
    router = bed.function_host("dc2", "router")
    router.run("nft", "add table ip t; add chain ip t c { type filter hook forward priority 0; }")
    router.run("nft", "add rule ip t c udp dport 5241 drop")
    with (
        UdpStream(*rig.hosts("ann", "gate"), 5240, rate=100, echo=True),
        UdpStream(*rig.hosts("bob", "gate"), 5241, rate=100, wait=0),
        ThreadPoolExecutor() as pool,
    ):
        whole, broken = pool.map(rig.fabric.trace, ["whole", "broken"])
    router.run("nft", "delete table ip t")
    forward = [hop.name for hop in whole if hop.direction == "forward" and hop.kind != "link"]
    assert forward == ["ann", "west", "north", "ids in dc1", "north", "east", "gate"]
    assert all(hop.packets != 0 and not hop.problem for hop in whole)
    stops = [(hop.direction, hop.name, hop.packets) for hop in broken if hop.problem]
    assert stops == [("forward", "router in dc2", 0)]
    assert rig.fabric.trace("gone") == []
    rig.put("idle", "ann", "ids@dc1", "gate", destination_port=5243)
    with UdpStream(*rig.hosts("ann", "gate"), 5242, rate=100, wait=0):
        source = rig.fabric.trace("idle")[0]
    assert source.packets == 0 and source.unmatched > 10
