"""The data plane of real switches and function hosts."""

import threading
from collections.abc import Callable, Mapping, Sequence

from tollway.controller.dataplane import (
    Changes,
    FunctionStatus,
    InstanceCounts,
    Intent,
    LabelAllocations,
    LinkLoad,
    PendingChange,
    SwitchStatus,
    TraceHop,
    Traffic,
    UnknownSwitch,
)
from tollway.controller.openflow.change import Forwarding, OpenFlowChange
from tollway.controller.openflow.drainer import PathDrainer
from tollway.controller.openflow.driver import AgentDriver
from tollway.controller.openflow.instances import Instances
from tollway.controller.openflow.monitoring.trace import trace
from tollway.controller.openflow.monitoring.traffic import TrafficCounts
from tollway.controller.openflow.network import SwitchNetwork
from tollway.controller.openflow.protocol.queries import Features
from tollway.controller.openflow.rules.allocations import Allocation
from tollway.controller.openflow.rules.desired_state import DesiredState
from tollway.controller.openflow.transport.applications import OtherApps
from tollway.controller.openflow.transport.session import Session
from tollway.controller.openflow.transport.tls import Tls
from tollway.topology.health import AttachmentName, Health, LinkName
from tollway.topology.inventory import Endpoint, Inventory
from tollway.topology.scenario import Scenario

DEFAULT_ADDRESS = ("127.0.0.1", 6653)


class OpenFlowDataplane:
    """A `Dataplane`. It binds its address at once, and accepts switches from `start` on.

    `apps` are other applications of the framework, to run beside it, and `apps_address` is where
    they serve HTTP. With any of those, or with `keep_foreign_rules`, rules without Tollway's cookie
    are left alone.
    """

    name = "mininet"

    def __init__(
        self,
        scenario: Scenario,
        listen: tuple[str, int] = DEFAULT_ADDRESS,
        tls: Tls | None = None,
        framework: str = "os-ken",
        *,
        apps: Sequence[str] = (),
        apps_address: tuple[str, int] = OtherApps().web_address,
        keep_foreign_rules: bool = False,
    ) -> None:
        inventory = Inventory(scenario)
        self._on_health: Callable[[Health], None] = lambda _: None
        self._lock = threading.Condition()
        self._state = DesiredState(inventory)
        self._drainer = PathDrainer(self._lock, lambda: self._forwarding.follow_health())
        self._instances = Instances(
            inventory, lambda *report: self._switches.set_agent_hosts(*report)
        )
        self._switches = SwitchNetwork(
            inventory,
            self._state.tables,
            self._lock,
            after_drain=self._drainer.after_drain,
            listen=listen,
            tls=tls,
            framework=framework,
            apps=apps,
            apps_address=apps_address,
            shared=keep_foreign_rules or bool(apps),
            on_agent=self._attach_agent,
            on_health=self._take_health,
            on_mac=self._take_mac,
            on_features=self._take_features,
            on_packet=self._relay_icmp_error,
        )
        self._traffic = TrafficCounts(self._switches.counts)
        self._forwarding = Forwarding(
            self._lock, self._state, self._switches, self._instances, self._drainer, self._traffic
        )
        self.address = self._switches.address

    def start(
        self,
        inventory: Inventory,
        intents: Mapping[str, Intent],
        allocations: LabelAllocations,
        instances: InstanceCounts,
        on_health: Callable[[Health], None],
    ) -> None:
        parsed = ((name, Allocation.parse(text or "")) for name, text in allocations.items())
        stored = {name: allocation for name, allocation in parsed if allocation}
        self._on_health = on_health
        with self._lock:
            self._state.restore(inventory, intents, stored)
            self._state.tables.take_messages()  # Each switch is reconciled when it connects.
            self._switches.set_inventory(inventory)
            self._instances.set_inventory(inventory)
            live = self._state.live.values()
            self._instances.create(instances, [one for each in live for one in each.instances])
            self._forwarding.icmp_errors.update((), live)
            self._drainer.longest_travel_seconds = max(
                (each.travel_seconds for each in live), default=0
            )
        for each in live:
            allocation = stored.get(each.id)
            if allocation and any(allocation.earlier_traffic):
                self._traffic.earlier[each.id] = allocation.earlier_traffic
            if not allocation or allocation[:2] != (each.number, each.labels):
                self._traffic.unsaved.add(each.id)
        self._drainer.start()
        self._switches.start()

    def stop(self) -> None:
        self._drainer.stop()
        self._switches.stop()

    def prepare(
        self, changes: Changes, instances: InstanceCounts, inventory: Inventory | None = None
    ) -> PendingChange:
        return OpenFlowChange(self._forwarding, changes, instances, inventory)

    def traffic(self, ids: Sequence[str]) -> dict[str, Traffic]:
        live = [each for name in ids if (each := self._state.live.get(name))]
        answered = self._traffic.read(live)
        return {name: self._traffic.total(name) for name in ids if name in answered}

    def trace(self, request_id: str) -> list[TraceHop]:
        if not (compiled := self._state.live.get(request_id)):
            return []
        return trace(compiled, self._forwarding.health, self._state.detours, self._switches.ask)

    def switches(self) -> dict[str, SwitchStatus]:
        return {name: self._switches.status(name) for name in self._switches.names}

    def unknown_switches(self) -> list[UnknownSwitch]:
        return self._switches.unknown_switches()

    def link_loads(self) -> dict[LinkName, LinkLoad]:
        return self._switches.link_loads()

    def function_status(self) -> dict[AttachmentName, FunctionStatus]:
        return self._instances.status()

    def differences(self) -> list[str]:
        """Read every switch. Empty when each holds the live requests' rules and no others."""
        draining = [] if self._drainer.is_idle else ["old paths are still draining"]
        return [*draining, *self._switches.differences()]

    def _take_health(self, health: Health) -> None:
        self._forwarding.health = health
        self._drainer.wake()
        self._on_health(health)

    def _take_mac(self, switch: str, port: int, mac: str) -> None:
        self._state.learn_mac(Endpoint(switch, port), mac)
        self._state.tables.take_messages()  # The switch is about to be reconciled.

    def _take_features(self, switch: str, features: Features) -> None:
        self._state.set_features(switch, features.fast_failover, features.conntrack)
        self._state.tables.take_messages()

    def _relay_icmp_error(self, switch: str, port: int, frame: bytes) -> None:
        if packet := self._forwarding.icmp_errors.relay(self._state.inventory, switch, port, frame):
            self._switches.packet_out(switch, *packet)

    def _attach_agent(self, session: Session) -> None:
        with self._lock:
            self._instances.attach(AgentDriver(session))
            self._drainer.after_drain(
                lambda: self._switches.are_ready(self._switches.names),
                self._instances.release_stale,
            )
