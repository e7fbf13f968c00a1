"""Starting processes inside the sandbox."""

import os
import shlex
import signal
import subprocess
import traceback
from collections.abc import Callable, Sequence

from tollway.errors import TollwayError


def run(command: Sequence[str], stdin: str = "") -> str:
    done = subprocess.run(command, input=stdin, capture_output=True, text=True)
    if done.returncode:
        reason = done.stderr.strip() or f"exit code {done.returncode}"
        raise TollwayError(f"`{shlex.join(command)[:200]}` failed: {reason}")
    return done.stdout


def fork(job: Callable[[], None]) -> None:
    """Run `job` in a copy of this process."""
    if os.fork():
        return
    try:
        for number in (signal.SIGCHLD, signal.SIGTERM):
            signal.signal(number, signal.SIG_DFL)
        job()
    except Exception:
        traceback.print_exc()
    finally:
        os._exit(0)
