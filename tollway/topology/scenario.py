"""A scenario: the network, its data centres, the functions on offer and the prices."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from fractions import Fraction
from ipaddress import IPv4Network
from typing import Annotated, Literal, Self

import orjson
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, JsonValue, model_validator

from tollway.errors import InputError, quoted, unknown
from tollway.topology.families import IPV6, family_of, is_inside, network
from tollway.topology.identifiers import (
    TRANSLATED_ADDRESSES,
    DatapathId,
    HostAddress,
    Ipv4Prefix,
    Ipv6Address,
    MacAddress,
    Prefix,
    SwitchPort,
    VlanId,
)

MAX_SWITCHES = 20_000
MAX_LINKS = 200_000
MAX_HOSTS = 100_000
MAX_MACHINES = 1_024
"""On one LAN."""
SUBNET_LENGTHS = range(8, 31)
MAX_DATACENTERS = 2_000
MAX_FUNCTIONS = 64
MAX_NAME = 200
MAX_NUMBER = 1e15
MAX_SLOT_SECONDS = 31 * 86_400
MAX_BANDWIDTH = 1e9
MAX_RESOURCES = 16
MAX_ATTRIBUTE_BYTES = 16_384
MAX_NESTED = 200
MAX_INSTANCES = 1_000
"""Of `per_instance` programs, on one machine."""

CORE_SPEED = 2.5
CONFIG_FILE = "{config}"
"""In a `per_instance` program's command, it stands for the file with the request's settings."""

BUILT_IN_KINDS = ("firewall", "nat", "load-balancer", "ids", "shaper", "proxy")
FORWARDER = "forwarder"
PROGRAM = "program"
CHAIN_SEPARATOR = ">"
IPV6_KINDS = ("firewall", "ids", "shaper", FORWARDER, "tap", "wire")
"""The built-in kinds, and the modes of a program, that pass IPv6."""
IPV6_MTU = 1280

_RESERVED = tuple(map(IPv4Network, ("0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3")))
_DEFAULT_HOSTS = IPv4Network("10.0.0.0/8")

Name = Annotated[str, Field(min_length=1, max_length=MAX_NAME)]
Amount = Annotated[float, Field(ge=0, le=MAX_NUMBER, strict=True)]
Argument = Annotated[str, Field(max_length=4096, pattern=r"^[^\x00]*$")]
Resources = Annotated[dict[Name, Amount], Field(max_length=MAX_RESOURCES)]


def _require_storable(attributes: dict[str, JsonValue]) -> dict[str, JsonValue]:
    try:
        text = orjson.dumps(attributes)
    except TypeError as error:
        raise ValueError(f"cannot be written as JSON: {error}") from None
    if len(text) > MAX_ATTRIBUTE_BYTES or text.count(b"[") + text.count(b"{") > MAX_NESTED:
        raise ValueError(
            f"have at most {MAX_ATTRIBUTE_BYTES:,} bytes, and {MAX_NESTED} lists and objects"
        )
    return attributes


Attributes = Annotated[dict[Name, JsonValue], AfterValidator(_require_storable)]
"""Free values, which reach plug-ins and results unchanged."""


class Record(BaseModel):
    """Plain data that cannot change and has no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Prices(Record):
    compute: Amount
    bandwidth: Amount
    migration: Amount = 0.5


class BillingTerms(Record):
    """With these, a controller's slots follow the clock, and its bills count seconds."""

    currency: str
    slot_seconds: Annotated[float, Field(ge=0.1, le=MAX_SLOT_SECONDS, strict=True)]

    @model_validator(mode="after")
    def _check_spelling(self) -> Self:
        if not re.fullmatch("[A-Z]{3}", self.currency):
            raise ValueError(f"the currency is a code such as EUR, not {quoted(self.currency)}")
        if round(self.slot_seconds, 3) != self.slot_seconds:
            raise ValueError("slot_seconds has at most three decimals")
        return self


class Program(Record):
    """A program of the user's that the testbed runs as a function."""

    mode: Literal["proxy", "queue", "tap", "wire"]
    command: Annotated[tuple[Argument, ...], Field(min_length=1, max_length=256)]
    port: Annotated[int, Field(ge=1, le=65535, strict=True)] | None = None
    per_instance: Annotated[bool, Field(strict=True)] | None = None
    """Each instance is a process of its own. Otherwise one process serves the data centre."""

    @model_validator(mode="after")
    def _check_port(self) -> Self:
        if (self.mode == "proxy") != (self.port is not None):
            raise ValueError("a proxy, and only a proxy, has the port on which it listens")
        return self


class Function(Record):
    name: Name
    size: Annotated[Amount, Field(gt=0)]
    kind: Name | None = None
    migratable: bool | None = None
    program: Program | None = None
    pool: Ipv4Prefix | None = None
    """The addresses to which the built-in NAT translates, one for each request."""
    resources: Resources | None = None
    """What one instance takes besides its `size`."""
    throughput: Annotated[float, Field(ge=0.001, le=MAX_BANDWIDTH, strict=True)] | None = None
    """Mbps for one instance. With it, requests share instances."""
    delay: Amount | None = None
    attributes: Attributes | None = None

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.program and self.kind not in (None, PROGRAM):
            raise ValueError("give a kind or a program, not both")
        if self.pool and self.effective_kind != "nat":
            raise ValueError("only the kind nat has a pool")
        if self.program and self.program.per_instance and self.throughput:
            raise ValueError(
                "an instance of a `per_instance` program serves one request, so it cannot have "
                "`throughput`"
            )
        return self

    @property
    def effective_kind(self) -> str:
        if self.program:
            return PROGRAM
        return self.kind or (self.name if self.name in BUILT_IN_KINDS else FORWARDER)

    @property
    def carries_ipv6(self) -> bool:
        """On a function host. One with `attach` is its owner's matter."""
        return (self.program.mode if self.program else self.effective_kind) in IPV6_KINDS

    @property
    def can_migrate(self) -> bool:
        """A proxy's connections end in its own sockets, so it stays unless told otherwise."""
        if self.migratable is not None:
            return self.migratable
        return (self.program.mode if self.program else self.effective_kind) != "proxy"


class Switch(Record):
    name: Name
    x: float | None = None
    y: float | None = None
    dpid: DatapathId | None = None
    number: Annotated[int, Field(ge=1, le=MAX_SWITCHES, strict=True)] | None = None
    """Gives the default host its addresses, and the testbed its node names."""
    host_port: SwitchPort | None = None
    """The default host's port."""
    attributes: Attributes | None = None


class Link(Record):
    ends: tuple[Name, Name]
    cost: Amount
    capacity: Amount | None = None
    delay: Amount | None = None
    ports: tuple[SwitchPort, SwitchPort] | None = None
    attributes: Attributes | None = None


class Host(Record):
    name: Name
    switch: Name
    port: SwitchPort | None = None
    vlan: VlanId | None = None
    """The 802.1Q tag of its frames. A port may have a host in each VLAN, and one without."""
    ip: HostAddress | None = None
    subnet: Ipv4Prefix | None = None
    """In place of `ip`: the host is a LAN, whose machines have addresses of this prefix."""
    gateway: HostAddress | None = None
    """The address that a LAN's machines use as their router. Without it, its first and last."""
    ipv6: Ipv6Address | None = None
    mac: MacAddress | None = None
    prefixes: Annotated[tuple[Prefix, ...], Field(max_length=256)] | None = None
    """Networks behind the host, for which it is the router."""
    capacity: Amount | None = None
    """Of its port, or of its part of a shared one, in Mbps in each direction."""
    customer: Name | None = None
    """Whose token may order traffic from it. Other customers cannot reach it either."""

    @model_validator(mode="after")
    def _check_addresses(self) -> Self:
        if (self.ip is None) == (self.subnet is None):
            raise ValueError("give either the `ip` of one machine, or the `subnet` of a LAN")
        if self.subnet is None:
            if self.gateway:
                raise ValueError("only a LAN, which has a `subnet`, has a `gateway`")
            return self
        for key in ("mac", "prefixes", "ipv6"):
            if getattr(self, key):
                raise ValueError(f"`{key}` is for one machine, so it cannot go with `subnet`")
        subnet = IPv4Network(self.subnet)
        if subnet.prefixlen not in SUBNET_LENGTHS:
            shortest, *_, longest = SUBNET_LENGTHS
            raise ValueError(f"the subnet {subnet} should be a /{shortest} to a /{longest}")
        for reserved in _RESERVED:
            if subnet.overlaps(reserved):
                raise ValueError(f"the subnet {subnet} lies in {reserved}, which is reserved")
        if self.gateway and not IPv4Network(self.gateway).subnet_of(subnet):
            raise ValueError(f"the gateway {self.gateway} is not in the subnet {subnet}")
        return self

    @property
    def ip_or_subnet(self) -> str:
        return self.ip or self.subnet or ""


class Rewrites(Record):
    """The prefixes into which a function changes the addresses of forward packets."""

    source: Prefix | None = None
    destination: Prefix | None = None


class Attach(Record):
    """How a function that the user runs is plugged in."""

    mode: Literal["wire", "router"]
    ports: Annotated[tuple[SwitchPort, ...], Field(min_length=1, max_length=2)]
    mac: MacAddress | None = None
    rewrites: Rewrites | None = None
    scale: Annotated[tuple[Argument, ...], Field(min_length=1, max_length=256)] | None = None
    """A command that gets the function, the data centre and the number of instances."""
    scale_seconds: Annotated[float, Field(gt=0, le=600, strict=True)] | None = None

    @model_validator(mode="after")
    def _check_mode(self) -> Self:
        if self.mode == "wire" and len(self.ports) != 2:
            raise ValueError("a wire has two ports: one for forward packets, one for replies")
        if self.mode == "wire" and self.mac:
            raise ValueError("a wire is transparent, and has no mac")
        if self.scale_seconds and not self.scale:
            raise ValueError("scale_seconds limits the command under scale, which is missing")
        return self


class Offer(Record):
    """What one function costs in one data centre."""

    processing_cost: Amount
    instantiation_cost: Amount
    preinstalled: Annotated[int, Field(ge=0, le=10**9, strict=True)] = 0
    port: SwitchPort | None = None
    """Of a function host that Tollway's agent runs."""
    attach: Attach | None = None
    idle_cost: Amount | None = None
    """For one slot of an instance that serves nobody, and in part for one that is partly used."""

    @model_validator(mode="after")
    def _check_ports(self) -> Self:
        if self.port and self.attach:
            raise ValueError("give the ports under attach, and no port beside it")
        return self


class Datacenter(Record):
    name: Name
    switch: Name
    link_cost: Amount
    capacity: Amount
    functions: dict[Name, Offer]
    resources: Resources | None = None
    """One that is not stated has no limit here."""
    link_capacity: Amount | None = None
    """Mbps in each direction."""
    core_speed: Annotated[Amount, Field(gt=0)] | None = None
    """The GHz that one real core stands for. Without it, `CORE_SPEED`."""
    attributes: Attributes | None = None


class Demand(Record):
    """One entry of a traffic matrix. Workloads can draw their endpoints from these."""

    source: Name
    destination: Name
    value: Amount


class Scenario(Record):
    version: Literal[1]
    prices: Prices
    functions: Annotated[tuple[Function, ...], Field(min_length=1, max_length=MAX_FUNCTIONS)]
    switches: Annotated[tuple[Switch, ...], Field(min_length=1, max_length=MAX_SWITCHES)]
    links: Annotated[tuple[Link, ...], Field(max_length=MAX_LINKS)] = ()
    datacenters: Annotated[tuple[Datacenter, ...], Field(min_length=1, max_length=MAX_DATACENTERS)]
    demands: tuple[Demand, ...] = ()
    hosts: Annotated[tuple[Host, ...], Field(max_length=MAX_HOSTS)] | None = None
    """Without them, each switch has one default host, which goes by the switch's name."""
    mtu: Annotated[int | None, Field(ge=576, le=9216, strict=True)] = None
    """The size of packet that every link and wire has to pass. Without it, 1,500 bytes."""
    billing: BillingTerms | None = None

    def ends(self) -> dict[str, str]:
        """Each name that a request may give as an end, with the name of the host that it means."""
        if self.hosts is None:
            return {switch.name: switch.name for switch in self.switches}
        counts = Counter(host.switch for host in self.hosts)
        alone = {host.switch: host.name for host in self.hosts if counts[host.switch] == 1}
        return {host.name: host.name for host in self.hosts} | alone

    def host_named(self, end: str) -> str:
        """The host that a request's end means, or an `InputError` that says why there is none."""
        ends = self.ends()
        if end in ends:
            return ends[end]
        if self.hosts is None:
            raise InputError(unknown("switch", end, ends))
        if all(switch.name != end for switch in self.switches):
            raise InputError(unknown("host", end, ends))
        if there := [host.name for host in self.hosts if host.switch == end]:
            raise InputError(f"switch {quoted(end)} has several hosts; name one of {quoted(there)}")
        raise InputError(f"switch {quoted(end)} has no host")

    def real_instances(self) -> list[tuple[Datacenter, Function]]:
        """The offers whose instances are processes of their own."""
        programs = [each for each in self.functions if each.program and each.program.per_instance]
        return [
            (datacenter, function)
            for datacenter in self.datacenters
            for function in programs
            if (offer := datacenter.functions.get(function.name)) and not offer.attach
        ]

    def unlimited_resources(self) -> Iterator[str]:
        """A warning for each resource that a function needs and no data centre states."""
        stated = {name: None for each in self.datacenters for name in each.resources or ()}
        needed = {
            name: index
            for index, function in reversed(list(enumerate(self.functions)))
            for name in function.resources or ()
        }
        for name in sorted(needed.keys() - stated.keys()):
            known = f" They state {quoted(list(stated))}." if stated else ""
            yield (
                f"functions[{needed[name]}].resources: no data centre states {quoted(name)}, "
                f"so it has no limit. Is it mistyped?{known}"
            )

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        functions = _places("functions", (function.name for function in self.functions))
        switches = _places("switches", (switch.name for switch in self.switches))
        _places("datacenters", (datacenter.name for datacenter in self.datacenters))
        for name, place in functions.items():
            if CHAIN_SEPARATOR in name:
                raise ValueError(f"{place}.name: '{CHAIN_SEPARATOR}' separates a chain's functions")
        self._check_links(switches)
        for index, datacenter in enumerate(self.datacenters):
            self._check_datacenter(f"datacenters[{index}]", datacenter, switches)
        for index, demand in enumerate(self.demands):
            _require_switches(f"demands[{index}]", (demand.source, demand.destination), switches)
        self._check_hosts(switches)
        self._check_pools()
        _require_distinct(self._stated_identifiers())
        return self

    def _check_hosts(self, switches: dict[str, str]) -> None:
        hosts = self.hosts or ()
        _places("hosts", (host.name for host in hosts))
        counts = Counter(host.switch for host in hosts)
        owners: dict[str, int] = {}
        for index, host in enumerate(hosts):
            place = f"hosts[{index}]"
            _require_switches(f"{place}.switch", [host.switch], switches)
            if host.name in switches and (host.name != host.switch or counts[host.switch] > 1):
                raise ValueError(f"{place}.name: {quoted(host.name)} is already a switch's name")
            if not host.ipv6 and IPV6 in map(family_of, host.prefixes or ()):
                raise ValueError(f"{place}.ipv6: a host with IPv6 prefixes needs this address too")
            if host.ipv6 and (self.mtu or IPV6_MTU) < IPV6_MTU:
                raise ValueError(f"{place}.ipv6: IPv6 needs an mtu of {IPV6_MTU:,} or more")
            for prefix in filter(None, (host.ip_or_subnet, host.ipv6, *(host.prefixes or ()))):
                if is_inside(network(prefix), TRANSLATED_ADDRESSES):
                    raise ValueError(
                        f"{place}: {TRANSLATED_ADDRESSES} is kept for functions that "
                        "translate addresses"
                    )
                if (owner := owners.setdefault(prefix, index)) != index:
                    raise ValueError(f"{place}: {prefix} already belongs to hosts[{owner}]")

    def _check_pools(self) -> None:
        """A pool may lie inside a host's prefix, but it holds nothing that is somebody else's."""
        pools = [
            (at, IPv4Network(each.pool)) for at, each in enumerate(self.functions) if each.pool
        ]
        for index, pool in pools:
            place = f"functions[{index}].pool: {pool}"
            for reserved in _RESERVED:
                if pool.overlaps(reserved):
                    raise ValueError(f"{place} overlaps {reserved}, which no NAT can use")
            if self.hosts is None and pool.overlaps(_DEFAULT_HOSTS):
                raise ValueError(f"{place} overlaps {_DEFAULT_HOSTS}, where the default hosts are")
            for host in self.hosts or ():
                for own in filter(None, (host.ip_or_subnet, *(host.prefixes or ()))):
                    if is_inside(network(own), pool):
                        raise ValueError(f"{place} holds {own} of host {quoted(host.name)}")

    def _stated_identifiers(self) -> Iterator[tuple[str, str, Hashable]]:
        """The place of each, what it is, and a value that no other of its sort may have."""
        for index, switch in enumerate(self.switches):
            if switch.dpid is not None:
                yield f"switches[{index}].dpid", "datapath id", switch.dpid
            if switch.number:
                yield f"switches[{index}].number", "number", switch.number
            if switch.host_port and self.hosts is None:
                yield f"switches[{index}].host_port", "port", (switch.name, switch.host_port)
        for index, link in enumerate(self.links):
            for end in zip(link.ends, link.ports or (), strict=False):
                yield f"links[{index}].ports", "port", end
        vlans: dict[tuple[str, int], set[int | None]] = {}
        for index, host in enumerate(self.hosts or ()):
            if host.port:
                beside = vlans.setdefault(end := (host.switch, host.port), set())
                if not beside or (not host.vlan and None in beside):
                    yield f"hosts[{index}].port", "port", end
                if host.vlan:
                    yield f"hosts[{index}].vlan", f"VLAN {host.vlan} on port", end
                beside.add(host.vlan)
        for index, datacenter in enumerate(self.datacenters):
            for name, offer in datacenter.functions.items():
                key = "attach.ports" if offer.attach else "port"
                for port in filter(None, offer.attach.ports if offer.attach else [offer.port]):
                    place = f"datacenters[{index}].functions.{name}.{key}"
                    yield place, "port", (datacenter.switch, port)

    def _check_links(self, switches: dict[str, str]) -> None:
        seen: dict[frozenset[str], int] = {}
        for index, link in enumerate(self.links):
            place = f"links[{index}].ends"
            _require_switches(place, link.ends, switches)
            if link.ends[0] == link.ends[1]:
                raise ValueError(f"{place}: the link joins {quoted(link.ends[0])} to itself")
            if (first := seen.setdefault(frozenset(link.ends), index)) != index:
                raise ValueError(f"{place}: links[{first}] already joins these two switches")

    def _check_datacenter(
        self, place: str, datacenter: Datacenter, switches: dict[str, str]
    ) -> None:
        if datacenter.name in switches:
            raise ValueError(f"{place}.name: {quoted(datacenter.name)} is already a switch's name")
        _require_switches(f"{place}.switch", [datacenter.switch], switches)
        sizes = {function.name: function.size for function in self.functions}
        for name in datacenter.functions:
            if name not in sizes:
                raise ValueError(f"{place}.functions: {unknown('function', name, sizes)}")
        limits = [("capacity", datacenter.capacity, sizes)]
        for resource, limit in (datacenter.resources or {}).items():
            needs = {each.name: (each.resources or {}).get(resource, 0) for each in self.functions}
            limits.append((f"resources.{resource}", limit, needs))
        for key, limit, needs in limits:
            used = sum(
                Fraction(repr(needs[name])) * offer.preinstalled
                for name, offer in datacenter.functions.items()
            )
            if used > Fraction(repr(limit)):
                raise ValueError(
                    f"{place}.{key}: the pre-installed instances need {float(used):.15g}, "
                    f"more than the capacity of {limit:.15g}"
                )


def _places(section: str, names: Iterable[str]) -> dict[str, str]:
    places: dict[str, str] = {}
    for index, name in enumerate(names):
        if name in places:
            raise ValueError(f"{section}[{index}].name: {quoted(name)} repeats {places[name]}")
        places[name] = f"{section}[{index}]"
    return places


def _require_switches(place: str, names: Iterable[str], switches: dict[str, str]) -> None:
    for name in names:
        if name not in switches:
            raise ValueError(f"{place}: {unknown('switch', name, switches)}")


def _require_distinct(identifiers: Iterable[tuple[str, str, Hashable]]) -> None:
    places: dict[tuple[str, Hashable], str] = {}
    for place, sort, value in identifiers:
        if first := places.get((sort, value)):
            shown = f"{value[1]} of {quoted(value[0])}" if isinstance(value, tuple) else value
            raise ValueError(f"{place}: {sort} {shown} is already taken by {first}")
        places[sort, value] = place
