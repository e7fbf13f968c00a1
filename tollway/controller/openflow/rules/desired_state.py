"""What every switch should hold, and the steps from one state to the next. There is no I/O here.

A transition has up to four steps. `begin` and `add` install what no packet uses yet; then either
`undo` takes that back, or `activate` moves the traffic and `retire` removes the old paths.
"""

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from tollway.controller.dataplane import Changes, DataplaneError, Intent
from tollway.controller.functions import MAX_REQUEST_NUMBER
from tollway.controller.openflow.protocol import queries
from tollway.controller.openflow.rules.detours import Arc, Detour, plan_detours
from tollway.controller.openflow.rules.labels import Allocation, Labels, Pool, PoolAddresses
from tollway.controller.openflow.rules.network_rules import NetworkRules
from tollway.controller.openflow.rules.pipeline import MAX_LABEL, Place, Priority, Rules, Table
from tollway.controller.openflow.rules.request_rules import CompiledIntent, IntentCompiler
from tollway.controller.openflow.rules.shared_rules import SharedRules
from tollway.controller.openflow.rules.tables import Room, Tables
from tollway.errors import quoted
from tollway.topology.families import IPV6
from tollway.topology.health import Health
from tollway.topology.inventory import Attachment, Endpoint, Inventory

_OVERRIDES = {(Table.PORT, Priority.BLOCKED), (Table.LINK, Priority.EXCEPTION)}
"""An outdated rule of these would hide a right one, so it goes at once."""
_PARTS, _LEAST_REQUESTS_IN_PART = 8, 100
"""Each part costs every switch a barrier, so there are few, and a small change has one."""


class _NoRoom(DataplaneError):
    pass


@dataclass(eq=False)
class Transition:
    compiler: IntentCompiler
    network: NetworkRules
    network_rules: Rules = field(default_factory=dict)
    """Of a new inventory."""
    old: dict[str, CompiledIntent] = field(default_factory=dict)
    new: dict[str, CompiledIntent] = field(default_factory=dict)
    taken_over: Rules = field(default_factory=dict)
    """Entries that exist already, with the bodies that they get on activation."""
    checks_room: bool = False

    @property
    def ended(self) -> list[CompiledIntent]:
        return [each for name, each in self.old.items() if name not in self.new]

    @property
    def replaced(self) -> list[tuple[CompiledIntent, CompiledIntent]]:
        return [(each, self.new[name]) for name, each in self.old.items() if name in self.new]


class DesiredState:
    """After each step, `tables.take_messages()` has what the switches must be sent."""

    def __init__(
        self,
        inventory: Inventory,
        numbers: int = MAX_REQUEST_NUMBER,
        labels: int = MAX_LABEL,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.tables = Tables()
        self.live: dict[str, CompiledIntent] = {}
        self.numbers = Pool("request numbers", numbers, clock)
        self.compiler = IntentCompiler(inventory)
        self.health = Health()
        self.detours: dict[Arc, Detour] = {}
        self._without_groups: set[str] = set()
        self._macs: dict[tuple[Endpoint, int], str] = {}
        self._network = NetworkRules(inventory, self._macs)
        self._network_places: list[Place] = []
        self._labels = Labels(Pool("path labels", labels, clock))
        self._addresses = PoolAddresses()
        self._sharers: dict[SharedRules, int] = {}
        self._owners: dict[Place, str] = {}
        """The live request that each classifying rule belongs to."""
        self._behind_nat: dict[Place, dict[str, bytes]] = {}
        """For each shared rule, the body that each of its live requests would give it."""
        self.old_paths: dict[str, list[CompiledIntent]] = {}
        """By request: the paths that it has left, and that packets may still be on."""

    @property
    def inventory(self) -> Inventory:
        return self.compiler.inventory

    def restore(
        self,
        inventory: Inventory,
        intents: Mapping[str, Intent],
        stored: Mapping[str, Allocation],
    ) -> None:
        """Take up stored requests, with the numbers and labels that their rules already have."""
        self.compiler = IntentCompiler(inventory)
        self._network = NetworkRules(inventory, self._macs)
        self.tables.release(self.renew_network_rules())
        kept = {}
        for name, allocation in stored.items():
            if name in intents and self.numbers.claim(allocation.number):
                kept[name] = allocation
                paths = self.compiler.paths(name, intents[name])
                for path, label in zip(paths, allocation.labels, strict=False):
                    self._labels.restore(path, label)
        # Switches may still carry packets of requests that ended just now: keep away from theirs.
        self.numbers.last_fresh = max(self.numbers.held, default=0)
        if (pool := self._labels.pool).held:
            pool.last_fresh = max(pool.held) + pool.size // 2
        transition = self.begin()
        for name in sorted(intents, key=lambda name: (name not in kept, name)):
            self._add(transition, name, intents[name], kept.get(name))
        self.activate(transition)

    def renew_network_rules(self) -> list[Place]:
        """Follow the inventory and its `health`. Release the result after the last packet."""
        self.detours = plan_detours(self.inventory, self.health, self.detours)
        return self._hold_network_rules()

    def _hold_network_rules(self) -> list[Place]:
        rules = self._network.all(self.health, self.detours, self._without_groups)
        self.tables.overwrite(self.tables.hold(rules))
        earlier, self._network_places = self._network_places, list(rules)
        outdated = [each for each in earlier if each not in rules and each[1][:2] not in _OVERRIDES]
        kept = set(outdated)
        self.tables.release(place for place in earlier if place not in kept)
        return outdated

    def set_features(
        self,
        switch: str,
        has_groups: bool,
        has_conntrack: bool,
        room: Room | None = None,
        has_ipv6: bool = True,
    ) -> None:
        """Only this switch's entries change, and it must be reconciled afterwards."""
        if room:
            self.tables.room[switch] = room
        lacking = self.tables.without_conntrack
        (lacking.discard if has_conntrack else lacking.add)(switch)
        lacking = self.tables.without_ipv6
        (lacking.discard if has_ipv6 else lacking.add)(switch)
        if has_groups == (switch in self._without_groups):
            self._without_groups ^= {switch}
            self.tables.release(self._hold_network_rules())

    def learn_mac(self, end: Endpoint, mac: str, vlan: int = 0) -> None:
        self._macs[end, vlan] = mac
        plugged = self.inventory.ports.get(end.switch, {}).get(end.port)
        if host := self.inventory.hosts_on.get(end, {}).get(vlan):
            self.tables.overwrite(self._network.of_host(host))
        elif isinstance(plugged, Attachment):
            self.tables.overwrite(self._network.of_attachment(plugged, self.health))

    def begin(self, inventory: Inventory | None = None) -> Transition:
        """With a new inventory, this adds the rules of its new parts."""
        if inventory is None:
            return Transition(self.compiler, self._network)
        network = NetworkRules(inventory, self._macs)
        rules = network.all(self.health, {}, ())
        # A rule that exists keeps its body for now, and would vanish with a group that it uses.
        for switch, key in self.tables.hold(rules):
            for used in queries.meters_and_groups_of(self.tables[switch][key]):
                rules[switch, used] = self.tables[switch][used]
                self.tables.hold({(switch, used): rules[switch, used]})
        return Transition(IntentCompiler(inventory), network, rules)

    def add(
        self, transition: Transition, changes: Changes, on_part: Callable[[], None] = lambda: None
    ) -> None:
        """Add the new paths. After a `DataplaneError` the transition must be undone.

        A large change calls `on_part` a few times, so that the switches can begin on it.
        """
        transition.old = {name: self.live[name] for name in changes if name in self.live}
        others = {} if transition.compiler is self.compiler else self.live
        others = {name: each for name, each in others.items() if name not in changes}
        transition.old |= others
        part = max(len(changes) // _PARTS, _LEAST_REQUESTS_IN_PART)
        transition.checks_room = self.tables.may_fill_up(len(changes) + len(others))
        left_out: dict[str, str] = {}
        for name, intent in (*changes.items(), *((n, each.intent) for n, each in others.items())):
            if intent:
                old = transition.old.get(name)
                try:
                    self._add(transition, name, intent, old.allocation if old else None)
                except _NoRoom as error:
                    left_out[name] = str(error)
                if len(transition.new) % part == 0 and not left_out:
                    on_part()
        if left_out:
            raise DataplaneError(next(iter(left_out.values())), left_out)
        self._require_distinct(transition)
        for name, old in others.items():
            if transition.new[name].has_same_rules(old):
                self._release_path(transition.new.pop(name))
                del transition.old[name]

    def undo(self, transition: Transition) -> None:
        for name, compiled in transition.new.items():
            if name not in transition.old:
                self.tables.release(compiled.entry_rules)
                self.numbers.give_back(compiled.number, rest=True)
            self._release_path(compiled)
        self.tables.release(transition.network_rules)

    def activate(self, transition: Transition) -> tuple[list[CompiledIntent], list[Place]]:
        """Move the traffic, and remove the ended requests' rules.

        Returns every path that those requests still had, and the network rules that are outdated.
        """
        outdated = []
        if transition.compiler is not self.compiler:
            self.compiler, self._network = transition.compiler, transition.network
            outdated = self.renew_network_rules()
            self.tables.release(transition.network_rules)
        self.tables.overwrite(transition.taken_over)
        for old, new in transition.replaced:
            self.tables.overwrite(self.tables.hold(new.entry_rules))
            self.old_paths.setdefault(old.id, []).append(old)
        for old in transition.old.values():
            self.tables.release(old.entry_rules)
            for place in old.classified:
                self._owners.pop(place, None)
        self._hand_over_shared_rules(transition)
        removed = []
        for ended in transition.ended:
            del self.live[ended.id]
            removed += [ended, *self.old_paths.pop(ended.id, ())]
        for compiled in removed:
            self._release_path(compiled)
        for name, new in transition.new.items():
            self.live[name] = new
            self._owners.update(dict.fromkeys(new.classified, name))
        return removed, outdated

    def _hand_over_shared_rules(self, transition: Transition) -> None:
        """A shared rule follows the request that was routed last, of those that still run."""
        left = {place: None for old in transition.old.values() for place in old.behind_nat}
        for name, old in transition.old.items():
            for place in old.behind_nat:
                del self._behind_nat[place][name]
        for name, new in transition.new.items():
            for place in new.behind_nat:
                self._behind_nat.setdefault(place, {})[name] = new.inner_rules[place]
                left[place] = None
        for place in left:
            if bodies := self._behind_nat[place]:
                self.tables.overwrite({place: next(reversed(bodies.values()))})
            else:
                del self._behind_nat[place]

    def retire(self, replaced: Iterable[CompiledIntent]) -> list[CompiledIntent]:
        """Remove old paths that are empty. Returns those that had not gone with a request."""
        retired = [each for each in replaced if each in self.old_paths.get(each.id, ())]
        for compiled in retired:
            self.old_paths[compiled.id].remove(compiled)
            if not self.old_paths[compiled.id]:
                del self.old_paths[compiled.id]
            self._release_path(compiled)
        return retired

    def _add(
        self, transition: Transition, name: str, intent: Intent, earlier: Allocation | None
    ) -> None:
        paths, labels = transition.compiler.paths(name, intent), []
        own_number = earlier.number if earlier else self.numbers.take()
        addresses: dict[int, str] = {}
        try:
            for position, function in enumerate(intent.functions):
                if pool := transition.compiler.pools.get(function):
                    kept = earlier.addresses.get(position) if earlier else None
                    if not (address := self._addresses.use(pool, kept)):
                        raise _NoRoom(f"all addresses of the pool {pool} are in use")
                    addresses[position] = address
            for path in paths:
                labels.append(self._labels.use(path))
            compiled = transition.compiler.compile(
                name, intent, own_number, paths, labels, addresses
            )
            if transition.checks_room:
                self._require_room(compiled)
        except DataplaneError:
            for path in paths[: len(labels)]:
                self._labels.leave(path)
            for address in addresses.values():
                self._addresses.leave(address)
            if not earlier:
                self.numbers.give_back(own_number)
            raise
        transition.new[name] = compiled
        for shared in compiled.shared:
            sharers = self._sharers[shared] = self._sharers.get(shared, 0) + 1
            if sharers == 1:
                transition.taken_over |= self.tables.hold(shared.rules())
        transition.taken_over |= self.tables.hold(compiled.inner_rules)
        # A running request gets its new entry rules only once the paths behind them are there.
        if name not in transition.old:
            transition.taken_over |= self.tables.hold(compiled.entry_rules)

    def _require_room(self, compiled: CompiledIntent) -> None:
        for leg in compiled.legs if IPV6 in compiled.intent.match.families else ():
            if leg.macs and leg.sender.switch in self.tables.without_ipv6:
                raise _NoRoom(f"switch {quoted(leg.sender.switch)} cannot match IPv6")
        rules = compiled.entry_rules | compiled.inner_rules
        for shared in compiled.shared:
            if shared not in self._sharers:
                rules |= shared.rules()
        if cause := self.tables.shortage(rules):
            raise _NoRoom(cause)

    def _require_distinct(self, transition: Transition) -> None:
        claimed: dict[Place, str] = {}
        # Running requests first, so that the newcomer is the one that is named.
        for name in sorted(transition.new, key=lambda name: self._is_newcomer(transition, name)):
            for place in transition.new[name].classified:
                owner = claimed.setdefault(place, name)
                if owner == name and self._owners.get(place, name) not in transition.old:
                    owner = self._owners.get(place, name)
                if owner != name:
                    raise DataplaneError(
                        f"switch {quoted(place[0])} could not tell the packets of request "
                        f"{quoted(name)} from those of {quoted(owner)}; choose another port",
                        [name],
                    )

    @staticmethod
    def _is_newcomer(transition: Transition, name: str) -> bool:
        old = transition.old.get(name)
        return not old or old.intent != transition.new[name].intent

    def _release_path(self, compiled: CompiledIntent) -> None:
        self.tables.release(reversed(compiled.inner_rules))
        for shared in compiled.shared:
            if sharers := self._sharers.pop(shared) - 1:
                self._sharers[shared] = sharers
            else:
                self.tables.release(reversed(shared.rules()))
        for path in compiled.paths:
            self._labels.leave(path)
        for address in compiled.addresses.values():
            self._addresses.leave(address)
