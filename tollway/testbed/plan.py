"""The network to build, as plain data that can cross into the sandbox as JSON."""

from pathlib import Path
from typing import TypedDict

SANDBOX_MODULE = "tollway.testbed.sandbox"

# These paths are on a file system in memory that only the sandbox has.
RUN_FOLDER = Path("/run/tollway")
RECORD_FILE = RUN_FOLDER / "testbed.json"
PROMPT_SOCKET = RUN_FOLDER / "prompt.sock"
AGENT_SOCKET = RUN_FOLDER / "agent.sock"
TLS_FILES = (RUN_FOLDER / "certificate.pem", RUN_FOLDER / "key.pem", RUN_FOLDER / "authority.pem")
OVS_FOLDER = Path("/run/openvswitch")
OVS_PID_FILE = OVS_FOLDER / "ovs-vswitchd.pid"
OVS_ENVIRONMENT = dict.fromkeys(
    ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"), str(OVS_FOLDER)
)

RELAY_PORT = 6653


class Bridge(TypedDict):
    node: str
    """Its name in Mininet and Open vSwitch, which is short and safe whatever the user's is."""
    name: str
    dpid: int


class End(TypedDict):
    node: str
    port: int


class Machine(TypedDict):
    """A switch's host or a function host, with one interface."""

    node: str
    place: str
    """The name of its switch or data centre."""
    function: str | None
    ip: str
    mirror_ip: str
    attachment: End


class Plan(TypedDict):
    name: str
    controller: tuple[str, int]
    url: str | None
    bridges: list[Bridge]
    machines: list[Machine]
    links: list[tuple[End, End]]


class Order(TypedDict):
    """What a new sandbox reads."""

    plan: Plan
    scenario: str
    tls: list[str]
    """The contents of `TLS_FILES`, or nothing for plain TCP."""


class Record(TypedDict):
    """What a running testbed says about itself."""

    plan: Plan
    datapath: str
    pids: dict[str, int]
    """Of each machine's shell, as numbered inside the sandbox."""


def interface_name(end: End) -> str:
    return f"{end['node']}-eth{end['port']}"
