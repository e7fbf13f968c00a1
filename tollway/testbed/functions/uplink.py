"""The agent's connection to the controller, on which it behaves as a switch without ports."""

import json
import logging
import secrets
import socket
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from itertools import cycle
from struct import pack
from typing import Any

from tollway.controller.agent_secrets import Identity, is_same_proof
from tollway.controller.functions import HostReport
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Type
from tollway.controller.openflow.transport.connection import Channel
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import InputError, quoted

log = logging.getLogger(__name__)

REDIAL_SECONDS = 0.1
REFUSED_SECONDS = 1.0
"""The pause after a refusal, which the controller logs each time."""
QUIET_SECONDS = 1.0
MAX_QUIET_PERIODS = 4
"""With several controllers, one that says nothing for so many periods is left for the next."""
_CONNECT_SECONDS = 5
_LONGEST_REASON = 400
_ANSWERS = {
    Type.MULTIPART_REQUEST: (Type.MULTIPART_REPLY, pack("!H6x", codec.Multipart.PORT_DESC)),
    Type.ECHO_REQUEST: (Type.ECHO_REPLY, b""),
    Type.BARRIER_REQUEST: (Type.BARRIER_REPLY, b""),
}


class _Refused(Exception):
    """The controller does not accept this agent, or the agent does not accept it."""


class Uplink:
    """Dials its targets by turns until stopped, and executes each call of the one that answers.

    What a call returns or raises goes to the controller. With an `identity`, no call is executed
    until both sides have shown that they know its secret.
    """

    def __init__(
        self,
        targets: str | Sequence[str],
        tls: Tls | None,
        execute_call: Callable[[Any], object],
        identity: Identity | None = None,
    ) -> None:
        targets = [targets] if isinstance(targets, str) else targets
        self._addresses = {target: _address(target, is_secure=bool(tls)) for target in targets}
        self._context = tls.context(server=False) if tls else None
        self._execute_call = execute_call
        self.identity = identity
        dpid = codec.DATACENTER_AGENT_DATAPATH_ID if identity else codec.AGENT_DATAPATH_ID
        self._answers = _ANSWERS | {
            Type.FEATURES_REQUEST: (Type.FEATURES_REPLY, pack("!Q16x", dpid))
        }
        self._stopping = threading.Event()
        self._channel: Channel | None = None
        self._challenges: tuple[str, str] | None = None
        self._is_trusted = False
        self._logged: dict[str, str] = {}
        self._reported: set[str] | None = None
        """What the controller has been told, once it has asked for reports."""
        self.has_instances = False

    def start(self) -> None:
        threading.Thread(target=self._run, name="function agent", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        if self._channel:
            self._channel.shutdown()

    def report(self, hosts: Iterable[HostReport]) -> None:
        """Send what has changed. A report with nothing in it shows that the agent is alive."""
        channel, reported = self._channel, self._reported
        if channel and reported is not None:
            rows = {json.dumps(host) for host in hosts}
            text = f"[{','.join(rows - reported)}]"
            reported.clear()
            reported.update(rows)
            with suppress(OSError):
                channel.sendall(codec.experimenter(text.encode(), codec.Experiment.REPORT))

    def _run(self) -> None:
        for target in cycle(self._addresses):
            self._target = target
            self._challenges, self._is_trusted = None, not self.identity
            pause = REDIAL_SECONDS
            try:
                with closing(self._dial()) as self._channel:
                    self._talk(self._channel)
                outcome = "has closed the connection"
            except OSError as error:
                outcome = f"cannot be reached: {error.strerror or error}"
            except _Refused as refusal:
                outcome, pause = str(refusal), REFUSED_SECONDS
            self.has_instances, self._reported = False, None
            if not self._stopping.is_set():
                self._log(logging.WARNING, f"{outcome}; the agent keeps trying")
            if self._stopping.wait(pause):
                return

    def _log(self, level: int, news: str) -> None:
        """Only what has changed, and not in the testbed, whose controller is beside it."""
        if self.identity and self._logged.get(self._target) != news:
            self._logged[self._target] = news
            log.log(level, "the controller at %s %s", self._target, news)

    def _dial(self) -> Channel:
        connection = socket.create_connection(self._addresses[self._target], _CONNECT_SECONDS)
        if connection.getsockname() == connection.getpeername():
            connection.close()  # Dialling a closed local port can connect a socket to itself.
            raise ConnectionRefusedError("Connection refused")
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        return Channel(self._context.wrap_socket(connection) if self._context else connection)

    def _talk(self, channel: Channel) -> None:
        channel.sendall(codec.message(Type.HELLO))
        call = bytearray()
        while not self._stopping.is_set() and (message := self._next_message(channel)):
            _, kind, _, xid = codec.HEADER.unpack_from(message)
            if kind == Type.EXPERIMENTER:
                call += message[codec.EXPERIMENTER_BODY :]
            elif kind in self._answers:
                outcome = b""
                if kind == Type.BARRIER_REQUEST:
                    outcome, call = self._execute(call), bytearray()
                answer, body = self._answers[kind]
                channel.sendall(outcome + codec.message(answer, body, xid))

    def _next_message(self, channel: Channel) -> bytes:
        """A controller that has taken the agent on is asked whether it is still there."""
        quiet_periods = 0
        while len(self._addresses) > 1 and not channel.has_news(QUIET_SECONDS):
            if (quiet_periods := quiet_periods + 1) >= MAX_QUIET_PERIODS:
                raise TimeoutError("it does not answer")
            if self._reported is not None:
                channel.sendall(codec.message(Type.ECHO_REQUEST))
        return channel.read_message()

    def _execute(self, call: bytearray) -> bytes:
        try:
            result = self._dispatch(json.loads(call))
        except _Refused:
            raise
        except Exception as error:  # A user's kind may raise anything.
            if not self._is_trusted:
                raise _Refused("is not one that takes `tollway agent`") from None
            reason = str(error) or repr(error)
            log.error("function agent: %s", reason)
            return codec.experimenter(reason.encode(errors="replace"))
        if result is None:
            return b""
        return codec.experimenter(json.dumps(result).encode(), codec.Experiment.RESULT)

    def _dispatch(self, call: Any) -> object:
        identity = self.identity
        match call:
            case ["refuse", str(reason)]:
                shown = "".join(filter(str.isprintable, reason))[:_LONGEST_REASON]
                raise _Refused(f"refuses this agent: {shown}")
            case ["identify", str(challenge)] if identity:
                self._challenges = challenges = challenge, secrets.token_hex(16)
                return identity.datacenter, identity.proof("agent", challenges), challenges[1]
            case ["welcome", proof] if identity and self._challenges:
                if not is_same_proof(identity.proof("controller", self._challenges), proof):
                    raise _Refused("does not know this agent's secret")
                self._is_trusted = True
            case _ if not self._is_trusted:
                raise _Refused("has not shown that it knows this agent's secret")
            case ["watch"]:
                self._reported = set()
                self._log(logging.INFO, "has accepted this agent")
            case _:
                result = self._execute_call(call)
                self.has_instances = True
                return result
        return None


def _address(target: str, is_secure: bool) -> tuple[str, int]:
    scheme, _, address = target.partition(":")
    host, _, port = address.rpartition(":")
    if scheme != ("ssl" if is_secure else "tcp") or not port.isdecimal():
        raise InputError(f"{quoted(target)} must be tcp:HOST:PORT, or ssl:HOST:PORT with TLS")
    return host.strip("[]"), int(port)
