"""Addresses and routes for the hosts, and a Linux bridge or router for each `attach`.

Linux forgets an interface's added routes and neighbours when it goes down. So hosts have only the
routes that come with an address, which return by themselves.
"""

from collections.abc import Iterable, Mapping
from functools import partial
from ipaddress import IPv4Address, IPv4Network

from tollway.controller.functions import TAG_NETWORK
from tollway.errors import TollwayError
from tollway.testbed.functions.node import FORWARDING, HAS_IPV6, NO_IPV6, Node, for_each
from tollway.testbed.layout import FunctionLayout, HostLayout, Layout, interface_name
from tollway.topology.addressing import FUNCTION_IPV6
from tollway.topology.families import IPV4, IPV6, Family, family_of

ROUTER_IP = "192.0.0.8"
"""The address for a router that has none of its own (RFC 7600)."""

_ON_LINK_BITS = 8
# As for a router, ARP speaks only of the interface's address and not of those behind it.
_STRICT_ARP = {"ipv4/conf/all/arp_announce": 2, "ipv4/conf/all/arp_ignore": 1}
_IPV6_SETTINGS = {"accept_dad": 0, "accept_ra": 0, "keep_addr_on_down": 1, "disable_ipv6": 0}


def set_up_hosts(layout: Layout, pids: Mapping[str, int]) -> None:
    """`pids` gives a process in each node's network namespace, by the node's name."""
    owned = (each for host in layout["hosts"] for each in (host["ip"], *host["prefixes"]))
    rewritten = filter(None, (each["new_source"] for each in layout["functions"]))
    on_link = {
        prefix.supernet(new_prefix=min(prefix.prefixlen, _ON_LINK_BITS))
        for prefix in map(IPv4Network, _of_family(IPV4, (*owned, *rewritten)))
    }
    has_ipv6 = any(host["ipv6"] for host in layout["hosts"])
    if has_ipv6 and not HAS_IPV6:
        raise TollwayError("the scenario's hosts have `ipv6`, but this kernel runs without IPv6")

    def set_up(host: HostLayout) -> None:
        node = Node(pids[host["node"]], interface_name(host["node"]))
        _set_up_host(node, host, on_link if host["number"] else on_link | {TAG_NETWORK})
        if host["ipv6"]:
            _add_ipv6(node, host)

    for_each(set_up, layout["hosts"])
    attached = [each for each in layout["functions"] if each["mode"] != "agent"]
    for_each(partial(_set_up_attached, pids, has_ipv6), attached)


def _set_up_host(node: Node, host: HostLayout, on_link: set[IPv4Network]) -> None:
    ip, interface = host["ip"], node.interface
    mac = f"address {host['mac']}" if host["mac"] else ""
    # A default host needs no ARP: the switches look only at its IP headers.
    arp = "off" if host["number"] else "on"
    others = sorted(each for each in on_link if IPv4Address(ip) not in each)
    bits = min(each.prefixlen for each in on_link if IPv4Address(ip) in each)
    node.sysctl(NO_IPV6 | ({} if host["is_lan"] else _STRICT_ARP))
    node.ip(
        [
            "link set lo up",
            f"link set {interface} {mac} arp {arp} up",
            f"address add {ip}/{bits} dev {interface}",
            *(f"address add {ip} peer {network} dev {interface}" for network in others),
            *(
                f"route replace local {prefix} dev lo"
                for prefix in _of_family(IPV4, host["prefixes"])
            ),
        ]
    )
    node.finish_checksums(interface)


def _add_ipv6(node: Node, host: HostLayout) -> None:
    """With the length 0, every other address is on the link."""
    _enable_ipv6(node, ["lo", node.interface])
    node.sysctl({"ipv6/ip_nonlocal_bind": 1})
    behind = (f"route replace local {each} dev lo" for each in _of_family(IPV6, host["prefixes"]))
    node.ip([f"address add {host['ipv6']}/0 dev {node.interface}", *behind])


def _enable_ipv6(node: Node, interfaces: Iterable[str]) -> None:
    settings = _IPV6_SETTINGS.items()
    node.sysctl(
        {f"ipv6/conf/{each}/{key}": value for each in interfaces for key, value in settings}
    )


def _of_family(family: Family, prefixes: Iterable[str]) -> list[str]:
    return [each for each in prefixes if family_of(each) is family]


def _set_up_attached(pids: Mapping[str, int], has_ipv6: bool, function: FunctionLayout) -> None:
    interfaces = [interface_name(function["node"], each) for each in range(len(function["ports"]))]
    node = Node(pids[function["node"]], interfaces[0])
    node.sysctl(NO_IPV6)
    if function["mode"] == "wire":
        node.ip(_bridge("wire", interfaces))
    else:
        node.sysctl(FORWARDING)
        node.ip(_router(interfaces, function["mac"]))
        if has_ipv6:
            _route_ipv6(node, _sides(interfaces))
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
    sides = _sides(interfaces)
    lines = ["link set lo up"]
    for side, interface in zip(sides, interfaces, strict=True):
        lines += [*_bridge(side, [interface], mac), f"address add {ROUTER_IP}/32 dev {side}"]
    return lines + _routes(sides)


def _route_ipv6(node: Node, sides: list[str]) -> None:
    _enable_ipv6(node, ["lo", *sides])
    node.sysctl({"ipv6/conf/all/forwarding": 1})
    lines = [f"address add {FUNCTION_IPV6}/128 dev lo", *_routes(sides)]
    node.run("ip", "-6", "-batch", "-", stdin="\n".join(lines) + "\n")


def _sides(interfaces: list[str]) -> list[str]:
    return [f"side{number}" for number in range(len(interfaces))]


def _routes(sides: list[str]) -> list[str]:
    lines = [f"route add default dev {sides[0]}"]
    if len(sides) == 2:
        lines += [f"route add default dev {sides[1]} table 1", f"rule add iif {sides[0]} table 1"]
    return lines
