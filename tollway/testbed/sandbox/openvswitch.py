"""An Open vSwitch of the sandbox's own: its database, sockets and logs are in the private /run."""

import ctypes
import os
import socket
import time
from collections.abc import Set
from contextlib import suppress
from pathlib import Path
from select import select

from tollway.errors import TollwayError
from tollway.testbed.functions.node import run
from tollway.testbed.hosts import deepen_queue, deepen_send_queue
from tollway.testbed.layout import OVS_FOLDER, OVS_PID_FILE, TLS_FILES
from tollway.testbed.requirements import has_kernel_datapath

_DAEMON = ("--pidfile", "--detach", "--log-file", "-vconsole:err", "-vsyslog:off")
_NICENESS = "-15"
_PIDFD_GETFD = 438
_LEAST_FRAGMENT_BYTES = 400
_WATCH_SECONDS = 0.5


def choose_datapath() -> str:
    """Mininet's name for the kernel's datapath if there is one, else for the userspace one."""
    return "kernel" if has_kernel_datapath() else "user"


def start(tls: list[str]) -> None:
    OVS_FOLDER.mkdir()
    database = str(OVS_FOLDER / "conf.db")
    run(["ovsdb-tool", "create", database])
    run(["ovsdb-server", database, f"--remote=punix:{OVS_FOLDER}/db.sock", *_DAEMON])
    run(["ovs-vsctl", "--no-wait", "init"])
    if tls:
        for path, content in zip(TLS_FILES, tls, strict=True):
            path.write_text(content)
        certificate, key, authority = map(str, TLS_FILES)
        run(["ovs-vsctl", "--no-wait", "set-ssl", key, certificate, authority])
    # A userspace switch that waits for a processor drops packets, as no real switch would.
    run(["nice", "-n", _NICENESS, "ovs-vswitchd", "--monitor", *_DAEMON])
    with suppress(OSError):  # Where Linux shares time by session, that has a niceness too.
        Path("/proc", str(int(OVS_PID_FILE.read_text())), "autogroup").write_text(_NICENESS)


def keep_redialling_quick(connections: int) -> None:
    """`connections` is an eventfd that counts the switches' connections to a controller.

    Open vSwitch 3.1 applies `max_backoff` only if its database changes while a switch is connected.
    Until then, a switch that has lost its controller waits for up to 8 s.
    """
    while select([connections], [], []):
        time.sleep(_WATCH_SECONDS)
        os.eventfd_read(connections)
        with suppress(TollwayError):
            change = f"other_config:tollway-connected={time.monotonic_ns()}"
            run(["ovs-vsctl", "--no-wait", "set", "Open_vSwitch", ".", change])


def accept_small_fragments() -> None:
    """The userspace datapath would reassemble only fragments of 1,200 bytes or more."""
    run(["ovs-appctl", "--timeout=10", "dpctl/ipf-set-min-frag", "v4", str(_LEAST_FRAGMENT_BYTES)])


def keep_userspace_datapath_tuned() -> None:
    """For the ports that come later, and for a daemon that replaces a crashed one."""
    done: Set[str] = frozenset()
    tuned = OVS_PID_FILE.read_text()
    while True:
        done = deepen_port_queues(done)
        with suppress(OSError, TollwayError):  # It may not be ready yet.
            if (daemon := OVS_PID_FILE.read_text()) != tuned:
                accept_small_fragments()
                tuned = daemon
        time.sleep(_WATCH_SECONDS)


def deepen_port_queues(done: Set[str] = frozenset()) -> Set[str]:
    """A userspace port holds about 250 packets, so a stall of 0.1 s loses some.

    Open vSwitch has no setting for this, and the kernel's default is the whole machine's. So set it
    on copies of the daemon's sockets, where the kernel allows that. Gives the sockets' names, and
    skips those in `done`.
    """
    sockets = set()
    with suppress(OSError, ValueError):  # The daemon may have ended.
        pid = int(OVS_PID_FILE.read_text())
        with os.fdopen(os.pidfd_open(pid), "rb", 0) as daemon:
            for entry in Path(f"/proc/{pid}/fd").iterdir():
                with suppress(OSError):
                    # Never copy a tap device: while it is open, no other daemon can have it.
                    if (name := entry.readlink().name).startswith("socket:"):
                        sockets.add(name)
                        if name not in done:
                            _deepen(daemon.fileno(), int(entry.name))
    return sockets


def _deepen(process: int, descriptor: int) -> None:
    if (copy := ctypes.CDLL(None).syscall(_PIDFD_GETFD, process, descriptor, 0)) < 0:
        return
    try:
        port = socket.socket(fileno=copy)
    except OSError:  # The number has gone to another file since it was listed.
        os.close(copy)
        return
    with port:
        if port.family == socket.AF_PACKET:
            deepen_queue(port)
            deepen_send_queue(port)  # All ports send through one socket.
