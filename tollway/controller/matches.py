"""Which traffic the live requests hold, so that no two of them ask for the same."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import chain, combinations, product
from typing import NamedTuple

from tollway.admission.requests import FOREVER, Match
from tollway.controller.failures import Conflict
from tollway.controller.records import SteeredMatch
from tollway.errors import quoted
from tollway.topology.addressing import mirror_ip
from tollway.topology.families import IPV4, family_of, network
from tollway.topology.identifiers import port_span
from tollway.topology.inventory import Inventory

ASSIGNED_PORTS = range(10_000, 32_768)
"""Below the ports that clients pick for themselves."""

_OPEN = 0
_WHICHEVER = -1
_RANGE = -2

_Key = tuple[str, str, str, int, int]
"""Source, destination, protocol, source port and destination port."""


Slots = tuple[int, int]
"""The first, and the first after the last."""
_ALWAYS: Slots = 0, FOREVER


class MatchReservation(NamedTuple):
    source: str
    """A host, as `destination` is."""
    destination: str
    match: Match
    assigned: bool
    """The controller chose the port. It may lie inside a wider match, and then goes first."""
    functions: tuple[str, ...] = ()
    slots: Slots = _ALWAYS


class Translation(NamedTuple):
    """What a request's addresses may be behind the functions that its user runs."""

    source: str | None
    """The source host, unless its addresses are replaced."""
    sources: list[str]
    targets: list[str]
    shared_nat: str | None
    """The NAT at the end of its chain. The requests that end in it need not differ behind it."""


class Matches:
    """A look-up takes time only for live matches with the same hosts and overlapping ports."""

    def __init__(self, inventory: Inventory) -> None:
        self.inventory = inventory
        self.next_port = ASSIGNED_PORTS[0]
        """Ports go round, so that a new request does not meet the connections of an old one."""
        self._reservations: dict[str, MatchReservation] = {}
        self._assigned: dict[tuple[str, str, int | str | None], str] = {}
        """By source, destination and port."""
        self._given: dict[_Key, set[str]] = {}
        """Callers' own matches, each also filed with `_WHICHEVER` for one port or both."""
        self._translated: dict[str, dict[str | None, dict[str, Translation]]] = {}
        """By destination, and by the NAT that they share."""

    def __getitem__(self, request_id: str) -> MatchReservation:
        return self._reservations[request_id]

    def reserve(
        self,
        request_id: str,
        source: str,
        destination: str,
        match: Match | None,
        functions: Sequence[str] = (),
        slots: Slots = _ALWAYS,
    ) -> None:
        """Hold `match`, or without one a free port. Raises `Conflict` if that cannot be."""
        if match is None:
            self.add(request_id, self._free_port(source, destination, tuple(functions), slots))
            return
        wanted = MatchReservation(source, destination, match, False, tuple(functions), slots)
        if owner := self._owner(wanted):
            raise Conflict(
                f"match: this traffic belongs to {owner}; end that one, or choose other ports or "
                "addresses",
                self._holder(wanted),
            )
        self.add(request_id, wanted)

    def require_free(self, request_id: str, slots: Slots) -> None:
        """Raise `Conflict` if the request would meet another with its traffic in other slots."""
        held = self[request_id]
        wanted = held._replace(slots=slots)
        if held.slots[0] <= slots[0] and slots[1] <= held.slots[1]:
            return
        for holder in chain(self._rivals(wanted), self._rivals_behind_functions(wanted)):
            if holder != request_id and not _meet(self[holder].slots, held.slots):
                cause = f"match: this traffic belongs to request {quoted(holder)} at that time"
                raise Conflict(cause, holder)

    def hold_for(self, request_id: str, slots: Slots) -> None:
        self._reservations[request_id] = self[request_id]._replace(slots=slots)

    def clashes(self, inventory: Inventory, request_ids: Iterable[str]) -> dict[str, str]:
        """The requests that would take another's traffic in an edited network, with the cause.

        Of two, the one whose addresses stay the same keeps its traffic, and otherwise the first.
        """
        edited = {}
        for name in request_ids:
            source, destination, match = self[name][:3]
            if source in inventory.ends and destination in inventory.ends:
                hosts = inventory.host(source), inventory.host(destination)
                prefixes = zip(hosts, (match.source_ip, match.destination_ip), strict=True)
                has_families = len(match.prefixes(*hosts)) == len(match.families)
                if has_families and all(host.holds(prefix) for host, prefix in prefixes if prefix):
                    edited[name] = self[name]._replace(
                        source=hosts[0].name, destination=hosts[1].name
                    )

        def has_changed(name: str) -> bool:
            before, after = (
                (steered_addresses(network, each), _translation(network, each))
                for network, each in ((self.inventory, self[name]), (inventory, edited[name]))
            )
            return before != after

        after, causes = Matches(inventory), {}
        for name in sorted(edited, key=has_changed):
            if has_changed(name) and (owner := after._owner(edited[name])):
                causes[name] = f"its traffic would belong to {owner}"
            else:
                after.add(name, edited[name])
        return causes

    def add(self, request_id: str, reservation: MatchReservation) -> None:
        source, destination, match, assigned, *_ = self._reservations[request_id] = reservation
        if found := _translation(self.inventory, reservation):
            groups = self._translated.setdefault(destination, {})
            groups.setdefault(found.shared_nat, {})[request_id] = found
        if assigned:
            self._assigned[source, destination, match.destination_port] = request_id
        else:
            for pattern in _patterns(reservation):
                self._given.setdefault(pattern, set()).add(request_id)

    def release(self, request_id: str) -> None:
        source, destination, match, assigned, *_ = reservation = self._reservations.pop(request_id)
        for group in self._translated.get(destination, {}).values():
            group.pop(request_id, None)
        if assigned:
            del self._assigned[source, destination, match.destination_port]
        else:
            for pattern in _patterns(reservation):
                self._given[pattern].remove(request_id)
                if not self._given[pattern]:
                    del self._given[pattern]

    def _free_port(
        self, source: str, destination: str, functions: tuple[str, ...], slots: Slots
    ) -> MatchReservation:
        for _ in ASSIGNED_PORTS:
            port, self.next_port = self.next_port, port_after(self.next_port)
            if (source, destination, port) in self._assigned:
                continue
            wanted = MatchReservation(source, destination, port_match(port), True, functions, slots)
            if self._given and any(self._rivals(wanted)):
                continue
            if (holder := next(self._rivals_behind_functions(wanted), None)) is None:
                return wanted
            if not self[holder].match.destination_port:  # No other port would help.
                cause = f"match: this traffic would belong to {self._owner(wanted)}"
                raise Conflict(cause, self._holder(wanted))
        raise Conflict(
            f"all {len(ASSIGNED_PORTS):,} ports that the controller assigns between these two "
            "hosts are in use; give a match"
        )

    def _holder(self, wanted: MatchReservation) -> str:
        """The request that `_owner` names."""
        return next(self._rivals(wanted), None) or next(self._rivals_behind_functions(wanted))

    def _owner(self, wanted: MatchReservation) -> str | None:
        """In words, whose traffic `wanted` would take."""
        if (holder := next(self._rivals(wanted), None)) is not None:
            replies = "the replies of " if self[holder].source != wanted.source else ""
            return f"{replies}request {quoted(holder)}"
        if (holder := next(self._rivals_behind_functions(wanted), None)) is not None:
            return f"request {quoted(holder)} once a function has changed its addresses"
        return None

    def _rivals(self, wanted: MatchReservation) -> Iterator[str]:
        """The requests whose traffic, or whose replies, `wanted` would take."""
        addresses, ports = steered_addresses(self.inventory, wanted), _ports(wanted.match)
        for holders, order in (
            (self._sharing_ports(wanted), 1),
            (self._mirroring_ports(wanted), -1),
        ):
            for holder in holders:
                other = self._reservations[holder]
                if not _meet(other.slots, wanted.slots):
                    continue
                theirs = steered_addresses(self.inventory, other)
                pairs = product(addresses, theirs)
                if any(all(map(_overlap, ours[::order], each)) for ours, each in pairs) and all(
                    map(_spans_overlap, ports[::order], _ports(other.match))
                ):
                    yield holder

    def _rivals_behind_functions(self, wanted: MatchReservation) -> Iterator[str]:
        """Those that `wanted` may look like behind a user's function, wherever they are placed."""
        groups = self._translated.get(wanted.destination)
        if not groups or not (ours := _translation(self.inventory, wanted)):
            return
        sent = wanted.source, steered_addresses(self.inventory, wanted)
        for shared_nat, group in groups.items():
            for holder, theirs in (
                group.items() if not shared_nat or shared_nat != ours.shared_nat else ()
            ):
                other = self[holder]
                if (
                    _meet(other.slots, wanted.slots)
                    and all(map(_spans_overlap, _ports(wanted.match), _ports(other.match)))
                    and not set(_protocols(wanted.match)).isdisjoint(_protocols(other.match))
                    and (ours.source == theirs.source or not (ours.source and theirs.source))
                    and any(_overlap(*pair) for pair in product(ours.sources, theirs.sources))
                    and any(_overlap(*pair) for pair in product(ours.targets, theirs.targets))
                    # Otherwise the narrower match wins there, just as it does at the source.
                    and sent != (other.source, steered_addresses(self.inventory, other))
                ):
                    yield holder

    def _sharing_ports(self, wanted: MatchReservation) -> Iterator[str]:
        source, destination, match, assigned, *_ = wanted
        yield from self._assigned_among(source, destination, match.destination_port)
        for _, _, protocol, source_port, port in _keys(wanted):
            # An assigned port may lie inside a match that leaves the port open.
            ports = (port, _RANGE) if assigned else _sharing(port)
            for first, second in product(_sharing(source_port), ports):
                yield from self._given.get((source, destination, protocol, first, second), ())

    def _mirroring_ports(self, wanted: MatchReservation) -> Iterator[str]:
        source, destination, match, assigned, *_ = wanted
        yield from self._assigned_among(destination, source, match.source_port)
        for _, _, protocol, source_port, port in _keys(wanted):
            for first, second in (
                [(port, _WHICHEVER), (_RANGE, _WHICHEVER)] if assigned else [(port, source_port)]
            ):
                yield from self._given.get((destination, source, protocol, first, second), ())

    def _assigned_among(
        self, source: str, destination: str, ports: int | str | None
    ) -> Iterator[str]:
        first, last = port_span(ports) if ports else (0, 0)
        for port in range(max(first, ASSIGNED_PORTS[0]), min(last, ASSIGNED_PORTS[-1]) + 1):
            if holder := self._assigned.get((source, destination, port)):
                yield holder


def _translation(inventory: Inventory, reservation: MatchReservation) -> Translation | None:
    """None unless a function of the chain declares, in any data centre, that it rewrites."""
    offers = [each for name in reservation.functions for each in inventory.rewriting.get(name, ())]
    if not offers:
        return None
    declared = [each.rewrites for each in offers if each.rewrites]
    sources = [each.source for each in declared if each.source]
    targets = [each.destination for each in declared if each.destination]
    last = reservation.functions[-1]
    # With one pool in two places, a reply could not tell to which of them it has to go back.
    is_shared = all(each.function == last and each.is_shared_nat for each in offers) and not any(
        _overlap(*pair) for pair in combinations(sources, 2)
    )
    sent = steered_addresses(inventory, reservation)
    is_replaced = any(family_of(each) in reservation.match.families for each in sources)
    return Translation(
        None if is_replaced else reservation.source,
        [each for source, _ in sent for each in _in_place_of(source, sources)],
        [each for _, target in sent for each in _in_place_of(target, targets)],
        last if is_shared else None,
    )


def _in_place_of(prefix: str, declared: list[str]) -> list[str]:
    return [each for each in declared if family_of(each) is family_of(prefix)] or [prefix]


def steered_addresses(inventory: Inventory, reservation: MatchReservation) -> list[tuple[str, str]]:
    """The source and destination address, or prefix, of forward packets in each family."""
    source, destination = (
        inventory.hosts[reservation.source],
        inventory.hosts[reservation.destination],
    )
    match = reservation.match
    if source is destination and source.number:
        return [(source.ip, mirror_ip(source.number - 1))]
    return match.prefixes(source, destination)


def describe_match(inventory: Inventory, reservation: MatchReservation) -> SteeredMatch:
    (source_ip, destination_ip), *more = steered_addresses(inventory, reservation)
    described: SteeredMatch = {
        "protocol": reservation.match.protocol,
        "source_ip": source_ip,
        "destination_ip": destination_ip,
        "source_port": reservation.match.source_port,
        "destination_port": reservation.match.destination_port,
    }
    if more:
        described["family"] = "both"
        described["source_ipv6"], described["destination_ipv6"] = more[0]
    elif (family := family_of(source_ip)) is not IPV4:
        described["family"] = family.name
    return described


def port_after(port: int) -> int:
    return port + 1 if port + 1 in ASSIGNED_PORTS else ASSIGNED_PORTS[0]


@cache
def port_match(port: int) -> Match:
    return Match(destination_port=port)


def _sharing(port: int) -> tuple[int, ...]:
    return (port, _OPEN, _RANGE) if port > 0 else (_WHICHEVER,)


def _ports(match: Match) -> tuple[tuple[int, int], tuple[int, int]]:
    return port_span(match.source_port), port_span(match.destination_port)


def _meet(one: Slots, other: Slots) -> bool:
    return one[0] < other[1] and other[0] < one[1]


def _spans_overlap(one: tuple[int, int], other: tuple[int, int]) -> bool:
    return one[0] <= other[1] and other[0] <= one[1]


@lru_cache(maxsize=2**16)
def _overlap(one: str, other: str) -> bool:
    return network(one).overlaps(network(other))


def _protocols(match: Match) -> tuple[str, ...]:
    if match.protocol != "any":
        return (match.protocol,)
    return ("tcp", "udp") if match.source_port or match.destination_port else ("tcp", "udp", "icmp")


def _keys(reservation: MatchReservation) -> list[_Key]:
    source, destination, match = reservation[:3]
    first, second = (
        _RANGE if isinstance(port, str) else port or _OPEN
        for port in (match.source_port, match.destination_port)
    )
    return [(source, destination, protocol, first, second) for protocol in _protocols(match)]


def _patterns(reservation: MatchReservation) -> Iterator[_Key]:
    for source, destination, protocol, source_port, port in _keys(reservation):
        for first, second in product((source_port, _WHICHEVER), (port, _WHICHEVER)):
            yield source, destination, protocol, first, second
