"""The few differences between os-ken and Ryu."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import import_module
from selectors import BaseSelector
from types import ModuleType
from typing import NamedTuple

from tollway.errors import InputError, TollwayError, unknown

FRAMEWORKS = ("os-ken", "ryu")


class Framework(NamedTuple):
    name: str
    package: str
    application: type
    """The base class of its applications."""
    app_manager: ModuleType
    controller: ModuleType
    handler: ModuleType
    hub: ModuleType
    ofp_event: ModuleType
    ofproto_parser: ModuleType
    ofproto_protocol: ModuleType
    run_other_tasks: Callable[[BaseSelector, float], float] = lambda _, seconds: seconds
    """Gives them a turn, until the selector has an event at most. Returns the seconds left."""
    leave_thread: Callable[[], None] = lambda: None


@cache
def load_framework(name: str) -> Framework:
    if name not in FRAMEWORKS:
        raise InputError(unknown("framework", name, FRAMEWORKS))
    if name == "os-ken":
        return _import(name, "os_ken", "OSKenApp")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Both Ryu and eventlet use much that is deprecated.
            return _import_ryu()
    except ImportError as error:
        raise TollwayError(f"Ryu cannot be loaded ({error}); `make ryu` installs it") from error


def _import(name: str, package: str, base_class: str) -> Framework:
    app_manager = import_module(f"{package}.base.app_manager")  # First, for a circle of imports.
    return Framework(
        name,
        package,
        getattr(app_manager, base_class),
        app_manager,
        controller=import_module(f"{package}.controller.controller"),
        handler=import_module(f"{package}.controller.handler"),
        hub=import_module(f"{package}.lib.hub"),
        ofp_event=import_module(f"{package}.controller.ofp_event"),
        ofproto_parser=import_module(f"{package}.ofproto.ofproto_parser"),
        ofproto_protocol=import_module(f"{package}.ofproto.ofproto_protocol"),
    )


def _import_ryu() -> Framework:
    """Ryu's tasks share the server's thread and its eventlet hub, so nothing is monkey-patched."""
    hubs = import_module("eventlet.hubs")
    # Ryu imports this name, which eventlet has dropped.
    vars(import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", object())

    def run_other_tasks(selector: BaseSelector, seconds: float) -> float:
        if not hasattr(selector, "fileno"):
            return seconds  # Someone has monkey-patched it, so it gives way by itself.
        with suppress(TimeoutError):
            hubs.trampoline(selector.fileno(), read=True, timeout=seconds, timeout_exc=TimeoutError)
        return 0

    def close_hub() -> None:
        hub = hubs.get_hub()
        hub.abort(wait=True)
        if hasattr(hub, "poll") and hasattr(hub.poll, "close"):
            hub.poll.close()

    framework = _import("ryu", "ryu", "RyuApp")
    return framework._replace(run_other_tasks=run_other_tasks, leave_thread=close_hub)
