"""The paper's Greedy baseline, in both of the ways that its description can be read."""

import heapq

import numpy as np

from tollway.admission.batch import Answer, Batch, Bins, Packing
from tollway.admission.compiled import compiled
from tollway.admission.requests import NONE
from tollway.topology.arrays import Bools, Floats, Ints


def greedy(batch: Batch) -> Answer:
    """Take the most profitable pair of request and bin that still fits, until none is left.

    It has no guarantee. With n requests and V data centres it takes O(nV) for each bin that fills.
    """
    return Answer(*pack_greedily(batch.bins("greedy")))


def greedy_fill(batch: Batch) -> Answer:
    """Fill one data centre after another, each with the most profitable requests left."""
    turns = [range(site, site + 1) for site in range(len(batch.free))]
    return Answer(*pack_greedily(batch.bins("greedy-fill"), turns))


def pack_greedily(bins: Bins, turns: list[range] | None = None) -> Packing:
    """Each turn is a range of data centres; by default there is one turn for all of them."""
    packing = bins.nothing_packed()
    idle, free = bins.idle.copy(), bins.free.copy()
    tables = bins.profit, bins.function, bins.size, bins.instantiation_cost
    for sites in turns or [range(len(free))]:
        _take_best_pairs(*tables, idle, free, sites.start, sites.stop, *packing)
    return packing


@compiled("f8[:,::1], i8[::1], i8[::1], f8[:,::1], i8[:,::1], i8[::1], i8, i8, i8[::1], b1[::1]")
def _take_best_pairs(
    profit: Floats,
    function: Ints,
    size: Ints,
    instantiation_cost: Floats,
    idle: Ints,
    free: Ints,
    first_site: int,
    end_site: int,
    datacenter: Ints,
    new: Bools,
) -> None:
    # A request's best pair only gets worse as bins fill, so a stale entry is looked at again.
    queue = [(-np.inf, item) for item in range(len(function)) if datacenter[item] == NONE]
    while queue:
        negated, item = heapq.heappop(queue)
        kind, best, best_site = function[item], 0.0, NONE
        for site in range(first_site, end_site):
            value = profit[item, site]
            if not idle[kind, site]:
                value = value - instantiation_cost[kind, site] if size[kind] <= free[site] else 0.0
            if value > best:
                best, best_site = value, site
        if best_site == NONE:
            continue
        if best < -negated:
            heapq.heappush(queue, (-best, item))
            continue
        datacenter[item] = best_site
        if idle[kind, best_site]:
            idle[kind, best_site] -= 1
        else:
            new[item] = True
            free[best_site] -= size[kind]
