"""A switch of another make, played by a script."""

import threading
from contextlib import closing, suppress
from struct import pack

from tollway.controller.openflow.protocol import codec
from tollway.controller.openflow.protocol.codec import Multipart, Type
from tollway.controller.openflow.transport.channel import Channel


class ScriptedSwitch(threading.Thread):
    """Waits for the controller's hello if `is_shy`, lists no ports, and accepts every rule."""

    def __init__(self, connection, dpid, is_shy=False, meters=1000):
        super().__init__(daemon=True)
        self.channel, self.dpid, self.is_shy, self.meters = (
            Channel(connection),
            dpid,
            is_shy,
            meters,
        )
        self.received = []
        self.hangs_up_on_change = False
        self.may_read = threading.Event()
        self.may_read.set()
        self.start()

    def run(self):
        with closing(self.channel), suppress(OSError):
            if self.is_shy:
                self.channel.peek()
            self.channel.sendall(codec.message(Type.HELLO))
            while (message := self.channel.read_message()) and self.may_read.wait():
                _, kind, _, xid = codec.HEADER.unpack_from(message)
                self.received.append(kind)
                if kind in (Type.FLOW_MOD, Type.METER_MOD) and self.hangs_up_on_change:
                    return
                if answer := self.answer(kind, message):
                    self.channel.sendall(codec.message(*answer, xid))

    def answer(self, kind, message):
        if kind == Type.MULTIPART_REQUEST:
            part = int.from_bytes(message[8:10])
            if part in (Multipart.GROUP_FEATURES, Multipart.GROUP_DESC):
                return Type.ERROR, pack("!HH", 1, 2) + message  # OFPBRC_BAD_MULTIPART
            features = pack("!III4x", self.meters, 1 << codec.BAND_DROP, 0xF)
            return Type.MULTIPART_REPLY, message[8:16] + features * (
                part == Multipart.METER_FEATURES
            )
        bodies = {Type.FEATURES_REQUEST: pack("!Q16x", self.dpid), Type.BARRIER_REQUEST: b""}
        return (kind + 1, bodies[kind]) if kind in bodies else None
