"""One instance of a `per_instance` program: a process, its network namespace and its cgroup."""

import logging
import os
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Protocol

from tollway.controller.functions import NO_SETTINGS, Instance, InstanceReport, Limits
from tollway.errors import TollwayError
from tollway.testbed.functions.cgroups import Cgroup, Subtree
from tollway.testbed.functions.node import START_SECONDS, Node, new_node
from tollway.testbed.functions.process import Process
from tollway.testbed.functions.programs import ProgramKind
from tollway.testbed.functions.router import Router
from tollway.topology.scenario import CONFIG_FILE

log = logging.getLogger(__name__)

INTERFACE = "eth0"
_FIRST_RESTART_DELAY, _MAX_RESTART_DELAY = 0.25, 5.0
"""The first is longer than a heartbeat, so that the controller hears of every failure."""
_MEASURING_SECONDS = 1.0
_numbers = count(1)


class Host(Protocol):
    """What an instance needs of its function host."""

    name: str
    kind: type[ProgramKind]
    cgroups: Subtree
    limits: Limits
    starting: threading.Semaphore

    def cabled(self, node: Node) -> AbstractContextManager[int]:
        """Give the node its interface. The block gets the index of the host's end of it."""

    def steer(self, tag: int, interface_index: int) -> None: ...

    def stop_steering(self, tag: int) -> None: ...


class ProgramInstance:
    """It serves at most one request in its life, so no customer meets what another has left.

    Its own thread sets it up, starts it again after a failure and removes it. So no method waits,
    but for `wait_until_settled` and `join`. Until `launch` it is only a namespace.
    """

    def __init__(self, host: Host) -> None:
        self._host = host
        self.number = 0
        self.customer: Instance | None = None
        self.problem: str | None = None
        self._restarts = 0
        self._is_ended = self._is_steered = False
        self._outcome_for: tuple[bool, str] | None = None
        """The last `_wanted` that has been reached, or has failed."""
        self._lock = threading.Condition()
        self._has_news = threading.Event()
        self._process: Process | None = None
        """Only while it is ready."""
        self._cgroup: Cgroup | None = None
        self._applied: Limits | None = None
        self._measured_at = self._cpu_seconds = self._cpu = 0.0
        self._memory = 0
        self._thread = threading.Thread(target=self._run, name="instance", daemon=True)
        self._thread.start()

    def launch(self) -> None:
        self.number = next(_numbers)
        self._has_news.set()

    def serve(self, customer: Instance) -> None:
        """Also for a request's new settings, with which the program starts again."""
        with self._lock:
            earlier, self.customer = self._wanted, customer
            if self._wanted != earlier:
                self._outcome_for = None
                self._has_news.set()

    def end(self) -> None:
        with self._lock:
            self._is_ended = True
            self._stop_steering()
            self._lock.notify_all()
        self._has_news.set()

    def join(self, seconds: float | None = None) -> bool:
        """Whether nothing is left of it."""
        self._thread.join(seconds)
        return not self._thread.is_alive()

    def wait_until_settled(self) -> None:
        """Until it is ready for its request, or has a `problem`."""
        with self._lock:
            self._lock.wait_for(lambda: self._is_ended or self._outcome_for == self._wanted)

    @property
    def is_ready(self) -> bool:
        return self._process is not None

    @property
    def output(self) -> str:
        return process.output if (process := self._process) else ""

    def check(self) -> None:
        """Have its thread look, if there is anything to see. Call it several times a second."""
        if process := self._process:
            is_due = time.monotonic() > self._measured_at + _MEASURING_SECONDS
            if is_due or process.popen.poll() is not None or self._applied != self._host.limits:
                self._has_news.set()

    def report(self) -> InstanceReport:
        process, customer = self._process, self.customer
        limits = self._host.limits if self._host.cgroups.folders else None
        return InstanceReport(
            self.number,
            customer.request if customer else None,
            self.problem,
            process.popen.pid if process else None,
            self._restarts,
            round(self._cpu, 3) if process else 0.0,
            round(self._cpu_seconds, 3) if process else 0.0,
            self._memory if process else 0,
            limits.cores if limits else None,
            limits.memory_bytes if limits else None,
        )

    @property
    def _wanted(self) -> tuple[bool, str]:
        """Whether it should serve a request, and the settings that it should run with."""
        return (True, customer.config) if (customer := self.customer) else (False, NO_SETTINGS)

    def _run(self) -> None:
        delay = 0.0
        while not self._is_ended:
            began, self._attempted = time.monotonic(), self._wanted
            with suppress(TollwayError, OSError), ExitStack() as stack:  # The host may be gone.
                try:
                    self._live(stack)
                except Exception as error:  # Whatever it is, somebody may be waiting to hear.
                    self._fail(str(error) or repr(error))
            has_lasted = time.monotonic() > began + START_SECONDS + _MAX_RESTART_DELAY
            delay = 0 if has_lasted else delay
            delay = min(max(2 * delay, _FIRST_RESTART_DELAY), _MAX_RESTART_DELAY)
            self._has_news.clear()
            if not self._is_ended and self._outcome_for == self._wanted:
                self._has_news.wait(delay)
            self._restarts += bool(self.number)

    def _live(self, stack: ExitStack) -> None:
        """From a new namespace until the end or a failure."""
        host = self._host
        with host.starting:
            if self._is_ended:
                return
            settings_file = os.memfd_create("config")
            stack.callback(os.close, settings_file)
            node = stack.enter_context(new_node(INTERFACE, keep_open=[settings_file]))
            index = stack.enter_context(host.cabled(node))
            router = Router(node, host.kind)
            router.start()
            stack.callback(router.stop)
        program, running = stack.enter_context(ExitStack()), None
        while not self._is_ended:
            self._has_news.clear()
            with self._lock:
                customer, self._attempted = self.customer, self._wanted
            if self.number and running != (settings := self._attempted[1]):
                program.close()
                path = Path(f"/proc/{node.pid}/fd/{settings_file}")
                program.enter_context(self._program(node, path, settings))
                running = settings if self._process else None
                continue
            if self._process:
                self._examine(node, self._process)
                with self._lock:
                    if customer and not self._is_steered and not self._is_ended:
                        router.serve([customer])
                        host.steer(customer.tag, index)
                        self._is_steered = True
                    self.problem, self._outcome_for = None, self._attempted
                    self._lock.notify_all()
            if not self._is_ended:
                self._has_news.wait()

    @contextmanager
    def _program(self, node: Node, settings_file: Path, settings: str) -> Iterator[None]:
        """Gives up at once, without `_process`, if it is no longer wanted with these settings."""
        host, kind = self._host, self._host.kind(node)
        is_unwanted = False

        def is_over() -> bool:
            nonlocal is_unwanted
            is_unwanted = self._is_ended or self._wanted[1] != settings
            return is_unwanted or kind.is_ready()

        with ExitStack() as stack:
            with host.starting:
                settings_file.write_text(settings)
                self._cgroup = cgroup = host.cgroups.add()
                if cgroup:
                    stack.callback(cgroup.remove)
                    # A whole core for now, or a small instance would take seconds to start.
                    cgroup.limit_cpu(max(host.limits.cores, 1))
                    cgroup.limit_memory(host.limits.memory_bytes)
                command = [
                    each.replace(CONFIG_FILE, str(settings_file)) for each in kind.program.command
                ]
                prefix = [*(cgroup.prefix if cgroup else ()), *node.prefix]
                process = Process(prefix, command, is_over)
                stack.callback(process.kill)
                try:
                    process.wait_until_ready(START_SECONDS)
                except TollwayError:
                    self._check_memory()
                    raise
            self._applied, self._measured_at = None, 0.0
            self._process = None if is_unwanted else process
            try:
                yield
            finally:
                self._process = None

    def _examine(self, node: Node, process: Process) -> None:
        """Raises why the instance cannot go on."""
        cgroup, limits, now = self._cgroup, self._host.limits, time.monotonic()
        if failure := process.failure():
            self._check_memory()
            raise TollwayError(failure)
        if cgroup and limits != self._applied:
            cgroup.limit_cpu(limits.cores)
            try:
                cgroup.limit_memory(limits.memory_bytes)
            except OSError:
                raise TollwayError("it used more memory than its new limit") from None
        self._applied = limits
        if now > self._measured_at + _MEASURING_SECONDS:
            self._check_memory()  # Version 1 may have killed just one of several processes.
            if not node.exists:
                raise TollwayError("the process that held its network namespace has ended")
            if cgroup:
                seconds, self._memory = cgroup.cpu_seconds(), cgroup.memory_bytes()
            else:
                seconds, self._memory = _usage(process.popen.pid)
            passed = now - self._measured_at
            self._cpu = (seconds - self._cpu_seconds) / passed if self._measured_at else 0.0
            self._measured_at, self._cpu_seconds = now, seconds

    def _check_memory(self) -> None:
        if self._cgroup and self._cgroup.memory_kills():
            limit = self._host.limits.memory_bytes
            most = f"its {limit / 1e9:g} GB" if limit else "the machine had"
            raise TollwayError(f"it was killed for using more memory than {most}")

    def _fail(self, cause: str) -> None:
        with self._lock:
            is_news = self.problem is None and not self._is_ended
            self.problem, self._outcome_for, self._process = cause, self._attempted, None
            self._lock.notify_all()
            self._stop_steering()
        if is_news:
            log.warning("an instance of %s has failed: %s", self._host.name, cause)

    def _stop_steering(self) -> None:
        if self._is_steered and self.customer:
            self._is_steered = False
            with suppress(OSError):  # The host has lost its rules, and is about to be set up again.
                self._host.stop_steering(self.customer.tag)


def _usage(pid: int) -> tuple[float, int]:
    """CPU seconds and resident bytes of one process, without its children."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    ticks, pages = int(fields[11]) + int(fields[12]), int(fields[21])
    return ticks / os.sysconf("SC_CLK_TCK"), pages * os.sysconf("SC_PAGE_SIZE")
