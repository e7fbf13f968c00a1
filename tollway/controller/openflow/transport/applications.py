"""Loads Tollway's application, and the user's beside it, with the framework's own `AppManager`."""

import logging
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from importlib import import_module
from importlib.util import find_spec
from io import StringIO
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.transport.framework import Framework, load_framework
from tollway.errors import InputError, TollwayError, quoted

log = logging.getLogger(__name__)

_WEB_LIMITS = {"max_size": 64, "socket_timeout": 20}
"""Connections and seconds of silence, for the applications' own API."""

_STOP_SECONDS = 5.0

_REGISTRY_LOCK = threading.Lock()
"""A framework keeps one registry of applications for the whole process."""


class OtherApps(NamedTuple):
    modules: Sequence[str] = ()
    """Names of modules, or paths of files."""
    web_address: tuple[str, int] = ("127.0.0.1", 8081)
    """Where those with a REST API of their own, such as `ryu.app.ofctl_rest`, listen."""


def framework_for(modules: Sequence[str]) -> str:
    """The framework that these applications are written for, by what they import."""
    for name in modules:
        if name.startswith("ryu."):
            return "ryu"
        with suppress(ImportError, OSError, ValueError):
            spec = None if Path(name).is_file() else find_spec(name)
            source = Path(spec.origin if spec and spec.origin else name).read_bytes()
            if b"from ryu" in source or b"import ryu" in source:
                return "ryu"
    return "os-ken"


def set_options(framework_name: str, modules: Sequence[str], options: Sequence[str]) -> None:
    """Give applications the options that they would get from the framework's own manager."""
    framework = load_framework(framework_name)
    # Importing a module declares its options. The managers always import this one.
    import_module(f"{framework.package}.topology.switches")
    for name in modules:
        _check_module(framework, framework.app_manager.AppManager(), name)
    configuration = import_module(f"{framework.package}.cfg")
    complaint = StringIO()
    try:
        with redirect_stderr(complaint):
            configuration.CONF(list(options), project=framework.package, default_config_files=[])
    except SystemExit:
        cause = complaint.getvalue().strip().rpartition("error: ")[2]
        raise InputError(f"--app-option: {cause}") from None
    except import_module("oslo_config.cfg").Error as error:
        raise InputError(f"--app-option: {error}") from None


class Applications:
    """Raises `InputError` for a module that cannot be loaded, or holds no application."""

    def __init__(self, framework: str, others: OtherApps) -> None:
        self.framework = load_framework(framework)
        self._others = others
        self._manager = self.framework.app_manager.AppManager()
        for name in others.modules:
            _check_module(self.framework, self._manager, name)
        own = f"tollway.{self.framework.package}_app"
        self._manager.load_apps(list(dict.fromkeys([own, *others.modules])))
        loaded = self._manager.applications_cls
        loaded[own] = type(loaded[own].__name__, (loaded[own],), {"is_loaded_by_tollway": True})

    def launch(self, serve: Callable[[], None]) -> None:
        threading.Thread(target=serve, name="openflow", daemon=True).start()

    @contextmanager
    def running(self) -> Iterator[Any]:
        """Gives Tollway's application. Under Ryu, the others run only on the calling thread."""
        manager, registry = self._manager, self.framework.app_manager.SERVICE_BRICKS
        try:
            with _REGISTRY_LOCK:
                try:
                    manager.instantiate_apps(**manager.create_contexts())
                except Exception as error:  # A user's application may raise anything.
                    raise TollwayError(f"an application cannot start: {error!r}") from error
                if not self._others.modules:
                    registry.clear()  # Nobody will look us up, and another controller may start.
            with self._web_server():
                yield manager.applications["Tollway"]
        finally:
            if self._others.modules:
                self._close()
            self.framework.leave_thread()

    def _close(self) -> None:
        try:
            self._manager.close()
        except Exception:
            log.exception("an application failed as it stopped")
        self.framework.app_manager.SERVICE_BRICKS.clear()

    @contextmanager
    def _web_server(self) -> Iterator[None]:
        """Only Ryu has one. Its own would listen on every address, and on our API's port."""
        wsgi = sys.modules.get(f"{self.framework.package}.app.wsgi")
        contexts = self._manager.contexts.values()
        routes = [each for each in contexts if wsgi and isinstance(each, wsgi.WSGIApplication)]
        if not routes:
            yield
            return
        host, port = self._others.web_address
        try:
            listener = import_module("eventlet").listen((host, port), reuse_port=False)
        except OSError as error:
            raise TollwayError(
                f"the applications cannot listen on {host}:{port}: {error}"
            ) from error
        log.info("the applications' own API is at http://%s:%d", *listener.getsockname()[:2])
        serve = import_module("eventlet.wsgi").server
        task = self.framework.hub.spawn(
            serve, listener, routes[0], log, log_output=False, **_WEB_LIMITS
        )
        try:
            yield
        finally:
            self.framework.hub.kill(task)
            listener.close()


class HostManager:
    """Takes the place of `Applications` where the user's own manager has loaded them all."""

    current: ClassVar["HostManager | None"] = None

    def __init__(self, application: Any, framework: str) -> None:
        self.framework = load_framework(framework)
        self._application = application
        self._launched: list[Callable[[], None]] = []
        self.launch = self._launched.append

    def run_beside(self, controller: threading.Thread) -> None:
        """Start the controller, and run its OpenFlow server as the calling task."""
        HostManager.current, self._controller = self, controller
        controller.start()
        while controller.is_alive():
            if self._launched:
                self._launched.pop()()
            self.framework.hub.sleep(0.05)
        HostManager.current = None

    def stop(self) -> None:
        """From another thread. Returns when the controller has stopped, or has had its time."""
        self._application.stop()
        self._controller.join(_STOP_SECONDS)

    @contextmanager
    def running(self) -> Iterator[Any]:
        yield self._application


def _check_module(framework: Framework, manager: Any, name: str) -> None:
    try:
        application = manager.load_app(name)
    except Exception as error:  # A user's module may raise anything.
        raise InputError(f"--app {quoted(name)} cannot be loaded: {error!r}") from error
    if application is None:
        raise InputError(f"--app {quoted(name)} holds no application for {framework.name}")
    versions = application.OFP_VERSIONS
    if versions and codec.VERSION not in versions:
        raise InputError(f"--app {quoted(name)} does not speak OpenFlow 1.3")
