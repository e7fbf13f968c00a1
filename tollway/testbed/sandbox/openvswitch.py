"""An Open vSwitch of the sandbox's own: its database, sockets and logs are in the private /run."""

import ctypes
import os
import socket
from contextlib import suppress
from pathlib import Path

from tollway.errors import TollwayError
from tollway.testbed.paths import OVS_FOLDER, OVS_PID_FILE, TLS_FILES
from tollway.testbed.queues import deepen_queue
from tollway.testbed.sandbox.processes import run

_DAEMON = ("--pidfile", "--detach", "--log-file", "-vconsole:err", "-vsyslog:off")
_NICENESS = "-15"
_PIDFD_GETFD = 438


def choose_datapath() -> str:
    """Mininet's name for the kernel's datapath if there is one, else for the userspace one."""
    if os.environ.get("TOLLWAY_DATAPATH") == "user":
        return "user"
    try:
        run(["ovs-dpctl", "dump-dps"])
    except TollwayError:
        return "user"
    return "kernel"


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


def deepen_port_queues() -> None:
    """A userspace port holds about 250 packets, so a stall of 0.1 s loses some.

    Open vSwitch has no setting for this, and the kernel's default is the whole machine's. So set it
    on copies of the daemon's sockets, where the kernel allows that.
    """
    pid = int(OVS_PID_FILE.read_text())
    syscall = ctypes.CDLL(None).syscall
    with suppress(OSError), os.fdopen(os.pidfd_open(pid), "rb", 0) as daemon:
        for entry in Path(f"/proc/{pid}/fd").iterdir():
            if (copy := syscall(_PIDFD_GETFD, daemon.fileno(), int(entry.name), 0)) < 0:
                continue
            with suppress(OSError), socket.fromfd(copy, socket.AF_PACKET, socket.SOCK_RAW) as port:
                if port.getsockopt(socket.SOL_SOCKET, socket.SO_DOMAIN) == socket.AF_PACKET:
                    deepen_queue(port)
            os.close(copy)
