"""What a running request has agreed to pay for each part of its slots and bandwidth."""

from typing import Any, NamedTuple, Self

import numpy as np

from tollway.topology.arrays import Bools, Floats

MOST_STEPS = 16
"""In time and in bandwidth, so that a request's record stays small however often it changes."""


class Tariff(NamedTuple):
    """A grid of prices. A row is a span of slots. Column 0 is the request's instances, and each
    further column is a band of its bandwidth.

    A part that is given up keeps its price here, so that it cannot be bought back for less.
    """

    slots: Floats
    """The edges of the rows, from the present slot on."""
    bandwidths: Floats
    """The edges of the columns, from -1: the instances count as the band below 0 Mbps."""
    price: Floats
    """`[row, column]`, for one slot and one Mbps, or one slot of the instances."""

    @classmethod
    def flat(cls, slot: int, end: int, bandwidth: float, price: Floats) -> Self:
        return cls(np.array([slot, end], float), np.array([-1, 0, bandwidth]), price[None])

    @classmethod
    def from_lists(cls, lists: list[Any]) -> Self:
        return cls._make(map(np.array, lists))

    def as_lists(self) -> list[Any]:
        return [each.tolist() for each in self]

    @property
    def area(self) -> Floats:
        return np.outer(np.diff(self.slots), np.diff(self.bandwidths))

    def within(self, end: int, bandwidth: float) -> Bools:
        """The parts that a request with these terms holds."""
        return np.outer(self.slots[1:] <= end, self.bandwidths[1:] <= bandwidth)

    def by_column(self, amounts: Floats) -> Floats:
        """An amount for the instances and one for a Mbps, spread over the columns."""
        return np.repeat(amounts, [1, len(self.bandwidths) - 2])

    def split(self, slot: int, end: int, bandwidth: float) -> Self:
        """From `slot` on, and with edges at `end` and `bandwidth`. New parts have no price."""
        slots = np.union1d(self.slots[self.slots > slot], [slot, end])
        bandwidths = np.union1d(self.bandwidths, [bandwidth])
        rows = self.slots[1:].searchsorted(slots[1:])
        columns = self.bandwidths[1:].searchsorted(bandwidths[1:])
        return type(self)(slots, bandwidths, np.pad(self.price, (0, 1))[np.ix_(rows, columns)])

    def compact(self, end: int, bandwidth: float) -> Self:
        """Merge the most alike neighbours until `MOST_STEPS` are left.

        What is held takes the lower price, as that is its refund, and the rest takes the higher.
        So no later change becomes cheaper.
        """
        for axis, kept_edges in enumerate([[float(end)], [0.0, bandwidth]]):
            edges = self.bandwidths if axis else self.slots
            if len(edges) - 1 - axis <= MOST_STEPS:
                continue
            tables = self.price, self.area, self.within(end, bandwidth)
            price, area, is_held = (each.swapaxes(0, axis) for each in tables)
            one, other = price[:-1], price[1:]
            merged = np.where(is_held[1:], np.minimum(one, other), np.maximum(one, other))
            error = (abs(merged - one) * area[:-1] + abs(merged - other) * area[1:]).sum(axis=1)
            at = np.where(np.isin(edges[1:-1], kept_edges), np.inf, error).argmin()
            price = np.vstack([price[:at], merged[at], price[at + 2 :]]).swapaxes(0, axis)
            fewer: Any = {self._fields[axis]: np.delete(edges, at + 1), "price": price}
            return self._replace(**fewer).compact(end, bandwidth)
        return self
