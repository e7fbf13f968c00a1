"""One function host: what it should serve, and keeping a router running that does."""

import logging
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress

from tollway.controller.functions import Instance, InstanceReport, Limits
from tollway.errors import TollwayError
from tollway.testbed.functions.cgroups import NOWHERE, Subtree
from tollway.testbed.functions.kind import Kind
from tollway.testbed.functions.netlink import Attributes
from tollway.testbed.functions.node import Node
from tollway.testbed.functions.pool import InstancePool
from tollway.testbed.functions.programs import ProgramKind
from tollway.testbed.functions.router import Router, reset

log = logging.getLogger(__name__)

MAX_RESTART_DELAY = 5.0
"""In seconds. The delay doubles for as long as a router fails again soon after its start."""
_FIRST_RESTART_DELAY = 0.25


class FunctionHost:
    """All instances of one function in one data centre. It drops the packets of all others.

    While it is down it only notes what it should serve, so no call waits for a restart.
    `_starting` is held through a start or a stop, and comes before `_lock`.
    """

    def __init__(
        self,
        name: str,
        node: Node,
        kind: type[Kind],
        instances: int,
        limits: Limits | None = None,
        cgroups: Subtree = NOWHERE,
    ) -> None:
        """With `limits`, each instance is a process of its own."""
        self.name = name
        self.instances = instances
        self.limits, self._cgroups = limits, cgroups
        self.live: dict[int, Instance] = {}
        """By tag."""
        self._node = node
        self.kind = kind
        self._lock = threading.Lock()
        self._starting = threading.Lock()
        self._router: Router | InstancePool | None = None
        self._down_because = "it has not started"
        self._should_run = False
        self._started_at = self._restart_delay = 0.0
        self._counts = self._earlier_counts = Counter[str]()
        """The second is from the routers before this one."""

    @property
    def problem(self) -> str | None:
        if (router := self._router) and router.has_link:
            return None
        # A stop that has begun meanwhile takes the link down too, and knows the true cause.
        return "its link is down" if router and router is self._router else self._down_because

    @property
    def output(self) -> str:
        return router.output if (router := self._router) else ""

    def processes(self) -> list[InstanceReport]:
        return pool.reports() if (pool := self._pool()) else []

    def _pool(self) -> InstancePool | None:
        """If it has one, which is hereby told the present number of instances and their limits."""
        if not (isinstance(pool := self._router, InstancePool) and self.limits):
            return None
        pool.size, pool.limits = self.instances, self.limits
        return pool

    def start(self) -> None:
        with self._starting:
            self._start_router()
            self._should_run = True
        if pool := self._pool():
            try:
                pool.wait_for_idle()
            except TollwayError as error:
                raise TollwayError(f"{self.name} cannot start: {error}") from error

    def stop(self) -> None:
        with self._starting:
            self._should_run = False
            self._stop_router("it has been stopped")

    def supervise(self) -> None:
        """Notice a failure, and restart in the background. Returns at once."""
        if not self._should_run or not self._starting.acquire(blocking=False):
            return
        router, failure = self._pool() or self._router, None
        if router:
            failure = router.failure() if self._node.exists else "its host has died"
        is_due = time.monotonic() > self._started_at + self._restart_delay
        if failure or (not router and is_due and self._node.exists):
            name = "function restart"
            threading.Thread(target=self._restart, args=(failure,), name=name, daemon=True).start()
        else:
            self._starting.release()

    def _restart(self, failure: str | None) -> None:
        """Takes over `_starting`. A stop and a start are apart, so that the fault is reported."""
        try:
            if failure:
                log.warning("%s has failed: %s", self.name, failure)
                self._stop_router(failure)
            else:
                has_lasted = time.monotonic() > self._started_at + 2 * MAX_RESTART_DELAY
                longer = min(max(2 * self._restart_delay, _FIRST_RESTART_DELAY), MAX_RESTART_DELAY)
                self._restart_delay = 0.0 if has_lasted else longer
                self._start_router()
        except TollwayError as error:
            log.warning("%s", error)
        finally:
            self._starting.release()

    def _start_router(self) -> None:
        router: Router | InstancePool | None = None
        try:
            if self._started_at:
                reset(self._node)
            if self.limits and issubclass(self.kind, ProgramKind):
                router = InstancePool(self.name, self._node, self.kind, self._cgroups, self.limits)
            else:
                router = Router(self._node, self.kind)
            router.start()
            with self._lock:
                if self.live:
                    router.serve(list(self.live.values()))
                self._router = router
        except Exception as error:  # A user's kind may raise anything.
            self._down_because = f"it cannot start: {error}"
            if router:
                router.stop()
            raise TollwayError(f"{self.name} cannot start: {error}") from error
        finally:
            self._started_at = time.monotonic()

    def _stop_router(self, cause: str) -> None:
        self._down_because = cause
        with self._lock:
            with suppress(OSError):
                self._read_counters()
            router, self._router, self._earlier_counts = self._router, None, self._counts
        if router:
            router.stop()
            with suppress(TollwayError, OSError):  # Its node may be gone.
                reset(self._node)

    def create(self, instances: Sequence[Instance]) -> None:
        """Processes may still be starting afterwards; see `wait_for`."""
        with self._lock:
            self._pool()
            # After a controller's restart, a tag may come back for another request.
            held = [(self.live[new.tag], new) for new in instances if new.tag in self.live]
            self._release([old for old, new in held if not _is_same_request(old, new)])
            changed = [(old, new) for old, new in held if old != new and old.tag in self.live]
            if changed and self._router:
                self._router.update(*zip(*changed, strict=True))
            self.live.update((new.tag, new) for _, new in changed)
            fresh = [instance for instance in instances if instance.tag not in self.live]
            if fresh and self._router:
                self._router.serve(fresh)
            self.live.update((instance.tag, instance) for instance in fresh)

    def wait_for(self, instances: Sequence[Instance]) -> None:
        """Until the process of each is ready, or `processes` says why it is not."""
        if pool := self._pool():
            pool.wait_for(instances)

    def restore(self, instances: Sequence[Instance]) -> None:
        """Create what has been admitted already. No admission can fail now, so the host does."""
        try:
            self.create(instances)
        except Exception as error:  # A user's kind may raise anything.
            with self._lock:
                self.live.update((instance.tag, instance) for instance in instances)
                if self._router:
                    self._router.damage = f"it cannot serve its requests: {error}"

    def release(self, ended: Iterable[Instance]) -> None:
        with self._lock:
            held = ((self.live.get(each.tag), each) for each in ended)
            self._release([old for old, each in held if old and _is_same_request(old, each)])

    def _release(self, instances: Sequence[Instance]) -> None:
        for instance in instances:
            del self.live[instance.tag]
        if instances and self._router:
            self._router.release(instances)

    def connections(self, tags: Collection[int]) -> list[Attributes]:
        """A host that is down has none, so a request that leaves it starts afresh."""
        with self._lock:
            return self._router.connections(tags) if self._router else []

    def add_connections(self, entries: Sequence[Attributes]) -> None:
        with self._lock:
            if self._router:
                self._router.add_connections(entries)

    def counters(self, *, wait: bool = True) -> dict[str, int]:
        """They go on through restarts. Without `wait`, a busy host gives those last read."""
        if self._lock.acquire(blocking=wait):
            try:
                self._read_counters()
            finally:
                self._lock.release()
        return dict(self._counts)

    def _read_counters(self) -> None:
        if self._router:
            counts = self._router.counters()
            counts.update(self._earlier_counts)
            names = sorted({*counts, *self._counts})
            self._counts = Counter({name: max(counts[name], self._counts[name]) for name in names})


def _is_same_request(old: Instance, new: Instance) -> bool:
    """A controller of the first release does not say whose an instance is."""
    return old.request == new.request or not old.request
