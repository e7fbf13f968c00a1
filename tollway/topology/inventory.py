"""A network's switches, links, hosts and function attachments, with their ids and ports.

A scenario may leave ids and ports out. `complete` fills them in, and keeps them by name through
later edits; `Inventory` then looks things up in the result.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterable, Iterator, Mapping
from ipaddress import IPv4Network
from itertools import count, islice
from typing import Literal, NamedTuple, TypeVar

from tollway.errors import InputError, quoted
from tollway.topology import addressing
from tollway.topology.families import IPV4, IPV6, Family
from tollway.topology.health import AttachmentName, LinkName
from tollway.topology.identifiers import MAX_PORT
from tollway.topology.ownership import OwnedAddresses, divide
from tollway.topology.scenario import Datacenter, Host, Link, Offer, Rewrites, Scenario, Switch

ETHERNET_MTU = 1500

Key = TypeVar("Key", bound=Hashable)


class InventorySwitch(NamedTuple):
    name: str
    dpid: int
    number: int
    """From 1. The testbed's node names and the default host's addresses follow from it."""


class Endpoint(NamedTuple):
    """One port of one switch."""

    switch: str
    port: int


class Interface(NamedTuple):
    """A port of a switch, or one VLAN on it."""

    port: int
    vlan: int = 0
    """0 for untagged frames."""


class InventoryLink(NamedTuple):
    ends: tuple[Endpoint, Endpoint]
    """In the order of the link's name."""
    capacity: float | None
    delay: float | None


class InventoryHost(NamedTuple):
    name: str
    switch: str
    port: int
    ip: str
    """For a LAN, its subnet."""
    mac: str | None
    """None where it has to be learned."""
    prefixes: tuple[str, ...]
    """What lies behind the host, besides its own address."""
    number: int | None
    """Its switch's number if this is a default host, with the addresses of `addressing`."""
    addresses: OwnedAddresses
    """Its address and prefixes, less the longer prefixes of other hosts."""
    customer: str | None = None
    vlan: int = 0
    """0 if its frames are untagged."""
    ipv6: str | None = None
    gateways: tuple[str, ...] = ()
    """The addresses of a LAN at which the network answers ARP, unless a machine has them."""

    @property
    def is_lan(self) -> bool:
        return bool(self.gateways)

    @property
    def example_ip(self) -> str:
        """Its address, or one that a machine of its LAN might have."""
        parts = self.addresses.networks() if self.is_lan else ()
        usable = (str(each) for part in parts for each in islice(part.hosts(), 2))
        others = (each for each in usable if each not in self.gateways and each[-2:] != ".0")
        return next(others, self.gateways[-1] if self.is_lan else self.ip)

    def address(self, family: Family) -> str | None:
        return self.ipv6 if family is IPV6 else self.ip

    def holds(self, prefix: str) -> bool:
        """Whether an address, or any part of a prefix, is this host's."""
        return self.addresses.holds(prefix)


class Attachment(NamedTuple):
    """Where all instances of one function in one data centre are plugged in."""

    datacenter: str
    function: str
    switch: str
    mode: Literal["agent", "wire", "router"]
    """`agent` is a function host of Tollway's own, which gives packets back with their tag."""
    ports: tuple[int, ...]
    mac: str | None = None
    rewrites: Rewrites | None = None

    @property
    def is_shared_nat(self) -> bool:
        """Whether requests that end their chains here may look alike afterwards."""
        rewrites = self.rewrites
        return bool(
            self.mode != "agent" and rewrites and rewrites.source and not rewrites.destination
        )


class Inventory:
    """Look-ups by name. Every mapping is in the scenario's order."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario = complete(scenario)
        self.switches = {
            switch.name: InventorySwitch(switch.name, switch.dpid or 0, switch.number or 0)
            for switch in scenario.switches
        }
        self.switch_with_dpid = {switch.dpid: name for name, switch in self.switches.items()}
        self.hosts = {host.name: host for host in _hosts(scenario)}
        has_ipv6 = any(host.ipv6 for host in self.hosts.values())
        self.families = (IPV4, IPV6) if has_ipv6 else (IPV4,)
        self.ends = scenario.ends()
        self.mtu = scenario.mtu or ETHERNET_MTU
        self.attachments = {(each.datacenter, each.function): each for each in _offers(scenario)}
        self.rewriting: dict[str, list[Attachment]] = {}
        """By function: where the user runs it, and has declared that it changes addresses."""
        for each in self.attachments.values():
            if each.rewrites and each.mode != "agent":
                self.rewriting.setdefault(each.function, []).append(each)
        self.links: dict[LinkName, InventoryLink] = {}
        self.port_towards: dict[tuple[str, str], int] = {}
        """By (switch, neighbour)."""
        for link in scenario.links:
            near, far = sorted(map(Endpoint, link.ends, link.ports or ()))
            self.links[near.switch, far.switch] = InventoryLink(
                (near, far), link.capacity, link.delay
            )
            self.port_towards[near.switch, far.switch] = near.port
            self.port_towards[far.switch, near.switch] = far.port

        self.ports: dict[str, dict[int, InventoryLink | InventoryHost | Attachment]] = {
            name: {} for name in self.switches
        }
        """By switch and port: what should be plugged in there. Of several hosts, it has one."""
        self.hosts_on: dict[tuple[str, int], dict[int, InventoryHost]] = {}
        """By switch and port, and then by VLAN."""
        for cable in self.links.values():
            for end in cable.ends:
                self.ports[end.switch][end.port] = cable
        for host in self.hosts.values():
            self.ports[host.switch][host.port] = host
            self.hosts_on.setdefault((host.switch, host.port), {})[host.vlan] = host
        self.trunks: dict[str, list[int]] = {}
        """By switch: the ports that have a host in a VLAN."""
        for (switch, port), hosts in self.hosts_on.items():
            if any(hosts):
                self.trunks.setdefault(switch, []).append(port)
        for attachment in self.attachments.values():
            self.ports[attachment.switch] |= dict.fromkeys(attachment.ports, attachment)

    def host(self, end: str) -> InventoryHost:
        """The host that a request's `source` or `destination` names. Raises `InputError`."""
        return self.hosts[self.ends.get(end) or self.scenario.host_named(end)]

    def ipv6_obstacle(self, hosts: Iterable[InventoryHost], chain: Container[str]) -> str | None:
        """Why IPv6 cannot pass between these hosts and through these functions."""
        for host in hosts:
            if not host.ipv6:
                return f"host {quoted(host.name)} has no `ipv6` address"
        for function in self.scenario.functions:
            if function.name in chain and not function.carries_ipv6:
                offers = (each.functions.get(function.name) for each in self.scenario.datacenters)
                if not all(offer.attach for offer in offers if offer):
                    return f"function {quoted(function.name)} is of a kind that passes only IPv4"
        return None


def _hosts(scenario: Scenario) -> Iterator[InventoryHost]:
    hosts = scenario.hosts or ()
    pools = [each.pool for each in scenario.functions]
    pools += [each.rewrites.source for each in _offers(scenario) if each.rewrites]
    stated = {
        host.name: [*filter(None, (host.ip_or_subnet, host.ipv6)), *(host.prefixes or ())]
        for host in hosts
    }
    owned = divide(stated, filter(None, pools))
    for host in hosts:
        place = host.name, host.switch, host.port or 0
        addresses = host.ip_or_subnet, host.mac, host.prefixes or ()
        yield InventoryHost(
            *place,
            *addresses,
            None,
            owned[host.name],
            host.customer,
            host.vlan or 0,
            host.ipv6,
            _gateways(host),
        )
    for switch in scenario.switches if scenario.hosts is None else ():
        number, port = switch.number or 0, switch.host_port or addressing.HOST_PORT
        ip, mac = addressing.host_ip(number - 1), addressing.host_mac(number - 1)
        yield InventoryHost(
            switch.name, switch.name, port, ip, mac, (), number, OwnedAddresses((ip,))
        )


def _gateways(host: Host) -> tuple[str, ...]:
    if not host.subnet:
        return ()
    subnet = IPv4Network(host.subnet)
    return (host.gateway,) if host.gateway else (str(subnet[1]), str(subnet[-2]))


def _offers(scenario: Scenario) -> Iterator[Attachment]:
    for (datacenter, function), switch, offer in _offers_in_order(scenario):
        if attach := offer.attach:
            yield Attachment(
                datacenter, function, switch, attach.mode, attach.ports, attach.mac, attach.rewrites
            )
        else:
            yield Attachment(datacenter, function, switch, "agent", (offer.port or 0,))


def _offers_in_order(scenario: Scenario) -> Iterator[tuple[AttachmentName, str, Offer]]:
    for datacenter in scenario.datacenters:
        for function in scenario.functions:
            if offer := datacenter.functions.get(function.name):
                yield (datacenter.name, function.name), datacenter.switch, offer


def complete(scenario: Scenario, earlier: Scenario | None = None) -> Scenario:
    """`scenario` with every id and port spelled out.

    A stated value comes first, then the one that the same part had in `earlier`, if it is free.
    Otherwise a switch's number and id are its position, and a switch's ports are given out from 1:
    to its hosts, its links and then its function hosts, each in the scenario's order.
    """
    earlier = earlier and complete(earlier)
    ports = _assign_ports(scenario, earlier)

    def link(stated: Link) -> Link:
        near, far = stated.ends
        both = ports[near]["link", far], ports[far]["link", near]
        return stated if stated.ports else stated.model_copy(update={"ports": both})

    def datacenter(stated: Datacenter) -> Datacenter:
        offers = {
            name: offer.model_copy(
                update={"port": ports[stated.switch].get(("function", stated.name, name))}
            )
            for name, offer in stated.functions.items()
        }
        return stated.model_copy(update={"functions": offers})

    hosts = scenario.hosts and tuple(
        host.model_copy(update={"port": ports[host.switch]["host", host.name]})
        for host in scenario.hosts
    )
    return scenario.model_copy(
        update={
            "switches": tuple(_complete_switches(scenario, earlier, ports)),
            "links": tuple(map(link, scenario.links)),
            "datacenters": tuple(map(datacenter, scenario.datacenters)),
            "hosts": hosts,
        }
    )


_Plug = tuple[str, ...]
"""What a port is for: a word, then names."""


def _complete_switches(
    scenario: Scenario, earlier: Scenario | None, ports: Mapping[str, Mapping[_Plug, int]]
) -> Iterator[Switch]:
    before = earlier.switches if earlier else ()
    numbers = _assign(
        {switch.name: switch.number for switch in scenario.switches},
        {switch.name: switch.number for switch in before},
        {switch.name: place for place, switch in enumerate(scenario.switches, 1)},
    )
    dpids = _assign(
        {switch.name: switch.dpid for switch in scenario.switches},
        {switch.name: switch.dpid for switch in before},
        numbers,
    )
    for switch in scenario.switches:
        port = ports[switch.name].get(("host", switch.name)) if scenario.hosts is None else None
        values = {"dpid": dpids[switch.name], "number": numbers[switch.name]}
        usual = port == addressing.HOST_PORT
        yield switch.model_copy(update=values | {"host_port": None if usual else port})


def _assign_ports(scenario: Scenario, earlier: Scenario | None) -> dict[str, dict[_Plug, int]]:
    stated = _stated_ports(scenario)
    before = _stated_ports(earlier, addressing.HOST_PORT) if earlier else {}
    ports = {}
    for switch in scenario.switches:
        ports[switch.name] = _assign(stated[switch.name], before.get(switch.name, {}))
        if max(ports[switch.name].values(), default=0) > MAX_PORT:
            raise InputError(f"switch {quoted(switch.name)} needs more than {MAX_PORT:,} ports")
    return ports


def _stated_ports(
    scenario: Scenario, host_port: int | None = None
) -> dict[str, dict[_Plug, int | None]]:
    """By switch, all that needs a port there, in the order in which ports are given out."""
    ports: dict[str, dict[_Plug, int | None]] = defaultdict(dict)
    for switch in scenario.switches if scenario.hosts is None else ():
        ports[switch.name]["host", switch.name] = switch.host_port or host_port
    for host in scenario.hosts or ():
        ports[host.switch]["host", host.name] = host.port
    for link in scenario.links:
        near, far = link.ends
        ports[near]["link", far], ports[far]["link", near] = link.ports or (None, None)
    for name, switch_name, offer in _offers_in_order(scenario):
        if offer.attach:
            for port in offer.attach.ports:
                ports[switch_name]["attach", str(port)] = port
        else:
            ports[switch_name]["function", *name] = offer.port
    return ports


def _assign(stated: Mapping[Key, int | None], *wishes: Mapping[Key, int | None]) -> dict[Key, int]:
    """A different number for each key: the stated one, else a free wish, else the lowest free."""
    given = {key: value for key, value in stated.items() if value is not None}
    taken = set(given.values())
    for wished in wishes:
        for key in stated:
            if key not in given and (value := wished.get(key)) is not None and value not in taken:
                given[key] = value
                taken.add(value)
    free = (value for value in count(1) if value not in taken)
    return {key: given[key] if key in given else next(free) for key in stated}
