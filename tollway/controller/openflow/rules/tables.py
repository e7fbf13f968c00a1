"""The entries that every switch should hold, and the messages for each change to them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from math import inf

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Key
from tollway.controller.openflow.rules.pipeline import Place, Rules, needs_conntrack

Messages = dict[str, list[bytes]]
"""By switch."""


class Tables(Mapping[str, Mapping[Key, bytes]]):
    """By switch. An entry stays until all that hold it have released it.

    So an old and a new path can share entries, and either can go first.
    """

    def __init__(self) -> None:
        self._entries: dict[str, dict[Key, bytes]] = defaultdict(dict)
        self._further_holders: dict[Place, int] = {}
        self._messages: Messages = defaultdict(list)
        self.without_conntrack: set[str] = set()
        self.meter_limits: dict[str, float] = {}
        self._meters: Counter[str] = Counter()

    @property
    def intended(self) -> Mapping[str, Mapping[Key, bytes]]:
        return self

    def __getitem__(self, switch: str) -> Mapping[Key, bytes]:
        entries = self._entries.get(switch, {})
        if switch in self.without_conntrack:
            return {key: body for key, body in entries.items() if not needs_conntrack(key)}
        return entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def short_of_meters(self, places: Iterable[Place]) -> str | None:
        """A switch that has no room for the meters among these entries."""
        added: dict[str, int] = {}
        for switch, key in places:
            if key[0] == codec.METERS and key not in self._entries[switch]:
                added[switch] = added.get(switch, 0) + 1
                if self._meters[switch] + added[switch] > self.meter_limits.get(switch, inf):
                    return switch
        return None

    def hold(self, rules: Rules) -> Rules:
        """Add what is missing. Returns the entries that exist with another body, unchanged."""
        differing = {}
        for place, body in rules.items():
            switch, key = place
            entries = self._entries[switch]
            if (held := entries.get(key)) is None:
                entries[key] = body
                self._post(switch, key, codec.add(key, body))
                if key[0] == codec.METERS:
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
                if key[0] == codec.METERS:
                    self._meters[switch] -= 1

    def take_messages(self) -> Messages:
        """What brings the switches up to date with the changes since the last call."""
        messages, self._messages = self._messages, defaultdict(list)
        return dict(messages)

    def _post(self, switch: str, key: Key, message: bytes) -> None:
        if switch not in self.without_conntrack or not needs_conntrack(key):
            self._messages[switch].append(message)
