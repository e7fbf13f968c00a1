"""`tollway serve`, when the user's own `AppManager` has started Tollway's application."""

import os
import shlex
import sys
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from tollway.cli import options as shared
from tollway.cli.serve import ServeOptions, running, with_serve_options
from tollway.controller.openflow.transport.applications import HostManager
from tollway.errors import TollwayError
from tollway.formats.scenarios import load_scenario

ARGUMENTS = "TOLLWAY_SERVE"
DEFAULT_SCENARIO = "net.yaml"


def serve_under_manager(application: Any, framework: Any) -> None:
    """Runs as one of the manager's tasks, until the manager stops the application.

    If the controller cannot start, the process ends, since nothing else listens for switches.
    """

    def serve(scenario_file: shared.ScenarioFile, options: ServeOptions) -> None:
        address = options.openflow or _managers_address(application.CONF)
        options = replace(options, framework=framework, openflow=address)
        with running(load_scenario(scenario_file), options) as server:
            server.serve()
            while not application.is_stopped.wait(0.1):
                server.require_lead()

    def run_command() -> None:
        command = typer.Typer(add_completion=False, rich_markup_mode=None)
        command.command()(with_serve_options(serve))
        try:
            command(_arguments(), prog_name=f"{ARGUMENTS}=")
        except TollwayError as error:
            print(f"tollway: {error}", file=sys.stderr)
        except SystemExit as end:
            if not end.code:
                return
        os._exit(1)

    controller = threading.Thread(target=run_command, name="serve", daemon=True)
    HostManager(application, framework).run_beside(controller)


def _arguments() -> list[str]:
    try:
        arguments = shlex.split(os.environ.get(ARGUMENTS, ""))
    except ValueError as error:
        raise TollwayError(f"{ARGUMENTS}: {error}") from None
    if not arguments and not Path(DEFAULT_SCENARIO).is_file():
        raise TollwayError(
            f"there is no {DEFAULT_SCENARIO} in this folder; name a scenario and any other "
            f'arguments of `tollway serve` as in {ARGUMENTS}="examples/network.yaml --port 8090"'
        )
    return arguments or [DEFAULT_SCENARIO]


def _managers_address(configuration: Any) -> str:
    """From `--ofp-listen-host` and `--ofp-tcp-listen-port`, but on loopback unless it was asked."""
    host, port = ServeOptions().openflow_address
    if configuration.get_location("ofp_listen_host").location.is_user_controlled:
        host = configuration.ofp_listen_host
    return f"{host}:{configuration.ofp_tcp_listen_port or port}"
