"""The function driver that speaks to an agent. The agent dials in as if it were a switch."""

import json
import logging
import threading
from collections.abc import Callable, Sequence

from tollway.controller.dataplane import DataplaneError
from tollway.controller.functions import Confirmation, Count, HostReport, Instance, Move
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.transport.session import Session
from tollway.topology.health import AttachmentName

log = logging.getLogger(__name__)

AGENT_SECONDS = 20.0
HEARTBEAT_SECONDS = 0.1
MAX_MISSED_HEARTBEATS = 7

_DISCONNECTED = "the function agent has disconnected"
_SILENT = "the function agent does not answer"
_OUTDATED = "the function agent is from an earlier release; restart the testbed to replace it"


class AgentDriver:
    """Sends each call as one JSON list, its name first, in experimenter messages.

    After the call `watch`, the agent reports each `HostReport` that changes. An agent of the first
    release fails that call and every other that names a function, so it goes on as it was.
    """

    def __init__(self, session: Session) -> None:
        self._session = session
        session.name = "the function agent"
        self.hosts: dict[AttachmentName, HostReport] | None = None
        """Replaced, never changed, so that any thread may read it."""
        self.problem: str | None = None
        self._missed_heartbeats = 0
        self._on_change: Callable[[], None] = lambda: None

    @property
    def is_available(self) -> bool:
        return not self._session.closed.is_set() and self.problem != _OUTDATED

    def watch(self, on_change: Callable[[], None]) -> None:
        """`on_change` follows a change of `hosts` or `problem`, on any thread."""
        self._on_change = on_change
        self._session.on_report = self._take_report
        answer = self._call("watch")
        threading.Thread(target=self._watch, args=[answer], name="agent watch", daemon=True).start()

    def create(self, counts: Sequence[Count], live: Sequence[Instance]) -> Confirmation:
        return self._call("create", counts, live)

    def move(self, moves: Sequence[Move]) -> Confirmation:
        return self._call("move", moves)

    def release(self, ended: Sequence[Instance]) -> Confirmation:
        return self._call("release", ended)

    def retain(self, live: Sequence[Instance]) -> Confirmation:
        return self._call("retain", live)

    def _call(self, *call: object) -> Confirmation:
        return self._session.request(codec.experimenter(json.dumps(call).encode()), AGENT_SECONDS)

    def _watch(self, answer: Confirmation) -> None:
        closed = self._session.closed
        try:
            answer.wait()
        except DataplaneError:
            self._set_problem(_DISCONNECTED if closed.is_set() else _OUTDATED)
            closed.wait()
        else:
            log.info("the function agent has connected")
            self._on_change()
        # Beats are counted, not timed, so that a stall of this process is not blamed on the agent.
        while not closed.wait(HEARTBEAT_SECONDS):
            self._missed_heartbeats += self.hosts is not None
            self._set_problem(_SILENT if self._missed_heartbeats > MAX_MISSED_HEARTBEATS else None)
        self._set_problem(_DISCONNECTED)

    def _set_problem(self, problem: str | None) -> None:
        if problem != self.problem:
            self.problem = problem
            self._on_change()

    def _take_report(self, report: bytes) -> None:
        self._missed_heartbeats = 0
        try:
            # A later release may add fields.
            rows = [HostReport(*row[: len(HostReport._fields)]) for row in json.loads(report)]
            changed = {(row.datacenter, row.function): row for row in rows}
        except (ValueError, TypeError, KeyError) as error:
            log.error("the function agent has sent a report that cannot be read: %s", error)
            return
        if changed or self.hosts is None:
            self.hosts = (self.hosts or {}) | changed
            self._on_change()
