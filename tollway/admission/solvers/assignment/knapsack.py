"""A 0-1 knapsack within a factor 1 + ε of the optimum."""

import numpy as np

from tollway.admission.compiled import compiled
from tollway.topology.arrays import Bools, Floats, Ints


def knapsack(profit: Floats, size: Ints, capacity: int, epsilon: float) -> Ints:
    """Return the items to pack. Every profit and size must be positive.

    Problem. Maximise Σ profit(i) x(i) with Σ size(i) x(i) ≤ capacity, and each x(i) 0 or 1.

    Method. Packing by density usually comes within 1 + ε of the fractional optimum, which proves
    it good enough. Otherwise: dynamic programming over the rounded profits of the valuable items,
    and density order for the rest.

    Cost. O(n log n), and a term in ε alone.

    Source. Ibarra and Kim, "Fast approximation algorithms for the knapsack and sum of subset
    problems", Journal of the ACM 22 (1975).

    >>> knapsack(np.array([7.0, 5.0, 5.0]), np.array([6, 5, 5]), 10, 0.1).tolist()
    [1, 2]
    """
    items = np.flatnonzero(size <= capacity)
    if size[items].sum(dtype=np.float64) <= capacity:
        return items
    items = items[np.argsort(-profit[items] / size[items])]
    profit, size = profit[items], size[items]
    packed = np.zeros(len(items), np.bool_)
    upper, last_density = _pack_by_density(profit, size, capacity, packed)
    lower = profit[packed].sum()
    if lower * (1 + epsilon) >= upper or size.min() == size.max():
        return items[packed]
    if profit.max() > lower:
        lower, packed = profit.max(), np.arange(len(items)) == profit.argmax()
    # Forcing an item in lowers the fractional optimum by its shortfall against the last density.
    useful = np.flatnonzero(upper - np.maximum(last_density * size - profit, 0) > lower)
    profit, size = profit[useful] / lower, size[useful]
    better = np.zeros(len(useful), np.bool_)
    loss = epsilon / (1 + epsilon) / 2
    _pack_by_rounding(profit, size, np.argsort(size), capacity, loss, upper / lower, better)
    return items[useful[better]] if profit[better].sum() > 1 else items[packed]


@compiled("f8[::1], i8[::1], i8, b1[::1]")
def _pack_by_density(profit: Floats, size: Ints, free: int, packed: Bools) -> tuple[float, float]:
    """Return the fractional optimum, and the density of the item that it splits."""
    upper, last_density, is_split = 0.0, 0.0, False
    for item in range(len(profit)):
        if size[item] <= free:
            packed[item] = True
            free -= size[item]
            if not is_split:
                upper += profit[item]
        elif not is_split:
            last_density, is_split = profit[item] / size[item], True
            upper += last_density * free
    return upper, last_density


@compiled("f8[::1], i8[::1], i8[::1], i8, f8, f8, b1[::1]")
def _pack_by_rounding(
    profit: Floats, size: Ints, by_size: Ints, free: int, loss: float, upper: float, packed: Bools
) -> None:
    """The optimum lies between 1 and `upper`. Rounding and the cheap items each lose `loss`."""
    most = 0  # valuable items in any packing
    left = free
    for item in by_size:
        if profit[item] > loss and size[item] <= left and most * loss < upper:
            most += 1
            left -= size[item]
    step = loss / max(most, 1)
    levels = int(upper / step) + 2

    valuable = np.empty(len(profit), np.int64)
    seen = np.zeros(levels, np.int64)
    count = 0
    for item in by_size:
        level = int(profit[item] / step)
        if profit[item] > loss and seen[level] < min(most, levels // level):
            seen[level] += 1  # of equal rounded profits, only the smallest few can be needed
            valuable[count] = item
            count += 1

    smallest = np.full(levels, free + 1, np.int64)
    smallest[0] = 0
    taken = np.zeros((count, levels), np.bool_)
    for index in range(count):
        item = valuable[index]
        level = int(profit[item] / step)
        for total in range(levels - 1, level - 1, -1):
            if smallest[total - level] + size[item] < smallest[total]:
                smallest[total] = smallest[total - level] + size[item]
                taken[index, total] = True

    # From the highest level down, the space for cheap items only grows if dominated levels are
    # skipped, so one pass over them serves every level.
    best, best_value, least, cheap, cheap_size, cheap_profit = 0, -1.0, free + 1, 0, 0, 0.0
    for total in range(levels - 1, -1, -1):
        if smallest[total] < least:
            least = smallest[total]
            while cheap < len(profit):
                if profit[cheap] <= loss:
                    if least + cheap_size + size[cheap] > free:
                        break
                    cheap_size += size[cheap]
                    cheap_profit += profit[cheap]
                cheap += 1
            if total * step + cheap_profit > best_value:
                best, best_value = total, total * step + cheap_profit

    free -= smallest[best]
    for index in range(count - 1, -1, -1):
        if taken[index, best]:
            packed[valuable[index]] = True
            best -= int(profit[valuable[index]] / step)
    for item in range(len(profit)):
        if profit[item] <= loss and size[item] <= free:
            packed[item] = True
            free -= size[item]
