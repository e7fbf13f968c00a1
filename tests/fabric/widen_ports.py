"""Run inside a testbed: gives each port of its userspace Open vSwitch room for more packets.

A port holds 256 by default, so on a busy machine a fast stream overflows it whatever the rules.
"""

import ctypes
import os
import socket
import sys
from contextlib import suppress
from pathlib import Path

PIDFD_GETFD, SO_RCVBUFFORCE = 438, 33

if __name__ == "__main__":
    pid = int(Path(sys.argv[1]).read_text())
    daemon = os.pidfd_open(pid)
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        copy = ctypes.CDLL(None).syscall(PIDFD_GETFD, daemon, int(descriptor.name), 0)
        with suppress(OSError, ValueError), socket.socket(fileno=copy) as port:
            if port.family == socket.AF_PACKET:
                port.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
