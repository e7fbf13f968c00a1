"""The paper's Greedy baseline, in both of the ways that its description can be read."""

import heapq

import numpy as np

from tollway.admission.batch import Answer, Batch, BinArrays, Bins, Packing
from tollway.admission.compiled import compiled
from tollway.admission.requests import NONE


def greedy(batch: Batch) -> Answer:
    """Solve the package's assignment problem, with no guarantee.

    Method. Take the most profitable pair of request and bin that still fits, until none is left.

    Cost. O(n (V + log n)) at first, and at most that again for each bin that fills.

    Source. The baseline in the evaluation of Ma, Liang, Huang and Guo.
    """
    return Answer(*pack_greedily(batch.bins("greedy")))


def greedy_fill(batch: Batch) -> Answer:
    """As `greedy`, but fill one data centre after another. It takes O(V n log n)."""
    turns = [range(datacenter, datacenter + 1) for datacenter in range(len(batch.free))]
    return Answer(*pack_greedily(batch.bins("greedy-fill"), turns))


def pack_greedily(bins: Bins, turns: list[range] | None = None) -> Packing:
    """Each turn is a range of data centres; by default there is one turn for all of them."""
    packing = bins.nothing_packed()
    left = bins.arrays._replace(idle=bins.idle.copy(), free=bins.free.copy())
    for turn in turns or [range(len(bins.free))]:
        _take_best_pairs(left, turn.start, turn.stop, packing)
    return packing


@compiled()
def _take_best_pairs(bins: BinArrays, first: int, end: int, packing: Packing) -> None:
    """Fill the data centres from `first` to before `end`, and count down `bins`."""
    profit, function, size, idle, free, creation = bins
    # A request's best pair only gets worse as bins fill, so a stale entry is looked at again.
    queue = [(-np.inf, item) for item in range(len(function)) if packing.datacenter[item] == NONE]
    while queue:
        negated, item = heapq.heappop(queue)
        f, best, choice = function[item], 0.0, NONE
        for datacenter in range(first, end):
            value = profit[item, datacenter]
            if not idle[f, datacenter]:
                value = value - creation[f, datacenter] if size[f] <= free[datacenter] else 0.0
            if value > best:
                best, choice = value, datacenter
        if choice == NONE:
            continue
        if best < -negated:
            heapq.heappush(queue, (-best, item))
            continue
        packing.datacenter[item] = choice
        if idle[f, choice]:
            idle[f, choice] -= 1
        else:
            packing.new[item] = True
            free[choice] -= size[f]
