"""The instances that the function hosts should hold, and keeping the agents to them."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from tollway.controller.dataplane import DataplaneError, FunctionStatus, InstanceCounts
from tollway.controller.functions import (
    Confirmation,
    Count,
    HostReport,
    Instance,
    Move,
    describe_kind,
    instance_limits,
)
from tollway.controller.openflow.driver import AgentDriver
from tollway.controller.openflow.monitoring.cabling import AgentHost
from tollway.errors import quoted
from tollway.topology.health import AttachmentName
from tollway.topology.inventory import Inventory

AgentHosts = Mapping[AttachmentName, AgentHost]
Failures = dict[tuple[str, str, str], str]
"""By data centre, function and request: why its process does not run."""
Row = TypeVar("Row", Count, Instance)

_NOT_CONNECTED = "the function agent has not connected"


class _Refusal(NamedTuple):
    causes: Mapping[str, str]
    """By request."""

    def wait(self) -> None:
        raise DataplaneError(next(iter(self.causes.values())), self.causes)


class _Start(NamedTuple):
    """The agent answers once each process is ready or has failed, and reports on them first."""

    creation: Confirmation
    driver: AgentDriver
    instances: Sequence[Instance]

    def wait(self) -> None:
        self.creation.wait()
        failures = _failures(self.driver.hosts or {})
        keys = ((each.datacenter, each.function, each.request) for each in self.instances)
        if causes := {key[2]: failures[key] for key in keys if key in failures}:
            _Refusal(causes).wait()


class Instances:
    """Works without an agent too. An instance stays live until its old paths are removed.

    Agents go by their data centre. None stands for the testbed's, which serves every data centre
    that has no agent of its own. `on_hosts` gets an agent's hosts if they are known, why the agent
    cannot be used if it cannot, and which agent it is. `on_failures` follows a change of
    `failures`. Any thread may call that and `status`; the rest need the data plane's lock.
    """

    def __init__(
        self,
        inventory: Inventory,
        on_hosts: Callable[[AgentHosts | None, str | None, str | None], None] = lambda *_: None,
        on_failures: Callable[[], None] = lambda: None,
    ) -> None:
        self._drivers: Mapping[str | None, AgentDriver | None] = {None: None}
        """Replaced, never changed, so that any thread may read it."""
        self._on_hosts, self._on_failures = on_hosts, on_failures
        self._published_failures: Failures = {}
        self._publishing = threading.Lock()
        self._published: dict[str | None, tuple[AgentHosts | None, str | None]] = {}
        self._uses: dict[tuple[str, str, int], list[Instance]] = {}
        """By data centre, function and tag. The last of each list is the one in force."""
        self.counts: InstanceCounts = {}
        self.set_inventory(inventory)

    def set_inventory(self, inventory: Inventory) -> None:
        self._kinds = {each.name: describe_kind(each) for each in inventory.scenario.functions}
        self._hosts = [key for key, each in inventory.attachments.items() if each.mode == "agent"]
        self._limits = instance_limits(inventory.scenario)
        for agent in self._drivers:
            self._send_limits(agent)
            self._publish(agent)

    def expect_agents(self, datacenters: Iterable[str]) -> None:
        """From now on these are served by agents of their own, and by no other."""
        for name in set(datacenters).difference(self._drivers):
            self._drivers = {**self._drivers, name: None}
            self._publish(name)

    def attach(self, driver: AgentDriver) -> None:
        agent = driver.datacenter
        if agent and (earlier := self._drivers.get(agent)):
            if earlier.is_available and not earlier.problem:
                driver.dismiss(f"{quoted(agent)} has an agent already")
                return
            earlier.close()
        self._drivers = {**self._drivers, agent: driver}
        driver.watch(partial(self._publish, agent))
        # Hosts without instances too, or they would keep their pre-installed ones.
        driver.create(self._by_agent(self._counts_at(self._hosts))[agent], self._live(agent))
        self._send_limits(agent)

    def release_stale(self, agent: str | None = None) -> None:
        if driver := self._available_driver(agent):
            driver.retain(self._live(agent))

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
        confirmations: list[Confirmation] = []
        refused: dict[str, str] = {}
        new_counts, new_instances = self._by_agent(self._counts_at(changed)), self._by_agent(fresh)
        for agent in {*new_counts, *new_instances}:
            if problem := self._agent_problem(agent):
                refused |= {each.request: problem for each in new_instances[agent]}
            if driver := self._available_driver(agent):
                own = new_instances[agent]
                starting = [each for each in own if _key(each)[:2] in self._limits]
                creation = driver.create(new_counts[agent], own, len(starting))
                creation = _Start(creation, driver, starting) if starting else creation
                confirmations += [] if problem else [creation]
        return [_Refusal(refused)] if refused else confirmations

    def move(self, pairs: Iterable[tuple[Instance, Instance]]) -> list[Confirmation]:
        grouped = defaultdict(list)
        for old, new in pairs:
            move = Move(old.function, old.datacenter, new.datacenter, old.tag)
            grouped[self._agent_of(move.origin), self._agent_of(move.target)].append(move)
        copies = []
        for agents, moves in grouped.items():
            origin, target = map(self._available_driver, agents)
            if origin and origin is target:
                copies.append(origin.move(moves))
            elif origin and target and not origin.problem:
                copies.append(origin.move_to(target, moves))
        return copies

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
        for agent, own in self._by_agent(restored.values()).items():
            if driver := self._available_driver(agent):
                driver.create([], own)
        for agent, own in self._by_agent(ended).items():
            if driver := self._available_driver(agent):
                driver.release(own)

    def status(self) -> dict[AttachmentName, FunctionStatus]:
        """As the agents last reported it."""
        return {
            key: FunctionStatus(host.instances, host.live, host.counters, host.instance_reports())
            for agent in self._drivers
            for key, host in (self._reports(agent) or {}).items()
        }

    def failures(self) -> Failures:
        found = (_failures(self._reports(agent) or {}) for agent in self._drivers)
        return {key: cause for each in found for key, cause in each.items()}

    def _send_limits(self, agent: str | None) -> None:
        own = {key: each for key, each in self._limits.items() if self._agent_of(key[0]) == agent}
        if own and (driver := self._available_driver(agent)):
            driver.limit(own)

    def _agent_of(self, datacenter: str) -> str | None:
        return datacenter if datacenter in self._drivers else None

    def _by_agent(self, rows: Iterable[Row]) -> defaultdict[str | None, list[Row]]:
        grouped = defaultdict(list)
        for row in rows:
            grouped[self._agent_of(row.datacenter)].append(row)
        return grouped

    def _available_driver(self, agent: str | None) -> AgentDriver | None:
        driver = self._drivers[agent]
        return driver if driver and driver.is_available else None

    def _agent_problem(self, agent: str | None) -> str | None:
        if driver := self._drivers[agent]:
            return driver.problem
        return _NOT_CONNECTED if agent else None

    def _reports(self, agent: str | None) -> dict[AttachmentName, HostReport] | None:
        """An agent's word counts only for the data centres that it serves."""
        driver = self._drivers[agent]
        if not driver or (hosts := driver.hosts) is None:
            return None
        return {key: host for key, host in hosts.items() if self._agent_of(key[0]) == agent}

    def _live(self, agent: str | None) -> list[Instance]:
        return self._by_agent(uses[-1] for uses in self._uses.values())[agent]

    def _counts_at(self, hosts: Iterable[AttachmentName]) -> list[Count]:
        return [Count(key[1], key[0], self.counts.get(key, 0)) for key in hosts]

    def _publish(self, agent: str | None) -> None:
        with self._publishing:
            hosts, problem = None, self._agent_problem(agent)
            if (reports := self._reports(agent)) is not None:
                hosts = {
                    key: AgentHost(host.dpid, host.port, self._problem(host))
                    for key, host in reports.items()
                }
            if (hosts, problem) != self._published.get(agent, (None, None)):
                self._published[agent] = hosts, problem
                self._on_hosts(hosts, problem, agent)
            if (failures := self.failures()) != self._published_failures:
                self._published_failures = failures
                self._on_failures()

    def _problem(self, host: HostReport) -> str | None:
        if (expected := self._kinds.get(host.function, host.kind)) != host.kind:
            return f"expected the kind {quoted(expected)}, but the agent runs {quoted(host.kind)}"
        return host.problem


def _failures(hosts: Mapping[AttachmentName, HostReport]) -> Failures:
    return {
        (datacenter, function, each.request): (
            f"its instance of {quoted(function)} in {quoted(datacenter)} failed: {each.problem}"
        )
        for (datacenter, function), host in hosts.items()
        for each in host.instance_reports()
        if each.request and each.problem
    }


def _key(instance: Instance) -> tuple[str, str, int]:
    return instance.datacenter, instance.function, instance.tag
