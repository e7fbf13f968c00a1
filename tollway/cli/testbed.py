"""`tollway testbed up | exec | shell | cut | restore`"""

import sys
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from tollway.cli import testbed_up
from tollway.cli.serve import with_serve_options

if TYPE_CHECKING:
    from tollway.testbed.handle import Testbed

TestbedChoice = Annotated[
    str | None,
    typer.Option(
        "--testbed",
        metavar="NAME",
        envvar="TOLLWAY_TESTBED",
        help="Which testbed, by name or id. Needed only if several are running.",
    ),
]
SwitchName = Annotated[str, typer.Argument(metavar="SWITCH")]

_EXAMPLES = """\b
Examples:
  sudo tollway testbed up examples/network.yaml
  sudo tollway testbed exec s1 -- ping -c 3 10.0.0.3
  sudo tollway testbed cut s1 s2
"""
_EXEC_EXAMPLES = """\b
Examples:
  sudo tollway testbed exec s1 -- ping -c 3 10.0.0.3
  sudo tollway testbed exec dc1 --function firewall -- nft list ruleset
  sudo tollway testbed exec s3 -- bash
"""
_SHELL_EXAMPLES = """\b
Examples:
  sudo tollway testbed shell
  echo 'dpctl dump-flows' | sudo tollway testbed shell
"""
_LINK_EXAMPLES = """\b
Examples:
  sudo tollway testbed cut s1 s2
  sudo tollway testbed restore s1 s2
"""


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Run a scenario in Mininet, with real switches and functions. Needs root.",
        epilog=_EXAMPLES,
        no_args_is_help=True,
        rich_markup_mode=None,
    )
    group.command(epilog=testbed_up.EXAMPLES)(with_serve_options(testbed_up.up))
    group.command("exec", epilog=_EXEC_EXAMPLES)(execute)
    group.command(epilog=_SHELL_EXAMPLES)(shell)
    group.command(epilog=_LINK_EXAMPLES)(cut)
    group.command(epilog=_LINK_EXAMPLES)(restore)
    app.add_typer(group, name="testbed")


def execute(
    switch: SwitchName,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    function: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Use this function's host; SWITCH is its data centre."),
    ] = None,
    choice: TestbedChoice = None,
) -> None:
    """Run a command on a switch's host.

    It has your input, output and working folder, and its exit code is passed on.
    """
    testbed = _find(choice)
    host = testbed.host(switch) if function is None else testbed.function_host(switch, function)
    raise typer.Exit(host.call(command))


def shell(choice: TestbedChoice = None) -> None:
    """Open Mininet's own prompt on the running testbed.

    There, the Nth switch of the scenario is sN and its host is hN. Function hosts are f1, f2, ...
    Leaving the prompt leaves the testbed running.
    """
    testbed = _find(choice)
    with ExitStack() as stack:
        if sys.stdin.isatty():
            import termios

            # Mininet changes the terminal's mode, and does not change it back.
            stack.callback(termios.tcsetattr, 0, termios.TCSANOW, termios.tcgetattr(0))
            print(testbed.legend(), file=sys.stderr)
        testbed.prompt()


def cut(first: SwitchName, second: SwitchName, choice: TestbedChoice = None) -> None:
    """Take down the link between two switches."""
    _find(choice).cut(first, second)


def restore(first: SwitchName, second: SwitchName, choice: TestbedChoice = None) -> None:
    """Bring a link back up."""
    _find(choice).restore(first, second)


def _find(choice: str | None) -> "Testbed":
    from tollway.testbed.lookup import find_testbed

    return find_testbed(choice)
