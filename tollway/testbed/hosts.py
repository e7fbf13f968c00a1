"""Running commands and opening sockets inside a testbed, from outside it."""

import os
import shlex
import signal
import socket
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from tollway.errors import TollwayError
from tollway.testbed.layout import OVS_ENVIRONMENT
from tollway.testbed.namespaces import entered
from tollway.topology.families import IPV6, family_of

_Socket = socket.socket
_SENT_BY_KERNEL = 0x80
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33
_RECEIVE_BYTES = 1 << 23
_SEND_BYTES = 1 << 28


@dataclass
class Sandbox:
    """A testbed's namespaces, known by their first process."""

    pid: int
    children: list["subprocess.Popen[Any]"] = field(default_factory=list)

    def path(self, inside: Path | str) -> Path:
        return Path(f"/proc/{self.pid}/root{inside}")

    def popen(self, node: int, command: Sequence[str], **options: Any) -> "subprocess.Popen[Any]":
        """Start a command beside the sandbox's process `node`. It ends with the sandbox."""
        namespaces = self.path(f"/proc/{node}/ns")
        enter = ["nsenter", f"--net={namespaces / 'net'}", f"--mount={namespaces / 'mnt'}"]
        settings = [f"{name}={value}" for name, value in OVS_ENVIRONMENT.items()]
        prepare = ["env", f"--chdir={Path(options.pop('cwd', '.')).resolve()}", *settings]
        try:
            with entered(namespaces / "pid"):
                child = subprocess.Popen([*enter, *prepare, *command], **options)
        except (FileNotFoundError, ProcessLookupError) as error:
            raise TollwayError(f"the testbed has stopped ({error})") from error
        self.children = [*(each for each in self.children if each.poll() is None), child]
        return child

    def reap(self) -> None:
        """The kernel keeps the namespaces until their last process has been waited for."""
        for child in self.children:
            child.kill()
            child.wait()


@dataclass(frozen=True)
class EmulatedHost:
    """One network namespace of a testbed: a host, a function host, or that of the switches."""

    sandbox: Sandbox
    pid: int
    ip: str
    mirror_ip: str
    interface: str
    prefixes: tuple[str, ...] = ()
    source_ip: str = ""
    """What probes send from. Without it, Linux chooses."""
    ipv6: str | None = None
    """Probes use IPv6 between hosts that are `at` such an address."""

    @property
    def uses_ipv6(self) -> bool:
        return family_of(self.ip) is IPV6

    def at(self, address: str) -> "EmulatedHost":
        """This host as it is known by an address of one of its prefixes."""
        return replace(self, ip=address, mirror_ip=address, source_ip=address)

    def address_of(self, other: "EmulatedHost") -> str:
        """Where to send so that packets cross the network, even those to this same host."""
        return other.mirror_ip if other.pid == self.pid else other.ip

    def popen(self, *command: object, **options: Any) -> "subprocess.Popen[Any]":
        """Like `subprocess.Popen`. No shell reads the arguments."""
        return self.sandbox.popen(self.pid, [str(word) for word in command], **options)

    def run(
        self, *command: object, stdin: str = "", check: bool = True, timeout: float = 60
    ) -> str:
        """Run a command to its end, and return its standard output."""
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with self.popen(*command, text=True, **pipes) as child:
            try:
                output, errors = child.communicate(stdin, timeout)
            finally:
                child.kill()
        if check and child.returncode:
            raise TollwayError(f"`{shlex.join(map(str, command))}` failed: {errors.strip()}")
        return str(output)

    def call(self, command: Sequence[str]) -> int:
        """Hand this process's streams and signals to a command for good. Gives its exit code."""
        watched = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGCHLD}
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, watched)
        unblock = partial(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        with ExitStack() as stack:
            terminals = {
                stream: stack.enter_context(terminal)
                for number, stream in enumerate(("stdin", "stdout", "stderr"))
                if (terminal := self._reopen_terminal(number))
            }
            child = self.popen(*command, preexec_fn=unblock, **terminals)
        while (code := child.poll()) is None:
            caught = signal.sigwaitinfo(watched)
            # A terminal's Ctrl-C reaches the child by itself.
            is_typed = caught.si_signo == signal.SIGINT and caught.si_code == _SENT_BY_KERNEL
            if caught.si_signo != signal.SIGCHLD and not is_typed:
                child.send_signal(caught.si_signo)
        return code if code >= 0 else 128 - code

    def _reopen_terminal(self, descriptor: int) -> IO[bytes] | None:
        """The same terminal, opened in this host's mount namespace.

        AppArmor does not let a confined program, such as tcpdump, inspect a file from another
        namespace. The program then takes its terminal for a file, and holds back its output.
        """
        with suppress(OSError):
            path = self.sandbox.path(f"/proc/{self.pid}/root{os.ttyname(descriptor)}")
            if os.path.samestat(path.stat(), os.fstat(descriptor)):
                return os.fdopen(os.open(path, os.O_RDWR | os.O_NOCTTY), "r+b", 0)
        return None

    def socket(
        self, kind: socket.SocketKind = socket.SOCK_STREAM, protocol: int = 0
    ) -> socket.socket:
        """A socket of this host's, of the family of `ip`, for use in the calling process."""
        with entered(self.sandbox.path(f"/proc/{self.pid}/ns/net")):
            return socket.socket(
                socket.AF_INET6 if self.uses_ipv6 else socket.AF_INET, kind, protocol
            )

    def icmp_socket(self) -> _Socket:
        protocol = socket.IPPROTO_ICMPV6 if self.uses_ipv6 else socket.IPPROTO_ICMP
        return self.socket(socket.SOCK_RAW, protocol)

    def packets(self) -> tuple[int, int]:
        """How many packets the interface has received and sent, by the kernel's count."""
        table = self.sandbox.path(f"/proc/{self.pid}/net/dev").read_text()
        rows = (line.replace(":", " ").split() for line in table.splitlines())
        counts = next(row for row in rows if row[0] == self.interface)
        return int(counts[2]), int(counts[10])


def deepen_queue(end: socket.socket) -> None:
    """About 20,000 small packets, so that a slow reader is not taken for a lossy network."""
    end.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _RECEIVE_BYTES)


def deepen_send_queue(end: socket.socket) -> None:
    """A packet counts against its sender's socket for as long as it waits on a shaped link."""
    end.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, _SEND_BYTES)
