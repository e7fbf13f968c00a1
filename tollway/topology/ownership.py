"""Whose an address is: it belongs to the host with the longest prefix that holds it."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from tollway.topology.families import IPV4, IPV6, Network, is_inside, network


class OwnedRange(NamedTuple):
    """Addresses of one host, apart from those that a longer prefix gives to another."""

    prefix: Network
    rank: int
    """The length of the host's own prefix around them. Of two ranges, the higher rank wins."""


@dataclass(frozen=True)
class OwnedAddresses:
    """One host's addresses.

    >>> gateway = OwnedAddresses(("0.0.0.0/0",), foreign=("10.0.0.0/8",))
    >>> gateway.holds("8.8.8.8"), gateway.holds("10.1.0.0/16")
    (True, False)
    """

    own: tuple[str, ...]
    """Without those that add nothing, since they lie directly inside another of them."""
    foreign: tuple[str, ...] = ()
    """The prefixes directly inside those that are not this host's."""
    has_nesting: bool = False
    """Whether one of its prefixes holds somebody else's, or lies inside one."""

    def holds(self, prefix: str) -> bool:
        """Whether any of these addresses is the host's."""
        return bool(self.within(prefix))

    def within(self, prefix: str) -> list[OwnedRange]:
        """The host's part of `prefix`."""
        asked = network(prefix)
        inside = (each for each in map(network, self.own) if each.prefixlen > asked.prefixlen)
        ranges = [OwnedRange(each, each.prefixlen) for each in inside if is_inside(each, asked)]
        around = self._around(asked)
        if around and self._is_own[around[0]]:
            ranges.insert(0, OwnedRange(asked, around[0].prefixlen))
        return ranges

    def is_nested(self, prefix: str) -> bool:
        """Whether one of `own` or `foreign` lies inside another of them."""
        return len(self._around(network(prefix))) > 1

    def networks(self, without: Iterable[str] = ()) -> Iterator[Network]:
        """Prefixes that hold all of the host's addresses, and no others."""
        holes = list(map(network, (*self.foreign, *without)))
        for own in map(network, self.own):
            parts = [own]
            for hole in (each for each in holes if is_inside(each, own) and each != own):
                parts = [rest for part in parts for rest in _without(part, hole)]
            yield from parts

    def _around(self, asked: Network) -> list[Network]:
        """Longest first."""
        lengths = (length for length in self._lengths if length <= asked.prefixlen)
        around = (asked.supernet(new_prefix=length) for length in lengths)
        return [each for each in around if each in self._is_own]

    @cached_property
    def _is_own(self) -> dict[Network, bool]:
        return {network(each): False for each in self.foreign} | {
            network(each): True for each in self.own
        }

    @cached_property
    def _lengths(self) -> list[int]:
        return sorted({each.prefixlen for each in self._is_own}, reverse=True)


def _without(part: Network, hole: Network) -> Iterator[Network]:
    if not part.overlaps(hole):
        yield part
    elif not is_inside(part, hole):
        for half in part.subnets():
            yield from _without(half, hole)


def divide(stated: Mapping[str, Sequence[str]], pools: Iterable[str]) -> dict[str, OwnedAddresses]:
    """From each host's address and prefixes. A default route leaves out what functions give out."""
    claims: list[tuple[Network, str, str | None]] = [
        *((network(each), each, host) for host, prefixes in stated.items() for each in prefixes),
        *((network(each), each, None) for each in (*IPV4.reserved, *IPV6.reserved, *pools)),
    ]
    own: dict[str | None, list[str]] = defaultdict(list)
    foreign: dict[str | None, list[str]] = defaultdict(list)
    nesting: set[str | None] = set()
    around: list[tuple[Network, str | None]] = []
    # Sorted so, a prefix comes just before those inside it.
    for prefix, text, host in sorted(claims, key=lambda claim: (claim[0].version, claim[0])):
        while around and not is_inside(prefix, around[-1][0]):
            around.pop()
        if around and (around[-1][1] == host or (host is None and around[-1][0].prefixlen)):
            continue
        if around:
            foreign[around[-1][1]].append(text)
            nesting |= {host, around[-1][1]}
        own[host].append(text)
        around.append((prefix, host))
    return {
        host: OwnedAddresses(tuple(own[host]), tuple(foreign[host]), host in nesting)
        for host in stated
    }
