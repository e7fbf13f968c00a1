"""Tells systemd, if it started us, when a service is ready or reloads. See sd_notify(3)."""

import logging
import os
import socket
import time
from collections.abc import Callable
from typing import TypeVar

from tollway.errors import TollwayError

log = logging.getLogger(__name__)

Result = TypeVar("Result")


def ready(status: str) -> None:
    _notify("READY=1", f"STATUS={' '.join(status.split())[:1000]}")


def reloaded(load: Callable[[], Result]) -> Result | None:
    """What `load` gives, after which the caller says `ready`. If it fails, the service goes on."""
    _notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
    try:
        return load()
    except Exception as error:
        is_expected = isinstance(error, TollwayError)
        log.error("SIGHUP has changed nothing: %s", error, exc_info=not is_expected)
        ready(f"The last reload has changed nothing: {error}")
        return None


def _notify(*lines: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.settimeout(5)
            place = f"\0{address[1:]}" if address.startswith("@") else address
            manager.sendto("\n".join(lines).encode(errors="replace"), place)
    except OSError as error:
        log.warning("systemd cannot be told %s: %s", lines[0], error)
