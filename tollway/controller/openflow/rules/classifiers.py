"""How a request's packets are told by their headers, at each point of its chain."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from tollway.admission.requests import Match
from tollway.controller.dataplane import Intent
from tollway.controller.functions import request_prefix
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Field, RuleKey, field, goto
from tollway.controller.openflow.rules.pipeline import (
    DROP,
    HEADERS,
    Addresses,
    IpProtocol,
    Priority,
    Rules,
    Table,
    address_field,
    addresses,
    in_port,
    protocol_field,
    sent_to,
    vlan_field,
)
from tollway.controller.openflow.rules.reassembly import LATER_ICMPV6, marked_with
from tollway.topology.families import IPV4, IPV6, Family, network
from tollway.topology.identifiers import port_blocks
from tollway.topology.ownership import OwnedAddresses, OwnedRange
from tollway.topology.scenario import FORWARDER, Rewrites

ANY_PORT = Addresses(0, 0)

_KEEP_ADDRESSES = {"firewall", "ids", "shaper", FORWARDER}
_KEEP_SOURCE = {*_KEEP_ADDRESSES, "load-balancer"}
_KEEP_DESTINATION = {*_KEEP_ADDRESSES, "nat", "proxy"}
_PROTOCOLS = {protocol.name.lower(): protocol for protocol in IpProtocol}
_PROTOCOL_FIELDS = {None: b""} | {protocol: protocol_field(protocol) for protocol in IpProtocol}
_PORT_FIELDS = {
    IpProtocol.TCP: (Field.TCP_SRC, Field.TCP_DST),
    IpProtocol.UDP: (Field.UDP_SRC, Field.UDP_DST),
}


class Side(NamedTuple):
    """What one end's address and port may be."""

    addresses: Addresses
    rank: int
    """Where the addresses of two requests overlap, they belong to the one with the higher rank."""
    ports: Addresses


class Sides(NamedTuple):
    """Every form that the two ends of a request's packets may have at one point of its chain."""

    sources: tuple[Side, ...]
    destinations: tuple[Side, ...]

    def after_declared(self, rewrites: Rewrites | None, destination: OwnedAddresses) -> "Sides":
        """Behind a function that the user runs."""
        if not rewrites:
            return self
        return Sides(
            _replaced(self.sources, rewrites.source),
            _replaced(self.destinations, rewrites.destination, destination),
        )

    def after_pool(self, address: str) -> "Sides":
        """Behind a NAT that has lent the request this address."""
        return self._replace(sources=_joined(self.sources, *_sides(address, None)))

    def after_kind(
        self,
        kind: str,
        intent: Intent,
        function: str,
        number: int,
        has_aliases: bool,
        destination: OwnedAddresses,
    ) -> "Sides":
        """Behind a function host. A kind that a user wrote may change either address."""
        sources, destinations = self
        if kind not in _KEEP_SOURCE and has_aliases:
            sources = _with_aliases(sources)
        elif kind not in _KEEP_SOURCE:
            sources = _joined(sources, *_sides(request_prefix(number), None))
        if kind not in _KEEP_DESTINATION and has_aliases:
            destinations = _with_aliases(destinations)
        elif kind == "load-balancer":
            backends = intent.config.get(function, {}).get("backends") or ()
            added = (
                side
                for backend in backends
                for side in _sides(backend["address"], intent.match.destination_port, destination)
            )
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
    vlan: int | None
    """That of the sending host. None behind a function."""

    def rule_keys(self, claims_fragments: bool) -> list[RuleKey]:
        """Rules for whole packets, and then any rules for fragments.

        Fragments meet the requests with ports first. So one without ports `claims_fragments` too
        where a request of another host, with a shorter prefix, could take them.
        """
        port, protocol, source, destination, priority, vlan = self
        family = source.addresses.family
        headers = HEADERS[family]
        start = in_port(port) + headers.ether_type + vlan_field(vlan)
        ends = address_field(headers.source, source.addresses)
        ends += address_field(headers.destination, destination.addresses)
        keys: list[RuleKey] = []
        if not source.ports == destination.ports == ANY_PORT:
            for each in (protocol,) if protocol else _PORT_FIELDS:
                fields = start + _PROTOCOL_FIELDS[each] + ends
                keys.append(
                    (
                        Table.CLASSIFY,
                        priority,
                        fields + _port_fields(each, source.ports, destination.ports),
                    )
                )
        else:
            keys.append((Table.CLASSIFY, priority, start + _PROTOCOL_FIELDS[protocol] + ends))
        if self.needs_reassembly or claims_fragments:
            keys += [
                (Table.FRAGMENT, priority, start + ends + fields)
                for fields in _fragments(family, protocol, source.ports, destination.ports)
            ]
        # Only IPv4's fields are in order as they stand.
        return keys if family is IPV4 else [(*key[:2], codec.match(key[2])) for key in keys]

    @property
    def needs_reassembly(self) -> bool:
        """Whether it asks for something that a later fragment does not show."""
        has_ports = not self.source.ports == self.destination.ports == ANY_PORT
        return has_ports or (self.protocol is not None and self.source.addresses.family is IPV6)


def _fragments(family: Family, protocol: IpProtocol | None, *ports: Addresses) -> Iterator[bytes]:
    if protocol in (None, IpProtocol.UDP):
        yield marked_with(*ports)
    if family is IPV6 and protocol in (None, IpProtocol.ICMPV6) and set(ports) == {ANY_PORT}:
        yield from LATER_ICMPV6


def sides_of(
    match: Match,
    prefixes: Sequence[tuple[str, str]],
    owners: tuple[OwnedAddresses, OwnedAddresses] | tuple[None, None] = (None, None),
) -> Sides:
    """`prefixes` are the source's and the destination's, in each family."""
    sources: tuple[Side, ...] = ()
    destinations: tuple[Side, ...] = ()
    for source, destination in prefixes:
        sources += _sides(source, match.source_port, owners[0])
        destinations += _sides(destination, match.destination_port, owners[1])
    return Sides(sources, destinations)


def classifiers(
    port: int, match: Match, sides: Sides, is_reply: bool, vlan: int | None
) -> Iterator[Classifier]:
    """The more a match says, the higher its priority; a request goes before another's replies."""
    protocol, is_from_host = _PROTOCOLS.get(match.protocol), vlan is not None
    port_count = bool(match.source_port) + bool(match.destination_port)
    priority = (Priority.FROM_HOST if is_from_host else Priority.FROM_FUNCTION) + (not is_reply)
    if protocol or port_count:
        priority += 2 + 4 * port_count + 2 * bool(match.destination_port)
    for source in sides.sources:
        family = source.addresses.family
        number = IpProtocol(family.icmp) if protocol == IpProtocol.ICMP else protocol
        for destination in sides.destinations:
            if destination.addresses.family is not family:
                continue
            ends = (destination, source) if is_reply else (source, destination)
            # Table 0 has already dropped what a host sends from another's address.
            rank = ends[1].rank + (0 if is_from_host else ends[0].rank)
            yield Classifier(port, number, *ends, priority + Priority.RANK * rank, vlan)


def boundary_rules(switch: str, prefix: str) -> Rules:
    """Keep the packets to a nested prefix from the requests to the wider prefix around it."""
    priority = Priority.FROM_HOST + Priority.RANK * network(prefix).prefixlen - 1
    fields = sent_to(nested := addresses(prefix))
    return {(switch, (Table.CLASSIFY, priority, fields)): DROP} | {
        (switch, (Table.FRAGMENT, priority, fields + each)): goto(Table.CLASSIFY)
        for each in _fragments(nested.family, None, ANY_PORT, ANY_PORT)
    }


@lru_cache(1 << 16)
def _port_fields(protocol: IpProtocol, *ports: Addresses) -> bytes:
    named = zip(_PORT_FIELDS[protocol], ports, strict=True)
    return b"".join(
        field(name, value.to_bytes(2), mask.to_bytes(2)) for name, (value, mask, _) in named
    )


def _sides(
    prefix: str, ports: int | str | None, owner: OwnedAddresses | None = None
) -> tuple[Side, ...]:
    blocks = [Addresses(*block) for block in port_blocks(ports)] if ports else [ANY_PORT]
    return tuple([Side(*part, block) for part in _parts(prefix, owner) for block in blocks])


@lru_cache(1 << 16)
def _parts(prefix: str, owner: OwnedAddresses | None) -> list[tuple[Addresses, int]]:
    """The `owner`'s part of a prefix, with ranks. One that a function gives out has no owner."""
    whole = OwnedRange(network(prefix), network(prefix).prefixlen)
    return [(addresses(part), rank) for part, rank in (owner and owner.within(prefix)) or [whole]]


def _replaced(
    sides: tuple[Side, ...], prefix: str | None, owner: OwnedAddresses | None = None
) -> tuple[Side, ...]:
    if prefix is None:
        return sides
    parts = _sides(prefix, None, owner)
    kept = tuple(side for side in sides if side.addresses.family is not parts[0].addresses.family)
    changed = [side for side in sides if side not in kept]
    return _joined(kept, *(part._replace(ports=side.ports) for part in parts for side in changed))


def _with_aliases(sides: tuple[Side, ...]) -> tuple[Side, ...]:
    return _joined((), *(side._replace(addresses=side.addresses.with_aliases()) for side in sides))


def _joined(sides: tuple[Side, ...], *more: Side) -> tuple[Side, ...]:
    return tuple(dict.fromkeys((*sides, *more)))
