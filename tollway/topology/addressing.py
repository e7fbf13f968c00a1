"""The ids, names, ports and addresses that follow from a scenario.

All come from positions in the scenario and none from names, which are free text.
"""

from ipaddress import IPv4Address
from typing import NamedTuple

from tollway.errors import InputError, quoted
from tollway.topology.identifiers import MAX_PORT
from tollway.topology.scenario import Scenario

HOST_PORT = 1

NETWORK = "10.0.0.0/8"
GATEWAY_IP = "10.255.255.254"
GATEWAY_MAC = "02:00:00:00:ff:fe"
"""Every host's static next hop. Nothing has this address: switches look at IP headers."""

FUNCTION_IP = "10.255.255.253"
FUNCTION_MAC = "02:00:00:00:ff:fd"
"""The same on every function host, since traffic passes them and is never addressed to them."""

ALIAS_MASK = "255.0.255.255"
"""An address names the same host whatever its second byte, so functions may rewrite that byte."""

_FIRST_HOST = IPv4Address("10.0.0.1")
_FIRST_MIRROR = IPv4Address("10.0.80.1")
_FIRST_MIRRORED_SOURCE = IPv4Address("10.0.160.1")


def datapath_id(switch: int) -> int:
    return switch + 1


def bridge_name(switch: int) -> str:
    return f"s{switch + 1}"


def port_name(switch: int, port: int) -> str:
    return f"{bridge_name(switch)}-eth{port}"


def host_name(switch: int) -> str:
    return f"h{switch + 1}"


def host_interface(node: str) -> str:
    """The only interface of a host or a function host."""
    return f"{node}-eth0"


def host_mac(switch: int) -> str:
    return "02:00:00:00:" + (switch + 1).to_bytes(2).hex(":")


def host_ip(switch: int, alias: int = 0) -> str:
    return str(_FIRST_HOST + switch + (alias << 16))


def mirror_ip(switch: int) -> str:
    """Where a host sends in order to reach itself through the network."""
    return str(_FIRST_MIRROR + switch)


def mirrored_source_ip(switch: int) -> str:
    """Where the packets that a host sent to its mirror appear to come from."""
    return str(_FIRST_MIRRORED_SOURCE + switch)


def request_ips(source: int, destination: int) -> tuple[str, str]:
    """A request's `source_ip` and `destination_ip`."""
    return host_ip(source), mirror_ip(source) if source == destination else host_ip(destination)


class Cable(NamedTuple):
    """A link between two switches."""

    switch: int
    port: int
    other_switch: int
    other_port: int


class FunctionHost(NamedTuple):
    """The node that holds all instances of one function in one data centre."""

    name: str
    function: int
    datacenter: int
    switch: int
    port: int


class Wiring:
    """A switch's ports are its host, its links, then its function hosts, in scenario order."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        index = {switch.name: place for place, switch in enumerate(scenario.switches)}
        self._last_port = [HOST_PORT] * len(index)

        self.cables: list[Cable] = []
        """One for each link of the scenario."""
        self.port_towards: dict[tuple[int, int], int] = {}
        """By (switch, neighbour)."""
        for link in scenario.links:
            near, far = index[link.ends[0]], index[link.ends[1]]
            cable = Cable(near, self._next_port(near), far, self._next_port(far))
            self.cables.append(cable)
            self.port_towards[near, far] = cable.port
            self.port_towards[far, near] = cable.other_port

        self.function_hosts: dict[tuple[int, int], FunctionHost] = {}
        """By (function, data centre), for each function that the data centre offers."""
        for datacenter, site in enumerate(scenario.datacenters):
            switch = index[site.switch]
            for function, offered in enumerate(scenario.functions):
                if offered.name in site.functions:
                    name = f"f{len(self.function_hosts) + 1}"
                    self.function_hosts[function, datacenter] = FunctionHost(
                        name, function, datacenter, switch, self._next_port(switch)
                    )

    def _next_port(self, switch: int) -> int:
        if self._last_port[switch] == MAX_PORT:
            name = quoted(self.scenario.switches[switch].name)
            raise InputError(f"switch {name} needs more than {MAX_PORT:,} ports")
        self._last_port[switch] += 1
        return self._last_port[switch]
