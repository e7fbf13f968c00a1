"""Telling the user's own command how many instances an attached function should have."""

import logging
import os
import shlex
import signal
import subprocess
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from tempfile import TemporaryFile
from typing import NamedTuple

from tollway.controller.dataplane import InstanceCounts
from tollway.errors import TollwayError, quoted
from tollway.topology.health import AttachmentName
from tollway.topology.inventory import Inventory

log = logging.getLogger(__name__)

DEFAULT_SCALE_SECONDS = 30.0
RETRY_SECONDS = 2.0
FAILURES_UNTIL_CLOSED = 3
"""A function whose command fails so often in a row takes no new requests until it succeeds."""
_KEPT_BYTES = 500


class Order(NamedTuple):
    """What one function's command is to be told."""

    command: tuple[str, ...]
    """Empty once an edit has taken it from a function that stays, whose instances must stay too."""
    seconds: float
    instances: int


Orders = Mapping[AttachmentName, Order]


class ScaleStatus(NamedTuple):
    empty: frozenset[AttachmentName] = frozenset()
    """Those without an instance, whose ports may lead nowhere."""
    failing: Mapping[AttachmentName, str] = {}


class Scaler:
    """A function has the most instances that any held `Orders` give it. Any thread may call.

    A change holds its orders from its preparation on, and waits for higher numbers with `reach`.
    The orders before it are dropped once their paths are empty. Lower numbers then follow in the
    background, and are tried until they succeed.
    """

    def __init__(self, on_status: Callable[[ScaleStatus], None]) -> None:
        self._on_status = on_status
        self._lock = threading.Lock()
        self._running: dict[AttachmentName, threading.Lock] = defaultdict(threading.Lock)
        """Held while that function's command runs. It comes before `_lock`."""
        self._held: list[Orders] = []
        self._wanted: dict[AttachmentName, Order] = {}
        self._told: dict[AttachmentName, Order] = {}
        """Nothing is known after a start or a failure."""
        self._following: set[AttachmentName] = set()
        self._empty: set[AttachmentName] = set()
        self._failures = Counter[AttachmentName]()
        self._failing: dict[AttachmentName, str] = {}
        self._status = ScaleStatus()
        self._processes: set[subprocess.Popen[bytes]] = set()
        self._stopping = threading.Event()
        self._offers: tuple[Inventory | None, Orders] = None, {}
        self.in_force: Orders = {}

    def orders(self, inventory: Inventory, counts: InstanceCounts) -> Orders:
        if self._offers[0] is not inventory:
            self._offers = inventory, _empty_orders(inventory, self.in_force)
        return {
            name: order._replace(instances=counts.get(name, 0))
            for name, order in self._offers[1].items()
        }

    def start(self, orders: Orders) -> None:
        """Every command runs once, since the last run may have been for a change that was lost."""
        self.in_force = orders
        self.hold(orders)
        self.follow()

    def stop(self) -> None:
        with self._lock:
            self._stopping.set()
            for process in self._processes:
                _kill(process)

    def hold(self, orders: Orders) -> None:
        with self._lock:
            self._held.append(orders)
            self._update_wanted()

    def drop(self, orders: Orders) -> None:
        with self._lock:
            self._held = [each for each in self._held if each is not orders]
            self._update_wanted()
        self.follow()

    def reach(self, name: AttachmentName) -> None:
        """Return once the function has at least its instances, or raise `TollwayError`."""
        with self._running[name]:
            order, told = self._wanted[name], self._told.get(name)
            if not told or told.command != order.command or told.instances < order.instances:
                self._tell(name, order)

    def follow(self) -> None:
        """Run the commands that are behind, each on a thread of its own."""
        with self._lock:
            for name in self._wanted.keys() - self._following:
                if self._told.get(name) != self._wanted[name]:
                    self._following.add(name)
                    follow = self._follow_one
                    threading.Thread(target=follow, args=[name], name="scale", daemon=True).start()

    def _follow_one(self, name: AttachmentName) -> None:
        while not self._stopping.is_set():
            try:
                with self._running[name]:
                    with self._lock:
                        if (order := self._wanted[name]) == self._told.get(name):
                            self._following.remove(name)
                            return
                    self._tell(name, order)
            except TollwayError:
                self._stopping.wait(RETRY_SECONDS)

    def _update_wanted(self) -> None:
        """A function that an edit has removed keeps its command, which is told 0."""
        wanted = {name: order._replace(instances=0) for name, order in self._wanted.items()}
        for orders in self._held:
            for name, order in orders.items():
                earlier = wanted[name].instances if name in wanted else 0
                wanted[name] = order._replace(instances=max(order.instances, earlier))
        self._wanted = wanted
        self._empty.update(name for name, order in wanted.items() if not order.instances)
        self._publish()

    def _tell(self, name: AttachmentName, order: Order) -> None:
        datacenter, function = name
        command = [*order.command, function, datacenter, str(order.instances)]
        self._told.pop(name, None)
        failure = self._run(command, order.seconds) if order.command else None
        with self._lock:
            if failure:
                failure = (
                    f"{quoted(function)} in {quoted(datacenter)} cannot be scaled to "
                    f"{order.instances}: `{shlex.join(order.command)[:200]}` {failure}"
                )
                self._failures[name] += 1
                if self._failures[name] <= FAILURES_UNTIL_CLOSED:
                    log.warning("%s", failure)
                if self._failures[name] == FAILURES_UNTIL_CLOSED:
                    self._failing[name] = failure
            else:
                self._told[name] = order
                del self._failures[name]
                self._failing.pop(name, None)
                if order.instances and self._wanted[name].instances:
                    self._empty.discard(name)
            self._publish()
        if failure:
            raise TollwayError(failure)

    def _run(self, command: list[str], seconds: float) -> str | None:
        """Why it has failed. Its output goes to a file, which a child may keep open."""
        environment = {key: value for key, value in os.environ.items() if key != "TOLLWAY_TOKEN"}
        try:
            with TemporaryFile() as output:
                with self._lock:
                    if self._stopping.is_set():
                        return "was not run, since the controller stops"
                    process = subprocess.Popen(
                        command,
                        stdin=subprocess.DEVNULL,
                        stdout=output,
                        stderr=output,
                        env=environment,
                        start_new_session=True,
                    )
                    self._processes.add(process)
                failure = _wait(process, seconds)
                with self._lock:
                    self._processes.remove(process)
                end = max(os.fstat(output.fileno()).st_size - _KEPT_BYTES, 0)
                printed = os.pread(output.fileno(), _KEPT_BYTES, end).decode(errors="replace")
        except (OSError, ValueError) as error:
            return f"cannot be run: {error}"
        return failure and f"{failure}; it printed: {' '.join(printed.split()) or 'nothing'}"

    def _publish(self) -> None:
        held = {name for orders in self._held for name, order in orders.items() if order.command}
        failing = {name: cause for name, cause in self._failing.items() if name in held}
        if (status := ScaleStatus(frozenset(self._empty & held), failing)) != self._status:
            self._status = status
            self._on_status(status)


def _empty_orders(inventory: Inventory, earlier: Orders) -> Orders:
    return {
        (datacenter.name, function): Order(
            offer.attach.scale or (), offer.attach.scale_seconds or DEFAULT_SCALE_SECONDS, 0
        )
        for datacenter in inventory.scenario.datacenters
        for function, offer in datacenter.functions.items()
        if offer.attach and (offer.attach.scale or (datacenter.name, function) in earlier)
    }


def _wait(process: "subprocess.Popen[bytes]", seconds: float) -> str | None:
    try:
        code = process.wait(seconds)
    except subprocess.TimeoutExpired:
        _kill(process)
        process.wait()
        return f"did not end within {seconds:g} s"
    if code:
        return f"ended with code {code}" if code > 0 else f"was ended by signal {-code}"
    return None


def _kill(process: "subprocess.Popen[bytes]") -> None:
    if process.returncode is None:
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
