from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import make_scenario
from tollway.admission.requests import Match
from tollway.controller.failures import Conflict
from tollway.controller.matches import ASSIGNED_PORTS, Matches
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import Host

INVENTORY = Inventory(make_scenario([("a", "b"), ("b", "c")], ["b"]))
PORTS = [None, 1, 2, "1-2", "2-3"]
ALL_MATCHES = [Match(protocol="icmp")] + [
    Match(protocol=protocol, source_port=first, destination_port=second)
    for protocol, first, second in product(["tcp", "udp", "any"], PORTS, PORTS)
]
PACKETS = [("icmp", None, None), *product(["tcp", "udp"], [1, 2, 3], [1, 2, 3])]


def packets(match):
    return {
        (protocol, first, second)
        for protocol, first, second in PACKETS
        if match.protocol in ("any", protocol)
        and covers(match.source_port, first)
        and covers(match.destination_port, second)
    }


def covers(ports, port):
    return ports is None or str(port) in str(ports).split("-")


def clash(one, other):
    (ends, match), (other_ends, other_match) = one, other
    if ends == other_ends:
        return bool(packets(match) & packets(other_match))
    ports = match.source_port, match.destination_port
    mirrored = all(
        ours == theirs or {ours, theirs} == {"1-2", "2-3"}
        for ours, theirs in zip(
            ports, (other_match.destination_port, other_match.source_port), strict=True
        )
    )
    protocols = [{packet[0] for packet in packets(each)} for each in (match, other_match)]
    return ends == other_ends[::-1] and mirrored and bool(protocols[0] & protocols[1])


@given(
    st.lists(
        st.tuples(
            st.sampled_from([("a", "b"), ("b", "a"), ("a", "a")]),
            st.sampled_from(ALL_MATCHES),
            st.booleans(),
        ),
        max_size=25,
    )
)
def test_a_match_is_refused_exactly_when_it_shares_packets_with_a_live_one(steps):
    matches, live = Matches(INVENTORY), {}
    for number, (ends, match, ends_oldest) in enumerate(steps):
        if any(clash((ends, match), other) for other in live.values()):
            with pytest.raises(Conflict):
                matches.reserve(f"r{number}", *ends, match)
        else:
            matches.reserve(f"r{number}", *ends, match)
            live[f"r{number}"] = ends, match
        if ends_oldest and live:
            matches.release(oldest := next(iter(live)))
            del live[oldest]


def test_assigned_ports_avoid_those_in_use_run_out_clearly_and_come_back():
    matches = Matches(INVENTORY)
    matches.reserve("wide", "a", "b", Match(protocol="tcp"))
    matches.reserve("own", "a", "b", Match(protocol="udp", destination_port=ASSIGNED_PORTS[0]))
    for port in ASSIGNED_PORTS[1:]:
        matches.reserve(str(port), "a", "b", None)
        assert matches[str(port)].match.destination_port == port
    with pytest.raises(Conflict, match="give a match"):
        matches.reserve("more", "a", "b", None)
    with pytest.raises(Conflict, match="'20000'"):
        matches.reserve("more", "a", "b", Match(protocol="udp", destination_port=20000))
    matches.reserve("elsewhere", "a", "c", None)
    matches.release("20000")
    matches.reserve("more", "a", "b", None)
    assert matches["more"].match.destination_port == 20000


@pytest.mark.parametrize(
    ("ends", "ports"),
    [
        (("a", "b"), {"source_port": 5, "destination_port": 10000}),
        (("b", "a"), {"source_port": 10000, "destination_port": 5}),
        (("b", "a"), {"source_port": 10000}),
        (("a", "b"), {"destination_port": "9000-10000"}),
        (("b", "a"), {"source_port": "9000-10000"}),
    ],
)
def test_an_assigned_port_is_never_shared_whichever_request_comes_first(ends, ports):
    match, matches = Match(protocol="udp", **ports), Matches(INVENTORY)
    matches.reserve("assigned", "a", "b", None)
    with pytest.raises(Conflict, match="'assigned'"):
        matches.reserve("own", *ends, match)
    matches = Matches(INVENTORY)
    matches.reserve("own", *ends, match)
    matches.reserve("assigned", "a", "b", None)
    assert matches["assigned"].match.destination_port == 10001


def test_matches_clash_only_where_their_addresses_overlap():
    hosts = (
        Host(name="ann", switch="a", ip="172.16.0.1", prefixes=["192.0.2.0/24"]),
        Host(name="bob", switch="a", ip="172.16.0.2"),
        Host(name="cat", switch="c", ip="172.16.0.3"),
    )
    matches = Matches(Inventory(INVENTORY.scenario.model_copy(update={"hosts": hosts})))
    matches.reserve("low", "ann", "cat", Match(source_ip="192.0.2.0/25"))
    matches.reserve("high", "ann", "cat", Match(source_ip="192.0.2.128/25"))
    matches.reserve("own", "ann", "cat", Match())
    matches.reserve("neighbour", "bob", "cat", Match())
    for ends, match, holder in [
        (("ann", "cat"), Match(source_ip="192.0.2.127", protocol="tcp"), "low"),
        (("ann", "cat"), Match(source_ip="172.16.0.1"), "own"),
        (("cat", "ann"), Match(destination_ip="192.0.2.192/26"), "high"),
    ]:
        with pytest.raises(Conflict, match=repr(holder)):
            matches.reserve("rival", *ends, match)
