"""`tollway state backup | restore | copy`"""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tollway.cli.options import printable
from tollway.errors import InputError

if TYPE_CHECKING:
    from tollway.controller.store.copies import Copied

_EXAMPLES = """\b
Examples:
  tollway state backup net.db monday.db
  tollway state restore monday.db net.db
  tollway state copy net.db postgresql://tollway@db.example.org/tollway
"""
_EITHER = "A state file, or a postgresql:// URL."
State = Annotated[str, typer.Argument(metavar="STATE", help=_EITHER)]
Backup = Annotated[str, typer.Argument(metavar="BACKUP", help="A file.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        help="Back up, restore or move a controller's state.",
        epilog=_EXAMPLES,
        no_args_is_help=True,
        rich_markup_mode=None,
    )
    group.callback()(_hide_notes_on_temporary_files)
    for command in (backup, restore, copy):
        group.command(epilog=_EXAMPLES)(command)
    app.add_typer(group, name="state")


def _hide_notes_on_temporary_files() -> None:
    logging.getLogger("tollway").setLevel(logging.ERROR)


def backup(state: State, file: Backup) -> None:
    """Write the state to a new file. Its controller may go on running."""
    from tollway.controller.store import copies
    from tollway.controller.store.state_file import locate

    _report(copies.back_up(locate(state), target := _file(file)), "Backed up", target)


def restore(file: Backup, state: State) -> None:
    """Put a backup in the place of a state, which is kept. Stop its controllers first."""
    from tollway.controller.store import copies
    from tollway.controller.store.state_file import locate

    _report(copies.restore(_file(file), target := locate(state)), "Restored", target)


def copy(
    source: Annotated[str, typer.Argument(metavar="FROM", help=_EITHER)],
    destination: Annotated[str, typer.Argument(metavar="TO", help="The same, without a state.")],
) -> None:
    """Copy a whole state, also between SQLite and PostgreSQL. Stop its controllers first."""
    from tollway.controller.store import copies
    from tollway.controller.store.state_file import locate

    _report(copies.copy(locate(source), target := locate(destination)), "Copied", target)


def _file(name: str) -> Path:
    from tollway.controller.store.state_file import locate

    if not isinstance(place := locate(name), Path):
        raise InputError(f"{place}: a backup is a file; `tollway state copy` takes two databases")
    return place


def _report(copied: "Copied", verb: str, target: object) -> None:
    requests = f"{copied.decided:,} request{'s' * (copied.decided != 1)}"
    print(printable(f"{verb} {requests} ({copied.live:,} live) to {target}."))
    if copied.replaced:
        print(printable(f"The state that it replaces is kept as {copied.replaced}."))
