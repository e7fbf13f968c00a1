"""The `.mn` files of MiniEdit, Mininet's editor, with the ids and ports that Mininet would give."""

import re
from collections import defaultdict
from ipaddress import IPv4Network
from typing import Any

from tollway.errors import InputError, quoted, unknown
from tollway.formats.documents import as_mapping
from tollway.formats.files import naming
from tollway.formats.numerals import as_number
from tollway.formats.topologies.attributes import (
    add_node,
    measures,
    record_ignored,
    records,
    required_name,
)
from tollway.formats.topologies.raw_graph import RawGraph, as_port, node_key

Options = dict[str, Any]
_READ_OPTIONS = ("hostname", "nodenum", "dpid", "ip", "mac")


def is_miniedit(tree: Any) -> bool:
    switches = tree.get("switches") if isinstance(tree, dict) else None
    return isinstance(switches, list) and any(
        isinstance(switch, dict) and "opts" in switch for switch in switches
    )


def read_miniedit(tree: dict[str, Any]) -> RawGraph:
    """Mininet hands a delay to `tc`, for which a bare number is microseconds."""
    graph = RawGraph("MiniEdit", default_units={"capacity": "Mbps", "delay": "μs"}, multigraph=True)
    last_port: dict[str, int] = defaultdict(int)
    for place, switch in records(tree, "switches"):
        with naming(place):
            name, options = _name_and_options(graph, switch, "s")
            _add_switch(graph, name, options, switch)
            if isinstance(external := options.get("externalInterfaces"), list):
                last_port[name] = len(external)  # they are attached before any link
    hosts: dict[str, Options] = {}
    for place, host in records(tree, "hosts"):
        with naming(place):
            name, options = _name_and_options(graph, host, "h")
            if name in hosts or name in graph.nodes:
                raise InputError(f"the node {quoted(name)} is defined twice")
            hosts[name] = {"ip": _address(tree, host, options), "mac": options.get("mac") or None}
    for place, link in records(tree, "links"):
        with naming(place):
            _add_link(graph, link, hosts, last_port)
    for name in hosts:
        if name not in graph.hosts:
            graph.warn(f"left out the host {quoted(name)}, which has no link to a switch")
    return graph


def _name_and_options(graph: RawGraph, node: Options, prefix: str) -> tuple[str, Options]:
    options = as_mapping(node.get("opts", {}))
    record_ignored(graph, "nodes", options, _READ_OPTIONS)
    if "hostname" not in options:
        return prefix + required_name(node, "number"), options
    graph.use("hostname", "name")
    return node_key(required_name(options, "hostname")), options


def _add_switch(graph: RawGraph, name: str, options: Options, switch: Options) -> None:
    add_node(graph, name, {key: switch.get(key) for key in "xy"})
    if str(options.get("switchType")).startswith("legacy"):
        graph.warn(f"{quoted(name)} is a legacy switch or router, but becomes an OpenFlow switch")
    elif stated := str(options.get("dpid") or "").replace(":", ""):
        if not re.fullmatch(r"(?:0x)?[0-9a-f]{1,16}", stated, re.I):
            raise InputError(f"dpid: should be up to 16 hexadecimal digits, not {quoted(stated)}")
        graph.use("dpid", "datapath id", "hexadecimal")
        graph.set_dpid(name, int(stated, 16))
    elif number := re.search("[0-9]{1,18}", name):
        graph.use("the number in a name", "datapath id")
        graph.set_dpid(name, int(number[0]))


def _address(tree: Options, host: Options, options: Options) -> str:
    if options.get("ip"):
        return str(options["ip"]).partition("/")[0]
    base = as_mapping(tree.get("application", {})).get("ipBase", "10.0.0.0/8")
    number = int(as_number(options.get("nodeNum", host.get("number"))))
    try:
        return str(IPv4Network(base, strict=False)[number])
    except (ValueError, IndexError):
        raise InputError(f"the ipBase {quoted(base)} has no address number {number}") from None


def _add_link(
    graph: RawGraph, link: Options, hosts: dict[str, Options], last_port: dict[str, int]
) -> None:
    ends = node_key(required_name(link, "src")), node_key(required_name(link, "dest"))
    options = dict(as_mapping(link.get("opts", {})))
    ports = []
    for end, key in zip(ends, ("port1", "port2"), strict=True):
        if end not in hosts and end not in graph.nodes:
            raise InputError(unknown("node", end, [*graph.nodes, *hosts]))
        if end in hosts:
            options.pop(key, None)
            continue
        graph.use(key if key in options else "the order of the links", "ports")
        ports.append(as_port(options.pop(key, last_port[end] + 1)))
        last_port[end] = max(last_port[end], ports[-1])
    if len(ports) == 2:
        graph.add_edge(*ends, measures(graph, options), False, (ports[0], ports[1]))
        return
    record_ignored(graph, "hosts' links", options, ())
    host, switch = ends if ends[0] in hosts else ends[::-1]
    if not ports or host in graph.hosts:
        graph.warn(
            f"left out the link from {quoted(host)} to {quoted(switch)}: a host has one link, "
            "to a switch"
        )
    else:
        graph.use("ip or ipBase", "a host's address")
        graph.add_host(name=host, switch=switch, port=ports[0], **hosts[host])
