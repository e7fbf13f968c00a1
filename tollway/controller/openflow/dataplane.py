"""The data plane of real switches and function hosts."""

import logging
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import NamedTuple

from tollway.controller.dataplane import (
    Changes,
    DataplaneError,
    FlowIntent,
    LabelAllocations,
    PendingChange,
    SwitchStatus,
    Traffic,
)
from tollway.controller.openflow.desired_state import Change, DesiredState
from tollway.controller.openflow.drainer import PathDrainer
from tollway.controller.openflow.driver import AGENT_DATAPATH_ID, AgentDriver
from tollway.controller.openflow.instances import Instances
from tollway.controller.openflow.links import Links
from tollway.controller.openflow.pipeline import meter_ids
from tollway.controller.openflow.switches import Switches, wait_leniently
from tollway.controller.openflow.transport.listener import Listener
from tollway.controller.openflow.transport.session import Session
from tollway.controller.openflow.transport.tls import Tls
from tollway.topology.addressing import Wiring, datapath_id
from tollway.topology.arrays import Ints
from tollway.topology.scenario import Scenario

log = logging.getLogger(__name__)

DEFAULT_ADDRESS = ("127.0.0.1", 6653)
SPARE_CONNECTIONS = 64


class _Pending(NamedTuple):
    allocations: LabelAllocations
    activate: Callable[[], None]
    abort: Callable[[], None]


class OpenFlowDataplane:
    """A `Dataplane`. It binds its address at once, and accepts switches from `start` on."""

    name = "mininet"

    def __init__(
        self,
        scenario: Scenario,
        listen: tuple[str, int] = DEFAULT_ADDRESS,
        tls: Tls | None = None,
        framework: str = "os-ken",
    ) -> None:
        layout = Wiring(scenario)
        names = [switch.name for switch in scenario.switches]
        self._lock = threading.Condition()
        self._tables = DesiredState(layout)
        self._drainer = PathDrainer(self._lock)
        self._switches = Switches(names, self._tables, self._lock, self._drainer)
        self._instances = Instances(layout)
        self._links = Links(layout)
        self._unsaved_notes: dict[str, str] = {}
        peers = _Peers(self._switches, self._links, self._attach_agent)
        self._listener = Listener(listen, tls, framework, peers, 2 * len(names) + SPARE_CONNECTIONS)
        self.address = self._listener.address

    def start(
        self,
        intents: Mapping[str, FlowIntent],
        allocations: LabelAllocations,
        instances: Ints,
        on_links: Callable[[frozenset[int]], None],
    ) -> None:
        self._unsaved_notes = self._tables.restore(intents, allocations)
        self._instances.create(instances, self._tables.plans.values())
        self._links.on_change = on_links
        self._drainer.start()
        self._listener.start()

    def stop(self) -> None:
        self._drainer.stop()
        self._listener.stop()

    def prepare(self, changes: Changes, instances: Ints) -> PendingChange:
        routes = (intent.flow.route or () for intent in changes.values() if intent)
        on_routes = {switch for route in routes for segment in route for switch in segment}
        with ExitStack() as stack:
            stack.enter_context(self._lock)
            self._switches.require(on_routes)
            earlier_counts = self._instances.counts
            change = self._tables.prepare(changes)
            try:
                self._make(change, instances, on_routes)
            except BaseException:
                self._undo(change, earlier_counts)
                raise
            locked = stack.pop_all()

        def activate() -> None:
            with locked:
                self._unsaved_notes = {}
                turns = self._tables.switch_over(change)
                wait_leniently(self._switches.send(turns))
                if change.before or (instances < earlier_counts).any():
                    self._drainer.after_drain(
                        lambda: self._switches.are_ready(turns), lambda: self._retire(change)
                    )

        def abort() -> None:
            with locked:
                self._undo(change, earlier_counts)

        fresh = {name: plan.note for name, plan in change.after.items()}
        return _Pending({**self._unsaved_notes, **dict.fromkeys(changes), **fresh}, activate, abort)

    def apply(
        self, changes: Changes, instances: Ints, commit: Callable[[LabelAllocations], None]
    ) -> None:
        pending = self.prepare(changes, instances)
        try:
            commit(pending.allocations)
        except BaseException:
            pending.abort()
            raise
        pending.activate()

    def _make(self, change: Change, instances: Ints, on_routes: set[int]) -> None:
        """Build the new paths beside the old ones. State is copied last, so that it is fresh."""
        creations = self._instances.create(instances, change.after.values())
        if not on_routes:
            wait_leniently(creations)  # Ends and interruptions need nothing from anyone.
            creations = []
        for confirmation in [*self._switches.send(change.additions, on_routes), *creations]:
            confirmation.wait()
        for confirmation in self._instances.move(change):
            confirmation.wait()

    def _undo(self, change: Change, earlier_counts: Ints) -> None:
        self._instances.create(earlier_counts, ())
        self._instances.release(change.after.values())
        wait_leniently(self._switches.send(self._tables.undo(change)))

    def _retire(self, change: Change) -> None:
        self._switches.send(self._tables.retire(change))
        self._instances.move(change)  # For connections that opened after the first copy.
        self._instances.release(change.before.values())

    def _attach_agent(self, session: Session) -> None:
        with self._lock:
            creation = self._instances.attach(AgentDriver(session))
            self._drainer.after_drain(
                lambda: self._switches.are_ready(self._switches.all), self._instances.release_strays
            )
        try:
            creation.wait()
            log.info("the function agent has connected")
        except DataplaneError as error:
            log.error("%s", error)

    def traffic(self, ids: Sequence[str]) -> dict[str, Traffic]:
        plans = {name: plan for name in ids if (plan := self._tables.plans.get(name))}
        meters = defaultdict(list)
        for plan in plans.values():
            forward, reply = meter_ids(plan.number)
            meters[plan.intent.flow.source].append(forward)
            meters[plan.intent.flow.destination].append(reply)
        counts = self._switches.counts(meters)
        return {
            name: Traffic(*counts[forward], *counts[reply])
            for name, plan in plans.items()
            for forward, reply in [meter_ids(plan.number)]
            if forward in counts and reply in counts
        }

    def switches(self) -> list[SwitchStatus]:
        return [self._switches.status(switch) for switch in self._switches.all]

    def differences(self) -> list[str]:
        """Read every switch. Empty when each holds the live requests' rules and no others."""
        draining = [] if self._drainer.is_idle else ["old paths are still draining"]
        return [*draining, *self._switches.differences()]


class _Peers:
    """Tells the scenario's switches, the function agent and strangers apart."""

    def __init__(
        self, switches: Switches, links: Links, attach_agent: Callable[[Session], None]
    ) -> None:
        self._switches = switches
        self._links = links
        self._attach_agent = attach_agent
        self._switch_of = {datapath_id(switch): switch for switch in switches.all}

    def connected(self, datapath_id: int, session: Session, ports: Mapping[int, bool]) -> None:
        if datapath_id == AGENT_DATAPATH_ID:
            threading.Thread(target=self._attach_agent, args=(session,), daemon=True).start()
        elif (switch := self._switch_of.get(datapath_id)) is not None:
            self._switches.connected(switch, session)
            self._links.switch_connected(switch, ports)
        else:
            log.warning(
                "the switch at %s gets no rules: its datapath id is %#x, not one of 0x1 to %#x",
                session.name, datapath_id, len(self._switch_of),
            )  # fmt: skip

    def port_changed(self, datapath_id: int, port: int, is_up: bool) -> None:
        if (switch := self._switch_of.get(datapath_id)) is not None:
            self._links.update(switch, {port: is_up})

    def wrong_version(self, datapath_id: int | None, address: str, versions: str) -> None:
        if datapath_id in self._switch_of:
            self._switches.wrong_version(self._switch_of[datapath_id], versions)
        else:
            log.error("the switch at %s speaks OpenFlow %s; set it to 1.3", address, versions)
