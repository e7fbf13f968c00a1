"""The agent's connection to the controller, on which it behaves as a switch without ports."""

import json
import logging
import socket
import threading
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from struct import pack
from typing import Any

from tollway.controller.functions import HostReport
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Type
from tollway.controller.openflow.transport.connection import Channel
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import InputError, quoted

log = logging.getLogger(__name__)

REDIAL_SECONDS = 0.1
_CONNECT_SECONDS = 5
_ANSWERS = {
    Type.FEATURES_REQUEST: (Type.FEATURES_REPLY, pack("!Q16x", codec.AGENT_DATAPATH_ID)),
    Type.MULTIPART_REQUEST: (Type.MULTIPART_REPLY, pack("!H6x", codec.Multipart.PORT_DESC)),
    Type.ECHO_REQUEST: (Type.ECHO_REPLY, b""),
    Type.BARRIER_REQUEST: (Type.BARRIER_REPLY, b""),
}


class Uplink:
    """Dials until stopped, and executes each call. An exception goes to the controller."""

    def __init__(self, target: str, tls: Tls | None, execute_call: Callable[[Any], None]) -> None:
        scheme, _, address = target.partition(":")
        host, _, port = address.rpartition(":")
        if scheme != ("ssl" if tls else "tcp") or not port.isdecimal():
            raise InputError(f"{quoted(target)} must be tcp:HOST:PORT, or ssl:HOST:PORT with TLS")
        self._address = host.strip("[]"), int(port)
        self._context = tls.context(server=False) if tls else None
        self._execute_call = execute_call
        self._stopping = threading.Event()
        self._channel: Channel | None = None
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
        while not self._stopping.is_set():
            with suppress(OSError), closing(self._dial()) as self._channel:
                self._talk(self._channel)
            self.has_instances, self._reported = False, None
            self._stopping.wait(REDIAL_SECONDS)

    def _dial(self) -> Channel:
        connection = socket.create_connection(self._address, _CONNECT_SECONDS)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        return Channel(self._context.wrap_socket(connection) if self._context else connection)

    def _talk(self, channel: Channel) -> None:
        channel.sendall(codec.message(Type.HELLO))
        call = bytearray()
        while not self._stopping.is_set() and (message := channel.read_message()):
            _, kind, _, xid = codec.HEADER.unpack_from(message)
            if kind == Type.EXPERIMENTER:
                call += message[codec.EXPERIMENTER_BODY :]
            elif kind in _ANSWERS:
                failure = b""
                if kind == Type.BARRIER_REQUEST:
                    failure, call = self._execute(call), bytearray()
                channel.sendall(failure + codec.message(*_ANSWERS[kind], xid))

    def _execute(self, call: bytearray) -> bytes:
        try:
            if (parsed := json.loads(call)) == ["watch"]:
                self._reported = set()
            else:
                self._execute_call(parsed)
                self.has_instances = True
        except Exception as error:  # A user's kind may raise anything.
            reason = str(error) or repr(error)
            log.error("function agent: %s", reason)
            return codec.experimenter(reason.encode(errors="replace"))
        return b""
