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
from inspect import Parameter, signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from tollway.admission.catalogue import DEFAULT_POLICY
from tollway.cli import options as shared
from tollway.cli import systemd
from tollway.cli.config import Config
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
  tollway serve --config controller.yaml
  tollway serve net.yaml --app ryu.app.ofctl_rest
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
        str | None,
        typer.Option(
            metavar="FILE|URL",
            help="Keep decisions here, and go on from them. Else they end with the run. "
            "Controllers with one postgresql:// URL stand by for each other.",
        ),
    ] = None
    force: Annotated[
        bool,
        typer.Option(
            "--force", help="Start with an edited scenario even if it strands requests in --state."
        ),
    ] = False
    slot_seconds: Annotated[
        float | None,
        typer.Option(
            min=0,
            help="The length of a slot; 0 advances only on /v1/tick. "
            "[default: as stored in --state, or 60]",
        ),
    ] = None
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
    agent_secrets: Annotated[
        Path | None, _file("Lines `DATACENTER: SECRET`, for those that `tollway agent` runs.")
    ] = None
    framework: Annotated[
        Literal["os-ken", "ryu"] | None,
        typer.Option(help="What speaks OpenFlow. [default: os-ken, or the one that --app needs]"),
    ] = None
    app: Annotated[
        list[str] | None,
        typer.Option(
            metavar="MODULE",
            help="Run another Ryu or os-ken application beside Tollway. Repeat it for more.",
        ),
    ] = None
    app_option: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OPTION",
            help="An option of ryu-manager's for them, as in --app-option=--observe-links.",
        ),
    ] = None
    app_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The loopback port of such an application's API.")
    ] = 8081
    keep_foreign_rules: Annotated[
        bool,
        typer.Option(
            "--keep-foreign-rules",
            help="Leave rules that lack Tollway's cookie in the switches, as --app does.",
        ),
    ] = False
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
    """Turn a command's parameter `options` into the flags of `ServeOptions`, and `--config`."""
    flags = signature(ServeOptions).parameters

    @wraps(command)
    def flattened(config: Path | None, **given: Any) -> None:
        options = ServeOptions(**{name: given.pop(name) for name in flags})
        command(options=options, **given)

    own = [each for each in signature(command).parameters.values() if each.name != "options"]
    own.append(Parameter("config", Parameter.KEYWORD_ONLY, default=None, annotation=Config))
    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *flags.values())]
    flattened.__signature__ = signature(command).replace(parameters=parameters)  # type: ignore[attr-defined]
    flattened.__annotations__ = {each.name: each.annotation for each in parameters}
    return flattened


def serve(scenario_file: shared.ScenarioFile, options: ServeOptions) -> None:
    """Run the controller: its REST API, its dashboard and OpenFlow, until Ctrl-C.

    SIGHUP makes it read the scenario file again, and apply the changes while requests run.
    """
    hangups = noted_hangups()
    with until_signalled():
        from tollway.formats.scenarios import load_scenario

        with running(load_scenario(scenario_file), options) as server:
            # After a restart the switches are about to connect again, and callers need them.
            if server.service.transactions.committed.totals.decided:
                server.wait_for_switches(_RECONNECT_SECONDS)
            server.serve()
            systemd.ready(f"Serving {server.url}")
            while not _signalled.is_set():
                time.sleep(0.1)
                server.require_lead()
                if hangups:
                    hangups.clear()
                    reload_scenario(server, scenario_file)


def noted_hangups() -> list[int]:
    """Gains an entry at each SIGHUP from now on."""
    hangups: list[int] = []
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda number, _: hangups.append(number))
    return hangups


def has_terminal() -> bool:
    return any(map(os.isatty, range(3)))


def reload_scenario(server: "Server", scenario_file: Path) -> None:
    from tollway.formats.scenarios import load_scenario

    if systemd.reloaded(lambda: server.service.reload(load_scenario(scenario_file)).result()):
        systemd.ready(f"Serving {server.url}")


@contextmanager
def running(scenario: "Scenario", options: ServeOptions, warm: bool = True) -> Iterator["Server"]:
    """A controller that switches can connect to. Its REST API begins with `server.serve()`."""
    from tollway.controller.logs import logging_to_stderr
    from tollway.controller.server import Access, open_server

    access = Access(options.host, options.port, options.token, options.tls_cert, options.tls_key)
    with _restarting_as_standby(), logging_to_stderr(options.log_level):
        log.info("starting; the first start also compiles the solvers, which can take a minute")
        engine, dataplane = _engine(scenario, options), _dataplane(scenario, options)
        with open_server(
            engine,
            dataplane,
            access,
            options.state,
            options.slot_seconds,
            warm,
            options.force,
            on_standby=_stand_by,
        ) as server:
            _tune_interpreter()
            try:
                yield server
            finally:
                log.info("stopping")


@contextmanager
def _restarting_as_standby() -> Iterator[None]:
    """The process keeps its id, and nothing else: no thread of the old term can act any more."""
    from tollway.controller.failures import LeadLost

    try:
        yield
    except LeadLost as error:
        print(f"tollway: {error}; starting again as a standby", file=sys.stderr, flush=True)
        if not _signalled.is_set():
            os.execv(sys.executable, [sys.executable, *sys.orig_argv[1:]])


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

        if options.app:
            raise InputError("--app needs switches, so it cannot go with --dry-run")
        return DryRun()
    from tollway.controller.openflow.dataplane import OpenFlowDataplane
    from tollway.controller.openflow.transport.applications import framework_for, set_options

    framework = options.framework or framework_for(options.app or ())
    if options.app_option:
        set_options(framework, options.app or (), options.app_option)
    dataplane = OpenFlowDataplane(
        scenario,
        options.openflow_address,
        options.openflow_tls,
        framework,
        apps=options.app or (),
        apps_address=("127.0.0.1", options.app_port),
        keep_foreign_rules=options.keep_foreign_rules,
        agent_secrets=options.agent_secrets,
    )
    log.info("switches connect to %s, port %d", *dataplane.address)
    return dataplane


def _stand_by() -> None:
    _tune_interpreter()  # So that the takeover is as quick as any change.
    systemd.ready("Standing by")


def _tune_interpreter() -> None:
    gc.freeze()  # What is loaded by now stays, so the collector need not look at it again.
    gc.set_threshold(10_000, 2, 500)  # A collection holds up every thread, so keep each short.
    sys.setswitchinterval(0.001)  # A failed link and a read get their turn beside a solver.
