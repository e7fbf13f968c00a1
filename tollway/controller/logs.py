"""Logging that cannot hold up the controller, not even into a pipe that nobody reads."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import Full, Queue
from threading import Thread

_MOST_LINES_WAITING = 10_000
_FLUSH_SECONDS = 0.1
_STANDARD_ERROR = 2


class _Background(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.lines: Queue[str] = Queue(_MOST_LINES_WAITING)

    def emit(self, record: logging.LogRecord) -> None:
        self.put(self.format(record) + "\n")

    def put(self, line: str) -> None:
        with suppress(Full):
            self.lines.put_nowait(line)

    def write_until_empty_line(self) -> None:
        while line := self.lines.get():
            with suppress(OSError):
                os.write(_STANDARD_ERROR, line.encode(errors="backslashreplace"))


@contextmanager
def logging_to_stderr(level: str) -> Iterator[None]:
    """`level` is for Tollway's own messages. Libraries log from warnings up."""
    handler = _Background()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    writer = Thread(target=handler.write_until_empty_line, name="log", daemon=True)
    writer.start()
    logging.getLogger().addHandler(handler)
    logging.getLogger("tollway").setLevel(level.upper())
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        handler.put("")
        writer.join(_FLUSH_SECONDS)
