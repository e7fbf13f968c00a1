"""Which traffic the live requests hold, so that no two of them ask for the same."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import NamedTuple

from tollway.admission.requests import Match
from tollway.controller.failures import Conflict
from tollway.errors import quoted

ASSIGNED_PORTS = range(10_000, 32_768)
"""Below the ports that clients pick for themselves."""

_OPEN = 0
_WHICHEVER = -1

_Key = tuple[int, int, str, int, int]
"""Source, destination, protocol, source port and destination port."""


class MatchReservation(NamedTuple):
    source: int
    destination: int
    match: Match
    assigned: bool
    """The controller chose the port. It may lie inside a wider match, and then goes first."""


class Matches:
    """Every look-up takes constant time, however many requests are live."""

    def __init__(self) -> None:
        self._claims: dict[str, MatchReservation] = {}
        self._exact: dict[_Key, str] = {}
        self._by_pattern: dict[_Key, set[str]] = {}
        """Callers' own matches, each also filed with `_WHICHEVER` for one port or both."""
        self._turn = 0

    def __getitem__(self, request_id: str) -> MatchReservation:
        return self._claims[request_id]

    def claim(self, request_id: str, source: int, destination: int, match: Match | None) -> None:
        """Hold `match`, or without one a free port. Raises `Conflict` if that cannot be."""
        if match is None:
            self.add(request_id, self._free_port(source, destination))
            return
        claim = MatchReservation(source, destination, match, assigned=False)
        if holder := self._same(claim) or self._overlapping(claim):
            replies = self._claims[holder].source != source
            raise Conflict(
                f"match: this traffic belongs to {'the replies of ' if replies else ''}"
                f"request {quoted(holder)}; end that one, or choose another protocol or port"
            )
        self.add(request_id, claim)

    def add(self, request_id: str, claim: MatchReservation) -> None:
        self._claims[request_id] = claim
        for key in _keys(claim):
            self._exact[key] = request_id
        for pattern in _patterns(claim):
            self._by_pattern.setdefault(pattern, set()).add(request_id)

    def release(self, request_id: str) -> None:
        claim = self._claims.pop(request_id)
        for key in _keys(claim):
            del self._exact[key]
        for pattern in _patterns(claim):
            self._by_pattern[pattern].remove(request_id)
            if not self._by_pattern[pattern]:
                del self._by_pattern[pattern]

    def _free_port(self, source: int, destination: int) -> MatchReservation:
        # Ports go round, so that a new request does not meet the connections of an old one.
        for _ in ASSIGNED_PORTS:
            port = ASSIGNED_PORTS[self._turn % len(ASSIGNED_PORTS)]
            self._turn += 1
            claim = MatchReservation(source, destination, port_match(port), assigned=True)
            if not self._same(claim):
                return claim
        raise Conflict(
            f"all {len(ASSIGNED_PORTS):,} ports that the controller assigns between these two "
            "switches are in use; give a match"
        )

    def _same(self, claim: MatchReservation) -> str | None:
        """A request whose packets, or whose replies, are exactly those of `claim`."""
        for key in _keys(claim):
            if holder := self._exact.get(key):
                return holder
            source, destination, protocol, source_port, port = key
            reply = destination, source, protocol, port, source_port
            if source != destination and (holder := self._exact.get(reply)):
                return holder
        return None

    def _overlapping(self, claim: MatchReservation) -> str | None:
        for source, destination, protocol, *ports in _keys(claim):
            rivals = [(port, _OPEN) if port else (_WHICHEVER,) for port in ports]
            for first, second in product(*rivals):
                if holders := self._by_pattern.get((source, destination, protocol, first, second)):
                    return next(iter(holders))
        return None


@cache
def port_match(port: int) -> Match:
    return Match(destination_port=port)


def _keys(claim: MatchReservation) -> list[_Key]:
    source, destination, match, _ = claim
    source_port, port = match.source_port or _OPEN, match.destination_port or _OPEN
    protocols: tuple[str, ...] = (match.protocol,)
    if match.protocol == "any":
        protocols = ("tcp", "udp") if source_port or port else ("tcp", "udp", "icmp")
    return [(source, destination, protocol, source_port, port) for protocol in protocols]


def _patterns(claim: MatchReservation) -> Iterator[_Key]:
    for source, destination, protocol, source_port, port in () if claim.assigned else _keys(claim):
        for first, second in product((source_port, _WHICHEVER), (port, _WHICHEVER)):
            yield source, destination, protocol, first, second
