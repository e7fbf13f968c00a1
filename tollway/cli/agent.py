"""`tollway agent`: one data centre's functions on this machine."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from tollway.cli.options import ScenarioFile, printable
from tollway.cli.serve import ServeOptions, until_signalled
from tollway.errors import InputError, TollwayError, quoted

_EXAMPLES = """\b
Examples:
  sudo tollway agent net.yaml --datacenter lab --controller 192.0.2.1:6653 \\
      --secrets agents.txt --interface nat=eth1 --interface firewall=eth2
"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(agent)


def agent(
    scenario_file: ScenarioFile,
    datacenter: Annotated[str, typer.Option(metavar="NAME", help="The one that this machine is.")],
    controller: Annotated[
        list[str],
        typer.Option(
            metavar="HOST:PORT", help="Where switches connect. Repeat it to name a standby."
        ),
    ],
    secrets: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="Has the line `DATACENTER: SECRET`, as serve's --agent-secrets."
        ),
    ],
    interface: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FUNCTION=INTERFACE",
            help="The interface that is cabled to a function's port. Repeat it for each function.",
        ),
    ] = None,
    openflow_cert: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Dial with TLS, and show this certificate.")
    ] = None,
    openflow_key: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Its private key.")
    ] = None,
    openflow_ca: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Take only a controller signed by this.")
    ] = None,
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], typer.Option(help="How much to log.")
    ] = "info",
) -> None:
    """Run one data centre's functions on this machine, until Ctrl-C. It needs root."""
    with until_signalled():
        from tollway.controller.agent_secrets import read_identities
        from tollway.formats.scenarios import load_scenario
        from tollway.testbed.machine import check_functions, start_agent
        from tollway.testbed.remote import host_and_port
        from tollway.topology.inventory import Inventory

        tls = ServeOptions(
            openflow_cert=openflow_cert, openflow_key=openflow_key, openflow_ca=openflow_ca
        ).openflow_tls
        addresses = [host_and_port(each, expected="HOST:PORT") for each in controller]
        targets = [f"{'ssl' if tls else 'tcp'}:{host}:{port}" for host, port in addresses]
        scenario, interfaces = load_scenario(scenario_file), _by_function(interface or [])
        check_functions(Inventory(scenario), datacenter, interfaces)
        if not (identity := read_identities(secrets).get(datacenter)):
            raise InputError(f"{secrets}: has no line for {quoted(datacenter)}")
        with start_agent(scenario, identity, interfaces, targets, tls, log_level) as process:
            hosts = ", ".join(f"{function} on {name}" for function, name in interfaces.items())
            print(printable(f"Data centre {datacenter} is up: {hosts}."))
            print("Ctrl-C stops it.", flush=True)
            process.wait()
            raise TollwayError("the agent's processes have ended")


def _by_function(pairs: list[str]) -> dict[str, str]:
    interfaces: dict[str, str] = {}
    for pair in pairs:
        function, _, name = pair.rpartition("=")
        if not (function and name):
            raise InputError(f"--interface: expected FUNCTION=INTERFACE, not {quoted(pair)}")
        if interfaces.setdefault(function, name) != name:
            raise InputError(f"--interface: {quoted(function)} is named twice")
    return interfaces
