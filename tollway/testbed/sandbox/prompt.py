"""Mininet's own prompt, for callers outside the sandbox.

A caller sends its standard streams over a Unix socket, then a byte for each Ctrl-C. The socket
closes when the prompt ends.
"""

import os
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from threading import Thread

from mininet.cli import CLI
from mininet.log import error, lg
from mininet.net import Mininet

_LAST_COMMAND_SECONDS = 0.5


class _Prompt(CLI):  # type: ignore[misc]
    def do_iperf(self, _line: str) -> None:
        """Not offered: Mininet's version ends other processes by name. Run iperf on two hosts."""
        error(f"{self.do_iperf.__doc__}\n")

    do_iperfudp = do_iperf


def serve(listener: socket.socket, network: Mininet) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        caller, _ = listener.accept()
        with caller:
            fork(partial(_run_prompt, caller, network))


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


def _run_prompt(caller: socket.socket, network: Mininet) -> None:
    _, streams, _, _ = socket.recv_fds(caller, 1, 3)
    for number, stream in enumerate(streams):
        os.dup2(stream, number)
    # The inherited objects remember the pipes that they were opened on.
    sys.stdin = os.fdopen(0, closefd=False)
    sys.stdout = os.fdopen(1, "w", buffering=1, closefd=False)
    lg.handlers[0].setStream(sys.stdout)
    lg.setLogLevel("output")
    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    Thread(target=_pass_on_interrupts, args=(caller,), name="interrupts", daemon=True).start()
    if sys.stdin.isatty():
        _Prompt(network, stdin=sys.stdin)
    else:
        # As a script, or a node's command would take the following lines for its own input.
        never_written, _ = os.pipe()
        prompt = _Prompt(network, stdin=os.fdopen(never_written), script=os.devnull)
        with suppress(KeyboardInterrupt):
            any(prompt.onecmd(prompt.precmd(line.strip())) for line in sys.stdin)
    sys.stdout.flush()


def _pass_on_interrupts(caller: socket.socket) -> None:
    with suppress(OSError):
        while caller.recv(1):
            os.killpg(0, signal.SIGINT)
    # The caller is gone. End the command that it left running, or its node would stay busy.
    os.killpg(0, signal.SIGINT)
    time.sleep(_LAST_COMMAND_SECONDS)
    os.killpg(0, signal.SIGKILL)
