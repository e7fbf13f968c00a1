"""The HTTP server, on a thread of its own so that signals stay with the main one."""

import socket
import ssl
from pathlib import Path
from threading import Thread
from time import sleep

import uvicorn
from starlette.types import ASGIApp

from tollway.controller.rest.connections import IDLE_SECONDS, LimitedServer
from tollway.errors import InputError, TollwayError, quoted

_GRACE_SECONDS = 0.4


class HttpServer:
    """Takes its port at once, but refuses connections until `start`."""

    def __init__(self, host: str, port: int, certificate: Path | None, key: Path | None) -> None:
        self._certificate, self._key = certificate, key
        _check_certificate(certificate, key)
        self._socket = _bind(host, port)
        address, port = self._socket.getsockname()[:2]
        name = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, host)
        name = f"[{name}]" if ":" in name else name
        self.url = f"{'https' if certificate else 'http'}://{name}:{port}"
        self._running: tuple[uvicorn.Server, Thread] | None = None

    @property
    def has_started(self) -> bool:
        return self._running is not None

    def start(self, app: ASGIApp) -> None:
        config = uvicorn.Config(
            app,
            interface="asgi3",
            loop="asyncio",
            http="httptools",
            ws="none",
            lifespan="off",
            log_config=None,
            access_log=False,
            proxy_headers=False,
            server_header=False,
            headers=[("X-Content-Type-Options", "nosniff"), ("X-Frame-Options", "DENY")],
            timeout_keep_alive=IDLE_SECONDS,
            ssl_certfile=self._certificate,
            ssl_keyfile=self._key,
        )
        try:
            self._socket.listen(config.backlog)
        except OSError as error:
            raise TollwayError(f"cannot listen on {self.url}: {error.strerror}") from None
        server = LimitedServer(config, self._socket)
        thread = Thread(target=server.run, args=([],), name="http", daemon=True)
        self._running = server, thread
        thread.start()
        while not server.started:
            if not thread.is_alive():
                raise TollwayError(f"the server on {self.url} did not start")
            sleep(0.002)

    def close(self) -> None:
        """Gives answers that are under way a moment, and does not wait for the rest."""
        if self._running is None:
            self._socket.close()
        elif not (server := self._running[0]).should_exit:
            server.should_exit = True
            self._running[1].join(_GRACE_SECONDS)


def _bind(host: str, port: int) -> socket.socket:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"--host: {quoted(host)} is not an address or a known name") from None
    family, kind, protocol, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    bound = socket.socket(family, kind, protocol)
    bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        bound.bind(address)
    except OSError as error:
        bound.close()
        raise TollwayError(
            f"cannot listen on {host}, port {port}: {error.strerror}; see --host and --port"
        ) from None
    return bound


def _check_certificate(certificate: Path | None, key: Path | None) -> None:
    if key and not certificate:
        raise InputError("--tls-key needs --tls-cert")
    if certificate:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(certificate, key, password="")
        except OSError as error:
            raise InputError(
                f"{certificate}, {key or 'no --tls-key'}: "
                f"not a PEM certificate and its unencrypted key: {error.strerror}"
            ) from None
