"""Fits Tollway's meters to a switch that numbers its own from 1 to `max_meter`.

Tollway derives a meter's id from its request or its port, so the ids are large and far apart. Here
they are exchanged for the switch's in each message, and changed back in each reply. A rule that
uses a meter has Tollway's id in the lower half of its cookie, which tells the next controller.
"""

from collections import deque
from collections.abc import Iterator
from itertools import count
from struct import pack_into, unpack_from

from tollway.controller.openflow.protocol import bundles, codec
from tollway.controller.openflow.protocol.codec import Instruction, MeterFlag, Multipart, Type

_UNKNOWN_METERS = codec.OWN_IDS[0x800000]
"""From here on are the ids for meters that were found in the switch, and that no cookie names."""
_UNITS = MeterFlag.KBPS | MeterFlag.PKTPS
_ABOUT_METERS = Multipart.METER, Multipart.METER_CONFIG
_MULTIPART_BODY = 16
_RULE_MATCH = 48
"""Where the match begins, both in a flow mod and in a record of flow statistics."""


class MeterIds:
    """For one connection. It has to see a listing of all rules before any change."""

    def __init__(self, max_meter: int) -> None:
        self.counts_packets = True
        """If the switch cannot, a limit of n packets a second becomes one of n kbit/s."""
        self._max_meter = max_meter
        self._last_given = 0
        self._theirs: dict[int, int] = {}
        self._taken: set[int] = set()
        self._ours: dict[int, int] = {}
        """Lags behind, because a reply speaks of the meters as they were when it was asked for."""
        self._unconfirmed: deque[list[tuple[int, int | None]]] = deque()
        self._unknown_ids = count(_UNKNOWN_METERS)

    @property
    def is_full(self) -> bool:
        return len(self._taken) >= self._max_meter

    def to_switch(self, messages: bytes) -> bytes:
        """One request. Call `confirmed` when the switch has finished it."""
        self._unconfirmed.append([])
        return b"".join(self._translated(bytearray(each)) for each in codec.records(messages, 0, 2))

    def confirmed(self) -> None:
        for theirs, ours in self._unconfirmed.popleft():
            if ours is None:
                self._ours.pop(theirs, None)
            else:
                self._ours[theirs] = ours

    def _translated(self, message: bytearray) -> bytes:
        kind = message[1]
        if kind == Type.METER_MOD:
            command, flags, ours = unpack_from("!HHI", message, 8)
            if command == codec.DELETE and ours not in self._theirs:
                return b""
            theirs = self._their_id(ours)
            if flags & MeterFlag.PKTPS and not self.counts_packets:
                flags ^= _UNITS
            pack_into("!HI", message, 10, flags, theirs)
            if command == codec.DELETE:
                self._taken.remove(self._theirs.pop(ours))
                self._unconfirmed[-1].append((theirs, None))
        elif kind == Type.FLOW_MOD:
            for at in _meter_instructions(message):
                pack_into("!4s", message, 12, ours_packed := bytes(message[at : at + 4]))
                pack_into("!I", message, at, self._their_id(int.from_bytes(ours_packed)))
        elif kind == Type.MULTIPART_REQUEST and message[9] in _ABOUT_METERS:
            if (ours := unpack_from("!I", message, _MULTIPART_BODY)[0]) != codec.ALL:
                if ours not in self._theirs:
                    return b""
                pack_into("!I", message, _MULTIPART_BODY, self._theirs[ours])
        elif bundles.holds_message(message):
            message[bundles.MESSAGE_AT :] = self._translated(message[bundles.MESSAGE_AT :])
        return bytes(message)

    def _their_id(self, ours: int) -> int:
        """When none is free, one that the switch will refuse."""
        if ours not in self._theirs:
            if self.is_full:
                return 0
            self._last_given = self._last_given % self._max_meter + 1
            while self._last_given in self._taken:
                self._last_given = self._last_given % self._max_meter + 1
            self._theirs[ours] = self._last_given
            self._taken.add(self._last_given)
            self._unconfirmed[-1].append((self._last_given, ours))
        return self._theirs[ours]

    def from_switch(self, reply: bytes) -> bytes:
        part = int.from_bytes(reply[8:10])
        if part not in (Multipart.FLOW, Multipart.METER, Multipart.METER_CONFIG):
            return reply
        size_at = 4 if part == Multipart.METER else 0
        records = [bytearray(each) for each in codec.records(reply, _MULTIPART_BODY, size_at)]
        for record in records:
            if part == Multipart.FLOW:
                self._restore_rule(record)
                continue
            ours = self._restore_id(record, 4 - size_at)
            is_for_packets = ours in codec.OWN_IDS and not self.counts_packets
            if part == Multipart.METER_CONFIG and is_for_packets:
                record[3] ^= _UNITS
        return reply[:_MULTIPART_BODY] + b"".join(records)

    def _restore_rule(self, record: bytearray) -> None:
        for at in _meter_instructions(record):
            cookie = unpack_from("!Q", record, 24)[0]
            named = None
            if cookie != codec.COOKIE and codec.is_our_cookie(cookie):
                named = cookie & 0xFFFFFFFF
                pack_into("!Q", record, 24, codec.COOKIE)
            self._restore_id(record, at, named)

    def _restore_id(self, record: bytearray, at: int, named: int | None = None) -> int:
        theirs: int = unpack_from("!I", record, at)[0]
        if theirs not in self._ours:
            if theirs not in codec.REQUEST_METERS and theirs not in codec.OWN_IDS:
                return theirs  # Another application's.
            ours = named if named and named not in self._theirs else next(self._unknown_ids)
            self._ours[theirs] = ours
            if theirs not in self._taken:
                self._theirs[ours] = theirs
                self._taken.add(theirs)
        pack_into("!I", record, at, self._ours[theirs])
        return self._ours[theirs]


def _meter_instructions(rule: bytearray) -> Iterator[int]:
    """Where each has its meter's id."""
    match_size = unpack_from("!H", rule, _RULE_MATCH + 2)[0]
    at = _RULE_MATCH + match_size + -match_size % 8
    for instruction in codec.records(bytes(rule), at, size_at=2):
        if int.from_bytes(instruction[:2]) == Instruction.METER:
            yield at + 4
        at += len(instruction)
