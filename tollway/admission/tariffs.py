"""What a running request has agreed to pay for each part of its slots and bandwidth."""

from typing import Any, NamedTuple, Self

import numpy as np

from tollway.admission.booking import Booking
from tollway.topology.arrays import Bools, Floats

MOST_STEPS = 16
"""In time and in bandwidth, so that a request's record stays small however often it changes."""


class Tariff(NamedTuple):
    """A grid of prices. A row is a span of slots. One column is the request's own instances. Each
    column after it is a band of its bandwidth, and each before it a band of its replies.

    A part that is given up keeps its price here, so that it cannot be bought back for less.
    """

    slots: Floats
    """The edges of the rows, from the present slot on."""
    bandwidths: Floats
    """The edges of the columns. The instances count as the band from -1 to 0 Mbps, and the
    replies go down from there."""
    price: Floats
    """`[row, column]`, for one slot and one Mbps, or one slot of the instances."""

    @classmethod
    def flat(cls, slot: int, booking: Booking, price: Floats) -> Self:
        """`price` is for the instances, a Mbps and a Mbps of replies."""
        edges = np.union1d([-1, 0], _edges(booking))
        unpriced = cls(np.array([slot, booking.end], float), edges, price)
        return unpriced._replace(price=unpriced.by_column(price)[None])

    @classmethod
    def from_lists(cls, lists: list[Any]) -> Self:
        return cls._make(map(np.array, lists))

    def as_lists(self) -> list[Any]:
        return [each.tolist() for each in self]

    @property
    def area(self) -> Floats:
        return np.outer(np.diff(self.slots), np.diff(self.bandwidths))

    def within(self, booking: Booking) -> Bools:
        """The parts that a request with these terms holds."""
        lowest, highest = _edges(booking)
        columns = (self.bandwidths[:-1] >= lowest) & (self.bandwidths[1:] <= highest)
        return np.outer(self.slots[1:] <= booking.end, columns)

    def by_column(self, amounts: Floats) -> Floats:
        """An amount for the instances, a Mbps and a Mbps of replies, spread over the columns."""
        by_column: Floats = amounts[np.sign(self.bandwidths[1:]).astype(np.int64)]
        return by_column

    def split(self, slot: int, booking: Booking) -> Self:
        """From `slot` on, and with edges at the request's terms. New parts have no price."""
        slots = np.union1d(self.slots[self.slots > slot], [slot, booking.end])
        bandwidths = np.union1d(self.bandwidths, _edges(booking))
        rows, columns = (
            self.slots.searchsorted(slots[1:]),
            self.bandwidths.searchsorted(bandwidths[1:]),
        )
        return type(self)(slots, bandwidths, np.pad(self.price, 1)[np.ix_(rows, columns)])

    def compact(self, booking: Booking) -> Self:
        """Merge the most alike neighbours until `MOST_STEPS` are left.

        What is held takes the lower price, as that is its refund, and the rest takes the higher.
        So no later change becomes cheaper.
        """
        for axis, kept_edges in enumerate([[float(booking.end)], [-1.0, 0.0, *_edges(booking)]]):
            edges = self.bandwidths if axis else self.slots
            if len(edges) - 1 - axis <= MOST_STEPS:
                continue
            tables = self.price, self.area, self.within(booking)
            price, area, is_held = (each.swapaxes(0, axis) for each in tables)
            one, other = price[:-1], price[1:]
            merged = np.where(is_held[1:], np.minimum(one, other), np.maximum(one, other))
            error = (abs(merged - one) * area[:-1] + abs(merged - other) * area[1:]).sum(axis=1)
            at = np.where(np.isin(edges[1:-1], kept_edges), np.inf, error).argmin()
            price = np.vstack([price[:at], merged[at], price[at + 2 :]]).swapaxes(0, axis)
            fewer: Any = {self._fields[axis]: np.delete(edges, at + 1), "price": price}
            return self._replace(**fewer).compact(booking)
        return self


def _edges(booking: Booking) -> list[float]:
    return [-1 - booking.reply_bandwidth, booking.bandwidth]
