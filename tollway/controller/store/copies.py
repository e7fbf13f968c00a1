"""Backing up, restoring and moving a state.

Each makes a snapshot in a temporary SQLite file, checks it, and then puts it in place in one step.
"""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, NamedTuple

import orjson

from tollway.controller.store import database
from tollway.controller.store.database import Connection
from tollway.controller.store.recovery import read_stored
from tollway.controller.store.upgrade import upgrade_version_2
from tollway.errors import InputError, TollwayError

if TYPE_CHECKING:
    from tollway.controller.store.postgres import Database

_ROWS_AT_ONCE = 200


class Copied(NamedTuple):
    decided: int
    live: int
    replaced: Path | None = None
    """Where the state that was in its place is kept."""


def back_up(source: "Path | Database", target: Path) -> Copied:
    """A controller may go on running."""
    _require_state(source)
    _require_unused(target)
    with _temporary(target) as snapshot:
        copied = _take_checked(source, snapshot)
        _move(snapshot, target)
    return copied


def copy(source: "Path | Database", target: "Path | Database") -> Copied:
    """Not while a controller runs, since what it decides later would stay behind."""
    _require_state(source)
    if isinstance(target, Path):
        _require_unused(target)
    elif target.has_state():
        raise _occupied(target)
    with closing(database.lock(source)) if isinstance(source, Path) else source.alone():
        return _transfer(source, target, None)


def restore(backup: Path, target: "Path | Database") -> Copied:
    """The state that it replaces is kept as a file: beside `target`, or else beside `backup`."""
    _require_state(backup)
    if isinstance(target, Path) and target.exists() and target.samefile(backup):
        raise InputError(f"{target}: the backup and the state are the same file")
    beside = target.resolve() if isinstance(target, Path) else backup
    return _transfer(backup, target, database.unused_name(beside, ".before-restore"))


def _transfer(source: "Path | Database", target: "Path | Database", kept: Path | None) -> Copied:
    with _temporary(target) as snapshot:
        copied = _take_checked(source, snapshot)
        if isinstance(target, Path):
            return copied._replace(replaced=_put_in_file(snapshot, target, kept))
        if (version := database.format_version(snapshot)) == 1:
            raise InputError(f"{source}: has format version 1; start a controller on it once")
        if version == 2:
            upgrade_version_2(snapshot)
        return copied._replace(replaced=_put_in_database(snapshot, target, kept))


def _require_state(source: "Path | Database") -> None:
    if isinstance(source, Path) and not (os.access(source, os.R_OK) and source.is_file()):
        raise InputError(f"{source}: is not a file that this user can read")
    if not (database.format_version(source) if isinstance(source, Path) else source.has_state()):
        raise InputError(f"{source}: holds no state")


def _require_unused(target: Path) -> None:
    for each in (target, Path(f"{target.resolve()}-wal")):
        if os.access(each, os.F_OK) and not (each.is_file() and each.stat().st_size == 0):
            raise InputError(f"{each}: exists already, and was left as it is; choose another name")


def _occupied(target: "Database") -> InputError:
    return InputError(f"{target}: holds a state already, which only `restore` replaces")


@contextmanager
def _temporary(target: "Path | Database") -> Iterator[Path]:
    """On the target's disk, so that it can be renamed."""
    beside = target.resolve().parent if isinstance(target, Path) else None
    try:
        with TemporaryDirectory(prefix=".tollway-", dir=beside) as folder:
            (snapshot := Path(folder, "state.db")).touch(0o600)
            yield snapshot
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        kind = InputError if isinstance(error, FileNotFoundError) else TollwayError
        raise kind(f"{target}: cannot be written: {cause}") from None


def _take_checked(source: "Path | Database", snapshot: Path) -> Copied:
    try:
        _take(source, snapshot)
        with closing(database.open_reader(snapshot)) as reader:
            (verdict,) = reader.execute("PRAGMA integrity_check(1)").fetchone()
            if verdict != "ok":
                raise ValueError(verdict.splitlines()[-1])
            if reader.execute("PRAGMA user_version").fetchone() == (database.FORMAT_VERSION,):
                progress = reader.execute("SELECT value FROM facts WHERE name = 'progress'")
                read_stored(reader, orjson.loads(progress.fetchone()[0])["policy"])
            counts = "SELECT (SELECT count(*) FROM requests), (SELECT count(*) FROM flows)"
            return Copied(*reader.execute(counts).fetchone())
    except sqlite3.OperationalError:  # The disk is at fault, and not the state.
        raise
    except (sqlite3.Error, ValueError, LookupError, TypeError) as error:
        raise InputError(f"{source}: the state is damaged ({error}); nothing was copied") from None


def _take(source: "Path | Database", snapshot: Path) -> None:
    """All of one moment, whatever is written meanwhile."""
    with closing(sqlite3.connect(snapshot, isolation_level=None)) as file:
        file.execute("PRAGMA journal_mode=OFF")
        if isinstance(source, Path):
            with closing(database.open_reader(source)) as reader:
                reader.backup(file)
        else:
            with closing(source.connect()) as server:
                server.execute("BEGIN")
                file.execute("BEGIN")
                database.create_tables(file)
                for table in database.TABLES:
                    server.execute(f"DECLARE {table} NO SCROLL CURSOR FOR SELECT * FROM {table}")
                    while rows := server.execute(f"FETCH {_ROWS_AT_ONCE} {table}").fetchall():
                        file.executemany(f"INSERT INTO {table} VALUES {_marks(rows[0])}", rows)
                file.execute("COMMIT")
        file.execute("PRAGMA journal_mode=DELETE")  # One file, which a read-only disk can hold.


def _put_in_file(snapshot: Path, target: Path, kept: Path | None) -> Path | None:
    with closing(database.lock(target)):
        real = target.resolve()
        _take_owner(real if real.exists() else real.parent, snapshot, Path(f"{real}.lock"))
        kept = _set_aside(real, kept) if kept and not _is_foreign(real) else None
        _require_unused(target)
        _move(snapshot, real)
    return kept


def _is_foreign(file: Path) -> bool:
    """Another program's database. One that cannot be read may be a damaged state."""
    with suppress(sqlite3.Error), closing(database.open_reader(file)) as reader:
        (owner,) = reader.execute("PRAGMA application_id").fetchone()
        return bool(owner != database.APPLICATION_ID)
    return False


def _set_aside(state: Path, kept: Path) -> Path | None:
    """By renaming, which also works for a damaged one. A crash's log has its last changes."""
    is_kept = False
    for ending in ("", "-wal"):
        if (part := Path(f"{state}{ending}")).exists() and part.stat().st_size:
            part.replace(f"{kept}{ending}")
            is_kept = True
    Path(f"{state}-shm").unlink(missing_ok=True)
    return kept if is_kept else None


def _take_owner(model: Path, *files: Path) -> None:
    """Root may restore for a controller that is not root."""
    if os.name == "posix" and os.geteuid() == 0:
        for file in files:
            with suppress(PermissionError):
                os.chown(file, model.stat().st_uid, model.stat().st_gid)


def _put_in_database(snapshot: Path, target: "Database", kept: Path | None) -> Path | None:
    with target.alone() as server, closing(database.open_reader(snapshot)) as file:
        if not server.execute("SELECT 1 FROM facts").fetchone():
            kept = None
        elif not kept:
            raise _occupied(target)
        else:
            with _temporary(kept) as earlier:
                _take(target, earlier)
                _move(earlier, kept)
        for table in database.TABLES:
            _replace_rows(table, file, server)
    return kept


def _replace_rows(table: str, file: sqlite3.Connection, server: Connection) -> None:
    server.execute(f"DELETE FROM {table}")
    reading = file.execute(f"SELECT * FROM {table}")
    names = ", ".join(name for name, *_ in reading.description)
    while rows := reading.fetchmany(_ROWS_AT_ONCE):
        marks = ", ".join(map(_marks, rows))
        cells = [cell for row in rows for cell in row]
        server.execute(f"INSERT INTO {table} ({names}) VALUES {marks}", cells)


def _marks(row: tuple[object, ...]) -> str:
    return f"({', '.join('?' * len(row))})"


def _move(snapshot: Path, target: Path) -> None:
    """On return it is on the disk under its new name."""
    with snapshot.open("r+b") as file:
        os.fsync(file.fileno())
    snapshot.replace(real := target.resolve())
    with suppress(OSError), ExitStack() as stack:  # Not every system can sync a folder.
        stack.callback(os.close, folder := os.open(real.parent, os.O_RDONLY))
        os.fsync(folder)
