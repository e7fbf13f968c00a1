"""A state in PostgreSQL: its address, and connections that take the store's SQL as it is."""

import re
import secrets
import sqlite3
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cache, lru_cache
from time import monotonic
from typing import Any

import psycopg
from psycopg import pq
from psycopg.adapt import Buffer, Loader
from psycopg.conninfo import conninfo_to_dict, make_conninfo

from tollway.controller.failures import Unavailable
from tollway.controller.store import database
from tollway.errors import InputError

Values = Sequence[object] | Mapping[str, object]

TRY_LOCK = f"pg_try_advisory_lock({database.APPLICATION_ID})"
"""The leader's session holds it."""
END_TERMS = "LOCK terms IN EXCLUSIVE MODE; UPDATE terms SET is_over = true WHERE NOT is_over"

_OLDEST_SERVER = 14
_DEFAULTS: dict[str, Any] = {
    "application_name": "tollway",
    "connect_timeout": 3,
    "keepalives_idle": 5,
    "keepalives_interval": 1,
    "tcp_user_timeout": 10_000,
}
_SESSION = """
    SET search_path = tollway; SET jit = off; SET tcp_user_timeout = '5s';
    SET default_transaction_isolation = 'read committed'; SET extra_float_digits = 3;
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'
"""
_OWN_TABLES = """
    CREATE SCHEMA IF NOT EXISTS tollway;
    CREATE TABLE store (format BIGINT NOT NULL, owner BIGINT NOT NULL);
    CREATE TABLE terms (
        id BIGINT PRIMARY KEY, term BIGINT NOT NULL, url TEXT NOT NULL,
        writes BIGINT NOT NULL DEFAULT 0, is_over BOOLEAN NOT NULL DEFAULT false
    );
    INSERT INTO store VALUES (?, ?)
"""
# PostgreSQL's text cannot hold a NUL, which a name may. Unicode keeps these for internal use.
_ESCAPE, _NUL, _ITSELF = "\ufdd0", "\ufdd0\ufdd1", "\ufdd0\ufdd2"
_HEX = (
    f"replace(replace(encode(convert_to(\\1, 'UTF8'), 'hex'), '{_NUL.encode().hex()}', '00'), "
    f"'{_ITSELF.encode().hex()}', '{_ESCAPE.encode().hex()}')"
)
_SPELLINGS = {
    r"%": "%%",
    r"\?": "%s",
    r"(?<![:\w]):([a-z]\w*)": r"%(\1)s",
    r"^BEGIN$": "BEGIN ISOLATION LEVEL REPEATABLE READ",
    r"\bINTEGER\b": "BIGINT",
    r"\bREAL\b": "DOUBLE PRECISION",
    r"\bBLOB\b": "BYTEA",
    r"\bTEXT\b(?!\))": 'TEXT COLLATE "C"',
    r" WITHOUT ROWID": "",
    r"\bCROSS JOIN\b": "JOIN",
    r"\binstr\(": "strpos(",
    r"\bgroup_concat\(": "string_agg(",
    r"\bhex\((\w+)\)": _HEX,
}


class Database:
    """`str` names it without the password. Tollway's tables are in the schema `tollway`."""

    def __init__(self, url: str) -> None:
        try:
            given: dict[str, Any] = conninfo_to_dict(url)
        except (psycopg.Error, UnicodeError):  # Its message may repeat the password.
            given = {"port": "unreadable"}
        user, host, port, name = (given.get(key, "") for key in ("user", "host", "port", "dbname"))
        # An unescaped character has then put a part of the password elsewhere.
        if "@" in host + name or not re.fullmatch(r"[\d,]*", port):
            raise InputError(
                "the database's URL must read postgresql://USER:PASSWORD@HOST:PORT/NAME, with "
                "%40 for any @, %2F for any / and %25 for any % in the password"
            )
        self._name = f"postgresql://{user}{'@' * bool(user)}{host}{':' * bool(port)}{port}/{name}"
        self._secrets = [given[key] for key in ("password", "sslpassword") if given.get(key)]
        self._conninfo = make_conninfo(**_DEFAULTS | given | {"client_encoding": "UTF8"})
        self.absence: str | None = None
        """Why it is known to be away. Connections then fail at once, instead of waiting."""
        self.outages = 0

    def __str__(self) -> str:
        return self._name

    def connect(self, patience: float | None = None) -> "Connection":
        """With `patience` it waits so many seconds for each answer, and ignores `absence`."""
        return Connection(self, patience)

    def has_state(self) -> bool:
        with closing(self.connect()) as connection:
            return self.owner(connection) is not None and _has_table(connection, "facts")

    def owner(self, connection: "Connection") -> int | None:
        """A number from 1 to 65,535 that stands for this state. None if nothing was set up yet."""
        if not _has_table(connection, "store"):
            return None
        version, owner = connection.execute("SELECT format, owner FROM store").fetchone()
        if version != database.FORMAT_VERSION:
            raise InputError(
                f"{self}: the state has format version {version}, and this release of Tollway "
                f"reads up to version {database.FORMAT_VERSION}; left as it is"
            )
        return int(owner)

    def set_up(self, connection: "Connection") -> int:
        """Needs the leader's lock. Returns the `owner`."""
        if (owner := self.owner(connection)) is None:
            owner = secrets.randbelow(0xFFFF) + 1
            connection.execute(_OWN_TABLES, [database.FORMAT_VERSION, owner])
        return owner

    @contextmanager
    def alone(self) -> Iterator["Connection"]:
        """One transaction, in which the tables exist. It is refused while a controller leads."""
        with closing(self.connect()) as connection:
            if not connection.execute(f"SELECT {TRY_LOCK}").fetchone()[0]:
                raise InputError(f"{self}: the state is in use by a controller")
            connection.execute("START TRANSACTION")
            self.set_up(connection)
            connection.execute(END_TERMS)  # A frozen leader must not go on from what it remembers.
            for statement in database.table_statements():
                connection.execute(statement)
            yield connection
            connection.execute("COMMIT")

    def is_accepting(self) -> bool:
        """If it is, a connection has failed for its own reasons, such as a wrong password."""
        return bool(pq.PGconn.ping(self._conninfo.encode()) == pq.Ping.OK)

    def failure(self, error: object) -> Unavailable:
        cause = str(error).strip().partition("\n")[0]
        for secret in self._secrets:
            cause = cause.replace(secret, "…")
        return Unavailable(f"the database {self} cannot be used: {cause}")

    def _open(self) -> "_Session":
        with suppress(UnicodeError):
            session = _Session.connect(
                self._conninfo, autocommit=True, cursor_factory=psycopg.ClientCursor
            )
            encoding = session.info.parameter_status("server_encoding")
            if session.info.server_version < _OLDEST_SERVER * 10_000 or encoding != "UTF8":
                session.close()
                raise InputError(
                    f"{self}: Tollway needs PostgreSQL {_OLDEST_SERVER} or later, and a database "
                    "in UTF8, as `createdb --encoding UTF8 --template template0` makes one"
                )
            session.adapters.register_loader("text", _TextLoader)
            return session
        raise InputError(f"{self}: this is not the name of a host")


class _Session(psycopg.Connection[Any]):
    """psycopg itself would wait for ever for a server that is frozen."""

    is_hopeless: Callable[[], bool] = staticmethod(lambda: False)

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        def watched() -> Generator[Any, Any, Any]:
            try:
                wanted = next(gen)
                while (ready := (yield wanted)) or not self.is_hopeless():
                    wanted = gen.send(ready)
            except StopIteration as end:
                return end.value
            self.close()
            raise psycopg.OperationalError("it does not answer")

        return super().wait(watched(), *arguments, **options)


class _TextLoader(Loader):
    def load(self, data: Buffer) -> str:
        text = str(data, "utf-8")
        return text.replace(_NUL, "\0").replace(_ITSELF, _ESCAPE) if _ESCAPE in text else text


class Connection:
    """Acts as SQLite's does, but raises `Unavailable`. Between transactions it reconnects."""

    def __init__(self, owner: Database, patience: float | None) -> None:
        self._database, self._patience = owner, patience
        self._session: _Session | None = None
        self._is_in_transaction = False
        self._outages, self._asked_at = owner.outages, 0.0
        self.opened_at = 0.0
        self.sqlstate: str | None = None
        """The server's code for why the last `send` has failed."""

    @property
    def is_open(self) -> bool:
        return bool(self._session and not self._session.closed)

    def execute(self, statement: str, values: Values = (), /) -> Any:
        self.open()
        return self.send(self.bind(statement, values))

    def executemany(self, statement: str, rows: Iterable[Values], /) -> None:
        self.open()
        if text := ";".join(self.bind(statement, row) for row in rows):
            self.send(text)

    def rollback(self) -> None:
        if self._is_in_transaction:
            with suppress(Unavailable):
                self.send("ROLLBACK")
        self._is_in_transaction = False

    def close(self) -> None:
        if self._session:
            self._session.close()

    def open(self) -> None:
        if self._patience is None and self._database.absence:
            raise Unavailable(self._database.absence)
        if self._is_in_transaction or self._is_alive():
            return
        self.close()
        try:
            self._session = self._database._open()
        except psycopg.Error as error:
            raise self._database.failure(error) from None
        self._session.is_hopeless = self._is_hopeless
        self._cursor = psycopg.ClientCursor(self._session)
        self._outages, self.opened_at = self._database.outages, monotonic()
        self.send(_SESSION)

    def bind(self, statement: str, values: Values = ()) -> str:
        """The statement as PostgreSQL spells it, with its values quoted. It needs `open`."""
        if isinstance(values, Mapping):
            values = {name: _escaped(each) for name, each in values.items()}
        else:
            values = list(map(_escaped, values))
        try:
            return self._cursor.mogrify(_translated(statement), values)
        except psycopg.Error as error:
            raise self._database.failure(error) from None

    def send(self, text: str) -> Any:
        """Several statements go as one message, which the server makes one transaction."""
        assert self._session
        self._asked_at, self.sqlstate = monotonic(), None
        try:
            cursor = self._session.execute(text, prepare=False)
        except psycopg.Error as error:
            self.sqlstate = error.sqlstate
            if self._session.pgconn.transaction_status == pq.TransactionStatus.ACTIVE:
                self.close()
            raise self._database.failure(error) from None
        status = self._session.pgconn.transaction_status
        self._is_in_transaction = status != pq.TransactionStatus.IDLE
        return cursor

    def _is_alive(self) -> bool:
        if not self._session or (self._patience is None and self._is_hopeless()):
            return False
        try:
            for _ in ("the server's last words", "the end of the stream"):
                self._session.pgconn.consume_input()
        except psycopg.Error:
            return False
        return not self._session.closed

    def _is_hopeless(self) -> bool:
        if self._patience is None:
            return self._outages != self._database.outages
        return monotonic() > self._asked_at + self._patience


def _has_table(connection: Connection, name: str) -> bool:
    return bool(connection.execute("SELECT to_regclass(?)", [f"tollway.{name}"]).fetchone()[0])


def _escaped(value: object) -> object:
    if isinstance(value, str) and ("\0" in value or _ESCAPE in value):
        return value.replace(_ESCAPE, _ITSELF).replace("\0", _NUL)
    return value


@lru_cache(1024)
def _translated(statement: str) -> str:
    for sqlite, postgres in _SPELLINGS.items():
        statement = re.sub(sqlite, postgres, statement)
    if replacing := re.match(r"REPLACE INTO (\w+)", statement):
        return f"INSERT{statement.removeprefix('REPLACE')} {_on_conflict(replacing[1])}"
    return statement


@cache
def _on_conflict(table: str) -> str:
    with closing(sqlite3.connect(":memory:")) as model:
        database.create_tables(model)
        columns = model.execute("SELECT name, pk FROM pragma_table_info(?)", [table]).fetchall()
    key = ", ".join(name for name, is_key in columns if is_key)
    rest = ", ".join(f"{name} = excluded.{name}" for name, is_key in columns if not is_key)
    return f"ON CONFLICT ({key}) DO UPDATE SET {rest}"
