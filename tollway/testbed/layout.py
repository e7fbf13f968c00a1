"""The network to build, as plain data that can cross into the sandbox as JSON."""

from typing import TypedDict

from tollway.topology import addressing
from tollway.topology.scenario import Scenario


class BridgeLayout(TypedDict):
    node: str
    """Its name in Mininet and Open vSwitch, which is short and safe whatever the user's is."""
    name: str
    dpid: int


class NodePort(TypedDict):
    node: str
    port: int


class HostLayout(TypedDict):
    """A switch's host or a function host, with one interface."""

    node: str
    place: str
    """The name of its switch or data centre."""
    function: str | None
    ip: str
    mirror_ip: str
    attachment: NodePort


class Layout(TypedDict):
    name: str
    controller: tuple[str, int]
    url: str | None
    bridges: list[BridgeLayout]
    hosts: list[HostLayout]
    links: list[tuple[NodePort, NodePort]]


class SandboxInput(TypedDict):
    """What a new sandbox reads."""

    layout: Layout
    scenario: str
    tls: list[str]
    """The contents of `TLS_FILES`, or nothing for plain TCP."""


class Description(TypedDict):
    """What a running testbed says about itself."""

    layout: Layout
    datapath: str
    pids: dict[str, int]
    """Of each machine's shell, as numbered inside the sandbox."""


def interface_name(end: NodePort) -> str:
    return f"{end['node']}-eth{end['port']}"


def lay_out(scenario: Scenario, controller: tuple[str, int], name: str, url: str | None) -> Layout:
    wired = addressing.Wiring(scenario)
    switches = [switch.name for switch in scenario.switches]
    hosts = [
        HostLayout(
            node=addressing.host_name(index),
            place=switch,
            function=None,
            ip=addressing.host_ip(index),
            mirror_ip=addressing.mirror_ip(index),
            attachment=_end(index, addressing.HOST_PORT),
        )
        for index, switch in enumerate(switches)
    ]
    function_hosts = [
        HostLayout(
            node=host.name,
            place=scenario.datacenters[host.datacenter].name,
            function=scenario.functions[host.function].name,
            ip=addressing.FUNCTION_IP,
            mirror_ip=addressing.FUNCTION_IP,
            attachment=_end(host.switch, host.port),
        )
        for host in wired.function_hosts.values()
    ]
    return Layout(
        name=name,
        controller=controller,
        url=url,
        bridges=[
            BridgeLayout(
                node=addressing.bridge_name(index), name=switch, dpid=addressing.datapath_id(index)
            )
            for index, switch in enumerate(switches)
        ],
        hosts=hosts + function_hosts,
        links=[
            (_end(cable.switch, cable.port), _end(cable.other_switch, cable.other_port))
            for cable in wired.cables
        ],
    )


def _end(switch: int, port: int) -> NodePort:
    return NodePort(node=addressing.bridge_name(switch), port=port)
