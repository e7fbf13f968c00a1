"""The function driver that speaks to an agent. The agent dials in as if it were a switch."""

import json
import logging
import secrets
import threading
from collections.abc import Callable, Mapping, Sequence

from tollway.controller.agent_secrets import Identity, is_same_proof
from tollway.controller.dataplane import DataplaneError
from tollway.controller.functions import Confirmation, Count, HostReport, Instance, Limits, Move
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.transport.session import OnDone, PendingRequest, Session
from tollway.errors import quoted
from tollway.topology.health import AttachmentName

log = logging.getLogger(__name__)

AGENT_SECONDS = 20.0
_SECONDS_PER_PROCESS = 1.0
"""On top of that. An agent starts 16 at once, and gives each 10 s."""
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

    def __init__(self, session: Session, datacenter: str | None = None) -> None:
        """Without a `datacenter` it is the testbed's agent, which serves all the others."""
        self._session = session
        self.datacenter = datacenter
        session.name = f"the agent of {quoted(datacenter)}" if datacenter else "the function agent"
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

    def create(
        self, counts: Sequence[Count], live: Sequence[Instance], processes: int = 0
    ) -> Confirmation:
        """`processes` is how many of the `live` ones may have to start first."""
        seconds = AGENT_SECONDS + processes * _SECONDS_PER_PROCESS
        return _send(self._session, ["create", counts, live], seconds=seconds)

    def limit(self, limits: Mapping[AttachmentName, Limits]) -> Confirmation:
        return self._call("limit", [(*place, *each) for place, each in limits.items()])

    def move(self, moves: Sequence[Move]) -> Confirmation:
        return self._call("move", moves)

    def move_to(self, target: "AgentDriver", moves: Sequence[Move]) -> Confirmation:
        """Like `move`, where another agent has the targets. The connections go through here."""
        return _Transfer(self._session, target._session, moves)

    def release(self, ended: Sequence[Instance]) -> Confirmation:
        return self._call("release", ended)

    def retain(self, live: Sequence[Instance]) -> Confirmation:
        return self._call("retain", live)

    def dismiss(self, reason: str) -> None:
        _refuse(self._session, reason)

    def close(self) -> None:
        self._session.close()

    def _call(self, *call: object) -> Confirmation:
        return _send(self._session, call)

    def _watch(self, answer: Confirmation) -> None:
        closed = self._session.closed
        try:
            answer.wait()
        except DataplaneError:
            self._set_problem(_DISCONNECTED if closed.is_set() else _OUTDATED)
            closed.wait()
        else:
            log.info("%s has connected", self._session.name)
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
            log.error("%s has sent a report that cannot be read: %s", self._session.name, error)
            return
        if changed or self.hosts is None:
            self.hosts = (self.hosts or {}) | changed
            self._on_change()


class _Transfer:
    """Reads connections at one agent, and adds them at another as soon as they arrive."""

    def __init__(self, origin: Session, target: Session, moves: Sequence[Move]) -> None:
        self._target = target
        self._adding: PendingRequest | None = None
        self._is_passed_on = threading.Event()
        self._reading = _send(origin, ["read_connections", moves], self._pass_on)

    def _pass_on(self, reading: PendingRequest) -> None:
        if not reading.failure:
            call = b'["add_connections", %b]' % b"".join(reading.parts)
            self._adding = self._target.request(codec.experimenter(call), AGENT_SECONDS)
        self._is_passed_on.set()

    def wait(self) -> None:
        try:
            self._reading.wait()
            self._is_passed_on.wait()
            if self._adding:
                self._adding.wait()
        except DataplaneError as error:
            # An agent of an earlier release cannot do this, so the connections start afresh.
            if "failed: unknown call" not in str(error):
                raise


def identify(
    session: Session, identities: Mapping[str, Identity], on_proved: Callable[[AgentDriver], None]
) -> None:
    """Have a data centre's agent prove who it is. Until then it is told nothing."""
    challenge = secrets.token_hex(16)

    def check(answer: PendingRequest) -> None:
        if session.closed.is_set():
            return
        try:
            name, proof, its_challenge = json.loads(b"".join(answer.parts))
            identity, challenges = identities.get(name), (challenge, its_challenge)
        except (ValueError, TypeError, RecursionError):
            _refuse(session, "its answer cannot be read")
            return
        if not identity:
            _refuse(session, f"`serve --agent-secrets` has no secret for {quoted(name)}")
        elif not is_same_proof(identity.proof("agent", challenges), proof):
            _refuse(session, f"its secret for {quoted(name)} is wrong")
        else:
            _send(session, ["welcome", identity.proof("controller", challenges)])
            on_proved(AgentDriver(session, name))

    _send(session, ["identify", challenge], check)


def _refuse(session: Session, reason: str) -> None:
    log.warning("refused the agent at %s: %s", session.address.rpartition(":")[0], reason)
    _send(session, ["refuse", reason], lambda _: session.close())


def _send(
    session: Session, call: object, on_done: OnDone = lambda _: None, seconds: float = AGENT_SECONDS
) -> PendingRequest:
    return session.request(codec.experimenter(json.dumps(call).encode()), seconds, on_done)
