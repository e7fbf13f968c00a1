"""The auction's kernels.

A data centre keeps, for each function, a heap of the bids that it holds, lowest on top. The
highest bids sit on idle instances and the rest on new ones. Sharing one heap spares the price war
between two bins that every bidder values alike.
"""

from typing import NamedTuple

import numpy as np

from tollway.admission.batch import BinArrays, Packing
from tollway.admission.compiled import compiled, helper
from tollway.admission.solvers.heap import pop, push
from tollway.topology.arrays import Floats, Ints

ROUNDING = 1e-12


class AuctionPrices(NamedTuple):
    capacity: Floats
    """`[datacenter]`: of one unit of free capacity."""
    instance: Floats
    """`[function, datacenter]`: of an idle instance or a new one, whichever is cheaper."""


class BiddingRules(NamedTuple):
    increment: float
    """What a bid adds to the offer at which the bidder is indifferent."""
    bids_per_increment: int
    """After this many bids the increment doubles."""
    stride: int
    """One item in this many bids."""


@helper
def _best_two(profit: Floats, price: Floats) -> tuple[int, float, float]:
    """The best data centre, its net value, and the runner-up's. Staying out is worth zero."""
    choice, best, second = -1, 0.0, 0.0
    for datacenter in range(len(profit)):
        value = profit[datacenter] - price[datacenter]
        second = max(second, min(best, value))
        choice = datacenter if value > best else choice
        best = max(best, value)
    return choice, best, second


@compiled()
def bid(bins: BinArrays, prices: AuctionPrices, rules: BiddingRules, packing: Packing) -> float:
    """Let items bid until none wants to, and fill in `packing`. Return the last increment.

    `prices` start as given and only rise. Below, `d` is a data centre and `f` and `g` functions.
    """
    profit, function, size, idle, free, creation = bins
    capacity_price, price = prices
    increment, bids_left, stride = rules
    functions, datacenters = idle.shape
    demand = np.zeros(functions, np.int64)
    for item in range(0, len(function), stride):
        demand[function[item]] += 1
    # By data centre and function: where its heap starts, the bids in it, an idle instance's price.
    base = np.zeros((datacenters, functions), np.int64)
    held = np.zeros((datacenters, functions), np.int64)
    idle_price, places = np.empty((datacenters, functions)), 0
    for d in range(datacenters):
        for f in range(functions):
            base[d, f] = places
            places += min(demand[f], idle[f, d] + free[d] // size[f]) + 1
            price[f, d] = idle_price[d, f] = price[f, d] if idle[f, d] else np.inf
            if size[f] <= free[d]:
                price[f, d] = min(price[f, d], creation[f, d] + capacity_price[d] * size[f])
    bids, bidders = np.empty(places), np.empty(places, np.int64)
    residual, waiting = free.copy(), np.empty(len(function), np.int64)

    for arrival in range(0, len(function), stride):
        waiting[0], queued = arrival, 1
        while queued:
            queued -= 1
            item = waiting[queued]
            f = function[item]
            d, best, second = _best_two(profit[item], price[f])
            if d < 0 or best <= ROUNDING * price[f, d]:
                continue
            bids_left -= 1
            if not bids_left:
                increment, bids_left = 2 * increment, rules.bids_per_increment
            offer = profit[item, d] - max(second - increment, 0.0)
            push(bids, bidders, base[d, f], held[d, f], offer, item)
            held[d, f] += 1
            if held[d, f] <= idle[f, d]:
                continue

            # The lowest bid needs a new instance. Evict until all that stay pay for theirs and fit.
            residual[d] -= size[f]
            lowest = bids[base[d, f]]
            idle_price[d, f] = max(idle_price[d, f], lowest)
            on_new = creation[f, d] + capacity_price[d] * size[f]
            evicted = f if lowest < on_new or size[f] > free[d] else -1
            while evicted >= 0 or residual[d] < 0:
                if evicted < 0:
                    density = np.inf
                    for g in range(functions):
                        if held[d, g] > idle[g, d]:
                            offered = (bids[base[d, g]] - creation[g, d]) / size[g]
                            if offered < density:
                                evicted, density = g, offered
                    capacity_price[d] = max(capacity_price[d], density)
                waiting[queued] = bidders[base[d, evicted]]
                idle_price[d, evicted] = max(idle_price[d, evicted], bids[base[d, evicted]])
                queued += 1
                held[d, evicted] -= 1
                residual[d] += size[evicted]
                pop(bids, bidders, base[d, evicted], held[d, evicted])
                evicted = -1
            for g in range(functions):
                on_new = creation[g, d] + capacity_price[d] * size[g]
                price[g, d] = min(idle_price[d, g], on_new if size[g] <= free[d] else np.inf)

    for d in range(datacenters):
        for f in range(functions):
            for place in range(held[d, f]):
                item = bidders[base[d, f] + place]
                packing.datacenter[item], packing.new[item] = d, place >= idle[f, d]
    return increment


@compiled("f8[:,::1], i8[::1], f8[:,::1], i8[::1]")
def surplus(profit: Floats, function: Ints, price: Floats, items: Ints) -> Floats:
    """What each of `items` keeps at its best data centre after paying `price`; at least zero."""
    kept = np.empty(len(items))
    for index, item in enumerate(items):
        earned, paid, best = profit[item], price[function[item]], 0.0
        for datacenter in range(len(earned)):
            best = max(best, earned[datacenter] - paid[datacenter])
        kept[index] = best
    return kept
