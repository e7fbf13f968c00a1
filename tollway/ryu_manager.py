"""Ryu's own `ryu-manager`, made to start with today's eventlet. `make ryu` installs it so."""

import os
import signal
import sys
import threading
from importlib import import_module

from tollway.controller.openflow.transport.applications import HostManager, OtherApps
from tollway.controller.openflow.transport.framework import load_framework
from tollway.errors import TollwayError


def main() -> None:
    try:
        framework = load_framework("ryu")
    except TollwayError as error:
        sys.exit(f"tollway: {error}")
    has_tollway = any("tollway.ryu_app" in argument for argument in sys.argv[1:])
    if has_tollway:
        # Tollway's solvers and its REST API need real threads.
        vars(framework.hub)["patch"] = lambda **_: None
    manager = import_module("ryu.cmd.manager")
    if has_tollway:
        host, spare_port = OtherApps().web_address
        manager.CONF.set_default("wsapi_host", host)
        if "--port" not in os.environ.get("TOLLWAY_SERVE", ""):
            manager.CONF.set_default("wsapi_port", spare_port)  # Both would take 8080.
        manager.CONF.set_default("use_stderr", False)  # Tollway's log has every line already.
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: threading.Thread(target=_stop, name="stop").start())
    manager.main(prog="ryu-manager")


def _stop() -> None:
    """Ryu would swallow a `KeyboardInterrupt` in one of its tasks, or not wait for Tollway."""
    if manager := HostManager.current:
        manager.stop()
    os._exit(0)


if __name__ == "__main__":
    main()
