"""Turns what a `Discovery` found into a scenario, and notes on what a scenario cannot hold."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from ipaddress import IPv4Address, IPv4Network
from itertools import count
from typing import Any

from tollway.controller.openflow.monitoring.discovery import Discovery
from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.protocol.ethernet import DUMMY_ADDRESS
from tollway.errors import quoted
from tollway.topology.identifiers import MAX_VLAN
from tollway.topology.scenario import SUBNET_LENGTHS, Host, Scenario
from tollway.validation import validated

_DATACENTER = "my-datacenter"

_Machines = dict[DatapathPort, dict[IPv4Address, str]]
"""By port and VLAN: MAC addresses by IP address."""


def discovered_scenario(found: Discovery) -> tuple[Scenario, list[str]]:
    """Prices and the one data centre, which offers nothing, are there to be replaced."""
    names, notes = _switch_names(found), []
    links: dict[tuple[int, int], dict[str, Any]] = {}
    for near, far in sorted(found.cables):
        ends, ports = [names[near.dpid], names[far.dpid]], [near.port, far.port]
        if sum(near in cable or far in cable for cable in found.cables) > 1:
            notes.append(f"{_name(near, names)} reaches several ports, as by a hub; it is left out")
        elif near.dpid == far.dpid:
            notes.append(f"a wire on {quoted(ends[0])}: attach: {{mode: wire, ports: {ports}}}")
        elif (near.dpid, far.dpid) in links:
            notes.append(
                f"a second link from {_name(near, names)} to {_name(far, names)} is left out"
            )
        else:
            links[near.dpid, far.dpid] = {"ends": ends, "cost": 0.1, "ports": ports}
    cabled = {end for cable in found.cables for end in cable}
    hosts = list(_with_ipv6(list(_hosts(found, names, cabled, notes)), found, names, notes))
    explained = cabled | {place._replace(vlan=0) for place in found.hosts}
    for dpid, switch in sorted(found.switches.items()):
        places = sorted(found.ports_up(dpid))
        if quiet := [each.port for each in places if each not in explained]:
            notes.append(f"nothing answered on these ports of {quoted(names[dpid])}: {quiet}")
        if not switch.features.meters:
            notes.append(f"switch {quoted(names[dpid])} has no meters, which Tollway needs")
    for dpid, versions in sorted(found.wrong_versions.items()):
        notes.append(f"switch {dpid:#x} is left out: it speaks OpenFlow {versions}, not 1.3")
    datacenter = {"name": _DATACENTER, "switch": names[min(names)], "link_cost": 0, "capacity": 100}
    data = {
        "version": 1,
        "prices": {"compute": 1, "bandwidth": 1},
        "functions": [{"name": "my-function", "size": 1}],
        "switches": [{"name": name, "dpid": dpid} for dpid, name in sorted(names.items())],
        "links": list(links.values()),
        "hosts": hosts,
        "datacenters": [{**datacenter, "functions": {}}],
    }
    return validated(Scenario, data, "the discovered network"), notes


def _switch_names(found: Discovery) -> dict[int, str]:
    """Open vSwitch's own names for its bridges, where these differ."""
    own = {dpid: switch.bridge_name for dpid, switch in found.switches.items()}
    uses = Counter([*own.values(), _DATACENTER, *(f"switch-{dpid:x}" for dpid in own)])
    return {
        dpid: name if name and uses[name] == 1 else f"switch-{dpid:x}" for dpid, name in own.items()
    }


def _name(place: DatapathPort, names: dict[int, str]) -> str:
    vlan = f"VLAN {place.vlan} of " * bool(place.vlan)
    return f"{vlan}port {place.port} of {quoted(names[place.dpid])}"


def _hosts(
    found: Discovery, names: dict[int, str], cabled: set[DatapathPort], notes: list[str]
) -> Iterator[Host]:
    """Several machines on a port, or in one VLAN of it, make a LAN."""
    free_names = (name for number in count(1) if (name := f"h{number}") not in names.values())
    machines = _machines(found, names, cabled, notes)
    lans = {place for place, macs in machines.items() if len(set(macs.values())) > 1}
    subnets = {place: _subnet(place, machines) for place in sorted(lans)}
    owners = {subnet: place for place, subnet in reversed(subnets.items())}
    owners |= {IPv4Network(min(macs)): at for at, macs in machines.items() if at not in lans}
    for place, macs in machines.items():
        own = []
        for ip, mac in macs.items():
            where = f"{ip} at {mac} on {_name(place, names)}"
            around = (IPv4Network((ip, bits), strict=False) for bits in range(32, 0, -1))
            if next((owners[each] for each in around if each in owners), None) == place:
                own.append(where)
            elif place in lans:
                notes.append(f"{where} is left out: no subnet holds it and suits the other hosts")
            else:
                notes.append(f"{where} is left out: another host has that address or that port")
        if own:
            name, subnet = next(free_names), subnets.get(place)
            stated = {"subnet": str(subnet)} if subnet else {"ip": str(min(macs))}
            end = {"switch": names[place.dpid], "port": place.port, "vlan": place.vlan or None}
            yield validated(Host, {"name": name, **end, **stated}, own[0])
            verb = f"is the LAN {subnet}, with" if subnet else "is"
            notes += (f"{name} {verb} {where}" for where in own)


def _machines(
    found: Discovery, names: dict[int, str], cabled: set[DatapathPort], notes: list[str]
) -> _Machines:
    """In the order of their addresses, each of which can be in one place only."""
    seen = [
        (IPv4Address(ip), place, mac)
        for place, macs in found.hosts.items()
        for ip, mac in macs.items()
        if place._replace(vlan=0) not in cabled
    ]
    machines: _Machines = {}
    taken: set[IPv4Address] = set()
    for ip, place, mac in sorted(seen):
        where = f"{ip} at {mac} on {_name(place, names)}"
        if str(ip) == DUMMY_ADDRESS:
            attach = f'attach: {{mode: router, ports: [{place.port}], mac: "{mac}"}}'
            notes.append(f"a router on {quoted(names[place.dpid])}: {attach}")
        elif ip.is_multicast or ip.is_loopback or ip.is_reserved or not ip.packed[0]:
            notes.append(f"{where} is left out: no host can have that address")
        elif place.vlan > MAX_VLAN:
            notes.append(f"{where} is left out: that VLAN id is reserved")
        elif ip in taken:
            notes.append(f"{where} is left out: another host has that address or that port")
        else:
            taken.add(ip)
            machines.setdefault(place, {})[ip] = mac
    return machines


def _subnet(place: DatapathPort, machines: _Machines) -> IPv4Network:
    """ARP shows no mask. This is the machines' /24 if they have it to themselves, and otherwise the
    longest prefix that holds them, or those of the /16 that has most."""
    ((start, _),) = Counter(ip.packed[:2] for ip in machines[place]).most_common(1)
    near = [ip for ip in machines[place] if ip.packed[:2] == start]
    first, last = near[0], near[-1]
    bits = min(32 - (int(first) ^ int(last)).bit_length(), SUBNET_LENGTHS[-1])
    usual = IPv4Network((first, min(bits, 24)), strict=False)
    others = (ip for at, macs in machines.items() if at != place for ip in macs)
    return IPv4Network((first, bits), strict=False) if any(ip in usual for ip in others) else usual


def _with_ipv6(
    hosts: list[Host], found: Discovery, names: dict[int, str], notes: list[str]
) -> Iterator[Host]:
    """Each host gets the first address that it has shown, and that is nobody else's."""
    seen = {(names[at.dpid], at.port, at.vlan): each for at, each in found.ipv6_addresses.items()}
    taken: set[str] = set()
    for host in hosts:
        for address in seen.get((host.switch, host.port or 0, host.vlan or 0), ()):
            stated = host.model_dump() | {"ipv6": address}
            if not host.ipv6 and address not in taken:
                with suppress(ValueError):
                    host = Host.model_validate(stated)
                    taken.add(address)
            outcome = "also has" if host.ipv6 == address else "is written without"
            notes.append(f"{host.name} {outcome} the address {address}")
        yield host
