"""Accepts OpenFlow connections and serves them all on one thread."""

import logging
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from struct import pack
from typing import Any

from tollway.controller.limits import open_files_for_clients
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Type
from tollway.controller.openflow.transport.applications import Applications, HostManager
from tollway.controller.openflow.transport.connection import Connection
from tollway.controller.openflow.transport.mastership import Controller, Mastership
from tollway.controller.openflow.transport.session import Session
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import TollwayError

log = logging.getLogger(__name__)

TICK_SECONDS = 0.05
HELLO_SECONDS = 1.0
"""How long a switch has to say hello first, which shows its versions before we show ours."""
HANDSHAKE_SECONDS = 20.0
WRITE_SECONDS = 10.0
STOP_SECONDS = 0.8
_LONGEST_STEP_SECONDS = 0.2
_VERSION_BITMAP = b"\x00\x01"
_HELLO_FAILED = pack("!HH", 0, 0) + b"Tollway needs OpenFlow 1.3"


@dataclass(eq=False)
class _Peer:
    connection: Connection
    accepted_at: float
    datapath: Any = None
    wrong_versions: list[int] | None = None
    blocked_since: float | None = None

    @property
    def is_new(self) -> bool:
        return not (self.datapath or self.wrong_versions)

    @property
    def has_joined(self) -> bool:
        return bool(self.datapath and self.datapath.has_joined)


class OpenFlowServer:
    """Binds its address at once, and accepts switches from `start` on."""

    def __init__(
        self,
        address: tuple[str, int],
        tls: Tls | None,
        applications: Applications | HostManager,
    ) -> None:
        self.max_connections = 1000
        self._context = tls.context(server=True) if tls else None
        self._applications = applications
        self.mastership = Mastership()
        self._open: dict[Connection, _Peer] = {}
        self._calls: deque[Callable[[], object]] = deque()
        self._now = 0.0
        self._is_stopping = self._is_accepting = False
        self._started: Future[None] = Future()
        self._has_ended = threading.Event()
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            self._socket = socket.create_server(address, family=family, backlog=1024)
        except (OSError, OverflowError) as error:
            place = f"{address[0]}:{address[1]}"
            raise TollwayError(f"cannot listen for switches on {place}: {error}") from error
        self.address: tuple[str, int] = self._socket.getsockname()[:2]
        self._wakeups, self._waker = socket.socketpair()
        for each in (self._socket, self._wakeups, self._waker):
            each.setblocking(False)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._wakeups, selectors.EVENT_READ)

    def clock(self) -> float:
        """Seconds of listening. It stands still while the controller is too busy to read, so that
        no peer is blamed for that."""
        return self._now

    def start(self, controller: Controller) -> None:
        self.mastership.controller = controller
        self._applications.launch(self._run)
        self._started.result()

    def stop(self) -> None:
        self._is_stopping = True
        self.call_soon(lambda: None)
        if self._started.done():
            self._has_ended.wait(STOP_SECONDS)
        else:
            self._close_all()
        # In case the thread is held up: the port must be free, and the switches must notice.
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        for connection in self._open.copy():
            connection.shutdown()

    def call_soon(self, call: Callable[[], object]) -> None:
        """Have the server's thread make this call."""
        self._calls.append(call)
        with suppress(OSError):
            self._waker.send(b"\0")

    def _run(self) -> None:
        try:
            with self._applications.running() as self.application:
                self.application.peers = self.mastership
                self._started.set_result(None)
                try:
                    self._serve()
                finally:
                    self._close_all()
        except Exception as error:
            if self._started.done():
                raise
            self._close_all()
            self._started.set_exception(error)
        finally:
            self._has_ended.set()

    def _serve(self) -> None:
        last_step, next_tick = time.monotonic(), 0.0
        while not self._is_stopping:
            seconds = max(next_tick - self._now, 0.001)
            seconds = self._applications.framework.run_other_tasks(self._selector, seconds)
            events = self._selector.select(seconds)
            step = time.monotonic() - last_step
            for key, mask in events:
                if key.data:
                    _guarded(self._serve_peer, key.data, mask)
                elif key.fileobj is self._socket:
                    self._accept()
                else:
                    self._wakeups.recv(4096)
            last_step += step
            self._now += min(step, _LONGEST_STEP_SECONDS)
            if self._now >= next_tick:
                next_tick = self._now + TICK_SECONDS
                self._calls.extend([self._check_timers, lambda: self.mastership.tick(self._now)])
            while self._calls:
                _guarded(self._calls.popleft())

    def _accept(self) -> None:
        try:
            stream, place = self._socket.accept()
        except OSError:  # Perhaps out of descriptors for now. The next tick tries again.
            self._selector.unregister(self._socket)
            self._is_accepting = False
            return
        address = f"{place[0]}:{place[1]}"
        try:
            self._make_room()
            stream.setblocking(False)
            stream.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if self._context:
                stream = self._context.wrap_socket(stream, True, do_handshake_on_connect=False)
        except OSError as error:
            log.warning("closed the OpenFlow connection from %s: %s", address, error)
            stream.close()
            return
        connection = Connection(stream, address, self._flush_later)
        peer = self._open[connection] = _Peer(connection, self._now)
        self._selector.register(stream, selectors.EVENT_READ, peer)

    def _make_room(self) -> None:
        """Connections that never finish their handshake must not keep a switch out."""
        most_unjoined = open_files_for_clients()
        if len(self._open) < min(self.max_connections, most_unjoined):
            return
        peers = [peer for peer in self._open.values() if peer.connection.is_open]
        unjoined = [peer.connection for peer in peers if not peer.has_joined]
        if len(peers) >= self.max_connections or len(unjoined) >= most_unjoined:
            if not unjoined:
                raise OSError("too many are open")
            log.warning(
                "closed the OpenFlow connection from %s: too many are open, and it has not "
                "finished the handshake",
                unjoined[0].address,
            )
            unjoined[0].shutdown()

    def _flush_later(self, connection: Connection) -> None:
        self.call_soon(lambda: self._flush(connection))

    def _flush(self, connection: Connection) -> None:
        if peer := self._open.get(connection):
            is_done = connection.flush()
            peer.blocked_since = None if is_done else self._now
            events = selectors.EVENT_READ | (0 if is_done else selectors.EVENT_WRITE)
            self._selector.modify(connection.socket, events, peer)

    def _serve_peer(self, peer: _Peer, events: int) -> None:
        connection = peer.connection
        try:
            if events & selectors.EVENT_WRITE:
                self._flush(connection)
            for message in connection.receive():
                if peer.datapath:
                    peer.datapath.receive(message)
                else:
                    self._greet(peer, message)
            if peer.is_new and any(connection.unread[1:2]):
                raise ValueError("it does not speak OpenFlow")
        except EOFError:
            self._close(peer)
        except Exception as error:  # The framework raises many kinds for malformed messages.
            self._close(peer, error)

    def _greet(self, peer: _Peer, message: bytes) -> None:
        """A switch with the wrong version is asked who it is, in its own version.

        A features reply starts in the same way in all of them.
        """
        send = peer.connection.send
        if versions := peer.wrong_versions:
            if message[1] == Type.FEATURES_REPLY:
                send(codec.message(Type.ERROR, _HELLO_FAILED, version=max(versions)))
                names = ", ".join(f"1.{version - 1}" for version in versions)
                dpid = int.from_bytes(message[8:16])
                self.mastership.wrong_version(dpid, peer.connection.address, names)
                raise EOFError
        elif message[1] != Type.HELLO:
            raise ValueError("it does not speak OpenFlow")
        elif codec.VERSION in (versions := offered_versions(message)):
            self._begin_handshake(peer)
            peer.datapath.receive(message)
        else:
            peer.wrong_versions = versions
            for kind in (Type.HELLO, Type.FEATURES_REQUEST):
                send(codec.message(kind, version=max(versions)))

    def _begin_handshake(self, peer: _Peer) -> None:
        peer.datapath = self.application.open(peer.connection, Session(peer.connection, self.clock))

    def _check_timers(self) -> None:
        if not self._is_accepting and not self._is_stopping:
            self._selector.register(self._socket, selectors.EVENT_READ)
            self._is_accepting = True
        for connection, peer in list(self._open.items()):
            age = self._now - peer.accepted_at
            if peer.blocked_since is not None and self._now - peer.blocked_since > WRITE_SECONDS:
                self._close(peer, "it has stopped reading")
            elif age > HANDSHAKE_SECONDS and not peer.has_joined:
                self._close(peer, "it did not finish the handshake")
            elif age > HELLO_SECONDS and peer.is_new and connection.is_secured:
                self._begin_handshake(peer)

    def _close(self, peer: _Peer, cause: object = None) -> None:
        connection = peer.connection
        if cause:
            log.warning("closed the OpenFlow connection from %s: %s", connection.address, cause)
        del self._open[connection]
        self._selector.unregister(connection.socket)
        connection.close()
        if peer.datapath:
            peer.datapath.close()

    def _close_all(self) -> None:
        self._socket.close()
        for peer in list(self._open.values()):
            self._close(peer)
        self._selector.close()
        self._wakeups.close()
        self._waker.close()


def _guarded(call: Callable[..., object], *arguments: object) -> None:
    try:
        call(*arguments)
    except Exception:
        log.exception("the OpenFlow server goes on after an unexpected error")


def offered_versions(hello: bytes) -> list[int]:
    if hello[0] >= codec.VERSION and hello[8:10] == _VERSION_BITMAP:
        bitmap = int.from_bytes(hello[12:16])
        return [version for version in range(1, 32) if bitmap >> version & 1] or [hello[0]]
    return [min(hello[0], codec.VERSION)]
