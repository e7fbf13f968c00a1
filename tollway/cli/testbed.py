"""`tollway testbed up | exec | shell | cut | restore | stop | start`"""

import sys
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated

import typer

from tollway.cli import testbed_up
from tollway.cli.serve import with_serve_options
from tollway.errors import InputError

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
PartName = Annotated[str, typer.Argument(metavar="NAME")]
FunctionName = Annotated[
    str | None,
    typer.Option(metavar="FUNCTION", help="Use this function's host; NAME is its data centre."),
]
IsHost = Annotated[bool, typer.Option("--host", help="NAME is a host, not a switch.")]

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
  sudo tollway testbed cut s1 s2 --silent
  sudo tollway testbed restore s1 s2
"""
_STOP_EXAMPLES = """\b
Examples:
  sudo tollway testbed stop s2
  sudo tollway testbed stop s2 --control-only
  sudo tollway testbed stop dc1 --function firewall
  sudo tollway testbed start s2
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
    group.command(epilog=_STOP_EXAMPLES)(stop)
    group.command(epilog=_STOP_EXAMPLES)(start)
    app.add_typer(group, name="testbed")


def execute(
    name: PartName,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND...")],
    function: FunctionName = None,
    choice: TestbedChoice = None,
) -> None:
    """Run a command on a host, given by its own name or by its switch's.

    It has your input, output and working folder, and its exit code is passed on.
    """
    testbed = _find(choice)
    host = testbed.host(name) if function is None else testbed.function_host(name, function)
    raise typer.Exit(host.call(command))


def shell(choice: TestbedChoice = None) -> None:
    """Open Mininet's own prompt on the running testbed.

    There, switches are s1, s2, ..., hosts are h1, h2, ... and function hosts are f1, f2, ...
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


def cut(
    first: SwitchName,
    second: SwitchName,
    silent: Annotated[
        bool, typer.Option("--silent", help="Drop every packet, but leave the ports up.")
    ] = False,
    choice: TestbedChoice = None,
) -> None:
    """Take down the link between two switches."""
    testbed = _find(choice)
    (testbed.silence if silent else testbed.cut)(first, second)


def restore(first: SwitchName, second: SwitchName, choice: TestbedChoice = None) -> None:
    """Bring a link back up."""
    _find(choice).restore(first, second)


def stop(
    name: PartName,
    function: FunctionName = None,
    host: IsHost = False,
    control_only: Annotated[
        bool, typer.Option("--control-only", help="The switch only loses its controller.")
    ] = False,
    choice: TestbedChoice = None,
) -> None:
    """Stop a switch, a host or a function, as a failure would."""
    if (function is not None) + host + control_only > 1:
        raise InputError("give only one of --function, --host and --control-only")
    testbed = _find(choice)
    if function is not None:
        testbed.stop_function(name, function)
    elif host:
        testbed.stop_host(name)
    elif control_only:
        testbed.disconnect_switch(name)
    else:
        testbed.stop_switch(name)


def start(
    name: PartName,
    function: FunctionName = None,
    host: IsHost = False,
    choice: TestbedChoice = None,
) -> None:
    """Start what `stop` has stopped."""
    if function is not None and host:
        raise InputError("give only one of --function and --host")
    testbed = _find(choice)
    if function is not None:
        testbed.start_function(name, function)
    elif host:
        testbed.start_host(name)
    else:
        testbed.start_switch(name)


def _find(choice: str | None) -> "Testbed":
    from tollway.testbed.lookup import find_testbed

    return find_testbed(choice)
