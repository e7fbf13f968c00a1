"""A state file from its opening to its closing."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from tollway.admission.engine import Engine
from tollway.controller.matches import ASSIGNED_PORTS
from tollway.controller.records import ScenarioOrigin, Totals
from tollway.controller.store import database
from tollway.controller.store.migration import migrate_version_1
from tollway.controller.store.reader import StateReader
from tollway.controller.store.recovery import StoredState, checked_reader, read_stored
from tollway.controller.store.upgrade import upgrade_version_2
from tollway.controller.store.writer import StateWriter, Update
from tollway.topology.inventory import complete


class StateFile:
    """Creates or upgrades the file if need be, and holds its lock until `close`.

    `engine` is a fresh one, on the scenario that the user has named.
    """

    def __init__(self, path: Path, engine: Engine) -> None:
        self.path = path
        with ExitStack() as stack:
            stack.enter_context(closing(database.lock(path)))
            database.set_aside_foreign_log(path)
            version = database.format_version(path)
            if version is None:
                _create(path, engine)
            elif version == 1:
                migrate_version_1(path, engine.ledger.network.scenario)
            elif version == 2:
                upgrade_version_2(path)
            with checked_reader(path) as reader:
                stored = read_stored(reader, engine.policy_name)
            writer = StateWriter(database.open_writer(path), stored.snapshot)
            self.writer = stack.enter_context(closing(writer))
            self.reader = stack.enter_context(closing(StateReader(path)))
            self._stored, self.slot_seconds = [stored], stored.slot_seconds
            self._resources = stack.pop_all()

    def take_stored(self) -> StoredState:
        """What the file held when it was opened. It is handed over once, to save memory."""
        return self._stored.pop()

    def close(self) -> None:
        self._resources.close()


def _create(path: Path, engine: Engine) -> None:
    scenario = engine.ledger.network.scenario
    snapshot = replace(engine.snapshot(), scenario=complete(scenario))
    origin = ScenarioOrigin.of_file(scenario)
    opening = Update(engine.policy_name, origin, snapshot, Totals(), ASSIGNED_PORTS[0], live=0)
    with (
        closing(StateWriter(database.open_writer(path), None)) as writer,
        writer.transaction() as connection,
    ):
        database.create_tables(connection)
        writer.write_rows(opening, {})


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
