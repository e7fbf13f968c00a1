"""Addresses and routes for the host on each switch."""

from collections.abc import Mapping

from tollway.testbed.functions.node import Node, for_each
from tollway.topology import addressing
from tollway.topology.scenario import Scenario

BACKEND_ALIASES = (1, 2)
"""The second bytes of the addresses among which a load balancer shares a host's connections."""

LIBERAL_TCP = {"netfilter/nf_conntrack_tcp_be_liberal": 1}
"""Connection tracking must accept TCP windows that moved on while it was not looking."""


def set_up_hosts(scenario: Scenario, pids: Mapping[str, int]) -> None:
    """`pids` gives a process in each node's network namespace, by the node's name."""
    has_backends = any(each.effective_kind == "load-balancer" for each in scenario.functions)

    def set_up(switch: int) -> None:
        name = addressing.host_name(switch)
        node = Node(pids[name], addressing.host_interface(name))
        connect(node, addressing.host_mac(switch), addressing.host_ip(switch), node.interface)
        if has_backends:
            _add_backends(node, switch)

    for_each(set_up, range(len(scenario.switches)))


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


def _add_backends(node: Node, switch: int) -> None:
    """A backend address without a server of its own stands for the host's own address."""
    backends = [addressing.host_ip(switch, alias) for alias in BACKEND_ALIASES]
    node.ip(f"address replace {backend}/32 dev lo" for backend in backends)
    node.nft(f"""
        table ip backends {{
            chain fall_back {{
                type nat hook prerouting priority dstnat
                socket wildcard 0 accept
                ip daddr {{ {", ".join(backends)} }} dnat to {addressing.host_ip(switch)}
            }}
        }}""")
    node.sysctl(LIBERAL_TCP)
