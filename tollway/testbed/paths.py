"""Where things are inside a testbed's sandbox."""

from pathlib import Path

SANDBOX_MODULE = "tollway.testbed.sandbox"

# These paths are on a file system in memory that only the sandbox has.
RUN_FOLDER = Path("/run/tollway")
DESCRIPTION_FILE = RUN_FOLDER / "testbed.json"
PROMPT_SOCKET = RUN_FOLDER / "prompt.sock"
AGENT_SOCKET = RUN_FOLDER / "agent.sock"
TLS_FILES = (RUN_FOLDER / "certificate.pem", RUN_FOLDER / "key.pem", RUN_FOLDER / "authority.pem")
OVS_FOLDER = Path("/run/openvswitch")
OVS_PID_FILE = OVS_FOLDER / "ovs-vswitchd.pid"
OVS_ENVIRONMENT = dict.fromkeys(
    ("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"), str(OVS_FOLDER)
)

RELAY_PORT = 6653
