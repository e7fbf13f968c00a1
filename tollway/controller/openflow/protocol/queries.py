"""Questions to a switch, as bytes, and what its answers say."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from struct import Struct, pack, unpack_from
from typing import Any, NamedTuple, Self

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import (
    Action,
    Field,
    Instruction,
    Key,
    MeterOrGroup,
    Multipart,
    RuleKey,
    Type,
)

_MULTIPART_BODY = 16
_FLOW_STATS_MATCH = 48
_FLOW_STATS = Struct("!HB9xH10xQQQ2xH")
_sorted_match = lru_cache(1 << 17)(codec.match)
_PACKET_IN_MATCH = 24
_PORT_DESC = Struct("!I4x6s2x16sII24x")
_PORT_DOWN = _LINK_DOWN = 1
_LIVE = 4
_PORT_STATS = Struct("!I20xQQ72x")
_UNKNOWN_COUNT = (1 << 64) - 1
_METER_STATS = Struct("!16xQQI4xQQ")
_IN_PORT_HEADER = codec.field(Field.IN_PORT, bytes(4))[:4]


class Features(NamedTuple):
    """What a switch can do, beyond what OpenFlow 1.3 demands of all."""

    meters: int = 0
    """How many it has."""
    fast_failover: bool = False
    conntrack: bool = False
    open_vswitch: bool = False
    rewrites_arp: bool = False
    """Whether it can set ARP's fields. Open vSwitch is not asked, since it can copy them too."""
    matches_ipv6: bool = True
    rewrites_ndp: bool = False
    """Whether it can turn a neighbour solicitation into its answer."""
    splits_replies: bool = True
    """BOFUSS does not, and garbles a list of rules that is longer than one message."""


class PortState(NamedTuple):
    is_up: bool
    is_live: bool
    """Fit for a fast-failover group. With BFD, this is its verdict. Not all switches report it."""
    mac: str

    @classmethod
    def of(cls, config: int, state: int, mac: str) -> Self:
        return cls(not (config & _PORT_DOWN or state & _LINK_DOWN), bool(state & _LIVE), mac)


class MeterReading(NamedTuple):
    """None stands for a counter that the switch does not keep."""

    rate: int
    packets: int | None
    """All that came to the meter, as `bytes` is."""
    bytes: int | None
    dropped_packets: int | None
    dropped_bytes: int | None
    age: int | None
    """In seconds."""

    @property
    def counts(self) -> tuple[int | None, ...]:
        """The packets and bytes that it let through, and those that it dropped."""
        dropped = self.dropped_packets, self.dropped_bytes
        pairs = zip((self.packets, self.bytes), dropped, strict=True)
        return *(came and came - (lost or 0) for came, lost in pairs), *dropped


class HeldTables(NamedTuple):
    entries: dict[Key, bytes]
    foreign: set[Key]
    """The rules among them that lack our cookie."""


def _ask(part: Multipart, body: bytes = b"") -> bytes:
    return codec.message(Type.MULTIPART_REQUEST, pack("!H6x", part) + body)


def _bodies(replies: Iterable[bytes], part: Multipart) -> Iterator[bytes]:
    for reply in replies:
        if reply[1] == Type.MULTIPART_REPLY and int.from_bytes(reply[8:10]) == part:
            yield reply[_MULTIPART_BODY:]


def _records(replies: Iterable[bytes], part: Multipart, size_at: int = 0) -> Iterator[bytes]:
    return (each for body in _bodies(replies, part) for each in codec.records(body, 0, size_at))


def _fixed_records(replies: Iterable[bytes], part: Multipart, layout: Struct) -> Iterator[Any]:
    for body in _bodies(replies, part):
        yield from layout.iter_unpack(body[: len(body) - len(body) % layout.size])


def ask_for_features() -> bytes:
    """A switch may refuse any of these, which `read_features` takes as a no."""
    return _ask(Multipart.DESC) + _ask(Multipart.METER_FEATURES) + _ask(Multipart.GROUP_FEATURES)


def read_features(replies: list[bytes]) -> Features:
    """What the switch claims. It may be able to do more, which only a trial shows."""
    meters, group_types = 0, 0
    for body in _bodies(replies, Multipart.METER_FEATURES):
        meters = int.from_bytes(body[:4])
    for body in _bodies(replies, Multipart.GROUP_FEATURES):
        group_types = int.from_bytes(body[:4])
    description = b"".join(_bodies(replies, Multipart.DESC))
    has_failover = bool(group_types >> codec.GroupType.FAST_FAILOVER & 1)
    return Features(
        meters,
        has_failover,
        open_vswitch=b"Nicira" in description or b"Open vSwitch" in description,
        splits_replies=b"Reference Userspace Switch" not in description,
    )


def listed_size(entries: Iterable[codec.TableEntry]) -> int:
    """The bytes that the rules among these take in a switch's list."""
    return sum(
        _FLOW_STATS_MATCH + (len(key[2]) + 11) // 8 * 8 + len(instructions)
        for key, instructions in entries
        if not isinstance(key, MeterOrGroup)
    )


def ask_for_rules(table: int = codec.ALL_TABLES, fields: bytes = b"") -> bytes:
    """The rules whose match says at least as much as `fields`."""
    size = 4 + len(fields)
    selection = pack("!B3xII20xHH", table, codec.ANY, codec.ANY, codec.MATCH_OXM, size)
    return _ask(Multipart.FLOW, selection + fields + bytes(-size % 8))


def ask_for_rule_count() -> bytes:
    return _ask(Multipart.AGGREGATE, ask_for_rules()[_MULTIPART_BODY:])


def read_rule_count(replies: Iterable[bytes]) -> int | None:
    return next(
        (int.from_bytes(body[16:20]) for body in _bodies(replies, Multipart.AGGREGATE)), None
    )


def ask_for_role(role: codec.Role, generation_id: int) -> bytes:
    return codec.message(Type.ROLE_REQUEST, pack("!I4xQ", role, generation_id))


def read_role(replies: Iterable[bytes]) -> tuple[int, int] | None:
    """Our role, and the switch's generation id."""
    found = (each for each in replies if each[1] == Type.ROLE_REPLY)
    return next(((int.from_bytes(each[8:12]), int.from_bytes(each[16:24])) for each in found), None)


def ask_for_entries(*, groups: bool = True) -> bytes:
    meters = _ask(Multipart.METER_CONFIG, pack("!I4x", codec.ALL))
    return ask_for_rules() + meters + (_ask(Multipart.GROUP_DESC) if groups else b"")


def _rules(replies: Iterable[bytes]) -> Iterator[tuple[RuleKey, bytes, int, int, int]]:
    """Each rule's key, instructions, cookie, packets and bytes. Every audit passes through here."""
    for body in _bodies(replies, Multipart.FLOW):
        start, last = 0, len(body) - _FLOW_STATS.size
        while start <= last:
            size, table, priority, cookie, packets, octets, match_size = _FLOW_STATS.unpack_from(
                body, start
            )
            end = start + _FLOW_STATS_MATCH + match_size
            key = table, priority, _sorted_match(body[start + _FLOW_STATS.size : end])
            start += size or len(body)
            yield key, body[end + -match_size % 8 : start], cookie, packets, octets


def read_entries(replies: list[bytes]) -> HeldTables:
    held = entries, foreign = HeldTables({}, set())
    for key, instructions, cookie, _, _ in _rules(replies):
        entries[key] = instructions
        if cookie != codec.COOKIE and not codec.is_our_cookie(cookie):
            foreign.add(key)
    for record in _records(replies, Multipart.METER_CONFIG):
        entries[MeterOrGroup("meter", int.from_bytes(record[4:8]))] = record[2:4] + record[8:]
    for record in _records(replies, Multipart.GROUP_DESC):
        entries[MeterOrGroup("group", int.from_bytes(record[4:8]))] = record[2:4] + record[8:]
    return held


def read_rule_counts(replies: Iterable[bytes]) -> dict[RuleKey, tuple[int, int]]:
    """By rule: the packets and bytes that it matched."""
    return {key: (packets, octets) for key, _, _, packets, octets in _rules(replies)}


def meters_and_groups_of(instructions: bytes) -> Iterator[Key]:
    """Those that a rule uses."""
    for instruction in codec.records(instructions, 0, size_at=2):
        kind = int.from_bytes(instruction[:2])
        if kind == Instruction.METER:
            yield MeterOrGroup("meter", int.from_bytes(instruction[4:8]))
        elif kind == Instruction.APPLY_ACTIONS:
            for action in codec.records(instruction, 8, size_at=2):
                if int.from_bytes(action[:2]) == Action.GROUP:
                    yield MeterOrGroup("group", int.from_bytes(action[4:8]))


def ask_for_meters(meter_id: int = codec.ALL) -> bytes:
    body = pack("!I4x", meter_id)
    return _ask(Multipart.METER_CONFIG, body) + _ask(Multipart.METER, body)


def read_meters(replies: list[bytes]) -> dict[int, MeterReading]:
    """By id, every meter that the switch lists. One without statistics has no counts."""
    statistics = {
        int.from_bytes(record[:4]): _METER_STATS.unpack_from(record.ljust(56, b"\xff"))
        for record in _records(replies, Multipart.METER, size_at=4)
    }
    meters = {}
    for record in _records(replies, Multipart.METER_CONFIG):
        meter_id, rate = int.from_bytes(record[4:8]), int.from_bytes(record[12:16])
        if meter_id in statistics:
            packets, size, age, *dropped = statistics[meter_id]
            meters[meter_id] = MeterReading(rate, *map(_known, (packets, size, *dropped, age)))
        else:
            meters[meter_id] = MeterReading(rate, None, None, None, None, None)
    return meters


def _known(count: int) -> int | None:
    """A counter that a switch does not keep has all its bits set."""
    return None if count >> 63 else count


def ask_for_ports() -> bytes:
    return _ask(Multipart.PORT_DESC)


def read_ports(replies: list[bytes]) -> dict[int, PortState] | None:
    """None if the switch has not answered the question."""
    if next(_bodies(replies, Multipart.PORT_DESC), None) is None:
        return None
    ports = _fixed_records(replies, Multipart.PORT_DESC, _PORT_DESC)
    return {
        number: PortState.of(config, state, mac.hex(":"))
        for number, mac, _, config, state in ports
        if number <= codec.MAX_PORT
    }


def read_local_port_name(replies: Iterable[bytes]) -> str | None:
    """In Open vSwitch, this is the bridge's name."""
    for number, _, name, *_ in _fixed_records(replies, Multipart.PORT_DESC, _PORT_DESC):
        if number == codec.LOCAL:
            return str(name.partition(b"\0")[0].decode(errors="replace"))
    return None


def ask_for_port_counts(port: int = codec.ANY) -> bytes:
    return _ask(Multipart.PORT_STATS, pack("!I4x", port))


def read_sent_bytes(replies: Iterable[bytes]) -> dict[int, int]:
    """By port, from the replies to `ask_for_port_counts`."""
    counts = _fixed_records(replies, Multipart.PORT_STATS, _PORT_STATS)
    return {port: sent for port, _, sent in counts if sent != _UNKNOWN_COUNT}


def read_received_bytes(replies: Iterable[bytes]) -> dict[int, int]:
    counts = _fixed_records(replies, Multipart.PORT_STATS, _PORT_STATS)
    return {port: received for port, received, _ in counts}


def read_packet_in_table(message: bytes) -> int:
    """The table of the rule that sent the frame."""
    return message[15]


def read_packet_in(message: bytes) -> tuple[int, int, bytes]:
    """The cookie of the rule that sent the frame, the port that it came in at, and the frame."""
    cookie, match_size = unpack_from("!16xQ2xH", message)
    end = _PACKET_IN_MATCH + match_size
    port = 0
    for each in codec.split_fields(message[_PACKET_IN_MATCH + 4 : end]):
        if each.startswith(_IN_PORT_HEADER):
            port = int.from_bytes(each[4:])
            break
    cookie = codec.COOKIE if codec.is_our_cookie(cookie) else cookie
    return cookie, port, message[end + -match_size % 8 + 2 :]
