"""`tollway demo`"""

import sys
from contextlib import ExitStack
from dataclasses import asdict

import typer

from tollway.cli.options import AsJson, Seed, print_json
from tollway.cli.serve import ServeOptions, running
from tollway.cli.testbed_up import controlled_testbed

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
    from tollway.controller.client import Client
    from tollway.testbed.demo import Demo, demo_scenario
    from tollway.testbed.requirements import obstacle

    scenario, reason = demo_scenario(seed), obstacle()
    if reason:
        print(f"{reason}\nThis is a dry run: real decisions, but no packets.\n", file=sys.stderr)
    print(
        f"Starting a controller for {len(scenario.switches)} switches and "
        f"{len(scenario.datacenters)} data centres. The first run also compiles the solver.",
        file=sys.stderr,
    )
    options = ServeOptions(port=0, slot_seconds=0, dry_run=bool(reason), log_level="warning")
    with ExitStack() as stack:
        if reason:
            server, testbed = stack.enter_context(running(scenario, options)), None
            server.serve()
        else:
            server, testbed = stack.enter_context(controlled_testbed(scenario, options, "demo"))
        show = Demo(scenario, stack.enter_context(Client(server.url)), testbed)
        for line in show.run(seed):
            print(line, file=sys.stderr if as_json else sys.stdout, flush=True)
    if as_json:
        print_json(asdict(show.summary))
