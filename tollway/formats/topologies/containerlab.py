"""containerlab's topology files.

A Linux container with one link is a host, unless its image is a router's. All else is a switch.
"""

import re
from collections import Counter
from ipaddress import IPv4Network
from typing import Any, NamedTuple

from tollway.errors import InputError, quoted, unknown
from tollway.formats.documents import as_mapping
from tollway.formats.files import naming
from tollway.formats.topologies.attributes import (
    limited_defaults,
    measures,
    record_ignored,
    records,
    required_name,
)
from tollway.formats.topologies.raw_graph import RawGraph, UnknownFormatError
from tollway.formats.yaml_json import is_nothing, parse_tree
from tollway.topology.identifiers import MAX_PORT

SIGNATURE = re.compile(r"^[ \t]{0,8}topology[ \t]{0,8}:[ \t]*(?:$|[#{&])", re.M)
_OUTSIDE = ("host", "mgmt-net", "macvlan")
_ROUTER_IMAGE = re.compile(r"frr|bird|quagga|bgp|vyos|vswitch|ovs|bmv2", re.I)
_ADDS_ADDRESS = re.compile(r"\bip (?:-4 )?a[a-z]{0,6} ad{0,2} ([0-9./]{7,18}) dev ([\w.-]{1,15})")
_UNSTATED_ADDRESSES = IPv4Network("10.0.0.0/8")
Settings = dict[str, Any]


class _Interface(NamedTuple):
    node: str
    name: str
    ip: str
    mac: str


_Cable = tuple[str, _Interface, _Interface, Settings]
"""A link's place, its two ends and its attributes."""


def read_containerlab(text: str) -> RawGraph:
    tree = parse_tree(text)
    topology = tree.get("topology") if isinstance(tree, dict) else None
    if not isinstance(topology, dict) or not isinstance(topology.get("nodes"), dict):
        raise UnknownFormatError("it has `topology`, but not containerlab's `nodes` under that")
    graph = RawGraph("containerlab", multigraph=True)
    with naming("topology"):
        nodes = {name: _settings(topology, name) for name in topology["nodes"]}
        cables = _cables(graph, topology)
        hosts = _host_names(nodes, cables)
        for name, settings in nodes.items():
            record_ignored(graph, "nodes", settings, ())
            if name not in hosts:
                graph.add_node(name)
        ports = _ports(graph, [end for cable in cables for end in cable[1:3]])
        attached = []
        for place, near, far, attributes in cables:
            if near.node in hosts or far.node in hosts:
                record_ignored(graph, "hosts' links", attributes, ())
                attached.append((near, far) if near.node in hosts else (far, near))
                continue
            both = (ports[near], ports[far]) if near in ports and far in ports else None
            with naming(place):
                graph.add_edge(near.node, far.node, measures(graph, attributes), False, both)
        _add_hosts(graph, attached, nodes, ports)
    return graph


def _section(settings: Settings, key: str) -> Settings:
    with naming(key):
        return {} if is_nothing(settings.get(key)) else as_mapping(settings[key])


def _settings(topology: Settings, name: str) -> Settings:
    """A node's own settings come before its group's, its kind's and the defaults."""
    own, defaults = _section(topology["nodes"], name), _section(topology, "defaults")
    group = _section(_section(topology, "groups"), str((defaults | own).get("group")))
    kind = _section(_section(topology, "kinds"), str((defaults | group | own).get("kind")))
    return limited_defaults(defaults | kind | group) | own


def _cables(graph: RawGraph, topology: Settings) -> list[_Cable]:
    cables, outside = [], 0
    for place, link in records(topology, "links"):
        with naming(place):
            ends = [] if "endpoint" in link else _interfaces(link)
            strangers = [end.node for end in ends if end.node not in topology["nodes"]]
            if mistyped := [node for node in strangers if node not in _OUTSIDE]:
                raise InputError(unknown("node", mistyped[0], topology["nodes"]))
            attributes = (
                {"mtu": link.get("mtu")} | _section(link, "labels") | _section(link, "vars")
            )
        if ends and not strangers:
            cables.append((place, ends[0], ends[1], attributes))
        else:
            outside += 1
    if outside:
        graph.notes.append(f"links that leave the lab, and are left out: {outside:,}")
    return cables


def _interfaces(link: Settings) -> list[_Interface]:
    """An end is `node:interface`, or in the extended format has a key for each part."""
    ends, addresses = link.get("endpoints"), link.get("ipv4")
    if not isinstance(ends, list) or len(ends) != 2:
        raise InputError(f"endpoints: should be a list of two, not {quoted(ends)}")
    interfaces = []
    for end, ip in zip(
        ends, [*(addresses if isinstance(addresses, list) else ()), "", ""], strict=False
    ):
        if isinstance(end, str):
            node, _, name = end.partition(":")
            end = {"node": node.strip(), "interface": name.strip(), "ipv4": ip}
        rest = (str(as_mapping(end).get(key) or "") for key in ("interface", "ipv4", "mac"))
        interfaces.append(_Interface(required_name(as_mapping(end), "node"), *rest))
    return interfaces


def _host_names(nodes: dict[str, Settings], cables: list[_Cable]) -> set[str]:
    links = Counter(end.node for cable in cables for end in cable[1:3])
    leaves = {
        name
        for name, settings in nodes.items()
        if links[name] == 1
        and str(settings.get("kind")).lower() == "linux"
        and not _ROUTER_IMAGE.search(str(settings.get("image")))
    }
    pairs = ({near.node, far.node} for _, near, far, _ in cables)
    return leaves.difference(*(pair for pair in pairs if pair <= leaves))


def _ports(graph: RawGraph, interfaces: list[_Interface]) -> dict[_Interface, int]:
    """The number that ends an interface's name, on the nodes where that tells all of them apart."""
    ports = {}
    for each in interfaces:
        number = re.search(r"(?<![0-9])[0-9]{1,5}$", each.name[-10:])
        ports[each] = int(number[0]) if number else 0
    uses = Counter((each.node, ports[each]) for each in interfaces)
    unclear = {
        node for (node, port), count in uses.items() if count > 1 or not 0 < port <= MAX_PORT
    }
    if unclear := unclear.intersection(graph.nodes):
        graph.notes.append(f"found no port numbers in the interfaces of {quoted(sorted(unclear))}")
    kept = {each: port for each, port in ports.items() if each.node not in unclear}
    if kept:
        graph.use("the number that ends an interface's name", "ports")
    return kept


def _add_hosts(
    graph: RawGraph,
    attached: list[tuple[_Interface, _Interface]],
    nodes: dict[str, Settings],
    ports: dict[_Interface, int],
) -> None:
    stated = {host: _stated_address(graph, host, nodes[host.node]) for host, _ in attached}
    taken = set(stated.values())
    free = (str(each) for each in _UNSTATED_ADDRESSES.hosts() if str(each) not in taken)
    for host, switch in attached:
        ip, port = stated[host] or next(free), ports.get(switch)
        graph.add_host(name=host.node, switch=switch.node, port=port, ip=ip, mac=host.mac or None)
    if attached:
        graph.use("a Linux container with one link", "a host")
    if unstated := [host.node for host, ip in stated.items() if not ip]:
        graph.warn(
            f"the file gives no address to {quoted(unstated)}, so they get some from "
            f"{_UNSTATED_ADDRESSES}; put the true ones in the scenario before you serve it"
        )


def _stated_address(graph: RawGraph, host: _Interface, settings: Settings) -> str:
    added = [
        address
        for address, device in _ADDS_ADDRESS.findall(str(settings.get("exec")))
        if device == host.name
    ]
    if host.ip or added:
        graph.use("ipv4" if host.ip else "`ip address add` under exec", "a host's address")
    return (host.ip or (added[0] if added else "")).partition("/")[0]
