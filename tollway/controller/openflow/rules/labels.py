"""The numbers that rules carry: one for each request, a shared label for each path, and
the addresses that a NAT lends from its pool."""

import re
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from heapq import heappop, heappush
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple, Self

from tollway.controller.dataplane import DataplaneError
from tollway.controller.openflow.rules.pipeline import NO_LABEL
from tollway.controller.openflow.rules.shared_rules import Path

REST_SECONDS = 30.0
"""How long a freed number or label stays unused, so that no late packet meets a new meaning."""
_LENT = re.compile(r" (\d)=(\d+\.\d+\.\d+\.\d+)")


class Pool:
    """Lends the numbers from 1 to `size`, preferring the lowest that has come back and rested."""

    def __init__(self, what: str, size: int, clock: Callable[[], float] = time.monotonic) -> None:
        self._what = what
        self._clock = clock
        self.size = size
        self.held: set[int] = set()
        """Those that rest are among them."""
        self.last_fresh = 0
        self._returned: list[int] = []
        self._resting: deque[tuple[float, int]] = deque()

    def take(self) -> int:
        while self._resting and self._resting[0][0] <= self._clock():
            self.give_back(self._resting.popleft()[1])
        if len(self.held) >= self.size:
            remedy = f"try again in {REST_SECONDS:g} s" if self._resting else "end a request first"
            raise DataplaneError(f"all {self.size:,} {self._what} are in use; {remedy}")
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
        if rest:
            self._resting.append((self._clock() + REST_SECONDS, number))
        else:
            self.held.remove(number)
            heappush(self._returned, number)


class Labels:
    """A path keeps its label for as long as any request uses it."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool
        self._label: dict[Path, int] = {}
        self._users: Counter[Path] = Counter()

    def restore(self, path: Path, label: int) -> None:
        if path and path not in self._label and self.pool.claim(label):
            self._label[path] = label

    def use(self, path: Path) -> int:
        if not path:
            return NO_LABEL
        if (label := self._label.get(path)) is None:
            label = self._label[path] = self.pool.take()
        self._users[path] += 1
        return label

    def leave(self, path: Path) -> None:
        if path:
            self._users[path] -= 1
            if not self._users[path]:
                del self._users[path]
                self.pool.give_back(self._label.pop(path), rest=True)


class PoolAddresses:
    """Each address serves one request, since switches have nothing else to tell its replies by.

    Addresses are lent by turns, so that a freed one stays unused for as long as it can.
    """

    def __init__(self) -> None:
        self._users: Counter[str] = Counter()
        self._last_lent: dict[str, int] = {}

    def use(self, pool: str, earlier: str | None) -> str | None:
        """A request keeps its `earlier` address while the pool has that. None if all are in use."""
        network = IPv4Network(pool)
        margin = network.num_addresses > 2  # The first and the last address are not a host's.
        usable = range(int(network[0]) + margin, int(network[-1]) + 1 - margin)
        if not earlier or int(IPv4Address(earlier)) not in usable:
            after = self._last_lent.get(pool, -1) + 1
            turns = ((after + step) % len(usable) for step in range(len(usable)))
            free = (turn for turn in turns if str(IPv4Address(usable[turn])) not in self._users)
            if (turn := next(free, None)) is None:
                return None
            self._last_lent[pool], earlier = turn, str(IPv4Address(usable[turn]))
        self._users[earlier] += 1
        return earlier

    def leave(self, address: str) -> None:
        self._users[address] -= 1
        if not self._users[address]:
            del self._users[address]


class Allocation(NamedTuple):
    """As text it is `1 NUMBER LABEL… POSITION=ADDRESS…`."""

    number: int
    labels: Sequence[int]
    """One for each segment that forward packets take, then for each that replies take."""
    addresses: Mapping[int, str] = {}
    """From a NAT's pool, by its position in the chain."""

    def __str__(self) -> str:
        lent = (f"{position}={address}" for position, address in self.addresses.items())
        return " ".join(map(str, [1, self.number, *self.labels, *lent]))

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None for text of no known version: the request then gets new numbers.

        >>> Allocation.parse("1 7 3 4 0=203.0.113.9")
        Allocation(number=7, labels=[3, 4], addresses={0: '203.0.113.9'})
        """
        addresses = {int(position): address for position, address in _LENT.findall(text)}
        words = _LENT.sub("", text).split()
        if not all(map(str.isdecimal, words)):
            return None
        match list(map(int, words)):
            case [1, number, *labels] | [2, number, _, _, _, _, *labels]:
                return cls(number, labels, addresses)
        return None
