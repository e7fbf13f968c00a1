"""Upgrading a state file of an earlier format: a copy first, and then one transaction."""

import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from tollway.admission.requests import customer_name
from tollway.controller.store import database
from tollway.controller.store.encoding import to_json
from tollway.controller.store.recovery import read_stored
from tollway.controller.store.writer import StateWriter
from tollway.errors import TollwayError

log = logging.getLogger(__name__)


def upgrade_version_2(path: Path) -> None:
    with upgrading(path, 2) as (_, connection):
        database.create_tables(connection)
        _move_counts_out_of_allocations(connection)
        _tidy_customers(connection)
        query = "SELECT json_extract(value, '$.policy') FROM facts WHERE name = 'progress'"
        (policy,) = connection.execute(query).fetchone()
        read_stored(connection, policy)  # A damaged file must stay as it is.


def _move_counts_out_of_allocations(connection: database.Connection) -> None:
    """`2 NUMBER COUNT COUNT COUNT COUNT LABEL…` had what earlier meters had let through."""
    query = "SELECT * FROM allocations WHERE allocation LIKE '2 %'"
    for name, allocation in connection.execute(query).fetchall():
        _, number, *rest = allocation.split()
        totals = [*map(int, rest[:4]), *[None] * 4]
        connection.execute("INSERT INTO counts VALUES (?, ?, '[]')", [name, to_json(totals)])
        shorter = " ".join(["1", number, *rest[4:]])
        connection.execute("REPLACE INTO allocations VALUES (?, ?)", [name, shorter])


def _tidy_customers(connection: database.Connection) -> None:
    """Usage goes by this column. The requests themselves stay as they were posted."""
    query = "SELECT DISTINCT customer FROM requests WHERE customer IS NOT NULL"
    for (typed,) in connection.execute(query).fetchall():
        if (name := customer_name(typed)) != typed:
            renaming = "UPDATE requests SET customer = ? WHERE customer = ?"
            connection.execute(renaming, [name or None, typed])


@contextmanager
def upgrading(path: Path, version: int) -> Iterator[tuple[StateWriter, database.Connection]]:
    """Whatever cannot be decoded inside the block means a damaged file, which stays as it is."""
    backup = _back_up(path, version)
    try:
        with (
            closing(StateWriter(database.open_writer(path), None)) as writer,
            writer.transaction() as connection,
        ):
            yield writer, connection
    except (ValueError, LookupError, TypeError) as error:
        backup.unlink()
        raise database.unusable(path, error) from None
    message = "%s now has format version %d; the earlier file is kept as %s"
    log.warning(message, path, database.FORMAT_VERSION, backup)


def _back_up(path: Path, version: int) -> Path:
    """The copy gets its name only once it is whole, so a kill leaves none that only seems so."""
    backup = database.unused_name(path, f".v{version}-backup")
    unfinished = path.with_name(f".{path.name}.part")
    try:
        unfinished.unlink(missing_ok=True)
        unfinished.touch(path.stat().st_mode & 0o777)
        with (
            closing(database.open_reader(path)) as source,
            closing(sqlite3.connect(unfinished)) as copy,
        ):
            copy.execute("PRAGMA journal_mode=OFF")
            source.backup(copy)
        with unfinished.open("r+b") as file:
            os.fsync(file.fileno())
        unfinished.replace(backup)
    except (sqlite3.Error, OSError) as error:
        cause = database.explain(path, error)
        unfinished.unlink(missing_ok=True)
        raise TollwayError(
            f"{path}: not upgraded, and left as it is. A copy must be made first, but {cause}"
        ) from None
    return backup
