"""How a request's packets are told by their headers, at each point of its chain."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from tollway.admission.requests import Match
from tollway.controller.dataplane import Intent
from tollway.controller.functions import request_prefix
from tollway.controller.openflow.protocol.codec import Field, RuleKey, field
from tollway.controller.openflow.rules.pipeline import (
    IPV4,
    Addresses,
    IpProtocol,
    Priority,
    Table,
    address_field,
    addresses,
    in_port,
    protocol_field,
    template,
)
from tollway.controller.openflow.rules.reassembly import marked_with
from tollway.topology.scenario import FORWARDER, Rewrites

ANY_PORT = 0

_KEEP_ADDRESSES = {"firewall", "ids", "shaper", FORWARDER}
_KEEP_SOURCE = {*_KEEP_ADDRESSES, "load-balancer"}
_KEEP_DESTINATION = {*_KEEP_ADDRESSES, "nat", "proxy"}
_PROTOCOLS = {protocol.name.lower(): protocol for protocol in IpProtocol}
_PROTOCOL_FIELDS = {None: b""} | {protocol: protocol_field(protocol) for protocol in IpProtocol}
_PORT_FIELDS = {
    protocol: [template(partial(field, name), size=2) for name in names]
    for protocol, names in (
        (IpProtocol.TCP, (Field.TCP_SRC, Field.TCP_DST)),
        (IpProtocol.UDP, (Field.UDP_SRC, Field.UDP_DST)),
    )
}


class Side(NamedTuple):
    """What one end's address and port may be."""

    addresses: Addresses
    port: int


class Sides(NamedTuple):
    """Every form that the two ends of a request's packets may have at one point of its chain."""

    sources: tuple[Side, ...]
    destinations: tuple[Side, ...]

    def after_declared(self, rewrites: Rewrites | None) -> "Sides":
        """Behind a function that the user runs."""
        if not rewrites:
            return self
        return Sides(
            _replaced(self.sources, rewrites.source),
            _replaced(self.destinations, rewrites.destination),
        )

    def after_pool(self, address: str) -> "Sides":
        """Behind a NAT that has lent the request this address."""
        return self._replace(sources=_joined(self.sources, Side(addresses(address), ANY_PORT)))

    def after_kind(
        self, kind: str, intent: Intent, function: str, number: int, has_aliases: bool
    ) -> "Sides":
        """Behind a function host. A kind that a user wrote may change either address."""
        sources, destinations = self
        if kind not in _KEEP_SOURCE and has_aliases:
            sources = _with_aliases(sources)
        elif kind not in _KEEP_SOURCE:
            sources = _joined(sources, Side(addresses(request_prefix(number)), ANY_PORT))
        if kind not in _KEEP_DESTINATION and has_aliases:
            destinations = _with_aliases(destinations)
        elif kind == "load-balancer":
            backends = intent.config.get(function, {}).get("backends") or ()
            port = destinations[0].port
            added = (Side(addresses(backend["address"]), port) for backend in backends)
            destinations = _joined(destinations, *added)
        return Sides(sources, destinations)


class Classifier(NamedTuple):
    """The packets of one request that arrive on one port of a switch, in one direction."""

    port: int
    protocol: IpProtocol | None
    """None for any. With a port, that is TCP and UDP."""
    source: Side
    destination: Side
    priority: int

    def rule_keys(self) -> list[RuleKey]:
        """Rules for whole packets, and then any rule for the fragments of UDP."""
        port, protocol, (source, source_port), (destination, destination_port), priority = self
        start = in_port(port) + IPV4
        ends = address_field(Field.IPV4_SRC, source) + address_field(Field.IPV4_DST, destination)
        if not source_port and not destination_port:
            return [(Table.CLASSIFY, priority, start + _PROTOCOL_FIELDS[protocol] + ends)]
        keys: list[RuleKey] = []
        for each in (protocol,) if protocol else _PORT_FIELDS:
            fields = start + _PROTOCOL_FIELDS[each] + ends
            source_field, destination_field = _PORT_FIELDS[each]
            if source_port:
                fields += source_field(source_port.to_bytes(2))
            if destination_port:
                fields += destination_field(destination_port.to_bytes(2))
            keys.append((Table.CLASSIFY, priority, fields))
        if protocol != IpProtocol.TCP:
            marked = marked_with(source_port, destination_port)
            keys.append((Table.FRAGMENT, priority, start + ends + marked))
        return keys


def sides_of(match: Match, source: str, destination: str) -> Sides:
    return Sides(
        (Side(addresses(source), match.source_port or ANY_PORT),),
        (Side(addresses(destination), match.destination_port or ANY_PORT),),
    )


def classifiers(port: int, match: Match, sides: Sides, is_reply: bool) -> Iterator[Classifier]:
    """The more a match says, the higher its priority; a request goes before another's replies."""
    protocol = _PROTOCOLS.get(match.protocol)
    port_count = bool(match.source_port) + bool(match.destination_port)
    priority = Priority.REQUEST + (not is_reply)
    if protocol or port_count:
        priority += 2 + 4 * port_count + 2 * bool(match.destination_port)
    for source in sides.sources:
        for destination in sides.destinations:
            ends = (destination, source) if is_reply else (source, destination)
            yield Classifier(port, protocol, *ends, priority)


def _replaced(sides: tuple[Side, ...], prefix: str | None) -> tuple[Side, ...]:
    if prefix is None:
        return sides
    return _joined((), *(Side(addresses(prefix), side.port) for side in sides))


def _with_aliases(sides: tuple[Side, ...]) -> tuple[Side, ...]:
    return _joined((), *(Side(side.addresses.with_aliases(), side.port) for side in sides))


def _joined(sides: tuple[Side, ...], *more: Side) -> tuple[Side, ...]:
    return tuple(dict.fromkeys((*sides, *more)))
