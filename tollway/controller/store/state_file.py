"""A state, in a file or in PostgreSQL, from its opening to its closing."""

import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from tollway.admission.engine import Engine
from tollway.controller.matches import ASSIGNED_PORTS
from tollway.controller.records import ScenarioOrigin, Totals
from tollway.controller.store import database
from tollway.controller.store.migration import migrate_version_1
from tollway.controller.store.reader import StateReader
from tollway.controller.store.recovery import StoredState, checked_reader, read_stored
from tollway.controller.store.upgrade import upgrade_version_2
from tollway.controller.store.writer import StateWriter, Update
from tollway.errors import InputError
from tollway.topology.inventory import complete

if TYPE_CHECKING:
    from tollway.controller.store.election import Election
    from tollway.controller.store.postgres import Database


def locate(state: str | Path) -> "Path | Database":
    """What the user has named. No error repeats a text that may hold a password."""
    if isinstance(state, Path) or not ("://" in state or "password=" in state):
        return Path(state)
    if not state.startswith(("postgresql://", "postgres://")):
        raise InputError("a state is a file, or a URL that begins with postgresql://")
    if not find_spec("psycopg"):
        raise InputError("a state in PostgreSQL needs `pip install 'tollway[postgres]'`")
    from tollway.controller.store.postgres import Database

    return Database(state)


class StateFile:
    """Creates or upgrades the file if need be, and holds its lock until `close`.

    `engine` is a fresh one, on the scenario that the user has named. In PostgreSQL, an election
    that has been won takes the place of the lock.
    """

    def __init__(self, state: "Path | Election", engine: Engine) -> None:
        connection: database.WritingConnection
        connect: Callable[[], database.ReadingConnection]
        with ExitStack() as stack:
            if isinstance(state, Path):
                self.path, self.name = state, str(state)
                stack.enter_context(closing(database.lock(state)))
                stored = _read_file(state, engine)
                connection = database.open_writer(state)
                connect = partial(database.open_reader, state)
            else:
                self.path, self.name = Path("tollway-state").absolute(), str(state.database)
                connection, connect = state.connect(), state.database.connect
                stack.callback(connection.close)
                stored = _read_database(state.database, connection, engine)
            self.writer = stack.enter_context(closing(StateWriter(connection, stored.snapshot)))
            self.reader = stack.enter_context(closing(StateReader(connect)))
            if not isinstance(state, Path):
                stack.callback(state.close)  # First, since a write may be waiting for the database.
            self._stored, self.slot_seconds = [stored], stored.slot_seconds
            self._resources = stack.pop_all()

    def take_stored(self) -> StoredState:
        """What the file held when it was opened. It is handed over once, to save memory."""
        return self._stored.pop()

    def close(self) -> None:
        self._resources.close()


def _read_file(path: Path, engine: Engine) -> StoredState:
    database.set_aside_foreign_log(path)
    version = database.format_version(path)
    if version is None:
        with (
            closing(StateWriter(database.open_writer(path), None)) as writer,
            writer.transaction() as connection,
        ):
            database.create_tables(connection)
            writer.write_rows(_opening(engine), {})
    elif version == 1:
        migrate_version_1(path, engine.ledger.network.scenario)
    elif version == 2:
        upgrade_version_2(path)
    with checked_reader(path) as reader:
        return read_stored(reader, engine.policy_name)


def _read_database(
    shared: "Database", connection: database.WritingConnection, engine: Engine
) -> StoredState:
    if not shared.has_state():
        with (writer := StateWriter(connection, None)).transaction():
            for statement in database.table_statements():
                connection.execute(statement)
            writer.write_rows(_opening(engine), {})
    with closing(shared.connect()) as reader:
        reader.execute("BEGIN")
        try:
            return read_stored(reader, engine.policy_name)
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{shared}: the state is damaged ({error}); left as it is") from None


def _opening(engine: Engine) -> Update:
    scenario = engine.ledger.network.scenario
    snapshot = replace(engine.snapshot(), scenario=complete(scenario))
    origin = ScenarioOrigin.of_file(scenario)
    return Update(engine.policy_name, origin, snapshot, Totals(), ASSIGNED_PORTS[0], live=0)


@contextmanager
def temporary_state() -> Iterator[Path]:
    """A file that lasts as long as its controller. On disk, since history grows without end."""
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="tollway-"))
        if os.name == "posix":
            # The pipe closes however this process ends, also under kill -9.
            sweeper = ["/bin/sh", "-c", 'read line; rm -rf -- "$0"', folder]
            stack.enter_context(
                subprocess.Popen(sweeper, stdin=subprocess.PIPE, start_new_session=True)
            )
        yield Path(folder, "state.db")
