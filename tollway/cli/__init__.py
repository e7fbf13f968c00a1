"""The `tollway` command. Each module adds its commands, and imports the rest when one runs."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from tollway.errors import InputError, TollwayError

_COMMAND_MODULES = (
    "demo", "scenarios", "workload", "solve", "experiments", "serve", "testbed", "agent",
    "state", "status", "request", "accounts", "drain", "trace", "replay", "discover", "doctor",
)  # fmt: skip
_EXAMPLES = """\b
Examples:
  tollway demo
  tollway generate --nodes 50 -o net.yaml
  tollway workload net.yaml --requests 2000 -o requests.csv
  tollway solve net.yaml requests.csv
  tollway serve net.yaml --dry-run
"""


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"tollway {import_module('tollway').__version__}")
        raise typer.Exit


def _common_options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def _build_app() -> typer.Typer:
    app = typer.Typer(
        help="Admit NFV requests for the most profit, place their functions, steer their packets.",
        epilog=_EXAMPLES,
        no_args_is_help=True,
        add_completion=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_common_options)
    for name in _COMMAND_MODULES:
        import_module(f"{__name__}.{name}").register(app)
    return app


def main() -> None:
    """Run the command line. Bad input exits 2, any other expected failure 1."""
    # The matrices here are small, and idle BLAS threads spin on the cores that do the work.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Python's collector would otherwise take a fifth of a large batch's time.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)  # and it would look at every library once more at the end
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # any name, in any locale
    try:
        _build_app()(prog_name="tollway")
    except TollwayError as error:
        print(f"tollway: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print("tollway: out of memory; use fewer requests or a smaller network", file=sys.stderr)
        sys.exit(1)
