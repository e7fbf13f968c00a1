"""The parts of reconciling and watching that need no switch."""

from ipaddress import IPv4Address

from hypothesis import given
from hypothesis import strategies as st

from tests.support import make_scenario, run_tollway
from tollway.controller.openflow.monitoring.damping import FlapDamping
from tollway.controller.openflow.monitoring.monitor import dead_switches
from tollway.controller.openflow.protocol import codec, ethernet, queries
from tollway.controller.openflow.protocol.queries import HeldTables
from tollway.controller.openflow.rules import differences
from tollway.topology.inventory import Inventory

ADDRESSES = st.ip_addresses(v=4).map(str)


def is_transit(key):
    return key[1] == 10


def test_later_tables_come_first_and_a_rule_in_transit_keeps_its_group():
    group, meter = codec.group(codec.OWN_IDS[0], []), codec.meter(1, 1, 1)
    in_transit = (0, 10, b""), codec.apply(codec.to_group(codec.OWN_IDS[0]))
    unmarked, stale = (1, 5, b""), (0, 6, b"")
    held = HeldTables(dict([group, meter, in_transit, (unmarked, b""), (stale, b"")]), {unmarked})
    intended = {(0, 5, b""): b"", unmarked: b"", (2, 5, b""): b""}
    messages, kept = differences.changes(held, intended, is_transit)
    additions = [codec.add(key, b"") for key in reversed(intended)]
    assert messages == [*additions, codec.delete(meter[0]), codec.delete(stale)]
    assert kept == [in_transit[0], group[0]]


def test_in_a_shared_switch_only_our_entries_count():
    theirs = {(0, 0, b""): codec.apply(codec.output(1)), (0, 9, b""): codec.through_meter(1)}
    unused = dict([codec.meter(1 << 22, 1, 1), codec.group(3, [])])
    stale = dict([codec.meter(2, 1, 1), codec.group(codec.OWN_IDS[1], []), ((0, 8, b""), b"")])
    held = HeldTables(theirs | unused | stale | dict([codec.meter(1, 1, 1)]), set(theirs))
    intended = {(0, 0, b""): b""}
    assert differences.our_share(held, intended, shared=True) == (intended | stale, set())
    assert differences.our_share(held, intended, shared=False) == held


def test_the_first_releases_rules_are_ours_without_a_cookie():
    rules = dict.fromkeys([(0, 0, b""), (1, 0, b""), (1, 10, b""), (0, 101, b"")], b"")
    held = HeldTables(rules, set(rules))
    assert differences.our_share(held, {}, shared=True) == held


def test_switches_are_dead_only_where_a_failed_link_shows_it():
    line = Inventory(make_scenario([("a", "b"), ("b", "c"), ("c", "d")], ["a"]))

    def dead(absent, *faulty):
        return "".join(dead_switches(line, absent, [tuple(link) for link in faulty]))

    assert dead("b") == dead("b", "ab") == dead("bc", "ab") == dead("", "ab") == ""
    assert dead("b", "ab", "bc") == "b"
    assert dead("bc", "ab", "cd") == "bc"
    assert dead("abcd") == dead("abcd", "bc") == ""


def test_a_link_is_suppressed_from_its_third_quick_failure_and_not_for_long():
    damping = FlapDamping()
    for minute in range(10):
        damping.failed("rare", 60 * minute)
    damping.failed("quick", 600)
    damping.failed("quick", 601)
    assert damping.suppressed == set()
    damping.failed("quick", 602)
    assert damping.suppressed == {"quick"} and not damping.release(605)
    for _ in range(1000):
        damping.failed("quick", 610)
    assert damping.release(630) and damping.suppressed == set()


@given(st.sampled_from([1, 2]), st.binary(min_size=5, max_size=5), ADDRESSES, ADDRESSES)
def test_arp_reads_back(operation, mac, sender, target):
    arp = ethernet.Arp(operation, b"\x02" + mac, sender, target)
    assert ethernet.read_arp(arp.to_frame()) == arp


@given(ADDRESSES, ADDRESSES, st.integers(1, 255))
def test_a_routers_probe_has_a_valid_header(source, destination, time_to_live):
    frame = ethernet.router_probe(bytes(6), source, destination, time_to_live)
    assert int.from_bytes(frame[14:34]) % 0xFFFF == 0
    assert frame[26:34] == IPv4Address(source).packed + IPv4Address(destination).packed
    assert ethernet.read_ipv4(frame) == (ethernet.PROBE_PROTOCOL, source, destination)


@given(st.sampled_from([b"\x08\x06", b"\x08\x00"]), st.binary(max_size=40))
def test_no_frame_of_a_hosts_breaks_a_reader(kind, rest):
    frame = bytes(12) + kind + rest
    match = codec.field(codec.Field.IN_PORT, (7).to_bytes(4))
    body = bytes(8) + codec.COOKIE.to_bytes(8) + b"\0\x01\0\x0c" + match + bytes(6) + frame
    message = codec.message(codec.Type.PACKET_IN, body)
    assert queries.read_packet_in(message) == (codec.COOKIE, 7, frame)
    assert (ethernet.read_ipv4(frame) is None) == (kind != b"\x08\x00" or len(rest) < 20)
    assert ethernet.read_arp(frame) is None or rest.startswith(b"\0\x01\x08\0\x06\x04")


def test_discover_explains_bad_input_and_an_empty_network(tmp_path):
    command = "discover", "-o", tmp_path / "net.yaml", "--openflow", "0"
    assert "at most 65,536" in run_tollway(*command, "--scan", "10.0.0.0/8", expect=2).stderr
    assert "no switch connected" in run_tollway(*command, "--wait", "0", expect=1).stderr
    assert not list(tmp_path.iterdir())
