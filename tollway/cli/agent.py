"""`tollway agent`: one data centre's functions on this machine."""

import time
from collections.abc import Callable
from pathlib import Path
from subprocess import Popen
from typing import TYPE_CHECKING, Annotated, Literal, TypeVar

import typer

from tollway.cli import systemd
from tollway.cli.config import Config
from tollway.cli.options import ScenarioFile, printable
from tollway.cli.serve import ServeOptions, has_terminal, noted_hangups, until_signalled
from tollway.errors import InputError, TollwayError, quoted

if TYPE_CHECKING:
    from tollway.controller.agent_secrets import Identity
    from tollway.topology.scenario import Scenario

Files = TypeVar("Files")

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
    config: Config = None,
) -> None:
    """Run one data centre's functions on this machine, until Ctrl-C. It needs root.

    SIGHUP makes it read the scenario and the secrets again, and start anew if they have changed.
    """
    hangups = noted_hangups()
    with until_signalled():
        from tollway.controller.agent_secrets import read_identities
        from tollway.controller.logs import logging_to_stderr
        from tollway.formats.scenarios import load_scenario
        from tollway.testbed.functions.kinds import load_kinds
        from tollway.testbed.machine import check_functions, start_agent
        from tollway.testbed.remote import host_and_port
        from tollway.topology.inventory import Inventory

        tls = ServeOptions(
            openflow_cert=openflow_cert, openflow_key=openflow_key, openflow_ca=openflow_ca
        ).openflow_tls
        named = ",".join(controller).split(",")
        addresses = [host_and_port(each.strip(), expected="HOST:PORT") for each in named]
        targets = [f"{'ssl' if tls else 'tcp'}:{host}:{port}" for host, port in addresses]
        interfaces = _by_function(interface or [])
        hosts = ", ".join(f"{function} on {name}" for function, name in interfaces.items())

        def read_files() -> "tuple[Scenario, Identity]":
            scenario = load_scenario(scenario_file)
            check_functions(Inventory(scenario), datacenter, interfaces)
            if not (identity := read_identities(secrets).get(datacenter)):
                raise InputError(f"{secrets}: has no line for {quoted(datacenter)}")
            load_kinds(scenario)
            return scenario, identity

        files = read_files()
        with logging_to_stderr(log_level):
            while True:
                with start_agent(*files, interfaces, targets, tls, log_level) as process:
                    print(printable(f"Data centre {datacenter} is up: {hosts}."))
                    print("Ctrl-C stops it.", flush=True)
                    systemd.ready(f"Running {hosts}")
                    files = _wait_for_other_files(process, hangups, files, read_files)


def _wait_for_other_files(
    process: "Popen[str]", hangups: list[int], running: Files, read_files: Callable[[], Files]
) -> Files:
    """Files with an error, or without a change, leave the functions running."""
    had_terminal = has_terminal()
    while process.poll() is None:
        time.sleep(0.1)
        if hangups:
            if had_terminal and not has_terminal():  # This SIGHUP says that it was closed.
                raise KeyboardInterrupt
            hangups.clear()
            if (files := systemd.reloaded(read_files)) is None:
                continue
            if files != running:
                return files
            systemd.ready("The files have not changed")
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
