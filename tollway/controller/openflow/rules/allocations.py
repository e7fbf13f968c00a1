"""What the data plane has stored with each request, as text."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from tollway.controller.dataplane import Traffic

NO_TRAFFIC = Traffic()


class Allocation(NamedTuple):
    """Version 1 is `1 NUMBER LABEL…`. Version 2 has the four counts before the labels."""

    number: int
    labels: Sequence[int]
    """One for each segment that forward packets take, then for each that replies take."""
    earlier_traffic: Traffic = NO_TRAFFIC
    """What the request's meters had counted when they last started again from zero."""

    def __str__(self) -> str:
        if self.earlier_traffic == NO_TRAFFIC:
            return " ".join(map(str, [1, self.number, *self.labels]))
        return " ".join(map(str, [2, self.number, *self.earlier_traffic, *self.labels]))

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None for text of no known version: the request then gets new numbers.

        >>> Allocation.parse("2 7 10 980 0 0 3 4").labels
        [3, 4]
        """
        words = text.split()
        if not all(map(str.isdecimal, words)):
            return None
        match list(map(int, words)):
            case [1, number, *labels]:
                return cls(number, labels)
            case [2, number, *rest] if len(rest) >= len(NO_TRAFFIC):
                return cls(number, rest[len(NO_TRAFFIC) :], Traffic(*rest[: len(NO_TRAFFIC)]))
        return None
