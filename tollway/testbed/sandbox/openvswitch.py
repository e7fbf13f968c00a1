"""An Open vSwitch of the sandbox's own: its database, sockets and logs are in the private /run."""

import os

from tollway.errors import TollwayError
from tollway.testbed.plan import OVS_FOLDER, TLS_FILES
from tollway.testbed.sandbox.processes import run

_DAEMON = ("--pidfile", "--detach", "--log-file", "-vconsole:err", "-vsyslog:off")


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
    run(["nice", "-n", "-15", "ovs-vswitchd", "--monitor", *_DAEMON])
