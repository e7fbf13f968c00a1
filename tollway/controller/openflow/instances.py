"""The instances that the function hosts should hold, and keeping an agent to them."""

import threading
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from tollway.controller.dataplane import DataplaneError, FunctionStatus, InstanceCounts
from tollway.controller.functions import (
    Confirmation,
    Count,
    HostReport,
    Instance,
    Move,
    describe_kind,
)
from tollway.controller.openflow.driver import AgentDriver
from tollway.controller.openflow.monitoring.cabling import AgentHost
from tollway.errors import quoted
from tollway.topology.health import AttachmentName
from tollway.topology.inventory import Inventory

AgentHosts = Mapping[AttachmentName, AgentHost]


class _Refusal(NamedTuple):
    reason: str

    def wait(self) -> None:
        raise DataplaneError(self.reason)


class Instances:
    """Works without an agent too. An instance stays live until its old paths are removed.

    `on_hosts` gets the agent's hosts if they are known, and why the agent cannot be used if it
    cannot. Any thread may call `status`; the rest need the data plane's lock.
    """

    def __init__(
        self,
        inventory: Inventory,
        on_hosts: Callable[[AgentHosts | None, str | None], None] = lambda *_: None,
    ) -> None:
        self._driver: AgentDriver | None = None
        self._on_hosts = on_hosts
        self._publishing = threading.Lock()
        self._published: tuple[AgentHosts | None, str | None] = None, None
        self._uses: dict[tuple[str, str, int], list[Instance]] = {}
        """By data centre, function and tag. The last of each list is the one in force."""
        self.counts: InstanceCounts = {}
        self.set_inventory(inventory)

    def set_inventory(self, inventory: Inventory) -> None:
        self._kinds = {each.name: describe_kind(each) for each in inventory.scenario.functions}
        self._publish()

    def attach(self, driver: AgentDriver) -> None:
        self._driver = driver
        driver.watch(self._publish)
        driver.create(self._counts_at(self.counts), self._live())

    def release_stale(self) -> None:
        if driver := self._available_driver():
            driver.retain(self._live())

    def create(self, counts: InstanceCounts, instances: Iterable[Instance]) -> list[Confirmation]:
        """Count one more use of each. A new bandwidth or new settings take effect at once."""
        earlier, self.counts = self.counts, dict(counts)
        changed = [key for key in {*earlier, *counts} if earlier.get(key) != counts.get(key)]
        fresh = []
        for instance in instances:
            uses = self._uses.setdefault(_key(instance), [])
            if uses[-1:] != [instance]:
                fresh.append(instance)
            uses.append(instance)
        confirmations = []
        if (changed or fresh) and (driver := self._available_driver()):
            confirmations.append(driver.create(self._counts_at(changed), fresh))
        if self._driver and self._driver.problem:
            return [_Refusal(self._driver.problem)] if fresh else []
        return confirmations

    def move(self, pairs: Iterable[tuple[Instance, Instance]]) -> list[Confirmation]:
        moves = [Move(old.function, old.datacenter, new.datacenter, old.tag) for old, new in pairs]
        driver = self._available_driver()
        return [driver.move(moves)] if driver and moves else []

    def release(self, instances: Iterable[Instance]) -> None:
        """Count one use fewer. If that was the one in force, the one before it returns."""
        ended = []
        restored: dict[tuple[str, str, int], Instance] = {}
        for instance in instances:
            key = _key(instance)
            uses = self._uses[key]
            in_force = uses[-1]
            del uses[-1 if in_force is instance else uses.index(instance)]
            if not uses:
                del self._uses[key]
                restored.pop(key, None)
                ended.append(instance)
            elif uses[-1] != in_force:
                restored[key] = uses[-1]
        if driver := self._available_driver():
            if restored:
                driver.create([], list(restored.values()))
            if ended:
                driver.release(ended)

    def status(self) -> dict[AttachmentName, FunctionStatus]:
        """As the agent last reported it."""
        hosts = (self._driver and self._driver.hosts) or {}
        return {
            key: FunctionStatus(host.instances, host.live, host.counters)
            for key, host in hosts.items()
        }

    def _available_driver(self) -> AgentDriver | None:
        return self._driver if self._driver and self._driver.is_available else None

    def _live(self) -> list[Instance]:
        return [uses[-1] for uses in self._uses.values()]

    def _counts_at(self, hosts: Iterable[AttachmentName]) -> list[Count]:
        return [Count(key[1], key[0], self.counts.get(key, 0)) for key in hosts]

    def _publish(self) -> None:
        with self._publishing:
            if not (driver := self._driver):
                return
            hosts = None
            if (reports := driver.hosts) is not None:
                hosts = {
                    key: AgentHost(host.dpid, host.port, self._problem(host))
                    for key, host in reports.items()
                }
            if (hosts, driver.problem) != self._published:
                self._published = hosts, driver.problem
                self._on_hosts(*self._published)

    def _problem(self, host: HostReport) -> str | None:
        if (expected := self._kinds.get(host.function, host.kind)) != host.kind:
            return f"expected the kind {quoted(expected)}, but the agent runs {quoted(host.kind)}"
        return host.problem


def _key(instance: Instance) -> tuple[str, str, int]:
    return instance.datacenter, instance.function, instance.tag
