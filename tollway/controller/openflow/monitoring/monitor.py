"""All that the controller notices in the network, as one `Health`. See docs/switches.md."""

import logging
from collections.abc import Callable, Collection, Iterator, Mapping, Set
from math import inf
from typing import NamedTuple, TypeVar

from tollway.controller.openflow.monitoring.cabling import (
    AgentHost,
    CablingCheck,
    CheckState,
    Verdict,
)
from tollway.controller.openflow.monitoring.damping import FlapDamping
from tollway.controller.openflow.monitoring.probing import Outgoing, Prober
from tollway.controller.openflow.transport.switch import ManagedSwitch
from tollway.errors import quoted
from tollway.topology.health import AttachmentName, Health, LinkName
from tollway.topology.inventory import Inventory, InventoryLink

log = logging.getLogger(__name__)

REDIAL_SECONDS = 10.0
"""From the first switch's arrival until the others are overdue. Open vSwitch redials within 8 s."""
CHECK_SECONDS = 8.0
"""The longest that the cabling check holds a new connection back."""
ARRIVAL_SECONDS = 3.0
"""How long the first report waits for missing switches, and the agent has to connect."""
AGENT_ABSENCE_SECONDS = 10.0
"""How long a data centre's own agent may be away. Its function hosts end with it, unseen."""
FIRST_INSTANCE_SECONDS = 5.0
"""From the end of a scale command until the probes must pass the instance that it has started."""
_REVIEW_SECONDS = 0.5

Name = TypeVar("Name")


class _Agent(NamedTuple):
    hosts: Mapping[AttachmentName, AgentHost] | None = None
    """As last reported."""
    loss: str | None = None
    lost_at: float = inf


class Monitor:
    """A part keeps its verdict until there is a new one."""

    def __init__(
        self,
        inventory: Inventory,
        managed: Mapping[int, ManagedSwitch],
        absence: Callable[[str], str],
        is_taken: Callable[[int], bool] = lambda _: False,
    ) -> None:
        """`absence` says why a switch is not among the `managed`, which are by datapath id.

        A switch that `is_taken` by another controller carries none of this one's requests.
        """
        self.prober = Prober()
        self.set_inventory(inventory, 0.0)
        self.health = Health(
            disconnected_switches={name: absence(name) for name in inventory.switches}
        )
        self.checked: frozenset[ManagedSwitch] = frozenset()
        """The connections whose cabling has been checked."""
        self._agents: dict[str | None, _Agent] = {None: _Agent()}
        """By data centre. None is the testbed's, for those without one of their own."""
        self._unchecked_until: dict[AttachmentName, float] = {}
        self._scale_failures: Mapping[AttachmentName, str] = {}
        self._managed = managed
        self._absence, self._is_taken = absence, is_taken
        self._damping = FlapDamping()
        self._links: dict[LinkName, Verdict] = {}
        self._hosts: dict[str, Verdict] = {}
        self._attachments: dict[AttachmentName, Verdict] = {}
        self._ready_since: dict[ManagedSwitch, float] = {}
        self._seen: set[int] = set()
        self._first_arrival = self._arriving_since = inf
        self._next_review = self._now = 0.0
        self.has_reported = False

    def set_inventory(self, inventory: Inventory, now: float) -> None:
        self.inventory = inventory
        self.prober.set_inventory(inventory, now)

    def note_agent(
        self,
        datacenter: str | None,
        hosts: Mapping[AttachmentName, AgentHost] | None,
        loss: str | None,
        now: float,
    ) -> None:
        earlier = self._agents.get(datacenter, _Agent())
        lost_at = min(earlier.lost_at, now) if loss else inf
        self._agents[datacenter] = _Agent(earlier.hosts if hosts is None else hosts, loss, lost_at)

    def note_scaling(
        self, empty: Set[AttachmentName], failing: Mapping[AttachmentName, str], now: float
    ) -> None:
        """An `empty` function may pass no probe. As a faulty one it would never get an instance."""
        soon = now + FIRST_INSTANCE_SECONDS
        filled = {name: min(until, soon) for name, until in self._unchecked_until.items()}
        self._unchecked_until, self._scale_failures = filled | dict.fromkeys(empty, inf), failing

    def probes(self, now: float) -> Iterator[Outgoing]:
        self._now = now
        for dpid in self.prober.switches:
            switch = self._managed.get(dpid)
            if not switch or switch.is_ready:
                yield from self.prober.round(dpid, now, self._should_answer)

    def needs_review(self, now: float) -> bool:
        return self._damping.release(now) or self.prober.has_news or now >= self._next_review

    def _should_answer(self, link: InventoryLink) -> bool:
        """Not while an end is getting its rules, or may be about to connect for the first time."""
        for end in link.ends:
            dpid = self.inventory.switches[end.switch].dpid
            if switch := self._managed.get(dpid):
                if not switch.is_ready and not switch.problem:
                    return False
            elif dpid not in self._seen and self._now < self._first_arrival + REDIAL_SECONDS:
                return False
        return True

    def review(self, now: float) -> bool:
        """Returns whether `health` is to be reported."""
        self._now, self._next_review, self.prober.has_news = now, inf, False
        self._seen.update(self._managed)
        if self._seen:
            self._first_arrival = min(self._first_arrival, self._now)
        absent = dict(self._absent_switches())
        inventory = self.inventory
        witnesses = {
            dpid: switch
            for dpid, switch in self.prober.switches.items()
            if inventory.switch_with_dpid.get(dpid) not in absent
        }
        check = CablingCheck(inventory, witnesses, self.prober.neighbours, now)
        links = {name: check.link(link) for name, link in inventory.links.items()}
        hosts = {name: check.host(host) for name, host in inventory.hosts.items()}
        attachments = {name: check.attachment(each) for name, each in inventory.attachments.items()}
        for name, verdict in links.items():
            if isinstance(verdict, str) and self._links.get(name) is CheckState.WORKS:
                self._damping.failed(name, self._now)
        self._links = _updated(self._links, links)
        self._hosts = _updated(self._hosts, hosts)
        self._attachments = _updated(self._attachments, attachments)

        waiting: set[str] = set()
        for name, verdict in links.items():
            if verdict is CheckState.CHECKING and self._should_answer(inventory.links[name]):
                waiting.update(name)
        waiting.update(inventory.hosts[name].switch for name in _checking(hosts))
        waiting.update(inventory.attachments[name].switch for name in _checking(attachments))
        if waiting:
            self._next_review = self._now + _REVIEW_SECONDS
        checked = frozenset(self._checked_switches(waiting))
        if self._are_switches_arriving(absent, checked):
            self._next_review = self._now + _REVIEW_SECONDS
            return False
        self.checked = checked
        return self._take(self._health(check, absent, checked))

    def _are_switches_arriving(
        self, absent: Collection[str], checked: Collection[ManagedSwitch]
    ) -> bool:
        """After a start, a half-connected network would make requests look cut off."""
        names = self.inventory.switches
        if len(absent) == len(names):
            self._arriving_since = inf
            return False
        since = self._arriving_since = min(self._arriving_since, self._now)
        is_being_checked = len(checked) + len(absent) < len(names)
        seconds = CHECK_SECONDS if is_being_checked else ARRIVAL_SECONDS if absent else 0
        if self._now >= since + seconds:
            self._arriving_since = -inf
        return self._arriving_since > -inf

    def _absent_switches(self) -> Iterator[tuple[str, str]]:
        for name, each in self.inventory.switches.items():
            switch = self._managed.get(each.dpid)
            if not switch or switch.session.closed.is_set():
                yield name, self._absence(name)
            elif switch.problem:
                yield name, switch.problem

    def _checked_switches(self, waiting: set[str]) -> Iterator[ManagedSwitch]:
        self._ready_since = {
            switch: self._ready_since.get(switch, self._now)
            for switch in self._managed.values()
            if switch.is_ready or switch in self._ready_since
        }
        for switch, since in self._ready_since.items():
            is_waiting = self.inventory.switch_with_dpid.get(switch.dpid) in waiting
            if switch in self.checked or not is_waiting or self._now > since + CHECK_SECONDS:
                yield switch

    def _health(
        self, check: CablingCheck, absent: dict[str, str], checked: frozenset[ManagedSwitch]
    ) -> Health:
        inventory, links = self.inventory, _faults(self._links)
        for name in inventory.links:
            if name in self._damping.suppressed:
                links[name] = "it keeps failing, and is left out until it has settled"
        dead = {
            name: f"{absent[name]}, and none of its links works"
            for name in dead_switches(inventory, absent, links)
        }
        dead |= {
            name: cause
            for name, cause in absent.items()
            if self._is_taken(inventory.switches[name].dpid)
        }
        disconnected = {
            name: absent.get(name, f"switch {quoted(name)} is getting its rules")
            for name, switch in inventory.switches.items()
            if name not in dead and (name in absent or self._managed[switch.dpid] not in checked)
        }
        functions, unmanaged = _faults(self._attachments), dict(self._scale_failures)
        for name, until in self._unchecked_until.items():
            if not self._is_past(until):
                functions.pop(name, None)
        for name, attachment in inventory.attachments.items():
            if attachment.mode != "agent":
                continue
            own_agent = self._agents.get(attachment.datacenter)
            hosts, loss, lost_at = own_agent or self._agents[None]
            if hosts is not None and (fault := check.agent_host(attachment, hosts.get(name))):
                functions.setdefault(name, fault)
            if loss:
                unmanaged[name] = loss
                away_since = max(lost_at, self._first_arrival)
                if own_agent and self._is_past(away_since + AGENT_ABSENCE_SECONDS):
                    cause = f"its agent has been away for over {AGENT_ABSENCE_SECONDS:g} s"
                    functions.setdefault(name, cause)
            elif (
                hosts is None
                and check.needs_agent(attachment)
                and self._is_past(self._first_arrival + ARRIVAL_SECONDS)
            ):
                unmanaged[name] = "the function agent has not connected"
        return Health(links, dead, disconnected, functions, unmanaged, _faults(self._hosts))

    def _is_past(self, moment: float) -> bool:
        """If it is not, a review follows at that moment."""
        if self._now < moment:
            self._next_review = min(self._next_review, moment)
        return self._now >= moment

    def _take(self, health: Health) -> bool:
        if health == self.health and self.has_reported:
            return False
        before, after = dict(_in_words(self.health)), dict(_in_words(health))
        self.health, self.has_reported = health, True
        for part, cause in after.items():
            if before.get(part) != cause:
                log.warning("%s is out of use: %s", part, cause)
        for part in before.keys() - after.keys():
            log.info("%s is no longer faulty", part)
        return True


def _updated(earlier: Mapping[Name, Verdict], new: Mapping[Name, Verdict]) -> dict[Name, Verdict]:
    undecided = CheckState.CHECKING, CheckState.UNKNOWN
    return {
        name: earlier.get(name, verdict) if verdict in undecided else verdict
        for name, verdict in new.items()
    }


def _checking(verdicts: Mapping[Name, Verdict]) -> list[Name]:
    return [name for name, verdict in verdicts.items() if verdict is CheckState.CHECKING]


def _faults(verdicts: Mapping[Name, Verdict]) -> dict[Name, str]:
    return {name: verdict for name, verdict in verdicts.items() if isinstance(verdict, str)}


def dead_switches(
    inventory: Inventory, absent: Collection[str], faulty: Collection[LinkName]
) -> list[str]:
    """The absent switches that no working link joins to a connected one, in the scenario's order.

    Without any faulty link around them nothing is known, as when the controller itself is cut off.
    """
    inner: dict[str, list[str]] = {name: [] for name in absent}
    suspects, alive = set(), set()
    for link in inventory.links:
        for near, far in link, link[::-1]:
            if near in absent and link in faulty:
                suspects.add(near)
            elif near in absent and far in absent:
                inner[near].append(far)
            elif near in absent:
                alive.add(near)
    if len(absent) == len(inventory.switches):
        suspects = {name for name in suspects if not inner[name]}
    for group in (suspects, alive):
        queue = list(group)
        while queue:
            reached = set(inner[queue.pop()]) - group
            group |= reached
            queue += reached
    return [name for name in absent if name in suspects and name not in alive]


def _in_words(health: Health) -> Iterator[tuple[str, str]]:
    for (near, far), cause in health.links.items():
        yield f"the link between {quoted(near)} and {quoted(far)}", cause
    for name, cause in health.dead_switches.items():
        yield f"switch {quoted(name)}", cause
    for (datacenter, function), cause in health.functions.items():
        yield f"function {quoted(function)} in {quoted(datacenter)}", cause
    for name, cause in health.hosts.items():
        yield f"host {quoted(name)}", cause
