"""What a sandbox and its callers share: its files, and the network to build as plain data."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, TypedDict

from tollway.topology.inventory import Inventory, InventoryHost

SANDBOX_MODULE = "tollway.testbed.sandbox"

# These paths are on a file system in memory that only the sandbox has.
RUN_FOLDER = Path("/run/tollway")
DESCRIPTION_FILE = RUN_FOLDER / "testbed.json"
PROMPT_SOCKET = RUN_FOLDER / "prompt.sock"
AGENT_SOCKET = RUN_FOLDER / "agent.sock"
TLS_FILES = (RUN_FOLDER / "certificate.pem", RUN_FOLDER / "key.pem", RUN_FOLDER / "authority.pem")
OVS_FOLDER = Path("/run/openvswitch")
OVS_PID_FILE = OVS_FOLDER / "ovs-vswitchd.pid"
OVS_ENVIRONMENT = dict.fromkeys(
    ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"), str(OVS_FOLDER)
)

RELAY_PORT = 6653
"""Leads to the first controller, and the next port to the second."""

_NOT_ROUTED = "0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3"


class BridgeLayout(TypedDict):
    node: str
    """Its name in Mininet and Open vSwitch, which is short and safe whatever the user's is."""
    name: str
    dpid: int


class NodePort(TypedDict):
    node: str
    port: int


class LinkLayout(TypedDict):
    ends: list[NodePort]
    capacity: float | None
    delay: float | None
    """Both are None where the link is not shaped."""


class HostLayout(TypedDict):
    node: str
    name: str
    switch: str
    port: NodePort
    """On its switch, or on the trunk's bridge."""
    vlan: int
    ip: str
    ipv6: str | None
    is_lan: bool
    """One node then stands for all machines, whose addresses are its `prefixes`."""
    mac: str | None
    prefixes: list[str]
    number: int | None
    """As in `InventoryHost`: only a default host has one."""


class TrunkLayout(TypedDict):
    """A learning bridge that tags the frames of one port's hosts, since Linux may lack 802.1Q."""

    node: str
    port: NodePort
    """The switch's port, to which the bridge's port 1 is cabled."""


class FunctionLayout(TypedDict):
    node: str
    datacenter: str
    function: str
    mode: Literal["agent", "wire", "router"]
    ports: list[NodePort]
    """The switch's ports for the node's interfaces 0 and 1."""
    mac: str | None
    new_source: str | None
    """The prefix into which it rewrites source addresses."""


class Layout(TypedDict):
    bridges: list[BridgeLayout]
    links: list[LinkLayout]
    trunks: list[TrunkLayout]
    hosts: list[HostLayout]
    functions: list[FunctionLayout]
    bfd_ms: int
    """The interval of BFD between switches, or 0 for none."""


class SandboxInput(TypedDict):
    """What a new sandbox reads."""

    name: str
    url: str | None
    controllers: list[tuple[str, int]]
    layout: Layout
    scenario: str
    tls: list[str]
    """The contents of `TLS_FILES`, or nothing for plain TCP."""
    cgroups: tuple[Mapping[str, int], str | None]
    """The fields of a `Subtree`."""


class Description(TypedDict):
    """What a running testbed says about itself. Process ids are those inside the sandbox."""

    name: str
    url: str | None
    layout: Layout
    datapath: str
    pids: dict[str, int]
    """Of each node's shell."""
    agent_pid: int
    notices: list[str]
    """What was asked for and cannot be had on this machine."""


def interface_name(node: str, port: int = 0) -> str:
    return f"{node}-eth{port}"


def lay_out(inventory: Inventory, shape: bool, bfd_ms: int) -> Layout:
    tagged = ((switch, port) for switch, ports in inventory.trunks.items() for port in ports)
    trunks = {end: f"t{position}" for position, end in enumerate(tagged, 1)}
    return Layout(
        bridges=[
            BridgeLayout(node=f"s{switch.number}", name=switch.name, dpid=switch.dpid)
            for switch in inventory.switches.values()
        ],
        links=[
            LinkLayout(
                ends=[_port(inventory, *end) for end in link.ends],
                capacity=link.capacity if shape else None,
                delay=link.delay if shape else None,
            )
            for link in inventory.links.values()
        ],
        trunks=[
            TrunkLayout(node=node, port=_port(inventory, *end)) for end, node in trunks.items()
        ],
        hosts=list(_hosts(inventory, trunks)),
        functions=list(_functions(inventory)),
        bfd_ms=bfd_ms,
    )


def _hosts(inventory: Inventory, trunks: Mapping[tuple[str, int], str]) -> Iterator[HostLayout]:
    for position, host in enumerate(inventory.hosts.values(), 1):
        port = _port(inventory, host.switch, host.port)
        if trunk := trunks.get((host.switch, host.port)):
            port = NodePort(node=trunk, port=host.vlan + 2)
        yield HostLayout(
            node=f"h{host.number or position}",
            name=host.name,
            switch=host.switch,
            port=port,
            vlan=host.vlan,
            ip=host.example_ip,
            is_lan=host.is_lan,
            ipv6=host.ipv6,
            mac=host.mac,
            prefixes=_behind(host),
            number=host.number,
        )


def _behind(host: InventoryHost) -> list[str]:
    """The emulated host answers at all of these, so they leave out what is not its own."""
    if not (host.addresses.foreign or host.is_lan):
        return list(host.prefixes)
    return [str(each) for each in host.addresses.networks(without=(*_NOT_ROUTED, *host.gateways))]


def _functions(inventory: Inventory) -> Iterator[FunctionLayout]:
    pools = {each.name: each.pool for each in inventory.scenario.functions}
    for position, attachment in enumerate(inventory.attachments.values(), 1):
        yield FunctionLayout(
            node=f"f{position}",
            datacenter=attachment.datacenter,
            function=attachment.function,
            mode=attachment.mode,
            ports=[_port(inventory, attachment.switch, port) for port in attachment.ports],
            mac=attachment.mac,
            new_source=rewrites.source
            if (rewrites := attachment.rewrites)
            else pools[attachment.function],
        )


def _port(inventory: Inventory, switch: str, port: int) -> NodePort:
    return NodePort(node=f"s{inventory.switches[switch].number}", port=port)
