"""Finds where a request's packets stop, from the network's health and its rules' counters."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from tollway.controller.dataplane import TraceHop
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.rules.detours import Arc, Detour
from tollway.controller.openflow.rules.pipeline import (
    Priority,
    RulePlace,
    Table,
    in_port,
    vlan_field,
)
from tollway.controller.openflow.rules.request_rules import CompiledIntent, Leg, Stop
from tollway.controller.openflow.rules.shared_rules import LabelledPath
from tollway.errors import quoted
from tollway.topology.health import Health, link_name
from tollway.topology.inventory import InventoryHost

WATCH_SECONDS = 1.2
"""Long enough to see one packet of an ordinary ping."""
SETTLE_SECONDS = 0.6
"""Open vSwitch brings its counters up to date twice a second."""

Ask = Callable[[Mapping[str, bytes]], Mapping[str, list[bytes]]]
"""Sends each switch a question, and gives the replies of those that answer."""


class _Point(NamedTuple):
    """A hop, with the rules that count what has come through it."""

    kind: Literal["host", "switch", "link", "function"]
    name: str
    fault: str | None
    places: Sequence[RulePlace] = ()
    sent: RulePlace | None = None
    """For a host, what the rules that let its packets in have in common."""


def trace(
    compiled: CompiledIntent, health: Health, detours: Mapping[Arc, Detour], ask: Ask
) -> list[TraceHop]:
    """Each direction's hops, up to the first at which packets stop. No packet is sent."""
    if not compiled.paths:
        problem = "the request is interrupted: it has no route, and its packets are dropped here"
        return [TraceHop("forward", "host", compiled.intent.source, None, problem)]
    ways = [
        list(_points([leg for leg in compiled.legs if leg.is_reply == is_reply], health, detours))
        for is_reply in (False, True)
    ]
    places = {place for way in ways for point in way for place in point.places}
    places |= {way[0].sent for way in ways if way[0].sent}
    first = _read(places, ask)
    time.sleep(WATCH_SECONDS)
    second = _read(places, ask)
    time.sleep(SETTLE_SECONDS + compiled.travel_seconds)
    readings = first, second, _read(places, ask)
    return [*_judge("forward", ways[0], *readings), *_judge("reply", ways[1], *readings)]


def _points(legs: Sequence[Leg], health: Health, detours: Mapping[Arc, Detour]) -> Iterator[_Point]:
    def switch(name: str) -> _Point:
        return _Point("switch", name, health.dead_switches.get(name))

    for leg in legs:
        yield _stop(leg.sender, health, leg.places)
        yield switch(leg.sender.switch)
        counters = LabelledPath(leg.path, leg.label).places()
        for near, far, place in zip(leg.path[::2], leg.path[1::2], counters, strict=False):
            name, fault = f"{near.switch} – {far.switch}", None
            if near.switch in health.dead_switches or far.switch in health.dead_switches:
                yield _Point("link", name, None)
            else:
                fault = health.links.get(link_name(near.switch, far.switch))
                if fault and (detour := detours.get((near.switch, far.switch))):
                    name, fault = f"{name} (detour by {', '.join(detour.switches[1:-1])})", None
                yield _Point("link", name, fault, [place])
            yield switch(far.switch)
    yield _stop(legs[-1].receiver, health, ())


def _stop(stop: Stop, health: Health, places: Sequence[RulePlace]) -> _Point:
    if isinstance(stop, InventoryHost):
        sent = (
            stop.switch,
            (Table.PORT, Priority.PORT, in_port(stop.port) + vlan_field(stop.vlan)),
        )
        return _Point("host", stop.name, health.hosts.get(stop.name), places, sent)
    fault = health.functions.get((stop.datacenter, stop.function))
    return _Point("function", f"{stop.function} in {stop.datacenter}", fault, places)


_Reading = Mapping[str, Mapping[tuple[int, int, bytes], tuple[int, int]]]


def _read(places: set[RulePlace], ask: Ask) -> _Reading:
    questions: dict[str, bytes] = defaultdict(bytes)
    for switch, (table, _, fields) in places:
        # A switch without the fields of a fragment's rule would refuse the whole question.
        questions[switch] += queries.ask_for_rules(table, _standard_fields(fields))
    return {switch: queries.read_rule_counts(parts) for switch, parts in ask(questions).items()}


def _standard_fields(fields: bytes) -> bytes:
    return b"".join(each for each in codec.split_fields(fields) if each[0])


def _judge(
    direction: Literal["forward", "reply"],
    way: Sequence[_Point],
    first: _Reading,
    second: _Reading,
    last: _Reading,
) -> Iterator[TraceHop]:
    # What entered by the second reading has been counted further on by the last.
    entered = _passed(way[0].places, first, second)
    is_idle = _passed(way[0].places, first, last) == 0
    for point in way:
        packets, problem = _passed(point.places, first, last), point.fault
        if point.kind == "link" and is_idle:
            packets = 0  # What the segment has carried was others'.
        if not problem and (switch := _lacking(point.places, last)):
            problem = f"switch {quoted(switch)} lacks the rule for what comes from here"
        if not problem and entered and packets == 0:
            problem = "packets go in here, and none come out"
        unmatched = _sent(point, first, second) if point is way[0] and is_idle else None
        yield TraceHop(direction, point.kind, point.name, packets, problem, unmatched)
        if problem:
            return


def _passed(places: Sequence[RulePlace], before: _Reading, after: _Reading) -> int | None:
    differences = [
        after[switch][key][0] - before[switch][key][0]
        for switch, key in places
        if key in before.get(switch, ()) and key in after.get(switch, ())
    ]
    return max(sum(differences), 0) if differences else None


def _sent(host: _Point, before: _Reading, after: _Reading) -> int | None:
    """All that a host has sent from its own addresses."""
    if not host.sent:
        return None
    switch, (table, priority, fields) = host.sent
    keys = [key for key in after.get(switch, ()) if key[:2] == (table, priority)]
    shared = set(codec.split_fields(fields))
    own = [(switch, key) for key in keys if shared.issubset(codec.split_fields(key[2]))]
    return _passed(own, before, after)


def _lacking(places: Sequence[RulePlace], reading: _Reading) -> str | None:
    """The switch, if it answered and has none of these rules."""
    if places and all(switch in reading and key not in reading[switch] for switch, key in places):
        return places[0][0]
    return None
