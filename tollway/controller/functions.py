"""What the data plane asks of whatever runs the network functions."""

import shlex
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network
from typing import Any, NamedTuple, Protocol

from tollway.topology.families import is_inside, network
from tollway.topology.health import AttachmentName
from tollway.topology.identifiers import TRANSLATED_ADDRESSES
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import CORE_SPEED, Function, Scenario

TAG_BITS = 24
REPLY_BIT = 0x1
POSITION_MASK = 0xE
MAX_REQUEST_NUMBER = (1 << TAG_BITS - 4) - 1
TAG_PREFIX = bytes([0x06, 0, 0])
"""A frame's source address is this and a tag. A function host sends the same address back."""

AGENT_PORT_MAC = "02:00:00:00:ff:fc"
"""A switch port with this address of its own says that its function host needs an agent."""

TAG_NETWORK = TRANSLATED_ADDRESSES
"""Holds an address for each tag. No real network uses it (RFC 1112), so no host is in the way."""

NO_SETTINGS = "{}"

_ALIAS_NETWORK = IPv4Network("10.0.0.0/8")
_ALIASED_NETWORK = IPv4Network("10.0.0.0/16")


def tag(request_number: int, position: int) -> int:
    """Names one request's forward packets at one place in its chain. Replies add `REPLY_BIT`."""
    return request_number << 4 | position << 1


def tag_address(instance_tag: int) -> str:
    """The source address that a function may give to a request without aliases.

    >>> tag_address(tag(17, 1))
    '240.0.1.18'
    """
    return str(TAG_NETWORK[instance_tag])


def request_prefix(request_number: int) -> str:
    """The addresses of all tags of one request.

    >>> request_prefix(17)
    '240.0.1.16/28'
    """
    return f"{tag_address(tag(request_number, 0))}/28"


def aliased_hosts(inventory: Inventory) -> frozenset[str]:
    """The hosts that keep their identity when a function changes their address's second byte.

    These are the hosts in 10.0.0.0/16, as long as nobody owns another part of 10.0.0.0/8.
    """
    hosts = inventory.hosts.values()
    owned = (network(each) for host in hosts for each in (host.ip, *host.prefixes))
    pools = (IPv4Network(each.pool) for each in inventory.scenario.functions if each.pool)
    taken = (*owned, *pools)
    if any(net.overlaps(_ALIAS_NETWORK) and not is_inside(net, _ALIASED_NETWORK) for net in taken):
        return frozenset()
    return frozenset(
        host.name
        for host in hosts
        if not (host.is_lan or host.prefixes) and IPv4Address(host.ip) in _ALIASED_NETWORK
    )


class Instance(NamedTuple):
    """An instance that serves a request."""

    function: str
    datacenter: str
    tag: int
    bandwidth: float
    request: str = ""
    """Tells a changed request from another one that has been given the same tag."""
    config: str = NO_SETTINGS
    """The request's settings for this function, as JSON."""
    aliases: bool = True
    """Whether both ends are `aliased_hosts`. If not, the only new source is `tag_address`."""


class Count(NamedTuple):
    """How many instances, live and idle, a function host holds."""

    function: str
    datacenter: str
    instances: int


class Move(NamedTuple):
    function: str
    origin: str
    target: str
    tag: int


class Limits(NamedTuple):
    """What one instance of a `per_instance` program may use."""

    cores: float
    memory_bytes: int | None


def instance_limits(scenario: Scenario) -> dict[AttachmentName, Limits]:
    """For each function host whose instances are processes."""
    limits = {}
    for datacenter, function in scenario.real_instances():
        memory = (function.resources or {}).get("memory")
        cores = function.size / (datacenter.core_speed or CORE_SPEED)
        limits[datacenter.name, function.name] = Limits(
            cores, round(memory * 1e9) if memory else None
        )
    return limits


class InstanceReport(NamedTuple):
    """What an agent says about one instance of a `per_instance` program."""

    number: int
    """0 for a request that has been given no instance."""
    request: str | None
    problem: str | None
    pid: int | None = None
    """None until it is ready."""
    restarts: int = 0
    cpu: float = 0.0
    """In cores, over the last second."""
    cpu_seconds: float = 0.0
    memory_bytes: int = 0
    cpu_limit: float | None = None
    memory_limit_bytes: int | None = None


class HostReport(NamedTuple):
    """What an agent says about one of its function hosts."""

    datacenter: str
    function: str
    kind: str
    """As `describe_kind` gives it."""
    dpid: int
    port: int
    counters: dict[str, int]
    problem: str | None = None
    instances: int = 0
    live: int = 0
    processes: Sequence[Sequence[Any]] = ()
    """The fields of an `InstanceReport` for each."""

    def instance_reports(self) -> list[InstanceReport]:
        return [InstanceReport(*row[: len(InstanceReport._fields)]) for row in self.processes]


def describe_kind(function: Function) -> str:
    """What a function does to packets. A controller and an agent must agree on it."""
    if program := function.program:
        port = f" on port {program.port}" if program.port else ""
        each = ", for each instance" if program.per_instance else ""
        return f"{shlex.join(program.command)} ({program.mode}{port}{each})"
    return function.effective_kind + (" with a pool" if function.pool else "")


class Confirmation(Protocol):
    def wait(self) -> object:
        """Return when the work is done, or raise `DataplaneError`."""


class FunctionDriver(Protocol):
    """Calls return at once, take effect in order, and can safely be repeated."""

    @property
    def is_available(self) -> bool: ...

    def create(self, counts: Sequence[Count], live: Sequence[Instance]) -> Confirmation:
        """Hold these numbers of instances, and make the `live` ones ready for packets.

        An instance that is live already takes its new bandwidth and settings, and keeps its state.
        """

    def move(self, moves: Sequence[Move]) -> Confirmation:
        """Give each target the state of the connections that only the origin knows."""

    def release(self, ended: Sequence[Instance]) -> Confirmation:
        """Stop serving these, and delete all that the hosts hold for them."""

    def retain(self, live: Sequence[Instance]) -> Confirmation:
        """Release all but these, first finishing any move that a restart has cut short."""
