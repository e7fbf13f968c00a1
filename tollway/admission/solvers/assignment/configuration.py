"""The best configuration of one data centre: how many instances of each function it should use."""

import numpy as np

from tollway.admission.compiled import compiled, helper
from tollway.topology.arrays import Floats, Ints

_ROUNDING = 1e-12


@helper
def _sort_by_density(value: Floats, function: Ints, size: Ints) -> None:
    """Shellsort, in place. NumPy's sort would add seconds to the time that compiling takes."""
    gap = len(value)
    while gap > 1:
        gap = gap // 3 + 1 if gap > 2 else 1
        for item in range(gap, len(value)):
            moved, its_function, hole = value[item], function[item], item
            density = moved / size[its_function]
            while hole >= gap and value[hole - gap] / size[function[hole - gap]] < density:
                value[hole], function[hole] = value[hole - gap], function[hole - gap]
                hole -= gap
            value[hole], function[hole] = moved, its_function


@compiled("f8[::1], i8[::1], i8[::1], i8, i8, i8[::1]")
def best_configuration(
    value: Floats, function: Ints, size: Ints, free: int, most_nodes: int, count: Ints
) -> float:
    """Set `count[function]`, and return a value that no configuration exceeds.

    Problem. The 0-1 knapsack: maximise Σ value(k) x(k) with Σ size(function(k)) x(k) ≤ free. Every
    value is positive. The items are reordered.

    Method. Depth-first branch and bound in order of value for each GHz, with the fractional optimum
    as the bound. Once an item is left out, so are the lesser ones of its function. The result is
    exact unless the search needs more than `most_nodes`.

    Cost. O(items) for each node.

    Source. Horowitz and Sahni, "Computing partitions with applications to the knapsack problem",
    Journal of the ACM 21 (1974).
    """
    items = len(value)
    _sort_by_density(value, function, size)
    taken, closed_at = np.empty(items, np.int64), np.full(len(size), items)
    depth, first, total, best, root_bound = 0, 0, 0.0, -1.0, 0.0
    for node in range(most_nodes):
        bound, left = total, free
        for item in range(first, items):
            needed = size[function[item]]
            if closed_at[function[item]] == items and needed <= free:
                bound += value[item] * min(left / needed, 1.0)
                left -= needed
                if left <= 0:
                    break
        root_bound = root_bound if node else bound
        if bound > best * (1 + _ROUNDING):
            for item in range(first, items):
                if closed_at[function[item]] == items and size[function[item]] <= free:
                    taken[depth], depth = item, depth + 1
                    total, free = total + value[item], free - size[function[item]]
            if total > best:
                best = total
                for each in range(len(size)):
                    count[each] = 0
                for level in range(depth):
                    count[function[taken[level]]] += 1
        if not depth:
            return best * (1 + 2 * _ROUNDING)
        depth -= 1
        item = taken[depth]
        total, free, first = total - value[item], free + size[function[item]], item + 1
        for each in range(len(size)):
            closed_at[each] = items if closed_at[each] > item else closed_at[each]
        closed_at[function[item]] = item
    return root_bound
