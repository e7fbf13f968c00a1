"""The data plane of real switches and function hosts."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from tollway.controller.agent_secrets import read_identities
from tollway.controller.dataplane import (
    Changes,
    Count,
    FunctionStatus,
    InstanceCounts,
    Intent,
    LabelAllocations,
    LinkLoad,
    PendingChange,
    SaveCounts,
    SwitchStatus,
    Term,
    TraceHop,
    Traffic,
    UnknownSwitch,
)
from tollway.controller.openflow.change import Forwarding, OpenFlowChange
from tollway.controller.openflow.driver import AgentDriver, identify
from tollway.controller.openflow.instances import Instances
from tollway.controller.openflow.monitoring.trace import trace
from tollway.controller.openflow.monitoring.traffic import TrafficCounts
from tollway.controller.openflow.network import SwitchNetwork
from tollway.controller.openflow.peers import NetworkPeers
from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.reconciler import Reconciler
from tollway.controller.openflow.rules.desired_state import DesiredState
from tollway.controller.openflow.rules.labels import Allocation
from tollway.controller.openflow.scaling import Scaler
from tollway.controller.openflow.scheduler import Scheduler
from tollway.controller.openflow.transport.applications import Applications, HostManager, OtherApps
from tollway.controller.openflow.transport.server import OpenFlowServer
from tollway.controller.openflow.transport.session import Session
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import InputError, quoted
from tollway.topology.health import AttachmentName, Health, LinkName
from tollway.topology.inventory import Inventory
from tollway.topology.scenario import Scenario

log = logging.getLogger(__name__)

DEFAULT_ADDRESS = ("127.0.0.1", 6653)


class OpenFlowDataplane:
    """A `Dataplane`. It binds its address at once, and accepts switches from `start` on.

    `apps` are other applications of the framework, to run beside it, and `apps_address` is where
    they serve HTTP. With any of those, or with `keep_foreign_rules`, rules without Tollway's cookie
    are left alone. The data centres in the file `agent_secrets` have agents of their own.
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
        agent_secrets: Path | None = None,
    ) -> None:
        self._agent_secrets = agent_secrets
        self._identities = read_identities(agent_secrets) if agent_secrets else {}
        inventory = Inventory(scenario)
        self._on_health: Callable[[Health], None] = lambda _: None
        self._cut_off: dict[str, tuple[str, str]] = {}
        self._without_instance: dict[str, str] = {}
        self._lock = threading.Condition()
        self._state = DesiredState(inventory)
        self._scheduler = Scheduler(self._lock)
        applications = HostManager.current or Applications(framework, OtherApps(apps, apps_address))
        self._server = OpenFlowServer(listen, tls, applications)
        self._peers = NetworkPeers(
            inventory,
            self._server,
            on_health=self._take_health,
            on_agent=lambda *peer: self._scheduler.call_soon(partial(self._greet_agent, *peer)),
            on_packet=self._relay_icmp_error,
        )
        self._instances = Instances(
            inventory,
            self._peers.set_agent_hosts,
            lambda: self._scheduler.call_soon(self._review_requests),
        )
        self._scaler = Scaler(lambda status: self._peers.set_scale_status(*status))
        self._switches = SwitchNetwork(self._peers, self._lock)
        self._traffic = TrafficCounts(self._peers.managed)
        is_shared = keep_foreign_rules or bool(apps) or HostManager.current is not None
        self._reconciler = Reconciler(
            self._switches, self._state, self._scheduler, is_shared, self._review_requests
        )
        self._reconciler.on_reading = self._traffic.ask_switch
        self._forwarding = Forwarding(
            self._lock,
            self._state,
            self._switches,
            self._instances,
            self._scaler,
            self._reconciler,
            self._scheduler,
            self._traffic,
            self._after_change,
        )
        self.address = self._server.address
        self._has_other_apps = bool(apps) or HostManager.current is not None

    def stand_by(self) -> None:
        if not self._has_other_apps:  # They would write their rules too early, and never again.
            self._server.mastership.is_standby = True
            self._server.start(self._peers)

    def lead(self, term: Term) -> None:
        self._server.mastership.term = term

    def keep_counts(self, stored: Mapping[str, Count], save: SaveCounts) -> None:
        self._traffic.restore(stored, save)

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
        for name in self._identities.keys() - {
            each.name for each in inventory.scenario.datacenters
        }:
            log.warning("%s: the scenario has no data centre %s", self._agent_secrets, quoted(name))
        with self._lock:
            self._instances.expect_agents(self._identities)
            self._state.restore(inventory, intents, stored)
            self._state.tables.take_messages()  # Each switch is reconciled when it connects.
            self._reconciler.set_inventory(inventory)
            self._instances.set_inventory(inventory)
            live = self._state.live.values()
            self._instances.create(instances, [one for each in live for one in each.instances])
            self._forwarding.icmp_errors.update((), live)
            self._scheduler.longest_travel_seconds = max(
                (each.travel_seconds for each in live), default=0
            )
        for each in live:
            if stored.get(each.id) != each.allocation:
                self._forwarding.unsaved_allocations.add(each.id)
        self._traffic.start(live, inventory)
        if self._server.mastership.is_standby:
            self._server.call_soon(self._server.mastership.take_over)
        else:
            self._server.start(self._peers)
        self._scheduler.start()
        self._scaler.start(self._scaler.orders(inventory, instances))

    def stop(self) -> None:
        self._scaler.stop()
        self._traffic.stop()
        self._scheduler.stop()
        self._server.stop()

    def prepare(
        self, changes: Changes, instances: InstanceCounts, inventory: Inventory | None = None
    ) -> PendingChange:
        change = OpenFlowChange(self._forwarding)
        change.prepare(changes, instances, inventory)
        return change

    def traffic(self, ids: Sequence[str]) -> dict[str, Traffic]:
        return self._traffic.read(ids)

    def trace(self, request_id: str) -> list[TraceHop]:
        if not (compiled := self._state.live.get(request_id)):
            return []
        hops = trace(compiled, self._forwarding.health, self._state.detours, self._switches.ask)
        if any(hop.problem for hop in hops):
            self._reconciler.audit_soon(
                name for each in compiled.intent.route or () for name in each
            )
        return hops

    def switches(self) -> dict[str, SwitchStatus]:
        repairs, dropped = self._reconciler.repairs, self._reconciler.wrong_vlan_frames
        inventory = self._peers.inventory
        return {
            name: self._peers.status(name)._replace(
                repairs=repairs.get(name, {}),
                wrong_vlan_frames={
                    port: dropped.get(name, {}).get(port, 0)
                    for port in inventory.trunks.get(name, ())
                },
            )
            for name in inventory.switches
        }

    def unknown_switches(self) -> list[UnknownSwitch]:
        return self._peers.unknown_switches()

    def link_loads(self) -> dict[LinkName, LinkLoad]:
        return self._peers.link_loads()

    def function_status(self) -> dict[AttachmentName, FunctionStatus]:
        return self._instances.status()

    def differences(self) -> list[str]:
        """Read every switch. Empty when each holds the live requests' rules and no others."""
        old = ["old paths are still being removed"] if self._scheduler.pending_removals else []
        return [*old, *self._reconciler.differences()]

    def _take_health(self, _: Health) -> None:
        self._scheduler.call_soon(self._forwarding.follow_health)
        self._scheduler.call_soon(self._review_requests)
        self._report()

    def _report(self) -> None:
        """On the server's thread, so that reports keep their order."""
        if self._peers.monitor.has_reported:
            causes = {name: cause for name, (_, cause) in self._cut_off.items()}
            health, failed = self._forwarding.health, self._without_instance
            self._on_health(replace(health, requests=causes, instances=failed))

    def _after_change(self) -> None:
        away = self._forwarding.health.disconnected_switches
        if self._cut_off or self._reconciler.lost or away or self._instances.failures():
            self._scheduler.call_soon(self._review_requests)

    def _review_requests(self) -> None:
        cut_off, live = self._forwarding.cut_off(self._cut_off), self._state.live
        failed = {
            name: cause
            for (datacenter, function, name), cause in self._instances.failures().items()
            for each in (live[name].instances if name in live else ())
            if (each.datacenter, each.function) == (datacenter, function)
        }
        if (cut_off, failed) != (self._cut_off, self._without_instance):
            self._cut_off, self._without_instance = cut_off, failed
            self._server.call_soon(self._report)

    def _relay_icmp_error(self, switch: str, port: int, frame: bytes) -> None:
        if packet := self._forwarding.icmp_errors.relay(self._state.inventory, switch, port, frame):
            self._switches.packet_out(switch, *packet)

    def _greet_agent(self, dpid: int, session: Session) -> None:
        if dpid == codec.AGENT_DATAPATH_ID:
            self._attach_agent(AgentDriver(session))
            return
        try:  # Read again, so that a new data centre or a new secret needs no restart.
            self._identities = read_identities(self._agent_secrets) if self._agent_secrets else {}
        except InputError as error:
            log.error("the agents' secrets stay as they were: %s", error)
        self._instances.expect_agents(self._identities)
        identify(
            session,
            self._identities,
            lambda driver: self._scheduler.call_soon(partial(self._attach_agent, driver)),
        )

    def _attach_agent(self, driver: AgentDriver) -> None:
        self._instances.attach(driver)
        release_stale = partial(self._instances.release_stale, driver.datacenter)
        self._scheduler.after_last_packet(release_stale, self._switches.are_ready_or_dead)
