"""The rules that steer traffic, as pure functions of the wiring. See docs/flow-tables.md."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from math import ceil
from socket import inet_aton

from tollway.admission.requests import Match
from tollway.controller.dataplane import FlowIntent
from tollway.controller.functions import REPLY_BIT, TAG_PREFIX, tag
from tollway.controller.openflow import codec
from tollway.controller.openflow.codec import Field, Key, field, set_field
from tollway.topology import addressing
from tollway.topology.network import Route, Segment

STEER_TABLE, EXIT_TABLE = 0, 1
TRANSIT_PRIORITY = 10
ENTRY_PRIORITY = 100
MAX_LABEL = 0xFFFFFF
NO_LABEL = 0
"""For a segment that stays on one switch."""

BURST_SECONDS = 0.25
MIN_BURST_KBITS = 600
"""Room for the fragments of the largest datagram."""

Place = tuple[int, Key]
"""A switch, and a rule or meter in it."""

Rules = dict[Place, bytes]
"""Meters come before the rules that use them."""

_MAX_KBPS = 0xFFFFFFFF
_MIRROR_EXIT = 0
_LABEL_PREFIX = 0x0A << 40
_LABEL_MASK = bytes.fromhex("ffffffff0000")
_EXIT_MASK = bytes.fromhex("00000000ffff")
_ALIAS_MASK = inet_aton(addressing.ALIAS_MASK)
_IPV4 = field(Field.ETH_TYPE, b"\x08\x00")
_TO_EXIT_TABLE = codec.goto(EXIT_TABLE)
_PROTOCOL_NUMBERS = {"icmp": 1, "tcp": 6, "udp": 17}
_PORT_FIELDS = {"tcp": (Field.TCP_SRC, Field.TCP_DST), "udp": (Field.UDP_SRC, Field.UDP_DST)}


def segments_both_ways(route: Route | None) -> list[Segment]:
    """The segments that forward packets take, then those that replies take."""
    return [*route, *[segment[::-1] for segment in route[::-1]]] if route else []


def meter_ids(request_number: int) -> tuple[int, int]:
    """At the source's switch, and at the destination's."""
    return 2 * request_number - 1, 2 * request_number


def is_transit(key: Key) -> bool:
    """Whether a rule only passes on packets that an entry rule has let in."""
    return key[:2] == (STEER_TABLE, TRANSIT_PRIORITY)


def fixed_rules(layout: addressing.Wiring) -> Rules:
    """Drop by default, and hand a packet at the end of its segment to the host that it names."""
    rules: Rules = {}
    for switch in range(len(layout.scenario.switches)):
        rules[switch, (STEER_TABLE, 0, b"")] = rules[switch, (EXIT_TABLE, 0, b"")] = b""
        to_host = _deliver(addressing.host_mac(switch), addressing.HOST_PORT)
        rules[switch, _exit_key(addressing.HOST_PORT)] = codec.apply(to_host)
        unmirror = _readdress(addressing.mirror_ip(switch), addressing.host_ip(switch))
        rules[switch, _exit_key(_MIRROR_EXIT)] = codec.apply(unmirror + to_host)
    for host in layout.function_hosts.values():
        to_function = _deliver(addressing.FUNCTION_MAC, host.port)
        rules[host.switch, _exit_key(host.port)] = codec.apply(to_function)
    return rules


def label_rules(layout: addressing.Wiring, segment: Segment, label: int) -> Rules:
    """Carry a label along a segment. The sender's own rule makes the first hop.

    A segment that repeats a link in one direction has a loop, and packets skip that loop.
    """
    labelled = field(Field.ETH_DST, (_LABEL_PREFIX | label << 16).to_bytes(6), _LABEL_MASK)
    rules: Rules = {}
    for hop, (before, switch) in enumerate(pairwise(segment), 2):
        key = STEER_TABLE, TRANSIT_PRIORITY, _from(layout.port_towards[switch, before]) + labelled
        if hop == len(segment):
            rules[switch, key] = _TO_EXIT_TABLE
        else:
            after = segment[hop]
            port = codec.IN_PORT if after == before else layout.port_towards[switch, after]
            rules[switch, key] = codec.apply(codec.output(port))
    return rules


def request_rules(
    layout: addressing.Wiring, intent: FlowIntent, number: int, labels: Sequence[int]
) -> Rules:
    """One request's own rules. `labels` has one for each of `segments_both_ways`."""
    flow = intent.flow
    mirrored = flow.source == flow.destination
    stops = [
        (layout.function_hosts[place].port, tag(number, position))
        for position, place in enumerate(zip(flow.functions, flow.datacenters, strict=True))
    ]
    hops = list(zip(segments_both_ways(flow.route), labels, strict=True))
    rules: Rules = {}
    for is_reply, meter_id in enumerate(meter_ids(number)):
        edge = flow.destination if is_reply else flow.source
        meter_key, bands = codec.meter(meter_id, *_rate_and_burst(flow.bandwidth))
        rules[edge, meter_key] = bands
        instructions = b""  # An interrupted request keeps its entry rules, and they drop.
        if hops:
            if is_reply:
                stops = [(port, stop_tag | REPLY_BIT) for port, stop_tag in reversed(stops)]
                hops = hops[len(stops) + 1 :]
            last_exit = _MIRROR_EXIT if mirrored and is_reply else addressing.HOST_PORT
            _add_function_rules(rules, layout, stops, hops, last_exit)
            actions = _tagged(stops[0][1])
            if mirrored and not is_reply:
                actions += _readdress(addressing.mirrored_source_ip(edge), addressing.host_ip(edge))
            onward = _send(layout, actions, *hops[0], addressing.HOST_PORT, stops[0][0])
            instructions = codec.through_meter(meter_id) + onward
        for key in _entry_keys(flow.source, flow.destination, intent.match, is_reply):
            rules[edge, key] = instructions
    return rules


def _add_function_rules(
    rules: Rules,
    layout: addressing.Wiring,
    stops: Sequence[tuple[int, int]],
    hops: Sequence[tuple[Segment, int]],
    last_exit: int,
) -> None:
    """Send what each function hands back on to the next stop."""
    for following, (port, stop_tag) in enumerate(stops, 1):
        actions, exit_port = b"", last_exit
        if following < len(stops):
            actions, exit_port = _tagged(stops[following][1]), stops[following][0]
        segment, label = hops[following]
        match = _from(port) + _TAG_FIELD + stop_tag.to_bytes(3)
        key = STEER_TABLE, TRANSIT_PRIORITY, match
        rules[segment[0], key] = _send(layout, actions, segment, label, port, exit_port)


def _send(
    layout: addressing.Wiring,
    actions: bytes,
    segment: Segment,
    label: int,
    port: int,
    exit_port: int,
) -> bytes:
    """Instructions that start a packet from `port` along a segment, to leave it at `exit_port`."""
    if len(segment) == 1 and port == exit_port:
        return codec.apply(actions + _deliver(addressing.FUNCTION_MAC, codec.IN_PORT))
    actions += _SET_DESTINATION + (_LABEL_PREFIX | label << 16 | exit_port).to_bytes(6) + b"\0\0"
    if len(segment) == 1:
        return codec.apply(actions) + _TO_EXIT_TABLE
    return codec.apply(actions + codec.output(layout.port_towards[segment[0], segment[1]]))


def _entry_keys(source: int, destination: int, match: Match, is_reply: int) -> list[Key]:
    """The more a match says, the higher its priority; a request goes before another's replies."""
    ports = (match.source_port, match.destination_port)[:: -1 if is_reply else 1]
    port_count = bool(ports[0]) + bool(ports[1])
    addresses = _addresses(source, destination, is_reply)
    priority = ENTRY_PRIORITY + (not is_reply)
    if match.protocol == "any" and not port_count:
        return [(STEER_TABLE, priority, _IPV4_FROM_HOST + addresses)]
    priority += 2 + 4 * port_count + 2 * bool(match.destination_port)
    keys = []
    for protocol in ("tcp", "udp") if match.protocol == "any" else (match.protocol,):
        fields = _PROTOCOL_FROM_HOST[protocol] + addresses
        for start, port in zip(_PORT_STARTS.get(protocol, ()), ports, strict=False):
            if port:
                fields += start + port.to_bytes(2)
        keys.append((STEER_TABLE, priority, fields))
    return keys


def _addresses(source: int, destination: int, is_reply: int) -> bytes:
    """Replies may come from, and go to, any alias that a function has put in."""
    mirrored = source == destination
    if is_reply:
        target = _packed_ips(source)[2 if mirrored else 0]
        replier = field(Field.IPV4_SRC, _packed_ips(destination)[0], _ALIAS_MASK)
        return replier + field(Field.IPV4_DST, target, _ALIAS_MASK)
    target = _packed_ips(destination)[1 if mirrored else 0]
    return field(Field.IPV4_SRC, _packed_ips(source)[0]) + field(Field.IPV4_DST, target)


@cache
def _packed_ips(switch: int) -> list[bytes]:
    ips = (
        addressing.host_ip(switch),
        addressing.mirror_ip(switch),
        addressing.mirrored_source_ip(switch),
    )
    return [inet_aton(ip) for ip in ips]


def _rate_and_burst(mbps: float) -> tuple[int, int]:
    kbps = min(max(round(mbps * 1000), 1), _MAX_KBPS)
    return kbps, max(ceil(kbps * BURST_SECONDS), MIN_BURST_KBITS)


@cache
def _from(port: int) -> bytes:
    return field(Field.IN_PORT, port.to_bytes(4))


def _tagged(stop_tag: int) -> bytes:
    return _SET_TAG + stop_tag.to_bytes(3) + b"\0\0"


def _exit_key(port: int) -> Key:
    match = field(Field.ETH_DST, port.to_bytes(6), _EXIT_MASK) + _IPV4
    return EXIT_TABLE, TRANSIT_PRIORITY, match


def _deliver(mac: str, port: int) -> bytes:
    return set_field(Field.ETH_DST, bytes.fromhex(mac.replace(":", ""))) + codec.output(port)


def _readdress(source: str, target: str) -> bytes:
    new_source = set_field(Field.IPV4_SRC, inet_aton(source))
    return new_source + set_field(Field.IPV4_DST, inet_aton(target))


# The constant starts of the fields and actions that every request needs, packed once.
_TAG_FIELD = field(Field.ETH_SRC, TAG_PREFIX + bytes(3))[:-3]
_SET_TAG = set_field(Field.ETH_SRC, TAG_PREFIX + bytes(3))[:-5]
_SET_DESTINATION = set_field(Field.ETH_DST, bytes(6))[:-8]
_IPV4_FROM_HOST = _from(addressing.HOST_PORT) + _IPV4
_PROTOCOL_FROM_HOST = {
    protocol: _IPV4_FROM_HOST + field(Field.IP_PROTO, bytes([number]))
    for protocol, number in _PROTOCOL_NUMBERS.items()
}
_PORT_STARTS = {
    protocol: [field(name, bytes(2))[:-2] for name in names]
    for protocol, names in _PORT_FIELDS.items()
}
