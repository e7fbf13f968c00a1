"""The function agent: it makes the function hosts follow the controller's driver."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from tollway.controller.functions import Count, Instance, Move
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import TollwayError, quoted
from tollway.testbed.functions.function_host import FunctionHost
from tollway.testbed.functions.kinds import load_kinds
from tollway.testbed.functions.node import Node, for_each
from tollway.testbed.functions.uplink import Uplink
from tollway.topology.addressing import Wiring, host_interface
from tollway.topology.scenario import Scenario

HostKey = tuple[str | int, str | int]
"""A function and a data centre."""


class FunctionStatus(NamedTuple):
    datacenter: str
    function: str
    instances: int
    live: int
    counters: dict[str, int]
    """`packets`, `reply_packets`, `dropped`, and the kind's own."""


class FunctionAgent:
    """`controller` is `tcp:HOST:PORT` or `ssl:HOST:PORT`; `pids` is as for `set_up_hosts`."""

    def __init__(
        self, scenario: Scenario, pids: Mapping[str, int], controller: str, tls: Tls | None = None
    ) -> None:
        self._uplink = Uplink(controller, tls, self._execute_call)
        self._names: dict[HostKey, tuple[str, str]] = {}
        self._hosts: dict[HostKey, FunctionHost] = {}
        kinds = load_kinds(scenario)
        for key, host in Wiring(scenario).function_hosts.items():
            datacenter, name = (
                scenario.datacenters[host.datacenter],
                scenario.functions[host.function].name,
            )
            node = Node(pids[host.name], host_interface(host.name))
            self._names[key] = datacenter.name, name
            self._hosts[key] = FunctionHost(
                node, kinds[host.function], datacenter.functions[name].preinstalled
            )

    @property
    def connected(self) -> bool:
        """Whether a controller is connected and has said which instances there are."""
        return self._uplink.is_obeying

    def start(self) -> None:
        try:
            for_each(self._start_host, self._hosts)
        except BaseException:
            self.stop()
            raise
        self._uplink.start()

    def stop(self) -> None:
        self._uplink.stop()
        for host in self._hosts.values():
            host.stop()

    def status(self) -> list[FunctionStatus]:
        def read(key: HostKey) -> FunctionStatus:
            host = self._hosts[key]
            return FunctionStatus(
                *self._names[key], host.instances, len(host.live), host.counters()
            )

        return for_each(read, self._hosts)

    def _start_host(self, key: HostKey) -> None:
        try:
            self._hosts[key].start()
        except Exception as error:  # A user's kind may raise anything.
            datacenter, function = map(quoted, self._names[key])
            raise TollwayError(
                f"function {function} cannot start in {datacenter}: {error}"
            ) from error

    def _execute_call(self, call: Sequence[Any]) -> None:
        match call:
            case ["create", counts, live]:
                self._create([Count(*row) for row in counts], self._by_host(live))
            case ["move", moves]:
                self._move(Move(*row) for row in moves)
            case ["release", ended]:
                self._release(self._by_host(ended))
            case ["retain", live]:
                self._retain({Instance(*row) for row in live})
            case _:
                raise TollwayError(f"unknown call {quoted(call)}")

    def _create(self, counts: list[Count], live: dict[FunctionHost, list[Instance]]) -> None:
        for count in counts:
            host = self._host(count.function, count.datacenter)
            host.instances = count.instances
            live.setdefault(host, [])
        for_each(lambda host: host.create(live[host]), live)

    def _move(self, moves: Iterable[Move]) -> None:
        tags = defaultdict(set)
        for function, origin, target, tag in moves:
            tags[self._host(function, origin), self._host(function, target)].add(tag)
        for_each(lambda pair: pair[1].copy_connections_from(pair[0], tags[pair]), tags)

    def _release(self, ended: dict[FunctionHost, list[Instance]]) -> None:
        for host in self._hosts.values():
            if host.is_on_without_instances:
                ended.setdefault(host, [])
        for_each(lambda host: host.release(ended[host]), ended)

    def _retain(self, live: set[Instance]) -> None:
        stale = {each for host in self._hosts.values() for each in host.live.values()} - live
        datacenters = {(each.function, each.tag): each.datacenter for each in live}
        self._move(
            Move(function, origin, datacenters[function, tag], tag)
            for function, origin, tag, *_ in stale
            if (function, tag) in datacenters
        )
        self._release(self._by_host(stale))

    def _by_host(self, rows: Iterable[Sequence[Any]]) -> dict[FunctionHost, list[Instance]]:
        grouped = defaultdict(list)
        for row in rows:
            instance = Instance(*row)
            grouped[self._host(instance.function, instance.datacenter)].append(instance)
        return grouped

    def _host(self, function: str | int, datacenter: str | int) -> FunctionHost:
        if (function, datacenter) not in self._hosts:
            raise TollwayError("the testbed and the controller run different scenarios")
        return self._hosts[function, datacenter]
