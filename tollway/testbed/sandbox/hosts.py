"""Addresses and routes for the hosts, and a Linux bridge or router for each `attach`.

Linux forgets an interface's added routes and neighbours when it goes down. So hosts have only the
routes that come with an address, which return by themselves.
"""

from collections.abc import Mapping
from functools import partial
from ipaddress import IPv4Address, IPv4Network

from tollway.controller.functions import TAG_NETWORK
from tollway.testbed.functions.node import FORWARDING, NO_IPV6, Node, for_each
from tollway.testbed.layout import FunctionLayout, HostLayout, Layout, interface_name

ROUTER_IP = "192.0.0.8"
"""The address for a router that has none of its own (RFC 7600)."""

_ON_LINK_BITS = 8
# As for a router, ARP speaks only of the interface's address and not of those behind it.
_STRICT_ARP = {"ipv4/conf/all/arp_announce": 2, "ipv4/conf/all/arp_ignore": 1}


def set_up_hosts(layout: Layout, pids: Mapping[str, int]) -> None:
    """`pids` gives a process in each node's network namespace, by the node's name."""
    owned = (each for host in layout["hosts"] for each in (host["ip"], *host["prefixes"]))
    rewritten = filter(None, (each["new_source"] for each in layout["functions"]))
    on_link = {
        prefix.supernet(new_prefix=min(prefix.prefixlen, _ON_LINK_BITS))
        for prefix in map(IPv4Network, (*owned, *rewritten))
    }

    def set_up(host: HostLayout) -> None:
        node = Node(pids[host["node"]], interface_name(host["node"]))
        _set_up_host(node, host, on_link if host["number"] else on_link | {TAG_NETWORK})

    for_each(set_up, layout["hosts"])
    attached = [each for each in layout["functions"] if each["mode"] != "agent"]
    for_each(partial(_set_up_attached, pids), attached)


def _set_up_host(node: Node, host: HostLayout, on_link: set[IPv4Network]) -> None:
    ip, interface = host["ip"], node.interface
    mac = f"address {host['mac']}" if host["mac"] else ""
    # A default host needs no ARP: the switches look only at its IP headers.
    arp = "off" if host["number"] else "on"
    others = sorted(each for each in on_link if IPv4Address(ip) not in each)
    bits = min(each.prefixlen for each in on_link if IPv4Address(ip) in each)
    node.sysctl(NO_IPV6 | _STRICT_ARP)
    node.ip(
        [
            "link set lo up",
            f"link set {interface} {mac} arp {arp} up",
            f"address add {ip}/{bits} dev {interface}",
            *(f"address add {ip} peer {network} dev {interface}" for network in others),
            *(f"route replace local {prefix} dev lo" for prefix in host["prefixes"]),
        ]
    )
    node.finish_checksums(interface)


def _set_up_attached(pids: Mapping[str, int], function: FunctionLayout) -> None:
    interfaces = [interface_name(function["node"], each) for each in range(len(function["ports"]))]
    node = Node(pids[function["node"]], interfaces[0])
    node.sysctl(NO_IPV6)
    if function["mode"] == "wire":
        node.ip(_bridge("wire", interfaces))
    else:
        node.sysctl(FORWARDING)
        node.ip(_router(interfaces, function["mac"]))
    for interface in interfaces:
        node.finish_checksums(interface)


def _bridge(name: str, interfaces: list[str], mac: str | None = None) -> list[str]:
    return [
        f"link add {name} {f'address {mac}' if mac else ''} type bridge mcast_snooping 0",
        *(f"link set {interface} master {name}" for interface in interfaces),
        f"link set {name} up",
    ]


def _router(interfaces: list[str], mac: str | None) -> list[str]:
    """With two ports, what enters by one leaves by the other.

    Each port is in a bridge of its own, whose routes stay when the port goes down.
    """
    sides = [f"side{number}" for number in range(len(interfaces))]
    lines = ["link set lo up"]
    for side, interface in zip(sides, interfaces, strict=True):
        lines += [*_bridge(side, [interface], mac), f"address add {ROUTER_IP}/32 dev {side}"]
    lines.append(f"route add default dev {sides[0]}")
    if len(sides) == 2:
        lines += [f"route add default dev {sides[1]} table 1", f"rule add iif {sides[0]} table 1"]
    return lines
