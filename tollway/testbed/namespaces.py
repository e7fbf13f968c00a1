"""Stepping into another Linux namespace, one thread at a time."""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def own_namespace(kind: str) -> Path:
    return Path("/proc/thread-self/ns", kind)


def join(descriptor: int) -> None:
    # os.setns needs Python 3.12.
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, 0):
        code = ctypes.get_errno()
        raise OSError(code, os.strerror(code))


@contextmanager
def entered(namespace: Path) -> Iterator[None]:
    """Sockets (`net`) or children (`pid`) that this thread makes meanwhile belong there."""
    with own_namespace(namespace.name).open("rb") as home, namespace.open("rb") as target:
        join(target.fileno())
        try:
            yield
        finally:
            join(home.fileno())
