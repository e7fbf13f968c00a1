"""The machine's clock, kept from going back."""

import logging
import time
from collections.abc import Callable
from threading import Lock

from tollway.topology.clock import format_time

log = logging.getLogger(__name__)

_NOTICED_MILLISECONDS = 1_000


class WallClock:
    """After a jump back it stands still until the machine has caught up, so no time comes twice."""

    def __init__(self, seconds: Callable[[], float] = time.time) -> None:
        self._seconds, self._reading = seconds, Lock()
        self._latest, self._is_behind = 0, False

    def now(self, at_least: int) -> int:
        """In milliseconds since 1970. `at_least` is a time that has been reached before."""
        with self._reading:
            read = round(self._seconds() * 1000)
            self._latest = latest = max(self._latest, at_least, read)
            was_behind, self._is_behind = self._is_behind, latest - read > _NOTICED_MILLISECONDS
        if self._is_behind and not was_behind:
            log.warning(
                "this machine's clock has gone back to %s; no slot passes and nothing is billed "
                "until it has reached %s again",
                format_time(read), format_time(latest),
            )  # fmt: skip
        return latest
