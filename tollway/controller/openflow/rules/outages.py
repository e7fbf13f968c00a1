"""Which requests' packets are lost in a switch that does not take the rules it should hold."""

from collections.abc import Collection, Container, Iterator
from itertools import pairwise

from tollway.controller.openflow.protocol.codec import Key, rules_among
from tollway.controller.openflow.rules import pipeline
from tollway.controller.openflow.rules.detours import Arc
from tollway.controller.openflow.rules.pipeline import Priority, Table
from tollway.controller.openflow.rules.request_rules import CompiledIntent, Leg
from tollway.controller.openflow.rules.shared_rules import LabelledPath
from tollway.topology.health import Health, link_name
from tollway.topology.inventory import Attachment


def needs_any(request: CompiledIntent, switch: str, keys: Collection[Key]) -> bool:
    """Whether its packets or their replies pass one of these entries of a switch.

    A meter or a group is only ever lost together with the rules that use it.
    """
    if not any(switch in segment for segment in request.intent.route):
        return False
    rules = rules_among(keys)
    for leg in request.legs:
        own = *leg.places, *LabelledPath(leg.path, leg.label).places()
        if any(name == switch and key in keys for name, key in own):
            return True
        for rank, port_field in _port_rules(leg, switch):
            if any(key[:2] == rank and port_field in key[2] for key in rules):
                return True
    return False


def _port_rules(leg: Leg, switch: str) -> Iterator[tuple[tuple[int, int], bytes]]:
    """The rules that all requests share: each one's table and priority, and its port's field."""
    arrivals = [end.port for end in leg.path[1::2] if end.switch == switch]
    if leg.sender.switch == switch:
        arrivals += leg.sender.ports if isinstance(leg.sender, Attachment) else [leg.sender.port]
    for port in arrivals:
        yield (Table.PORT, Priority.PORT), pipeline.in_port(port)
    for priority in Priority.ORDINARY, Priority.EXCEPTION:
        for end in leg.path[::2]:
            if end.switch == switch and (priority == Priority.ORDINARY or end.port in arrivals):
                yield (Table.LINK, priority), pipeline.metadata(end.port)
        if leg.receiver.switch == switch:
            exit_port = int.from_bytes(leg.macs[4:6])
            if priority == Priority.ORDINARY or exit_port in arrivals:
                yield (Table.EXIT, priority), pipeline.exit_field(exit_port)


def turning_switches(old: CompiledIntent, new: CompiledIntent) -> set[str]:
    """Those with a rule that led into the old path, and now leads into the new."""
    before, after = old.entry_rules | old.inner_rules, new.entry_rules | new.inner_rules
    return {place[0] for place, body in after.items() if before.get(place, body) != body}


def has_failed(request: CompiledIntent, health: Health, detours: Container[Arc]) -> bool:
    """Whether a request's path passes no packets, although its rules are there."""
    intent = request.intent
    arcs = [arc for segment in intent.route for arc in pairwise(segment)]
    return (
        not intent.route
        or any(switch in health.dead_switches for arc in arcs for switch in arc)
        or any(link_name(*arc) in health.links and arc not in detours for arc in arcs)
        or not health.functions.keys().isdisjoint(
            zip(intent.datacenters, intent.functions, strict=True)
        )
    )
