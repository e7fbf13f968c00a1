"""Running commands in one node's network namespace."""

import shlex
import socket
import subprocess
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from tollway.errors import TollwayError
from tollway.testbed.functions.process import Process
from tollway.testbed.namespaces import entered

Item = TypeVar("Item")
Result = TypeVar("Result")

NO_IPV6 = {"ipv6/conf/all/disable_ipv6": 1, "ipv6/conf/default/disable_ipv6": 1}
FORWARDING = {"ipv4/ip_forward": 1, "ipv4/conf/all/rp_filter": 0, "ipv4/conf/default/rp_filter": 0}
HAS_IPV6 = Path("/proc/sys/net/ipv6").exists()
"""False if the kernel was built or started without it."""
START_SECONDS = 10.0
_COMMAND_SECONDS = 60
_MAX_PARALLEL_JOBS = 4


@dataclass(frozen=True)
class Node:
    pid: int
    interface: str
    processes: list[Process] = field(default_factory=list, compare=False, repr=False)
    """What `spawn` has started."""

    def run(self, *command: str, stdin: str = "") -> str:
        """Run a command to its end and return its output. No shell reads the arguments."""
        return run(command, stdin, self.prefix, _COMMAND_SECONDS)

    def spawn(
        self,
        *command: str,
        seconds: float = START_SECONDS,
        is_ready: Callable[[], bool] | None = None,
    ) -> "subprocess.Popen[bytes]":
        """Start a program, and wait until it prints a line, or else until `is_ready()`.

        If it ends first, or takes more than `seconds`, the error shows what it has printed.
        """
        process = Process(self.prefix, command, is_ready)
        process.wait_until_ready(seconds)
        self.processes[:] = [each for each in self.processes if each.popen.poll() is None]
        self.processes.append(process)
        return process.popen

    def read(self, name: str) -> str:
        """One of the node's files under /proc/net, or nothing if it has no such file."""
        with suppress(OSError):
            return Path(f"/proc/{self.pid}/net", name).read_text()
        return ""

    @property
    def exists(self) -> bool:
        return self.namespace.exists()

    def socket(self, family: int, kind: int, protocol: int = 0) -> socket.socket:
        with entered(self.namespace):
            return socket.socket(family, kind, protocol)

    def ip(self, lines: Iterable[str]) -> None:
        self.run("ip", "-batch", "-", stdin="\n".join(lines) + "\n")

    def nft(self, script: str) -> None:
        self.run("nft", "-f", "-", stdin=script + "\n")

    def finish_checksums(self, interface: str) -> None:
        """A userspace switch passes on unfinished checksums, which the receiver then rejects."""
        self.run("ethtool", "-K", interface, "tx", "off")

    def sysctl(self, settings: Mapping[str, int]) -> None:
        """Set keys under /proc/sys/net. One whose module is not loaded is skipped."""
        with entered(self.namespace):
            for key, value in settings.items():
                with suppress(FileNotFoundError):
                    Path("/proc/sys/net", key).write_text(str(value))

    @property
    def prefix(self) -> list[str]:
        """A command that enters the node, and then becomes the command after it."""
        return ["nsenter", f"--net={self.namespace}"]

    @property
    def namespace(self) -> Path:
        return Path(f"/proc/{self.pid}/ns/net")


@contextmanager
def new_node(interface: str, keep_open: Sequence[int] = ()) -> Iterator[Node]:
    """An empty network namespace. The process that holds it also holds the files `keep_open`."""
    pipe = subprocess.PIPE
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=pipe, text=True, pass_fds=keep_open
    ) as holder:
        assert holder.stdout and holder.stderr
        if not holder.stdout.readline():
            raise TollwayError(f"cannot make a network namespace: {holder.stderr.read().strip()}")
        yield Node(holder.pid, interface)


def run(
    command: Sequence[str], stdin: str = "", prefix: Sequence[str] = (), seconds: int | None = None
) -> str:
    try:
        done = subprocess.run(
            [*prefix, *command], input=stdin, capture_output=True, text=True, timeout=seconds
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        reason = str(error)
    else:
        if not done.returncode:
            return done.stdout
        reason = done.stderr.strip()[:2000] or f"exit code {done.returncode}"
    raise TollwayError(f"`{shlex.join(command)[:200]}` failed: {reason}")


def for_each(job: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Do a job that mostly waits for commands, for several items at once."""
    if len(items := list(items)) < 2:
        return [job(item) for item in items]
    with ThreadPoolExecutor(_MAX_PARALLEL_JOBS, "node commands") as pool:
        return list(pool.map(job, items))
