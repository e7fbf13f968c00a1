"""Which of the controllers on one PostgreSQL database leads, and the fence around its writes.

The leader is the one whose session holds an advisory lock. The server frees that lock when the
session closes or falls silent, so no controller's clock decides anything. The lock only says who
may begin a term: what keeps an earlier leader out is its row in `terms`, which each write checks.
"""

import logging
import secrets
from collections.abc import Iterable
from contextlib import suppress
from math import inf
from threading import Event, Thread
from time import monotonic
from typing import Self

from tollway.controller.failures import OutcomeUnknown, Unavailable
from tollway.controller.store.postgres import END_TERMS, TRY_LOCK, Database, Values
from tollway.errors import InputError

log = logging.getLogger(__name__)

SILENT_SECONDS = 5.0
"""After so long without a word from the leader, the server ends its session."""
HEAD_START_SECONDS = 2.0
"""When the database is back, a standby leaves the leader this long to take its lock again."""
_LEADER_PAUSE_SECONDS = 0.25
_PAUSE_SECONDS = 0.05
_DIVISION_BY_ZERO = "22012"
_LEADER = "SELECT id, url FROM terms WHERE NOT is_over"
_STANDBY_NAME = "'tollway standby'"
_STANDBYS = f"""
    SELECT count(*) FROM pg_stat_activity
    WHERE datname = current_database() AND application_name = {_STANDBY_NAME}
"""
_NEXT_TERM = "INSERT INTO terms (id, term, url) SELECT ?, coalesce(max(term), 0) + 1, ? FROM terms"
# Without such a row it divides by zero, which undoes the whole message.
_FENCE = """
    WITH own AS (
        UPDATE terms SET writes = writes + 1 WHERE id = ? AND writes = ? AND NOT is_over RETURNING 1
    ) SELECT 1 / count(*) FROM own
"""


class Election:
    """One controller's part in it, which ends with its term. It is also a `dataplane.Term`."""

    def __init__(self, database: Database, url: str) -> None:
        """`url` is where callers find this controller."""
        self.database, self.url = database, url
        self.id = self.number = self.owner = 0
        self.leader: str | None = None
        """The URL of another controller that leads."""
        self.standbys = 0
        """How many controllers wait for this leader's place."""
        self.is_takeover = self._has_waited = False
        """Whether this controller has stood by while another led."""
        self.is_lost, self.is_closed = Event(), Event()
        self._connection = database.connect(patience=SILENT_SECONDS - 1)
        self._session_began = self._first_session_began = 0.0
        self._confirmed_at = -inf
        self._wanted_number, self._has_successor = 0, False
        self._thread = Thread(target=self._keep_leading, name="election", daemon=True)

    def obstacle(self) -> str | None:
        """Why this controller takes no changes now. Anybody may be told."""
        if self.leader:
            return f"this controller is a standby; the leader is {self.leader}"
        if self.database.absence:
            return "the database is away; see the log"
        if self.is_lost.is_set() or monotonic() > self._confirmed_at + SILENT_SECONDS:
            return "this controller does not lead, and knows of none that does"
        return None

    def try_to_lead(self) -> bool:
        """It pauses a moment if it fails. If the database refuses the first call, it raises."""
        try:
            (self._campaign if self._has_waited else self._first_campaign)()
        except Unavailable as error:
            self._note_absence(error)
        else:
            self._note_presence()
        if self.id:
            log.info("this controller leads, in term %d", self.number)
            self._thread.start()
        else:
            self._has_waited = True
            self.is_closed.wait(_LEADER_PAUSE_SECONDS if self.database.absence else _PAUSE_SECONDS)
        return bool(self.id)

    def exceed(self, number: int, is_successor: bool) -> None:
        """A switch knows this term, so ask for a higher one. Only the leader gets it."""
        self._wanted_number = max(self._wanted_number, number + 1)
        self._has_successor |= is_successor

    def connect(self) -> "FencedConnection":
        return FencedConnection(self)

    def close(self) -> None:
        """A standby can lead at once."""
        self.is_closed.set()
        self.database.absence = "the controller is stopping"
        self.database.outages += 1
        if self._thread.is_alive():
            self._thread.join(_LEADER_PAUSE_SECONDS)
        else:
            self._connection.close()

    def _open(self) -> None:
        self._connection.open()
        if self._session_began != self._connection.opened_at:
            self._connection.execute(f"SET idle_session_timeout = {SILENT_SECONDS * 1000:.0f}")
            self._session_began = self._connection.opened_at

    def _try_lock(self) -> bool:
        return bool(self._connection.send(f"SELECT {TRY_LOCK}").fetchone()[0])

    def _first_campaign(self) -> None:
        """A ping holds up every thread of the process, so it is sent only after a failure."""
        try:
            self._campaign()
        except Unavailable:
            if not self.database.is_accepting():
                raise
            try:
                self._campaign()  # It may have come up only just now.
            except Unavailable as error:
                raise InputError(str(error)) from None

    def _campaign(self) -> None:
        self._open()
        if not self._has_waited:
            self._first_session_began = self._session_began
        is_back = self._session_began != self._first_session_began
        if is_back and monotonic() < self._session_began + HEAD_START_SECONDS:
            return
        asked_at, execute = monotonic(), self._connection.execute
        if self._try_lock():
            self.leader, own_id = None, secrets.randbits(62) + 1
            execute("RESET application_name")
            self.owner = self.database.set_up(self._connection)
            execute(f"{END_TERMS}; {_NEXT_TERM}", [own_id, self.url])
            (self.number,) = execute("SELECT term FROM terms WHERE id = ?", [own_id]).fetchone()
            self.id, self._confirmed_at = own_id, asked_at
        elif self.database.owner(self._connection):
            execute(f"SET application_name = {_STANDBY_NAME}")
            _, leader = execute(_LEADER).fetchone() or (None, None)
            if leader and leader != self.leader:
                log.info("the leader is %s", leader)
            self.leader, self.is_takeover = leader, True

    def _keep_leading(self) -> None:
        try:
            while not self.is_closed.wait(_LEADER_PAUSE_SECONDS):
                if self.is_lost.is_set() or not self._may_still_lead():
                    break
        finally:
            self._connection.close()
            if not self.is_closed.is_set():
                log.warning("term %d is over: another controller has taken the lead", self.number)
                self.is_lost.set()

    def _may_still_lead(self) -> bool:
        execute = self._connection.execute
        try:
            self._open()
            asked_at, has_lock = monotonic(), self._try_lock()
            if (wanted := self._wanted_number) > self.number:
                raising = "UPDATE terms SET term = ? WHERE id = ? AND NOT is_over"
                if execute(raising, [wanted, self.id]).rowcount:
                    self.number, self._has_successor = wanted, False
            leading_id, url = execute(_LEADER).fetchone() or (None, None)
            (self.standbys,) = execute(_STANDBYS).fetchone()
        except Unavailable as error:
            self._note_absence(error)
            return not self._has_successor  # The function agents must be let go.
        self._note_presence()
        if leading_id != self.id:
            self.leader = url
        elif has_lock:
            self._confirmed_at = asked_at
        return bool(leading_id == self.id)

    def _note_absence(self, error: Unavailable) -> None:
        if self.database.absence != str(error):
            log.error("%s; changes wait until it is back", error)
        self.database.absence, self.leader = str(error), None
        self.database.outages += 1

    def _note_presence(self) -> None:
        if self.database.absence and not self.is_closed.is_set():
            log.info("the database is back")
            self.database.absence = None


class FencedConnection:
    """The leader's connection for writing. `with` makes a transaction, which cannot read.

    The statements go as one message, so a leader that freezes holds no lock on any row.
    """

    def __init__(self, election: Election) -> None:
        self._election, self._connection = election, election.database.connect()
        self._statements: list[str] = []
        self._writes = 0
        self._doubt: OutcomeUnknown | None = None

    def __enter__(self) -> Self:
        if self._doubt:
            raise self._doubt
        if self._election.is_lost.is_set():
            raise Unavailable(self._election.obstacle())
        self._connection.open()
        self._statements = [self._connection.bind(_FENCE, [self._election.id, self._writes])]
        return self

    def execute(self, statement: str, values: Values = (), /) -> None:
        if statement != "BEGIN IMMEDIATE":
            self._statements.append(self._connection.bind(statement, values))

    def executemany(self, statement: str, rows: Iterable[Values], /) -> None:
        for row in rows:
            self.execute(statement, row)

    def __exit__(self, kind: object, *_: object) -> None:
        statements, self._statements = self._statements, []
        if kind is not None:
            return
        try:
            self._connection.send(";".join(statements))
        except Unavailable:
            if self._connection.sqlstate == _DIVISION_BY_ZERO:
                self._election.is_lost.set()
                raise Unavailable("another controller has taken the lead") from None
            if self._connection.is_open or not self._was_committed():
                raise
        self._writes += 1

    def close(self) -> None:
        self._connection.close()

    def _was_committed(self) -> bool:
        """Waits for the database. The message may be on its way still, so it is shut out first."""
        own_id, before = self._election.id, self._writes
        shut_out = "UPDATE terms SET writes = writes + 2 WHERE id = ? AND writes = ?"
        log.warning("the database has not answered a write, and is asked for its outcome")
        while True:
            with suppress(Unavailable):
                self._connection.execute(shut_out, [own_id, before])
                row = self._connection.execute("SELECT writes FROM terms WHERE id = ?", [own_id])
                if row.fetchone() == (before + 1,):
                    return True
                self._writes += 2
                return False
            if self._election.is_closed.wait(_PAUSE_SECONDS):
                self._doubt = OutcomeUnknown(
                    "the controller is stopping, and the database has not said whether it stored "
                    "this change; ask the next leader"
                )
                raise self._doubt
