"""HTTP connections: how many may be open, and how long a client may keep the server waiting.

Uvicorn accepts without limit, and times out only between two calls.
"""

import asyncio
import logging
import socket
from contextlib import suppress
from time import monotonic

import uvicorn
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from tollway.controller.limits import MAX_CONNECTIONS, open_files_for_clients

log = logging.getLogger(__name__)

IDLE_SECONDS = 75
"""Between two calls, and for an answer that the client does not read."""
SENDING_SECONDS = 20
"""For the TLS handshake and the headers, and for a pause in the body."""
_SLOWEST_BYTES_PER_SECOND = 1_000
_SWEEP_SECONDS = 1.0
_SPARE_CONNECTIONS = 32
"""Past the limit, for telling callers that it is reached."""


class _Client(HttpToolsProtocol):
    """Its time is counted in sweeps, so that it is not blamed while the server is too busy."""

    seconds_left: float = SENDING_SECONDS
    last_heard = 0.0
    _unsent = 0

    @property
    def is_being_answered(self) -> bool:
        return bool(self.cycle) and not (self.cycle.more_body or self.cycle.response_complete)

    def allow(self, seconds: float) -> None:
        self.seconds_left, self.last_heard = seconds, monotonic()

    def count_second(self) -> None:
        is_gone = self.transport is None or (self.scheme == "https" and self.transport.is_closing())
        unsent = 0 if is_gone else self.transport.get_write_buffer_size()
        if unsent < self._unsent:
            self.allow(IDLE_SECONDS)
        self._unsent = unsent
        if unsent or not self.is_being_answered:
            self.seconds_left -= 1

    def on_message_begin(self) -> None:
        self.allow(SENDING_SECONDS)
        super().on_message_begin()

    def on_body(self, body: bytes) -> None:
        self.allow(min(self.seconds_left + len(body) / _SLOWEST_BYTES_PER_SECOND, SENDING_SECONDS))
        super().on_body(body)

    def on_message_complete(self) -> None:
        self.allow(IDLE_SECONDS)
        super().on_message_complete()

    def on_response_complete(self) -> None:
        self.allow(IDLE_SECONDS)
        super().on_response_complete()

    def resume_writing(self) -> None:
        self.allow(IDLE_SECONDS)
        super().resume_writing()


class LimitedServer(uvicorn.Server):
    """Accepts one connection at a time. When too many are open, the longest silent one goes."""

    def __init__(self, config: uvicorn.Config, listener: socket.socket) -> None:
        super().__init__(config)
        self._listener = listener
        self._app: ASGIApp = config.app  # type: ignore[assignment]
        config.app = self._answer
        self._clients: dict[socket.socket, _Client] = {}
        self._handshakes: set[asyncio.Task[None]] = set()

    @property
    def limit(self) -> int:
        return min(MAX_CONNECTIONS, open_files_for_clients())

    async def main_loop(self) -> None:
        self._listener.setblocking(False)
        with self._listener:
            async with asyncio.TaskGroup() as group:
                tasks = group.create_task(self._accept()), group.create_task(self._sweep())
                await super().main_loop()
                for task in tasks:
                    task.cancel()

    async def _answer(self, scope: Scope, receive: Receive, send: Send) -> None:
        app, limit, clients = self._app, self.limit, self._clients.values()
        if len(clients) > limit and sum(each.is_being_answered for each in clients) > limit:
            detail = f"the limit of {limit:,} open connections is reached"
            app = JSONResponse({"detail": detail}, 503, {"Retry-After": "1", "Connection": "close"})
        await app(scope, receive, send)

    async def _accept(self) -> None:
        while True:
            try:
                stream, _ = await asyncio.get_running_loop().sock_accept(self._listener)
            except OSError as error:
                log.warning("cannot accept an HTTP connection: %s", error.strerror)
                await asyncio.sleep(0.1)
                continue
            client = self._clients[stream] = _Client(self.config, self.server_state, {})
            client.allow(SENDING_SECONDS)
            handshake = asyncio.create_task(self._connect(stream, client))
            self._handshakes.add(handshake)
            handshake.add_done_callback(self._handshakes.discard)
            self._make_room()
            await asyncio.sleep(0)

    async def _connect(self, stream: socket.socket, client: _Client) -> None:
        try:
            loop = asyncio.get_running_loop()
            await loop.connect_accepted_socket(lambda: client, stream, ssl=self.config.ssl)
        except OSError as error:
            log.debug("an HTTP connection ended in its handshake: %r", error)

    def _make_room(self) -> None:
        most = self.limit + _SPARE_CONNECTIONS
        if len(self._clients) > most:
            self._forget_closed()
        if len(clients := self._clients) > most:
            waiting = (stream for stream, client in clients.items() if not client.is_being_answered)
            self._close(min(waiting, key=lambda stream: clients[stream].last_heard))
            log.warning("closed the longest silent of %d HTTP connections", most + 1)

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_SECONDS)
            self._forget_closed()
            for stream, client in list(self._clients.items()):
                client.count_second()
                if client.seconds_left < 0:
                    log.debug("closed a silent or slow HTTP connection from %s", client.client)
                    self._close(stream)

    def _forget_closed(self) -> None:
        self._clients = {key: each for key, each in self._clients.items() if key.fileno() >= 0}

    def _close(self, stream: socket.socket) -> None:
        """The event loop sees the end of the stream and closes it, also in a TLS handshake."""
        del self._clients[stream]
        with suppress(OSError):
            stream.shutdown(socket.SHUT_RDWR)
