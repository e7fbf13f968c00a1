"""The scenario's switches, by name: who is connected, what they hold, and sending to them."""

import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Protocol

from tollway.controller.dataplane import DataplaneError, LinkLoad, SwitchStatus, UnknownSwitch
from tollway.controller.openflow.monitoring.cabling import AgentHost
from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.peers import NetworkPeers
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.protocol.codec import Key
from tollway.controller.openflow.protocol.queries import Features, HeldTables
from tollway.controller.openflow.reconciler import (
    ANSWER_SECONDS,
    ManagedSwitch,
    Reconciler,
    Task,
    timeout_for,
)
from tollway.controller.openflow.rules import differences
from tollway.controller.openflow.rules.control_rules import control_rules, learned_macs
from tollway.controller.openflow.transport.applications import Applications, HostManager, OtherApps
from tollway.controller.openflow.transport.server import OpenFlowServer
from tollway.controller.openflow.transport.session import PendingRequest, Session
from tollway.controller.openflow.transport.tls import Tls
from tollway.errors import quoted
from tollway.topology.health import AttachmentName, Health, LinkName
from tollway.topology.inventory import Inventory

COUNT_SECONDS = 1.0
SPARE_CONNECTIONS = 64
REMOVAL_SECONDS = 15.0
"""How long a switch that has left the scenario keeps its rules, for the packets on their way."""
_MOST_METERS_ASKED_SINGLY = 32


class IntendedTables(Protocol):
    @property
    def intended(self) -> Mapping[str, Mapping[Key, bytes]]: ...

    def is_transit(self, key: Key) -> bool:
        """Whether a stale rule has to stay until no other switch sends packets its way."""


def _ignore(*_: object) -> None:
    pass


class SwitchNetwork:
    """Binds its address at once, and accepts switches from `start` on.

    `lock` guards the tables and the order in which their changes are sent; `require`, `send` and
    `set_inventory` need it held. `on_features` and `on_mac` are called with it, and may change
    that one switch's tables. `on_health` and `on_packet` come on the server's thread, and must
    neither wait nor take the lock. In `shared` switches, rules without our cookie are left alone.
    """

    def __init__(
        self,
        inventory: Inventory,
        tables: IntendedTables,
        lock: threading.Condition,
        *,
        after_drain: Callable[[Callable[[], bool], Callable[[], object]], object],
        listen: tuple[str, int],
        tls: Tls | None = None,
        framework: str = "os-ken",
        apps: Sequence[str] = (),
        apps_address: tuple[str, int] = OtherApps().web_address,
        shared: bool = False,
        on_agent: Callable[[Session], None] = _ignore,
        on_health: Callable[[Health], None] = _ignore,
        on_mac: Callable[[str, int, str], None] = _ignore,
        on_features: Callable[[str, Features], None] = _ignore,
        on_packet: Callable[[str, int, bytes], None] = _ignore,
    ) -> None:
        self._inventory = inventory
        self._tables = tables
        self._lock = lock
        self._after_drain = after_drain
        self._is_shared = shared or HostManager.current is not None
        self._on_mac, self._on_features = on_mac, on_features
        self._macs: dict[int, dict[int, bytes]] = {}
        self._reconciler = Reconciler()
        applications = HostManager.current or Applications(framework, OtherApps(apps, apps_address))
        self._server = OpenFlowServer(listen, tls, applications)
        self._server.max_connections = 2 * len(inventory.switches) + SPARE_CONNECTIONS
        soon = self._reconciler.call_soon
        self._peers = NetworkPeers(
            inventory,
            self._server,
            manage=self._manage,
            has_mac=self._has_mac,
            on_mac=lambda place, mac: soon(partial(self._learn_mac, place, mac)),
            on_agent=lambda session: soon(partial(on_agent, session)),
            on_health=on_health,
            on_packet=on_packet,
        )
        self._monitor = self._peers.monitor
        self.address = self._server.address

    def start(self) -> None:
        self._server.start(self._peers)
        self._reconciler.start()

    def stop(self) -> None:
        self._reconciler.stop()
        self._server.stop()

    @property
    def names(self) -> Collection[str]:
        return self._inventory.switches.keys()

    @property
    def health(self) -> Health:
        return self._monitor.health

    def set_inventory(self, inventory: Inventory) -> None:
        switches = list(self._peers.managed.copy().values())
        before = [(self._name(each), dict(self._control_rules(each))) for each in switches]
        self._inventory = inventory
        self._server.max_connections = 2 * len(inventory.switches) + SPARE_CONNECTIONS
        for switch, (earlier_name, earlier_rules) in zip(switches, before, strict=True):
            if (name := self._name(switch)) is None:
                self._reconciler.add(self._empty_later(switch))
            elif name != earlier_name:
                switch.session.name = f"switch {quoted(name)}"
                switch.request_resync()
            elif changes := differences.between(earlier_rules, dict(self._control_rules(switch))):
                self.send({name: changes})
        self._server.call_soon(partial(self._peers.set_inventory, inventory))

    def set_agent_hosts(
        self, hosts: Mapping[AttachmentName, AgentHost] | None, lost: str | None = None
    ) -> None:
        """What the agent runs, or why it is `lost`. In that case its last report still holds."""

        def note() -> None:
            if hosts is not None:
                self._monitor.agent_hosts = hosts
            self._monitor.agent_loss = lost
            self._monitor.review()

        self._server.call_soon(note)

    def features(self, name: str) -> Features | None:
        return switch.features if (switch := self._switch(name)) else None

    def status(self, name: str) -> SwitchStatus:
        if not (switch := self._switch(name)):
            return SwitchStatus(False, self._peers.absence(name))
        limitations = tuple(_limitations(switch.features)) if switch.features else ()
        if switch.is_ready and switch in self._monitor.checked:
            return SwitchStatus(True, None, limitations)
        problem = switch.problem or f"{switch.session.name} is getting its rules"
        return SwitchStatus(False, problem, limitations)

    def unknown_switches(self) -> list[UnknownSwitch]:
        known = self._inventory.switch_with_dpid
        connected = sorted(self._peers.prober.switches.copy().items())
        return [
            UnknownSwitch(dpid, each.session.address)
            for dpid, each in connected
            if dpid not in known
        ]

    def link_loads(self) -> dict[LinkName, LinkLoad]:
        loads = {}
        for name, link in self._inventory.links.items():
            switches = [(self._switch(end.switch), end.port) for end in link.ends]
            rates = [switch.sending_mbps.get(port) for switch, port in switches if switch]
            if len(measured := [rate for rate in rates if rate is not None]) == 2:
                loads[name] = LinkLoad(*measured)
        return loads

    def are_ready(self, names: Iterable[str]) -> bool:
        known = (name for name in names if name in self._inventory.switches)
        return all((switch := self._switch(name)) and switch.is_ready for name in known)

    def require(self, names: Collection[str]) -> None:
        """Raise unless all hold their rules. Lets go of the lock while one is being reconciled."""

        def is_settled(name: str) -> bool:
            if switch := self._switch(name):
                return switch.is_ready or switch.problem is not None
            known = self._inventory.switches.get(name)
            return not known or known.dpid not in self._peers.prober.switches

        self._lock.wait_for(lambda: all(map(is_settled, names)), ANSWER_SECONDS)
        for name in sorted(names):
            if not ((switch := self._switch(name)) and switch.is_ready):
                raise DataplaneError(self.status(name).problem)

    def send(
        self,
        messages: Mapping[str, Sequence[bytes]],
        required: Collection[str] = (),
        ahead: int = 0,
    ) -> list[PendingRequest]:
        """A disconnected switch that is not `required` is skipped, and reconciled on its return.

        Switches may share one process, so each gets time for all messages, and for those `ahead`.
        """
        timeout = timeout_for(ahead + sum(map(len, messages.values())))
        requests = []
        # The longest first, since Open vSwitch takes a few messages from each switch in turn.
        for name, batch in sorted(messages.items(), key=lambda item: -len(item[1])):
            switch = self._switch(name)
            if switch and switch.is_following:
                pending = switch.send(batch, timeout)
                if name in required or not switch.problem:
                    requests.append(pending)
            elif name in required:
                raise DataplaneError(f"switch {quoted(name)} has disconnected")
        return requests

    def packet_out(self, name: str, actions: bytes, frame: bytes) -> None:
        if switch := self._switch(name):
            switch.session.send(codec.packet_out(actions, frame))

    def ask(self, questions: Mapping[str, bytes]) -> dict[str, list[bytes]]:
        """The switches' replies. One that is not ready is left out, and a slow one cut short."""
        requests = {
            name: switch.session.request(question, COUNT_SECONDS)
            for name, question in questions.items()
            if (switch := self._switch(name)) and switch.is_ready
        }
        return {name: pending.parts_so_far() for name, pending in requests.items()}

    def counts(self, meters: Mapping[str, Collection[int]]) -> dict[int, tuple[int, int]]:
        """What passed these meters, given by switch. Switches that cannot say are left out."""
        questions = {}
        for name, ids in meters.items():
            asked = ids if len(ids) <= _MOST_METERS_ASKED_SINGLY else [codec.ALL]
            questions[name] = b"".join(map(queries.ask_for_meter_counts, asked))
        replies = self.ask(questions).values()
        return queries.read_meter_counts(part for parts in replies for part in parts)

    def differences(self) -> Iterator[str]:
        with self._lock:
            switches = {name: self._switch(name) for name in self.names}
            readings = {
                each: (each.read(), self._intended(each)) for each in switches.values() if each
            }
        for name, switch in switches.items():
            try:
                if not switch:
                    raise DataplaneError(f"switch {quoted(name)} is not connected")
                reading, intended = readings[switch]
                held = queries.read_entries(reading.wait())
            except DataplaneError as error:
                yield str(error)
                continue
            ours = differences.our_share(held, intended, self._is_shared)
            yield from (
                f"switch {quoted(name)} {each}" for each in differences.in_words(ours, intended)
            )

    def _switch(self, name: str) -> ManagedSwitch | None:
        known = self._inventory.switches.get(name)
        switch = self._peers.managed.get(known.dpid) if known else None
        return switch if switch and not switch.session.closed.is_set() else None

    def _name(self, switch: ManagedSwitch) -> str | None:
        return self._inventory.switch_with_dpid.get(switch.dpid)

    def _manage(self, dpid: int, session: Session) -> ManagedSwitch:
        switch = ManagedSwitch(dpid, session, self, self._lock, self._reconciler.wake)
        self._server.call_soon(lambda: self._reconciler.add(switch.run()))  # Once it is listed.
        return switch

    def _control_rules(self, switch: ManagedSwitch) -> Iterable[codec.TableEntry]:
        if (name := self._name(switch)) is None or not switch.features:
            return ()
        macs = self._macs.get(switch.dpid, {})
        return control_rules(self._inventory, name, macs, switch.features.open_vswitch)

    def _intended(self, switch: ManagedSwitch) -> dict[Key, bytes]:
        if (name := self._name(switch)) is None:
            return {}
        return {**self._tables.intended.get(name, {}), **dict(self._control_rules(switch))}

    def changes(self, switch: ManagedSwitch, held: HeldTables) -> list[bytes]:
        if (name := self._name(switch)) is not None and switch.features:
            self._on_features(name, switch.features)
            known = self._macs.get(switch.dpid, {})
            for port, mac in (learned_macs(held.entries) | known).items():
                self._note_mac(name, DatapathPort(switch.dpid, port), mac)
        intended = self._intended(switch)
        ours = differences.our_share(held, intended, self._is_shared)
        messages, stale = differences.changes(ours, intended, self._tables.is_transit)

        def remove_stale() -> None:
            if switch.is_following:
                wanted = self._intended(switch)
                removals = [codec.delete(key) for key in stale if key not in wanted]
                switch.send(removals, timeout_for(len(removals)))

        if stale:
            # Until every switch is reconciled, one of them may still be sending packets this way.
            self._after_drain(lambda: self.are_ready(self.names), remove_stale)
        return messages

    def status_changed(self, switch: ManagedSwitch) -> None:
        self._lock.notify_all()
        self._server.call_soon(self._peers.review_soon)

    def _empty_later(self, switch: ManagedSwitch) -> Task:
        due = self._server.clock() + REMOVAL_SECONDS
        yield lambda: self._server.clock() >= due
        if self._name(switch) is None:
            switch.request_resync()

    def _has_mac(self, place: DatapathPort) -> bool:
        return place.port in self._macs.get(place.dpid, {})

    def _note_mac(self, name: str, place: DatapathPort, mac: bytes) -> None:
        self._macs.setdefault(place.dpid, {})[place.port] = mac
        self._on_mac(name, place.port, mac.hex(":"))

    def _learn_mac(self, place: DatapathPort, mac: bytes) -> None:
        with self._lock:
            switch = self._peers.managed.get(place.dpid)
            if (name := self._inventory.switch_with_dpid.get(place.dpid)) is not None:
                before = self._intended(switch) if switch else {}
                self._note_mac(name, place, mac)
                if switch and (changes := differences.between(before, self._intended(switch))):
                    self.send({name: changes})
        self._server.call_soon(self._peers.review_soon)


def _limitations(features: Features) -> Iterator[str]:
    if not features.fast_failover:
        yield "it has no fast-failover groups, so the controller has to reroute round a failed link"
    if not features.conntrack:
        yield "it has no connection tracker, so it drops IP fragments"
