"""The entries that every switch should hold, and the messages for each change to them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from math import inf
from typing import NamedTuple, Self

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Key
from tollway.controller.openflow.protocol.queries import Features, listed_size
from tollway.controller.openflow.rules.pipeline import Place, Rules, needs_conntrack, needs_ipv6
from tollway.errors import quoted

Messages = dict[str, list[bytes]]
"""By switch."""


_LISTED_BYTES = 60_000
"""Less than one message holds, because detours and learned addresses add rules later."""
_MOST_METERS_OF_REQUEST = 40
"""Two of its own, and one for each port that its chain is the first to use."""


class Room(NamedTuple):
    """What a switch can hold of these tables."""

    meters: int
    listed_bytes: float

    @classmethod
    def beside(cls, others: Sequence[codec.TableEntry], features: Features) -> Self:
        """One meter stays free, for the trials of the switch's next connection."""
        meters = features.meters - 1 - sum(codec.is_meter(key) for key, _ in others)
        return cls(meters, inf if features.splits_replies else _LISTED_BYTES - listed_size(others))


class Tables(Mapping[str, Mapping[Key, bytes]]):
    """By switch. An entry stays until all that hold it have released it.

    So an old and a new path can share entries, and either can go first.
    """

    def __init__(self) -> None:
        self._entries: dict[str, dict[Key, bytes]] = defaultdict(dict)
        self._further_holders: dict[Place, int] = {}
        self._messages: Messages = defaultdict(list)
        self.without_conntrack: set[str] = set()
        self.without_ipv6: set[str] = set()
        self.room: dict[str, Room] = {}
        self._meters: Counter[str] = Counter()

    @property
    def intended(self) -> Mapping[str, Mapping[Key, bytes]]:
        return self

    def __getitem__(self, switch: str) -> Mapping[Key, bytes]:
        entries = self._entries.get(switch, {})
        if switch in self.without_conntrack or switch in self.without_ipv6:
            return {key: body for key, body in entries.items() if self._can_hold(switch, key)}
        return entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def shortage(self, rules: Rules) -> str | None:
        """Why a switch has no room for these entries too."""
        added: dict[str, dict[Key, bytes]] = {}
        for (switch, key), body in rules.items():
            if switch in self.room and key not in self._entries[switch]:
                added.setdefault(switch, {})[key] = body
        for switch, entries in added.items():
            meters, listed_bytes = self.room[switch]
            needed = sum(codec.is_meter(key) for key in entries)
            if needed and self._meters[switch] + needed > meters:
                return f"switch {quoted(switch)} has no meter left for another request"
            if (
                listed_bytes < inf
                and listed_size([*self[switch].items(), *entries.items()]) > listed_bytes
            ):
                return f"switch {quoted(switch)} is full: it cannot list more than 64 kB of rules"
        return None

    def may_fill_up(self, requests: int) -> bool:
        """Whether so many more requests could be too much for a switch."""
        return bool(self.without_ipv6) or any(
            listed_bytes < inf or self._meters[switch] + requests * _MOST_METERS_OF_REQUEST > meters
            for switch, (meters, listed_bytes) in self.room.items()
        )

    def hold(self, rules: Rules) -> Rules:
        """Add what is missing. Returns the entries that exist with another body, unchanged."""
        differing = {}
        for place, body in rules.items():
            switch, key = place
            entries = self._entries[switch]
            if (held := entries.get(key)) is None:
                entries[key] = body
                self._post(switch, key, codec.add(key, body))
                if codec.is_meter(key):
                    self._meters[switch] += 1
            else:
                self._further_holders[place] = self._further_holders.get(place, 0) + 1
                if held != body:
                    differing[place] = body
        return differing

    def overwrite(self, rules: Rules) -> None:
        """Give entries that are held these bodies."""
        for (switch, key), body in rules.items():
            if self._entries[switch][key] != body:
                self._entries[switch][key] = body
                self._post(switch, key, codec.replace(key, body))

    def release(self, places: Iterable[Place]) -> None:
        for place in places:
            if (further := self._further_holders.pop(place, 0)) > 1:
                self._further_holders[place] = further - 1
            elif not further:
                switch, key = place
                del self._entries[switch][key]
                self._post(switch, key, codec.delete(key))
                if codec.is_meter(key):
                    self._meters[switch] -= 1

    def take_messages(self) -> Messages:
        """What brings the switches up to date with the changes since the last call."""
        messages, self._messages = self._messages, defaultdict(list)
        return dict(messages)

    def _post(self, switch: str, key: Key, message: bytes) -> None:
        if self._can_hold(switch, key):
            self._messages[switch].append(message)

    def _can_hold(self, switch: str, key: Key) -> bool:
        if switch in self.without_conntrack and needs_conntrack(key):
            return False
        return not (switch in self.without_ipv6 and needs_ipv6(key))
