"""Opening a state file: its format, its lock, and the checks made before anything is written."""

import logging
import os
import shutil
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, suppress
from itertools import count
from pathlib import Path
from typing import Any, Literal, Protocol

from tollway.errors import InputError, TollwayError

log = logging.getLogger(__name__)

FORMAT_VERSION = 3
APPLICATION_ID = int.from_bytes(b"Toll")

_MAGIC = b"SQLite format 3\0"
_ENDINGS = ("", "-wal", "-shm", ".lock")
_WITHOUT_LOG = "?mode=ro&immutable=1"
_LEAST_FREE_BYTES = 2**18
_CHECKED_WHOLE_UP_TO = 32 * 2**20
_LIVE_TABLES = {
    1: ("facts", "arrays", "flows", "notes"),
    2: ("facts", "arrays", "flows", "allocations", "idle"),
    3: ("facts", "arrays", "flows", "allocations", "idle", "tokens"),
}
_HISTORY_TABLES = {
    1: ("requests", "events", "profits"),
    2: ("requests", "events", "profits", "usage"),
    3: ("requests", "events", "profits", "usage", "counts", "charges"),
}
TABLES = {
    "facts": "(name TEXT PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL)",
    "arrays": "(name TEXT PRIMARY KEY, npy BLOB NOT NULL, crc INTEGER NOT NULL)",
    "idle": """(
        datacenter TEXT, function TEXT, count INTEGER NOT NULL, PRIMARY KEY (datacenter, function)
    ) WITHOUT ROWID""",
    "flows": """(
        number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, state TEXT NOT NULL,
        flow TEXT NOT NULL, crc INTEGER NOT NULL
    )""",
    "allocations": "(id TEXT PRIMARY KEY, allocation TEXT NOT NULL) WITHOUT ROWID",
    "requests": """(
        number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, last_state TEXT NOT NULL,
        words TEXT NOT NULL, request TEXT NOT NULL, decision TEXT NOT NULL, changes TEXT,
        time TEXT, customer TEXT
    )""",
    "usage": "(number INTEGER PRIMARY KEY, time TEXT, figures TEXT NOT NULL)",
    "counts": "(id TEXT PRIMARY KEY, totals TEXT NOT NULL, meters TEXT) WITHOUT ROWID",
    "tokens": "(digest TEXT PRIMARY KEY, holder TEXT NOT NULL)",
    "charges": """(
        request TEXT NOT NULL, customer TEXT, chain TEXT NOT NULL,
        bandwidth DOUBLE PRECISION NOT NULL, start_time BIGINT NOT NULL, end_time BIGINT NOT NULL,
        price_per_slot DOUBLE PRECISION NOT NULL, owed_before DOUBLE PRECISION NOT NULL
    )""",
    "events": "(last INTEGER PRIMARY KEY, lines TEXT NOT NULL)",
    "profits": "(slot INTEGER PRIMARY KEY, profit REAL NOT NULL)",
}
_INDEXES = {
    "customers": "requests (customer) WHERE customer IS NOT NULL",
    "interrupted": "flows (state) WHERE state = 'interrupted'",
    "scheduled": "flows (state) WHERE state = 'scheduled'",
    "charges_of_request": "charges (request, end_time)",
    "charges_by_end": "charges (end_time)",
    "counting": "counts (id) WHERE meters IS NOT NULL",
}


class Connection(Protocol):
    """SQLite's, or one of `postgres.py`, which respells the few words that differ."""

    def execute(self, statement: str, values: Any = ..., /) -> Any: ...

    def executemany(self, statement: str, rows: Iterable[Any], /) -> Any: ...

    def close(self) -> None: ...


class ReadingConnection(Connection, Protocol):
    def rollback(self) -> None: ...


class WritingConnection(Connection, Protocol):
    """`with` commits, or rolls back."""

    def __enter__(self) -> object: ...

    def __exit__(self, kind: Any, error: Any, trace: Any, /) -> Literal[False] | None: ...


def table_statements() -> Iterator[str]:
    for name, columns in TABLES.items():
        yield f"CREATE TABLE IF NOT EXISTS {name} {columns}"
    for name, rows in _INDEXES.items():
        yield f"CREATE INDEX IF NOT EXISTS {name} ON {rows}"


def create_tables(connection: Connection) -> None:
    """Those that a file lacks, inside the caller's transaction."""
    for statement in table_statements():
        connection.execute(statement)
    connection.execute(f"PRAGMA application_id={APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version={FORMAT_VERSION}")


def unusable(path: Path, cause: object) -> TollwayError:
    """Calls the file damaged only if its content is at fault, and not the disk or its rights."""
    if not _means_damage(cause):
        return TollwayError(
            f"{path}: the state file cannot be used, because {explain(path, cause)}. "
            "It was left as it is; start again with the same file once that is put right"
        )
    if _has_content(wal := _log_of(path)) and _is_sound_alone(path):
        return InputError(
            f"{path}: the state file and {wal.name} cannot be read together ({cause}), and were "
            f"left as they are. If you have restored a copy, {wal.name} belongs to the earlier "
            "file: move it to another folder. If not, keep both, since it has the last changes"
        )
    return InputError(
        f"{path}: the state file is damaged ({cause}) and was left as it is. Keep it, with any "
        f"{wal.name}; to go on from a copy, give the copy's name with --state"
    )


def explain(path: Path, error: object) -> str:
    """SQLite says only "disk I/O error" or "unable to open" for most causes."""
    real = path.resolve()
    with suppress(OSError):
        if shutil.disk_usage(real.parent).free < _LEAST_FREE_BYTES:
            return f"the disk is full ({error})"
    for each in (real.parent, *(real.with_name(real.name + end) for end in _ENDINGS)):
        if each.exists() and not os.access(each, os.R_OK | os.W_OK):
            return f"{each} cannot be written by this user ({error})"
    if _code(error) == sqlite3.SQLITE_BUSY:
        return "another program has locked it"
    return f"the system reports: {error}"


def _code(error: object) -> int:
    return getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF


def _means_damage(cause: object) -> bool:
    return _code(cause) in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)


def unused_name(path: Path, ending: str) -> Path:
    """Beside `path`. An empty file holds nothing, so its name is free."""
    names = (f"{path.name}{ending}{f'-{each}' if each else ''}" for each in count())
    return next(each for each in map(path.with_name, names) if not _has_content(each))


def lock(path: Path) -> sqlite3.Connection:
    """Keep other controllers away until the result is closed, or this process dies."""
    _require_database(path)
    real = path.resolve()
    try:
        with ExitStack() as stack:
            # SQLite's own locks work on every system. Those of the state file admit readers.
            holder = stack.enter_context(closing(_connect(real.with_name(f"{real.name}.lock"))))
            holder.executescript("PRAGMA busy_timeout=0; PRAGMA journal_mode=OFF; BEGIN EXCLUSIVE")
            stack.pop_all()
    except sqlite3.Error as error:
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"{path}: the state file is in use by another controller") from None
        raise InputError(
            f"{path}: the state file cannot be locked: {explain(path, error)}"
        ) from None
    return holder


def set_aside_foreign_log(path: Path) -> None:
    """SQLite would mix a crashed file's log into a restored copy, and delete a lone one."""
    wal = _log_of(path)
    if not _has_content(wal) or (_has_content(path) and not _is_copy_beside_log(path)):
        return
    kept = unused_name(wal, ".set-aside")
    try:
        wal.replace(kept)
        wal.with_name(f"{path.resolve().name}-shm").unlink(missing_ok=True)
    except OSError as error:
        raise TollwayError(f"{wal}: cannot be moved away: {error.strerror}") from None
    log.warning(
        "%s holds the last changes of the file that %s has replaced. They are not applied, and "
        "are kept as %s",
        wal, path, kept,
    )  # fmt: skip


def _is_copy_beside_log(path: Path) -> bool:
    """Each table that is created counts as a change of the schema, but a backup counts from 1."""

    def schema(query: str) -> tuple[int, list[tuple[str]]]:
        with closing(_connect(path, query)) as reader:
            (changes,) = reader.execute("PRAGMA schema_version").fetchone()
            tables = "SELECT sql FROM sqlite_master WHERE type = 'table' ORDER BY name"
            return changes, reader.execute(tables).fetchall()

    try:
        (alone, tables), (logged, logged_tables) = schema(_WITHOUT_LOG), schema("?mode=ro")
    except (sqlite3.Error, UnicodeDecodeError):
        return False
    return tables == logged_tables and alone < len(tables) <= logged and _is_sound_alone(path)


def _is_sound_alone(path: Path) -> bool:
    try:
        with closing(_connect(path, _WITHOUT_LOG)) as reader:
            return _inspect(reader, path) is not None
    except (sqlite3.Error, UnicodeDecodeError, InputError):
        return False


def _log_of(path: Path) -> Path:
    return Path(f"{path.resolve()}-wal")


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def format_version(path: Path) -> int | None:
    """None for a new file. Raises `InputError` for one that is damaged, foreign or too new."""
    if not _has_content(path):
        return None
    try:
        with closing(open_reader(path)) as reader:
            return _inspect(reader, path)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise unusable(path, error) from None


def open_reader(path: Path) -> sqlite3.Connection:
    return _connect(path, "?mode=ro")


def open_writer(path: Path) -> sqlite3.Connection:
    try:
        with ExitStack() as stack:
            writer = stack.enter_context(closing(_connect(path)))
            writer.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA fullfsync=ON; "
                f"PRAGMA cache_size=-16384; PRAGMA journal_size_limit={2**25}"
            )
            stack.pop_all()
    except sqlite3.Error as error:
        raise unusable(path, error) from None
    return writer


def _connect(path: Path, query: str = "") -> sqlite3.Connection:
    uri = path.resolve().as_uri() + query
    return sqlite3.connect(uri, uri=True, isolation_level=None, check_same_thread=False, timeout=1)


def _require_database(path: Path) -> None:
    try:
        if not path.parent.is_dir():
            raise InputError(f"{path}: the state file's folder does not exist")
        if not path.exists():
            return
        if not path.is_file():
            raise InputError(f"{path}: the state must be an ordinary file")
        with path.open("rb") as file:
            start = file.read(len(_MAGIC))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if start not in (b"", _MAGIC):
        raise InputError(f"{path}: not a Tollway state file, or a damaged one; left as it is")


def _inspect(reader: sqlite3.Connection, path: Path) -> int | None:
    (owner,) = reader.execute("PRAGMA application_id").fetchone()
    (version,) = reader.execute("PRAGMA user_version").fetchone()
    if not (owner or version or reader.execute("SELECT 1 FROM sqlite_master").fetchone()):
        return None
    if owner != APPLICATION_ID:
        raise InputError(f"{path}: a database of another program; left as it is")
    if version not in _LIVE_TABLES:
        raise InputError(
            f"{path}: the state file has format version {version}, and this release of Tollway "
            f"reads up to version {FORMAT_VERSION}; left as it is"
        )
    for table in _LIVE_TABLES[version] + _HISTORY_TABLES[version]:
        reader.execute(f"SELECT * FROM {table} LIMIT 1").fetchall()
    # A start must not take longer as history grows, so a long one is checked as it is read.
    is_small = path.stat().st_size <= _CHECKED_WHOLE_UP_TO
    for scope in ["1"] if is_small else _LIVE_TABLES[version]:
        (verdict,) = reader.execute(f"PRAGMA integrity_check({scope})").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError(verdict.splitlines()[-1])
    return int(version)
