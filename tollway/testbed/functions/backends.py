"""A load balancer's default backends: two more addresses of each end host that has aliases."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import closing
from socket import inet_ntoa

from tollway.testbed.functions import conntrack
from tollway.testbed.functions.netlink import NETLINK_NETFILTER, Attributes, Netlink
from tollway.testbed.functions.node import Node

BACKEND_ALIASES = (1, 2)
"""The second bytes of the addresses among which a load balancer shares a host's connections."""


def add_backends(node: Node, ip: str) -> None:
    """A backend address without a server of its own stands for the host's own address.

    The host tracks only what this needs, since other entries could get in the way of its NAT.
    """
    first, _, *rest = ip.split(".")
    backends = [".".join([first, str(alias), *rest]) for alias in BACKEND_ALIASES]
    to_backend = f"ip daddr {{ {', '.join(backends)} }}"
    node.ip(f"address replace {backend}/32 dev lo" for backend in backends)
    node.nft(f"""
        table ip backends {{
            set balanced_ports {{ type inet_service; flags dynamic; size 65536; }}
            chain track_input {{
                type filter hook prerouting priority raw
                {to_backend} meta l4proto {{ tcp, udp }} add @balanced_ports {{ th dport }}
                {to_backend} accept
                meta l4proto {{ tcp, udp }} th dport != @balanced_ports notrack
            }}
            chain track_output {{
                type filter hook output priority raw
                meta l4proto {{ tcp, udp }} th sport != @balanced_ports notrack
            }}
            chain fall_back {{
                type nat hook prerouting priority dstnat
                socket wildcard 0 accept
                {to_backend} dnat to {ip}
            }}
        }}""")
    node.sysctl(conntrack.LIBERAL_TCP)


def forget_connections(end_hosts: Mapping[str, Node], balanced: Iterable[Attributes]) -> None:
    """Delete the end hosts' own entries for a balancer's connections. `end_hosts` is by address.

    Or a host would take a later request's packets for replies, and give them a backend's address.
    """
    ended = defaultdict(set)
    for connection in map(_without_aliases, balanced):
        ended[connection.destination].add(connection)
    for address, connections in ended.items():
        if (node := end_hosts.get(inet_ntoa(address))) and node.exists:
            with closing(Netlink(node, NETLINK_NETFILTER)) as kernel:
                held = conntrack.read_connections(kernel, [conntrack.UNMARKED])
                stale = (entry for entry in held if _without_aliases(entry) in connections)
                conntrack.delete_entries(kernel, stale)


def _without_aliases(entry: Attributes) -> conntrack.TrackedConnection:
    source, destination, ports = conntrack.original_direction(entry)
    plain = (address[:1] + b"\0" + address[2:] for address in (source, destination))
    return conntrack.TrackedConnection(next(plain), next(plain), ports)
