"""`tollway serve`, and the options that `tollway testbed up` shares with it."""

import gc
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import wraps
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from tollway.admission.catalogue import DEFAULT_POLICY
from tollway.cli import options as shared
from tollway.errors import InputError, quoted

if TYPE_CHECKING:
    from tollway.admission.engine import Engine
    from tollway.controller.dataplane import Dataplane
    from tollway.controller.openflow.transport.tls import Tls
    from tollway.controller.server import Server
    from tollway.topology.scenario import Scenario

log = logging.getLogger(__name__)

_EXAMPLES = """\b
Examples:
  tollway serve examples/network.yaml --dry-run
  tollway serve net.yaml --state net.db --slot-seconds 10
  TOLLWAY_TOKEN=secret tollway serve net.yaml --host 0.0.0.0 --tls-cert c.pem --tls-key k.pem
"""
_OPENFLOW_PORT = 6653
_RECONNECT_SECONDS = 3
_signalled = threading.Event()

Token = Annotated[
    str | None, typer.Option(envvar="TOLLWAY_TOKEN", help="The REST API's bearer token.")
]


def _file(meaning: str) -> Any:
    return typer.Option(metavar="FILE", help=meaning)


@dataclass(frozen=True)
class ServeOptions:
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The REST API's port; 0 for any free one.")
    ] = 8080
    host: Annotated[str, typer.Option(help="Its address. All but loopback need a token.")] = (
        "127.0.0.1"
    )
    state: Annotated[
        Path | None, _file("Keep decisions here, and go on from them. Else they end with the run.")
    ] = None
    slot_seconds: Annotated[
        float, typer.Option(min=0, help="The length of a slot; 0 advances only on /v1/tick.")
    ] = 60
    algorithm: shared.PolicyAlgorithmName = None
    policy: shared.PolicyName = DEFAULT_POLICY
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Decide without switches.")] = False
    token: Token = None
    tls_cert: Annotated[Path | None, _file("Serve HTTPS with this PEM certificate.")] = None
    tls_key: Annotated[Path | None, _file("Its private key.")] = None
    openflow: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT",
            help=f"Where switches connect. [default for serve: 127.0.0.1:{_OPENFLOW_PORT}]",
        ),
    ] = None
    openflow_cert: Annotated[Path | None, _file("Speak OpenFlow over TLS with this.")] = None
    openflow_key: Annotated[Path | None, _file("Its private key.")] = None
    openflow_ca: Annotated[Path | None, _file("Take only switches signed by this.")] = None
    framework: Annotated[Literal["os-ken", "ryu"], typer.Option(help="What speaks OpenFlow.")] = (
        "os-ken"
    )
    threshold: shared.Threshold = None
    window: shared.Window = None
    epsilon: shared.Epsilon = None
    time_limit: shared.TimeLimit = None
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"], typer.Option(help="How much to log.")
    ] = "info"

    @property
    def openflow_address(self) -> tuple[str, int]:
        host, _, port = (self.openflow or str(_OPENFLOW_PORT)).rpartition(":")
        if not (port.isdecimal() and len(port) <= 5 and int(port) <= 65535):
            raise InputError(f"--openflow: expected HOST:PORT or PORT, not {quoted(self.openflow)}")
        return host.strip("[]") or "127.0.0.1", int(port)

    @property
    def openflow_tls(self) -> "Tls | None":
        if not (self.openflow_cert or self.openflow_key or self.openflow_ca):
            return None
        if not (self.openflow_cert and self.openflow_key):
            raise InputError("OpenFlow over TLS needs both --openflow-cert and --openflow-key")
        from tollway.controller.openflow.transport.tls import Tls

        return Tls(self.openflow_cert, self.openflow_key, self.openflow_ca)


def register(app: typer.Typer) -> None:
    app.command(epilog=_EXAMPLES)(with_serve_options(serve))


def with_serve_options(command: Callable[..., None]) -> Callable[..., None]:
    """Turn a command's parameter `options` into the flags of `ServeOptions`."""
    flags = signature(ServeOptions).parameters

    @wraps(command)
    def flattened(**given: Any) -> None:
        options = ServeOptions(**{name: given.pop(name) for name in flags})
        command(options=options, **given)

    own = [each for each in signature(command).parameters.values() if each.name != "options"]
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *flags.values())]
    flattened.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    flattened.__annotations__ = {each.name: each.annotation for each in parameters}
    return flattened


def serve(scenario_file: shared.ScenarioFile, options: ServeOptions) -> None:
    """Run the controller: its REST API, its dashboard and OpenFlow, until Ctrl-C."""
    with until_signalled():
        from tollway.formats.scenarios import load_scenario

        with running(load_scenario(scenario_file), options) as server:
            # After a restart the switches are about to dial again, and callers need them.
            if server.service.transactions.committed.totals.decided:
                server.wait_for_switches(_RECONNECT_SECONDS)
            server.serve()
            wait_for_signal()


@contextmanager
def running(scenario: "Scenario", options: ServeOptions, warm: bool = True) -> Iterator["Server"]:
    """A controller that switches can connect to. Its REST API begins with `server.serve()`."""
    from tollway.controller.logs import logging_to_stderr
    from tollway.controller.server import Access, open_server

    access = Access(options.host, options.port, options.token, options.tls_cert, options.tls_key)
    with logging_to_stderr(options.log_level):
        log.info("starting; the first start also compiles the solvers, which can take a minute")
        engine, dataplane = _engine(scenario, options), _dataplane(scenario, options)
        with open_server(
            engine, dataplane, access, options.state, options.slot_seconds, warm
        ) as server:
            _tune_interpreter()
            try:
                yield server
            finally:
                log.info("stopping")


@contextmanager
def until_signalled() -> Iterator[None]:
    """The first SIGINT or SIGTERM unwinds the block, and the command then ends with success."""

    def interrupt(*_: object) -> None:
        if not _signalled.is_set():
            _signalled.set()
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, interrupt)
    with suppress(KeyboardInterrupt):
        yield
    if _signalled.is_set():
        # All is closed. Python's own ending is slow, and unsafe beside a solver that still runs.
        sys.stdout.flush()
        os._exit(0)


def wait_for_signal() -> None:
    while not _signalled.is_set():
        time.sleep(0.1)


def _engine(scenario: "Scenario", options: ServeOptions) -> "Engine":
    from tollway.admission.engine import Engine

    settings = shared.engine_settings(
        threshold=options.threshold,
        window=options.window,
        epsilon=options.epsilon,
        time_limit=options.time_limit,
    )
    return Engine(scenario, options.algorithm, options.policy, settings)


def _dataplane(scenario: "Scenario", options: ServeOptions) -> "Dataplane":
    if options.dry_run:
        from tollway.controller.dataplane import DryRun

        return DryRun()
    from tollway.controller.openflow.dataplane import OpenFlowDataplane

    fabric = OpenFlowDataplane(
        scenario, options.openflow_address, options.openflow_tls, options.framework
    )
    log.info("switches connect to %s, port %d", *fabric.address)
    return fabric


def _tune_interpreter() -> None:
    gc.freeze()  # What is loaded by now stays, so the collector need not look at it again.
    sys.setswitchinterval(0.001)  # A failed link and a read get their turn beside a solver.
