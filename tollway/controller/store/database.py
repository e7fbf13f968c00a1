"""Opening a state file: its format, its lock, and the checks made before anything is written."""

import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

from tollway.errors import InputError, TollwayError

FORMAT_VERSION = 3
APPLICATION_ID = int.from_bytes(b"Toll")

_MAGIC = b"SQLite format 3\0"
_CHECKED_WHOLE_UP_TO = 32 * 2**20
_LIVE_TABLES = {
    1: ("facts", "arrays", "flows", "notes"),
    2: ("facts", "arrays", "flows", "allocations", "idle"),
    3: ("facts", "arrays", "flows", "allocations", "idle"),
}
_HISTORY_TABLES = {
    1: ("requests", "events", "profits"),
    2: ("requests", "events", "profits", "usage"),
    3: ("requests", "events", "profits", "usage", "counts"),
}
_TABLES = {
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
    "events": "(last INTEGER PRIMARY KEY, lines TEXT NOT NULL)",
    "profits": "(slot INTEGER PRIMARY KEY, profit REAL NOT NULL)",
}
_INDEXES = {
    "customers": "requests (customer) WHERE customer IS NOT NULL",
    "interrupted": "flows (state) WHERE state = 'interrupted'",
    "counting": "counts (id) WHERE meters IS NOT NULL",
}


def create_tables(connection: sqlite3.Connection) -> None:
    """Those that are missing, inside the caller's transaction."""
    for name, columns in _TABLES.items():
        connection.execute(f"CREATE TABLE IF NOT EXISTS {name} {columns}")
    for name, rows in _INDEXES.items():
        connection.execute(f"CREATE INDEX IF NOT EXISTS {name} ON {rows}")
    connection.execute(f"PRAGMA application_id={APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version={FORMAT_VERSION}")


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path}: the state file is damaged ({cause}) and was left as it is; "
        "restore a copy, or name another with --state"
    )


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
        raise InputError(f"{path}: the state file cannot be locked: {error}") from None
    return holder


def format_version(path: Path) -> int | None:
    """None for a new file. Raises `InputError` for one that is damaged, foreign or too new."""
    if not path.exists() or not path.stat().st_size:
        return None
    try:
        with closing(open_reader(path)) as reader:
            return _inspect(reader, path)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise damaged(path, error) from None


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
        raise TollwayError(f"{path}: the state file cannot be written: {error}") from None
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
            raise damaged(path, verdict.splitlines()[-1])
    return int(version)
