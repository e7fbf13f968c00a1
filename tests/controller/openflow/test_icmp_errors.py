"""ICMP errors that reach the controller, parsed and checked with os-ken's packet library."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from os_ken.lib.packet import ethernet, icmp, ipv4, packet, udp

from tests.controller.openflow.test_model import INVENTORY, intent_for
from tests.controller.openflow.world import World
from tollway.controller.openflow.rules.icmp_errors import IcmpErrorRelay

REQUESTS = World(
    INVENTORY,
    {
        "wide": intent_for("s1", "ids@dc1", "s3"),
        "narrow": intent_for("s1", "ids@dc2", "s3", destination_port=80),
        "interrupted": intent_for("s1", "ids@dc2", "s3", destination_port=81)._replace(route=()),
        "mirror": intent_for("s3", "ids@dc1", "s3"),
    },
).state.live
RELAY = IcmpErrorRelay()
RELAY.update((), REQUESTS.values())


def serialized(*layers):
    whole = packet.Packet()
    for layer in layers:
        whole.add_protocol(layer)
    whole.serialize()
    return bytes(whole.data)


def unreachable(sender, receiver, port, to=None):
    """What `receiver` says about a datagram from `sender`."""
    quoted = ipv4.ipv4(src=sender, dst=receiver, proto=17)
    quoted = bytes(quoted.serialize(bytes(8), None)) + serialized(
        udp.udp(5000, port, total_length=8, csum=1)
    )
    header = ipv4.ipv4(src=receiver, dst=to or sender, proto=1)
    error = icmp.icmp(3, 3, data=icmp.dest_unreach(data=quoted))
    return serialized(ethernet.ethernet(), header, error)


@pytest.mark.parametrize(("port", "name"), [(80, "narrow"), (79, "wide")])
def test_an_error_gets_the_tag_of_the_request_that_it_quotes(port, name):
    frame = unreachable("10.0.0.1", "10.0.0.3", port)
    _, relayed = RELAY.relay(INVENTORY, "s3", 1, frame)
    assert int.from_bytes(relayed[9:12]) == REQUESTS[name].instances[0].tag | 1
    assert relayed[12:] == frame[12:]


@pytest.mark.parametrize(
    ("switch", "frame"),
    [
        ("s3", unreachable("10.0.0.1", "10.0.0.3", 81)),
        ("s3", unreachable("10.0.0.2", "10.0.0.3", 80)),
        ("s3", unreachable("10.0.0.1", "10.0.0.3", 80, to="10.0.0.2")),
        ("s2", unreachable("10.0.0.1", "10.0.0.3", 80)),
    ],
    ids=["interrupted", "no request", "to a third host", "from a third host"],
)
def test_other_errors_go_nowhere(switch, frame):
    assert RELAY.relay(INVENTORY, switch, 1, frame) is None


def test_a_mirrors_error_quotes_the_packet_as_its_sender_knows_it():
    _, leaving = RELAY.relay(INVENTORY, "s3", 2, unreachable("10.0.160.3", "10.0.0.3", 7))
    assert leaving[14:] == unreachable("10.0.0.3", "10.0.80.3", 7)[14:]
    _, entering = RELAY.relay(INVENTORY, "s3", 1, unreachable("10.0.80.3", "10.0.0.3", 7))
    assert entering[14:] == unreachable("10.0.0.3", "10.0.160.3", 7)[14:]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.dictionaries(st.integers(14, 69), st.integers(0, 255), max_size=3), st.integers(0, 70))
def test_a_damaged_error_is_dropped_or_relayed_no_longer_than_it_was(damage, size):
    for port, sender in ((1, "10.0.80.3"), (2, "10.0.160.3")):
        frame = bytearray(unreachable(sender, "10.0.0.3", 7))
        for place, value in damage.items():
            frame[place] = value
        for each in (frame, frame[:size]):
            relayed = RELAY.relay(INVENTORY, "s3", port, bytes(each))
            assert relayed is None or len(relayed[1]) <= len(each)
