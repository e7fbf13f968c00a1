"""A switch of another make, played by a script."""

import threading
from contextlib import closing, suppress
from dataclasses import dataclass, field
from struct import pack, unpack_from

from os_ken.ofproto import ofproto_v1_3 as ofproto

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Multipart, Role, Type
from tollway.controller.openflow.transport.connection import Channel

BAD_MULTIPART = ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_BAD_MULTIPART
BAD_TYPE = ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_BAD_TYPE
CHANGES = Type.FLOW_MOD, Type.METER_MOD, Type.GROUP_MOD


class Refused(Exception):
    pass


@dataclass
class Hardware:
    """What a switch can do and what it holds, which all its connections share.

    It takes meter ids from 1 to `max_meter` only, and reports no change of a port by itself.
    """

    max_meter: int = 1000
    meter_flags: int = 0xF
    has_groups: bool = False
    has_roles: bool = True
    has_true_bitmaps: bool = True
    """If not, they deny everything."""
    description: bytes = b""
    greeting: bytes = b""
    """What it sends right after its hello."""
    returns_markers: bool = False
    """Whether a frame that it is told to send to the controller comes back."""
    ports: dict = field(default_factory=dict)
    """Whether each is up."""
    rules: dict = field(default_factory=dict)
    meters: dict = field(default_factory=dict)
    groups: dict = field(default_factory=dict)
    packets: dict = field(default_factory=dict)
    """By meter."""
    generation: int | None = None
    master: object = None
    slaves: set = field(default_factory=set)
    refusals: list = field(default_factory=list)
    lock: object = field(default_factory=threading.Lock)


class ScriptedSwitch(threading.Thread):
    """One connection. It waits for the controller's hello if `is_shy`, and forwards nothing."""

    def __init__(self, connection, dpid, is_shy=False, hardware=None, auxiliary_id=0):
        super().__init__(daemon=True)
        self.channel, self.dpid, self.is_shy = Channel(connection), dpid, is_shy
        self.hardware, self.auxiliary_id = hardware or Hardware(), auxiliary_id
        self.received = []
        self.hangs_up_on_change = False
        self.may_read = threading.Event()
        self.may_read.set()
        self.start()

    def run(self):
        with closing(self.channel), suppress(OSError):
            if self.is_shy:
                self.channel.peek()
            self.channel.sendall(codec.message(Type.HELLO) + self.hardware.greeting)
            while (message := self.channel.read_message()) and self.may_read.wait():
                _, kind, _, xid = codec.HEADER.unpack_from(message)
                self.received.append(kind)
                if kind in CHANGES and self.hangs_up_on_change:
                    return
                try:
                    with self.hardware.lock:
                        answers = list(self.answer(kind, message))
                except Refused as refusal:
                    self.hardware.refusals.append(refusal.args)
                    answers = [(Type.ERROR, pack("!HH", *refusal.args) + message[:64])]
                for answer in answers:
                    self.channel.sendall(codec.message(*answer, xid))

    def answer(self, kind, message):
        if kind in CHANGES and self in self.hardware.slaves:
            raise Refused(ofproto.OFPET_BAD_REQUEST, ofproto.OFPBRC_IS_SLAVE)
        match kind:
            case Type.FEATURES_REQUEST:
                yield Type.FEATURES_REPLY, pack("!Q5xB10x", self.dpid, self.auxiliary_id)
            case Type.BARRIER_REQUEST:
                yield Type.BARRIER_REPLY, b""
            case Type.ROLE_REQUEST:
                yield Type.ROLE_REPLY, self._change_role(*unpack_from("!I4xQ", message, 8))
            case Type.PACKET_OUT if self.hardware.returns_markers:
                if message[24:40] == codec.output(codec.CONTROLLER):
                    arrival = codec.field(codec.Field.IN_PORT, codec.CONTROLLER.to_bytes(4))
                    yield Type.PACKET_IN, pack("!16xHH14s", 1, 12, arrival) + message[40:]
            case Type.FLOW_MOD:
                self._change_rule(message)
            case Type.METER_MOD:
                self._change_meter(message)
            case Type.GROUP_MOD if not self.hardware.has_groups:
                raise Refused(*BAD_TYPE)
            case Type.GROUP_MOD:
                _store(self.hardware.groups, message)
            case Type.MULTIPART_REQUEST:
                part = int.from_bytes(message[8:10])
                records = self._records(part, message[16:]) or [b""]
                for left, record in zip(range(len(records))[::-1], records, strict=True):
                    yield Type.MULTIPART_REPLY, pack("!HH4x", part, left > 0) + record

    def _change_role(self, role, generation):
        hardware = self.hardware
        if not hardware.has_roles:
            raise Refused(*BAD_TYPE)
        if role in (Role.MASTER, Role.SLAVE):
            if hardware.generation is not None and (generation - hardware.generation) >> 63 & 1:
                raise Refused(ofproto.OFPET_ROLE_REQUEST_FAILED, ofproto.OFPRRFC_STALE)
            hardware.generation = generation
            hardware.slaves.add(self)
            if role == Role.MASTER:
                hardware.slaves = (hardware.slaves | {hardware.master}) - {self}
                hardware.master = self
        role = Role.MASTER if hardware.master is self else Role.EQUAL
        generation = (1 << 64) - 1 if hardware.generation is None else hardware.generation
        return pack("!I4xQ", Role.SLAVE if self in hardware.slaves else role, generation)

    def _change_rule(self, message):
        cookie, table, command, priority, match_size = unpack_from("!8xQ8xBB4xH18xH", message)
        end = 48 + match_size + -match_size % 8
        key = table, priority, message[48:end]
        if command == ofproto.OFPFC_DELETE_STRICT:
            self.hardware.rules.pop(key, None)
        elif meter_of(message[end:]) not in (None, *self.hardware.meters):
            raise Refused(ofproto.OFPET_METER_MOD_FAILED, ofproto.OFPMMFC_UNKNOWN_METER)
        else:
            self.hardware.rules[key] = cookie, message[end:]

    def _change_meter(self, message):
        hardware = self.hardware
        command, flags, meter_id = unpack_from("!HHI", message, 8)
        for is_wrong, code in (
            (not 1 <= meter_id <= hardware.max_meter, ofproto.OFPMMFC_INVALID_METER),
            (flags & ~hardware.meter_flags, ofproto.OFPMMFC_BAD_FLAGS),
            (not command and meter_id in hardware.meters, ofproto.OFPMMFC_METER_EXISTS),
        ):
            if is_wrong:
                raise Refused(ofproto.OFPET_METER_MOD_FAILED, code)
        _store(hardware.meters, message)
        hardware.packets.pop(meter_id, None)
        if meter_id not in hardware.meters:
            rules = hardware.rules.items()
            hardware.rules = {key: rule for key, rule in rules if meter_of(rule[1]) != meter_id}

    def _records(self, part, question):
        hardware = self.hardware
        if part in (Multipart.GROUP_FEATURES, Multipart.GROUP_DESC) and not hardware.has_groups:
            raise Refused(*BAD_MULTIPART)
        match part:
            case Multipart.DESC:
                return [hardware.description.ljust(1056, b"\0")]
            case Multipart.METER_FEATURES:
                bitmaps = (2, hardware.meter_flags) if hardware.has_true_bitmaps else (0, 0)
                return [pack("!III4x", hardware.max_meter, *bitmaps)]
            case Multipart.GROUP_FEATURES:
                return [pack("!I36x", 0xF * hardware.has_true_bitmaps)]
            case Multipart.PORT_DESC:
                return [pack("!I32xI24x", port, not up) for port, up in hardware.ports.items()]
            case Multipart.AGGREGATE:
                return [pack("!16xI4x", len(hardware.rules))]
            case Multipart.FLOW:
                return [
                    pack("!HB9xH10xQ16x", 48 + len(match + body), table, priority, cookie)
                    + match
                    + body
                    for (table, priority, match), (cookie, body) in hardware.rules.items()
                    if question[0] in (table, codec.ALL_TABLES)
                ]
            case Multipart.METER_CONFIG | Multipart.GROUP_DESC:
                held = hardware.meters if part == Multipart.METER_CONFIG else hardware.groups
                return [pack("!H", 2 + len(each)) + each for each in held.values()]
            case Multipart.METER:
                return [
                    pack("!IH10xQQ24x", each, 56, *[hardware.packets.get(each, 0)] * 2)
                    for each in hardware.meters
                    if int.from_bytes(question[:4]) in (each, codec.ALL)
                ]
        return []


def meter_of(instructions):
    is_metered = instructions[:2] == pack("!H", ofproto.OFPIT_METER)
    return int.from_bytes(instructions[4:8]) if is_metered else None


def _store(entries, message):
    command, key = unpack_from("!H2xI", message, 8)
    if command == ofproto.OFPMC_DELETE:
        entries.pop(key, None)
    else:
        entries[key] = message[10:]
