"""The two address families, and what sets them apart."""

from dataclasses import dataclass
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network

Network = IPv4Network | IPv6Network


@dataclass(frozen=True, eq=False, repr=False)
class Family:
    name: str
    """As a match spells it."""
    network: type[Network]
    size: int
    """Of an address, in bytes."""
    everything: str
    reserved: tuple[str, ...]
    """What a default route leaves out, since it is no host's."""
    ether_type: int
    icmp: int
    """The number of its ICMP among the IP protocols."""
    icmp_errors: tuple[int, ...]
    """Destination unreachable, packet too big (IPv6), time exceeded and parameter problem."""

    def __repr__(self) -> str:
        return self.name.replace("ip", "IP")


LINK_LOCAL = "fe80::/10"

IPV4 = Family("ipv4", IPv4Network, 4, "0.0.0.0/0", ("240.0.0.0/8",), 0x0800, 1, (3, 11, 12))
IPV6 = Family("ipv6", IPv6Network, 16, "::/0", (LINK_LOCAL, "ff00::/8"), 0x86DD, 58, (1, 2, 3, 4))


def family_of(prefix: str) -> Family:
    return IPV6 if ":" in prefix else IPV4


@lru_cache(1 << 16)
def network(prefix: str) -> Network:
    return family_of(prefix).network(prefix)


def is_inside(inner: Network, outer: Network) -> bool:
    """Unlike `subnet_of`, this can compare two families.

    >>> is_inside(network("10.0.0.1"), network("::/0"))
    False
    """
    return inner.prefixlen >= outer.prefixlen and inner.network_address in outer
