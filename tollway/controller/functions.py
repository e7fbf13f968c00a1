"""What the data plane asks of whatever runs the network functions."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

TAG_BITS = 24
REPLY_BIT = 0x1
POSITION_MASK = 0xE
MAX_REQUEST_NUMBER = (1 << TAG_BITS - 4) - 1
TAG_PREFIX = bytes([0x06, 0, 0])
"""A frame's source address is this and a tag. A function host sends the same address back."""


def tag(request_number: int, position: int) -> int:
    """Names one request's forward packets at one place in its chain. Replies add `REPLY_BIT`."""
    return request_number << 4 | position << 1


class Instance(NamedTuple):
    """An instance that serves a request."""

    function: int
    datacenter: int
    tag: int
    bandwidth: float


class Count(NamedTuple):
    """How many instances, live and idle, a function host holds."""

    function: int
    datacenter: int
    instances: int


class Move(NamedTuple):
    function: int
    origin: int
    target: int
    tag: int


class Confirmation(Protocol):
    def wait(self) -> object:
        """Return when the work is done, or raise `DataplaneError`."""


class FunctionDriver(Protocol):
    """Calls return at once, take effect in order, and can safely be repeated."""

    @property
    def is_available(self) -> bool: ...

    def create(self, counts: Sequence[Count], live: Sequence[Instance]) -> Confirmation:
        """Hold these numbers of instances, and make the `live` ones ready for packets."""

    def move(self, moves: Sequence[Move]) -> Confirmation:
        """Give each target the state of the connections that only the origin knows."""

    def release(self, ended: Sequence[Instance]) -> Confirmation:
        """Stop serving these, and switch off the hosts that are left without any instance."""

    def retain(self, live: Sequence[Instance]) -> Confirmation:
        """Release all but these, first finishing any move that a restart has cut short."""
