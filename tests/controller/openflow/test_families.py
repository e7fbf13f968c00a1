"""IPv6 beside IPv4, without a network: what is refused, what clashes and what it costs."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from os_ken.lib.packet import ethernet, icmpv6, ipv6, packet

from tests.controller.openflow.model import packet as model_packet
from tests.controller.openflow.test_addresses import (
    DUAL_HOSTS,
    DUAL_STACK,
    HOSTS,
    INTERNET,
    internet,
)
from tests.controller.openflow.world import World, shortest
from tests.controller.running import serving
from tollway.admission.requests import Match, Requests
from tollway.controller.dataplane import DataplaneError
from tollway.controller.failures import Conflict
from tollway.controller.matches import Matches
from tollway.controller.openflow.protocol import ndp
from tollway.controller.openflow.rules.icmp_errors import IcmpErrorRelay
from tollway.controller.openflow.rules.pipeline import needs_ipv6
from tollway.errors import InputError
from tollway.formats.requests import load_requests, save_requests

ANN, BOB, *_, GATE = (host.get("ipv6") for host in DUAL_HOSTS)


def request(function="ids", destination="gate", **match):
    ends = {"source": "ann", "destination": destination}
    return ends | {"function": function, "bandwidth": 1, "duration": 5, "match": match}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ipv6": "10.0.0.1"}, "should be an IPv6 address like"),
        ({"ipv6": "2001:db8::5/64"}, "should be an IPv6 address like"),
        ({"ipv6": "fe80::1"}, "overlaps fe80::/10 (link-local)"),
        ({"ipv6": "2001:db8::5%eth0"}, "names an interface"),
        ({"ipv6": "::ffff:10.0.0.1"}, "IPv4-mapped"),
        ({"ipv6": BOB.upper()}, f"hosts[1]: {BOB} already belongs to hosts[0]"),
        ({"prefixes": ["0::0/0"]}, "hosts[6]: ::/0 already belongs to hosts[0]"),
        ({"prefixes": ["2001:db8::1/48"]}, "has host bits set"),
        ({"prefixes": ["8000::/1"]}, "link-local"),
        ({"ipv6": None, "prefixes": ["2001:db8::/48"]}, "hosts[0].ipv6: a host with IPv6 prefixes"),
    ],
)
def test_a_bad_address_is_refused_with_its_cause(change, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        internet([DUAL_HOSTS[0] | change, *DUAL_HOSTS[1:]])


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (request("ids>nat", family="both"), "match.family: function 'nat' is of a kind that"),
        (request(destination="bob", family="ipv6"), "match.family: host 'bob' has no `ipv6`"),
        (request(family="ipv4", destination_ip="::/0"), "::/0 is not IPv4"),
        (request(source_ip="10.1.0.5", destination_ip="::/0"), "::/0 is not IPv4"),
        (request(family="both", destination_ip="8.0.0.0/8"), "a request of its own"),
        (request(destination_ip="ff02::1"), "multicast"),
        (request(destination_ip=ANN), f"{ANN} is not behind 'gate'"),
    ],
)
def test_a_request_that_cannot_be_carried_says_why(asked, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Requests.from_records(internet([DUAL_HOSTS[0], HOSTS[1], DUAL_HOSTS[-1]]), [asked])


@pytest.mark.parametrize("name", ["requests.csv", "requests.json"])
def test_files_keep_the_family(tmp_path, name):
    asked = [request(family="both"), request(destination_ip="::/0"), request(protocol="tcp")]
    written = Requests.from_records(DUAL_STACK.scenario, asked)
    save_requests(written, DUAL_STACK.scenario, tmp_path / name)
    assert load_requests(tmp_path / name, DUAL_STACK.scenario).match.tolist() == [
        Match(**each["match"]) for each in asked
    ]


@pytest.mark.parametrize("first", ["ipv4", "ipv6", "both"])
@pytest.mark.parametrize("second", ["ipv4", "ipv6", "both"])
def test_matches_clash_only_in_a_family_that_they_share(first, second):
    matches = Matches(DUAL_STACK)
    matches.reserve("first", "ann", "gate", Match(family=first), ["masquerade", "ids"])
    try:
        matches.reserve("second", "ann", "gate", Match(family=second), ["masquerade", "ids"])
    except Conflict:
        assert first == second or "both" in (first, second)
    else:
        assert {first, second} == {"ipv4", "ipv6"}


def test_a_request_keeps_its_family_through_a_restart_and_holds_up_an_edit(tmp_path):
    asked = request(family="both", destination_ip="::/0") | {"id": "r", "payment": 1000}
    with serving(DUAL_STACK.scenario, state=tmp_path / "state.db") as api:
        assert api.decide(asked)["match"].items() >= {
            "family": "both", "destination_ip": "0.0.0.0/0",
            "source_ipv6": ANN, "destination_ipv6": "::/0",
        }.items()  # fmt: skip
    with serving(DUAL_STACK.scenario, state=tmp_path / "state.db") as api:
        assert api.submit(request(family="ipv6", protocol="tcp")).status_code == 409
        assert api.submit(request("nat", "bob", family="ipv6")).status_code == 422
        edited = internet([HOSTS[0], *DUAL_HOSTS[1:]]).model_dump(mode="json", exclude_none=True)
        answer = api.put("/v1/topology", json=edited)
        assert answer.status_code == 409 and "has no `ipv6` address" in answer.text
        assert api.put("/v1/topology?force=true", json=edited).status_code == 200
        assert api.read("requests/r")["state"] != "active"


def test_ipv4_takes_no_rule_for_ipv6():
    added = []
    for inventory in (INTERNET, DUAL_STACK):
        world = World(inventory)
        before = {(name, key) for name, keys in world.intended().items() for key in keys}
        assert any(needs_ipv6(key) for _, key in before) == (inventory is DUAL_STACK)
        world.apply({"r": shortest(inventory, "ann", "router@dc1", "gate", destination_port=80)})
        added.append({(name, k) for name, keys in world.intended().items() for k in keys} - before)
    assert added[0] == added[1]


@pytest.mark.parametrize(
    ("source", "destination"), [("fe80::1", ANN), (BOB, ANN), ("2001:db8::1", "ff02::1")]
)
def test_a_default_route_holds_neither_the_link_nor_multicast(source, destination):
    world, everything = World(DUAL_STACK), {"source_ip": "::/0"}
    world.apply({"r": shortest(DUAL_STACK, "gate", "ids@dc1", "ann", **everything)})
    assert world.model.trace("gate", model_packet("2001:db8::1", ANN, "udp")).host == "ann"
    for host, ends in (("gate", (source, destination)), ("ann", (destination, source))):
        trace = world.model.trace(host, model_packet(*ends, "udp"))
        assert (trace.host, trace.meters) == (None, [])


def test_a_switch_without_ipv6_refuses_only_the_requests_that_stop_on_it():
    world = World(DUAL_STACK)
    world.state.set_features("north", True, True, has_ipv6=False)
    assert not any(map(needs_ipv6, world.intended()["north"]))
    with pytest.raises(DataplaneError, match="switch 'north' cannot match IPv6"):
        world.apply({"r": shortest(DUAL_STACK, "ann", "ids@dc1", "gate", family="both")})
    old, new = (("ids@dc1", "ipv4"), ("ids@dc2", "ipv6"))
    world.apply({f: shortest(DUAL_STACK, "ann", at, "gate", family=f) for at, f in (old, new)})
    assert world.model.trace("ann", model_packet(ANN, GATE, "udp")).host == "gate"


def test_an_advertisement_is_what_the_framework_would_send():
    question = ndp.Message(ndp.SOLICITATION, bytes.fromhex("020000000007"), ANN, "ff02::1", GATE)
    gateway = "02:00:00:00:ff:fe"
    body = icmpv6.nd_neighbor(7, GATE, icmpv6.nd_option_tla(hw_src=gateway))
    expected = packet.Packet()
    expected.add_protocol(ethernet.ethernet("02:00:00:00:00:07", gateway, 0x86DD))
    expected.add_protocol(ipv6.ipv6(nxt=58, hop_limit=255, src=GATE, dst=ANN))
    expected.add_protocol(icmpv6.icmpv6(ndp.ADVERTISEMENT, data=body))
    expected.serialize()
    assert ndp.advertisement(question) == bytes(expected.data)
    assert ndp.read(bytes(expected.data))[2:] == (GATE, ANN, GATE)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.sampled_from([0, 43, 44, 58, 60]), st.sampled_from([1, 2, 58, 135]), st.binary())
def test_a_broken_packet_is_neither_relayed_nor_an_error(protocol, kind, rest):
    header = b"\x02" * 12 + b"\x86\xdd\x60\0\0\0\xff\xff" + bytes([protocol, 255]) + bytes(32)
    frame = header + bytes([kind]) + rest
    assert IcmpErrorRelay().relay(DUAL_STACK, "west", 10, frame) is None
    assert ndp.read(frame) is None or len(rest) >= 7
