"""Each request's packets and bytes since its admission, from meters that can start again."""

import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager

from tollway.controller.dataplane import Traffic
from tollway.controller.openflow.rules.allocations import NO_TRAFFIC
from tollway.controller.openflow.rules.request_rules import CompiledIntent

ReadMeters = Callable[[Mapping[str, Collection[int]]], Mapping[int, tuple[int, int]]]
"""From meter ids by switch, to the packets and bytes of those whose switches answer."""


class TrafficCounts:
    """A meter starts from zero when its rate is changed, its host moves or its switch restarts.

    Its last reading is then carried over. A restart shows as a reading below the last one.
    """

    def __init__(self, read_meters: ReadMeters) -> None:
        self._read_meters = read_meters
        self._reading = threading.Lock()
        """Readings that overtook each other would look like a new start."""
        self._last: dict[str, Traffic] = {}
        self.earlier: dict[str, Traffic] = {}
        """What is carried over, by request."""
        self.unsaved: set[str] = set()
        """The requests for which that has changed."""

    def read(self, requests: Collection[CompiledIntent]) -> set[str]:
        """Returns the requests whose two switches both answered."""
        if not requests:
            return set()
        with self._reading:
            return self._read(requests)

    @contextmanager
    def replacing_meters(
        self, pairs: Collection[tuple[CompiledIntent, CompiledIntent]]
    ) -> Iterator[None]:
        """Around the step in which old requests' meters give way to those of the new."""
        if not pairs:
            yield
            return
        with self._reading:
            self._read([old for old, _ in pairs])
            yield
            for old, new in pairs:
                for side, place in enumerate(old.meters):
                    if new.inner_rules.get(place) != old.inner_rules[place]:
                        self._carry_over(old.id, side)

    def _read(self, requests: Collection[CompiledIntent]) -> set[str]:
        meters = defaultdict(list)
        for switch, key in (place for each in requests for place in each.meters):
            meters[switch].append(key[1])
        counts, answered = self._read_meters(meters), set()
        for each in requests:
            readings = [counts.get(key[1]) for _, key in each.meters]
            for side, reading in enumerate(readings):
                if reading:
                    if reading < _side(self._last.get(each.id, NO_TRAFFIC), side):
                        self._carry_over(each.id, side)
                    self._last[each.id] = _with_side(self._last.get(each.id), side, reading)
            if readings and all(readings):
                answered.add(each.id)
        return answered

    def _carry_over(self, request_id: str, side: int) -> None:
        total = _side(self.total(request_id), side)
        self.earlier[request_id] = _with_side(self.earlier.get(request_id), side, total)
        self._last[request_id] = _with_side(self._last.get(request_id), side, (0, 0))
        self.unsaved.add(request_id)

    def total(self, request_id: str) -> Traffic:
        """As last read."""
        parts = (each.get(request_id, NO_TRAFFIC) for each in (self.earlier, self._last))
        return Traffic(*map(sum, zip(*parts, strict=True)))

    def forget(self, request_ids: Iterable[str]) -> None:
        with self._reading:
            for request_id in request_ids:
                self._last.pop(request_id, None)
                self.earlier.pop(request_id, None)


def _side(traffic: Traffic, side: int) -> tuple[int, int]:
    """Side 0 is the forward packets and bytes, and side 1 the replies."""
    return traffic[2:] if side else traffic[:2]


def _with_side(traffic: Traffic | None, side: int, counts: tuple[int, int]) -> Traffic:
    traffic = traffic or NO_TRAFFIC
    return Traffic(*traffic[:2], *counts) if side else Traffic(*counts, *traffic[2:])
