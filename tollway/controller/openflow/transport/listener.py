"""Accepts OpenFlow connections, and finds out which switch it is when the version is wrong."""

import logging
import socket
import threading
import time
from contextlib import suppress
from struct import pack

from tollway.controller.openflow import codec
from tollway.controller.openflow.transport.app import HANDSHAKE_SECONDS, Peers, create_application
from tollway.controller.openflow.transport.channel import Channel, wait_for
from tollway.controller.openflow.transport.framework import load_framework
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import TollwayError

log = logging.getLogger(__name__)

HELLO_SECONDS = 1.0
_VERSION_BITMAP = b"\x00\x01"


class Listener:
    """Ours rather than the framework's, which cannot be stopped or bound to any free port."""

    def __init__(
        self, address: tuple[str, int], tls: Tls | None, framework: str, peers: Peers, most: int
    ) -> None:
        self._context = tls.context(server=True) if tls else None
        self.application = create_application(load_framework(framework), peers)
        self._peers = peers
        self._room = threading.Semaphore(most)
        self._channels: set[Channel] = set()
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._accept, name="openflow", daemon=True)
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            self._socket = socket.create_server(address, family=family, backlog=1024)
        except (OSError, OverflowError) as error:
            place = f"{address[0]}:{address[1]}"
            raise TollwayError(f"cannot listen for switches on {place}: {error}") from error
        self._socket.setblocking(False)
        self.address: tuple[str, int] = self._socket.getsockname()[:2]

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        if self._thread.is_alive():
            self._thread.join()
        self._socket.close()
        for channel in self._channels.copy():
            channel.shutdown()

    def _accept(self) -> None:
        while not self._stopping.is_set():
            if not wait_for(self._socket.fileno(), seconds=0.2):
                continue
            try:
                connection, peer = self._socket.accept()
            except OSError:
                self._stopping.wait(0.1)  # Perhaps out of descriptors for now.
                continue
            address = f"{peer[0]}:{peer[1]}"
            if self._room.acquire(blocking=False):
                threading.Thread(target=self._run, args=(connection, address), daemon=True).start()
            else:
                log.warning("closed the connection from %s: too many are open", address)
                connection.close()

    def _run(self, connection: socket.socket, address: str) -> None:
        try:
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
            if self._context:
                connection.settimeout(HANDSHAKE_SECONDS)
                connection = self._context.wrap_socket(connection, server_side=True)
            self._serve(Channel(connection), address)
        except Exception as error:  # The framework raises many kinds for malformed messages.
            log.warning("closed the OpenFlow connection from %s: %s", address, error)
        finally:
            connection.close()
            self._room.release()

    def _serve(self, channel: Channel, address: str) -> None:
        self._channels.add(channel)
        try:
            hello = channel.peek(HELLO_SECONDS)
            if self._stopping.is_set():
                return
            if channel.unread and not (hello and hello[1] == codec.Type.HELLO):
                raise ValueError("it does not speak OpenFlow")
            if hello and codec.VERSION not in (versions := offered_versions(hello)):
                names = ", ".join(f"1.{version - 1}" for version in versions)
                self._peers.wrong_version(_ask_id(channel, max(versions)), address, names)
            else:
                self.application.serve(channel, address)
        finally:
            self._channels.discard(channel)


def offered_versions(hello: bytes) -> list[int]:
    if hello[0] >= codec.VERSION and hello[8:10] == _VERSION_BITMAP:
        bitmap = int.from_bytes(hello[12:16])
        return [version for version in range(1, 32) if bitmap >> version & 1] or [hello[0]]
    return [min(hello[0], codec.VERSION)]


def _ask_id(channel: Channel, version: int) -> int | None:
    """Ask in the switch's own version, in which a features reply starts in the same way."""
    opening = codec.Type.HELLO, codec.Type.FEATURES_REQUEST
    channel.sendall(b"".join(codec.message(kind, version=version) for kind in opening))
    deadline = time.monotonic() + HANDSHAKE_SECONDS
    while time.monotonic() < deadline and (message := channel.read_message(HANDSHAKE_SECONDS)):
        if message[1] == codec.Type.FEATURES_REPLY:
            hello_failed = pack("!HH", 0, 0) + b"Tollway needs OpenFlow 1.3"
            channel.sendall(codec.message(codec.Type.ERROR, hello_failed, version=version))
            return int.from_bytes(message[8:16])
    return None
