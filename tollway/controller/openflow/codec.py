"""OpenFlow 1.3 messages as bytes, because a framework's objects take most of the time to install.

Tests hold these bytes equal to the framework's own.
"""

from collections.abc import Iterable, Iterator
from enum import IntEnum
from struct import Struct, pack, unpack_from

VERSION = 4
IN_PORT = 0xFFFFFFF8
ALL = 0xFFFFFFFF
EXPERIMENTER_ID = 0x00065457
"""Marks the messages to and from the function agent. It is in the locally administered range."""
METERS = -1
"""Stands for the table in a meter's key, where the meter's id takes the priority's place."""

Key = tuple[int, int, bytes]
"""What identifies a rule in its switch: table, priority and match fields in ascending order."""

RequestRecord = tuple[Key, bytes]
"""A rule with its instructions, or a meter with its flags and bands."""


class Type(IntEnum):
    HELLO = 0
    ERROR = 1
    ECHO_REQUEST = 2
    ECHO_REPLY = 3
    EXPERIMENTER = 4
    FEATURES_REQUEST = 5
    FEATURES_REPLY = 6
    FLOW_MOD = 14
    MULTIPART_REQUEST = 18
    MULTIPART_REPLY = 19
    BARRIER_REQUEST = 20
    BARRIER_REPLY = 21
    METER_MOD = 29


class Part(IntEnum):
    """The kinds of multipart message."""

    FLOWS = 1
    METER_COUNTS = 9
    METER_SETTINGS = 10
    PORTS = 13


class Field(IntEnum):
    IN_PORT = 0
    ETH_DST = 3
    ETH_SRC = 4
    ETH_TYPE = 5
    IP_PROTO = 10
    IPV4_SRC = 11
    IPV4_DST = 12
    TCP_SRC = 13
    TCP_DST = 14
    UDP_SRC = 15
    UDP_DST = 16


HEADER = Struct("!BBHI")
"""Version, type, length and transaction id."""

_FLOW_MOD = Struct("!BBH20xBB4xH12sH2xHH")
_NO_BUFFER_PORT_OR_GROUP = b"\xff" * 12
_ADD, _DELETE_STRICT = 0, 4
_REPORT_REMOVAL = 1
_METER_MOD = Struct("!BBH4xH2sI")
_METER_ADD, _METER_MODIFY, _METER_DELETE = 0, 1, 2
_KBPS_BURST_STATS = 1 | 4 | 8
_MULTIPART_BODY = EXPERIMENTER_BODY = 16


def message(kind: Type, body: bytes = b"", xid: int = 0, version: int = VERSION) -> bytes:
    return HEADER.pack(version, kind, HEADER.size + len(body), xid) + body


def experimenter(data: bytes) -> bytes:
    """As many messages as it takes to hold the data."""
    start, room = pack("!I4x", EXPERIMENTER_ID), 0xFFFF - EXPERIMENTER_BODY
    pieces = (data[offset : offset + room] for offset in range(0, len(data), room))
    return b"".join(message(Type.EXPERIMENTER, start + piece) for piece in pieces)


def field(name: Field, value: bytes, mask: bytes = b"") -> bytes:
    return pack("!HBB", 0x8000, name << 1 | bool(mask), len(value) + len(mask)) + value + mask


def set_field(name: Field, value: bytes) -> bytes:
    """For values of up to eight bytes."""
    return pack("!HH12s", 25, 16, field(name, value))


def output(port: int) -> bytes:
    return pack("!HHI8x", 0, 16, port)


def apply(actions: bytes) -> bytes:
    return pack("!HH4x", 4, 8 + len(actions)) + actions


def goto(table: int) -> bytes:
    return pack("!HHB3x", 1, 8, table)


def through_meter(meter: int) -> bytes:
    return pack("!HHI", 6, 8, meter)


def meter(meter_id: int, kbps: int, burst_kbits: int) -> RequestRecord:
    """A meter that drops what exceeds the rate."""
    return (METERS, meter_id, b""), pack("!HHHII4x", _KBPS_BURST_STATS, 1, 16, kbps, burst_kbits)


def add(key: Key, body: bytes) -> bytes:
    if key[0] == METERS:
        return _meter_mod(_METER_ADD, key[1], body)
    # A switch reports the loss of its lowest rule, which shows that someone has wiped it.
    return _flow_mod(_ADD, key, body, 0 if key[1] else _REPORT_REMOVAL)


def replace(key: Key, body: bytes) -> bytes:
    return _meter_mod(_METER_MODIFY, key[1], body) if key[0] == METERS else add(key, body)


def delete(key: Key) -> bytes:
    if key[0] == METERS:
        return _meter_mod(_METER_DELETE, key[1], bytes(2))
    return _flow_mod(_DELETE_STRICT, key, b"", 0)


def _flow_mod(command: int, key: Key, instructions: bytes, flags: int) -> bytes:
    table, priority, fields = key
    match_size = 4 + len(fields)
    rest = fields + bytes(-match_size % 8) + instructions
    start = _FLOW_MOD.pack(
        VERSION, Type.FLOW_MOD, _FLOW_MOD.size + len(rest),
        table, command, priority, _NO_BUFFER_PORT_OR_GROUP, flags, 1, match_size,
    )  # fmt: skip
    return start + rest


def _meter_mod(command: int, meter_id: int, body: bytes) -> bytes:
    flags, bands = body[:2], body[2:]
    size = _METER_MOD.size + len(bands)
    return _METER_MOD.pack(VERSION, Type.METER_MOD, size, command, flags, meter_id) + bands


def _ask(part: Part, body: bytes) -> bytes:
    return message(Type.MULTIPART_REQUEST, pack("!H6x", part) + body)


def ask_for_entries() -> bytes:
    every_rule = pack("!B3xII20xHH4x", 0xFF, ALL, ALL, 1, 4)
    return _ask(Part.FLOWS, every_rule) + _ask(Part.METER_SETTINGS, pack("!I4x", ALL))


def ask_for_counts(meter_id: int) -> bytes:
    return _ask(Part.METER_COUNTS, pack("!I4x", meter_id))


def read_entries(replies: Iterable[bytes]) -> dict[Key, bytes]:
    """The rules and meters in the replies to `ask_for_entries`."""
    entries: dict[Key, bytes] = {}
    for reply in replies:
        is_flows = int.from_bytes(reply[8:10]) == Part.FLOWS
        for record in records(reply, _MULTIPART_BODY, size_at=0):
            if is_flows:
                table, priority, match_size = unpack_from("!2xB9xH36xH", record)
                match = b"".join(sorted(split_fields(record[52 : 48 + match_size])))
                entries[table, priority, match] = record[48 + match_size + -match_size % 8 :]
            else:
                entries[METERS, int.from_bytes(record[4:8]), b""] = record[2:4] + record[8:]
    return entries


def read_counts(replies: Iterable[bytes]) -> dict[int, tuple[int, int]]:
    """By meter: the packets and bytes that it let through."""
    counts = {}
    for reply in replies:
        for record in records(reply, _MULTIPART_BODY, size_at=4):
            meter_id, packets, size = unpack_from("!I12xQQ", record)
            dropped, dropped_size = unpack_from("!QQ", record.ljust(56, b"\0"), 40)
            counts[meter_id] = packets - dropped, size - dropped_size
    return counts


def records(data: bytes, start: int, size_at: int) -> Iterator[bytes]:
    """Split a run of records, each of which holds its own size in two bytes at `size_at`."""
    while size := int.from_bytes(data[start + size_at : start + size_at + 2]):
        yield data[start : start + size]
        start += size


def split_fields(match: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(match):
        end = start + 4 + match[start + 3]
        yield match[start:end]
        start = end


def describe(key: Key) -> str:
    table, priority, match = key
    if table == METERS:
        return f"meter {priority}"
    names = {name.value: name.name.lower() for name in Field}
    fields = (f"{names.get(each[2] >> 1, '?')}={each[4:].hex()}" for each in split_fields(match))
    return " ".join([f"table={table} priority={priority}", *fields])
