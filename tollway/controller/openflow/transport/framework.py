"""The few differences between os-ken and Ryu."""

import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

from tollway.controller.openflow.transport.channel import wait_for
from tollway.errors import InputError, TollwayError, unknown

FRAMEWORKS = ("os-ken", "ryu")


class Framework(NamedTuple):
    controller: ModuleType
    handler: ModuleType
    ofp_event: ModuleType
    ofp_handler: ModuleType
    ofproto_protocol: ModuleType
    wait_readable: Callable[[int], object] = wait_for
    """Waits for a descriptor in such a way that the framework's other tasks can run."""
    leave_thread: Callable[[], None] = lambda: None


@cache
def load_framework(name: str) -> Framework:
    if name not in FRAMEWORKS:
        raise InputError(unknown("framework", name, FRAMEWORKS))
    if name == "os-ken":
        return _import("os_ken")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Both Ryu and eventlet use much that is deprecated.
            return _import_ryu()
    except ImportError as error:
        raise TollwayError(f"Ryu cannot be loaded ({error}); `make ryu` installs it") from error


def _import(package: str) -> Framework:
    import_module(f"{package}.base.app_manager")  # First, to break a circle of imports.
    return Framework(
        controller=import_module(f"{package}.controller.controller"),
        handler=import_module(f"{package}.controller.handler"),
        ofp_event=import_module(f"{package}.controller.ofp_event"),
        ofp_handler=import_module(f"{package}.controller.ofp_handler"),
        ofproto_protocol=import_module(f"{package}.ofproto.ofproto_protocol"),
    )


def _import_ryu() -> Framework:
    """Each connection's thread has an eventlet hub of its own, so nothing is monkey-patched."""
    hubs = import_module("eventlet.hubs")
    # Ryu imports this name, which eventlet has dropped.
    vars(import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", object())

    def close_hub() -> None:
        hub = hubs.get_hub()
        hub.abort(wait=True)
        if hasattr(hub, "poll") and hasattr(hub.poll, "close"):
            hub.poll.close()

    return _import("ryu")._replace(
        wait_readable=lambda descriptor: hubs.trampoline(descriptor, read=True),
        leave_thread=close_hub,
    )
