"""One request's rules, as a pure function of the inventory, its intent and its numbers."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import pairwise
from math import ceil
from types import MappingProxyType
from typing import NamedTuple

from tollway.controller.dataplane import DataplaneError, Intent, Segment
from tollway.controller.functions import REPLY_BIT, TAG_PREFIX, Instance, aliased_hosts, tag
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Field, MeterOrGroup
from tollway.controller.openflow.rules import pipeline
from tollway.controller.openflow.rules.classifiers import Classifier, Sides, classifiers, sides_of
from tollway.controller.openflow.rules.labels import Allocation
from tollway.controller.openflow.rules.pipeline import (
    DROP,
    MIRROR_EXIT,
    Place,
    Priority,
    RulePlace,
    Rules,
    Table,
)
from tollway.controller.openflow.rules.shared_rules import (
    LabelledPath,
    MirrorErrors,
    Path,
    PortGuard,
    SharedRules,
    mirror_ips,
)
from tollway.errors import quoted
from tollway.topology.health import link_name
from tollway.topology.inventory import Attachment, Endpoint, Inventory, InventoryHost

BURST_SECONDS = 0.25
MIN_BURST_KBITS = 600
"""Enough for the fragments of the largest datagram."""
MAX_TRAVEL_SECONDS = 60.0

_MAX_KBPS = 0xFFFFFFFF
_source_field = pipeline.template(partial(codec.field, Field.ETH_SRC), size=6)
_set_source = pipeline.template(partial(codec.set_field, Field.ETH_SRC), size=6)
_set_destination = pipeline.template(partial(codec.set_field, Field.ETH_DST), size=6)

Stop = InventoryHost | Attachment


class Leg(NamedTuple):
    """One segment in one direction, with the rules that start packets along it."""

    is_reply: bool
    sender: Stop
    receiver: Stop
    path: Path
    label: int
    macs: bytes
    """Destination and source as a frame holds them: the label and the tag. Empty to drop."""
    mirror: InventoryHost | None
    """The host whose addresses are changed here, for a request from it to itself."""
    classifiers: Sequence[Classifier]
    """None are needed behind a function that keeps the tag."""
    places: Sequence[RulePlace]
    is_shared: bool
    """Behind a user's NAT, where its packets look like other requests' and share their rules."""


@dataclass(eq=False)
class CompiledIntent:
    """A live request with its number, its labels and its rules."""

    id: str
    intent: Intent
    number: int
    paths: Sequence[Path]
    labels: Sequence[int]
    addresses: Mapping[int, str] = field(default_factory=dict)
    """From a NAT's pool, by its position in the chain."""
    legs: list[Leg] = field(default_factory=list)
    meters: list[tuple[str, MeterOrGroup]] = field(default_factory=list)
    """At the source's switch, and at the destination's or that of a shared NAT."""
    entry_rules: Rules = field(default_factory=dict)
    """These let packets in from the two hosts."""
    inner_rules: Rules = field(default_factory=dict)
    """The meters, and the rules for what comes back from the functions."""
    shared: list[SharedRules] = field(default_factory=list)
    instances: list[Instance] = field(default_factory=list)
    """On the agent's function hosts."""
    travel_seconds: float = 0.0
    """The longest that a packet is delayed: by the route's links, and in a shaper's queue."""

    @property
    def allocation(self) -> Allocation:
        return Allocation(self.number, self.labels, self.addresses)

    @cached_property
    def classified(self) -> list[Place]:
        """The rules that no other live request may have."""
        own = (leg for leg in self.legs if leg.classifiers and not leg.is_shared)
        return [place for leg in own for place in leg.places]

    @cached_property
    def behind_nat(self) -> list[Place]:
        return [place for leg in self.legs if leg.is_shared for place in leg.places]

    def has_same_rules(self, other: "CompiledIntent") -> bool:
        mine = self.entry_rules, self.inner_rules, self.shared, self.instances
        return mine == (other.entry_rules, other.inner_rules, other.shared, other.instances)


class IntentCompiler:
    """For one inventory."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self._aliased = aliased_hosts(inventory)
        self._kinds = {each.name: each.effective_kind for each in inventory.scenario.functions}
        self.pools = {each.name: each.pool for each in inventory.scenario.functions if each.pool}
        self._paths: dict[Segment, Path] = {}
        self._delays: dict[Segment, float] = {}

    def paths(self, request_id: str, intent: Intent) -> list[Path]:
        """The segments that forward packets take, then those that replies take."""
        if not intent.route:
            return []
        inventory, chain = self.inventory, zip(intent.datacenters, intent.functions, strict=True)
        missing: list[object] = [end for end in intent[:2] if end not in inventory.hosts]
        missing += [name for name in chain if name not in inventory.attachments]
        try:
            forward = [self._path(segment) for segment in intent.route]
        except KeyError as error:
            missing += error.args
        if missing:
            needs = f"request {quoted(request_id)} needs {quoted(missing[0])}"
            raise DataplaneError(f"{needs}, which the network does not have", [request_id])
        return [*forward, *(path[::-1] for path in reversed(forward))]

    def compile(
        self,
        request_id: str,
        intent: Intent,
        number: int,
        paths: Sequence[Path],
        labels: Sequence[int],
        addresses: Mapping[int, str] = MappingProxyType({}),
    ) -> CompiledIntent:
        """An interrupted request keeps its entry rules, and they drop."""
        compiled = CompiledIntent(request_id, intent, number, paths, labels, addresses)
        hosts, attachments = self.inventory.hosts, self.inventory.attachments
        source, destination = hosts.get(intent.source), hosts.get(intent.destination)
        if not source or not destination:
            return compiled
        names = zip(intent.datacenters, intent.functions, strict=True)
        chain = [attachments[name] for name in names if name in attachments]
        has_aliases = source.name in self._aliased and destination.name in self._aliased
        mirror = source if source is destination and source.number else None
        sent, sides = self._sides(compiled, (source, destination), chain, mirror, has_aliases)

        stops: list[Stop] = [source, *chain, destination]
        metered = source, stops[_last_own(stops)]
        for host, meter_id, rate in zip(metered, meter_ids(number), intent.rates, strict=True):
            meter_key, bands = codec.meter(meter_id, *rate_and_burst(rate))
            compiled.meters.append((host.switch, meter_key))
            compiled.inner_rules[host.switch, meter_key] = bands
        for is_reply in (False, True):
            order = range(len(stops))[:: -1 if is_reply else 1]
            for sender, receiver in pairwise(order if paths else order[:2]):
                # What a stop sends lies behind it for forward packets, and before it for replies.
                seen = sides[sender - is_reply] if sender else sent
                if paths or sender <= _last_own(stops):  # A drop there would hit others too.
                    _add_leg(compiled, stops, sender, receiver, seen, mirror)
        compiled.travel_seconds = self._travel_seconds(intent)
        if mirror:
            compiled.shared.append(MirrorErrors(mirror))
        compiled.instances = [
            Instance(
                each.function,
                each.datacenter,
                tag(number, position),
                intent.bandwidth,
                request_id,
                _settings_text(intent, each.function, addresses.get(position)),
                has_aliases,
            )
            for position, each in enumerate(chain)
            if each.mode == "agent" and len(chain) == len(intent.functions)
        ]
        return compiled

    def _travel_seconds(self, intent: Intent) -> float:
        if not intent.route:
            return 0.0
        seconds = sum(self._delays[segment] for segment in intent.route)
        if any(self._kinds[function] == "shaper" for function in intent.functions):
            kbps, burst_kbits = rate_and_burst(intent.bandwidth)
            seconds += burst_kbits / kbps  # The meter lets no more than its burst pile up.
        return min(seconds, MAX_TRAVEL_SECONDS)

    def _path(self, segment: Segment) -> Path:
        if (path := self._paths.get(segment)) is None:
            ports = self.inventory.port_towards
            arcs = (arc for hop in pairwise(segment) for arc in (hop, hop[::-1]))
            path = self._paths[segment] = tuple(Endpoint(arc[0], ports[arc]) for arc in arcs)
            links = (self.inventory.links[link_name(*hop)] for hop in pairwise(segment))
            self._delays[segment] = sum(link.delay or 0 for link in links) / 1000
        return path

    def _sides(
        self,
        compiled: CompiledIntent,
        hosts: tuple[InventoryHost, InventoryHost],
        chain: Sequence[Attachment],
        mirror: InventoryHost | None,
        has_aliases: bool,
    ) -> tuple[Sides, list[Sides]]:
        """The addresses as the source sends them; then before the chain and after each function."""
        intent, match = compiled.intent, compiled.intent.match
        owners = hosts[0].addresses, hosts[1].addresses
        sent = entered = sides_of(match, match.prefixes(*hosts), owners)
        if mirror:
            mirror_ip, mirrored_source = mirror_ips(mirror)
            sent = sides_of(match, [(mirror.ip, mirror_ip)])
            entered = sides_of(match, [(mirrored_source, mirror.ip)])
        sides = [entered]
        for position, each in enumerate(chain):
            kind, before = self._kinds[each.function], sides[-1]
            if each.mode != "agent":
                after = before.after_declared(each.rewrites, owners[1])
            elif address := compiled.addresses.get(position):
                after = before.after_pool(address)
            else:
                after = before.after_kind(
                    kind, intent, each.function, compiled.number, has_aliases, owners[1]
                )
            sides.append(after)
        return sent, sides


def meter_ids(request_number: int) -> tuple[int, int]:
    """At the source's switch, and at the destination's."""
    return 2 * request_number - 1, 2 * request_number


def rate_and_burst(mbps: float) -> tuple[int, int]:
    """In kbit/s and kbit."""
    kbps = min(max(round(mbps * 1000), 1), _MAX_KBPS)
    return kbps, max(ceil(kbps * BURST_SECONDS), MIN_BURST_KBITS)


def _last_own(stops: Sequence[Stop]) -> int:
    """The last stop that can tell a request from others: a shared NAT, or its destination."""
    function = stops[-2]
    return len(stops) - 1 - (isinstance(function, Attachment) and function.is_shared_nat)


def _add_leg(
    compiled: CompiledIntent,
    stops: Sequence[Stop],
    start: int,
    end: int,
    sides: Sides,
    mirror: InventoryHost | None,
) -> None:
    """Send what comes from `stops[start]` on to `stops[end]`."""
    sender, receiver, is_reply = stops[start], stops[end], end < start
    is_shared = max(start, end) > _last_own(stops)
    is_from_host = isinstance(sender, InventoryHost)
    vlan = sender.vlan if isinstance(sender, InventoryHost) else None
    mirrored_here = mirror if start == 0 else None
    path: Path = ()
    label, macs, instructions = pipeline.NO_LABEL, b"", DROP
    if compiled.paths:
        path, label = compiled.paths[len(compiled.legs)], compiled.labels[len(compiled.legs)]
        if isinstance(receiver, Attachment):
            exit_port, tagged_for = receiver.ports[-1 if is_reply else 0], end
        else:
            exit_port, tagged_for = MIRROR_EXIT if mirror and is_reply else receiver.port, start
        destination_mac = pipeline.label_address(label, exit_port)
        tagged_as = (0, 1) if is_shared else (compiled.number, tagged_for)
        source_mac = _tag_address(*tagged_as, is_reply)
        if isinstance(receiver, InventoryHost) and receiver.vlan:
            source_mac = pipeline.with_exit_vlan(source_mac, receiver.vlan)
        macs = destination_mac + source_mac
        actions = _set_source(source_mac) + _set_destination(destination_mac)
        if vlan:
            actions = codec.pop_vlan() + actions
        if mirrored_here:
            actions += pipeline.set_ips(mirror_ips(mirrored_here)[1], mirrored_here.ip)
        instructions = codec.apply(actions) + pipeline.go_on(path[0].port if path else None)
        if start == (_last_own(stops) if is_reply else 0):
            instructions = codec.through_meter(meter_ids(compiled.number)[is_reply]) + instructions
        if path:
            compiled.shared.append(LabelledPath(path, label))

    found: list[Classifier] = []
    if isinstance(sender, Attachment) and sender.mode == "agent":
        tagged = _source_field(_tag_address(compiled.number, start, is_reply))
        keys = [(Table.PORT, Priority.ORDINARY, pipeline.in_port(sender.ports[0]) + tagged)]
    else:
        match = compiled.intent.match
        for port in _arrival_ports(sender, is_reply):
            found += classifiers(port, match, sides, is_reply, vlan)
            has_ports = bool(match.source_port or match.destination_port)
            # Otherwise an error has the addresses of the request's own packets, and its rule.
            is_plain = isinstance(sender, InventoryHost) and not sender.prefixes and not mirror
            if not is_plain or has_ports or match.protocol != "any":
                needs = {each.source.addresses.family: each.needs_reassembly for each in found}
                for family, reassembles in needs.items():
                    compiled.shared.append(PortGuard(sender.switch, port, reassembles, family))
        hosts = (stop for stop in stops if isinstance(stop, InventoryHost))
        claims_fragments = not is_from_host and any(host.addresses.has_nesting for host in hosts)
        keys = [key for each in found for key in each.rule_keys(claims_fragments)]
    places = [(sender.switch, key) for key in keys]
    rules = compiled.entry_rules if is_from_host and not is_shared else compiled.inner_rules
    if not rules.keys().isdisjoint(places):
        raise DataplaneError(
            f"request {quoted(compiled.id)} passes one wire or router twice",
            [compiled.id],
        )
    rules.update(dict.fromkeys(places, instructions))
    compiled.legs.append(
        Leg(is_reply, sender, receiver, path, label, macs, mirrored_here, found, places, is_shared)
    )


def _arrival_ports(sender: Stop, is_reply: bool) -> Sequence[int]:
    if isinstance(sender, InventoryHost):
        return (sender.port,)
    if sender.mode == "wire":
        return (sender.ports[0 if is_reply else 1],)
    return sender.ports  # A router chooses by its own routes.


def _tag_address(number: int, stop: int, is_reply: bool) -> bytes:
    """Stop 1 is the chain's first function. A plain request has no other tag than that one."""
    return TAG_PREFIX + (tag(number, max(stop - 1, 0)) | REPLY_BIT * is_reply).to_bytes(3)


def _settings_text(intent: Intent, function: str, address: str | None) -> str:
    """A NAT takes no settings from a request, so its address goes in their place."""
    settings = {"address": address} if address else intent.config.get(function)
    return json.dumps(settings, sort_keys=True) if settings else "{}"
