"""Decides which connection speaks for a datapath id, and whether this controller may use it.

OpenFlow cannot say whether a switch has a master, but any controller can read the generation id of
the last role request. So the master repeats its request every second with a higher id, and a
newcomer watches whether the id moves. See docs/switches.md.

Controllers that share a database count as one owner, and their database gives out the terms.
"""

import logging
import socket
import zlib
from collections.abc import Collection, Container, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, Self

from tollway.controller.dataplane import Term
from tollway.controller.openflow.protocol import queries
from tollway.controller.openflow.protocol.codec import Role
from tollway.controller.openflow.protocol.queries import PortState
from tollway.controller.openflow.transport.app import Peers
from tollway.controller.openflow.transport.session import PendingRequest, Session

log = logging.getLogger(__name__)

POLL_SECONDS = 1.0
QUIET_POLLS = 4
"""For how many polls the generation id must stand still before its owner counts as gone."""
QUIET_POLLS_OF_LIVE_MASTER = 15
"""The same for an owner that was seen alive, which leaves it time for a restart."""
STALE_SECONDS = 3.0
"""How long a connection may be silent when a new one has its datapath id."""
STALE_SECONDS_OF_TWIN = 30.0
"""The same once both have answered, since they are then two switches."""

_TERMS = 1 << 20
_NEVER_SET = 0, (1 << 64) - 1
_OTHER_MASTER = (
    "is controlled by another Tollway, so this one leaves it alone; stop the other one, or take"
    " this one off the switch's controllers"
)
_EARLIER_MASTER = "had another controller, and this one waits to see whether that is still alive"
_NO_ROLES = "it has no controller roles, so nothing keeps a second Tollway from changing its rules"
_EMPTIED = (
    "it dropped all its rules while it had no controller, as Open vSwitch does before it floods;"
    " run `ovs-vsctl set-fail-mode BRIDGE secure`"
)


class Generation(NamedTuple):
    """The fields of a generation id. A switch refuses a role request with a lower one."""

    term: int
    """Grows with each takeover, so that the earlier master's next request fails."""
    owner: int
    """Stands for a machine and a listening address, which only one live controller can have."""
    beat: int = 0

    @classmethod
    def parse(cls, number: int) -> Self:
        return cls(number >> 44, number >> 28 & 0xFFFF, number & 0xFFFFFFF)

    def __int__(self) -> int:
        return ((self.term << 44) + (self.owner << 28) + self.beat) % (1 << 64)


@dataclass(eq=False)
class _Candidate:
    """One connection of a switch."""

    dpid: int
    session: Session
    ports: dict[int, PortState]
    joined_at: float
    is_in_control: bool = False
    has_roles: bool = True
    role: int = Role.EQUAL
    generation: int | None = None
    """As last read from the switch."""
    quiet_polls: int = 0
    has_live_rival: bool = False
    was_emptied: bool = False
    is_twin: bool = False
    """Whether an earlier connection with its datapath id has answered since it joined."""
    next_poll: float = 0.0
    asked_at: float | None = None
    has_newer_ports: bool = False
    """Whether a port's status has come since the open poll was sent."""


class Controller(Peers, Protocol):
    def expected_ports(self, dpid: int) -> Collection[int] | None:
        """None for a switch that it does not want to control."""


class Mastership:
    """`Peers` that passes one connection of each switch on to `controller`.

    A switch that the controller wants is passed on once it is that switch's master, and any other
    at once. Any thread may call the methods before `connected`; the rest are the server's.
    """

    controller: Controller

    def __init__(self) -> None:
        self._candidates: dict[int, list[_Candidate]] = {}
        """By datapath id. The first of each list speaks for the switch."""
        self._deposed: set[int] = set()
        self.term: Term | None = None
        self.is_standby = False
        """A standby is each switch's slave, and passes nothing on until `take_over`."""

    def obstacle(self, dpid: int) -> str | None:
        """Why a switch has not been passed on, if it is connected or was taken from us."""
        if self.is_taken(dpid):
            return _OTHER_MASTER
        for first in self._candidates.get(dpid, [])[:1]:
            if first.role == Role.SLAVE and not (first.is_in_control or self.is_standby):
                return _EARLIER_MASTER
        return None

    def is_taken(self, dpid: int) -> bool:
        """Whether another controller is its master, so that it holds that one's rules."""
        return dpid in self._deposed or any(
            self._has_rival(first) and first.role == Role.SLAVE and not first.is_in_control
            for first in self._candidates.get(dpid, [])[:1]
        )

    def last_ours(self, apart_from: Container[int]) -> Iterator[Session]:
        """The switches whose last master was this controller, or that cannot say."""
        for dpid, (first, *_) in self._candidates.copy().items():
            if first.session.is_heard and dpid not in apart_from:
                owner = Generation.parse(first.generation or 0).owner
                if owner == self._owner(first) or not first.has_roles:
                    yield first.session

    def warnings(self, dpid: int) -> Iterator[str]:
        for place, each in enumerate(candidates := list(self._candidates.get(dpid, ()))):
            if place == 0 and not each.has_roles:
                yield _NO_ROLES
            if place == 0 and each.was_emptied:
                yield _EMPTIED
            if place > 0 and each.is_twin:
                yield _twins(candidates[0], each)

    def is_switch(self, dpid: int) -> bool:
        return self.controller.is_switch(dpid)

    def wrong_version(self, dpid: int, address: str, versions: str) -> None:
        self.controller.wrong_version(dpid, address, versions)

    def packet_arrived(self, dpid: int, message: bytes) -> bool:
        return self.controller.packet_arrived(dpid, message)

    def connected(self, dpid: int, session: Session, ports: Mapping[int, PortState]) -> None:
        if not self.is_switch(dpid):
            if self.is_standby:
                session.close()  # The agent goes on to its next controller.
            else:
                self.controller.connected(dpid, session, ports)
            return
        session.is_heard = False
        candidates = self._candidates.setdefault(dpid, [])
        candidates.append(_Candidate(dpid, session, dict(ports), session.clock()))
        for each in {candidates[0], candidates[-1]}:
            self._poll(each)

    def disconnected(self, dpid: int, session: Session) -> None:
        if not self.is_standby:
            self.controller.disconnected(dpid, session)
        if rest := [each for each in self._candidates.get(dpid, ()) if each.session is not session]:
            self._candidates[dpid] = rest
            self._poll(rest[0])
        else:
            self._candidates.pop(dpid, None)

    def port_changed(self, dpid: int, port: int, state: PortState | None) -> None:
        for first in self._candidates.get(dpid, [])[:1]:
            first.has_newer_ports = True
            first.ports.pop(port, None)
            first.ports |= {port: state} if state else {}
            self.controller.port_changed(dpid, port, state)

    def tick(self, now: float) -> None:
        for candidates in list(self._candidates.values()):
            first = candidates[0]
            if len(candidates) > 1 and first.asked_at is not None:
                limit = STALE_SECONDS_OF_TWIN if candidates[-1].is_twin else STALE_SECONDS
                if now > first.asked_at + limit:
                    first.session.close()
            for each in candidates:
                if now >= each.next_poll:
                    self._poll(each)
        if not self.is_standby:
            self.controller.tick(now)

    def take_over(self) -> None:
        self.is_standby = False
        self.poll_all()

    def poll_all(self) -> None:
        """After a change of `expected_ports`, so that a switch that is now wanted does not wait."""
        for first, *_ in list(self._candidates.values()):
            self._poll(first)

    def _owner(self, candidate: _Candidate) -> int:
        if self.term:
            return self.term.owner
        place = f"{socket.gethostname()} {candidate.session.local_address}"
        return zlib.crc32(place.encode()) % 0xFFFF + 1

    def _has_rival(self, candidate: _Candidate) -> bool:
        """An earlier leader on the same database is none."""
        if self.is_standby or not candidate.has_live_rival:
            return False
        seen = Generation.parse(candidate.generation or 0)
        return not (self.term and seen.owner == self.term.owner)

    def _is_first(self, candidate: _Candidate) -> bool:
        return self._candidates[candidate.dpid][0] is candidate

    def _wanted_role(self, candidate: _Candidate) -> tuple[Role, int]:
        """And the generation id to ask for it with."""
        is_wanted = (
            self._is_first(candidate) and self.controller.expected_ports(candidate.dpid) is not None
        )
        if not is_wanted or candidate.generation is None:
            return Role.NO_CHANGE, 0
        if candidate.is_in_control:
            return Role.MASTER, (candidate.generation + 1) % (1 << 64)
        if not self.is_standby and (claim := self._claim(candidate, candidate.generation)):
            return Role.MASTER, int(claim)
        return Role.NO_CHANGE if candidate.role == Role.SLAVE else Role.SLAVE, candidate.generation

    def _claim(self, candidate: _Candidate, generation: int) -> Generation | None:
        """With what to become the switch's master, if this controller may."""
        seen, owner, term = Generation.parse(generation), self._owner(candidate), self.term
        is_ours = seen.owner == owner and (term or candidate.dpid not in self._deposed)
        patience = QUIET_POLLS_OF_LIVE_MASTER if candidate.has_live_rival else QUIET_POLLS
        if not (generation in _NEVER_SET or is_ours or candidate.quiet_polls >= patience):
            return None
        if not term:
            return Generation(seen.term + 1, owner)
        number = term.number
        ahead = (seen.term - number) % _TERMS  # A switch compares in a circle too.
        if generation in _NEVER_SET or ahead > _TERMS // 2:
            return Generation(number, owner)
        if is_ours and not ahead:
            return Generation.parse(generation + 1)
        term.exceed(number + ahead, is_successor=seen.owner == owner)
        return None

    def _poll(self, candidate: _Candidate) -> None:
        """It also reads the ports, because not every switch reports their changes."""
        if candidate.asked_at is not None:
            return
        now = candidate.asked_at = candidate.session.clock()
        candidate.next_poll, candidate.has_newer_ports = now + POLL_SECONDS, False
        role, generation = self._wanted_role(candidate)
        questions = queries.ask_for_ports()
        if candidate.has_roles:
            questions += queries.ask_for_role(role, generation)
            questions += queries.ask_for_rule_count() * (candidate.generation is None)
        candidate.session.request(questions, 0, partial(self._answered, candidate, role, now))

    def _answered(
        self, candidate: _Candidate, asked: Role, asked_at: float, answer: PendingRequest
    ) -> None:
        if candidate.session.closed.is_set():
            return  # Closing may happen on any thread.
        candidate.asked_at = None
        self._take_ports(candidate, queries.read_ports(answer.parts))
        obstacle = self.obstacle(candidate.dpid)
        if candidate.has_roles:
            self._take_role(candidate, asked, answer)
        if not self._is_first(candidate) or candidate.session.closed.is_set():
            return
        if not self.is_standby:
            self._pass_on(candidate)
        self._judge_twins(candidate, asked_at)
        if (cause := self.obstacle(candidate.dpid)) not in (None, obstacle):
            level = logging.ERROR if self._has_rival(candidate) else logging.INFO
            log.log(level, "%s %s", _name(candidate), cause)
            candidate.session.is_heard = False
            self.controller.disconnected(candidate.dpid, candidate.session)
        is_settled = candidate.is_in_control or not candidate.has_roles
        if not is_settled and self._wanted_role(candidate)[0] != Role.NO_CHANGE:
            self._poll(candidate)

    def _take_ports(self, candidate: _Candidate, ports: dict[int, PortState] | None) -> None:
        if ports is None or candidate.has_newer_ports or ports == candidate.ports:
            return
        earlier, candidate.ports = candidate.ports, ports
        for port in earlier.keys() | ports.keys() if candidate.session.is_heard else ():
            if earlier.get(port) != ports.get(port):
                self.controller.port_changed(candidate.dpid, port, ports.get(port))

    def _take_role(self, candidate: _Candidate, asked: Role, answer: PendingRequest) -> None:
        reply, is_stale = queries.read_role(answer.parts), "STALE" in (answer.failure or "")
        if candidate.is_in_control and (is_stale or (reply and reply[0] == Role.SLAVE)):
            log.error("another controller has taken over %s", _name(candidate))
            self._deposed.add(candidate.dpid)
            candidate.session.close()  # The switch dials again, and all begins anew.
        elif is_stale:
            candidate.generation, candidate.quiet_polls = None, 0
        elif reply is None or asked not in (Role.NO_CHANGE, reply[0]):
            candidate.has_roles = False
        else:
            candidate.role, generation = reply
            if generation == candidate.generation:
                candidate.quiet_polls += asked == Role.NO_CHANGE
            elif asked == Role.NO_CHANGE and candidate.generation is not None:
                candidate.quiet_polls, candidate.has_live_rival = 0, True
            # A switch that has restarted has forgotten the generation id together with its rules.
            if queries.read_rule_count(answer.parts) == 0 and generation not in _NEVER_SET:
                candidate.was_emptied = True
            candidate.generation = generation

    def _pass_on(self, first: _Candidate) -> None:
        dpid, session = first.dpid, first.session
        is_wanted = self.controller.expected_ports(dpid) is not None
        if first.is_in_control:
            return
        if is_wanted and (first.role == Role.MASTER or not first.has_roles):
            first.is_in_control = session.is_heard = True
            self._deposed.discard(dpid)
            self.controller.connected(dpid, session, first.ports)
            if first.was_emptied:
                log.warning("%s: %s", session.name, _EMPTIED)
        elif not (is_wanted or session.is_heard or first.role == Role.SLAVE):
            session.is_heard = True
            self.controller.connected(dpid, session, first.ports)

    def _judge_twins(self, first: _Candidate, asked_at: float) -> None:
        """The first stays, unless another has more of the ports that the scenario names."""
        expected = set(self.controller.expected_ports(first.dpid) or ())
        for other in self._candidates[first.dpid][1:]:
            if len(expected & other.ports.keys()) > len(expected & first.ports.keys()):
                first.session.close()
            elif not other.is_twin and other.joined_at <= asked_at:
                other.is_twin = True
                log.error("%s", _twins(first, other))


def _name(candidate: _Candidate) -> str:
    return f"the switch with the datapath id {candidate.dpid:#x}"


def _twins(first: _Candidate, other: _Candidate) -> str:
    return (
        f"two switches have the datapath id {first.dpid:#x}: the one at {first.session.address} is"
        f" used, and the one at {other.session.address} is ignored until it gets an id of its own"
    )
