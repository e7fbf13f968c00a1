"""Many rule changes as one bundle, which OpenFlow 1.3 has as its extension 230."""

from collections.abc import Sequence
from struct import pack

from tollway.controller.openflow.protocol.codec import HEADER, OWN_IDS, VERSION, Type, message

ONF_ID = 0x4F4E4600
SMALLEST_BUNDLE = 1000
"""Open vSwitch takes 50 messages at a turn, and reviews its state after each turn that changed a
rule. A bundle saves those reviews, but holds up a userspace switch while it is committed."""

_BUNDLE_CONTROL, _BUNDLE_ADD_MESSAGE = 2300, 2301
_OPEN_REQUEST, _COMMIT_REQUEST = 0, 4
_ATOMIC_AND_ORDERED = 3
_OPEN, _COMMIT = (
    message(
        Type.EXPERIMENTER,
        pack("!IIIHH", ONF_ID, _BUNDLE_CONTROL, OWN_IDS[0], step, _ATOMIC_AND_ORDERED),
    )
    for step in (_OPEN_REQUEST, _COMMIT_REQUEST)
)
_ADD = pack("!III2xH", ONF_ID, _BUNDLE_ADD_MESSAGE, OWN_IDS[0], _ATOMIC_AND_ORDERED)
MESSAGE_AT = HEADER.size + len(_ADD)


def holds_message(part: bytes | bytearray) -> bool:
    """Whether this adds a message to a bundle. That one then begins at `MESSAGE_AT`."""
    return part[1] == Type.EXPERIMENTER and part.startswith(_ADD, HEADER.size)


def bundle_if_many(changes: Sequence[bytes]) -> bytes:
    """The switch makes a bundle's changes all at once, or none of them."""
    if len(changes) < SMALLEST_BUNDLE:
        return b"".join(changes)
    parts = [
        HEADER.pack(VERSION, Type.EXPERIMENTER, MESSAGE_AT + len(each), 0) + _ADD + each
        for each in changes
    ]
    return _OPEN + b"".join(parts) + _COMMIT
