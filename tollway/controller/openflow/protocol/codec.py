"""OpenFlow 1.3 messages as bytes, because a framework's objects take most of the time to install.

Numbers go by their names in the specification, without the prefix: `Action.OUTPUT` is
OFPAT_OUTPUT. Each part is packed as Open vSwitch lists it again, so that what a switch holds can
be compared with what it should hold. Tests hold these bytes equal to the frameworks' own.
"""

from collections.abc import Callable, Iterable, Iterator
from enum import IntEnum, IntFlag
from struct import Struct, pack
from typing import Literal, NamedTuple

VERSION = 4
IN_PORT, CONTROLLER, LOCAL = 0xFFFFFFF8, 0xFFFFFFFD, 0xFFFFFFFE
MAX_PORT = 0xFFFFFF00
ALL = ANY = NO_BUFFER = 0xFFFFFFFF
"""Every meter; no particular port or group; a packet that the switch has not buffered."""
ALL_TABLES = NO_TABLE = 0xFF
WHOLE_PACKET = 0xFFFF
VLAN_PRESENT = 0x1000

COOKIE = int.from_bytes(b"Tollway\0")
"""On every rule of ours. `MeterIds` may put a meter's id in its lower half."""
OWN_IDS = range(0x5400_0000, 0x5500_0000)
"""For groups and meters, which have no cookie. The requests' meters have `REQUEST_METERS`."""
REQUEST_METERS = range(1, 1 << 21)
AGENT_DATAPATH_ID = int.from_bytes(b"Tollway\x01")
"""The testbed's function agent dials in as if it were this switch."""
DATACENTER_AGENT_DATAPATH_ID = AGENT_DATAPATH_ID + 1
"""The same for the agent of one data centre, which then has to prove who it is."""
AGENT_DATAPATH_IDS = AGENT_DATAPATH_ID, DATACENTER_AGENT_DATAPATH_ID
EXPERIMENTER_ID = 0x00065457
"""Marks the messages to and from the function agent. It is in the locally administered range."""
NICIRA_ID = 0x00002320
"""Marks Open vSwitch's extensions."""


class MeterOrGroup(NamedTuple):
    kind: Literal["meter", "group"]
    id: int


RuleKey = tuple[int, int, bytes]
"""Table, priority, and fields in the order of `match`."""

Key = RuleKey | MeterOrGroup
"""What identifies an entry in its switch."""

TableEntry = tuple[Key, bytes]
"""A rule with its instructions, a meter with its flags and bands, or a group with its buckets."""


class Type(IntEnum):
    HELLO = 0
    ERROR = 1
    ECHO_REQUEST = 2
    ECHO_REPLY = 3
    EXPERIMENTER = 4
    FEATURES_REQUEST = 5
    FEATURES_REPLY = 6
    SET_CONFIG = 9
    PACKET_IN = 10
    PORT_STATUS = 12
    PACKET_OUT = 13
    FLOW_MOD = 14
    GROUP_MOD = 15
    MULTIPART_REQUEST = 18
    MULTIPART_REPLY = 19
    BARRIER_REQUEST = 20
    BARRIER_REPLY = 21
    ROLE_REQUEST = 24
    ROLE_REPLY = 25
    METER_MOD = 29


class Role(IntEnum):
    NO_CHANGE = 0
    EQUAL = 1
    MASTER = 2
    SLAVE = 3


class Multipart(IntEnum):
    DESC = 0
    FLOW = 1
    AGGREGATE = 2
    PORT_STATS = 4
    GROUP_DESC = 7
    GROUP_FEATURES = 8
    METER = 9
    METER_CONFIG = 10
    METER_FEATURES = 11
    PORT_DESC = 13


class Experiment(IntEnum):
    """The kinds of our own experimenter message."""

    CALL = 0
    """To the agent, a call. From it, the reason why a call failed."""
    REPORT = 1
    CONTINUED = 2
    """A piece of a report that does not fit in one message. The last piece is a `REPORT`."""
    RESULT = 3
    """From the agent, a piece of what a call returns."""


_BASIC_CLASS = 0x8000
_NXM_1 = (_BASIC_CLASS ^ 0x0001) << 7
_ERICSSON = (_BASIC_CLASS ^ 0x1000) << 7


class Field(IntEnum):
    """The standard fields' numbers. Higher bits say how another class differs from theirs."""

    IN_PORT = 0
    METADATA = 2
    ETH_DST = 3
    ETH_SRC = 4
    ETH_TYPE = 5
    VLAN_VID = 6
    IP_PROTO = 10
    IPV4_SRC = 11
    IPV4_DST = 12
    TCP_SRC = 13
    TCP_DST = 14
    UDP_SRC = 15
    UDP_DST = 16
    ICMPV4_TYPE = 19
    ARP_OP = 21
    ARP_SPA = 22
    ARP_TPA = 23
    ARP_SHA = 24
    ARP_THA = 25
    IPV6_SRC = 26
    IPV6_DST = 27
    ICMPV6_TYPE = 29
    IPV6_ND_SLL = 32
    IPV6_ND_TLL = 33
    # Open vSwitch's own, from ovs-fields(7).
    REG0 = _NXM_1 | 0
    IP_FRAG = _NXM_1 | 26
    CT_STATE = _NXM_1 | 105
    CT_ZONE = _NXM_1 | 106
    CT_MARK = _NXM_1 | 107
    CT_NW_PROTO = _NXM_1 | 119
    CT_TP_SRC = _NXM_1 | 124
    CT_TP_DST = _NXM_1 | 125
    ND_RESERVED = _ERICSSON | 1
    ND_OPTIONS_TYPE = _ERICSSON | 2


class NxmField(IntEnum):
    """Whole headers in Open vSwitch's older numbering, which `move` needs. The last byte is the
    field's size."""

    IN_PORT = 0x0000_0002
    ETH_DST = 0x0000_0206
    ETH_SRC = 0x0000_0406
    ARP_SPA = 0x0000_2004
    ARP_TPA = 0x0000_2204
    REG0 = 0x0001_0004
    ARP_SHA = 0x0001_2206
    ARP_THA = 0x0001_2406
    IPV6_SRC = 0x0001_2610
    IPV6_DST = 0x0001_2810
    ND_TARGET = 0x0001_2E10


class EtherType(IntEnum):
    IPV4 = 0x0800
    ARP = 0x0806
    VLAN = 0x8100
    IPV6 = 0x86DD
    LOCAL_EXPERIMENTAL = 0x88B5


class CtState(IntFlag):
    """The bits of `Field.CT_STATE`, which has four bytes."""

    NEW = 0x01
    ESTABLISHED = 0x02
    RELATED = 0x04
    REPLY = 0x08
    INVALID = 0x10
    TRACKED = 0x20


class Fragment(IntFlag):
    """The bits of `Field.IP_FRAG`, which has one byte."""

    ANY = 1
    LATER = 2


class FragmentMode(IntEnum):
    NORMAL = 0
    DROP = 1


class Action(IntEnum):
    OUTPUT = 0
    PUSH_VLAN = 17
    POP_VLAN = 18
    GROUP = 22
    SET_FIELD = 25
    EXPERIMENTER = 0xFFFF


class NxAction(IntEnum):
    REG_MOVE = 6
    CT = 35


class Instruction(IntEnum):
    GOTO_TABLE = 1
    WRITE_METADATA = 2
    APPLY_ACTIONS = 4
    METER = 6


class GroupType(IntEnum):
    ALL = 0
    FAST_FAILOVER = 3


class MeterFlag(IntFlag):
    KBPS = 1
    PKTPS = 2
    BURST = 4
    STATS = 8


HEADER = Struct("!BBHI")
"""Version, type, length and transaction id."""
EXPERIMENTER_BODY = 16
MATCH_OXM = 1
BAND_DROP = 1
WATCHED_PRIORITY = 60_000
"""A switch reports the loss of a rule with this priority or 0, which shows that it was wiped."""

_ADD, _MODIFY, DELETE, _DELETE_STRICT = 0, 1, 2, 4
_SEND_FLOW_REM = 1
_CT_COMMIT = 1
_NO_BUFFER_PORT_OR_GROUP = pack("!III", NO_BUFFER, ANY, ANY)
_FLOW_MOD = Struct("!BBH4xQ8xBB4xH12sH2xHH")
_METER_OR_GROUP_MOD = Struct("!BBH4xH2sI")
_MOD_TYPES = {"meter": Type.METER_MOD, "group": Type.GROUP_MOD}
_REQUEST_METER_FLAGS = MeterFlag.KBPS | MeterFlag.BURST | MeterFlag.STATS
_FIELD_NAMES = {name ^ _BASIC_CLASS << 7: name.name.lower() for name in Field}


def message(kind: Type, body: bytes = b"", xid: int = 0, version: int = VERSION) -> bytes:
    return HEADER.pack(version, kind, HEADER.size + len(body), xid) + body


BARRIER = message(Type.BARRIER_REQUEST)


def is_our_cookie(cookie: int) -> bool:
    return cookie >> 32 == COOKIE >> 32


def experimenter(data: bytes, kind: Experiment = Experiment.CALL) -> bytes:
    """As many messages as it takes to hold the data."""
    most = 0xFFFF - EXPERIMENTER_BODY
    messages = []
    for start in range(0, len(data), most):
        is_continued = kind == Experiment.REPORT and start + most < len(data)
        header = pack("!II", EXPERIMENTER_ID, Experiment.CONTINUED if is_continued else kind)
        messages.append(message(Type.EXPERIMENTER, header + data[start : start + most]))
    return b"".join(messages)


def packet_out(actions: bytes, frame: bytes) -> bytes:
    header = pack("!IIH6x", NO_BUFFER, CONTROLLER, len(actions))
    return message(Type.PACKET_OUT, header + actions + frame)


def set_fragment_mode(mode: FragmentMode) -> bytes:
    return message(Type.SET_CONFIG, pack("!HH", mode, WHOLE_PACKET))


def field(name: Field, value: bytes, mask: bytes = b"") -> bytes:
    """A mask of all ones is left out, and with a mask of all zeros the whole field is."""
    if mask and not any(mask):
        return b""
    if mask.count(0xFF) == len(mask):
        mask = b""
    header = _BASIC_CLASS << 16 ^ name << 9 | bool(mask) << 8 | len(value) + len(mask)
    return header.to_bytes(4) + value + mask


def match(*fields: bytes) -> bytes:
    """The fields in ascending order, the standard ones first, as their prerequisites demand."""
    return b"".join(sorted(split_fields(b"".join(fields)), key=lambda each: (not each[0], each)))


def split_fields(fields: bytes) -> Iterator[bytes]:
    start = 0
    while start < len(fields):
        end = start + 4 + fields[start + 3]
        yield fields[start:end]
        start = end


def set_field(name: Field, value: bytes) -> bytes:
    """For values of up to eight bytes."""
    return pack("!HH12s", Action.SET_FIELD, 16, field(name, value))


def output(port: int) -> bytes:
    return pack("!HHIH6x", Action.OUTPUT, 16, port, WHOLE_PACKET if port == CONTROLLER else 0)


def to_group(group_id: int) -> bytes:
    return pack("!HHI", Action.GROUP, 8, group_id)


def push_vlan(vlan_id: int) -> bytes:
    return pack("!HHH2x", Action.PUSH_VLAN, 8, EtherType.VLAN) + set_vlan(vlan_id)


def set_vlan(vlan_id: int) -> bytes:
    return set_field(Field.VLAN_VID, (VLAN_PRESENT | vlan_id).to_bytes(2))


def pop_vlan() -> bytes:
    return pack("!HH4x", Action.POP_VLAN, 8)


def conntrack(
    table: int = NO_TABLE, zone: int = 0, *, commit: bool = False, actions: bytes = b""
) -> bytes:
    """Open vSwitch's `ct`. A tracked, reassembled copy of the packet goes on in `table`."""
    return _nicira(NxAction.CT, pack("!H4xHB5x", commit * _CT_COMMIT, zone, table) + actions)


def move(source: NxmField, target: NxmField) -> bytes:
    """Open vSwitch's copy of one whole field into another."""
    return _nicira(NxAction.REG_MOVE, pack("!H4xII", 8 * (source & 0xFF), source, target))


def _nicira(subtype: NxAction, body: bytes) -> bytes:
    return pack("!HHIH", Action.EXPERIMENTER, 10 + len(body), NICIRA_ID, subtype) + body


def through_meter(meter_id: int) -> bytes:
    """A rule's instructions go in this order: this, `apply`, `write_metadata`, `goto`."""
    return pack("!HHI", Instruction.METER, 8, meter_id)


def apply(actions: bytes) -> bytes:
    return pack("!HH4x", Instruction.APPLY_ACTIONS, 8 + len(actions)) + actions


def write_metadata(value: int, mask: int = (1 << 64) - 1) -> bytes:
    return pack("!HH4xQQ", Instruction.WRITE_METADATA, 24, value, mask)


def goto(table: int) -> bytes:
    return pack("!HHB3x", Instruction.GOTO_TABLE, 8, table)


def meter(
    meter_id: int, rate: int, burst: int, flags: MeterFlag = _REQUEST_METER_FLAGS
) -> tuple[MeterOrGroup, bytes]:
    """A meter that drops what exceeds the rate: in kbit/s and kbit, unless the flags differ."""
    return MeterOrGroup("meter", meter_id), pack("!HHHII4x", flags, BAND_DROP, 16, rate, burst)


def bucket(actions: bytes, watch_port: int = ANY, watch_group: int = ANY) -> bytes:
    return pack("!H2xII4x", 16 + len(actions), watch_port, watch_group) + actions


def group(
    group_id: int, buckets: Iterable[bytes], kind: GroupType = GroupType.FAST_FAILOVER
) -> TableEntry:
    return MeterOrGroup("group", group_id), pack("!Bx", kind) + b"".join(buckets)


def add(key: Key, body: bytes) -> bytes:
    if isinstance(key, MeterOrGroup):
        return _meter_or_group_mod(_ADD, key, body)
    return _flow_mod(_ADD, key, body, _SEND_FLOW_REM * (key[1] in (0, WATCHED_PRIORITY)))


def replace(key: Key, body: bytes) -> bytes:
    if isinstance(key, MeterOrGroup):
        return _meter_or_group_mod(_MODIFY, key, body)
    return add(key, body)


def delete(key: Key) -> bytes:
    """Deleting a meter or a group also deletes the rules that use it."""
    if isinstance(key, MeterOrGroup):
        return _meter_or_group_mod(DELETE, key, bytes(2))
    return _flow_mod(_DELETE_STRICT, key, b"", 0)


def _flow_mod(command: int, key: RuleKey, instructions: bytes, flags: int) -> bytes:
    table, priority, fields = key
    match_size = 4 + len(fields)
    rest = fields + bytes(-match_size % 8) + instructions
    start = _FLOW_MOD.pack(
        VERSION, Type.FLOW_MOD, _FLOW_MOD.size + len(rest), COOKIE,
        table, command, priority, _NO_BUFFER_PORT_OR_GROUP, flags, MATCH_OXM, match_size,
    )  # fmt: skip
    return start + rest


def _meter_or_group_mod(command: int, key: MeterOrGroup, body: bytes) -> bytes:
    """Both are a command, two bytes of flags or type, an id, and then bands or buckets."""
    size = _METER_OR_GROUP_MOD.size + len(body) - 2
    start = _METER_OR_GROUP_MOD.pack(VERSION, _MOD_TYPES[key.kind], size, command, body[:2], key.id)
    return start + body[2:]


def in_order(
    changes: Iterable[bytes], join_rules: Callable[[list[bytes]], bytes] = b"".join
) -> bytes:
    """Join changes so that a meter or group exists for as long as a rule uses it.

    A switch may reorder messages unless a barrier stands between them.
    """
    first, rules, last = [], [], []
    for change in changes:
        if change[1] == Type.FLOW_MOD:
            rules.append(change)
        elif change[1] in (Type.METER_MOD, Type.GROUP_MOD) and change[9] == DELETE:
            last.append(change)
        else:
            first.append(change)
    steps = b"".join(first), join_rules(rules), b"".join(last)
    return BARRIER.join(filter(None, steps))


def records(data: bytes, start: int, size_at: int) -> Iterator[bytes]:
    """Split a run of records, each of which holds its own size in two bytes at `size_at`."""
    while size := int.from_bytes(data[start + size_at : start + size_at + 2]):
        yield data[start : start + size]
        start += size


def is_meter(key: Key) -> bool:
    return key[0] == "meter"


def rules_among(keys: Iterable[Key]) -> list[RuleKey]:
    return [key for key in keys if not isinstance(key, MeterOrGroup)]


def describe(key: Key) -> str:
    if isinstance(key, MeterOrGroup):
        return f"{key.kind} {key.id}"
    table, priority, fields = key
    texts = (
        f"{_FIELD_NAMES.get(int.from_bytes(each[:3]) >> 1, '?')}={each[4:].hex()}"
        for each in split_fields(fields)
    )
    return " ".join([f"table={table} priority={priority}", *texts])
