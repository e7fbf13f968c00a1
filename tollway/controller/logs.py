"""Logging that cannot hold up the controller, not even into a pipe that nobody reads."""

import logging
import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler
from queue import Empty, Full, Queue
from threading import Lock, Thread
from time import monotonic

_MOST_LINES_WAITING = 10_000
_MOST_REPEATS = 100
"""Warnings and errors from one line of code, in each period."""
_PERIOD_SECONDS = 60
_FLUSH_SECONDS = 0.1
_STANDARD_ERROR = 2
_FORMAT = logging.Formatter("%(asctime)s %(levelname)s %(message)s")

_Lines = Queue[logging.LogRecord | None]


class _DroppingHandler(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        with suppress(Full):
            super().enqueue(record)


class _RepeatLimit(logging.Filter):
    """A flood of one complaint must neither fill the disk nor push other lines out."""

    def __init__(self) -> None:
        super().__init__()
        self._counts: Counter[tuple[str, int]] = Counter()
        self._last_dropped: dict[tuple[str, int], logging.LogRecord] = {}
        self._lock = Lock()

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        place = record.pathname, record.lineno
        with self._lock:
            self._counts[place] += 1
            if self._counts[place] > _MOST_REPEATS:
                self._last_dropped[place] = record
            return place not in self._last_dropped

    def end_period(self) -> list[logging.LogRecord]:
        """A line for each kind that was cut short."""
        with self._lock:
            counts, dropped = self._counts, self._last_dropped
            self._counts, self._last_dropped = Counter(), {}
        text = "%d more lines like this one were left out: %s"
        return [
            logging.LogRecord(
                last.name, last.levelno, *place, text,
                (counts[place] - _MOST_REPEATS, last.getMessage()), None,
            )
            for place, last in dropped.items()
        ]  # fmt: skip


@contextmanager
def logging_to_stderr(level: str) -> Iterator[None]:
    """`level` is for Tollway's own messages. Libraries log from warnings up."""
    lines = _Lines(_MOST_LINES_WAITING)
    handler = _DroppingHandler(lines)
    handler.setFormatter(_FORMAT)
    handler.addFilter(repeats := _RepeatLimit())
    writer = Thread(target=_write, args=[lines, repeats], name="log", daemon=True)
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


def _write(lines: _Lines, repeats: _RepeatLimit) -> None:
    is_open = True
    while is_open:
        period_end = monotonic() + _PERIOD_SECONDS
        with suppress(Empty):
            while is_open and (seconds := period_end - monotonic()) > 0:
                if record := lines.get(timeout=seconds):
                    _write_line(record.msg)
                is_open = record is not None
        for summary in repeats.end_period():
            _write_line(_FORMAT.format(summary))


def _write_line(line: object) -> None:
    # QueueListener.stop() and StreamHandler's lock would both wait for ever on a full pipe.
    with suppress(OSError):
        os.write(_STANDARD_ERROR, f"{line}\n".encode(errors="backslashreplace"))
