"""What the data plane has stored with each request, as text."""

from collections.abc import Sequence
from typing import NamedTuple, Self


class Allocation(NamedTuple):
    """As text it is `1 NUMBER LABEL…`."""

    number: int
    labels: Sequence[int]
    """One for each segment that forward packets take, then for each that replies take."""

    def __str__(self) -> str:
        return " ".join(map(str, [1, self.number, *self.labels]))

    @classmethod
    def parse(cls, text: str) -> Self | None:
        """None for text of no known version: the request then gets new numbers.

        >>> Allocation.parse("1 7 3 4").labels
        [3, 4]
        """
        words = text.split()
        if not all(map(str.isdecimal, words)):
            return None
        match list(map(int, words)):
            case [1, number, *labels] | [2, number, _, _, _, _, *labels]:
                return cls(number, labels)
        return None
