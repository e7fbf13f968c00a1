"""`tollway testbed up`: a testbed with a controller of its own, or with a running one."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tollway.cli.options import ScenarioFile, printable
from tollway.cli.serve import (
    ServeOptions,
    has_terminal,
    noted_hangups,
    reload_scenario,
    running,
    serve,
    until_signalled,
)
from tollway.errors import TollwayError

if TYPE_CHECKING:
    from tollway.controller.server import Server
    from tollway.testbed.handle import Testbed
    from tollway.topology.scenario import Scenario

EXAMPLES = """\b
Examples:
  sudo tollway testbed up examples/network.yaml
  sudo tollway testbed up net.yaml --port 8081 --name second --policy online
  sudo tollway testbed up net.yaml --controller 127.0.0.1:6653
"""
_CONNECT_SECONDS = 120
_WAIT_SECONDS = 5
_HOSTS_LISTED = 8
_USED_WITH_A_RUNNING_CONTROLLER = (
    "token", "tls_cert", "openflow_cert", "openflow_key", "openflow_ca",
)  # fmt: skip

Controller = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Use a running controller: its OpenFlow HOST:PORT, or its REST URL. "
        "With a standby: HOST:PORT,HOST:PORT.",
    ),
]
Name = Annotated[
    str | None, typer.Option(help="What --testbed calls it. [default: the scenario file's name]")
]
Shape = Annotated[
    bool, typer.Option("--shape/--no-shape", help="Give links their stated capacity and delay.")
]
BfdInterval = Annotated[
    int | None,
    typer.Option(
        "--bfd",
        metavar="MS",
        min=0,
        max=60_000,
        help="How often switches test their links with BFD; 0 for never. "
        "[default: 50, more in a large network]",
    ),
]


def up(
    scenario_file: ScenarioFile,
    options: ServeOptions,
    controller: Controller = None,
    name: Name = None,
    shape: Shape = True,
    bfd_ms: BfdInterval = None,
) -> None:
    """Run a scenario in Mininet with a controller, until Ctrl-C.

    SIGHUP makes the controller read the scenario file again. The network stays as it was built.
    """
    if options.dry_run:
        serve(scenario_file, options)
        return
    with until_signalled():
        from tollway.formats.scenarios import load_scenario

        scenario, name = load_scenario(scenario_file), name or scenario_file.stem
        links: dict[str, Any] = {"shape": shape, "bfd_ms": bfd_ms}
        if controller is None:
            with controlled_testbed(scenario, options, name, **links) as (server, testbed):
                _stay_up(testbed, lambda: reload_scenario(server, scenario_file))
        else:
            with _remotely_controlled_testbed(
                scenario, options, name, controller, **links
            ) as testbed:
                _stay_up(testbed)


@contextmanager
def controlled_testbed(
    scenario: "Scenario", options: ServeOptions, name: str, warm: bool = True, **links: Any
) -> Iterator[tuple["Server", "Testbed"]]:
    """A testbed and a controller in this process, which answers once every switch is ready."""
    from tollway.controller.openflow.dataplane import OpenFlowDataplane
    from tollway.testbed.launch import check_testbed, start_testbed

    check_testbed(scenario)
    options = replace(options, openflow=options.openflow or "0")
    # The controller stops first, or it would take the end of the network for a failure.
    with ExitStack() as outer, running(scenario, options, warm) as server:
        dataplane = server.service.transactions.dataplane
        assert isinstance(dataplane, OpenFlowDataplane)
        # A state file has the ids and ports of earlier runs, and perhaps later edits.
        scenario = server.service.scenario
        tls = options.openflow_tls
        testbed = outer.enter_context(
            start_testbed(scenario, dataplane.address, name, server.url, tls, **links)
        )
        if not (
            server.wait_for_switches(_CONNECT_SECONDS) and testbed.wait_for_agent(_CONNECT_SECONDS)
        ):
            raise TollwayError(f"the network was not connected after {_CONNECT_SECONDS} s")
        server.serve()
        yield server, testbed


@contextmanager
def _remotely_controlled_testbed(
    scenario: "Scenario", options: ServeOptions, name: str, address: str, **links: Any
) -> Iterator["Testbed"]:
    from tollway.testbed.launch import start_testbed
    from tollway.testbed.remote import locate

    for option in fields(options):
        given = getattr(options, option.name) != option.default
        if given and option.name not in _USED_WITH_A_RUNNING_CONTROLLER:
            _say(f"--{option.name.replace('_', '-')} has no effect with --controller.")
    openflow, url, scenario = locate(address, scenario, options.token, options.tls_cert)
    with start_testbed(scenario, openflow, name, url, options.openflow_tls, **links) as testbed:
        if not testbed.wait_for_agent(_WAIT_SECONDS):
            places = " or ".join(f"{host}, port {port}," for host, port in openflow)
            _say(
                f"No controller answers OpenFlow at {places} yet; the "
                "switches keep trying. To name its REST API instead, begin with http://."
            )
        yield testbed


def _stay_up(testbed: "Testbed", reload: Callable[[], None] | None = None) -> None:
    hangups = noted_hangups() if reload else []
    had_terminal = has_terminal()
    for notice in testbed.notices:
        _say(notice)
    layout, hosts = testbed.layout, testbed.layout["hosts"]
    listed = [f"{printable(host['name'])} {host['ip']}" for host in hosts[:_HOSTS_LISTED]]
    print(
        f"Testbed {printable(testbed.name)} is up: {len(layout['bridges'])} switches and "
        f"{len(layout['functions'])} function hosts, {testbed.datapath} datapath.\n"
        f"Hosts: {', '.join(listed)}{', …' if len(hosts) > _HOSTS_LISTED else ''}\n"
        + (f"REST API and dashboard: {testbed.url}\n" if testbed.url else "")
        + "Ctrl-C stops it.",
        flush=True,
    )
    while testbed.is_running():
        time.sleep(0.1)
        if reload and hangups:
            if had_terminal and not has_terminal():  # This SIGHUP says that it was closed.
                return
            hangups.clear()
            reload()
    raise TollwayError("the testbed's processes have ended")


def _say(message: str) -> None:
    print(message, file=sys.stderr)
