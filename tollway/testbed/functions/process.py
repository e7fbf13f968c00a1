"""A program that a function has started, with the end of what it has printed."""

import os
import select
import shlex
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from tollway.errors import TollwayError

_KEPT_BYTES = 2000
_POLL_SECONDS = 0.01
_LAST_OUTPUT_SECONDS = 0.05
_SET_UP_SECONDS = 1.0
"""A program that succeeds this soon after it was ready only had something to set up."""


class Process:
    """With `is_ready`, both its output streams are kept here. Without, only its error stream."""

    def __init__(
        self, prefix: Sequence[str], command: Sequence[str], is_ready: Callable[[], bool] | None
    ) -> None:
        self._name = f"`{shlex.join(command)[:200]}`"
        self._is_ready = is_ready or self._has_printed_a_line
        self._may_finish = is_ready is None
        self._output = b""
        reader, writer = os.pipe()
        self._reading = threading.Thread(
            target=self._keep_output, args=(reader,), name="program output", daemon=True
        )
        self._reading.start()
        try:
            self.popen = subprocess.Popen(
                [*prefix, *command],
                stdin=subprocess.PIPE,
                stdout=writer if is_ready else subprocess.PIPE,
                stderr=writer,
                start_new_session=True,
            )
        finally:
            os.close(writer)
        self._ready_at = time.monotonic()

    @property
    def output(self) -> str:
        return self._output.decode(errors="replace").strip()

    def wait_until_ready(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while True:
            has_ended = self.popen.poll() is not None
            if self._is_ready():
                self._ready_at = time.monotonic()
                return
            if has_ended or time.monotonic() > deadline:
                late = f"was not ready within {seconds:g} s"
                failure = f"{self._ending()} before it was ready" if has_ended else late
                self.kill()
                raise TollwayError(self._describe(failure))
            time.sleep(_POLL_SECONDS)

    def failure(self) -> str | None:
        """Why it has ended, unless it runs or has done its job."""
        if self.popen.poll() is None:
            self._may_finish &= time.monotonic() < self._ready_at + _SET_UP_SECONDS
            return None
        if self._may_finish and not self.popen.returncode:
            return None
        return self._describe(self._ending())

    def kill(self) -> None:
        """End it with its children."""
        # Once it has been waited for, only a child that is still there keeps its id reserved.
        if self.popen.returncode is None or self._reading.is_alive():
            with suppress(ProcessLookupError):
                os.killpg(self.popen.pid, signal.SIGKILL)
        self.popen.wait()
        for stream in filter(None, (self.popen.stdin, self.popen.stdout)):
            with suppress(OSError):
                stream.close()

    def _ending(self) -> str:
        code = self.popen.returncode
        return f"ended with code {code}" if code >= 0 else f"was ended by signal {-code}"

    def _describe(self, failure: str) -> str:
        self._reading.join(_LAST_OUTPUT_SECONDS)
        printed = f"it printed: {self.output}" if self.output else "it printed nothing"
        return f"{self._name} {failure}; {printed}"

    def _has_printed_a_line(self) -> bool:
        """Reads byte by byte, so that what follows the line is left for the caller."""
        assert self.popen.stdout
        poller = select.poll()
        poller.register(self.popen.stdout, select.POLLIN)
        for _ in range(_KEPT_BYTES):
            if not (poller.poll(0) and (byte := os.read(self.popen.stdout.fileno(), 1))):
                break
            self._keep(byte)
            if byte == b"\n":
                return True
        return False

    def _keep_output(self, descriptor: int) -> None:
        while data := os.read(descriptor, 1 << 16):
            self._keep(data)
        os.close(descriptor)

    def _keep(self, data: bytes) -> None:
        self._output = (self._output + data)[-_KEPT_BYTES:]
