"""Where a controller in another process is, from what the user typed."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from tollway.client import Client
from tollway.controller.views import describe_topology
from tollway.errors import InputError, quoted
from tollway.topology.scenario import Scenario

_OPENFLOW_PORT = 6653


class RemoteAddress(NamedTuple):
    openflow: tuple[str, int]
    url: str | None


def locate(
    address: str, scenario: Scenario, token: str | None, authority: Path | None
) -> RemoteAddress:
    """`address` is that of OpenFlow, or the URL of a REST API that can be asked for it."""
    if not address.startswith(("http://", "https://")):
        return RemoteAddress(_host_and_port(address), None)
    with Client(address, token, authority) as client:
        port, network = client.state()["openflow_port"], client.call("GET", "/v1/topology")
    if port is None:
        raise InputError(f"--controller: {address} runs with --dry-run, so it takes no switches")
    if describe_topology(Scenario.model_validate(network)) != describe_topology(scenario):
        raise InputError(f"--controller: {address} runs another scenario")
    return RemoteAddress((str(urlsplit(address).hostname), port), address)


def _host_and_port(address: str) -> tuple[str, int]:
    bare = address.removeprefix("tcp:").removeprefix("ssl:")
    try:
        parts = urlsplit(f"//127.0.0.1:{bare}" if bare.isdecimal() else f"//{bare}")
        if parts.hostname and parts.port != 0 and not parts.path:
            parts.hostname.encode("idna")  # What the resolver would refuse.
            return parts.hostname, parts.port or _OPENFLOW_PORT
    except ValueError:
        pass
    raise InputError(f"--controller: expected HOST:PORT or an http URL, not {quoted(address)}")
