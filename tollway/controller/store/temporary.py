"""A state file that lasts as long as its controller."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def temporary_state() -> Iterator[Path]:
    """On disk, since history kept in memory would grow without end."""
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="tollway-"))
        if os.name == "posix":
            # The pipe closes however this process ends, also under kill -9.
            sweeper = ["/bin/sh", "-c", 'read line; rm -rf -- "$0"', folder]
            stack.enter_context(
                subprocess.Popen(sweeper, stdin=subprocess.PIPE, start_new_session=True)
            )
        yield Path(folder, "state.db")
