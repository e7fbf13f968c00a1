"""The numbers that rules carry: one for each request, and a shared label for each segment."""

from collections import Counter
from heapq import heappop, heappush

from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.pipeline import NO_LABEL
from tollway.topology.network import Segment


class Pool:
    """Lends the numbers from 1 to `size`, preferring the lowest that has come back."""

    def __init__(self, what: str, size: int) -> None:
        self._what = what
        self.size = size
        self.held: set[int] = set()
        self.last_fresh = 0
        self._returned: list[int] = []

    def take(self) -> int:
        if len(self.held) >= self.size:
            raise DataplaneError(f"all {self.size:,} {self._what} are in use; end a request first")
        while True:
            if self._returned:
                number = heappop(self._returned)
            else:
                number = self.last_fresh = self.last_fresh % self.size + 1
            if self.claim(number):
                return number

    def claim(self, number: int) -> bool:
        """Take this very number, if it is free."""
        if number in self.held or not 1 <= number <= self.size:
            return False
        self.held.add(number)
        return True

    def give_back(self, number: int, *, rest: bool = False) -> None:
        """With `rest`, the number is not lent again until all the others have had their turn."""
        self.held.remove(number)
        if not rest:
            heappush(self._returned, number)


class Labels:
    """A segment keeps its label for as long as any request uses it."""

    def __init__(self, size: int) -> None:
        self.pool = Pool("path labels", size)
        self._label: dict[Segment, int] = {}
        self._users: Counter[Segment] = Counter()

    def restore(self, segment: Segment, label: int) -> None:
        if len(segment) > 1 and segment not in self._label and self.pool.claim(label):
            self._label[segment] = label

    def use(self, segment: Segment) -> tuple[int, bool]:
        """The segment's label, and whether this is its first user."""
        if len(segment) == 1:
            return NO_LABEL, False
        label = self._label.get(segment)
        if label is None:
            label = self._label[segment] = self.pool.take()
        users = self._users[segment] = self._users.get(segment, 0) + 1
        return label, users == 1

    def leave(self, segment: Segment) -> int:
        """The segment's label if this was its last user, or else `NO_LABEL`."""
        if len(segment) == 1:
            return NO_LABEL
        self._users[segment] -= 1
        if self._users[segment]:
            return NO_LABEL
        del self._users[segment]
        label = self._label.pop(segment)
        self.pool.give_back(label, rest=True)  # Switches cache its old meaning for a moment.
        return label
