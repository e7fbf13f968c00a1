"""Logging that cannot hold up the controller, not even into a pipe that nobody reads."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler
from queue import Full, Queue
from threading import Thread

_MOST_LINES_WAITING = 10_000
_FLUSH_SECONDS = 0.1
_STANDARD_ERROR = 2

_Lines = Queue[logging.LogRecord | None]


class _DroppingHandler(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with suppress(Full):
            super().enqueue(record)


@contextmanager
def logging_to_stderr(level: str) -> Iterator[None]:
    """`level` is for Tollway's own messages. Libraries log from warnings up."""
    lines = _Lines(_MOST_LINES_WAITING)
    handler = _DroppingHandler(lines)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    writer = Thread(target=_write, args=[lines], name="log", daemon=True)
    writer.start()
    logging.getLogger().addHandler(handler)
    logging.getLogger("tollway").setLevel(level.upper())
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        with suppress(Full):
            lines.put_nowait(None)
        writer.join(_FLUSH_SECONDS)


def _write(lines: _Lines) -> None:
    # QueueListener.stop() and StreamHandler's lock would both wait for ever on a full pipe.
    while record := lines.get():
        with suppress(OSError):
            os.write(_STANDARD_ERROR, f"{record.msg}\n".encode(errors="backslashreplace"))
