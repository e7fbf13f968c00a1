"""Each request's packets and bytes since its admission, from meters that can start again."""

import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping

from tollway.controller.dataplane import Traffic
from tollway.controller.openflow.allocations import NO_TRAFFIC
from tollway.controller.openflow.request_rules import CompiledIntent

ReadMeters = Callable[[Mapping[str, Collection[int]]], Mapping[int, tuple[int, int]]]
"""From meter ids by switch, to the packets and bytes of those whose switches answer."""


class TrafficCounts:
    """A meter starts from zero when its rate is changed, its host moves or its switch restarts.

    A reading below the last one shows that, and the last one is then carried over.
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
        meters = defaultdict(list)
        for switch, key in (place for each in requests for place in each.meters):
            meters[switch].append(key[1])
        if not meters:
            return set()
        answered = set()
        with self._reading:
            counts = self._read_meters(meters)
            for each in requests:
                readings = [counts.get(key[1]) for _, key in each.meters]
                self._take(each.id, readings)
                if readings and all(readings):
                    answered.add(each.id)
        return answered

    def total(self, request_id: str) -> Traffic:
        """As last read."""
        parts = (each.get(request_id, NO_TRAFFIC) for each in (self.earlier, self._last))
        return Traffic(*map(sum, zip(*parts, strict=True)))

    def forget(self, request_ids: Iterable[str]) -> None:
        with self._reading:
            for request_id in request_ids:
                self._last.pop(request_id, None)
                self.earlier.pop(request_id, None)

    def _take(self, request_id: str, readings: Iterable[tuple[int, int] | None]) -> None:
        last = list(self._last.get(request_id, NO_TRAFFIC))
        earlier = list(self.earlier.get(request_id, NO_TRAFFIC))
        for start, reading in zip((0, 2), readings, strict=False):
            if reading and reading[0] < last[start]:
                earlier[start] += last[start]
                earlier[start + 1] += last[start + 1]
                self.earlier[request_id] = Traffic(*earlier)
                self.unsaved.add(request_id)
            if reading:
                last[start : start + 2] = reading
        self._last[request_id] = Traffic(*last)
