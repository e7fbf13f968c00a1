"""Which traffic the live requests hold, so that no two of them ask for the same."""

from collections.abc import Iterable, Iterator
from functools import cache, lru_cache
from ipaddress import IPv4Network
from itertools import product
from typing import NamedTuple

from tollway.admission.requests import Match
from tollway.controller.failures import Conflict
from tollway.controller.records import SteeredMatch
from tollway.errors import quoted
from tollway.topology.addressing import mirror_ip
from tollway.topology.inventory import Inventory

ASSIGNED_PORTS = range(10_000, 32_768)
"""Below the ports that clients pick for themselves."""

_OPEN = 0
_WHICHEVER = -1

_Key = tuple[str, str, str, int, int]
"""Source, destination, protocol, source port and destination port."""


class MatchReservation(NamedTuple):
    source: str
    """A host, as `destination` is."""
    destination: str
    match: Match
    assigned: bool
    """The controller chose the port. It may lie inside a wider match, and then goes first."""


class Matches:
    """A look-up takes time only for live matches with the same hosts and overlapping ports."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self.next_port = ASSIGNED_PORTS[0]
        """Ports go round, so that a new request does not meet the connections of an old one."""
        self._reservations: dict[str, MatchReservation] = {}
        self._assigned: dict[tuple[str, str, int | None], str] = {}
        """By source, destination and port."""
        self._given: dict[_Key, set[str]] = {}
        """Callers' own matches, each also filed with `_WHICHEVER` for one port or both."""

    def __getitem__(self, request_id: str) -> MatchReservation:
        return self._reservations[request_id]

    def reserve(self, request_id: str, source: str, destination: str, match: Match | None) -> None:
        """Hold `match`, or without one a free port. Raises `Conflict` if that cannot be."""
        if match is None:
            self.add(request_id, self._free_port(source, destination))
            return
        wanted = MatchReservation(source, destination, match, assigned=False)
        if owner := self._owner(wanted):
            raise Conflict(
                f"match: this traffic belongs to {owner}; end that one, or choose other ports or "
                "addresses"
            )
        self.add(request_id, wanted)

    def clashes(self, inventory: Inventory, request_ids: Iterable[str]) -> dict[str, str]:
        """The requests that would take another's traffic in an edited network, with the cause.

        Of two, the one whose addresses stay the same keeps its traffic, and otherwise the first.
        """
        edited = {}
        for name in request_ids:
            source, destination, match, assigned = self[name]
            if source in inventory.ends and destination in inventory.ends:
                hosts = inventory.host(source), inventory.host(destination)
                prefixes = zip(hosts, (match.source_ip, match.destination_ip), strict=True)
                if all(host.holds(prefix) for host, prefix in prefixes if prefix):
                    edited[name] = MatchReservation(hosts[0].name, hosts[1].name, match, assigned)

        def has_changed(name: str) -> bool:
            addresses = steered_addresses(self.inventory, self[name])
            return addresses != steered_addresses(inventory, edited[name])

        after, causes = Matches(inventory), {}
        for name in sorted(edited, key=has_changed):
            if has_changed(name) and (owner := after._owner(edited[name])):
                causes[name] = f"its traffic would belong to {owner}"
            else:
                after.add(name, edited[name])
        return causes

    def add(self, request_id: str, reservation: MatchReservation) -> None:
        source, destination, match, assigned = self._reservations[request_id] = reservation
        if assigned:
            self._assigned[source, destination, match.destination_port] = request_id
        else:
            for pattern in _patterns(reservation):
                self._given.setdefault(pattern, set()).add(request_id)

    def release(self, request_id: str) -> None:
        source, destination, match, assigned = reservation = self._reservations.pop(request_id)
        if assigned:
            del self._assigned[source, destination, match.destination_port]
        else:
            for pattern in _patterns(reservation):
                self._given[pattern].remove(request_id)
                if not self._given[pattern]:
                    del self._given[pattern]

    def _free_port(self, source: str, destination: str) -> MatchReservation:
        for _ in ASSIGNED_PORTS:
            port, self.next_port = self.next_port, port_after(self.next_port)
            if (source, destination, port) in self._assigned:
                continue
            wanted = MatchReservation(source, destination, port_match(port), assigned=True)
            if not self._given or not any(self._rivals(wanted)):
                return wanted
        raise Conflict(
            f"all {len(ASSIGNED_PORTS):,} ports that the controller assigns between these two "
            "hosts are in use; give a match"
        )

    def _owner(self, wanted: MatchReservation) -> str | None:
        """In words, whose traffic `wanted` would take."""
        if (holder := next(self._rivals(wanted), None)) is None:
            return None
        replies = "the replies of " if self[holder].source != wanted.source else ""
        return f"{replies}request {quoted(holder)}"

    def _rivals(self, wanted: MatchReservation) -> Iterator[str]:
        """The requests whose traffic, or whose replies, `wanted` would take."""
        addresses = steered_addresses(self.inventory, wanted)
        for holders, ours in (
            (self._sharing_ports(wanted), addresses),
            (self._mirroring_ports(wanted), addresses[::-1]),
        ):
            for holder in holders:
                theirs = steered_addresses(self.inventory, self._reservations[holder])
                if all(map(_overlap, ours, theirs)):
                    yield holder

    def _sharing_ports(self, wanted: MatchReservation) -> Iterator[str]:
        source, destination, match, assigned = wanted
        if holder := self._assigned.get((source, destination, match.destination_port)):
            yield holder
        for _, _, protocol, source_port, port in _keys(wanted):
            # An assigned port may lie inside a match that leaves the port open.
            ports = (port,) if assigned else _sharing(port)
            for first, second in product(_sharing(source_port), ports):
                yield from self._given.get((source, destination, protocol, first, second), ())

    def _mirroring_ports(self, wanted: MatchReservation) -> Iterator[str]:
        source, destination, match, assigned = wanted
        if holder := self._assigned.get((destination, source, match.source_port)):
            yield holder
        for _, _, protocol, source_port, port in _keys(wanted):
            reply = destination, source, protocol, port, _WHICHEVER if assigned else source_port
            yield from self._given.get(reply, ())


def steered_addresses(inventory: Inventory, reservation: MatchReservation) -> tuple[str, str]:
    """The source and destination address, or prefix, of a request's forward packets."""
    source, destination = (
        inventory.hosts[reservation.source],
        inventory.hosts[reservation.destination],
    )
    match = reservation.match
    if source is destination and source.number:
        return source.ip, mirror_ip(source.number - 1)
    return match.source_ip or source.ip, match.destination_ip or destination.ip


def describe_match(inventory: Inventory, reservation: MatchReservation) -> SteeredMatch:
    source_ip, destination_ip = steered_addresses(inventory, reservation)
    return {
        "protocol": reservation.match.protocol,
        "source_ip": source_ip,
        "destination_ip": destination_ip,
        "source_port": reservation.match.source_port,
        "destination_port": reservation.match.destination_port,
    }


def port_after(port: int) -> int:
    return port + 1 if port + 1 in ASSIGNED_PORTS else ASSIGNED_PORTS[0]


@cache
def port_match(port: int) -> Match:
    return Match(destination_port=port)


def _sharing(port: int) -> tuple[int, ...]:
    return (port, _OPEN) if port else (_WHICHEVER,)


def _overlap(one: str, other: str) -> bool:
    (first, last), (other_first, other_last) = _span(one), _span(other)
    return first <= other_last and other_first <= last


@lru_cache(maxsize=2**16)
def _span(prefix: str) -> tuple[int, int]:
    network = IPv4Network(prefix)
    return int(network[0]), int(network[-1])


def _keys(reservation: MatchReservation) -> list[_Key]:
    source, destination, match, _ = reservation
    source_port, port = match.source_port or _OPEN, match.destination_port or _OPEN
    protocols: tuple[str, ...] = (match.protocol,)
    if match.protocol == "any":
        protocols = ("tcp", "udp") if source_port or port else ("tcp", "udp", "icmp")
    return [(source, destination, protocol, source_port, port) for protocol in protocols]


def _patterns(reservation: MatchReservation) -> Iterator[_Key]:
    for source, destination, protocol, source_port, port in _keys(reservation):
        for first, second in product((source_port, _WHICHEVER), (port, _WHICHEVER)):
            yield source, destination, protocol, first, second
