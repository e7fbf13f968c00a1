"""Draw faults from mean times to failure and repair, and tell a run when its health changes."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator
from typing import Annotated, Any
from zlib import crc32

import numpy as np
from pydantic import Field

from tollway.errors import InputError
from tollway.formats.faults import MAX_FAULTS, Fault
from tollway.topology.health import Health, link_name
from tollway.topology.scenario import Record, Scenario

_Slots = Annotated[float, Field(ge=1, le=1e7)]
_CAUSE = "a simulated fault"


class FaultSettings(Record):
    """Each part's mean time to failure and mean time to repair, in slots. Parts of a kind that has
    no `mttf` never fail."""

    link_mttf: _Slots | None = None
    link_mttr: _Slots = 1
    switch_mttf: _Slots | None = None
    switch_mttr: _Slots = 1
    datacenter_mttf: _Slots | None = None
    datacenter_mttr: _Slots = 1
    function_mttf: _Slots | None = None
    function_mttr: _Slots = 1


def make_faults(
    scenario: Scenario, *, slots: int, settings: FaultSettings, seed: int = 0
) -> tuple[Fault, ...]:
    """The faults that begin in the first `slots` slots. Every part works in slot 0, and then fails
    and recovers independently of the others, after geometrically distributed times."""
    if seed < 0 or not 0 <= slots <= 10**9:
        raise InputError(f"seed and slots: should be from 0 to 10⁹, not {seed} and {slots}")
    faults: list[Fault] = []
    for kind, part in _parts(scenario):
        if (mttf := getattr(settings, f"{kind}_mttf")) is None:
            continue
        # A stream for each part, so that more slots or other parts leave its faults as they are.
        stream = np.random.default_rng([seed, crc32(repr(part).encode())])
        slot = 0
        while (slot := slot + _geometric(stream, mttf)) < slots:
            duration = _geometric(stream, getattr(settings, f"{kind}_mttr"))
            faults.append(Fault(slot=slot, duration=duration, **part))
            slot += duration
            if len(faults) > MAX_FAULTS:
                raise InputError(
                    f"these settings give more faults than the limit of {MAX_FAULTS:,}"
                )
    return tuple(sorted(faults, key=lambda fault: fault.slot))


def _geometric(stream: np.random.Generator, mean: float) -> int:
    """From exactly one draw, so that runs with other means stay in step."""
    share = stream.random()
    return 1 if mean == 1 else 1 + int(np.log1p(-share) / np.log1p(-1 / mean))


def _parts(scenario: Scenario) -> Iterator[tuple[str, dict[str, Any]]]:
    yield from (("link", {"link": link.ends}) for link in scenario.links)
    yield from (("switch", {"switch": switch.name}) for switch in scenario.switches)
    for each in scenario.datacenters:
        yield "datacenter", {"datacenter": each.name}
        for name in each.functions:
            yield "function", {"datacenter": each.name, "function": name}


class FaultSchedule:
    """A part is down for as long as any of its faults lasts."""

    def __init__(self, faults: Iterable[Fault], scenario: Scenario) -> None:
        self._offers = {each.name: each.functions for each in scenario.datacenters}
        changes = []
        for fault in faults:
            changes.append((fault.slot, 1, fault))
            if fault.duration:
                changes.append((fault.slot + fault.duration, -1, fault))
        self._changes = deque(sorted(changes, key=lambda change: change[0]))
        self._down: Counter[tuple[str, Any]] = Counter()

    def next_change(self, latest: int) -> int:
        return min(self._changes[0][0], latest) if self._changes else latest

    def change_in(self, slot: int) -> Health | None:
        """The health from this slot on, or None if nothing fails or recovers in it."""
        if self.next_change(slot + 1) > slot:
            return None
        while self.next_change(slot + 1) <= slot:
            _, step, fault = self._changes.popleft()
            self._down.update(dict.fromkeys(self._in_health(fault), step))
        self._down = +self._down
        parts: dict[str, dict[Any, str]] = {}
        for kind, name in self._down:
            parts.setdefault(kind, {})[name] = _CAUSE
        return Health(**parts)

    def _in_health(self, fault: Fault) -> list[tuple[str, Any]]:
        if fault.link:
            return [("links", link_name(*fault.link))]
        if fault.datacenter:
            names = [fault.function] if fault.function else self._offers[fault.datacenter]
            return [("functions", (fault.datacenter, name)) for name in names]
        return [("dead_switches", fault.switch) if fault.switch else ("hosts", fault.host)]
