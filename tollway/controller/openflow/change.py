"""The order of one change on real switches: make, copy, activate, wait, break."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from tollway.controller.dataplane import (
    Changes,
    DataplaneError,
    InstanceCounts,
    Intent,
    Traffic,
)
from tollway.controller.functions import Confirmation, Instance
from tollway.controller.openflow.instances import Instances
from tollway.controller.openflow.monitoring.traffic import TrafficCounts, passed
from tollway.controller.openflow.network import SwitchNetwork
from tollway.controller.openflow.reconciler import Reconciler
from tollway.controller.openflow.rules import outages
from tollway.controller.openflow.rules.desired_state import DesiredState
from tollway.controller.openflow.rules.icmp_errors import IcmpErrorRelay
from tollway.controller.openflow.rules.pipeline import Place
from tollway.controller.openflow.rules.request_rules import CompiledIntent
from tollway.controller.openflow.scaling import Orders, Scaler
from tollway.controller.openflow.scheduler import Scheduler
from tollway.controller.openflow.transport.session import PendingRequest
from tollway.errors import TollwayError, quoted
from tollway.topology.health import AttachmentName, Health
from tollway.topology.inventory import Inventory


@dataclass
class Forwarding:
    """The parts that a change works on. `lock` guards them, and is never held while waiting."""

    lock: threading.Condition
    state: DesiredState
    switches: SwitchNetwork
    instances: Instances
    scaler: Scaler
    reconciler: Reconciler
    scheduler: Scheduler
    traffic: TrafficCounts
    on_activated: Callable[[], None]
    icmp_errors: IcmpErrorRelay = field(default_factory=IcmpErrorRelay)
    unsaved_allocations: set[str] = field(default_factory=set)
    """The requests that got new numbers at the start. The next change stores them."""
    unconfirmed_numbers: dict[frozenset[str], list[int]] = field(
        default_factory=lambda: defaultdict(list)
    )
    """Of ended requests, by the switches that may still be tagging packets with them."""

    def send(self) -> Sequence[Confirmation]:
        """Send what has changed in the tables."""
        return self.switches.send(self.state.tables.take_messages())

    def are_ready(self, switches: Iterable[str]) -> bool:
        return self.switches.are_ready(self.state.inventory.switches.keys() & switches)

    @property
    def health(self) -> Health:
        """As last reported. The rules follow in `follow_health`."""
        monitor = self.switches.peers.monitor
        return monitor.health if monitor.has_reported else self.state.health

    def follow_health(self) -> None:
        health = self.health
        if health is not self.state.health:
            self.state.health = health
            self.release_later(self.state.renew_network_rules())
            self.send()

    def cut_off(self, earlier: Mapping[str, tuple[str, str]]) -> dict[str, tuple[str, str]]:
        """By request: the switch that loses its packets and takes no rules, and the cause.

        One that has been interrupted for that keeps its `earlier` entry until the switch is ready.
        """
        state = self.state
        found = {
            name: (switch, cause)
            for name, (switch, cause) in earlier.items()
            if name in state.live and not state.live[name].paths and not self.are_ready([switch])
        }
        for name, old_paths in state.old_paths.items() if self.health.disconnected_switches else ():
            new = state.live[name]
            if new.paths and outages.has_failed(old := old_paths[0], self.health, state.detours):
                for switch in outages.turning_switches(old, new):
                    if switch in self.health.disconnected_switches:
                        cause = "disconnected before it had turned the packets onto their new route"
                        found[name] = switch, f"switch {quoted(switch)} {cause}"
        for switch, (keys, cause) in self.reconciler.lost.items():
            for name, request in state.live.items():
                if outages.needs_any(request, switch, keys):
                    found[name] = (
                        switch,
                        f"one of its rules is lost and cannot be put back: {cause}",
                    )
        return found

    def release_later(self, places: Sequence[Place]) -> None:
        def release() -> None:
            self.state.tables.release(places)
            self.send()

        if places:
            self.scheduler.after_last_packet(release)

    def free_numbers(self) -> None:
        for switches in list(filter(self.are_ready, self.unconfirmed_numbers)):
            for number in self.unconfirmed_numbers.pop(switches):
                self.state.numbers.give_back(number, rest=True)


class OpenFlowChange:
    """A `PendingChange`, once `prepare` has returned."""

    def __init__(self, forwarding: Forwarding) -> None:
        self._forwarding = forwarding
        self._needs: dict[str, set[str]] = {}
        """By request, the switches that must confirm."""
        self._created: list[Instance] = []
        self._orders: Orders | None = None
        """For the scale commands, if this change has new ones."""

    def prepare(
        self, changes: Changes, counts: InstanceCounts, inventory: Inventory | None
    ) -> None:
        """Waits for the switches and the function hosts."""
        forwarding = self._forwarding
        self._has_inventory = inventory is not None
        with forwarding.lock:
            forwarding.follow_health()
            forwarding.free_numbers()
            self._earlier_counts, self._counts = dict(forwarding.instances.counts), counts
            self._transition = forwarding.state.begin(inventory)
            if inventory:
                forwarding.reconciler.set_inventory(inventory)
                forwarding.instances.set_inventory(inventory)
                forwarding.send()
        try:
            self._make(changes)
            self._scale_up()
            self._copy_connections()
        except BaseException:
            self.abort()
            raise
        self._final_totals = forwarding.traffic.totals(each.id for each in self._transition.ended)
        self.allocations = self._allocations(changes)

    @property
    def final_counts(self) -> dict[str, Traffic]:
        """Of the requests that end, as last read. `activate` adds what has passed since."""
        return {name: passed(totals) for name, totals in self._final_totals.items()}

    def _make(self, changes: Changes) -> None:
        """Install the new paths and instances beside the old ones."""
        forwarding, transition = self._forwarding, self._transition
        confirmations: list[Confirmation] = []
        sent = 0

        def send() -> None:
            nonlocal sent
            messages = forwarding.state.tables.take_messages()
            with self._naming_requests():
                confirmations.extend(forwarding.switches.send(messages, needed, ahead=sent))
            sent += sum(map(len, messages.values()))

        with forwarding.lock:
            for name, intent in changes.items():
                old = forwarding.state.live.get(name)
                if intent and intent.route:
                    self._needs[name] = _needed_switches(old.intent if old else None, intent)
            needed = set().union(*self._needs.values())
            needed &= transition.compiler.inventory.switches.keys()
            with self._naming_requests():
                forwarding.switches.require(needed)
            forwarding.state.add(transition, changes, send)
            self._created = _instances(transition.new.values())
            creations = forwarding.instances.create(self._counts, self._created)
            send()
        if not self._needs:
            _wait_leniently(confirmations)  # Ends and interruptions need nothing from anyone.
            return
        with self._naming_requests():
            for confirmation in confirmations:
                confirmation.wait()
        for creation in creations:
            creation.wait()

    def _scale_up(self) -> None:
        """Wait for the user's commands to start the instances that this change needs."""
        scaler, transition = self._forwarding.scaler, self._transition
        orders = scaler.orders(transition.compiler.inventory, self._counts)
        if orders != scaler.in_force:
            self._orders = orders
            scaler.hold(orders)
        arriving: dict[AttachmentName, list[str]] = defaultdict(list)
        for name in self._needs if orders else ():
            for place in _places(transition.new[name]) - _places(transition.old.get(name)):
                arriving[place].append(name)
        for place, order in orders.items():
            is_edited = self._has_inventory and order != scaler.in_force.get(place)
            if place in arriving or is_edited:
                try:
                    scaler.reach(place)
                except TollwayError as error:
                    raise DataplaneError(error, arriving[place]) from None

    def _copy_connections(self) -> None:
        """This comes last, so that the copy is fresh."""
        with self._forwarding.lock:
            copies = self._forwarding.instances.move(_moves(self._transition.replaced))
        for copy in copies:
            copy.wait()

    @contextmanager
    def _naming_requests(self) -> Iterator[None]:
        """Add to a switch's failure which requests need a switch that is not ready."""
        try:
            yield
        except DataplaneError as error:
            is_ready = self._forwarding.switches.are_ready
            concerned = [name for name, need in self._needs.items() if not is_ready(need)]
            raise DataplaneError(error, concerned) from None

    def _allocations(self, changes: Changes) -> dict[str, str | None]:
        live, unsaved = self._forwarding.state.live, self._forwarding.unsaved_allocations
        requests = {name: live[name] for name in unsaved if name in live} | self._transition.new
        allocations = {name: str(each.allocation) for name, each in requests.items()}
        return allocations | {name: None for name, intent in changes.items() if not intent}

    def abort(self) -> None:
        forwarding = self._forwarding
        with forwarding.lock:
            forwarding.instances.create(self._earlier_counts, ())
            forwarding.instances.release(self._created)
            forwarding.state.undo(self._transition)
            confirmations = forwarding.send()
            if self._has_inventory:
                forwarding.reconciler.set_inventory(forwarding.state.inventory)
                forwarding.instances.set_inventory(forwarding.state.inventory)
        if self._orders is not None:
            forwarding.scaler.drop(self._orders)
        _wait_leniently(confirmations)

    def activate(self) -> None:
        forwarding, transition = self._forwarding, self._transition
        forwarding.unsaved_allocations.clear()
        with forwarding.lock:
            removed, network_places = forwarding.state.activate(transition)
            forwarding.icmp_errors.update(transition.old.values(), transition.new.values())
            readings = self._read_outgoing_meters()
            confirmations = forwarding.send()
        _wait_leniently(confirmations)
        with forwarding.lock:  # Only now is it known which switches have missed the change.
            forwarding.release_later(network_places)
            self._retire_later()
            self._purge_later(removed)
            self._scale_down_later()
        forwarding.on_activated()
        for reading in readings:
            reading.parts_so_far()
        # No switch can give these counts again after a restart.
        has_reset_meters = any(_has_new_meters(*pair) for pair in transition.replaced)
        if has_reset_meters or any(map(any, self._final_totals.values())):
            forwarding.traffic.save()

    def _read_outgoing_meters(self) -> Iterable[PendingRequest]:
        """Each question goes just ahead of the message that deletes or changes its meter."""
        transition, state, traffic = (
            self._transition,
            self._forwarding.state,
            self._forwarding.traffic,
        )
        running = state.live if self._has_inventory else transition.new
        traffic.follow(running.values(), self._final_totals, state.inventory)
        changed = (old.id for old, new in transition.replaced if _has_new_meters(old, new))
        return traffic.ask([*self._final_totals, *changed]).values()

    def _retire_later(self) -> None:
        """Each old path stays until the switches that led into it have turned, and it is empty."""
        forwarding = self._forwarding
        groups = defaultdict(list)
        for old, new in self._transition.replaced:
            turning = outages.turning_switches(old, new)
            is_certain = forwarding.are_ready(turning)
            tenths = math.ceil(10 * old.travel_seconds)
            groups[tenths, frozenset(() if is_certain else turning)].append((old, new))
        for (tenths, _), pairs in groups.items():
            switches = set().union(*(outages.turning_switches(*pair) for pair in pairs))
            has_turned = partial(forwarding.switches.are_ready_or_dead, switches)
            forwarding.scheduler.after_last_packet(
                partial(self._retire, pairs), has_turned, tenths / 10
            )
        for each in self._transition.new.values():
            longest = max(forwarding.scheduler.longest_travel_seconds, each.travel_seconds)
            forwarding.scheduler.longest_travel_seconds = longest

    def _retire(self, pairs: Sequence[tuple[CompiledIntent, CompiledIntent]]) -> None:
        forwarding = self._forwarding
        retired = set(forwarding.state.retire(old for old, _ in pairs))
        forwarding.send()
        # Again, for the connections that opened after the first copy.
        forwarding.instances.move(_moves(pair for pair in pairs if pair[0] in retired))
        forwarding.instances.release(_instances(old for old, _ in pairs if old in retired))

    def _scale_down_later(self) -> None:
        """An instance goes only when no packet can be on its way there."""
        forwarding, scaler = self._forwarding, self._forwarding.scaler
        if self._orders is not None:
            earlier, scaler.in_force = scaler.in_force, self._orders
            pairs = self._transition.replaced
            switches = {each for pair in pairs for each in outages.turning_switches(*pair)}
            has_turned = partial(forwarding.switches.are_ready_or_dead, switches)
            forwarding.scheduler.after_last_packet(partial(scaler.drop, earlier), has_turned)

    def _purge_later(self, removed: Sequence[CompiledIntent]) -> None:
        """Delete what the functions hold for ended requests. Only then may their numbers rest."""
        forwarding, ended = self._forwarding, self._transition.ended

        def purge() -> None:
            forwarding.instances.release(_instances(removed))
            for each in ended:
                edges = frozenset(switch for switch, _ in each.meters)
                forwarding.unconfirmed_numbers[edges].append(each.number)
            forwarding.free_numbers()

        if removed:
            forwarding.scheduler.after_last_packet(purge, travel_seconds=0)


def _needed_switches(old: Intent | None, new: Intent) -> set[str]:
    """Those whose rules change. The others may be disconnected, and still forward."""
    assert new.route
    if not old or not old.route or _chain_and_ends(old) != _chain_and_ends(new):
        return {switch for segment in new.route for switch in segment}
    needed: set[str] = set()
    for position, segment in enumerate(new.route):
        ends = slice(max(position - 1, 0), position + 1)
        if segment != old.route[position] or old.datacenters[ends] != new.datacenters[ends]:
            needed.update(segment)
    if (old.rates, old.config) != (new.rates, new.config):
        needed.update((new.route[0][0], new.route[-1][-1]))
    return needed


def _chain_and_ends(intent: Intent) -> object:
    return intent.source, intent.destination, intent.functions, intent.match


def _has_new_meters(old: CompiledIntent, new: CompiledIntent) -> bool:
    return (old.meters, old.intent.rates) != (new.meters, new.intent.rates)


def _places(request: CompiledIntent | None) -> set[AttachmentName]:
    """The functions that its packets pass."""
    if not request or not request.intent.route:
        return set()
    return set(zip(request.intent.datacenters, request.intent.functions, strict=True))


def _instances(requests: Iterable[CompiledIntent]) -> list[Instance]:
    return [instance for each in requests for instance in each.instances]


def _moves(
    pairs: Iterable[tuple[CompiledIntent, CompiledIntent]],
) -> list[tuple[Instance, Instance]]:
    return [
        (before, after)
        for old, new in pairs
        for before in old.instances
        for after in new.instances
        if (before.tag, before.function) == (after.tag, after.function)
        and before.datacenter != after.datacenter
    ]


def _wait_leniently(confirmations: Iterable[Confirmation]) -> None:
    """A switch that fails here is reconciled in the background."""
    for confirmation in confirmations:
        with suppress(DataplaneError):
            confirmation.wait()
