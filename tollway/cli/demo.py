"""`tollway demo`"""

import sys
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import typer

from tollway.cli.options import AsJson, Seed, print_json
from tollway.cli.serve import ServeOptions, running
from tollway.cli.testbed_up import controlled_testbed
from tollway.errors import TollwayError

if TYPE_CHECKING:
    from tollway.controller.server import Server
    from tollway.testbed.handle import Testbed
    from tollway.topology.scenario import Scenario

_EXAMPLES = """\b
Examples:
  sudo tollway demo
  sudo tollway demo --seed 3 --json
"""


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(demo)


def demo(seed: Seed = 0, as_json: AsJson = False) -> None:
    """Show the whole product on a small real network, then clean up.

    Where Mininet cannot run, it says why and makes the same decisions without traffic.
    """
    from tollway.client import Client
    from tollway.testbed.demo import Demo, demo_scenario
    from tollway.testbed.demo_instances import POLICY, THRESHOLD, InstancesDemo, instances_scenario

    scenario = demo_scenario(seed)
    print(
        f"Starting {len(scenario.switches)} switches, {len(scenario.datacenters)} data centres "
        "and a controller. The first run also compiles the solvers.",
        file=sys.stderr,
    )
    options = ServeOptions(port=0, slot_seconds=0, log_level="warning")
    output = sys.stderr if as_json else sys.stdout
    with ExitStack() as stack:
        server, testbed = _start(scenario, options, stack)
        show = Demo(scenario, stack.enter_context(Client(server.url)), testbed)
        for line in show.run(seed):
            print(line, file=output, flush=True)
    options = replace(options, policy=POLICY, threshold=THRESHOLD, dry_run=not testbed)
    with ExitStack() as stack:
        server, testbed = _start(instances_scenario(), options, stack)
        show = InstancesDemo(stack.enter_context(Client(server.url)), testbed, show.summary)
        for line in show.run(seed):
            print(line, file=output, flush=True)
    if as_json:
        print_json(asdict(show.summary))


def _start(
    scenario: "Scenario", options: ServeOptions, stack: ExitStack
) -> tuple["Server", "Testbed | None"]:
    """The controller starts cold, so as not to wait for the code of chains, which is not shown."""
    try:
        if not options.dry_run:
            return stack.enter_context(controlled_testbed(scenario, options, "demo", warm=False))
    except TollwayError as error:
        print(f"{error}\nThis is a dry run: real decisions, but no packets.", file=sys.stderr)
    server = stack.enter_context(running(scenario, replace(options, dry_run=True), warm=False))
    server.serve()
    return server, None
