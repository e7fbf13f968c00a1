"""`tollway serve`, when the user's own `AppManager` has started Tollway's application."""

import os
import shlex
import sys
import threading
from dataclasses import replace
from typing import Any

import typer

from tollway.cli import options as shared
from tollway.cli.serve import ServeOptions, running, with_serve_options
from tollway.controller.openflow.transport.applications import HostManager
from tollway.errors import TollwayError
from tollway.formats.scenarios import load_scenario

ARGUMENTS = "TOLLWAY_SERVE"


def serve_under_manager(application: Any, framework: Any) -> None:
    """Runs as one of the manager's tasks, until the manager stops the application."""

    def serve(scenario_file: shared.ScenarioFile, options: ServeOptions) -> None:
        options = replace(options, framework=framework)
        with running(load_scenario(scenario_file), options) as server:
            server.serve()
            application.is_stopped.wait()

    def run_command() -> None:
        command = typer.Typer(add_completion=False, rich_markup_mode=None)
        command.command()(with_serve_options(serve))
        try:
            command(shlex.split(os.environ.get(ARGUMENTS, "")), prog_name=f"{ARGUMENTS}=")
        except TollwayError as error:
            print(f"tollway: {error}", file=sys.stderr)

    controller = threading.Thread(target=run_command, name="serve", daemon=True)
    HostManager(application, framework).run_beside(controller)
