"""The generalized assignment problem, by local ratio."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tollway.admission.solvers.assignment.knapsack import knapsack
from tollway.topology.arrays import Floats, Ints


class Bin(NamedTuple):
    capacity: int
    items: Ints
    """The items that may go in; `profit` and `size` are theirs, in this bin."""
    profit: Floats
    size: Ints


def local_ratio(item_count: int, bins: Iterable[Bin], epsilon: float) -> Ints:
    """Return each item's bin, or -1. The profit is at least the optimum / (2 + ε).

    Problem. Maximise Σ profit(i, b) x(i, b), with each item i in at most one bin b, and
    Σ over i of size(i, b) x(i, b) ≤ capacity(b).

    Method. Each bin in turn packs a knapsack in which an item is worth its gain over the bin that
    holds it now.

    Cost. One knapsack for each bin.

    Source. Cohen, Katzir and Raz, "An efficient approximation for the generalized assignment
    problem", Information Processing Letters 100 (2006).

    >>> item, size = np.array([0]), np.array([1])
    >>> local_ratio(1, [Bin(1, item, np.array([worth]), size) for worth in (1.0, 100.0)], 0.1)
    array([1])
    """
    holder = np.full(item_count, -1)
    held_profit = np.zeros(item_count)
    for index, (capacity, items, profit, size) in enumerate(bins):
        gain = profit - held_profit[items]
        gaining = (gain > 0).nonzero()[0]
        if capacity and len(gaining):
            packed = gaining[knapsack(gain[gaining], size[gaining], capacity, epsilon)]
            holder[items[packed]] = index
            held_profit[items[packed]] = profit[packed]
    return holder
