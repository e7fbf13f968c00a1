"""A whole controller: service, data plane and HTTP, started and stopped in the right order."""

import logging
import re
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from tollway.admission.engine import Engine
from tollway.controller.dataplane import Dataplane
from tollway.controller.failures import LeadLost, Unavailable
from tollway.controller.limits import raise_open_file_limit
from tollway.controller.metrics import Gauges
from tollway.controller.rest.app import build_app
from tollway.controller.rest.guard import is_loopback
from tollway.controller.rest.http_server import HttpServer
from tollway.controller.rest.standby import StandbyAnswers
from tollway.controller.service import Service
from tollway.controller.store.state_file import locate, temporary_state
from tollway.controller.wall_clock import WallClock
from tollway.errors import InputError, quoted

if TYPE_CHECKING:
    from tollway.controller.store.election import Election
    from tollway.controller.store.postgres import Database

log = logging.getLogger(__name__)

_MAX_SLOT_SECONDS = 1e9


@dataclass(frozen=True)
class Access:
    """Where the REST API listens, and for whom."""

    host: str = "127.0.0.1"
    port: int = 0
    token: str | None = None
    certificate: Path | None = None
    key: Path | None = None

    def __post_init__(self) -> None:
        if self.token and not re.fullmatch(r"[!-~]+", self.token):
            raise InputError("--token: a token is printable ASCII without spaces")
        if not self.token and not is_loopback(self.host):
            raise InputError(
                f"--host {quoted(self.host)} can be reached from other machines, so it needs a "
                "bearer token: set TOLLWAY_TOKEN or give --token"
            )


class Server:
    """Switches can connect already; HTTP and the slot clock begin with `serve`."""

    def __init__(
        self, service: Service, http: HttpServer, access: Access, standby: StandbyAnswers | None
    ) -> None:
        self.service, self.url, self.access = service, http.url, access
        self._http, self._standby = http, standby

    def require_lead(self) -> None:
        if self._standby and self._standby.election.is_lost.is_set():
            raise LeadLost("this controller no longer leads")

    def wait_for_switches(self, seconds: float) -> bool:
        """Whether every switch came to hold its rules in this time."""
        return self.service.wait_for_switches(seconds)

    def serve(self) -> None:
        """Answer in the background from now on."""
        api = build_app(self.service, self.access.token)
        if self._standby:
            self._standby.api = api
        if not self._http.has_started:
            self._http.start(self._standby or api)
        self.service.start_clock()
        log.info(
            "serving %s: %s",
            self.url,
            "slot {slot}, {active} active; policy {policy}, algorithm {algorithm}, "
            "data plane {dataplane_kind}".format_map(self.service.state()),
        )
        if len(self.service.tokens) and not self.access.token:
            log.warning("the state has tokens, but without --token any caller is the operator")
        if not is_loopback(self.access.host) and not self.access.certificate:
            log.warning("the token crosses the network unencrypted; see --tls-cert")


@contextmanager
def open_server(
    engine: Engine,
    dataplane: Dataplane,
    access: Access,
    state: Path | str | None,
    slot_seconds: float | None,
    warm: bool = True,
    force: bool = False,
    wall_clock: WallClock | None = None,
    on_standby: Callable[[], None] = lambda: None,
) -> Iterator[Server]:
    """Stops `dataplane` in the end. Without `state`, decisions last as long as the server.

    A `warm` server has loaded all the solver's code that any request may need. `force` applies
    an edited scenario to `state` even if that strands requests.

    If `state` is the URL of a database that has a leader, this calls `on_standby` and waits.
    """
    with ExitStack() as stack:
        stack.callback(dataplane.stop)
        if not 0 <= (slot_seconds or 0) <= _MAX_SLOT_SECONDS:
            raise InputError(f"--slot-seconds: takes 0 to {_MAX_SLOT_SECONDS:,.0f}")
        raise_open_file_limit()
        http = HttpServer(access.host, access.port, access.certificate, access.key)
        stack.callback(http.close)
        is_temporary = state is None
        if state is None:
            state = stack.enter_context(temporary_state())
            log.info("decisions are kept until this controller stops; --state FILE keeps them")
        place, standby = locate(state), None
        opened: Path | Election
        if isinstance(place, Path):
            opened = place
        else:
            opened = stack.enter_context(closing(_election(place, http, access)))
            standby = StandbyAnswers(opened)
            if warm:
                engine.warm_up()
            _wait_for_lead(standby, http, dataplane, on_standby)
        try:
            service = Service(
                engine,
                opened,
                dataplane,
                slot_seconds,
                force=force,
                is_temporary=is_temporary,
                wall_clock=wall_clock,
            )
        except Unavailable as error:
            if standby and standby.election.is_takeover:
                raise LeadLost(str(error)) from None
            raise
        stack.callback(service.close)
        stack.callback(http.close)
        stack.callback(service.begin_shutdown)
        stack.enter_context(_reporting_dead_threads(service))
        if warm and not standby:
            engine.warm_up()
        service.transactions.metrics.registry.register(
            Gauges(service.state, lambda: service.worker.waiting)
        )
        yield Server(service, http, access, standby)


def _election(database: "Database", http: HttpServer, access: Access) -> "Election":
    from tollway.controller.store.election import Election

    url = http.url
    if access.host in ("0.0.0.0", "::"):
        url = f"{url.partition('://')[0]}://{socket.gethostname()}:{url.rpartition(':')[2]}"
    return Election(database, url)


def _wait_for_lead(
    standby: StandbyAnswers, http: HttpServer, dataplane: Dataplane, on_standby: Callable[[], None]
) -> None:
    election = standby.election
    if not election.try_to_lead():
        dataplane.stand_by()
        http.start(standby)
        log.info("serving %s: as a standby", http.url)
        on_standby()
        while not election.try_to_lead():
            pass
    dataplane.lead(election)


@contextmanager
def _reporting_dead_threads(service: Service) -> Iterator[None]:
    """Any thread of the process that ends with an exception is logged, and fails `/healthz`."""

    def report(failure: threading.ExceptHookArgs) -> None:
        name = failure.thread.name if failure.thread else "unknown"
        service.note_dead_thread(name)
        log.critical("the thread %s has failed", quoted(name), exc_info=failure.exc_value)

    earlier, threading.excepthook = threading.excepthook, report
    try:
        yield
    finally:
        threading.excepthook = earlier
