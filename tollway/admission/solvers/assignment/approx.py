"""Algorithm 1 of the paper: a generalized assignment problem, by local ratio."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tollway.admission.batch import Answer, Batch, Bins, Packing
from tollway.admission.solvers.assignment.knapsack import knapsack
from tollway.topology.arrays import Floats, Ints


class Bin(NamedTuple):
    capacity: int
    items: Ints
    """The items that may go in; `profit` and `size` are theirs, in this bin."""
    profit: Floats
    size: Ints


def approx(batch: Batch) -> Answer:
    """Solve the package's assignment problem to at least the optimum / (2 + ε).

    Method. `local_ratio`, over F + 1 bins for each data centre.

    Cost. V (F + 1) knapsacks, which take O(V n log n) together and a term in ε for each.

    Source. Algorithm 1 of Ma, Liang, Huang and Guo.
    """
    return Answer(*pack_by_local_ratio(batch.bins("approx"), batch.settings.epsilon))


def pack_by_local_ratio(bins: Bins, epsilon: float) -> Packing:
    holder = local_ratio(len(bins.function), _in_order(bins), epsilon)
    datacenter, place = np.divmod(holder, len(bins.size) + 1)
    return Packing(datacenter, (place == len(bins.size)) & (holder >= 0))


def _in_order(bins: Bins) -> Iterator[Bin]:
    """For each data centre, a bin for each function's idle instances and then the common bin."""
    everything, size = np.arange(len(bins.function)), bins.size[bins.function]
    groups = [np.flatnonzero(bins.function == function) for function in range(len(bins.size))]
    ones = [np.ones(len(group), np.int64) for group in groups]
    for datacenter, free in enumerate(bins.free.tolist()):
        profit = np.ascontiguousarray(bins.profit[:, datacenter])
        for idle, group, one in zip(bins.idle[:, datacenter].tolist(), groups, ones, strict=True):
            yield Bin(idle, group, profit[group], one)
        creation = bins.instantiation_cost[:, datacenter][bins.function]
        yield Bin(free, everything, profit - creation, size)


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
