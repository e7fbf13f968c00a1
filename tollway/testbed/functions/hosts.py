"""Addresses and routes for a function host."""

from tollway.testbed.functions.node import Node
from tollway.topology import addressing

BACKEND_ALIASES = (1, 2)
"""The second bytes of the addresses among which a load balancer shares a host's connections."""

LIBERAL_TCP = {"netfilter/nf_conntrack_tcp_be_liberal": 1}
"""Connection tracking must accept TCP windows that moved on while it was not looking."""


def set_up_hosts(*_: object) -> None:
    """The sandbox has done this."""


def connect(node: Node, mac: str, ip: str, way_out: str) -> None:
    """Send everything to one static neighbour, so that nothing needs ARP or a broadcast."""
    gateway = addressing.GATEWAY_IP
    node.sysctl({"ipv6/conf/all/disable_ipv6": 1, "ipv6/conf/default/disable_ipv6": 1})
    node.ip(
        [
            "link set lo up",
            f"link set {node.interface} address {mac} up",
            f"address replace {ip}/32 dev {way_out}",
            f"neighbor replace {gateway} lladdr {addressing.GATEWAY_MAC} dev {way_out}",
            f"route replace {addressing.NETWORK} via {gateway} dev {way_out} onlink src {ip}",
        ]
    )
    # A userspace switch passes on unfinished checksums, which the receiver then rejects.
    node.run("ethtool", "-K", node.interface, "tx", "off")
