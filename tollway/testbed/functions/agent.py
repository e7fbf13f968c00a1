"""The function agent: it makes the function hosts follow the controller, and reports on them."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from itertools import count
from typing import Any, NamedTuple

from tollway.controller.agent_secrets import Identity
from tollway.controller.functions import (
    Count,
    HostReport,
    Instance,
    Limits,
    Move,
    aliased_hosts,
    describe_kind,
    instance_limits,
)
from tollway.controller.openflow.driver import HEARTBEAT_SECONDS
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import TollwayError, quoted
from tollway.testbed.functions import netlink
from tollway.testbed.functions.backends import add_backends, forget_connections
from tollway.testbed.functions.cgroups import NOWHERE, Subtree
from tollway.testbed.functions.filters import LoadBalancer
from tollway.testbed.functions.function_host import FunctionHost
from tollway.testbed.functions.kinds import load_kinds
from tollway.testbed.functions.node import Node, for_each
from tollway.testbed.functions.uplink import Uplink
from tollway.topology.health import AttachmentName
from tollway.topology.inventory import Inventory

_HEARTBEATS_PER_COUNT = 5


class HostStatus(NamedTuple):
    datacenter: str
    function: str
    instances: int
    live: int
    counters: dict[str, int]
    """`packets`, `reply_packets`, `dropped`, and the kind's own."""
    problem: str | None
    output: str
    """The end of what its programs have printed."""


class FunctionAgent:
    """`controller` is `tcp:HOST:PORT` or `ssl:HOST:PORT`, or several of these.

    `nodes` and `end_hosts` go by their names in `inventory`, and are cabled as it says. With an
    `identity` it is one data centre's own agent, and the end hosts are not its to set up.
    """

    def __init__(
        self,
        inventory: Inventory,
        nodes: Mapping[AttachmentName, Node],
        end_hosts: Mapping[str, Node],
        controller: str | Sequence[str],
        tls: Tls | None = None,
        identity: Identity | None = None,
        cgroups: Subtree = NOWHERE,
    ) -> None:
        self._scenario = scenario = inventory.scenario
        self._uplink = Uplink(controller, tls, self._execute_call, identity)
        self._stopping = threading.Event()
        self._hosts: dict[AttachmentName, FunctionHost] = {}
        self._reports: dict[AttachmentName, HostReport] = {}
        self._reporting = threading.Lock()
        kinds, limits = load_kinds(scenario), instance_limits(scenario)
        for datacenter in scenario.datacenters:
            for function, kind in zip(scenario.functions, kinds, strict=True):
                if node := nodes.get(key := (datacenter.name, function.name)):
                    name = f"function {quoted(function.name)} in {quoted(datacenter.name)}"
                    instances = datacenter.functions[function.name].preinstalled
                    self._hosts[key] = FunctionHost(
                        name, node, kind, instances, limits.get(key), cgroups
                    )
                    dpid = inventory.switches[datacenter.switch].dpid
                    (port,) = inventory.attachments[key].ports
                    self._reports[key] = HostReport(*key, describe_kind(function), dpid, port, {})
        self._balancers = [each for each in self._hosts.values() if each.kind is LoadBalancer]
        self._has_default_backends = not identity
        balanced = aliased_hosts(inventory) if self._balancers and not identity else ()
        self._end_hosts = {inventory.hosts[name].ip: end_hosts[name] for name in balanced}

    @property
    def connected(self) -> bool:
        """Whether a controller is connected and has said which instances there are."""
        return self._uplink.has_instances

    def start(self) -> None:
        try:
            for_each(lambda ip: add_backends(self._end_hosts[ip], ip), self._end_hosts)
            for_each(FunctionHost.start, self._hosts.values())
        except BaseException:
            self.stop()
            raise
        self._uplink.start()
        threading.Thread(target=self._supervise, name="function supervisor", daemon=True).start()

    def stop(self) -> None:
        self._stopping.set()
        if self._uplink.identity:  # So that the controller need not wait to move the requests.
            stopped = "its agent has been stopped"
            self._uplink.report(each._replace(problem=stopped) for each in self._reports.values())
        self._uplink.stop()
        for host in self._hosts.values():
            host.stop()

    def status(self) -> list[HostStatus]:
        return [
            HostStatus(
                *key, host.instances, len(host.live), host.counters(), host.problem, host.output
            )
            for key, host in self._hosts.items()
        ]

    def _supervise(self) -> None:
        """Never waits for a host, so that silence means that the agent itself is in trouble."""
        for beat in count():
            for key, host in self._hosts.items():
                if beat % _HEARTBEATS_PER_COUNT == 0:
                    with suppress(OSError):
                        counters = host.counters(wait=False)
                        self._reports[key] = self._reports[key]._replace(counters=counters)
                host.supervise()
            self._report()
            if self._stopping.wait(HEARTBEAT_SECONDS):
                return

    def _report(self) -> None:
        with self._reporting:
            self._uplink.report(
                self._reports[key]._replace(
                    problem=host.problem,
                    instances=host.instances,
                    live=len(host.live),
                    processes=host.processes(),
                )
                for key, host in self._hosts.items()
            )

    def _execute_call(self, call: Sequence[Any]) -> object:
        match call:
            case ["create", counts, live]:
                self._create([Count(*self._named(row)) for row in counts], self._instances(live))
            case ["limit", rows]:
                for datacenter, function, *limits in rows:
                    if (host := self._hosts.get((datacenter, function))) and host.limits:
                        host.limits = Limits(*limits)
            case ["move", moves]:
                self._move(Move(*self._named(row, datacenters=2)) for row in moves)
            case ["read_connections", moves]:
                return self._read_connections(Move(*row) for row in moves)
            case ["add_connections", copies]:
                self._add_connections(copies)
            case ["release", ended]:
                self._release(self._instances(ended))
            case ["retain", live]:
                self._retain(self._instances(live))
            case _:
                raise TollwayError(f"unknown call {quoted(call)}")
        return None

    def _create(self, counts: Sequence[Count], live: Sequence[Instance]) -> None:
        """Hosts that are not here are skipped. The controller knows of them from the reports."""
        for function, datacenter, instances in counts:
            if host := self._hosts.get((datacenter, function)):
                host.instances = instances
        create = FunctionHost.create if self.connected else FunctionHost.restore
        by_host = self._by_host(live)
        for_each(lambda pair: create(*pair), by_host.items())
        counted = (self._hosts.get((each.datacenter, each.function)) for each in counts)
        if pools := {host for host in (*by_host, *counted) if host and host.limits}:
            for host in pools if self.connected else ():
                host.wait_for(by_host.get(host, ()))
            self._report()  # Ahead of the answer, since it says which processes have failed.

    def _move(self, moves: Iterable[Move]) -> None:
        tags = defaultdict(set)
        for function, origin, target, tag in moves:
            if (origin, function) in self._hosts and (target, function) in self._hosts:
                tags[self._hosts[origin, function], self._hosts[target, function]].add(tag)
        for_each(lambda pair: pair[1].add_connections(pair[0].connections(tags[pair])), tags)

    def _read_connections(self, moves: Iterable[Move]) -> list[tuple[str, str, list[str]]]:
        """For `_add_connections` at another agent: each target, its function and its entries."""
        tags = defaultdict(set)
        for function, origin, target, tag in moves:
            if host := self._hosts.get((origin, function)):
                tags[host, target, function].add(tag)
        return [
            (target, function, [netlink.pack(entry).hex() for entry in host.connections(own)])
            for (host, target, function), own in tags.items()
        ]

    def _add_connections(self, copies: Iterable[tuple[str, str, list[str]]]) -> None:
        for target, function, entries in copies:
            if host := self._hosts.get((target, function)):
                host.add_connections([netlink.unpack(bytes.fromhex(each)) for each in entries])

    def _release(self, ended: Sequence[Instance]) -> None:
        by_host = self._by_host(ended)
        balanced = [
            connection
            for host, instances in by_host.items()
            if host in self._balancers
            for connection in host.connections(self._ending_for_good(instances, set(ended)))
        ]
        forget_connections(self._end_hosts, balanced)
        for_each(lambda host: host.release(by_host[host]), by_host)

    def _ending_for_good(self, instances: Iterable[Instance], ended: Set[Instance]) -> set[int]:
        """The tags of those that have not moved to another load balancer."""
        staying = {
            other.tag
            for instance in instances
            for host in self._balancers
            if (other := host.live.get(instance.tag)) and other not in ended
        }
        return {instance.tag for instance in instances} - staying

    def _retain(self, live: Sequence[Instance]) -> None:
        kept = {(each.datacenter, each.function, each.tag) for each in live}
        stale = [
            each
            for key, host in self._hosts.items()
            for each in host.live.values()
            if (*key, each.tag) not in kept
        ]
        targets = {(each.function, each.tag, each.request): each.datacenter for each in live}
        self._move(
            Move(each.function, each.datacenter, target, each.tag)
            for each in stale
            if (target := targets.get((each.function, each.tag, each.request)))
        )
        self._release(stale)

    def _by_host(self, instances: Iterable[Instance]) -> dict[FunctionHost, list[Instance]]:
        grouped = defaultdict(list)
        for instance in instances:
            if host := self._hosts.get((instance.datacenter, instance.function)):
                has_no_backends = host in self._balancers and not self._has_default_backends
                grouped[host].append(
                    instance._replace(aliases=False) if has_no_backends else instance
                )
        return grouped

    def _instances(self, rows: Iterable[Sequence[Any]]) -> list[Instance]:
        return [Instance(*self._named(row)) for row in rows]

    def _named(self, row: Sequence[Any], datacenters: int = 1) -> Sequence[Any]:
        """A controller of the first release gives a function and data centres by position."""
        if isinstance(row[0], str):
            return row
        names = [self._scenario.datacenters[each].name for each in row[1 : 1 + datacenters]]
        return [self._scenario.functions[row[0]].name, *names, *row[1 + datacenters :]]
