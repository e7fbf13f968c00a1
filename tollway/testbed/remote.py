"""Where a controller in another process is, from what the user typed."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from tollway.client import Client
from tollway.errors import InputError, quoted
from tollway.topology.inventory import Inventory, complete
from tollway.topology.scenario import Scenario

_OPENFLOW_PORT = 6653


class RemoteController(NamedTuple):
    openflow: list[tuple[str, int]]
    url: str | None
    scenario: Scenario
    """With the controller's ids and ports, if it could be asked."""


def locate(
    address: str, scenario: Scenario, token: str | None, authority: Path | None
) -> RemoteController:
    """`address` is one or more of OpenFlow, or the URL of a REST API that can be asked for one."""
    if "," in address or not address.startswith(("http://", "https://")):
        expected = ["HOST:PORT for each of several controllers"] * ("," in address)
        addresses = [host_and_port(each.strip(), *expected) for each in address.split(",")]
        return RemoteController(list(dict.fromkeys(addresses)), None, scenario)
    with Client(address, token, authority) as client:
        port, controlled = client.state()["openflow_port"], client.scenario()
    if port is None:
        raise InputError(f"--controller: {address} runs with --dry-run, so it takes no switches")
    scenario = complete(scenario, earlier=controlled)
    if _parts(scenario) != _parts(controlled):
        raise InputError(
            f"--controller: {address} runs another scenario; to build that one, save "
            f"{address}/v1/topology as a file"
        )
    return RemoteController([(str(urlsplit(address).hostname), port)], address, scenario)


def _parts(scenario: Scenario) -> object:
    """What is built. Kinds must agree too, since a kind is code that the testbed runs as root."""
    inventory = Inventory(scenario)
    cables = {name: link.ends for name, link in inventory.links.items()}
    kinds = {function.name: function.effective_kind for function in scenario.functions}
    return inventory.switches, cables, inventory.hosts, inventory.attachments, kinds


def host_and_port(address: str, expected: str = "HOST:PORT or an http URL") -> tuple[str, int]:
    bare = address.removeprefix("tcp:").removeprefix("ssl:")
    try:
        parts = urlsplit(f"//127.0.0.1:{bare}" if bare.isdecimal() else f"//{bare}")
        if parts.hostname and parts.port != 0 and not parts.path:
            parts.hostname.encode("idna")  # What the resolver would refuse.
            return parts.hostname, parts.port or _OPENFLOW_PORT
    except ValueError:
        pass
    raise InputError(f"--controller: expected {expected}, not {quoted(address)}")
