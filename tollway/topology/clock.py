"""Times and lengths of time, and the slots that they fall in. Nothing here reads a clock.

A time is a whole number of milliseconds since 1970 in UTC, so sums and differences are exact.
"""

import math
import re
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from typing import NamedTuple, Self

from tollway.errors import quoted

_1970 = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
LAST_TIME = (datetime.max.replace(tzinfo=UTC) - _1970) // _MILLISECOND
"""The end of the year 9999."""

_SECONDS_IN = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}
_LENGTH = re.compile("".join(rf"(?:(\d{{1,9}}(?:\.\d{{1,9}})?){unit} ?)?" for unit in _SECONDS_IN))
_TIME = re.compile(
    r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?P<zone>Z|[-+]\d\d:[0-5]\d)?)?", re.ASCII
)


class SlotClock(NamedTuple):
    """Slot n lasts from `epoch + n * slot_length` until just before the next one."""

    epoch: int
    slot_length: int

    @classmethod
    def beginning(cls, time: int, slot: int, slot_seconds: float) -> Self:
        """One on which `time` is in `slot`. Slots of an hour begin on the hour, and so on."""
        length = round(slot_seconds * 1000)
        return cls((time // length - slot) * length, length)

    def slot_at(self, time: int) -> int:
        return (time - self.epoch) // self.slot_length

    def position(self, time: int) -> float:
        """`slot_at`, with the part of that slot which is over."""
        return (time - self.epoch) / self.slot_length

    def time_at(self, position: float) -> int:
        return min(self.epoch + round(position * self.slot_length), LAST_TIME)

    def start_of(self, slot: int) -> int:
        return min(self.epoch + slot * self.slot_length, LAST_TIME)

    def slots_until(self, time: int, first: int = 0) -> int:
        """How many slots, counted from `first`, it takes until `time` has come."""
        return self.slot_at(time - 1) + 1 - first


def parse_length(text: str) -> int | None:
    """In milliseconds, or None if the text is no length of time above zero.

    >>> parse_length("1h30m"), parse_length("0.5s"), parse_length("90")
    (5400000, 500, None)
    """
    if not (found := _LENGTH.fullmatch(text)):
        return None
    parts = zip(found.groups("0"), _SECONDS_IN.values(), strict=True)
    return math.ceil(1000 * sum(Fraction(count) * seconds for count, seconds in parts)) or None


def parse_time(text: str) -> int:
    """Read a time of RFC 3339, or raise `ValueError` with the cause.

    >>> format_time(parse_time("2030-01-01T09:00:00+01:00"))
    '2030-01-01T08:00:00.000Z'
    """
    if not (found := _TIME.fullmatch(text.upper())):
        raise ValueError(f"should be a time such as 2030-01-31T09:00:00Z, not {quoted(text)}")
    try:
        moment = datetime.fromisoformat(found[0])
    except ValueError as error:
        raise ValueError(f"{quoted(text)} is not a time: {error}") from None
    if not found["zone"]:
        local = moment.isoformat()
        raise ValueError(
            f"{quoted(text)} has no time zone; write {local}Z for UTC, or an offset as in "
            f"{local}+01:00"
        )
    if not 0 <= (time := (moment - _1970) // _MILLISECOND) <= LAST_TIME:
        raise ValueError(f"{quoted(text)} is not in the years 1970 to 9999")
    return time


def format_time(time: int) -> str:
    """In UTC. As text, these sort in the order of time."""
    return (_1970 + time * _MILLISECOND).isoformat(timespec="milliseconds").replace("+00:00", "Z")
