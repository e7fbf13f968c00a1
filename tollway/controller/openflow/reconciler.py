"""Keeps every connected switch equal to its intended tables, and audits it steadily."""

import logging
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from math import inf

from tollway.controller.dataplane import DataplaneError, Difference
from tollway.controller.openflow.monitoring.lans import MachineNews
from tollway.controller.openflow.monitoring.ports import DatapathPort
from tollway.controller.openflow.network import SwitchNetwork
from tollway.controller.openflow.protocol import codec, queries
from tollway.controller.openflow.protocol.codec import Key
from tollway.controller.openflow.protocol.queries import HeldTables
from tollway.controller.openflow.rules import differences
from tollway.controller.openflow.rules.control_rules import (
    Neighbour,
    control_rules,
    learned_machines,
    learned_neighbours,
)
from tollway.controller.openflow.rules.desired_state import DesiredState
from tollway.controller.openflow.rules.pipeline import is_transit, wrong_vlan_key
from tollway.controller.openflow.rules.tables import Room
from tollway.controller.openflow.scheduler import Scheduler
from tollway.controller.openflow.transport.session import Session
from tollway.controller.openflow.transport.switch import (
    ANSWER_SECONDS,
    READ_SECONDS,
    Condition,
    ManagedSwitch,
    Task,
    timeout_for,
)
from tollway.errors import quoted
from tollway.topology.inventory import Endpoint, Interface, Inventory

log = logging.getLogger(__name__)

HEARTBEAT_SECONDS = 2.0
AUDIT_SECONDS = 4.0
RETRY_SECONDS = 1.0
REMOVAL_SECONDS = 15.0
"""How long a switch that has left the scenario keeps its rules, for the packets on their way."""
_MOST_LOGGED = 5
_GOLDEN_RATIO = 1.618034
"""Its multiples spread evenly between whole numbers."""


class Reconciler:
    """A switch is reconciled when it connects, refuses something, or fails an audit.

    In `shared` switches, rules without our cookie are left alone. `on_lost` is called, with the
    lock, when `lost` has changed.
    """

    def __init__(
        self,
        network: SwitchNetwork,
        state: DesiredState,
        scheduler: Scheduler,
        shared: bool = False,
        on_lost: Callable[[], None] = lambda: None,
    ) -> None:
        self.repairs: dict[str, Counter[Difference]] = defaultdict(Counter)
        """By switch."""
        self.wrong_vlan_frames: dict[str, dict[int, int]] = {}
        """By switch and port, as of the last audit."""
        self.lost: dict[str, tuple[set[Key], str]] = {}
        """By switch: the missing and changed entries that could not be put right, and why not."""
        self.on_reading: Callable[[ManagedSwitch], object] = lambda _: None
        """What this asks a switch is answered before any repair is made."""
        self._audited: dict[ManagedSwitch, float] = {}
        self._network, self._peers = network, network.peers
        self._state = state
        self._scheduler, self._lock = scheduler, scheduler.lock
        self._is_shared = shared
        self._on_lost = on_lost
        self._peers.manage = self._manage
        self._peers.on_neighbour = lambda *seen: scheduler.call_soon(partial(self._learn, *seen))
        self._neighbours = self._peers.prober.neighbours.in_rules
        self._machines: dict[int, dict[Interface, dict[str, bytes]]] = defaultdict(dict)
        self._machine_news: deque[MachineNews] = deque()
        self._peers.on_machines = self._take_machine_news
        scheduler.add(self._empty_removed_switches())

    def set_inventory(self, inventory: Inventory) -> None:
        """Needs the lock."""
        switches = list(self._peers.managed.copy().values())
        before = [(self._name(each), dict(self._control_rules(each))) for each in switches]
        self._peers.set_inventory(inventory)
        for switch, (earlier_name, earlier_rules) in zip(switches, before, strict=True):
            if (name := self._name(switch)) is None:
                continue
            if name != earlier_name:
                switch.session.name = f"switch {quoted(name)}"
                switch.is_following = False
                switch.request_resync()
            elif changes := differences.between(earlier_rules, dict(self._control_rules(switch))):
                self._network.send({name: changes})

    def audit_soon(self, names: Iterable[str]) -> None:
        for switch in filter(None, map(self._peers.switch, names)):
            self._audited[switch] = -inf
        self._scheduler.wake()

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
            for each in differences.in_words(self._find(held, intended, set())):
                yield f"switch {quoted(name)} {each}"

    def _manage(self, dpid: int, session: Session) -> ManagedSwitch:
        switch = ManagedSwitch(dpid, session, self._scheduler.wake)
        # Once it is listed among the peers.
        self._peers.server.call_soon(lambda: self._scheduler.add(self._run(switch)))
        return switch

    def _run(self, switch: ManagedSwitch) -> Task[None]:
        session = switch.session
        old_paths: set[Key] = set()  # What the switch came with, and packets may still be using.
        self._audited[switch] = session.clock()
        try:
            while not session.closed.is_set():
                try:
                    yield from self._reconcile(switch, old_paths)
                    yield from self._watch(switch, old_paths)
                except DataplaneError as error:
                    if switch.problem != str(error) and not session.closed.is_set():
                        log.warning("%s", error)
                    self._set_status(switch, False, str(error))
                    yield self._after(RETRY_SECONDS, session.closed.is_set)
        finally:
            session.close()
            del self._audited[switch]
        self._set_status(switch, False, None)

    def _reconcile(self, switch: ManagedSwitch, old_paths: set[Key]) -> Task[None]:
        if not switch.features:
            switch.features = yield from switch.learn_features()
        with self._lock:
            expected = self._intended(switch) if switch.is_following else None
            switch.is_following = switch.needs_resync = False
            self._set_status(switch, False, switch.problem)
            reading = switch.read()
            self.on_reading(switch)
        yield from switch.await_reading(reading)
        held = queries.read_entries(reading.wait())
        with self._lock:
            name = self._take_facts(switch, held)
            intended = self._intended(switch)
            ours = differences.our_share(held, intended, self._is_shared)
            may_stay = is_transit if expected is None else old_paths.__contains__
            messages, staying = differences.changes(ours, intended, may_stay)
            self._remove_later(switch, old_paths, staying)
            if switch.problem:  # No bundle, so that a switch takes what it can.
                sending = switch.session.request(
                    codec.in_order(messages), timeout_for(len(messages)), switch.wake
                )
            else:
                sending = switch.send(messages, timeout_for(len(messages)), switch.wake)
            switch.is_following = True
            found = self._find(held, intended, old_paths)
        yield sending.is_over
        try:
            sending.wait()
        except DataplaneError as error:
            # After a first refusal the next reading shows how much of it the switch has taken.
            if switch.problem or switch.session.closed.is_set():
                self._set_lost(name, found, str(error))
            raise
        self._set_status(switch, not switch.session.closed.is_set(), None)
        self._set_lost(name, {}, "")
        if expected is not None and name is not None:
            # The rest are changes that were held back during the reading.
            faults = {
                key: each for key, each in found.items() if expected.get(key) == intended.get(key)
            }
            self._count_repairs(name, faults)

    def _watch(self, switch: ManagedSwitch, old_paths: set[Key]) -> Task[None]:
        """Until the switch has to be reconciled. Its ports' counters also show that it answers."""
        session, earlier_time = switch.session, 0.0
        earlier: dict[int, int] = {}

        def is_audit_due() -> bool:
            is_due = session.clock() >= self._audited[switch] + AUDIT_SECONDS
            return is_due and self._name(switch) is not None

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
            is_rested = self._after(HEARTBEAT_SECONDS, lambda: switch.needs_resync)
            while not is_rested():
                yield lambda: is_rested() or is_audit_due()  # noqa: B023
                if is_audit_due() and not switch.needs_resync:
                    yield from self._audit(switch, old_paths)

    def _audit(self, switch: ManagedSwitch, old_paths: set[Key]) -> Task[None]:
        """Changes go on meanwhile: a switch answers in order, and lists just the earlier ones."""
        session, now = switch.session, switch.session.clock()
        # Each has its own moment in the period, so that the work comes in small pieces.
        offset = switch.dpid % 0xFFFF * _GOLDEN_RATIO * AUDIT_SECONDS
        self._audited[switch] = now - (now + offset) % AUDIT_SECONDS
        with self._lock:
            intended, staying = self._intended(switch), old_paths.copy()
            timeout = timeout_for(len(intended)) + session.backlog_seconds
            reading = switch.read()
            self.on_reading(switch)
        yield self._after(timeout, reading.is_over)
        if not reading.done.is_set():
            raise DataplaneError(f"{session.name} does not answer")
        if self._find(queries.read_entries(reading.wait()), intended, staying):
            switch.request_resync()
        if (name := self._name(switch)) and (trunks := self._peers.inventory.trunks.get(name)):
            counts = queries.read_rule_counts(reading.wait())
            self.wrong_vlan_frames[name] = {
                port: counts.get(wrong_vlan_key(port), (0,))[0] for port in trunks
            }

    def _find(
        self, held: HeldTables, intended: Mapping[Key, bytes], old_paths: set[Key]
    ) -> dict[Key, Difference]:
        found = differences.find(differences.our_share(held, intended, self._is_shared), intended)
        return {key: each for key, each in found.items() if each != "stray" or key not in old_paths}

    def _take_facts(self, switch: ManagedSwitch, held: HeldTables) -> str | None:
        """What the switch can do and has learned shapes its rules. Returns its name."""
        if (name := self._name(switch)) is not None and (features := switch.features):
            self._restore_machines(switch.dpid, held)
            room = Room.beside(list(self._control_rules(switch)), features)
            self._state.set_features(
                name, features.fast_failover, features.conntrack, room, features.matches_ipv6
            )
            known = self._neighbours.get(switch.dpid, {})
            self._note_neighbours(name, switch.dpid, learned_neighbours(held.entries) | known)
        return name

    def _remove_later(self, switch: ManagedSwitch, old_paths: set[Key], keys: list[Key]) -> None:
        def remove() -> None:
            if switch.is_following:
                removals = list(map(codec.delete, old_paths - self._intended(switch).keys()))
                switch.send(removals, timeout_for(len(removals)))
            old_paths.clear()

        if keys and not old_paths:
            # Until every switch is reconciled, one of them may still be sending packets this way.
            self._scheduler.after_last_packet(
                remove, lambda: switch.session.closed.is_set() or self._network.are_ready_or_dead()
            )
        old_paths.update(keys)

    def _count_repairs(self, name: str, faults: Mapping[Key, Difference]) -> None:
        if words := differences.in_words(faults):
            self.repairs[name] = self.repairs[name] + Counter(faults.values())
            more = f"; and {len(words) - _MOST_LOGGED:,} more" * (len(words) > _MOST_LOGGED)
            listed = "; ".join(words[:_MOST_LOGGED])
            log.warning(
                "switch %s is repaired. The audit found that it %s%s", quoted(name), listed, more
            )

    def _set_lost(self, name: str | None, found: Mapping[Key, Difference], cause: str) -> None:
        keys = {key for key, each in found.items() if each != "stray"}
        if name is not None and (keys or name in self.lost):
            with self._lock:
                if keys:
                    self.lost[name] = keys, cause
                else:
                    del self.lost[name]
                self._on_lost()

    def _name(self, switch: ManagedSwitch) -> str | None:
        return self._peers.inventory.switch_with_dpid.get(switch.dpid)

    def _control_rules(self, switch: ManagedSwitch) -> Iterable[codec.TableEntry]:
        if (name := self._name(switch)) is None or not switch.features:
            return ()
        neighbours = self._neighbours.get(switch.dpid, {})
        return control_rules(
            self._peers.inventory, name, neighbours, switch.features, self._machines[switch.dpid]
        )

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

    def _empty_removed_switches(self) -> Task[None]:
        """The switches themselves show what is owed, also after a restart or an absence."""
        since: dict[Session, float] = {}
        while True:
            yield self._after(RETRY_SECONDS)
            now = self._peers.server.clock()
            since = {each: since.get(each, now) for each in self._left_behind()}
            for session in [each for each in since if now >= since[each] + REMOVAL_SECONDS]:
                since[session] = inf
                self._scheduler.add(self._empty(session))

    def _left_behind(self) -> list[Session]:
        return list(self._peers.server.mastership.last_ours(self._peers.inventory.switch_with_dpid))

    def _empty(self, session: Session) -> Task[None]:
        reading = session.request(queries.ask_for_entries(), READ_SECONDS)
        yield reading.is_over
        ours = differences.our_share(queries.read_entries(reading.parts), {}, shared=True).entries
        with self._lock:  # An edit may be putting the switch back.
            if codec.rules_among(ours) and session in self._left_behind():
                log.info("%s is no longer in the scenario, and loses its rules", session.name)
                session.request(codec.in_order(map(codec.delete, ours)), READ_SECONDS)

    def _note_neighbours(
        self, name: str, dpid: int, neighbours: dict[Interface, Neighbour]
    ) -> None:
        """The caller sends the switch what this changes."""
        self._neighbours[dpid] = self._neighbours.get(dpid, {}) | neighbours
        for (port, vlan), neighbour in neighbours.items():
            self._state.learn_mac(Endpoint(name, port), neighbour.mac.hex(":"), vlan)
        self._state.tables.take_messages()

    def _restore_machines(self, dpid: int, held: HeldTables) -> None:
        server, lans = self._peers.server, self._peers.prober.lans
        for at, macs in learned_machines(held.entries).items():
            self._machines[dpid][at] = {**macs, **self._machines[dpid].get(at, {})}
            server.call_soon(partial(lans.restore, DatapathPort(dpid, *at), macs, server.clock()))

    def _take_machine_news(self, news: MachineNews) -> None:
        self._machine_news.append(news)
        self._scheduler.call_soon(self._learn_machines)

    def _learn_machines(self) -> None:
        """All that have spoken meanwhile, since a large LAN's rules take a while to work out."""
        news: MachineNews = {}
        while self._machine_news:
            news |= self._machine_news.popleft()
        switches = filter(None, map(self._peers.managed.get, {place.dpid for place, _ in news}))
        before = {switch: dict(self._control_rules(switch)) for switch in switches}
        for (place, ip), mac in news.items():
            macs = self._machines[place.dpid].setdefault(place.interface, {})
            if mac:
                macs[ip] = mac
            else:
                macs.pop(ip, None)
        for switch, earlier in before.items():
            changes = differences.between(earlier, dict(self._control_rules(switch)))
            if changes and (name := self._name(switch)) is not None:
                self._network.send({name: changes})

    def _learn(self, place: DatapathPort, neighbour: Neighbour) -> None:
        switch = self._peers.managed.get(place.dpid)
        if (name := self._peers.inventory.switch_with_dpid.get(place.dpid)) is not None:
            before = self._intended(switch) if switch else {}
            self._note_neighbours(name, place.dpid, {place.interface: neighbour})
            if switch and (changes := differences.between(before, self._intended(switch))):
                self._network.send({name: changes})
        self._peers.server.call_soon(self._peers.review_soon)
