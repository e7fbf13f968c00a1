"""Keeps every connected switch equal to its intended tables."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.network import SwitchNetwork
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.protocol.codec import Key
from tollway.controller.openflow.protocol.queries import HeldTables
from tollway.controller.openflow.rules import differences
from tollway.controller.openflow.rules.control_rules import control_rules, learned_macs
from tollway.controller.openflow.rules.desired_state import DesiredState
from tollway.controller.openflow.rules.pipeline import is_transit
from tollway.controller.openflow.scheduler import Scheduler
from tollway.controller.openflow.transport.session import Session
from tollway.controller.openflow.transport.switch import (
    ANSWER_SECONDS,
    Condition,
    ManagedSwitch,
    Task,
    timeout_for,
)
from tollway.errors import quoted
from tollway.topology.inventory import Endpoint, Inventory

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 2.0
RETRY_SECONDS = 1.0
REMOVAL_SECONDS = 15.0
"""How long a switch that has left the scenario keeps its rules, for the packets on their way."""


class Reconciler:
    """A switch is reconciled when it connects, and whenever it may have lost or refused something.

    In `shared` switches, rules without our cookie are left alone. `on_counts` gets a switch's name
    and its replies to each reading, without the lock.
    """

    def __init__(
        self,
        network: SwitchNetwork,
        state: DesiredState,
        scheduler: Scheduler,
        shared: bool = False,
        on_counts: Callable[[str, list[bytes]], None] = lambda *_: None,
    ) -> None:
        self._network, self._peers = network, network.peers
        self._state = state
        self._scheduler, self._lock = scheduler, scheduler.lock
        self._is_shared = shared
        self._on_counts = on_counts
        self._peers.manage = self._manage
        self._peers.on_mac = lambda *seen: scheduler.call_soon(partial(self._learn_mac, *seen))

    def set_inventory(self, inventory: Inventory) -> None:
        """Needs the lock."""
        switches = list(self._peers.managed.copy().values())
        before = [(self._name(each), dict(self._control_rules(each))) for each in switches]
        self._peers.set_inventory(inventory)
        for switch, (earlier_name, earlier_rules) in zip(switches, before, strict=True):
            if (name := self._name(switch)) is None:
                self._scheduler.add(self._empty_later(switch))
            elif name != earlier_name:
                switch.session.name = f"switch {quoted(name)}"
                switch.request_resync()
            elif changes := differences.between(earlier_rules, dict(self._control_rules(switch))):
                self._network.send({name: changes})

    def differences(self) -> Iterator[str]:
        with self._lock:
            switches = {name: self._peers.switch(name) for name in self._peers.inventory.switches}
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

    def _manage(self, dpid: int, session: Session) -> ManagedSwitch:
        switch = ManagedSwitch(dpid, session, self._scheduler.wake)
        # Once it is listed among the peers.
        self._peers.server.call_soon(lambda: self._scheduler.add(self._run(switch)))
        return switch

    def _run(self, switch: ManagedSwitch) -> Task[None]:
        session = switch.session
        try:
            while not session.closed.is_set():
                try:
                    yield from self._reconcile(switch)
                    yield from self._watch(switch)
                except DataplaneError as error:
                    if switch.problem != str(error) and not session.closed.is_set():
                        log.warning("%s", error)
                    self._set_status(switch, False, str(error))
                    yield self._after(RETRY_SECONDS, session.closed.is_set)
        finally:
            session.close()
        self._set_status(switch, False, None)

    def _reconcile(self, switch: ManagedSwitch) -> Task[None]:
        if not switch.features:
            switch.features = yield from switch.learn_features()
        with self._lock:
            switch.is_following = switch.needs_resync = False
            self._set_status(switch, False, switch.problem)
            reading = switch.read()
        yield from switch.await_reading(reading)
        if (name := self._name(switch)) is not None:
            self._on_counts(name, reading.wait())
        held = queries.read_entries(reading.wait())
        with self._lock:
            messages = self._changes(switch, held)
            sending = switch.send(messages, timeout_for(len(messages)), switch.wake)
            switch.is_following = True
        yield sending.is_over
        sending.wait()
        self._set_status(switch, not switch.session.closed.is_set(), None)

    def _watch(self, switch: ManagedSwitch) -> Task[None]:
        """Reading the ports' counters also shows that the switch still answers."""
        session, earlier_time = switch.session, 0.0
        earlier: dict[int, int] = {}
        while not switch.needs_resync:
            timeout = ANSWER_SECONDS + session.backlog_seconds
            heartbeat = session.request(queries.ask_for_port_counts(), timeout, switch.wake)
            yield lambda: switch.needs_resync or heartbeat.is_over()  # noqa: B023
            if switch.needs_resync:
                return
            sent, now = queries.read_sent_bytes(heartbeat.wait()), time.monotonic()
            switch.sending_mbps = {
                port: max(sent[port] - earlier[port], 0) * 8e-6 / (now - earlier_time)
                for port in sent.keys() & earlier.keys()
            }
            earlier, earlier_time = sent, now
            yield self._after(HEARTBEAT_SECONDS, lambda: switch.needs_resync)

    def _changes(self, switch: ManagedSwitch, held: HeldTables) -> list[bytes]:
        if (name := self._name(switch)) is not None and (features := switch.features):
            self._state.set_features(name, features.fast_failover, features.conntrack)
            known = self._peers.macs.get(switch.dpid, {})
            self._note_macs(name, switch.dpid, learned_macs(held.entries) | known)
        intended = self._intended(switch)
        ours = differences.our_share(held, intended, self._is_shared)
        messages, stale = differences.changes(ours, intended, is_transit)

        def remove_stale() -> None:
            if switch.is_following:
                wanted = self._intended(switch)
                removals = [codec.delete(key) for key in stale if key not in wanted]
                switch.send(removals, timeout_for(len(removals)))

        if stale:
            # Until every switch is reconciled, one of them may still be sending packets this way.
            self._scheduler.after_last_packet(remove_stale, self._network.are_ready_or_dead)
        return messages

    def _name(self, switch: ManagedSwitch) -> str | None:
        return self._peers.inventory.switch_with_dpid.get(switch.dpid)

    def _control_rules(self, switch: ManagedSwitch) -> Iterable[codec.TableEntry]:
        if (name := self._name(switch)) is None or not switch.features:
            return ()
        macs = self._peers.macs.get(switch.dpid, {})
        return control_rules(self._peers.inventory, name, macs, switch.features.open_vswitch)

    def _intended(self, switch: ManagedSwitch) -> dict[Key, bytes]:
        if (name := self._name(switch)) is None:
            return {}
        return {**self._state.tables[name], **dict(self._control_rules(switch))}

    def _set_status(self, switch: ManagedSwitch, is_confirmed: bool, problem: str | None) -> None:
        with self._lock:
            switch.is_confirmed, switch.problem = is_confirmed, problem
            self._lock.notify_all()
        self._peers.server.call_soon(self._peers.review_soon)

    def _after(self, seconds: float, sooner: Condition = lambda: False) -> Condition:
        clock = self._peers.server.clock
        deadline = clock() + seconds
        return lambda: sooner() or clock() >= deadline

    def _empty_later(self, switch: ManagedSwitch) -> Task[None]:
        yield self._after(REMOVAL_SECONDS)
        if self._name(switch) is None:
            switch.request_resync()

    def _note_macs(self, name: str, dpid: int, macs: dict[int, bytes]) -> None:
        """The caller sends the switch what this changes."""
        self._peers.macs[dpid] = self._peers.macs.get(dpid, {}) | macs
        for port, mac in macs.items():
            self._state.learn_mac(Endpoint(name, port), mac.hex(":"))
        self._state.tables.take_messages()

    def _learn_mac(self, place: DatapathPort, mac: bytes) -> None:
        switch = self._peers.managed.get(place.dpid)
        if (name := self._peers.inventory.switch_with_dpid.get(place.dpid)) is not None:
            before = self._intended(switch) if switch else {}
            self._note_macs(name, place.dpid, {place.port: mac})
            if switch and (changes := differences.between(before, self._intended(switch))):
                self._network.send({name: changes})
        self._peers.server.call_soon(self._peers.review_soon)
